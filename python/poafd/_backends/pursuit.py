"""One pursuit, wherever X is: its options go in, and its record and warnings come out."""

from collections.abc import Callable
from typing import Any

from .._errors import warn
from .._input.options import Options, checked
from .._input.system import Outline
from .._results.record import Record, check_observations

# Takes `joint` and the checked options, and returns what the extension does.
Pursue = Callable[[bool, dict[str, Any]], dict[str, Any]]

# Looked up, because NumPy takes microseconds to make `dtype.name`.
_DTYPE_NAMES = {"f": "float32", "d": "float64", "F": "complex64", "D": "complex128"}


def run(
    pursue: Pursue,
    function: str,
    options: Options,
    outline: Outline,
    *,
    audit: bool = True,
    rescaled: bool = False,
) -> Record:
    """What every kind of input shares."""
    if function == "solve" and outline.targets != 1:
        raise ValueError(
            f"y has {outline.targets} columns, and solve takes one; use solve_many for a support "
            "each, or solve_joint for one support"
        )
    settings = checked(options, outline.columns, outline.names)
    settings["audit"], settings["rescaled"] = audit, rescaled
    joint, progress = function != "solve_many", settings["progress"]
    if progress is False:
        settings["progress"] = None
        record = pursue(joint, settings)
    else:
        from .._results.progress import reporting

        most = settings["max_terms"]
        if most is not None:
            most = most if settings["rule"] == "mp" else min(most, outline.columns)
            most *= 1 if joint else outline.targets
        with reporting(progress, outline.names, most) as report:
            record = pursue(joint, settings | {"progress": report})
    if missed := record.pop("attainable"):
        _warn_of_excess(missed, record)
    if caveat := record.pop("caveat"):
        warn(caveat)
    if settings["criterion"] is not None:
        _check_criterion(settings["criterion"], record, outline.columns - len(settings["exclude"]))
    return record | {
        "dtype": _DTYPE_NAMES[outline.dtype.char],
        "joint": function == "solve_joint",
        "weighted": settings["weights"] is not None,
        "column_names": outline.names,
    }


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
