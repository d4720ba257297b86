"""A regression with standard errors, tests and absorbed effects."""

from typing import Any, Literal

import numpy as np

from .. import _core
from .._errors import warn
from .._input import gaps, regression
from .._input.options import Missing, choice, count, flag, missing_rule, size
from .._input.system import is_dask
from .._input.wrappers import is_dask_frame
from .._results import effects
from .._results.record import Record
from .._results.regression import Regression
from .._results.regression_table import NOT_POSITIVE, wholly_fitted

Errors = Literal["classical", "HC0", "HC1", "HC2", "HC3", "HAC"]
_ERRORS = ("classical", "HC0", "HC1", "HC2", "HC3", "HAC")
# A warning names so many columns.
_MOST_NAMED = 8
# A clustered error below this share of the classical one is a zero.
_ONLY_ROUNDING = 1e-9


def regress(
    X: Any,
    y: Any = None,
    *,
    data: Any = None,
    intercept: bool = True,
    weights: Any = None,
    absorb: Any = None,
    errors: Errors | None = None,
    cluster: Any = None,
    lags: int | None = None,
    missing: Missing = "drop",
    rcond: float | None = None,
    n_threads: int | None = None,
) -> Regression:
    """Fit a linear regression, with standard errors, intervals and tests.

    A column that depends on earlier ones, or that the effects absorb, is left out as in R. Its
    coefficient is NaN, and a warning names it.

    Parameters
    ----------
    X : (m, n) array, data frame, SciPy sparse array, tall Dask array or DataFrame, or a formula
        Real. A categorical or text column of a frame becomes indicator columns. A formula, such as
        ``"y ~ x + I(x**2) | firm + year"``, needs the extra ``formula``. What follows ``|`` is
        absorbed. A formula is code: never take one from a stranger.
    y : (m,) array_like, or the name of a column
        After a formula, its data frame, which may also be passed as `data`.
    intercept : bool
        Fit a constant that is no column of X.
    weights : (m,) array_like, or the name of a column, optional
        Minimise the weighted sum of squares. Scaling them changes no coefficient, error or test.
    absorb : names of columns, or (m,) or (m, k) labels of any type, optional
        Factors whose effects are fitted and not listed. Rows that are alone in a level are dropped,
        again and again. A column that is named in any option is no regressor.
    errors : {"classical", "HC0", "HC1", "HC2", "HC3", "HAC"}, optional
        "classical" by default. "HC2" and "HC3" cannot be used with `absorb`.
    cluster : as `absorb`, optional
        One or two ways, in place of `errors`. The factor for small samples is fixest's, and t has
        one degree of freedom less than the smaller number of clusters.
    lags : int
        For "HAC": how many rows apart the noise may be correlated. The weights are Bartlett's.
    missing : {"drop", "raise"}
        "drop" leaves out each row with a gap in X, y, the weights or a label.
    rcond, n_threads : optional
        As in `solve`.

    Returns
    -------
    Regression

    Warns
    -----
    AccuracyWarning
        If a column is left out, a two-way covariance is not positive, a clustered error is only
        rounding, or "HC2" or "HC3" meets a row of leverage 1.

    Examples
    --------
    >>> import poafd
    >>> print(poafd.regress([[1], [2], [3], [4], [5]], [1, 3, 2, 4, 6]))
    Regression, with classical errors
    <BLANKLINE>
    name          estimate  std. error       t       p    2.5%  97.5%
    (intercept)  -0.100000      0.9950  -0.101   0.926  -3.266  3.066
    0              1.10000      0.3000   3.667  0.0351  0.1453  2.055
    <BLANKLINE>
    5 rows used
    Sigma 0.948683 on 3 degrees of freedom
    R² 0.8176, adjusted 0.7568
    F 13.444 on 1 and 3 degrees of freedom, p 0.0351
    """
    if data is not None and (y is not None or not isinstance(X, str)):
        raise TypeError("data is the frame of a formula, and takes the place of y")
    if (y := data if y is None else y) is None:
        raise TypeError("regress needs y, or after a formula its data frame")
    request: dict[str, Any] = _request(errors, cluster, lags) | {
        "intercept": bool(flag("intercept", intercept)),
        "missing": missing_rule(missing),
        "rcond": size("rcond", rcond),
        "n_threads": count("n_threads", n_threads, 1),
    }
    table = y if isinstance(X, str) else X
    if is_dask(table) or is_dask_frame(table):
        from .._backends.dask.regression import regress as by_blocks

        record = by_blocks(X, y, weights, absorb, cluster, request)
    else:
        drops = missing == "drop"
        record = _in_memory(
            regression.read(X, y, request["intercept"], weights, absorb, cluster, drops), request
        )
    record |= {"kind": request["errors"], "lags": request["lags"], "drops": True}
    record |= {"weighted": weights is not None, "columns": len(record["coef"])}
    fit = Regression(record)
    _warn(record, fit)
    return fit


def _request(errors: Any, cluster: Any, lags: Any) -> dict[str, Any]:
    kind = "classical" if errors is None else choice("errors", errors, _ERRORS)
    if errors is not None and cluster is not None:
        raise ValueError("cluster takes the place of errors; give one of them")
    if isinstance(cluster, (list, tuple, dict)) and not cluster:
        raise ValueError("cluster is empty; name one or two columns, or leave it out")
    if kind == "HAC" and lags is None:
        raise ValueError('errors="HAC" needs lags: how many rows apart the noise may be correlated')
    if kind != "HAC" and lags is not None:
        raise ValueError('lags belongs to errors="HAC"; give that too, or leave lags out')
    return {"errors": kind, "lags": count("lags", lags)}


def _in_memory(data: regression.Data, request: dict[str, Any]) -> Record:
    system = data.system
    own = {
        "intercept": data.intercept,
        "weights": data.weights,
        "absorb": [key.codes for key in data.absorb],
        "cluster": [key.codes for key in data.cluster],
    }
    try:
        record: Record = _core.regress(system.x, system.y, request | own)
    except _core.NonFiniteError as error:
        raise system.targets.located(error, system.names) from None
    except ValueError as error:
        if "no row to fit" not in str(error):
            raise
        found = gaps.tally("X", system.x, system.names) + gaps.tally("y", system.y)
        raise ValueError(
            f"{error}{gaps.advice(found + gaps.tally('weights', data.weights))}"
        ) from None
    return effects.with_levels(record, data.absorb) | {
        "cluster": [key.name for key in data.cluster],
        "unused": np.flatnonzero(record["unused"]),
        "column_names": system.names,
        "coding": system.coding,
        "terms": data.terms,
        "formula": data.transform and tuple(data.transform),
        "named": data.named,
        "target": data.named.get("y", next(iter(system.targets.names or ()), None)),
    }


def _warn(record: Record, fit: Regression) -> None:
    absorbed = set(record["absorbed_columns"])
    others = "earlier columns" + (" and the effects" if record["absorbed"] else "")
    causes = {True: "absorbed by the effects", False: f"constant, or a combination of {others}"}
    names: dict[str, list[str]] = {}
    for j, name in zip(record["aliased"], fit.aliased, strict=True):
        called = f'"{name}"' if record["column_names"] else f"column {name}"
        names.setdefault(causes[j in absorbed], []).append(called)
    if names:
        parts = (f"{_listed(own)} ({cause})" for cause, own in names.items())
        warn(f"left out as aliased, with NaN for a coefficient: {'; '.join(parts)}")
    if caveat := record.pop("caveat"):
        warn(caveat)
    if not record["is_positive"]:
        warn(NOT_POSITIVE)
    if record["wholly_fitted"]:
        warn(wholly_fitted(record))
    if record["n_clusters"]:
        classical = fit.sigma * np.hypot.reduce(record["root"][: len(fit.coef)], axis=1, initial=0)
        void = np.flatnonzero(fit.standard_errors < _ONLY_ROUNDING * classical)
        if len(void):
            columns = record["column_names"]
            named = [f'"{columns[j]}"' if columns else f"column {j}" for j in void]
            warn(
                f"the clustered errors of {_listed(named)} are only rounding, and their tests "
                "mean nothing: the columns single out whole clusters, whose residuals then add up "
                "to zero; absorb those columns, or cluster more coarsely"
            )


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
