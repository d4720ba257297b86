"""The user's X and Y, of any kind, as the extension takes them."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._errors import non_finite
from .._optional import is_instance
from . import apart, frames, gaps, sparse, wrappers
from .arrays import Array, DType, as_array, native_dtype, result_dtype
from .coding import Coding, Wanted, encode

Names = Sequence[Hashable] | None


def is_sparse(data: Any) -> bool:
    """Whether `data` is a SciPy sparse array or matrix."""
    return is_instance(data, "scipy.sparse", "sparray", "spmatrix")


def is_dask(data: Any) -> bool:
    """Whether `data` is a Dask array, alone or in a DataArray."""
    if wrappers.is_labelled(data):
        return data.chunks is not None
    return is_instance(data, "dask.array", "Array")


class Unstored:
    """A matrix of this package that forms its columns on demand."""

    def __array__(self, *_: Any, **__: Any) -> Array:
        # NumPy would make an array of one object, and scikit-learn then fail on that.
        raise self._refusal("this")

    def _refusal(self, name: str) -> TypeError:
        """For an argument that has to be stored."""
        return TypeError(
            f"{name} is a {type(self).__name__}, which only the functions that select columns "
            "take, as their X; to form it, use its toarray()"
        )


def is_operator(data: Any) -> bool:
    """Whether `data` is a linear operator, such as SciPy's or PyLops's."""
    # The BSR matrices of old SciPy have a `matvec`.
    has_product = callable(getattr(data, "matvec", None)) and not is_sparse(data)
    return has_product and hasattr(data, "shape")


def is_unstored(data: Any) -> bool:
    """Whether `data` is a `Polynomial`, a `LazyMatrix` or an operator."""
    return type(data) is not np.ndarray and (isinstance(data, Unstored) or is_operator(data))


def dense(data: Any, name: str) -> tuple[Array, Names]:
    """An array in memory, and the names of its columns."""
    if type(data) is np.ndarray:
        return as_array(data, name), None
    if frames.is_frame(data := wrappers.unwrapped(data)):
        return frames.read(data, name)
    if wrappers.is_labelled(data):
        return dense(data.data, name)[0], labels_of(data, name)
    if is_sparse(data):
        if len(data.shape) > 2:
            raise ValueError(f"{name} must have one or two axes, but its shape is {data.shape}")
        data = sparse.checked_csr(data, name).toarray().reshape(data.shape)
    elif is_instance(data, "sparse", "SparseArray"):
        # The blocks of a sparse Dask array are often of this package, and NumPy cannot read them.
        data = data.todense()
    elif is_operator(data):
        raise TypeError(
            f"{name} is a LinearOperator, which only min_norm and the functions that select "
            "columns take, as their X"
        )
    elif isinstance(data, Unstored):
        raise data._refusal(name)
    elif is_dask(data):
        # Unlike a conversion by NumPy, this keeps a mask.
        return dense(data.compute(), name)
    return as_array(data, name), None


def labels_of(data: Any, name: str) -> Names:
    """The names of the columns of a DataArray, which must differ. Other arrays have none."""
    names = wrappers.column_labels(data)
    return None if names is None else frames.unrepeated(names, name)


def check_finite(values: Array, name: str, names: Names = None) -> None:
    """Refuses NaN and infinities in a vector or matrix that the extension will not see."""
    finite = np.isfinite(values)
    if not finite.all():
        place = tuple(map(int, np.unravel_index(np.argmin(finite), values.shape)))
        column = place[1] if values.ndim == 2 else None
        raise ValueError(non_finite(name, place[0], column, values[place], names))


def check_matrix(shape: tuple[int, ...]) -> None:
    """Refuses an X that has not two axes."""
    if len(shape) != 2:
        hint = "; for one column, use X.reshape(-1, 1)" if len(shape) == 1 else ""
        raise ValueError(f"X must have two axes, but its shape is {shape}{hint}")


def check_shapes(x: tuple[int, ...], y: tuple[int, ...], y_name: str) -> None:
    """Refuses shapes that make no system of equations."""
    check_matrix(x)
    if len(y) not in (1, 2):
        raise ValueError(f"{y_name} must have one or two axes, but its shape is {y}")
    if x[0] != y[0]:
        raise ValueError(f"X has {x[0]} rows, but {y_name} has {y[0]}; they must be equal")


class Outline:
    """What a pursuit must know of X and Y before it reads them. `dtype` is that of the results."""

    def __init__(
        self,
        columns: int,
        targets: tuple[int, ...],
        dtype: DType,
        names: Names = None,
        coding: Coding = (),
    ) -> None:
        """`targets` is the shape of a row of Y."""
        self.columns, self.targets, self.is_flat = (
            columns,
            targets[0] if targets else 1,
            not targets,
        )
        self.dtype, self.names, self.coding = dtype, names, coding


class Targets:
    """What the user calls Y and its columns, and whether it has one axis."""

    def __init__(self, name: str, names: Names, is_flat: bool) -> None:
        self.name, self.names, self.is_flat = name, names, is_flat

    def located(self, error: _core.NonFiniteError, x_names: Names, start: int = 0) -> ValueError:
        """The error in the user's terms, for a block whose first row is `start`."""
        argument, row, column, value = error.args
        if argument == "X":
            return ValueError(non_finite("X", start + row, column, value, x_names))
        column = None if self.is_flat else column
        return ValueError(non_finite(self.name, start + row, column, value, self.names))


class System:
    """X, dense or sparse, and its targets, both in this process."""

    x: Array | apart.Apart | sparse.Checkable
    y: Array
    shape: tuple[int, ...]
    dtype: DType
    names: Names
    coding: Coding = ()

    def __init__(
        self, X: Any, Y: Any, y_name: str, wanted: Wanted | None = None, in_place: bool = False
    ) -> None:
        """Without `wanted`, a frame must have numbers alone. With `in_place`, x may be `Apart`."""
        self.y, y_names = dense(Y, y_name)
        self.targets = Targets(y_name, y_names, self.y.ndim == 1)
        self._given_y, self._factor_gaps = self.y, None
        if is_sparse(X):
            self.shape, self.names = X.shape, None
            check_shapes(self.shape, self.y.shape, y_name)
            self.dtype = result_dtype(native_dtype(X.dtype, "X"), self.y.dtype)
            self.x = sparse.checkable(X)
            return
        encoded = columns = None
        if frames.is_frame(X) and not frames.is_series(X):
            X = frames.as_table(X)
            check_shapes(X.shape, self.y.shape, y_name)
            frames.check_same_rows(**{"X": X, y_name: Y})
            encoded = encode(X, self.y, wanted)
            columns = apart.read(X) if in_place and not encoded else None
        if encoded:
            self.x, self.names, self.coding, self.y, self._factor_gaps = encoded
        elif columns:
            self.x, self.names = columns, frames.distinct_names(X, "X")
        else:
            self.x, self.names = dense(X, "X")
            check_shapes(self.x.shape, self.y.shape, y_name)
            if wrappers.is_labelled(X):
                frames.check_same_rows(**{"X": X, y_name: Y})
        values = self.x.values if isinstance(self.x, sparse.Checkable) else self.x
        self.shape, self.dtype = self.x.shape, result_dtype(values.dtype, self.y.dtype)

    def rows_left(self, weights: Array | None) -> Array:
        """For each target, how many rows have weight and no gap."""
        usable = np.ones(self.shape[0], bool) if weights is None else weights > 0
        usable[gaps.places(self.x)[0]] = False
        return np.atleast_1d((usable & ~np.isnan(self.y).T).sum(axis=-1))

    def check_rows_left(self, rows: Any, weights: Array | None) -> None:
        """Warns of targets that have kept no row. `rows` has a count for each, or one for all."""
        empty, y = np.flatnonzero(np.equal(rows, 0)), self.targets
        if not (self.shape[0] and len(empty)):
            return
        if len(empty) < np.size(rows):
            gaps.warn_of_empty_fits(gaps.column(y.name, int(empty[0]), y.names), len(empty))
        else:
            found = gaps.tally("X", self.x, self.names) + (self._factor_gaps or gaps.Tally())
            found += gaps.tally(y.name, self._given_y, y.names) + gaps.tally("weights", weights)
            gaps.warn_of_no_rows(found)

    def outline(self) -> Outline:
        """For the checks of the options, and for the result."""
        return Outline(self.shape[1], self.y.shape[1:], self.dtype, self.names, self.coding)
