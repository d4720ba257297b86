"""The categorical and text columns of a frame, as a code for each row."""

import heapq
import sys
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from . import frames
from .arrays import Array
from .labels import is_nan

# No library is given more rows or levels at once, since Ctrl-C must wait for its call to return.
_PIECE = 1 << 18

# Codes, with -1 for a gap, and what they stand for. That may be a gap too, or occur twice.
_Piece = tuple[Array, list[Any]]


class Coded(NamedTuple):
    """Each code is an index into `levels`, or -1 for a missing value."""

    codes: Array
    levels: list[Hashable]

    def among(self, rows: Array | slice) -> "Coded":
        """Without the levels that none of `rows` has. Other rows that have one become missing."""
        is_used = np.zeros(len(self.levels) + 1, bool)
        is_used[self.codes[rows]] = True
        is_used[-1] = False
        places = np.where(is_used, np.cumsum(is_used) - 1, -1)
        return Coded(places[self.codes], [self.levels[k] for k in np.flatnonzero(is_used)])


def find(frame: Any) -> dict[int, bool]:
    """The place of each such column, and whether it is text."""
    if frames.is_indexed(frame):
        dtypes = enumerate(frame.dtypes.tolist())
        kinds = {j: _pandas_kind(frame.iloc[:, j]) for j, dtype in dtypes if dtype.kind in "OU"}
    elif frames.is_arrow(frame):
        kinds = {j: _arrow_kind(dtype) for j, dtype in enumerate(frame.schema.types)}
    else:
        polars = sys.modules["polars"]
        known = {polars.String: True, polars.Categorical: False, polars.Enum: False}
        kinds = {j: known.get(dtype.base_type()) for j, dtype in enumerate(frame.dtypes)}
    return {j: is_text for j, is_text in kinds.items() if is_text is not None}


def _pandas_kind(column: Any) -> bool | None:
    if hasattr(column.dtype, "pyarrow_dtype"):
        return _arrow_kind(column.dtype.pyarrow_dtype)
    found = sys.modules["pandas"].api.types.infer_dtype(column, skipna=True)
    return {"string": True, "categorical": False}.get(found)


def _arrow_kind(dtype: Any) -> bool | None:
    if sys.modules["pyarrow"].types.is_dictionary(dtype):
        return False
    return True if frames.is_arrow_text(dtype) else None


def read(frame: Any, place: int) -> Coded:
    """A column of any type. Its levels are in its own order if it has one, and else sorted."""
    column = frames.column_of(frame, place)
    if frames.is_indexed(column) and hasattr(column.dtype, "pyarrow_dtype"):
        column = sys.modules["pyarrow"].array(column)
    if frames.is_arrow(column):
        if sys.modules["pyarrow"].types.is_dictionary(column.type):
            return _joined(len(column), _of_dictionaries(column))
    elif frames.is_indexed(column):
        if column.dtype.name == "category":
            return Coded(column.cat.codes.to_numpy(np.intp), column.cat.categories.tolist())
    elif column.dtype == (polars := sys.modules["polars"]).Enum:
        codes = column.to_physical().cast(polars.Int64).fill_null(-1)
        return Coded(codes.to_numpy(), column.dtype.categories.to_list())
    return _sorted(_joined(len(column), _pieces(column)))


def _pieces(column: Any) -> Iterator[_Piece]:
    for start in range(0, len(column), _PIECE):
        if frames.is_indexed(column):
            codes, levels = column.iloc[start : start + _PIECE].factorize()
            yield codes, levels.tolist()
        else:
            yield (_of_arrow if frames.is_arrow(column) else _of_polars)(
                column.slice(start, _PIECE)
            )


def _joined(rows: int, pieces: Iterator[_Piece]) -> Coded:
    """With the levels in the order in which the pieces list them."""
    codes, done = np.empty(rows, np.intp), 0
    places: dict[Hashable, int] = {}
    for own, levels in pieces:
        table = [
            places.setdefault(level, len(places))
            if type(level) is str or not (level is None or is_nan(level))
            else -1
            for level in levels
        ]
        codes[done : done + len(own)] = np.array([*table, -1])[own]
        done += len(own)
    return Coded(codes, list(places))


def _sorted(coded: Coded) -> Coded:
    codes, levels = coded
    # New rows for a categorical may hold numbers and text together, which have no common order.
    keys: list[Any] = levels if len(set(map(type, levels))) < 2 else list(map(str, levels))
    places, key = range(len(levels)), keys.__getitem__
    runs = [sorted(places[k : k + _PIECE], key=key) for k in places[::_PIECE]]
    order = [k for k in heapq.merge(*runs, key=key)]
    table = np.full(len(levels) + 1, -1)
    table[order] = np.arange(len(levels))
    return Coded(table[codes], [levels[k] for k in order])


def _of_arrow(column: Any) -> _Piece:
    arrow = sys.modules["pyarrow"]
    if not len(column) or column.null_count == len(column):
        return np.full(len(column), -1), []
    if frames.is_arrow_text(column.type):
        column = column.cast(arrow.large_string())
    column = column.dictionary_encode()
    column = column.combine_chunks() if isinstance(column, arrow.ChunkedArray) else column
    return _indices(column), column.dictionary.to_pylist()


def _of_dictionaries(column: Any) -> Iterator[_Piece]:
    """Arrow cannot unify dictionaries that hold a null, or that outgrow their type of index."""
    arrow, chunks = sys.modules["pyarrow"], getattr(column, "chunks", [column])
    dictionaries = [chunk.dictionary for chunk in chunks]
    entries, levels = _of_arrow(arrow.chunked_array(dictionaries, column.type.value_type))
    tables = np.split(entries, np.cumsum([len(own) for own in dictionaries], dtype=int))
    codes = [np.r_[table, -1][_indices(c)] for table, c in zip(tables, chunks, strict=False)]
    yield np.concatenate([np.empty(0, int), *codes]), levels


def _indices(encoded: Any) -> Array:
    return np.asarray(encoded.indices.cast(sys.modules["pyarrow"].int64()).fill_null(-1))


def _of_polars(column: Any) -> _Piece:
    polars = sys.modules["polars"]
    column = column.cast(polars.String) if column.dtype == polars.Categorical else column
    levels = column.drop_nulls().unique()
    if not len(levels):
        return np.full(len(column), -1), []
    codes = column.replace_strict(levels, polars.Series(np.arange(len(levels))), default=-1)
    return codes.to_numpy(), levels.to_list()
