"""The categorical and text columns of a frame, as a code for each row."""

import heapq
import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from . import frames
from .arrays import Array
from .labels import is_nan

# The most rows that a library codes and levels that are sorted at once,
# since Ctrl-C must wait for its call to return.
_PIECE, _SORTED_AT_ONCE = 1 << 20, 1 << 18

# Codes, with -1 for a gap, and what they stand for, as a column of the same library. An entry of
# that may be a gap too.
_Piece = tuple[Array, Any]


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
            return _joined([_of_dictionaries(column)])
    elif frames.is_indexed(column):
        if column.dtype.name == "category":
            return Coded(column.cat.codes.to_numpy(np.intp), column.cat.categories.tolist())
    elif column.dtype == (polars := sys.modules["polars"]).Enum:
        codes = column.to_physical().cast(polars.Int64).fill_null(-1)
        return Coded(codes.to_numpy(), column.dtype.categories.to_list())
    return _sorted(_distinct(column))


def _distinct(column: Any) -> Coded:
    """With the levels in no particular order."""
    pieces = [_piece(column, start) for start in range(0, len(column), _PIECE)]
    own_levels = [levels for _, levels in pieces]
    if len(pieces) < 2 or 2 * sum(map(len, own_levels)) > len(column):
        return _joined(pieces)
    # The pieces repeat each other's levels, which their library matches faster than Python would.
    if frames.is_arrow(column):
        stacked = sys.modules["pyarrow"].chunked_array(own_levels)
    else:
        stacked = sys.modules["pandas" if frames.is_indexed(column) else "polars"].concat(
            own_levels
        )
    entries, levels = _distinct(stacked)
    return Coded(_looked_up([codes for codes, _ in pieces], entries, own_levels), levels)


def _looked_up(codes: list[Array], entries: Array, own_levels: list[Any]) -> Array:
    """Joins codes that refer to `own_levels`, which have become `entries`, end to end."""
    tables = np.split(entries, np.cumsum(list(map(len, own_levels)), dtype=int))
    parts = [np.r_[table, -1][own] for table, own in zip(tables, codes, strict=False)]
    return np.concatenate([np.empty(0, np.intp), *parts])


def _piece(column: Any, start: int) -> _Piece:
    if frames.is_indexed(column):
        codes, levels = column.iloc[start : start + _PIECE].factorize()
        return codes, levels.to_series()
    return (_of_arrow if frames.is_arrow(column) else _of_polars)(column.slice(start, _PIECE))


def _joined(pieces: list[_Piece]) -> Coded:
    """With the levels in the order in which the pieces list them."""
    places: dict[Hashable, int] = {}
    entries = [
        places.setdefault(level, len(places))
        if type(level) is str or not (level is None or is_nan(level))
        else -1
        for _, own in pieces
        for level in (own.to_pylist() if frames.is_arrow(own) else own.to_list())
    ]
    codes, own_levels = [codes for codes, _ in pieces], [own for _, own in pieces]
    return Coded(_looked_up(codes, np.array(entries, np.intp), own_levels), list(places))


def _sorted(coded: Coded) -> Coded:
    codes, levels = coded
    # New rows for a categorical may hold numbers and text together, which have no common order.
    keys: list[Any] = levels if len(set(map(type, levels))) < 2 else list(map(str, levels))
    places, key = range(len(levels)), keys.__getitem__
    runs = [sorted(places[k : k + _SORTED_AT_ONCE], key=key) for k in places[::_SORTED_AT_ONCE]]
    order = [k for k in heapq.merge(*runs, key=key)]
    table = np.full(len(levels) + 1, -1)
    table[order] = np.arange(len(levels))
    return Coded(table[codes], [levels[k] for k in order])


def _of_arrow(column: Any) -> _Piece:
    arrow = sys.modules["pyarrow"]
    if frames.is_arrow_text(column.type):
        column = column.cast(arrow.large_string())
    if column.null_count == len(column):
        return np.full(len(column), -1), arrow.array([], column.type)
    column = column.dictionary_encode()
    column = column.combine_chunks() if isinstance(column, arrow.ChunkedArray) else column
    return _indices(column), column.dictionary


def _of_dictionaries(column: Any) -> _Piece:
    """Arrow cannot unify dictionaries that hold a null, or that outgrow their type of index."""
    arrow, chunks = sys.modules["pyarrow"], getattr(column, "chunks", [column])
    dictionaries = [chunk.dictionary for chunk in chunks]
    entries, levels = _of_arrow(arrow.chunked_array(dictionaries, column.type.value_type))
    return _looked_up(list(map(_indices, chunks)), entries, dictionaries), levels


def _indices(encoded: Any) -> Array:
    return np.asarray(encoded.indices.cast(sys.modules["pyarrow"].int64()).fill_null(-1))


def _of_polars(column: Any) -> _Piece:
    polars = sys.modules["polars"]
    column = column.cast(polars.String) if column.dtype == polars.Categorical else column
    levels = column.drop_nulls().unique()
    if not len(levels):
        return np.full(len(column), -1), levels
    if column.dtype == polars.String:
        codes = column.cast(polars.Enum(levels)).to_physical()
    else:
        codes, levels = column.rank("dense") - 1, levels.sort()
    return codes.cast(polars.Int64).fill_null(-1).to_numpy(), levels
