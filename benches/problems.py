"""The matrices, targets, peers and checks that several scripts share."""

import numpy as np
import scipy.linalg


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


def dictionary(m, n):
    """Centred columns of unit norm, which is what the peers assume."""
    X = gaussian(m, n)
    X -= X.mean(axis=0)
    return X / np.linalg.norm(X, axis=0)


def targets(X, p=None):
    """A combination of all columns, and noise."""
    Y = X @ gaussian(X.shape[1], p or 1, X.dtype, 1) + gaussian(len(X), p or 1, X.dtype, 2)
    return Y if p else Y[:, 0]


def assert_near(ours, theirs, rtol):
    gap, size = np.linalg.norm(ours - theirs), np.linalg.norm(theirs)
    assert gap <= rtol * size, f"the answers differ by {gap:.1e} in {size:.1e}"


def rank_revealing_peers(X, Y):
    """LAPACK's two solvers that find the rank. Both get NumPy's cutoff, and Fortran order."""
    F, cutoff = np.asfortranarray(X), np.finfo(X.dtype).eps * max(X.shape)
    options = {"lapack_driver": "gelsy", "check_finite": False}
    return {
        "NumPy's `lstsq`": lambda: np.linalg.lstsq(F, Y, rcond=None)[0],
        "SciPy's `gelsy`": lambda: scipy.linalg.lstsq(F, Y, cutoff, **options)[0],
    }


def _cholesky(gram, b):
    factor = scipy.linalg.cho_factor(gram, overwrite_a=True, check_finite=False)
    return scipy.linalg.cho_solve(factor, b, check_finite=False)


def normal_equations(X, y):
    """Two peers that have no guard, and square the condition number."""

    def by(solve):
        if X.shape[0] >= X.shape[1]:
            return lambda: solve(X.T @ X, X.T @ y)
        return lambda: X.T @ solve(X @ X.T, y)

    return {
        "normal equations by LU": by(np.linalg.solve),
        "normal equations by Cholesky": by(_cholesky),
    }
