"""SciPy's sparse formats as plain index arrays.

SciPy's compiled routines trust their indices, and a corrupt matrix can crash them. So nothing here
calls one before the indices have been checked.
"""

from itertools import chain
from typing import Any, Literal, NamedTuple

import numpy as np

from .._errors import non_finite
from .._optional import require
from .arrays import Array, native_dtype

_INDEX_TYPES = (np.dtype(np.int32), np.dtype(np.int64))


class _Entries(NamedTuple):
    layout: Literal["csr", "csc", "coo"]
    starts_or_rows: Array
    indices: Array
    values: Array


class Checkable(NamedTuple):
    """A matrix as the extension takes it, which checks it. Indices are of int32 or int64."""

    shape: tuple[int, int]
    layout: str
    starts_or_rows: Array
    indices: Array
    values: Array


class _Corrupt(Exception):
    """Its argument says what is wrong with the structure."""


def checkable(X: Any) -> Checkable:
    """X as the extension takes it, in place where its format allows. A vector becomes one row."""
    if X.dtype.kind == "b":
        # Repeated truth values do not add up.
        X = checked_csr(X, "X")
    dtype = native_dtype(X.dtype, "X")
    try:
        layout, major, minor, values = _entries(X)
    except _Corrupt as reason:
        raise _refusal("X", reason) from None
    return Checkable(_shape(X), layout, major, minor, np.require(values, dtype, ["C", "A"]))


def checked_csr(X: Any, name: str) -> Any:
    """A sorted CSR copy without repeats, on which SciPy is safe. A vector becomes one row."""
    sparse, shape = require("scipy.sparse"), _shape(X)
    dtype = X.dtype if X.dtype.kind == "b" else native_dtype(X.dtype, name)
    try:
        layout, major, minor, values = _entries(X)
        lines, length = shape[::-1] if layout == "csc" else shape
        if len(minor) != len(values) or (layout == "coo" and len(major) != len(values)):
            raise _Corrupt("its indices and its values differ in number")
        if layout == "coo":
            _check_range(major, lines)
        else:
            _check_starts(major, lines, len(minor))
            minor, values = minor[: major[-1]], values[: major[-1]]
        _check_range(minor, length)
    except _Corrupt as reason:
        raise _refusal(name, reason) from None
    values = values.astype(dtype, copy=False)
    parts = (values, (major, minor)) if layout == "coo" else (values, minor, major)
    copy = getattr(sparse, f"{layout}_array")(parts, shape=shape).tocsr(copy=True)
    copy.sum_duplicates()
    return copy


def finite_csr(X: Any, name: str, keeps_gaps: bool = False) -> Any:
    """As `checked_csr`, and refuses an entry that is not finite, or with `keeps_gaps` infinite."""
    copy = checked_csr(X, name)
    for k in np.flatnonzero(np.isinf(copy.data) if keeps_gaps else ~np.isfinite(copy.data))[:1]:
        row = int(np.searchsorted(copy.indptr, k, side="right")) - 1
        raise ValueError(non_finite(name, row, copy.indices[k], copy.data[k]))
    return copy


def _refusal(name: str, reason: _Corrupt) -> ValueError:
    return ValueError(f"{name} is a corrupt sparse matrix: {reason}")


def _shape(X: Any) -> tuple[int, int]:
    rows, columns = (1, *X.shape) if len(X.shape) == 1 else X.shape
    return int(rows), int(columns)


def _check_range(indices: Array, length: int) -> None:
    if len(indices) and not 0 <= int(indices.min()) <= int(indices.max()) < length:
        raise _Corrupt("an index lies outside its shape")


def _check_starts(starts: Array, lines: int, entries: int) -> None:
    if (
        len(starts) != lines + 1
        or starts[0] != 0
        or starts[-1] > entries
        or np.any(starts[1:] < starts[:-1])
    ):
        raise _Corrupt("indptr must rise from 0 to the number of entries, a step for each line")


def _indices(given: Any) -> Array:
    indices = np.asarray(given)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise _Corrupt("its indices are no vector of integers")
    return np.require(
        indices, indices.dtype if indices.dtype in _INDEX_TYPES else np.int64, ["C", "A"]
    )


def _entries(X: Any) -> _Entries:
    """The stored entries, whose indices may still lie outside the shape."""
    if X.format not in _READERS:
        raise TypeError(f"the sparse format {X.format!r} is not known; convert it with tocsr()")
    layout, major, minor, values = _READERS[X.format](X)
    if np.ndim(values) != 1:
        raise _Corrupt("its values are no vector")
    return _Entries(layout, _indices(major), _indices(minor), np.asarray(values))


def _compressed(X: Any) -> _Entries:
    return _Entries(X.format, X.indptr, X.indices, X.data)


def _coordinates(X: Any) -> _Entries:
    return _Entries("coo", X.row, X.col, X.data)


def _blocks(X: Any) -> _Entries:
    starts, indices, (m, n) = _indices(X.indptr), _indices(X.indices), X.shape
    if X.data.ndim != 3 or len(X.data) != len(indices):
        raise _Corrupt("its indices and its blocks differ in number")
    _, height, width = X.data.shape
    if not height or not width or m % height or n % width:
        raise _Corrupt("its blocks do not tile its shape")
    _check_starts(starts, m // height, len(indices))
    indices, values = indices[: starts[-1]].astype(np.int64), X.data[: starts[-1]]
    # Checked here, since a wild index could wrap into the shape once multiplied.
    _check_range(indices, n // width)
    tops = np.repeat(np.arange(0, m, height), np.diff(starts))
    rows = tops[:, None, None] + np.arange(height)[:, None]
    columns = width * indices[:, None, None] + np.arange(width)
    rows, columns = np.broadcast_arrays(rows, columns)
    return _Entries("coo", rows.ravel(), columns.ravel(), values.ravel())


def _diagonals(X: Any) -> _Entries:
    offsets, (m, n) = _indices(X.offsets), X.shape
    if X.data.ndim != 2 or len(X.data) != len(offsets):
        raise _Corrupt("its offsets and its diagonals differ in number")
    values = X.data[:, :n]
    rows = np.arange(values.shape[1]) - offsets.astype(np.int64).clip(-m, n)[:, None]
    # What lies outside the matrix is padding, and may hold anything.
    inside = (rows >= 0) & (rows < m)
    return _Entries("coo", rows[inside], np.nonzero(inside)[1], values[inside])


def _lists(X: Any) -> _Entries:
    lengths = list(map(len, X.rows))
    if lengths != list(map(len, X.data)):
        raise _Corrupt("its indices and its values differ in number")
    indices = np.array(list(chain.from_iterable(X.rows)))
    values = np.fromiter(chain.from_iterable(X.data), X.dtype)
    return _Entries("csr", np.cumsum([0, *lengths]), indices, values)


def _keys(X: Any) -> _Entries:
    values = np.fromiter(X.values(), X.dtype)
    places = np.array(list(X.keys())).reshape(len(values), len(X.shape))
    rows = places[:, 0] if len(X.shape) == 2 else np.zeros(len(values), np.int64)
    return _Entries("coo", rows, places[:, -1], values)


_READERS = {
    "csr": _compressed,
    "csc": _compressed,
    "coo": _coordinates,
    "bsr": _blocks,
    "dia": _diagonals,
    "lil": _lists,
    "dok": _keys,
}
