"""Searches in which a column can leave again: `select`, `best_subsets`, `stepwise` and `nnls`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any

from .._core import Selection
from .._input.options import Criterion, Direction, Missing, Options, Search, choice
from .._results.non_negative import NonNegative
from .._results.record import Record, single
from .._results.solution import Solution
from .._results.subsets import Subsets
from .select import select as run_selection


def select(
    X: Any,
    y: Any,
    *,
    intercept: bool = True,
    criterion: Criterion | None = None,
    min_share: float | None = None,
    max_terms: int | None = None,
    weights: Any = None,
    absorb: Any = None,
    include: Iterable[Hashable] | None = None,
    exclude: Iterable[Hashable] | None = None,
    groups: Iterable[Hashable] | None = None,
    missing: Missing = "raise",
    rcond: float | None = None,
    progress: bool | Callable[[Any], object] = False,
    n_threads: int | None = None,
    column_norms: Any = None,
) -> Solution:
    """Find the smallest model that the data supports: the columns that matter, and their fit.

    It is the swap search of `best_subsets`, whose largest size grows until the best one lies well
    inside it. No column or group that enters, leaves or replaces another would improve the result.

    Parameters
    ----------
    X : (m, n) array, data frame, SciPy sparse array or tall Dask array
        Or a matrix that is never stored, with `column_norms` for an operator, as in `solve`.
    y : (m,) or (m, 1) array_like
    intercept : bool
        Fit a constant that is no column of X. Unlike in `solve`, that is the default.
    criterion : {"ric", "aic", "bic", "ebic"}, optional
        By default "ric", which charges each term about 2 ln n, and so rarely admits one by chance.
    min_share : float, optional
        In place of a criterion: a term must lower the sum of squares by this share of its first
        value. Use it where the error is not noise, as in derivatives from finite differences.
    max_terms : int, optional
        No model is larger. If that binds, the `stop_reason` is "max_terms".
    weights, include, exclude, groups, missing, rcond, n_threads
        As in `solve`.
    absorb : names of columns, or (m,) or (m, k) labels of any type, optional
        Factors whose effects every model has, as in `regress`. Criteria count the degrees of
        freedom that they leave. A sparse X is made dense.
    progress : bool or callable
        As in `best_subsets`. A callable is given the best model so far.

    Returns
    -------
    Solution
        Its support is in the order of `solve`. Its `rivals` show what could replace each term.

    Examples
    --------
    >>> import numpy as np, poafd
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 500))
    >>> y = 3 * X[:, 7] - 2 * X[:, 40] + X[:, 300] + 0.5 * rng.standard_normal(200)
    >>> poafd.select(X, y).support.tolist()
    [7, 40, 300]
    """
    options = Options(
        intercept=intercept,
        criterion=criterion,
        min_share=min_share,
        max_terms=max_terms,
        weights=weights,
        include=include,
        exclude=exclude,
        groups=groups,
        missing=missing,
        rcond=rcond,
        progress=progress,
        n_threads=n_threads,
        column_norms=column_norms,
    )
    return Solution(single(_search(X, y, Selection.SELECT, options, {}, absorb)))


def best_subsets(
    X: Any,
    y: Any,
    *,
    max_terms: int | None = None,
    criterion: Criterion | None = None,
    min_share: float | None = None,
    search: Search = "auto",
    intercept: bool = False,
    weights: Any = None,
    absorb: Any = None,
    include: Iterable[Hashable] | None = None,
    exclude: Iterable[Hashable] | None = None,
    groups: Iterable[Hashable] | None = None,
    ridge: float = 0.0,
    missing: Missing = "raise",
    rcond: float | None = None,
    progress: bool | Callable[[Any], object] = False,
    n_threads: int | None = None,
    column_norms: Any = None,
) -> Subsets:
    """For each size, the columns of X that fit y best.

    Parameters
    ----------
    X : (m, n) array, data frame, SciPy sparse array or tall Dask array
        Or a matrix that is never stored, with `column_norms` for an operator, as in `solve`.
    y : (m,) or (m, 1) array_like
    max_terms : int, optional
        The largest size. By default every size for up to 40 candidate columns, and else 20.
    criterion : {"aic", "bic", "ebic", "ric"}, optional
        It chooses `Subsets.best`. By default "bic", or "ebic" for as many columns as rows or more.
    min_share : float, optional
        In place of a criterion: each term of `Subsets.best` is charged this share of the first sum
        of squares.
    search : {"auto", "swap", "exact"}
        "swap" finds subsets that no exchange of one column or group improves, and that are no worse
        than those of `solve`. "exact" goes on until every size is proven, which can take very long.
        "auto" goes on for a fixed amount of work, about a second.
    intercept, weights, include, exclude, groups, ridge, missing, rcond, n_threads
        As in `solve`.
    absorb : names of columns, or (m,) or (m, k) labels of any type, optional
        Factors whose effects every model has, as in `regress`. Criteria count the degrees of
        freedom that they leave. A sparse X is made dense.
    progress : bool or callable
        As in `solve`. A callable is given the subset that has last been improved, and ``done``, a
        rough share of the search.

    Returns
    -------
    Subsets

    Examples
    --------
    >>> import poafd
    >>> X = [[1, 0, 1], [0, 1, 1], [0, 0, 0.5], [0, 0, 0]]
    >>> sets = poafd.best_subsets(X, [2, 1.5, 0, 0.1])
    >>> sets[1].support.tolist(), sets[2].support.tolist(), bool(sets.proven.all())
    ([2], [0, 1], True)
    """
    options = Options(
        max_terms=max_terms,
        criterion=criterion,
        min_share=min_share,
        intercept=intercept,
        weights=weights,
        include=include,
        exclude=exclude,
        groups=groups,
        ridge=ridge,
        missing=missing,
        rcond=rcond,
        progress=progress,
        n_threads=n_threads,
        column_norms=column_norms,
    )
    return Subsets(_search(X, y, Selection.BEST_SUBSETS, options, of_search(search), absorb))


def _search(
    X: Any, y: Any, function: Selection, options: Options, own: dict[str, Any], absorb: Any
) -> Record:
    if absorb is None:
        return run_selection(X, y, function, options, own)
    from .._backends.absorbed import search

    return search(X, y, function, options, own, absorb)


def of_search(search: Any) -> dict[str, Any]:
    """The option that only `best_subsets` has."""
    return {"search": choice("search", search, ("auto", "swap", "exact"))}


def stepwise(
    X: Any,
    y: Any,
    *,
    direction: Direction = "both",
    criterion: Criterion = "aic",
    min_share: float | None = None,
    start: Any = None,
    max_terms: int | None = None,
    intercept: bool = False,
    weights: Any = None,
    include: Iterable[Hashable] | None = None,
    exclude: Iterable[Hashable] | None = None,
    groups: Iterable[Hashable] | None = None,
    ridge: float = 0.0,
    missing: Missing = "raise",
    rcond: float | None = None,
    progress: bool | Callable[[Any], object] = False,
    n_threads: int | None = None,
    column_norms: Any = None,
) -> Solution:
    """Make the move of one column or group that lowers the criterion most, until none does.

    It follows R's ``step()``. The manual lists the differences, which concern weights, dependent
    columns and ordered factors.

    Parameters
    ----------
    X : (m, n) array, data frame, SciPy sparse array or tall Dask array
        Or a matrix that is never stored, with `column_norms` for an operator, as in `solve`.
    y : (m,) or (m, 1) array_like
    direction : {"both", "backward"}
        Whether columns may enter too. For those that only enter, use `solve` with a criterion.
    criterion : {"aic", "bic", "ebic", "ric"}
    min_share : float, optional
        In place of the default criterion: each term is charged this share of the first sum of
        squares.
    start : "all", or columns as in `include`, optional
        By default the included columns for "both", and all for "backward". It must leave a
        residual.
    max_terms : int, optional
        No column enters beyond this many.
    intercept, weights, include, exclude, groups, missing, rcond, progress, n_threads
        As in `solve`. Included columns never leave.
    ridge : float
        It must be zero, since a ridge term has no criterion.

    Returns
    -------
    Solution
        Its `moves` say what has entered and left. Its support is in the order of `solve`.

    Examples
    --------
    >>> import poafd
    >>> X = [[1, 1], [2, -1], [3, -1], [4, 1], [5, 0]]
    >>> fit = poafd.stepwise(X, [2.1, 4.1, 5.9, 7.9, 10], direction="backward")
    >>> fit.support.tolist(), [str(move) for move in fit.moves]
    ([0], ['-1'])
    """
    options = Options(
        criterion=stepwise_criterion(criterion, min_share),
        min_share=min_share,
        max_terms=max_terms,
        intercept=intercept,
        weights=weights,
        include=include,
        exclude=exclude,
        groups=groups,
        ridge=ridge,
        missing=missing,
        rcond=rcond,
        progress=progress,
        n_threads=n_threads,
        column_norms=column_norms,
    )
    return Solution(
        single(run_selection(X, y, Selection.STEPWISE, options, of_steps(direction, start)))
    )


def stepwise_criterion(criterion: Criterion | None, min_share: Any) -> Criterion | None:
    """The default gives way to `min_share`. Any other criterion beside that is refused later."""
    is_default = criterion is None or isinstance(criterion, str) and criterion == "aic"
    return (None if min_share is not None else "aic") if is_default else criterion


def of_steps(direction: Any, start: Any) -> dict[str, Any]:
    """The options that only `stepwise` has."""
    return {"direction": choice("direction", direction, ("both", "backward")), "start": start}


def nnls(
    X: Any,
    Y: Any,
    *,
    maxiter: int | None = None,
    max_terms: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    intercept: bool = False,
    weights: Any = None,
    exclude: Iterable[Hashable] | None = None,
    ridge: float = 0.0,
    missing: Missing = "raise",
    rcond: float | None = None,
    refine: bool | None = None,
    n_threads: int | None = None,
    column_norms: Any = None,
) -> NonNegative:
    """Least squares with no negative coefficient. It stands in for `scipy.optimize.nnls`.

    It always ends, and has no limit on iterations to tune.

    Parameters
    ----------
    X : (m, n) array, data frame, SciPy sparse array or tall Dask array
        Real. With a stop option it may be a matrix that is never stored, with `column_norms` for
        an operator, as in `solve`.
    Y : (m,) or (m, p) array_like
    maxiter : int, optional
        It is ignored, and taken for the sake of calls that were written for SciPy.
    max_terms, tol, rtol : optional
        As in `solve`, they stop the pursuit early. With none, it finds the exact minimiser.
    intercept : bool
        Fit a constant, which may have any sign.
    weights, exclude, ridge, missing, refine, n_threads
        As in `solve_many`.
    rcond : float, optional
        As in `solve`, but the default takes single-precision data for exact.

    Returns
    -------
    NonNegative
        It unpacks into `coef` and `residual_norm`.

    Examples
    --------
    >>> import poafd
    >>> coef, residual_norm = poafd.nnls([[1, 0], [0, 1]], [3, -4])
    >>> coef.tolist(), float(residual_norm)
    ([3.0, 0.0], 4.0)
    """
    options = Options(
        max_terms=max_terms,
        tol=tol,
        rtol=rtol,
        intercept=intercept,
        weights=weights,
        exclude=exclude,
        ridge=ridge,
        missing=missing,
        rcond=rcond,
        refine=refine,
        n_threads=n_threads,
        column_norms=column_norms,
    )
    return NonNegative(run_selection(X, Y, Selection.NNLS, options))
