"""Every kind of array gives the result of a clean copy, and is left as it was."""

import itertools
import tracemalloc

import numpy as np
import pytest
from oracles import (
    DTYPES,
    LAYOUTS,
    assert_close,
    condition,
    conditioned,
    forward_error,
    gaussian,
    rounding,
    svd_solution,
)

import poafd

# Each takes X and a matrix of targets.
FUNCTIONS = {
    "solve": lambda X, Y: poafd.solve(X, Y).coef[:, None],
    "solve_many": lambda X, Y: poafd.solve_many(X, Y).coef,
    "solve_joint": lambda X, Y: poafd.solve_joint(X, Y).coef,
    "min_norm": lambda X, Y: poafd.min_norm(X, Y).coef,
    "two-step": lambda X, Y: poafd.min_norm(X, Y, method="two-step").coef,
    "one-step": lambda X, Y: poafd.min_norm(X, Y, method="one-step").coef,
    "lstsq": lambda X, Y: poafd.lstsq(X, Y)[0],
}


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def unaligned(values):
    room = np.zeros(values.nbytes + 1, np.uint8)
    view = room[1:].view(values.dtype).reshape(values.shape)
    view[...] = values
    return view


def packed_field(values, padding, first):
    fields = [("value", values.dtype), ("padding", np.uint8, padding)]
    records = np.zeros(values.shape, fields if first else fields[::-1])
    records["value"] = values
    return records["value"]


DISGUISES = LAYOUTS | {
    "read-only": read_only,
    "rows reversed": lambda values: values[::-1].copy()[::-1],
    "big-endian": lambda values: values.astype(values.dtype.newbyteorder(">")),
    "unaligned": unaligned,
    "packed field": lambda values: packed_field(values, 1, first=False),
    "aligned start, odd stride": lambda values: packed_field(values, 3, first=True),
    "stride of one and a half": lambda values: packed_field(values, values.itemsize // 2, True),
    "matrix": lambda values: values.view(np.matrix),
    "nothing masked": lambda values: np.ma.array(values, mask=False),
}


def assert_all_solve(X, Y, clean_X, clean_Y, dtype):
    n = clean_X.shape[1]
    W = svd_solution(clean_X, clean_Y, n)
    tolerance = forward_error(clean_X, clean_Y, W) * condition(clean_X) + np.finfo(dtype).eps
    for name, function in FUNCTIONS.items():
        coef = function(X, Y)
        assert coef.dtype == dtype, name
        assert_close(coef, W, tolerance)
    assert_close(poafd.pinv(X), svd_solution(clean_X, np.eye(len(clean_X)), n), tolerance)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("disguise", DISGUISES)
def test_unusual_arrays_give_the_result_of_a_clean_copy(rng, disguise, dtype):
    X, Y = gaussian(rng, (37, 9), dtype), gaussian(rng, (37, 1), dtype)
    assert_all_solve(DISGUISES[disguise](X), DISGUISES[disguise](Y), X, Y, dtype)


@pytest.mark.parametrize("disguise", DISGUISES)
def test_methods_of_a_solution_take_unusual_arrays(rng, disguise):
    X = gaussian(rng, (37, 9))
    fit = poafd.solve(X, gaussian(rng, 37), max_terms=4)
    assert_close(fit.predict(DISGUISES[disguise](X)), X @ fit.coef, rounding(X))
    assert_close(fit.basis(DISGUISES[disguise](X)), fit.basis(X), rounding(X))


def test_memory_mapped_files_give_the_result_of_a_clean_copy(rng, tmp_path):
    X, Y = gaussian(rng, (37, 9)), gaussian(rng, (37, 1))
    np.save(tmp_path / "X.npy", X)
    np.save(tmp_path / "Y.npy", Y)
    mapped = [np.load(tmp_path / name, mmap_mode="r") for name in ("X.npy", "Y.npy")]
    assert_all_solve(*mapped, X, Y, np.float64)


@pytest.mark.parametrize("shape", [(6, 4), (3000, 20), (20, 1500)])
@pytest.mark.parametrize("repeated", ["row", "column", "entry"])
def test_broadcast_arrays_give_the_result_of_a_clean_copy(rng, any_solver, shape, repeated):
    source = {"row": (1, shape[1]), "column": (shape[0], 1), "entry": (1, 1)}[repeated]
    X = np.broadcast_to(rng.integers(1, 9, source).astype(float), shape)
    y = np.broadcast_to(2.0, shape[:1])
    clean = X.copy(), y.copy()
    assert_close(X @ any_solver(X, y), X @ any_solver(*clean), rounding(X))


def test_overlapping_windows_give_the_result_of_a_clean_copy(rng):
    X = np.lib.stride_tricks.sliding_window_view(gaussian(rng, 90), 7)
    Y = gaussian(rng, (len(X), 1))
    assert_all_solve(X, Y, X.copy(), Y, np.float64)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint8, np.int32, np.int64, np.uint64])
def test_integers_and_booleans_are_converted(rng, dtype):
    X, Y = (rng.integers(0, 2 if dtype is bool else 120, s) for s in [(30, 4), (30, 1)])
    assert_all_solve(X.astype(dtype), Y.astype(dtype), X.astype(float), Y.astype(float), np.float64)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_nested_lists_are_converted(rng, dtype):
    X, Y = gaussian(rng, (12, 3), dtype), gaussian(rng, (12, 1), dtype)
    assert_all_solve(X.tolist(), tuple(map(tuple, Y)), X, Y, dtype)


def test_half_precision_counts_as_single(rng):
    X, Y = gaussian(rng, (30, 4), np.float16), gaussian(rng, (30, 1), np.float16)
    assert_all_solve(X, Y, X.astype(float), Y.astype(float), np.float32)


@pytest.mark.parametrize(("left", "right"), list(itertools.permutations([*DTYPES, np.int16], 2)))
def test_mixed_dtypes_give_the_dtype_of_numpy(rng, left, right):
    X, Y = (9 * gaussian(rng, s, np.result_type(t, 1.0)) for s, t in [((20, 4), left), (20, right)])
    X, Y = X.astype(left), Y.astype(right)[:, None]
    expected = np.linalg.lstsq(X, Y, rcond=None)[0]
    tolerance = forward_error(X, Y, expected) * condition(X) + 2 * np.finfo(expected.dtype).eps
    for name, function in FUNCTIONS.items():
        coef = function(X, Y)
        assert coef.dtype == expected.dtype, name
        assert_close(coef, expected, tolerance)


@pytest.mark.parametrize("layout", ["C", "Fortran"])
@pytest.mark.parametrize("shape", [(20, 6), (2000, 15), (15, 900)])
@pytest.mark.parametrize("cond", [10, 1e10])
def test_inputs_are_not_modified(rng, any_solver, layout, shape, cond):
    X, y = LAYOUTS[layout](1e5 * conditioned(rng, *shape, cond)), gaussian(rng, shape[0])
    before = X.tobytes(), y.tobytes()
    any_solver(X, y)
    assert (X.tobytes(), y.tobytes()) == before
    assert X.flags.writeable
    assert y.flags.writeable


def test_the_target_may_be_a_view_of_the_matrix(rng, any_solver):
    X = gaussian(rng, (30, 5))
    assert_close(any_solver(X, X[:, 2]), np.eye(5)[2], rounding(X) * condition(X))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_numpy_is_not_asked_for_a_copy(rng, layout, dtype):
    X, Y = LAYOUTS[layout](gaussian(rng, (4000, 40), dtype)), gaussian(rng, (4000, 1), dtype)
    tracemalloc.start()
    try:
        for name in ("solve", "solve_many", "solve_joint", "min_norm", "lstsq"):
            FUNCTIONS[name](X, Y)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes / 4
