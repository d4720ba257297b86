"""What `regress_by` and `rolling` return."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .._errors import check_version
from .._input.arrays import Array, frozen
from .._input.keys import listed
from .._input.labels import key
from .._optional import require

_VERSION = 1
_ARRAYS = ("coef", "standard_errors", "intercept", "intercept_error", "r2", "sigma", "n_rows")


class Regressions:
    """Many regressions with classical errors: k of them, on the same n columns.

    A coefficient is NaN where its column depends on the intercept and the columns before it. So is
    all of a fit with too few rows. It is picklable, and holds no reference to X.
    """

    __slots__ = ("_record",)
    __module__ = "poafd"

    def __init__(self, record: dict[str, Any]) -> None:
        """Beside the arrays, `record` has "names", "has_intercept", "index", and "keys".

        The last has the name of each key and its label for each fit, or is None after `rolling`.
        """
        self._record = record | {name: frozen(record[name]) for name in _ARRAYS}

    def _array(self, name: str) -> Array:
        values: Array = self._record[name]
        return values

    @property
    def coef(self) -> Array:
        """(k, n) The coefficients."""
        return self._array("coef")

    @property
    def standard_errors(self) -> Array:
        """(k, n) Those of `coef`. NaN too where no degree of freedom is left."""
        return self._array("standard_errors")

    @property
    def intercept(self) -> Array:
        """(k,) The constants. Zero with ``intercept=False``."""
        return self._array("intercept")

    @property
    def intercept_error(self) -> Array:
        """(k,) The standard errors of `intercept`."""
        return self._array("intercept_error")

    @property
    def r2(self) -> Array:
        """(k,) R². It is uncentred for a fit with neither an intercept nor a constant column."""
        return self._array("r2")

    @property
    def sigma(self) -> Array:
        """(k,) The standard deviation of the noise in a row of weight 1."""
        return self._array("sigma")

    @property
    def n_rows(self) -> Array:
        """(k,) The rows that have weight and no gap, also where they are too few for a fit."""
        return self._array("n_rows")

    @property
    def columns(self) -> list[Hashable] | None:
        """The names of the columns of `coef`, if X was a data frame."""
        names = self._record["names"]
        return None if names is None else list(names)

    @property
    def keys(self) -> list[Any] | None:
        """After `regress_by`, the label of each fit, sorted. Several keys give tuples."""
        if self._record["keys"] is None:
            return None
        labels = [listed(labels) for _, labels in self._record["keys"]]
        return labels[0] if len(labels) == 1 else list(zip(*labels, strict=True))

    @property
    def index(self) -> Any:
        """After `rolling` on a pandas frame, its index."""
        return self._record["index"]

    def __len__(self) -> int:
        return len(self.coef)

    def _table(
        self, taken: Iterable[Hashable] = (), as_text: bool = False
    ) -> dict[Hashable, Array]:
        """A heading that is in use already goes in brackets. Those of the user's come first."""
        used = set(taken)

        def unused(name: Hashable) -> Hashable:
            name = str(name) if as_text else name
            while key(name) in used:
                name = f"({name})"
            used.add(key(name))
            return name

        given = self.columns or [f"x{j}" for j in range(self.coef.shape[1])]
        names, estimates = list(map(unused, given)), list(self.coef.T)
        errors = list(self.standard_errors.T)
        if self._record["has_intercept"]:
            names, estimates = [unused("intercept"), *names], [self.intercept, *estimates]
            errors.insert(0, self.intercept_error)
        table = dict(zip(names, estimates, strict=True))
        table |= {unused(f"{name}_se"): own for name, own in zip(names, errors, strict=True)}
        return table | {unused(name): self._array(name) for name in ("r2", "sigma", "n_rows")}

    def to_pandas(self) -> Any:
        """A row for each fit, with the keys or the index of X as its index.

        The columns are "intercept" and those of X, the same with "_se" for their standard errors,
        and "r2", "sigma" and "n_rows". The columns of an array are "x0", "x1" and so on.
        """
        pandas, index = require("pandas"), self.index
        if keys := self._record["keys"]:
            levels = [
                pandas.Index(_typed(own), name=name, tupleize_cols=False) for name, own in keys
            ]
            index = levels[0] if len(levels) == 1 else pandas.MultiIndex.from_arrays(levels)
        table = self._table()
        frame = pandas.DataFrame(dict(enumerate(table.values())), index=index)
        frame.columns = pandas.Index(list(table), tupleize_cols=False)
        return frame

    def to_polars(self) -> Any:
        """The table of `to_pandas`, with any keys as its first columns."""
        polars, keys = require("polars"), dict[Hashable, Any]()
        for name, labels in self._record["keys"] or ():
            name = str(name)
            while name in keys:
                name = f"({name})"
            keys[name] = polars.Series(_typed(labels, fine_times=True), strict=False)
        return polars.DataFrame(keys | self._table(keys, as_text=True))

    def __getstate__(self) -> tuple[int, dict[str, Any]]:
        return _VERSION, self._record

    def __setstate__(self, state: tuple[int, dict[str, Any]]) -> None:
        check_version("Regressions", state[0], _VERSION)
        Regressions.__init__(self, state[1])

    def __repr__(self) -> str:
        kind = "windows" if self._record["keys"] is None else "groups"
        lacking = np.isnan(self.coef).any(axis=1) | np.isnan(self.intercept)
        return (
            f"Regressions({len(self)} {kind}, coef of shape {self.coef.shape}, "
            f"{np.count_nonzero(lacking)} with NaN)"
        )


def _typed(labels: Array, fine_times: bool = False) -> Any:
    """For a library to infer their type. Polars has no unit of time between a day and 1 ms."""
    if labels.dtype.kind in "mM" and fine_times:
        unit, step = np.datetime_data(labels.dtype)
        is_known = step == 1 and (unit in ("ms", "us", "ns") or labels.dtype == "M8[D]")
        return labels if is_known else labels.astype(f"{labels.dtype.kind}8[ms]")
    return labels.tolist() if labels.dtype.kind == "O" else labels
