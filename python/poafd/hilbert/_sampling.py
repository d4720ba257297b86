"""Calling the user's functions, and saying where they went wrong.

A list of points is an array of shape (k,), or (k, dim) when a point has several coordinates.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import _checks
from ._base import Array, FunctionLike, Immutable

#: Entries sampled in one call when only a product with them is wanted: 4 MB of doubles.
BLOCK_ENTRIES = 1 << 19


def show(point: Array) -> str:
    """Format one point for a message."""
    if np.ndim(point):
        return f"({', '.join(map(show, point))})"
    return f"{point.item():.10g}"


def flatten(name: str, points: object, like: Array) -> tuple[Array, tuple[int, ...]]:
    """Return any array of points as a list of points like `like`, and the shape of the array."""
    array = _checks.finite(name, points)
    if like.ndim == 1:
        return array.reshape(-1), array.shape
    if array.shape[-1:] != like.shape[1:]:
        raise ValueError(
            f"{name} must have the {like.shape[1]} coordinates of a point on its last axis; "
            f"got shape {array.shape}"
        )
    return array.reshape(-1, like.shape[1]), array.shape[:-1]


class UserFunction(Immutable):
    """A function of the caller's, with the names under which errors report it."""

    function: Callable[..., Any]
    name: str
    label: str
    arguments: Sequence[str]

    def __init__(self, function: object, role: str, arguments: Sequence[str]) -> None:
        if not callable(function):
            raise TypeError(
                f"{role} must be a function of ({', '.join(arguments)}); "
                f"got {type(function).__name__}"
            )
        name = getattr(function, "__name__", type(function).__name__)
        label = role if name in ("<lambda>", role.split()[-1]) else f"{role} ({name})"
        self._set(function=function, name=name, label=label, arguments=arguments)

    def __call__(self, *points: Array) -> Array:
        """Return the values on every combination of the lists of points, one axis a list."""
        return _checks.double(self.in_own_precision(*points))

    def in_own_precision(self, *points: Array) -> Array:
        """Return the same values in the dtype that the function gave them."""
        shape = tuple(len(p) for p in points)
        if 0 in shape:
            return np.zeros(shape)
        values = self._call(points)
        if values.shape != shape and not self._ignores_arguments(values, points):
            raise ValueError(
                f"{self.label} returned shape {values.shape}, not {shape}, for the points from "
                f"{self._where(points, (0,) * len(shape))} on; it must broadcast its arguments "
                "and return one value for each point"
            )
        values = np.broadcast_to(values, shape)
        if bad := _checks.first_not_finite(values):
            index, word = bad
            raise ValueError(
                f"{self.label} returned {word} at {self._where(points, index)}; "
                "it must be finite wherever it is sampled"
            )
        return values

    def _call(self, points: Sequence[Array]) -> Array:
        arguments = []
        for axis, array in enumerate(points):
            spread = [len(array) if other == axis else 1 for other in range(len(points))]
            arguments.append(array.reshape(*spread, *array.shape[1:]).copy())
        try:
            # A NaN in the result is reported with its point; one that np.where drops is harmless.
            with np.errstate(all="ignore"):
                result = self.function(*arguments)
        except (TypeError, ValueError) as error:
            if type(error) not in (TypeError, ValueError):
                raise
            raise type(error)(
                f"{self.label} failed on arrays of shape "
                f"{' and '.join(str(a.shape) for a in arguments)}, the points from "
                f"{self._where(points, (0,) * len(points))} on: {error}. "
                "A function written for scalars needs numpy.vectorize"
            ) from error
        return _checks.numeric(f"the result of {self.label}", result)

    def _ignores_arguments(self, values: Array, points: Sequence[Array]) -> bool:
        """Tell a function that is constant along an axis from one that sums over it."""
        shape = tuple(len(p) for p in points)
        fits = values.ndim == len(shape) and all(
            got in (1, wanted) for got, wanted in zip(values.shape, shape, strict=True)
        )
        if values.ndim and not fits:
            return False
        spread = np.broadcast_to(values, shape)
        for share in (0.0, 0.4, 1.0):
            index = tuple(int(share * (size - 1)) for size in shape)
            alone = self._call([p[i : i + 1] for p, i in zip(points, index, strict=True)])
            if alone.size != 1 or not np.allclose(alone, spread[index], 1e-6, 0, equal_nan=True):
                return False
        return True

    def _where(self, points: Sequence[Array], index: Sequence[int]) -> str:
        triples = zip(self.arguments, points, index, strict=True)
        return ", ".join(f"{name} = {show(array[i])}" for name, array, i in triples)


def values_at(name: str, f: FunctionLike, nodes: Array, argument: str = "x") -> Array:
    """Return the values at the nodes of a callable, or check samples that were taken there."""
    if callable(f):
        return UserFunction(f, name, [argument])(nodes)
    values = _checks.double(_checks.numeric(name, f))
    if values.shape != (len(nodes),):
        raise ValueError(
            f"{name} must be a callable or its samples at the {len(nodes)} nodes, of shape "
            f"({len(nodes)},); got shape {values.shape}"
        )
    if bad := _checks.first_not_finite(values):
        (index,), word = bad
        raise ValueError(f"{name} has {word} at sample {index}, {argument} = {show(nodes[index])}")
    return values


def in_blocks(evaluate: Callable[[Array], Array], points: Array, width: int) -> Array:
    """Evaluate on a few points at a time, when each point takes `width` entries of memory."""
    step = max(1, BLOCK_ENTRIES // max(width, 1))
    starts = range(0, max(len(points), 1), step)
    return np.concatenate([evaluate(points[start : start + step]) for start in starts])
