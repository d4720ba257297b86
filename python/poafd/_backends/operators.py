"""Operators and the caller's solver, as checked functions for the crate to call."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .. import _core
from .._errors import warn
from .._input import frames, sparse
from .._input.arrays import DOUBLE, Array, DType, narrowed, native_dtype, result_dtype
from .._input.operators import Operator, checked_vector
from .._input.options import MinNormSettings, refuse_precision
from .._input.system import (
    check_finite,
    check_shapes,
    dense,
    is_dask,
    is_operator,
    is_sparse,
    labels_of,
)
from .._optional import require
from .._results.min_norm import MinNorm, by_lsmr

Solver = Callable[[Any, Array], Any]


def min_norm(X: Any, Y: Any, settings: MinNormSettings, solver: Solver | None) -> MinNorm:
    """`poafd.min_norm` for an operator, or with the caller's solver."""
    if solver is not None and not callable(solver):
        raise TypeError(f"solver must be a callable (A, b) -> x, not {solver!r}")
    if is_dask(X):
        raise ValueError("solver cannot be used with a Dask array; leave it out")
    # `n_threads` is a ceiling on the threads of this package, and these routes start none.
    kind = "a LinearOperator" if solver is None else "solver"
    refuse_precision(settings, kind)
    settings.refuse_regression(kind)
    y, y_names = dense(Y, "Y")
    x, x_dtype = _matrix(X, y)
    frames.check_same_rows(X=X, Y=Y)
    check_finite(y, "Y", y_names)
    dtype, epsilon = result_dtype(x_dtype, y.dtype), float(np.finfo(x_dtype).eps)
    targets = (y[:, None] if y.ndim == 1 else y).astype(np.promote_types(dtype, DOUBLE))
    method = "two-step" if solver is not None and settings.method == "auto" else settings.method
    functions = x.dot, _adjoint(x).dot, None if solver is None else _checked_solver(solver, x)
    coef, norms, misfit = _core.min_norm_by_products(
        functions, x.shape[1], targets, method, epsilon
    )
    if misfit is not None:
        _warn_of(misfit, method, solver)
    method = by_lsmr(method) if solver is None else method
    more = {
        "rows": len(y),
        "route": "iteration" if solver is None else "the given solver",
        "condition": float("nan"),
        "names": frames.names_of(X) if frames.is_frame(X) else labels_of(X, "X"),
    }
    if y.ndim == 1:
        return MinNorm(narrowed(coef[:, 0], dtype), float(norms[0]), None, method, None, more)
    return MinNorm(narrowed(coef, dtype), norms, None, method, None, more)


def _matrix(X: Any, y: Array) -> tuple[Any, DType]:
    """X of the same kind, checked and in the problem's arithmetic, and the type that it had."""
    if is_operator(X):
        X = Operator(X)
        check_shapes(X.shape, y.shape, "Y")
        precise = np.result_type(X.dtype, y.dtype, DOUBLE)
        wrap = require("scipy.sparse.linalg").LinearOperator
        return wrap(X.shape, X.matvec, X.rmatvec, dtype=precise), X.dtype
    X, names = (X, None) if is_sparse(X) else dense(X, "X")
    check_shapes(X.shape, y.shape, "Y")
    given = native_dtype(np.dtype(X.dtype), "X")
    precise = np.result_type(given, y.dtype, DOUBLE)
    if is_sparse(X):
        return sparse.finite_csr(X, "X").astype(precise, copy=False), given
    check_finite(X, "X", names)
    return X.astype(precise, copy=False), given


def _adjoint(x: Any) -> Any:
    return x.H if is_operator(x) else x.conj().T if x.dtype.kind == "c" else x.T


def _checked_solver(solver: Solver, x: Any) -> Callable[[int, Array], Array]:
    @cache
    def matrix(form: int) -> Any:
        a = x if form == 0 else _adjoint(x) if form == 1 else x @ _adjoint(x)
        if isinstance(a, np.ndarray):
            a = a.view()
            a.setflags(write=False)
        return a

    return lambda form, b: checked_vector(
        solver(matrix(form), b), "solver", matrix(form).shape[1], b.dtype
    )


def _warn_of(misfit: float, method: str, solver: Solver | None) -> None:
    cause, cure = "solver has not solved the problem", "tighten its tolerances"
    if solver is None:
        cause, cure = "LSMR did not converge", "X is ill-conditioned: scale it, or pass a solver"
    if method == "one-step":
        cure += ', or use method="two-step", since "one-step" squares the condition number'
    warn(f"{cause}: the fit is off by at least {misfit:.1e} of the norm of Y; {cure}")
