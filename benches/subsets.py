"""`best_subsets` against R's leaps and abess, and `nnls` against SciPy."""

import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.optimize
from abess import LinearRegression
from problems import assert_near, gaussian
from timing import RACE, alternate, main, print_header, print_row, race, readable

import poafd

LEAPS = """
d <- as.matrix(read.table(commandArgs(TRUE)[1])); n <- ncol(d) - 1
time <- system.time(fit <- leaps::regsubsets(d[, 1:n], d[, n + 1], nvmax = n, really.big = TRUE))
cat(time[["elapsed"]], sprintf("%.15g", summary(fit)$rss))
"""


def chained(m, n, rho, seed=0):
    """Neighbouring columns are correlated by rho."""
    X = gaussian(m, n, seed=seed)
    for j in range(1, n):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    return X


def alike(m, n, rho, seed=0):
    """All columns are correlated by rho."""
    shared = gaussian(m, 1, seed=seed + 1000)
    return np.sqrt(1 - rho) * gaussian(m, n, seed=seed) + np.sqrt(rho) * shared


def planted(X, active, noise, seed=0, signs=False):
    rng = np.random.default_rng(seed + 2000)
    support = rng.choice(X.shape[1], active, replace=False)
    sizes = rng.choice([-1.0, 1.0], active) if signs else np.ones(active)
    return X[:, support] @ sizes + noise * rng.standard_normal(len(X)), support


def leaps(X, y):
    """Its seconds and its sums of squares, or None without R."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder, "data"), np.c_[X, y])
        ran = subprocess.run(["Rscript", "-e", LEAPS, path], capture_output=True, text=True)
    return None if ran.returncode else np.array(ran.stdout.split(), float)


def exact(sizes=(35, 40, 50)):
    """There is no ratio, since lmSubsets is faster than leaps."""
    print_header('`"exact"`, every size', "ours", "leaps (lmSubsets is faster: see above)")
    for n in sizes:
        X = chained(1000, n, 0.5)
        y = planted(X, n // 2, 1)[0]
        call = partial(poafd.best_subsets, X, y, max_terms=n, search="exact", intercept=True)
        peer = "not run"
        if n == sizes[0] and (theirs := leaps(X, y)) is not None:
            assert_near(call().residual_norms[1:] ** 2, theirs[1:], 1e-9)
            peer = readable(theirs[0])
        print_row(f"1000 × {n}", readable(*alternate(call)), peer)


def best_pair(X, y, rows=32):
    """From the Gram matrix, so many rows at a time, which stay in cache."""
    Z = X / np.linalg.norm(X, axis=0)
    G, products, best = Z.T @ Z, y @ Z, (0, ())
    np.fill_diagonal(G, 0)
    for first in range(0, len(G), rows):
        rho, own = G[first : first + rows, first:], products[first : first + rows, None]
        gains = own**2 + (products[first:] - rho * own) ** 2 / (1 - rho**2)
        np.fill_diagonal(gains, 0)
        i, j = np.unravel_index(gains.argmax(), gains.shape)
        best = max(best, (gains[i, j], (first + i, first + j)))
    return best[1]


def pairs():
    def check(ours, theirs):
        assert set(ours[2].support) == set(theirs)

    print_header('`search="exact"`', *RACE)
    X = chained(400, 4000, 0.5)
    for problem, y in (
        ("two true columns", planted(X, 2, 1)[0]),
        ("noise", gaussian(400, 1, seed=1)[:, 0]),
    ):
        call = partial(poafd.best_subsets, X, y, max_terms=2, search="exact")
        cells = race(call, {"all pairs in NumPy": partial(best_pair, X, y)}, check)
        print_row(f"the best pair of 400 × 4000, {problem}", *cells)


KINDS = {
    "500 × 1000, neighbours correlated by 0.9": (partial(chained, 500, 1000, 0.9), 20, 2),
    "200 × 2000, neighbours correlated by 0.5": (partial(chained, 200, 2000, 0.5), 20, 2),
    "250 × 1000, all correlated by 0.7": (partial(alike, 250, 1000, 0.7), 25, 1),
    "100 × 400, independent, no noise": (partial(chained, 100, 400, 0), 20, 0),
}


def abess(X, y, sizes):
    return LinearRegression(support_size=list(sizes), thread=0).fit(X, y)


def swap():
    print_header('`search="swap"`', *RACE)
    for problem, (make, size, noise) in list(KINDS.items())[:3]:
        X = make()
        y = planted(X, size, noise)[0]
        call = partial(poafd.best_subsets, X, y, max_terms=size, search="swap", intercept=True)

        def check(ours, theirs, X=X, y=y):
            """It gives only the size that its criterion prefers."""
            left = np.linalg.norm(y - theirs.predict(X))
            own = ours.residual_norms[np.count_nonzero(theirs.coef_)]
            return f"leaves {left / own:.2f} of our residual"

        cells = race(call, {"abess": partial(abess, X, y, range(1, size + 1))}, check)
        print_row(f"every size up to {size} of {problem}", *cells)


def descended(G, support):
    """By the best exchange until none gains. The last row and column of G are those of y."""
    support = list(support)
    while True:
        H = np.linalg.inv(G[np.ix_(support, support)])
        B = H @ G[support]
        left, products = G.diagonal() - (G[support] * B).sum(axis=0), G[-1] - G[-1, support] @ B
        T = B / np.sqrt(H.diagonal())[:, None]
        with np.errstate(all="ignore"):
            change = T[:, -1:] ** 2 - (products + T * T[:, -1:]) ** 2 / (left + T**2)
        change[:, [*support, -1]] = 0
        i, j = np.unravel_index(np.argmin(change), change.shape)
        if change[i, j] > -1e-10 * G[-1, -1]:
            return support
        support[i] = j


def reaches(X, size, noise, seed, restarts):
    """Whether `"swap"`, abess and `solve` get the least residual that is known."""
    y, support = planted(X, size, noise, seed, signs=seed % 2)
    A = np.c_[X, y] - np.c_[X, y].mean(axis=0)
    options = {"max_terms": size, "intercept": True}
    search = partial(poafd.best_subsets, y=y, search="swap", **options)
    rng = np.random.default_rng(seed)
    orders = (rng.permutation(X.shape[1]) for _ in range(restarts))
    supports = [
        search(X)[size].support,
        np.flatnonzero(abess(X, y, [size]).coef_),
        poafd.solve(X, y, **options).support,
        descended(A.T @ A, support),
        *(order[search(X[:, order])[size].support] for order in orders),
    ]
    norms = np.array([poafd.min_norm(A[:, s], A[:, -1]).residual_norm for s in supports])
    return norms[:3] <= norms.min() + 1e-9 * np.linalg.norm(y)


def quality(seeds=6, restarts=10):
    """The long search is ours on the columns in `restarts` orders, which changes its shakes."""
    print_header(
        "planted problems", "number", '`"swap"` reaches the best known', "abess", "`solve`"
    )
    for problem, factor in ("as they are", 1), ("with three times the noise", 3):
        reached = [
            reaches(make(seed=seed), size, noise * factor, seed, restarts)
            for make, size, noise in KINDS.values()
            for seed in range(seeds if factor == 1 else seeds // 2)
            if noise or factor == 1
        ]
        print_row(problem, len(reached), *np.sum(reached, axis=0))


def nnls():
    print_header("problem", *RACE)
    for m, n, p in [(200, 12, 10_000), (2000, 500, 1), (500, 3000, 1)]:
        for kind, X in ("Gaussian", gaussian(m, n)), ("positive", np.abs(gaussian(m, n))):
            Y = X @ np.maximum(gaussian(n, p, seed=1), 0) + gaussian(m, p, seed=2)
            rows = np.ascontiguousarray(Y.T)
            cells = race(
                partial(poafd.nnls, X, Y),
                {"SciPy": lambda X=X, rows=rows: [scipy.optimize.nnls(X, y)[0] for y in rows]},
                lambda ours, theirs, X=X: assert_near(
                    X @ ours.coef, X @ np.transpose(theirs), 1e-9
                ),
            )
            print_row(f"`nnls`, {m} × {n}, {kind}" + (f", {p} targets" if p > 1 else ""), *cells)


if __name__ == "__main__":
    main(exact, pairs, swap, quality, nnls)
