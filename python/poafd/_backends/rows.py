"""What an accumulator knows of its rows, and its saved form.

The crate writes the numbers. What only Python knows, such as the names of the columns, follows them
as a JSON note. `docs/saved-state.md` lays out the bytes.
"""

from __future__ import annotations

import json
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._input.arrays import COMPLEX_SINGLE, DOUBLE, NATIVE, SINGLE, DType
from .._input.gaps import Tally
from .._input.labels import key, stored
from .._input.options import MinNormSettings
from .._input.system import Names, Outline
from .._results.min_norm import MinNorm, presented

_STARTS = (b"POAFDACC\1\0\0\0", b"POAFDACC\2\0\0\0")
_FLAGS_AT, _HAS_NOTE = 12, 8
_HEADER, _WORD, _CHECKSUM = 72, 8, 4


class Contents(NamedTuple):
    """What a `_core.State` says of the rows that it has seen."""

    rows: int
    columns: int
    targets: int
    is_complex: bool
    x_epsilon: float
    y_epsilon: float


def contents(state: _core.State) -> Contents | None:
    """None before the first block."""
    described = state.describe()
    return None if described is None else Contents(*described)


def min_norm_of(
    state: _core.State, settings: MinNormSettings, outline: Outline, drops: bool
) -> MinNorm:
    """The solution for the rows that `state` has compressed. `drops` is for `predict`."""
    # Rows of a factor beyond its rank are rounding noise, which a pursuit on X X* would choose.
    route = "auto" if settings.method == "one-step" else settings.method
    found = _core.min_norm(state, None, settings.request(method=route, missing="raise"))
    if settings.missing == "drop":
        # All targets have kept the same rows, and the result has an entry for each.
        counts = ("rank", "rows", "route", "condition")
        found |= {name: np.tile(found[name], outline.targets) for name in counts}
    return presented(found, settings, outline, drops=drops)


class Rows(NamedTuple):
    """The factor, and what results need besides. The defaults are those of no rows."""

    state: _core.State
    is_flat: bool = True
    dtype: DType = SINGLE
    is_weighted: bool = False
    names: Names = None
    target_names: Names = None
    drops: bool = False
    has_fractions: bool = False
    # Those of the blocks so far, until a row is kept. They serve a warning, and are not saved.
    gaps: Tally | None = None

    def outline(self) -> Outline:
        """Refuses a state that has seen no block."""
        if (seen := contents(self.state)) is None:
            raise ValueError("the accumulator has seen no rows; call update first")
        return Outline(
            seen.columns, () if self.is_flat else (seen.targets,), self.dtype, self.names
        )

    def described_with(self, other: Rows) -> Rows:
        """The same state, with all else as it will be once `other` has joined."""
        return Rows(
            self.state,
            self.is_flat and other.is_flat,
            np.promote_types(self.dtype, other.dtype),
            self.is_weighted or other.is_weighted,
            _same_names("X", self.names, other.names),
            _same_names("y", self.target_names, other.target_names),
            self.drops or other.drops,
            self.has_fractions or other.has_fractions,
            self.gaps + other.gaps if self.gaps and other.gaps else self.gaps or other.gaps,
        )

    def to_bytes(self) -> bytes:
        """The content of a file."""
        data = self.state.to_bytes(self.is_flat)
        note = {
            "columns": stored(self.names),
            "targets": stored(self.target_names),
            "dtype": self.dtype != _implied_dtype(self.state) and self.dtype.name,
            "weighted": self.is_weighted,
            "drops": self.drops,
            "fractions": self.has_fractions,
        }
        if not any(note.values()):
            return data
        text = json.dumps({field: value for field, value in note.items() if value}).encode()
        text += b" " * (-len(text) % _WORD)
        return _sealed(data[:-_CHECKSUM] + text + struct.pack("<Q", len(text)))

    @classmethod
    def from_bytes(cls, data: bytes) -> Rows:
        """Reads `to_bytes`. The crate judges all but the note."""
        text = b"{}"
        if _has_note(data):
            end = len(data) - _CHECKSUM - _WORD
            start = end - struct.unpack_from("<Q", data, end)[0]
            if start < _HEADER:
                raise ValueError("the file is damaged: its note is longer than itself")
            data, text = _sealed(data[:start]), data[start:end]
        state, is_flat = _core.State.from_bytes(data)
        seen, implied = contents(state), _implied_dtype(state)
        if seen is None:
            return cls(state)
        try:
            note = json.loads(text)
            dtypes = {dtype.name: dtype for dtype in NATIVE if dtype.kind == implied.kind}
            return cls(
                state,
                is_flat and seen.targets == 1,
                dtypes[note.get("dtype", implied.name)],
                bool(note.get("weighted")),
                _read_names(note.get("columns"), seen.columns),
                _read_names(note.get("targets"), seen.targets),
                bool(note.get("drops")),
                bool(note.get("fractions")),
            )
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            raise ValueError("the file is damaged: its note cannot be read") from None


def _implied_dtype(state: _core.State) -> DType:
    """The type of the results, unless the blocks differed in precision."""
    if (seen := contents(state)) is None:
        return SINGLE
    real = SINGLE if min(seen.x_epsilon, seen.y_epsilon) > np.finfo(DOUBLE).eps else DOUBLE
    return np.promote_types(real, COMPLEX_SINGLE) if seen.is_complex else real


def _has_note(data: bytes) -> bool:
    return (
        len(data) >= _HEADER + _WORD + _CHECKSUM
        and data.startswith(_STARTS)
        and bool(data[_FLAGS_AT] & _HAS_NOTE)
        and struct.pack("<I", zlib.crc32(data[:-_CHECKSUM])) == data[-_CHECKSUM:]
    )


def _sealed(content: bytes) -> bytes:
    """With the flag for a note turned over, and a checksum."""
    data = bytearray(content)
    data[_FLAGS_AT] ^= _HAS_NOTE
    return bytes(data + struct.pack("<I", zlib.crc32(data)))


def _read_names(listed: Any, length: int) -> Names:
    def hashable(name: Any) -> Any:
        return tuple(map(hashable, name)) if isinstance(name, list) else stored(name)

    if listed is not None and not (isinstance(listed, list) and len(listed) == length):
        raise ValueError("a name for each column is needed")
    return None if listed is None else tuple(map(hashable, listed))


def _same_names(argument: str, ours: Names, theirs: Names) -> Names:
    if ours is None or theirs is None:
        return theirs if ours is None else ours
    if len(ours) == len(theirs):
        for j, (old, new) in enumerate(zip(ours, theirs, strict=True)):
            if key(old) != key(new) and stored(old) != stored(new):
                raise ValueError(
                    f"column {j} of {argument} is {new!r}, but was {old!r} in earlier rows; give "
                    "the same columns in the same order"
                )
    return ours
