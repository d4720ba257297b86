"""A regression for each group, and for each window."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from .. import _core
from .._errors import non_finite, warn
from .._input import apart, frames, grouping, keys, windows
from .._input.arrays import Array
from .._input.options import MinNormSettings, Missing, count, row_weights
from .._input.system import Targets, check_shapes, dense, is_dask, is_sparse, is_unstored
from .._input.wrappers import unwrapped
from .._optional import is_instance
from .._results.regressions import Regressions


def regress_by(
    X: Any,
    y: Any,
    by: Any,
    *,
    intercept: bool = True,
    weights: Any = None,
    missing: Missing = "drop",
    n_threads: int | None = None,
) -> Regressions:
    """A regression for each group of rows. Each is what `regress` gives on those rows.

    Parameters
    ----------
    X : (m, n) array or data frame
        Real numbers. The rows may be in any order.
    y : (m,) array_like, or the name of a column of X
        A column that is named here or in an option is no regressor.
    by : name, names, or labels (m,) or (m, k)
        One or several keys, of any type. A row without a key is in no group.
    intercept : bool
        Fit a constant that is no column of X.
    weights : (m,) array_like or name, optional
        Minimise the weighted sum of squares. A row of weight zero is not used.
    missing : {"drop", "raise"}
        "drop" leaves out each row that has a NaN, a null or a masked entry.
    n_threads : int, optional
        As in `solve`.

    Returns
    -------
    Regressions
        With a fit for each label that occurs, in the order of its `keys`.

    Warns
    -----
    AccuracyWarning
        Once, if some groups have no usable row, or a column that depends on earlier ones.

    Examples
    --------
    >>> import poafd
    >>> fits = poafd.regress_by([[1], [1], [2], [2]], [5, 1, 4, 3], ["west", "east"] * 2)
    >>> fits.keys, fits.coef.tolist()
    (['east', 'west'], [[2.0], [-1.0]])
    """
    table = _Table("regress_by", X, y, weights, by, None)
    if not table.keys:
        raise ValueError("by must have at least one key; for one fit to all rows, use regress")
    settings = MinNormSettings(n_threads=n_threads, intercept=intercept, missing=missing)
    record = table.fit(_core.regress_by, settings, grouping.codes(table.keys))
    firsts = record.pop("first_rows")
    record["keys"] = grouping.labels(table.keys, firsts)
    fits = Regressions(record)
    if len(table.y) and not len(fits):
        warn("no row has a key, so nothing is fitted")
    _warn_of_nan(fits, fits.n_rows > 0, int(np.count_nonzero(fits.n_rows == 0)))
    return fits


def rolling(
    X: Any,
    y: Any,
    window: Any,
    *,
    on: Any = None,
    by: Any = None,
    min_rows: int | None = None,
    intercept: bool = True,
    weights: Any = None,
    missing: Missing = "drop",
    n_threads: int | None = None,
) -> Regressions:
    """A regression for each row, on the window that ends with it.

    Each is what `regress` gives on those rows. The cost of a row does not depend on the window, and
    rows that have left it leave no trace. Later rows never count, even at the same time.

    Parameters
    ----------
    X, y, intercept, weights, missing, n_threads
        As in `regress_by`. A row with a gap takes its place in a window, and is not used.
    window : int, None, or a length of time
        A number of rows, or None for all rows so far. With `on`, the rows in (t - window, t]: a
        timedelta or a text such as "30d" for dates and times, and a number for numbers.
    on : (m,) array_like or name, optional
        The times, sorted within each group. For a length of time and a pandas frame that is
        indexed by time, the default is that index.
    by : optional
        As in `regress_by`. A window stays within the group of its last row.
    min_rows : int, optional
        A window with fewer usable rows is NaN. The default is the length of a window of rows, and
        else one more than the coefficients.

    Returns
    -------
    Regressions
        With a fit for each row of X, in its order.

    Warns
    -----
    AccuracyWarning
        Once, if some windows have a column that depends on earlier ones, or none has enough rows.

    Examples
    --------
    >>> import poafd
    >>> poafd.rolling([[1], [2], [3], [4]], [9, 2, 4, 7], 3).coef[:, 0].tolist()
    [nan, nan, -2.5, 2.5]
    """
    table = _Table("rolling", X, y, weights, by, on)
    index, times = table.index, table.on
    is_timed = is_instance(index, "pandas", "DatetimeIndex", "TimedeltaIndex", "PeriodIndex")
    if times is None and is_timed and windows.is_duration(window):
        times = index
    reach, codes = windows.reach(window, times), grouping.codes(table.keys) if table.keys else None
    settings = MinNormSettings(n_threads=n_threads, intercept=intercept, missing=missing)
    record = table.fit(_core.rolling, settings, reach, codes, count("min_rows", min_rows))
    least = record.pop("min_rows")
    fits = Regressions(record | {"keys": None, "index": index})
    is_fitted = fits.n_rows >= least
    if len(fits) and not is_fitted.any():
        warn(
            f"no window has {least} usable rows, so nothing is fitted; the most is "
            f"{fits.n_rows.max()}. Lower min_rows, or look for gaps"
        )
    _warn_of_nan(fits, is_fitted, 0)
    return fits


class _Table:
    """The arguments, with the columns that they name taken out of X."""

    def __init__(self, function: str, X: Any, y: Any, weights: Any, by: Any, on: Any) -> None:
        if is_sparse(X) or is_dask(X) or is_unstored(X):
            raise TypeError(
                f"{function} needs a dense X in memory, not a {type(X).__name__}; convert it to an "
                "array or a data frame"
            )
        X, named = unwrapped(X), list[Hashable]()
        if frames.is_series(X) or not frames.is_frame(X):
            self.x, self.names = dense(X, "X")
        given = {"y": y, "weights": weights, "on": on}
        for option, value in given.items():
            if value is not None and isinstance(value, (str, int)):
                named.append(value)
                value = keys.column(option, X, value)
            given[option] = unwrapped(value)
        frames.check_same_rows(X=X, **given)
        self.weights, self.on = row_weights(given["weights"]), given["on"]
        self.y, y_names = dense(given["y"], "y")
        self.targets = Targets("y", y_names, self.y.ndim == 1)
        check_shapes(X.shape if frames.is_frame(X) else self.x.shape, self.y.shape, "y")
        if self.y.shape[1:] not in ((), (1,)):
            raise ValueError(f"{function} takes one target, but y has shape {self.y.shape}")
        self.keys = keys.read("by", by, X, len(self.y))
        self.index = X.index if frames.is_indexed(X) else None
        if frames.is_frame(X):
            X = keys.without(X, [*named, *(name for own in self.keys for name in own.columns)])
            self.x, self.names = _numbers(X)
        if "c" in (self.x.dtype.kind, self.y.dtype.kind):
            raise TypeError(f"{function} takes real numbers; for complex ones, use min_norm")

    def fit(
        self, function: Callable[..., dict[str, Any]], settings: MinNormSettings, *own: Any
    ) -> dict[str, Any]:
        for own in self.keys if settings.missing == "raise" else ():
            if own.codes.max(initial=0) == keys.NO_LABEL:
                row, names = int(own.codes.argmax()), own.columns and (own.name,)
                raise ValueError(non_finite("by", row, None, np.nan, names))
        try:
            record = function(self.x, self.y, *own, settings.request(weights=self.weights))
        except _core.NonFiniteError as error:
            raise self.targets.located(error, self.names) from None
        record["n_rows"] = record["n_rows"].view(np.int64)
        return record | {"names": self.names, "has_intercept": settings.intercept, "index": None}


def _numbers(X: Any) -> tuple[Any, Any]:
    if frames.is_frame(X) and (columns := apart.read(X)):
        return columns, frames.distinct_names(X, "X")
    return dense(X, "X")


def _warn_of_nan(fits: Regressions, is_fitted: Array, empty: int) -> None:
    """Counts the fits that have lost a column among those that are fitted, and the `empty` ones."""
    unfitted, causes = len(fits) - np.count_nonzero(is_fitted), []
    lacks = np.isnan(fits.coef)
    if np.count_nonzero(lacks) > unfitted * lacks.shape[1]:
        short = lacks.any(axis=1) & is_fitted
        first = int(np.argmax(short))
        j, labels = int(np.argmax(lacks[first])), fits.keys
        column = f'"{fits.columns[j]}"' if fits.columns else j
        place = f"the window of row {first}" if labels is None else f"group {labels[first]!r}"
        causes.append(
            f"in {np.count_nonzero(short)} of {len(fits)} fits a column depends on earlier ones or "
            f"on the intercept, so its coefficient is NaN (first column {column}, in {place})"
        )
    if empty:
        label = (fits.keys or [])[int(np.argmin(is_fitted))]
        causes.append(
            f"in {empty} of {len(fits)} fits every row has a gap or no weight, so they are NaN "
            f"(first in group {label!r})"
        )
    if causes:
        warn("; ".join(causes))
