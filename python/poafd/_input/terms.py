"""The terms of a `Polynomial`: their names, made only when asked for, and their values."""

import operator
from bisect import bisect_left
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from .. import _core
from .._errors import non_finite
from .arrays import Array

_LISTED_AT_ONCE = 4096


class Terms(Sequence[str]):
    """The names of the columns. A fit keeps this, and pickles it, in the place of a tuple of them.

    `features` are the names of the `width` columns of Z, if it was a frame.
    """

    def __init__(
        self,
        width: int,
        features: Sequence[Hashable] | None,
        degree: int,
        interaction_only: bool,
        basis: str,
    ) -> None:
        self.width, self.features = width, features
        self.kind = degree, interaction_only, basis
        self._count = _core.monomials(width, self.kind, [])[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Terms, (self.width, self.features, *self.kind)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, column: Any) -> Any:
        if isinstance(column, slice):
            return self.named(range(len(self))[column])
        return self.named([range(len(self))[operator.index(column)]])[0]

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), _LISTED_AT_ONCE):
            yield from self[start : start + _LISTED_AT_ONCE]

    def __contains__(self, name: Any) -> bool:
        return self.find(name) is not None

    def __repr__(self) -> str:
        shown = [*map(repr, self[:5]), *(["..."] if len(self) > 5 else [])]
        return f"<{len(self)} terms: {', '.join(shown)}>"

    def index(self, name: Any, start: int = 0, stop: int | None = None) -> int:
        """As for a list, without making the other names."""
        column = self.find(name)
        if column is None or column not in range(len(self))[start:stop]:
            raise ValueError(f"{name!r} is not among the terms")
        return column

    def factors(self, columns: Iterable[int]) -> list[list[int]]:
        """The features of each term, in order, and each as often as its power says."""
        tuples = _core.monomials(self.width, self.kind, list(columns))[1]
        return [[symbol - 1 for symbol in symbols if symbol] for symbols in tuples]

    def used_by(self, columns: Iterable[int]) -> list[int]:
        """The features that occur in some terms."""
        return sorted({j for factors in self.factors(columns) for j in factors})

    def named(self, columns: Iterable[int]) -> list[str]:
        """As scikit-learn names them."""
        powers = ([(j, len(list(run))) for j, run in groupby(own)] for own in self.factors(columns))
        return [
            " ".join(self._feature(j) + (f"^{power}" if power > 1 else "") for j, power in term)
            for term in powers
        ]

    def _feature(self, j: int) -> str:
        return f"x{j}" if self.features is None else str(self.features[j])

    def find(self, name: Hashable) -> int | None:
        """The column that has this name. Its factors may be given in any order."""
        places = {self._feature(j): j for j in reversed(range(self.width))}
        for reading in self._readings(name.split(" "), places) if isinstance(name, str) else ():
            factors = sorted(reading)
            column = bisect_left(range(len(self)), (len(factors), factors), key=self._place)
            if column < len(self) and self.factors([column]) == [factors]:
                return column
        return None

    def _place(self, column: int) -> tuple[int, list[int]]:
        factors = self.factors([column])[0]
        return len(factors), factors

    def _readings(self, words: list[str], places: dict[str, int]) -> Iterator[list[int]]:
        """Each way to read some words as features, whose own names may have spaces and carets."""
        if not words:
            yield []
        for end in range(len(words), 0, -1):
            first = " ".join(words[:end])
            base, _, power = first.rpartition("^")
            heads = [[places[first]]] if first in places else []
            if base in places and power.isdecimal() and 0 < int(power) <= self.kind[0]:
                heads.append([places[base]] * int(power))
            for head in heads:
                yield from (head + rest for rest in self._readings(words[end:], places))

    def values(self, z: Array, columns: Array) -> Array:
        """Some terms, in double precision, for the rows of `z`."""
        values = _core.polynomial_columns(z, self.kind, np.array(columns, np.uintp))
        if not np.isfinite(values).all():
            row, k = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(non_finite("X", row, columns[k], values[row, k], self))
        return values
