"""The three routes to L⁺d, on the matrix B of L and the coordinates y of d.

Stopped early, a route starts from the paper's pursuit, steered by y. Run to the end, it no longer
depends on the columns chosen, and those that y would choose can span the range badly. So there
the pursuit is steered by random members of the range instead: it prefers well-separated columns,
and its residual says when the rank is reached, relative to the operator and not to each column.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _core
from .._api.min_norm import min_norm
from .._norms import norm
from .._results.solution import Solution
from ._base import EPS, Array, adjoint, fit_in_order, pursuit
from ._path import Path, follow

#: With this many probes, the chance of underrating a direction 100-fold is below 1e-13.
PROBES = 8
#: The columns of a large matrix are first compared on this many random mixtures of its rows. That
#: keeps their dependences as long as the rank stays below three quarters of the number.
SKETCHES = (80, 160, 256)


@dataclass(frozen=True, eq=False)
class Answer:
    """Coordinates of a solution, and the dual vector with ``coordinates = B* dual``."""

    coordinates: Array
    dual: Array
    n_terms: int
    stop_reason: str
    #: Set when the answer came from the whole row space.
    path: Path | None = None


@dataclass(frozen=True, eq=False)
class Equation:
    """B z = y with its stop options. Both sides have entries of order one."""

    B: Array
    y: Array
    cutoff: float
    tol: float | None
    max_terms: int | None

    @cached_property
    def B_star(self) -> Array:
        return adjoint(self.B)

    @property
    def stops_early(self) -> bool:
        return self.tol is not None or self.max_terms is not None

    def residual_norm(self, coordinates: Array) -> float:
        return norm(self.y - self.B @ coordinates)

    def meets_tol(self, coordinates: Array) -> bool:
        return self.tol is not None and self.residual_norm(coordinates) <= self.tol

    def pursue(
        self, X: Array, target: Array, max_terms: int | None, tol: float | None = None
    ) -> Solution:
        """Run Matrix-POAFD, keeping out the columns whose direction is mostly rounding noise."""
        sizes = np.linalg.norm(X, axis=0)
        faint = np.flatnonzero(sizes < self.cutoff**0.5 * sizes.max())
        return pursuit(
            X, target, max_terms=max_terms, tol=tol, exclude=faint, rcond=self.cutoff**0.75
        )

    def span(self, X: Array, of: Array) -> Solution:
        """Choose columns of X that span the range of `of`, the most important first."""
        probes = _probes(of)
        return self._sketched_span(X, probes) or self._span(X, probes, None)

    def _span(self, X: Array, probes: Array, max_terms: int | None) -> Solution:
        # The tolerance is to end the run, and the default rcond can turn columns away before that.
        return pursuit(
            X, probes, rtol=self.cutoff, max_terms=max_terms, rcond=4 * EPS, refine=False
        )

    def _sketched_span(self, X: Array, probes: Array) -> Solution | None:
        for size in SKETCHES:
            if 2 * size <= min(X.shape):
                mix = np.random.default_rng(1).standard_normal((size, len(X)))
                fit = self._span(mix @ X, mix @ probes, 3 * size // 4)
                if fit.stop_reason != "max_terms":
                    return fit
        return None

    @cached_property
    def thin_range(self) -> Array | None:
        """An orthonormal basis of the range, if it has far fewer vectors than B has rows."""
        fit = self._sketched_span(self.B, _probes(self.B))
        return None if fit is None else fit.basis(self.B)

    @cached_property
    def compressed(self) -> tuple[Array, Array]:
        """B and y with the same inner products, on fewer rows where the range is thin."""
        U = self.thin_range
        if U is None:
            return self.B, self.y
        inside = adjoint(U) @ self.y
        rows = np.vstack([adjoint(U) @ self.B, np.zeros(self.B.shape[1])])
        return rows, np.r_[inside, norm(self.y - U @ inside)]

    def rank_exceeds(self, count: int) -> bool:
        if self.thin_range is not None:
            return len(self.thin_range.T) > count
        if count >= min(self.B.shape):
            return False
        return len(self._span(self.B, _probes(self.B), count + 1).support) > count

    @cached_property
    def row_space(self) -> tuple[Array, Array, Path]:
        """Both steps, run to the rank: duals U, their images B*U, and the path through them."""
        U = self.thin_range
        if U is None:
            U = self._span(self.B, _probes(self.B), None).basis(self.B)
        return self.path_through(self.B_star @ U, U)

    def path_through(self, images: Array, duals: Array | None) -> tuple[Array, Array, Path]:
        """Keep the columns of ``images = B* duals`` that span the row space, and solve on them."""
        fit = self.span(images, self.B_star)
        path = follow(self.B, self.y, fit.basis(images), self.cutoff, _leftover(fit))
        chosen = fit.support[path.support]
        return self.select(duals, chosen), images[:, chosen], path

    def select(self, duals: Array | None, chosen: Array) -> Array:
        """Return some columns of `duals`, where None stands for the identity."""
        if duals is not None:
            return duals[:, chosen]
        identity: Array = (np.arange(len(self.y))[:, None] == chosen).astype(float)
        return identity

    def finish(self, duals: Array, images: Array, path: Path) -> Answer:
        """Return the solution where the path meets a stop option or ends."""
        count, reason = path.stop(self.tol, self.max_terms)
        coordinates = path.solution(count)
        dual = duals[:, :count] @ _expand(images[:, :count], coordinates)
        return Answer(coordinates, dual, count, reason, path)


def _probes(X: Array) -> Array:
    """Return random members of the range of X."""
    probes: Array = X @ np.random.default_rng(0).standard_normal((X.shape[1], PROBES))
    return probes


def _leftover(fit: Solution) -> float:
    return float(fit.residual_norms[-1] / fit.residual_norms[0])


def _expand(X: Array, vector: Array) -> Array:
    """Return the coefficients of a vector on independent columns."""
    if not X.shape[1]:
        return np.zeros(0)
    coef: Array = fit_in_order(X, vector).coef
    return coef


def two_step(equation: Equation) -> Answer:
    """Solve B W₁ = y, then project W₁ on the rows of the first step's factor U*B."""
    answer = None
    if equation.tol is not None:
        answer = _to_tolerance(equation, equation.tol)
    elif equation.max_terms is not None:
        answer = _to_max_terms(equation)
    return answer or equation.finish(*equation.row_space)


def _to_max_terms(equation: Equation) -> Answer | None:
    """Cut the first step short, unless the rank comes first."""
    first = equation.pursue(*equation.compressed, equation.max_terms)
    count = len(first.support)
    if first.stop_reason == "converged" or not equation.rank_exceeds(count):
        return None
    U = first.basis(equation.B)
    images = equation.B_star @ U
    # The projection of W₁ is the least z with U*B z = U*y, which spares forming a large W₁.
    projection = min_norm(adjoint(images), adjoint(U) @ equation.y).coef
    return Answer(projection, U @ _expand(images, projection), count, "max_terms")


def _to_tolerance(equation: Equation, tol: float) -> Answer | None:
    """Take the second step along the strongest singular directions, until it meets tol.

    The columns that y picks mix weak directions of B with strong ones. The paper's projection
    keeps that mixture, whose error hardly shows in the residual and does not fall with the noise.
    """
    B, y, limit = equation.B, equation.y, equation.max_terms
    first = equation.pursue(B, y, limit, tol) if equation.thin_range is None else None
    if first is not None and first.stop_reason != "converged":
        U = first.basis(B)
    else:
        # Take the whole range: it is thin, or y's pursuit ran out of columns that are not faint.
        U, _, path = equation.row_space
        if path.stop(tol, limit)[1] == "converged":
            return None
    coordinates, dual, count = _core.truncated_svd(B, y, U, tol, limit, equation.cutoff)
    if equation.meets_tol(coordinates):
        return Answer(coordinates, dual, count, "tolerance")
    if count == limit and equation.rank_exceeds(count):
        return Answer(coordinates, dual, count, "max_terms")
    return None


def one_step(equation: Equation) -> Answer:
    """Solve BB* W = y, and return B*W."""
    if equation.stops_early:
        rows, y = equation.compressed
        fit = equation.pursue(rows @ equation.B_star, y, equation.max_terms, equation.tol)
        count, coordinates = len(fit.support), equation.B_star @ fit.coef
        met = equation.meets_tol(coordinates)
        if (met or count == equation.max_terms) and equation.rank_exceeds(count):
            return Answer(coordinates, fit.coef, count, "tolerance" if met else "max_terms")
    # Column q of BB* is B h_q. With the chosen h_q made orthonormal before B is applied, the
    # least-squares problem is the same and its condition number is not squared.
    return equation.finish(*equation.path_through(equation.B_star, None))


def kernel(equation: Equation) -> Answer:
    """Pursue the projection of d over the kernels K_q, in the norm of H_K.

    L is an isometry from the complement of its null space onto H_K that takes h_q to K_q. So this
    is the pursuit of the projection's preimage over the h_q, which are the columns of B*.
    """
    projection = two_step(equation)
    target, rows = projection.coordinates, equation.B_star
    if not target.any():
        return projection
    path = projection.path
    if path is None and equation.thin_range is not None:
        path = equation.row_space[2]
    # Where a basis of the row space is at hand, the pursuit runs in its few coordinates.
    X, y = rows, target
    if path is not None:
        X, y = adjoint(path.images), adjoint(path.directions) @ target

    def cut(fit: Solution) -> Answer:
        basis = fit.basis(X) if path is None else path.directions @ fit.basis(X)
        return _first_within_tol(equation, fit, basis, target)

    fit = equation.pursue(X, y, equation.max_terms)
    answer = cut(fit)
    error = fit.residual_norm + EPS * norm(fit.coef)
    if answer.stop_reason == "converged" and error > 16 * EPS * norm(target):
        # Crowded kernels cancel, or hide the last directions. Take well-separated ones.
        apart = equation.span(X, X).support
        if equation.max_terms is None or len(apart) <= equation.max_terms:
            # In coordinates of the row space, a direction that they miss is no rounding noise.
            limit = len(apart) if path is None else equation.max_terms
            answer = cut(pursuit(X, y, include=apart, max_terms=limit, rcond=0.0))
    if answer.stop_reason == "converged":
        answer = replace(answer, stop_reason=projection.stop_reason)
    return replace(answer, path=projection.path)


def _first_within_tol(equation: Equation, fit: Solution, basis: Array, target: Array) -> Answer:
    """Cut the pursuit of `target` over the columns of B* where ‖Bz − y‖ meets tol."""
    terms = basis * (adjoint(basis) @ target)
    count = len(fit.support)
    limited = fit.stop_reason == "max_terms" and count == equation.max_terms
    reason = "max_terms" if limited else "converged"
    if equation.tol is not None:
        residuals = equation.y[:, None] - np.cumsum(equation.B @ terms, axis=1)
        within = np.flatnonzero(np.linalg.norm(residuals, axis=0) <= equation.tol)
        if within.size:
            count, reason = int(within[0]) + 1, "tolerance"
    coordinates, chosen = terms[:, :count].sum(axis=1), fit.support[:count]
    dual = equation.select(None, chosen) @ _expand(equation.B_star[:, chosen], coordinates)
    return Answer(coordinates, dual, count, reason)


ROUTES = {"two-step": two_step, "one-step": one_step, "kernel": kernel}
