"""The estimators' `ridge` and `search`."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracles import assert_close, correlated, gaussian
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import poafd
from poafd.estimators import POAFDRegressor, POAFDRegressorCV, POAFDSelector


@pytest.fixture
def data(rng):
    X = correlated(rng, 40, 9, 0.95)
    return X, X @ np.linspace(-1, 1, 9) + gaussian(rng, 40)


def test_with_no_stop_it_is_ridge_regression(data, rng):
    weights = rng.random(40)
    ours, theirs = (model.fit(*data, weights) for model in (POAFDRegressor(ridge=3), Ridge(3)))
    assert_close(ours.predict(data[0]), theirs.predict(data[0]), 1e-10)


@pytest.mark.parametrize("search", ["forward", "exact"])
def test_the_ridge_and_the_size_are_those_of_a_grid_search(data, search):
    grid = {"ridge": [0.0, 0.5, 5.0, 500.0], "max_terms": range(7)}
    theirs = GridSearchCV(
        POAFDRegressor(search=search), grid, scoring="neg_mean_squared_error"
    ).fit(*data)
    ours = POAFDRegressorCV(6, ridge=grid["ridge"], search=search).fit(*data)
    assert {"ridge": ours.ridge_, "max_terms": ours.max_terms_} == theirs.best_params_
    assert ours.mse_path_.mean(axis=1).min() == pytest.approx(-theirs.best_score_)
    assert_close(ours.coef_, theirs.best_estimator_.coef_, 1e-12)


def test_the_automatic_grid_follows_the_units_and_the_weights(data):
    X, y = data
    plain = POAFDRegressorCV(ridge="auto").fit(X, y)
    assert plain.ridges_[-1] == pytest.approx(len(X) * X.var(axis=0).mean()) and plain.ridge_ > 0
    scaled = POAFDRegressorCV(ridge="auto").fit(sp.csr_array(1e3 * X + 7), y, np.full(40, 16.0))
    assert scaled.ridge_ == pytest.approx(16e6 * plain.ridge_)
    assert_close(1e3 * scaled.coef_, plain.coef_, 1e-9)


def test_a_ridge_improves_the_prediction_of_spectra(reference_data):
    data = pd.read_csv(reference_data("regression/gasoline.csv"))
    models = (
        make_pipeline(StandardScaler(), POAFDRegressorCV(20, ridge=ridge)) for ridge in (0, "auto")
    )
    options = {"cv": KFold(5, shuffle=True, random_state=0), "scoring": "neg_mean_squared_error"}
    plain, ridged = (
        -cross_val_score(model, data.iloc[:, 1:], data.octane, **options).mean() for model in models
    )
    assert ridged < 0.8 * plain


def test_a_search_gives_the_subsets_of_the_function(data):
    sets = poafd.best_subsets(*data, intercept=True, criterion="aic")
    assert POAFDRegressor(3, search="exact").fit(*data).order_.tolist() == sets[3].support.tolist()
    chosen = POAFDSelector(criterion="aic", search="auto").fit(*data)
    assert chosen.order_.tolist() == sets.best.support.tolist()


def test_what_has_no_meaning_is_refused(data):
    refused = {
        "give max_terms": POAFDSelector(ridge=1),
        "search must be one of": POAFDRegressor(search="best"),
        "tol cannot be used with best_subsets": POAFDRegressor(tol=1, search="swap"),
        "ridge is empty": POAFDRegressorCV(ridge=[]),
        "ridge must be zero or more": POAFDRegressorCV(ridge=[1, -1]),
    }
    for message, model in refused.items():
        with pytest.raises(ValueError, match=message):
            model.fit(*data)


@pytest.mark.filterwarnings("ignore::poafd.AccuracyWarning")
@parametrize_with_checks(
    [POAFDRegressor(4, search="swap", ridge=0.01), POAFDRegressorCV(3, ridge="auto")]
)
def test_scikit_learns_checks_pass(estimator, check):
    check(estimator)


def test_a_criterion_that_the_default_size_cuts_short_warns(rng):
    X = gaussian(rng, (200, 45))
    y = X.sum(axis=1) + gaussian(rng, 200)
    with pytest.warns(poafd.AccuracyWarning, match="max_terms"):
        POAFDRegressor(criterion="bic", search="swap").fit(X, y)
    assert POAFDRegressor(45, criterion="bic", search="swap").fit(X, y).coef_.all()
    assert poafd.best_subsets(np.c_[X, X**2], y, include=range(25), search="swap").sizes[-1] == 35
