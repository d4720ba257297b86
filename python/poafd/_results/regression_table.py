"""The table of a regression: its coefficients, what has been fitted, and why a cell is empty."""

import html
import math
import textwrap
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._optional import require
from .record import Record
from .table import Table, printable, shown

INTERCEPT = "(intercept)"
NOT_POSITIVE = (
    "the two-way covariance is not positive semidefinite, as can happen with few clusters, so the "
    "errors and tests are unreliable; cluster one way"
)
# What stands in an empty cell, and what that means.
_REASONS = {
    "aliased": "left out, since it is constant or a combination of earlier columns",
    "absorbed": "left out, since the absorbed effects account for it",
    "negative": "the two-way estimate of its variance is below zero",
}
# Lines of text below a narrower table are cut at this width.
_LEAST_WIDTH = 78


class Term(NamedTuple):
    """What the data says of one coefficient. What it does not determine is NaN.

    Attributes
    ----------
    name
        The name or index of the column, or "(intercept)".
    estimate, std_error, t, p : float
    lower, upper : float
        The confidence limits.
    """

    name: Hashable
    estimate: float
    std_error: float
    t: float
    p: float
    lower: float
    upper: float


class RegressionTable(Table[Term]):
    """A row for each coefficient. Print it, show it in a notebook, or index it for a `Term`.

    Attributes
    ----------
    f, p : float
        Wald's test that all coefficients but the constant are zero, with the fit's own errors.
    notes : list of str
        The lines below the table.
    """

    _text_column = 0

    def __init__(self, record: Record, names: Sequence[Hashable], level: float) -> None:
        estimates, errors = record["coef"].copy(), record["errors"][:-1]
        estimates[record["aliased"]] = np.nan
        first = int(bool(record["constant"]))
        if first:
            names, errors = [INTERCEPT, *names], np.roll(record["errors"], 1)
            estimates = np.r_[record["constant"][0], estimates]
        reach = _core.critical_value(level, record["test_dof"]) * errors
        with np.errstate(all="ignore"):
            t = estimates / errors
        p = np.array(_core.p_values(t.tolist(), record["test_dof"], False))
        columns = np.array([estimates, errors, t, p, estimates - reach, estimates + reach]).tolist()
        self._rows = [Term(*row) for row in zip(names, *columns, strict=True)]
        self._reasons = dict.fromkeys(np.flatnonzero(np.isnan(errors)).tolist(), "negative")
        self._reasons |= {j + first: "aliased" for j in record["aliased"]}
        self._reasons |= {j + first: "absorbed" for j in record["absorbed_columns"]}
        tails = (f"{50 * (1 + side * level):.6g}%" for side in (-1, 1))
        self._headings = ("name", "estimate", "std. error", "t", "p", *tails)
        target = "" if record["target"] is None else f" of {printable(record['target'])}"
        weighted = "Weighted regression" if record["weighted"] else "Regression"
        self._caption = f"{weighted}{target}, with {_errors(record)}"
        self.f = self.p = math.nan
        self.notes = [_rows(record), *_effects(record), *_fit(record), *self._test(record)]
        self.notes += self._remarks(record)

    def reason(self, row: int) -> str | None:
        """Why cells of a row are empty, in a word."""
        return self._reasons.get(row)

    @staticmethod
    def why_no_test(record: Record, restrictions: int) -> str:
        """For a test whose F is NaN."""
        if record["n_clusters"] and restrictions > record["test_dof"]:
            return (
                f"{min(record['n_clusters'])} clusters are too few for {restrictions} restrictions"
            )
        if not record["sigma"]:
            return "the fit is exact"
        return "the covariance of these terms is singular or not positive"

    def _test(self, record: Record) -> list[str]:
        tested = set(range(record["columns"])) - {*record["aliased"], record["constant_column"]}
        if not tested:
            return []
        self.f, self.p, count, dof = _core.wald_test(record, sorted(tested), None, [])
        if math.isnan(self.f):
            return [f"No F, since {self.why_no_test(record, count)}"]
        return [f"F {self.f:.5g} on {count} and {dof} degrees of freedom, p {_chance(self.p)}"]

    def _remarks(self, record: Record) -> Iterator[str]:
        for word, meaning in _REASONS.items():
            if word in self._reasons.values():
                more = " and the effects" if word == "aliased" and record["absorbed"] else ""
                yield f"{word}: {meaning}{more}"
        if not record["sigma"]:
            yield "The fit is exact, so the errors are zero, and a coefficient of zero has no t"
        if not record["is_positive"]:
            yield NOT_POSITIVE.capitalize()
        if not record["is_dof_exact"]:
            yield (
                "The rank of the effects is an upper bound, so the degrees of freedom may be too "
                "few and the errors too large"
            )
        if record["wholly_fitted"]:
            yield wholly_fitted(record)

    def to_pandas(self) -> Any:
        """A data frame with the fields of `Term`, indexed by name."""
        return require("pandas").DataFrame(self._rows, columns=Term._fields).set_index("name")

    def _cells(self) -> Iterator[tuple[str, ...]]:
        for row, (name, *figures) in enumerate(self._rows):
            cells = list(shown(figures, ("#.6g", "#.4g", ".3f", ".3g", "#.4g", "#.4g")))
            cells[2] = f"{figures[2]:.3e}" if abs(figures[2]) >= 1e6 else cells[2]
            cells[3] = cells[3] and _chance(figures[3])
            if reason := self.reason(row):
                cells[reason == "negative"] = reason
            yield (printable(name), *cells)

    def __repr__(self) -> str:
        lines = super().__repr__().splitlines()
        width = max(_LEAST_WIDTH, len(lines[1]))
        notes = (textwrap.fill(note, width, subsequent_indent="  ") for note in self.notes)
        return "\n".join([lines[0], "", *lines[1:], "", *notes])

    def _repr_html_(self) -> str:
        table = super()._repr_html_().replace(self._caption, html.escape(self._caption), 1)
        notes = "<br/>\n".join(map(html.escape, self.notes))
        notes = f'<p class="tex2jax_ignore mathjax_ignore">{notes}</p>'
        return f"<div>\n{table}\n{notes}\n</div>"


def wholly_fitted(record: Record) -> str:
    """What to say of rows of leverage 1."""
    return (
        f"{record['kind']} passes over {_counted(record['wholly_fitted'], 'row')} of leverage 1, "
        "whose noise cannot be seen, so the errors of the terms that fit those are too small"
    )


def _chance(p: float) -> str:
    return f"{p:.3g}" if p >= 1e-300 else "<1e-300"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _errors(record: Record) -> str:
    if record["n_clusters"]:
        ways = zip(record["cluster"], record["n_clusters"], strict=True)
        listed = (
            f"{count} clusters"
            if isinstance(name, int)
            else f"{printable(name)} ({count} clusters)"
            for name, count in ways
        )
        return f"errors clustered by {' and '.join(listed)}"
    if record["kind"] == "HAC":
        return f"HAC errors over {_counted(record['lags'], 'lag')}"
    return f"{record['kind']} errors"


def _rows(record: Record) -> str:
    causes = zip(
        record["dropped"], ("with a gap", "of weight zero", "alone in a level"), strict=True
    )
    dropped = ", ".join(f"{count} {cause}" for count, cause in causes if count)
    return f"{record['rows']} rows used" + (dropped and f"; dropped: {dropped}")


def _effects(record: Record) -> Iterator[str]:
    if record["absorbed"]:
        factors, unconnected = record["absorbed"]
        names = [f"factor {n}" if isinstance(n, int) else printable(n) for n, _, _ in factors]
        levels = (_counted(len(levels), "level") for _, _, levels in factors)
        rank = record["rows"] - record["dof"] - record["root"].shape[1]
        listed = ", ".join(map("{} ({})".format, names, levels))
        yield f"Absorbed: {listed}; rank {'' if record['is_dof_exact'] else 'at most '}{rank}"
        for (first, second), (_, sets) in unconnected:
            yield f"{names[first]} and {names[second]} form {len(np.unique(sets))} unconnected sets"


def _fit(record: Record) -> Iterator[str]:
    r2, adjusted, within = (
        None if share is None else "undefined" if math.isnan(share) else f"{share:.4f}"
        for share in record["r2"]
    )
    is_centred = record["constant"] or record["absorbed"] or record["constant_column"] is not None
    yield f"Sigma {record['sigma']:.6g} on {record['dof']} degrees of freedom"
    more = f", within {within}" if within else ""
    yield f"R² {r2}{'' if is_centred else ' (uncentred)'}, adjusted {adjusted}{more}"
