"""Hilbert spaces of functions, each with orthonormal coordinates on its nodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import warn
from .._norms import norm
from . import _checks
from ._base import Array, FunctionLike, Immutable, adjoint, magnitude
from ._quadrature import MAX_NODES, gauss_legendre
from ._sampling import UserFunction, show, values_at

#: In epsilons of the largest eigenvalue: below this, one of a kernel matrix is rounding noise.
EIGENVALUE_NOISE = 16


class Space(Immutable):
    """What both kinds of space offer."""

    nodes: Array
    weights: Array

    def inner(self, f: FunctionLike, g: FunctionLike) -> Any:
        """Return ⟨f, g⟩, which is linear in `f`. Each is a callable or samples at `nodes`."""
        return np.vdot(self._coordinates("g", g), self._coordinates("f", f)).item()

    def norm(self, f: FunctionLike) -> float:
        """Return ‖f‖, for a callable or samples at `nodes`."""
        return norm(self._coordinates("f", f))

    def _coordinates(self, name: str, f: FunctionLike) -> Array:
        raise NotImplementedError


class L2(Space):
    """Square-integrable functions, real or complex, with ⟨f, g⟩ = Σ wᵢ f(xᵢ) conj(g(xᵢ)).

    Parameters
    ----------
    a, b : float
        The ends of the interval. Optional with nodes of your own.
    nodes : int or array_like of shape (n,) or (n, dim), default 200
        The size of a Gauss–Legendre rule, or your own points: real, complex (on a contour), or
        rows of coordinates, which functions then receive on the last axis.
    weights : array_like of shape (n,)
        The quadrature weights of your own points, none of them negative.

    Attributes
    ----------
    nodes, weights : ndarray
    interval : tuple of float or None
        The interval of a Gauss–Legendre rule; None with nodes of your own.

    Examples
    --------
    >>> from poafd import hilbert
    >>> round(hilbert.L2(0.0, 3.0, nodes=10).norm(lambda x: x), 12)
    3.0
    """

    interval: tuple[float, float] | None
    _root: Array

    def __init__(
        self,
        a: float | None = None,
        b: float | None = None,
        *,
        nodes: int | ArrayLike = 200,
        weights: ArrayLike | None = None,
    ) -> None:
        ends = None if a is None and b is None else _interval(a, b)
        if _checks.numeric("nodes", nodes).ndim:
            points, masses = _own_rule(nodes, weights, ends)
            ends = None
        else:
            size = _checks.count("nodes", nodes, least=1)
            if ends is None:
                raise ValueError("L2 needs an interval, L2(a, b), or arrays of nodes and weights")
            if weights is not None:
                raise ValueError("weights need an array of nodes, not a number of nodes")
            if size > MAX_NODES:
                raise ValueError(
                    f"nodes={size} is above the largest Gauss–Legendre rule, {MAX_NODES}; "
                    "pass the nodes and weights of a composite rule"
                )
            points, masses = gauss_legendre(*ends, size)
        self._set(nodes=points, weights=masses, interval=ends, _root=np.sqrt(masses))

    def _coordinates(self, name: str, f: FunctionLike, argument: str = "x") -> Array:
        coordinates: Array = self._root * values_at(name, f, self.nodes, argument)
        return coordinates

    def __repr__(self) -> str:
        if self.interval:
            return f"L2({self.interval[0]!r}, {self.interval[1]!r}, nodes={len(self.nodes)})"
        return f"L2({len(self.nodes)} nodes, total weight {self.weights.sum():.6g})"


def _interval(a: object, b: object) -> tuple[float, float]:
    low, high = _checks.real("a", a), _checks.real("b", b)
    if not low < high:
        raise ValueError(f"the interval needs a < b; got a = {low}, b = {high}")
    return low, high


def _own_rule(
    nodes: object, weights: object, ends: tuple[float, float] | None
) -> tuple[Array, Array]:
    points = _checks.finite("nodes", nodes)
    if points.ndim > 2 or not points.size:
        raise ValueError(f"nodes must have shape (n,) or (n, dim), not empty; got {points.shape}")
    if weights is None:
        raise ValueError("an array of nodes needs weights: one quadrature weight for each node")
    masses = _checks.finite("weights", weights)
    if masses.shape != (len(points),):
        raise ValueError(f"weights must have shape ({len(points)},); got {masses.shape}")
    if np.iscomplexobj(masses):
        raise ValueError("weights must be real; on a contour, use the arc length |dz|")
    if masses.min() < 0:
        raise ValueError(f"weights has {masses.min()} at index {masses.argmin()}; none may be < 0")
    if not masses.any():
        raise ValueError("weights are all zero")
    if ends and not np.iscomplexobj(points):
        slack = 1e-12 * (ends[1] - ends[0])
        if points.min() < ends[0] - slack or points.max() > ends[1] + slack:
            raise ValueError(
                f"nodes run from {points.min()} to {points.max()}, outside [{ends[0]}, {ends[1]}]"
            )
    return points, masses


class RKHS(Space):
    """The reproducing kernel Hilbert space of a kernel, as the domain of an operator.

    Its members are sums of ``kernel(·, y)``, and f(y) = ⟨f, kernel(·, y)⟩. A smooth kernel makes
    roughness costly, so the solution of least norm is the smoothest one.

    Parameters
    ----------
    kernel : callable
        ``kernel(x, y)``, Hermitian and positive semidefinite. It must broadcast.
    on : L2
        Where the functions live. An operator on this space integrates over `on`.

    Notes
    -----
    `norm` and `inner` see a function through its values at the nodes, so they measure the
    smallest member of the space that takes those values.

    Examples
    --------
    >>> import numpy as np
    >>> from poafd import hilbert
    >>> sobolev = hilbert.RKHS(np.minimum, on=hilbert.L2(0.0, 1.0))  # ‖f‖² = ∫ |f′|², f(0) = 0
    >>> round(sobolev.norm(lambda x: 2 * x), 3)
    2.0
    """

    kernel: Callable[..., Any]
    on: L2
    _kernel: UserFunction
    # The weighted kernel matrix is _modes · diag(_roots²) · _modes*.
    _modes: Array
    _roots: Array

    def __init__(self, kernel: Callable[..., Any], *, on: L2) -> None:
        if not isinstance(on, L2):
            raise TypeError(f"on must be an L2 space; got {type(on).__name__}")
        sampled = UserFunction(kernel, "the RKHS kernel", ["x", "y"])
        modes, roots = _mercer(sampled, on)
        self._set(kernel=kernel, on=on, nodes=on.nodes, weights=on.weights)
        self._set(_kernel=sampled, _modes=modes, _roots=roots)

    def _coordinates(self, name: str, f: FunctionLike) -> Array:
        weighted = self.on._coordinates(name, f)
        along = adjoint(self._modes) @ weighted
        outside = norm(weighted - self._modes @ along)
        if outside > 1e-6 * norm(weighted):
            warn(
                f"{name} is not in this RKHS: a part of L² norm {outside:.3g} lies outside it "
                "and is left out"
            )
        coordinates: Array = along / self._roots
        return coordinates

    def __repr__(self) -> str:
        return f"RKHS({self._kernel.name}, on={self.on!r})"


def _mercer(kernel: UserFunction, on: L2) -> tuple[Array, Array]:
    """Return the eigenvectors of the kernel on `on`, and the roots of their eigenvalues."""
    table = kernel.in_own_precision(on.nodes, on.nodes)
    eps = float(np.finfo(table.dtype).eps)
    eps = max(eps, float(np.finfo(float).eps))
    scale = magnitude(table)
    table = _checks.double(table) / scale
    skew = np.abs(table - adjoint(table))
    if skew.max() > np.sqrt(eps):
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"{kernel.label} is not Hermitian: at x = {show(on.nodes[i])}, y = "
            f"{show(on.nodes[j])} it is {table[i, j] * scale:.6g}, but "
            f"{table[j, i] * scale:.6g} with the two exchanged"
        )
    eigenvalues, modes = np.linalg.eigh(on._root[:, None] * table * on._root)
    lowest, highest = eigenvalues[0], eigenvalues[-1]
    if lowest < -np.sqrt(eps) * highest:
        raise ValueError(
            f"{kernel.label} is not positive semidefinite: its eigenvalues on {on!r} run from "
            f"{lowest * scale:.3g} to {highest * scale:.3g}"
        )
    # A negative eigenvalue is pure noise, and so shows how large the positive noise may be.
    kept = eigenvalues > max(EIGENVALUE_NOISE * eps * highest, -4 * lowest)
    if not kept.any():
        raise ValueError(f"{kernel.label} is zero at all the nodes")
    return modes[:, kept], np.sqrt(eigenvalues[kept]) * np.sqrt(scale)
