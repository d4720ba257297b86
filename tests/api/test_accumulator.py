"""Rows that arrive in blocks give the answer for all of them together."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracles import (
    DTYPES,
    EPS,
    assert_close,
    conditioned,
    exact_solution,
    forward_error,
    gaussian,
    matching_pursuit,
    near_twins,
    norm,
    planted,
    rounding,
    svd_solution,
)
from regression_oracle import assert_forward_selection

import poafd


def streamed(X, Y, size, weights=None):
    acc = poafd.Accumulator()
    for start in range(0, len(X), size):
        rows = slice(start, start + size)
        acc.update(X[rows], Y[rows], weights=None if weights is None else weights[rows])
    return acc


def merged_at_random(rng, X, Y, weights=None):
    """Blocks of any size, empty ones too, merged in any order."""
    parts = []
    for rows in np.split(rng.permutation(len(X)), np.sort(rng.integers(0, len(X), 12))):
        parts.append(poafd.Accumulator())
        parts[-1].update(X[rows], Y[rows], weights=None if weights is None else weights[rows])
    parts.append(poafd.Accumulator())
    while len(parts) > 1:
        other = parts.pop(rng.integers(len(parts)))
        parts[rng.integers(len(parts))].merge(other)
    return parts[0]


@pytest.fixture(params=[1, 7, 64, 10_000, "merged"])
def accumulate(request, rng):
    if request.param == "merged":
        return lambda X, Y, weights=None: merged_at_random(rng, X, Y, weights)
    return lambda X, Y, weights=None: streamed(X, Y, request.param, weights)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(200, 20), (15, 40)])
def test_any_split_selects_as_in_memory(rng, accumulate, dtype, shape):
    X, y = gaussian(rng, shape, dtype), gaussian(rng, shape[0], dtype)
    fit = accumulate(X, y).solve(max_terms=8)
    assert fit.coef.dtype == dtype
    assert_forward_selection(fit, X, y, 8)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_weights_and_intercept(rng, accumulate, intercept, dtype):
    X, y = 3 + gaussian(rng, (200, 12), dtype), 9 + gaussian(rng, 200, dtype)
    weights = rng.random(200) * (rng.random(200) < 0.8)
    acc = accumulate(X, y, weights)
    fit = acc.solve(max_terms=6, intercept=intercept)
    assert_forward_selection(fit, X, y, 6, intercept=intercept, weights=weights)
    assert acc.n_rows == np.count_nonzero(weights)
    with pytest.raises(ValueError, match="weights"):
        fit.basis(X)


def test_a_large_offset_costs_no_digits_beside_an_intercept(rng, accumulate):
    X, y = 1e9 + gaussian(rng, (120, 4)), gaussian(rng, 120)
    expected = exact_solution(np.column_stack([X, np.ones(120)]), y)[:4]
    fit = accumulate(X, y).solve(intercept=True)
    assert_close(fit.coef, expected, forward_error(X - X.mean(axis=0), y, expected))


@pytest.mark.parametrize("cond", [1e4, 1e8, 1e12])
def test_ill_conditioned_data_has_the_accuracy_of_qr(rng, accumulate, cond):
    X = conditioned(rng, 150, 10, cond)
    y = X @ gaussian(rng, 10)
    expected, out = exact_solution(X, y), accumulate(X, y).min_norm()
    assert out.rank == 10
    assert_close(out.coef, expected, forward_error(X, y, expected))


@pytest.mark.parametrize("method", ["auto", "two-step", "one-step"])
def test_rank_deficient_data(rng, accumulate, method):
    X, y = near_twins(rng, 1e-6), gaussian(rng, 200)
    acc, expected = accumulate(X, y), svd_solution(X, y, 15)
    out = acc.min_norm(method=method)
    assert (out.rank, len(acc.solve().support)) == (15, 15)
    assert_close(out.coef, expected, forward_error(X, y, expected, 15))
    assert isinstance(out.residual_norm, float)
    assert_close(out.residual_norm, norm(y - X @ expected), rounding(X))


def test_a_constant_column_never_enters_beside_an_intercept(rng, accumulate):
    X, y = gaussian(rng, (90, 4)), gaussian(rng, 90)
    X[:, 2] = 0.1
    assert sorted(accumulate(X, y).solve(intercept=True).support) == [0, 1, 3]


def test_an_exact_fit_takes_no_further_column(rng, accumulate):
    X = gaussian(rng, (400, 30))
    y, w = planted(rng, X, np.array([3.0, 2.0, 1.0]))
    assert sorted(accumulate(X, y).solve().support) == np.flatnonzero(w).tolist()


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(rng, accumulate, scale):
    X, y = gaussian(rng, (50, 5)), gaussian(rng, 50)
    expected = svd_solution(X, y, 5)
    out = accumulate(X * scale, y * scale).min_norm()
    assert_close(out.coef, expected, forward_error(X, y, expected))


def test_several_targets(rng, accumulate):
    X, Y = gaussian(rng, (100, 12)), gaussian(rng, (100, 3))
    acc, expected = accumulate(X, Y), svd_solution(X, Y, 12)
    assert_forward_selection(acc.solve_joint(max_terms=4), X, Y, 4)
    for t, fit in enumerate(acc.solve_many(max_terms=4, intercept=True)):
        assert_forward_selection(fit, X, Y[:, t], 4, intercept=True)
    assert_close(acc.min_norm().coef, expected, forward_error(X, Y, expected))
    assert_close(
        acc.min_norm().residual_norm, np.linalg.norm(Y - X @ expected, axis=0), rounding(X)
    )
    with pytest.raises(ValueError, match="solve_many"):
        acc.solve()


def test_matching_pursuit(rng):
    X, y = gaussian(rng, (80, 9)), gaussian(rng, 80)
    fit = streamed(X, y, 11).solve(rule="mp", max_terms=14)
    assert fit.support.tolist() == matching_pursuit(X, y, 14)[0]


def test_criteria_count_the_rows_and_not_the_factor(rng):
    X = gaussian(rng, (500, 10))
    y = X[:, :4] @ [1, 0.6, 0.4, 0.25] + gaussian(rng, 500)
    acc = streamed(X, y, 50)
    bic = 500 * np.log(acc.solve().residual_norms ** 2) + np.log(500) * np.arange(11)
    assert len(acc.solve(criterion="bic").support) == np.argmax(np.diff(bic) >= 0) == 4


def test_single_rows_without_their_axis(rng):
    X, Y, weights = gaussian(rng, (30, 4)), gaussian(rng, (30, 2)), 1 + rng.random(30)
    one, two = poafd.Accumulator(), poafd.Accumulator()
    for x, y, weight in zip(X, Y, weights, strict=True):
        one.update(x, y[0], weights=weight)
        two.update(x, y)
    assert_forward_selection(one.solve(), X, Y[:, 0], 4, weights=weights)
    assert_forward_selection(two.solve_joint(), X, Y, 4)
    assert one.min_norm().coef.shape == (4,)
    with pytest.raises(ValueError, match="reshape"):
        poafd.Accumulator().update(X[:, 0], Y[:, 0])


def test_blocks_of_different_kinds_and_types(rng):
    X, y = gaussian(rng, (90, 6)), gaussian(rng, 90, complex)
    X[:30], y[:30], y[60:] = X[:30].astype(np.float32), np.float32(y[:30].real), y[60:].real
    acc = poafd.Accumulator()
    acc.update(X[:30].astype(np.float32), y[:30].real.astype(np.float32))
    acc.update(X[30:60].tolist(), y[30:60])
    acc.update(sp.csr_array(X[60:]), y[60:].real)
    assert acc.solve().coef.dtype == np.complex128
    assert_forward_selection(acc.solve(), X, y, 6)
    assert repr(acc) == "Accumulator(rows=90, columns=6, targets=1, dtype=complex128)"


def test_frames_lend_their_names_and_must_keep_their_order(rng):
    frame = pd.DataFrame(gaussian(rng, (40, 3)), columns=["a", "b", "c"])
    y = 2 * frame["c"] + frame["a"]
    acc, other = streamed(frame[:39], y[:39], 10), poafd.Accumulator()
    acc.update(frame.iloc[39], y.iloc[39])
    for name in "first", "second":
        acc.update(frame[:0], y[:0].rename(name))
    assert acc.solve().names == ["c", "a"]
    assert acc.solve(include=["b"], max_terms=1).support.tolist() == [1]
    swapped = frame[["a", "c", "b"]]
    other.update(swapped, y)
    for refused in (
        lambda: acc.update(swapped, y),
        lambda: acc.update(swapped.iloc[0], 1.0),
        lambda: acc.merge(other),
    ):
        with pytest.raises(ValueError, match="column 1 of X is 'c', but was 'b'"):
            refused()
    assert acc.n_rows == 40


@pytest.mark.parametrize(
    ("X", "y", "weights", "message"),
    [
        ([[1, 2], [3, np.nan]], [1j, 2], None, "X has NaN.* row 1, column 1"),
        ([[1, 2], [3, 4]], [1, np.inf], None, "y has an infinity.* row 1;"),
        ([[1, np.nan]], [1], [0], "X has NaN.* row 0, column 1"),
        ([[1, 2, 3]], [1], None, "columns of X"),
        ([[1, 2]], [[1, 2]], None, "columns of y"),
        ([[1, 2]], [1, 2], None, "rows"),
        ([[1, 2]], [1], [-1], "weights"),
        ([[1, 2]], [1], [1, 1], "weights"),
        (np.ones((1, 1, 2)), [1], None, "two axes"),
    ],
)
def test_a_refused_block_leaves_the_state_as_it_was(rng, X, y, weights, message):
    acc = streamed(gaussian(rng, (9, 2)), gaussian(rng, 9), 4)
    before = acc.__getstate__()
    with pytest.raises(ValueError, match=message):
        acc.update(X, y, weights=weights)
    assert acc.__getstate__() == before


def test_what_cannot_be_served_is_refused_by_name():
    acc, wider = poafd.Accumulator(), poafd.Accumulator()
    assert repr(acc) == "Accumulator(empty)"
    for call in acc.solve, acc.min_norm:
        with pytest.raises(ValueError, match="no rows"):
            call()
    acc.update(np.eye(2), [1, 2])
    for call in acc.solve, acc.solve_many, acc.solve_joint, acc.min_norm:
        with pytest.raises(ValueError, match="refine"):
            call(refine=True)
    with pytest.raises(ValueError, match="weights"):
        acc.solve(weights=[1, 1])
    with pytest.raises(TypeError, match="Accumulator"):
        acc.merge(np.eye(2))
    wider.update(np.eye(3), [1, 2, 3])
    with pytest.raises(ValueError, match="columns"):
        acc.merge(wider)


def test_merging_with_itself_counts_each_row_twice():
    acc = streamed(np.ones((2, 1)), np.array([1.0, 3.0]), 2)
    acc.merge(acc)
    assert acc.n_rows == 4
    assert_close(acc.solve().residual_norm, 2.0, 8 * EPS)


def test_threads_lose_no_block(rng):
    X, y, acc = gaussian(rng, (40, 1000, 20)), gaussian(rng, (40, 1000)), poafd.Accumulator()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(acc.update, X, y))
    assert acc.n_rows == 40_000
    assert_forward_selection(acc.solve(max_terms=3), X.reshape(-1, 20), y.ravel(), 3)
