"""Dask arrays: tall ones are reduced to a factor in one pass, and wide ones are spread by columns.

Graphs are computed by whichever scheduler is active. This package is imported only once a Dask
array has been seen.
"""

from functools import partial
from typing import Any

from ... import _core
from ..._input import frames
from ..._input.arrays import DType, native_dtype, result_dtype
from ..._input.options import MinNormSettings, Options, flag, refuse_refinement
from ..._input.system import Outline, Targets, check_finite, check_shapes, dense, is_dask
from ..._results.min_norm import MinNorm, presented
from ..._results.record import Record
from ..pursuit import run
from ..rows import min_norm_of
from . import tall, wide_min_norm
from .graphs import check_known_shape
from .supplier import Columns

_TALL = "a tall Dask array, which is read once"
# A factor of up to this many columns is small whatever the number of rows.
_SMALL_FACTOR = 1024
# A larger one pays if X has this many times as many rows.
_LEAST_COMPRESSION = 8


def select(X: Any, Y: Any, function: str, options: Options) -> Record:
    """`solve`, `solve_many` or `solve_joint`, as `function` says."""
    y_name = "y" if function == "solve" else "Y"
    given, weights = Y, options.get("weights")
    Y, targets, dtype = _targets(X, Y, y_name)
    frames.check_same_rows(y=given, weights=weights)
    m, n = X.shape
    outline = Outline(n, 1 if Y.ndim == 1 else Y.shape[1], dtype)
    compresses = n <= _SMALL_FACTOR or m >= _LEAST_COMPRESSION * n
    if m < n or not (compresses or options.get("groups") is not None):

        def by_columns(joint: bool, settings: dict[str, Any]) -> dict[str, Any]:
            y = dense(Y, y_name)[0]
            check_finite(y, y_name, targets.names)
            remote = Columns(X, dtype.kind == "c", settings["n_threads"] or 1).remote()
            return _core.select(remote, y, joint, settings)

        return run(by_columns, function, options, outline)

    refuse_refinement(flag("refine", options.get("refine")), _TALL)
    reduce = partial(tall.state_of, X, Y, weights, targets)

    def by_rows(joint: bool, settings: dict[str, Any]) -> dict[str, Any]:
        return reduce(settings["n_threads"] or 1).select(joint, settings)

    # The weights stay on the workers.
    options = options.copy()
    options["weights"] = None
    record = run(by_rows, function, options, outline)
    return record | {"weighted": weights is not None}


def min_norm(X: Any, Y: Any, settings: MinNormSettings) -> MinNorm:
    """`poafd.min_norm`."""
    Y, targets, dtype = _targets(X, Y, "Y")
    refuse_refinement(settings.refine, "min_norm on a Dask array")
    if X.shape[0] >= X.shape[1]:
        state = tall.state_of(X, Y, None, targets, settings.n_threads or 1)
        return min_norm_of(state, settings, dtype, Y.ndim == 1)
    y = dense(Y, "Y")[0]
    check_finite(y, "Y", targets.names)
    return presented(wide_min_norm.solve(X, y, settings), dtype, settings.method)


def _targets(X: Any, Y: Any, y_name: str) -> tuple[Any, Targets, DType]:
    """Y as a Dask or NumPy array that fits X, its names, and the type of the results."""
    Y, names = (Y, None) if is_dask(Y) else dense(Y, y_name)
    check_known_shape(X, "X")
    check_known_shape(Y, y_name)
    check_shapes(X.shape, Y.shape, y_name)
    dtype = result_dtype(native_dtype(X.dtype, "X"), native_dtype(Y.dtype, y_name))
    return Y, Targets(y_name, names, Y.ndim == 1), dtype
