"""What pysindy expects of its optimizer, beyond scikit-learn's interface."""

from typing import Any

import numpy as np

from .._errors import warn
from .._input.arrays import Array
from .._optional import is_instance


class Optimizer:
    """The members that `pysindy.SINDy` and `pysindy.EnsembleOptimizer` read."""

    coef_: Array
    intercept_: Any
    order_: Any

    # An ensemble copies these two from the optimizer that it wraps. They change no fit.
    copy_X = True
    max_iter = 1

    @property
    def n_iter_(self) -> int:
        """The most columns that a target has chosen."""
        return max(map(len, self.order_ if isinstance(self.order_, list) else [self.order_]))

    @property
    def complexity(self) -> int:
        """The number of coefficients and intercepts that are not zero."""
        return int(np.count_nonzero(self.coef_) + np.count_nonzero(self.intercept_))


def is_library(X: Any) -> bool:
    """Whether X comes from one of pysindy's libraries of terms."""
    return is_instance(X, "pysindy", "AxesArray")


def without_blank_rows(X: Any, y: Any, weights: Any) -> tuple[Array, Array, Any]:
    """pysindy marks the samples that have no derivative with rows of NaN, for us to leave out."""
    X, y = np.asarray(X), np.asarray(y)
    if X.ndim != 2 or y.ndim != 2 or len(X) != len(y):
        return X, y, weights
    kept = ~(np.isnan(X).all(axis=1) | np.isnan(y).all(axis=1))
    if kept.all():
        return X, y, weights
    return X[kept], y[kept], np.asarray(weights)[kept] if np.ndim(weights) else weights


def needs_intercept(X: Array) -> bool:
    """pysindy's equations show no intercept, so a constant among the terms takes its place."""
    if ((X[0] == X).all(axis=0) & (X[0] != 0)).any():
        return False
    warn(
        "pysindy's equations and ensembles leave out the intercept, and this library has no "
        "constant term to take its place; pass fit_intercept=False"
    )
    return True
