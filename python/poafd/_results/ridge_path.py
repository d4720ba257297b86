"""What `Factor.ridge_path` returns."""

from typing import Any

import numpy as np

from .._errors import check_version
from .._input.arrays import Array, frozen, narrowed
from .min_norm import MinNorm

_VERSION = 1


class RidgePath:
    """Ridge fits for k penalties. It is picklable, and holds no reference to X."""

    __slots__ = ("_best", "_path")
    __module__ = "poafd"

    def __init__(self, path: dict[str, Any], best: MinNorm) -> None:
        self._path, self._best = path, best
        for name in ("ridges", "coef", "intercept", "loo_errors"):
            frozen(path[name])

    @property
    def ridges(self) -> Array:
        """(k,) The penalties, in the order given."""
        ridges: Array = self._path["ridges"]
        return ridges

    @property
    def coef(self) -> Array:
        """(k, n) A row for each penalty."""
        return narrowed(self._path["coef"].T, self._best.coef.dtype)

    @property
    def intercept(self) -> Array:
        """(k,) Zero without that option."""
        found = self._path["intercept"]
        return narrowed(found if len(found) else np.zeros(len(self.ridges)), self._best.coef.dtype)

    @property
    def loo_errors(self) -> Array:
        """(k,) The mean squared error of each row in the fit without it, with the weights."""
        errors: Array = self._path["loo_errors"]
        return errors

    @property
    def best_ridge(self) -> float:
        """The penalty with the least of those."""
        return float(self.ridges[self._path["best"]])

    @property
    def best(self) -> MinNorm:
        """The fit at that penalty, refined as `min_norm` refines it."""
        return self._best

    def plot(self, ax: Any = None) -> Any:
        """Draw the error and the coefficients against the penalty. It needs the extra ``plot``.

        Parameters
        ----------
        ax : matplotlib Axes or a pair of them, optional
            One gets the error alone. By default there is a new figure with both.

        Returns
        -------
        The axes.
        """
        from .plot import plot_ridges

        names = self._best.columns or range(self.coef.shape[1])
        return plot_ridges(self.ridges, self.loo_errors, self.coef, names, self._path["best"], ax)

    def __getstate__(self) -> tuple[int, dict[str, Any], MinNorm]:
        return _VERSION, self._path, self._best

    def __setstate__(self, state: tuple[int, dict[str, Any], MinNorm]) -> None:
        check_version("RidgePath", state[0], _VERSION)
        RidgePath.__init__(self, *state[1:])

    def __repr__(self) -> str:
        return (
            f"RidgePath({len(self.ridges)} penalties, best_ridge={self.best_ridge:.6g}, "
            f"with loo_error={self.loo_errors[self._path['best']]:.6g})"
        )
