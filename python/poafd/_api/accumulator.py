"""Least squares on rows that arrive in blocks."""

from __future__ import annotations

import os
import threading
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _core
from .._backends.pursuit import Intake, has_fractions, run
from .._backends.rows import Rows, contents, min_norm_of
from .._core import Selection
from .._input import frames, gaps, sparse
from .._input.arrays import result_dtype
from .._input.coding import encode
from .._input.options import (
    Direction,
    Method,
    MinNormSettings,
    Missing,
    Options,
    Search,
    count,
    flag,
    missing_rule,
    refuse_refinement,
    row_weights,
)
from .._input.system import Names, Targets, check_shapes, dense, is_sparse
from .._input.wrappers import is_labelled, unwrapped
from .._results.min_norm import MinNorm
from .._results.non_negative import NonNegative
from .._results.record import Record
from .._results.solution import Solution, Solutions
from .._results.subsets import Subsets
from .leaving import of_search, of_steps, stepwise_criterion

if TYPE_CHECKING:
    from typing_extensions import Unpack

_KIND = "an Accumulator, which keeps no rows"


class Accumulator:
    """Least squares on any number of rows, in memory that depends on the columns alone.

    It keeps the triangular factor of the rows seen. Any split into blocks and any order of merging
    give the in-memory answer, with the accuracy of a QR solver. It is picklable, and threads may
    share it.

    Examples
    --------
    >>> import poafd
    >>> acc = poafd.Accumulator()
    >>> acc.update([[1.0], [2.0]], [3.0, 5.0])
    >>> acc.update([3.0], 7.0)
    >>> fit = acc.solve(intercept=True)
    >>> fit.coef.round(12).tolist(), round(float(fit.intercept), 12)
    ([2.0], 1.0)
    """

    __slots__ = ("__weakref__", "_lock", "_rows")
    __module__ = "poafd"

    def __init__(self) -> None:
        # `_rows` is replaced whole, so readers need no lock, and a failure changes nothing.
        self._rows, self._lock = Rows(_core.State()), threading.Lock()

    @property
    def n_rows(self) -> int:
        """The number of rows seen, without those of weight zero."""
        return _count_rows(self._rows.state)

    def update(
        self,
        X: Any,
        y: Any,
        *,
        weights: Any = None,
        missing: Missing = "raise",
        n_threads: int | None = None,
    ) -> None:
        """Add a block of rows. A block that is refused leaves the state as it was.

        Parameters
        ----------
        X : (m, n) array, data frame or SciPy sparse array, or (n,) for one row
            The first block fixes n. Frames must all have the same columns in the same order.
        y : (m,) or (m, p) array_like, or a number or (p,) for one row
        weights : (m,) array_like, or a number for one row, optional
            As in `poafd.solve`. A block without weights has weight 1 in each row.
        missing : {"raise", "drop"}
            "drop" leaves out each row that has a NaN, a null or a masked entry anywhere.
        n_threads : int, optional
            As in `poafd.solve`.
        """
        n_threads, rule = count("n_threads", n_threads, 1), missing_rule(missing)
        X, y, weights = unwrapped(X), unwrapped(y), unwrapped(weights)
        x, names = _matrix(X)
        targets, y_names = dense(y, "y")
        is_flat = targets.ndim < 2
        if len(x.shape) == 1:
            self._check_single_row(x.shape, targets.shape)
            names, y_names = _labels(X), _labels(y) if targets.size > 1 else None
            x, targets = dense(x, "X")[0][None], targets.reshape(1, -1)
            is_flat = targets.size == 1
            weights = None if weights is None else np.atleast_1d(dense(weights, "weights")[0])
        else:
            check_shapes(x.shape, targets.shape, "y")
            frames.check_same_rows(X=X, y=y, weights=weights)
        x = sparse.checkable(x) if is_sparse(x) else x
        dtype = result_dtype((x if isinstance(x, np.ndarray) else x.values).dtype, targets.dtype)
        weights = row_weights(weights)
        # One target has no order to keep, so its name may change.
        target_names = y_names if y_names and len(y_names) > 1 else None
        block = Rows(_core.State(), is_flat, dtype, weights is not None, names, target_names)
        block = block._replace(drops=rule == "drop", has_fractions=has_fractions(weights))
        with self._lock:
            rows = self._rows.described_with(block)
            try:
                state = rows.state.updated(x, targets, weights, rule, n_threads)
            except _core.NonFiniteError as error:
                raise Targets("y", y_names, is_flat).located(error, names) from None
            found = None
            if rows.drops and not _count_rows(state):
                found = gaps.tally("X", x, names) + gaps.tally("weights", weights)
                found += gaps.tally("y", targets.ravel() if is_flat else targets, y_names)
                found.update(rows.gaps)
            self._rows = rows._replace(state=state, gaps=found)

    def _check_single_row(self, x: tuple[int, ...], y: tuple[int, ...]) -> None:
        if len(y) > 1:
            raise ValueError(f"X is one row, so y must be a number or a vector, not of shape {y}")
        if x == y != (1,) and contents(self._rows.state) is None:
            raise ValueError(
                f"X and y both have shape {x}; for one column use X.reshape(-1, 1), and for one "
                "row with as many targets as columns give both two axes"
            )

    def merge(self, other: Accumulator) -> None:
        """Add the rows that `other` has seen. `other` does not change."""
        if not isinstance(other, Accumulator):
            raise TypeError(f"other must be an Accumulator, not {type(other).__name__}")
        theirs = other._rows
        with self._lock:
            rows = self._rows.described_with(theirs)
            self._rows = rows._replace(state=rows.state.merged(theirs.state, None))

    def solve(self, **options: Unpack[Options]) -> Solution:
        """As `poafd.solve` on all rows, but for `refine` and what `update` takes."""
        return Solutions(self._select(Selection.SOLVE, options))[0]

    def solve_many(self, **options: Unpack[Options]) -> Solutions:
        """As `poafd.solve_many` on all rows, with the options of `solve`."""
        return Solutions(self._select(Selection.SOLVE_MANY, options))

    def solve_joint(self, **options: Unpack[Options]) -> Solution:
        """As `poafd.solve_joint` on all rows, with the options of `solve`."""
        return Solutions(self._select(Selection.SOLVE_JOINT, options))[0]

    def select(self, **options: Unpack[Options]) -> Solution:
        """As `poafd.select` on all rows."""
        options.setdefault("intercept", True)
        return Solutions(self._select(Selection.SELECT, options))[0]

    def best_subsets(self, *, search: Search = "auto", **options: Unpack[Options]) -> Subsets:
        """As `poafd.best_subsets` on all rows."""
        return Subsets(self._select(Selection.BEST_SUBSETS, options, of_search(search)))

    def stepwise(
        self, *, direction: Direction = "both", start: Any = None, **options: Unpack[Options]
    ) -> Solution:
        """As `poafd.stepwise` on all rows."""
        options["criterion"] = stepwise_criterion(
            options.get("criterion"), options.get("min_share")
        )
        return Solutions(self._select(Selection.STEPWISE, options, of_steps(direction, start)))[0]

    def nnls(self, *, maxiter: int | None = None, **options: Unpack[Options]) -> NonNegative:
        """As `poafd.nnls` on all rows."""
        return NonNegative(self._select(Selection.NNLS, options))

    def _select(
        self, function: Selection, options: Options, own: dict[str, Any] | None = None
    ) -> Record:
        refuse_refinement(flag("refine", options.get("refine")), _KIND)
        rows = self._rows_to_fit()
        intake = Intake(rows.is_weighted, rows.drops, lambda: rows.has_fractions)
        pursue = partial(_core.select, rows.state, None)
        return run(pursue, function, options, rows.outline(), own or {}, intake)

    def _rows_to_fit(self) -> Rows:
        rows = self._rows
        if rows.drops and not _count_rows(rows.state):
            gaps.warn_of_no_rows(rows.gaps or gaps.Tally())
        return rows

    def min_norm(
        self,
        *,
        intercept: bool = False,
        ridge: float = 0.0,
        covariance: bool = False,
        method: Method = "auto",
        rcond: float | None = None,
        refine: bool | None = None,
        n_threads: int | None = None,
    ) -> MinNorm:
        """As `poafd.min_norm` on all rows, with the weights that `update` was given."""
        settings = MinNormSettings(
            method, rcond, refine, n_threads, intercept, ridge=ridge, covariance=covariance
        )
        refuse_refinement(settings.refine, _KIND)
        rows = self._rows_to_fit()
        return min_norm_of(rows.state, settings, rows.outline(), rows.drops)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state to a file, which is replaced whole or not at all."""
        _core.write_atomically(os.fsdecode(path), self._rows.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Accumulator:
        """Read what `save` has written. No code from the file is run.

        Raises
        ------
        ValueError
            If the file is truncated, damaged, of another kind, or from a newer release.
        """
        accumulator, name = cls(), os.fsdecode(path)
        try:
            accumulator._rows = Rows.from_bytes(Path(name).read_bytes())
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        return accumulator

    def __getstate__(self) -> tuple[bytes, Names, Names]:
        # The bytes hold any name that JSON lacks as text, and a pickle can do better.
        rows = self._rows
        return rows.to_bytes(), rows.names, rows.target_names

    def __setstate__(self, state: tuple[bytes, Names, Names]) -> None:
        self._rows = Rows.from_bytes(state[0])._replace(names=state[1], target_names=state[2])
        self._lock = threading.Lock()

    def __repr__(self) -> str:
        rows = self._rows
        if (seen := contents(rows.state)) is None:
            return "Accumulator(empty)"
        sizes = f"rows={seen.rows}, columns={seen.columns}, targets={seen.targets}"
        return f"Accumulator({sizes}, dtype={rows.dtype})"


def _count_rows(state: _core.State) -> int:
    seen = contents(state)
    return seen.rows if seen else 0


def _matrix(X: Any) -> tuple[Any, Names]:
    """A block or a row, and the names of its columns. What is sparse stays so."""
    if is_sparse(X):
        return X, None
    if frames.is_indexed(X) and (encoded := encode(X, np.empty(len(X)), None)):
        return encoded.x, encoded.names
    return dense(X, "the row" if frames.is_series(X) else "X")


def _labels(row: Any) -> Names:
    """The names of the columns, for a row taken from a pandas frame or from a DataArray."""
    if is_labelled(row) and row.ndim == 1 and row.dims[0] in row.indexes:
        return tuple(row.indexes[row.dims[0]])
    return tuple(row.index) if frames.is_indexed(row) else None
