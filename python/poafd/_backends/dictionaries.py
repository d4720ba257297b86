"""Selection from a `Polynomial`, a `LazyMatrix` or an operator."""

from typing import Any

import numpy as np

from .. import _core
from .._core import Selection
from .._input import frames
from .._input.arrays import DOUBLE, Array, DType, as_array, result_dtype
from .._input.dictionaries import LazyMatrix, Polynomial
from .._input.operators import Operator
from .._input.options import Options, missing_rule, refusal, size
from .._input.system import Names, Outline, Targets, check_finite, check_shapes, dense
from .._results.record import Record
from .pursuit import ONE_TARGET, run

_KIND = "a matrix that is not stored"


def select(X: Any, Y: Any, function: Selection, options: Options, own: dict[str, Any]) -> Record:
    """Any selection, as `function` says."""
    _refuse_unserved(function, options, own)
    y_name = "y" if function in ONE_TARGET else "Y"
    y, y_names = dense(Y, y_name)
    check_shapes(tuple(X.shape), y.shape, y_name)
    rows = X._rows if isinstance(X, Polynomial) else None
    frames.check_same_rows(Z=rows, y=Y, weights=options.get("weights"))
    check_finite(y, y_name, y_names)
    options = options.copy()
    source, dtype, names = _source(X, options.pop("column_norms", None))

    def pursue(function: Selection, settings: dict[str, Any]) -> dict[str, Any]:
        within = settings["progress"] and settings["progress"].within_pass
        return _core.select(_core.Unstored(source, within), y, function, settings)

    outline = Outline(int(X.shape[1]), y.shape[1:], result_dtype(dtype, y.dtype), names)
    try:
        return run(pursue, function, options, outline, own)
    except _core.NonFiniteError as error:
        raise Targets(y_name, y_names, y.ndim == 1).located(error, names) from None


def _refuse_unserved(function: Selection, options: Options, own: dict[str, Any]) -> None:
    """Each of these would need all columns at once."""
    start, stops = own.get("start"), map(options.get, ("max_terms", "tol", "rtol"))
    given = {
        'search="exact"': own.get("search") == "exact",
        'start="all"': isinstance(start, str) and start == "all",
        "groups": options.get("groups") is not None,
        "ridge": size("ridge", options.get("ridge")),
        "missing": missing_rule(options.get("missing", "raise")) == "drop",
    }
    for option in filter(given.get, given):
        raise refusal(option, _KIND)
    if own.get("direction") == "backward" and start is None:
        raise ValueError(f'direction="backward" on {_KIND} needs a start; give it some columns')
    if function == Selection.NNLS and all(stop is None for stop in stops):
        raise ValueError(f"nnls on {_KIND} needs a stop option; give max_terms, tol or rtol")


def _source(X: Any, column_norms: Any) -> tuple[Any, DType, Names]:
    """X as `_core.Unstored` takes it, the type of its entries, and its names."""
    if isinstance(X, Polynomial):
        return (X._z, X.names.kind), X._z.dtype, X.names
    if isinstance(X, LazyMatrix):
        dtype = X._block(np.arange(min(X.shape[1], 1))).dtype

        def columns(indices: Array) -> Array:
            block = X._block(indices)
            if block.dtype.kind == "c" != dtype.kind:
                raise TypeError("columns returned complex numbers, but real ones for column 0")
            return block

        return _core.Functions(X.shape, *_kind(dtype), columns, None, None), dtype, X.names
    x = Operator(X)
    squares = None if column_norms is None else _squares(column_norms, x.shape[1])
    if 0 not in x.shape:
        x.check_adjoint()
    product = None if 0 in x.shape else x.rmatvec
    return _core.Functions(x.shape, *_kind(x.dtype), x.columns, product, squares), x.dtype, None


def _kind(dtype: DType) -> tuple[bool, float]:
    return dtype.kind == "c", float(np.finfo(dtype).eps)


def _squares(column_norms: Any, n: int) -> Array:
    """Those that overflow or are tiny will be measured on their columns."""
    norms = as_array(column_norms, "column_norms")
    if norms.shape not in ((), (n,)) or norms.dtype.kind == "c":
        raise ValueError(f"column_norms must be one real number, or {n}: one for each column")
    norms = np.broadcast_to(norms.astype(DOUBLE), n)
    for j in np.flatnonzero(~((norms >= 0) & (norms < np.inf)))[:1]:
        raise ValueError(f"column_norms must be finite and not negative, but has {norms[j]} at {j}")
    return np.where(norms > 0, np.clip(norms, 1e-100, 1e100) ** 2, 0.0)
