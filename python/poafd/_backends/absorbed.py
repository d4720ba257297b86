"""A search among columns, once the effects of some factors have been taken out of them."""

from functools import partial
from typing import Any

from .. import _core
from .._input import regression
from .._input.options import Options, flag, missing_rule, refusal
from .._input.system import is_dask, is_unstored
from .._results.effects import with_levels
from .._results.record import Record
from .pursuit import run


def search(
    X: Any, y: Any, function: _core.Selection, options: Options, own: dict[str, Any], absorb: Any
) -> Record:
    """The record of `select` or `best_subsets`."""
    if is_dask(X) or is_unstored(X):
        raise refusal("absorb", "an X that is not stored in memory")
    if isinstance(X, str):
        raise TypeError(f"{function} takes no formula; X must hold numbers")
    intercept, drops = flag("intercept", options["intercept"]), missing_rule(options["missing"])
    data = regression.read(X, y, bool(intercept), options["weights"], absorb, None, drops == "drop")
    system, options = data.system, options.copy()
    options["weights"] = data.weights
    own = own | {"absorb": [key.codes for key in data.absorb]}
    try:
        pursue = partial(_core.select, system.x, system.y)
        record = run(pursue, function, options, system.outline(), own)
    except _core.NonFiniteError as error:
        raise system.targets.located(error, system.names) from None
    return with_levels(record, data.absorb) if data.absorb else record
