"""Minimum-norm least squares."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _core
from .._errors import warn
from .._input import frames, gaps, stacks
from .._input.arrays import DOUBLE, Array, frozen, narrowed, result_dtype
from .._input.options import (
    Method,
    MinNormSettings,
    Missing,
    refusal,
    refuse_precision,
    wanted_by,
)
from .._input.sparse import Checkable
from .._input.system import Outline, System, dense, is_dask, is_operator, is_sparse
from .._input.wrappers import is_labelled, unwrapped
from .._results.min_norm import MinNorm, presented


def min_norm(
    X: Any,
    Y: Any,
    *,
    intercept: bool = False,
    weights: Any = None,
    ridge: float = 0.0,
    missing: Missing = "raise",
    covariance: bool = False,
    method: Method = "auto",
    rcond: float | None = None,
    refine: bool | None = None,
    n_threads: int | None = None,
    solver: Callable[[Any, Array], Any] | None = None,
) -> MinNorm:
    """The least-squares solution of smallest norm: the pseudo-inverse of X times Y.

    Parameters
    ----------
    X : (m, n) array, data frame, SciPy sparse array or LinearOperator, or Dask array
        Real or complex. It is read in place and never modified. A large sparse matrix is
        solved by LSMR or a sparse factor, whichever is cheaper, and an operator by LSMR.
        A categorical or text column of a frame becomes indicator columns. An array may be a
        stack (..., m, n), with any strides.
    Y : (m,) or (m, p) array_like
        The targets. For a stack, (m,), (..., m) or (..., m, p) as in `lstsq`.
    intercept : bool
        Fit a constant that is no column of X. It counts neither in the norm nor in the rank.
    weights : (m,) array_like, or (..., m) for a stack, optional
        Minimise the weighted sum of squares.
    ridge : float
        Add this times the squared norm of the coefficients to what is minimised. The residual norm
        leaves it out, and the rank stays that of X.
    missing : {"raise", "drop"}
        "drop" leaves out each row that has a NaN, a null or a masked entry in X or `weights`. One
        in Y drops the row for that target alone.
    covariance : bool
        Keep what `standard_errors`, `covariance()` and `summary()` of the result need.
    method : {"auto", "two-step", "one-step"}
        "auto" takes the fastest route that is accurate for this matrix. "two-step" pursues on
        (X, Y), and projects the solution on the row space. "one-step" pursues on (X X*, Y), which
        squares the condition number and needs m² numbers of memory.
    rcond, refine, n_threads : optional
        As in `solve`. The rank does not depend on the units of the columns.
    solver : callable, optional
        ``solver(A, b) -> x``, any least-squares method, to take the place of the pursuit. A is of
        the same kind as X, and b is a vector. "auto" then means "two-step".

    Returns
    -------
    MinNorm

    Warns
    -----
    AccuracyWarning
        If squaring has spoilt the answer of "one-step", an iteration has not converged, or the
        answers of `solver` do not solve the problem.

    Examples
    --------
    >>> import poafd
    >>> out = poafd.min_norm([[1, 1, 0], [0, 0, 2]], [4, 6])
    >>> out.coef.round(12).tolist(), out.rank
    ([2.0, 2.0, 3.0], 2)
    """
    if (
        type(X) is type(Y) is np.ndarray
        and rcond is refine is n_threads is weights is None
        and solver is None
        and covariance is False
        and type(intercept) is bool
        and (type(ridge), ridge, missing, method) == (float, 0.0, "raise", "auto")
    ):
        # A small problem takes a few microseconds, so plain arrays go straight in. If they are
        # refused, the general way below converts them or says why.
        try:
            plain = _core.plain_min_norm(X, Y, intercept)
        except (TypeError, ValueError):
            pass
        else:
            coef, constants, norms, rank, route, condition, warning = plain
            if warning:
                warn(warning)
            dtype = result_dtype(X.dtype, Y.dtype)
            coef = coef if dtype is DOUBLE else narrowed(coef, dtype)
            more = {"rows": len(X), "route": _core.ROUTES[route], "condition": condition}
            if constants is not None:
                more["intercept"] = frozen(constants.reshape(Y.shape[1:]))
            return MinNorm(coef, norms, rank, method, None, more)
    X, Y, weights = unwrapped(X), unwrapped(Y), unwrapped(weights)
    settings = MinNormSettings(
        method, rcond, refine, n_threads, intercept, weights, ridge, missing, covariance
    )
    if solver is not None or is_operator(X):
        from .._backends import operators

        return operators.min_norm(X, Y, settings, solver)
    if is_dask(X):
        from .._backends import dask

        return dask.min_norm(X, Y, settings)
    frames.check_same_rows(X=X, Y=Y, weights=weights)
    weights = None if weights is None else dense(weights, "weights")[0]
    if not (is_sparse(X) or frames.is_frame(X)):
        X = X if is_labelled(X) else dense(X, "X")[0]
        is_array = isinstance(Y, np.ndarray) or is_labelled(Y)
        stacks_y = is_array and Y.ndim > 2 and Y.shape[-2:-1] == X.shape[-2:-1]
        if X.ndim > 2 or X.ndim == 2 and (stacks_y or weights is not None and weights.ndim > 1):
            return _of_stack(dense(X, "X")[0], dense(Y, "Y")[0], weights, settings)
    wanted = wanted_by(intercept, missing, weights, together=False)
    if settings.covariance or settings.refine or settings.rcond is not None:
        wanted = wanted._replace(largest_sparse=_core.LARGEST_FACTOR)
    system = System(X, Y, "Y", wanted, in_place=True)
    is_large = isinstance(system.x, Checkable) and min(system.shape) > _core.LARGEST_FACTOR
    if is_large:
        refuse_precision(settings, _too_large(system))
    if is_large and settings.covariance:
        raise refusal("covariance", _too_large(system))
    try:
        found = _core.min_norm(system.x, system.y, settings.request(weights=wanted.weights))
    except _core.NonFiniteError as error:
        raise system.targets.located(error, system.names) from None
    if wanted.drops:
        system.check_rows_left(found["rows"], wanted.weights)
    return presented(found, settings, system.outline(), hides_rank=is_large)


def _too_large(system: System) -> str:
    """What has made X too large for the dense routes."""
    if not system.coding:
        return "a sparse matrix too large for a dense factor"
    name, *_, levels = max(system.coding, key=lambda factor: len(factor[3]))
    return (
        f'a frame of over {_core.LARGEST_FACTOR} columns once coded (column "{name}" of X has '
        f"{len(levels)} levels)"
    )


def _of_stack(x: Array, y: Array, weights: Array | None, settings: MinNormSettings) -> MinNorm:
    x = x[(None,) * (y.ndim - x.ndim)]
    if (matrices := stacks.as_matrices(x, y)) is None:
        raise ValueError(
            f"X has shape {x.shape}, so Y must be (m,), (..., m) or (..., m, p) with m = "
            f"{x.shape[-2]}, but its shape is {y.shape}"
        )
    (y, is_flat), leading = matrices, {"X": x.shape[:-2], "Y": matrices[0].shape[:-2]}
    if weights is not None:
        if weights.dtype.kind == "c" or weights.shape[-1:] != x.shape[-2:-1]:
            raise ValueError(
                f"weights must be a vector of real numbers, one for each of {x.shape[-2]} rows, "
                "or a stack of those"
            )
        leading["weights"] = weights.shape[:-1]
    try:
        stack = np.broadcast_shapes(*leading.values())
    except ValueError:
        raise ValueError(f"the leading axes do not broadcast: {leading}") from None
    weights = None if weights is None else stacks.spread(weights, stack, 1)
    try:
        found = _core.min_norm_stack(
            stacks.spread(x, stack), stacks.spread(y, stack), weights, settings.request()
        )
    except _core.MemberError as error:
        raise stacks.located(error, stack, {"X": "X", "y": "Y"}, is_flat) from None
    if (
        settings.missing == "drop"
        and x.shape[-2]
        and len(empty := np.flatnonzero(found["rows"] == 0))
    ):
        member, target = divmod(int(empty[0]), y.shape[-1])
        first = f"X{stacks.index_of(member, stack)}"
        gaps.warn_of_empty_fits(
            first if is_flat else f"column {target} of Y in {first}", len(empty)
        )
    outline = Outline(x.shape[-1], () if is_flat else y.shape[-1:], result_dtype(x.dtype, y.dtype))
    return presented(found, settings, outline, stack)
