"""`nnls`, against its conditions of optimality and against enumeration."""

import itertools
import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from oracles import assert_close, conditioned, double, gaussian, norm
from regression_oracle import augmented

import poafd

KINDS = {
    "gaussian": lambda rng, m, n: gaussian(rng, (m, n)),
    "positive": lambda rng, m, n: rng.random((m, n)),
    "single": lambda rng, m, n: rng.random((m, n), np.float32),
    "badly scaled": lambda rng, m, n: rng.random((m, n)) * 10.0 ** rng.uniform(-120, 120, n),
    "repeated": lambda rng, m, n: np.tile(gaussian(rng, (m, n)), 3),
    "opposite": lambda rng, m, n: np.hstack([X := gaussian(rng, (m, n)), -X, 0 * X]),
    "small integers": lambda rng, m, n: rng.integers(-1, 2, (m, n)).astype(float),
    "low rank": lambda rng, m, n: rng.random((m, 2)) @ rng.random((2, n)),
    "ill-conditioned": lambda rng, m, n: conditioned(rng, m, n, 1e5),
    "decays": lambda rng, m, n: np.exp(-np.outer(np.linspace(0, 5, m), np.geomspace(0.1, 30, n))),
}


def assert_optimal(X, y, w):
    X, y = double(X), double(y)
    slopes = X.T @ (y - X @ w) / np.maximum(np.linalg.norm(X, axis=0), 1e-300)
    assert (w >= 0).all()
    assert np.where(w > 0, abs(slopes), slopes).max() <= 1e-9 * norm(y)


@pytest.mark.parametrize("targets", [1, 9])
@pytest.mark.parametrize("shape", [(2, 2), (40, 12), (12, 40), (150, 150), (60, 700), (160, 1500)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_conditions_of_optimality_hold(rng, kind, shape, targets):
    X = KINDS[kind](rng, *shape)
    unit = X / np.maximum(np.linalg.norm(X, axis=0), 1e-300)
    inside = unit @ np.maximum(gaussian(rng, (X.shape[1], targets)), 0)
    for Y in inside, inside + 0.1 * gaussian(rng, inside.shape), gaussian(rng, inside.shape):
        Y = Y.astype(X.dtype)
        W, norms = poafd.nnls(X, Y)
        for y, w, residual_norm in zip(Y.T, W.T, norms, strict=True):
            assert_optimal(X, y, w)
            assert_close(residual_norm, norm(y - X @ w), 1e-9, norm(y))


@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10, 1e-12])
@pytest.mark.parametrize("shape", [(40, 200), (150, 750)])
@pytest.mark.parametrize("options", [{}, {"tol": 0.0}])
def test_nearly_opposite_columns_are_passed_over_where_others_fit(rng, gap, shape, options):
    A, y = gaussian(rng, shape), gaussian(rng, shape[0])
    X = np.c_[A, gap * gaussian(rng, shape) - A]
    assert norm(y - X @ poafd.nnls(X, y, **options).coef) < 1e-10 * norm(y)


def test_it_is_the_best_of_all_feasible_supports():
    values = [-2.0, -1.0, 0.0, 1.0, 3.0]
    for entries in itertools.islice(itertools.product(values, repeat=6), 0, None, 23):
        X, y = np.reshape(entries[:4], (2, 2)), np.array(entries[4:])
        fits = (X[:, s] @ np.maximum(np.linalg.pinv(X[:, s]) @ y, 0) for s in ([0], [1], [0, 1]))
        w, residual_norm = poafd.nnls(X, y)
        least = min(norm(y), *(norm(y - fit) for fit in fits))
        assert [residual_norm, norm(y - X @ w)] == pytest.approx([least, least], abs=1e-14)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("ridge", [0, 2])
@pytest.mark.parametrize("shape", [(50, 8), (9, 20), (150, 1200)])
def test_the_options_are_those_of_the_augmented_problem(rng, shape, ridge, kind):
    X, Y = rng.normal(30, 1, shape), gaussian(rng, (shape[0], 2)) - 7
    Y[3, 1], options = np.nan, {"intercept": True, "ridge": ridge}
    weights = rng.random(shape[0])
    out = poafd.nnls(kind(X), Y, weights=weights, missing="drop", **options)
    for t, y in enumerate(Y.T):
        kept = ~np.isnan(y)
        A, b = augmented(X[kept], y[kept], weights=weights[kept], **options)
        assert_optimal(A, b, out.coef[:, t])
        misses = (y - out.predict(X)[:, t])[kept]
        assert abs(weights[kept] @ misses) < 1e-10
        assert out.residual_norm[t] == pytest.approx(norm(misses * weights[kept] ** 0.5), abs=1e-10)


def test_it_can_stop_early(rng):
    X = rng.random((60, 200))
    y = X[:, [5, 90, 140]] @ [9, 6, 3] + 0.01 * gaussian(rng, 60)
    three = poafd.nnls(X, y, tol=0.1)
    assert np.flatnonzero(three.coef).tolist() == [5, 90, 140]
    assert_close(
        three.coef[[5, 90, 140]], np.linalg.lstsq(X[:, [5, 90, 140]], y, rcond=None)[0], 1e-12
    )
    assert np.count_nonzero(poafd.nnls(X, y, max_terms=2).coef) == 2
    assert three.residual_norm < poafd.nnls(X, y, rtol=0.2).residual_norm <= 0.2 * norm(y)


def test_it_stands_in_for_scipys(rng):
    X, y = gaussian(rng, (30, 10)), gaussian(rng, 30)
    rows = poafd.Accumulator()
    rows.update(X, y)
    expected = scipy.optimize.nnls(X, y)
    for out in poafd.nnls(X, y), pickle.loads(pickle.dumps(poafd.nnls(X.tolist(), y))), rows.nnls():
        coef, residual_norm = out
        assert_close(coef, expected[0], 1e-12)
        assert isinstance(residual_norm, float) and out[1] == pytest.approx(expected[1])
    assert poafd.nnls(np.empty((3, 0)), [0, 3, 4])[1] == 5
    assert poafd.nnls(np.empty((0, 2)), [])[0].tolist() == [0, 0]
    with pytest.raises(TypeError, match="real data"):
        poafd.nnls(X * 1j, y)


@pytest.mark.parametrize("gap", [1e-9, 1e-12, 1e-14])
@pytest.mark.parametrize("targets", [1, 40])
def test_the_residual_is_that_of_the_coefficients_returned(rng, gap, targets):
    X, Y = np.array([[1, -1], [1, -1 + gap]]) * rng.random(2), gaussian(rng, (2, targets))
    exact = np.vectorize(Fraction, [object])
    W, norms = poafd.nnls(X, Y)
    left = (exact(Y) - exact(X) @ exact(W)).astype(float)
    np.testing.assert_allclose(norms, np.linalg.norm(left, axis=0), rtol=1e-6, atol=1e-11)
    alone = [min(poafd.nnls(X[:, [j]], y)[1] for j in (0, 1)) for y in Y.T]
    assert (norms <= 1.02 * np.array(alone) + 1e-11).all()


def test_scipys_limit_on_iterations_is_ignored():
    assert poafd.nnls(np.eye(3), [1, -2, 3], maxiter=1).coef.tolist() == [1, 0, 3]
