"""The rows of the speed table: a problem, our call, the peers, and the least work it needs."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.linalg
from sklearn.linear_model import orthogonal_mp

import poafd


@dataclass
class Contest:
    ours: Callable
    peers: dict[str, Callable]
    # Raises unless our result and the peers' results, by name, agree.
    check: Callable
    # The floating-point operations and the bytes that no direct method can do without.
    flops: float
    bytes: float
    variants: dict[str, Callable] = field(default_factory=dict)


def gaussian(m, n, dtype=float, seed=0):
    rng = np.random.default_rng([seed, m, n])
    values = rng.standard_normal((m, n))
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal((m, n))
    return values.astype(dtype, copy=False)


def ill_conditioned(m, n, cond):
    """The singular vectors are random, so no scaling of the columns helps."""
    U, V = np.linalg.qr(gaussian(m, n))[0], np.linalg.qr(gaussian(n, n))[0]
    return (U * np.geomspace(1, 1 / cond, n)) @ V.T


def real_table(m, n, cond, seed=0):
    """Correlated columns with this condition number once centred and scaled, each with its own
    offset and unit; and a target."""
    rng = np.random.default_rng([seed, m, n])
    mixing = np.geomspace(1, 1 / cond, n)[:, None] * np.linalg.qr(gaussian(n, n, seed=seed))[0]
    X = gaussian(m, n, seed=seed) @ (mixing / np.linalg.norm(mixing, axis=0))
    y = X @ rng.standard_normal(n) + rng.standard_normal(m) + 3
    X += rng.uniform(-10, 10, n)
    X *= 10 ** rng.uniform(-2, 3, n)
    return X, y


def low_rank(m, n, rank):
    return gaussian(m, rank) @ gaussian(rank, n)


def targets(X, p=None):
    """A combination of all columns, and noise."""
    Y = X @ gaussian(X.shape[1], p or 1, X.dtype, 1) + gaussian(len(X), p or 1, X.dtype, 2)
    return Y if p else Y[:, 0]


def assert_near(ours, theirs, rtol):
    assert np.linalg.norm(ours - theirs) <= rtol * np.linalg.norm(theirs)


def factor_flops(X):
    """For LU if X is square, and else for the Gram matrix and its Cholesky factor."""
    long, short = max(X.shape), min(X.shape)
    real = 2 / 3 * short**3 if long == short else (long + short / 3) * short**2
    return real * (4 if np.iscomplexobj(X) else 1)


def min_norm(X, p=None, gelsy=False, rtol=1e-9, qr=False):
    Y, F = targets(X, p), np.asfortranarray(X)
    peers = {"lstsq": lambda: np.linalg.lstsq(F, Y, rcond=None)[0]}
    if gelsy:
        peers["gelsy"] = lambda: scipy.linalg.lstsq(
            F, Y, lapack_driver="gelsy", check_finite=False
        )[0]

    def check(ours, theirs):
        for coef in theirs.values():
            assert_near(ours.coef, coef, rtol)

    flops = factor_flops(X) * (2 if qr else 1) + 2 * X.size * (p or 1)
    return Contest(partial(poafd.min_norm, X, Y), peers, check, flops, X.nbytes + Y.nbytes)


def lstsq(X):
    y, F = targets(X), np.asfortranarray(X)

    def check(ours, theirs):
        for mine, expected in zip(ours, theirs["lstsq"], strict=True):
            assert_near(mine, expected, 1e-9)

    peers = {"lstsq": partial(np.linalg.lstsq, F, y, rcond=None)}
    flops = factor_flops(X) + 8 / 3 * min(X.shape) ** 3
    return Contest(partial(poafd.lstsq, X, y), peers, check, flops, X.nbytes)


def pinv(X):
    peers = {"pinv": partial(np.linalg.pinv, np.asfortranarray(X))}
    return Contest(
        partial(poafd.pinv, X),
        peers,
        lambda ours, theirs: assert_near(ours, theirs["pinv"], 1e-9),
        factor_flops(X) + 2 * X.size * min(X.shape),
        2 * X.nbytes,
    )


def dictionary(m, n):
    """Centred columns of unit norm, which is what the peers assume."""
    X = gaussian(m, n)
    X -= X.mean(axis=0)
    return X / np.linalg.norm(X, axis=0)


def spams_omp(F, Y, terms):
    import spams

    return spams.omp(Y, F, L=terms, numThreads=-1)


def solve(m, n, terms):
    from fastcan import FastCan

    X, rng = dictionary(m, n), np.random.default_rng(3)
    y = X[:, rng.choice(n, terms, replace=False)] @ rng.uniform(1, 3, terms)
    y += 0.1 * rng.standard_normal(m) / np.sqrt(m)
    y -= y.mean()
    F = np.asfortranarray(X)
    omp = partial(orthogonal_mp, F, y, n_nonzero_coefs=terms)
    peers = {
        "orthogonal_mp": partial(omp, precompute=False),
        "fastcan": lambda: FastCan(terms, verbose=0).fit(F, y).indices_,
    }
    # Beyond this an n x n Gram matrix costs many times the whole of any other peer.
    if n <= 5000:
        peers["precomputed"] = partial(omp, precompute=True)
        peers["SPAMS"] = partial(spams_omp, F, np.asfortranarray(y[:, None]), terms)

    def check(ours, theirs):
        assert np.array_equal(ours.support, theirs["fastcan"])
        assert_near(ours.coef[ours.support], np.linalg.lstsq(X[:, ours.support], y)[0], 1e-9)
        if "SPAMS" in theirs:
            assert_near(ours.coef, theirs["SPAMS"].toarray()[:, 0], 1e-9)

    ours = partial(poafd.solve, X, y, max_terms=terms)
    flops = min(2 * X.size * terms, X.size * n)
    variants = {"intercept=True": partial(ours, intercept=True)}
    return Contest(ours, peers, check, flops, X.nbytes, variants)


def solve_many(m, n, p, terms):
    X, Y = dictionary(m, n), gaussian(m, p)
    peers = {"SPAMS": partial(spams_omp, np.asfortranarray(X), np.asfortranarray(Y), terms)}
    return Contest(
        partial(poafd.solve_many, X, Y, max_terms=terms),
        peers,
        lambda ours, theirs: assert_near(ours.coef, theirs["SPAMS"].toarray(), 1e-9),
        p * n * (2 * m + terms * (terms + 6)),
        Y.nbytes,
    )


def _plain(m, n, order="C"):
    return lambda: min_norm(np.asarray(gaussian(m, n), order=order), gelsy=True)


# The call, the problem, and what makes the contest.
ROWS = [
    ("min_norm", "100 × 10", _plain(100, 10)),
    ("min_norm", "3000 × 30", _plain(3000, 30)),
    ("min_norm", "30 × 3000", _plain(30, 3000)),
    ("min_norm", "100000 × 100", _plain(100_000, 100)),
    ("min_norm", "100000 × 100, Fortran order", _plain(100_000, 100, "F")),
    ("min_norm", "1000000 × 20", _plain(1_000_000, 20)),
    ("min_norm", "20000 × 500", _plain(20_000, 500)),
    ("min_norm", "500 × 20000", _plain(500, 20_000)),
    ("min_norm", "2000 × 2000", _plain(2000, 2000)),
    (
        "min_norm",
        "100000 × 100, condition 1e10",
        # NumPy's default cutoff keeps all of it, and its error is about 1e10 epsilons.
        lambda: min_norm(ill_conditioned(100_000, 100, 1e10), rtol=1e-3, qr=True),
    ),
    ("min_norm", "20000 × 500, rank 250", lambda: min_norm(low_rank(20_000, 500, 250))),
    ("min_norm", "20000 × 100, complex", lambda: min_norm(gaussian(20_000, 100, complex))),
    ("min_norm", "10000 × 200, 200 targets", lambda: min_norm(gaussian(10_000, 200), 200)),
    ("lstsq", "100000 × 100", lambda: lstsq(gaussian(100_000, 100))),
    ("lstsq", "1500 × 1500", lambda: lstsq(gaussian(1500, 1500))),
    ("pinv", "2000 × 500", lambda: pinv(gaussian(2000, 500))),
    ("solve", "100000 × 100, 20 columns", partial(solve, 100_000, 100, 20)),
    ("solve", "20000 × 500, 50 columns", partial(solve, 20_000, 500, 50)),
    ("solve", "1000 × 5000, 50 columns", partial(solve, 1000, 5000, 50)),
    ("solve", "2000 × 20000, 100 columns", partial(solve, 2000, 20_000, 100)),
    ("solve_many", "64 × 256, 20000 targets of 8", partial(solve_many, 64, 256, 20_000, 8)),
]
