"""The rank of rounded and of patterned data, which rounding or pivoting could misjudge."""

import numpy as np
import pytest
from entry_points import METHODS, SELECTORS
from oracles import (
    EPS,
    assert_close,
    forward_error,
    gaussian,
    svd_solution,
)

import poafd


@pytest.fixture(scope="module")
def half_a_million_rows():
    X = (gaussian(np.random.default_rng(0), (500_000, 2)) * [1, 0.01]).astype(np.float32)
    return X, X @ np.float32([2, 300])


def test_a_small_column_survives_half_a_million_single_precision_rows(
    half_a_million_rows, native_solver
):
    w = native_solver(*half_a_million_rows)
    assert w.dtype == np.float32
    np.testing.assert_allclose(w, [2, 300], rtol=2 * np.finfo(np.float32).eps)


def test_half_a_million_single_precision_rows_have_full_rank(half_a_million_rows):
    X, y = half_a_million_rows
    x, _, rank, _ = poafd.lstsq(X, y)
    assert poafd.min_norm(X, y).rank == rank == 2
    assert x.dtype == poafd.pinv(X).dtype == np.float32
    for w in (x, poafd.pinv(X).astype(float) @ y):
        np.testing.assert_allclose(w, [2, 300], rtol=4 * np.finfo(np.float32).eps)


@pytest.mark.parametrize("m", [20, 30_000])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64])
@pytest.mark.parametrize("target_dtype", [np.float32, np.float64])
def test_the_rounded_sum_of_two_columns_is_dependent(rng, m, dtype, target_dtype):
    X, y = gaussian(rng, (m, 4), dtype), gaussian(rng, m, target_dtype)
    X[:, 2] = X[:, 0] + X[:, 1]
    for select in SELECTORS.values():
        assert len(select(X, y).support) == 3
    w = svd_solution(X, y, 3)
    for method in METHODS[:2]:
        out = poafd.min_norm(X, y, method=method)
        assert out.rank == 3
        assert_close(out.coef, w, forward_error(X, y, w, 3) * np.finfo(dtype).eps / EPS)


def patterned(rng, kind):
    """Small integers, whose equal terms all round the same way in a long sum."""
    if kind == "constant":
        return np.ones((455, 297))
    if kind == "nearly constant":
        return 1.0 + (rng.random((547, 293)) < 0.001)
    indicators = np.c_[np.ones(297), np.eye(199)[rng.integers(0, 199, 297)]]
    return indicators.T if kind == "repeated indicators" else indicators


@pytest.mark.parametrize(
    "kind", ["constant", "nearly constant", "indicators", "repeated indicators"]
)
@pytest.mark.parametrize("value", [0.1, 1 / 3, 0.7 + 0.7j])
def test_patterned_data_gets_its_exact_rank(rng, kind, value):
    pattern = patterned(rng, kind)
    rank, y = np.linalg.matrix_rank(pattern, 1e-8), gaussian(rng, len(pattern))
    X = pattern * value * 2.0 ** rng.integers(-10, 10, pattern.shape[1])
    rows = poafd.Accumulator()
    rows.update(X, y)
    outs = poafd.min_norm(X, y), poafd.min_norm(X, y, method="two-step"), rows.min_norm()
    assert [out.rank for out in outs] == [rank] * 3
    assert len(poafd.solve(X, y).support) <= rank


@pytest.mark.slow
@pytest.mark.parametrize(("n", "angle"), [(60, 0.9), (150, 1.2), (250, 1.3)])
@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("method", ["auto", "two-step"])
def test_kahans_matrix_does_not_mislead_the_pivots(rng, method, blocks, n, angle):
    """Pivoting by norm takes its columns in order, and none shows its zero singular value."""
    rows, columns = np.sin(angle) ** np.arange(n), (1 - 1e-9) ** np.arange(n)
    kahan = rows[:, None] * (np.eye(n) - np.cos(angle) * np.tri(n, k=-1).T) * columns
    X, rank = np.kron(np.eye(blocks), kahan), blocks * (n - 1)
    y = X @ gaussian(rng, len(X))
    w, out = svd_solution(X, y, rank), poafd.min_norm(X, y, method=method)
    assert out.rank == rank
    assert_close(out.coef, w, forward_error(X, y, w, rank))


@pytest.mark.parametrize("copies", [2, 4])
def test_twins_of_kahans_columns_do_not_mislead_them_either(rng, copies):
    n, c = 60, 0.7
    rows, columns = np.sqrt(1 - c * c) ** np.arange(n), 0.99 ** np.arange(n)
    kahan = rows[:, None] * (np.eye(n) - c * np.tri(n, k=-1).T) * columns
    X = np.linalg.qr(gaussian(rng, (300, n)))[0] @ np.tile(kahan, copies)
    y = X @ gaussian(rng, copies * n)
    out = poafd.min_norm(X, y)
    assert out.rank == n - 1
    assert_close(X @ out.coef, y, 1e-13)
