"""Accuracy against exact arithmetic, for condition numbers from 1 to 1e14."""

from functools import cache

import numpy as np
import pytest
from oracles import (
    EPS,
    assert_close,
    conditioned,
    exact_solution,
    forward_error,
    gaussian,
    integer_problem,
    norm,
    relative_error,
    rounding,
)

import poafd

CONDITIONS = [1, 1e2, 1e4, 1e6, 1e7, 1e8, 1e10, 1e12, 1e14]
SEVERAL_TARGETS = {
    "solve_many": poafd.solve_many,
    "solve_joint": poafd.solve_joint,
    "min_norm": poafd.min_norm,
    "two-step": lambda X, Y, **options: poafd.min_norm(X, Y, method="two-step", **options),
}


@cache
def solved_exactly(m, n, cond, noise, dtype):
    """A few problems of one kind, so that neither side wins by one lucky rounding."""
    rng, problems = np.random.default_rng(m * n), []
    for _ in range(3):
        X = conditioned(rng, m, n, cond, dtype)
        y = X @ gaussian(rng, n, dtype) + noise * gaussian(rng, m, dtype)
        problems.append((X, y, exact_solution(X, y)))
    return problems


def worst_error(solver, problems):
    return max(relative_error(solver(X, y), w) for X, y, w in problems)


def assert_no_worse_than_numpy(solver, problems):
    theirs = worst_error(lambda X, y: np.linalg.lstsq(X, y, rcond=None)[0], problems)
    assert worst_error(solver, problems) <= theirs + 8 * EPS


@pytest.mark.slow
@pytest.mark.parametrize("cond", CONDITIONS)
@pytest.mark.parametrize("noise", [0, 0.1])
def test_tall_problems_are_never_solved_worse_than_by_numpy(native_solver, cond, noise):
    for m, n, dtype in [(50, 8, np.float64), (24, 5, np.complex128), (1001, 6, np.float64)]:
        assert_no_worse_than_numpy(native_solver, solved_exactly(m, n, cond, noise, dtype))


@pytest.mark.slow
@pytest.mark.parametrize("cond", CONDITIONS)
@pytest.mark.parametrize("method", ["auto", "two-step"])
@pytest.mark.parametrize(
    ("m", "n", "dtype"), [(8, 8, "f8"), (8, 50, "f8"), (5, 24, "c16"), (6, 1001, "f8")]
)
def test_wide_problems_are_never_solved_worse_than_by_numpy(method, cond, m, n, dtype):
    problems = solved_exactly(m, n, cond, 0, dtype)
    assert_no_worse_than_numpy(lambda X, y: poafd.min_norm(X, y, method=method).coef, problems)


@pytest.mark.parametrize("cond", CONDITIONS[:-1])
@pytest.mark.parametrize(("m", "n"), [(50, 8), (1001, 6), (8, 50), (6, 1001)])
def test_drop_ins_are_as_accurate_as_a_backward_stable_method(cond, m, n):
    for X, y, w in solved_exactly(m, n, cond, 0, np.float64 if m > n else "f8"):
        assert_close(poafd.lstsq(X, y)[0], w, forward_error(X, y, w))
        inverse = poafd.pinv(X)
        assert_close(inverse @ y, w, forward_error(X, y, w), norm(inverse) * norm(y))


@pytest.mark.parametrize("cond", [1, 1e3, 1e5, 1e7])
@pytest.mark.parametrize(("m", "n"), [(60, 9), (6002, 45)])
@pytest.mark.parametrize("noise", [0, 1])
def test_refinement_gives_the_exact_solution_to_rounding(rng, native_solver, cond, m, n, noise):
    X, Y, W = integer_problem(rng, m, n, cond, 1, noise)
    assert_close(native_solver(X, Y[:, 0]), W[:, 0], 4 * EPS)


@pytest.mark.parametrize("name", SEVERAL_TARGETS)
@pytest.mark.parametrize(("targets", "refine"), [(4, None), (9, True)])
@pytest.mark.parametrize("cond", [1e4, 1e7])
def test_refinement_is_on_for_four_targets_and_can_be_forced(rng, name, targets, refine, cond):
    X, Y, W = integer_problem(rng, 2002, 21, cond, targets, noise=0.1)
    assert_close(SEVERAL_TARGETS[name](X, Y, refine=refine).coef, W, 4 * EPS)


@pytest.mark.parametrize("name", SEVERAL_TARGETS)
@pytest.mark.parametrize(("targets", "refine"), [(1, False), (13, None)])
@pytest.mark.parametrize("cond", [1e1, 1e3, 1e4, 1e5, 1e6, 1e8, 1e10])
def test_without_refinement_the_condition_number_is_not_squared(rng, name, targets, refine, cond):
    X, Y, W = integer_problem(rng, 2002, 21, cond, targets, noise=0)
    assert_close(SEVERAL_TARGETS[name](X, Y, refine=refine).coef, W, forward_error(X, Y, W))


@pytest.mark.parametrize("cond", [1e3, 1e5, 1e8])
@pytest.mark.parametrize(("targets", "refine"), [(1, False), (6, None)])
def test_nor_is_it_squared_for_wide_problems(rng, targets, refine, cond):
    X = conditioned(rng, 6, 500, cond)
    Y = X @ gaussian(rng, (500, targets))
    W = np.column_stack([exact_solution(X, y) for y in Y.T])
    assert_close(poafd.min_norm(X, Y, refine=refine).coef, W, forward_error(X, Y, W))


@pytest.mark.parametrize("cond", [1e2, 1e5, 1e10])
def test_hundreds_of_columns_are_never_solved_worse_than_by_numpy(rng, cond):
    X, Y, W = integer_problem(rng, 1202, 303, cond, 1, noise=0)
    allowed = relative_error(np.linalg.lstsq(X, Y, rcond=None)[0], W) + 8 * EPS
    for function in SEVERAL_TARGETS.values():
        assert_close(function(X, Y).coef, W, allowed)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_input_is_solved_in_double(rng, native_solver, dtype):
    X, y = conditioned(rng, 300, 5, 1e4, dtype), gaussian(rng, 300, dtype)
    assert_close(native_solver(X, y), exact_solution(X, y), np.finfo(dtype).eps)


@pytest.mark.parametrize("cond", [1e9, 1e12, 1e14, 1e20])
@pytest.mark.parametrize("shape", [(21, 28), (60, 700)])
def test_many_targets_of_an_ill_conditioned_wide_matrix_are_fitted_to_rounding(rng, shape, cond):
    X = conditioned(rng, *shape, cond)
    Y = X @ gaussian(rng, (shape[1], 6))
    for W in (poafd.min_norm(X, Y).coef, poafd.lstsq(X, Y, 1e-15)[0]):
        assert norm(Y - X @ W) <= 4 * rounding(X) * norm(X) * norm(W)
