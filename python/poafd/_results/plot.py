"""The pictures of a pursuit, of the best subsets and of a ridge path."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._input.arrays import Array
from .._input.coding import spans
from .._optional import require
from .moves import trace
from .record import Record, step_ends, step_names
from .table import criterion_label, printable

_LONGEST_NAME = 24
# The smallest type for a name, and the room that it needs along the axis, in points.
_SMALL_TYPE, _ROOM = 7, 8
# Values that span more than this factor get a logarithmic axis.
_LINEAR_SPAN = 100
# The axis of a criterion is scaled to its rise over this many sizes, from the preferred one on.
_SIZES_IN_VIEW = 6
# So many of the largest coefficients of a ridge path get a colour and a name.
_NAMED_LINES = 8


def plot(record: Record, ax: Any) -> Any:
    """The falling residual, and its cost in the norm of w: on one axes, two, or two new ones."""
    if record.get("moves") is not None:
        return _plot_moves(record, ax)
    terms = step_ends(record)
    if ax is None:
        ax = _new_pair(_width_for(len(terms)), 4, 4.2)
    panels = _panels(ax)
    _draw_steps(panels[0], record)
    if len(panels) == 2:
        residuals = record["residual_norms"][terms]
        _prepare_for_residuals(panels[1], residuals)
        _draw_trade(panels[1], record["coef_norms"][terms], residuals)
    return ax


def _plot_moves(record: Record, ax: Any) -> Any:
    """The criterion after each move of `stepwise`, and the columns that are kept."""
    names, values = trace(record)
    if ax is None:
        ax = _new_pair(_width_for(len(names)), _width_for(len(step_ends(record))), 4.2)
    first, *rest = _panels(ax)
    first.plot(values, color="0.6", zorder=1)
    kinds = np.array(["start", *("entered" if move[1] else "left" for move in record["moves"])])
    for kind, marker, colour in ("start", "o", "0.4"), ("entered", "^", "C0"), ("left", "v", "C3"):
        if len(steps := np.flatnonzero(kinds == kind)):
            label = None if kind == "start" else kind
            first.scatter(steps, np.take(values, steps), marker=marker, color=colour, label=label)
    if len(names) > 1:
        first.legend(loc="upper right", fontsize=8)
    thinned = _name_ticks(first, list(map(shortened, names)))
    first.set(xlim=(-0.5, len(names) - 0.5), ylabel=criterion_label(record.get("criterion"))[0])
    first.set_xlabel(f"moves, in the order made{thinned}" if len(names) > 1 else "no move was made")
    first.grid(alpha=0.25)
    for panel in rest:
        _draw_steps(panel, record)
    return ax


def plot_subsets(record: Record, ax: Any) -> Any:
    """A row for each subset, and a column for each input that some subset has, by first entry."""
    proven, criterion, scores, preferred = record["search"]
    sizes, supports = np.diff(record["starts"]), np.split(record["support"], record["starts"][1:-1])
    # The subset without columns gets a row only if it is the one to take.
    first = int(sizes[0] == 0 and len(sizes) > 1 and not (criterion and preferred == 0))
    names, owners = _inputs(record)
    members = [list(dict.fromkeys(owners[own].tolist())) for own in supports[first:]]
    places = {j: k for k, j in enumerate(dict.fromkeys(j for own in members for j in own))}
    if ax is None:
        width = min(max(3, 1 + 0.17 * len(places)), 14)
        ax = _new_pair(width, 3, min(max(3, 1.8 + 0.2 * len(members)), 10), sharey=True)
    panels, counts = _panels(ax), list(map(len, members))
    # A size that is absent leaves no gap.
    heights = sizes[first] + np.arange(len(members))
    rows, best = np.repeat(heights, counts), sizes[first] + preferred - first
    columns = np.array([places[j] for own in members for j in own])
    for is_proven, label, colour in (True, "proven best", "C0"), (False, "not proven", "C1"):
        own = np.repeat(proven[first:], counts) == is_proven
        if own.any():
            panels[0].bar(columns[own], 0.84, 0.84, rows[own] - 0.42, color=colour, label=label)
    if not proven[first:].all():
        panels[0].legend(loc="upper right", fontsize=8)
    thinned = _name_ticks(panels[0], [shortened(printable(names[j])) for j in places])
    never = len(names) - len(places)
    panels[0].set(xlim=(-0.6, len(places) - 0.4), ylabel="size")
    panels[0].set_xlabel(f"columns{thinned}" + (f"; {never} never in" if never else ""))
    stride = math.ceil(len(heights) / 40)
    for panel in panels:
        panel.set_ylim(heights[-1] + 0.6, heights[0] - 0.6)
        panel.set_yticks(heights[::stride], list(map(str, sizes[first::stride])))
        if criterion:
            panel.axhspan(best - 0.5, best + 0.5, color="0.87", zorder=0)
    if len(panels) == 2 and criterion:
        _draw_criterion(panels[1], scores[first:], heights, preferred - first)
        panels[1].set_xlabel(criterion_label(criterion)[0])
    elif len(panels) == 2:
        norms = record["residual_norms"][record["starts"][1:] + np.arange(len(sizes))]
        _draw_line(panels[1], norms[first:], heights)
        panels[1].set_xlabel("residual norm")
    for panel in panels[1:]:
        panel.grid(alpha=0.25)
    return ax


def plot_ridges(
    ridges: Array, errors: Array, coef: Array, names: Sequence[Hashable], best: int, ax: Any
) -> Any:
    """The leave-one-out error, and the coefficients, against the penalty."""
    ax = _new_pair(4.5, 5, 3.8) if ax is None else ax
    (first, *rest), order = _panels(ax), np.argsort(ridges)
    _draw_line(first, ridges[order], errors[order])
    first.plot(ridges[best], errors[best], "o", color="C3", markersize=8)
    first.set(ylabel="leave-one-out mean squared error", yscale=_scale(errors))
    values = np.abs(coef) if np.iscomplexobj(coef) else coef
    largest = np.argsort(-np.abs(coef[best]), kind="stable")[:_NAMED_LINES]
    for panel in rest:
        panel.plot(ridges[order], np.delete(values, largest, axis=1)[order], color="0.8", lw=0.6)
        lines = panel.plot(ridges[order], values[order][:, largest])
        if lines:
            # Old Matplotlib would drop a label that starts with an underscore.
            legend = panel.legend(lines, ["name"] * len(lines), fontsize=8)
            for text, j in zip(legend.get_texts(), largest, strict=True):
                text.set(text=shortened(printable(names[j])), parse_math=False, usetex=False)
        panel.set(ylabel="modulus of coefficient" if np.iscomplexobj(coef) else "coefficient")
    for panel in (first, *rest):
        panel.axvline(ridges[best], color="C3", lw=0.8)
        if ridges.min() > 0:
            panel.set_xscale("log")
        elif ridges.max() > 0:
            panel.set_xscale("symlog", linthresh=ridges[ridges > 0].min())
            panel.set_xlim(left=0)
        panel.set(xlabel="ridge")
        panel.grid(alpha=0.25)
    return ax


def _inputs(record: Record) -> tuple[list[Hashable], Array]:
    """The columns of X as it was given, and for each column of the fit the one that it is from."""
    own = spans(record["column_names"] or tuple(range(record["columns"])), record["coding"])
    return [name for name, _ in own], np.repeat(range(len(own)), [len(span) for _, span in own])


def _draw_criterion(ax: Any, scores: Array, heights: Array, preferred: int) -> None:
    """Some sizes can be so much worse that they would flatten the minimum. Those get arrows."""
    _draw_line(ax, scores, heights)
    ax.plot(scores[preferred], heights[preferred], "o", color="C3", markersize=8)
    ax.locator_params(axis="x", nbins=4)
    ranked, later = np.sort(scores[np.isfinite(scores)]), scores[preferred:][:_SIZES_IN_VIEW]
    if len(ranked) > 2 and np.isfinite(later).all():
        # If few sizes follow the minimum, the one before it sets the scale.
        farthest = later.max() if len(later) > 1 else ranked[1]
        reach = 3 * (farthest - ranked[0])
        if 0 < reach < ranked[-1] - ranked[0]:
            ax.set_xlim(ranked[0] - 0.08 * reach, ranked[0] + reach)
            beyond = heights[scores > ranked[0] + reach]
            ax.plot(np.full(len(beyond), ranked[0] + 0.97 * reach), beyond, ">", color="C0", ms=4)


def _width_for(names: int) -> float:
    return min(max(4.5, 1 + 0.16 * names), 12)


def _new_pair(left: float, right: float, height: float, sharey: bool = False) -> Any:
    """The axes of a new figure. The sizes are in inches."""
    return require("matplotlib.pyplot").subplots(
        1,
        2,
        figsize=(left + right, height),
        width_ratios=(left, right),
        sharey=sharey,
        layout="constrained",
    )[1]


def _panels(ax: Any) -> Array:
    panels = np.ravel(ax)
    if len(panels) not in (1, 2) or not all(hasattr(panel, "set_xticks") for panel in panels):
        raise TypeError(f"ax must be a matplotlib Axes or a pair of them, not {ax!r}")
    return panels


def shortened(name: str) -> str:
    """Cut in the middle, since related names tend to differ at one end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def _scale(values: Array) -> str:
    """Callers leave out the end that may be zero: an exact fit, or the empty model."""
    is_wide = len(values) > 0 and 0 < values.min() < values.max() / _LINEAR_SPAN
    return "log" if is_wide else "linear"


def _draw_line(ax: Any, x: Any, y: Array) -> None:
    ax.plot(x, y, marker="o", markersize=5 if len(y) <= 25 else 3)


def _prepare_for_residuals(ax: Any, residuals: Array) -> None:
    ax.set(ylabel="residual norm", yscale=_scale(residuals[:-1]))
    ax.grid(alpha=0.25)


def _draw_steps(ax: Any, record: Record) -> None:
    names = [shortened(printable(name)) for name in step_names(record)]
    residuals = record["residual_norms"][step_ends(record)]
    _prepare_for_residuals(ax, residuals)
    _draw_line(ax, range(len(names)), residuals)
    is_ranked = record.get("searched") or record.get("moves") is not None
    order = "columns kept, ranked by what each adds" if is_ranked else "columns, in order of entry"
    ax.set_xlabel(order + _name_ticks(ax, names))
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
