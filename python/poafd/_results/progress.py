"""The option `progress`: a bar, or the user's callable."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from .._input.system import Names
from .._optional import require


class Report(NamedTuple):
    """What the extension calls.

    After a step it gives the target, the step's columns, the terms so far, the residual norm, and
    from a search for subsets the share that is done. Within a long pass it gives the share of that.
    """

    after_step: Callable[[int, list[int], int, float, float | None], object]
    within_pass: Callable[[float], object]

    def __call__(self, *step: Any) -> None:
        self.after_step(*step)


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

    Any function gives one during a long pass over a matrix that is not stored. It then has no
    `columns`, `done` is the share of the pass, and before the first step the residual norm is NaN.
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
        last = Step(0, (), None, 0, float("nan"))

        def tell(
            target: int, columns: list[int], terms: int, norm: float, done: float | None
        ) -> None:
            nonlocal last
            named = None if names is None else tuple(names[j] for j in columns)
            last = Step(target, tuple(columns), named, terms, norm)
            progress(last if done is None else SearchStep(*last, done))

        def tell_share(done: float) -> None:
            progress(
                SearchStep(*last._replace(columns=(), names=None if names is None else ()), done)
            )

        yield Report(tell, tell_share)
        return
    with require("tqdm.auto").tqdm(total=total, unit=unit, miniters=0) as bar:

        def advance(
            target: int, columns: list[int], terms: int, norm: float, done: float | None
        ) -> None:
            bar.set_postfix_str(f"residual {norm:.4g}", refresh=False)
            bar.update(len(columns) if done is None else max(int(done * bar.total) - bar.n, 0))

        yield Report(advance, lambda done: bar.set_postfix_str(f"pass {done:.0%}"))
        # A pursuit that stops early has still finished.
        bar.total = bar.n
