"""`factorize`: later targets, leverage and the null space."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from oracles import (
    assert_close,
    conditioned,
    exact_solution,
    gaussian,
    integer_problem,
    norm,
    real_table,
    svd_solution,
)

import poafd

# Rows, columns, the rank, and the condition number of the independent part.
PROBLEMS = {
    "tall": (90, 12, 12, 30),
    "tall and ill-conditioned": (90, 12, 12, 1e8),
    "tall, of short rank": (90, 12, 7, 30),
    "both": (90, 12, 7, 1e7),
    "square": (210, 210, 210, 100),
    "wide": (12, 40, 12, 30),
    "wide and ill-conditioned": (12, 40, 12, 1e8),
    "wide, of short rank": (12, 40, 7, 30),
}


def centred(X, weights, intercept):
    """The weighted rows, less their weighted mean if there is an intercept."""
    roots = np.sqrt(weights).reshape(-1, *[1] * (X.ndim - 1))
    return roots * (X - intercept * np.average(X, axis=0, weights=weights))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("kind", ["dense", "sparse", "weights", "intercept", "weights, intercept"])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_all_members_agree_with_the_svd(problem, kind, dtype, rng):
    m, n, rank, cond = PROBLEMS[problem]
    X, intercept = conditioned(rng, m, n, cond, dtype, rank), "intercept" in kind
    weights = rng.uniform(0.5, 2, m) if "weights" in kind else np.ones(m)
    options = {"intercept": intercept, "weights": weights if "weights" in kind else None}
    factor = poafd.factorize(scipy.sparse.csr_array(X) if kind == "sparse" else X, **options)
    rank, A, error = min(rank, m - intercept), centred(X, weights, intercept), 2e-13 * cond
    assert (factor.rank, factor.nullity) == (rank, n - rank)

    for shape in [(n,), (n, 2), (n, 9)]:
        Y = X @ gaussian(rng, shape, dtype) + intercept
        out = factor.solve(Y)
        assert_close(out.coef, svd_solution(A, centred(Y, weights, intercept), rank), error)
        assert_close(out.predict(X), Y, 1e-13)
        assert out.rank == rank

    U, _, Vh = np.linalg.svd(A)
    leverage = (np.abs(U[:, :rank]) ** 2).sum(axis=1) + intercept * weights / weights.sum()
    assert_close(factor.leverage(), leverage, error)
    N, null = factor.null_space(), Vh[rank:].conj().T
    assert_close(N.conj().T @ N, np.eye(n - rank), 1e-13, scale=1)
    assert_close(N @ N.conj().T, null @ null.conj().T, error, scale=1)


@pytest.mark.parametrize(("cond", "route"), [(30, "cholesky"), (1e5, "cholesky"), (3e7, "qr")])
def test_a_hard_target_after_an_easy_one_has_every_digit(cond, route, rng):
    X, Y, W = integer_problem(rng, 300, 14, cond, 1, noise=1)
    factor = poafd.factorize(X)
    assert factor.solve(X[:, 0]).route == factor.route == route
    np.testing.assert_allclose(factor.solve(Y).coef, W, rtol=3e-16, atol=1e-22 * np.abs(W).max())


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("offset", [0.5, 3, 1e3, 1e9])
def test_columns_with_offsets_give_the_exact_solution_of_the_stored_numbers(
    offset, weighted, order, rng
):
    X = np.asarray(real_table(rng, 150, 9, 300, offset), order=order)
    y = (X - X.mean(axis=0)) @ (1 / X.std(axis=0)) + 30 * gaussian(rng, 150)
    counts = rng.integers(0, 3, 150) if weighted else np.ones(150, int)
    exact = exact_solution(np.c_[X, np.ones(150)].repeat(counts, axis=0), y.repeat(counts))
    options = {"intercept": True, "weights": counts if weighted else None}
    for out in poafd.min_norm(X, y, **options), poafd.factorize(X, **options).solve(y):
        assert out.route == "cholesky"
        np.testing.assert_allclose(np.r_[out.coef, out.intercept], exact, rtol=5e-16)


def test_errors_of_a_later_target_are_those_of_min_norm(rng):
    for cond in 50, 1e4:
        X, y = real_table(rng, 200, 6, cond), gaussian(rng, 200)
        factor = poafd.factorize(X, intercept=True)
        before = factor.solve(y).coef
        out, fresh = (
            factor.solve(y, covariance=True),
            poafd.min_norm(X, y, intercept=True, covariance=True),
        )
        np.testing.assert_allclose(out.standard_errors, fresh.standard_errors, rtol=1e-10)
        assert out.route == fresh.route == ("cholesky" if cond == 50 else "qr")
        assert np.array_equal(factor.solve(y).coef, before)


def test_a_frame_keeps_its_names_its_factors_and_its_rows(rng):
    frame = pd.DataFrame({"x": gaussian(rng, 30), "g": list("abc") * 10}, index=np.arange(30) * 2)
    y, factor = pd.Series(gaussian(rng, 30), frame.index), poafd.factorize(frame, intercept=True)
    for kept in factor, pickle.loads(pickle.dumps(factor)):
        out = kept.solve(y)
        assert kept.columns == out.columns == ["x", "g[b]", "g[c]"]
        assert_close(
            out.predict(frame), poafd.min_norm(frame, y, intercept=True).predict(frame), 1e-14
        )
        with pytest.raises(ValueError, match="different indexes"):
            kept.solve(y[::-1])


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csc_array])
def test_it_holds_a_copy_and_can_be_pickled_and_shared(kind, rng):
    X, Y, weights = kind(gaussian(rng, (400, 20))), gaussian(rng, (400, 8)), rng.uniform(1, 2, 400)
    expected = poafd.min_norm(X, Y, weights=weights, refine=True).coef
    factor = poafd.factorize(X, weights=weights)
    X *= 2
    weights[:200] = 0
    with ThreadPoolExecutor(4) as pool:
        for kept in factor, pickle.loads(pickle.dumps(factor)):
            found = np.transpose([out.coef for out in pool.map(kept.solve, Y.T)])
            assert_close(found, expected, 1e-15)


def test_without_a_copy_it_holds_the_array_itself(rng):
    X = gaussian(rng, (40, 3))
    assert poafd.factorize(X, copy=False).__getstate__()[1]["x"] is X
    assert X.flags.writeable


def test_precisions_follow_min_norm(rng):
    X = gaussian(rng, (40, 3), np.float32)
    factor = poafd.factorize(X)
    for dtype in np.float32, np.float64, np.complex64:
        y = gaussian(rng, 40, dtype)
        assert factor.solve(y).coef.dtype == dtype
        assert_close(factor.solve(y).coef, svd_solution(X, y, 3), 1e-7)


def test_a_large_sparse_matrix_of_indicators(rng):
    codes = rng.integers(0, 150, (2, 4000))
    X = scipy.sparse.hstack([scipy.sparse.csr_array(np.eye(150)[own]) for own in codes])
    y, factor = gaussian(rng, 4000), poafd.factorize(X, intercept=True)
    assert (factor.nullity, factor.route) == (2, "pivoted cholesky")
    assert_close(factor.solve(y).coef, poafd.min_norm(X, y, intercept=True).coef, 1e-10)
    assert factor.leverage().sum() == pytest.approx(299, rel=1e-12)
    assert norm(np.diff(X @ factor.null_space(), axis=0)) < 1e-12


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("shape", [(0, 3), (4, 0), (0, 0), (4, 2), (2, 4)])
def test_a_matrix_that_is_empty_or_zero(shape, intercept):
    factor, (m, n) = poafd.factorize(np.zeros(shape), intercept=intercept), shape
    assert factor.rank == 0
    assert factor.solve(np.ones(m)).coef.tolist() == [0] * n
    np.testing.assert_allclose(factor.leverage(), np.full(m, intercept / max(m, 1)))
    np.testing.assert_allclose(factor.null_space() @ factor.null_space().T, np.eye(n), atol=1e-15)


def test_bad_input_is_named():
    X = np.ones((4, 2)).cumsum(axis=0)
    with pytest.raises(ValueError, match="X has 4 rows, but Y has 3"):
        poafd.factorize(X).solve(np.ones(3))
    with pytest.raises(ValueError, match="Y has NaN .* at row 1"):
        poafd.factorize(X).solve([1, np.nan, 1, 1])
    with pytest.raises(ValueError, match="X has NaN .* at row 0, column 1"):
        poafd.factorize([[1, np.nan]])
    with pytest.raises(ValueError, match="two axes"):
        poafd.factorize(np.ones((2, 3, 4)))
    with pytest.raises(ValueError, match="side of at most 4096"):
        poafd.factorize(scipy.sparse.identity(5000))
    with pytest.raises(TypeError, match="Polynomial"):
        poafd.factorize(poafd.Polynomial(X))
