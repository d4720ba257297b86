"""A frame with categorical or text columns, as a matrix with indicator columns in their place."""

from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._errors import non_finite
from . import factors, frames
from .arrays import DOUBLE, Array
from .labels import key
from .sparse import Checkable

# For each factor: its name, the indices of its first column and of the one after its last, and its
# levels. If those are one more than its columns, the first is the baseline. Results store this.
Coding = tuple[tuple[Hashable, int, int, tuple[Hashable, ...]], ...]

# The matrix is sparse if it has this many entries, and at most this share of them are not zero.
_LEAST_ENTRIES, _MOST_DENSITY = 1 << 20, 1 / 16


class IdentifierError(TypeError, ValueError):
    """Text is a wrong type here because of its values."""


class Wanted(NamedTuple):
    """What the coding must know of a fit. `together` says that its targets keep the same rows."""

    intercept: bool
    drops: bool
    weights: Array | None
    together: bool


class Encoded(NamedTuple):
    """The matrix, its names, how it was made, and the targets that go with it."""

    x: Array | Checkable
    names: tuple[Hashable, ...]
    coding: Coding
    y: Array


def encode(X: Any, found: dict[int, bool], y: Array, wanted: Wanted) -> Encoded:
    """`found` is what `factors.find` says of X. A row without a level gets NaN as its target."""
    labels, m = frames.distinct_names(X, "X"), len(y)
    numeric = [j for j in range(len(labels)) if j not in found]
    values = frames.columns_of(X, numeric) if numeric else np.empty((m, 0), DOUBLE)
    coded = {j: factors.read(X, j) for j in found}
    lacks = np.zeros(m, bool)
    for j, (codes, levels) in coded.items():
        if found[j] and 2 * len(levels) > m:
            raise IdentifierError(
                f'column "{labels[j]}" of X has {len(levels)} different texts in {m} rows, so it '
                "looks like an identifier; drop it, make it the index, or make it categorical"
            )
        if not wanted.drops and (codes < 0).any():
            raise ValueError(non_finite("X", int(np.argmin(codes)), j, np.nan, labels))
        lacks |= codes < 0
    used = np.ones(m, bool)
    if wanted.drops:
        y = np.where((lacks & ~np.isinf(y).T).T, np.array(np.nan, y.dtype), y)
        gaps = np.isnan(y if y.ndim == 2 else y[:, None])
        used &= ~(
            np.isnan(values).any(axis=1) | (gaps.any if wanted.together else gaps.all)(axis=1)
        )
    if wanted.weights is not None and wanted.weights.shape == (m,):
        used &= np.abs(wanted.weights) > 0

    names: list[Hashable] = []
    coding, places, indicators = [], [], []
    for j, label in enumerate(labels):
        if j not in coded:
            places.append(len(names))
            names.append(label)
            continue
        (codes, levels), start, skipped = coded[j].among(used), len(names), int(wanted.intercept)
        names += [f"{label}[{level}]" for level in levels[skipped:]]
        coding.append((label, start, len(names), tuple(levels)))
        rows = np.flatnonzero(codes >= skipped)
        indicators.append((rows, codes[rows] + (start - skipped)))
    for name, count in Counter(map(key, names)).items():
        if count > 1:
            raise ValueError(
                f"two columns of X would be named {name!r}; rename a column or a level"
            )
    x = _matrix((m, len(names)), values, places, indicators)
    return Encoded(x, tuple(names), tuple(coding), y)


def _matrix(
    shape: tuple[int, int], values: Array, places: list[int], ones: list[tuple[Array, Array]]
) -> Array | Checkable:
    """The `values` are the columns at those `places`, and `ones` has rows and columns."""
    (m, n), entries = shape, values.size + sum(len(rows) for rows, _ in ones)
    if m * n < _LEAST_ENTRIES or entries > _MOST_DENSITY * m * n:
        x = np.zeros(shape, values.dtype, "F")
        x[:, places] = values
        for place in ones:
            x[place] = 1
        return x
    every = np.arange(m)
    parts = [(every, np.full(m, j), values[:, k]) for k, j in enumerate(places)]
    parts += [(rows, columns, np.ones(len(rows), values.dtype)) for rows, columns in ones]
    # In the order of the columns, no row needs sorting later.
    parts.sort(key=lambda part: part[1][:1].tolist())
    return Checkable(shape, "coo", *map(np.concatenate, zip(*parts, strict=True)))


def spans(names: tuple[Hashable, ...], coding: Coding) -> list[tuple[Hashable, range]]:
    """The columns of the frame, each with those of the matrix that it has become."""
    found: list[tuple[Hashable, range]] = []
    done = 0
    for name, start, end, _ in coding:
        found += [
            *((names[j], range(j, j + 1)) for j in range(done, start)),
            (name, range(start, end)),
        ]
        done = end
    return found + [(names[j], range(j, j + 1)) for j in range(done, len(names))]


def level_of_rows(X: Any, name: Hashable, levels: tuple[Hashable, ...]) -> Array:
    """For the column `name` of a new frame: the index in `levels` of each of its entries."""
    (place,) = frames.places(frames.names_of(X), [name], [0])
    codes, found = factors.read(X, place).among(slice(None))
    if (codes < 0).any():
        raise ValueError(non_finite("X", int(np.argmin(codes)), place, np.nan, frames.names_of(X)))
    known = {level: k for k, level in enumerate(levels)}
    for level in found:
        if level not in known:
            raise ValueError(
                f'column "{name}" of X has the level {level!r}, which the fit has not seen'
                f"{frames.suggestion(level, levels)}; drop those rows, or fit again with them"
            )
    return np.array([known[level] for level in found], np.intp)[codes]
