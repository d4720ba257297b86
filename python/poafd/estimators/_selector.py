"""Forward selection as a step of a pipeline."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from .._core import Selection
from .._input import frames
from .._input.arrays import SINGLE, Array
from .._input.options import Criterion, Rule, size
from ._base import Estimator, as_frame, awaits_imports, finite, readable


class POAFDSelector(SelectorMixin, Estimator):  # type: ignore[misc]
    """Keep the columns that forward selection chooses for a linear fit of y.

    `transform` keeps them in their order in X, as scikit-learn's selectors do. `order_` has the
    order of entry.

    Parameters
    ----------
    max_terms : int, optional
        The most columns to keep. Fewer are kept if no other can lower the residual.
    criterion : {"aic", "bic", "ebic", "ric"}, optional
        Stop before the first step that does not lower it. With nothing else to stop it, "ebic".
    min_share : float, optional
        In place of a criterion: a term must lower the sum of squares by this share of its first
        value.
    fit_intercept : bool
        Rank the columns beside a constant.
    ridge : float
        As in `poafd.solve`. It has no criterion, and so needs `max_terms`.
    search : {"forward", "swap", "exact", "auto"}
        Forward selection, or for one target that search of `poafd.best_subsets`.
    rule, include, exclude, groups, rcond, n_threads
        As in `poafd.solve`. Integers in `include`, `exclude` and `groups` are always positions.

    Attributes
    ----------
    order_ : (L,) array
        The indices of the chosen columns, in order of entry.
    support_ : (n,) boolean array
        True for the chosen columns.
    solution_ : poafd.Solution
        The whole path, with its `names`, `summary()` and `plot()`.
    n_features_in_ : int
    feature_names_in_ : (n,) array
        If X has strings for names.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from poafd.estimators import POAFDSelector
    >>> X, y = load_diabetes(return_X_y=True)
    >>> selector = POAFDSelector(max_terms=3).fit(X, y)
    >>> selector.order_.tolist(), selector.transform(X).shape
    ([2, 8, 3], (442, 3))
    """

    _option_names = (*Estimator._option_names, "criterion")

    def __init__(
        self,
        max_terms: int | None = None,
        *,
        criterion: Criterion | None = None,
        min_share: float | None = None,
        fit_intercept: bool = True,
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
        self.rule = rule
        self.include = include
        self.exclude = exclude
        self.groups = groups
        self.ridge = ridge
        self.search = search
        self.rcond = rcond
        self.n_threads = n_threads

    @awaits_imports
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> POAFDSelector:
        """Choose the columns.

        Parameters
        ----------
        X : (m, n) array, data frame or sparse matrix
        y : (m,) or (m, p) array_like
            Numbers. Several targets share one choice, as in `poafd.solve_joint`.
        sample_weight : (m,) array_like, optional
            Integer weights give the choice of repeated rows.

        Returns
        -------
        self
        """
        X, y, options = self._validated(X, y, sample_weight, multi_output=True)
        if self.max_terms is None and self.criterion is None and self.min_share is None:
            if size("ridge", self.ridge):
                raise ValueError("ridge has no criterion to choose a size by; give max_terms")
            options["criterion"] = "ebic"
        function = Selection.SOLVE if y.ndim == 1 else Selection.SOLVE_JOINT
        self.solution_ = self._solution(X, y, function, options)
        # Matching pursuit can return to a column.
        self.order_ = np.array(list(dict.fromkeys(self.solution_.support.tolist())), np.intp)
        self.support_ = np.zeros(X.shape[1], bool)
        self.support_[self.order_] = True
        return self

    @awaits_imports
    def transform(self, X: Any) -> Any:
        """The chosen columns.

        Parameters
        ----------
        X : (m, n) array, data frame or sparse matrix
            With the columns that `fit` was given, in the same order.

        Returns
        -------
        (m, L) array or sparse matrix, or the frame that `set_output` asks for
        """
        if not frames.is_frame(X := as_frame(X)):
            finite(X, "X")
            return super().transform(X)
        kept = super().transform(frames.as_table(X))
        # If single precision were widened, the next step would take its rounding for rank.
        if not frames.is_frame(kept) and kept.dtype != SINGLE:
            values = readable(X, "X")
            if not frames.is_frame(values) and values.dtype == SINGLE:
                return kept.astype(SINGLE)
        return kept

    @awaits_imports
    def inverse_transform(self, X: Any) -> Any:
        """The columns of `transform` in their places, and zeros in those of the others."""
        finite(X, "X")
        return super().inverse_transform(X)

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        tags.target_tags.multi_output = self.search == "forward"
        return tags
