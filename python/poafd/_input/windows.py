"""The window of `rolling`, and the times that it is measured on."""

import datetime
import math
import numbers
import re
from fractions import Fraction
from typing import Any

import numpy as np

from .._optional import is_instance
from . import frames
from .arrays import Array, as_array, unmasked
from .options import count

# As the extension takes it: a number of rows, None for all, or the times and a length.
Reach = int | None | tuple[Array, int | float]

_NANOSECONDS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9, "m": 60 * 10**9, "h": 3600 * 10**9}
_NANOSECONDS |= {"D": 24 * _NANOSECONDS["h"], "W": 168 * _NANOSECONDS["h"]}
# The spellings of pandas and polars, and NumPy's.
_UNITS = {unit: unit for unit in _NANOSECONDS} | {"min": "m", "d": "D", "w": "W", "µs": "us"}
_TERM = re.compile(r"(\d+(?:\.\d+)?) ?([a-zA-Zµ]+) ?")
_MONTHS = {"M": 1, "Y": 12}
_LONGEST = 2**64 - 1


def is_duration(window: Any) -> bool:
    """Whether `window` is given as a length of time, and not as a number."""
    return isinstance(window, (str, datetime.timedelta, np.timedelta64))


def reach(window: Any, on: Any) -> Reach:
    """`on` is a vector, or None."""
    if on is None:
        if is_duration(window):
            raise ValueError(f"the window {window!r} is a length of time; give the times as on=")
        return count("window", window, 1)
    times = _times(on)
    if times.ndim != 1:
        raise ValueError(f"on must be one time for each row, but its shape is {times.shape}")
    if times.dtype.kind in "mM":
        length = _LONGEST if window is None else _ticks(window, times.dtype)
        times = times.astype(times.dtype.newbyteorder("="), copy=False).view(np.int64)
        return np.require(times, np.int64, ("C", "A")), length
    if is_duration(window):
        raise TypeError(
            f"on holds plain numbers, so window must be a number in their unit, not {window!r}"
        )
    if window is None:
        window = math.inf
    elif isinstance(window, bool) or not isinstance(window, numbers.Real):
        raise TypeError(f"window must be a number in the unit of on, not {window!r}")
    if not window > 0:
        raise ValueError(f"window must be a positive length of time, not {window}")
    if times.dtype.kind == "u" and len(times):
        times = times - times.min()
    if times.dtype.kind in "iu" and times.max(initial=0) < 2**63:
        length = _LONGEST if window >= _LONGEST else math.ceil(window)
        return np.require(times, np.int64, ("C", "A")), length
    return np.require(times, np.float64, ("C", "A")), float(window)


def _times(on: Any) -> Array:
    """As NumPy's times, integers or floats. Times with a zone are in UTC."""
    if is_instance(on, "pandas", "Index"):
        on = on.to_series()
    if frames.is_indexed(on) and frames.is_series(on):
        if hasattr(on.dtype, "pyarrow_dtype"):
            on = on.array.__arrow_array__()
        elif hasattr(on.dtype, "tz"):
            on = on.dt.tz_convert(None)
        elif on.dtype.name.startswith("period"):
            on = on.dt.to_timestamp()
    times = np.asarray(unmasked(on))
    if times.dtype.kind == "O" and any(isinstance(time, datetime.date) for time in times.flat):
        return np.array(list(map(_moment, times.flat))).reshape(times.shape)
    if times.dtype.kind in "mMiu":
        return times
    try:
        if (times := as_array(times, "on")).dtype.kind == "f":
            return times
    except TypeError:
        pass
    raise TypeError("on must hold times or real numbers; convert it first, such as text to dates")


def _moment(time: Any) -> np.datetime64:
    if not isinstance(time, datetime.date) or time != time:
        return np.datetime64("NaT", "D")
    if isinstance(time, datetime.datetime) and time.tzinfo:
        time = time.astimezone(datetime.timezone.utc).replace(tzinfo=None)
    # pandas has nanoseconds there.
    moment: np.datetime64 = np.datetime64(getattr(time, "asm8", time))
    return moment


def _ticks(window: Any, dtype: np.dtype[Any]) -> int:
    """The least whole number of the units of `dtype` that is no shorter than `window`."""
    if not is_duration(window):
        raise TypeError(
            f'on holds times, so window must be a length of time such as "30d" or a timedelta, not '
            f"{window!r}. For a number of rows, leave on out"
        )
    unit, step = np.datetime_data(dtype)
    if isinstance(window, str):
        length, sizes = _parsed(window), _NANOSECONDS
    elif isinstance(window, datetime.timedelta) and not hasattr(window, "asm8"):
        length, sizes = Fraction(1000 * (window // window.resolution)), _NANOSECONDS
    else:
        given = np.timedelta64(getattr(window, "asm8", window))
        own_unit, own_step = np.datetime_data(given.dtype)
        sizes = _MONTHS if own_unit in _MONTHS else _NANOSECONDS
        length = Fraction(int(given.astype(np.int64)) * own_step * sizes.get(own_unit, 0))
    if length <= 0:
        raise ValueError(f"window must be a positive length of time, not {window!r}")
    if unit not in sizes:
        raise ValueError(
            f"the window {window!r} cannot be measured on times of type {dtype}, since months "
            "differ in length; give both in days, or both in months"
        )
    return min(math.ceil(length / (step * sizes[unit])), _LONGEST)


def _parsed(window: str) -> Fraction:
    """The nanoseconds of a text such as "1h30m"."""
    terms = _TERM.findall(window)
    if not terms or _TERM.sub("", window) or any(unit not in _UNITS for _, unit in terms):
        raise ValueError(
            f'window must be a fixed length of time such as "30d" or "1h30m", not {window!r}; the '
            "units are w, d, h, m, s, ms, us and ns"
        )
    return sum((Fraction(size) * _NANOSECONDS[_UNITS[unit]] for size, unit in terms), Fraction())
