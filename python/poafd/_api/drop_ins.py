"""`lstsq` and `pinv`, with NumPy's results, shapes, dtypes, cutoffs and exception types."""

from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from .. import _core
from .._input import frames, stacks
from .._input.arrays import DOUBLE, NATIVE, SINGLE, Array, as_array, result_dtype
from .._input.system import dense, is_sparse
from .._input.wrappers import bare, unwrapped


def _as_array(values: Any, name: str) -> Array:
    if type(values) is np.ndarray and values.dtype in NATIVE:
        return values
    if is_sparse(values):
        raise LinAlgError(f"{name} is sparse; use poafd.min_norm, which takes sparse matrices")
    if isinstance(values, np.ndarray) and values.dtype.char in "gGO" and values.size:
        raise TypeError(f"array type {values.dtype} of {name} is unsupported in linalg")
    if isinstance(values, (list, tuple)):
        # NumPy refuses None, and here it would pass for a NaN that spoils a solution in silence.
        return as_array(values, name, reads_none=False)
    if not frames.is_frame(values := unwrapped(values)):
        return dense(bare(values), name)[0]
    try:
        return frames.values_of(values, name)
    except TypeError:
        # NumPy finds numbers in more kinds of column, such as categories.
        if (array := np.asarray(values)).dtype.kind not in "biufc":
            raise
        return as_array(array, name)


def _check_matrices(a: Array) -> None:
    if a.ndim < 2:
        raise LinAlgError(
            f"{a.ndim}-dimensional array given. Array must be at least two-dimensional"
        )


def _located(error: _core.MemberError, stack: tuple[int, ...]) -> Exception:
    found = stacks.located(error, stack, {"X": "a", "y": "b"}, False)
    return LinAlgError(*found.args) if isinstance(error.args[1], _core.NonFiniteError) else found


def _wrapped(result: Array, like: Any) -> Array:
    """In the subclass of the argument, such as `numpy.matrix`."""
    if type(like) is np.ndarray or not isinstance(like, np.ndarray):
        return result
    return like.__array_wrap__(result)


def lstsq(a: Any, b: Any, rcond: float | None = None) -> tuple[Array, Array, Any, Array]:
    """A drop-in for `numpy.linalg.lstsq`, faster and with more correct digits.

    Its cutoff is on singular values, so it depends on the units of the columns. `min_norm` has no
    such dependence, and is faster still, since it needs no singular values.

    Parameters
    ----------
    a : (..., m, n) array_like
        Beyond NumPy, it may be a stack of matrices.
    b : (m,), (..., m) or (..., m, p) array_like
        A NaN or an infinity spoils its own column alone.
    rcond : float, optional
        Singular values up to this share of the largest count as zero. The default is the epsilon
        of double precision times ``max(m, n)``.

    Returns
    -------
    x : (..., n) or (..., n, p) ndarray
    residuals : (..., 1), (..., p) or (..., 0) ndarray
        Squared norms of the residuals. Empty if ``m <= n`` or the rank is below n. In a stack
        where only some matrices have full rank, the others get NaN.
    rank : int or (...) ndarray
    s : (..., min(m, n)) ndarray
        The singular values.

    Raises
    ------
    numpy.linalg.LinAlgError
        For shapes that do not fit, and for a NaN or an infinity in `a`.

    Examples
    --------
    >>> import poafd
    >>> x, residuals, rank, s = poafd.lstsq([[3, 0], [0, 4], [0, 0]], [6, 4, 2])
    >>> x.tolist(), residuals.tolist(), int(rank), s.tolist()
    ([2.0, 1.0], [4.0], 2, [4.0, 3.0])
    """
    A, B = _as_array(a, "a"), _as_array(b, "b")
    _check_matrices(A)
    (m, n), stack = A.shape[-2:], A.shape[:-2]
    if (matrices := stacks.as_matrices(A, B)) is None:
        raise LinAlgError(f"Incompatible dimensions: a is {A.shape} and b is {B.shape}")
    B, is_vector = matrices
    try:
        stack = stack and np.broadcast_shapes(stack, B.shape[:-2])
    except ValueError:
        raise LinAlgError(f"Incompatible dimensions: a is {A.shape} and b is {B.shape}") from None
    try:
        x, squares, rank, s = _core.lstsq(stacks.spread(A, stack), stacks.spread(B, stack), rcond)
    except _core.MemberError as error:
        raise _located(error, stack) from None

    p, dtype = B.shape[-1], result_dtype(A.dtype, B.dtype)
    real = SINGLE if dtype.char in "fF" else DOUBLE
    x = x.reshape(*stack, p, n).swapaxes(-1, -2).astype(dtype, "C", copy=False)
    if m <= n or (rank[0] if len(rank) == 1 else rank.max(initial=0 if len(rank) else n)) < n:
        residuals = np.empty((*stack, 0), real)
    else:
        residuals = squares.reshape(*stack, p)
        if real is SINGLE:
            with np.errstate(over="ignore", under="ignore"):
                residuals = residuals.astype(real)
        if stack:
            residuals[rank.reshape(stack) < n] = np.nan
    return (
        _wrapped(x[..., 0] if is_vector else x, b),
        _wrapped(residuals, b),
        rank.reshape(stack)[()],
        s.reshape(*stack, min(m, n)).astype(real, copy=False),
    )


def pinv(a: Any, rcond: Any = None, hermitian: bool = False, *, rtol: Any = ...) -> Array:
    """A drop-in for `numpy.linalg.pinv`.

    Parameters
    ----------
    a : (..., m, n) array_like
    rcond : float or (...) array_like, optional
        Singular values up to this share of the largest count as zero. The default is 1e-15.
    hermitian : bool
        Read only the lower triangle of `a`, and take it for that of a Hermitian matrix.
    rtol : float, (...) array_like or None, optional
        Another name for `rcond`, where None means ``max(m, n)`` times the epsilon of the dtype.

    Returns
    -------
    (..., n, m) ndarray

    Raises
    ------
    numpy.linalg.LinAlgError
        For a NaN or an infinity in `a`.

    Examples
    --------
    >>> import poafd
    >>> poafd.pinv([[2, 0], [0, 0]]).tolist()
    [[0.5, 0.0], [0.0, 0.0]]
    """
    A = _as_array(a, "a")
    _check_matrices(A)
    (m, n), stack = A.shape[-2:], A.shape[:-2]
    # NumPy's own marker for "not given" counts too, so that wrappers can pass it on.
    if rtol is ... or type(rtol).__name__ == "_NoValueType":
        rcond = 1e-15 if rcond is None else rcond
    elif rcond is not None:
        raise ValueError("`rtol` and `rcond` can't be both set.")
    else:
        rcond = max(m, n) * np.finfo(A.dtype).eps if rtol is None else rtol
    if A.size == 0:
        return _wrapped(np.empty((*stack, n, m), np.asarray(a).dtype), a)
    if hermitian:
        if m != n:
            raise LinAlgError("Last 2 dimensions of the array must be square")
        A = np.where(np.tri(n, dtype=bool), A, A.swapaxes(-1, -2).conj())
        A[..., range(n), range(n)] = A.diagonal(0, -1, -2).real
    if type(rcond) is float:
        cutoffs = [rcond]
    else:
        stack = np.broadcast_shapes(stack, np.shape(rcond))
        cutoffs = np.broadcast_to(rcond, stack).ravel().tolist()
    try:
        inverse = _core.pinv(stacks.spread(A, stack), cutoffs)
    except _core.MemberError as error:
        raise _located(error, stack) from None
    return _wrapped(inverse.reshape(*stack, n, m).astype(A.dtype, copy=False), a)
