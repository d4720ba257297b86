"""Functions that the package returns, and the formulas by which they evaluate anywhere."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._norms import norm
from ._base import EPS, Array, Immutable
from ._quadrature import interpolate
from ._sampling import UserFunction, flatten, in_blocks
from ._spaces import L2, RKHS


class Function(Immutable):
    """A member of a space, which can be called at any points.

    Attributes
    ----------
    space : L2 or RKHS
    values : ndarray of shape (n,)
        The function at ``space.nodes``.
    norm : float
        Its norm in `space`.
    """

    space: L2 | RKHS
    values: Array
    norm: float
    _formula: Callable[[Array], Array]

    def __init__(
        self, space: L2 | RKHS, values: Array, norm: float, formula: Callable[[Array], Array]
    ) -> None:
        self._set(space=space, values=values, norm=norm, _formula=formula)

    def __call__(self, x: ArrayLike) -> Any:
        """Evaluate at a point or an array of points, and return a value for each."""
        points, shape = flatten("x", x, self.space.nodes)
        return self._formula(points).reshape(shape)[()]

    def __repr__(self) -> str:
        return f"Function(norm={self.norm:.6g}, space={self.space!r})"


@dataclass(frozen=True, eq=False)
class RowSum:
    """x ↦ gain · Σ coefᵢ kernel(centresᵢ, x) / scale."""

    kernel: UserFunction
    centres: Array
    coef: Array
    scale: float = 1.0
    gain: float = 1.0

    def __call__(self, x: Array) -> Array:
        def block(points: Array) -> Array:
            total: Array = self.coef @ self.kernel(self.centres, points)
            return total / self.scale * self.gain

        return in_blocks(block, x, len(self.centres))

    def rounding(self, x: Array) -> float:
        """Estimate the largest rounding error of the sum at these points."""
        terms = np.abs(self.coef) @ np.abs(self.kernel(self.centres, x))
        return EPS * float(terms.max(initial=0.0)) / self.scale * self.gain


@dataclass(frozen=True, eq=False)
class ColumnSum:
    """x ↦ Σ kernel(x, centresⱼ) coefⱼ, with the kernel conjugated on request."""

    kernel: UserFunction
    centres: Array
    coef: Array
    conjugate: bool = False

    def __call__(self, x: Array) -> Array:
        def block(points: Array) -> Array:
            table = self.kernel(points, self.centres)
            total: Array = (table.conj() if self.conjugate else table) @ self.coef
            return total

        return in_blocks(block, x, len(self.centres))


@dataclass(frozen=True, eq=False)
class Anchored:
    """A sum that cancels heavily, held to values at the nodes that were computed without it.

    The rounding noise of such a sum is as small as the error of the solution, but rough, so that
    it would dominate the residual. Where Gauss–Legendre nodes resolve the sum, the polynomial
    through the values replaces it on the whole interval; otherwise only the nodes are replaced.
    """

    total: RowSum
    space: L2
    values: Array
    smooth: bool

    def __call__(self, x: Array) -> Array:
        nodes = self.space.nodes
        if self.smooth and self.space.interval and not np.iscomplexobj(x):
            known = (self.space.interval[0] <= x) & (x <= self.space.interval[1])
            near = in_blocks(lambda t: interpolate(nodes, self.values, t), x[known], len(nodes))
        else:
            index = _find(x, nodes)
            known = index >= 0
            near = self.values[index[known]]
        far = self.total(x[~known])
        result = np.empty(len(x), np.result_type(near, far))
        result[known], result[~known] = near, far
        return result


def in_l2(space: L2, formula: Callable[[Array], Array]) -> Function:
    """Return the member of `space` that has this formula."""
    values = formula(space.nodes)
    return Function(space, values, norm(space._root * values), formula)


def in_rkhs(space: RKHS, coordinates: Array) -> Function:
    """Return the member of `space` that has these coordinates."""
    coef = space.on._root * (space._modes @ (coordinates / space._roots))
    formula = ColumnSum(space._kernel, space.nodes, coef)
    return Function(space, formula(space.nodes), norm(coordinates), formula)


def anchor(total: RowSum, space: L2, values: Array, summed: Array) -> Callable[[Array], Array]:
    """Return the most accurate formula for a sum of kernels with known values at the nodes.

    `summed` is what the sum itself gives there.
    """
    nodes = space.nodes
    picks = np.unique(np.linspace(0, max(len(nodes) - 2, 0), 24).astype(int))
    noise = total.rounding(nodes[picks])
    if noise <= 64 * EPS * np.abs(values).max():
        return total
    smooth = False
    if space.interval and len(nodes) > 1:
        between = nodes[picks] / 2 + nodes[picks + 1] / 2
        # The sum can miss the values by a smooth part, in directions at the rank cutoff.
        misfit = interpolate(nodes, summed, between) - total(between)
        smooth = np.abs(misfit).max() <= 32 * noise
    return Anchored(total, space, values, bool(smooth))


def _find(points: Array, nodes: Array) -> Array:
    """Return the index of each point among the nodes, or -1."""
    both = np.concatenate([nodes, points])
    _, first, inverse = np.unique(both, axis=0, return_index=True, return_inverse=True)
    index = first[inverse.reshape(-1)[len(nodes) :]]
    return np.where(index < len(nodes), index, -1)
