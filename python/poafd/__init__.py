"""Fast, accurate least squares and greedy column selection by Matrix-POAFD.

`solve` chooses columns in order of importance, `min_norm` gives the minimum-norm solution, and
`lstsq` and `pinv` stand in for NumPy's.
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
    "MinNorm",
    "Solution",
    "Solutions",
    "__version__",
    "lstsq",
    "min_norm",
    "pinv",
    "solve",
    "solve_joint",
    "solve_many",
]

_moved.register()
_threads.register_with_threadpoolctl()

if TYPE_CHECKING:
    from ._api.accumulator import Accumulator
else:

    def __getattr__(name: str) -> Any:
        if name == "Accumulator":
            return importlib.import_module("._api.accumulator", __name__).Accumulator
        if name in ("estimators", "hilbert", "reference"):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
