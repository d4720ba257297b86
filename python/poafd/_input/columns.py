"""From the ways in which a user points at columns to their indices."""

import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from . import frames
from .coding import Coding, spans
from .labels import is_nan, key, stored
from .system import Names
from .terms import Terms


class Columns:
    """The `n` columns of an X.

    An integer is a position, unless a frame has numbers for names: then it is a name, as in
    ``X[3]``. It is never tried as one and then as the other. Positions and masks count the
    columns of a frame as it was given, where a factor is one.
    """

    def __init__(self, n: int, names: Names, coding: Coding = ()) -> None:
        own = spans(names, coding) if names is not None and coding else None
        self._n, self._names = (
            (n, names) if own is None else (len(own), tuple(name for name, _ in own))
        )
        # The terms of a polynomial are too many to list.
        listed = () if isinstance(names, Terms) else self._names or ()
        self._places = {key(name): j for j, name in enumerate(listed)}
        self._numbered = any(issubclass(kind, numbers.Real) for kind in set(map(type, listed)))
        # What each place stands for. Beyond the columns of a frame come its indicators, one by one.
        self._spans = None if own is None else [span for _, span in own]
        self._owners: dict[int, int] = {}
        for j, span in enumerate(list(self._spans or ())):
            for k in span:
                if self._spans and names and key(names[k]) not in self._places:
                    self._places[key(names[k])], self._owners[len(self._spans)] = (
                        len(self._spans),
                        j,
                    )
                    self._spans.append(range(k, k + 1))

    def resolve(self, include: Any, exclude: Any, groups: Any) -> dict[str, Any]:
        """Those three options as the extension takes them."""
        included, excluded = self._indices("include", include), self._indices("exclude", exclude)
        seen, barred = set(), set(excluded)
        for j in included:
            if j in seen:
                raise ValueError(f"include has column {self._shown(j)} twice; give it once")
            if j in barred:
                raise ValueError(
                    f"include and exclude both have column {self._shown(j)}; take it out of one"
                )
            seen.add(j)
        labels = None if groups is None else self._labels(groups)
        if self._spans and (labels or any(len(span) > 1 for span in self._spans)):
            own = zip(labels or range(self._n), self._spans, strict=False)
            labels = [label for label, span in own for _ in span]
        return {
            "include": self._expanded(included),
            "exclude": sorted(set(self._expanded(excluded))),
            "groups": labels,
        }

    def indices(self, option: str, given: Any) -> list[int]:
        """Those of the matrix, for an option that is given like `include`."""
        return self._expanded(self._indices(option, given))

    def names(self, option: str, given: Any) -> list[Hashable]:
        """The frame's own columns among those of an option that is given like `include`."""
        return [self._names[j] for j in self._indices(option, given) if self._names and j < self._n]

    def _expanded(self, places: list[int]) -> list[int]:
        return places if self._spans is None else [k for j in places for k in self._spans[j]]

    def _shown(self, j: int) -> str:
        return repr(self._names[self._owners.get(j, j)] if self._names else j)

    def _place(self, name: Hashable) -> int | None:
        """Names that come from a file may be the text of the user's."""
        if isinstance(self._names, Terms):
            return self._names.find(name)
        return self._places.get(key(name), self._places.get(stored(name)))

    def _index(self, option: str, item: Any) -> int:
        item = item.item() if isinstance(item, (np.str_, np.number)) else item
        if isinstance(item, (bool, np.bool_)) or not isinstance(item, Hashable):
            raise TypeError(f"{option} must have indices or names of columns, not {item!r}")
        if isinstance(item, int) and not self._numbered:
            if not -self._n <= item < self._n:
                raise ValueError(f"{option} has column {item}, but X has {self._n} columns")
            return item % self._n
        if (place := self._place(item)) is not None:
            return place
        if self._names is None:
            remedy = "; X has no names, so give integer indices, or pass X as a data frame"
        elif isinstance(item, int):
            remedy = "; X has numbers for names, so give those, or a boolean mask"
        elif isinstance(self._names, Terms):
            remedy = f"; name a term as in {self._names[-1]!r}" if self._n else ""
        else:
            remedy = f"{frames.suggestion(item, self._names)}; use a name from X.columns"
        raise ValueError(f"{option} has {item!r}, which is no column of X{remedy}")

    def _is_keyed(self, given: Any) -> bool:
        """Whether `given` is a series with names of columns for its index."""
        return frames.is_indexed(given) and (self._numbered or given.index.dtype.kind not in "iu")

    def _indices(self, option: str, given: Any) -> list[int]:
        if given is None:
            return []
        given = given.tolist() if isinstance(given, np.ndarray) else _listed(given)
        is_name = isinstance(given, tuple) and self._place(given) is not None
        if is_name or isinstance(given, str) or not isinstance(given, Iterable):
            return [self._index(option, given)]
        items = list(given)
        if not items or not all(isinstance(item, (bool, np.bool_)) for item in items):
            return [self._index(option, item) for item in items]
        if self._is_keyed(given):
            return [self._index(option, name) for name, on in dict(given).items() if on]
        if len(items) != self._n:
            raise ValueError(
                f"{option} is a mask of length {len(items)}, but X has {self._n} columns"
            )
        return [j for j, on in enumerate(items) if on]

    def _labels(self, groups: Any) -> list[int]:
        """For each column, the index of the first column of its group."""
        groups = _listed(groups)
        if isinstance(groups, Mapping) or self._is_keyed(groups):
            labels: dict[int, Any] = {}
            for column, label in groups.items():
                j = self._index("groups", column)
                j = self._owners.get(j, j)
                if j in labels:
                    raise ValueError(f"groups has column {self._shown(j)} twice; give it once")
                labels[j] = label
        elif isinstance(groups, Iterable) and not isinstance(groups, (str, set, frozenset)):
            labels = dict(enumerate(groups))
            if len(labels) != self._n:
                raise ValueError(
                    f"groups has {len(labels)} labels, but X has {self._n} columns; give a label "
                    "for each, or a dict from column to label"
                )
        else:
            raise TypeError(f"groups must be a sequence or a dict of labels, not {groups!r}")
        first: dict[Hashable, int] = {}
        return [
            j if _is_missing(labels.get(j)) else first.setdefault(labels[j], j)
            for j in range(self._n)
        ]


def _listed(given: Any) -> Any:
    return given.to_pylist() if frames.is_arrow(given) else given


def _is_missing(label: Any) -> bool:
    if not isinstance(label, Hashable):
        raise TypeError(f"groups must have a label, such as a string, for a column, not {label!r}")
    return label is None or is_nan(label)
