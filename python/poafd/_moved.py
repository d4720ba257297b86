"""Stands in for the private modules that pickles of version 1 name."""

import importlib
import sys
from typing import Any

_MODULES = ("_drop_ins", "_min_norm", "_progress", "_select", "_summary")
_HOMES = {
    "_api.drop_ins": ("lstsq", "pinv"),
    "_api.min_norm": ("min_norm",),
    "_api.select": ("solve", "solve_joint", "solve_many"),
    "_results.progress": ("Step",),
    "_results.summary": ("Row", "Summary"),
}


def register() -> None:
    """Lets `pickle` find this module under each of those names."""
    sys.modules.update({f"poafd.{name}": sys.modules[__name__] for name in _MODULES})


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"poafd.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
