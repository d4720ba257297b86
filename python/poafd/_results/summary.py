"""The table of a pursuit's steps."""

import html
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._optional import require
from .record import Record, check_observations, step_ends, step_names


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


class Summary:
    """A row for each step. Print it, show it in a notebook, or index it for a `Row`.

    Attributes
    ----------
    start : Row
        The fit before the first step, which the displays show as step 0.
    """

    def __init__(self, record: Record) -> None:
        check_observations(record, "summary()")
        self.start, *self._rows = _rows(record)
        self._caption = (
            f"{len(record['support'])} of {record['columns']} columns, "
            f"{record['observations']:.10g} observations, stop reason: {record['stop_reason']}"
        )

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Row:
        return self._rows[index]

    def __iter__(self) -> Iterator[Row]:
        return iter(self._rows)

    def to_pandas(self) -> Any:
        """A data frame with the fields of `Row`, indexed by step from 1."""
        pandas = require("pandas")
        index = pandas.RangeIndex(1, len(self) + 1, name="step")
        return pandas.DataFrame(self._rows, index=index, columns=Row._fields)

    def _cells(self) -> Iterator[tuple[str, ...]]:
        for step, (name, *figures) in enumerate([self.start, *self._rows]):
            shown = (
                "" if figure != figure else format(figure, spec).rstrip(".")
                for figure, spec in zip(figures, _FORMATS, strict=True)
            )
            yield (str(step), printable(name), *shown)

    def __repr__(self) -> str:
        table = [_HEADINGS, *self._cells()]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = (
            "  ".join(
                cell.ljust(width) if k == 1 else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in table
        )
        return "\n".join([self._caption, *lines])

    def _repr_html_(self) -> str:
        def line(tag: str, row: tuple[str, ...]) -> str:
            cells = (
                f'<{tag} style="text-align: {"left" if k == 1 else "right"}">'
                f"{html.escape(cell)}</{tag}>"
                for k, cell in enumerate(row)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "\n".join(line("td", row) for row in self._cells())
        # The classes keep MathJax 2 and 3 from reading a name between dollar signs as a formula.
        return (
            f'<table class="tex2jax_ignore mathjax_ignore">\n<caption>{self._caption}</caption>\n'
            f"<thead>{line('th', _HEADINGS)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
        )


def printable(name: Hashable) -> str:
    """The name on one line, with control characters spelt out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(name))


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
