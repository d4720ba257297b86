"""The effects of absorbed factors, and their sum for new rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from .._input import frames, keys
from .._input.arrays import Array
from .._input.keys import Key
from .._input.system import is_dask
from .record import Record

# For each factor, its name, the columns of a frame that it has come from, and its levels. Then for
# each pair of factors that is not connected, their places and the set of each of their levels.
# Results store this.
Absorbed = tuple[list[tuple[Hashable, tuple[Hashable, ...], Array]], list[Any]]


def with_levels(record: Record, given: list[Key]) -> Record:
    """The extension's record, with the values as its "effects" and the rest as its "absorbed"."""
    record, found = dict(record), record["effects"]
    own = zip(given, found, strict=True)
    factors = [(key.name, key.columns, key.levels_of(codes)) for key, (codes, _) in own]
    kept = factors, record.pop("unconnected")
    return record | {
        "effects": [values for _, values in found],
        "absorbed": kept if given else None,
    }


def of_selection(record: Record) -> list[Array]:
    """A selection keeps the effects of its "effect_columns" and of the target, end to end."""
    if not record.get("absorbed"):
        return []
    columns = record["effect_columns"]
    amounts = np.r_[np.zeros(len(columns)), 1]
    amounts[np.searchsorted(columns, record["support"])] = -record["values"][:, 0]
    return [amounts @ values.reshape(len(amounts), -1) for values in record["effects"]]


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
    if is_dask(X):
        raise ValueError("absorbed effects cannot be added to a Dask array; compute it first")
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
    by_name = {key.name: key for key in given}
    if len(by_name) == len(given) and by_name.keys() == {name for name, _, _ in factors}:
        given = [by_name[name] for name, _, _ in factors]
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
