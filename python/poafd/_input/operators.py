"""Anything with `shape`, `matvec` and `rmatvec`, with checks on what those return."""

import operator
from typing import Any

import numpy as np

from .._norms import norm
from .arrays import COMPLEX_DOUBLE, DOUBLE, Array, DType, as_array, native_dtype
from .system import check_matrix

# As in the crate's `min_norm`.
_ADJOINT_TOLERANCE = 1e-3


class Operator:
    """Its products are vectors in double precision. Without a `dtype`, one of them shows it."""

    def __init__(self, X: Any) -> None:
        self._given = X
        check_matrix(tuple(X.shape))
        self.shape = operator.index(X.shape[0]), operator.index(X.shape[1])
        if not callable(getattr(X, "rmatvec", None)):
            raise _lacks("rmatvec")
        dtype = getattr(X, "dtype", None)
        if dtype is None:
            dtype = as_array(self._call("matvec", np.ones(self.shape[1])), "X.matvec").dtype
        self.dtype: DType = native_dtype(np.dtype(dtype), "X")

    def matvec(self, v: Array) -> Array:
        """X v."""
        return self._product("matvec", v)

    def rmatvec(self, v: Array) -> Array:
        """X* v."""
        return self._product("rmatvec", v)

    def columns(self, indices: Array) -> Array:
        """Each is the product with a unit vector."""
        block = np.empty((self.shape[0], len(indices)), self._arithmetic(), "F")
        for k, j in enumerate(indices):
            unit = np.zeros(self.shape[1])
            unit[j] = 1
            block[:, k] = self.matvec(unit)
        return block

    def combine(self, indices: Array, values: Array) -> Array:
        """Those columns times a vector or a matrix of `values`, by the fewest products."""
        if values.size >= len(indices) ** 2:
            product: Array = self.columns(indices) @ values
            return product
        whole = np.zeros((self.shape[1], values.size // len(indices)), values.dtype)
        np.add.at(whole, indices, values.reshape(len(indices), -1))
        product = np.empty(
            (self.shape[0], whole.shape[1]), np.result_type(values, self._arithmetic())
        )
        for target, v in enumerate(whole.T):
            product[:, target] = self.matvec(v)
        return product.reshape(self.shape[0], *values.shape[1:])

    def check_adjoint(self) -> None:
        """With a wrong adjoint, a selection would pass over the best columns without a sign."""
        v = np.random.default_rng(0).standard_normal(2 * self.shape[1])
        v = v.view(COMPLEX_DOUBLE) if self.dtype.kind == "c" else v[::2]
        image = self.matvec(v)
        if (length := norm(image)) > 0:
            back = self.rmatvec(image / length)
            if abs(np.sum(v.conj() * back) - length) > _ADJOINT_TOLERANCE * norm(v) * norm(back):
                raise ValueError("X.rmatvec is not the adjoint (conjugate transpose) of X.matvec")

    def _arithmetic(self) -> DType:
        return COMPLEX_DOUBLE if self.dtype.kind == "c" else DOUBLE

    def _length(self, name: str) -> int:
        return self.shape[name == "rmatvec"]

    def _product(self, name: str, v: Array) -> Array:
        if v.dtype.kind == "c" and self.dtype.kind != "c":
            return self._product(name, v.real) + 1j * self._product(name, v.imag)
        # A copy, which the function may overwrite.
        result = self._call(name, v.astype(self._arithmetic()).ravel())
        return checked_vector(result, f"X.{name}", self._length(name), self._arithmetic())

    def _call(self, name: str, v: Array) -> Any:
        try:
            return getattr(self._given, name)(v)
        except (NotImplementedError, ValueError) as error:
            if not _is_from_a_wrapper(error):
                raise
            if isinstance(error, NotImplementedError):
                raise _lacks(name) from error
            raise ValueError(
                f"X.{name} must return a vector of length {self._length(name)}, but failed: {error}"
            ) from error


def _lacks(name: str) -> TypeError:
    return TypeError(f"X has no {name}, and an operator needs matvec and rmatvec; define it")


def _is_from_a_wrapper(error: Exception) -> bool:
    """Whether the class of SciPy or PyLops has raised it, and no function of the user's."""
    trace, modules = error.__traceback__, set()
    while trace := trace and trace.tb_next:
        modules.add(trace.tb_frame.f_globals.get("__name__"))
    return bool(modules) and modules <= {"scipy.sparse.linalg._interface", "pylops.linearoperator"}


def checked_vector(result: Any, source: str, length: int, dtype: DType) -> Array:
    """A checked copy of what the caller's function has returned."""
    if isinstance(result, tuple) and result and np.ndim(result[0]):
        raise TypeError(f"{source} returned a tuple; return the solution alone, such as result[0]")
    values = as_array(result, f"the result of {source}")
    if values.shape not in ((length,), (length, 1)):
        raise ValueError(f"{source} returned shape {values.shape}, where ({length},) is needed")
    values = values.reshape(length)
    if not (finite := np.isfinite(values)).all():
        raise ValueError(f"{source} returned NaN or an infinity, at entry {np.argmin(finite)}")
    if values.dtype.kind == "c" and dtype.kind != "c":
        if values.imag.any():
            raise TypeError(f"{source} returned complex numbers, but the dtype of X is real")
        values = values.real
    return values.astype(dtype)
