"""Panels, and the textbook's regression on their indicators in dense NumPy."""

from types import SimpleNamespace

import numpy as np


def indicators(labels):
    return (labels[:, None] == np.unique(labels)).astype(float)


def workers_and_firms(rng, workers, firms, moves, years=5, reach=None):
    """Each year a share `moves` of the workers goes to another firm, at most `reach` away."""
    firm = np.empty((workers, years), int)
    firm[:, 0] = np.arange(workers) * firms // workers
    for t in range(1, years):
        far = rng.integers(0, firms, workers)
        near = np.clip(firm[:, t - 1] + rng.choice([-1, 1], workers) * (reach or 0), 0, firms - 1)
        firm[:, t] = np.where(rng.random(workers) < moves, near if reach else far, firm[:, t - 1])
    return [np.repeat(np.arange(workers), years), firm.ravel(), np.tile(np.arange(years), workers)]


def data_on(rng, factors, columns=3):
    """Regressors and a target that both depend on the factors."""
    m = len(factors[0])

    def effects():
        codes = (np.unique(labels, return_inverse=True)[1] for labels in factors)
        return sum(rng.standard_normal(own.max() + 1)[own] for own in codes)

    X = np.column_stack([rng.standard_normal(m) + effects() for _ in range(columns)])
    return X, X @ np.arange(1, columns + 1) + effects() + rng.standard_normal(m) * (
        1 + X[:, 0] ** 2
    ) ** 0.5


def without_singletons(factors, used):
    while True:
        counts = [((own[:, None] == own) & used).sum(axis=1) for own in factors]
        alone = used & (np.min(counts, axis=0) == 1) if factors else ~used & used
        if not alone.any():
            return used
        used = used & ~alone


def textbook(X, y, *, intercept=True, weights=None, absorb=(), errors=None, cluster=(), lags=None):
    """For a fit without aliased columns. Labels are floats, with NaN for a gap."""
    w = np.ones(len(y)) if weights is None else weights
    used = ~np.isnan(np.column_stack([X, y, w, *absorb, *cluster])).any(axis=1) & (w > 0)
    used = without_singletons(absorb, used)
    absorb, cluster = [own[used] for own in absorb], [own[used] for own in cluster]
    X, y, w, n, m = X[used].astype(float), y[used].astype(float), w[used], X.shape[1], used.sum()
    ones, root = np.ones((m, 1)), np.sqrt(w)
    D = np.hstack([ones[:, : bool(intercept or absorb)], *map(indicators, absorb)])
    A = np.hstack([X, D]) * root[:, None]
    rank, inverse = np.linalg.matrix_rank(A), np.linalg.pinv(A, 1e-11)
    coef = inverse @ (y * root)
    e, leverage = y * root - A @ coef, np.einsum("ij,ji->i", A, inverse)
    shown = inverse[: n + bool(intercept and not absorb)]
    sigma, apart = (
        np.linalg.norm(e) / np.sqrt(m - rank),
        np.abs(np.arange(m)[:, None] - np.arange(m)),
    )
    test_dof = m - rank
    if cluster:
        same = np.any([own[:, None] == own for own in cluster], axis=0)
        across = [f for f in absorb if not any(_is_nested(f, own) for own in cluster)]
        K = n + np.linalg.matrix_rank(np.hstack([ones, *map(indicators, across)]))
        K, G = K if absorb else rank, min(len(set(own)) for own in cluster)
        noise, test_dof = same * np.outer(e, e) * G / (G - 1) * (m - 1) / (m - K), G - 1
    elif errors == "HAC":
        noise = np.maximum(1 - apart / (lags + 1), 0) * np.outer(e, e)
    elif errors in ("HC2", "HC3"):
        noise = np.diag(e**2 / (1 - leverage) ** (int(errors[2]) - 1))
    else:
        squares = {None: sigma**2 + 0 * e, "HC0": e**2, "HC1": e**2 * m / (m - rank)}
        noise = np.diag(squares[errors])
    centre = np.average(y, weights=w) if D.size else 0
    left = y * root - A[:, n:] @ np.linalg.lstsq(A[:, n:], y * root, 1e-11)[0] if absorb else y
    return SimpleNamespace(
        coef=coef[: len(shown)],
        covariance=shown @ noise @ shown.T,
        used=used,
        fitted=y - e / root,
        dof=m - rank,
        test_dof=test_dof,
        sigma=sigma,
        r2=1 - e @ e / (w @ (y - centre) ** 2),
        within_r2=1 - e @ e / (left @ left) if absorb else None,
    )


def _is_nested(factor, cluster):
    return len(set(zip(factor, cluster, strict=True))) == len(set(factor))


def assert_same(fit, expected, rtol=1e-9):
    """Aliased columns of the fit are passed over."""
    kept = np.r_[~np.isnan(fit.coef), len(expected.coef) > len(fit.coef) - len(fit.aliased)]
    scales = np.sqrt(np.abs(np.diag(expected.covariance)))
    assert (fit.n_rows, fit.dof, fit.test_dof) == (
        expected.used.sum(),
        expected.dof,
        expected.test_dof,
    )
    np.testing.assert_allclose(
        np.r_[fit.coef, fit.intercept][kept] / scales, expected.coef / scales, rtol, rtol
    )
    units = np.outer(scales, scales)
    np.testing.assert_allclose(
        fit.covariance(True)[kept][:, kept] / units, expected.covariance / units, 0, rtol
    )
    errors = np.where(np.diag(expected.covariance) < 0, np.nan, scales)
    np.testing.assert_allclose(np.r_[fit.standard_errors, fit.intercept_error][kept], errors, rtol)
    assert (fit.within_r2 is None) == (expected.within_r2 is None)
    found = [[own.sigma, own.r2, own.within_r2 or 0] for own in (fit, expected)]
    np.testing.assert_allclose(*found, rtol)
