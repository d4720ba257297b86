"""Least-squares solutions on growing parts of the row space, and the existence criterion.

L⁺d exists when L*d lies in the range of L*L. On finitely many nodes it always does, so the
criterion shows in the trend: as weaker directions of L come in, the norm of the solution either
levels off or goes on growing.
"""

from dataclasses import dataclass

import numpy as np

from .. import _core
from .._norms import norm
from .._results.solution import Solution
from ._base import EPS, Array, adjoint, pursuit

#: A residual below this share of ‖d‖ is taken for the rounding of d, which is not worth fitting.
ROUNDING_OF_D = 1e-9
#: The norm has not levelled off if the weakest directions hold this share of its square.
UNSETTLED_SHARE = 0.15
#: With fewer directions than this there is no trend to read at the limit of the nodes.
FEWEST_FOR_TREND = 16
#: A singular value above this share of the largest amplifies too little to blow anything up.
WEAK_BELOW = 0.03


@dataclass(frozen=True, eq=False)
class Path:
    """The solutions on the first 0, 1, … r of some orthonormal directions in the row space."""

    #: Which of the directions offered are used, and those directions.
    support: Array
    directions: Array
    fit: Solution
    #: B applied to the directions.
    images: Array
    #: The images in an orthonormal basis of their span.
    triangle: Array
    #: The number of directions after which only rounding is left to fit.
    useful: int
    cutoff: float
    #: The share of B that the directions do not span.
    leftover: float

    def stop(self, tol: float | None, max_terms: int | None) -> tuple[int, str]:
        """Return the number of directions to use, and the reason."""
        count, reason = self.useful, "converged"
        if max_terms is not None and max_terms < count:
            count, reason = max_terms, "max_terms"
        if tol is not None:
            within = np.flatnonzero(self.fit.residual_norms[: count + 1] <= tol)
            if within.size:
                count, reason = int(within[0]), "tolerance"
        return count, reason

    def solution(self, count: int) -> Array:
        """Return the coordinates of the solution on the first `count` directions."""
        coordinates: Array = self.directions @ self._coef(count)
        return coordinates

    def blows_up(self) -> bool:
        """Return whether the norm is still growing where the singular values run out.

        This is Picard's test. The singular values are only consulted here, never solved with.
        """
        values, vectors = _core.right_svd(self.triangle)
        values, rank = values / values[0], len(values)
        fills_nodes = 4 * rank > 3 * min(len(self.images), len(self.directions))
        if not fills_nodes and max(self.leftover, EPS) < self.cutoff**0.5 * values[-1]:
            return False  # a clear gap: the rank is finite, and L⁺d exists for every d
        # At the limit of the arithmetic, or of the nodes.
        marginal = values < self.cutoff**0.6
        if fills_nodes and rank >= FEWEST_FOR_TREND:
            marginal |= (np.arange(rank) >= rank // 4) & (values < WEAK_BELOW)
        energies = np.abs(adjoint(vectors) @ self._coef(self.useful)) ** 2
        return bool(energies[marginal].sum() > UNSETTLED_SHARE * energies.sum())

    def _coef(self, count: int) -> Array:
        fit = self.fit if count == len(self.fit.support) else self.fit.at(count)
        coef: Array = fit.coef[self.support]
        return coef


def follow(B: Array, y: Array, directions: Array, cutoff: float, leftover: float) -> Path:
    """Solve on the directions in their order. They span all of B but the share `leftover`."""
    images = B @ directions
    order = np.arange(images.shape[1])
    while True:
        fit = pursuit(images, y, include=order, max_terms=len(order), rcond=0.0)
        order = fit.support
        triangle = adjoint(fit.basis(images)) @ images[:, order]
        added = np.abs(triangle.diagonal())
        # A direction that only mends the rounding of earlier ones adds nothing to the range.
        genuine = added > cutoff / 8 * added.max()
        if genuine.all():
            break
        order = order[genuine]
    useful = _useful(fit, y)
    return Path(
        order, directions[:, order], fit, images[:, order], triangle, useful, cutoff, leftover
    )


def _useful(fit: Solution, y: Array) -> int:
    """Count the directions up to the last whose share of d stands above the rounding of d."""
    size, spare = norm(y), len(y) - len(fit.support)
    noise = EPS * size
    if spare >= FEWEST_FOR_TREND and fit.residual_norm <= ROUNDING_OF_D * size:
        # Rounding spreads evenly, so what lies outside the range tells how much lies inside.
        noise = max(noise, 4 * float(fit.residual_norm) / np.sqrt(spare))
    above = np.flatnonzero(np.abs(fit.projections) > noise)
    return int(above[-1]) + 1 if above.size else 0
