"""Time `regress` on panels against `within`, and on robust errors against statsmodels.

Usage: python benches/panels.py [WORD ...], which runs only the rows that have one of the words.

A panel has four regressors, and workers, firms and years absorbed. A worker has 10 rows, and there
is a firm for about 20 workers. Errors are clustered by firm. The peer is `within.solve_batch`,
which is given its own layout, and a sandwich in NumPy. The answers are compared before any timing.
"""

import sys
from functools import partial

import numpy as np
import statsmodels.api as sm
import within
from peaks import extra_memory, in_fresh_process
from timing import alternate, print_header, print_row, readable

import poafd

YEARS = 10
# The share that moves each year, how many firms away at most, the rows, and whether sorted.
PANELS = {
    "a random firm each year": (1.0, None, 10**6, True),
    "3% move, anywhere": (0.03, None, 10**6, True),
    "3% move, anywhere, rows shuffled": (0.03, None, 10**6, False),
    "3% move, to near firms": (0.03, 20, 10**6, True),
    "3% move, firms in a chain": (0.03, 1, 10**6, True),
    "3% move, five million rows": (0.03, None, 5 * 10**6, True),
    "3% move, ten million rows": (0.03, None, 10**7, True),
}


def panel(moves, reach, rows, is_sorted):
    rng, workers = np.random.default_rng(0), rows // YEARS
    firms = workers // 20
    firm = np.empty((workers, YEARS), np.int64)
    firm[:, 0] = rng.integers(0, firms, workers)
    for t in range(1, YEARS):
        other = rng.integers(0, firms, workers)
        if reach:
            step = rng.integers(1, reach + 1, workers) * rng.choice([-1, 1], workers)
            other = np.clip(firm[:, t - 1] + step, 0, firms - 1)
        firm[:, t] = np.where(rng.random(workers) < moves, other, firm[:, t - 1])
    labels = [np.repeat(np.arange(workers), YEARS), firm.ravel(), np.tile(range(YEARS), workers)]
    if not is_sorted:
        order = rng.permutation(rows)
        labels = [own[order] for own in labels]
    effects = sum(rng.standard_normal(own.max() + 1)[own] for own in labels)
    X = rng.standard_normal((rows, 4))
    X += effects[:, None] * [0.2, 0.4, 0.6, 0.8]
    return X, X @ [1, -1, 0.5, 2] + effects + rng.standard_normal(rows), labels


def ours(X, y, labels):
    fit = poafd.regress(X, y, absorb=labels, cluster=labels[1])
    return fit.coef, fit.standard_errors


def peer(data, codes):
    """Without the factor for small samples, which needs the rank."""
    left = within.solve_batch(codes, data).demeaned
    X, y = left[:, :-1], left[:, -1]
    bread = np.linalg.inv(X.T @ X)
    coef = bread @ (X.T @ y)
    residuals, firm = y - X @ coef, codes[:, 1].astype(np.intp)
    sums = np.column_stack([np.bincount(firm, column * residuals) for column in X.T])
    return coef, np.sqrt(np.diag(bread @ (sums.T @ sums) @ bread))


def memory_share(name):
    X, y, labels = panel(*PANELS[name])
    given = X.nbytes + y.nbytes + sum(own.nbytes for own in labels)
    ours(X[:1000], y[:1000], [own[:1000] for own in labels])  # Loads the code.
    return extra_memory(partial(ours, X, y, labels)) / given


def compare_panels(names):
    print_header("panel", "`regress`", "`within`", "ratio", "extra memory over the input")
    for name in names:
        X, y, labels = panel(*PANELS[name])
        data, codes = np.array([*X.T, y]).T, np.array(labels, np.uint32).T
        sides = partial(ours, X, y, labels), partial(peer, data, codes)
        mine, theirs = (side() for side in sides)
        np.testing.assert_allclose(mine[0], theirs[0], 1e-9)
        np.testing.assert_allclose(mine[1] / theirs[1], mine[1][0] / theirs[1][0], 1e-4)
        fast, slow = alternate(*sides, rounds=5, budget=4)
        del X, y, labels, data, codes, sides
        share = f"{in_fresh_process(memory_share, name):.2f}" if sys.platform == "linux" else ""
        print_row(name, readable(fast), readable(slow), f"{slow / fast:.1f}×", share)


def compare_errors():
    print_header("1000000 × 20", "`regress`", "statsmodels", "ratio")
    rng = np.random.default_rng(0)
    X, groups = rng.standard_normal((10**6, 20)), rng.integers(0, 4000, 10**6)
    y, A = X.sum(axis=1) + rng.standard_normal(10**6) * (1 + X[:, 0] ** 2), sm.add_constant(X)
    for name, own, theirs in [
        ("HC3", {"errors": "HC3"}, {"cov_type": "HC3"}),
        (
            "4000 clusters",
            {"cluster": groups},
            {"cov_type": "cluster", "cov_kwds": {"groups": groups}},
        ),
    ]:
        sides = (
            lambda own=own: poafd.regress(X, y, **own).standard_errors,
            lambda theirs=theirs: sm.OLS(y, A).fit(**theirs).bse[1:],
        )
        np.testing.assert_allclose(sides[0](), sides[1](), 1e-9)
        fast, slow = alternate(*sides, rounds=3)
        print_row(name, readable(fast), readable(slow), f"{slow / fast:.1f}×")


def main(words):
    def is_wanted(name):
        return not words or any(word in name for word in words)

    compare_panels(list(filter(is_wanted, PANELS)))
    if is_wanted("statsmodels"):
        compare_errors()


if __name__ == "__main__":
    main(sys.argv[1:])
