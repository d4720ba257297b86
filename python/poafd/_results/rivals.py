"""What `Solution.rivals` returns."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

from .._optional import require
from .record import Record, name_of
from .table import Table, printable, shown


class Rival(NamedTuple):
    """One term of a fit. A cost is the rise in the RSS, as a share of the RSS of the fit.

    Where the fit is exact, a cost is zero or infinite.

    Attributes
    ----------
    name
        The name or index of the column. For a group, that of its factor, or those of its columns.
    drop_cost : float
        That of leaving the term out.
    rival
        The name or index of the column or group that would best replace it, or None if none can.
    swap_cost : float
        That of the exchange, or NaN if there is none.
    """

    name: Hashable
    drop_cost: float
    rival: Hashable
    swap_cost: float


class Rivals(Table[Rival]):
    """A row for each term. Print it, show it in a notebook, or index it for a `Rival`."""

    _headings = ("term", "drop cost", "rival", "swap cost")
    _text_column = 0
    _caption = "Rise in the RSS, as a share of it, if a term is dropped or swapped for its rival"

    def __init__(self, record: Record) -> None:
        self._rows = [
            Rival(name_of(record, own), drop, name_of(record, other) if other else None, swap)
            for own, drop, other, swap in record["rivals"]
        ]

    def to_pandas(self) -> Any:
        """A data frame with the fields of `Rival`, indexed by name."""
        frame = require("pandas").DataFrame(self._rows, columns=Rival._fields, dtype=object)
        return frame.astype({"drop_cost": float, "swap_cost": float}).set_index("name")

    def _cells(self) -> Iterator[tuple[str, ...]]:
        for name, drop_cost, rival, swap_cost in self._rows:
            drop, swap = shown((drop_cost, swap_cost), (".3g", ".3g"))
            yield printable(name), drop, "" if swap_cost != swap_cost else printable(rival), swap
