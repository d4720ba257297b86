"""One pursuit, wherever X is: its options go in, and its record and warnings come out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core import Selection
from .._errors import warn
from .._input.arrays import Array
from .._input.coding import Coding
from .._input.columns import Columns
from .._input.options import Options, checked
from .._input.system import Outline
from .._results.record import Record, check_observations, outweighs

# Takes the function and the checked options, and returns what the extension does.
Pursue = Callable[[Selection, dict[str, Any]], dict[str, Any]]

# These only ever add columns.
FORWARD = (Selection.SOLVE, Selection.SOLVE_MANY, Selection.SOLVE_JOINT)
ONE_TARGET = (Selection.SOLVE, Selection.SELECT, Selection.BEST_SUBSETS, Selection.STEPWISE)
# These give each target its own rows, where some are missing.
EACH_TARGET = (Selection.SOLVE_MANY, Selection.NNLS)

# Looked up, because NumPy takes microseconds to make `dtype.name`.
_DTYPE_NAMES = {"f": "float32", "d": "float64", "F": "complex64", "D": "complex128"}
# A fit with this share of as many coefficients as rows is near an exact one.
_NEARLY_ALL = 0.8
# Fewer rows than this that stand for repeated observations, as cell means do, may well be fitted in
# full.
_FEW_CELLS = 20


class Intake(NamedTuple):
    """The weights and gaps of rows that have been compressed before the pursuit."""

    is_weighted: bool
    drops: bool
    # Whether some weight is no whole number. It is asked only where that matters.
    has_fractions: Callable[[], bool]


def has_fractions(weights: Array | None) -> bool:
    """Whether some weight is no whole number."""
    return weights is not None and bool((np.floor(weights) < weights).any())


def run(
    pursue: Pursue,
    function: Selection,
    options: Options,
    outline: Outline,
    own: dict[str, Any],
    intake: Intake | None = None,
) -> Record:
    """What every kind of input shares.

    `own` has the options that only this `function` takes, and the package's own: a caller that
    wants the path, and not the least residual at its end, can do without the `audit`, and
    `rescaled` widens the default `rcond` to the rounding that a scaler can leave. One that takes a
    subset `by_size` is not warned about the default criterion.
    """
    if function in ONE_TARGET and outline.targets != 1:
        remedy = "use solve_many for a support each, or solve_joint for one support"
        remedy = remedy if function == Selection.SOLVE else "call it for each"
        raise ValueError(f"y has {outline.targets} columns, and {function} takes one; {remedy}")
    settings = checked(options, outline)
    settings.update({"audit": True, "rescaled": False, "absorb": []} | own)
    if function == Selection.SELECT and settings["min_share"] is None:
        settings["criterion"] = settings["criterion"] or "ric"
    if function == Selection.STEPWISE:
        settings["start"] = _start(settings["start"], outline)
    if function == Selection.NNLS and options.get("groups") is None:
        settings["groups"] = None
    weights, drops = settings["weights"], settings["missing"] == "drop"
    intake = intake or Intake(weights is not None, drops, lambda: has_fractions(weights))
    record: Record = _reported(pursue, function, settings, outline) | {
        "dtype": _DTYPE_NAMES[outline.dtype.char],
        "joint": function == Selection.SOLVE_JOINT,
        "weighted": intake.is_weighted,
        "drops": intake.drops,
        "ridge": settings["ridge"],
        "criterion": settings["criterion"] if settings["min_share"] is None else "min_share",
        "searched": function not in FORWARD,
        "column_names": outline.names,
        "coding": _coding_in_use(outline, options.get("exclude")),
    }
    if function == Selection.NNLS:
        _check_baselines(record["coding"], set(settings["exclude"]))
        return record | {"columns": outline.columns, "flat": outline.is_flat}
    record["inflated"] = intake.is_weighted and outweighs(record) and intake.has_fractions()
    if missed := record.pop("attainable"):
        _warn_of_excess(missed, record)
    if caveat := record.pop("caveat"):
        warn(caveat)
    choosable = outline.columns - len(settings["exclude"])
    if settings["criterion"] is not None:
        _check_criterion(settings, record, choosable)
    elif "search" in record and record["search"][1] in ("bic", "ebic") and not own.get("by_size"):
        check_observations(record, "the criterion")
    return record


def _coding_in_use(outline: Outline, exclude: Any) -> Coding:
    """`predict` checks a factor that was left with no column, unless the caller has excluded it."""
    if exclude is None or all(start < end for _, start, end, _ in outline.coding):
        return outline.coding
    barred = Columns(outline.columns, outline.names, outline.coding).names("exclude", exclude)
    return tuple(own for own in outline.coding if own[1] < own[2] or own[0] not in barred)


def _check_baselines(coding: Coding, excluded: set[int]) -> None:
    """Beside an intercept, a sign constraint says that no level lies below the baseline."""
    baselines = [
        f'{levels[0]!r} in column "{name}"'
        for name, start, end, levels in coding
        if len(levels) > end - start and not excluded.issuperset(range(start, end))
    ]
    if baselines:
        warn(
            f"nnls lets no level of a factor lie below its baseline ({', '.join(baselines)}), so "
            "the fit depends on which level comes first; to choose the constraint, pass indicator "
            "columns: one for every level leaves the levels free"
        )


def _start(given: Any, outline: Outline) -> Any:
    if given is None or isinstance(given, str) and given == "all":
        return given
    return Columns(outline.columns, outline.names, outline.coding).indices("start", given)


def _reported(
    pursue: Pursue, function: Selection, settings: dict[str, Any], outline: Outline
) -> Record:
    if settings["progress"] is False:
        return pursue(function, settings | {"progress": None})
    from .._results.progress import reporting

    total, unit = settings["max_terms"], " columns"
    if function in (Selection.SELECT, Selection.BEST_SUBSETS):
        total, unit = 100, "%"
    elif total is not None and function != Selection.STEPWISE:
        total = total if settings["rule"] == "mp" else min(total, outline.columns)
        total *= outline.targets if function == Selection.SOLVE_MANY else 1
    with reporting(settings["progress"], outline.names, total, unit) as report:
        return pursue(function, settings | {"progress": report})


def _warn_of_excess(missed: list[tuple[int, float]], record: Record) -> None:
    """`missed` has each target that is short of its least residual norm, with that norm."""
    (target, least), count = missed[0], len(record["stop_reasons"])
    reached = record["residual_norms"][record["starts"][target + 1] + target]
    which = f" for {len(missed)} of {count} targets, the first being {target}" if count > 1 else ""
    warn(
        f"this is not a least-squares solution{which}: the columns chosen are so nearly dependent "
        f"that the residual norm stays at {reached:.3g}, where others reach {least:.3g}; stop "
        "earlier (max_terms, max_norm), raise rcond to keep such columns out, or use min_norm"
    )


def _check_criterion(settings: dict[str, Any], record: Record, choosable: int) -> None:
    """Warns where the criterion does not mean what the caller will take it to."""
    named, rows = f'criterion="{settings["criterion"]}"', record["rows"]
    remedy = "give max_terms, or use cross-validation (poafd.estimators.POAFDRegressorCV)"
    if settings["criterion"] != "ric":
        check_observations(record, named)
        remedy = f'use criterion="ric" or poafd.select, {remedy}'
    if settings["criterion"] in ("aic", "bic") and choosable >= rows > 0:
        warn(
            f"{named} tends to run on to an exact fit of the noise when there are as many columns "
            f"({choosable}) as rows ({rows}) or more, and 'ebic' can too; {remedy}"
        )
        return
    sizes = np.diff(record["starts"])
    sizes = sizes[[record["search"][3]]] if record.get("search") else sizes
    counts, observations = np.transpose(
        record.get("own_counts") or [(rows, record["observations"])]
    )
    free = counts - int(settings["intercept"])
    ran_on = (choosable >= free) & (sizes >= _NEARLY_ALL * free)
    ran_on &= (sizes > len(settings["include"])) & (
        (counts >= _FEW_CELLS) | (observations < 1.5 * counts)
    )
    for k in np.flatnonzero(ran_on)[:1]:
        which = f" for target {k}" if len(sizes) > 1 else ""
        warn(
            f"{named} has let {sizes[k]} columns in{which}, with only "
            f"{counts[k % len(counts)]:.0f} rows, so the fit is nearly exact whatever the noise; "
            f"{remedy}"
        )
