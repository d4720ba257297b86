"""`lstsq`, `pinv` and `min_norm` on dense matrices, and what options, rows and threads change."""

from functools import partial

import numpy as np
from problems import (
    assert_near,
    gaussian,
    ill_conditioned,
    low_rank,
    normal_equations,
    rank_revealing_peers,
    targets,
)
from timing import RACE, alternate, main, print_header, print_row, race

import poafd


def lstsq(X):
    y = targets(X)

    def check(ours, theirs):
        for mine, expected in zip(ours, theirs, strict=True):
            assert_near(mine, expected, 1e-9)

    peer = partial(np.linalg.lstsq, np.asfortranarray(X), y, rcond=None)
    return race(partial(poafd.lstsq, X, y), {"NumPy": peer}, check)


def pinv(X):
    peer = partial(np.linalg.pinv, np.asfortranarray(X))
    return race(partial(poafd.pinv, X), {"NumPy": peer}, partial(assert_near, rtol=1e-9))


def min_norm(X, p=None, rtol=1e-9, peers=rank_revealing_peers):
    Y = targets(X, p)
    return race(lambda: poafd.min_norm(X, Y).coef, peers(X, Y), partial(assert_near, rtol=rtol))


def against_lapack():
    print_header("problem", *RACE)
    for m, n in (3000, 30), (100_000, 100), (1500, 1500):
        print_row(f"`lstsq`, {m} × {n}", *lstsq(gaussian(m, n)))
    print_row("`pinv`, 2000 × 500", *pinv(gaussian(2000, 500)))
    shapes = [(100, 10), (3000, 30), (30, 3000), (100_000, 100), (500, 20_000), (2000, 2000)]
    for m, n in shapes:
        print_row(f"`min_norm`, {m} × {n}", *min_norm(gaussian(m, n)))
    # NumPy's cutoff keeps all of it, and its error is about 1e10 epsilons.
    X = ill_conditioned(20_000, 100, 1e10)
    print_row("`min_norm`, 20000 × 100, condition 1e10", *min_norm(X, rtol=1e-3))
    print_row("`min_norm`, 20000 × 500, rank 250", *min_norm(low_rank(20_000, 500, 250)))
    print_row("`min_norm`, 20000 × 100, complex", *min_norm(gaussian(20_000, 100, complex)))
    print_row("`min_norm`, 10000 × 200, 200 targets", *min_norm(gaussian(10_000, 200), 200))


def against_the_normal_equations():
    print_header("against the normal equations", *RACE)
    for m, n in (3000, 30), (20_000, 500), (500, 20_000):
        for dtype in "float64", "float32":
            rtol = 1000 * np.finfo(dtype).eps
            cells = min_norm(gaussian(m, n, dtype), rtol=rtol, peers=normal_equations)
            print_row(f"`min_norm`, {m} × {n}, {dtype}", *cells)


def changes(m=100_000):
    X = gaussian(m, 100)
    y, weights = targets(X), np.random.default_rng(0).uniform(0.1, 2, m)
    plain = partial(poafd.min_norm, X, y)
    changed = {
        "`intercept=True`": partial(plain, intercept=True),
        "`weights`": partial(plain, weights=weights),
        "`ridge=1`": partial(plain, ridge=1.0),
        '`missing="drop"`': partial(plain, missing="drop"),
        "`covariance=True`": partial(plain, covariance=True),
        "`n_threads=1`": partial(plain, n_threads=1),
        "Fortran order": partial(poafd.min_norm, np.asfortranarray(X), y),
        "ten times the rows": partial(poafd.min_norm, np.tile(X, (10, 1)), np.tile(y, 10)),
    }
    before, *after = alternate(plain, *changed.values(), rounds=7)
    print_header(f"change to `min_norm` on {m} × 100", "times as long")
    for change, seconds in zip(changed, after, strict=True):
        print_row(change, f"{seconds / before:.2f}")


if __name__ == "__main__":
    main(against_lapack, against_the_normal_equations, changes)
