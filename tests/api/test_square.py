"""Large square systems, which are solved by elimination unless that cannot vouch for its answer."""

import numpy as np
import pytest
from oracles import (
    DTYPES,
    EPS,
    LAYOUTS,
    assert_close,
    conditioned,
    double,
    forward_error,
    gaussian,
    norm,
    rounding,
    svd_solution,
)

import poafd


def integer_system(rng, n, cond, dtype=np.float64):
    """X, Y and the solution. Every product and sum stays below 2**53, so none is rounded."""
    X = np.round(2.0**40 * conditioned(rng, n, n, cond, dtype))
    W = np.round(8 * gaussian(rng, (n, 2), dtype))
    return X, X @ W, W


@pytest.mark.parametrize("n", [199, 200, 263])
@pytest.mark.parametrize("cond", [1, 1e5, 1e10, 1e12])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_solution_is_exact_to_rounding(rng, dtype, cond, n):
    X, Y, W = integer_system(rng, n, cond, dtype)
    out = poafd.min_norm(X, Y)
    assert out.rank == n
    assert_close(out.coef, W, 4 * EPS)
    assert_close(poafd.lstsq(X, Y)[0], W, 4 * EPS)
    assert norm(out.residual_norm) <= rounding(X) * norm(Y)


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_dtype_and_layout_gives_the_solution(rng, dtype):
    X, y = conditioned(rng, 211, 211, 100, dtype), gaussian(rng, 211, dtype)
    w = np.linalg.solve(double(X), double(y))
    for layout in LAYOUTS.values():
        found = poafd.min_norm(layout(X), y).coef
        assert_close(found, w, np.finfo(dtype).eps + forward_error(X, y, w))


def test_units_from_1e_minus_200_to_1e200_change_nothing(rng):
    X, Y, W = integer_system(rng, 205, 1e3)
    units = 2.0 ** rng.integers(-660, 660, 205)
    assert_close(poafd.min_norm(X * units, Y).coef * units[:, None], W, 4 * EPS)


@pytest.mark.parametrize("n", [200, 1100])
def test_a_matrix_on_which_elimination_grows_without_bound(rng, n):
    """Wilkinson's matrix is well conditioned, and its last column doubles at every step."""
    X = np.eye(n) - np.tri(n, k=-1)
    X[:, -1] = 1
    w = np.round(2**20 * gaussian(rng, n)) / 3**10
    assert_close(poafd.min_norm(X, X @ w).coef, w, forward_error(X, X @ w, w))


@pytest.mark.parametrize("rank", [1, 100, 229])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_singular_matrix_gets_its_rank_also_when_the_system_is_consistent(rng, dtype, rank):
    X = conditioned(rng, 230, 230, 30, dtype, rank)
    for y in (X @ gaussian(rng, 230, dtype), gaussian(rng, 230, dtype)):
        w, out = svd_solution(X, y, rank), poafd.min_norm(X, y)
        x, _, counted, values = poafd.lstsq(X, y)
        assert out.rank == counted == rank
        assert_close(out.coef, w, forward_error(X, y, w, rank))
        assert_close(x, w, forward_error(X, y, w, rank))
        assert_close(values, np.linalg.svd(X, compute_uv=False), rounding(X))


def test_a_singularity_that_no_pivot_shows_is_seen(rng):
    X = np.eye(210) - np.tri(210, k=-1).T
    y = gaussian(rng, 210)
    w, out = svd_solution(X, y, 209), poafd.min_norm(X, y)
    assert out.rank == 209
    assert_close(out.coef, w, forward_error(X, y, w, 209))


@pytest.mark.parametrize("rank", [120, 220])
def test_lstsq_truncates_where_its_cutoff_says_and_not_at_the_rank(rng, rank):
    X, y = conditioned(rng, 220, 220, 100, rank=rank), gaussian(rng, 220)
    (x, _, counted, _), (w, _, expected, _) = (m.lstsq(X, y, 0.11) for m in (poafd, np.linalg))
    assert counted == expected < rank
    # The gap at the cutoff is about 1 / 50 of the values beside it.
    assert_close(x, w, 50 * forward_error(X, y, w, expected))
