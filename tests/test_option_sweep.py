"""The options of a regression, crossed with each other, both precisions and every kind of input.

`make test` runs a slice, and `make sweep` the whole. The columns are like real ones. A fit must
reach the oracle's objective and report its true residual. It may warn instead only in single
precision, on columns that this cannot hold, or by the one-step method, which squares them.
"""

import itertools
import os
import warnings
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from tables import COLUMNS, DELICATE, Table, measurements

import poafd

pytestmark = pytest.mark.slow

# Rows, levels of a factor, further Gaussian columns, and targets.
SHAPES = {
    "short": (28, 0, 0, 1),
    "tall": (700, 0, 0, 2),
    "wide": (24, 0, 60, 1),
    "targets": (300, 0, 0, 6),
    "blocks-of-targets": (48, 0, 0, 1100),
    "single-precision-gram": (4200, 0, 24, 1),
    "few-levels": (120, 12, 0, 1),
    "sparse": (1500, 300, 0, 1),
    "large-sparse": (17_000, 4200, 0, 1),
}
DRAWS = 120 if os.environ.get("POAFD_SWEEP") == "full" else 6


class Case:
    def __init__(self, shape, draw):
        rng = np.random.default_rng([list(SHAPES).index(shape), draw])
        m, levels, more, targets = SHAPES[shape]
        kinds = list(rng.choice(COLUMNS, rng.integers(1, 4), replace=False))
        if shape == "single-precision-gram" and draw % 4 < 2:
            kinds = [measurements]
        numbers = np.column_stack(
            [column for kind in kinds for column in kind(rng, m)] + [*rng.normal(size=(more, m))]
        ).astype([np.float32, np.float64][draw % 2])
        self.kinds = [kind.__name__ for kind in kinds]
        self.is_single = numbers.dtype == np.float32
        self.may_warn = self.is_single and any(kind in DELICATE for kind in kinds)

        codes = rng.permutation(m) % levels if levels else None
        spread = np.maximum(numbers.std(axis=0, dtype=float), 1e-3)
        signal = ((numbers - numbers[0]) / spread) @ rng.normal(size=(len(spread), targets))
        signal += rng.normal(size=(levels, 1))[codes] if levels else 0
        noise = rng.choice([1e-2, 1]) * rng.normal(size=signal.shape)
        weights = [None, rng.integers(0, 4, m).astype(float), rng.uniform(0.1, 9, m)][draw % 3]
        intercept, ridge = bool(rng.random() < 0.7), float(rng.choice([0, 0, 1]))
        Y = 10.0 ** rng.integers(0, 6) * (signal + noise + 5)
        self.table = Table(numbers, codes, Y, weights, intercept, ridge)
        self.gaps = rng.random(m) < 0.2
        self.is_large, self.is_wide = levels > 4096, shape == "wide"

    def __repr__(self):
        table = self.table
        return f"{self.kinds} {table.numbers.dtype} intercept={table.intercept} ridge={table.ridge}"

    def fitted(self, call, table=None, may_warn=False):
        """The result of `call(table, options)`, checked. None if it has warned, and may."""
        table = table or self.table
        options = {"intercept": table.intercept, "ridge": table.ridge, "weights": table.weights}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            out = call(table, options)
        assert may_warn or self.may_warn or not caught, caught[0].message
        residuals, rounding = table.residuals(out.coef, out.intercept)
        reached, scale = table.norms(residuals), np.linalg.norm(table.swept(table.Y), axis=0)
        assert np.all(abs(out.residual_norm - reached) <= 1e-6 * reached + 1e-7 * scale + rounding)
        if caught:
            return None
        coef = out.coef.reshape(len(out.coef), -1)
        objective = np.sqrt(reached**2 + table.ridge * (coef**2).sum(axis=0))
        least, values = table.least()
        # A direction that is only rounding fits a little noise, which need not be matched.
        rows = np.count_nonzero(table.roots) - (0 if table.levels is None else table.levels.max())
        freedom = rows - np.count_nonzero(values > 1e-10) - 1
        is_cut = self.is_single and not table.ridge and values.min(initial=1) < 1
        excess = np.exp(min(30 / freedom, 50)) if is_cut and freedom > 0 else 1 + 1e-7
        assert np.all(objective <= excess * least + (1e-4 if is_cut else 1e-7) * scale + rounding)
        return out

    def assert_alike(self, out, expected, table=None):
        """In the fitted values and in the coefficients."""
        if out is None or expected is None or self.may_warn:
            return
        table = table or self.table
        scale = np.linalg.norm(table.swept(table.Y), axis=0)
        (ours, rounding), (theirs, more) = (
            table.residuals(fit.coef, fit.intercept) for fit in (out, expected)
        )
        # What the rounding of single precision adds to a dependent column depends on the pivots.
        share = 1e-6 if not self.is_single or table.ridge else 1e-3
        assert np.all(table.norms(ours - theirs) <= share * scale + 16 * (rounding + more))
        change = np.linalg.norm(out.coef - expected.coef)
        assert change <= 10 * share * np.linalg.norm(expected.coef)


@pytest.fixture(
    scope="module",
    params=list(itertools.product(SHAPES, range(DRAWS))),
    ids=lambda param: f"{param[0]}-{param[1]}",
)
def case(request):
    return Case(*request.param)


def as_given(case):
    return (lambda table: table.sparse) if case.is_large else (lambda table: table.dense)


def as_frame(table):
    return pd.DataFrame(table.dense)


def as_dask(table):
    return da.from_array(table.dense, (len(table.Y) // 3 + 1, -1))


def min_norm_of(kind):
    return lambda table, options: poafd.min_norm(kind(table), table.Y, **options)


def solve_of(kind):
    return lambda table, options: poafd.solve_many(kind(table), table.Y, **options)


def streamed(function):
    def call(table, options):
        rows, weights = poafd.Accumulator(), options.pop("weights")
        for some in np.array_split(np.arange(len(table.Y)), 3):
            own = None if weights is None else weights[some]
            rows.update(table.dense[some], table.Y[some], weights=own)
        return getattr(rows, function)(**options)

    return call


def stacked(table, options):
    out = poafd.min_norm(np.array([table.dense] * 2), np.array([table.Y] * 2), **options)
    return poafd.MinNorm(
        out.coef[1], out.residual_norm[1], None, "auto", more={"intercept": out.intercept[1]}
    )


def test_the_kinds_of_input_give_one_shortest_fit(case):
    expected = case.fitted(min_norm_of(as_given(case)))
    calls = [] if case.is_large else [min_norm_of(lambda table: table.sparse), stacked]
    calls += [] if case.is_large else [min_norm_of(as_frame), streamed("min_norm")]
    calls += [] if case.is_large or case.is_wide else [min_norm_of(as_dask)]
    for call in calls:
        case.assert_alike(case.fitted(call), expected)
    if case.is_large:
        doubles = replace(case.table, numbers=case.table.numbers.astype(float))
        assert case.fitted(min_norm_of(as_given(case)), doubles).nullity is not None


@pytest.mark.parametrize("method", ["two-step", "one-step"])
def test_the_papers_methods_give_that_fit_too(case, method):
    table = replace(case.table, Y=case.table.Y[:, :2])
    if case.is_large or method == "one-step" and len(table.Y) > 1500:
        return
    expected = case.fitted(min_norm_of(as_given(case)), table)
    for call in min_norm_of(as_given(case)), min_norm_of(lambda table: table.sparse), stacked:
        out = case.fitted(
            lambda t, options, f=call: f(t, options | {"method": method}),
            table,
            may_warn=method == "one-step",
        )
        case.assert_alike(out, expected, table)


def test_a_kept_factor_gives_the_same_fit_and_a_consistent_path(case):
    if case.is_large:
        return
    for kind in (lambda table: table.dense), (lambda table: table.sparse):
        factors = []

        def kept(table, options, kind=kind, factors=factors):
            del options["ridge"]
            factors.append(poafd.factorize(kind(table), **options))
            return factors[-1].solve(table.Y)

        table = replace(case.table, ridge=0.0)
        out = case.fitted(kept, table)
        case.assert_alike(out, case.fitted(min_norm_of(kind), table), table)
        if out is None or case.may_warn:
            continue
        factor, y = factors[-1], table.Y[:, 0]
        assert factor.leverage().sum() == pytest.approx(out.rank + table.intercept, rel=1e-6)
        assert factor.null_space().shape == (len(out.coef), out.nullity)
        path = factor.ridge_path(y, [1.0])
        fits = [(path.coef.T, path.intercept), (path.best.coef[:, None], path.best.intercept)]
        (ours, rounding), (theirs, more) = (
            replace(table, Y=y[:, None]).residuals(*fit) for fit in fits
        )
        scale = np.linalg.norm(table.swept(y[:, None]))
        assert table.norms(ours - theirs) <= 1e-6 * scale + 16 * (rounding + more)


def test_a_selection_that_runs_to_the_end_is_a_least_squares_fit(case):
    table = case.table if not case.is_large else replace(case.table, levels=None)
    table = replace(table, Y=table.Y[:, :6])
    calls = [solve_of(lambda table: table.dense), solve_of(lambda table: table.sparse)]
    calls += [streamed("solve_many")] + [solve_of(as_dask)] * (not case.is_wide)
    for call in calls:
        case.fitted(call, table)


def test_a_whole_weight_repeats_its_row_and_a_gap_drops_it(case):
    table, call = case.table, min_norm_of(as_given(case))
    if table.weights is not None and np.all(table.weights % 1 == 0):
        repeated = table.rows(np.repeat(np.arange(len(table.Y)), table.weights.astype(int)))
        if repeated.indicators.shape[1] == table.indicators.shape[1]:
            case.assert_alike(case.fitted(call, repeated), case.fitted(call))

    def with_gaps(table, options):
        numbers = np.where(case.gaps[:, None], np.float32(np.nan), table.numbers)
        options["weights"] = case.table.weights
        return call(replace(table, numbers=numbers), options | {"missing": "drop"})

    weighted = replace(table, weights=table.roots[:, 0] ** 2 * ~case.gaps)
    dropped, expected = case.fitted(with_gaps, weighted), case.fitted(call, weighted)
    case.assert_alike(dropped, expected, weighted)


def test_a_further_column_never_fits_worse(case):
    table, call = replace(case.table, ridge=0.0), min_norm_of(as_given(case))
    if table.numbers.shape[1] == 1 or (whole := case.fitted(call, table)) is None:
        return
    scale = np.linalg.norm(table.swept(table.Y), axis=0)
    for part in table.numbers[:, 1:], table.numbers[:, :-1]:
        fewer = case.fitted(call, replace(table, numbers=part))
        share = 1e-2 if case.may_warn else 1e-4 if case.is_single else 1e-7
        assert fewer is None or np.all(whole.residual_norm <= fewer.residual_norm + share * scale)


def test_standard_errors_are_those_of_the_inverse(case):
    table = replace(case.table, ridge=0.0, Y=case.table.Y[:, :2])
    (least, values), k = table.least(), table.numbers.shape[1]
    if case.is_large or case.is_wide or values.min() < 1e-5 or case.may_warn:
        return
    A = table.swept(table.numbers)
    units = np.linalg.norm(A, axis=0)
    lengths = np.linalg.norm(np.linalg.pinv(A / units), axis=1) / units
    used = table.roots[:, 0] > 0
    absorbed = table.intercept if table.levels is None else len(set(table.levels[used]))
    expected = lengths[:, None] * least / np.sqrt(used.sum() - k - absorbed)
    for kind in as_given(case), lambda table: table.sparse:
        call = min_norm_of(kind)
        out = case.fitted(lambda t, options, f=call: f(t, options | {"covariance": True}), table)
        np.testing.assert_allclose(out.standard_errors[:k], expected, rtol=1e-6)


def numeric_part(case, most):
    table = case.table
    return replace(table, numbers=table.numbers[:, :most], levels=None, Y=table.Y[:, :1])


@pytest.mark.filterwarnings("ignore:.*(weights|rcond)")
def test_the_best_pair_is_that_of_brute_force(case):
    table = numeric_part(case, 7)
    pairs = [list(pair) for pair in itertools.combinations(range(table.numbers.shape[1]), 2)]
    if case.may_warn or not pairs:
        return
    options = {"intercept": table.intercept, "ridge": table.ridge, "weights": table.weights}
    least = min(table.least(pair, 1e-5 if case.is_single else 1e-10)[0] for pair in pairs)
    for X in table.dense, table.sparse:
        *_, fit = poafd.best_subsets(X, table.Y, max_terms=2, **options)
        residuals, rounding = table.residuals(fit.coef, fit.intercept)
        reached, scale = table.norms(residuals), np.linalg.norm(table.swept(table.Y))
        assert abs(fit.residual_norm - reached) <= 1e-6 * reached + rounding
        objective = np.sqrt(reached**2 + table.ridge * fit.coef @ fit.coef)
        assert objective <= least + 1e-7 * scale + rounding


def test_a_non_negative_fit_is_as_good_as_scipys(case):
    table = numeric_part(case, 12)
    A, y, n = table.swept(table.numbers), table.swept(table.Y)[:, 0], table.numbers.shape[1]
    A, y = np.r_[A, np.sqrt(table.ridge) * np.eye(n)], np.r_[y, np.zeros(n)]
    A /= np.maximum(np.linalg.norm(A, axis=0), 1e-300)
    found = scipy.optimize.nnls(A, y, maxiter=1000)[0]
    least = np.linalg.norm(y - A @ found) + 1e-13 * found.sum()
    options = {"intercept": table.intercept, "ridge": table.ridge, "weights": table.weights}
    for X in table.dense, table.sparse:
        fit = poafd.nnls(X, table.Y[:, 0], **options)
        residuals, rounding = table.residuals(fit.coef, fit.intercept)
        reached = table.norms(residuals)
        assert fit.coef.min() >= 0 and abs(fit.residual_norm - reached) <= 1e-6 * reached + rounding
        objective = np.sqrt(reached**2 + table.ridge * fit.coef @ fit.coef)
        assert objective <= least + 1e-7 * np.linalg.norm(y) + rounding
