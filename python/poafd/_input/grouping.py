"""The keys of `by` as one code for each row."""

from collections.abc import Hashable

import numpy as np

from .. import _core
from .arrays import Array
from .keys import NO_LABEL, Key, gaps

# The extension keeps a counter for each code up to the largest, whether it occurs or not.
_FEW_CODES = 1 << 16


def codes(keys: list[Key]) -> Array:
    """They rise with the keys, the first of which counts most. A row that lacks one has none."""
    most, cells = max(len(keys[0].codes), _FEW_CODES), keys[0].codes
    for own in keys[1:]:
        span = _span(own.codes)
        cells = cells.astype(np.uint64) * np.uint64(span) + own.codes
        cells[gaps(keys)] = 0
        cells = cells.astype(np.uint32) if cells.max(initial=0) < most else _ranks(cells)
    if len(keys) == 1 and _span(cells) <= most:
        return np.ascontiguousarray(cells)
    cells = _ranks(cells.astype(np.uint64)) if len(keys) == 1 else cells
    cells[gaps(keys)] = NO_LABEL
    return cells


def _span(codes: Array) -> int:
    """One more than the largest code. That of a gap wraps around to zero."""
    return int((codes + np.uint32(1)).max(initial=0))


def _ranks(cells: Array) -> Array:
    return _core.ranks(cells.view(np.int64) ^ np.int64(-(2**63)))[0]


def labels(keys: list[Key], rows: Array) -> list[tuple[Hashable, Array]]:
    """The name of each key, and its labels in some `rows`."""
    found = []
    for own in keys:
        name = own.name
        if not own.columns and isinstance(name, int):
            name = "key" if len(keys) == 1 else f"key{name}"
        found.append((name, own.levels_of(own.codes[rows])))
    return found
