"""The table of a regression's coefficients."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._input.arrays import Array
from .._optional import require
from .table import Table, printable, shown


class Coefficient(NamedTuple):
    """What the data says of one coefficient. What it does not determine is NaN.

    Attributes
    ----------
    name
        The name or index of the column, or "(intercept)".
    estimate, std_error, t : float
    p : float
        The chance of a t this far from zero, or further, if the coefficient is zero.
    """

    name: Hashable
    estimate: Any
    std_error: float
    t: Any
    p: float


class Coefficients(Table[Coefficient]):
    """A row for each coefficient. Print it, show it in a notebook, or index it for a `Coefficient`.

    Attributes
    ----------
    n_rows, rank, freedom : int
        The rows used, the rank without the intercept, and the degrees of freedom that are left.
    r2, sigma : float
        R², centred if there is an intercept, and the estimate of the noise in a row of weight 1.
    """

    _headings, _text_column = ("name", "estimate", "std. error", "t", "p"), 0

    def __init__(
        self,
        names: Sequence[Hashable],
        estimates: Array,
        errors: Array,
        counts: tuple[int, int, int],
        figures: tuple[float, float],
        is_centred: bool,
    ) -> None:
        (self.n_rows, self.rank, self.freedom), (self.sigma, self.r2) = counts, figures
        with np.errstate(all="ignore"):
            t = estimates / errors
        p = _core.p_values(np.abs(t).tolist(), self.freedom, np.iscomplexobj(t))
        columns = names, estimates.tolist(), errors.tolist(), t.tolist(), p
        self._rows = [Coefficient(*row) for row in zip(*columns, strict=True)]
        self._caption = (
            f"{self.n_rows} rows used, rank {self.rank}, R² {self.r2:.4f}"
            f"{'' if is_centred else ' (uncentred)'}, sigma {self.sigma:.6g} "
            f"on {self.freedom} degrees of freedom"
        )

    def to_pandas(self) -> Any:
        """A data frame with the fields of `Coefficient`, indexed by name."""
        return (
            require("pandas").DataFrame(self._rows, columns=Coefficient._fields).set_index("name")
        )

    def _cells(self) -> Iterator[tuple[str, ...]]:
        for name, *figures in self._rows:
            yield (printable(name), *shown(figures, ("#.6g", "#.4g", ".3f", ".3g")))
