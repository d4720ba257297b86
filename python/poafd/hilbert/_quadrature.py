"""Gauss–Legendre nodes and weights, and interpolation through them."""

from functools import lru_cache

import numpy as np

from ._base import Array

#: The rule costs O(n²): about two seconds at this size.
MAX_NODES = 20_000


def gauss_legendre(a: float, b: float, n: int) -> tuple[Array, Array]:
    """Return the ascending nodes and the weights of the n-point rule on [a, b]."""
    nodes, weights = _standard_rule(n)
    half = b / 2 - a / 2
    return (a / 2 + b / 2) + half * nodes, half * weights


@lru_cache(maxsize=16)
def _standard_rule(n: int) -> tuple[Array, Array]:
    """Solve Pₙ = 0 by Newton's method; NumPy's `leggauss` takes an O(n³) eigenproblem."""
    k = np.arange(1, (n + 1) // 2 + 1)
    x = -(1 - (n - 1) / (8 * n**3)) * np.cos(np.pi * (4 * k - 1) / (4 * n + 2))
    for _ in range(8):
        previous, value = np.ones_like(x), x
        for degree in range(2, n + 1):
            product = x * value
            previous, value = value, product + (1 - 1 / degree) * (product - previous)
        gap = (1 - x) * (1 + x)
        slope = n * (previous - x * value) / gap
        step = value / slope
        x = x - step
        if np.abs(step).max() < 1e-15:
            break
    weights = 2 / (gap * slope**2)
    if n % 2:
        x[-1] = 0.0
    mirrored = slice(n // 2)
    return np.r_[x, -x[mirrored][::-1]], np.r_[weights, weights[mirrored][::-1]]


def interpolate(nodes: Array, values: Array, x: Array) -> Array:
    """Evaluate the polynomial through values at Gauss–Legendre nodes, in barycentric form."""
    standard, weights = _standard_rule(len(nodes))
    barycentric = np.sqrt((1 - standard**2) * weights) * (-1.0) ** np.arange(len(nodes))
    offsets = x[:, None] - nodes
    nearest = np.abs(offsets).min(axis=1, keepdims=True)
    # Relative to the nearest node no term overflows, and on a node only its own term is left.
    terms = barycentric * np.divide(nearest, offsets, out=np.ones_like(offsets), where=offsets != 0)
    result: Array = (terms @ values) / terms.sum(axis=1)
    return result
