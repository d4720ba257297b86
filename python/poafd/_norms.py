"""Sizes of arrays whose squares may not be representable."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray


def binade(size: float) -> float:
    """A power of two near `size`, by which one can divide without rounding."""
    return math.ldexp(1.0, max(math.frexp(size)[1] - 1, -1022))


def column_norms(values: NDArray[Any]) -> NDArray[Any]:
    """The Euclidean norms along the first axis, in double precision."""
    sizes = np.abs(values).astype(np.float64, copy=False)
    peaks = sizes.max(axis=0, initial=np.finfo(np.float64).tiny)
    with np.errstate(under="ignore"):
        norms: NDArray[Any] = peaks * np.sqrt(np.square(sizes / peaks).sum(axis=0))
    return norms


def norm(vector: NDArray[Any]) -> float:
    """The Euclidean norm."""
    return float(column_norms(vector))
