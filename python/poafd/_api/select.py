"""Greedy column selection: `solve`, `solve_many` and `solve_joint`."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from .. import _core
from .._backends.pursuit import EACH_TARGET, ONE_TARGET, run
from .._core import Selection
from .._input import frames
from .._input.arrays import Array
from .._input.options import Criterion, Missing, Options, Rule, row_weights, wanted_by
from .._input.system import Names, System, is_dask, is_operator, is_unstored
from .._input.wrappers import unwrapped
from .._results.record import Record, single
from .._results.solution import Solution, Solutions

if TYPE_CHECKING:
    from typing_extensions import Unpack


def solve(
    X: Any,
    y: Any,
    *,
    max_terms: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_norm: float | None = None,
    rule: Rule = "poafd",
    rcond: float | None = None,
    refine: bool | None = None,
    n_threads: int | None = None,
    intercept: bool = False,
    weights: Any = None,
    ridge: float = 0.0,
    missing: Missing = "raise",
    include: Iterable[Hashable] | None = None,
    exclude: Iterable[Hashable] | None = None,
    groups: Iterable[Hashable] | None = None,
    criterion: Criterion | None = None,
    min_share: float | None = None,
    progress: bool | Callable[[Any], object] = False,
    column_norms: Any = None,
) -> Solution:
    """Choose columns of X in order of importance for y, and fit y with them.

    The first stop option that is met wins. With none, the pursuit runs until no column can lower
    the residual, which gives a least-squares solution that is zero outside its support.

    Parameters
    ----------
    X : (m, n) array, data frame, SciPy sparse array or Dask array
        Real or complex. It is read in place and never modified. A categorical or text column of a
        frame becomes indicator columns, which form a group. It may also be a matrix that is never
        stored: a `Polynomial`, a `LazyMatrix`, or an operator with `matvec` and `rmatvec`.
    y : (m,) or (m, 1) array_like
        The target.
    max_terms : int, optional
        Stop at this many columns. More than exist is no error.
    tol, rtol : float, optional
        Stop once the norm of the residual is at most `tol`, or `rtol` times its first value.
    max_norm : float, optional
        Stop before the step that would take the norm of the coefficients above this.
    rule : {"poafd", "omp", "mp"}
        "poafd" takes the column that lowers the residual most. "omp" takes the one most correlated
        with it, and refits. "mp" does not refit: it needs a stop option, and may repeat a column.
    rcond : float, optional
        A column counts as dependent if changing it and the chosen ones by this share of their
        norms could make it so. The default is a small multiple of the epsilon of X's dtype.
    refine : bool, optional
        Forces extra-precise refinement on or off. By default it is on for up to four targets.
    n_threads : int, optional
        By default threadpoolctl's limit, RAYON_NUM_THREADS, OMP_NUM_THREADS, or all cores.
    intercept : bool
        Fit a constant that is no column of X and is always in.
    weights : (m,) array_like, optional
        Minimise the weighted sum of squares. Integer weights give the fit of repeated rows.
    ridge : float
        Add this times the squared norm of the coefficients to what is minimised, and rank by that
        sum. Residual norms and tolerances leave it out. It has no criterion.
    missing : {"raise", "drop"}
        "drop" leaves out each row that has a NaN, a null or a masked entry in X, y or `weights`.
        `predict` then gives NaN for a row with a gap.
    include, exclude : sequence of indices or names, or (n,) boolean mask, optional
        Columns that come first, in this order, and columns that are never chosen. If a frame has
        numbers for names, integers are names.
    groups : (n,) sequence of labels, or dict or Series from column to label, optional
        Columns with one label enter together, less those that depend on the others. A column with
        no label stands alone. A group that would exceed `max_terms` ends the pursuit.
    criterion : {"aic", "bic", "ebic", "ric"}, optional
        Stop before the first step that does not lower it. "ric" counts the rows, and the others the
        sum of the weights. With as many columns as rows, or more, use "ebic" or "ric".
    min_share : float, optional
        In place of a criterion: stop before the first step that does not lower the sum of squares
        by this share of its first value, for each column that the step adds.
    progress : bool or callable
        True shows a bar (it needs the extra ``progress``). A callable is given a named tuple after
        each step, with the fields ``target``, ``columns``, ``names``, ``terms`` and
        ``residual_norm``. An exception in it ends the call. A long pass over an X that is not
        stored also reports, with no ``columns`` and with the share that is ``done``.
    column_norms : float or (n,) array_like, optional
        For an operator. Without them they are computed up to a shorter side of 4096, and estimated
        beyond, where the order of the columns may then differ. With `weights` they are not used.

    Returns
    -------
    Solution

    Warns
    -----
    AccuracyWarning
        If the columns chosen are so nearly dependent that the pursuit converges clearly above the
        least residual.

    Examples
    --------
    >>> import poafd
    >>> X = [[1, 0, 1], [0, 1, 1], [1, 1, 0], [1, 0, 0]]
    >>> fit = poafd.solve(X, [3, 3.5, 0.5, 0])
    >>> fit.support.tolist(), fit.coef.tolist()
    ([2, 1], [0.0, 0.5, 3.0])
    """
    options = Options(
        max_terms=max_terms,
        tol=tol,
        rtol=rtol,
        max_norm=max_norm,
        rule=rule,
        rcond=rcond,
        refine=refine,
        n_threads=n_threads,
        intercept=intercept,
        weights=weights,
        ridge=ridge,
        missing=missing,
        include=include,
        exclude=exclude,
        groups=groups,
        criterion=criterion,
        min_share=min_share,
        progress=progress,
        column_norms=column_norms,
    )
    return Solution(single(select(X, y, Selection.SOLVE, options)))


def solve_many(X: Any, Y: Any, **options: Unpack[Options]) -> Solutions:
    """Run `solve` for each column of Y, with a support of its own.

    Parameters
    ----------
    X : (m, n) array, data frame, SciPy sparse array or Dask array
    Y : (m, p) array_like
    **options
        Those of `solve`.

    Returns
    -------
    Solutions

    Examples
    --------
    >>> import poafd
    >>> fits = poafd.solve_many([[1, 0], [0, 2]], [[5, 1], [2, 6]], max_terms=1)
    >>> fits.coef.tolist()
    [[5.0, 0.0], [0.0, 3.0]]
    """
    return Solutions(select(X, Y, Selection.SOLVE_MANY, options))


def solve_joint(X: Any, Y: Any, **options: Unpack[Options]) -> Solution:
    """Choose one support for all columns of Y, by the fall in the residual's Frobenius norm.

    Parameters
    ----------
    X : (m, n) array, data frame, SciPy sparse array or Dask array
    Y : (m, p) array_like
    **options
        Those of `solve`.

    Returns
    -------
    Solution
        Its `coef` is (n, p), and its norms are Frobenius norms.

    Examples
    --------
    >>> import poafd
    >>> fit = poafd.solve_joint([[1, 0], [0, 2]], [[5, 1], [2, 6]], max_terms=1)
    >>> fit.coef.tolist()
    [[0.0, 0.0], [1.0, 3.0]]
    """
    return Solution(single(select(X, Y, Selection.SOLVE_JOINT, options)))


def select(
    X: Any,
    Y: Any,
    function: Selection,
    options: Options,
    own: dict[str, Any] | None = None,
    names: Names = None,
) -> Record:
    """Does the work of `function`, with its `own` options. `names` serve an X that has none."""
    X, Y = unwrapped(X), unwrapped(Y)
    if options.get("weights") is not None:
        options = options.copy()
        options["weights"] = unwrapped(options["weights"])
    if options.get("column_norms") is not None and not is_operator(X):
        raise ValueError("column_norms is only for an X that is an operator; leave it out")
    if is_unstored(X):
        from .._backends import dictionaries

        return dictionaries.select(X, Y, function, options, own or {})
    if is_dask(X):
        from .._backends import dask

        return dask.select(X, Y, function, options, own or {})
    get, wanted = options.get, None
    if frames.is_frame(X):
        wanted = wanted_by(
            get("intercept"), get("missing", "raise"), get("weights"), function not in EACH_TARGET
        )
    system = System(X, Y, "y" if function in ONE_TARGET else "Y", wanted, in_place=True)
    if names is not None:
        system.names = names
    if get("weights") is not None:
        frames.check_same_rows(X=X, y=Y, weights=options["weights"])
    try:
        record = run(
            partial(_core.select, system.x, system.y),
            function,
            options,
            system.outline(),
            own or {},
        )
    except _core.NonFiniteError as error:
        raise system.targets.located(error, system.names) from None
    if get("missing") == "drop":
        _check_rows_left(system, record, row_weights(get("weights")))
    return record


def _check_rows_left(system: System, record: Record, weights: Array | None) -> None:
    rows = [count for count, _ in record.get("own_counts") or ()] or record["rows"]
    # `nnls` keeps no count for each target. One without rows has no residual.
    if "residual_norm" in record and not record["residual_norm"].all():
        rows = system.rows_left(weights)
    system.check_rows_left(rows, weights)
