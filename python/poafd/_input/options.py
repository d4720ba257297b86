"""Checks of the options' types. The crate checks how they go together."""

import numbers
import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Literal, TypedDict

import numpy as np

from .arrays import DOUBLE, Array
from .coding import Wanted
from .columns import Columns
from .system import Outline, dense

Rule = Literal["poafd", "omp", "mp"]
Criterion = Literal["aic", "bic", "ebic", "ric"]
Missing = Literal["raise", "drop"]
Search = Literal["auto", "swap", "exact"]
Direction = Literal["both", "backward"]
Method = Literal["auto", "two-step", "one-step"]


class Options(TypedDict, total=False):
    """The keyword arguments of `solve`."""

    max_terms: int | None
    tol: float | None
    rtol: float | None
    max_norm: float | None
    rule: Rule
    rcond: float | None
    refine: bool | None
    n_threads: int | None
    intercept: bool
    weights: Any
    ridge: float
    missing: Missing
    include: Iterable[Hashable] | None
    exclude: Iterable[Hashable] | None
    groups: Iterable[Hashable] | None
    criterion: Criterion | None
    min_share: float | None
    progress: bool | Callable[[Any], object]
    column_norms: Any


class MinNormSettings:
    """The options of `min_norm`, checked. `weights` stay as they were given."""

    def __init__(
        self,
        method: Any = "auto",
        rcond: Any = None,
        refine: Any = None,
        n_threads: Any = None,
        intercept: Any = False,
        weights: Any = None,
        ridge: Any = 0.0,
        missing: Any = "raise",
        covariance: Any = False,
    ) -> None:
        self.method = choice("method", method, ("auto", "two-step", "one-step"))
        self.rcond, self.refine = size("rcond", rcond), flag("refine", refine)
        self.n_threads, self.weights = count("n_threads", n_threads, 1), weights
        self.intercept, self.covariance = (
            bool(flag("intercept", intercept)),
            bool(flag("covariance", covariance)),
        )
        self.ridge, self.missing = size("ridge", ridge) or 0.0, missing_rule(missing)

    def request(self, **changes: Any) -> dict[str, Any]:
        """As the extension takes them: by default without weights."""
        return vars(self) | {"weights": None} | changes

    def refuse_regression(self, kind: str) -> None:
        """Refuses all options that change the problem, on a route that has none of them."""
        given = vars(self) | {
            "weights": self.weights is not None,
            "missing": self.missing == "drop",
        }
        for name in ("intercept", "weights", "ridge", "missing", "covariance"):
            if given[name]:
                raise refusal(name, kind)


def refusal(option: str, kind: str) -> ValueError:
    """The error for an option that some kind of input cannot serve."""
    return ValueError(f"{option} cannot be used with {kind}; leave it out")


def missing_rule(value: Any) -> str:
    """The option `missing`."""
    return choice("missing", value, ("raise", "drop"))


def size(name: str, value: Any) -> float | None:
    """A real number that is not negative, or None."""
    if value is None:
        return None
    value = value[()] if isinstance(value, np.ndarray) else value
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not float(value) >= 0:
        raise ValueError(f"{name} must be zero or more, not {value}")
    return float(value)


def count(name: str, value: Any, least: int = 0) -> int | None:
    """An integer of at least `least`, or None."""
    if value is None:
        return None
    value = value[()] if isinstance(value, np.ndarray) else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value}")
    return min(int(value), sys.maxsize)


def flag(name: str, value: Any) -> bool | None:
    """True, False or None."""
    if value is None:
        return None
    if not isinstance(value, (numbers.Integral, np.bool_)) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """One of `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(f'"{choice}"' for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, not {value!r}")
    return value


def refuse_refinement(refine: bool | None, kind: str) -> None:
    """Refuses ``refine=True`` on a route that has no extra-precise pass."""
    if refine:
        raise refusal("refine=True", kind)


def row_weights(weights: Any) -> Array | None:
    """Contiguous and in double precision. The crate checks their length and values."""
    if weights is None:
        return None
    values, _ = dense(weights, "weights")
    if values.ndim != 1 or values.dtype.kind == "c":
        raise ValueError("weights must be a vector of real numbers, one for each row")
    return np.require(values, DOUBLE, ("C", "A"))


def _progress(value: Any) -> Any:
    """A callable, True for a bar, or False."""
    if callable(value):
        return value
    if value is not None and not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"progress must be True, False or a callable, not {value!r}")
    return bool(value)


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "max_terms": count,
    "tol": size,
    "rtol": size,
    "max_norm": size,
    "rule": lambda name, value: choice(name, value, ("poafd", "omp", "mp")),
    "rcond": size,
    "refine": flag,
    "n_threads": lambda name, value: count(name, value, 1),
    "intercept": lambda name, value: bool(flag(name, value)),
    "weights": lambda _, value: row_weights(value),
    "ridge": lambda name, value: size(name, value) or 0.0,
    "missing": lambda _, value: missing_rule(value),
    "criterion": lambda name, value: choice(name, value, ("aic", "bic", "ebic", "ric")),
    "min_share": size,
    "progress": lambda _, value: _progress(value),
}
_BY_COLUMN = ("include", "exclude", "groups")
_DEFAULTS: dict[str, Any] = dict.fromkeys([*_CHECKS, *_BY_COLUMN]) | {
    "rule": "poafd",
    "intercept": False,
    "ridge": 0.0,
    "missing": "raise",
    "include": (),
    "exclude": (),
    "progress": False,
}


def checked(options: Options, outline: Outline) -> dict[str, Any]:
    """All options but `progress` as the extension takes them."""
    settings, by_column = _DEFAULTS.copy(), bool(outline.coding)
    for name, value in options.items():
        if name == "column_norms" and value is None:
            continue
        if name not in _DEFAULTS:
            raise TypeError(f"there is no option {name!r}")
        if name in _BY_COLUMN:
            by_column |= value is not None
        elif value is not _DEFAULTS[name]:
            settings[name] = _CHECKS[name](name, value)
    if by_column:
        columns = Columns(outline.columns, outline.names, outline.coding)
        settings |= columns.resolve(*map(options.get, _BY_COLUMN))
    if (
        settings["groups"] is not None
        and options.get("groups") is None
        and settings["rule"] != "poafd"
    ):
        raise refusal(f'rule="{settings["rule"]}"', "a factor of several levels, which is a group")
    return settings


def wanted_by(intercept: Any, missing: Any, weights: Any, together: bool) -> Wanted:
    """From the options as they were given."""
    drops = missing_rule(missing) == "drop"
    return Wanted(bool(flag("intercept", intercept)), drops, row_weights(weights), together)


def refuse_precision(settings: MinNormSettings, kind: str) -> None:
    """Refuses `refine` and `rcond` on a route that only iterates."""
    refuse_refinement(settings.refine, kind)
    if settings.rcond is not None:
        raise ValueError(f"rcond cannot be used with {kind}, which has no cutoff; leave it out")
