"""Regressions with their options, by LAPACK on centred and scaled copies."""

from types import SimpleNamespace

import numpy as np
from oracles import assert_close, condition, double, householder_order, norm, refit, rounding
from oracles import unit_columns as unit


def assert_forward_selection(fit, X, Y, steps, *, intercept=False, weights=None, rule="poafd"):
    """Compare with Householder's greedy order and LAPACK's refit, on centred and scaled rows."""
    X, Y = double(X), double(Y)
    weights = np.ones(len(X)) if weights is None else weights
    x_mean, y_mean = (np.average(A, axis=0, weights=weights) * intercept for A in (X, Y))
    A, B = ((np.sqrt(weights) * part.T).T for part in (X - x_mean, Y - y_mean))
    order = householder_order(A, B, steps, rule)
    assert fit.support.tolist() == order
    coef, residual_norm = refit(A, B, order)
    # Wedin's bound has the square of the condition number for a large residual.
    rtol = rounding(X) * condition(unit(X[:, order])) ** 2
    assert_close(fit.residual_norm, residual_norm, rtol, norm(Y))
    rtol += np.finfo(fit.coef.dtype).eps
    assert_close(fit.coef, coef, rtol)
    assert_close(
        fit.intercept, y_mean - x_mean @ coef, rtol, norm(y_mean) + norm(x_mean) * norm(coef)
    )


def regression(X, Y, *, intercept=False, weights=None, ridge=0.0, rcond=1e-9):
    """By the SVD of the centred and scaled rows that have no gap, for one target or several."""
    X, Y = double(X), double(Y)
    weights = np.ones(len(X)) if weights is None else double(weights)
    kept = ~(np.isnan(np.column_stack([X, Y])).any(axis=1)) & (weights > 0)
    X, Y, weights = X[kept], Y[kept], weights[kept]
    x_mean, y_mean = (weights @ part * intercept / (weights.sum() or 1) for part in (X, Y))
    A, B = ((np.sqrt(weights) * part.T).T for part in (X - x_mean, Y - y_mean))
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    rank = int(np.sum(s > rcond * np.linalg.norm(np.sqrt(weights) * X.T)))
    U, s, V = U[:, :rank], s[:rank], Vh[:rank].conj().T
    coef = (V * (s / (s * s + ridge))) @ (U.conj().T @ B)
    return SimpleNamespace(
        coef=coef,
        intercept=y_mean - x_mean @ coef,
        residual_norm=np.linalg.norm(B - A @ coef, axis=0),
        rank=rank,
        n_rows=len(X),
        covariance=(V / s**2) @ V.conj().T,
    )


def assert_same_fit(found, expected, rtol, index=(), y_norm=0):
    """`index` picks a member of a stack. A residual is known only to the rounding of `y_norm`."""
    scale = norm(expected.coef) + norm(expected.intercept) + norm(expected.residual_norm)
    for name in ("coef", "intercept", "residual_norm"):
        own = scale + y_norm * (name == "residual_norm")
        assert_close(np.asarray(getattr(found, name))[index], getattr(expected, name), rtol, own)


def augmented(X, y, *, intercept=False, weights=None, ridge=0.0):
    """The plain problem that has the same sum to minimise."""
    weights = np.ones(len(X)) if weights is None else weights
    A, b = (
        (np.sqrt(weights) * (part - np.average(part, 0, weights) * intercept).T).T
        for part in (X, y)
    )
    n = X.shape[1] if ridge else 0
    return np.vstack([A, np.sqrt(ridge) * np.eye(n, X.shape[1])]), np.r_[b, np.zeros(n)]
