"""A frame with factors or sparse columns as one matrix. A factor becomes indicator columns."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from .._errors import non_finite, warn
from . import factors, frames, gaps, texts
from .arrays import DOUBLE, Array, DType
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
    # The longest shorter side of a sparse matrix that the options can serve.
    largest_sparse: int | None = None


# What a column holds: its rows, the columns of the matrix that they go to, and the values.
_Entries = tuple[Array, Array, Array]


class Encoded(NamedTuple):
    """The matrix, its names, how it was made, and the targets that go with it."""

    x: Array | Checkable
    names: tuple[Hashable, ...]
    coding: Coding
    y: Array
    factor_gaps: gaps.Tally


def encode(X: Any, y: Array, wanted: Wanted | None) -> Encoded | None:
    """None for a frame of dense numbers. A row without a level gets NaN as its target.

    Without `wanted`, factors are refused.
    """
    if wanted and not len(y):
        warn("X is a frame with no rows, so nothing is fitted")
    found, thin = factors.find(X) if wanted else {}, frames.sparse_columns(X)
    if not (found or thin):
        return None
    wanted = wanted or Wanted(False, False, None, True)
    labels, m = frames.distinct_names(X, "X"), len(y)
    numeric = [j for j in range(len(labels)) if j not in found and j not in thin]
    values = frames.columns_of(X, numeric)
    coded = {j: factors.read(X, j) for j in found}
    lacks, factor_gaps = np.zeros(m, bool), gaps.Tally()
    for j, (codes, _) in coded.items():
        if found[j]:
            check_text(labels[j], coded[j])
        if count := int(np.count_nonzero(codes < 0)):
            if not wanted.drops:
                raise ValueError(non_finite("X", int(np.argmin(codes)), j, np.nan, labels))
            lacks |= codes < 0
            factor_gaps[gaps.column("X", j, labels)] = count
    used = np.ones(m, bool)
    if wanted.drops:
        y = np.where((lacks & ~np.isinf(y).T).T, np.array(np.nan, y.dtype), y)
        absent = np.isnan(y if y.ndim == 2 else y[:, None])
        used &= ~(absent.any if wanted.together else absent.all)(axis=1)
        used &= ~np.isnan(values).any(axis=1)
        for rows, entries in thin.values():
            used[rows[np.isnan(entries)]] = False
    if wanted.weights is not None and wanted.weights.shape == (m,):
        used &= np.abs(wanted.weights) > 0

    names: list[Hashable] = []
    coding, places, parts = [], [], []
    for j, label in enumerate(labels):
        if j not in coded:
            if j in thin:
                parts.append((thin[j][0], np.full(len(thin[j][0]), len(names)), thin[j][1]))
            else:
                places.append(len(names))
            names.append(label)
            continue
        (codes, levels), start, skipped = coded[j].among(used), len(names), int(wanted.intercept)
        texts.check_levels(label, levels)
        names += [f"{label}[{level}]" for level in levels[skipped:]]
        coding.append((label, start, len(names), tuple(levels)))
        rows = np.flatnonzero(codes >= skipped)
        parts.append((rows, codes[rows] + (start - skipped), np.ones(len(rows), bool)))
    for name, count in Counter(map(key, names)).items():
        if count > 1:
            raise ValueError(
                f"two columns of X would be named {name!r}; rename a column or a level"
            )
    shape = m, len(names)
    dtype = values.dtype if numeric else DOUBLE
    if thin:
        dtype = frames.dtype_of_pandas(d for j, d in enumerate(X.dtypes) if j not in found)
        dtype = np.promote_types(dtype, values.dtype) if values.dtype.kind == "c" else dtype
    stored = values.size + sum(len(rows) for rows, _, _ in parts)
    is_thin = m * len(names) >= _LEAST_ENTRIES and stored <= _MOST_DENSITY * m * len(names)
    # A frame of sparse columns alone is taken at its word, as a matrix of SciPy's is.
    is_sparse = is_thin or len(thin) == len(labels)
    if thin and wanted.largest_sparse is not None and min(shape) > wanted.largest_sparse:
        is_sparse = is_thin and bool(found)
    build = _sparse if is_sparse else _dense
    x = build(shape, dtype, values, places, parts)
    return Encoded(x, tuple(names), tuple(coding), y, factor_gaps)


def check_text(label: Hashable, coded: factors.Coded) -> None:
    """Text makes a factor unasked, so it must look like one."""
    (codes, levels), subject = coded, f'column "{label}" of X'
    counts = np.bincount(codes + 1, minlength=len(levels) + 1)[1:]
    numbers = texts.numbers_as_text(cast(list[str], levels), counts)
    if 2 * len(levels) > len(codes):
        raise IdentifierError(
            f"{subject} has {numbers}; {frames.CONVERT}. If they are labels, drop it, or make it "
            "categorical"
            if numbers
            else f"{subject} has {len(levels)} different texts in {len(codes)} rows, so it looks "
            "like an identifier; drop it, make it the index, or make it categorical"
        )
    if numbers:
        warn(
            f"{subject} has {numbers}, so it is fitted as a factor of {len(levels)} levels; "
            f"{frames.CONVERT}, or make it categorical if a factor is meant"
        )


def _dense(
    shape: tuple[int, int], dtype: DType, values: Array, places: list[int], parts: list[_Entries]
) -> Array:
    """The `values` are the columns at those `places`, and `parts` has the others."""
    x = np.zeros(shape, dtype, "F")
    x[:, places] = values
    for rows, columns, entries in parts:
        x[rows, columns] = entries
    return x


def _sparse(
    shape: tuple[int, int], dtype: DType, values: Array, places: list[int], parts: list[_Entries]
) -> Checkable:
    every = np.arange(shape[0])
    parts = parts + [(every, np.full(shape[0], j), values[:, k]) for k, j in enumerate(places)]
    # In the order of the columns, no row needs sorting later.
    parts.sort(key=lambda part: part[1][:1].tolist())
    rows, columns, entries = zip(*parts, strict=True)
    indices = (np.concatenate(part, dtype=np.int64) for part in (rows, columns))
    return Checkable(
        shape, "coo", next(indices), next(indices), np.concatenate(entries, dtype=dtype)
    )


def spans(names: Sequence[Hashable], coding: Coding) -> list[tuple[Hashable, range]]:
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


def inputs(names: Sequence[Hashable], coding: Coding, columns: list[int]) -> list[Hashable]:
    """The columns of the frame from which those `columns` of the matrix come, each once."""
    own = spans(names, coding)
    owners = [k for k, (_, span) in enumerate(own) for _ in span]
    return [own[k][0] for k in dict.fromkeys(owners[j] for j in columns)]
