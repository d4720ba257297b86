"""What `nnls` returns."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from .._input.arrays import Array
from .solution import Stored


class NonNegative(Stored):
    """The result of `nnls`. It unpacks into `coef` and `residual_norm`, as SciPy's does.

    It is immutable and picklable, and holds no reference to X.
    """

    __slots__ = ()
    __module__ = "poafd"

    def _shaped(self, name: str) -> Any:
        values = self._record[name]
        return values[..., 0][()] if self._record["flat"] else values

    @property
    def coef(self) -> Array:
        """(n,) or (n, p) None is negative. They are in double precision, whatever the data is."""
        coef: Array = self._shaped("coef")
        return coef

    @property
    def residual_norm(self) -> Any:
        """The norm of the residual: a float, or (p,) for a matrix of targets."""
        return self._shaped("residual_norm")

    @property
    def intercept(self) -> Any:
        """The constant, of any sign, shaped like `residual_norm`. Zero without that option."""
        return self._shaped("intercept")

    @property
    def inputs(self) -> list[Hashable] | None:
        """The frame's own columns that have a positive coefficient, with a factor once."""
        return self._layout().inputs(self._support())

    def _support(self) -> Array:
        return np.flatnonzero(self._record["coef"].any(axis=1))

    def predict(self, X: Any) -> Any:
        """The fitted values for the rows of X, which is read as in `Solution.predict`."""
        support = self._support()
        return self._layout().predict(
            X, support, self.coef[support], self.intercept, self.coef.dtype
        )

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> Any:
        return tuple(self)[index]

    def __iter__(self) -> Iterator[Any]:
        # SciPy's callers may write to their array.
        return iter((self.coef.copy(order="K"), self.residual_norm))

    def __repr__(self) -> str:
        norm = np.array2string(np.asarray(self.residual_norm), precision=6, threshold=6)
        positive = np.count_nonzero(self.coef)
        return f"NonNegative({positive} positive in shape {self.coef.shape}, residual_norm={norm})"
