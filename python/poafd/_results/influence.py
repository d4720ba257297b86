"""How much each row moves a regression."""

from dataclasses import dataclass, fields
from typing import Any

from .._errors import check_version
from .._input.arrays import Array, frozen
from .._optional import require

_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """An entry for each fitted row. The last three are NaN for a row of leverage 1.

    Attributes
    ----------
    rows
        Its position among all rows.
    fitted, residuals
        Its fitted value, and its target less that, without any weight.
    leverage
        The diagonal of the hat matrix.
    standardized
        The residual over its classical standard error: R's ``rstandard``.
    studentized
        The same with sigma from the other rows: R's ``rstudent``.
    cooks_distance
    """

    rows: Array
    fitted: Array
    residuals: Array
    leverage: Array
    standardized: Array
    studentized: Array
    cooks_distance: Array

    def __post_init__(self) -> None:
        for field in fields(self):
            frozen(getattr(self, field.name))

    def __getstate__(self) -> tuple[int, dict[str, Array]]:
        return _VERSION, vars(self)

    def __setstate__(self, state: tuple[int, dict[str, Array]]) -> None:
        check_version("Influence", state[0], _VERSION)
        vars(self).update(state[1])
        self.__post_init__()

    def to_pandas(self) -> Any:
        """A data frame, indexed by `rows`."""
        return require("pandas").DataFrame(vars(self)).set_index("rows")

    def plot(self, ax: Any = None) -> Any:
        """Draw the four panels of R's ``plot(lm)``. It needs the extra ``plot``.

        Parameters
        ----------
        ax : four matplotlib Axes, optional
            By default a new figure is made.

        Returns
        -------
        `ax`, or the (2, 2) array of new Axes.
        """
        from .regression_plots import plot_influence

        return plot_influence(vars(self), ax)

    def __repr__(self) -> str:
        return (
            f"Influence({len(self.rows)} rows, largest leverage {self.leverage.max():.3g} "
            f"at row {self.rows[self.leverage.argmax()]})"
        )
