"""Cutting an array into whole rows or whole columns, and reducing the pieces in a fixed tree."""

import math
import uuid
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

from ... import _core
from ..._input.wrappers import check_graphs
from ..._optional import require

dask = require("dask")
dask_array = require("dask.array")
_task_spec = require("dask.task_spec")
_Delayed = require("dask.delayed").Delayed
_HighLevelGraph = require("dask.highlevelgraph").HighLevelGraph

Key = tuple[Any, ...]

# Of the tree. A node holds this many factors at once.
_FAN_IN = 4
# A piece is made to have this many times as many lines as each line has entries, so that it is
# larger than its own factor.
_LEAST_ASPECT = 4


def check_known_shape(array: Any, name: str) -> None:
    """Refuses what boolean indexing and Dask's frames leave behind."""
    if any(math.isnan(side) for side in array.shape):
        raise ValueError(f"{name} has unknown chunk sizes; call {name}.compute_chunk_sizes() first")


def in_lines(X: Any, axis: int) -> tuple[Any, list[int]]:
    """X cut along `axis` alone, and where each piece starts.

    The cuts are X's own, except that thin pieces are joined, and that a piece made of several
    chunks is kept within Dask's ``array.chunk-size``.
    """
    check_graphs(X)
    length, given = X.shape[1 - axis], X.chunks[axis]
    limit = dask.utils.parse_bytes(dask.config.get("array.chunk-size"))
    most = max(1, limit // max(1, length * X.dtype.itemsize))
    if X.numblocks[1 - axis] > 1:
        given = [min(most, size - done) for size in given for done in range(0, size, most)]
    sizes: list[int] = []
    for size in filter(None, given):
        if sizes and sizes[-1] < _LEAST_ASPECT * length and sizes[-1] + size <= most:
            sizes[-1] += size
        else:
            sizes.append(size)
    cuts = tuple(sizes) or (0,)
    chunks = (cuts, (length,)) if axis == 0 else ((length,), cuts)
    return cut(X, chunks), [0, *accumulate(cuts[:-1])]


def cut(array: Any, chunks: tuple[tuple[int, ...], ...]) -> Any:
    """A Dask or NumPy array as a Dask array with these chunks."""
    if not array.size:
        return dask_array.zeros(array.shape, dtype=array.dtype, chunks=chunks)
    if isinstance(array, dask_array.Array):
        return array.rechunk(chunks)
    return dask_array.from_array(array, chunks, name=False)


class Graph:
    """Tasks on the blocks of an array, in one layer.

    Chains of `dask.delayed` would do, but building them takes time quadratic in the blocks.
    """

    def __init__(self, blocks: list[Any]) -> None:
        """`blocks` are the delayed blocks of one array."""
        self.blocks: list[Key] = [block.key for block in blocks]
        self._source, self._token = blocks[0], uuid.uuid4().hex
        self._tasks: dict[Key, Any] = {}

    def add(self, function: Callable[..., Any], *inputs: Key, **constants: Any) -> Key:
        """A call on the results of other tasks."""
        key = (f"poafd-{function.__name__.strip('_')}-{self._token}", len(self._tasks))
        # In a plain tuple, the key of a persisted block would be taken for a value.
        references = map(_task_spec.TaskRef, inputs)
        self._tasks[key] = _task_spec.Task(key, partial(function, **constants), *references)
        return key

    def share(self, value: Any) -> Key:
        """A value that travels to each worker once."""
        return self.add(_constant, value=value)

    def tree(self, combine: Callable[..., Any], parts: list[Key], **constants: Any) -> Key:
        """A reduction whose order does not depend on the scheduler."""
        while len(parts) > 1:
            starts = range(0, len(parts), _FAN_IN)
            parts = [self.add(combine, *parts[k : k + _FAN_IN], **constants) for k in starts]
        return parts[0]

    def compute(self, keys: list[Key]) -> list[Any]:
        """The results, by the active scheduler."""
        last, name = self.add(_gather, *keys), f"poafd-{self._token}"
        graph = _HighLevelGraph.from_collections(name, self._tasks, [self._source])
        return list(_Delayed(last, graph, layer=name).compute())


def _constant(*, value: Any) -> Any:
    return value


def _gather(*results: Any) -> tuple[Any, ...]:
    return results


def merge_factors(*saved: bytes, n_threads: int) -> bytes:
    """Factors travel in their saved form."""
    state = _core.State()
    for data in saved:
        state = state.merged(_core.State.from_bytes(data)[0], n_threads)
    return state.to_bytes(False)
