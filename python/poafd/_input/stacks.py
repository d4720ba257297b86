"""Stacks of matrices, broadcast against each other without a copy."""

import numpy as np

from .. import _core
from .._errors import non_finite
from .arrays import Array


def as_matrices(a: Array, b: Array) -> tuple[Array, bool] | None:
    """`b` with an axis over its targets, and whether it lacked that. None unless it fits `a`."""
    is_vector = b.ndim == 1 or (b.ndim > 1 and b.shape == a.shape[:-1])
    # Leading axes that only broadcast mean vectors too, where they cannot mean matrices.
    is_vector |= 1 < b.ndim < a.ndim and b.shape[-2] != a.shape[-2]
    b = b[..., None] if is_vector else b
    return (b, is_vector) if 2 <= b.ndim <= a.ndim and b.shape[-2] == a.shape[-2] else None


def spread(a: Array, stack: tuple[int, ...], own_axes: int = 2) -> Array:
    """With these leading axes."""
    shape = stack + a.shape[-own_axes:]
    return a if a.shape == shape else np.broadcast_to(a, shape)


def index_of(member: int, stack: tuple[int, ...]) -> str:
    """As it is written after the name of an array."""
    return str(list(map(int, np.unravel_index(member, stack)))) if stack else ""


def located(
    error: _core.MemberError, stack: tuple[int, ...], names: dict[str, str], is_vector: bool
) -> Exception:
    """What the member would raise alone, with its index. `names` are the user's for "X" and "y"."""
    member, cause = error.args
    index = index_of(member, stack)
    if isinstance(cause, _core.NonFiniteError):
        argument, row, column, value = cause.args
        column = None if is_vector and argument == "y" else column
        return ValueError(non_finite(names[argument] + index, row, column, value))
    found: Exception = type(cause)(f"in {names['X']}{index}, {cause}") if stack else cause
    return found
