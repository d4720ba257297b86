"""Dense arrays on their way to the extension, and back."""

import numbers
import sys
from collections.abc import Sequence
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]

SINGLE, DOUBLE, COMPLEX_SINGLE, COMPLEX_DOUBLE = map(np.dtype, "fdFD")
# What the extension reads in place.
NATIVE = frozenset([SINGLE, DOUBLE, COMPLEX_SINGLE, COMPLEX_DOUBLE])
# NumPy's limit, which ends the search of a list that holds itself.
_MOST_AXES = 64
# Sequences that cannot hold an array.
_FLAT = (str, bytes, memoryview, range)


def native_dtype(dtype: DType, name: str) -> DType:
    """The type in which the extension is given values of `dtype`."""
    if dtype.kind == "c":
        return COMPLEX_SINGLE if dtype.itemsize <= 8 else COMPLEX_DOUBLE
    if dtype.kind == "f":
        return SINGLE if dtype.itemsize <= 4 else DOUBLE
    if dtype.kind in "biu":
        return DOUBLE
    raise TypeError(f"{name} must hold numbers, not {dtype}; convert it first")


def as_array(values: Any, name: str, reads_none: bool = True) -> Array:
    """A plain array of a native type, copied only if it has none. Gaps become NaN."""
    if type(values) is np.ndarray and values.dtype in NATIVE:
        return values
    try:
        array = np.asarray(unmasked(values))
    except ValueError as error:
        raise ValueError(f"{name} is ragged: its rows must all have the same length") from error
    if array.dtype.kind == "O":
        array = _from_objects(array, name, reads_none)
    return array.astype(native_dtype(array.dtype, name), copy=False)


def unmasked(values: Any) -> Any:
    """With NaN for masked entries, at any depth of nesting. NumPy would take what they hide."""
    if _is_nesting(type(values)):
        return list(map(unmasked, values)) if _may_hold_masks(values) else values
    # Such as a variable of a netCDF file, whose array has the mask.
    array = np.asanyarray(values) if hasattr(values, "__array__") else None
    if array is None or array.dtype.kind not in "biufcOSU":
        return values
    mask, data = getattr(array, "_mask", False), np.asarray(array)
    if np.any(mask):
        dtype = native_dtype(data.dtype, "") if data.dtype.kind in "biufc" else np.dtype(object)
        data = np.where(mask, np.array(np.nan, dtype), data.astype(dtype, copy=False))
    if data.dtype.kind == "O" and _may_hold_masks(items := data.ravel().tolist()):
        entries = (item[()] if type(item) is np.ndarray else item for item in map(unmasked, items))
        data = np.fromiter(entries, object).reshape(data.shape)
    return data


def _is_nesting(kind: type) -> bool:
    return kind is list or issubclass(kind, Sequence) and not issubclass(kind, _FLAT)


def _may_hold_masks(values: Sequence[Any]) -> bool:
    """Looks at the types alone, a level at a time."""
    rows = [values]
    for _ in range(_MOST_AXES):
        if _are_plain_numbers(rows):
            break
        kinds = set(map(type, chain.from_iterable(rows))) - {float, int, np.ndarray}
        if any(issubclass(kind, np.ndarray) for kind in kinds):
            return True
        nesting = set(filter(_is_nesting, kinds))
        if not nesting:
            break
        rows = [item for item in chain.from_iterable(rows) if type(item) in nesting]
    return False


def _are_plain_numbers(rows: list[Sequence[Any]]) -> bool:
    """Adding is several times quicker than listing types, and any array leaves its own on a sum."""
    if type(next(chain.from_iterable(rows), None)) not in (float, int):
        return False
    try:
        with np.errstate(all="ignore"):
            return type(sum(map(sum, rows))) in (float, int)
    except (TypeError, ValueError, ArithmeticError):
        return False


def _from_objects(array: Array, name: str, reads_none: bool) -> Array:
    kinds = set(map(type, array.flat))
    gaps = {type(None), type(getattr(sys.modules.get("pandas"), "NA", None))}
    if reads_none and array.ndim and kinds & gaps:
        entries = (np.nan if type(entry) in gaps else entry for entry in array.flat)
        array, kinds = np.fromiter(entries, object, array.size).reshape(array.shape), kinds - gaps
    for kind in kinds:
        if not issubclass(kind, (numbers.Number, np.bool_)):
            raise TypeError(f"{name} must hold numbers, not {kind.__name__}; convert it first")
    is_complex = any(issubclass(kind, (complex, np.complexfloating)) for kind in kinds)
    try:
        return array.astype(COMPLEX_DOUBLE if is_complex else DOUBLE)
    except OverflowError as error:
        raise ValueError(f"{name} has a number beyond double precision; rescale it") from error


def result_dtype(x: DType, y: DType) -> DType:
    """What `numpy.linalg.lstsq` returns for two native types."""
    return x if x is y else np.promote_types(x, y)


def narrowed(values: Array, dtype: DType) -> Array:
    """Double-precision results in the type that the caller gets."""
    if values.dtype == dtype:
        return values
    try:
        with np.errstate(over="raise", under="ignore"):
            return values.astype(dtype)
    except FloatingPointError:
        raise OverflowError(f"the result overflows {dtype}; pass double precision") from None


def frozen(values: Array) -> Array:
    """Makes an array of our own read-only."""
    values.setflags(write=False)
    return values
