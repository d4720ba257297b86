"""Expected values that owe nothing to poafd, tolerances, and generators of problems."""

import subprocess
import sys
import textwrap
import warnings
from fractions import Fraction
from typing import NamedTuple

import numpy as np

EPS = np.finfo(np.float64).eps
DTYPES = [np.float32, np.float64, np.complex64, np.complex128]

# Tolerances


def norm(values):
    """The Frobenius norm, also of entries whose squares are not representable."""
    sizes = np.abs(double(values)).ravel()
    peak = sizes.max(initial=0.0)
    return peak * np.linalg.norm(sizes / peak) if peak else 0.0


def double(values):
    values = np.asarray(values)
    return values.astype(np.result_type(values, np.float64))


def rounding(X):
    """The relative backward error allowed to a stable double-precision method on X."""
    return 8 * EPS * np.sqrt(sum(np.shape(X)))


def condition(X, rank=None):
    s = np.linalg.svd(double(X), compute_uv=False)[:rank]
    return s[0] / s[-1] if s.size else 1.0


def unit_columns(X):
    X = double(X) / np.abs(X).max(axis=0)
    return X / np.linalg.norm(X, axis=0)


def forward_error(X, Y, W, rank=None):
    """Wedin's bound on the relative error in W of a backward-stable least-squares solver."""
    X = double(X)
    s = np.linalg.svd(X, compute_uv=False)[:rank]
    return rounding(X) * s[0] / s[-1] * (2 + norm(Y - X @ W) / (s[-1] * norm(W)))


def relative_error(actual, expected):
    return norm(double(actual) - expected) / norm(expected)


def assert_close(actual, expected, rtol, scale=None):
    """Compare in norm, relative to `scale` if given and otherwise to the expected value."""
    assert np.shape(actual) == np.shape(expected)
    error = norm(double(actual) - expected)
    allowed = rtol * (norm(expected) if scale is None else scale)
    assert error <= allowed, f"error {error:.3g} exceeds {allowed:.3g}"


def centres_and_widths(intervals):
    """An end near zero would magnify the error of old SciPy's quantiles, about 1e-11."""
    return np.asarray(intervals) @ [[0.5, -1], [0.5, 1]]


# Selection


def refit(X, Y, support):
    """LAPACK's coefficients (n rows) and residual norm on the given columns."""
    support = list(support)
    chosen = double(X[:, support])
    units = np.array([norm(column) for column in chosen.T])
    scaled = np.linalg.lstsq(chosen / units, double(Y), rcond=EPS)[0]
    W = np.zeros(X.shape[1:] + Y.shape[1:], scaled.dtype)
    W[support] = (scaled.T / units).T
    return W, norm(Y - (chosen / units) @ scaled)


def brute_force_order(X, Y, steps):
    """Forward selection as defined: refit with every candidate, and keep the best."""
    X, support = unit_columns(X), []

    def residual_with(j):
        Q = np.linalg.qr(X[:, [*support, j]])[0]
        return np.linalg.norm(Y - Q @ (Q.conj().T @ Y))

    for _ in range(steps):
        support.append(min((j for j in range(X.shape[1]) if j not in support), key=residual_with))
    return support


def householder_order(X, Y, steps, rule="poafd"):
    """The greedy order by Householder reflections, for sizes beyond brute force."""
    n = X.shape[1]
    B = np.column_stack([unit_columns(X), Y])
    if len(B) > B.shape[1]:
        B = np.linalg.qr(B, mode="r")
    support, free = [], np.arange(n)
    for _ in range(steps):
        scores = np.linalg.norm(B[:, n:].conj().T @ B[:, :n], axis=0)[free]
        if rule == "poafd":
            scores /= np.linalg.norm(B[:, :n], axis=0)[free]
        k = int(free[np.argmax(scores)])
        support.append(k)
        free = free[free != k]
        v = B[:, k].copy()
        v[0] += np.linalg.norm(v) * (v[0] / abs(v[0]) if v[0] else 1)
        v /= np.linalg.norm(v)
        B = B[1:] - np.outer(2 * v[1:], v.conj() @ B)
    return support


def matching_pursuit(X, y, steps):
    """The order, coefficients and residual norms of plain matching pursuit."""
    squares = np.sum(np.abs(X) ** 2, axis=0)
    order, w, norms = [], np.zeros(X.shape[1], X.dtype), [norm(y)]
    for _ in range(steps):
        products = X.conj().T @ (y - X @ w)
        k = int(np.argmax(np.abs(products) ** 2 / squares))
        w[k] += products[k] / squares[k]
        order.append(k)
        norms.append(norm(y - X @ w))
    return order, w, np.array(norms)


class Path(NamedTuple):
    basis: np.ndarray
    projections: np.ndarray
    residual_norms: np.ndarray
    coef_norms: np.ndarray


def path_along(X, Y, support):
    """What every step must report, given the order of the columns, from LAPACK's QR."""
    Q, R = np.linalg.qr(double(X[:, support]))
    phases = np.diag(R) / np.abs(np.diag(R))
    Q, R = Q * phases, R / phases[:, None]
    A = Q.conj().T @ Y
    left, steps = norm(Y - Q @ A), range(len(support) + 1)
    inverse = np.linalg.inv(R)
    return Path(
        basis=Q,
        projections=A,
        residual_norms=np.array([np.hypot(left, norm(A[k:])) for k in steps]),
        coef_norms=np.array([norm(inverse[:k, :k] @ A[:k]) for k in steps]),
    )


def svd_solution(X, Y, rank):
    U, s, Vh = np.linalg.svd(double(X), full_matrices=False)
    return (Vh[:rank].conj().T / s[:rank]) @ (U[:, :rank].conj().T @ Y)


# Exact arithmetic


def exact_solution(X, y):
    """The correctly rounded pseudo-inverse solution, for X of full row or column rank."""
    m, n = X.shape
    if np.iscomplexobj(X) or np.iscomplexobj(y):
        real = np.block([[X.real, -X.imag], [X.imag, X.real]])
        w = exact_solution(real, np.concatenate([y.real, y.imag]))
        return w[:n] + 1j * w[n:]
    both = _as_integers(np.column_stack([X, y]))
    A, b = both[:, :n], both[:, n]
    w, divisor = _solve_definite(A.T @ A, A.T @ b) if m >= n else _solve_definite(A @ A.T, b)
    return np.array([entry / divisor for entry in (w if m >= n else A.T @ w)])


def _as_integers(values):
    """Python integers in the same ratios as the given floats."""
    fractions = [Fraction(float(value)) for value in values.ravel()]
    scale = max(fraction.denominator for fraction in fractions)
    return np.array([int(f * scale) for f in fractions], object).reshape(values.shape)


def _solve_definite(G, b):
    """Numerators and common denominator of the solution, by fraction-free elimination."""
    M, previous = np.column_stack([G, b]), 1
    for k in range(len(G)):
        row = M[k].copy()
        M = (row[k] * M - np.outer(M[:, k], row)) // previous
        M[k], previous = row, row[k]
    return M[:, -1], previous


# Problems


def gaussian(rng, shape, dtype=np.float64):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def with_spectrum(rng, m, n, singular_values, dtype=np.float64):
    """Random singular vectors, so that no scaling of columns improves the conditioning."""
    precise = np.result_type(dtype, np.float64)
    U, V = (np.linalg.qr(gaussian(rng, (k, len(singular_values)), precise))[0] for k in (m, n))
    return ((U * singular_values) @ V.conj().T).astype(dtype)


def conditioned(rng, m, n, cond, dtype=np.float64, rank=None):
    spectrum = np.geomspace(1, 1 / cond, min(m, n) if rank is None else rank)
    return with_spectrum(rng, m, n, spectrum, dtype)


def real_table(rng, m, n, cond, offset=5.0):
    """Correlated columns, each with its own unit, and an offset of about so many deviations."""
    X = conditioned(rng, m, n, cond)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    return (X + offset * rng.uniform(-2, 2, n)) * 10 ** rng.uniform(-2, 3, n)


def correlated(rng, m, n, rho, dtype=np.float64):
    """Neighbouring columns have correlation rho."""
    X = gaussian(rng, (n, m), dtype)
    for j in range(1, n):
        X[j] = rho * X[j - 1] + np.sqrt(1 - rho**2) * X[j]
    return np.ascontiguousarray(X.T)


def near_twins(rng, gap):
    """200 x 60, of rank 15. Each column has a twin that differs from it by `gap`."""
    mix = rng.standard_normal((15, 30))
    twins = mix + gap * rng.standard_normal(mix.shape)
    return rng.standard_normal((200, 15)) @ np.hstack([mix, twins])


def planted(rng, X, sizes):
    """A target that is a combination of len(sizes) columns, and its coefficients."""
    w = np.zeros(X.shape[1], X.dtype)
    w[rng.choice(len(w), len(sizes), replace=False)] = sizes * rng.choice([-1, 1], len(sizes))
    return X @ w, w


def integer_problem(rng, m, n, cond, targets, noise):
    """X, Y and the exact solution, at any size: integers throughout, so nothing is rounded.

    Every row occurs twice, with opposite residuals, so the residual is orthogonal to X.
    """
    half = conditioned(rng, m // 2, n, cond)
    half = np.round(half / np.abs(half).sum(axis=1).max() * 2.0**48)
    W = rng.integers(1, 8, (n, targets)) * rng.choice([-1.0, 1.0], (n, targets))
    fitted = half @ W
    residual = np.round(noise * fitted.std() * rng.standard_normal(fitted.shape))
    order = rng.permutation(2 * len(half))
    X, Y = np.vstack([half, half]), np.vstack([fitted + residual, fitted - residual])
    return X[order], Y[order], W


def _strided(values):
    room = np.full([2 * size + 1 for size in values.shape], np.nan, values.dtype)
    view = room[(slice(1, None, 2),) * values.ndim]
    view[...] = values
    return view


# The same values in another arrangement. NaN fills the gaps, to expose a stray read.
LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "strided": _strided,
    "reversed": lambda values: np.flip(np.flip(values).copy()),
}

# Running


def unless_warned(category, call):
    """The result of the call, or None if it warned. Any other warning is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            return call()
        except category:
            return None


def run_python(script, *arguments, env=None):
    """Run a script in a fresh interpreter, require a clean exit, and return what it printed."""
    command = [sys.executable, "-c", textwrap.dedent(script), *map(str, arguments)]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, f"exit status {done.returncode}\n{done.stdout}\n{done.stderr}"
    assert "panicked" not in done.stderr, done.stderr
    return done.stdout.strip()
