"""Where a criterion does not mean what its user takes it to."""

import pickle

import numpy as np
import pytest
from oracles import gaussian

import poafd
from poafd import AccuracyWarning

da = pytest.importorskip("dask.array")


@pytest.mark.parametrize("intercept", [False, True])
def test_a_run_to_an_exact_fit_of_wide_data_warns(rng, intercept):
    X, options = gaussian(rng, (100, 200)), {"criterion": "ebic", "intercept": intercept}
    y = X @ 0.8 ** np.arange(200) + 1e-3 * gaussian(rng, 100)
    ordinary = X[:, :12].sum(axis=1) + 0.1 * gaussian(rng, 100)
    with pytest.warns(AccuracyWarning, match="ebic.* columns in, with only 100 rows"):
        assert len(poafd.solve(X, y, **options).support) >= 80
    with pytest.warns(AccuracyWarning, match="columns in for target 1"):
        poafd.solve_many(X, np.c_[ordinary, y], **options)
    assert len(poafd.solve(X, ordinary, **options).support) < 20
    assert len(poafd.solve(X, y, max_terms=30, **options).support) == 30


def test_counts_hide_an_exact_fit_only_of_a_few_cells(rng):
    X, y = gaussian(rng, (40, 90)), gaussian(rng, 40)
    with pytest.warns(AccuracyWarning, match="with only 40 rows"):
        poafd.solve(X, y, weights=np.full(40, 50), criterion="ebic")
    assert len(poafd.solve(X[:6], y[:6], weights=np.full(6, 50), criterion="ebic").support) == 6


def streamed(X, y, weights, **options):
    rows = poafd.Accumulator()
    rows.update(X, y, weights=weights)
    return pickle.loads(pickle.dumps(rows)).solve(**options)


def on_dask(X, y, weights, **options):
    return poafd.solve(da.from_array(X, 50), y, weights=da.from_array(weights, 70), **options)


@pytest.mark.parametrize(
    "function",
    [poafd.solve, poafd.solve_many, poafd.stepwise, poafd.best_subsets, streamed, on_dask],
)
def test_survey_weights_warn_and_counts_do_not(rng, function):
    X, y, weights = gaussian(rng, (200, 5)), gaussian(rng, 200), rng.uniform(500, 1500, 200)
    # Their sum is a whole number, as that of weights which are scaled to a population is.
    halves = weights.round() + 0.5
    with pytest.warns(AccuracyWarning, match="not whole numbers is far more than the 200 rows"):
        function(X, y, weights=halves, criterion="bic")
    for quiet in weights.round(), weights / weights.mean():
        function(X, y, weights=quiet, criterion="bic")


def test_survey_weights_are_silent_until_a_criterion_is_shown(rng):
    X, y, weights = gaussian(rng, (50, 3)), gaussian(rng, 50), rng.uniform(500, 1500, 50)
    fit = poafd.solve(X, y, weights=weights)
    with pytest.warns(AccuracyWarning, match="summary.* far more than"):
        fit.summary()
