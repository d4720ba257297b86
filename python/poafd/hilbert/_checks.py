"""Validation of options and of arrays of numbers."""

import math
import numbers

import numpy as np

from .._input.arrays import as_array
from ._base import Array


def count(name: str, value: object, least: int = 0) -> int:
    """Return an option that must be an integer."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be an integer; got {value!r}")
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}")
    return int(value)


def real(name: str, value: object) -> float:
    """Return an option that must be a finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number; got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite; got {value}")
    return float(value)


def tolerance(name: str, value: object) -> float | None:
    """Return an option that is a norm, or None."""
    if value is None:
        return None
    number = real(name, value)
    if number < 0:
        raise ValueError(f"{name} is a norm and cannot be negative; got {number}")
    return number


def numeric(name: str, values: object) -> Array:
    """Return an array of floats in their own precision, with masked entries as NaN."""
    try:
        array = as_array(values, name)
    except TypeError:
        array = np.asanyarray(values)
        if array.dtype.kind != "O" or not all(isinstance(v, numbers.Number) for v in array.flat):
            found = type(values).__name__ if array.ndim == 0 else f"dtype {array.dtype}"
            raise TypeError(f"{name} must be numeric; got {found}") from None
        array = as_array(array.astype(complex), name)  # complex numbers of a library like mpmath
        return array if array.imag.any() else array.real
    # The rank cutoff of a kernel follows its precision.
    return array.astype(np.half) if getattr(values, "dtype", None) == np.half else array


def double(array: Array) -> Array:
    """Return the array in double precision."""
    return array.astype(complex if np.iscomplexobj(array) else float, copy=False)


def first_not_finite(array: Array) -> tuple[tuple[int, ...], str] | None:
    """Return the index and a word for the first entry that is not finite, if there is one."""
    good = np.isfinite(array)
    if good.all():
        return None
    index = tuple(int(i) for i in np.unravel_index(np.argmin(good), array.shape))
    return index, "NaN" if np.isnan(array[index]) else "infinity"


def finite(name: str, values: object) -> Array:
    """Return a private double-precision copy of finite numbers."""
    array = double(numeric(name, values)).copy()
    if bad := first_not_finite(array):
        index, word = bad
        where = f" at index {', '.join(map(str, index))}" if index else ""
        raise ValueError(f"{name} has {word}{where}")
    return array
