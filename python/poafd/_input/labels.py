"""The names of columns: when two are the same, and what a file keeps of one."""

import numbers
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np


def is_nan(label: Hashable) -> bool:
    """NaN and NaT are unequal to themselves, and pandas.NA answers neither way."""
    same = label == label
    return not (isinstance(same, (bool, np.bool_)) and same)


def plain(labels: Iterable[Any]) -> tuple[Hashable, ...]:
    """NumPy's strings and numbers become Python's, which print and pickle plainly."""
    boxed = (np.str_, np.integer, np.floating)
    return tuple([label.item() if isinstance(label, boxed) else label for label in labels])


def key(label: Hashable) -> Hashable:
    """What to compare in the place of a name, since not every name equals itself."""
    if type(label) is str:
        return label
    if isinstance(label, tuple):
        return tuple(map(key, label))
    return (..., str(label)) if is_nan(label) else label


def stored(label: Any) -> Any:
    """A name, or a tuple of them, in JSON's types. Any other becomes its text."""
    if isinstance(label, tuple):
        return tuple(map(stored, label))
    if label is None or isinstance(label, (str, bool)):
        return label
    if isinstance(label, numbers.Integral):
        return int(label)
    return float(label) if isinstance(label, float) and np.isfinite(label) else str(label)
