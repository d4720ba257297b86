"""Linear regression on the columns that forward selection chooses."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core import Selection
from .._input.options import Criterion, Rule
from .._results.solution import Solution, Solutions
from . import _sindy
from ._base import Regressor, awaits_imports


class POAFDRegressor(_sindy.Optimizer, Regressor):
    """Least squares on columns chosen one by one, each lowering the residual most.

    With no stop option it goes on to an ordinary least-squares fit. It also serves as the
    optimizer of pysindy, where a constant among the terms takes the place of the intercept.

    Parameters
    ----------
    max_terms : int, optional
        The most columns to choose.
    criterion : {"aic", "bic", "ebic", "ric"}, optional
        Stop before the first step that does not lower it.
    min_share : float, optional
        In place of a criterion: a term must lower the sum of squares by this share of its first
        value.
    fit_intercept : bool
        Fit a constant.
    search : {"forward", "swap", "exact", "auto"}
        Forward selection, or that search of `poafd.best_subsets`: its subset of size `max_terms`,
        or the one that `criterion` or `min_share` prefers. With "ric" or `min_share`, and no
        `max_terms`, "swap" is `poafd.select`.
    tol, rtol, max_norm, rule, include, exclude, groups, ridge, rcond, n_threads
        As in `poafd.solve`. Integers in `include`, `exclude` and `groups` are always positions.

    Attributes
    ----------
    coef_ : (n,) or (p, n) array
        For a y of shape (m, p), each target chooses its own columns.
    intercept_ : float or (p,) array
    order_ : (L,) array, or a list of p of them
        The indices of the chosen columns, in order of entry.
    solution_ : poafd.Solution or poafd.Solutions
        The whole path, with its `summary()` and `plot()`. After a search for several targets, it is
        a list of `poafd.Solution`.
    n_features_in_ : int
    feature_names_in_ : (n,) array
        If X has strings for names.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from poafd.estimators import POAFDRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> POAFDRegressor(max_terms=3).fit(X, y).order_.tolist()
    [2, 8, 3]
    """

    _option_names = (*Regressor._option_names, "criterion", "tol", "rtol", "max_norm")

    def __init__(
        self,
        max_terms: int | None = None,
        *,
        criterion: Criterion | None = None,
        min_share: float | None = None,
        fit_intercept: bool = True,
        tol: float | None = None,
        rtol: float | None = None,
        max_norm: float | None = None,
        rule: Rule = "poafd",
        include: Any = None,
        exclude: Any = None,
        groups: Any = None,
        ridge: float = 0.0,
        search: str = "forward",
        rcond: float | None = None,
        n_threads: int | None = None,
    ) -> None:
        self.max_terms = max_terms
        self.criterion = criterion
        self.min_share = min_share
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.rtol = rtol
        self.max_norm = max_norm
        self.rule = rule
        self.include = include
        self.exclude = exclude
        self.groups = groups
        self.ridge = ridge
        self.search = search
        self.rcond = rcond
        self.n_threads = n_threads

    @awaits_imports
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> POAFDRegressor:
        """Choose the columns and fit them.

        Parameters
        ----------
        X : (m, n) array, data frame or sparse matrix
        y : (m,) or (m, p) array_like
        sample_weight : (m,) array_like, optional
            Integer weights give the fit of repeated rows.

        Returns
        -------
        self
        """
        if is_library := _sindy.is_library(X):
            X, y, sample_weight = _sindy.without_blank_rows(X, y, sample_weight)
        X, y, options = self._validated(X, y, sample_weight, multi_output=True)
        if is_library and options["intercept"]:
            options["intercept"] = _sindy.needs_intercept(X)
        # A search takes a single column for a vector, but pysindy wants a row for each equation.
        if y.shape[1:] == (1,) and not (is_library or self._is_forward()):
            y = y[:, 0]
        fit: Solution | Solutions | list[Solution]
        if y.ndim == 1:
            fit = self._solution(X, y, Selection.SOLVE, options)
        elif self._is_forward():
            fit = Solutions(self._select(X, y, Selection.SOLVE_MANY, options))
        else:
            fit = [self._solution(X, target, Selection.SOLVE, options) for target in y.T]
        self.solution_ = fit
        self.order_ = (
            fit.support.copy() if isinstance(fit, Solution) else [f.support.copy() for f in fit]
        )
        if isinstance(fit, list):
            self.coef_ = np.array([f.coef for f in fit])
            self.intercept_ = np.array([f.intercept for f in fit])
        else:
            self.coef_, self.intercept_ = fit.coef.T.copy(), fit.intercept.copy()
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
