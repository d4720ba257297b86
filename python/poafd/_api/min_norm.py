"""Minimum-norm least squares."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _core
from .._input.arrays import Array, result_dtype
from .._input.options import Method, MinNormSettings, refuse_precision
from .._input.system import System, is_dask, is_operator, is_sparse
from .._results.min_norm import MinNorm, by_lsmr, presented

_DEFAULTS = MinNormSettings("auto", None, None, None)


def min_norm(
    X: Any,
    Y: Any,
    *,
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
    Y : (m,) or (m, p) array_like
        The targets.
    method : {"auto", "two-step", "one-step"}
        "auto" takes the fastest route that is accurate for this matrix. "two-step" pursues on
        (X, Y), and projects the solution on the row space. "one-step" pursues on (X X*, Y), which
        squares the condition number and needs m * m numbers of memory.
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
    is_default = method == "auto" and rcond is refine is n_threads is None
    settings = _DEFAULTS if is_default else MinNormSettings(method, rcond, refine, n_threads)
    if type(X) is type(Y) is np.ndarray and solver is None:
        # A small problem takes a few microseconds, so plain arrays go straight in. If they are
        # refused, the general way below converts them or says why.
        try:
            answer = _core.min_norm(
                X, Y, settings.method, settings.rcond, settings.refine, settings.n_threads
            )
        except (TypeError, ValueError):
            pass
        else:
            return presented(answer, result_dtype(X.dtype, Y.dtype), method)
    if solver is not None or is_operator(X):
        from .._backends import operators

        return operators.min_norm(X, Y, settings, solver)
    if is_dask(X):
        from .._backends import dask

        return dask.min_norm(X, Y, settings)
    system = System(X, Y, "Y")
    is_large = is_sparse(X) and min(system.shape) > _core.LARGEST_FACTOR
    if is_large:
        refuse_precision(settings, "a sparse matrix too large for a dense factor")
    try:
        answer = _core.min_norm(
            system.x, system.y, method, settings.rcond, settings.refine, settings.n_threads
        )
    except _core.NonFiniteError as error:
        raise system.targets.located(error, system.names) from None
    out = presented(answer, system.dtype, method)
    return (
        MinNorm(out.coef, out.residual_norm, None, by_lsmr(method), out.nullity)
        if is_large
        else out
    )
