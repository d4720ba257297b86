"""The pictures of a regression: its coefficients, and the four usual panels of its residuals."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from .._input.arrays import Array
from .._optional import require
from .plot import shortened
from .regression_table import Term
from .table import printable

# The room that a name needs along the axis, in points, and the tallest figure, in inches.
_ROOM, _TALLEST = 8.5, 42
# So many of the most extreme rows are numbered.
_NUMBERED = 3
# Beyond so many rows the points are small, and the quantiles are thinned between the tails.
_MANY = 2000


def plot_coefficients(rows: list[tuple[Term, str | None]], level: float, ax: Any) -> Any:
    """A line for each term from the top down. With each comes the reason if a figure is missing."""
    if ax is None:
        height = min(1 + 0.3 * min(len(rows), 12) + 0.13 * max(len(rows) - 12, 0), _TALLEST)
        pyplot = require("matplotlib.pyplot")
        ax = pyplot.subplots(figsize=(6.4, max(height, 1.8)), layout="constrained")[1]
    elif not hasattr(ax, "set_yticks"):
        raise TypeError(f"ax must be a matplotlib Axes, not {ax!r}")
    figures = np.array([(term.estimate, term.lower, term.upper) for term, _ in rows])
    (estimates, lower, upper), places = figures.reshape(-1, 3).T, np.arange(len(rows))
    room = 72 * ax.figure.get_figheight() * ax.get_position().height / max(len(rows), 1)
    room *= 1.25 if len(rows) > 60 and len(ax.figure.axes) == 1 else 1
    stride, size = math.ceil(_ROOM / room), 9 if room >= 1.5 * _ROOM else 7
    ax.axvline(0, color="0.4", linewidth=0.8)
    ax.hlines(places, lower, upper, color="C0")
    ax.plot(estimates, places, "o", color="C0", markersize=5 if size == 9 else 3)
    for place, (_, reason) in enumerate(rows):
        if reason and stride == 1:
            text = "negative variance" if reason == "negative" else reason
            style = {"color": "0.4", "fontsize": size, "fontstyle": "italic", "va": "center"}
            ax.text(0.01, place, text, transform=ax.get_yaxis_transform(), **style)
    names = [shortened(printable(term.name)) for term, _ in rows]
    ax.set_yticks(places[::stride], names[::stride], fontsize=size, parse_math=False, usetex=False)
    thinned = f" (one in {stride} is named)" if stride > 1 else ""
    ax.set_xlabel(f"estimate, with its {100 * level:.6g}% confidence interval{thinned}")
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    ax.tick_params(top=len(rows) > 40, labeltop=len(rows) > 40)
    ax.grid(alpha=0.25)
    return ax


def plot_influence(found: dict[str, Array], ax: Any) -> Any:
    """`found` has the fields of an `Influence`."""
    if ax is None:
        ax = require("matplotlib.pyplot").subplots(2, 2, figsize=(9, 7), layout="constrained")[1]
    panels = np.ravel(ax)
    if len(panels) != 4 or not all(hasattr(panel, "set_xticks") for panel in panels):
        raise TypeError(f"ax must be four matplotlib Axes, not {ax!r}")
    rows, fitted, residuals = found["rows"], found["fitted"], found["residuals"]
    leverage, standard = found["leverage"], found["standardized"]
    sizes, label = np.abs(standard), "standardized residual"

    _scatter(panels[0], fitted, residuals, rows, np.abs(residuals))
    _draw_trend(panels[0], fitted, residuals)
    panels[0].set(title="Residuals against fitted", xlabel="fitted value", ylabel="residual")

    order = np.argsort(standard)[: np.count_nonzero(np.isfinite(standard))]
    ranks = np.arange(len(order))
    ranks = ranks[
        (np.minimum(ranks, ranks[::-1]) < _MANY / 4) | (ranks % (1 + len(order) // _MANY) == 0)
    ]
    normal = np.array([NormalDist().inv_cdf((rank + 0.5) / len(order)) for rank in ranks.tolist()])
    _scatter(panels[1], normal, standard[order[ranks]], rows[order[ranks]], sizes[order[ranks]])
    panels[1].axline((0, 0), slope=1, color="C3", linewidth=1)
    panels[1].set(title="Normal Q-Q", xlabel="normal quantile", ylabel=label)

    _scatter(panels[2], fitted, np.sqrt(sizes), rows, sizes)
    _draw_trend(panels[2], fitted, np.sqrt(sizes))
    panels[2].set(title="Scale and location", xlabel="fitted value", ylabel=f"√|{label}|")

    _scatter(panels[3], leverage, standard, rows, found["cooks_distance"])
    _draw_cooks(panels[3], round(leverage.sum()))
    hidden = np.count_nonzero(np.isnan(standard) & (leverage > 0.5))
    more = f" ({hidden} of leverage 1 not shown)" if hidden else ""
    panels[3].set(title="Residuals against leverage", xlabel=f"leverage{more}", ylabel=label)
    for panel in panels[[0, 3]]:
        panel.axhline(0, color="0.4", linewidth=0.8, zorder=1)
    return ax


def _scatter(ax: Any, x: Array, y: Array, rows: Array, extremity: Array) -> None:
    is_many = len(x) > _MANY
    size, alpha = (2.5, 0.35) if is_many else (4, 0.7)
    ax.plot(x, y, "o", markersize=size, markeredgewidth=0, alpha=alpha, rasterized=is_many)
    ax.margins(0.07)
    ax.grid(alpha=0.25)
    ax.locator_params(axis="x", nbins=6)
    ax.autoscale_view()
    numbered: list[Array] = []
    for k in np.argsort(-extremity)[:_NUMBERED]:
        place = ax.transLimits.transform((x[k], y[k]))
        is_free = all((np.abs(place - other) > (0.09, 0.035)).any() for other in numbered)
        if extremity[k] > 0 and is_free:
            side = {"xytext": (-3, 2), "ha": "right"} if place[0] > 0.8 else {"xytext": (3, 2)}
            ax.annotate(str(rows[k]), (x[k], y[k]), textcoords="offset points", fontsize=8, **side)
            numbered.append(place)


def _draw_trend(ax: Any, x: Array, y: Array) -> None:
    """The means within bins of equal counts."""
    order = np.argsort(x)
    order = order[np.isfinite(y[order])]
    if (count := min(len(order) // 8, round(len(order) ** 0.35))) > 1:
        bins = np.array_split(order, count)
        ax.plot([x[own].mean() for own in bins], [y[own].mean() for own in bins], color="C3")


def _draw_cooks(ax: Any, rank: int) -> None:
    """Where Cook's distance is 0.5 and 1, if that is in view."""
    right, limits = min(ax.get_xlim()[1], 1), ax.get_ylim()
    ax.set(xlim=(0, right if right > 0 else 1), ylim=limits)
    leverage = np.linspace(right / 200, right, 200)
    for distance, style in ((0.5, "--"), (1, ":")) if rank and right > 0 else ():
        curve = np.sqrt(distance * rank * (1 - leverage) / leverage)
        if curve[-1] < max(limits[1], -limits[0]):
            both = np.r_[leverage, np.nan, leverage], np.r_[curve, np.nan, -curve]
            ax.plot(*both, style, color="C3", linewidth=1, label=f"Cook's distance {distance}")
            ax.legend(
                loc="best" if len(ax.lines[0].get_xdata()) <= _MANY else "lower right", fontsize=8
            )
