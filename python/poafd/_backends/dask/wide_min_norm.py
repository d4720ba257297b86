"""Minimum norm for a matrix that is spread by columns.

One pass gives R with R* R = X X*. With P the pseudo-inverse of R, X* P has orthonormal columns, and
the solution is X* P P* Y: the paper's one-step route, with a factor in the place of the product, so
that the condition number is not squared. A second pass forms it. Its residual can still be larger
than a QR solver's, and each further pass corrects for that, as long as it helps.
"""

from typing import Any

import numpy as np

from ... import _core
from ..._errors import non_finite, warn
from ..._input.arrays import DOUBLE, Array
from ..._input.options import MinNormSettings
from ..._input.system import dense
from ..._norms import binade, column_norms
from .graphs import Graph, in_lines, merge_factors

# The coefficients of some panels, and the sum of their products with X.
_Part = tuple[list[Array], Array]

_EPS = float(np.finfo(DOUBLE).eps)
_MOST_PASSES = 10
# A relative error above this gets a warning.
_SPOILT = 1e-4


def solve(X: Any, y: Array, settings: MinNormSettings) -> tuple[Array, Any, int, str | None]:
    """What `_core.min_norm` returns. Every method takes this one route."""
    rcond, n_threads = settings.rcond, settings.n_threads
    m, n = X.shape
    if m == 0:
        x = np.empty((0, n), np.result_type(X.dtype, y))
        return _core.min_norm(x, y, settings.method, rcond, settings.refine, n_threads)
    panels = _Panels(X, n_threads or 1)
    r, cutoff = panels.factor(unit_columns=False)
    inverse, _, rank, _ = _core.min_norm(
        r, np.eye(len(r)), "auto", cutoff if rcond is None else rcond, False, n_threads
    )
    targets = (y[:, None] if y.ndim == 1 else y).astype(np.result_type(r, y))
    coef, residual, error = _corrected(panels, column_norms(r), inverse, targets)
    true_rank = rank
    if rank < m:
        # Large columns can drown small ones in R, and the rank must not depend on their units.
        r, cutoff = panels.factor(unit_columns=True)
        cutoff = cutoff if rcond is None else rcond
        true_rank = _core.min_norm(r, np.zeros(len(r)), "auto", cutoff, False, n_threads)[2]
    if true_rank > rank:
        warn(
            f"X has rank {true_rank}, but its columns differ so much in size that only {rank} "
            "directions could be fitted; rescale the columns, or solve in memory"
        )
    elif error > _SPOILT:
        warn(
            f"X is so ill-conditioned that the relative error may be {error:.0e} or more; raise "
            "rcond, or solve in memory"
        )
    norms, rank = column_norms(residual), max(rank, true_rank)
    if y.ndim == 1:
        return coef[:, 0], float(norms[0]), rank, None
    return coef, norms, rank, None


class _Panels:
    """The passes over X."""

    def __init__(self, X: Any, n_threads: int) -> None:
        X, self._starts = in_lines(X, 1)
        self._panels, self._n_threads = list(X.to_delayed()[0]), n_threads

    def factor(self, *, unit_columns: bool) -> tuple[Array, float]:
        """R, and the default `rcond` for it."""
        graph, n_threads = Graph(self._panels), self._n_threads
        factors = [
            graph.add(_factor, panel, start=start, unit_columns=unit_columns, n_threads=n_threads)
            for panel, start in zip(graph.blocks, self._starts, strict=True)
        ]
        (saved,) = graph.compute([graph.tree(merge_factors, factors, n_threads=n_threads)])
        rows, rcond = _core.State.from_bytes(saved)[0].factor()
        return rows[:, 1:], rcond

    def expand(self, coef: Array | None, z: Array, unit: float) -> tuple[Array, Array]:
        """With D = X* z / unit: coef + D, and X D stacked on X (coef + D)."""
        graph = Graph(self._panels)
        shared, options = graph.share(z), {"unit": unit, "n_threads": self._n_threads}
        so_far = [0.0] * len(self._panels) if coef is None else np.split(coef, self._starts[1:])
        parts = [
            graph.add(_expand, panel, shared, so_far=piece, **options)
            for panel, piece in zip(graph.blocks, so_far, strict=True)
        ]
        ((pieces, images),) = graph.compute([graph.tree(_join, parts)])
        return np.concatenate(pieces), images


def _corrected(
    panels: _Panels, row_norms: Array, inverse: Array, y: Array
) -> tuple[Array, Array, float]:
    """The solution, its residual, and an estimate of the largest relative error."""
    # P P* alone could overflow or underflow.
    unit = binade(float(row_norms.max()))
    scaled, adjoint = inverse * unit, inverse.conj().T
    coef: Any = None
    residual, step, previous, rounding = y, adjoint @ y, np.inf, np.zeros(y.shape[1])
    for _ in range(_MOST_PASSES):
        z = scaled @ step
        coef, (change, fitted) = panels.expand(coef, z, unit)
        # Corrections for a fresh residual would chase its rounding errors, and amplify them.
        residual = residual - change
        if not (np.isfinite(coef).all() and np.isfinite(residual).all()):
            raise OverflowError("the solution overflows double precision; rescale X or Y")
        # Forming X* z errs also outside the row space, where no residual shows it.
        rounding += _EPS * column_norms((row_norms / unit)[:, None] * z)
        # The next change would have the norm of this step, part of which is the step's own noise.
        step = adjoint @ residual
        noise = _EPS * np.sqrt(len(y)) * column_norms(np.abs(adjoint) @ np.abs(residual))
        sizes = np.maximum(column_norms(coef), np.finfo(DOUBLE).tiny)
        left = float(np.max((column_norms(step) - noise) / sizes, initial=0.0))
        if left <= 4 * _EPS * np.sqrt(len(y)) or left > previous / 2:
            break
        previous = left
    return coef, y - fitted, max(left, float(np.max(rounding / sizes, initial=0.0)))


def _factor(panel: Any, start: int, unit_columns: bool, n_threads: int) -> bytes:
    x = dense(panel, "X")[0]
    if unit_columns:
        # By powers of two, so that a dependence stays exact.
        exponents = np.frexp(np.abs(x).max(axis=0))[1].clip(np.finfo(x.dtype).minexp)
        x = x * np.ldexp(np.ones(1, x.real.dtype), -exponents)
    try:
        state = _core.State().updated(x.conj().T, np.empty((x.shape[1], 0)), None, n_threads)
    except _core.NonFiniteError as error:
        _, column, row, value = error.args
        raise ValueError(non_finite("X", row, start + column, value)) from None
    return state.to_bytes(False)


def _expand(panel: Any, z: Array, so_far: Any, unit: float, n_threads: int) -> _Part:
    def adjoint_times(a: Array, v: Array) -> Array:
        # Not by NumPy, whose BLAS would start threads of its own in every task.
        units = np.zeros(a.shape[1]), np.ones(a.shape[1])
        return _core.correlate_columns(a, np.empty(0), units, v, n_threads)

    x = dense(panel, "X")[0]
    change = adjoint_times(x, z) / unit
    w = so_far + change
    images = adjoint_times(x.T, np.hstack([change, w]).conj()).conj()
    return [w], np.stack(np.hsplit(images, 2))


def _join(*parts: _Part) -> _Part:
    return [w for pieces, _ in parts for w in pieces], np.sum([image for _, image in parts], axis=0)
