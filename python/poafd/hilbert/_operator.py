"""Integral operators: the paper's (Lf)(p) = ⟨f, h_p⟩, its adjoint and the kernel of its range."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._errors import warn
from .._norms import norm
from . import _checks
from ._base import Array, FunctionLike, Immutable, adjoint, magnitude
from ._function import ColumnSum, Function, RowSum, anchor, in_l2, in_rkhs
from ._quadrature import gauss_legendre
from ._sampling import UserFunction, flatten, in_blocks, values_at
from ._spaces import L2, RKHS

#: Relative to the operator, a direction weaker than this cannot be told from the rounding of h.
RANK_CUTOFF = 1e-12
#: Two quadrature rules that differ by this share on ∫|h|² do not resolve the kernel.
UNRESOLVED_ABOVE = 0.2


class IntegralOperator(Immutable):
    """The operator (Lf)(p) = ∫ f(x) conj(h(p, x)) dx.

    The kernel is sampled once, here, at every pair of nodes.

    Parameters
    ----------
    h : callable
        ``h(p, x)``, for p in the codomain and x in the domain. It must broadcast.
    domain : L2 or RKHS
        The space of f. On an `RKHS` the integral is still that of the underlying `L2`.
    codomain : L2, optional
        The space of Lf. By default the `L2` of the domain.

    Raises
    ------
    ValueError
        If `h` returns NaN, infinity or the wrong shape. The message gives the point.

    Warns
    -----
    poafd.AccuracyWarning
        If the Gauss–Legendre nodes of the domain are too few to integrate `h`.

    Examples
    --------
    >>> from poafd import hilbert
    >>> H = hilbert.L2(0.0, 1.0, nodes=20)
    >>> L = hilbert.IntegralOperator(lambda p, x: p * x, domain=H, codomain=H)
    >>> round(float(L(lambda x: x)(3.0)), 12)
    1.0
    """

    h: Callable[..., Any]
    domain: L2 | RKHS
    codomain: L2
    _h: UserFunction
    _over: L2
    # In orthonormal coordinates of both spaces, L is _scale · _matrix.
    _matrix: Array
    _scale: float
    _cutoff: float

    def __init__(
        self, h: Callable[..., Any], *, domain: L2 | RKHS, codomain: L2 | None = None
    ) -> None:
        if not isinstance(domain, L2 | RKHS):
            raise TypeError(f"domain must be an L2 or an RKHS; got {type(domain).__name__}")
        over = domain.on if isinstance(domain, RKHS) else domain
        codomain = over if codomain is None else codomain
        if not isinstance(codomain, L2):
            raise TypeError(f"codomain must be an L2; got {type(codomain).__name__}")
        kernel = UserFunction(h, "the kernel h", ["p", "x"])
        self._set(h=h, domain=domain, codomain=codomain, _h=kernel, _over=over)

        table = kernel.in_own_precision(codomain.nodes, over.nodes)
        cutoff = max(RANK_CUTOFF, 8 * float(np.finfo(table.dtype).eps))
        matrix = self._rows(_checks.double(table))
        matrix *= codomain._root[:, None]
        scale = magnitude(matrix)
        matrix /= scale
        self._set(_matrix=matrix, _scale=scale, _cutoff=cutoff)
        self._check_resolution()

    def __call__(self, f: FunctionLike) -> Function:
        """Return Lf, for a callable or samples at the nodes of the domain."""
        coef = self._over.weights * values_at("f", f, self._over.nodes)
        return in_l2(self.codomain, ColumnSum(self._h, self._over.nodes, coef, conjugate=True))

    def adjoint(self, g: FunctionLike) -> Function:
        """Return ``L*g``, for a callable or samples at the nodes of the codomain.

        It satisfies ``⟨Lf, g⟩ = ⟨f, L*g⟩`` in the inner products of the two spaces. On an `L2`
        domain it is ∫ g(p) h(p, ·) dp.
        """
        dual = self.codomain._coordinates("g", g, "p")
        return self._member(adjoint(self._matrix) @ dual, dual, self._scale)

    def reproducing_kernel(self, p: ArrayLike, q: ArrayLike) -> Any:
        """Return K(p, q) = ⟨h_p, h_q⟩, the kernel of the range of L. The arguments broadcast.

        On an `RKHS` domain h_p stands for the member with (Lf)(p) = ⟨f, h_p⟩ in that space.
        """
        factors = []
        for name, points in (("p", p), ("q", q)):
            flat, shape = flatten(name, points, self.codomain.nodes)
            rows = in_blocks(
                lambda t: self._rows(self._h(t, self._over.nodes)), flat, len(self._over.nodes)
            )
            factors.append(rows.reshape(*shape, rows.shape[1]))
        try:
            np.broadcast_shapes(factors[0].shape, factors[1].shape)
        except ValueError:
            shapes = " and ".join(str(factor.shape[:-1]) for factor in factors)
            raise ValueError(f"p and q must broadcast; got {shapes} points") from None
        return np.einsum("...j,...j->...", factors[0].conj(), factors[1])[()]

    def _rows(self, table: Array) -> Array:
        """Turn samples of h(p, ·) into the rows that take the coordinates of f to (Lf)(p)."""
        rows: Array = (table.conj() if np.iscomplexobj(table) else table) * self._over._root
        if isinstance(self.domain, RKHS):
            rows = (rows @ self.domain._modes) * self.domain._roots
        return rows

    def _member(self, coordinates: Array, dual: Array, gain: float) -> Function:
        """Return the function with coordinates gain · `coordinates` = gain · _matrix* `dual`."""
        coordinates = gain * coordinates
        if isinstance(self.domain, RKHS):
            return in_rkhs(self.domain, coordinates)
        used = np.flatnonzero(dual)
        coef = (self.codomain._root * dual)[used]
        total = RowSum(self._h, self.codomain.nodes[used], coef, self._scale, gain)
        weightless = self.domain.weights == 0
        root = np.where(weightless, 1.0, self.domain._root)
        values, summed = coordinates / root, gain * (dual.conj() @ self._matrix).conj() / root
        values[weightless] = total(self.domain.nodes[weightless])
        formula = anchor(total, self.domain, values, summed)
        return Function(self.domain, values, norm(coordinates), formula)

    def _check_resolution(self) -> None:
        """Integrate |h(p, ·)|² again on interlacing nodes, for a few p."""
        over, targets = self._over, self.codomain.nodes
        if over.interval is None:
            return
        p = targets[np.unique(np.linspace(0, len(targets) - 1, 16).astype(int))]
        nodes, weights = gauss_legendre(*over.interval, len(over.nodes) + 1)
        try:
            table = np.abs(self._h(p, np.r_[over.nodes, nodes]))
        except ValueError:
            return  # singular at a point that the operator itself never samples
        squares = (table / magnitude(table)) ** 2
        ours = squares[:, : len(over.nodes)] @ over.weights
        theirs = squares[:, len(over.nodes) :] @ weights
        change, size = np.abs(ours - theirs).sum(), np.maximum(ours, theirs).sum()
        if change > UNRESOLVED_ABOVE * size:
            warn(
                f"the {len(over.nodes)} nodes of the domain do not resolve {self._h.label}: one "
                f"more node changes its integrals by {change / size:.0%}; use more nodes"
            )

    def __repr__(self) -> str:
        spaces = f"domain={self.domain!r}, codomain={self.codomain!r}"
        return f"IntegralOperator({self._h.name}, {spaces})"
