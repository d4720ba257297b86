"""Which columns are chosen, and in what order."""

import numpy as np
import pytest
from oracles import (
    DTYPES,
    LAYOUTS,
    assert_close,
    brute_force_order,
    conditioned,
    correlated,
    double,
    forward_error,
    gaussian,
    householder_order,
    matching_pursuit,
    norm,
    planted,
    refit,
    rounding,
)

import poafd
from poafd import reference

KINDS = {
    "gaussian": lambda rng, m, n: gaussian(rng, (m, n)),
    "complex": lambda rng, m, n: correlated(rng, m, n, 0.9, np.complex128),
    "correlated": lambda rng, m, n: correlated(rng, m, n, 0.9999),
    "offset": lambda rng, m, n: 1e7 + gaussian(rng, (m, n)),
    "units": lambda rng, m, n: (
        gaussian(rng, (m, n)) * rng.permutation(np.geomspace(1e-30, 1e30, n))
    ),
    "ill-conditioned": lambda rng, m, n: conditioned(rng, m, n, 1e9),
}


@pytest.mark.parametrize("shape", [(61, 17), (18, 18), (19, 45)])
@pytest.mark.parametrize("kind", KINDS)
def test_order_is_that_of_brute_force_and_of_the_reference(rng, kind, shape):
    X = KINDS[kind](rng, *shape)
    y = gaussian(rng, len(X), X.dtype)
    # With one dimension left every column ties, and brute force has no opinion.
    steps = min(shape[0] - 1, shape[1])
    order = poafd.solve(X, y).support.tolist()
    assert len(order) == min(shape)
    assert order[:steps] == brute_force_order(X, y, steps)
    assert order == reference.solve(X, y).support.tolist()


@pytest.mark.parametrize(("m", "n", "steps"), [(5003, 37, 37), (701, 311, 60), (131, 2503, 30)])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rule", ["poafd", "omp"])
def test_order_is_exact_on_large_problems(rng, rule, kind, m, n, steps):
    X = KINDS[kind](rng, m, n)
    y = gaussian(rng, m, X.dtype)
    fit = poafd.solve(X, y, rule=rule, max_terms=steps)
    assert fit.support.tolist() == householder_order(X, y, steps, rule)


@pytest.mark.parametrize(("m", "n", "steps"), [(4099, 41, 12), (1201, 403, 5), (97, 3001, 17)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_order_and_fit_are_right_in_every_dtype_and_layout(rng, dtype, m, n, steps):
    X, y = correlated(rng, m, n, 0.7, dtype), gaussian(rng, m, dtype)
    order = householder_order(X, y, steps)
    w, _ = refit(X, y, order)
    tolerance = forward_error(X[:, order], y, w[order]) + np.finfo(dtype).eps
    for name, arrange in LAYOUTS.items():
        fit = poafd.solve(arrange(X), arrange(y), max_terms=steps)
        assert fit.support.tolist() == order, name
        assert_close(fit.coef, w, tolerance)


def test_a_long_run_to_the_last_column_stays_exact(rng):
    X, y = correlated(rng, 420, 305, 0.95), gaussian(rng, 420)
    assert poafd.solve(X, y).support.tolist() == householder_order(X, y, 305)


def test_a_long_run_takes_back_a_group_that_overshoots_its_limit(rng):
    X, y = gaussian(rng, (900, 600)), gaussian(rng, 900)
    fit = poafd.solve(X, y, groups=np.arange(600) // 100, max_terms=420)
    assert (len(fit.support), fit.stop_reason) == (400, "max_terms")
    assert_close(fit.coef[fit.support], np.linalg.lstsq(X[:, fit.support], y, None)[0], 1e-12)


def test_a_column_that_only_matters_later_is_found_among_thousands(rng):
    X = gaussian(rng, (150, 4000))
    hidden = gaussian(rng, 150)
    y = X[:, 5] + 0.1 * hidden
    # Almost orthogonal to y, so on no shortlist, until column 5 leaves only `hidden` of it.
    X[:, 3777] = 0.1 * X[:, 5] - hidden
    fit = poafd.solve(X, y, max_terms=10)
    assert (fit.support.tolist(), fit.stop_reason) == ([5, 3777], "converged")


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(200, 30), (6000, 50), (900, 320), (250, 3000)])
@pytest.mark.parametrize("smallest", [1.0, 1e-9])
@pytest.mark.parametrize("options", [{}, {"max_terms": 25}, {"rule": "omp"}], ids=str)
def test_sparse_target_stops_at_its_own_columns(rng, options, smallest, shape, dtype):
    X = gaussian(rng, shape, dtype)
    y, w = planted(rng, X, np.geomspace(1, smallest, 10))
    fit = poafd.solve(X, y, **options)
    assert sorted(fit.support) == np.flatnonzero(w).tolist()
    assert fit.stop_reason == "converged"
    assert_close(fit.coef, w, rounding(X))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(30, 8), (3001, 23), (41, 1500)])
def test_plain_matching_pursuit_follows_its_definition(rng, shape, dtype):
    X = correlated(rng, *shape, 0.9, dtype) * rng.uniform(0.5, 2, shape[1])
    y = gaussian(rng, shape[0], dtype)
    order, w, norms = matching_pursuit(X, y, 30)
    fit = poafd.solve(X, y, rule="mp", max_terms=30)
    assert fit.support.tolist() == order
    assert fit.stop_reason == "max_terms"
    assert_close(fit.coef, w, 30 * rounding(X))
    assert_close(fit.residual_norms, norms, 30 * rounding(X))
    expected = reference.solve(X, y, rule="mp", max_terms=30)
    assert_close(fit.projections, expected.projections, 30 * rounding(X))
    assert_close(fit.coef_norms, expected.coef_norms, 30 * rounding(X))


def test_the_rules_part_ways_on_a_nearly_parallel_column():
    X = np.array([[1, 1, 0], [0, -0.1, 1], [0, 0, 1]])
    y = np.array([2, 1, 0])
    assert poafd.solve(X, y, max_terms=2).support.tolist() == [0, 1]
    assert poafd.solve(X, y, max_terms=2, rule="omp").support.tolist() == [0, 2]


@pytest.mark.parametrize("rule", ["poafd", "omp", "mp"])
def test_every_rule_scores_normalised_columns(rule):
    fit = poafd.solve(np.diag([1e6, 1e-6]), [1, 2], rule=rule, max_terms=1)
    assert fit.support.tolist() == [1]


@pytest.mark.parametrize("shape", [(40, 6), (5000, 12), (60, 900)])
def test_of_parallel_columns_the_first_is_taken(rng, shape):
    X, y = gaussian(rng, shape), gaussian(rng, shape[0])
    fit = poafd.solve(np.hstack([X, 3 * X, -X / 7]), y, max_terms=6)
    assert fit.support.tolist() == householder_order(X, y, 6)


@pytest.mark.parametrize("shape", [(2, 9), (12, 40), (40, 1200)])
def test_a_tie_goes_to_the_column_that_keeps_most_of_its_norm(rng, shape):
    X, y = gaussian(rng, shape), gaussian(rng, shape[0])
    *earlier, last = poafd.solve(X, y).support
    direction = np.linalg.qr(X[:, earlier], mode="complete")[0][:, -1]
    assert last == np.argmax(np.abs(direction @ X) / np.linalg.norm(X, axis=0))


@pytest.mark.parametrize("m", [10, 4000])
def test_scores_that_differ_in_the_tenth_digit_are_no_tie(rng, m):
    Q = np.linalg.qr(gaussian(rng, (m, 6)))[0]
    fit = poafd.solve(Q, Q @ (1 + 1e-10 * np.arange(6)))
    assert fit.support.tolist() == [5, 4, 3, 2, 1, 0]


@pytest.mark.parametrize(("real", "other"), [("X", np.complex128), ("y", np.complex64)])
@pytest.mark.parametrize("shape", [(3001, 25), (45, 1100)])
def test_real_and_complex_arguments_mix(rng, shape, real, other):
    X = gaussian(rng, shape, np.float64 if real == "X" else other)
    y = gaussian(rng, shape[0], np.float64 if real == "y" else other)
    fit = poafd.solve(X, y, max_terms=9)
    assert fit.support.tolist() == householder_order(X, y, 9)
    w, left = refit(X, y, fit.support)
    assert_close(fit.coef, w, forward_error(X[:, fit.support], y, w[fit.support]))
    assert_close(fit.residual_norm, left, rounding(X), norm(double(y)))
