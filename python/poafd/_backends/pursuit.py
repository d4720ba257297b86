"""One pursuit, wherever X is: its options go in, and its record and warnings come out."""

from collections.abc import Callable
from typing import Any

from .._errors import warn
from .._input.columns import Columns
from .._input.options import Options, checked
from .._input.system import Outline
from .._results.record import Record, check_observations

# Takes the name of the function and the checked options, and returns what the extension does.
Pursue = Callable[[str, dict[str, Any]], dict[str, Any]]

ONE_TARGET = ("solve", "best_subsets", "stepwise")
# These give each target its own rows, where some are missing.
EACH_TARGET = ("solve_many", "nnls", "min_norm")

# Looked up, because NumPy takes microseconds to make `dtype.name`.
_DTYPE_NAMES = {"f": "float32", "d": "float64", "F": "complex64", "D": "complex128"}


def run(
    pursue: Pursue,
    function: str,
    options: Options,
    outline: Outline,
    own: dict[str, Any],
) -> Record:
    """What every kind of input shares.

    `own` has the options that only this `function` takes, and the package's own: a caller that
    wants the path, and not the least residual at its end, can do without the `audit`, and
    `rescaled` widens the default `rcond` to the rounding that a scaler can leave.
    """
    if function in ONE_TARGET and outline.targets != 1:
        remedy = "use solve_many for a support each, or solve_joint for one support"
        remedy = remedy if function == "solve" else "call it for each"
        raise ValueError(f"y has {outline.targets} columns, and {function} takes one; {remedy}")
    settings = checked(options, outline)
    settings.update({"audit": True, "rescaled": False} | own)
    if function == "stepwise":
        settings["start"] = _start(settings["start"], outline)
    if function == "nnls" and options.get("groups") is None:
        settings["groups"] = None
    record: Record = _reported(pursue, function, settings, outline) | {
        "dtype": _DTYPE_NAMES[outline.dtype.char],
        "joint": function == "solve_joint",
        "weighted": settings["weights"] is not None,
        "ridge": settings["ridge"],
        "column_names": outline.names,
        "coding": outline.coding,
    }
    if function == "nnls":
        return record | {"columns": outline.columns, "flat": outline.is_flat}
    if missed := record.pop("attainable"):
        _warn_of_excess(missed, record)
    if caveat := record.pop("caveat"):
        warn(caveat)
    if settings["criterion"] is not None:
        _check_criterion(settings["criterion"], record, outline.columns - len(settings["exclude"]))
    elif function == "best_subsets" and not settings["ridge"]:
        check_observations(record, "the criterion")
    return record


def _start(given: Any, outline: Outline) -> Any:
    if given is None or isinstance(given, str) and given == "all":
        return given
    return Columns(outline.columns, outline.names, outline.coding).indices("start", given)


def _reported(pursue: Pursue, function: str, settings: dict[str, Any], outline: Outline) -> Record:
    if settings["progress"] is False:
        return pursue(function, settings | {"progress": None})
    from .._results.progress import reporting

    total, unit = settings["max_terms"], " columns"
    if function == "best_subsets":
        total, unit = 100, "%"
    elif total is not None and function != "stepwise":
        total = total if settings["rule"] == "mp" else min(total, outline.columns)
        total *= outline.targets if function == "solve_many" else 1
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


def _check_criterion(criterion: str, record: Record, choosable: int) -> None:
    """Warns where the criterion does not mean what the caller will take it to."""
    check_observations(record, f'criterion="{criterion}"')
    if criterion != "ebic" and choosable >= record["rows"] > 0:
        warn(
            f'criterion="{criterion}" tends to run on to an exact fit of the noise when there are '
            f"as many columns ({choosable}) as rows ({record['rows']}) or more; use "
            'criterion="ebic", or cross-validation (poafd.estimators.POAFDRegressorCV)'
        )
