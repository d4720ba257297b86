"""The record that a pursuit leaves, which is all that a result holds and pickles."""

from collections.abc import Hashable
from itertools import pairwise
from typing import Any

import numpy as np

from .._errors import warn
from .._input.arrays import Array

# Plain values, and arrays in double precision. The arrays of all solutions lie end to end, as in
# the crate's `Solutions`, and a `Solution` holds its own part of each.
Record = dict[str, Any]

# A change to the keys or their meaning needs a new version, and a conversion from the old ones.
VERSION = 4
_NEW_IN_2 = {"ridge": 0.0, "coding": ()}
# Whether rows with gaps were dropped, and whether the weights are far too large to be counts.
_NEW_IN_3 = {"drops": False, "inflated": False}

# What the displays call the start of a fit without an intercept.
NO_TERM = "(none)"
STOP_REASONS = ("converged", "max_terms", "tolerance", "max_norm", "criterion")
# Weights scaled to a mean of 1 can miss it by this much, even in single precision.
_ROUNDED_SUM = 1e-6
# With weights of this mean, BIC on 1000 rows lets in one column of noise in seven.
_INFLATED_MEAN = 4


def version_of(record: Record) -> int:
    """Version 4 added the keys of absorbed effects. A record without them is of version 3 too."""
    return VERSION if record.get("absorbed") else 3


def upgraded(version: int, record: Record) -> Record:
    """A stored record in today's form."""
    return (_NEW_IN_2 if version < 2 else {}) | (_NEW_IN_3 if version < 3 else {}) | record


def part(record: Record, terms: slice, fits: slice, factor: slice) -> Record:
    """A copy with some terms, the fits before and after them, and their triangle."""
    spans = dict.fromkeys(("support", "ends_step", "values", "projections"), terms)
    spans |= dict.fromkeys(("residual_norms", "coef_norms", "intercepts"), fits)
    spans["factors"] = factor
    return record | {name: record[name][span].copy() for name, span in spans.items()}


def single(record: Record, target: int = 0) -> Record:
    """The record of one solution among those of `record`. A lone one shares its arrays."""
    if len(record["stop_reasons"]) == 1:
        own = dict(record)
    else:
        start, end = record["starts"][target : target + 2].tolist()
        factor = slice(*record["factor_starts"][target : target + 2].tolist())
        own = part(record, slice(start, end), slice(start + target, end + target + 1), factor)
    own["stop_reason"] = STOP_REASONS[own.pop("stop_reasons")[target]]
    del own["starts"], own["factor_starts"]
    for of_all_sizes in "search", "is_cut_short", "rivals_of_best":
        own.pop(of_all_sizes, None)
    if counts := own.pop("own_counts", None):
        own["rows"], own["observations"] = counts[target]
    return own


def step_ends(record: Record) -> Array:
    """The number of terms of one solution after 0, 1, ... steps. `at` can cut the last short."""
    ends = np.flatnonzero(record["ends_step"][:-1]) + 1
    terms = len(record["support"])
    return np.concatenate([[0], ends, [terms]]) if terms else np.zeros(1, int)


def step_names(record: Record) -> list[Hashable]:
    """What to call the start and each step of one solution."""
    steps = (record["support"][start:end].tolist() for start, end in pairwise(step_ends(record)))
    first = "(intercept)" if len(record["intercepts"]) else NO_TERM
    return [first, *(name_of(record, columns) for columns in steps)]


def name_of(record: Record, columns: list[int]) -> Hashable:
    """What to call columns that move together. Several of one factor go by its name."""
    names = record["column_names"] or range(record["columns"])
    if len(columns) == 1:
        name: Hashable = names[columns[0]]
        return name
    owners = {j: name for name, start, end, _ in record["coding"] for j in range(start, end)}
    distinct = list(dict.fromkeys(owners.get(j, names[j]) for j in columns))
    return distinct[0] if len(distinct) == 1 else ", ".join(map(str, distinct))


def _counts(record: Record) -> list[tuple[int, float]]:
    """The rows that have weight and the sum of their weights: for each target, or once for all."""
    return record.get("own_counts") or [(record["rows"], record["observations"])]


def outweighs(record: Record) -> bool:
    """Whether the weights sum to far more than the rows."""
    return any(observations > _INFLATED_MEAN * rows for rows, observations in _counts(record))


def check_observations(record: Record, user: str) -> None:
    """Warns if the weights cannot be counts of rows, which is how `user` reads them."""
    rows, observations = min(_counts(record), key=lambda count: count[1] - count[0])
    if observations < rows * (1 - _ROUNDED_SUM):
        how = "is less than"
    elif record["inflated"]:
        how = "from weights that are not whole numbers is far more than"
    else:
        return
    warn(
        f"{user} counts the sum of the weights as the number of observations, and "
        f"{observations:.6g} {how} the {rows} rows that have weight; unless that is meant, scale "
        "the nonzero weights to a mean of 1"
    )
