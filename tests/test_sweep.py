"""Every function and kind of input on patterned matrices, at sizes around every threshold.

`make test` runs a slice, and `make sweep` the whole. The oracle is LAPACK's SVD. Where that shows a
clear rank, the answer must be its answer, with no warning. Elsewhere the rank is a matter of the
cutoff, and the answer must be finite and fit at least what the clear directions do, or warn.
"""

import itertools
import os
import warnings
import zlib
from functools import cached_property

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracles import DTYPES, EPS, assert_close, double, gaussian, norm, rounding
from scipy.sparse.linalg import aslinearoperator
from structured import KINDS, made, standardised_dependent, vandermonde

import poafd
from poafd.estimators import POAFDRegressor, POAFDRegressorCV, POAFDSelector

pytestmark = pytest.mark.slow

# Register tiles, panels, bands, and the sizes at which a route or the depth of a recursion changes.
THRESHOLDS = [4, 12, 16, 24, 32, 48, 60, 64, 96, 128, 192, 199, 256]
SIDES = [1, 2, 3, 136, *(side + step for side in THRESHOLDS for step in (0, 1))]
TALL = [(2 * n + step, n) for n in (1, 3, 12, 25, 65, 129) for step in (-1, 0)]
TALL += [(m + step, n) for m, n in [(256, 9), (512, 49), (4096, 8)] for step in (0, 1)]
TALL += [(1025, 33), (600, 193), (12_001, 3)]
SHAPES = [*((n, n) for n in SIDES), *TALL, *((n, m) for m, n in TALL)]
CASES = list(itertools.product(KINDS, SHAPES, DTYPES))
if os.environ.get("POAFD_SWEEP") != "full":
    # A prime stride meets every kind in every dtype, and the shapes in turn.
    CASES = CASES[::37]
    # The inverse of their triangle is a good one from one side alone.
    CASES += [(vandermonde, (25, 49), np.complex128), (vandermonde, (25, 50), np.float64)]


class Case:
    def __init__(self, kind, shape, dtype):
        rng = np.random.default_rng(zlib.crc32(f"{kind.__name__}{shape}{dtype}".encode()))
        self.X = made(rng, kind, shape, dtype)
        self.Y, self.A = gaussian(rng, (shape[0], 6), dtype), double(self.X)
        self.y, self.eps = self.Y[:, 0], float(np.finfo(dtype).eps)
        self.U, self.s, self.Vh = np.linalg.svd(self.A, full_matrices=False)
        self.may_warn = kind is standardised_dependent
        # High powers are near twins, whose choice can end a pursuit early, with a warning.
        self.has_twins = kind is vandermonde
        # A pursuit may choose such a column, whose coefficient its dtype then cannot hold.
        peaks = np.abs(self.X).max(axis=0)
        self.has_faint_column = any((peaks > 0) & (peaks < np.finfo(dtype).tiny))

    def finite_unless_faint(self, call):
        try:
            assert np.isfinite(call()).all()
        except OverflowError:
            assert self.has_faint_column

    def inverse(self, rank):
        return (self.Vh[:rank].conj().T / self.s[:rank]) @ self.U[:, :rank].conj().T

    def rank_at(self, cutoff):
        return int(np.sum(self.s > cutoff * self.s[0]))

    @cached_property
    def sure_rank(self):
        """No cutoff near the rounding of the data drops any of so many directions."""
        return self.rank_at(max(1e-7, 1e3 * self.eps))

    @cached_property
    def is_clear(self):
        """Whether all other directions are rounding, whatever the units of rows and columns."""
        A = self.A
        for axis in 1, 0:
            A = A / np.maximum(np.linalg.norm(A, axis=axis, keepdims=True), 1e-300)
        s = np.linalg.svd(A, compute_uv=False)
        return not self.may_warn and np.all(s[self.sure_rank :] <= max(self.eps, 4 * EPS) * s[0])

    def error(self, rank):
        """Wedin's bound for a large residual, with the rounding of the data where it is cut off."""
        backward = rounding(self.A) + (self.eps if rank < len(self.s) else 0)
        return 4 * self.eps + 4 * backward * (self.s[0] / self.s[rank - 1]) ** 2 if rank else 0

    def check(self, call, Y, shortest=True, iterative=False):
        """`call` returns the coefficients, and the rank or None."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                W, rank = call()
            except OverflowError:
                assert not shortest and self.has_faint_column
                return
        assert np.isfinite(W).all()
        assert all(warning.category is poafd.AccuracyWarning for warning in caught)
        sure, is_easy = self.sure_rank, self.sure_rank == self.rank_at(0.1)
        is_excused = (iterative and not is_easy) or (self.has_twins and not shortest)
        assert not caught or is_excused or not self.is_clear, caught[0].message
        if caught:
            return
        expected, units = self.inverse(sure) @ Y, np.linalg.norm(self.A, axis=0)
        slack = (self.eps + rounding(self.A)) * norm(units * double(W).T) * np.sqrt(len(units))
        least, share = norm(Y - self.A @ expected), max(1e-6, 1e3 * self.eps)
        assert norm(Y - self.A @ W) <= (
            1 if self.is_clear else 1.05
        ) * least + slack + share * norm(Y)
        if self.may_warn and not shortest and len(units) > 1000 * len(Y):
            # So many columns have true near twins. Fitting the rounding would take one more.
            assert np.count_nonzero(W, axis=0).max() <= sure
        elif self.may_warn:
            # Fitting the rounding would take coefficients of 1e5 at least.
            assert norm(W) <= 1e3 * (norm(expected) + norm(Y) / units.max(initial=1e-300))
        if self.is_clear:
            assert rank in (None, sure)
        if self.is_clear and shortest:
            scale = norm(expected) + (norm(Y) / self.s[0] if sure else 0)
            assert_close(W, expected, self.error(sure) * (100 if iterative else 1), scale)


@pytest.fixture(
    scope="module",
    params=CASES,
    ids=lambda case: f"{case[0].__name__}-{case[1][0]}x{case[1][1]}-{case[2].__name__}",
)
def case(request):
    return Case(*request.param)


def coef_and_rank(out):
    return out.coef, out.rank


def accumulated(X, Y):
    acc = poafd.Accumulator()
    for rows in np.array_split(np.arange(len(X)), 3):
        acc.update(X[rows], Y[rows])
    return acc


def chunked(X):
    m, n = X.shape
    return da.from_array(X, ((m + 2) // 3, n) if m >= n else (m, (n + 2) // 3))


def test_pinv(case):
    A, s = case.A, case.s
    for rcond in None, 1e-11:
        P, cutoff = double(poafd.pinv(case.X, rcond)), rcond or 1e-15
        assert np.isfinite(P).all()
        backward = (rounding(A) + case.eps) * norm(A) * norm(P)
        assert norm(np.linalg.multi_dot([A, P, A]) - A) <= (
            backward + cutoff * np.sqrt(len(s))
        ) * norm(A)
        assert norm(np.linalg.multi_dot([P, A, P]) - P) <= backward * norm(P)
        for projector in (A @ P, P @ A) if max(A.shape) < 2000 else ():
            assert norm(projector - projector.conj().T) <= 2 * backward
        # On constant data, LAPACK's own zeros reach 1e-13.
        if (rank := case.rank_at(max(cutoff * 8, 1e-12))) == case.rank_at(cutoff / 4):
            assert_close(P, case.inverse(rank), 2 * backward)


@pytest.mark.parametrize("targets", [1, 6])
def test_lstsq(case, targets):
    Y, cutoff = case.Y[:, :targets], EPS * max(case.X.shape)
    W, _, rank, s = poafd.lstsq(case.X, Y)
    assert np.isfinite(W).all() and np.all(s[:-1] >= s[1:])
    assert_close(s, case.s, rounding(case.A) + case.eps)
    assert (
        case.rank_at(cutoff + 8 * EPS) <= rank <= case.rank_at(max(cutoff - 8 * EPS, 0) / 2 or -1)
    )
    if rank == case.rank_at(cutoff * 8) == case.rank_at(cutoff / 4):
        expected = case.inverse(rank) @ Y
        scale = norm(expected) + (norm(Y) / case.s[0] if rank else 0)
        assert_close(W, expected, case.error(rank), scale)


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
def test_min_norm(case, kind):
    X = kind(case.X)
    for Y, method in itertools.product([case.y, case.Y], ["auto", "two-step"]):
        case.check(lambda Y=Y, how=method: coef_and_rank(poafd.min_norm(X, Y, method=how)), Y)
    if len(case.X) <= 600:
        one_step = lambda: coef_and_rank(poafd.min_norm(X, case.y, method="one-step"))  # noqa: E731
        case.check(one_step, case.y, iterative=True)


@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array], ids=["dense", "sparse"])
def test_selection(case, kind):
    X, y, Y = kind(case.X), case.y, case.Y
    for rule in "poafd", "omp":
        case.check(lambda rule=rule: (poafd.solve(X, y, rule=rule).coef, None), y, shortest=False)
    for function in poafd.solve_many, poafd.solve_joint:
        case.check(lambda function=function: (function(X, Y).coef, None), Y, shortest=False)
    case.finite_unless_faint(
        lambda: poafd.solve(X, y, rule="mp", max_terms=20, intercept=True).coef
    )


def test_streams_and_frames(case):
    y = case.y
    case.check(lambda: coef_and_rank(poafd.min_norm(pd.DataFrame(case.X), pd.Series(y))), y)
    if case.X.shape[1] <= 600:
        acc = accumulated(case.X, y)
        case.check(lambda: coef_and_rank(acc.min_norm()), y)
        case.check(lambda: (acc.solve().coef, None), y, shortest=False)


def test_dask(case):
    X, y = chunked(case.X), case.y
    case.check(lambda: coef_and_rank(poafd.min_norm(X, y)), y)
    if min(X.shape) <= 33 or X.shape[0] >= X.shape[1]:
        case.check(lambda: (poafd.solve(X, y).coef, None), y, shortest=False)


def test_operators(case):
    call = lambda: coef_and_rank(poafd.min_norm(aslinearoperator(case.X), case.y))  # noqa: E731
    case.check(call, case.y, iterative=True)


def test_estimators(case):
    X, y = case.X, case.y
    if np.iscomplexobj(X):
        with pytest.raises(ValueError, match="Complex"):
            POAFDRegressor().fit(X, y)
        return
    plain = POAFDRegressor(fit_intercept=False)
    case.check(lambda: (plain.fit(X, y).coef_, None), y, shortest=False)
    models = [POAFDSelector(3), *[POAFDRegressorCV(8, cv=2)] * (len(X) > 3)]
    for model in models:
        case.finite_unless_faint(lambda model=model: model.fit(X, y).solution_.coef)
