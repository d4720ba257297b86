"""Local maximisation of a score over a few real variables, from values alone."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from ._base import EPS, Array

#: In widths of the peak. Fourth-order differences on this stencil place it to about 1e-12,
#: where comparing values could place it only to the square root of epsilon.
FINEST_STENCIL = 5e-4
MAX_ITERATIONS = 100
_LINE_SEARCH = np.array([4.0, 2.0, 0.5, 0.25, 0.06, 0.015])


def maximize(score: Callable[[Array], Array], dim: int) -> tuple[Array, float]:
    """Climb from the origin to a local maximum, and return the point and its score.

    `score` maps rows of points to non-negative values, and varies on a scale of about one. This
    is Newton's method on a stencil that shrinks with the steps: the wide stencils of the first
    steps carry it over kinks and flat spots.
    """
    point = np.zeros(dim)
    value = float(score(point[None])[0])
    stencil = _stencil(dim)
    spacing = np.full(dim, 0.2)
    for _ in range(MAX_ITERATIONS):
        trials = point + stencil * spacing
        values = score(trials)
        gradient, hessian = _derivatives(value, values, dim)
        step = _newton_step(gradient, hessian)
        reached = float(score((point + step * spacing)[None])[0])
        drop = np.abs(np.diag(hessian)).max()
        finest = drop <= value * FINEST_STENCIL**2 or spacing.max() < 1e-9

        if reached >= max(value, values.max()) * (1 - 64 * EPS):
            point, value, moved = point + step * spacing, reached, np.abs(step).max()
        else:
            along = point + _LINE_SEARCH[:, None] * step * spacing
            trials, values = np.r_[trials, along], np.r_[values, score(along)]
            best, moved = int(values.argmax()), 0.0
            if values[best] > value:
                moved = np.abs((trials[best] - point) / spacing).max()
                point, value = trials[best], float(values[best])
        if finest and moved < 1e-3:
            break
        if moved > 4:
            spacing = spacing * 2
        elif not finest and moved < 1:
            enough = 0.7 * FINEST_STENCIL * np.sqrt(value / drop)
            spacing = spacing * max(moved / 2, enough, 0.03 if moved else 0.25)
    return point, value


def _stencil(dim: int) -> Array:
    axes = np.eye(dim)
    diagonals = [s * (axes[i] + axes[j]) for i, j in combinations(range(dim), 2) for s in (1, -1)]
    return np.vstack([axes, -axes, 2 * axes, -2 * axes, *diagonals])


def _derivatives(centre: float, values: Array, dim: int) -> tuple[Array, Array]:
    """Return the gradient and the Hessian, in units of the stencil's spacing."""
    ahead, behind, far_ahead, far_behind = values[: 4 * dim].reshape(4, dim)
    gradient = (8 * (ahead - behind) - (far_ahead - far_behind)) / 12
    bends = ahead + behind - 2 * centre
    hessian = np.diag(bends)
    sums = values[4 * dim :].reshape(-1, 2).sum(axis=1)
    for (i, j), total in zip(combinations(range(dim), 2), sums, strict=True):
        hessian[i, j] = hessian[j, i] = (total - 2 * centre - bends[i] - bends[j]) / 2
    return gradient, hessian


def _newton_step(gradient: Array, hessian: Array) -> Array:
    """Step uphill along each principal axis, also where the score is flat or convex."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    bends = np.maximum(np.abs(curvatures), np.abs(slopes) / 16)
    bends = np.maximum(bends, 1e-6 * bends.max())
    step: Array = axes @ np.divide(slopes, bends, out=np.zeros_like(slopes), where=bends > 0)
    return step
