"""The number of columns and the ridge term, chosen by cross-validation."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .. import _core
from .._api.select import solve_many
from .._core import Selection
from .._errors import non_finite
from .._input.arrays import Array
from .._input.options import Options, Rule, checked, choice, size
from .._input.system import Outline, System, is_sparse
from .._norms import binade, column_norms
from .._results.record import Record, single, step_ends
from .._results.subsets import Subsets
from ._base import Regressor, awaits_imports

# Root mean squared errors within this share of the least are equal but for rounding, and the
# smaller model wins.
_TIE = 5e-13
# The grid of ridge="auto", as shares of the mean squared norm of at most so many columns.
_SHARES, _SAMPLED_COLUMNS = np.r_[0, np.logspace(-3, 0, 7)], 128


class POAFDRegressorCV(Regressor):
    """`POAFDRegressor` with the number of columns that has the least cross-validated error.

    Each fold selects afresh from its own training rows, and its one path serves every size. The
    model of the best size is then selected and fitted on all rows.

    Parameters
    ----------
    max_terms : int, optional
        The largest size to try. By default each path runs to its end, or with a ridge term to as
        many columns as rows, and another `search` has the default of `poafd.best_subsets`.
    cv : int, splitter or iterable of (train, test) indices, optional
        As in scikit-learn: by default 5 folds, not shuffled.
    min_share : float, optional
        As in `poafd.solve`. No fold tries a model beyond it. It cannot be used with `ridge`.
    fit_intercept : bool
        Fit a constant.
    ridge : float, sequence of floats, or "auto"
        As in `poafd.solve`. Of several, the best is chosen with the size. "auto" tries zero, and
        0.001 to 1 times the mean squared norm of the columns, which should have like units.
    search : {"forward", "swap", "exact", "auto"}
        Forward selection, or that search of `poafd.best_subsets`, in each fold and on all rows.
    rule, include, exclude, groups, rcond, n_threads
        As in `poafd.solve`. Integers in `include`, `exclude` and `groups` are always positions.
        `groups` are groups of columns. Groups of rows go to `fit`.

    Attributes
    ----------
    coef_ : (n,) array
    intercept_ : float
    order_ : (L,) array
        The indices of the chosen columns, in order of entry.
    max_terms_ : int
        The best of `sizes_`.
    ridge_ : float
        The best of `ridges_`, the values of `ridge` that were tried.
    sizes_ : (s,) array
        The values of `max_terms` that were tried with `ridge_`.
    mse_path_ : (s, folds) array
        The weighted mean squared error on the rows left out. A fold is skipped if its training
        or test rows have no weight. The choice holds even where these squares overflow or vanish.
    solution_ : poafd.Solution
        The final path, with its `summary()` and `plot()`.
    n_features_in_ : int
    feature_names_in_ : (n,) array
        If X has strings for names.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from poafd.estimators import POAFDRegressorCV
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = POAFDRegressorCV(max_terms=4).fit(X, y)
    >>> model.sizes_.tolist(), model.mse_path_.shape
    ([0, 1, 2, 3, 4], (5, 5))
    """

    def __init__(
        self,
        max_terms: int | None = None,
        *,
        cv: Any = None,
        min_share: float | None = None,
        fit_intercept: bool = True,
        rule: Rule = "poafd",
        include: Any = None,
        exclude: Any = None,
        groups: Any = None,
        ridge: Any = 0.0,
        search: str = "forward",
        rcond: float | None = None,
        n_threads: int | None = None,
    ) -> None:
        self.max_terms = max_terms
        self.cv = cv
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
    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> POAFDRegressorCV:
        """Find the best size, and fit it.

        Parameters
        ----------
        X : (m, n) array, data frame or sparse matrix
        y : (m,) array_like
        sample_weight : (m,) array_like, optional
            They weigh the rows in the fits and in the errors.
        **params
            For the splitter, such as the ``groups`` of the rows. As in ``LassoCV``, they need
            ``sklearn.set_config(enable_metadata_routing=True)``.

        Returns
        -------
        self
        """
        X, y, options = self._validated(X, y, sample_weight, multi_output=False)
        self._check_finite(X)
        splits = list(check_cv(self.cv).split(X, y, **self._for_splitter(sample_weight, params)))
        self.ridges_, least = self._ridges(X, options), np.inf
        for k, ridge in enumerate(self.ridges_.tolist()):
            options["ridge"] = ridge
            sizes, roots, unit = self._errors_by_size(X, y, options, splits)
            errors = column_norms(roots.T)
            if k == 0 or errors.min() * (1 + _TIE) < least:
                least, self.ridge_, self.sizes_ = errors.min(), ridge, sizes
                self.max_terms_ = int(sizes[np.argmax(errors <= least * (1 + _TIE))])
                with np.errstate(over="ignore", under="ignore"):
                    self.mse_path_ = np.square(roots * unit)
        options["max_terms"], options["ridge"] = self.max_terms_, self.ridge_
        self.solution_ = fit = self._solution(X, y, Selection.SOLVE, options)
        self.coef_, self.intercept_ = fit.coef.copy(), fit.intercept
        self.order_ = fit.support.copy()
        return self

    def get_metadata_routing(self) -> Any:
        """Tells scikit-learn that `fit` passes metadata on to the splitter."""
        to_split = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        # `check_cv` would use up splits that come from a generator.
        splitter = self.cv if hasattr(self.cv, "get_metadata_routing") else check_cv(None)
        return router.add(splitter=splitter, method_mapping=to_split)

    def _for_splitter(self, sample_weight: Any, params: dict[str, Any]) -> dict[str, Any]:
        if get_config()["enable_metadata_routing"]:
            splitter = getattr(self.cv, "get_metadata_routing", None)
            if splitter and splitter().consumes("split", ["sample_weight"]):
                params = params | {"sample_weight": sample_weight}
            return dict(process_routing(self, "fit", **params).splitter.split)
        if params:
            raise ValueError(
                f"fit passes {', '.join(params)} to the splitter only after "
                "sklearn.set_config(enable_metadata_routing=True); set that, or give cv the splits"
            )
        return {}

    def _ridges(self, X: Any, options: Options) -> Array:
        if isinstance(self.ridge, str):
            choice("ridge", self.ridge, ("auto",))
            # The residual after no column is each column's own norm, about its mean or about zero.
            columns = np.linspace(0, X.shape[1] - 1, min(X.shape[1], _SAMPLED_COLUMNS)).astype(int)
            fits = solve_many(
                np.empty((X.shape[0], 0)),
                X[:, columns],
                intercept=options["intercept"],
                weights=options["weights"],
            )
            return np.unique(_SHARES * np.mean(np.square(fits.residual_norm)))
        given = [size("ridge", ridge) or 0.0 for ridge in np.ravel(np.array(self.ridge, object))]
        if not given:
            raise ValueError('ridge is empty; give a number, several, or "auto"')
        return np.array(given)

    def _check_finite(self, X: Any) -> None:
        """Before the folds, each of which would count the rows in its own way."""
        if np.isfinite(X.data if is_sparse(X) else X).all():
            return
        if is_sparse(X):
            entries = X.tocoo()
            k = np.argmin(np.isfinite(entries.data))
            row, column = entries.row[k], entries.col[k]
        else:
            row, column = np.argwhere(~np.isfinite(X))[0]
        raise ValueError(non_finite("X", row, column, X[row, column], self._names()))

    def _errors_by_size(
        self, X: Any, y: Array, options: Options, splits: list[Any]
    ) -> tuple[Array, Array, float]:
        """The sizes, the root mean squared error of each in each fold, and the unit of those."""
        settings = checked(options, Outline(X.shape[1], (), y.dtype, self._names()))
        weights, forced = settings["weights"], _forced(settings)
        mass = np.ones(len(y)) if weights is None else weights
        # In these units, no factor or coefficient of a fold is out of range unless X is.
        heaviest = binade(float(mass.max()) ** 0.5) ** 2
        mass = mass / heaviest
        scaled = np.where(mass > 0, y, 0)
        unit = binade(float(np.abs(scaled).max()))
        scaled = (scaled / np.array([unit])).astype(y.dtype)
        least, curves = len(settings["include"]), []
        for train, test in splits:
            if not (mass[train].any() and mass[test].any()):
                continue
            fold = options.copy()
            fold["weights"], fold["refine"] = None if weights is None else mass[train], False
            fold["ridge"] = settings["ridge"] / heaviest
            test = np.arange(len(y))[test][mass[test] > 0]
            roots = np.sqrt(mass[test])
            held_out = X[test], scaled[test], roots / column_norms(roots)
            if self._is_forward():
                if settings["ridge"] and self.max_terms is None:
                    fold["max_terms"] = max(int(np.count_nonzero(mass)), len(forced))
                record = single(
                    self._select(X[train], scaled[train], Selection.SOLVE, fold, audit=False)
                )
                least = max(least, len(forced.intersection(record["support"].tolist())))
                curves.append(_errors(record, *held_out))
            else:
                sets = self._subsets(X[train], scaled[train], fold)
                least = max(least, sets.sizes[0])
                curves.append(_errors_of_subsets(sets, *held_out))
        if not curves:
            raise ValueError("cv has no split with weighted rows on both sides; use other splits")
        sizes = np.arange(least, max(least + 1, *map(len, curves)))
        # A path that has ended gives its last fit for every larger size.
        return sizes, np.column_stack([curve.take(sizes, mode="clip") for curve in curves]), unit


def _forced(settings: dict[str, Any]) -> set[int]:
    """The included columns, and the rest of their groups."""
    if settings["groups"] is None:
        return set(settings["include"])
    begun = {settings["groups"][j] for j in settings["include"]}
    return {j for j, label in enumerate(settings["groups"]) if label in begun}


def _errors_of_subsets(sets: Subsets, X: Any, y: Array, roots: Array) -> Array:
    """As `_errors`. A size that is absent gives the fit of the one before."""
    errors = [column_norms(roots * (y - fit.predict(X))) for fit in sets]
    if sets.criterion == "min_share":
        # Each size gives the best subset up to it.
        scores = [row.criterion for row in sets.summary()]
        errors = [errors[np.argmin(scores[: k + 1])] for k in range(len(errors))]
    places = np.searchsorted(sets.sizes, np.arange(sets.sizes[-1] + 1), side="right") - 1
    return np.take(errors, places, mode="clip")


def _errors(record: Record, X: Any, y: Array, roots: Array) -> Array:
    """(L + 1,) The norms of the errors that `max_terms` = 0, 1, ... L would have made."""
    amounts = record["projections" if record["orthogonal"] else "values"]
    triangle = record["factors"] if record["orthogonal"] else None
    stages = [triangle, amounts.ravel(), record["intercepts"].ravel()]
    x = System(X[:, record["support"]], y, "y").x
    errors = _core.held_out_errors(x, np.array(y, float), np.array(roots, float), stages)
    # A size that falls inside a group gives the fit before that group.
    ends = step_ends(record)
    return np.take(errors, ends[np.searchsorted(ends, np.arange(len(errors)), side="right") - 1])
