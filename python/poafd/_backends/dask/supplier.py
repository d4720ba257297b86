"""Inner products with columns that stay on the workers. The pursuit itself runs on the client."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import _core
from ..._errors import non_finite
from ..._input.arrays import Array, native_dtype
from ..._input.system import dense
from .graphs import Graph, in_lines

Units = tuple[Array, Array]

# Fetched columns that are kept, unless one request needs more. The pursuit rehearses on about 256.
_CACHED_COLUMNS = 512


class Columns:
    """The supplier of a `_core.Remote`. Each method but `read` is a pass over the panels."""

    def __init__(self, X: Any, is_complex: bool, n_threads: int) -> None:
        X, self._starts = in_lines(X, 1)
        self._panels = list(X.to_delayed()[0])
        self._shape, self._dtype = X.shape, native_dtype(X.dtype, "X")
        self._is_complex, self._n_threads = is_complex, n_threads
        self._roots: Array = np.empty(0)
        self._units: list[Units] = []
        # In the order of their last use.
        self._cache: dict[int, Array] = {}
        self._last_read: tuple[list[int], Array] = [], np.empty((X.shape[0], 0))

    def remote(self) -> _core.Unstored:
        """X as the extension takes it."""
        epsilon = float(np.finfo(self._dtype).eps)
        return _core.Unstored(_core.Remote(self, self._shape, self._is_complex, epsilon), None)

    def survey(self, roots: Array, centre: bool) -> tuple[Array, Array, Array]:
        """The shifts, scales and squared norms of all columns."""
        self._roots, graph = roots, Graph(self._panels)
        shared = graph.share(roots)
        options = {"centre": centre, "is_complex": self._is_complex, "n_threads": self._n_threads}
        found = graph.compute(
            [
                graph.add(_survey, panel, shared, start=start, **options)
                for panel, start in zip(graph.blocks, self._starts, strict=True)
            ]
        )
        self._units = [(shift, scale) for shift, scale, _ in found]
        shifts, scales, norms2 = map(np.concatenate, zip(*found, strict=True))
        return shifts, scales, norms2

    def correlate(self, v: Array) -> Array:
        """The products of all columns with those of `v`."""
        graph = Graph(self._panels)
        shared = graph.share(self._roots), graph.share(v)
        products = [
            graph.add(_correlate, panel, *shared, units=units, n_threads=self._n_threads)
            for panel, units in zip(graph.blocks, self._units, strict=True)
        ]
        return np.concatenate(graph.compute(products))

    def remaining(self, basis: Array, columns: list[int]) -> Array:
        """The squared norms of some columns, once `basis` is taken out of them."""
        graph, places, tasks = Graph(self._panels), [], []
        shared = graph.share(self._roots), graph.share(basis)
        for k, at, local in self._by_panel(columns):
            places.append(at)
            options = {"units": self._units[k], "columns": local, "n_threads": self._n_threads}
            tasks.append(graph.add(_remaining, graph.blocks[k], *shared, **options))
        norms2 = np.empty(len(columns))
        norms2[np.concatenate(places)] = np.concatenate(graph.compute(tasks))
        return norms2

    def read(self, start: int, stop: int, columns: list[int]) -> Array:
        """Some entries as stored. Row ranges of the same columns follow one another."""
        if columns != self._last_read[0]:
            self._fetch(columns)
            stacked = np.array([self._cache[j] for j in columns])
            self._last_read = columns, stacked.reshape(len(columns), self._shape[0]).T
        return self._last_read[1][start:stop]

    def _fetch(self, columns: list[int]) -> None:
        wanted = dict.fromkeys(columns)
        missing = [j for j in wanted if j not in self._cache]
        spare = [j for j in self._cache if j not in wanted]
        for j in spare[: max(0, len(spare) + len(wanted) - _CACHED_COLUMNS)]:
            del self._cache[j]
        if missing:
            parts, graph = list(self._by_panel(missing)), Graph(self._panels)
            found = graph.compute(
                [graph.add(_take, graph.blocks[k], columns=local) for k, _, local in parts]
            )
            for (_, at, _), values in zip(parts, found, strict=True):
                # Copies, so that dropping a column frees it.
                self._cache.update((missing[i], values[:, c].copy()) for c, i in enumerate(at))
        for j in wanted:
            self._cache[j] = self._cache.pop(j)

    def _by_panel(self, columns: list[int]) -> Iterator[tuple[int, Array, Array]]:
        """Each panel that holds some of `columns`, and their places in that list and in it."""
        indices = np.array(columns)
        owners = np.searchsorted(self._starts, indices, side="right") - 1
        for k in np.unique(owners):
            at = np.flatnonzero(owners == k)
            yield k, at, indices[at] - self._starts[k]


def _survey(
    panel: Any, roots: Array, start: int, centre: bool, is_complex: bool, n_threads: int
) -> tuple[Array, Array, Array]:
    try:
        x = dense(panel, "X")[0]
        return _core.survey_columns(x, _aligned(roots), centre, is_complex, n_threads)
    except _core.NonFiniteError as error:
        _, row, column, value = error.args
        raise ValueError(non_finite("X", row, start + column, value)) from None


def _correlate(panel: Any, roots: Array, v: Array, units: Units, n_threads: int) -> Array:
    return _core.correlate_columns((dense(panel, "X")[0], _aligned(roots), *units), v, n_threads)


def _remaining(
    panel: Any, roots: Array, basis: Array, units: Units, columns: Array, n_threads: int
) -> Array:
    x = dense(panel, "X")[0], _aligned(roots), *units
    return _core.remaining_columns(x, basis, columns.tolist(), n_threads)


def _take(panel: Any, columns: Array) -> Array:
    return dense(panel, "X")[0][:, columns]


def _aligned(roots: Array) -> Array:
    """An array that came over the network may lie anywhere in its message."""
    return roots.copy()
