"""A factorisation that is kept for later targets."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from .. import _core
from .._errors import check_version, warn
from .._input import frames
from .._input.arrays import DOUBLE, Array, frozen, narrowed, result_dtype
from .._input.options import MinNormSettings, flag, row_weights, wanted_by
from .._input.sparse import Checkable
from .._input.system import (
    Outline,
    System,
    Targets,
    check_matrix,
    check_shapes,
    dense,
    is_dask,
    is_sparse,
)
from .._input.wrappers import is_labelled, unwrapped
from .._results.min_norm import MinNorm, presented
from .._results.ridge_path import RidgePath

_VERSION = 1


def factorize(
    X: Any,
    *,
    intercept: bool = False,
    weights: Any = None,
    rcond: float | None = None,
    copy: bool = True,
    n_threads: int | None = None,
) -> Factor:
    """Factor X once, to solve for later targets, and for leverage, null space and ridge paths.

    Parameters
    ----------
    X : (m, n) array, data frame or SciPy sparse array
        A sparse X may have a shorter side of up to 4096.
    intercept, weights, rcond, n_threads : optional
        As in `min_norm`.
    copy : bool
        Refinement reads X again at each solve, so the factor holds a copy. With False it holds
        the array itself, which must then not change.

    Returns
    -------
    Factor

    Examples
    --------
    >>> import poafd
    >>> factor = poafd.factorize([[1], [2], [3], [4]], intercept=True)
    >>> factor.solve([5, 7, 9, 11]).coef.tolist(), factor.leverage().round(12).tolist()
    ([2.0], [0.7, 0.3, 0.3, 0.7])
    """
    X, weights, copy = unwrapped(X), unwrapped(weights), bool(flag("copy", copy))
    if is_dask(X):
        raise TypeError("factorize needs X in memory, not as a Dask array; use an Accumulator")
    settings = MinNormSettings(rcond=rcond, n_threads=n_threads, intercept=intercept)
    frames.check_same_rows(X=X, weights=weights)
    if not (is_sparse(X) or frames.is_frame(X) or is_labelled(X)):
        X = dense(X, "X")[0]
    check_matrix(X.shape)
    wanted = wanted_by(intercept, "raise", weights, together=True)
    wanted = wanted._replace(largest_sparse=_core.LARGEST_FACTOR)
    system = System(X, np.empty((X.shape[0], 0)), "Y", wanted)
    x = system.x
    if isinstance(x, Checkable):
        if min(x.shape) > _core.LARGEST_FACTOR:
            raise ValueError(
                f"factorize needs a sparse X, or a frame once coded, to have a side of at most "
                f"{_core.LARGEST_FACTOR}, but its shape is {x.shape}; use min_norm with all "
                "targets at once"
            )
        x = Checkable(x.shape, x.layout, *(part.copy() if copy else part for part in x[2:]))
    elif copy and not system.coding:
        x = frozen(np.array(x, order="K"))
    own = row_weights(weights)
    parts = {
        "x": x,
        "weights": None if own is None else own.copy(),
        "options": (settings.intercept, settings.rcond, settings.n_threads),
        "names": system.names,
        "coding": system.coding,
        "rows": _row_labels(X),
    }
    factor = Factor(parts)
    if warning := factor._of(False).warning:
        warn(warning)
    return factor


def _row_labels(X: Any) -> Any:
    """X without its columns, if later targets must have its labels."""
    if frames.is_indexed(X):
        return X.iloc[:, :0].copy()
    return X[:, :0].copy() if is_labelled(X) else None


class Factor:
    """The result of `factorize`. Threads may share it.

    A pickle holds X and the options, and X is factored again when it is opened.
    """

    __slots__ = ("_factors", "_parts")
    __module__ = "poafd"

    def __init__(self, parts: dict[str, Any]) -> None:
        self._parts = parts
        # By whether the arithmetic is complex.
        self._factors: dict[bool, _core.Factor] = {}
        self._of(False)

    @property
    def _dtype(self) -> Any:
        x = self._parts["x"]
        return (x.values if isinstance(x, Checkable) else x).dtype

    def _settings(self, **more: Any) -> MinNormSettings:
        intercept, rcond, n_threads = self._parts["options"]
        return MinNormSettings(rcond=rcond, n_threads=n_threads, intercept=intercept, **more)

    def _of(self, has_complex_targets: bool) -> _core.Factor:
        is_complex = has_complex_targets or self._dtype.kind == "c"
        if is_complex not in self._factors:
            request = self._settings().request(weights=self._parts["weights"])
            try:
                self._factors[is_complex] = _core.Factor(self._parts["x"], request, is_complex)
            except _core.NonFiniteError as error:
                raise Targets("Y", None, True).located(error, self._parts["names"]) from None
        return self._factors[is_complex]

    @property
    def shape(self) -> tuple[int, int]:
        """That of X, with the factors of a frame as their indicator columns."""
        rows, columns = self._parts["x"].shape
        return rows, columns

    @property
    def columns(self) -> list[Hashable] | None:
        """The names of those columns, if X was a data frame."""
        names = self._parts["names"]
        return None if names is None else list(names)

    @property
    def rank(self) -> int:
        """The rank of X, without the intercept."""
        return self._of(False).rank

    @property
    def nullity(self) -> int:
        """The columns of X less its rank."""
        return self.shape[1] - self.rank

    @property
    def condition(self) -> float:
        """As `MinNorm.condition`."""
        return self._of(False).condition

    @property
    def route(self) -> str:
        """As `MinNorm.route`."""
        return self._of(False).route

    def _targets(self, Y: Any, name: str) -> tuple[Array, Targets, Outline]:
        frames.check_same_rows(**{"X": self._parts["rows"], name: (Y := unwrapped(Y))})
        y, names = dense(Y, name)
        check_shapes(self.shape, y.shape, name)
        dtype, own = result_dtype(self._dtype, y.dtype), self._parts
        outline = Outline(self.shape[1], y.shape[1:], dtype, own["names"], own["coding"])
        return y, Targets(name, names, y.ndim == 1), outline

    def solve(self, Y: Any, *, covariance: bool = False) -> MinNorm:
        """What `min_norm` gives for X and Y, to rounding.

        Parameters
        ----------
        Y : (m,) or (m, p) array_like
        covariance : bool
            As in `min_norm`.
        """
        settings, (y, targets, outline) = (
            self._settings(covariance=covariance),
            self._targets(Y, "Y"),
        )
        try:
            found = self._of(y.dtype.kind == "c").solve(self._parts["x"], y, settings.covariance)
        except _core.NonFiniteError as error:
            raise targets.located(error, outline.names) from None
        return presented(found, settings, outline)

    def null_space(self) -> Array:
        """(n, nullity) An orthonormal basis of the coefficients that change no fitted value.

        With an intercept they may change all by the same amount.
        """
        return narrowed(self._of(False).null_space(self._parts["x"]), self._dtype)

    def leverage(self) -> Array:
        """(m,) The diagonal of the hat matrix, with the weights and the intercept."""
        return narrowed(self._of(False).leverage(self._parts["x"]), np.finfo(self._dtype).dtype)

    def ridge_path(self, y: Any, ridges: Any = None) -> RidgePath:
        """The ridge fit for each of many penalties, and its exact leave-one-out error.

        Parameters
        ----------
        y : (m,) array_like
        ridges : (k,) array_like, optional
            Each is as `ridge` in `min_norm`. By default there are 50, which run from a fit that
            is nearly least squares to one that has nearly vanished.

        Examples
        --------
        >>> import poafd
        >>> factor = poafd.factorize([[1], [2], [3], [4]], intercept=True)
        >>> path = factor.ridge_path([1, 3, 2, 4], [0, 5, 1000])
        >>> path.coef.round(3).tolist(), path.best_ridge
        ([[0.8], [0.4], [0.004]], 0.0)
        """
        values, targets, outline = self._targets(y, "y")
        if values.ndim != 1:
            raise ValueError(f"ridge_path takes one target, but y has shape {values.shape}")
        if ridges is not None:
            ridges = np.atleast_1d(dense(ridges, "ridges")[0])
            if ridges.ndim != 1 or ridges.dtype.kind == "c":
                raise ValueError("ridges must be a vector of real numbers")
            ridges = np.require(ridges, DOUBLE, ("C", "A"))
        try:
            factor = self._of(values.dtype.kind == "c")
            path, best = factor.ridge_path(self._parts["x"], values, ridges)
        except _core.NonFiniteError as error:
            raise targets.located(error, outline.names) from None
        return RidgePath(path, presented(best, self._settings(), outline))

    def __getstate__(self) -> tuple[int, dict[str, Any]]:
        x = self._parts["x"]
        return _VERSION, self._parts | {"x": tuple(x) if isinstance(x, Checkable) else x}

    def __setstate__(self, state: tuple[int, dict[str, Any]]) -> None:
        check_version("Factor", state[0], _VERSION)
        x = state[1]["x"]
        Factor.__init__(self, state[1] | {"x": Checkable(*x) if isinstance(x, tuple) else x})

    def __repr__(self) -> str:
        return (
            f"Factor(shape={self.shape}, rank={self.rank}, condition={self.condition:.3g}, "
            f"route={self.route!r})"
        )
