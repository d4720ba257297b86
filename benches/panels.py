"""Time `regress` on panels against `within`, and on robust errors against statsmodels."""

from functools import partial

import numpy as np
import within
from peaks import extra_memory, in_fresh_process
from timing import RACE, main, print_header, print_row, race

import poafd

YEARS = 10
# The share that moves each year, how many firms away at most, the rows, and if they are sorted.
PANELS = {
    "a million rows, a random firm each year": (1.0, None, 10**6, True),
    "a million rows, 3% move each year": (0.03, None, 10**6, True),
    "a million rows, 3% move, shuffled": (0.03, None, 10**6, False),
    "a million rows, 3% move to near firms": (0.03, 20, 10**6, True),
    "a million rows, 3% move along a chain of firms": (0.03, 1, 10**6, True),
    "five million rows, 3% move": (0.03, None, 5 * 10**6, True),
    "ten million rows, 3% move": (0.03, None, 10**7, True),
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


def check(mine, theirs):
    np.testing.assert_allclose(mine[0], theirs[0], 1e-9)
    np.testing.assert_allclose(mine[1] / theirs[1], mine[1][0] / theirs[1][0], 1e-4)


def against_within(name):
    """The peer is given its own layout."""
    X, y, labels = panel(*PANELS[name])
    data, codes = np.array([*X.T, y]).T, np.array(labels, np.uint32).T
    return race(partial(ours, X, y, labels), {"`within`": partial(peer, data, codes)}, check)


def panels():
    print_header("panel", *RACE, "extra memory")
    for name, (_, _, rows, _) in PANELS.items():
        share = f"{in_fresh_process(memory_share, name):.0%} of the input" if rows > 10**6 else ""
        print_row(name, *against_within(name), share)


def robust_errors():
    import statsmodels.api as sm

    print_header("problem", *RACE)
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
        cells = race(
            lambda own=own: poafd.regress(X, y, **own).standard_errors,
            {"statsmodels": lambda theirs=theirs: sm.OLS(y, A).fit(**theirs).bse[1:]},
            partial(np.testing.assert_allclose, rtol=1e-9),
        )
        print_row(f"1000000 × 20, {name}", *cells)


if __name__ == "__main__":
    main(panels, robust_errors)
