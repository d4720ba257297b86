"""Dask arrays: tall ones are reduced to a factor in one pass, and wide ones are spread by columns.

Graphs are computed by whichever scheduler is active. This package is imported only once a Dask
array has been seen.
"""

from functools import partial
from typing import Any

import numpy as np

from ... import _core
from ..._core import Selection
from ..._input import frames
from ..._input.arrays import native_dtype, result_dtype
from ..._input.options import MinNormSettings, Options, flag, missing_rule, refuse_refinement, size
from ..._input.system import Outline, Targets, check_finite, check_shapes, dense, is_dask, labels_of
from ..._input.wrappers import bare
from ..._results.min_norm import MinNorm, presented
from ..._results.record import Record
from ..pursuit import EACH_TARGET, FORWARD, ONE_TARGET, Intake, run
from ..rows import min_norm_of
from . import tall, wide_min_norm
from .graphs import check_known_shape
from .supplier import Columns

_TALL = "a tall Dask array, which is read once"
_WIDE = "a wide Dask array, which is spread by columns"
# A factor of up to this many columns is small whatever the number of rows.
_SMALL_FACTOR = 1024
# A larger one pays if X has this many times as many rows.
_LEAST_COMPRESSION = 8


def select(X: Any, Y: Any, function: Selection, options: Options, own: dict[str, Any]) -> Record:
    """Any selection, as `function` says."""
    y_name = "y" if function in ONE_TARGET else "Y"
    weights, missing = options.get("weights"), missing_rule(options.get("missing", "raise"))
    frames.check_same_rows(X=X, y=Y, weights=weights)
    X, Y, targets, outline = _arrays(X, Y, y_name)
    m, n = X.shape
    needs_rows = [
        name
        for name, is_set in [
            (str(function), function not in FORWARD),
            ("missing", missing == "drop"),
            ("ridge", size("ridge", options.get("ridge"))),
        ]
        if is_set
    ]
    if m < n and needs_rows:
        raise ValueError(f"{needs_rows[0]} cannot be used with {_WIDE}; compute it first")
    compresses = n <= _SMALL_FACTOR or m >= _LEAST_COMPRESSION * n
    if m < n or not (compresses or needs_rows or options.get("groups") is not None):

        def by_columns(function: Selection, settings: dict[str, Any]) -> dict[str, Any]:
            y = dense(Y, y_name)[0]
            check_finite(y, y_name, targets.names)
            remote = Columns(X, outline.dtype.kind == "c", settings["n_threads"] or 1).remote()
            return _core.select(remote, y, function, settings)

        return run(by_columns, function, options, outline, own)
    refuse_refinement(flag("refine", options.get("refine")), _TALL)
    if function in EACH_TARGET:
        _refuse_own_gaps(Y, missing)
    reduce = partial(tall.state_of, X, Y, weights, outline.names, targets, missing)

    def by_rows(function: Selection, settings: dict[str, Any]) -> dict[str, Any]:
        return _core.select(reduce(settings["n_threads"] or 1), None, function, settings)

    # The weights and the gaps stay on the workers.
    options = options.copy()
    options["weights"], options["missing"] = None, "raise"
    intake = Intake(weights is not None, missing == "drop", partial(tall.has_fractions, weights))
    return run(by_rows, function, options, outline, own, intake)


def min_norm(X: Any, Y: Any, settings: MinNormSettings) -> MinNorm:
    """`poafd.min_norm`."""
    frames.check_same_rows(X=X, Y=Y, weights=settings.weights)
    X, Y, targets, outline = _arrays(X, Y, "Y")
    refuse_refinement(settings.refine, "min_norm on a Dask array")
    if X.shape[0] >= X.shape[1]:
        _refuse_own_gaps(Y, settings.missing)
        state = tall.state_of(
            X,
            Y,
            settings.weights,
            outline.names,
            targets,
            settings.missing,
            settings.n_threads or 1,
        )
        return min_norm_of(state, settings, outline, settings.missing == "drop")
    settings.refuse_regression(f"min_norm on {_WIDE}")
    y = dense(Y, "Y")[0]
    check_finite(y, "Y", targets.names)
    return presented(wide_min_norm.solve(X, y, settings), settings, outline)


def _refuse_own_gaps(Y: Any, missing: str) -> None:
    """One factor serves all targets, so they must keep the same rows."""
    if missing == "drop" and Y.ndim == 2 and Y.shape[1] > 1:
        gaps = None if is_dask(Y) else np.isnan(Y)
        if gaps is None or (gaps != gaps[:, :1]).any():
            raise ValueError(
                f"missing cannot be used with {_TALL}, and several targets that may have gaps of "
                "their own; solve for each target, or pass a Y in memory whose gaps are whole rows"
            )


def _arrays(X: Any, Y: Any, y_name: str) -> tuple[Any, Any, Targets, Outline]:
    """X without labels, Y as a Dask or NumPy array that fits it, and what else is known of them."""
    X, x_names = bare(X), labels_of(X, "X")
    Y, names = (bare(Y), labels_of(Y, y_name)) if is_dask(Y) else dense(Y, y_name)
    check_known_shape(X, "X")
    check_known_shape(Y, y_name)
    check_shapes(X.shape, Y.shape, y_name)
    dtype = result_dtype(native_dtype(X.dtype, "X"), native_dtype(Y.dtype, y_name))
    outline = Outline(X.shape[1], Y.shape[1:], dtype, x_names)
    return X, Y, Targets(y_name, names, Y.ndim == 1), outline
