"""Minimum norm from products with X and X* alone: by LSMR, or by the caller's solver.

For any least-squares method, the paper's two theorems give the pseudo-inverse solution:

- two steps: W1 solves X W = Y, W2 solves X* W = W1, and the answer is X* W2;
- one step: W solves X X* W = Y, and the answer is X* W.

LSMR needs neither, since from a zero start it never leaves the row space.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._errors import warn
from .._input import frames, sparse
from .._input.arrays import DOUBLE, Array, DType, as_array, narrowed, native_dtype, result_dtype
from .._input.options import MinNormSettings, refuse_refinement
from .._input.system import check_finite, check_shapes, dense, is_dask, is_operator, is_sparse
from .._norms import binade, norm
from .._optional import require
from .._results.min_norm import MinNorm

Solver = Callable[[Any, Array], Any]

# Much lower, and LSMR goes on to fit the rounding errors of a rank-deficient matrix. So for single
# precision its epsilon is tried first.
_LSMR_TOLERANCE = 16 * float(np.finfo(DOUBLE).eps)
# A fit that is off by more than this share of the target's norm, and by more than this many
# epsilons of it, is spoilt.
_SPOILT_SHARE, _SPOILT_EPSILONS = 1e-7, 1000
# The check takes so many steps, and leaves a gradient of so many epsilons alone.
_CHECK_STEPS, _NOISE = 12, 16
# Random vectors whose products with the columns give their norms to a small factor.
_NORM_PROBES = 8
_SMALLEST_UNIT = float(np.finfo(DOUBLE).tiny)
# Loose enough for products in single precision, or by a fast approximate transform.
_ADJOINT_TOLERANCE = 1e-3


def min_norm(X: Any, Y: Any, settings: MinNormSettings, solver: Solver | None) -> MinNorm:
    """`poafd.min_norm` for an operator, a large sparse matrix, or the caller's solver."""
    method = settings.method
    _check_options(X, settings, solver)
    y, y_names = dense(Y, "Y")
    x, x_dtype = _matrix(X, y)
    frames.check_same_rows(X=X, Y=Y)
    check_finite(y, "Y", y_names)
    dtype, epsilon = result_dtype(x_dtype, y.dtype), float(np.finfo(x_dtype).eps)
    targets = (y[:, None] if y.ndim == 1 else y).astype(np.promote_types(dtype, DOUBLE))
    coef = np.zeros((x.shape[1], targets.shape[1]), targets.dtype)
    residual_norms = np.array([norm(target) for target in targets.T])
    if solver is not None and method == "auto":
        method = "two-step"
    if 0 not in x.shape:
        route = _Route(x, method, solver, epsilon)
        for t, target in enumerate(targets.T):
            coef[:, t], residual_norms[t] = route.solve(target)
        route.warn_if_spoilt()
    if solver is None:
        method = "lsmr" if method == "auto" else f"{method} (lsmr)"
    if y.ndim == 1:
        return MinNorm(narrowed(coef[:, 0], dtype), float(residual_norms[0]), None, method)
    return MinNorm(narrowed(coef, dtype), residual_norms, None, method)


def _check_options(X: Any, settings: MinNormSettings, solver: Solver | None) -> None:
    if solver is not None and not callable(solver):
        raise TypeError(f"solver must be a callable (A, b) -> x, not {solver!r}")
    if is_dask(X):
        raise ValueError("solver cannot be used with a Dask array; leave it out")
    kind = "a LinearOperator" if is_operator(X) else "a sparse matrix too large for a dense factor"
    kind = kind if solver is None else "solver"
    # `n_threads` is a ceiling on the threads of this package, and these routes start none.
    refuse_refinement(settings.refine, kind)
    if settings.rcond is not None:
        raise ValueError(f"rcond cannot be used with {kind}, since no rank is found; leave it out")


def _matrix(X: Any, y: Array) -> tuple[Any, DType]:
    """X of the same kind, checked and in the problem's arithmetic, and the type that it had."""
    X, names = (X, None) if is_operator(X) or is_sparse(X) else dense(X, "X")
    check_shapes(X.shape, y.shape, "Y")
    given = native_dtype(np.dtype(X.dtype), "X")
    precise = np.result_type(given, y.dtype, DOUBLE)
    if is_operator(X):
        return _checked_operator(X, given.kind == "c", precise), given
    if is_sparse(X):
        return sparse.finite_csr(X, "X").astype(precise, copy=False), given
    check_finite(X, "X", names)
    return X.astype(precise, copy=False), given


def _operator(shape: tuple[int, int], dtype: DType, *products: Callable[[Array], Array]) -> Any:
    return require("scipy.sparse.linalg").LinearOperator(shape, *products, dtype=dtype)


def _checked_operator(X: Any, is_complex: bool, dtype: DType) -> Any:
    def product(name: str, length: int) -> Callable[[Array], Array]:
        def apply(v: Array) -> Array:
            if np.iscomplexobj(v) and not is_complex:
                return apply(v.real) + 1j * apply(v.imag)
            try:
                result = getattr(X, name)(v.flatten())
            except NotImplementedError as error:
                raise TypeError(f"X has no {name}, and min_norm needs it; define it") from error
            except ValueError as error:
                raise ValueError(
                    f"X.{name} must return a vector of length {length}, but failed: {error}"
                ) from error
            return _vector(result, f"X.{name}", length, dtype if is_complex else DOUBLE)

        return apply

    m, n = X.shape
    return _operator((m, n), dtype, product("matvec", m), product("rmatvec", n))


def _vector(result: Any, source: str, length: int, dtype: DType) -> Array:
    """A checked copy of what the caller's function has returned."""
    if isinstance(result, tuple) and result and np.ndim(result[0]):
        raise TypeError(f"{source} returned a tuple; return the solution alone, such as result[0]")
    values = as_array(result, f"the result of {source}")
    if values.shape not in ((length,), (length, 1)):
        raise ValueError(f"{source} returned shape {values.shape}, where ({length},) is needed")
    values = values.reshape(length)
    for k in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(f"{source} returned NaN or an infinity, at entry {k}")
    if values.dtype.kind == "c" and dtype.kind != "c":
        if values.imag.any():
            raise TypeError(f"{source} returned complex numbers, but the dtype of X is real")
        values = values.real
    return values.astype(dtype)


def _adjoint(x: Any) -> Any:
    return x.H if is_operator(x) else x.conj().T if x.dtype.kind == "c" else x.T


class _Route:
    """Solves for one target after another, and remembers the worst that it has seen."""

    def __init__(self, x: Any, method: str, solver: Solver | None, epsilon: float) -> None:
        self._x, self._adjoint = x, _adjoint(x)
        self._method, self._solver, self._epsilon = method, solver, epsilon
        self._size = self._estimate_norm(1.0)
        self._units = self._estimate_units()
        self._size_in_units = self._estimate_norm(self._units)
        self._allowed = max(_SPOILT_SHARE, _SPOILT_EPSILONS * epsilon)
        self._gram: Any = None
        self._misfit, self._ran_out = 0.0, False

    def _estimate_units(self) -> Array:
        """About the norm of each column, and infinity for one that is zero."""
        rng, largest = np.random.default_rng(1), np.zeros(self._x.shape[1])
        for _ in range(_NORM_PROBES):
            probe = rng.standard_normal(self._x.shape[0])
            largest = np.maximum(largest, np.abs(self._adjoint @ probe))
        return np.where(largest > _SMALLEST_UNIT, largest, np.inf)

    def _estimate_norm(self, units: Array | float) -> float:
        """The spectral norm of X over `units` from below, by a few steps of the power method."""
        v = np.random.default_rng(0).standard_normal(self._x.shape[1])
        for _ in range(2):
            v = v / (norm(v) or 1.0)
            image = self._x @ (v / units)
            back = self._adjoint @ (image / (norm(image) or 1.0)) / units
            # With a wrong adjoint every later check would pass, since it uses the same one.
            if abs(np.vdot(v, back) - norm(image)) > _ADJOINT_TOLERANCE * norm(back):
                raise ValueError("X.rmatvec is not the adjoint (conjugate transpose) of X.matvec")
            v = back
        return norm(v)

    def solve(self, y: Array) -> tuple[Array, float]:
        """The coefficients, and the norm of the residual."""
        w, residual_norm, misfit = self._attempt(y, max(_LSMR_TOLERANCE, self._epsilon))
        if misfit > self._allowed and self._solver is None and self._epsilon > _LSMR_TOLERANCE:
            w, residual_norm, misfit = self._attempt(y, _LSMR_TOLERANCE)
        self._misfit = max(self._misfit, misfit)
        return w, residual_norm

    def _attempt(self, y: Array, tolerance: float) -> tuple[Array, float, float]:
        """Also returns the share of the norm of y by which the fit is off at least."""
        least_squares = partial(self._least_squares, tolerance=tolerance)
        x, adjoint, unit, y_unit = self._x, self._adjoint, 1.0, 1.0
        if self._solver is None:
            # LSMR squares its norms, so it gets a matrix and a target of size 1.
            unit, y_unit = binade(self._size), binade(norm(y))
            x = _operator(x.shape, x.dtype, self._scaled(x, unit), self._scaled(adjoint, unit))
            adjoint, y = x.H, y / y_unit
        first = None
        if self._method == "auto":
            w = least_squares(x, y)
        elif self._method == "two-step":
            first = least_squares(x, y)
            w = adjoint @ least_squares(adjoint, first)
        else:
            self._gram = x @ adjoint if self._gram is None else self._gram
            w = adjoint @ least_squares(self._gram, y)
        residual = y - x @ w
        misfit = 0.0 if first is None else norm(x @ (w - first))
        if norm(residual) > self._allowed * norm(y):
            misfit = max(misfit, norm(residual) * self._gain(residual))
        with np.errstate(over="ignore", invalid="ignore"):
            w = w * (y_unit / unit)
        if not np.isfinite(w).all():
            raise OverflowError("the solution overflows double precision; rescale X or Y")
        return w, norm(residual) * y_unit, misfit / (norm(y) or 1.0)

    @staticmethod
    def _scaled(matrix: Any, unit: float) -> Callable[[Array], Array]:
        return lambda v: (matrix @ v) / unit

    def _least_squares(self, a: Any, b: Array, tolerance: float) -> Array:
        if self._solver is None:
            w, reason, *_ = require("scipy.sparse.linalg").lsmr(
                a, b, atol=tolerance, btol=tolerance, conlim=0, maxiter=self._iterations()
            )
            self._ran_out |= reason >= 6
            return np.asarray(w, b.dtype)
        if isinstance(a, np.ndarray):
            a = a.view()
            a.setflags(write=False)
        return _vector(self._solver(a, b.copy()), "solver", a.shape[1], b.dtype)

    def _iterations(self) -> int:
        """Exact arithmetic needs the shorter side at most. Rounding can multiply that."""
        return int(min(1000 + 20 * min(self._x.shape), 20_000))

    def _gain(self, residual: Array) -> float:
        """A lower bound on the share of a residual's norm that X could still fit.

        The residual of the normal equations, X* r, is small wherever X is small. So it is followed
        for a few steps of conjugate gradients, on columns of like size, and what they take off r is
        added up.
        """
        r, gain = residual / norm(residual), 0.0
        direction: Any = 0.0
        last = math.inf
        for _ in range(_CHECK_STEPS):
            gradient = self._adjoint @ r / self._units
            slope = norm(gradient)
            if slope <= _NOISE * self._epsilon * self._size_in_units:
                break
            direction, last = gradient / slope + (slope / last) * direction, slope
            image = self._x @ (direction / self._units)
            image = image / (norm(image) or 1.0)
            along = np.vdot(image, r)
            r, gain = r - along * image, math.hypot(gain, abs(along))
        return gain

    def warn_if_spoilt(self) -> None:
        """One warning for all targets."""
        if self._misfit <= self._allowed and not self._ran_out:
            return
        if self._solver is None:
            cause, cure = (
                "LSMR did not converge",
                "X is ill-conditioned: scale it, or pass a solver",
            )
        else:
            cause, cure = "solver has not solved the problem", "tighten its tolerances"
        if self._method == "one-step":
            cure += ', or use method="two-step", since "one-step" squares the condition number'
        warn(f"{cause}: the fit is off by at least {self._misfit:.1e} of the norm of Y; {cure}")
