"""The fields and methods of `Solution`."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
from oracles import (
    EPS,
    assert_close,
    condition,
    conditioned,
    correlated,
    forward_error,
    gaussian,
    matching_pursuit,
    norm,
    path_along,
    planted,
    refit,
    rounding,
)

import poafd

ARRAYS = ["coef", "support", "projections", "residual_norms", "coef_norms"]
SHAPES = [(50, 16), (4001, 35), (75, 1400)]


@pytest.fixture(params=[np.float64, np.complex128])
def dtype(request):
    return request.param


@pytest.fixture(params=SHAPES, ids=str)
def solved(request, rng, dtype):
    m, n = request.param
    X = correlated(rng, m, n, 0.8, dtype) * rng.uniform(1, 5, n)
    y = 7 * gaussian(rng, m, dtype)
    return X, y, poafd.solve(X, y, max_terms=12)


@pytest.fixture
def fit(rng):
    return poafd.solve(gaussian(rng, (30, 8)), gaussian(rng, 30), max_terms=5)


def unrefined_error(X):
    """What a factor of the Gram matrix may lose."""
    return rounding(X) * condition(X) ** 2


def test_every_field_matches_lapack(solved):
    X, y, fit = solved
    assert isinstance(fit, poafd.Solution)
    assert (fit.support.shape, fit.support.dtype.kind) == ((12,), "i")
    path, (w, left) = path_along(X, y, fit.support), refit(X, y, fit.support)
    assert_close(fit.coef, w, forward_error(X[:, fit.support], y, w[fit.support]))
    for name in ("projections", "residual_norms", "coef_norms"):
        assert_close(getattr(fit, name), getattr(path, name), unrefined_error(X[:, fit.support]))
    assert isinstance(fit.residual_norm, float)
    assert fit.residual_norm == fit.residual_norms[-1]
    assert_close(fit.residual_norm, left, rounding(X))
    assert fit.coef_norms[0] == 0


@pytest.mark.parametrize("shape", [(120, 20), (6000, 30), (150, 1500)])
@pytest.mark.parametrize("noise", [1e-4, 1e-7, 1e-9, 1e-12, 0])
@pytest.mark.parametrize("refine", [None, False])
def test_a_residual_norm_near_zero_agrees_with_a_fresh_one(rng, shape, noise, refine):
    X = gaussian(rng, shape)
    y = planted(rng, X, np.ones(5))[0] + noise * gaussian(rng, len(X))
    fit = poafd.solve(X, y, max_terms=8, refine=refine)
    fresh = norm(y - X @ fit.coef)
    assert abs(fit.residual_norm - fresh) <= rounding(X) * norm(y)
    # A downdated norm may have lost half its digits, and no more.
    expected = path_along(X, y, fit.support).residual_norms
    np.testing.assert_allclose(
        fit.residual_norms, expected, rtol=np.sqrt(rounding(X)), atol=rounding(X) * norm(y)
    )


@pytest.mark.parametrize("k", [0, 1, 6, 12])
def test_at_is_the_fit_on_the_first_columns(solved, k):
    X, y, fit = solved
    earlier, (w, left) = fit.at(k), refit(X, y, fit.support[:k])
    tolerance = unrefined_error(X[:, fit.support])
    assert isinstance(earlier, poafd.Solution)
    assert np.array_equal(earlier.support, fit.support[:k])
    assert np.array_equal(earlier.projections, fit.projections[:k])
    assert np.array_equal(earlier.residual_norms, fit.residual_norms[: k + 1])
    assert np.array_equal(earlier.coef_norms, fit.coef_norms[: k + 1])
    assert_close(earlier.coef, w, tolerance)
    assert_close(earlier.residual_norm, left, tolerance)
    assert_close(earlier.basis(X), path_along(X, y, fit.support).basis[:, :k], tolerance)
    assert_close(earlier.at(k // 2).coef, refit(X, y, fit.support[: k // 2])[0], tolerance)


def test_at_refuses_a_step_that_was_never_taken(fit):
    with pytest.raises((ValueError, IndexError)):
        fit.at(6)
    with pytest.raises((TypeError, ValueError)):
        fit.at(1.5)


def test_at_replays_plain_matching_pursuit(rng, dtype):
    X, y = 3 * correlated(rng, 30, 4, 0.9, dtype), gaussian(rng, 30, dtype)
    fit = poafd.solve(X, y, rule="mp", max_terms=12)
    assert_close(fit.at(9).coef, matching_pursuit(X, y, 9)[1], 9 * rounding(X))


def test_predict_applies_the_coefficients_to_new_rows(rng, solved):
    X, _, fit = solved
    new = gaussian(rng, (7, X.shape[1]), X.dtype)
    assert_close(fit.predict(new), new @ fit.coef, rounding(new))
    assert_close(fit.predict(new.tolist()), new @ fit.coef, rounding(new))


def test_predict_counts_a_repeated_column_once(rng):
    X, y = correlated(rng, 30, 3, 0.9), gaussian(rng, 30)
    fit = poafd.solve(X, y, rule="mp", max_terms=10)
    assert_close(fit.predict(X), X @ matching_pursuit(X, y, 10)[1], 10 * rounding(X))


@pytest.mark.parametrize("method", ["predict", "basis"])
@pytest.mark.parametrize("columns", [7, 9])
def test_a_matrix_of_another_width_is_refused(fit, method, columns):
    with pytest.raises(ValueError, match="X"):
        getattr(fit, method)(np.ones((30, columns)))


def test_basis_is_gram_schmidt_in_the_order_chosen(solved):
    X, y, fit = solved
    U, tolerance = fit.basis(X), unrefined_error(X[:, fit.support])
    assert_close(U, path_along(X, y, fit.support).basis, tolerance)
    assert_close(U.conj().T @ y, fit.projections, tolerance)


@pytest.mark.parametrize("m", [40, 3000])
@pytest.mark.parametrize("cond", [1e5, 1e12])
def test_basis_is_orthonormal_however_ill_conditioned_the_columns(rng, m, cond, dtype):
    X = conditioned(rng, m, 15, cond, dtype)
    U = poafd.solve(X, gaussian(rng, m, dtype)).basis(X)
    assert_close(U.conj().T @ U, np.eye(15), rounding(X))
    assert_close(U @ (U.conj().T @ X), X, rounding(X))


def test_plain_matching_pursuit_has_no_basis():
    fit = poafd.solve(np.eye(3), [1, 2, 3], rule="mp", max_terms=2)
    with pytest.raises(ValueError, match="mp"):
        fit.basis(np.eye(3))


@pytest.mark.parametrize("name", [*ARRAYS, "residual_norm", "stop_reason"])
def test_fields_cannot_be_set_or_deleted(fit, name):
    with pytest.raises(AttributeError):
        setattr(fit, name, None)
    with pytest.raises(AttributeError):
        delattr(fit, name)


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_cannot_be_written(fit, name):
    for solution in (fit, fit.at(3), pickle.loads(pickle.dumps(fit))):
        with pytest.raises(ValueError, match="read-only"):
            getattr(solution, name)[0] = 1


@pytest.mark.parametrize("clone", [lambda fit: pickle.loads(pickle.dumps(fit)), copy.deepcopy])
def test_a_copy_has_the_same_fields_and_methods(solved, clone):
    X, _, fit = solved
    twin = clone(fit)
    for name in [*ARRAYS, "residual_norm", "stop_reason"]:
        assert np.array_equal(getattr(twin, name), getattr(fit, name))
    assert np.array_equal(twin.at(4).coef, fit.at(4).coef)
    assert np.array_equal(twin.basis(X), fit.basis(X))


@pytest.mark.parametrize("function", [poafd.solve, poafd.solve_many, poafd.solve_joint])
def test_a_result_keeps_neither_the_inputs_nor_a_copy(rng, function):
    X, y = gaussian(rng, (5000, 6)), gaussian(rng, (5000, 1))
    result, watchers = function(X, y), [weakref.ref(X), weakref.ref(y)]
    assert len(pickle.dumps(result)) < y.nbytes / 4
    del X, y
    gc.collect(0)
    assert all(watcher() is None for watcher in watchers)


def test_repr_is_short_and_says_why_the_run_stopped(rng):
    text = repr(poafd.solve(gaussian(rng, (200, 900)), gaussian(rng, 200), max_terms=150))
    assert "Solution" in text
    assert "max_terms" in text
    assert len(text) < 500


def test_a_single_column_of_targets_is_one_target(rng):
    X, y = gaussian(rng, (20, 5)), gaussian(rng, 20)
    assert_close(poafd.solve(X, y[:, None]).coef, poafd.solve(X, y).coef, EPS)


def test_nothing_is_printed(rng, any_solver, capfd):
    any_solver(conditioned(rng, 300, 20, 1e9, rank=12), gaussian(rng, 300))
    assert capfd.readouterr() == ("", "")
