"""Looks for cliffs: odd sizes, changes of route, many rows, more threads, and hard cases."""

import itertools
import warnings
from functools import partial

import numpy as np
from problems import assert_near, gaussian, ill_conditioned, low_rank, targets
from sklearn.linear_model import orthogonal_mp
from timing import alternate, print_header, print_row, readable, turn

import poafd

SIZES = [1, 3, 7, 19, 53, 149, 421, 1187, 3347, 9437, 26611]
MOST_WORK = 4e8


def checked_sides(X, ours=poafd.min_norm, y=None):
    y = targets(X) if y is None else y
    mine, theirs = partial(ours, X, y), partial(np.linalg.lstsq, X, y, rcond=None)
    found, expected = mine(), theirs()[0]
    found = found[0] if isinstance(found, tuple) else found.coef
    assert np.linalg.norm(X @ (found - expected)) <= 1e-3 * np.linalg.norm(y)
    return mine, theirs


def grid():
    shapes = [s for s in itertools.product(SIZES, SIZES) if s[0] * s[1] * min(s) <= MOST_WORK]
    print_header("dtype", "order", "shapes", "median ratio to NumPy", "lowest", "at")
    for dtype, order in itertools.product(["float32", "float64", "complex64", "complex128"], "CF"):
        pairs = [checked_sides(np.asarray(gaussian(*s, dtype), order=order)) for s in shapes]
        # A pause at each shape would take most of the time, so a side does all in its turn.
        ours, theirs = np.median(
            [[turn(side, 0.003) for side in zip(*pairs, strict=True)] for _ in range(5)], axis=0
        )
        ratios = theirs / ours
        m, n = shapes[np.argmin(ratios)]
        figures = f"{np.median(ratios):.1f}×", f"{min(ratios):.1f}×"
        print_row(dtype, order, len(shapes), *figures, f"{m} × {n}")


def conditioning():
    print_header("condition of 20000 × 100", "ours", "ratio to NumPy")
    for cond in (1, 1e2, 1e4, 1e5, 1e6, 1e7, 1e8, 1e12):
        X = ill_conditioned(20_000, 100, cond)
        # At the last, NumPy cuts off directions, so only a target that hardly has them fits alike.
        ours, theirs = alternate(*checked_sides(X, y=X.sum(axis=1) if cond > 1e11 else None))
        print_row(f"{cond:.0e}", readable(ours), f"{theirs / ours:.1f}×")


def scaling():
    print_header("change", "problem", "factor in time")
    for m, n in [(10_000, 100), (100_000, 100), (100_000, 20)]:
        few, many = (
            partial(poafd.min_norm, X, targets(X)) for X in map(gaussian, [m, 10 * m], [n, n])
        )
        short, long = alternate(few, many, rounds=5)
        print_row("ten times the rows", f"{m} × {n}", f"{long / short:.1f}")
    for m, n in [(100_000, 100), (20_000, 500), (500, 20_000), (2000, 2000)]:
        X = gaussian(m, n)
        one, two = alternate(*(partial(poafd.min_norm, X, targets(X), n_threads=k) for k in (1, 2)))
        print_row("one thread for two", f"{m} × {n}", f"{one / two:.2f}")


def bumps(m, n):
    """In the unit square. Their singular values fall smoothly to rounding."""
    rng = np.random.default_rng(0)
    return np.exp(-50 * np.sum((rng.random((m, 1, 2)) - rng.random((n, 2))) ** 2, axis=2))


def waves(n):
    """Twice as close in frequency as their interval can tell apart."""
    return np.exp(1j * np.pi * np.outer(np.linspace(0, 1, n), np.arange(n) - n / 2))


def hard_cases():
    print_header("problem", "`min_norm`", "`lstsq`", "`pinv`")
    units = np.geomspace(0.01, 100, 10_000)
    heavy = low_rank(400, 400, 200) * np.r_[1e6, 1e6, np.ones(398)][:, None]
    # Each has its X, the number of targets, and a cutoff for `pinv` that is clear of rounding.
    cases = {
        "40 × 20, rank 10": (low_rank(40, 20, 10), 1, 1e-12),
        "60 × 40, rank 20": (low_rank(60, 40, 20), 1, 1e-12),
        "1000 × 1000, rank 400": (low_rank(1000, 1000, 400), 1, 1e-12),
        "3000 points × 800 Gaussian bumps": (bumps(3000, 800), 1, 1e-9),
        "800 × 800, condition 1e10": (ill_conditioned(800, 800, 1e10), 1, 1e-12),
        "700 × 700, complex": (gaussian(700, 700, complex), 1, 1e-12),
        "1000 × 900, singular values falling to 1e-17": (ill_conditioned(1000, 900, 1e17), 1, 1e-9),
        "200 × 10000, rank 100": (low_rank(200, 10_000, 100), 1, 1e-12),
        "the same, in units from 0.01 to 100": (low_rank(200, 10_000, 100) * units, 1, 1e-12),
        "400 points × 2000 powers": (np.vander(np.linspace(0, 1, 400), 2000), 1, 1e-9),
        "400 points × 400 complex waves": (waves(400), 1, 1e-9),
        "400 × 400, rank 200, two rows a million times heavier": (heavy, 1, 1e-12),
        "200 × 10000, condition 1e11, 100 targets": (
            ill_conditioned(10_000, 200, 1e11).T,
            100,
            1e-12,
        ),
    }
    for problem, (X, p, rcond) in cases.items():
        Y = X @ gaussian(X.shape[1], p, X.dtype, 1)
        inverses = [partial(module.pinv, X, rcond) for module in (poafd, np.linalg)]
        assert_near(inverses[0](), inverses[1](), 1e-3)
        contests = checked_sides(X, y=Y), checked_sides(X, poafd.lstsq, Y), inverses
        times = (alternate(*sides, rounds=3) for sides in contests)
        print_row(problem, *(f"{theirs / ours:.1f}×" for ours, theirs in times))


def other_calls():
    def row(problem, peer, *sides):
        ours, theirs = alternate(*sides, rounds=5, budget=3)
        print_row(problem, f"`{peer}`", f"{theirs / ours:.1f}×")

    print_header("problem", "NumPy's call", "ratio")
    covariance = np.cov(gaussian(1000, 401))
    sides = [partial(module.pinv, covariance, 1e-12, True) for module in (poafd, np.linalg)]
    assert_near(sides[0](), sides[1](), 1e-9)
    row("`pinv(hermitian=True)`, 1000 × 1000, rank 400", "pinv", *sides)
    X = bumps(3000, 800)
    sides = [partial(module.pinv, X.T @ X, 1e-10, True) for module in (poafd, np.linalg)]
    assert_near(sides[0](), sides[1](), 1e-3)
    row("the same for the Gram matrix of the bumps, cut at 1e-10", "pinv", *sides)
    # So near rounding, only the products with X are comparable.
    sides = [partial(module.pinv, X) for module in (poafd, np.linalg)]
    assert_near(X @ (sides[0]() @ X), X, 0.1)
    row("`pinv` of the bumps, at its default cutoff", "pinv", *sides)
    levels = np.eye(50)[np.random.default_rng(0).integers(50, size=(2, 100_000))]
    X = np.hstack([*levels, gaussian(100_000, 3)])
    row("`min_norm`, 100000 rows of two factors with 50 levels, dense", "lstsq", *checked_sides(X))
    X = X * np.r_[np.ones(101), 100, 10_000]
    row("the same, with numbers of size 1, 100 and 10000", "lstsq", *checked_sides(X))
    for m, n, p in [(40, 12, 400_000), (200, 3, 150_000), (2000, 20, 20_000)]:
        X, Y = gaussian(m, n), gaussian(m, p)
        sides = partial(poafd.min_norm, X, Y), lambda X=X, Y=Y: np.linalg.pinv(X) @ Y
        assert_near(sides[0]().coef, sides[1](), 1e-12)
        row(f"`min_norm`, {m} × {n}, {p} targets", "pinv(X) @ Y", *sides)
    row(
        "`solve` to the end, 1000 × 3000",
        "lstsq",
        *checked_sides(gaussian(1000, 3000), poafd.solve),
    )


def hard_selections():
    print_header("50 columns of 1000 × 5000", "ours", "ratio to `orthogonal_mp`")
    noise = gaussian(1000, 5000)
    cases = {
        "float32": noise.astype(np.float32),
        "all columns correlated by 0.99": 0.1 * noise + gaussian(1000, 1),
        "each column a small step from the last": noise.cumsum(axis=1),
    }
    for problem, X in cases.items():
        X = X / np.linalg.norm(X, axis=0)
        y = X[:, ::100].sum(axis=1) + 1e-3 * gaussian(1000, 1, X.dtype, 1)[:, 0]
        mine = partial(poafd.solve, X, y, max_terms=50)
        fit = mine()
        assert_near(fit.coef[fit.support], np.linalg.lstsq(X[:, fit.support], y)[0], 1e-6)
        ours, theirs = alternate(
            mine, partial(orthogonal_mp, np.asfortranarray(X), y, n_nonzero_coefs=50), rounds=5
        )
        print_row(problem, readable(ours), f"{theirs / ours:.1f}×")


def main():
    # The row for x = 1 outweighs the others among the high powers.
    warnings.filterwarnings("ignore", "some rows outweigh", poafd.AccuracyWarning)
    grid()
    conditioning()
    scaling()
    hard_cases()
    other_calls()
    hard_selections()


if __name__ == "__main__":
    main()
