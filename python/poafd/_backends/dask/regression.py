"""A regression on blocks of rows: one pass for the fit, and one more for robust errors."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._errors import non_finite
from ..._input import frames, keys
from ..._input.arrays import Array
from ..._input.options import row_weights
from ..._input.regression import is_named
from ..._input.system import Names, Targets, check_shapes, dense, is_dask, labels_of
from ..._input.wrappers import bare, is_dask_frame
from ..._optional import require
from ..._results.record import Record
from .graphs import Graph, check_known_shape, cut, dask_array, in_lines, merge_factors
from .tall import checked_weights, factor_rows

_DASK = "a Dask array or DataFrame, which is read in two passes"


class Block(NamedTuple):
    """Some rows. The target is NaN where a row has no label."""

    start: int
    x: Array
    y: Array
    weights: Array | None
    ways: list[keys.Key]


class Source(NamedTuple):
    """`each` turns a function of a `Block` into its delayed results."""

    each: Callable[[Callable[[Block], Any]], list[Any]]
    names: Names
    target: Hashable
    cluster: list[Hashable]
    named: dict[str, Hashable]


def regress(
    X: Any, y: Any, weights: Any, absorb: Any, cluster: Any, request: dict[str, Any]
) -> Record:
    """The record of `poafd.regress`."""
    unserved = {
        "a formula": isinstance(X, str),
        "absorb": absorb is not None,
        'errors="HAC"': request["errors"] == "HAC",
    }
    for option in filter(unserved.get, unserved):
        raise ValueError(f"{option} cannot be used with {_DASK}; compute the data first")
    missing, n_threads = request["missing"], request["n_threads"] or 1
    source = (_of_frame if is_dask_frame(X) else _of_array)(X, y, weights, cluster, missing)
    if len(source.cluster) > 2:
        raise ValueError("cluster takes one or two ways")

    def reduced(of_block: Callable[[Block], Any], merge: Callable[..., Any]) -> Any:
        graph = Graph(source.each(of_block))
        whole = graph.compute([graph.tree(merge, graph.blocks, n_threads=n_threads)])
        return _opened(tuple(whole))[0]

    saved, rows, weightless = reduced(partial(_factor, source.names, missing, n_threads), _merged)
    plain: dict[str, Any] = request | {"weights": None, "absorb": [], "cluster": []}
    record = _core.regress(_core.State.from_bytes(saved)[0], None, plain)
    if source.cluster:
        sums, ways = reduced(partial(_cell_sums, record, n_threads), _merged_cells)
        codes = [keys.coded("cluster", labels)[0] for labels in ways]
        record |= _core.with_sandwich(record, sums, codes, request["n_threads"])
    elif request["errors"] != "classical":
        meat, count = reduced(partial(_meat, record, request["errors"], n_threads), _added)
        record |= _core.with_sandwich(record, meat, [], request["n_threads"])
        record["wholly_fitted"] = count
    del record["unconnected"]
    return record | {
        "dropped": (rows - weightless - record["rows"], weightless, 0),
        "unused": np.empty(0, int),
        "absorbed": None,
        "cluster": source.cluster,
        "column_names": source.names,
        "coding": (),
        "terms": {name: [j] for j, name in enumerate(source.names or ())},
        "formula": None,
        "named": source.named,
        "target": source.target,
    }


def _of_array(X: Any, y: Any, weights: Any, cluster: Any, missing: str) -> Source:
    """y, the weights and the labels may be in memory, or chunked in any way."""
    listed = cluster if isinstance(cluster, (list, tuple)) and len(cluster) <= 2 else [cluster]
    for option, part in [("y", y), ("weights", weights), *(("cluster", own) for own in listed)]:
        if is_dask_frame(part):
            raise ValueError(
                f"{option} is a Dask frame, and X a Dask array; pass "
                f"{option}.to_dask_array(lengths=True), or X as a Dask DataFrame"
            )
        if is_named(part):
            keys.column(option, None, part)
    frames.check_same_rows(X=X, y=y, weights=weights)
    X, names = bare(X), labels_of(X, "X")
    y, y_names = (bare(y), None) if is_dask(y) else dense(y, "y")
    check_known_shape(X, "X")
    check_known_shape(y, "y")
    check_shapes(X.shape, y.shape, "y")
    if y.shape[1:] not in ((), (1,)):
        raise ValueError(f"y has {y.shape[1]} columns, and regress takes one; call it for each")
    if X.shape[0] < X.shape[1]:
        raise ValueError(
            f"regress cannot be used with a wide Dask array, whose shape {X.shape} leaves no "
            "degrees of freedom; choose some columns first, or use min_norm"
        )
    (X, starts), m = in_lines(X, 0), X.shape[0]
    vectors = [y if y.ndim == 1 else y[:, 0]]
    vectors += [] if weights is None else [checked_weights(weights, m)]
    ways = [] if cluster is None else keys.parts("cluster", cluster, None, m)
    for _, labels in ways:
        if is_dask(labels):
            check_known_shape(labels, "cluster")
            vectors.append(bare(labels))
        else:
            codes = keys.read("cluster", labels, None, m)[0].codes
            vectors.append(np.where(codes == keys.NO_LABEL, np.nan, codes))
        if vectors[-1].shape != (m,):
            raise ValueError(f"X has {m} rows, but cluster has the shape {vectors[-1].shape}")
    arguments = [cut(np.array(starts), ((1,) * len(starts),)), "i", X, "ij"]
    arguments += [item for vector in vectors for item in (cut(vector, X.chunks[:1]), "i")]

    def each(function: Callable[[Block], Any]) -> list[Any]:
        # One blockwise layer lets Dask fuse a block's making with its use.
        found = dask_array.blockwise(
            partial(_on_block, function, weights is not None, missing),
            "i",
            *arguments,
            token="poafd-regress",
            adjust_chunks={"i": 1},
            align_arrays=False,
            concatenate=True,
            meta=np.empty(0, object),
        )
        return list(found.to_delayed())

    called = [place if name is None else name for place, (name, _) in enumerate(ways)]
    return Source(each, names, next(iter(y_names or ()), None), called, {})


def _of_frame(X: Any, y: Any, weights: Any, cluster: Any, missing: str) -> Source:
    """y, the weights and the labels are names of its columns, or series that are cut as it is."""
    if X.ndim != 2:
        raise ValueError("X must have two axes, but it is a series; use X.to_frame()")
    ways = [] if cluster is None else keys.parts("cluster", cluster, X._meta, None)
    given = [("y", y), *([] if weights is None else [("weights", weights)])]
    given += [("cluster", part) for _, part in ways]
    series, taken = [], []
    for option, part in given:
        if not is_dask_frame(part) and keys.is_name(part):
            keys.column(option, X._meta, part)
            taken.append(part)
            part = X[part] if part in X.columns else X.index.to_series()
        if not is_dask_frame(part) or part.npartitions != X.npartitions:
            raise ValueError(
                f"X is a Dask DataFrame, so {option} must be one of its names, or a Dask Series "
                "with the same partitions"
            )
        series.append(part)
    X = X[[name for name in X.columns if name not in taken]] if taken else X
    names = frames.distinct_names(X._meta, "X")
    for name, dtype in X.dtypes.items():
        if dtype.kind not in "biuf":
            raise TypeError(
                f'column "{name}" of X has the type {dtype}, and a Dask DataFrame must hold real '
                "numbers; encode it, drop it, or compute the frame first"
            )

    def each(function: Callable[[Block], Any]) -> list[Any]:
        options = [option for option, _ in given]
        found = X.map_partitions(
            partial(_on_partition, function, options, missing),
            *series,
            meta=(None, object),
            enforce_metadata=False,
        )
        return list(found.to_delayed())

    called = [part if name is None and keys.is_name(part) else name for name, part in ways]
    named = {option: part for option, part in given if option != "cluster" and is_named(part)}
    return Source(each, names, getattr(series[0]._meta, "name", None), called, named)


def _on_partition(
    function: Callable[[Block], Any], options: list[str], missing: str, x: Any, *series: Any
) -> Any:
    for option, own in zip(options, series, strict=True):
        frames.check_same_rows(**{"X": x, option: own})
    try:
        found = _on_block(function, "weights" in options, missing, np.zeros(1), x, *series)
    except ValueError as error:
        raise ValueError(
            f"in the partition that starts at {x.index[:1].tolist()}, {error}"
        ) from None
    return require("pandas").Series(found)


def _on_block(
    function: Callable[[Block], Any],
    is_weighted: bool,
    missing: str,
    start: Array,
    x: Any,
    y: Any,
    *rest: Any,
) -> Array:
    """The result is the one entry of an array."""
    weights, y = row_weights(rest[0]) if is_weighted else None, dense(y, "y")[0]
    if y.shape[1:] not in ((), (1,)):
        raise ValueError(f"y has {y.shape[1]} columns, and regress takes one; call it for each")
    ways = [keys.Key(None, *keys.coded("cluster", labels)) for labels in rest[is_weighted:]]
    x, y, first = dense(x, "X")[0], y.ravel(), int(start[0])
    if "c" in (x.dtype.kind, y.dtype.kind):
        raise TypeError("regress takes real data; for complex data use min_norm")
    if ways and (lacks := keys.gaps(ways)).any():
        if missing == "raise":
            raise ValueError(non_finite("cluster", first + int(lacks.argmax()), None, np.nan))
        y = np.where(lacks & ~np.isinf(y), np.nan, y)
    return np.fromiter([function(Block(first, x, y, weights, ways))], object)


def _opened(parts: tuple[Any, ...]) -> list[Any]:
    """The result of a block, or of an earlier merge, is alone in an array or a series."""
    return [next(iter(part)) for part in parts]


def _is_whole(block: Block) -> Array:
    whole: Array = ~(np.isnan(block.y) | np.isnan(block.x).any(axis=1))
    return whole


def _factor(names: Names, missing: str, n_threads: int, block: Block) -> tuple[bytes, int, int]:
    """With the number of rows, and of those whose only fault is a weight of zero."""
    start, x, y, weights, _ = block
    targets = Targets("y", None, True)
    saved = factor_rows(names, targets, missing, n_threads, np.array([start]), x, y, weights)
    is_light = weights is not None and not weights.all()
    return saved, len(y), int((_is_whole(block) & (weights == 0)).sum()) if is_light else 0


def _merged(*parts: Any, n_threads: int) -> list[tuple[bytes, int, int]]:
    saved, rows, weightless = zip(*_opened(parts), strict=True)
    return [(merge_factors(*saved, n_threads=n_threads), sum(rows), sum(weightless))]


def _meat(fit: Record, errors: str, n_threads: int, block: Block) -> tuple[Array, int]:
    return _core.sandwich_of_rows(fit, (block.x, block.y), block.weights, errors, None, n_threads)


def _added(*parts: Any, n_threads: int) -> list[tuple[Any, int]]:
    meats, counts = zip(*_opened(parts), strict=True)
    return [(sum(meats), sum(counts))]


def _cells(ways: list[keys.Key], rows: Any) -> tuple[Array, list[Array]]:
    """For some `rows`: the cell of each, and the labels of each cell in each way."""
    pairs = ways[0].codes[rows].astype(np.uint64) << np.uint64(32) | ways[-1].codes[rows]
    _, firsts, cells = np.unique(pairs, return_index=True, return_inverse=True)
    return cells, [way.levels_of(way.codes[rows][firsts]) for way in ways]


def _cell_sums(fit: Record, n_threads: int, block: Block) -> tuple[Array, list[Array]]:
    is_used = _is_whole(block) & (True if block.weights is None else block.weights > 0)
    cells = np.zeros(len(is_used), np.uint32)
    cells[is_used], labels = _cells(block.ways, is_used)
    data = block.x, block.y
    sums = _core.sandwich_of_rows(fit, data, block.weights, "classical", cells, n_threads)[0]
    return sums[: len(labels[0])], labels


def _merged_cells(*parts: Any, n_threads: int) -> list[tuple[Array, list[Array]]]:
    """A cell may have rows in several blocks."""
    found = [own for own in _opened(parts) if len(own[0])] or _opened(parts)[:1]
    terms, ways = np.concatenate([sums for sums, _ in found]), []
    for own in zip(*(labels for _, labels in found), strict=True):
        is_mixed = len({labels.dtype.kind for labels in own}) > 1
        labels = np.concatenate(own, dtype=object if is_mixed else None)
        ways.append(keys.Key(None, *keys.coded("cluster", labels)))
    cells, merged = _cells(ways, slice(None))
    sums = np.zeros((len(merged[0]), terms.shape[1]))
    np.add.at(sums, cells, terms)
    return [(sums, merged)]
