"""The numeric columns of a tall frame, which the extension reads where they lie."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import frames
from .arrays import DOUBLE, SINGLE, Array, DType

# With fewer rows in a column or in a piece of one, handing it over takes longer than copying it.
_LEAST_ROWS, _LEAST_PIECE = 1 << 14, 1 << 11


class Apart:
    """A real matrix, as the pieces of each column. `dtype` is that of the matrix as a whole."""

    ndim = 2

    def __init__(self, pieces: list[list[Array]], rows: int, dtype: DType) -> None:
        self.pieces, self.shape, self.dtype = pieces, (rows, len(pieces)), dtype

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        values = np.empty(self.shape, dtype or self.dtype, "F")
        for j, pieces in enumerate(self.pieces):
            np.concatenate(pieces, out=values[:, j])
        return values


def read(frame: Any, places: Sequence[int] | None = None) -> Apart | None:
    """All columns, or those at some `places`. None unless that saves most of a copy."""
    rows, places = len(frame), range(frame.shape[1]) if places is None else places
    if rows < max(_LEAST_ROWS, len(places)) or not places:
        return None
    if frames.is_indexed(frame):
        types, pieces_of = frame.dtypes.tolist(), _pandas_pieces
        floats: tuple[Any, Any] = SINGLE, DOUBLE
    elif frames.is_arrow(frame):
        arrow, types, pieces_of = sys.modules["pyarrow"], frame.schema.types, _arrow_pieces
        floats = arrow.float32(), arrow.float64()
    else:
        polars, types, pieces_of = sys.modules["polars"], frame.dtypes, _polars_pieces
        floats = polars.Float32, polars.Float64
    others = [j for j in places if types[j] not in floats]
    if 2 * len(others) > len(places) or _is_one_block(frame, places):
        return None
    # One column of each type decides that of the whole.
    distinct = list({types[j]: j for j in places}.values())
    try:
        converted = frames.columns_of(frame, others)
        dtype = frames.columns_of(frame[:1], distinct).dtype
    except TypeError:
        # The copy of the whole frame says which column is at fault.
        return None
    if dtype.kind == "c" or converted.dtype.kind == "c":
        return None
    copies = dict(zip(others, converted.astype(dtype, copy=False).T, strict=True))
    columns = _columns(frame, places)
    pieces = [[copies[j]] if j in copies else pieces_of(columns[j]) for j in places]
    return Apart(pieces, rows, dtype)


def _columns(frame: Any, places: Sequence[int]) -> Any:
    """Whatever has the columns at those `places`."""
    if frames.is_indexed(frame):
        return {j: frames.column_of(frame, j) for j in places}
    return frame.columns if frames.is_arrow(frame) else frame.get_columns()


def _is_one_block(frame: Any, places: Sequence[int]) -> bool:
    """Whether pandas seems to hold all columns as one array, which is then not copied."""
    if not frames.is_indexed(frame) or len(places) < frame.shape[1] or len(set(frame.dtypes)) > 1:
        return False
    first, last = (frames.column_of(frame, j).to_numpy().base for j in (0, -1))
    return first is last and first is not None


def _pandas_pieces(column: Any) -> list[Array]:
    return [column.to_numpy()]


def _arrow_pieces(column: Any) -> list[Array]:
    chunks = getattr(column, "chunks", [column])
    return list(map(np.asarray, chunks if _are_long(column, len(chunks)) else [column]))


def _polars_pieces(column: Any) -> list[Array]:
    count = column.n_chunks()
    chunks = column.get_chunks() if count > 1 and _are_long(column, count) else [column]
    return [chunk.to_numpy() for chunk in chunks]


def _are_long(column: Any, pieces: int) -> bool:
    return len(column) >= _LEAST_PIECE * pieces
