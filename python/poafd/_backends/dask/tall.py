"""One pass over blocks of rows, whose factors merge in a tree."""

from functools import partial
from typing import Any

import numpy as np

from ... import _core
from ..._input import gaps
from ..._input.arrays import Array, native_dtype
from ..._input.options import row_weights
from ..._input.system import Names, Targets, dense, is_dask
from ..._input.wrappers import bare
from .. import pursuit
from ..rows import contents
from .graphs import Graph, check_known_shape, cut, dask_array, in_lines, merge_factors


def state_of(
    X: Any, Y: Any, weights: Any, names: Names, targets: Targets, missing: str, n_threads: int
) -> _core.State:
    """The factor of all rows. Y and the weights may be in memory, or chunked in any way."""
    X, starts = in_lines(X, 0)
    cuts = X.chunks[0]
    Y = cut(Y, (cuts, *((p,) for p in Y.shape[1:])))
    arguments = [cut(np.array(starts), ((1,) * len(starts),)), "i", X, "ij", Y, "ik"[: Y.ndim]]
    arrays = [("X", X, names), (targets.name, Y, targets.names)]
    if weights is not None:
        weights = cut(checked_weights(weights, X.shape[0]), (cuts,))
        arguments += [weights, "i"]
        arrays += [("weights", weights, None)]
    # One blockwise layer lets Dask fuse a block's making with its use, and share it with Y's.
    factors = dask_array.blockwise(
        partial(factor_rows, names, targets, missing, n_threads),
        "i",
        *arguments,
        token="poafd-factor",
        adjust_chunks={"i": 1},
        align_arrays=False,
        concatenate=True,
        meta=np.empty(0, object),
    )
    graph = Graph(list(factors.to_delayed()))
    (saved,) = graph.compute([graph.tree(merge_factors, graph.blocks, n_threads=n_threads)])
    state = _core.State.from_bytes(saved)[0]
    if missing == "drop" and X.shape[0] and (seen := contents(state)) and not seen.rows:
        gaps.warn_of_no_rows(sum((_tally(*array) for array in arrays), gaps.Tally()))
    return state


def has_fractions(weights: Any) -> bool:
    """Whether some weight is no whole number. Weights in a Dask array are read again."""
    return pursuit.has_fractions(row_weights(weights))


def _tally(argument: str, array: Any, names: Names) -> gaps.Tally:
    """Takes another pass over an array that is cut into whole rows."""
    graph = Graph(list(array.to_delayed().ravel()))
    tasks = [
        graph.add(_count_gaps, block, argument=argument, names=names) for block in graph.blocks
    ]
    return sum(graph.compute(tasks), gaps.Tally())


def _count_gaps(block: Any, argument: str, names: Names) -> gaps.Tally:
    return gaps.tally(argument, dense(block, argument)[0], names)


def checked_weights(weights: Any, rows: int) -> Any:
    """As a Dask or a NumPy vector."""
    weights = bare(weights) if is_dask(weights) else row_weights(weights)
    check_known_shape(weights, "weights")
    if weights.shape != (rows,) or native_dtype(weights.dtype, "weights").kind == "c":
        raise ValueError(f"weights must be a vector of real numbers, one for each of {rows} rows")
    return weights


def factor_rows(
    names: Names,
    targets: Targets,
    missing: str,
    n_threads: int,
    start: Array,
    x: Any,
    y: Any,
    weights: Any = None,
) -> bytes:
    """The saved factor of a block, whose first row is the one entry of `start`."""
    first, x, y = int(start[0]), dense(x, "X")[0], dense(y, targets.name)[0]
    if weights is not None:
        weights = dense(weights, "weights")[0]
        is_dropped = np.isnan(weights) & (missing == "drop")
        for row in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0) | is_dropped))[:1]:
            raise ValueError(
                f"weights must be finite and not negative, but row {first + row} has {weights[row]}"
            )
    try:
        return _core.State().updated(x, y, row_weights(weights), missing, n_threads).to_bytes(False)
    except _core.NonFiniteError as error:
        raise targets.located(error, names, first) from None
