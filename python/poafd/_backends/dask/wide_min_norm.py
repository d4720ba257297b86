"""The passes from which the crate finds the minimum norm of a matrix that is spread by columns."""

from typing import Any

import numpy as np

from ... import _core
from ..._errors import non_finite
from ..._input.arrays import Array, native_dtype
from ..._input.options import MinNormSettings
from ..._input.system import dense
from .graphs import Graph, in_lines, merge_factors

# The coefficients of some panels, and the sum of their products with X.
_Part = tuple[list[Array], Array]


def solve(X: Any, y: Array, settings: MinNormSettings) -> dict[str, Any]:
    """What `_core.min_norm` returns. Every method takes this one route."""
    dtype, n_threads = native_dtype(X.dtype, "X"), settings.n_threads
    if X.shape[0] == 0:
        return _core.min_norm(np.empty(X.shape, dtype), y, MinNormSettings().request())
    panels, epsilon = _Panels(X, n_threads or 1), float(np.finfo(dtype).eps)
    remote = _core.Remote(panels, X.shape, dtype.kind == "c", epsilon)
    return _core.min_norm_by_columns(remote, y, settings.rcond, n_threads)


class _Panels:
    """The passes over X."""

    def __init__(self, X: Any, n_threads: int) -> None:
        X, self._starts = in_lines(X, 1)
        self._panels, self._n_threads = list(X.to_delayed()[0]), n_threads

    def factor(self, unit_columns: bool) -> bytes:
        """The saved accumulator of the rows of X*."""
        graph, n_threads = Graph(self._panels), self._n_threads
        factors = [
            graph.add(_factor, panel, start=start, unit_columns=unit_columns, n_threads=n_threads)
            for panel, start in zip(graph.blocks, self._starts, strict=True)
        ]
        return bytes(graph.compute([graph.tree(merge_factors, factors, n_threads=n_threads)])[0])

    def expand(self, coef: Array, z: Array, unit: float) -> list[Array]:
        """With D = X* z / unit: coef + D, X D and X (coef + D). An empty `coef` is zero."""
        graph = Graph(self._panels)
        shared, options = graph.share(z), {"unit": unit, "n_threads": self._n_threads}
        so_far = np.split(coef, self._starts[1:]) if len(coef) else [0.0] * len(self._panels)
        parts = [
            graph.add(_expand, panel, shared, so_far=piece, **options)
            for panel, piece in zip(graph.blocks, so_far, strict=True)
        ]
        ((pieces, images),) = graph.compute([graph.tree(_join, parts)])
        return [np.concatenate(pieces), *images]


def _factor(panel: Any, start: int, unit_columns: bool, n_threads: int) -> bytes:
    x = dense(panel, "X")[0]
    if unit_columns:
        # By powers of two, so that a dependence stays exact.
        exponents = np.frexp(np.abs(x).max(axis=0))[1].clip(np.finfo(x.dtype).minexp)
        x = x * np.ldexp(np.ones(1, x.real.dtype), -exponents)
    try:
        state = _core.State().updated(
            x.conj().T, np.empty((x.shape[1], 0)), None, "raise", n_threads
        )
    except _core.NonFiniteError as error:
        _, column, row, value = error.args
        raise ValueError(non_finite("X", row, start + column, value)) from None
    return state.to_bytes(False)


def _expand(panel: Any, z: Array, so_far: Any, unit: float, n_threads: int) -> _Part:
    def adjoint_times(a: Array, v: Array) -> Array:
        # Not by NumPy, whose BLAS would start threads of its own in every task.
        panel = a, np.empty(0), np.zeros(a.shape[1]), np.ones(a.shape[1])
        return _core.correlate_columns(panel, v, n_threads)

    x = dense(panel, "X")[0]
    change = adjoint_times(x, z) / unit
    w = so_far + change
    images = adjoint_times(x.T, np.hstack([change, w]).conj()).conj()
    return [w], np.stack(np.hsplit(images, 2))


def _join(*parts: _Part) -> _Part:
    return [w for pieces, _ in parts for w in pieces], np.sum([image for _, image in parts], axis=0)
