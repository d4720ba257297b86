"""Sparse least squares against SciPy: speed and memory."""

import csv
import ctypes
import gzip
import os
from functools import partial, reduce
from pathlib import Path

import numpy as np
from peaks import extra_memory, in_fresh_process
from problems import assert_near
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import lsmr, splu
from timing import RACE, main, print_header, print_row, race

import poafd

MILLION = 1_000_000


def one_hot(codes):
    columns = np.unique(codes, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(codes)), columns, np.arange(len(codes) + 1)))


def side_by_side(blocks):
    X = sparse.hstack(blocks, format="csr")
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X


def factors(m, *levels, numeric=3):
    """Indicators, and columns of growing size."""
    rng = np.random.default_rng(0)
    blocks = [one_hot(rng.integers(k, size=m)) for k in levels]
    numbers = rng.standard_normal((m, numeric)) * 100.0 ** np.arange(numeric)
    return side_by_side([*blocks, sparse.csr_array(numbers)])


def nested(m, *levels, crossed):
    """Each factor groups the levels of the first. One more is crossed with them."""
    rng = np.random.default_rng(0)
    finest = rng.integers(levels[0], size=m)
    codes = [*(finest * k // levels[0] for k in levels), rng.integers(crossed, size=m)]
    return side_by_side(list(map(one_hot, codes)))


def word_counts(m, n, length):
    """By Zipf's law."""
    shares = 1 / np.arange(1, n + 1)
    words = np.random.default_rng(0).choice(n, m * length, p=shares / shares.sum())
    X = sparse.csr_array((np.ones(m * length), words, np.arange(0, len(words) + 1, length)), (m, n))
    X.sum_duplicates()
    return side_by_side([X])


def inst_eval():
    if "POAFD_REFERENCE_DATA" not in os.environ:
        return None
    with gzip.open(
        Path(os.environ["POAFD_REFERENCE_DATA"], "regression/InstEval.csv.gz"), "rt"
    ) as file:
        rows = list(csv.DictReader(file))
    names = ["s", "d", "studage", "lectage", "service", "dept"]
    return side_by_side([one_hot([row[name] for row in rows]) for name in names])


def grid(side, axes=2):
    steps, same = sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side)), sparse.identity(side)
    along = [[steps if k == axis else same for k in range(axes)] for axis in range(axes)]
    return sparse.vstack([reduce(sparse.kron, parts) for parts in along], format="csr")


def spline(m, knots):
    points = np.random.default_rng(0).random(m)
    return BSpline.design_matrix(points, np.r_[0, 0, 0, np.linspace(0, 1, knots), 1, 1, 1], 3)


def scattered(m, n):
    rng = np.random.default_rng(0)
    columns = rng.integers(n, size=10 * m, dtype=np.int32)
    values = rng.standard_normal(10 * m) * np.geomspace(1, 1000, n)[columns]
    X = sparse.csr_array((values, columns, np.arange(0, 10 * m + 1, 10, dtype=np.int32)), (m, n))
    X.sum_duplicates()
    return X


def column_scale(X):
    norms = np.sqrt(np.bincount(X.indices, X.data**2, X.shape[1]))
    return 1 / np.where(norms > 0, norms, 1)


def scaled_lsmr(X, y):
    """Quicker than a product with a diagonal matrix."""
    scale = column_scale(X)
    A = sparse.csr_array((X.data * scale[X.indices], X.indices, X.indptr), X.shape)
    return scale * lsmr(A, y, atol=1e-12, btol=1e-12, conlim=0, maxiter=10 * X.shape[1])[0]


def normal_equations(X, y):
    """With SuperLU's settings for a symmetric matrix. A shift lets a singular one through."""
    gram = (X.T @ X).tocsc()
    gram.setdiag(gram.diagonal() * (1 + 1e-14))
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    return splu(gram, "MMD_AT_PLUS_A", **symmetric).solve(X.T @ y)


LSMR = {"LSMR": scaled_lsmr}
BOTH = {**LSMR, "`splu`": normal_equations}
# The problem, what makes it, and the peers that are quick on it.
ROWS = [
    ("a million rows, factors of 500 and 300 levels", partial(factors, MILLION, 500, 300), BOTH),
    (
        "a million rows, factors of 2000 and 1500 levels",
        partial(factors, MILLION, 2000, 1500),
        LSMR,
    ),
    (
        "a million rows, factors of 20000, 2000 and 50 levels",
        partial(factors, MILLION, 20_000, 2000, 50),
        LSMR,
    ),
    ("InstEval, six factors", inst_eval, BOTH),
    ("differences on a 300 × 300 grid", partial(grid, 300), BOTH),
    ("cubic spline, a million points, 3000 knots", partial(spline, MILLION, 3000), BOTH),
    ("200000 × 40000, 10 scattered entries a row", partial(scattered, 200_000, 40_000), LSMR),
    (
        "300000 rows, 20000 levels in 2000 in 30, crossed with 3000",
        partial(nested, 300_000, 20_000, 2000, 30, crossed=3000),
        LSMR,
    ),
    ("differences on a 40 × 40 × 40 grid", partial(grid, 40, 3), LSMR),
    ("counts of 10000 words in 100000 texts", partial(word_counts, 100_000, 10_000, 30), LSMR),
    ("counts of 50000 words in 5000 texts", partial(word_counts, 5000, 50_000, 60), LSMR),
]
PATHS = [
    (
        f"`POAFDRegressor`, 100000 rows, {a} and {b} levels",
        partial(factors, 100_000, a, b, numeric=0),
    )
    for a, b in [(300, 200), (1200, 800), (2400, 1600)]
]


def target(X):
    rng = np.random.default_rng(1)
    sizes = np.sqrt(X.count_nonzero(axis=0) + 1) / (sparse.linalg.norm(X, axis=0) + 1)
    return X @ (sizes * rng.standard_normal(X.shape[1])) + rng.standard_normal(X.shape[0])


def compare(X, ours, fitted, peers):
    y = target(X)
    others = {name: partial(peer, X, y) for name, peer in peers.items()}
    return race(
        partial(ours, X, y),
        others,
        lambda mine, theirs: assert_near(X @ theirs, fitted(mine), 1e-8),
    )


def memory(make):
    X = make()
    call = partial(poafd.min_norm, X, target(X))
    ctypes.CDLL(None).malloc_trim(0)  # Or the call would reuse what making X has freed.
    return extra_memory(call) / (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes)


def regress(X, y):
    from poafd.estimators import POAFDRegressor

    return POAFDRegressor().fit(X, y)


def systems():
    print_header("problem", *RACE, "extra memory")
    for problem, make, peers in ROWS:
        if (X := make()) is not None:
            cells = compare(X, poafd.min_norm, lambda out, X=X: X @ out.coef, peers)
            print_row(problem, *cells, f"{in_fresh_process(memory, make):.0%} of X")
    for problem, make in PATHS:
        X = make()
        print_row(problem, *compare(X, regress, lambda model, X=X: model.predict(X), LSMR), "")


if __name__ == "__main__":
    main(systems)
