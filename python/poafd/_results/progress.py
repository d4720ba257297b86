"""The option `progress`: a bar, or the user's callable."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from .._input.system import Names
from .._optional import require

# What the extension calls: the target, the step's columns, the terms so far, the residual norm,
# and from a search for subsets the share that is done.
Report = Callable[[int, list[int], int, float, float | None], object]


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


class SearchStep(NamedTuple):
    """What a `progress` callable of `best_subsets` is given, many times a second.

    The fields of `Step` are those of the subset that has last been improved, where the residual
    norm includes any ridge term. `done` is a rough share of the search, and 1 at its end.
    """

    target: int
    columns: tuple[int, ...]
    names: tuple[Hashable, ...] | None
    terms: int
    residual_norm: float
    done: float


@contextmanager
def reporting(progress: Any, names: Names, total: int | None, unit: str) -> Iterator[Report]:
    """The callback for `progress`, a callable or True. `total` of a `unit` fill the bar."""
    if callable(progress):

        def tell(
            target: int, columns: list[int], terms: int, norm: float, done: float | None
        ) -> None:
            named = None if names is None else tuple(names[j] for j in columns)
            step = Step(target, tuple(columns), named, terms, norm)
            progress(step if done is None else SearchStep(*step, done))

        yield tell
        return
    with require("tqdm.auto").tqdm(total=total, unit=unit, miniters=0) as bar:

        def advance(
            target: int, columns: list[int], terms: int, norm: float, done: float | None
        ) -> None:
            bar.set_postfix_str(f"residual {norm:.4g}", refresh=False)
            bar.update(len(columns) if done is None else max(int(done * bar.total) - bar.n, 0))

        yield advance
        # A pursuit that stops early has still finished.
        bar.total = bar.n
