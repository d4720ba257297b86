"""Matrix-POAFD in plain NumPy, for reading beside the paper and for cross-testing.

Nothing here is fast or refined, and no numerical code is shared with the compiled solver.

=====================  ==========================================
in the paper           here
=====================  ==========================================
Q_u(v)                 `co_project`
the choice of k_l      `select`
X^(l)                  ``remainders`` in `pursue`
u_l and a_l            `Pursuit.basis` and `Pursuit.projections`
W from U and A         `back_solve`, not the normal equations
=====================  ==========================================

The paper is "Matrix Pre-orthogonal Matching Pursuit and Pseudo-Inverse", by Wei Qu, Chi Tin Hon,
Yi Qiao Zhang and Tao Qian.
"""

from __future__ import annotations

import operator
import warnings
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = [
    "MinNormSolution",
    "Pursuit",
    "Solution",
    "back_solve",
    "co_project",
    "min_norm",
    "pursue",
    "select",
    "solve",
]

Array = NDArray[Any]

_EPS = float(np.finfo(np.float64).eps)
# How many epsilons of error a unit vector may carry after its co-projections.
_ROUNDOFFS = 8
_NOISE = _ROUNDOFFS * _EPS


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` found, after L steps.

    Attributes
    ----------
    coef : ndarray of shape (n,)
        Zero outside the support.
    support : ndarray of shape (L,)
        Column indices, in the order chosen.
    projections : ndarray of shape (L,)
        The paper's a_l.
    residual_norms, coef_norms : ndarray of shape (L + 1,)
        The norms of the residual and of the coefficients after 0, 1, ... L steps.
    stop_reason : {"converged", "max_terms", "tolerance", "max_norm"}
    """

    coef: Array
    support: NDArray[np.intp]
    projections: Array
    residual_norms: NDArray[np.float64]
    coef_norms: NDArray[np.float64]
    stop_reason: str

    @property
    def residual_norm(self) -> float:
        """The norm of the final residual."""
        return float(self.residual_norms[-1])


@dataclass(frozen=True, eq=False)
class MinNormSolution:
    """What `min_norm` found.

    Attributes
    ----------
    coef : ndarray of shape (n,) or (n, p)
        The pseudo-inverse of X applied to Y.
    residual_norm : float or ndarray of shape (p,)
    rank : int
        The rank of X.
    method : {"two-step", "one-step"}
    """

    coef: Array
    residual_norm: float | NDArray[np.float64]
    rank: int
    method: str


@dataclass(frozen=True, eq=False)
class Pursuit:
    """The state of a pursuit after L steps.

    Attributes
    ----------
    support : list of int
        The paper's k_1 ... k_L.
    basis : ndarray of shape (m, L)
        U, whose columns are the paper's u_1 ... u_L.
    factor : ndarray of shape (L, n)
        U* X. Its columns on the support form an upper triangle.
    projections : ndarray of shape (L, p)
        U* Y, the paper's A.
    coef : ndarray of shape (n, p)
    residual : ndarray of shape (m, p)
    """

    support: list[int]
    basis: Array
    factor: Array
    projections: Array
    coef: Array
    residual: Array


def co_project(U: Array, V: Array) -> Array:
    """Remove from V its part in the span of U: the paper's Q_u(v) = v - <v, u> u.

    Parameters
    ----------
    U : ndarray of shape (m, L)
        Orthonormal columns.
    V : ndarray of shape (m, n)

    Returns
    -------
    ndarray of shape (m, n)
    """
    # Once leaves rounding errors along U, which swamp a small remainder. Twice is enough.
    for _ in range(2):
        V = V - U @ (U.conj().T @ V)
    return V


def select(scores: Array, errors: Array, shares: Array) -> int:
    """Pick the best score; among equals the largest share, and then the lowest index.

    Parameters
    ----------
    scores : ndarray of shape (n,)
    errors : ndarray of shape (n,)
        How far rounding may have moved each score.
    shares : ndarray of shape (n,)
        The share of its norm that each column has kept through the co-projections.

    Returns
    -------
    int
    """
    tied = scores + errors >= np.max(scores - errors)
    tied &= shares >= np.max(shares[tied]) - _NOISE
    return int(np.argmax(tied))


def back_solve(R: Array, A: Array) -> Array:
    """Solve R W = A, reading only the upper triangle of R.

    Parameters
    ----------
    R : ndarray of shape (L, L)
    A : ndarray of shape (L,) or (L, p)

    Returns
    -------
    ndarray of the shape of A
    """
    W = np.zeros(A.shape, np.result_type(R, A))
    for i in reversed(range(len(R))):
        W[i] = (A[i] - R[i, i + 1 :] @ W[i + 1 :]) / R[i, i]
    return W


def pursue(
    X: Array, Y: Array, *, rcond: float, rule: str = "poafd", to_rank: bool = False
) -> Iterator[Pursuit]:
    """Run Matrix-POAFD, yielding its state after 0, 1, 2, ... columns.

    Parameters
    ----------
    X : ndarray of shape (m, n)
        Columns of norm 1 or 0.
    Y : ndarray of shape (m, p)
        Targets of norm 1 or 0, of the dtype of X. They share one support.
    rcond : float
        A column is dependent if changing the columns by this much would make it exactly so.
    rule : {"poafd", "omp"}
    to_rank : bool
        Go on until the range of X is spanned, even when Y has nothing left to explain.

    Yields
    ------
    Pursuit
    """
    (m, n), p = X.shape, Y.shape[1]
    support: list[int] = []
    U, Z, A = X[:, :0], np.zeros((0, n), X.dtype), np.zeros((0, p), X.dtype)
    remainders, residual = X, Y
    available = np.ones(n, bool)
    while True:
        W = np.zeros((n, p), X.dtype)
        W[support] = back_solve(Z[:, support], A)
        state = Pursuit(support, U, Z, A, W, residual)
        yield state

        k = _next_column(state, remainders, available, rcond, rule, to_rank)
        if k is None or len(support) == m:
            return
        u, _ = _normalise(co_project(U, remainders[:, [k]]))
        support, U = [*support, k], np.hstack([U, u])
        Z, A = np.vstack([Z, u.conj().T @ remainders]), np.vstack([A, u.conj().T @ residual])
        remainders, residual = co_project(u, remainders), co_project(u, residual)


def _next_column(
    state: Pursuit, remainders: Array, available: Array, rcond: float, rule: str, to_rank: bool
) -> int | None:
    """Find the best independent column, striking each one that it tries off `available`."""
    shares = np.linalg.norm(remainders, axis=0)
    available &= shares > rcond
    divisors = np.where(available, shares, 1.0)
    gains = np.linalg.norm(state.residual.conj().T @ remainders, axis=0) / divisors

    # A gain within rounding is none, and so is every gain once the fit is exact to rounding.
    left = np.linalg.norm(state.residual)
    exact = left <= _NOISE * np.hypot(1.0, np.linalg.norm(state.coef))
    gains[(gains <= _NOISE) | exact] = 0.0
    scores, errors = gains, _NOISE * left / divisors
    if rule == "omp":
        scores, errors = scores * shares, errors * shares

    triangle = state.factor[:, state.support]
    while (candidates := np.flatnonzero(available & (to_rank | (gains > 0)))).size:
        k = int(candidates[select(scores[candidates], errors[candidates], shares[candidates])])
        available[k] = False
        # Greedy pivoting does not reveal rank. A column that is a combination c of the chosen
        # ones inherits their rounding times |c|, which a plain threshold mistakes for news.
        c = back_solve(triangle, state.factor[:, k])
        if shares[k] > rcond * np.hypot(1.0, np.linalg.norm(c)):
            return k
    return None


def _match(X: Array, y: Array) -> Iterator[Pursuit]:
    """Run the paper's GA, as `pursue` does the others. It keeps no basis and never refits."""
    n = X.shape[1]
    support: list[int] = []
    A, W, residual = y[:0], np.zeros((n, 1), X.dtype), y
    while True:
        yield Pursuit(support, X[:, :0], X[:0], A, W, residual)
        correlations = X.conj().T @ residual
        scores = np.abs(correlations[:, 0])
        if scores.max(initial=0.0) <= _NOISE:
            return
        k = select(scores, np.full(n, _NOISE * np.linalg.norm(residual)), np.ones(n))
        support, A, W = [*support, k], np.vstack([A, correlations[k]]), W.copy()
        W[k] += correlations[k]
        residual = co_project(X[:, [k]], residual)


def solve(
    X: ArrayLike,
    y: ArrayLike,
    *,
    max_terms: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_norm: float | None = None,
    rule: Literal["poafd", "omp", "mp"] = "poafd",
    rcond: float | None = None,
) -> Solution:
    """Choose columns of X one at a time, and fit y on them.

    Parameters
    ----------
    X : array_like of shape (m, n)
    y : array_like of shape (m,) or (m, 1)
    max_terms : int, optional
        Stop after this many steps.
    tol, rtol : float, optional
        Stop once the norm of the residual is at most `tol`, or `rtol` times that of y.
    max_norm : float, optional
        Stop before the step that would take the norm of the coefficients above this.
    rule : {"poafd", "omp", "mp"}
        The paper's Matrix-POAFD, OGA or GA. ``"mp"`` needs a stop option and may repeat columns.
    rcond : float, optional
        When a column counts as dependent. By default, 8 epsilons of the dtype of X.

    Returns
    -------
    Solution
        With no stop option, a least-squares solution.

    Examples
    --------
    >>> fit = solve([[1, 0, 1], [0, 1, 1], [0, 0, 1]], [3, 2, 2])
    >>> fit.support.tolist(), fit.coef.round(12).tolist()
    ([2, 0], [1.0, 0.0, 2.0])
    """
    X, Y, dtype, rcond = _prepare(X, y, "y", rcond)
    if Y.shape[1] != 1:
        raise ValueError(f"y must be one target, not {Y.shape[1]}")
    if rule not in ("poafd", "omp", "mp"):
        raise ValueError(f'rule must be "poafd", "omp" or "mp", not {rule!r}')
    if rule == "mp" and all(stop is None for stop in (max_terms, tol, rtol, max_norm)):
        raise ValueError('rule="mp" needs max_terms, tol, rtol or max_norm')
    _require_non_negative(max_terms=max_terms, tol=tol, rtol=rtol, max_norm=max_norm)
    if max_terms is not None:
        max_terms = operator.index(max_terms)

    (X, units), (Y, (size,)) = _normalise(X), _normalise(Y)
    residual_norms, coef_norms, stop_reason = [], [], "converged"
    for state in _match(X, Y) if rule == "mp" else pursue(X, Y, rcond=rcond, rule=rule):
        trial = state.coef[:, 0] * size / units
        if max_norm is not None and _norms(trial) > max_norm:
            stop_reason = "max_norm"
            break
        last, coef, left = state, trial, _norms(state.residual[:, 0]) * size
        residual_norms.append(left)
        coef_norms.append(_norms(coef))
        if (tol is not None and left <= tol) or (
            rtol is not None and left <= rtol * residual_norms[0]
        ):
            stop_reason = "tolerance"
            break
        if len(state.support) == max_terms:
            stop_reason = "max_terms"
            break
    return Solution(
        coef=coef.astype(dtype),
        support=np.array(last.support, np.intp),
        projections=last.projections[:, 0] * size,
        residual_norms=np.array(residual_norms),
        coef_norms=np.array(coef_norms),
        stop_reason=stop_reason,
    )


def min_norm(
    X: ArrayLike,
    Y: ArrayLike,
    *,
    method: Literal["two-step", "one-step"] = "two-step",
    rcond: float | None = None,
) -> MinNormSolution:
    """Find the least-squares solution of least norm, by either route of the paper.

    Parameters
    ----------
    X : array_like of shape (m, n)
    Y : array_like of shape (m,) or (m, p)
    method : {"two-step", "one-step"}
        Matrix-POAFD on (X, Y) and then on ``(X*, W1)``; or on ``(X X*, Y)``, followed by X*.
    rcond : float, optional
        When a column counts as dependent. By default, 8 epsilons of the dtype of X.

    Returns
    -------
    MinNormSolution

    Warns
    -----
    poafd.AccuracyWarning
        If ``"one-step"``, which squares the condition number, may have lost half its digits.

    Notes
    -----
    The error is small only relative to the norm of the first step's solution. So ``"two-step"``
    loses digits when Y picks nearly dependent columns, and can miss the fit altogether when X has
    a null space and the sizes of its columns differ by more than the precision.

    Examples
    --------
    >>> out = min_norm([[1, 1], [1, 1]], [2, 2])
    >>> out.coef.round(12).tolist(), out.rank
    ([1.0, 1.0], 1)
    """
    if method not in ("two-step", "one-step"):
        raise ValueError(f'method must be "two-step" or "one-step", not {method!r}')
    one_target = np.ndim(Y) == 1
    X, Y, dtype, rcond = _prepare(X, Y, "Y", rcond)
    W, rank = _two_step(X, Y, rcond) if method == "two-step" else _one_step(X, Y, rcond)
    left = _norms(Y - X @ W)
    if one_target:
        return MinNormSolution(W[:, 0].astype(dtype), float(left[0]), rank, method)
    return MinNormSolution(W.astype(dtype), left, rank, method)


def _two_step(X: Array, Y: Array, rcond: float) -> tuple[Array, int]:
    W1, first, units = _least_squares(X, Y, rcond)
    rank = len(first.support)
    if rank == X.shape[1]:
        return W1, rank
    # X* W2 is the projection of W1 on the row space of X. A pursuit on X* itself would pick nearly
    # dependent rows. The rows of U* X span the same space and are all needed, hence no cutoff.
    rows, _ = _normalise((first.factor * units).conj().T)
    second = _last(pursue(rows, _normalise(W1)[0], rcond=0.0, to_rank=True))
    return second.basis @ (second.basis.conj().T @ W1), rank


def _one_step(X: Array, Y: Array, rcond: float) -> tuple[Array, int]:
    size = np.abs(X).max(initial=0.0) or 1.0
    X = X / size
    W, state, _ = _least_squares(X @ X.conj().T, Y, max(rcond**2, _NOISE))

    # What X X* has rounded away cannot be seen in X X*, so the rank comes from X.
    rank = len(_least_squares(X, Y[:, :0], rcond)[1].support)
    inverse = back_solve(state.factor[:, state.support], np.eye(len(state.support)))
    if rank != len(state.support) or np.linalg.norm(inverse) > _EPS**-0.5:
        from poafd._errors import AccuracyWarning

        message = 'X X* is too ill-conditioned for method="one-step"; use "two-step"'
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return X.conj().T @ W / size, rank


def _least_squares(X: Array, Y: Array, rcond: float) -> tuple[Array, Pursuit, Array]:
    """Pursue to the rank of X. Return a solution, the last state and the norms of the columns."""
    (X, units), (Y, sizes) = _normalise(X), _normalise(Y)
    state = _last(pursue(X, Y, rcond=rcond, to_rank=True))
    return state.coef * sizes / units[:, None], state, units


def _last(states: Iterator[Pursuit]) -> Pursuit:
    return deque(states, maxlen=1).pop()


def _norms(V: Array) -> Array:
    """Column norms, without the squares that overflow or vanish for entries near 1e±200."""
    norms: Array = np.hypot.reduce(np.abs(V), axis=0, initial=0.0)
    return norms


def _normalise(V: Array) -> tuple[Array, Array]:
    """Split V into columns of norm 1 or 0, and the positive factors that restore it."""
    peaks = np.abs(V).max(axis=0, initial=0.0)
    peaks[peaks == 0] = 1.0
    norms = np.maximum(np.linalg.norm(np.asfortranarray(V / peaks), axis=0), 1.0)
    return V / peaks / norms, peaks * norms


def _prepare(
    X: ArrayLike, Y: ArrayLike, target: str, rcond: float | None
) -> tuple[Array, Array, np.dtype[Any], float]:
    """Return X and Y as double-precision matrices, the dtype of the answer, and the cutoff."""
    X, Y = _finite_array(X, "X"), _finite_array(Y, target)
    if X.ndim != 2 or Y.ndim not in (1, 2) or len(X) != len(Y):
        raise ValueError(f"X of shape {X.shape} does not go with {target} of shape {Y.shape}")
    _require_non_negative(rcond=rcond)
    if rcond is None:
        rcond = _ROUNDOFFS * float(np.finfo(X.dtype).eps)
    dtype = np.result_type(X, Y)
    double = np.result_type(dtype, np.float64)
    return X.astype(double), (Y[:, None] if Y.ndim == 1 else Y).astype(double), dtype, rcond


def _has_masked(values: object) -> bool:
    if isinstance(values, (list, tuple)):
        return any(map(_has_masked, values))
    return isinstance(values, np.ma.MaskedArray) and bool(np.ma.is_masked(values))


def _finite_array(values: ArrayLike, name: str) -> Array:
    if _has_masked(values):
        raise ValueError(f"{name} has masked entries; drop or impute them")
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be numeric, not of dtype {array.dtype}")
    if not np.isfinite(array).all():
        index = tuple(np.argwhere(~np.isfinite(array))[0])
        place = ", ".join(f"{axis} {i}" for axis, i in zip(("row", "column"), index, strict=False))
        raise ValueError(f"{name} has {array[index]} at {place}; drop or impute it")
    if array.dtype.kind == "c":
        return array.astype(np.complex64 if array.itemsize == 8 else np.complex128)
    return array.astype(np.float32 if array.dtype.char in "ef" else np.float64)


def _require_non_negative(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not value >= 0:
            raise ValueError(f"{name} must be at least 0, not {value}")
