"""Fitted values for new rows, which every result makes in the same way."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._errors import non_finite
from .._input import factors, frames, wrappers
from .._input.arrays import Array, DType, narrowed, native_dtype
from .._input.coding import Coding, inputs, spans
from .._input.labels import key
from .._input.sparse import checked_csr, finite_csr
from .._input.system import Names, check_matrix, dense, is_dask, is_operator, is_sparse, is_unstored
from .._input.terms import Terms
from .._optional import require


class Layout(NamedTuple):
    """The columns that a fit has seen. If it `drops` rows with gaps, it predicts NaN for such."""

    width: int
    names: Names
    coding: Coding
    drops: bool

    def check_width(self, shape: tuple[int, ...]) -> None:
        """For an X that is read by position."""
        if shape == (self.width,):
            raise ValueError("X must have two axes; for one row, use X.reshape(1, -1)")
        check_matrix(shape)
        if shape[1] != self.width:
            raise ValueError(f"X has {shape[1]} columns, but the fit has {self.width}")

    def refused(self, values: Array) -> Array:
        """Which entries are errors."""
        found: Array = np.isinf(values) if self.drops else ~np.isfinite(values)
        return found

    def check_entries(
        self, values: Array, name: str, names: Names = None, places: list[int] | None = None
    ) -> None:
        """For a matrix, whose columns may be those at some `places` of the caller's."""
        if (refused := self.refused(values)).any():
            row, k = map(int, np.unravel_index(np.argmax(refused), values.shape))
            raise ValueError(
                non_finite(name, row, places[k] if places else k, values[row, k], names)
            )

    def goes_by_name(self, X: Any) -> bool:
        """Whether both are frames."""
        return self.names is not None and frames.is_frame(X) and not frames.is_series(X)

    def without_labels(self, X: Any, support: Array) -> tuple[Any, Array, "Layout"]:
        """For a DataArray, or what is not stored: an array, `support` in it, and its layout."""
        if isinstance(self.names, Terms) or is_unstored(X):
            from .._input.dictionaries import formed

            X = formed(X, support, self.width, self.names)
            return X, np.arange(len(support)), Layout(len(support), None, (), False)
        labels = wrappers.column_labels(X)
        if labels is None or self.names is None:
            return wrappers.bare(X), support, self
        distinct, repeats = np.unique(support, return_inverse=True)
        places = frames.places(labels, self.names, distinct.tolist())
        X = X if places == list(range(len(labels))) else X[:, places]
        return (
            X.data,
            repeats,
            Layout(len(places), tuple(labels[j] for j in places), (), self.drops),
        )

    def combine(self, X: Any, support: Array, values: Array) -> tuple[Array, DType]:
        """The columns `support` of an X in memory times `values`, and the type that they had."""
        if self.goes_by_name(X):
            return self._combine_by_name(X, support, values)
        if thin := frames.sparse_columns(X):
            self.check_width(X.shape)
            return self._combine_columns(X, thin, support.tolist(), values)
        X, names = dense(X, "X")
        self.check_width(X.shape)
        self.check_entries(X, "X", names)
        is_whole = np.array_equal(support, np.arange(self.width))
        return (X if is_whole else X[:, support]) @ values, X.dtype

    def _combine_by_name(self, X: Any, support: Array, values: Array) -> tuple[Array, DType]:
        given, is_numeric, tables = frames.names_of(X), np.ones(len(support), bool), []
        for name, start, end, levels in self.coding:
            own = (start <= support) & (support < end)
            # A factor of one level has no column, and the intercept holds for that level alone.
            if own.any() or start == end and levels and key(name) in map(key, given):
                # The last entry is for a gap.
                table = np.zeros((len(levels) + 1, *values.shape[1:]), values.dtype)
                np.add.at(table, support[own] + (len(levels) - end), values[own])
                table[-1] = np.nan
                tables.append(table[self._level_of_rows(X, name, levels)])
                is_numeric &= ~own
        places = frames.places(given, self.names or (), support[is_numeric].tolist())
        fitted, dtype = self._combine_columns(
            X, frames.sparse_columns(X), places, values[is_numeric]
        )
        return sum(tables, fitted), dtype

    def _combine_columns(
        self, X: Any, thin: dict[int, tuple[Array, Array]], places: list[int], values: Array
    ) -> tuple[Array, DType]:
        """For numeric columns of a frame, of which those in `thin` are sparse."""
        names, is_dense = frames.names_of(X), np.array([j not in thin for j in places], bool)
        distinct, repeats = np.unique(np.array(places, int)[is_dense], return_inverse=True)
        chosen = frames.columns_of(X, distinct.tolist())
        self.check_entries(chosen, "X", names, distinct.tolist())
        fitted, dtype = chosen[:, repeats] @ values[is_dense], chosen.dtype
        if not is_dense.all():
            dtype = frames.dtype_of_pandas(X.dtypes.iloc[places])
            fitted = fitted.astype(np.promote_types(fitted.dtype, dtype), copy=False)
        for k in np.flatnonzero(~is_dense):
            rows, entries = thin[places[k]]
            for i in np.flatnonzero(self.refused(entries))[:1]:
                raise ValueError(non_finite("X", rows[i], places[k], entries[i], names))
            fitted[rows] += np.multiply.outer(entries, values[k])
        return fitted, dtype

    def _level_of_rows(self, X: Any, name: Hashable, levels: tuple[Hashable, ...]) -> Array:
        """For the column `name` of a frame: the index in `levels` of each entry, or -1 for NaN."""
        (place,) = frames.places(frames.names_of(X), [name], [0])
        codes, found = factors.read(X, place)
        if not self.drops and (codes < 0).any():
            row = int(np.argmin(codes))
            raise ValueError(non_finite("X", row, place, np.nan, frames.names_of(X)))
        known = {level: k for k, level in enumerate(levels)}
        own: Array = np.array([*(known.get(level, -1) for level in found), -1], np.intp)[codes]
        is_unseen = (own < 0) & (codes >= 0)
        if self.drops and is_unseen.any():
            # The fit has dropped such rows, and with them any level that only they had.
            is_unseen &= ~self._has_gap(X)
        if is_unseen.any():
            level = found[codes[np.argmax(is_unseen)]]
            raise ValueError(
                f'column "{name}" of X has the level {level!r}, which the fit has not seen'
                f"{frames.suggestion(level, levels)}; drop those rows, or fit again with them"
            )
        return own

    def _has_gap(self, X: Any) -> Array:
        """For each row of a frame, in any column that the fit was given."""
        fitted = {key(name) for name, _ in spans(self.names or (), self.coding)}
        found, texts = np.zeros(len(X), bool), factors.find(X)
        coded = {key(name) for name, *_ in self.coding}
        for place, name in enumerate(frames.names_of(X)):
            if key(name) in coded or key(name) in fitted and place in texts:
                found |= factors.read(X, place).codes < 0
            elif key(name) in fitted:
                found |= np.isnan(frames.columns_of(X, [place])[:, 0])
        return found

    def predict(self, X: Any, support: Array, values: Array, intercept: Any, dtype: DType) -> Any:
        """`values` are the coefficients of `support`, and `dtype` is that of the fit's results."""
        if is_operator(X := wrappers.unwrapped(X)):
            from .._input.operators import Operator

            self.check_width(X.shape)
            return Operator(X).combine(support, values) + intercept
        X, support, layout = self.without_labels(X, support)
        if not (is_sparse(X) or is_dask(X)):
            fitted, given = layout.combine(X, support, values)
            return narrowed(fitted + intercept, np.promote_types(given, dtype))
        layout.check_width(X.shape)
        values, intercept = narrowed(values, dtype), narrowed(np.asarray(intercept), dtype)
        if is_sparse(X):
            return finite_csr(X, "X", self.drops)[:, support] @ values + intercept
        return _lazy_product(X, support, values) + intercept

    def listed(self) -> list[Any] | None:
        """The member `columns` of a result."""
        return None if self.names is None else list(self.names)

    def inputs(self, support: Array) -> list[Hashable] | None:
        """The member `inputs` of a result."""
        if isinstance(self.names, Terms):
            features = self.names.features
            return None if features is None else [features[j] for j in self.names.used_by(support)]
        return None if self.names is None else inputs(self.names, self.coding, support.tolist())


def _lazy_product(X: Any, support: Array, values: Array) -> Any:
    """Block by block, since Dask's own product fails on masked and on sparse blocks."""
    array, dtype = require("dask.array"), np.promote_types(native_dtype(X.dtype, "X"), values.dtype)
    matrix = values if values.ndim == 2 else values[:, None]
    starts = array.from_array(np.cumsum([0, *X.chunks[1][:-1]]), chunks=1)
    parts = array.blockwise(
        partial(_block_product, support, matrix.astype(dtype)),
        "ijk",
        *(X, "ij", starts, "j"),
        new_axes={"k": matrix.shape[1]},
        adjust_chunks={"j": 1},
        align_arrays=False,
        meta=np.empty((0, 0, 0), dtype),
    )
    total = parts.sum(axis=1)
    return total if values.ndim == 2 else total[:, 0]


def _block_product(support: Array, values: Array, block: Any, start: Array) -> Array:
    block = checked_csr(block, "X") if is_sparse(block) else dense(block, "X")[0]
    own = (start[0] <= support) & (support < start[0] + block.shape[1])
    product: Array = block[:, support[own] - start[0]] @ values[own]
    return product[:, None]
