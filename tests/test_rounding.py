"""Data whose rounding is not what the norms of its columns suggest: centred columns, heavy rows."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from oracles import assert_close, double, exact_solution, gaussian, norm
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, RobustScaler, StandardScaler

import poafd
from poafd.estimators import POAFDRegressor, POAFDRegressorCV, POAFDSelector


def streamed(X, y, blocks, weights=None):
    acc = poafd.Accumulator()
    for rows in np.array_split(np.arange(len(X)), blocks):
        acc.update(X[rows], y[rows], weights=None if weights is None else weights[rows])
    return pickle.loads(pickle.dumps(acc))


def lazy(X):
    return da.from_array(X, (len(X) // 3, -1))


SELECTIONS = {
    "solve": lambda X, y, **options: poafd.solve(X, y, **options).coef,
    "omp": lambda X, y, **options: poafd.solve(X, y, rule="omp", **options).coef,
    "intercept": lambda X, y, **options: poafd.solve(X, y, intercept=True, **options).coef,
    "many": lambda X, y, **options: poafd.solve_many(X, np.c_[y, y], **options).coef[:, 1],
    "joint": lambda X, y, **options: poafd.solve_joint(X, np.c_[y, y], **options).coef[:, 1],
    "sparse": lambda X, y, **options: poafd.solve(sp.csr_array(X), y, **options).coef,
    "dask": lambda X, y, **options: poafd.solve(lazy(X), y, **options).coef,
    "stream": lambda X, y, weights=None, **rest: streamed(X, y, 7, weights).solve(**rest).coef,
}
SOLVERS = SELECTIONS | {
    "min_norm": lambda X, y, **options: poafd.min_norm(X, y, **options).coef,
    "two-step": lambda X, y, **options: poafd.min_norm(X, y, method="two-step", **options).coef,
    "sparse min_norm": lambda X, y, **options: poafd.min_norm(sp.csr_array(X), y, **options).coef,
    "dask min_norm": lambda X, y, **options: poafd.min_norm(lazy(X), y, **options).coef,
    "stream min_norm": lambda X, y, **options: streamed(X, y, 7).min_norm(**options).coef,
    "row by row": lambda X, y, **options: streamed(X, y, len(X)).min_norm(**options).coef,
}
OFFSETS = [(np.float64, 1e2), (np.float64, 1e4), (np.float64, 1e6), (np.float32, 1e2)]


def with_a_sum(rng, dtype, offset):
    a, b = (offset + gaussian(rng, (2, 1000))).astype(dtype)
    return np.column_stack([a, b, a + b]), gaussian(rng, 1000, dtype)


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


@pytest.mark.parametrize(("dtype", "offset"), OFFSETS)
@pytest.mark.parametrize("name", SOLVERS)
def test_rounding_left_by_centring_gets_a_warning_whose_rcond_cures_it(rng, name, dtype, offset):
    X, y = with_a_sum(rng, dtype, 3 * offset)
    Z = standardised(X)
    with pytest.warns(poafd.AccuracyWarning, match="centred.*rcond=") as caught:
        SOLVERS[name](Z, y)
    rcond = float(str(caught[0].message).split("rcond=")[1].split()[0])
    assert norm(SOLVERS[name](Z, y, rcond=rcond)) < 0.2


@pytest.mark.parametrize("name", ["solve", "min_norm", "sparse min_norm", "stream min_norm"])
def test_the_row_that_centring_makes_dependent_gets_a_warning(rng, name):
    Z = standardised(1e4 + gaussian(rng, (30, 200)))
    with pytest.warns(poafd.AccuracyWarning, match="centred.*rcond="):
        SOLVERS[name](Z, 5 + gaussian(rng, 30))


@pytest.mark.parametrize("name", SOLVERS)
def test_centred_columns_that_are_merely_close_get_no_warning(rng, name):
    X, y = gaussian(rng, (1000, 3)), gaussian(rng, 1000)
    X[:, 2] = X[:, 0] + 1e-7 * X[:, 2]
    Z = standardised(X)
    assert_close(SOLVERS[name](Z, y), exact_solution(Z, y), 1e-5)


@pytest.mark.parametrize(("dtype", "offset"), OFFSETS)
@pytest.mark.parametrize("scaler", [StandardScaler, MinMaxScaler, RobustScaler])
@pytest.mark.parametrize(
    "model", [POAFDRegressor(), POAFDRegressorCV(), POAFDSelector(3)], ids=repr
)
def test_estimators_after_a_scaler_leave_a_dependent_column_out(rng, model, scaler, dtype, offset):
    X, y = with_a_sum(rng, dtype, offset)
    pipeline = make_pipeline(scaler(), model).fit(X, y + X[:, 0] - offset)
    assert len(model.order_) <= 2
    Z = np.c_[pipeline[0].transform(X)[:, model.order_], np.ones(1000)]
    expected = np.linalg.lstsq(double(Z), y + X[:, 0] - offset, rcond=None)[0][:-1]
    assert_close(model.solution_.coef[model.order_], expected, 1e-5)


def test_an_estimator_keeps_timestamps_and_takes_the_rcond_given(rng):
    t = 1.7e15 + rng.permutation(1000)
    assert POAFDRegressor().fit(t[:, None], 3 * (t - 1.7e15)).coef_ == pytest.approx(3, rel=1e-13)
    X, y = with_a_sum(rng, np.float64, 1e4)
    assert len(POAFDRegressor(rcond=1e-15).fit(standardised(X), y).order_) == 3


def constrained(rng, row, dtype=np.float32, copies=1):
    X = gaussian(rng, (100, 3))
    y = X @ [1, 2, 3] + 0.01 * gaussian(rng, 100)
    X, y = np.vstack([X, [row] * copies]), np.r_[y, [np.dot(row, [1, 2, 3])] * copies]
    order = rng.permutation(len(X))
    return X[order].astype(dtype), y[order].astype(dtype)


@pytest.mark.parametrize("copies", [1, 5])
@pytest.mark.parametrize("row", [(1e8, 1e8, 1e8), (1e7, -2e7, 0), (3e9, 1e9, 2e9)])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_heavy_row_does_not_blur_the_others(rng, name, row, copies):
    X, y = constrained(rng, row, copies=copies)
    A = np.c_[X, np.ones(len(X))] if name == "intercept" else X
    assert_close(SOLVERS[name](X, y), exact_solution(A, y)[:3], 1e-4)


@pytest.mark.parametrize("name", SELECTIONS)
def test_a_heavy_weight_does_not_blur_the_others(rng, name):
    X, y = constrained(rng, (1, 1, 1))
    roots = np.where(y == 6, 2.0**27, 1)
    A = np.c_[X, np.ones(len(X))] if name == "intercept" else X
    expected = exact_solution(roots[:, None] * A, roots * y)[:3]
    assert_close(SELECTIONS[name](X, y, weights=roots**2), expected, 1e-4)


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 1e8), (np.float64, 1e12)])
def test_estimators_take_a_heavy_row(rng, dtype, size):
    X, y = constrained(rng, (size,) * 3, dtype)
    assert_close(POAFDRegressor(fit_intercept=False).fit(X, y).coef_, exact_solution(X, y), 1e-4)


@pytest.mark.parametrize("name", SOLVERS)
def test_heavy_rows_do_not_turn_rounding_into_rank(rng, name):
    a, b = (gaussian(rng, (2, 200)) * np.repeat([1e6, 1], [20, 180])).astype(np.float32)
    X = np.column_stack([a, b, a + b])
    y = (a - b) * (1 + 0.1 * gaussian(rng, 200, np.float32))
    assert norm(SOLVERS[name](X, y)) < 3


@pytest.mark.parametrize("name", ["solve", "many", "sparse", "stream", "min_norm", "two-step"])
def test_rows_beyond_double_precision_get_a_warning(rng, name):
    small = np.array([[1e17, 1e17], [1, 2]]), np.array([3e17, 5])
    for X, y in small, constrained(rng, (1e18,) * 3, np.float64):
        with pytest.warns(poafd.AccuracyWarning, match="rows outweigh"):
            SOLVERS[name](X, y)


def test_progress_reports_each_step_of_a_reconsidered_pursuit_once(rng):
    steps = []
    poafd.solve(*constrained(rng, (1e8,) * 3), progress=steps.append)
    assert [step.terms for step in steps] == [1, 2, 3]


@pytest.mark.parametrize("blocks", [1, 2000, 20_000])
def test_merges_cost_a_large_offset_nothing(rng, blocks):
    X = gaussian(rng, (20_000, 2))
    y = 1.7e15 + X @ [50, 5]
    X[:, 1] = 1.7e15 + np.round(20 * X[:, 1])
    shifted = np.c_[X - [0, 1.7e15], np.ones(len(X))]
    expected = np.linalg.lstsq(shifted, y - 1.7e15, rcond=None)[0][:2]
    assert streamed(X, y, blocks).solve(intercept=True).coef == pytest.approx(expected, rel=1e-9)
