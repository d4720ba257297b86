"""A regression with an intercept on tables like real ones, and what a kept factor then saves.

Usage: python benches/real_tables.py

The peer is the normal equations with no guard. It is handed its column of ones.
"""

from functools import partial

import numpy as np
from problems import assert_near, real_table
from sklearn.linear_model import RidgeCV
from timing import alternate, print_header, print_row, readable

import poafd

# Rows, columns, and the condition number once centred and scaled.
TABLES = [
    (3000, 30, 20),
    (100_000, 100, 100),
    (1_000_000, 20, 50),
    (20_000, 500, 300),
    (10_000, 2000, 100),
]


def fit(A, y):
    return np.linalg.solve(A.T @ A, A.T @ y)


def errors(A, y):
    inverse = np.linalg.inv(A.T @ A)
    residual = y - A @ (inverse @ (A.T @ y))
    return np.sqrt(np.diag(inverse) * (residual @ residual) / (len(A) - A.shape[1]))


def against_the_normal_equations(m, n, cond):
    X, y = real_table(m, n, cond)
    A, units = np.c_[X, np.ones(m)], X.std(axis=0)
    ours = [partial(poafd.min_norm, X, y, intercept=True, covariance=on) for on in (False, True)]
    assert_near(ours[0]().coef * units, fit(A, y)[:-1] * units, 1e-5)
    assert_near(ours[1]().standard_errors * units, errors(A, y)[:-1] * units, 1e-5)
    times = alternate(*ours, partial(fit, A, y), partial(errors, A, y), budget=4)
    cells = [(readable(times[k]), f"**{times[k + 2] / times[k]:.1f}×**") for k in (0, 1)]
    print_row(f"{m} × {n}, κ = {cond}", *cells[0], *cells[1])


def later_target():
    X, y = real_table(20_000, 500, 300)
    kept = partial(poafd.factorize(X, intercept=True).solve, y)
    fresh = partial(poafd.min_norm, X, y, intercept=True)
    assert_near(kept().coef, fresh().coef, 1e-15)
    ours, theirs = alternate(kept, fresh, budget=3)
    print_row(
        "`factor.solve(y)`",
        "20000 × 500",
        readable(ours),
        "a fresh `min_norm`",
        f"**{theirs / ours:.1f}×**",
    )


def ridge_path():
    (X, y), ridges = real_table(100_000, 100, 100), np.geomspace(1e-3, 1e6, 50)

    def ours():
        return poafd.factorize(X, intercept=True, copy=False).ridge_path(y, ridges)

    peer = RidgeCV(ridges)
    assert_near(ours().loo_errors.min(), -peer.fit(X, y).best_score_, 1e-6)
    fast, slow = alternate(ours, partial(peer.fit, X, y), rounds=3)
    call = "`factorize` and `ridge_path`, 50 penalties"
    print_row(
        call, "100000 × 100", readable(fast), "scikit-learn's `RidgeCV`", f"**{slow / fast:.0f}×**"
    )


def main():
    np.ones(4_000_000)  # See table.py.
    print_header("problem", "fit", "ratio", "with errors", "ratio")
    for table in TABLES:
        against_the_normal_equations(*table)
    print_header("call", "problem", "time", "peer", "ratio")
    later_target()
    ridge_path()


if __name__ == "__main__":
    main()
