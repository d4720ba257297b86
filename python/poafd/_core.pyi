"""The extension module. Arrays are of a native-endian float32, float64, complex64 or complex128.

Results are in double precision, and complex if any argument is.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol, TypeAlias, final

from numpy.typing import NDArray

__all__ = [
    "ROUTES",
    "Factor",
    "Functions",
    "LARGEST_FACTOR",
    "MemberError",
    "NonFiniteError",
    "Remote",
    "Selection",
    "State",
    "Unstored",
    "__version__",
    "basis",
    "coefficients",
    "correlate_columns",
    "covariance",
    "critical_value",
    "held_out_errors",
    "influence",
    "integral_equation",
    "lstsq",
    "min_norm",
    "min_norm_by_columns",
    "min_norm_by_products",
    "min_norm_stack",
    "monomials",
    "p_values",
    "pinv",
    "plain_min_norm",
    "polynomial_columns",
    "predicted",
    "ranks",
    "regress",
    "regress_by",
    "remaining_columns",
    "rolling",
    "sandwich_of_rows",
    "select",
    "set_thread_limit",
    "survey_columns",
    "thread_count",
    "wald_test",
    "with_sandwich",
    "write_atomically",
]

_Array: TypeAlias = NDArray[Any]
# The flat arrays of the crate's `Fits` by name, and any warning with its member.
_Answer: TypeAlias = dict[str, Any]
# The crate's `Regression` by name, with the fields of its `Inference` among the others.
_Fit: TypeAlias = dict[str, Any]
# The entries, the roots of the weights, and for each column its shift and then its scale.
_Panel: TypeAlias = tuple[_Array, _Array, _Array, _Array]
# `poafd._input.sparse.Checkable`.
_Sparse: TypeAlias = tuple[tuple[int, int], str, _Array, _Array, _Array]
_Product: TypeAlias = Callable[[_Array], _Array]
# The degree, `interaction_only` and the basis.
_Terms: TypeAlias = tuple[int, bool, str]

__version__: str
# A sparse matrix with both sides longer gets no dense factor, and so maybe no rank.
LARGEST_FACTOR: int
ROUTES: list[str]

class NonFiniteError(ValueError):
    """Its `args` are "X" or "y", the row, the column, and the value."""

class MemberError(ValueError):
    """Its `args` are the flat index of a member of a stack, and what that would raise alone."""

@final
class Selection:
    """The public function that has been called. It prints as its name."""

    SOLVE: ClassVar[Selection]
    SOLVE_MANY: ClassVar[Selection]
    SOLVE_JOINT: ClassVar[Selection]
    SELECT: ClassVar[Selection]
    BEST_SUBSETS: ClassVar[Selection]
    STEPWISE: ClassVar[Selection]
    NNLS: ClassVar[Selection]

class _Apart(Protocol):
    """The pieces of each column of a frame."""

    pieces: list[list[_Array]]
    shape: tuple[int, int]

_Local: TypeAlias = _Array | _Apart | _Sparse

class _Supplier(Protocol):
    """Answers for all columns, by way of the three `*_columns` functions."""

    def survey(self, roots: _Array, centre: bool, /) -> tuple[_Array, _Array, _Array]: ...
    def read(self, start: int, stop: int, columns: list[int], /) -> _Array: ...
    def correlate(self, v: _Array, /) -> _Array: ...
    def remaining(self, basis: _Array, columns: list[int], /) -> _Array: ...

class _Panels(Protocol):
    """The passes of `min_norm_by_columns`."""

    def factor(self, unit_columns: bool, /) -> bytes: ...
    def expand(self, coef: _Array, z: _Array, unit: float, /) -> list[_Array]: ...

@final
class Remote:
    """A matrix whose columns are held by other processes."""

    def __new__(
        cls, supplier: _Supplier | _Panels, shape: tuple[int, int], is_complex: bool, epsilon: float
    ) -> Remote: ...

@final
class Functions:
    """Functions for the columns of a matrix and perhaps for X* v. They check their results."""

    def __new__(
        cls,
        shape: tuple[int, int],
        is_complex: bool,
        epsilon: float,
        columns: _Product,
        product: _Product | None,
        squared_norms: _Array | None,
    ) -> Functions: ...

@final
class Unstored:
    """Either of those, or Z and its terms. `progress` is told the share of a long pass."""

    def __new__(
        cls,
        source: Remote | Functions | tuple[_Array, _Terms],
        progress: Callable[[float], object] | None,
    ) -> Unstored: ...

@final
class State:
    """The immutable state of an accumulator."""

    def __new__(cls) -> State: ...
    @staticmethod
    def from_bytes(data: bytes) -> tuple[State, bool]: ...
    def to_bytes(self, flat_target: bool) -> bytes: ...
    def describe(self) -> tuple[int, int, int, bool, float, float] | None:
        """Rows, columns, targets, whether it is complex, and the epsilons of X and of y."""
    def updated(
        self,
        x: _Local,
        y: _Array,
        weights: _Array | None,
        missing: str,
        n_threads: int | None,
    ) -> State: ...
    def merged(self, other: State, n_threads: int | None) -> State: ...

def select(
    x: _Local | Unstored | State,
    y: _Array | None,
    function: Selection,
    options: dict[str, Any],
) -> dict[str, Any]: ...
def monomials(features: int, terms: _Terms, columns: list[int]) -> tuple[int, list[list[int]]]:
    """The number of terms, and the features of some, counted from 1 and led by zeros."""

def polynomial_columns(z: _Array, terms: _Terms, columns: _Array) -> _Array: ...
def coefficients(factor: _Array, projections: _Array) -> _Array: ...
def basis(x: _Local, support: list[int], intercept: bool, weights: _Array | None) -> _Array: ...
def plain_min_norm(
    x: _Array, y: _Array, intercept: bool
) -> tuple[_Array, _Array | None, Any, int, int, float, str | None]:
    """Coefficients, intercepts, residual norms, rank, route, condition number and any warning."""

@final
class Factor:
    """A kept factor, without its matrix."""

    def __new__(cls, x: _Local, options: dict[str, Any], is_complex: bool) -> Factor: ...
    @property
    def rank(self) -> int: ...
    @property
    def condition(self) -> float: ...
    @property
    def route(self) -> str: ...
    @property
    def warning(self) -> str | None: ...
    def solve(self, x: _Local, y: _Array, covariance: bool) -> _Answer: ...
    def leverage(self, x: _Local) -> _Array: ...
    def null_space(self, x: _Local) -> _Array: ...
    def ridge_path(
        self, x: _Local, y: _Array, ridges: _Array | None
    ) -> tuple[dict[str, Any], _Answer]: ...

def min_norm(x: _Local | State, y: _Array | None, options: dict[str, Any]) -> _Answer: ...
def min_norm_stack(
    x: _Array, y: _Array, weights: _Array | None, options: dict[str, Any]
) -> _Answer: ...
def p_values(sizes: list[float], freedom: float, is_complex: bool) -> list[float]: ...
def lstsq(a: _Array, b: _Array, rcond: float | None) -> tuple[_Array, _Array, _Array, _Array]:
    """For stacks: the transposed solutions, sums of squares, ranks and singular values, flat."""

def pinv(a: _Array, rcond: list[float]) -> _Array: ...
def survey_columns(
    x: _Array, roots: _Array, centre: bool, is_complex: bool, n_threads: int | None
) -> tuple[_Array, _Array, _Array]:
    """The shifts, scales and squared norms. `roots` multiply the rows, unless there are none."""

def correlate_columns(panel: _Panel, v: _Array, n_threads: int | None) -> _Array: ...
def remaining_columns(
    panel: _Panel, basis: _Array, columns: list[int], n_threads: int | None
) -> _Array: ...
def min_norm_by_columns(
    x: Remote, y: _Array, rcond: float | None, n_threads: int | None
) -> _Answer: ...
def min_norm_by_products(
    functions: tuple[_Product, _Product, Callable[[int, _Array], _Array] | None],
    columns: int,
    y: _Array,
    method: str,
    epsilon: float,
) -> tuple[_Array, _Array, float | None]:
    """From the products and any solver for X (0), X* (1) or X X* (2). Last comes a misfit."""

def held_out_errors(
    x: _Local, y: _Array, roots: _Array, stages: list[_Array | None]
) -> list[float]:
    """After 0, 1, ... columns of x, for a path's triangle or None, amounts and intercepts."""

def integral_equation(
    b: _Array, y: _Array, method: str, cutoff: float, tol: float | None, max_terms: int | None
) -> dict[str, Any]:
    """The crate's `hilbert::Solved`, by name."""

def regress(x: _Local | State, y: _Array | None, request: dict[str, Any]) -> _Fit: ...
def sandwich_of_rows(
    fit: _Fit,
    data: tuple[_Array, _Array],
    weights: _Array | None,
    errors: str,
    cells: _Array | None,
    n_threads: int | None,
) -> tuple[_Array, int]:
    """The sums of the cells, or else the meat and a count of the rows of leverage 1."""

def with_sandwich(fit: _Fit, found: _Array, ways: list[_Array], n_threads: int | None) -> _Fit:
    """What changes with a meat, or with the sums of cells that have these clusters."""

def covariance(fit: _Fit, intercept: bool) -> _Array: ...
def wald_test(
    fit: _Fit, columns: list[int], r: _Array | None, q: list[float]
) -> tuple[float, float, int, int]: ...
def predicted(fit: _Fit, x: _Array, new: bool) -> _Array:
    """For each row its fitted value and then its standard error, flat."""

def influence(
    fit: _Fit, data: tuple[_Local, _Array], weights: _Array | None
) -> tuple[_Array, list[_Array]]: ...
def critical_value(level: float, freedom: float) -> float: ...
def write_atomically(path: str, data: bytes) -> None: ...
def thread_count() -> int: ...
def set_thread_limit(limit: int) -> None: ...
def regress_by(x: _Local, y: _Array, by: _Array, options: dict[str, Any]) -> dict[str, Any]: ...
def rolling(
    x: _Local,
    y: _Array,
    window: int | tuple[_Array, float] | None,
    by: _Array | None,
    min_rows: int | None,
    options: dict[str, Any],
) -> dict[str, Any]: ...
def ranks(values: _Array) -> tuple[_Array, _Array]: ...
