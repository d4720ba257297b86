"""The minimum-norm least-squares solution of an integral equation."""

from typing import Literal

import numpy as np

from .._errors import warn
from .._input.options import choice
from .._norms import norm
from . import _checks
from ._base import Array, FunctionLike, magnitude
from ._function import Function
from ._operator import IntegralOperator
from ._routes import ROUTES, Answer, Equation

#: A solution that was stopped early is examined once ‖L‖‖f‖ / ‖Lf‖ is above this.
SUSPECT_AMPLIFICATION = 100.0


class MinNormFunction(Function):
    """The result of `min_norm`: a function that can be called at any points.

    Attributes
    ----------
    norm : float
        ‖f‖ in the domain.
    residual_norm : float
        ‖Lf − d‖ in the codomain.
    values : ndarray of shape (n,)
        f at the nodes of the domain, which is `space`.
    parameters, coef : ndarray
        The points qₗ of the codomain and the numbers cₗ with f = Σ cₗ h(qₗ, ·). On an `RKHS`
        domain, h(q, ·) is smoothed by the kernel of that space. The two-step route uses all nodes.
    n_terms : int
        The steps that the pursuit took, or the singular directions that "two-step" kept for `tol`.
    stop_reason : {"converged", "tolerance", "max_terms"}
    method : str
    """

    residual_norm: float
    parameters: Array
    coef: Array
    n_terms: int
    stop_reason: str
    method: str

    def __repr__(self) -> str:
        return (
            f"MinNormFunction(method={self.method!r}, n_terms={self.n_terms}, "
            f"norm={self.norm:.6g}, residual_norm={self.residual_norm:.6g}, "
            f"stop_reason={self.stop_reason!r})"
        )


def min_norm(
    L: IntegralOperator,
    d: FunctionLike,
    *,
    method: Literal["two-step", "one-step", "kernel"] = "two-step",
    tol: float | None = None,
    max_terms: int | None = None,
) -> MinNormFunction:
    """Return the function of least norm among those that minimise ‖Lf − d‖.

    Parameters
    ----------
    L : IntegralOperator
    d : callable or array_like of shape (m,)
        The right-hand side, or its samples at ``L.codomain.nodes``.
    method : {"two-step", "one-step", "kernel"}
        Least squares on L and then on L*; least squares on LL*; or the pursuit of the projection
        of `d` over the reproducing kernels of the range. Without a stop option all give L⁺d.
    tol : float, optional
        Stop once ‖Lf − d‖ ≤ `tol` in the codomain. For noisy data, pass the norm of the noise.
        The two-step route then returns a truncated singular value expansion.
    max_terms : int, optional
        Stop after this many steps.

    Returns
    -------
    MinNormFunction
        Callable anywhere, with `norm` and `residual_norm`.

    Warns
    -----
    poafd.AccuracyWarning
        If the norm blows up, because `d` fails the existence criterion L*d ∈ R(L*L).

    Examples
    --------
    >>> from poafd import hilbert
    >>> H = hilbert.L2(0.0, 1.0, nodes=20)
    >>> L = hilbert.IntegralOperator(lambda p, x: p * x, domain=H, codomain=H)
    >>> f = hilbert.min_norm(L, lambda p: p)
    >>> round(float(f(0.5)), 10), round(f.norm**2, 10)
    (1.5, 3.0)
    """
    if not isinstance(L, IntegralOperator):
        raise TypeError(
            f"L must be an IntegralOperator; got {type(L).__name__}. For a matrix, use "
            "poafd.min_norm"
        )
    route = ROUTES[choice("method", method, list(ROUTES))]
    tol = _checks.tolerance("tol", tol)
    if max_terms is not None:
        max_terms = min(_checks.count("max_terms", max_terms), sum(L._matrix.shape))
    y = L.codomain._coordinates("d", d, "p")
    scale = magnitude(y)
    equation = Equation(
        L._matrix, y / scale, L._cutoff, None if tol is None else tol / scale, max_terms
    )
    answer = _trivial(equation) or route(equation)

    gain = scale / L._scale
    if not np.isfinite(gain * norm(answer.coordinates)):
        raise ValueError("the solution is too large for double precision; rescale h or d")
    function = L._member(answer.coordinates, answer.dual, gain)
    used = np.flatnonzero(answer.dual)
    with np.errstate(over="ignore"):
        coef = (L.codomain._root * answer.dual)[used] * gain / L._scale
    result = MinNormFunction(function.space, function.values, function.norm, function._formula)
    result._set(
        residual_norm=scale * equation.residual_norm(answer.coordinates),
        parameters=L.codomain.nodes[used],
        coef=coef,
        n_terms=answer.n_terms,
        stop_reason=answer.stop_reason,
        method=method,
    )
    if _blows_up(equation, answer):
        advice = "a larger tol or fewer terms" if equation.stops_early else "tol or max_terms"
        warn(
            f"the norm of the solution blows up ({result.norm:.3g} after {result.n_terms} terms, "
            "and not settling): d fails the existence criterion L*d ∈ R(L*L) as far as these "
            f"nodes can tell, as noisy data do. Stop earlier with {advice}; the residual norm "
            f"here is {result.residual_norm:.3g}"
        )
    return result


def _trivial(equation: Equation) -> Answer | None:
    """Return the zero function where it is the answer."""
    zero = np.zeros(equation.B.shape[1], np.result_type(equation.B, equation.y))
    if equation.meets_tol(zero):
        reason = "tolerance"
    elif equation.max_terms == 0:
        reason = "max_terms"
    elif not (equation.y.any() and equation.B.any()):
        reason = "converged"
    else:
        return None
    return Answer(zero, np.zeros(len(equation.y), zero.dtype), 0, reason)


def _blows_up(equation: Equation, answer: Answer) -> bool:
    if not answer.coordinates.any():
        return False
    if answer.stop_reason != "converged":
        # Stopping early is the cure, so it is faulted only if it came too late.
        B, z = equation.B, answer.coordinates
        if _spectral_norm(equation) * norm(z) <= SUSPECT_AMPLIFICATION * norm(B @ z):
            return False
    return (answer.path or equation.row_space[2]).blows_up()


def _spectral_norm(equation: Equation) -> float:
    """Estimate ‖B‖ from below, by a few steps of the power method."""
    vector = np.random.default_rng(0).standard_normal(len(equation.y))
    for _ in range(3):
        vector = equation.B @ (equation.B_star @ (vector / norm(vector)))
    return float(np.sqrt(norm(vector)))
