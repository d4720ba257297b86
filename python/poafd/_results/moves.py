"""The moves of a stepwise search, and their table."""

import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from .._optional import require
from .record import Record, name_of
from .table import Table, criterion_label, printable, shown


class Move(NamedTuple):
    """One move of `stepwise`. As text it is the name after a plus or a minus.

    Attributes
    ----------
    name
        The name or index of the column. For a group, that of its factor, or those of its columns.
    entered : bool
        False if it has left.
    columns : tuple of int
    criterion : float
        After the move, on the scale of R's ``step()``.
    """

    name: Hashable
    entered: bool
    columns: tuple[int, ...]
    criterion: float

    def __str__(self) -> str:
        return f"{'+' if self.entered else '-'}{self.name}"


def moves_of(record: Record) -> list[Move] | None:
    """None unless the record is that of `stepwise`."""
    moves = record.get("moves")
    return moves and [
        Move(name_of(record, own), entered, tuple(own), value) for own, entered, value in moves
    ]


def trace(record: Record) -> tuple[list[str], list[float]]:
    """What to call the start and each move, and the criterion there. It is NaN if not stored."""
    moves = moves_of(record) or []
    names = ["(start)", *map(printable, map(str, moves))]
    return names, [record.get("start_criterion", math.nan), *(move.criterion for move in moves)]


class Moves(Table[Move]):
    """A row for each move. Print it, show it in a notebook, or index it for a `Move`."""

    _text_column = 1

    def __init__(self, record: Record) -> None:
        self._rows, self._trace = moves_of(record) or [], trace(record)
        label, self._format = criterion_label(record.get("criterion"))
        self._headings = ("step", "move", label)
        count = len(self._rows)
        self._caption = f"Stepwise search, {count or 'no'} move{'' if count == 1 else 's'}"

    def to_pandas(self) -> Any:
        """A data frame with the fields of `Move`, indexed by step from 1."""
        pandas = require("pandas")
        index = pandas.RangeIndex(1, len(self) + 1, name="step")
        return pandas.DataFrame(self._rows, index=index, columns=Move._fields)

    def _cells(self) -> Iterator[tuple[str, ...]]:
        for step, (name, value) in enumerate(zip(*self._trace, strict=True)):
            yield (str(step), name, *shown([value], [self._format]))
