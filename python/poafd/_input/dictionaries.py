"""`Polynomial` and `LazyMatrix`: matrices that are never stored."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from typing import Any, Literal

import numpy as np

from . import frames, wrappers
from .arrays import Array, narrowed
from .columns import Columns
from .operators import Operator
from .options import choice, count, flag
from .system import Names, Unstored, check_finite, dense, is_operator
from .terms import Terms

Basis = Literal["power", "legendre", "hermite"]


class Polynomial(Unstored):
    """The products of the columns of Z, as an X that is never stored.

    The terms have the order and the names of scikit-learn's
    ``PolynomialFeatures(include_bias=False)``. After a fit, `names` holds the chosen ones, and
    `predict` takes new rows of Z. There may be up to 2³² − 1 terms, and a selection needs about
    100 bytes of memory for each.

    Parameters
    ----------
    Z : (m, p) array or numeric data frame
        It is kept by reference, and never modified.
    degree : int
        The most factors of a term.
    interaction_only : bool
        Leave out the terms that repeat a feature.
    basis : {"power", "legendre", "hermite"}
        What stands for the power of one feature. With "legendre" the terms are orthonormal for
        independent features that are uniform on [-1, 1], and with "hermite" for standard normal
        ones. The names stay the same.

    Examples
    --------
    >>> import numpy as np, poafd
    >>> Z = np.random.default_rng(0).standard_normal((50, 20))
    >>> X = poafd.Polynomial(Z, 3)
    >>> X.shape, poafd.solve(X, 2 * Z[:, 3] * Z[:, 7] ** 2).names
    ((50, 1770), ['x3 x7^2'])
    """

    __module__ = "poafd"

    def __init__(
        self, Z: Any, degree: int = 2, *, interaction_only: bool = False, basis: Basis = "power"
    ) -> None:
        self._z, features = dense(Z := wrappers.unwrapped(Z), "Z")
        if self._z.ndim != 2:
            hint = "; for one feature, use Z.reshape(-1, 1)" if self._z.ndim == 1 else ""
            raise ValueError(f"Z must have two axes, but its shape is {self._z.shape}{hint}")
        if (most := count("degree", degree, 1)) is None:
            raise TypeError("degree must be an integer, not None")
        self._terms = Terms(
            self._z.shape[1],
            features,
            most,
            bool(flag("interaction_only", interaction_only)),
            choice("basis", basis, ("power", "legendre", "hermite")),
        )
        check_finite(self._z, "Z", features)
        # Without its columns, for the check that a target has the same index.
        self._rows = Z.iloc[:, :0] if frames.is_indexed(Z) else None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and terms."""
        return len(self._z), len(self._terms)

    @property
    def names(self) -> Terms:
        """A sequence of the names of the terms, which makes each when it is asked for."""
        return self._terms

    def _indices(self, columns: Any) -> Array:
        if columns is None or isinstance(columns, slice):
            return np.arange(*(columns or slice(None)).indices(self.shape[1]))
        return np.array(Columns(self.shape[1], self._terms).indices("columns", columns), np.intp)

    def toarray(self, columns: Any = None) -> Array:
        """Form the terms that `columns` gives by index, name, mask or slice, or else all."""
        return narrowed(self._terms.values(self._z, self._indices(columns)), self._z.dtype)

    def powers(self, columns: Any = None) -> Array:
        """(k, p) The degree of each feature in those terms, such as the `support` of a fit."""
        indices = self._indices(columns)
        powers = np.zeros((len(indices), self._z.shape[1]), np.intp)
        for row, factors in zip(powers, self._terms.factors(indices), strict=True):
            np.add.at(row, factors, 1)
        return powers

    def __repr__(self) -> str:
        (m, n), (degree, only, basis) = self.shape, self._terms.kind
        return (
            f"Polynomial({m} rows, {n} terms of {self._terms.width} features, degree={degree}, "
            f"interaction_only={only}, basis={basis!r})"
        )


class LazyMatrix(Unstored):
    """An X whose columns a function forms on demand.

    Parameters
    ----------
    shape : (m, n)
    columns : callable
        Given an array of k indices, it returns those columns as an (m, k) array, the same each
        time. It is asked for up to about half a million entries, or one column, and always on the
        calling thread. An exception in it ends the call.
    names : (n,) sequence, optional
        For the results, and for `include` and `exclude`.

    Examples
    --------
    >>> import numpy as np, poafd
    >>> t = np.linspace(0, 1, 200)[:, None]
    >>> X = poafd.LazyMatrix((200, 90), lambda k: np.cos(np.pi * k * t))
    >>> poafd.solve(X, np.cos(np.pi * 37 * t)).support.tolist()
    [37]
    """

    __module__ = "poafd"

    def __init__(
        self,
        shape: tuple[int, int],
        columns: Callable[[Array], Any],
        *,
        names: Iterable[Hashable] | None = None,
    ) -> None:
        sides = [count("shape", side) for side in shape] if np.ndim(shape) == 1 else []
        if len(sides) != 2 or sides[0] is None or sides[1] is None:
            raise ValueError(f"shape must be the numbers of rows and columns, not {shape!r}")
        if not callable(columns):
            raise TypeError(f"columns must be a callable that takes indices, not {columns!r}")
        self._shape, self._columns = (sides[0], sides[1]), columns
        self._names = None if names is None else _distinct(names, sides[1])

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self._shape

    @property
    def names(self) -> tuple[Hashable, ...] | None:
        """Those of the columns, if they were given."""
        return self._names

    def toarray(self, columns: Any = None) -> Array:
        """Form the `columns` that are given by index, name or mask, or else all."""
        n = self._shape[1]
        chosen = (
            range(n) if columns is None else Columns(n, self._names).indices("columns", columns)
        )
        return self._block(np.array(chosen, np.intp))

    def _block(self, indices: Array) -> Array:
        wanted = self._shape[0], len(indices)
        if 0 in wanted:
            return np.empty(wanted)
        block = dense(self._columns(indices.copy()), "the result of columns")[0]
        if block.shape != wanted:
            raise ValueError(
                f"columns returned shape {block.shape} for {len(indices)} indices, where {wanted} "
                "is needed"
            )
        if not (finite := np.isfinite(block)).all():
            row, k = np.argwhere(~finite)[0]
            what = "NaN" if np.isnan(block[row, k]) else "an infinity (inf)"
            name = "" if self._names is None else f' ("{self._names[indices[k]]}")'
            raise ValueError(f"columns returned {what} at row {row}, column {indices[k]}{name}")
        return block

    def __repr__(self) -> str:
        return f"LazyMatrix({self._shape}, {self._columns!r})"


def formed(X: Any, support: Array, width: int, names: Names) -> Array:
    """The columns `support` of a fit of this `width`, from an unstored X or from rows of Z."""
    if isinstance(names, Terms) and not (isinstance(X, LazyMatrix) or is_operator(X)):
        return names.values(_features(X, names, support), support)
    if X.shape[1] != width:
        raise ValueError(f"X has {X.shape[1]} columns, but the fit has {width}")
    if isinstance(X, Polynomial):
        return X.names.values(X._z, support)
    return X._block(support) if isinstance(X, LazyMatrix) else Operator(X).columns(support)


def _features(Z: Any, terms: Terms, support: Array) -> Array:
    """A frame is read by name, and only the features in use are needed. The others are zero."""
    if isinstance(Z, Polynomial):
        if Z.names.kind != terms.kind:
            raise ValueError(f"the fit has other terms than {Z!r}; give it the rows of Z")
        z, given = Z._z, Z.names.features
    elif terms.features is not None and frames.is_frame(Z) and not frames.is_series(Z):
        z, given = None, frames.names_of(Z)
    else:
        z, given = dense(Z, "Z")
    if terms.features is not None and given is not None:
        used = terms.used_by(support)
        places = frames.places(given, terms.features, used)
        values = frames.columns_of(Z, places) if z is None else z[:, places]
        z = np.zeros((len(values), terms.width), values.dtype, "F")
        z[:, used] = values
    if z is None or z.ndim != 2 or z.shape[1] != terms.width:
        raise ValueError(
            f"the fit is on a Polynomial, so it takes rows of Z, in an array of shape "
            f"(m, {terms.width}), and not {getattr(z, 'shape', ())}"
        )
    check_finite(z, "Z", terms.features)
    return z


def _distinct(given: Iterable[Hashable], n: int) -> tuple[Hashable, ...]:
    if isinstance(given, str):
        raise TypeError(f"names must have a name for each column, not the text {given!r}")
    names = tuple(given.tolist() if isinstance(given, np.ndarray) else given)
    if len(names) != n:
        raise ValueError(f"names has {len(names)} entries, but there are {n} columns")
    if len(set(names)) < n:
        seen: dict[Hashable, int] = {}
        twice = next(name for j, name in enumerate(names) if seen.setdefault(name, j) != j)
        raise ValueError(f"names has {twice!r} more than once; they must differ")
    return names
