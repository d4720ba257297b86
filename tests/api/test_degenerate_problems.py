"""Problems with nothing to fit, with zero or repeated columns, or with equal singular values."""

import numpy as np
import pytest
from entry_points import METHODS, SELECTORS
from oracles import (
    assert_close,
    condition,
    forward_error,
    gaussian,
    norm,
    rounding,
    svd_solution,
    with_spectrum,
)

import poafd


@pytest.fixture(scope="module", params=[0, 1e-14, 1e-9])
def clustered(request):
    rng = np.random.default_rng(3)
    X = with_spectrum(rng, 310, 260, 1 + request.param * rng.random(260))
    y = gaussian(rng, 310)
    return X, y, np.linalg.solve(X.T @ X, X.T @ y)


def test_hundreds_of_nearly_equal_singular_values_are_solved(clustered, any_solver):
    X, y, w = clustered
    assert_close(any_solver(X, y), w, 3 * rounding(X))


def test_clustered_singular_values_are_reported_and_truncated(rng):
    spectrum = np.repeat([1, 1e-3, 1e-14], 90) * (1 + 1e-15 * rng.random(270))
    X, y = with_spectrum(rng, 280, 270, spectrum), gaussian(rng, 280)
    w, (x, _, rank, s) = svd_solution(X, y, 180), poafd.lstsq(X, y, 1e-8)
    assert rank == 180
    assert_close(s, spectrum, rounding(X))
    assert_close(x, w, forward_error(X, y, w, 180))
    assert_close(poafd.pinv(X, 1e-8) @ y, w, forward_error(X, y, w, 180))


def test_a_column_orthogonal_to_y_at_the_start_is_used(any_solver):
    X, y = np.array([[0.0, 1], [1, 1], [0, 0]]), np.array([1.0, 0, 0])
    assert_close(any_solver(X, y), [-1, 1], rounding(X))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("m", "copies"), [(15, 2), (3000, 3), (40, 300)])
@pytest.mark.parametrize("rule", ["poafd", "omp"])
@pytest.mark.parametrize("name", SELECTORS)
def test_zero_and_duplicate_columns_converge_without_a_warning(rng, name, rule, m, copies):
    B, y = gaussian(rng, (m, 4)), gaussian(rng, m)
    X = np.tile(np.column_stack([np.zeros(m), B]), copies)
    fit, w = SELECTORS[name](X, y, max_terms=9, rule=rule), svd_solution(B, y, 4)
    assert (sorted(fit.support), fit.stop_reason) == ([1, 2, 3, 4], "converged")
    assert_close(fit.coef.ravel()[1:5], w, forward_error(B, y, w))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
def test_duplicate_columns_share_their_coefficient_and_zero_columns_get_none(rng, method):
    B, y = gaussian(rng, (25, 4)), gaussian(rng, 25)
    X, w = np.tile(np.column_stack([np.zeros(25), B]), 2), svd_solution(B, y, 4)
    tolerance = forward_error(B, y, w) * condition(B)
    assert_close(poafd.min_norm(X, y, method=method).coef, np.tile([0, *w / 2], 2), tolerance)


NOTHING_TO_FIT = {
    "y = 0": (np.vander(np.arange(5.0), 3), np.zeros(5)),
    "X = 0": (np.zeros((5, 3)), np.ones(5)),
    "X = 0, tall": (np.zeros((5000, 20)), np.ones(5000)),
    "X = 0, wide": (np.zeros((20, 2000)), np.ones(20)),
    "y orthogonal to X": (np.eye(4, 2), np.array([0.0, 0, 3, 4])),
    "no rows": (np.zeros((0, 3)), np.zeros(0)),
    "no columns": (np.zeros((5, 0)), np.ones(5)),
    "neither": (np.zeros((0, 0)), np.zeros(0)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", NOTHING_TO_FIT)
def test_nothing_to_fit_gives_zero(any_solver, case):
    X, y = NOTHING_TO_FIT[case]
    assert np.array_equal(any_solver(X, y), np.zeros(X.shape[1]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", NOTHING_TO_FIT)
@pytest.mark.parametrize("options", [{}, {"rule": "mp", "max_terms": 4}], ids=str)
@pytest.mark.parametrize("name", SELECTORS)
def test_nothing_to_fit_gives_an_empty_path(name, options, case):
    X, y = NOTHING_TO_FIT[case]
    fit = SELECTORS[name](X, y, **options)
    assert (fit.support.shape, len(fit.projections), fit.stop_reason) == ((0,), 0, "converged")
    assert_close(fit.residual_norms, [norm(y)], rounding(X))
    assert fit.coef_norms.tolist() == [0]
    assert np.array_equal(fit.at(0).predict(X).ravel(), np.zeros(len(y)))
    assert options or fit.basis(X).shape == (len(y), 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", [case for case in NOTHING_TO_FIT if "tall" not in case])
@pytest.mark.parametrize("method", METHODS)
def test_nothing_to_fit_leaves_the_whole_residual(method, case):
    X, y = NOTHING_TO_FIT[case]
    out = poafd.min_norm(X, y, method=method)
    assert np.array_equal(out.coef, np.zeros(X.shape[1]))
    assert_close(out.residual_norm, norm(y), rounding(X))


@pytest.mark.parametrize("shape", [(5, 3), (3, 5), (0, 3), (3, 0)])
def test_no_targets_give_no_solutions(rng, shape):
    X, Y = gaussian(rng, shape), np.zeros((shape[0], 0))
    fits = poafd.solve_many(X, Y)
    assert len(fits) == 0
    assert fits.to_sparse().shape == poafd.solve_joint(X, Y).coef.shape == (shape[1], 0)
    for out in [fits] + [poafd.min_norm(X, Y, method=method) for method in METHODS]:
        assert (out.coef.shape, out.residual_norm.shape) == ((shape[1], 0), (0,))
