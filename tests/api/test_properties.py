"""Seeded properties over shape, dtype, layout, rank and conditioning."""

from dataclasses import dataclass

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from oracles import (
    DTYPES,
    EPS,
    LAYOUTS,
    assert_close,
    condition,
    conditioned,
    double,
    gaussian,
    norm,
    rounding,
)

import poafd
from poafd import reference

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=80,
    suppress_health_check=[HealthCheck.too_slow],
)
rules = st.sampled_from(["poafd", "omp"])
sizes = st.integers(1, 24)
shapes = st.one_of(
    st.tuples(sizes, sizes),
    st.tuples(st.integers(25, 700), sizes),
    st.tuples(sizes, st.integers(25, 700)),
)


@dataclass
class Problem:
    """A recipe, so that a failing example prints in one line."""

    shape: tuple
    rank: int
    cond: float
    dtype: type
    layout: str
    seed: int

    def build(self):
        rng, arrange = np.random.default_rng(self.seed), LAYOUTS[self.layout]
        X = conditioned(rng, *self.shape, self.cond, self.dtype, self.rank)
        return arrange(X), arrange(gaussian(rng, len(X), self.dtype))

    @property
    def error(self):
        """The relative backward error, with the rounding of X and of the answer to the dtype."""
        return 8 * EPS * np.sqrt(sum(self.shape)) + 4 * np.finfo(self.dtype).eps

    @property
    def untied_steps(self):
        """With one dimension of the range left, every column ties."""
        return self.rank if self.rank == self.shape[1] else self.rank - 1


@st.composite
def problems(draw, digits=10):
    shape, dtype = draw(shapes), draw(st.sampled_from(DTYPES))
    rank = draw(st.just(min(shape)) | st.integers(1, min(shape)))
    cond = 10.0 ** draw(st.integers(0, digits if np.finfo(dtype).eps == EPS else 2))
    layout, seed = draw(st.sampled_from(list(LAYOUTS))), draw(st.integers(0, 2**32 - 1))
    return Problem(shape, rank, cond, dtype, layout, seed)


def assert_penrose(X, inverse, tolerance):
    X, inverse = double(X), double(inverse)
    left, right = inverse @ X, X @ inverse
    assert_close(right @ X, X, tolerance)
    assert_close(left @ inverse, inverse, tolerance)
    assert_close(right.conj().T, right, tolerance)
    assert_close(left.conj().T, left, tolerance)


@seeded
@given(problems())
def test_pinv_meets_the_four_penrose_conditions(problem):
    X, _ = problem.build()
    inverse = poafd.pinv(X, 0.01 / problem.cond)
    assert_penrose(X, inverse, problem.error * problem.cond)


@seeded
@given(problems(digits=5), st.sampled_from(["auto", "two-step"]))
def test_min_norm_of_the_identity_meets_the_four_penrose_conditions(problem, method):
    X, _ = problem.build()
    out = poafd.min_norm(X, np.eye(len(X), dtype=X.dtype), method=method)
    assert out.rank == problem.rank
    # Each column is solved stably on its own, which leaves one product symmetric only to cond².
    assert_penrose(X, out.coef, problem.error * problem.cond**2)


@seeded
@given(problems(), rules, st.none() | st.integers(0, 24))
def test_the_residual_is_orthogonal_to_the_support(problem, rule, max_terms):
    X, y = problem.build()
    fit = poafd.solve(X, y, rule=rule, max_terms=max_terms)
    assert len(set(fit.support)) == len(fit.support) <= problem.rank
    chosen, w = double(X[:, fit.support]), double(fit.coef[fit.support])
    residual, size = y - chosen @ w, norm(y) + norm(chosen) * norm(w)
    assert norm(chosen.conj().T @ residual) <= problem.error * norm(chosen) * size
    assert_close(fit.residual_norm, norm(residual), problem.error, size)


@seeded
@given(problems(), st.sampled_from(["poafd", "omp", "mp"]))
def test_residual_norms_never_rise(problem, rule):
    X, y = problem.build()
    norms = poafd.solve(X, y, rule=rule, max_terms=30).residual_norms
    assert_close(norms[0], norm(y), rounding(X))
    assert np.all(np.diff(norms) <= 0)


@seeded
@given(problems(digits=6), rules)
def test_selection_ignores_the_units_of_columns(problem, rule):
    X, y = problem.build()
    rng, steps = np.random.default_rng(problem.seed), problem.untied_steps
    if np.finfo(X.dtype).eps == EPS:
        units = 10 ** rng.uniform(-30, 30, X.shape[1])
    else:
        units = np.float32(2) ** rng.integers(-60, 60, X.shape[1]).astype(np.float32)
    plain, scaled = (poafd.solve(A, y, rule=rule, max_terms=steps) for A in (X, X * units))
    assert scaled.support.tolist() == plain.support.tolist()


@seeded
@given(problems(digits=6), rules)
def test_selection_ignores_the_order_of_rows(problem, rule):
    X, y = problem.build()
    rows = np.random.default_rng(problem.seed).permutation(len(X))
    options = {"rule": rule, "max_terms": problem.untied_steps}
    plain, shuffled = poafd.solve(X, y, **options), poafd.solve(X[rows], y[rows], **options)
    assert shuffled.support.tolist() == plain.support.tolist()


@seeded
@given(problems(digits=6), rules)
def test_solve_agrees_with_the_reference(problem, rule):
    X, y = problem.build()
    options = {"rule": rule, "max_terms": problem.untied_steps}
    fit, expected = poafd.solve(X, y, **options), reference.solve(X, y, **options)
    assert fit.support.tolist() == expected.support.tolist()
    assert fit.coef.dtype == expected.coef.dtype
    chosen, w = double(X[:, fit.support]), double(expected.coef[fit.support])
    tolerance = problem.error * condition(chosen)
    assert_close(chosen @ fit.coef[fit.support], chosen @ w, tolerance, norm(y))


@seeded
@given(problems(digits=4), st.sampled_from(["auto", "two-step"]))
def test_min_norm_agrees_with_the_reference(problem, method):
    X, y = problem.build()
    out, expected = poafd.min_norm(X, y, method=method), reference.min_norm(X, y)
    assert out.rank == expected.rank == problem.rank
    # X has norm 1, so this is Wedin's bound, once for each side.
    size = norm(expected.coef) + problem.cond * norm(y)
    assert_close(out.coef, double(expected.coef), 2 * problem.error * problem.cond, size)
