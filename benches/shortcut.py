"""`min_norm` against the normal equations with no guard, in the data's own precision.

Usage: python benches/shortcut.py
"""

import time
from functools import partial

import numpy as np
import scipy.linalg
from problems import assert_near, gaussian, ill_conditioned, targets
from timing import PAUSE, alternate, print_header, print_row, readable, turn

import poafd

SHAPES = [(3000, 30), (100_000, 100), (1_000_000, 20), (20_000, 500), (500, 20_000), (10_000, 2000)]
CONDITIONS = [1, 10, 1e2, 1e4, 1e8, 1e12]


def cholesky(gram, b):
    factor = scipy.linalg.cho_factor(gram, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, b, check_finite=False)


def normal_equations(solve, X, y):
    return solve(X.T @ X, X.T @ y) if X.shape[0] >= X.shape[1] else X.T @ solve(X @ X.T, y)


def contest(X):
    y = targets(X)
    peers = [partial(normal_equations, solve, X, y) for solve in (np.linalg.solve, cholesky)]
    for peer in peers:
        assert_near(poafd.min_norm(X, y).coef, peer(), 1000 * np.finfo(X.dtype).eps)
    ours, *theirs = alternate(partial(poafd.min_norm, X, y), *peers, budget=4)
    return readable(ours), f"**{min(theirs) / ours:.1f}×**"


def lone(call):
    """The median time of a call that follows a pause."""
    seconds = []
    for _ in range(15):
        time.sleep(PAUSE)
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return np.median(seconds)


def attempt(n, dtype, cond):
    """What the least number of rows that tries single precision adds to the time of one fewer."""
    X = ill_conditioned(min(80 * n, 12 * n + 3600), n, cond).astype(dtype)
    y = targets(X)
    sides = partial(poafd.min_norm, X, y), partial(poafd.min_norm, X[1:], y[1:])
    tried, untried = np.reshape(turn(25 * sides, 0.005), (-1, 2)).T
    return f"{np.median(tried / untried) - 1:+.0%}"


def main():
    np.ones(4_000_000)  # See table.py.
    print_header("problem", "float64", "ratio", "float32", "ratio")
    for m, n in SHAPES:
        print_row(f"{m} × {n}", *contest(gaussian(m, n)), *contest(gaussian(m, n, np.float32)))
    X = gaussian(3000, 30)
    sides = {"`min_norm`": poafd.min_norm, "shortcut": partial(normal_equations, np.linalg.solve)}
    print_header("3000 × 30", "in a loop", "after a pause")
    for name, solve in sides.items():
        call = partial(solve, X, targets(X))
        print_row(name, readable(alternate(call)[0]), readable(lone(call)))
    print_header("columns", *(f"condition {cond:.0e}" for cond in CONDITIONS))
    for n, dtype in [(30, "float32"), (100, "float64"), (500, "float64"), (500, "float32")]:
        print_row(f"{n}, {dtype}", *(attempt(n, dtype, cond) for cond in CONDITIONS))


if __name__ == "__main__":
    main()
