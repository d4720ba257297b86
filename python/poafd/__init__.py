"""Fast, accurate least squares and greedy column selection by Matrix-POAFD.

`select` finds the columns that matter, and `solve` takes columns in order of importance. `min_norm`
gives the minimum-norm solution, and `lstsq` and `pinv` stand in for NumPy's. In `best_subsets`,
`stepwise` and `nnls` a column can leave again.
"""

import importlib
from typing import TYPE_CHECKING, Any

from . import _moved, _threads
from ._api.drop_ins import lstsq, pinv
from ._api.min_norm import min_norm
from ._api.select import solve, solve_joint, solve_many
from ._core import __version__
from ._errors import AccuracyWarning
from ._results.min_norm import MinNorm
from ._results.solution import Solution, Solutions

__all__ = [
    "Accumulator",
    "AccuracyWarning",
    "Factor",
    "LazyMatrix",
    "MinNorm",
    "NonNegative",
    "Polynomial",
    "Regression",
    "Regressions",
    "RidgePath",
    "Solution",
    "Solutions",
    "Subsets",
    "__version__",
    "best_subsets",
    "factorize",
    "lstsq",
    "min_norm",
    "nnls",
    "pinv",
    "regress",
    "regress_by",
    "rolling",
    "select",
    "solve",
    "solve_joint",
    "solve_many",
    "stepwise",
]

_moved.register()
_threads.register_with_threadpoolctl()

# These are imported when first used, which keeps `import poafd` short.
_HOMES = dict.fromkeys(
    ["NonNegative", "Subsets", "best_subsets", "nnls", "select", "stepwise"], "._api.leaving"
)
_HOMES |= dict.fromkeys(["Regression", "regress"], "._api.regress")
_HOMES |= dict.fromkeys(["Regressions", "regress_by", "rolling"], "._api.regressions")
_HOMES["Accumulator"] = "._api.accumulator"
_HOMES["Factor"] = _HOMES["factorize"] = "._api.factor"
_HOMES["RidgePath"] = "._results.ridge_path"
_HOMES["LazyMatrix"] = _HOMES["Polynomial"] = "._input.dictionaries"

if TYPE_CHECKING:
    from ._api.accumulator import Accumulator
    from ._api.factor import Factor, factorize
    from ._api.leaving import best_subsets, nnls, select, stepwise
    from ._api.regress import regress
    from ._api.regressions import regress_by, rolling
    from ._input.dictionaries import LazyMatrix, Polynomial
    from ._results.non_negative import NonNegative
    from ._results.regression import Regression
    from ._results.regressions import Regressions
    from ._results.ridge_path import RidgePath
    from ._results.subsets import Subsets
else:

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            found = globals()[name] = getattr(importlib.import_module(_HOMES[name], __name__), name)
            return found
        if name in ("estimators", "hilbert", "reference"):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
