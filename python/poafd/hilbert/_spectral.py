"""The truncated SVD of B z = y, found from a few vectors in the range of B.

For orthonormal columns W, the SVD B*W = V S P* gives U = WP with B*U = VS. These are singular
triplets of B once BV = US holds too. The difference is what BB* leaks out of the span of W, so it
both measures the error and supplies the vectors by which to widen W.
"""

import numpy as np

from .._norms import column_norms
from ._base import EPS, Array, adjoint

#: The triplets are settled once their leaks can move the residual by no more than this share.
SETTLED_BELOW = 1e-3
#: A singular value above this share of the one before is its equal. The directions of equal values
#: are arbitrary within their span, so the cut does not part them.
TIED_ABOVE = 1 - 1e-6
#: Relative to the operator, a leak below this is rounding.
LEAK_NOISE = 64 * EPS


def truncated_svd(
    B: Array, y: Array, W: Array, tol: float, max_terms: int | None, cutoff: float
) -> tuple[Array, Array, int]:
    """Return z, the dual with ``z = B* dual``, and the number of singular directions in z.

    That is the least number with ‖Bz − y‖ ≤ `tol`, or else all that `max_terms` and the relative
    `cutoff` allow. The search starts from the orthonormal columns `W`.
    """
    # No leak reveals a strong direction that is orthogonal to W, but the rest of y does.
    more = B @ (adjoint(B) @ (y - W @ (adjoint(W) @ y)))
    while True:
        W = np.linalg.qr(np.c_[W, more])[0]
        P, values, V_star = np.linalg.svd(adjoint(W) @ B, full_matrices=False)
        rank = np.count_nonzero(values > cutoff * values[0])
        U, values, V = W @ P[:, :rank], values[:rank], adjoint(V_star[:rank])
        images, coef = B @ V, adjoint(U) @ y / values
        residuals = column_norms(y[:, None] - np.cumsum(images * coef, axis=1))[:max_terms]
        gaps = np.r_[values[1 : len(residuals)] < TIED_ABOVE * values[: len(residuals) - 1], True]
        within = np.flatnonzero((residuals <= tol) & gaps)
        count = int(within[0]) + 1 if within.size else len(residuals)

        leaks = images - U * values
        sizes = column_norms(leaks)
        leaking = sizes > LEAK_NOISE * values[0]
        # The first triplet left out counts too, since it may yet rise to the last one kept.
        drift = (sizes * np.abs(coef))[: count + 1].sum()
        settled = drift <= SETTLED_BELOW * residuals[count - 1]
        stopped = within.size > 0 or count == max_terms
        if (stopped and settled) or not leaking.any() or len(W.T) == len(W):
            return V[:, :count] @ coef[:count], U[:, :count] @ (coef / values)[:count], count
        more = leaks[:, leaking]
