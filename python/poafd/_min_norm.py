"""Minimum-norm least squares."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from . import _core
from ._arrays import DOUBLE, Array, DType, narrowed, result_dtype
from ._errors import check_version, warn
from ._inputs import System, is_dask, is_operator, is_sparse
from ._options import choice, count, flag, size

Method = Literal["auto", "two-step", "one-step"]
# The method, `rcond`, `refine` and `n_threads`.
Settings = tuple[str, float | None, bool | None, int | None]

_VERSION = 1
_DEFAULTS: Settings = ("auto", None, None, None)
# The longest shorter side of a sparse matrix that gets a dense factor: 128 MiB of real numbers.
_LARGEST_FACTOR = 4096


class MinNorm:
    """The result of `min_norm`. It is picklable, and holds no reference to X."""

    __slots__ = ("_fields",)
    __module__ = "poafd"

    def __init__(self, coef: Array, residual_norm: Any, rank: int | None, method: str) -> None:
        self._fields = coef, residual_norm, rank, method

    @property
    def coef(self) -> Array:
        """(n,) or (n, p) The least-squares solution of smallest norm."""
        return self._fields[0]

    @property
    def residual_norm(self) -> Any:
        """The norm of the residual: a float, or (p,) for a matrix of targets."""
        return self._fields[1]

    @property
    def rank(self) -> int | None:
        """The rank of X, whatever Y is. None on a route that cannot know it."""
        return self._fields[2]

    @property
    def method(self) -> str:
        """The method that was asked for. If LSMR stood in: "lsmr", or like "two-step (lsmr)"."""
        return self._fields[3]

    def __getstate__(self) -> tuple[int, Any]:
        return _VERSION, self._fields

    def __setstate__(self, state: tuple[int, Any]) -> None:
        check_version("MinNorm", state[0], _VERSION)
        self._fields = state[1]

    def __repr__(self) -> str:
        norm = np.array2string(np.asarray(self.residual_norm), precision=6, threshold=6)
        return (
            f"MinNorm(coef of shape {self.coef.shape}, residual_norm={norm}, rank={self.rank}, "
            f"method={self.method!r})"
        )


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
        Real or complex. It is read in place and never modified. An operator, and a sparse matrix
        with both sides above 4096, are solved by SciPy's LSMR, which knows no rank.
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
    settings = _DEFAULTS if is_default else checked(method, rcond, refine, n_threads)
    if type(X) is type(Y) is np.ndarray and solver is None:
        # A small problem takes a few microseconds, so plain arrays go straight in. If they are
        # refused, the general way below converts them or says why.
        try:
            answer = _core.min_norm(X, Y, *settings)
        except (TypeError, ValueError):
            pass
        else:
            return presented(answer, result_dtype(X.dtype, Y.dtype), method)
    if solver is not None or is_operator(X) or (is_sparse(X) and min(X.shape) > _LARGEST_FACTOR):
        from . import _iterative

        return _iterative.min_norm(X, Y, settings, solver)
    if is_dask(X):
        from . import _dask

        return _dask.min_norm(X, Y, settings)
    system = System(X, Y, "Y")
    try:
        return presented(_core.min_norm(system.x, system.y, *settings), system.dtype, method)
    except _core.NonFiniteError as error:
        raise system.located(error) from None


def checked(method: Any, rcond: Any, refine: Any, n_threads: Any) -> Settings:
    """The options as the extension takes them."""
    return (
        choice("method", method, ("auto", "two-step", "one-step")),
        size("rcond", rcond),
        flag("refine", refine),
        count("n_threads", n_threads, 1),
    )


def presented(answer: tuple[Array, Any, int, str | None], dtype: DType, method: str) -> MinNorm:
    """The extension's answer as the caller gets it."""
    coef, residual_norm, rank, warning = answer
    if warning:
        warn(warning)
    return MinNorm(coef if dtype is DOUBLE else narrowed(coef, dtype), residual_norm, rank, method)


def of_state(state: _core.State, settings: Settings, dtype: DType, is_flat: bool) -> MinNorm:
    """The solution for the rows that `state` has compressed. `is_flat` says that Y had one axis."""
    # Rows of a factor beyond its rank are rounding noise, which a pursuit on X X* would choose.
    route = "auto" if settings[0] == "one-step" else settings[0]
    coef, residual_norms, rank, warning = state.min_norm(route, *settings[1:])
    if is_flat:
        coef, residual_norms = coef[:, 0], float(residual_norms[0])
    return presented((coef, residual_norms, rank, warning), dtype, settings[0])
