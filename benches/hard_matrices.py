"""The dense problems on which our lead is least: short rank, smooth spectra, and many targets."""

import warnings
from functools import partial

import numpy as np
from problems import assert_near, gaussian, ill_conditioned, low_rank, rank_revealing_peers
from timing import RACE, main, print_header, print_row, race

import poafd


def bumps(m, n):
    """In the unit square. Their singular values fall smoothly to rounding."""
    rng = np.random.default_rng(0)
    return np.exp(-50 * np.sum((rng.random((m, 1, 2)) - rng.random((n, 2))) ** 2, axis=2))


def waves(n):
    """Twice as close in frequency as their interval can tell apart."""
    return np.exp(1j * np.pi * np.outer(np.linspace(0, 1, n), np.arange(n) - n / 2))


def heavy_rows(n):
    return low_rank(n, n, n // 2) * np.r_[1e6, 1e6, np.ones(n - 2)][:, None]


def fitted(call, X):
    """Where the rank is unclear, only the fitted values are comparable."""
    y = X @ gaussian(X.shape[1], 1, X.dtype, 1)[:, 0]
    peers = rank_revealing_peers(X, y)
    if call == "lstsq":
        del peers["SciPy's `gelsy`"]  # It gives no singular values.

    def ours():
        out = getattr(poafd, call)(X, y)
        return out[0] if call == "lstsq" else out.coef

    return race(ours, peers, lambda mine, theirs: assert_near(X @ mine, X @ theirs, 1e-3))


def inverted(X, rcond, hermitian=False):
    ours, peer = (partial(module.pinv, X, rcond, hermitian) for module in (poafd, np.linalg))
    return race(ours, {"NumPy": peer}, partial(assert_near, rtol=1e-3))


BOTH = "min_norm", "lstsq"
# What makes each matrix, and the calls to time on it.
CASES = {
    "60 × 40, rank 20": (partial(low_rank, 60, 40, 20), BOTH),
    "1000 × 1000, rank 400": (partial(low_rank, 1000, 1000, 400), BOTH),
    "3000 points × 800 Gaussian bumps": (partial(bumps, 3000, 800), BOTH),
    "1000 × 900, singular values falling to 1e-17": (
        partial(ill_conditioned, 1000, 900, 1e17),
        BOTH,
    ),
    "400 points × 400 complex waves": (partial(waves, 400), BOTH),
    "400 × 400, rank 200, two rows a million times heavier": (partial(heavy_rows, 400), BOTH),
    "400 points × 2000 powers": (partial(np.vander, np.linspace(0, 1, 400), 2000), ["min_norm"]),
    "700 × 700, complex": (partial(gaussian, 700, 700, complex), ["lstsq"]),
    "1000 × 3000, to the end": (partial(gaussian, 1000, 3000), ["solve"]),
}


def spectra():
    # The row for x = 1 outweighs the others among the high powers.
    warnings.filterwarnings("ignore", "some rows outweigh", poafd.AccuracyWarning)
    print_header("problem", *RACE)
    for problem, (make, calls) in CASES.items():
        X = make()
        for call in calls:
            print_row(f"`{call}`, {problem}", *fitted(call, X))
    print_row("`pinv`, 400 points × 400 complex waves, cut at 1e-9", *inverted(waves(400), 1e-9))
    X = bumps(3000, 800)
    problem = "`pinv(hermitian=True)`, the Gram matrix of 800 bumps, cut at 1e-10"
    print_row(problem, *inverted(X.T @ X, 1e-10, True))


def many_targets(shapes=((40, 12, 400_000), (200, 3, 150_000), (2000, 20, 20_000))):
    print_header("very many targets", *RACE)
    for m, n, p in shapes:
        X, Y = gaussian(m, n), gaussian(m, p)
        cells = race(
            partial(poafd.min_norm, X, Y),
            {"NumPy's `pinv(X) @ Y`": lambda X=X, Y=Y: np.linalg.pinv(X) @ Y},
            lambda mine, theirs: assert_near(mine.coef, theirs, 1e-12),
        )
        print_row(f"`min_norm`, {m} × {n}, {p} targets", *cells)


if __name__ == "__main__":
    main(spectra, many_targets)
