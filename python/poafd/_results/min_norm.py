"""What `min_norm` returns."""

from __future__ import annotations

import operator
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _core
from .._errors import check_version, warn
from .._input.arrays import Array, frozen, narrowed
from .._input.options import MinNormSettings
from .._input.stacks import index_of
from .._input.system import Outline, dense
from .prediction import Layout

if TYPE_CHECKING:
    from .coefficients import Coefficients

# Version 1 had four fields. Version 2 added the nullity, version 3 the dictionary, and version 4
# its keys "drops", "route" and "condition".
_VERSION = 4


class NotKeptError(AttributeError, ValueError):
    """A member is asked for that the call has not been told to find."""


class MinNorm:
    """The result of `min_norm`. It is picklable, and holds no reference to X.

    After a stack, every member but `method`, `columns` and `inputs` has its leading axes too.
    """

    __slots__ = ("_fields",)
    __module__ = "poafd"

    def __init__(
        self,
        coef: Array,
        residual_norm: Any,
        rank: Any,
        method: str,
        nullity: int | None = None,
        more: dict[str, Any] | None = None,
    ) -> None:
        self._fields = coef, residual_norm, rank, method, nullity, more or {}

    @property
    def _more(self) -> dict[str, Any]:
        """What `presented` has kept. Any key may be missing."""
        return self._fields[5]

    @property
    def _stack(self) -> tuple[int, ...]:
        return self.coef.shape[: self._more.get("stack_axes", 0)]

    def _layout(self) -> Layout:
        get = self._more.get
        width = self.coef.shape[len(self._stack)]
        return Layout(width, get("names"), get("coding", ()), get("drops", False))

    @property
    def coef(self) -> Array:
        """(n,) or (n, p) The least-squares solution of smallest norm."""
        return self._fields[0]

    @property
    def intercept(self) -> Any:
        """The constant: a number, or (p,) for a matrix of targets. Zero without that option."""
        found = self._more.get("intercept", np.zeros(np.shape(self.residual_norm)))
        return narrowed(found, self.coef.dtype)[()]

    @property
    def columns(self) -> list[Hashable] | None:
        """The names of the entries of `coef`, if X was a data frame."""
        return self._layout().listed()

    @property
    def inputs(self) -> list[Hashable] | None:
        """The columns of the frame that `predict` needs, with a factor once."""
        return self._layout().inputs(np.arange(self._layout().width))

    @property
    def residual_norm(self) -> Any:
        """The norm of the residual: a float, or (p,) for a matrix of targets."""
        return self._fields[1]

    @property
    def rank(self) -> Any:
        """The rank of X, without the intercept, and shaped like `n_rows`.

        None for an operator, a solver, and a sparse X beyond 4096 columns.
        """
        return self._fields[2]

    @property
    def nullity(self) -> Any:
        """The columns of X less its rank, at any size. None where the route has not found it."""
        return self._fields[4] if self.rank is None else self._layout().width - self.rank

    @property
    def n_rows(self) -> Any:
        """The rows used, without those of weight zero.

        It is (p,) for a matrix of targets with ``missing="drop"``, since each keeps its own rows.
        None in a result that release 0.1.0 has stored.
        """
        return self._more.get("rows")

    @property
    def method(self) -> str:
        """The method that was asked for. If LSMR stood in: "lsmr", or like "two-step (lsmr)"."""
        return self._fields[3]

    @property
    def route(self) -> Any:
        """The factorisation that has served, such as "cholesky", for people to read.

        The names may change. It is shaped like `n_rows`, and None in an older stored result.
        """
        route = self._more.get("route")
        return np.array(route[0])[route[1]] if isinstance(route, tuple) else route

    @property
    def condition(self) -> Any:
        """An estimate of the condition number of the independent columns, each at unit norm.

        With an intercept they are centred first. For a wide X it is that of the rows, and with a
        ridge term that of the penalised problem. It is shaped like `n_rows`: NaN after an
        iteration, and None in an older stored result.
        """
        return self._more.get("condition")

    def _kept(self, name: str) -> Array:
        """With an axis over the targets, or over those that differ, just after those of a stack."""
        if name not in self._more:
            raise NotKeptError(
                "standard errors have not been kept; call min_norm with covariance=True"
            )
        kept: Array = self._more[name]
        return kept

    def _as_coef(self, errors: Array) -> Any:
        errors = errors[..., 0] if self.coef.ndim == len(self._stack) + 1 else errors
        return narrowed(errors, self.coef.real.dtype)[()]

    @property
    def standard_errors(self) -> Array:
        """Shaped like `coef`. NaN for a coefficient that the data does not determine."""
        errors: Array = self._as_coef(self._kept("errors")[..., :-1].swapaxes(-1, -2))
        return errors

    @property
    def intercept_error(self) -> Any:
        """The standard error of `intercept`, and shaped like it. Zero without that option."""
        return self._as_coef(self._kept("errors")[..., -1])

    def _target(self, target: int) -> int:
        count = self._kept("figures").shape[-2]
        if not -count <= operator.index(target) < count:
            raise IndexError(f"there are {count} targets, so there is no target {target}")
        return int(target % count)

    def covariance(self, target: int = 0, *, scaled: bool = True) -> Array:
        """(n, n) The covariance of `coef`: the pseudo-inverse of X*WX, times the noise variance.

        Parameters
        ----------
        target : int
            The column of Y.
        scaled : bool
            False leaves the estimated variance out, for weights that are one over the true ones.
        """
        target, all = self._target(target), self._kept("covariance")
        sigma = self._kept("figures")[..., target, 0, None, None] if scaled else 1.0
        # Targets that keep the same rows share a matrix.
        places = self._more.get("covariance_of", ())
        own = all[..., places[target] if len(places) else min(target, all.shape[-3] - 1), :, :]
        return narrowed(own * sigma * sigma, self.coef.dtype)

    def summary(self, target: int = 0, *, member: int | tuple[int, ...] = ()) -> Coefficients:
        """A row for each coefficient, to print, to show in a notebook, or for `to_pandas()`.

        Parameters
        ----------
        target : int
            The column of Y.
        member : int or tuple of int
            After a stack, the index of one problem.

        Examples
        --------
        >>> import poafd
        >>> X, y = [[1], [2], [3], [4]], [1, 3, 2, 4]
        >>> out = poafd.min_norm(X, y, intercept=True, covariance=True)
        >>> print(out.summary())
        4 rows used, rank 1, R² 0.6400, sigma 0.948683 on 2 degrees of freedom
        name         estimate  std. error      t      p
        (intercept)  0.500000       1.162  0.430  0.709
        0            0.800000      0.4243  1.886    0.2
        """
        from .coefficients import Coefficients

        target, layout, stack = self._target(target), self._layout(), self._stack
        index = member if isinstance(member, tuple) else (member,)
        if len(index) != len(stack):
            raise ValueError(f"the leading axes are {stack}; give member=, with an index for each")

        def own(values: Any) -> Any:
            values = np.asarray(values)[index]
            return values[target] if values.ndim else values

        coef, errors = self.coef[index], self._kept("errors")[index][target]
        names, estimates = (
            [*(layout.names or range(layout.width))],
            coef if coef.ndim == 1 else coef[:, target],
        )
        constants = int("intercept" in self._more)
        if constants:
            names, estimates = ["(intercept)", *names], np.r_[own(self.intercept), estimates]
        rows, rank = int(own(self.n_rows)), int(own(self.rank))
        counts = rows, rank, max(rows - rank - constants, 0)
        errors = np.roll(errors, 1)[1 - constants :]
        figures = self._kept("figures")[index][target].tolist()
        return Coefficients(names, estimates, errors, counts, figures, bool(constants))

    def predict(self, X: Any) -> Any:
        """The fitted values for the rows of X, which is read as in `Solution.predict`.

        After a stack, X is (..., k, n), and its leading axes broadcast against the stack's.
        """
        layout, intercept = (
            self._layout(),
            self._more.get("intercept", np.zeros(np.shape(self.residual_norm))),
        )
        if not self._stack:
            values = self.coef.astype(np.promote_types(self.coef.dtype, float), copy=False)
            return layout.predict(X, np.arange(layout.width), values, intercept, self.coef.dtype)
        X, is_flat = dense(X, "X")[0], self.coef.ndim == len(self._stack) + 1
        layout.check_width(X.shape[-2:])
        if (refused := layout.refused(X)).any():
            first = np.unravel_index(np.argmax(refused), X.shape)[:-2]
            layout.check_entries(X[first], f"X{list(map(int, first)) or ''}")
        coef, intercept = (
            (self.coef[..., None], intercept[..., None]) if is_flat else (self.coef, intercept)
        )
        fitted = narrowed(X @ coef + intercept[..., None, :], np.promote_types(X.dtype, coef.dtype))
        return fitted[..., 0] if is_flat else fitted

    def __getstate__(self) -> tuple[int, Any]:
        return _VERSION, self._fields

    def __setstate__(self, state: tuple[int, Any]) -> None:
        check_version("MinNorm", state[0], _VERSION)
        MinNorm.__init__(self, *state[1])

    def __repr__(self) -> str:
        norm, rank = (
            np.array2string(np.asarray(values), precision=6, threshold=6)
            for values in (self.residual_norm, self.rank)
        )
        return (
            f"MinNorm(coef of shape {self.coef.shape}, residual_norm={norm}, rank={rank}, "
            f"method={self.method!r})"
        )


def presented(
    found: dict[str, Any],
    settings: MinNormSettings,
    outline: Outline,
    stack: tuple[int, ...] = (),
    hides_rank: bool = False,
    drops: bool = False,
) -> MinNorm:
    """The extension's arrays as the caller gets them. `drops` is for gaps dropped earlier."""
    if warning := found["warning"]:
        warn(
            f"in X{index_of(found['member'], stack)}, {warning}"
            if stack and found["member"] is not None
            else warning
        )
    n, p, is_flat = outline.columns, outline.targets, outline.is_flat
    targets = stack if is_flat else (*stack, p)

    def counts(values: Array | None) -> Any:
        if values is None:
            return None
        shape = targets if settings.missing == "drop" else stack
        return values.reshape(shape) if shape else values.item(0)

    coef = found["coef"].reshape(*stack, p, n).swapaxes(-1, -2)
    norms, rank = found["residual_norm"].reshape(targets), counts(found["rank"])
    more = {"rows": counts(found["rows"]), "names": outline.names, "coding": outline.coding}
    more["stack_axes"], more["drops"] = len(stack), drops or settings.missing == "drop"
    route, more["condition"] = counts(found["route"]), counts(found["condition"])
    # Many members share the few names.
    more["route"] = _core.ROUTES[route] if type(route) is int else (tuple(_core.ROUTES), route)
    if settings.intercept:
        more["intercept"] = frozen(found["intercept"].reshape(targets))
    if settings.covariance:
        more["errors"] = frozen(found["errors"].reshape(*stack, p, n + 1))
        more["figures"] = frozen(found["figures"].reshape(*stack, p, 2))
        more["covariance_of"] = frozen(found["covariance_of"])
        more["covariance"] = frozen(
            found["covariance"].reshape(*stack, found["covariances"], n, n).swapaxes(-1, -2)
        )
    coef, norms = (
        narrowed(coef[..., 0] if is_flat else coef, outline.dtype),
        norms if targets else float(norms),
    )
    if hides_rank:
        nullity = None if rank is None else n - rank
        return MinNorm(coef, norms, None, by_lsmr(settings.method), nullity, more)
    return MinNorm(coef, norms, rank, settings.method, None, more)


def by_lsmr(method: str) -> str:
    """The name of a method for which LSMR has stood in."""
    return "lsmr" if method == "auto" else f"{method} (lsmr)"
