"""pandas, polars and Arrow objects, recognised without importing any of those libraries."""

import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from .._optional import is_instance
from . import texts, wrappers
from .arrays import DOUBLE, SINGLE, Array, DType, as_array, native_dtype
from .labels import key, plain, stored

_ENCODE = "encode it as numbers, such as indicator columns, or drop it"
CONVERT = "convert it to numbers, with a missing value for each cell that is none"
_COUNT_TIME = "convert it to a number, such as seconds, or drop it"
# A message about a column looks at this many of its cells.
_CELLS_SHOWN = 1 << 20


def is_frame(data: Any) -> bool:
    """Whether `data` is a frame or a series. Arrow calls them tables and arrays."""
    return type(data) is not np.ndarray and (
        is_indexed(data) or is_instance(data, "polars", "DataFrame", "Series") or is_arrow(data)
    )


def is_indexed(data: Any) -> bool:
    """Whether `data` is a frame or a series of pandas, and so has an index."""
    return type(data) is not np.ndarray and is_instance(data, "pandas", "DataFrame", "Series")


def is_arrow(data: Any) -> bool:
    """Whether `data` is a frame or a series of Arrow."""
    return is_instance(data, "pyarrow", "Table", "RecordBatch", "Array", "ChunkedArray")


def is_arrow_text(dtype: Any) -> bool:
    """Whether a type of Arrow is one of its strings."""
    return str(dtype) in ("string", "large_string", "string_view")


def is_series(data: Any) -> bool:
    """Whether `data` is a series."""
    if is_arrow(data):
        return not hasattr(data, "schema")
    return is_frame(data) and len(data.shape) == 1


def read(data: Any, name: str) -> tuple[Array, tuple[Hashable, ...] | None]:
    """The values, and the names of the columns, which must differ."""
    if name == "X" and is_series(data):
        remedy = "make it a table" if is_arrow(data) else "use X.to_frame()"
        raise ValueError(f"X must have two axes, but it is a series; {remedy}")
    names = distinct_names(data, name)
    return values_of(data, name), None if is_series(data) and not names else names


def distinct_names(data: Any, name: str) -> tuple[Hashable, ...]:
    """As `names_of`, and refuses one that is repeated."""
    return unrepeated(names_of(data), name)


def unrepeated(names: tuple[Hashable, ...], argument: str) -> tuple[Hashable, ...]:
    """Refuses a name that is repeated."""
    for label, count in Counter(names).items() if len(set(names)) < len(names) else ():
        if count > 1:
            raise _repeated(label, argument)
    return names


def values_of(data: Any, name: str) -> Array:
    """With NaN for those that are missing. Floats that are held in one block are not copied."""
    frame = as_frame(data)
    reader = (
        _pandas_values if is_indexed(data) else _arrow_values if is_arrow(data) else _polars_values
    )
    values = reader(frame, name, data)
    return values if frame is data else values[:, 0]


def as_frame(data: Any) -> Any:
    """A series as a frame of one column. A frame is left as it is."""
    if not is_series(data):
        return data
    return sys.modules["pyarrow"].table([data], [""]) if is_arrow(data) else data.to_frame()


def names_of(data: Any) -> tuple[Hashable, ...]:
    """The names of the columns. A series has one, or none."""
    if is_series(data):
        own = getattr(data, "name", None)
        return () if own is None or key(own) == "" else (own,)
    if not is_indexed(data):
        return tuple(data.schema.names if is_arrow(data) else data.columns)
    return plain(data.columns.tolist())


def as_table(data: Any) -> Any:
    """An Arrow record batch as a table. Anything else is left as it is."""
    is_batch = is_instance(data, "pyarrow", "RecordBatch")
    return sys.modules["pyarrow"].Table.from_batches([data]) if is_batch else data


def as_sparse(data: Any, name: str) -> Any:
    """A pandas frame that stores no zeros, as a SciPy matrix. Anything else is left as it is."""
    dtypes = set(data.dtypes) if is_indexed(data) and not is_series(data) else set()
    if {key(getattr(dtype, "fill_value", None)) for dtype in dtypes} != {0}:
        return data
    common = _common((dtype.subtype for dtype in dtypes), name)
    return data.astype(type(dtypes.pop())(common, 0)).sparse.to_coo()


def sparse_columns(X: Any) -> dict[int, tuple[Array, Array]]:
    """By its place, the rows and the values of each column of a frame that stores no zeros."""
    if not is_indexed(X) or is_series(X):
        return {}
    kinds = {dtype for dtype in set(X.dtypes) if _omits_zeros(dtype)}
    found = {}
    for j, (_, column) in enumerate(X.items() if kinds else ()):
        if column.dtype in kinds:
            found[j] = column.array.sp_index.to_int_index().indices, column.array.sp_values
    return found


def _omits_zeros(dtype: Any) -> bool:
    return key(getattr(dtype, "fill_value", None)) == 0 and dtype.subtype.kind in "biufc"


def columns_of(X: Any, places: list[int]) -> Array:
    """The values of some columns of a frame. No other is read."""
    if not places:
        return np.empty((len(X), 0), SINGLE)
    if is_indexed(X) or is_arrow(X):
        return values_of(X.iloc[:, places] if is_indexed(X) else X.select(places), "X")
    # Indexing would go by name, and polars takes a name such as "^g$" for a pattern.
    return values_of(sys.modules["polars"].DataFrame([X.to_series(j) for j in places]), "X")


def column_of(frame: Any, place: int) -> Any:
    """A series, under no name that polars could take for a pattern."""
    if is_indexed(frame):
        return frame.iloc[:, place]
    return frame.column(place) if is_arrow(frame) else frame.to_series(place).alias("")


def places(names: Sequence[Hashable], fitted: Sequence[Hashable], columns: list[int]) -> list[int]:
    """Where some `columns` of a fit are among `names`. A file keeps some names as their text."""
    wanted, keys = list(map(key, fitted)), list(map(key, names))
    if wanted == keys or wanted == (texts := list(map(stored, names))):
        return columns
    found = _grouped(texts) | _grouped(keys)
    counts = Counter(wanted)
    for j in columns:
        if wanted[j] not in found:
            raise ValueError(
                f"X has no column {fitted[j]!r}, which the fit uses{suggestion(fitted[j], names)}; "
                "add or rename it, or pass an array to go by position"
            )
        if len(found[wanted[j]]) > 1 or counts[wanted[j]] > 1:
            raise _repeated(fitted[j], "X" if counts[wanted[j]] == 1 else "the fit")
    return [found[wanted[j]][0] for j in columns]


def _grouped(labels: Iterable[Hashable]) -> dict[Hashable, list[int]]:
    found: dict[Hashable, list[int]] = {}
    for place, label in enumerate(labels):
        found.setdefault(label, []).append(place)
    return found


def suggestion(label: Hashable, names: Iterable[Hashable]) -> str:
    """The part of a message that offers the name closest to a wrong one, if any is close."""
    import difflib

    spelt = {str(name).lower(): name for name in names}
    close = difflib.get_close_matches(str(label).lower(), spelt, n=1)
    return f" (did you mean {spelt[close[0]]!r}?)" if close else ""


def check_same_rows(**arguments: Any) -> None:
    """Refuses objects of pandas and xarray whose rows have different labels."""
    given = {
        name: data
        for name, data in arguments.items()
        if is_indexed(data) or wrappers.is_labelled(data)
    }
    if len(given) < 2:
        return
    # The last of these axes has the rows, and any before it are those of a stack.
    X = given.get("X")
    axes = X.dims[:-1] if wrappers.is_labelled(X) and X is not None and X.ndim > 1 else (None,)
    for axis in axes:
        indexes = ((name, _index(data, axis, axes)) for name, data in given.items())
        known = [(name, index) for name, index in indexes if index is not None]
        for name, index in known[1:]:
            first, expected = known[0]
            # Equal labels in two dtypes, such as int64 and Int64, name the same rows.
            if index.equals(expected) or index.astype(object).equals(expected.astype(object)):
                continue
            are_pandas = is_indexed(given[first]) and is_indexed(given[name])
            how = f" with {name}.loc[{first}.index]" if are_pandas else ""
            raise ValueError(
                f"{first} and {name} have different indexes, so their rows may not belong "
                f"together; align them{how}, or pass {name}.to_numpy() to go by position"
            )


def _index(data: Any, axis: Hashable, axes: tuple[Hashable, ...]) -> Any:
    """The labels along one of the `axes` of X, or None. Rows may go by another name than in X."""
    if is_indexed(data):
        return data.index if axis == axes[-1] else None
    if axis not in data.dims and axis == axes[-1] and data.ndim in (1, 2):
        axis = None if data.dims[0] in axes else data.dims[0]
    return data.indexes.get(axis)


def _repeated(label: Hashable, argument: str) -> ValueError:
    return ValueError(
        f"{argument} has the column name {label!r} more than once; rename or drop the "
        "repeated columns"
    )


def not_numbers(data: Any) -> list[str]:
    """What a message calls each column of a frame or series that `values_of` refuses."""
    frame, found = as_frame(data), []
    for j, name in enumerate(names_of(frame)):
        try:
            values_of(column_of(frame, j), "X")
        except TypeError:
            found.append(f'"{name}"')
    return found


def _not_numeric(argument: str, data: Any, column: int, kind: object, remedy: str) -> TypeError:
    names = names_of(data)
    subject = f'column "{names[column]}" of {argument}' if names else argument
    return TypeError(f"{subject} must hold numbers, not {kind}; {remedy}")


def _not_text(argument: str, given: Any, place: int) -> TypeError:
    """For a column with text in it. It names the cell that keeps numbers from being read."""
    column = column_of(as_frame(given), place)[:_CELLS_SHOWN]
    cells = column.to_pylist() if is_arrow(column) else column.to_list()
    found = list(dict.fromkeys(cell for cell in cells if isinstance(cell, (str, bytes))))
    if is_indexed(column) and column.notna().sum() > sum(
        isinstance(c, (str, bytes)) for c in cells
    ):
        mixture = f"a mixture of text{f', such as {found[0]!r},' if found else ''} and other values"
        remedy = f"{CONVERT}, or make it categorical if it is a factor"
        return _not_numeric(argument, given, place, mixture, remedy)
    if numbers := texts.numbers_as_text([cell for cell in found if isinstance(cell, str)]):
        remedy = f"encode it as numbers, with missing values for its gaps. It has {numbers}"
        return _not_numeric(argument, given, place, "text", remedy)
    return _not_numeric(argument, given, place, "text", _ENCODE)


def _pandas_values(frame: Any, argument: str, given: Any) -> Array:
    dtypes = frame.dtypes.tolist()
    distinct = set(dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in distinct):
        common = _common(distinct, argument)
        return np.asarray(frame.to_numpy(dtype=common))
    columns = []
    for j, (_, column) in enumerate(frame.items()):
        dtype = column.dtype
        if dtype.kind in "mM":
            raise _not_numeric(argument, given, j, f"times ({dtype})", _COUNT_TIME)
        if dtype.name == "category" or dtype.name.startswith("dictionary"):
            raise _not_numeric(argument, given, j, "categories", _ENCODE)
        try:
            columns.append(_pandas_column(column, argument))
        except TypeError:
            if any(isinstance(value, (str, bytes)) for value in column):
                raise _not_text(argument, given, j) from None
            raise _not_numeric(argument, given, j, dtype, _ENCODE) from None
    own = (_numpy_dtype(dtype, column.dtype) for dtype, column in zip(dtypes, columns, strict=True))
    return np.array(columns, _common(own, argument)).T


def _pandas_column(column: Any, argument: str) -> Array:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return as_array(column.to_numpy(), argument)
    if dtype.kind in "biufc":
        native = native_dtype(_numpy_dtype(dtype, DOUBLE), argument)
        return np.asarray(column.to_numpy(dtype=native, na_value=np.nan))
    return as_array(np.where(column.isna(), np.nan, column.to_numpy(dtype=object)), argument)


def _numpy_dtype(dtype: Any, default: DType) -> DType:
    """The NumPy type behind a numeric type of pandas."""
    inner = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    return inner if isinstance(inner, np.dtype) and inner.kind in "biufc" else default


def dtype_of_pandas(dtypes: Iterable[Any]) -> DType:
    """The type in which real or complex columns of pandas are read together."""
    return _common((_numpy_dtype(dtype, DOUBLE) for dtype in set(dtypes)), "X")


def _common(dtypes: Iterable[DType], argument: str) -> DType:
    """As in NumPy, indicators do not widen float32, whose rounding would then pass for rank."""
    distinct = set(dtypes)
    if all(dtype.kind in "biu" for dtype in distinct):
        return DOUBLE
    return native_dtype(np.result_type(SINGLE, *distinct), argument)


def _polars_values(frame: Any, argument: str, given: Any) -> Array:
    polars, dtypes = sys.modules["polars"], frame.dtypes
    distinct = set(dtypes)
    refused = {
        dtype
        for dtype in distinct
        if not (dtype.is_numeric() or dtype in (polars.Boolean, polars.Null))
    }
    for j, dtype in enumerate(dtypes if refused else ()):
        if dtype in refused:
            if dtype.is_temporal():
                raise _not_numeric(argument, given, j, f"times ({dtype})", _COUNT_TIME)
            if dtype == polars.String:
                raise _not_text(argument, given, j)
            kind = "categories" if dtype in (polars.Categorical, polars.Enum) else dtype
            raise _not_numeric(argument, given, j, kind, _ENCODE)
    if not dtypes:
        return np.empty(frame.shape)
    short = (polars.Boolean, polars.Int8, polars.UInt8, polars.Int16, polars.UInt16)
    rest = [dtype for dtype in distinct if dtype not in short]
    is_single = bool(rest) and all(dtype.is_float() and dtype != polars.Float64 for dtype in rest)
    common = polars.Float32 if is_single else polars.Float64
    if any(dtype != common for dtype in distinct):
        # Under their own names, some columns could be taken for patterns.
        frame = polars.DataFrame({str(j): column for j, column in enumerate(frame)}).cast(common)
    return np.asarray(frame.to_numpy())


def _arrow_values(frame: Any, argument: str, given: Any) -> Array:
    types, dtypes = sys.modules["pyarrow"].types, []
    for j, dtype in enumerate(frame.schema.types):
        if types.is_floating(dtype) or types.is_integer(dtype):
            dtypes.append(
                np.dtype(f"{'f' if types.is_floating(dtype) else 'i'}{dtype.bit_width // 8}")
            )
        elif types.is_boolean(dtype):
            dtypes.append(np.dtype(bool))
        elif types.is_decimal(dtype) or types.is_null(dtype):
            dtypes.append(DOUBLE)
        elif types.is_temporal(dtype):
            raise _not_numeric(argument, given, j, f"times ({dtype})", _COUNT_TIME)
        elif is_arrow_text(dtype):
            raise _not_text(argument, given, j)
        else:
            kind = "categories" if types.is_dictionary(dtype) else dtype
            raise _not_numeric(argument, given, j, kind, _ENCODE)
    values = np.empty((len(frame), len(dtypes)), _common(dtypes, argument), "F")
    for j, column in enumerate(frame.columns):
        # Nulls become NaN, or None, which the assignment makes NaN.
        values[:, j] = np.asarray(column)
    return values
