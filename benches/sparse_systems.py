"""Sparse least squares against SciPy: speed, growth and memory.

Usage: python benches/sparse_systems.py [text that the rows to run must contain]
"""

import csv
import ctypes
import gzip
import os
import sys
from functools import partial, reduce
from pathlib import Path

import numpy as np
from peaks import extra_memory, in_fresh_process
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import lsmr, splu
from timing import alternate, print_header, print_row, readable

import poafd

MILLION = 1_000_000


def one_hot(codes, drop=0):
    columns = np.unique(codes, return_inverse=True)[1]
    X = sparse.csr_array((np.ones(len(codes)), columns, np.arange(len(codes) + 1)))
    return X[:, drop:] if drop else X


def side_by_side(blocks):
    X = sparse.hstack(blocks, format="csr")
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X


def factors(m, *levels, drop=0, numeric=3):
    """Indicators, less `drop` levels of each factor but the first, and columns of growing size."""
    rng = np.random.default_rng(0)
    blocks = [one_hot(rng.integers(k, size=m), drop * (i > 0)) for i, k in enumerate(levels)]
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
BOTH = {**LSMR, "splu": normal_equations}
# The problem, what makes it, and the peers that are quick on it.
ROWS = [
    ("a million rows, factors of 500 and 300 levels", partial(factors, MILLION, 500, 300), BOTH),
    ("the same, 2000 and 1500 levels", partial(factors, MILLION, 2000, 1500), LSMR),
    ("the same, one level dropped", partial(factors, MILLION, 2000, 1500, drop=1), LSMR),
    ("the same, 20000, 2000 and 50 levels", partial(factors, MILLION, 20_000, 2000, 50), LSMR),
    ("InstEval, six factors", inst_eval, BOTH),
    ("differences on a 300 × 300 grid", partial(grid, 300), BOTH),
    ("cubic spline, a million points, 3000 knots", partial(spline, MILLION, 3000), BOTH),
    ("the same, 30000 knots", partial(spline, MILLION, 30_000), BOTH),
    ("200000 × 3000, 10 scattered entries a row", partial(scattered, 200_000, 3000), LSMR),
    ("the same, 40000 columns", partial(scattered, 200_000, 40_000), LSMR),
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
# The change, and the problems before and after it.
CHANGES = [
    ("4090 to 4110 columns", *(partial(factors, MILLION, 2087, k) for k in (2000, 2020))),
    ("full rank to one short", *(partial(factors, MILLION, 2000, 1500, drop=d) for d in (1, 0))),
    ("ten times the rows", *(partial(factors, m, 2000, 1500) for m in (300_000, 3 * MILLION))),
    ("CSR to CSC", ROWS[1][1], lambda: ROWS[1][1]().tocsc()),
    ("tall to wide", ROWS[1][1], lambda: ROWS[1][1]().T.tocsr()),
]


def target(X):
    rng = np.random.default_rng(1)
    sizes = np.sqrt(X.count_nonzero(axis=0) + 1) / (sparse.linalg.norm(X, axis=0) + 1)
    return X @ (sizes * rng.standard_normal(X.shape[1])) + rng.standard_normal(X.shape[0])


def compare(X, ours, fitted, peers):
    y = target(X)
    fit = fitted(ours(X, y))
    for peer in peers.values():
        assert np.linalg.norm(X @ peer(X, y) - fit) <= 1e-8 * np.linalg.norm(fit)
    mine, *theirs = alternate(*(partial(side, X, y) for side in [ours, *peers.values()]), budget=5)
    times = ", ".join(f"{name} {readable(t)}" for name, t in zip(peers, theirs, strict=True))
    return readable(mine), times, f"**{min(theirs) / mine:.2g}×**"


def memory(make):
    X = make()
    call = partial(poafd.min_norm, X, target(X))
    ctypes.CDLL(None).malloc_trim(0)  # Or the call would reuse what making X has freed.
    return extra_memory(call) / (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes)


def regress(X, y):
    from poafd.estimators import POAFDRegressor

    return POAFDRegressor().fit(X, y)


def main(wanted):
    def chosen(rows):
        return [row for row in rows if any(text in row[0] for text in wanted)]

    print_header("problem", "ours", "peers", "ratio", "extra memory")
    for problem, make, peers in chosen(ROWS):
        if (X := make()) is not None:
            cells = compare(X, poafd.min_norm, lambda out, X=X: X @ out.coef, peers)
            print_row(problem, *cells, f"{in_fresh_process(memory, make):.0%} of X")
    for problem, make in chosen(PATHS):
        X = make()
        print_row(problem, *compare(X, regress, lambda model, X=X: model.predict(X), LSMR), "")
    print_header("change", "factor in time")
    for change, *makers in chosen(CHANGES):
        matrices = [make() for make in makers]
        before, after = alternate(
            *(partial(poafd.min_norm, X, target(X)) for X in matrices), budget=5
        )
        print_row(change, f"{after / before:.2f}")


if __name__ == "__main__":
    main(sys.argv[1:] or [""])
