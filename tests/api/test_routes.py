"""Results say which factorisation has served, and how well conditioned the matrix was."""

import numpy as np
import pytest
import scipy.sparse
from oracles import (
    assert_close,
    condition,
    conditioned,
    gaussian,
    real_table,
    svd_solution,
    unit_columns,
)

import poafd


@pytest.mark.parametrize(
    ("m", "n", "rank", "cond", "options", "route"),
    [
        (80, 9, 9, 1e3, {}, "cholesky"),
        (9, 80, 9, 1e3, {}, "cholesky"),
        (80, 9, 9, 1e9, {}, "qr"),
        (80, 9, 9, 1e2, {"covariance": True}, "cholesky"),
        (80, 9, 9, 1e4, {"covariance": True}, "qr"),
        (80, 9, 5, 1e2, {}, "pivoted cholesky"),
        (80, 9, 5, 1e7, {}, "pivoted qr"),
        (220, 220, 220, 1e3, {}, "lu"),
        (4700, 90, 90, 2, {}, "cholesky"),
        (80, 9, 9, 1e2, {"method": "two-step"}, "pursuit"),
        (30, 9, 9, 2, {"method": "one-step"}, "pursuit on the outer product"),
        (9, 80, 9, 1e2, {"method": "one-step"}, "cholesky"),
    ],
)
def test_each_route_is_taken_where_it_is_meant_to_be(m, n, rank, cond, options, route, rng):
    X = conditioned(rng, m, n, cond, rank=rank)
    y = X @ gaussian(rng, n)
    out = poafd.min_norm(X, y, **options)
    assert (out.route, out.rank) == (route, rank)
    assert_close(out.coef, svd_solution(X, y, rank), 1e-13 * cond)
    expected = condition(unit_columns(X if m >= n else X.T), rank)
    # At short rank it is that of the chosen columns, which the others improve on.
    assert expected / 3 < out.condition < expected * (3 if rank == min(m, n) else 10)


@pytest.mark.parametrize("cond", [20, 300])
@pytest.mark.parametrize("offset", [0.7, 4, 1e4])
@pytest.mark.parametrize("shape", [(400, 8), (3000, 200)])
def test_offsets_and_units_send_no_real_table_to_qr(shape, offset, cond, rng):
    X, y = real_table(rng, *shape, cond, offset), gaussian(rng, shape[0])
    out = poafd.min_norm(X, y, intercept=True, covariance=True)
    A = X - X.mean(axis=0)
    assert out.route == "cholesky"
    assert out.condition == pytest.approx(condition(unit_columns(A)), rel=0.6)
    variances = (np.linalg.inv(np.linalg.qr(A, mode="r")) ** 2).sum(axis=1)
    sigma = out.residual_norm / np.sqrt(shape[0] - shape[1] - 1)
    np.testing.assert_allclose(out.standard_errors, sigma * np.sqrt(variances), rtol=1e-10)


def test_a_stack_says_both_for_each_member(rng):
    X = np.stack([conditioned(rng, 30, 4, cond) for cond in (3, 1e3, 1e9)])
    out = poafd.min_norm(X, gaussian(rng, (3, 30)))
    assert out.route.tolist() == ["cholesky", "cholesky", "qr"]
    np.testing.assert_allclose(out.condition, [condition(unit_columns(x)) for x in X], rtol=0.7)


def test_an_iteration_has_no_estimate(rng):
    X = scipy.sparse.random(6000, 600, 0.01, random_state=0)
    out = poafd.min_norm(X, gaussian(rng, 6000))
    assert out.route == "iteration"
    assert np.isnan(out.condition)
