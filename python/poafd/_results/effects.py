"""The effects of absorbed factors, and their sum for new rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._input import frames, keys
from .._input.arrays import Array
from .._input.keys import Key

# For each factor, its name, the columns of a frame that it has come from, and its levels. Then for
# each pair of factors that is not connected, their places and the set of each of their levels.
# Results store this.
Absorbed = tuple[list[tuple[Hashable, tuple[Hashable, ...], Array]], list[Any]]


def absorbed(given: list[Key], labels: list[Array], unconnected: list[Any]) -> Absorbed:
    """`labels` has the codes that the fitted rows have in each factor."""
    own = zip(given, labels, strict=True)
    return [(key.name, key.columns, key.levels_of(codes)) for key, codes in own], unconnected


def by_level(kept: Absorbed, values: list[Array]) -> dict[Hashable, dict[Hashable, float]]:
    """The member `effects` of a result."""
    found: dict[Hashable, dict[Hashable, float]] = {}
    for place, ((name, _, levels), own) in enumerate(zip(kept[0], values, strict=True)):
        pairs = zip(keys.listed(levels), own.tolist(), strict=True)
        found[place if name in found else name] = dict(pairs)
    return found


def of_rows(kept: Absorbed | None, values: list[Array], X: Any, labels: Any, rows: int) -> Any:
    """The sum of the effects in each row. It is NaN where the fit does not determine that."""
    if kept is None:
        if labels is not None:
            raise ValueError("the fit has absorbed nothing; leave absorb out")
        return 0.0
    factors, unconnected = kept
    given = keys.read("absorb", labels, X, rows)
    if labels is None and frames.is_frame(X) and all(columns for _, columns, _ in factors):
        given = [keys.by_name("the fit", X, *columns) for _, columns, _ in factors]
    if len(given) != len(factors):
        count = "1 factor" if len(factors) == 1 else f"{len(factors)} factors"
        raise ValueError(
            f"the fit has absorbed {count}, whose effects are part of a fitted value; pass the "
            "labels of the rows as absorb=, or take X @ coef for the part of the columns"
        )
    places = [_places(key, levels) for key, (_, _, levels) in zip(given, factors, strict=True)]
    total = sum(np.r_[own, np.nan][at] for own, at in zip(values, places, strict=True))
    for (first, second), (first_sets, second_sets) in unconnected:
        total = np.where(first_sets[places[first]] == second_sets[places[second]], total, np.nan)
    return total


def _places(key: Key, levels: Array) -> Array:
    """The place of each row's label among the fit's `levels`, or -1."""
    known = {level: place for place, level in enumerate(keys.listed(levels))}
    codes, rows = np.unique(key.codes, return_inverse=True)
    present = keys.listed(key.levels_of(codes[codes != keys.NO_LABEL]))
    found: Array = np.array([*(known.get(level, -1) for level in present), -1])[rows]
    return found
