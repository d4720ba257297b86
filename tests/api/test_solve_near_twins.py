"""A pursuit that nearly equal columns have kept from the least residual says so."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from oracles import gaussian, near_twins, norm

import poafd

WARNING = "not a least-squares solution"


def twinned(rng, m, n, gap, dtype=float):
    half = gaussian(rng, (m, n // 2), dtype)
    return np.hstack([half, half + gap * gaussian(rng, (m, n // 2), dtype)])


def least_residual(X, y):
    return norm(y - X @ np.linalg.lstsq(X, y, rcond=None)[0])


def streamed(X, y):
    rows = poafd.Accumulator()
    rows.update(X, y)
    return rows.solve()


ROUTES = {
    "dense": poafd.solve,
    "sparse": lambda X, y: poafd.solve(scipy.sparse.csc_array(X), y),
    "streamed": streamed,
    "joint": lambda X, y: poafd.solve_joint(X, y[:, None]),
    "intercept": lambda X, y: poafd.solve(X, y + 1e3, intercept=True),
    "units": lambda X, y: poafd.solve(X * 2.0 ** np.linspace(-600, 600, X.shape[1]).round(), y),
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(60, 200), (100, 3000)])
def test_a_fit_that_twins_have_spoilt_gets_a_warning(rng, route, dtype, shape):
    m, n = shape
    X = np.tile(twinned(rng, m, 200, 1e-12, dtype), n // 200)
    y = gaussian(rng, m, dtype)
    with pytest.warns(poafd.AccuracyWarning, match=WARNING):
        fit = ROUTES[route](X, y)
    assert fit.stop_reason == "converged"
    assert fit.residual_norm > 1e6 * least_residual(X, y)


def test_the_warning_names_the_targets_and_stays_out_of_the_result(rng):
    X = twinned(rng, 60, 200, 1e-12)
    Y = np.c_[X[:, 3], rng.standard_normal((60, 2))]
    with pytest.warns(poafd.AccuracyWarning, match="2 of 3 targets, the first being 1") as caught:
        fits = poafd.solve_many(X, Y)
    assert f"stays at {fits.residual_norm[1]:.3g}" in str(caught[0].message)
    assert b"attainable" not in pickle.dumps(fits)


def test_each_remedy_ends_the_warning(rng):
    X, y = twinned(rng, 60, 200, 1e-12), rng.standard_normal(60)
    assert norm(y - X @ poafd.solve(X, y, rcond=1e-9).coef) < 1e-12
    assert norm(y - X @ poafd.min_norm(X, y).coef) < 1e-12
    assert poafd.solve(X, y, max_norm=100).stop_reason == "max_norm"
    assert poafd.solve(X, y, max_terms=5).stop_reason == "max_terms"


@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10])
def test_twins_that_do_no_harm_get_no_warning(rng, gap):
    for _ in range(20):
        X, y = near_twins(rng, gap), rng.standard_normal(200)
        assert poafd.solve(X, y).residual_norm == pytest.approx(least_residual(X, y), rel=1e-4)


@pytest.mark.parametrize("shape", [(50, 30), (200, 60), (400, 1000)])
def test_smooth_columns_that_hide_the_rest_get_a_warning(shape):
    m, n = shape
    X, y = 1 / (1 + np.arange(m)[:, None] + np.arange(n)), np.sin(np.linspace(0, 7, m))
    with pytest.warns(poafd.AccuracyWarning, match=WARNING):
        fit = poafd.solve(X, y)
    assert fit.residual_norm > 1.1 * least_residual(X, y)
