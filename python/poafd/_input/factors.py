"""The categorical and text columns of a frame, as a code for each row."""

import sys
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from . import frames
from .arrays import Array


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
    return True if str(dtype) in ("string", "large_string", "string_view") else None


def read(frame: Any, place: int) -> Coded:
    """A column of any type. Its levels are in its own order if it has one, and else sorted."""
    if frames.is_arrow(frame):
        return _of_arrow(frame.column(place))
    if not frames.is_indexed(frame):
        return _of_polars(frame.to_series(place))
    column = frame.iloc[:, place]
    if hasattr(column.dtype, "pyarrow_dtype"):
        return _of_arrow(sys.modules["pyarrow"].array(column))
    if column.dtype.name == "category":
        return Coded(column.cat.codes.to_numpy(np.intp), column.cat.categories.tolist())
    codes, levels = column.factorize(sort=True)
    return Coded(codes, levels.tolist())


def _of_arrow(column: Any) -> Coded:
    arrow = sys.modules["pyarrow"]
    is_ordered = arrow.types.is_dictionary(column.type)
    if str(column.type) == "string_view":
        column = column.cast(arrow.large_string())
    column = column if is_ordered else column.dictionary_encode()
    if isinstance(column, arrow.ChunkedArray):
        column = column.unify_dictionaries().combine_chunks()
    given = column.dictionary.to_pylist()
    # A dictionary may have a null, or an entry twice.
    levels = [level for level in dict.fromkeys(given) if level is not None]
    places = {level: k for k, level in enumerate(levels if is_ordered else sorted(levels))}
    table = np.array([*(places.get(level, -1) for level in given), -1])
    return Coded(table[np.asarray(column.indices.cast(arrow.int64()).fill_null(-1))], list(places))


def _of_polars(column: Any) -> Coded:
    polars = sys.modules["polars"]
    if column.dtype == polars.Enum:
        levels, codes = column.dtype.categories, column.to_physical().cast(polars.Int64)
    else:
        column = column.cast(polars.String) if column.dtype == polars.Categorical else column
        levels, codes = (
            column.drop_nulls().unique().sort(),
            column.rank("dense").cast(polars.Int64) - 1,
        )
    return Coded(codes.fill_null(-1).to_numpy(), levels.to_list())
