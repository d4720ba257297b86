"""The estimators on frames as they come, in scikit-learn's routing, and as pysindy's optimizer."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import assert_close, gaussian

sklearn = pytest.importorskip("sklearn")

from sklearn.model_selection import GroupKFold, cross_validate  # noqa: E402
from sklearn.utils import get_tags  # noqa: E402

import poafd  # noqa: E402
from poafd.estimators import POAFDRegressor, POAFDRegressorCV, POAFDSelector  # noqa: E402

ESTIMATORS = [POAFDRegressor, POAFDRegressorCV, POAFDSelector]
DAYS = [datetime.date(2020, 1, day) for day in (1, 3, 2)] * 10


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize(
    "column",
    [
        pd.Series(pd.Categorical([10, 30, 20] * 10)),
        pd.Series(["10", "30", "20"] * 10),
        pl.Series(["10", "30", "20"] * 10),
        pl.Series(["10", "30", "20"] * 10, dtype=pl.Enum(["10", "30", "20"])),
        pl.Series(DAYS),
    ],
    ids=lambda column: str(column.dtype)[:8],
)
def test_labels_that_are_fitted_as_quantities_are_named(rng, kind, column):
    library, x = pd if isinstance(column, pd.Series) else pl, gaussian(rng, 30)
    with pytest.warns(poafd.AccuracyWarning, match='X has .* in column "site", whose labels'):
        kind(2).fit(library.DataFrame({"x": x, "site": column}), x)
    kind(2).fit(library.DataFrame({"x": x, "site": [10, 30, 20] * 10, "on": x > 0}), x)


@pytest.mark.parametrize("library", ["narwhals", "xarray", "dask.dataframe"])
def test_a_wrapped_frame_has_names_and_its_index_is_ignored(rng, library):
    pytest.importorskip("pandas", minversion="2" if library == "dask.dataframe" else "1")
    module = pytest.importorskip(library)
    wrap = {
        "narwhals": lambda data: module.from_native(data),
        "xarray": lambda data: module.DataArray(data),
        "dask.dataframe": lambda data: module.from_pandas(data, npartitions=2),
    }[library]
    X = pd.DataFrame(gaussian(rng, (20, 2)), columns=["a", "b"])
    y = (3 * X.b).set_axis(range(50, 70))
    model, selector = POAFDRegressor().fit(wrap(X), y), POAFDSelector(1).fit(wrap(X), y)
    assert_close(model.predict(wrap(X)), y.to_numpy(), 1e-13)
    assert selector.get_feature_names_out().tolist() == ["b"]
    for method in model.predict, selector.transform:
        with pytest.raises(ValueError, match="same order"):
            method(wrap(X[["b", "a"]]))


def test_groups_of_rows_are_routed_to_the_splitter(rng):
    X, y, groups = gaussian(rng, (60, 4)), gaussian(rng, 60), np.arange(60) % 6
    model, weights = POAFDRegressorCV(cv=GroupKFold(3)), rng.integers(1, 4, 60)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        model.fit(X, y, groups=groups)
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=True).set_score_request(sample_weight=False)
        params = {"groups": groups, "sample_weight": weights}
        outer = cross_validate(
            model, X, y, cv=GroupKFold(2), params=params, return_estimator=True, return_indices=True
        )
        assert POAFDRegressorCV().fit(X, y, weights).mse_path_.shape == (5, 5)
    for inner, rows in zip(outer["estimator"], outer["indices"]["train"], strict=True):
        splits = GroupKFold(3).split(X[rows], y[rows], groups[rows])
        expected = POAFDRegressorCV(cv=splits).fit(X[rows], y[rows], weights[rows])
        assert_close(inner.mse_path_, expected.mse_path_, 1e-14)


def test_the_tags_say_which_take_several_targets():
    models = POAFDSelector(), POAFDSelector(search="swap"), POAFDRegressor(search="swap")
    assert [get_tags(model).target_tags.multi_output for model in models] == [True, False, True]


def test_a_search_serves_each_of_several_targets(rng):
    X = gaussian(rng, (40, 6))
    coef = np.array([[0, 2, 0, 0, 1, 0], [3, 0, 0, -1, 0, 0]])
    model = POAFDRegressor(2, search="swap").fit(X, X @ coef.T + [5, 6])
    assert_close(np.c_[model.coef_, model.intercept_], np.c_[coef, [5, 6]], 1e-13)
    assert [fit.support.tolist() for fit in model.solution_] == [[1, 4], [0, 3]]
    assert POAFDRegressor(2, search="swap").fit(X, X[:, :1]).coef_.shape == (6,)


def test_a_search_by_size_takes_any_weights_in_silence(rng):
    X, y, weights = gaussian(rng, (40, 4)), gaussian(rng, 40), rng.uniform(500, 1500, 40)
    for scale in 1, 1e-5:
        POAFDRegressor(2, search="swap").fit(X, y, scale * weights)
        POAFDRegressorCV(2, search="swap").fit(X, y, scale * weights)


@pytest.mark.parametrize("search", ["forward", "swap"])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_min_share_keeps_the_terms_that_explain_so_much(rng, kind, search):
    X = np.linalg.qr(np.c_[np.ones(60), gaussian(rng, (60, 5))])[0][:, 1:]
    y = X @ np.sqrt([0.01, 0.6, 0.04, 0.35, 0])
    for share, order in (0.15, [1, 3]), (0.5, [1]):
        assert kind(min_share=share, search=search).fit(X, y).order_.tolist() == order


@pytest.mark.parametrize("search", ["forward", "swap"])
@pytest.mark.parametrize("kind", [POAFDRegressor, POAFDSelector])
def test_ric_finds_more_terms_than_the_default_size_under_survey_weights(rng, kind, search):
    X, weights = gaussian(rng, (300, 60)), rng.uniform(500, 1500, 300)
    y = X[:, :25].sum(axis=1) + 0.1 * gaussian(rng, 300)
    model = kind(criterion="ric", search=search).fit(X, y, weights)
    assert sorted(model.order_) == list(range(25))


@pytest.fixture(scope="module")
def lorenz():
    """A trajectory, and the coefficients of 1, x, y, z, xx, xy, xz, yy, yz and zz."""
    from scipy.integrate import solve_ivp

    def velocity(_, s):
        return 10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]

    times, coef = np.arange(0, 4, 0.002), np.zeros((3, 10))
    coef[[0, 0, 1, 1, 1, 2, 2], [1, 2, 1, 2, 6, 3, 5]] = -10, 10, 28, -1, -1, -8 / 3, 1
    return solve_ivp(velocity, (0, 4), [-8, 8, 27], t_eval=times, rtol=1e-9).y.T, coef


@pytest.mark.parametrize("search", ["forward", "swap"])
@pytest.mark.parametrize("ensemble", [False, True])
def test_pysindy_finds_the_equations_of_lorenz(lorenz, search, ensemble):
    sindy, (states, coef) = pytest.importorskip("pysindy"), lorenz
    optimizer = POAFDRegressor(min_share=1e-5, search=search)
    if ensemble:
        optimizer = sindy.EnsembleOptimizer(optimizer, bagging=True, n_models=3)
    differences = sindy.FiniteDifference(drop_endpoints=True)
    model = sindy.SINDy(optimizer, differentiation_method=differences).fit(states, t=0.002)
    np.testing.assert_allclose(model.coefficients(), coef, rtol=0.01)
    assert model.complexity == 7


def test_pysindy_with_one_state_and_no_constant_term():
    sindy, states = pytest.importorskip("pysindy"), np.exp(-0.01 * np.arange(200))[:, None]
    library, optimizer = (
        sindy.PolynomialLibrary(include_bias=False),
        POAFDRegressor(1, search="swap"),
    )
    with pytest.warns(poafd.AccuracyWarning, match="fit_intercept=False"):
        sindy.SINDy(optimizer, library).fit(states, t=0.01)
    model = sindy.SINDy(optimizer.set_params(fit_intercept=False), library).fit(states, t=0.01)
    np.testing.assert_allclose(model.coefficients(), [[-1, 0]], rtol=1e-3)
