"""What the modules of this package share: types, immutability and small array helpers."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._api.select import select
from .._core import Selection
from .._errors import check_version
from .._input.arrays import Array as Array
from .._input.options import Options
from .._norms import binade
from .._results.record import single
from .._results.solution import Solution

if TYPE_CHECKING:
    from typing_extensions import Unpack

FunctionLike: TypeAlias = Callable[..., Any] | ArrayLike

EPS = float(np.finfo(np.float64).eps)

#: The format of pickles. They also name the classes that they hold and the modules of those, the
#: private ones included: tests/data keeps a pickle of each, which every release must open.
_VERSION = 1


class Immutable:
    """An object whose attributes, arrays included, are fixed once built or unpickled."""

    def _set(self, **fields: object) -> None:
        for value in fields.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        self.__dict__.update(fields)

    def __getstate__(self) -> tuple[int, dict[str, object]]:
        return _VERSION, self.__dict__

    def __setstate__(self, state: tuple[int, dict[str, object]]) -> None:
        check_version(type(self).__name__, state[0], _VERSION)
        self._set(**state[1])

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: cannot set {name!r}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: cannot delete {name!r}")


def magnitude(values: Array) -> float:
    """Return a power of two near the largest entry, by which division is exact."""
    return binade(float(np.abs(values).max(initial=0.0)) or 1.0)


def adjoint(matrix: Array) -> Array:
    """Return the conjugate transpose, as a view when the matrix is real."""
    return matrix.conj().T if np.iscomplexobj(matrix) else matrix.T


def pursuit(X: Array, y: Array, **options: Unpack[Options]) -> Solution:
    """Run `solve`, or `solve_joint` for a matrix y. The routes judge the residual themselves."""
    function = Selection.SOLVE if y.ndim == 1 else Selection.SOLVE_JOINT
    return Solution(single(select(X, y, function, options, {"audit": False})))


def fit_in_order(X: Array, y: Array, rcond: float | None = 0.0) -> Solution:
    """Project y on all the columns of X, taken in their order, skipping dependent ones."""
    return pursuit(X, y, include=np.arange(X.shape[1]), rcond=rcond)
