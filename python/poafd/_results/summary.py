"""The table of a pursuit's steps."""

import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._optional import require
from .moves import Moves
from .record import NO_TERM, Record, check_observations, step_ends, step_names
from .table import Table, about_r2, printable, shown


class Row(NamedTuple):
    """The fit after a step. A figure that is not defined is NaN.

    With m observations, and d coefficients counting the intercept:

    Attributes
    ----------
    name
        The name or index of the column that entered. For a group, those of its columns, joined.
    terms : int
        How many columns are in.
    share : float
        The step's fall in RSS, as a share of the RSS before the first step.
    rss : float
        The weighted sum of squared residuals.
    r2, adj_r2 : float
        Centred if there is an intercept, and uncentred if not.
    aic, bic : float
        ``m ln(RSS / m)`` plus ``2 d`` or ``d ln(m)``, as R's ``step()`` prints them.
    f_to_enter : float
        The fall in RSS for each column added, over ``RSS / (m - d)``.
    """

    name: Hashable
    terms: int
    share: float
    rss: float
    r2: float
    adj_r2: float
    aic: float
    bic: float
    f_to_enter: float


_HEADINGS = ("step", "name", "terms", "share", "RSS", "R²", "adj. R²", "AIC", "BIC", "F to enter")
_FORMATS = ("d", ".2%", "#.8g", ".4f", ".4f", ".3f", ".3f", ".5g")


class Summary(Table[Row]):
    """A row for each step. Print it, show it in a notebook, or index it for a `Row`.

    Attributes
    ----------
    start : Row
        The fit before the first step, which the displays show as step 0.
    moves : table of Move, or None
        After `stepwise`, what has entered and left. The displays begin with it. The rows, as after
        any search, rank the columns that are kept in the order in which `solve` would take them.
    """

    _headings, _text_column = _HEADINGS, 1
    moves: Moves | None = None
    # For a table that was pickled without its own.
    _about_r2 = about_r2({"intercepts": ()})

    def __init__(self, record: Record) -> None:
        check_observations(record, "summary()")
        self.start, *self._rows = _rows(record)
        self._about_r2 = about_r2(record)
        self._caption = (
            f"{len(record['support'])} of {record['columns']} columns, "
            f"{record['observations']:.10g} observations, stop reason: {record['stop_reason']}"
        )
        if record.get("moves") is not None:
            self.moves = Moves(record)
        if record.get("searched") or self.moves is not None:
            self._headings = ("rank", *_HEADINGS[1:])
            self._caption = (
                f"{len(record['support'])} of {record['columns']} columns kept, ranked by what "
                f"each adds to those above it, {record['observations']:.10g} observations"
            )

    def to_pandas(self) -> Any:
        """A data frame with the fields of `Row`, indexed by step from 1."""
        pandas = require("pandas")
        index = pandas.RangeIndex(1, len(self) + 1, name="step")
        return pandas.DataFrame(self._rows, index=index, columns=Row._fields)

    def _title(self) -> str:
        is_plain = self.start.name != NO_TERM
        return self._caption + ("" if is_plain else self._about_r2)

    def __repr__(self) -> str:
        return ("" if self.moves is None else f"{self.moves!r}\n\n") + super().__repr__()

    def _repr_html_(self) -> str:
        first = "" if self.moves is None else f"{self.moves._repr_html_()}\n"
        return first + super()._repr_html_()

    def _cells(self) -> Iterator[tuple[str, ...]]:
        for step, (name, *figures) in enumerate([self.start, *self._rows]):
            yield (str(step), printable(name), *shown(figures, _FORMATS))


def _rows(record: Record) -> list[Row]:
    """Everything comes from ratios and logarithms of norms, so only `rss` itself can overflow."""
    terms = step_ends(record)
    norms, m = record["residual_norms"][terms], np.float64(record["observations"])
    # Targets that share a support share one noise variance, as in the criteria.
    targets, constant = record["projections"].shape[1], int(len(record["intercepts"]) > 0)
    freedom = np.where(m > terms + constant, m - terms - constant, np.nan)
    with np.errstate(all="ignore"):
        # A step's gain is the square of its projections: a difference of RSS would cancel.
        gains = np.square(np.abs(record["projections"]) / norms[0]).sum(axis=1)
        share = np.concatenate([[math.nan], np.add.reduceat(gains, terms[:-1])])
        left = np.square(norms / norms[0])
        misfit = m * (2 * np.log(norms) - np.log(m * targets))
        if record["ridge"]:
            # The gains are those of the penalised sum, and no coefficient costs a whole degree.
            share, freedom, misfit = (
                -np.diff(left, prepend=math.nan),
                math.nan * freedom,
                math.nan * misfit,
            )
        figures = (
            terms,
            share,
            np.square(norms),
            1 - left,
            1 - left * (m - constant) / freedom,
            targets * (misfit + 2 * (terms + constant)),
            targets * (misfit + np.log(m) * (terms + constant)),
            share / np.diff(terms, prepend=0) / (left / freedom),
        )
    columns = (column.tolist() for column in figures)
    return [Row(*row) for row in zip(step_names(record), *columns, strict=True)]
