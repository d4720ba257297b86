"""`solve_many` against SPAMS, and `solve_joint` against SciPy's pivoted QR.

Usage: python benches/many_targets.py [single] [masked] [spanning]
"""

import sys
from functools import partial

import numpy as np
import scipy.linalg
import spams
from problems import dictionary, gaussian
from timing import alternate, print_header, print_row, readable

import poafd


def report(call, problem, peer, sides, residuals):
    """`residuals` are the norms that each side leaves, since the peers may choose other columns."""
    ours, theirs = alternate(*sides, rounds=7, budget=3)
    times = readable(ours), f"{peer} {readable(theirs)}", f"**{theirs / ours:.1f}×**"
    print_row(call, problem, *times, f"{residuals[0] / residuals[1]:.2f}")


def single(shapes=((64, 256, 20_000, 8), (144, 400, 5000, 15))):
    for m, n, p, terms in shapes:
        X, Y = (np.asfortranarray(A, np.float32) for A in (dictionary(m, n), gaussian(m, p)))
        ours = partial(poafd.solve_many, X, Y, max_terms=terms)
        theirs = partial(spams.omp, Y, X, L=terms, eps=0.0, numThreads=-1)
        residuals = [np.linalg.norm(Y - X @ W) for W in (ours().coef, theirs().toarray())]
        problem = f"{m} × {n}, {p} targets of {terms}, float32"
        report("`solve_many`", problem, "`omp`", (ours, theirs), residuals)


def masked(shapes=((64, 256, 20_000, 8), (144, 400, 5000, 15))):
    for m, n, p, terms in shapes:
        X, Y = np.asfortranarray(dictionary(m, n)), np.asfortranarray(gaussian(m, p))
        known = np.asfortranarray(gaussian(m, p, seed=1) > 0)
        gapped = np.where(known, Y, np.nan)
        ours = partial(poafd.solve_many, X, gapped, max_terms=terms, missing="drop")
        theirs = partial(spams.ompMask, Y, X, known, L=terms, eps=0.0, numThreads=-1)
        residuals = [np.linalg.norm((Y - X @ W)[known]) for W in (ours().coef, theirs().toarray())]
        problem = f"{m} × {n}, {p} targets of {terms}, each half missing"
        report("`solve_many`", problem, "`ompMask`", (ours, theirs), residuals)


def spanning(shapes=((500, 5000, 50), (200, 3000, 30))):
    """The singular values fall as 1 / k. QR has no early stop, and takes the longest column."""
    for m, n, terms in shapes:
        X = np.asfortranarray(gaussian(m, m) / np.arange(1, m + 1) @ gaussian(m, n))
        ours = partial(poafd.solve_joint, X, X, max_terms=terms)
        theirs = partial(scipy.linalg.qr, X, mode="r", pivoting=True, check_finite=False)
        residuals = [ours().residual_norm, np.linalg.norm(theirs()[0][terms:])]
        problem = f"{m} × {n}, {terms} columns"
        report("`solve_joint(X, X)`", problem, "pivoted QR", (ours, theirs), residuals)


if __name__ == "__main__":
    print_header("call", "problem", "ours", "peer", "ratio", "our residual over its")
    for name in sys.argv[1:] or ["single", "masked", "spanning"]:
        globals()[name]()
