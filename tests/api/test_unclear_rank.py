"""Singular values that fall through the cutoff, and ranks that no Gram matrix shows."""

import numpy as np
import pytest
from oracles import EPS, assert_close, gaussian, norm, svd_solution, with_spectrum

import poafd


def waves(m, n):
    """Too close in frequency for the interval. After a plateau their singular values plunge."""
    frequencies = (np.arange(n) - n / 2) * min(m, n) / n
    return np.exp(1j * np.pi * np.linspace(0, 1, m)[:, None] * frequencies)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(700, 300), (320, 300), (300, 700)])
@pytest.mark.parametrize("rcond", [None, 1e-9, 1e-3])
@pytest.mark.parametrize("least", [1e-20, 1e-80])
def test_singular_values_that_fall_smoothly_to_rounding(rng, shape, dtype, rcond, least):
    values = np.geomspace(1, least, 300)
    X = with_spectrum(rng, *shape, values, dtype)
    w = X.conj().T @ gaussian(rng, len(X), dtype)
    y, cutoff = X @ w, rcond or 1e-14
    out = poafd.min_norm(X, y, rcond=rcond)
    assert 0.01 * cutoff < values[out.rank] < 10 * cutoff
    assert norm(y - X @ out.coef) < 100 * cutoff * norm(y)
    assert np.array_equal(out.coef, poafd.min_norm(X, y, rcond=rcond, n_threads=1).coef)
    for found in out, poafd.min_norm(X, y, rcond=rcond, method="two-step"):
        # Wedin's bound for a consistent system: one rounding of X, and one of y.
        assert norm(found.coef - w) < (10 * cutoff + 2 * EPS / values[found.rank - 1]) * norm(w)
    found, expected = poafd.lstsq(X, y, 1.1e-9), np.linalg.lstsq(X, y, 1.1e-9)
    assert found[2] == expected[2]
    assert_close(found[0], expected[0], 1e-6)
    assert_close(found[3], expected[3], 1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(500, 260), (260, 260), (260, 500)])
@pytest.mark.parametrize("rank", [60, 150, 245])
def test_a_clear_rank_beyond_the_reach_of_a_gram_matrix(rng, shape, rank, dtype):
    X = with_spectrum(rng, *shape, np.geomspace(1, 1e-7, rank), dtype)
    X[:, 7], X[:, 11], X[5] = X[:, 3], 0, X[9]
    Y = X @ gaussian(rng, (shape[1], 3), dtype)
    out = poafd.min_norm(X, Y)
    assert out.rank == rank
    assert_close(out.coef, svd_solution(X, Y, rank), 1e8 * EPS)
    assert_close(X @ out.coef, Y, 1e-13)


@pytest.mark.parametrize("wide", [False, True])
def test_the_rounding_of_large_columns_stays_out_of_small_ones(rng, wide):
    # Integers, so that the large columns have a rank of exactly 70.
    m = 200 if wide else 600
    large = rng.integers(-9, 10, (m, 70)) @ rng.integers(-9, 10, (70, 180)) * 2.0**40
    small = rng.integers(-9, 10, (m, 60)).astype(float)
    w = gaussian(rng, 60)
    out = poafd.min_norm(np.hstack([small, large]), small @ w)
    assert out.rank == 130
    assert_close(out.coef[:60], w, 1e-12)


@pytest.mark.parametrize("unit", [1, 1e150])
def test_a_wide_fit_is_exact_where_noise_lies_just_above_the_cutoff(rng, unit):
    X = gaussian(rng, (144, 48)) @ gaussian(rng, (48, 360)) + 1e-13 * gaussian(rng, (144, 360))
    y = X @ gaussian(rng, 360)
    assert_close(unit * X @ poafd.min_norm(unit * X, y).coef, y, 1e-14)


def test_lstsq_refines_where_the_first_values_fall_and_the_others_do_not(rng):
    values = np.maximum(np.geomspace(1, 1e-20, 200), 1e-9)
    X = np.round(with_spectrum(rng, 300, 200, values) * 2.0**46)
    w = rng.integers(1, 4, 200).astype(float)
    coef, _, rank, _ = poafd.lstsq(X, X @ w)
    assert rank == 200
    assert_close(coef, w, 4 * EPS)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", ["waves", "bumps", "Hilbert", "noise"])
def test_pinv_is_as_good_as_numpys_where_it_keeps_values_near_rounding(rng, kind, wide):
    m, n = 900, 300
    X = {
        "waves": lambda: waves(m, n),
        "bumps": lambda: np.exp(-5 * np.sum((rng.random((m, 1, 2)) - rng.random((n, 2))) ** 2, 2)),
        "Hilbert": lambda: 1 / (1 + np.arange(m)[:, None] + np.arange(n)),
        "noise": lambda: (
            gaussian(rng, (m, 99)) @ gaussian(rng, (99, n)) + 1e-13 * gaussian(rng, (m, n))
        ),
    }[kind]()
    X = X.T if wide else X
    ours = poafd.pinv(X)
    try:
        theirs = np.linalg.pinv(X)
    except np.linalg.LinAlgError:
        pytest.skip("the SVD of this NumPy does not converge")
    assert 0.25 < norm(ours) / norm(theirs) < 4
    for misfit in (lambda P: X @ (P @ X) - X), (lambda P: (X @ P) @ X - X):
        assert norm(misfit(ours)) < 4 * norm(misfit(theirs))


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("n", "ratio"), [(20, 0.1), (100, 0.7), (200, 0.8), (100, 0.78)])
def test_pinv_keeps_the_small_residuals_of_a_graded_matrix(rng, n, ratio, wide):
    X = gaussian(rng, (3 * n, n)) * ratio ** np.arange(3 * n)[:, None]
    inverse = poafd.pinv(X.T).T if wide else poafd.pinv(X)
    assert_close(X @ (inverse @ X), X, 1e-13)
