"""A regression with an intercept on tables like real ones, and what a kept factor then saves."""

from functools import partial

import numpy as np
import polars as pl
from problems import assert_near, normal_equations, real_table
from sklearn.linear_model import RidgeCV
from timing import RACE, alternate, main, print_header, print_row, race, readable

import poafd

# More than elsewhere, since the sides are close.
ROUNDS = 5
# Rows, columns, and the condition number once centred and scaled.
TABLES = [
    (3000, 30, 20),
    (100_000, 100, 100),
    (1_000_000, 20, 50),
    (20_000, 500, 300),
    (10_000, 2000, 100),
]


def errors(A, y):
    inverse = np.linalg.inv(A.T @ A)
    residual = y - A @ (inverse @ (A.T @ y))
    return np.sqrt(np.diag(inverse) * (residual @ residual) / (len(A) - A.shape[1]))


def table(m, n, cond):
    """The peers are handed their column of ones."""
    X, y = real_table(m, n, cond)
    A, units = np.c_[X, np.ones(m)], X.std(axis=0)
    fit, problem = partial(poafd.min_norm, X, y, intercept=True), f"{m} × {n}, κ = {cond}"

    def check(ours, theirs):
        assert_near(ours * units, theirs[:-1] * units, 1e-5)

    print_row(problem, *race(lambda: fit().coef, normal_equations(A, y), check, ROUNDS))
    peers = {"normal equations, inverted": partial(errors, A, y)}
    cells = race(lambda: fit(covariance=True).standard_errors, peers, check, ROUNDS)
    print_row(f"{problem}, with errors", *cells)


def ridge_path(m=100_000, n=100):
    (X, y), ridges = real_table(m, n, 100), np.geomspace(1e-3, 1e6, 50)
    cells = race(
        lambda: poafd.factorize(X, intercept=True, copy=False).ridge_path(y, ridges),
        {"scikit-learn's `RidgeCV`": partial(RidgeCV(ridges).fit, X, y)},
        lambda ours, theirs: assert_near(ours.loo_errors.min(), -theirs.best_score_, 1e-6),
    )
    print_row(f"`ridge_path`, {m} × {n}, 50 penalties", *cells)


def against_peers():
    print_header("problem", *RACE)
    for shape in TABLES:
        table(*shape)
    ridge_path()


def against_min_norm():
    def row(problem, call, X, y):
        plain = partial(poafd.min_norm, X, y, intercept=True)
        assert_near(call().coef, plain().coef, 1e-15)
        own, before = alternate(call, plain, rounds=ROUNDS)
        print_row(problem, readable(own), readable(before), f"{own / before:.2f}")

    print_header("call", "time", "`min_norm` on the array", "times as long")
    X, y = real_table(20_000, 500, 300)
    factor = poafd.factorize(X, intercept=True)
    row("a further `factor.solve(y)`, 20000 × 500", partial(factor.solve, y), X, y)
    for m, n, cond in TABLES[1:3]:
        X, y = real_table(m, n, cond)
        call = partial(poafd.min_norm, pl.DataFrame(X), y, intercept=True)
        row(f"`min_norm` on a polars frame, {m} × {n}", call, X, y)


if __name__ == "__main__":
    main(against_peers, against_min_norm)
