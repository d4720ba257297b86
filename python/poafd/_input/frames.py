"""pandas, polars and Arrow objects, recognised without importing any of those libraries."""

import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from .._optional import is_instance
from .arrays import DOUBLE, SINGLE, Array, DType, as_array, native_dtype
from .labels import key, stored

_ENCODE = "encode it as numbers, such as indicator columns, or drop it"
_COUNT_TIME = "convert it to a number, such as seconds, or drop it"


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
    names = names_of(data)
    for label, count in Counter(names).items() if len(set(names)) < len(names) else ():
        if count > 1:
            raise _repeated(label, name)
    return names


def values_of(data: Any, name: str) -> Array:
    """With NaN for those that are missing. Floats that are held in one block are not copied."""
    frame = data
    if is_series(data):
        frame = sys.modules["pyarrow"].table([data], [""]) if is_arrow(data) else data.to_frame()
    reader = (
        _pandas_values if is_indexed(data) else _arrow_values if is_arrow(data) else _polars_values
    )
    values = reader(frame, name, data)
    return values if frame is data else values[:, 0]


def names_of(data: Any) -> tuple[Hashable, ...]:
    """The names of the columns. A series has one, or none."""
    if is_series(data):
        own = getattr(data, "name", None)
        return () if own is None or key(own) == "" else (own,)
    if not is_indexed(data):
        return tuple(data.schema.names if is_arrow(data) else data.columns)
    # NumPy's strings and numbers become Python's, which print and pickle plainly.
    labels, boxed = data.columns.tolist(), (np.str_, np.integer, np.floating)
    return tuple([label.item() if isinstance(label, boxed) else label for label in labels])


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


def columns_of(X: Any, places: list[int]) -> Array:
    """The values of some columns of a frame. No other is read."""
    if not places:
        return np.empty((len(X), 0), SINGLE)
    part = X.iloc[:, places] if is_indexed(X) else X.select(places) if is_arrow(X) else X[:, places]
    return values_of(part, "X")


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
    """Refuses pandas objects whose indexes differ."""
    indexed = [(name, data.index) for name, data in arguments.items() if is_indexed(data)]
    for name, index in indexed[1:]:
        first, expected = indexed[0]
        # Equal labels in two dtypes, such as int64 and Int64, name the same rows.
        if not (index.equals(expected) or index.astype(object).equals(expected.astype(object))):
            raise ValueError(
                f"{first} and {name} have different indexes, so their rows may not belong "
                f"together; align them with {name}.loc[{first}.index], or pass "
                f"{name}.to_numpy() to go by position"
            )


def _repeated(label: Hashable, argument: str) -> ValueError:
    return ValueError(
        f"{argument} has the column name {label!r} more than once; rename or drop the "
        "repeated columns"
    )


def _not_numeric(argument: str, data: Any, column: int, kind: object, remedy: str) -> TypeError:
    names = names_of(data)
    subject = f'column "{names[column]}" of {argument}' if names else argument
    return TypeError(f"{subject} must hold numbers, not {kind}; {remedy}")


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
            is_text = any(isinstance(value, (str, bytes)) for value in column)
            raise _not_numeric(argument, given, j, "text" if is_text else dtype, _ENCODE) from None
    plain = (_plain(dtype, column.dtype) for dtype, column in zip(dtypes, columns, strict=True))
    return np.array(columns, _common(plain, argument)).T


def _pandas_column(column: Any, argument: str) -> Array:
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return as_array(column.to_numpy(), argument)
    if dtype.kind in "biufc":
        native = native_dtype(_plain(dtype, DOUBLE), argument)
        return np.asarray(column.to_numpy(dtype=native, na_value=np.nan))
    return as_array(np.where(column.isna(), np.nan, column.to_numpy(dtype=object)), argument)


def _plain(dtype: Any, default: DType) -> DType:
    """The NumPy type behind a numeric type of pandas."""
    plain = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))
    return plain if isinstance(plain, np.dtype) and plain.kind in "biufc" else default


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
            is_category = dtype in (polars.Categorical, polars.Enum)
            kind = "text" if dtype == polars.String else "categories" if is_category else dtype
            raise _not_numeric(argument, given, j, kind, _ENCODE)
    if not dtypes:
        return np.empty(frame.shape)
    short = (polars.Boolean, polars.Int8, polars.UInt8, polars.Int16, polars.UInt16)
    rest = [dtype for dtype in distinct if dtype not in short]
    is_single = bool(rest) and all(dtype.is_float() and dtype != polars.Float64 for dtype in rest)
    common = polars.Float32 if is_single else polars.Float64
    uniform = frame if all(dtype == common for dtype in distinct) else frame.cast(common)
    return np.asarray(uniform.to_numpy())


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
        else:
            is_text = str(dtype) in ("string", "large_string", "string_view")
            kind = "text" if is_text else "categories" if types.is_dictionary(dtype) else dtype
            raise _not_numeric(argument, given, j, kind, _ENCODE)
    values = np.empty((len(frame), len(dtypes)), _common(dtypes, argument), "F")
    for j, column in enumerate(frame.columns):
        # Nulls become NaN, or None, which the assignment makes NaN.
        values[:, j] = np.asarray(column)
    return values
