"""The pictures of a pursuit and of the best subsets."""

import math
from typing import Any

import numpy as np

from .._input.arrays import Array
from .._optional import require
from .record import Record, step_ends, step_names
from .table import printable

_LONGEST_NAME = 24
# The smallest type for a name, and the room that it needs along the axis, in points.
_SMALL_TYPE, _ROOM = 7, 8
# Values that span more than this factor get a logarithmic axis.
_LINEAR_SPAN = 100


def plot(record: Record, ax: Any) -> Any:
    """The falling residual, and its cost in the norm of w: on one axes, two, or two new ones."""
    terms = step_ends(record)
    names = [_shortened(printable(name)) for name in step_names(record)]
    if ax is None:
        width = min(max(4.5, 1 + 0.16 * len(terms)), 12)
        _, ax = require("matplotlib.pyplot").subplots(
            1, 2, figsize=(width + 4, 4.2), width_ratios=(width, 4), layout="constrained"
        )
    panels = _panels(ax)
    residuals = record["residual_norms"][terms]
    for panel in panels:
        panel.set(ylabel="residual norm", yscale=_scale(residuals[:-1]))
        panel.grid(alpha=0.25)
    _draw_steps(panels[0], residuals, names)
    if len(panels) == 2:
        _draw_trade(panels[1], record["coef_norms"][terms], residuals)
    return ax


def plot_subsets(record: Record, ax: Any) -> Any:
    """A row for each size. Only columns that some size has are shown, in order of first entry."""
    sizes, (proven, criterion, scores, preferred) = np.diff(record["starts"]), record["search"]
    used = list(dict.fromkeys(record["support"].tolist()))
    if ax is None:
        width, height = (
            min(max(3, 1 + 0.17 * len(used)), 14),
            min(max(3, 1.8 + 0.2 * len(sizes)), 10),
        )
        _, ax = require("matplotlib.pyplot").subplots(
            1,
            2,
            figsize=(width + 3, height),
            width_ratios=(width, 3),
            sharey=True,
            layout="constrained",
        )
    panels, places = _panels(ax), {j: k for k, j in enumerate(used)}
    rows, columns = np.repeat(sizes, sizes), np.array([places[j] for j in record["support"]])
    for is_proven, label, colour in (True, "proven best", "C0"), (False, "not proven", "C1"):
        own = np.repeat(proven, sizes) == is_proven
        if own.any():
            panels[0].bar(columns[own], 0.84, 0.84, rows[own] - 0.42, color=colour, label=label)
    if not proven.all():
        panels[0].legend(loc="upper right", fontsize=8)
    names = record["column_names"] or range(record["columns"])
    thinned = _name_ticks(panels[0], [_shortened(printable(names[j])) for j in used])
    never = record["columns"] - len(used)
    panels[0].set(xlim=(-0.6, len(used) - 0.4), ylabel="size")
    panels[0].set_xlabel(f"columns{thinned}" + (f"; {never} more are never in" if never else ""))
    for panel in panels:
        panel.set(
            ylim=(sizes[-1] + 0.6, sizes[0] - 0.6), yticks=sizes[:: math.ceil(len(sizes) / 40)]
        )
    if len(panels) == 2:
        norms = record["residual_norms"][record["starts"][1:] + np.arange(len(sizes))]
        _draw_line(panels[1], scores if criterion else norms, sizes)
        panels[1].set_xlabel(criterion.upper() if criterion else "residual norm")
        panels[1].grid(alpha=0.25)
    for panel in panels if criterion else ():
        best = sizes[preferred]
        panel.axhspan(best - 0.5, best + 0.5, color="0.87", zorder=0)
    return ax


def _panels(ax: Any) -> Array:
    panels = np.ravel(ax)
    if len(panels) not in (1, 2) or not all(hasattr(panel, "set_xticks") for panel in panels):
        raise TypeError(f"ax must be a matplotlib Axes or a pair of them, not {ax!r}")
    return panels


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
    _draw_line(ax, range(len(names)), residuals)
    ax.set_xlabel(f"columns, in order of entry{_name_ticks(ax, names)}")
    ax.margins(x=0.02 if len(names) > 25 else 0.05)


def _name_ticks(ax: Any, names: list[str]) -> str:
    """Names as many places as there is room for, and returns what the label should say of that."""
    room = 72 * ax.bbox.width / ax.figure.dpi / max(len(names), 1)
    stride, slanted = math.ceil(_ROOM / room), room >= 2.5 * _ROOM
    ax.set_xticks(
        range(len(names))[::stride],
        names[::stride],
        rotation=40 if slanted else 90,
        rotation_mode="anchor",
        horizontalalignment="right",
        verticalalignment="top" if slanted else "center",
        fontsize=9 if room >= 1.5 * _ROOM else _SMALL_TYPE,
        parse_math=False,
        usetex=False,
    )
    return f" (one in {stride} is named)" if stride > 1 else ""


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
