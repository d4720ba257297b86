"""`solve_many` against SPAMS, and `solve_joint` against SciPy's pivoted QR."""

from functools import partial

import numpy as np
import scipy.linalg
import spams
from problems import dictionary, gaussian
from timing import RACE, main, print_header, print_row, race

import poafd

SHAPES = [(64, 256, 20_000, 8), (144, 400, 5000, 15)]


def remark(ours, theirs):
    """From the norms that each side leaves, since the peers may choose other columns."""
    return f"leaves {theirs / ours:.2f} of our residual"


def coded(m, n, p, terms, dtype="float64", is_masked=False):
    X, Y = (np.asfortranarray(A, dtype) for A in (dictionary(m, n), gaussian(m, p)))
    known = np.asfortranarray((gaussian(m, p, seed=1) > 0) | (not is_masked))
    options = {"L": terms, "eps": 0.0, "numThreads": -1}
    if is_masked:
        gapped = np.where(known, Y, np.nan)
        ours = partial(poafd.solve_many, X, gapped, max_terms=terms, missing="drop")
        peers = {"SPAMS's `ompMask`": partial(spams.ompMask, Y, X, known, **options)}
    else:
        ours = partial(poafd.solve_many, X, Y, max_terms=terms)
        peers = {"SPAMS's `omp`": partial(spams.omp, Y, X, **options)}

    def check(mine, theirs):
        return remark(*(np.linalg.norm((Y - X @ W)[known]) for W in (mine.coef, theirs.toarray())))

    kind = "each half missing" if is_masked else dtype
    print_row(f"`solve_many`, {m} × {n}, {p} targets of {terms}, {kind}", *race(ours, peers, check))


def spanning(m, n, terms):
    """The singular values fall as 1 / k."""
    X = np.asfortranarray(gaussian(m, m) / np.arange(1, m + 1) @ gaussian(m, n))
    cells = race(
        partial(poafd.solve_joint, X, X, max_terms=terms),
        {"pivoted QR": partial(scipy.linalg.qr, X, mode="r", pivoting=True, check_finite=False)},
        lambda ours, theirs: remark(ours.residual_norm, np.linalg.norm(theirs[0][terms:])),
    )
    print_row(f"`solve_joint(X, X)`, {terms} columns of {m} × {n}", *cells)


def many_targets():
    print_header("many targets", *RACE)
    for shape in SHAPES:
        coded(*shape)
        coded(*shape, "float32")
        coded(*shape, is_masked=True)
    spanning(500, 5000, 50)
    spanning(200, 3000, 30)


if __name__ == "__main__":
    main(many_targets)
