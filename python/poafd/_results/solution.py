"""What a pursuit returns."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from .. import _core
from .._errors import check_version, non_finite
from .._input import frames
from .._input.arrays import Array, frozen, narrowed
from .._input.options import row_weights
from .._input.sparse import checked_csr
from .._input.system import Names, dense, is_dask, is_sparse
from .._input.wrappers import check_graphs, unwrapped
from .._optional import require
from .moves import Move as Move  # Pickles name it here.
from .moves import moves_of
from .prediction import Layout
from .record import VERSION, Record, part, single, upgraded, version_of

if TYPE_CHECKING:
    from .rivals import Rivals
    from .summary import Summary


class Stored:
    """An immutable holder of a record, which is pickled with its version."""

    __slots__ = ("_coef", "_record")
    _record: Record
    _coef: Array

    def __init__(self, record: Record) -> None:
        for value in record.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        object.__setattr__(self, "_record", record)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable, so {name} cannot be set")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable, so {name} cannot be deleted")

    def __getstate__(self) -> tuple[int, Record]:
        return version_of(self._record), self._record

    def __setstate__(self, state: tuple[int, Record]) -> None:
        check_version(type(self).__name__, state[0], VERSION)
        Stored.__init__(self, upgraded(*state))

    def _layout(self) -> Layout:
        record = self._record
        return Layout(record["columns"], record["column_names"], record["coding"], record["drops"])

    @property
    def columns(self) -> list[Hashable] | None:
        """The names of the entries of `coef`, if X was a data frame."""
        return self._layout().listed()

    def _narrowed(self, values: Array) -> Array:
        return frozen(narrowed(values, np.dtype(self._record["dtype"])))


class Solution(Stored):
    """The columns chosen, in order, and the fit after each of them.

    It is immutable and picklable, and holds no reference to X. From `solve_joint`, `coef`,
    `projections` and `intercept` have a last axis over the targets, and norms are Frobenius norms.
    """

    __slots__ = ()
    __module__ = "poafd"

    def _shaped(self, values: Array) -> Array:
        return values if self._record["joint"] else values[..., 0]

    @property
    def coef(self) -> Array:
        """(n,) The coefficients, zero outside the support."""
        if not hasattr(self, "_coef"):
            values = self._record["values"]
            coef = np.zeros((self._record["columns"], values.shape[1]), values.dtype)
            np.add.at(coef, self.support, values)
            object.__setattr__(self, "_coef", self._narrowed(self._shaped(coef)))
        return self._coef

    @property
    def intercept(self) -> Any:
        """The constant, which is zero without that option."""
        last = self._record["intercepts"][-1:].sum(axis=0)
        return self._narrowed(self._shaped(last))[()]

    @property
    def support(self) -> Array:
        """(L,) The indices of the columns, in the order chosen."""
        support: Array = self._record["support"]
        return support

    @property
    def names(self) -> list[Hashable] | None:
        """The names of the columns of `support`, if X was a data frame."""
        names = self._record["column_names"]
        return None if names is None else [names[j] for j in self.support]

    @property
    def inputs(self) -> list[Hashable] | None:
        """The frame's own columns behind `names`, with a factor once. `predict` needs no others."""
        return self._layout().inputs(self.support)

    @property
    def projections(self) -> Array:
        """(L,) The product of y with each vector of `basis`."""
        return self._shaped(self._record["projections"])

    @property
    def residual_norms(self) -> Array:
        """(L + 1,) The norm of the residual after 0, 1, ... L columns."""
        norms: Array = self._record["residual_norms"]
        return norms

    @property
    def coef_norms(self) -> Array:
        """(L + 1,) The norm of the coefficients after 0, 1, ... L columns."""
        norms: Array = self._record["coef_norms"]
        return norms

    @property
    def residual_norm(self) -> float:
        """The last of `residual_norms`."""
        return float(self.residual_norms[-1])

    @property
    def stop_reason(self) -> str:
        """One of "converged", "max_terms", "tolerance", "max_norm" and "criterion"."""
        return str(self._record["stop_reason"])

    @property
    def moves(self) -> list[Move] | None:
        """What has entered and left, in order, if it comes from `stepwise`."""
        return moves_of(self._record)

    def at(self, k: int) -> Solution:
        """The solution after the first k columns.

        It takes no other look at X, and so is not refined: its relative error can reach 1e-8, or
        more where the columns are so ill-conditioned that LAPACK's would. For all digits, solve
        again with ``max_terms=k``.
        """
        record, k = self._record, operator.index(k)
        if not 0 <= k <= len(self.support):
            raise ValueError(f"k must be between 0 and {len(self.support)}, not {k}")
        if k == len(self.support):
            return self
        first = part(record, slice(k), slice(k + 1), slice(k * (k + 1) // 2))
        if record["orthogonal"]:
            values = _core.coefficients(first["factors"], first["projections"])
            first["values"] = values.reshape(first["projections"].shape)
        return Solution(first | {"stop_reason": "max_terms", "moves": None, "rivals": None})

    def predict(self, X: Any, *, absorb: Any = None) -> Any:
        """The fitted values for the rows of X.

        Parameters
        ----------
        X : (m, n) array, data frame, SciPy sparse array or Dask array
            If the fit was made on a frame, a frame is read by name: its columns may be in any
            order, only those of `inputs` are needed, and a factor is coded as the fit did.
            Anything else is read by position.
        absorb : labels, optional
            After a fit with that option, as in `Regression.predict`.

        Returns
        -------
        (m,) array
            Lazy if X is a Dask array. After ``missing="drop"`` it is NaN where a column of the
            support has a gap.

        Examples
        --------
        >>> import poafd
        >>> fit = poafd.solve([[1], [2], [3]], [3, 5, 7], intercept=True)
        >>> fit.predict([[10]]).round(9).tolist()
        [21.0]
        """
        record = self._record
        values, intercept = map(
            self._shaped, (record["values"], record["intercepts"][-1:].sum(axis=0))
        )
        X, dtype = unwrapped(X), np.dtype(record["dtype"])
        fitted = self._layout().predict(X, self.support, values, intercept, dtype)
        if absorb is not None or record.get("absorbed"):
            from .effects import of_rows, of_selection

            fitted += of_rows(
                record.get("absorbed"), of_selection(record), X, absorb, fitted.shape[0]
            )
        return fitted

    def basis(self, X: Any, *, weights: Any = None) -> Array:
        """(m, L) The chosen columns, made orthonormal in the order chosen.

        With an intercept they are orthogonal to the constant too. A weighted fit needs its
        `weights` again, and the vectors then span the columns times the roots of the weights.
        """
        record = self._record
        if not record["orthogonal"]:
            raise ValueError('rule="mp" builds no basis; use "poafd" or "omp"')
        if record.get("absorbed"):
            raise ValueError("basis cannot be used with absorb")
        if record["weighted"] and weights is None:
            raise ValueError("the fit is weighted; give basis the same weights")
        X, weights = unwrapped(X), unwrapped(weights)
        frames.check_same_rows(X=X, weights=weights)
        names: Names = None
        support = np.arange(len(self.support))
        layout = self._layout()._replace(drops=False)
        X, chosen, layout = layout.without_labels(X, self.support)
        if layout.goes_by_name(X):
            X = layout.combine(X, chosen, np.eye(len(support)))[0]
        elif is_sparse(X) or is_dask(X):
            layout.check_width(X.shape)
            if is_sparse(X):
                X = checked_csr(X, "X")
            else:
                check_graphs(X)
            X = dense(X[:, chosen], "X")[0]
        else:
            (X, names), support = dense(X, "X"), chosen
            layout.check_width(X.shape)
        try:
            intercept = len(record["intercepts"]) > 0
            return _core.basis(X, support.tolist(), intercept, row_weights(weights))
        except _core.NonFiniteError as error:
            _, row, column, value = error.args
            column = column if support is chosen else chosen[column]
            raise ValueError(non_finite("X", row, column, value, names)) from None

    def summary(self) -> Summary:
        """A table with a row for each step, to print, to show in a notebook, or for `to_pandas()`.

        A row has the name of what entered, its share of the sum of squares, and the RSS, R²,
        adjusted R², AIC, BIC and F to enter. The columns were chosen for their fit to these same
        data, so the figures are optimistic, and F does not follow the F distribution.

        After `stepwise` it begins with the table of the moves, which is its member ``moves``.

        Examples
        --------
        >>> import poafd
        >>> X = [[1, 0], [2, 1], [3, 0], [4, 1], [5, 1]]
        >>> table = poafd.solve(X, [1, 4, 3, 6, 8], intercept=True).summary()
        >>> [(row.name, round(row.r2, 3)) for row in table]
        [(0, 0.877), (1, 0.994)]
        """
        from .summary import Summary

        return Summary(self._record)

    def rivals(self) -> Rivals:
        """A table with a row for each term: what dropping it costs, and what best replaces it.

        A cost is the rise in the RSS, as a share of this fit's. Where an exchange costs less than
        about 4 / m, for m rows, the data cannot tell the term from its rival. It is kept by
        `select` and by `Subsets.best`.

        Examples
        --------
        >>> import poafd
        >>> X = [[1, 1, 0], [2, 2, 1], [3, 4, 0], [4, 4, 1], [5, 5, 1], [6, 6, 0]]
        >>> table = poafd.select(X, [2.1, 3.9, 6.1, 8.1, 9.9, 11.9]).rivals()
        >>> [(row.name, row.rival) for row in table]
        [(0, 1)]
        """
        if self._record.get("rivals") is None:
            raise ValueError(
                "this fit has kept no rivals; they come with the result of select, and with the "
                "best of best_subsets"
            )
        from .rivals import Rivals

        return Rivals(self._record)

    def plot(self, ax: Any = None) -> Any:
        """Draw the residual as the columns enter, and against the norm of the coefficients.

        After `stepwise` the first panel has the criterion after each move, and the second the
        residual as the columns that are kept are added. It needs the extra ``plot``.

        Parameters
        ----------
        ax : matplotlib Axes or a pair of them, optional
            A single one gets the first panel alone. By default a new figure is made.

        Returns
        -------
        Axes or (2,) array of Axes
            `ax`, or the two new ones.
        """
        from .plot import plot

        return plot(self._record, ax)

    def __repr__(self) -> str:
        chosen = self.names or self.support.tolist()
        listed = ", ".join([*map(repr, chosen[:8]), *["..."] * (len(chosen) > 8)])
        return (
            f"Solution({len(chosen)} of {self._record['columns']} columns: [{listed}], "
            f"residual_norm={self.residual_norm:.6g}, stop_reason={self.stop_reason!r})"
        )


class Solutions(Stored):
    """The solutions of `solve_many`, stored compactly. Index it for the `Solution` of a target."""

    __slots__ = ()
    __module__ = "poafd"

    def __len__(self) -> int:
        return len(self._record["stop_reasons"])

    def __getitem__(self, target: int) -> Solution:
        record, j = self._record, operator.index(target)
        if not -len(self) <= j < len(self):
            raise IndexError(f"there are {len(self)} targets, so there is no target {j}")
        return Solution(single(record, j % len(self)))

    def __iter__(self) -> Iterator[Solution]:
        return (self[j] for j in range(len(self)))

    def _last_fits(self) -> Array:
        ends: Array = self._record["starts"][1:] + np.arange(len(self))
        return ends

    @property
    def coef(self) -> Array:
        """(n, p) The coefficients, built when first asked for."""
        if not hasattr(self, "_coef"):
            record = self._record
            coef = np.zeros((record["columns"], len(self)), record["values"].dtype, "F")
            targets = np.repeat(np.arange(len(self)), np.diff(record["starts"]))
            np.add.at(coef, (record["support"], targets), record["values"][:, 0])
            object.__setattr__(self, "_coef", self._narrowed(coef))
        return self._coef

    @property
    def intercept(self) -> Array:
        """(p,) The constants, which are zero without that option."""
        intercepts = self._record["intercepts"][:, 0]
        return self._narrowed(
            intercepts[self._last_fits()] if len(intercepts) else np.zeros(len(self))
        )

    @property
    def residual_norm(self) -> Array:
        """(p,) The norm of each target's residual."""
        return frozen(self._record["residual_norms"][self._last_fits()])

    @property
    def inputs(self) -> list[Hashable] | None:
        """The frame's own columns that some target uses, with a factor once."""
        return self._layout().inputs(self._record["support"])

    def to_sparse(self) -> Any:
        """`coef` as a SciPy CSC array. It needs the extra ``scipy``."""
        record = self._record
        parts = (record["values"][:, 0], record["support"], record["starts"])
        shape = (record["columns"], len(self))
        coef = require("scipy.sparse").csc_array(parts, shape=shape, copy=True)
        coef.sum_duplicates()
        coef.data = narrowed(coef.data, np.dtype(record["dtype"]))
        return coef

    def __repr__(self) -> str:
        return (
            f"Solutions({len(self)} targets, {len(self._record['support'])} terms in all, "
            f"from {self._record['columns']} columns)"
        )
