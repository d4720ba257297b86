"""The picture of a pursuit: the falling residual, and what it costs in the norm of w."""

import math
from typing import Any

import numpy as np

from .._input.arrays import Array
from .._optional import require
from .record import Record, step_ends, step_names
from .summary import printable

_LONGEST_NAME = 24
# The smallest type for a name, and the room that it needs along the axis, in points.
_SMALL_TYPE, _ROOM = 7, 8
# Values that span more than this factor get a logarithmic axis.
_LINEAR_SPAN = 100


def plot(record: Record, ax: Any) -> Any:
    """Draws on one axes, on two, or on two new ones, and returns them."""
    terms = step_ends(record)
    names = [_shortened(printable(name)) for name in step_names(record)]
    if ax is None:
        width = min(max(4.5, 1 + 0.16 * len(terms)), 12)
        _, ax = require("matplotlib.pyplot").subplots(
            1, 2, figsize=(width + 4, 4.2), width_ratios=(width, 4), layout="constrained"
        )
    panels = np.ravel(ax)
    if len(panels) not in (1, 2) or not all(hasattr(panel, "set_xticks") for panel in panels):
        raise TypeError(f"ax must be a matplotlib Axes or a pair of them, not {ax!r}")
    residuals = record["residual_norms"][terms]
    for panel in panels:
        panel.set(ylabel="residual norm", yscale=_scale(residuals[:-1]))
        panel.grid(alpha=0.25)
    _draw_steps(panels[0], residuals, names)
    if len(panels) == 2:
        _draw_trade(panels[1], record["coef_norms"][terms], residuals)
    return ax


def _shortened(name: str) -> str:
    """Cut in the middle, since related names tend to differ at one end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def _scale(values: Array) -> str:
    """Callers leave out the end that may be zero: an exact fit, or the empty model."""
    is_wide = len(values) > 0 and 0 < values.min() < values.max() / _LINEAR_SPAN
    return "log" if is_wide else "linear"


def _draw_line(ax: Any, x: Any, y: Array) -> None:
    ax.plot(x, y, marker="o", markersize=5 if len(y) <= 25 else 3)


def _draw_steps(ax: Any, residuals: Array, names: list[str]) -> None:
    steps = range(len(names))
    _draw_line(ax, steps, residuals)
    room = 72 * ax.bbox.width / ax.figure.dpi / len(names)
    stride, slanted = math.ceil(_ROOM / room), room >= 2.5 * _ROOM
    ax.set_xticks(
        steps[::stride],
        names[::stride],
        rotation=40 if slanted else 90,
        rotation_mode="anchor",
        horizontalalignment="right",
        verticalalignment="top" if slanted else "center",
        fontsize=9 if room >= 1.5 * _ROOM else _SMALL_TYPE,
        parse_math=False,
        usetex=False,
    )
    thinned = f" (one in {stride} is named)" if stride > 1 else ""
    ax.set_xlabel(f"columns, in order of entry{thinned}")
    ax.margins(x=0.02 if len(names) > 25 else 0.05)


def _draw_trade(ax: Any, sizes: Array, residuals: Array) -> None:
    scale = _scale(sizes[1:])
    steps = np.arange(int(scale == "log"), len(sizes))
    _draw_line(ax, sizes[steps], residuals[steps])
    ax.set(xscale=scale, xlabel="coefficient norm, step by step")
    ax.margins(0.08)
    ax.autoscale_view()
    # Number only the points that leave room for it.
    numbered: list[Array] = []
    for step in steps:
        point = sizes[step], residuals[step]
        place = (ax.transScale + ax.transLimits).transform(point)
        if all(np.abs(place - other).max() > 0.07 for other in numbered):
            ax.annotate(str(step), point, (4, 4), textcoords="offset points", fontsize=8)
            numbered.append(place)
