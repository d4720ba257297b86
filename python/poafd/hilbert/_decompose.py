"""Functional POAFD: greedy decomposition over a dictionary with a continuous parameter."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._api.min_norm import min_norm
from .._errors import warn
from .._input.options import choice
from .._norms import norm
from . import _checks, _szego
from ._base import EPS, Array, FunctionLike, Immutable, fit_in_order, magnitude
from ._dictionary import Dictionary, GridSearch, Search
from ._sampling import flatten, in_blocks, show, values_at
from ._spaces import L2
from ._szego import CircleSearch, Szego

RULES = ("poafd", "omp", "mp")
#: Where a run without `max_terms` gives up: a continuous dictionary never runs out of atoms.
DEFAULT_MAX_TERMS = 100
#: A term below this share of ‖f‖ only mends the last digits of the earlier parameters.
NEGLIGIBLE_GAIN = 1e-9
#: When an atom counts as dependent on the earlier ones.
ATOM_RCOND = 1e-13


class Decomposition(Immutable):
    """The result of `decompose`. Calling it evaluates the approximation at any points.

    Attributes
    ----------
    parameters : ndarray of shape (L,) or (L, dim)
        In the order chosen.
    projections : ndarray of shape (L,)
        ⟨f, uₗ⟩ on the orthonormal system `basis`. For ``rule="mp"``, the inner product of each
        remainder with its normalised atom.
    residual_norms : ndarray of shape (L + 1,)
        After 0, 1, … L terms. The first is ‖f‖, and each square is the one before less the energy
        ``abs(projections) ** 2`` of a term.
    residual_norm : float
        The last of them.
    stop_reason : {"converged", "tolerance", "max_terms"}
    rule : str
    dictionary : Szego or Dictionary
    space : L2
        The nodes at which f was sampled, and their weights.
    """

    parameters: Array
    projections: Array
    residual_norms: Array
    residual_norm: float
    stop_reason: str
    rule: str
    dictionary: Szego | Dictionary
    space: L2
    # The coefficients on dictionary._terms, which may be better conditioned than the atoms.
    _coef: Array

    def __call__(self, x: ArrayLike) -> Any:
        """Evaluate the sum of the terms at a point or an array of points."""
        points, shape = flatten("x", x, self.space.nodes)
        values = in_blocks(lambda t: self._terms(t) @ self._coef, points, len(self._coef))
        return values.reshape(shape)[()]

    def basis(self, x: ArrayLike) -> Array:
        """Evaluate the orthonormal system u₁ … u_L, with the functions on a new last axis.

        For `Szego` it is the Takenaka–Malmquist system of `parameters`, up to phase.
        """
        if self.rule == "mp":
            raise ValueError('rule="mp" builds no orthonormal system; use "poafd" or "omp"')
        points, shape = flatten("x", x, self.space.nodes)
        values: Array = self._terms(points) @ self._to_basis
        return values.reshape(*shape, len(self.parameters))

    @property
    def coef(self) -> Array:
        """The coefficients on the atoms themselves, of shape (L,).

        A repeated Szegő parameter stands for its derivative kernel, except with ``rule="mp"``.
        Atoms with close parameters have large coefficients that cancel, so evaluate the
        decomposition by calling it.
        """
        if self.rule == "mp" or isinstance(self.dictionary, Dictionary) or not self._coef.size:
            return self._coef
        atoms = self.dictionary._atoms(self.parameters, self.space.nodes)
        coef: Array = fit_in_order(atoms, self(self.space.nodes), rcond=None).coef
        return coef

    @cached_property
    def _to_basis(self) -> Array:
        if not self._coef.size:
            return np.zeros((0, 0))
        columns = self.space._root[:, None] * self._terms(self.space.nodes)
        basis = fit_in_order(columns, columns[:, 0]).basis(columns)
        change: Array = min_norm(columns, basis, rcond=0.0).coef
        return change

    def _terms(self, points: Array) -> Array:
        return self.dictionary._terms(self.rule, self.parameters, points)

    def __repr__(self) -> str:
        return (
            f"Decomposition({self.dictionary!r}, rule={self.rule!r}, "
            f"n_terms={len(self.parameters)}, residual_norm={self.residual_norm:.6g}, "
            f"stop_reason={self.stop_reason!r})"
        )


@dataclass(frozen=True, eq=False)
class _Options:
    dictionary: Szego | Dictionary
    rule: str
    max_terms: int
    tol: float | None
    rtol: float | None
    include: Array


def decompose(
    f: FunctionLike,
    dictionary: Szego | Dictionary,
    *,
    max_terms: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    rule: Literal["poafd", "omp", "mp"] = "poafd",
    include: ArrayLike | None = None,
) -> Decomposition:
    """Approximate a function by a few atoms, choosing one continuous parameter at a time.

    Each step searches a grid and then optimises the parameter locally, so the grid does not limit
    the accuracy. Earlier parameters are not moved again.

    Parameters
    ----------
    f : callable or array_like of shape (n,)
        The function, or its samples: at ``exp(2j * pi * arange(n) / n)`` for `Szego`, and at the
        nodes of its space for a `Dictionary`.
    dictionary : Szego or Dictionary
    max_terms : int, optional
        Stop at this many terms. Without it, a run that reaches 100 terms stops with a warning.
    tol, rtol : float, optional
        Stop once the residual norm is at most `tol`, or `rtol` × ‖f‖.
    rule : {"poafd", "omp", "mp"}
        The selection rule, as in `poafd.solve`.
    include : array_like, optional
        Parameters to take first, in this order. They count in `max_terms`.

    Returns
    -------
    Decomposition

    Warns
    -----
    poafd.AccuracyWarning
        If the samples of the circle are too few for `f` or for a parameter near the circle.

    Examples
    --------
    >>> from poafd import hilbert
    >>> parts = hilbert.decompose(lambda z: 2 / (1 - 0.6 * z), hilbert.Szego(), max_terms=5)
    >>> len(parts.parameters), round(float(parts.residual_norms[0]), 10)
    (1, 2.5)
    """
    if not isinstance(dictionary, Szego | Dictionary):
        raise TypeError(
            f"dictionary must be hilbert.Szego() or a hilbert.Dictionary; got {dictionary!r}"
        )
    if include is None or not np.size(include):
        include = dictionary.grid[:0] if isinstance(dictionary, Dictionary) else []
    forced = dictionary._parameters(include)
    limit = max(DEFAULT_MAX_TERMS, len(forced))
    if max_terms is not None:
        limit = _checks.count("max_terms", max_terms)
    if len(forced) > limit:
        raise ValueError(f"include has {len(forced)} parameters, more than max_terms={limit}")
    options = _Options(
        dictionary,
        choice("rule", rule, RULES),
        limit,
        _checks.tolerance("tol", tol),
        _checks.tolerance("rtol", rtol),
        forced,
    )

    if isinstance(dictionary, Szego):
        parts = _on_circle(f, dictionary.samples, options)
    else:
        parts = _pursue(values_at("f", f, dictionary.space.nodes), options)
    if max_terms is None and parts.stop_reason == "max_terms":
        warn(
            f"decompose stopped at {limit} terms with a residual norm of "
            f"{parts.residual_norm:.3g}; set max_terms, or a tolerance that it can reach"
        )
    return parts


def _pursue(values: Array, options: _Options) -> Decomposition:
    """Choose parameters until a stop option is met."""
    dictionary, rule = options.dictionary, options.rule
    scale = magnitude(values)
    search: Search = (
        CircleSearch(values / scale) if isinstance(dictionary, Szego) else GridSearch(dictionary)
    )
    y = search.space._root * (values / scale)
    residual, norms = y, [norm(y)]
    goals = [] if options.tol is None else [options.tol / scale]
    goals += [] if options.rtol is None else [options.rtol * norms[0]]
    goal = max(goals, default=-1.0)
    negligible = (8 * EPS if 0 <= goal < 1e-6 * norms[0] else NEGLIGIBLE_GAIN) * norms[0]

    parameters, columns = options.include[:0], np.zeros((len(y), 0))
    coef = projections = np.zeros(0)
    reason = "converged"
    while True:
        count = len(parameters)
        forced = count < len(options.include)
        if not forced and (norms[-1] <= goal or count == options.max_terms):
            reason = "tolerance" if norms[-1] <= goal else "max_terms"
            break
        if forced:
            new: Array | None = options.include[count : count + 1]
        else:
            new = search.best(rule, parameters, columns, residual)
        if new is None:
            break
        longer = np.concatenate([parameters, new])
        column = search.column(rule, longer)[:, None]
        X, target = (column, residual) if rule == "mp" else (np.hstack([columns, column]), y)
        fit = fit_in_order(X, target, rcond=ATOM_RCOND)
        independent = len(fit.support) == X.shape[1]
        if forced and not independent:
            raise ValueError(f"include has {show(new[0])}, whose atom depends on those before it")
        # Computed afresh, the residual also shows what cancelling coefficients lose.
        remainder = target - X @ fit.coef
        gains = independent and abs(fit.projections[-1]) > negligible
        if not forced and not (gains and norm(remainder) <= norms[-1]):
            break
        parameters, residual = longer, remainder
        columns, coef = (columns, np.r_[coef, fit.coef]) if rule == "mp" else (X, fit.coef)
        projections = np.r_[projections, fit.projections[-1]]
        norms.append(norm(residual))

    parts = Decomposition()
    parts._set(
        parameters=parameters,
        projections=scale * projections,
        residual_norms=scale * np.array(norms),
        residual_norm=scale * norms[-1],
        stop_reason=reason,
        rule=rule,
        dictionary=dictionary,
        space=search.space,
        _coef=scale * coef,
    )
    return parts


def _on_circle(f: FunctionLike, samples: int | None, options: _Options) -> Decomposition:
    """Decompose into Szegő kernels, sampling a callable again if the parameters ask for it."""
    least = _szego.FEWEST_SAMPLES
    while True:
        values, aliased = _szego.sample(f, samples, least)
        parts, size = _pursue(values, options), len(values)
        # On n samples, the inner products of k_a are wrong by about |a|ⁿ.
        radii = np.abs(parts.parameters)
        needed = int(np.log(_szego.ALIASING_AIM) / np.log(radii.max(initial=0.5))) + 1
        if samples or not callable(f) or size >= min(needed, _szego.MOST_SAMPLES):
            break
        least = min(1 << needed.bit_length(), _szego.MOST_SAMPLES)

    errors = radii**size * np.abs(parts.projections)
    if errors.max(initial=0.0) > _szego.ALIASING_LIMIT * parts.residual_norms[0]:
        problem = (
            f"a parameter with |a| = {radii[errors.argmax()]:.6g}: the result is good to about "
            f"{errors.max() / parts.residual_norms[0]:.0e} only. Use {needed} samples or more"
        )
    elif aliased > _szego.ALIASING_LIMIT:
        problem = (
            f"f: between them it differs from their interpolant by {aliased:.0e} of its norm. "
            "Use more, with Szego(samples=...)"
        )
    else:
        return parts
    warn(f"{size} samples of the circle are too few for {problem}")
    return parts
