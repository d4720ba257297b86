"""What `regress` returns."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _core
from .._errors import check_version, warn
from .._input import frames, keys, wrappers
from .._input.arrays import DOUBLE, Array, frozen
from .._input.coding import Wanted
from .._input.formula import Transform
from .._input.labels import key
from .._input.options import choice, flag, row_weights
from .._input.regression import is_named, of_table
from .._input.system import System, dense, is_dask
from . import effects
from .influence import Influence
from .record import Record
from .regression_table import INTERCEPT, RegressionTable
from .solution import Stored

if TYPE_CHECKING:
    from typing import Literal

_VERSION = 1


class Wald(NamedTuple):
    """Wald's test. `f` has `dof` degrees of freedom: the restrictions, and those of t."""

    f: float
    p: float
    dof: tuple[int, int]


class Regression(Stored):
    """The result of `regress`. It is immutable and picklable, and holds no reference to X.

    Its numbers are in double precision. What the data does not determine is NaN.
    """

    __slots__ = ()
    __module__ = "poafd"

    def __getstate__(self) -> tuple[int, Record]:
        return _VERSION, self._record

    def __setstate__(self, state: tuple[int, Record]) -> None:
        check_version("Regression", state[0], _VERSION)
        Stored.__init__(self, state[1])

    def _names(self) -> list[Hashable]:
        return self.columns or list(range(self._record["columns"]))

    def _transform(self) -> Transform | None:
        kept = self._record["formula"]
        return None if kept is None else Transform(*kept)

    @property
    def coef(self) -> Array:
        """(n,) The coefficients. Those of `aliased` columns are NaN."""
        coef = self._record["coef"].copy()
        coef[self._record["aliased"]] = np.nan
        return frozen(coef)

    @property
    def intercept(self) -> float:
        """The constant. It is zero without that option, and where absorbed effects hold it."""
        return float((self._record["constant"] or [0.0])[0])

    @property
    def standard_errors(self) -> Array:
        """(n,) Of the kind that was asked for."""
        errors: Array = self._record["errors"][:-1]
        return errors

    @property
    def intercept_error(self) -> float:
        """The standard error of `intercept`. Zero where there is none."""
        return float(self._record["errors"][-1])

    @property
    def t(self) -> Array:
        """(n,) Each coefficient over its standard error."""
        with np.errstate(all="ignore"):
            return frozen(self.coef / self.standard_errors)

    @property
    def p(self) -> Array:
        """(n,) The chance of a t this far from zero, or further, if the coefficient is zero."""
        return frozen(np.array(_core.p_values(self.t.tolist(), self.test_dof, False)))

    @property
    def n_rows(self) -> int:
        """The rows used: without gaps, weights of zero, and singletons."""
        return int(self._record["rows"])

    @property
    def dof(self) -> int:
        """The rows used, less the rank of all that is fitted, the absorbed effects included."""
        return int(self._record["dof"])

    @property
    def test_dof(self) -> int:
        """The degrees of freedom of t: `dof`, or one less than the smaller number of clusters."""
        return int(self._record["test_dof"])

    @property
    def sigma(self) -> float:
        """The estimate of the noise in a row of weight 1."""
        return float(self._record["sigma"])

    @property
    def r2(self) -> float:
        """R². It is centred if there is an intercept, a constant column or an absorbed factor."""
        return float(self._record["r2"][0])

    @property
    def adj_r2(self) -> float:
        """The same, adjusted for the degrees of freedom."""
        return float(self._record["r2"][1])

    @property
    def within_r2(self) -> float | None:
        """The share that the columns explain of what the effects leave. None without `absorb`."""
        found: float | None = self._record["r2"][2]
        return found

    @property
    def aliased(self) -> list[Hashable]:
        """The names, or else the indices, of the columns that are left out."""
        names = self._names()
        return [names[j] for j in self._record["aliased"]]

    @property
    def effects(self) -> dict[Hashable, dict[Hashable, float]]:
        """For each absorbed factor, by name or else by place, the effect of each level.

        The first factor holds the constant, and the first level of any other is zero. Where levels
        fall into unconnected sets each set has such a zero, and they cannot be compared.
        """
        kept = self._record["absorbed"]
        return {} if kept is None else effects.by_level(kept, self._record["effects"])

    def conf_int(self, level: float = 0.95) -> Array:
        """(n, 2) The lower and the upper confidence limit of each coefficient."""
        return self._limits(self.coef, self.standard_errors, level)

    def _limits(self, centres: Array, errors: Array, level: float) -> Array:
        t = _core.critical_value(_level(level), self.test_dof)
        return np.column_stack([centres - t * errors, centres + t * errors])

    def covariance(self, intercept: bool = False) -> Array:
        """(n, n) The covariance of `coef`, or (n + 1, n + 1) with the intercept last."""
        return _core.covariance(self._record, bool(flag("intercept", intercept)))

    def predict(self, X: Any, *, absorb: Any = None) -> Any:
        """The fitted values for the rows of X, which is read as in `Solution.predict`.

        After a formula, X is a frame, and gets the fit's own transforms. Absorbed effects are
        added: a frame's columns give their labels if the fit named them, and else `absorb` must.

        Returns
        -------
        (m,) array
            NaN for a row with a gap, and for absorbed levels that the fit has not seen, has dropped
            as singletons, or has not connected.
        """
        record, X = self._record, wrappers.unwrapped(X)
        transform = self._transform()
        x, all = X if transform is None else transform.columns(X), np.arange(record["columns"])
        fitted = self._layout().predict(x, all, record["coef"], self.intercept, DOUBLE)
        return fitted + effects.of_rows(
            record["absorbed"], record["effects"], X, absorb, fitted.shape[0]
        )

    def interval(self, X: Any, kind: Literal["mean", "new"] = "mean", level: float = 0.95) -> Array:
        """(m, 2) The lower and the upper limit at each row of X, which is read as in `predict`.

        Parameters
        ----------
        kind : {"mean", "new"}
            For the mean of the target there, or for a new observation of weight 1.
        level : float
        """
        is_new, level = choice("kind", kind, ("mean", "new")) == "new", _level(level)
        X, transform = self._in_memory(X, "interval"), self._transform()
        X = X if transform is None else transform.columns(X)
        X, all, layout = self._layout().without_labels(X, np.arange(self._record["columns"]))
        if layout.goes_by_name(X):
            X = layout.combine(X, all, np.eye(len(all)))[0]
        else:
            X, names = dense(X, "X")
            layout.check_width(X.shape)
            layout.check_entries(X, "X", names)
            X = X if np.array_equal(all, np.arange(X.shape[1])) else X[:, all]
        found = _core.predicted(self._record, X, is_new)
        return self._limits(found[::2], found[1::2], level)

    def _in_memory(self, X: Any, method: str) -> Any:
        if self._record["absorbed"]:
            raise ValueError(
                f"{method} cannot be used with absorb, which keeps no covariance of the effects; "
                "fit the factors as regressors"
            )
        if is_dask(X) or wrappers.is_dask_frame(X):
            raise ValueError(f"{method} cannot be used with Dask; compute the rows first")
        return wrappers.unwrapped(X)

    def test(self, terms: Any = None, q: Any = None, *, R: Any = None) -> Wald:
        """Wald's test that some terms are zero, or that ``R @ coef == q``.

        Parameters
        ----------
        terms : names or indices of columns, or the matrix R
            A factor or a spline is one term, and "(intercept)" is one too. R has a row for each
            restriction, and a column for each coefficient. One more is that of the intercept.
        q : number or (k,) array_like, optional
            Zero by default.
        R : array_like, optional
            The matrix by name, in the place of `terms`.

        Returns
        -------
        Wald
            With `f`, `p` and `dof`. It uses the fit's own kind of errors.

        Examples
        --------
        >>> import poafd
        >>> X = [[1, 0], [2, 1], [3, 0], [4, 1], [5, 1], [6, 0]]
        >>> fit = poafd.regress(X, [1, 4, 3, 6, 8, 6.5])
        >>> fit.test([0, 1]).dof, round(fit.test([[1, -2]], 0).p, 3)
        ((2, 3), 0.014)
        """
        if (terms is None) == (R is None):
            raise TypeError("test needs terms or R, and not both")
        if R is not None:
            terms, q = R, 0.0 if q is None else q
        is_listed = isinstance(terms, Iterable) and not isinstance(terms, str)
        terms = (
            terms
            if hasattr(terms, "shape") or isinstance(terms, tuple) or not is_listed
            else [*terms]
        )
        is_matrix = len(getattr(terms, "shape", ())) == 2 or (
            isinstance(terms, list) and any(isinstance(row, (list, np.ndarray)) for row in terms)
        )
        if q is None and not is_matrix:
            f, p, *dof = _core.wald_test(self._record, self._places(terms), None, [])
        else:
            R, values = np.atleast_2d(dense(terms, "R")[0]), dense(0.0 if q is None else q, "q")[0]
            if "c" in (R.dtype.kind, values.dtype.kind) or R.ndim > 2:
                raise ValueError("R must be a real matrix, and q a real number or vector")
            values = np.full(len(R), values) if values.ndim == 0 else values.ravel()
            f, p, *dof = _core.wald_test(self._record, [], R, values.tolist())
        if f != f and self.sigma > 0:
            warn(f"there is no test, since {RegressionTable.why_no_test(self._record, dof[0])}")
        return Wald(f, p, (dof[0], dof[1]))

    def _places(self, terms: Any) -> list[int]:
        """The columns of some terms. The one after the last is the intercept."""
        record, names = self._record, self._names()
        known = {INTERCEPT: [len(names)], "Intercept": [len(names)]} if record["constant"] else {}
        places = {key(name): own for name, own in [*known.items(), *record["terms"].items()]}
        places |= {key(name): [j] for j, name in enumerate(names)}
        # A formula's terms come back from the parser with spaces of its own.
        squeezed = {"".join(name.split()): own for name, own in places.items() if type(name) is str}
        is_numbered = any(isinstance(name, numbers.Real) for name in self.columns or ())
        is_one = not isinstance(terms, Iterable) or isinstance(terms, str)
        found: list[int] = []
        for term in [terms] if is_one or isinstance(terms, tuple) and terms in places else terms:
            if isinstance(term, (bool, np.bool_, float)) and not is_numbered:
                raise TypeError(f"terms must be names or indices, not {term!r}; for R, give q too")
            if key(term) in places:
                found += places[key(term)]
            elif isinstance(term, str) and record["formula"] and "".join(term.split()) in squeezed:
                found += squeezed["".join(term.split())]
            elif (
                isinstance(term, numbers.Integral)
                and not is_numbered
                and abs(2 * int(term) + 1) < 2 * len(names)
            ):
                found.append(int(term) % len(names))
            else:
                raise ValueError(f"the fit has no term {term!r}{frames.suggestion(term, places)}")
        if len(set(found)) < len(found):
            raise ValueError("terms has a column twice; if it is a row of R, give q too")
        return found

    def influence(self, X: Any, y: Any = None, *, weights: Any = None) -> Influence:
        """The residual, the leverage and the influence of each fitted row.

        It needs the data of the fit again: X and y, or after a formula the frame. So it does the
        weights, unless they are a column that the fit has named.
        """
        record, transform = self._record, self._transform()
        X, named = self._in_memory(X, "influence"), record["named"]
        y, weights = (
            named.get(name) if part is None else wrappers.unwrapped(part)
            for name, part in [("y", y), ("weights", weights)]
        )
        if y is None and transform is None:
            raise TypeError("influence needs y, unless the fit has come from a formula")
        if record["weighted"] and weights is None:
            raise ValueError("the fit is weighted; give influence the same weights")
        y, weights = (
            keys.column(name, X, part) if is_named(part) else part
            for name, part in [("y", y), ("weights", weights)]
        )
        frames.check_same_rows(X=X, y=y, weights=weights)
        rows, unused, weights = (
            self.n_rows + sum(record["dropped"]),
            record["unused"],
            row_weights(weights),
        )
        X = X if hasattr(X, "shape") else dense(X, "X")[0]
        if X.shape[:1] != (rows,):
            raise ValueError(
                f"influence needs the {rows} rows of the fit, but X has shape {X.shape}"
            )
        if transform is None:
            system = self._system(X, y, weights)
        else:
            system = System(*transform.data(X, unused), "y")
        try:
            places, fields = _core.influence(record, (system.x, system.y), weights)
        except _core.NonFiniteError as error:
            raise system.targets.located(error, system.names) from None
        return Influence(places, *fields)

    def _system(self, X: Any, y: Any, weights: Array | None) -> System:
        """Coded as the fit did, with NaN as the target of each row that it has left out."""
        record, layout, y = self._record, self._layout(), dense(y, "y")[0].copy()
        if layout.goes_by_name(X):
            own = [name for name, _ in record["terms"].items()]
            X = keys.with_only(X, frames.places(frames.names_of(X), own, list(range(len(own)))))
        if y.shape[:1] == X.shape[:1]:
            y[record["unused"]] = np.nan
        return of_table(X, y, Wanted(bool(record["constant"]), True, weights, True), [], [])

    def summary(self, level: float = 0.95) -> RegressionTable:
        """A row for each coefficient, to print, to show in a notebook, or for `to_pandas()`."""
        return RegressionTable(self._record, self._names(), _level(level))

    def plot(self, ax: Any = None, *, terms: Any = None, level: float = 0.95) -> Any:
        """Draw the coefficients with their confidence intervals. It needs the extra ``plot``.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default a new figure is made.
        terms : names or indices, optional
            As in `test`. By default all but the intercept.
        level : float

        Returns
        -------
        Axes
        """
        from .regression_plots import plot_coefficients

        table, n = self.summary(level), self._record["columns"]
        first = len(table) - n
        places = range(n) if terms is None else self._places(terms)
        rows = [(j + first) % (n + 1) if first else j for j in places]
        return plot_coefficients([(table[k], table.reason(k)) for k in rows], level, ax)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}")
    return float(level)
