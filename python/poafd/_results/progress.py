"""The option `progress`: a bar, or the user's callable."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from .._input.system import Names
from .._optional import require

# What the extension calls: the target, the step's columns, the terms so far, the residual norm.
Report = Callable[[int, list[int], int, float], object]


class Step(NamedTuple):
    """What a `progress` callable is given after each step.

    Attributes
    ----------
    target : int
        The column of Y in `solve_many`, whose targets report in no fixed order. Otherwise 0.
    columns : tuple of int
        The columns that have just entered: one, or those of a group.
    names : tuple or None
        Their names, if X is a data frame.
    terms : int
        How many columns are now in.
    residual_norm : float
        As the pursuit knows it, before refinement.
    """

    target: int
    columns: tuple[int, ...]
    names: tuple[Hashable, ...] | None
    terms: int
    residual_norm: float


@contextmanager
def reporting(progress: Any, names: Names, total: int | None) -> Iterator[Report]:
    """The callback for `progress`, which is a callable or True. `total` terms fill the bar."""
    if callable(progress):

        def tell(target: int, columns: list[int], terms: int, residual_norm: float) -> None:
            named = None if names is None else tuple(names[j] for j in columns)
            progress(Step(target, tuple(columns), named, terms, residual_norm))

        yield tell
        return
    with require("tqdm.auto").tqdm(total=total, unit=" columns") as bar:

        def advance(target: int, columns: list[int], terms: int, residual_norm: float) -> None:
            bar.set_postfix_str(f"residual {residual_norm:.4g}", refresh=False)
            bar.update(len(columns))

        yield advance
        # A pursuit that stops early has still finished.
        bar.total = bar.n
