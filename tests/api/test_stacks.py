"""Each member of a stack gets the answer that it would get alone."""

import itertools

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from oracles import DTYPES, assert_close, conditioned, double, exact_solution, gaussian
from regression_oracle import assert_same_fit, regression

import poafd

SHAPES = [(1, 1), (3, 3), (20, 3), (61, 10), (90, 33), (4, 9), (70, 45)]


def mixed(rng, shape, dtype=float):
    """Eleven members: sound, singular, zero, tiny, huge and ill-conditioned ones."""
    X = gaussian(rng, (11, *shape), dtype)
    X[1, :, -1], X[2] = X[1, :, 0], 0
    X[4:6] *= np.sqrt([np.finfo(dtype).tiny, np.finfo(dtype).max])[:, None, None] ** 1.2
    X[7:9] = [
        conditioned(rng, *shape, cond, dtype) for cond in (60, 5e3 if X.real.itemsize > 4 else 200)
    ]
    X[9] += 40
    return X


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
def test_min_norm_gives_each_member_its_own_answer(rng, shape, dtype):
    X, Y, weights = (
        mixed(rng, shape, dtype),
        gaussian(rng, (11, shape[0], 2), dtype),
        rng.random((11, shape[0])),
    )
    weights[3, 0], allowed = 0, 4 * np.finfo(dtype).eps + 1e-11
    for intercept, ridge, given in itertools.product([False, True], [0, 0.3], [None, weights]):
        options = {"intercept": intercept, "ridge": ridge, "covariance": False}
        out = poafd.min_norm(X, Y, weights=given, **options)
        assert out.coef.dtype == dtype
        for k in range(len(X)):
            alone = poafd.min_norm(
                X[k], Y[k], weights=None if given is None else given[k], **options
            )
            assert_same_fit(out, alone, allowed, k, np.linalg.norm(Y[k]))
            assert (out.rank[k], out.n_rows[k]) == (alone.rank, alone.n_rows)


@pytest.mark.parametrize("cond", [1, 1e2, 1e4, 8e4, 1e7])
def test_lanes_are_refined_to_the_last_digits(rng, cond):
    X = np.array([conditioned(rng, 24, 5, cond) for _ in range(9)])
    y = X @ np.arange(1.0, 6) + 1e-3 * gaussian(rng, (9, 24))
    for coef in poafd.min_norm(X, y).coef, poafd.lstsq(X, y)[0]:
        for k in range(9):
            assert_close(coef[k], exact_solution(X[k], y[k]), 1e-15)


@pytest.mark.parametrize("shape", SHAPES[2:5])
def test_a_member_changes_no_bit_of_another(rng, shape):
    X, y = mixed(rng, shape), gaussian(rng, (11, shape[0]))
    calls = (
        lambda X, y: poafd.min_norm(X, y, intercept=True).coef,
        lambda X, y: poafd.lstsq(X, y)[3],
        lambda X, _: poafd.pinv(X),
    )
    order = rng.permutation(11)
    for call in calls:
        assert np.array_equal(call(X, y)[order], call(X[order], y[order]))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_drop_ins_are_numpys(rng, shape, dtype):
    X, Y = mixed(rng, shape, dtype), gaussian(rng, (11, shape[0], 2), dtype)
    (W, squares, ranks, values), P = poafd.lstsq(X, Y), poafd.pinv(X, 1e-10)
    eps = np.finfo(dtype).eps
    for k, A in enumerate(double(X)):
        w, square, rank, s = np.linalg.lstsq(A, double(Y[k]), rcond=None)
        assert ranks[k] == rank
        assert_close(values[k], s, eps + 1e-13)
        np.testing.assert_allclose(values[k][:rank], s[:rank], rtol=eps + 1e-11)
        assert_close(W[k], w, eps + 1e-9)
        assert_close(P[k], np.linalg.pinv(A, 1e-10), eps + 1e-11)
        if square.size:
            assert_close(squares[k], square, eps + 1e-10)


def test_a_cutoff_applies_to_members_in_lanes(rng):
    X = np.array([conditioned(rng, 20, 4, 1e3) for _ in range(6)])
    assert poafd.lstsq(X, np.ones(20), 5e-3)[2].tolist() == [3] * 6
    cutoffs = np.array([1e-9, 5e-3] * 3)
    assert_close(poafd.pinv(X, cutoffs), np.linalg.pinv(X, cutoffs), 1e-11)
    assert poafd.min_norm(X, np.ones(20), rcond=0.02).rank.max() < 4


@pytest.mark.parametrize("intercept", [False, True])
def test_a_stack_has_standard_errors(rng, intercept):
    X, Y = mixed(rng, (30, 4)), gaussian(rng, (11, 30, 2)) + 50
    Y[0, 3, 1] = X[3, 5, 2] = np.nan
    options = {
        "intercept": intercept,
        "weights": rng.random(30),
        "covariance": True,
        "missing": "drop",
    }
    out = poafd.min_norm(X, Y, **options)
    for k, t in itertools.product([0, 1, 3, 7, 8, 9], range(2)):
        alone = poafd.min_norm(X[k], Y[k, :, t], **options)
        ours, theirs = out.summary(t, member=k), alone.summary()
        np.testing.assert_allclose(ours.to_pandas(), theirs.to_pandas(), rtol=1e-8)
        assert [ours.r2, ours.sigma, ours.n_rows] == pytest.approx(
            [theirs.r2, theirs.sigma, theirs.n_rows]
        )
        assert_close(out.covariance(t)[k], alone.covariance(), 1e-10)
        np.testing.assert_allclose(out.standard_errors[k, :, t], alone.standard_errors, rtol=1e-10)


def short_of_rank(rng):
    """Members of 30 × 6 whose columns depend on each other exactly, and a sound one."""
    X = gaussian(rng, (12, 30, 6))
    levels = np.eye(3)[np.arange(30) % 3]
    X[0, :, 2] = X[1, :, 0] = X[1, :, 5] = X[2] = 0
    X[3, :, 4] = X[3, :, 1]
    X[4, :, 0], X[4, :, 3] = 12 * X[4, :, 1], 0
    X[5, :, 3] = X[5, :, 0] - X[5, :, 2]
    X[6, :, 1:4] = X[7, :, 1:4] = levels
    X[7, :, 4:] = np.eye(2)[np.arange(30) // 15]
    X[8, :, 1], X[9, :, :2] = 7.5, [1, 2]
    X[10, :, 3:] = X[10, :, :1]
    return X


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_members_of_short_rank_get_the_shortest_solution(rng, intercept, is_weighted):
    X, Y = short_of_rank(rng), gaussian(rng, (12, 30, 2)) + 3
    options = {"intercept": intercept, "weights": rng.random(30) if is_weighted else None}
    out = poafd.min_norm(X, Y, covariance=True, **options)
    for k in range(len(X)):
        assert_same_fit(out, regression(X[k], Y[k], **options), 1e-13, k)
        alone = poafd.min_norm(X[k], Y[k], covariance=True, **options)
        assert out.rank[k] == alone.rank
        np.testing.assert_allclose(out.standard_errors[k], alone.standard_errors, rtol=1e-12)
        np.testing.assert_allclose(out.intercept_error[k], alone.intercept_error, rtol=1e-12)
        assert_close(out.covariance()[k], alone.covariance(), 1e-12)
    order = rng.permutation(len(X))
    shuffled = poafd.min_norm(X[order], Y[order], covariance=True, **options)
    assert np.array_equal(shuffled.coef, out.coef[order])


def test_columns_of_zeros_suit_a_ridge_term_and_the_drop_ins(rng):
    X, y = short_of_rank(rng), gaussian(rng, (12, 30))
    (W, _, ranks, values), P = poafd.lstsq(X, y), poafd.pinv(X, 1e-10)
    out = poafd.min_norm(X, y, ridge=0.5, intercept=True)
    for k, A in enumerate(X):
        w, _, rank, s = np.linalg.lstsq(A, y[k], rcond=None)
        assert ranks[k] == rank
        for ours, theirs in (W[k], w), (values[k], s), (P[k], np.linalg.pinv(A, 1e-10)):
            assert_close(ours, theirs, 1e-12)
        assert_same_fit(out, regression(A, y[k], ridge=0.5, intercept=True), 1e-12, k)
        assert out.rank[k] == np.linalg.matrix_rank(np.c_[A, np.ones(30)]) - 1


def test_a_member_that_only_looks_short_of_rank_keeps_its_columns(rng):
    X, y, weights = gaussian(rng, (4, 30, 3)), gaussian(rng, (4, 30)), np.ones((4, 30))
    X[0, :, 1] *= 1e-180
    X[1, :, 2] = X[1, :, 0] + 1e-9 * X[1, :, 2]
    X[2, 1:, 2] = X[2, 1:, 0]
    weights[2, 0] = 1e-16
    weights[3, 0] = 1e20
    out = poafd.min_norm(X, y, weights=weights)
    assert out.rank.tolist() == [3] * 4
    for k in range(4):
        np.testing.assert_allclose(out.coef[k], poafd.min_norm(X[k], y[k], weights=weights[k]).coef)


def test_leading_axes_broadcast(rng):
    X, Y, weights = (
        gaussian(rng, (3, 1, 12, 2)),
        gaussian(rng, (4, 12, 5)),
        rng.random((2, 1, 1, 12)),
    )
    out = poafd.min_norm(X[::-1], Y, weights=weights, intercept=True)
    assert (out.coef.shape, out.intercept.shape, out.rank.shape) == (
        (2, 3, 4, 2, 5),
        (2, 3, 4, 5),
        (2, 3, 4),
    )
    assert_same_fit(
        out, regression(X[0, 0], Y[3], weights=weights[1, 0, 0], intercept=True), 1e-12, (1, 2, 3)
    )
    assert_close(
        out.predict(X[0, 0])[1, 2, 3], X[0, 0] @ out.coef[1, 2, 3] + out.intercept[1, 2, 3], 1e-14
    )
    assert poafd.min_norm(X[0], Y[..., 0]).coef.shape == (4, 2)
    assert poafd.min_norm(X[:0], np.ones(12)).coef.shape == (0, 1, 2)
    assert poafd.min_norm(X[0, 0], Y[0, :, 0], weights=weights[:, 0, 0]).coef.shape == (2, 2)
    with pytest.raises(ValueError, match="do not broadcast"):
        poafd.min_norm(X[:, 0], Y)


def test_windows_give_a_rolling_regression(rng):
    X, y = np.c_[1.7e9 + np.arange(300), gaussian(rng, 300)], gaussian(rng, 300)
    out = poafd.min_norm(
        sliding_window_view(X, 50, axis=0).swapaxes(1, 2),
        sliding_window_view(y, 50),
        intercept=True,
    )
    for k in 0, 101, 250:
        expected = exact_solution(np.c_[X, np.ones(300)][k : k + 50], y[k : k + 50])
        np.testing.assert_allclose([*out.coef[k], out.intercept[k]], expected, rtol=1e-14)


@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_member_at_fault_is_named(rng, missing):
    X, Y, weights = gaussian(rng, (2, 40, 9, 3)), gaussian(rng, (2, 40, 9, 2)), np.ones((2, 40, 9))
    weights[0, 7, 2], X[1, 30, 4, 1], Y[1, 5, 6, 1] = -1, np.inf, -np.inf
    with pytest.raises(ValueError, match=r"X\[0, 7\], weights .* row 2"):
        poafd.min_norm(X, Y, weights=weights, missing=missing)
    with pytest.raises(ValueError, match=r"Y\[1, 5\] has an infinity .* row 6, column 1"):
        poafd.min_norm(X, Y, missing=missing)
    with pytest.raises(ValueError, match=r"X\[1, 30\] has an infinity .* row 4, column 1"):
        poafd.min_norm(X, Y[0, 0, :, 0], missing=missing)


def test_a_warning_names_its_member(rng):
    X = rng.normal(100, 1, (5, 1000, 3))
    X[3, :, 2] = X[3, :, 0] + X[3, :, 1]
    X = (X - X.mean(axis=1, keepdims=True)) / X.std(axis=1, keepdims=True)
    with pytest.warns(poafd.AccuracyWarning, match=r"X\[3\].*rcond"):
        poafd.min_norm(X, gaussian(rng, 1000))


@pytest.mark.parametrize("place", ["X", "y", "weights"])
def test_a_row_without_weight_or_with_a_gap_hides_nothing(rng, place):
    data = {
        "X": gaussian(rng, (8, 9, 3)),
        "y": gaussian(rng, (8, 9, 1)),
        "weights": np.ones((8, 9)),
    }
    X, Y, weights = data.values()
    weights[5, 2], data[place][5, 2] = 0, np.nan
    with pytest.raises(ValueError, match=r"\[5"):
        poafd.min_norm(X, Y, weights=weights)
    out = poafd.min_norm(X, Y, weights=weights, missing="drop")
    rows = np.arange(9) != 2
    assert_close(out.coef[5], np.linalg.lstsq(X[5, rows], Y[5, rows], rcond=None)[0], 1e-13)
    X[5, 2, 0], data[place][5, 2] = np.nan, np.inf
    with pytest.raises(ValueError, match=r"\[5"):
        poafd.min_norm(X, Y, weights=weights, missing="drop")


def test_one_matrix_serves_a_stack_of_targets(rng):
    X, Y = gaussian(rng, (50, 4)), gaussian(rng, (3, 50, 2))
    for weights in None, np.ones((3, 50)):
        assert_close(poafd.min_norm(X, Y, weights=weights).coef, np.linalg.pinv(X) @ Y, 1e-13)
