"""What `best_subsets` returns."""

import math
import operator
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._errors import warn
from .._input.arrays import Array, frozen
from .._optional import require
from .record import Record, single
from .solution import Solution, Stored
from .table import Table, about_r2, criterion_label, printable, shown

# A row of the displays lists no more names than this.
_MOST_NAMES = 12


class Subsets(Stored):
    """The best subset found of each size. Index it by a size for that `Solution`.

    It is immutable and picklable, and holds no reference to X.
    """

    __slots__ = ()
    __module__ = "poafd"

    @property
    def sizes(self) -> Array:
        """Counts of independent columns. One that the groups or the rank cannot make is absent."""
        return frozen(np.diff(self._record["starts"]))

    @property
    def residual_norms(self) -> Array:
        """The norm of the residual at each size, without any ridge term."""
        ends = self._record["starts"][1:] + np.arange(len(self))
        return frozen(self._record["residual_norms"][ends])

    @property
    def proven(self) -> Array:
        """For each size, True only if no better subset exists."""
        return frozen(self._record["search"][0])

    @property
    def criterion(self) -> str | None:
        """The criterion by which `best` is chosen, or "min_share". None with a ridge term."""
        name: str | None = self._record["search"][1]
        return name

    @property
    def best(self) -> Solution:
        """The solution of the size that `criterion` prefers, with its `rivals`."""
        if self.criterion is None:
            raise ValueError(
                "a ridge term has no criterion, so no size is best; index by a size, or choose one "
                "by cross-validation (poafd.estimators.POAFDRegressorCV)"
            )
        if self._record["is_cut_short"]:
            warn(
                f"the default of max_terms has ended the search, and {self.criterion} may prefer a "
                "larger subset; give max_terms, which counts each level of a factor"
            )
        best = single(self._record, self._record["search"][3])
        return Solution(best | {"rivals": self._record.get("rivals_of_best")})

    def __len__(self) -> int:
        return len(self._record["stop_reasons"])

    def __contains__(self, size: object) -> bool:
        return size in self.sizes.tolist()

    def __getitem__(self, size: int) -> Solution:
        sizes = self.sizes.tolist()
        if operator.index(size) not in sizes:
            raise KeyError(f"there is no subset of size {size}; the sizes are {sizes}")
        return Solution(single(self._record, sizes.index(size)))

    def __iter__(self) -> Iterator[Solution]:
        return (Solution(single(self._record, k)) for k in range(len(self)))

    def summary(self) -> "Sizes":
        """A row for each size, to print, to show in a notebook, or for `to_pandas()`.

        The subsets were chosen for their fit to these same data, so the figures are optimistic.
        """
        return Sizes(self, self._record)

    def plot(self, ax: Any = None) -> Any:
        """Draw which columns are in at each size, beside the criterion.

        It needs the extra ``plot``.

        Parameters
        ----------
        ax : matplotlib Axes or a pair of them, optional
            A single one gets the map alone. By default a new figure is made.

        Returns
        -------
        Axes or (2,) array of Axes
            `ax`, or the two new ones.
        """
        from .plot import plot_subsets

        return plot_subsets(self._record, ax)

    def __repr__(self) -> str:
        best = _preference(self._record, ", ", self.criterion)
        return (
            f"Subsets({len(self)} sizes from {self.sizes[0]} to {self.sizes[-1]} of "
            f"{self._record['columns']} columns, {self.proven.sum()} proven{best})"
        )


def _preference(record: Record, lead: str, criterion: str | None) -> str:
    if not criterion:
        return ""
    _, _, scores, place = record["search"]
    text = f"{lead}{criterion} prefers {np.diff(record['starts'])[place]}"
    text += " (larger sizes must win by a margin)" if scores[place] > scores.min() else ""
    return text + (" within the default of max_terms" if record["is_cut_short"] else "")


class Size(NamedTuple):
    """The best subset found of one size.

    Attributes
    ----------
    size : int
    rss, r2 : float
        The weighted sum of squared residuals, and R², which is centred if there is an intercept.
    criterion : float
        On the scale of R's ``step()``. NaN with a ridge term.
    proven : bool
    names : tuple
        The names or indices of its columns, in the order in which `solve` would take them.
    """

    size: int
    rss: float
    r2: float
    criterion: float
    proven: bool
    names: tuple[Hashable, ...]


class Sizes(Table[Size]):
    """A row for each size. Print it, show it in a notebook, or index it for a `Size`."""

    # Of the criterion, in a stored table that has none of its own.
    _format = ".3f"

    def __init__(self, sets: Subsets, record: Record) -> None:
        scores = record["search"][2].tolist() or [math.nan] * len(sets)
        with np.errstate(all="ignore"):
            norms = sets.residual_norms
            rss, r2 = np.square(norms), 1 - np.square(norms / record["residual_norms"][0])
        names = (tuple(fit.support.tolist() if fit.names is None else fit.names) for fit in sets)
        columns = (
            sets.sizes.tolist(),
            rss.tolist(),
            r2.tolist(),
            scores,
            sets.proven.tolist(),
            names,
        )
        self._rows = [Size(*row) for row in zip(*columns, strict=True)]
        label, self._format = criterion_label(sets.criterion)
        self._criterion = [label] if sets.criterion else []
        self._headings = ("size", "RSS", "R²", *self._criterion, "proven", "columns")
        self._text_column = len(self._headings) - 1
        best = _preference(record, "; ", "".join(self._criterion))
        self._caption = (
            f"Subsets of {record['columns']} columns, {record['observations']:.10g} "
            f"observations{best}{about_r2(record)}"
        )

    def to_pandas(self) -> Any:
        """A data frame with the fields of `Size`, indexed by size."""
        frame = require("pandas").DataFrame(self._rows, columns=Size._fields).set_index("size")
        return frame if self._criterion else frame.drop(columns="criterion")

    def _cells(self) -> Iterator[tuple[str, ...]]:
        for size, rss, r2, score, proven, names in self._rows:
            figures = list(shown((size, rss, r2, score), ("d", "#.8g", ".4f", self._format)))
            listed = ", ".join(map(printable, names[:_MOST_NAMES]))
            rest = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
            yield (*figures[: 3 + len(self._criterion)], "yes" if proven else "no", listed + rest)
