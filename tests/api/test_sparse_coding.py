"""Short pursuits of many targets on a small dictionary, with and without gaps of their own."""

import numpy as np
import pytest
from oracles import assert_close, correlated, double, gaussian, norm
from regression_oracle import assert_forward_selection, augmented

import poafd

P = 70


def cosines():
    """An overcomplete dictionary for patches of 6 × 6, whose neighbours are nearly parallel."""
    waves = np.cos(np.outer(np.arange(6) + 0.4, np.arange(10)) * np.pi / 10)
    return np.kron(waves, waves)


def patches(rng):
    """Bright and smooth, so that the first column takes nearly all."""
    return 100 + gaussian(rng, (6, 6, P)).cumsum(0).cumsum(1).reshape(36, P)


def with_gaps(rng, Y, share=0.4):
    return np.where(rng.random(Y.shape) < share, np.nan, Y)


def assert_same_path(fit, alone):
    """`solve` takes the general loop, and refines in extra precision."""
    assert (fit.support.tolist(), fit.stop_reason) == (alone.support.tolist(), alone.stop_reason)
    rtol = max(1e-9, 2 * np.finfo(fit.coef.dtype).eps)
    assert_close(fit.residual_norms, alone.residual_norms, rtol)
    for name in "coef", "projections", "coef_norms":
        assert_close(getattr(fit, name), getattr(alone, name), rtol)
    half = len(fit.support) // 2
    for ours, theirs in (fit, alone), (fit.at(half), alone.at(half)):
        assert_close(np.r_[ours.coef, ours.intercept], np.r_[theirs.coef, theirs.intercept], rtol)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["patches", "offsets", "tall"])
def test_each_target_is_fitted_as_by_householder(rng, kind, dtype, intercept, gaps):
    X, Y = cosines()[:, int(intercept) :], patches(rng)
    if kind != "patches":
        X = correlated(rng, *{"offsets": (40, 131), "tall": (150, 32)}[kind], 0.8)
        X, Y = X + 9 * (np.arange(X.shape[1]) % 3 == 0), 5 + gaussian(rng, (len(X), P))
    X, Y = X.astype(dtype), (with_gaps(rng, Y) if gaps else Y).astype(dtype)
    options = {"max_terms": 7, "intercept": intercept, "missing": "drop"}
    fits = poafd.solve_many(X, Y, **options)
    for t in range(0, P, 9):
        kept = ~np.isnan(Y[:, t])
        assert_forward_selection(fits[t], X[kept], Y[kept, t], 7, intercept=intercept)
        assert_same_path(fits[t], poafd.solve(X, Y[:, t], **options))
    assert np.array_equal(fits.coef, poafd.solve_many(X, Y, n_threads=1, **options).coef)


STOPS = [{"tol": 3}, {"rtol": 0.3}, {"tol": 2, "rtol": 0.01, "max_terms": 5}, {"max_terms": 0}]
STOPS += [{"rtol": 1}, {"tol": 1e-9}, {"max_terms": 40}, {"max_terms": 6, "rcond": 0.3}]


@pytest.mark.parametrize("stop", STOPS, ids=str)
@pytest.mark.parametrize("more", ["gaps", "weights", "both"])
def test_the_options_mean_what_they_do_for_one_target(rng, stop, more):
    X, Y = correlated(rng, 30, 70, 0.7), gaussian(rng, (30, P)) + 1
    options = stop | {"intercept": True, "exclude": range(0, 70, 3), "missing": "drop"}
    if more != "weights":
        Y, X[4, 1] = with_gaps(rng, Y, 0.2), np.nan
    if more != "gaps":
        options["weights"] = rng.integers(0, 9, 30)
    fits = poafd.solve_many(X, Y, **options)
    for t in range(0, P, 7):
        alone = poafd.solve(X, Y[:, t], **options)
        assert_same_path(fits[t], alone)
        assert str(fits[t].summary()).split("\n")[0] == str(alone.summary()).split("\n")[0]


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("stop", [{"max_terms": 3}, {"max_terms": 5}, {"rtol": 1e-10}], ids=str)
def test_exact_fits_keep_their_digits(rng, stop, gaps):
    X, W = gaussian(rng, (120, 90)), np.zeros((90, P))
    for w in W.T:
        w[rng.choice(90, 3, replace=False)] = 100, -1, 0.1
    Y = with_gaps(rng, X @ W) if gaps else X @ W
    fits = poafd.solve_many(X, Y, missing="drop", **stop)
    assert np.array_equal(fits.coef != 0, W != 0)
    assert np.abs(fits.coef - W).max() < 1e-13 and fits.residual_norm.max() < 1e-12


@pytest.mark.parametrize("gaps", [False, True])
def test_doubtful_targets_among_the_others_are_fitted_as_alone(rng, gaps):
    X, Y = gaussian(rng, (40, 60)), gaussian(rng, (40, P))
    X[:, 50], X[:, 51], X[:, 52], X[2:, 53] = X[:, 0], 0, X[:, 1] + 1e-9 * X[:, 2], 0
    X[:, 54] *= 1e-170 if gaps else 1e-30
    Y[:, :2] += 5 * X[:, :2]
    Y[:, 2], Y[:, 3], Y[:, 4] = 0, 1e200 * Y[:, 3], 1e-200 * Y[:, 4]
    Y[:, 5] += 5 * X[:, 54] / norm(X[:, 54]) * 6
    Y = with_gaps(rng, Y, 0.1) if gaps else Y
    for A in X, np.delete(X, 54, axis=1):
        fits = poafd.solve_many(A, Y, max_terms=4, missing="drop")
        for t in range(20):
            assert_same_path(fits[t], poafd.solve(A, Y[:, t], max_terms=4, missing="drop"))


def test_coherent_columns_get_the_digits_of_lapack(rng):
    X = np.exp(-(((np.linspace(0, 1, 80)[:, None] - np.linspace(0, 1, 25)) / 0.07) ** 2))
    Y = X @ gaussian(rng, (25, P)) + 0.01 * gaussian(rng, (80, P))
    for y, fit in zip(Y.T, poafd.solve_many(X, Y, max_terms=20), strict=True):
        A, b = augmented(double(X)[:, fit.support], y)
        coef, rss, *_ = np.linalg.lstsq(A, b, None)
        assert_close(fit.coef[fit.support], coef, 1e-13)
        assert fit.residual_norm == pytest.approx(rss[0] ** 0.5, rel=1e-12)
