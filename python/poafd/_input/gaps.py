"""What to say when ``missing="drop"`` has left no row to fit."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from .._errors import warn
from .apart import Apart
from .arrays import Array
from .sparse import Checkable

# The number of gaps in each column, by what a message calls it.
Tally = Counter[str]

_MOST_SHOWN = 3


def places(values: Array | Apart | Checkable) -> tuple[Array, Array]:
    """The rows and the columns of the gaps. A vector is one column."""
    if not isinstance(values, Checkable):
        values = np.asarray(values)
        rows, columns = np.nonzero(np.isnan(values if values.ndim == 2 else values[:, None]))
        return rows, columns
    is_coo, major = values.layout == "coo", values.starts_or_rows
    found = np.flatnonzero(np.isnan(values.values if is_coo else values.values[: major[-1]]))
    lines = major[found] if is_coo else np.searchsorted(major, found, side="right") - 1
    across = values.indices[found]
    return (across, lines) if values.layout == "csc" else (lines, across)


def column(argument: str, j: int, names: Sequence[Hashable] | None) -> str:
    """What a message calls a column."""
    return f'column "{names[j]}" of {argument}' if names else f"column {j} of {argument}"


def tally(
    argument: str, values: Array | Apart | Checkable | None, names: Sequence[Hashable] | None = None
) -> Tally:
    """Counts the gaps of a vector or a matrix."""
    if values is None:
        return Counter()
    counts = np.bincount(places(values)[1])
    if len(values.shape) == 1:
        return Counter({argument: int(counts.sum())})
    return Counter(
        {column(argument, int(j), names): int(counts[j]) for j in np.flatnonzero(counts)}
    )


def advice(gaps: Tally) -> str:
    """The end of a message that says that no row is left."""
    worst = [f"{name} ({count})" for name, count in gaps.most_common(_MOST_SHOWN) if count]
    return f"; the most gaps are in {', '.join(worst)}: drop or impute those" if worst else ""


def warn_of_no_rows(gaps: Tally) -> None:
    """For a call that has fitted nothing at all."""
    warn(f"every row has a gap or no weight, so nothing is fitted{advice(gaps)}")


def warn_of_empty_fits(first: str, count: int) -> None:
    """For a call with several fits, of which `count` have no row."""
    rest = f" and {count - 1} more" if count > 1 else ""
    warn(
        f"every row has a gap or no weight for {first}{rest}, so nothing is fitted there, and the "
        "coefficients are zero"
    )
