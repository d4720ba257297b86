"""The arguments of `regress` as one system, with its weights and its labels."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import non_finite
from .._optional import require
from . import frames, keys, wrappers
from .arrays import Array
from .coding import Wanted, spans
from .formula import Transform, fitted, parse
from .keys import Key
from .options import row_weights
from .system import System, dense


class Data(NamedTuple):
    """What is fitted, and what a result must know to read such data again."""

    system: System
    intercept: bool
    weights: Array | None
    absorb: list[Key]
    cluster: list[Key]
    # The columns of the matrix that each factor, spline or other term has become.
    terms: dict[Hashable, list[int]]
    transform: Transform | None
    # The columns of the frame that have been named for the target and for the weights.
    named: dict[str, Hashable]


def is_named(value: Any) -> bool:
    """Whether the target or the weights are given as the name of a column."""
    return isinstance(value, str)


def read(
    X: Any, y: Any, intercept: bool, weights: Any, absorb: Any, cluster: Any, drops: bool
) -> Data:
    """X may be a formula, and y is then its frame."""
    text, X = (X, y) if isinstance(X, str) else (None, X)
    X, y, weights = (wrappers.unwrapped(part) for part in (X, None if text else y, weights))
    if text is not None:
        require("formulaic")
        X = require("pandas").DataFrame(X) if isinstance(X, Mapping) else X
        if not frames.is_frame(X) or frames.is_series(X):
            raise TypeError(f"the formula {text!r} needs a data frame, not {type(X).__name__}")
    elif not hasattr(X, "shape"):
        X = dense(X, "X")[0]
    if not X.shape:
        raise ValueError("X must have two axes, but it has none")
    named = {name: part for name, part in [("y", y), ("weights", weights)] if is_named(part)}
    y, weights = (
        keys.column(name, X, named[name]) if name in named else part
        for name, part in [("y", y), ("weights", weights)]
    )
    frames.check_same_rows(X=X, y=y, weights=weights)
    m, row_values = X.shape[0], row_weights(weights)
    if row_values is not None and len(row_values) != m:
        raise ValueError(f"X has {m} rows, but weights has {len(row_values)}; they must be equal")
    factors, ways = keys.read("absorb", absorb, X, m), keys.read("cluster", cluster, X, m)
    taken = [*named.values(), *(name for own in factors + ways for name in own.columns)]
    if text is None:
        wanted = Wanted(intercept or bool(factors), drops, row_values, True)
        system = of_table(keys.without(X, taken), y, wanted, factors, ways)
        if frames.is_frame(X) and not system.shape[1]:
            system.names = ()
        own = spans(system.names or (), system.coding)
        terms = {name: list(span) for name, span in own}
        return Data(system, intercept, row_values, factors, ways, terms, None, named)
    formula = parse(text, X, taken, intercept, bool(factors))
    factors = [keys.by_name("the formula", X, *names) for names in formula.absorbed] + factors
    unused = _lacks_label(factors, ways, drops)
    if row_values is not None and drops:
        unused = unused | np.isnan(row_values) | (row_values == 0)
    x, y, transform = fitted(formula, X, np.flatnonzero(unused), drops)
    if row_values is not None and drops and (weightless := row_values == 0).any():
        # Such rows have been kept from the transforms, but are not to count as gaps.
        x[weightless], y[weightless] = 0, 0
    system = System(x, y, "y")
    system.names, terms = transform.terms()
    system.targets.names = (str(formula.sides.lhs),)
    return Data(system, formula.intercept, row_values, factors, ways, terms, transform, named)


def of_table(X: Any, y: Any, wanted: Wanted, absorb: list[Key], cluster: list[Key]) -> System:
    """A level of a factor in X gets no column if all its rows lack a label."""
    values, names = dense(y, "y")
    if values.ndim == 2 and values.shape[1] != 1:
        raise ValueError(f"y has {values.shape[1]} columns, and must have one; call it for each")
    lacks = _lacks_label(absorb, cluster, wanted.drops)
    if values.shape[:1] == lacks.shape and lacks.any():
        values = np.where(lacks & ~np.isinf(values.ravel()), np.nan, values.ravel())
    system = System(X, values, "y", wanted, in_place=True)
    system.targets.names = names
    return system


def _lacks_label(absorb: list[Key], cluster: list[Key], drops: bool) -> Array:
    """A flag for each row, or a single false one."""
    found = np.zeros((), bool)
    for option, own in [("absorb", own) for own in absorb] + [("cluster", own) for own in cluster]:
        if own.codes.max(initial=0) == keys.NO_LABEL:
            if not drops:
                row, names = int(own.codes.argmax()), own.columns and (own.name,)
                raise ValueError(non_finite(option, row, None, np.nan, names))
            found = found | keys.gaps([own])
    return found
