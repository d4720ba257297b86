"""What the estimators share: validation, the call of the solver, and the stored state."""

import functools
import importlib
import numbers
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, check_X_y, validate_data

from .._api.select import select
from .._core import Selection
from .._errors import check_version, warn
from .._input import frames, sparse, wrappers
from .._input.arrays import NATIVE, Array, as_array, unmasked
from .._input.options import Options, choice, flag, row_weights
from .._input.system import Names, check_finite, dense, is_sparse
from .._results.record import Record, single
from .._results.solution import Solution
from .._results.subsets import Subsets

# A change to the parameters or the fitted attributes needs a new version, and a conversion from
# the old ones in `__setstate__`.
_VERSION = 4
_ARRAYS = {"accept_sparse": ("csr", "csc"), "dtype": (np.float64, np.float32)}

_FRAME_LIBRARIES = ("pandas", "polars", "pyarrow")

_P = ParamSpec("_P")
_R = TypeVar("_R")


def awaits_imports(method: Callable[_P, _R]) -> Callable[_P, _R]:
    """Tries again when scikit-learn has tripped over a library that another thread is importing."""

    @functools.wraps(method)
    def patient(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        try:
            return method(*args, **kwargs)
        except AttributeError as error:
            module = error.obj
            if not (isinstance(module, ModuleType) and module.__name__ in _FRAME_LIBRARIES):
                raise
            if not hasattr(importlib.import_module(module.__name__), error.name or ""):
                raise
        return patient(*args, **kwargs)

    return patient


class Estimator(BaseEstimator):  # type: ignore[misc]
    """Its parameters, but for `fit_intercept`, `search` and `cv`, are options of `solve`."""

    _option_names: tuple[str, ...] = (
        "max_terms",
        "min_share",
        "rule",
        "include",
        "exclude",
        "groups",
        "ridge",
        "rcond",
        "n_threads",
    )

    def _validated(
        self, X: Any, y: Any, sample_weight: Any, *, multi_output: bool
    ) -> tuple[Any, Array, Options]:
        """The data as arrays, and the options. The solver's first pass finds what is not finite."""
        given, y = as_frame(X), None if y is None else finite(y, "y")
        read = {"X": readable(given, "X"), "y": y}
        with _naming_columns(given):
            X, y = check_X_y(
                read["X"],
                y,
                multi_output=multi_output,
                ensure_all_finite=False,
                estimator=self,
                **_ARRAYS,
            )
        self._check_columns(given, reset=True)
        options = {name: getattr(self, name) for name in self._option_names}
        options["intercept"] = bool(flag("fit_intercept", self.fit_intercept))
        options["weights"] = _sample_weights(sample_weight, X.shape[0])
        y = as_array(y.toarray() if hasattr(y, "toarray") else y, "y")
        for name, data in read.items():
            _check_quantities(data, name)
        return X, y, cast(Options, options)

    def _check_columns(self, X: Any, *, reset: bool = False) -> None:
        """Their names and number. scikit-learn sees no names in a record batch."""
        validate_data(self, frames.as_table(X), reset=reset, skip_check_array=True)

    def _names(self) -> Names:
        names = getattr(self, "feature_names_in_", None)
        return None if names is None else tuple(map(str, names))

    def _select(
        self, X: Any, y: Array, function: Selection, options: Options, **own: Any
    ) -> Record:
        return select(X, y, function, options, own | {"rescaled": True}, self._names())

    def _is_forward(self) -> bool:
        return choice("search", self.search, ("forward", "swap", "exact", "auto")) == "forward"

    def _subsets(self, X: Any, y: Array, options: Options) -> Subsets:
        return Subsets(
            self._select(X, y, Selection.BEST_SUBSETS, options, search=self.search, by_size=True)
        )

    def _solution(self, X: Any, y: Array, function: Selection, options: Options) -> Solution:
        """Of one target, or of several with one support, by the estimator's `search`."""
        is_judged = options.get("criterion") is not None or options.get("min_share") is not None
        has_size = is_judged or options.get("max_terms") is not None
        stops = [options.get(name) for name in ("tol", "rtol", "max_norm")]
        # With nothing to stop it, every search ends at the same fit.
        if self._is_forward() or not has_size and stops == [None] * 3:
            return Solution(single(self._select(X, y, function, options)))
        seeks_terms = options.get("criterion") == "ric" or options.get("min_share") is not None
        if self.search == "swap" and seeks_terms and options.get("max_terms") is None:
            return Solution(single(self._select(X, y, Selection.SELECT, options)))
        sets = self._subsets(X, y, options)
        return sets.best if is_judged else sets[sets.sizes[-1]]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format_version": _VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        check_version(type(self).__name__, version, _VERSION)
        if version < 2:
            state["rcond"] = None
        if version < 3:
            state |= {"ridge": 0.0, "search": "forward"}
            state |= {"ridge_": 0.0, "ridges_": np.zeros(1)} if "mse_path_" in state else {}
        if version < 4:
            state["min_share"] = None
        super().__setstate__(state)


class Regressor(RegressorMixin, Estimator):  # type: ignore[misc]
    """A linear model with `coef_` and `intercept_`."""

    @awaits_imports
    def predict(self, X: Any) -> Array:
        """The fitted values.

        Parameters
        ----------
        X : (m, n) array, data frame or sparse matrix
            With the columns that `fit` was given, in the same order.

        Returns
        -------
        (m,) or (m, p) array
        """
        check_is_fitted(self)
        X = as_frame(X)
        # Wrong names explain wrong values, and a wrong shape explains a wrong number of columns.
        if has_names := frames.is_frame(X) and not frames.is_series(X):
            self._check_columns(X)
        with _naming_columns(X):
            values = check_array(finite(X, "X"), input_name="X", estimator=self, **_ARRAYS)
        if not has_names:
            self._check_columns(X)
        return np.asarray(values @ self.coef_.T + self.intercept_)

    @awaits_imports
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The R² of `predict`, as in scikit-learn.

        Parameters
        ----------
        X : (m, n) array, data frame or sparse matrix
        y : (m,) or (m, p) array_like
        sample_weight : (m,) array_like, optional

        Returns
        -------
        float
        """
        weights = None if sample_weight is None else finite(sample_weight, "sample_weight")
        return float(super().score(X, finite(y, "y"), sample_weight=weights))


def as_frame(data: Any) -> Any:
    """A frame in place of what holds one, or of a DataArray with names. Anything else stays."""
    data = wrappers.unwrapped(data)
    return data if wrappers.column_labels(data) is None else data.to_pandas()


def _check_quantities(data: Any, name: str) -> None:
    """`data` is from `readable`, so a frame has columns that only scikit-learn has converted."""
    if frames.is_frame(data) and (found := frames.not_numbers(data)):
        more = f" and {len(found) - 3} more" if len(found) > 3 else ""
        where = "" if frames.is_series(data) else f" in column {', '.join(found[:3])}{more}"
        warn(
            f"{name} has categories, text or times{where}, whose "
            "labels are fitted as if they were quantities; encode a factor as indicator columns, "
            "or convert a quantity to numbers"
        )


def readable(data: Any, name: str) -> Any:
    """As `solve` reads it, since scikit-learn drops masks and widens some single precision.

    What `solve` refuses is left for scikit-learn to convert, or to refuse in its own words.
    """
    data = wrappers.unwrapped(data)
    try:
        data = frames.as_sparse(data, name)
        if is_sparse(data):
            return data if data.dtype in NATIVE else sparse.checked_csr(data, name)
        if frames.is_frame(data):
            return frames.values_of(data, name)
        return dense(data, name)[0]
    except (TypeError, ValueError):
        return data if frames.is_frame(data) else unmasked(data)


def finite(data: Any, name: str) -> Any:
    """As `readable`, and locates an entry that is masked or not finite."""
    values = readable(data, name)
    if isinstance(values, np.ndarray) and values.ndim and values.dtype in NATIVE:
        check_finite(values, name, frames.names_of(data) if frames.is_frame(data) else None)
    return values


@contextmanager
def _naming_columns(X: Any) -> Iterator[None]:
    """If scikit-learn refuses a frame for one of its columns, the error names that column."""
    try:
        yield
    except (TypeError, ValueError):
        if frames.is_frame(X):
            frames.values_of(X, "X")
        raise


def _sample_weights(given: Any, rows: int) -> Array | None:
    weights = row_weights(np.full(rows, given) if isinstance(given, numbers.Real) else given)
    if weights is None:
        return None
    if len(weights) != rows:
        raise ValueError(f"sample_weight has {len(weights)} entries, but X has {rows} rows")
    for row in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[:1]:
        raise ValueError(
            f"sample_weight must be finite and not negative, but is {weights[row]} at row {row}"
        )
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; give at least one row weight")
    return weights
