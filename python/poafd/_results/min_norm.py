"""What `min_norm` returns."""

from typing import Any

import numpy as np

from .._errors import check_version, warn
from .._input.arrays import DOUBLE, Array, DType, narrowed

# Version 1 had no nullity, which follows from its rank.
_VERSION = 2


class MinNorm:
    """The result of `min_norm`. It is picklable, and holds no reference to X."""

    __slots__ = ("_fields",)
    __module__ = "poafd"

    def __init__(
        self,
        coef: Array,
        residual_norm: Any,
        rank: int | None,
        method: str,
        nullity: int | None = None,
    ) -> None:
        self._fields = coef, residual_norm, rank, method, nullity

    @property
    def coef(self) -> Array:
        """(n,) or (n, p) The least-squares solution of smallest norm."""
        return self._fields[0]

    @property
    def residual_norm(self) -> Any:
        """The norm of the residual: a float, or (p,) for a matrix of targets."""
        return self._fields[1]

    @property
    def rank(self) -> int | None:
        """The rank of X. None for an operator, a solver, and a sparse X beyond 4096 columns."""
        return self._fields[2]

    @property
    def nullity(self) -> int | None:
        """The columns of X less its rank, at any size. None where the route has not found it."""
        return self._fields[4] if self.rank is None else len(self.coef) - self.rank

    @property
    def method(self) -> str:
        """The method that was asked for. If LSMR stood in: "lsmr", or like "two-step (lsmr)"."""
        return self._fields[3]

    def __getstate__(self) -> tuple[int, Any]:
        return _VERSION, self._fields

    def __setstate__(self, state: tuple[int, Any]) -> None:
        check_version("MinNorm", state[0], _VERSION)
        fields: Any = (*state[1], None) if state[0] == 1 else state[1]
        self._fields = fields

    def __repr__(self) -> str:
        norm = np.array2string(np.asarray(self.residual_norm), precision=6, threshold=6)
        return (
            f"MinNorm(coef of shape {self.coef.shape}, residual_norm={norm}, rank={self.rank}, "
            f"method={self.method!r})"
        )


def presented(
    answer: tuple[Array, Any, int | None, str | None], dtype: DType, method: str
) -> MinNorm:
    """The extension's answer as the caller gets it."""
    coef, residual_norm, rank, warning = answer
    if warning:
        warn(warning)
    return MinNorm(coef if dtype is DOUBLE else narrowed(coef, dtype), residual_norm, rank, method)


def by_lsmr(method: str) -> str:
    """The name of a method for which LSMR has stood in."""
    return "lsmr" if method == "auto" else f"{method} (lsmr)"
