"""The minimum-norm least-squares solution of an integral equation."""

from typing import Literal

import numpy as np

from .. import _core
from .._errors import warn
from .._input.options import choice
from .._norms import norm
from .._results.record import STOP_REASONS
from . import _checks
from ._base import Array, FunctionLike, magnitude
from ._function import Function
from ._operator import IntegralOperator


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
        Least squares on L and then on its adjoint; least squares on ``LL*``; or the pursuit of the
        projection of `d` over the reproducing kernels of the range. Without a stop option all give
        L⁺d.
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
        If the norm blows up, because `d` fails the existence criterion ``L*d ∈ R(L*L)``.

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
    choice("method", method, ["two-step", "one-step", "kernel"])
    tol = _checks.tolerance("tol", tol)
    if max_terms is not None:
        max_terms = min(_checks.count("max_terms", max_terms), sum(L._matrix.shape))
    y = L.codomain._coordinates("d", d, "p")
    scale = magnitude(y)
    scaled_tol = None if tol is None else tol / scale
    answer = _core.integral_equation(L._matrix, y / scale, method, L._cutoff, scaled_tol, max_terms)
    coordinates, dual = answer["coordinates"], answer["dual"]

    gain = scale / L._scale
    if not np.isfinite(gain * norm(coordinates)):
        raise ValueError("the solution is too large for double precision; rescale h or d")
    function = L._member(coordinates, dual, gain)
    used = np.flatnonzero(dual)
    with np.errstate(over="ignore"):
        coef = (L.codomain._root * dual)[used] * gain / L._scale
    result = MinNormFunction(function.space, function.values, function.norm, function._formula)
    result._set(
        residual_norm=scale * answer["residual_norm"],
        parameters=L.codomain.nodes[used],
        coef=coef,
        n_terms=answer["n_terms"],
        stop_reason=STOP_REASONS[answer["stop_reason"]],
        method=method,
    )
    if answer["blows_up"]:
        stops_early = tol is not None or max_terms is not None
        advice = "a larger tol or fewer terms" if stops_early else "tol or max_terms"
        warn(
            f"the norm of the solution blows up ({result.norm:.3g} after {result.n_terms} terms, "
            "and not settling): d fails the existence criterion L*d ∈ R(L*L) as far as these "
            f"nodes can tell, as noisy data do. Stop earlier with {advice}; the residual norm "
            f"here is {result.residual_norm:.3g}"
        )
    return result
