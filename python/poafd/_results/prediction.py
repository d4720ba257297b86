"""Fitted values for new rows, which every result makes in the same way."""

from typing import Any, NamedTuple

import numpy as np

from .._errors import non_finite
from .._input import frames
from .._input.arrays import Array, DType, narrowed
from .._input.coding import Coding, level_of_rows
from .._input.sparse import finite_csr
from .._input.system import Names, check_finite, check_matrix, dense, is_dask, is_sparse


class Layout(NamedTuple):
    """The columns that a fit has seen."""

    width: int
    names: Names
    coding: Coding

    def check_width(self, shape: tuple[int, ...]) -> None:
        """For an X that is read by position."""
        if shape == (self.width,):
            raise ValueError("X must have two axes; for one row, use X.reshape(1, -1)")
        check_matrix(shape)
        if shape[1] != self.width:
            raise ValueError(f"X has {shape[1]} columns, but the fit has {self.width}")

    def goes_by_name(self, X: Any) -> bool:
        """Whether both are frames."""
        return self.names is not None and frames.is_frame(X) and not frames.is_series(X)

    def combine(self, X: Any, support: Array, values: Array) -> tuple[Array, DType]:
        """The columns `support` of an X in memory times `values`, and the type that they had."""
        if not self.goes_by_name(X):
            X, names = dense(X, "X")
            self.check_width(X.shape)
            check_finite(X, "X", names)
            is_whole = np.array_equal(support, np.arange(self.width))
            return (X if is_whole else X[:, support]) @ values, X.dtype
        is_numeric, looked_up = np.ones(len(support), bool), []
        for name, start, end, levels in self.coding:
            own = (start <= support) & (support < end)
            if own.any():
                table = np.zeros((len(levels), *values.shape[1:]), values.dtype)
                np.add.at(table, support[own] + (len(levels) - end), values[own])
                looked_up.append(table[level_of_rows(X, name, levels)])
                is_numeric &= ~own
        distinct, repeats = np.unique(support[is_numeric], return_inverse=True)
        places = frames.places(frames.names_of(X), self.names or (), distinct.tolist())
        chosen = frames.columns_of(X, places)
        for row, k in np.argwhere(~np.isfinite(chosen))[:1]:
            raise ValueError(non_finite("X", row, places[k], chosen[row, k], frames.names_of(X)))
        return sum(looked_up, chosen[:, repeats] @ values[is_numeric]), chosen.dtype

    def predict(self, X: Any, support: Array, values: Array, intercept: Any, dtype: DType) -> Any:
        """`values` are the coefficients of `support`, and `dtype` is that of the fit's results."""
        if is_sparse(X) or is_dask(X):
            self.check_width(X.shape)
            coef = np.zeros((self.width, *values.shape[1:]), values.dtype)
            np.add.at(coef, support, values)
            X = finite_csr(X, "X") if is_sparse(X) else X
            return X @ narrowed(coef, dtype) + narrowed(np.asarray(intercept), dtype)
        fitted, given = self.combine(X, support, values)
        return narrowed(fitted + intercept, np.promote_types(given, dtype))

    def listed(self) -> list[Any] | None:
        """The member `columns` of a result."""
        return None if self.names is None else list(self.names)
