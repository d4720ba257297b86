"""SciPy sparse input gives the answers of the dense matrix, and a corrupt one is an error."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from oracles import (
    DTYPES,
    assert_close,
    exact_solution,
    forward_error,
    gaussian,
    matching_pursuit,
    norm,
    refit,
    rounding,
    run_python,
    svd_solution,
)
from regression_oracle import assert_forward_selection

import poafd

FORMATS = ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"]
pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")


def thinned(rng, shape, dtype=np.float64, density=0.3):
    return gaussian(rng, shape, dtype) * (rng.random(shape) < density)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", FORMATS)
def test_every_format_gives_the_dense_answer(rng, layout, kind):
    X, y = thinned(rng, (60, 24)), gaussian(rng, 60)
    S = getattr(sp, f"{layout}_{kind}")(X, **({"blocksize": (3, 4)} if layout == "bsr" else {}))
    fit = poafd.solve(S, y, max_terms=8)
    assert_forward_selection(fit, X, y, 8)
    assert_close(fit.predict(S), X @ fit.coef, rounding(X))
    expected = svd_solution(X, y, 24)
    assert_close(poafd.min_norm(S, y).coef, expected, forward_error(X, y, expected))


@pytest.mark.parametrize("y_dtype", DTYPES)
@pytest.mark.parametrize("x_dtype", DTYPES)
def test_dtypes_are_those_of_lstsq(rng, x_dtype, y_dtype):
    X, y = thinned(rng, (50, 12), x_dtype), gaussian(rng, 50, y_dtype)
    fit = poafd.solve(sp.csr_array(X), y, max_terms=5)
    assert fit.coef.dtype == np.linalg.lstsq(X, y, rcond=None)[0].dtype
    assert_forward_selection(fit, X, y, 5)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint64, np.longdouble])
def test_other_number_types_are_converted(rng, dtype):
    X, y = (rng.random((40, 9)) < 0.3).astype(dtype), gaussian(rng, 40)
    rows, columns = np.nonzero(X)
    twice = sp.coo_array((np.tile(X[rows, columns], 2), (np.tile(rows, 2), np.tile(columns, 2))))
    twice.resize(X.shape)
    assert_forward_selection(poafd.solve(twice, y, max_terms=4), (X + X).astype(float), y, 4)


def test_single_precision_keeps_its_cutoff_in_a_complex_problem(rng):
    X = (gaussian(rng, (40, 4)) @ gaussian(rng, (4, 9))).astype(np.float32)
    assert poafd.min_norm(sp.csc_array(X), gaussian(rng, 40, complex)).rank == 4


@pytest.mark.parametrize("index_type", [np.int16, np.int32, np.int64, np.uint32, ">i8"])
@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_unsorted_and_repeated_entries_and_stored_zeros(rng, layout, index_type):
    indices, values = rng.integers(0, 30, 600), thinned(rng, 600, density=0.8)
    X, y = np.zeros((30, 30)), gaussian(rng, 30)
    np.add.at(X, (np.arange(600) // 20, indices), values)
    S = getattr(sp, f"{layout}_array")((30, 30))
    S.indptr, S.indices = np.arange(0, 601, 20).astype(index_type), indices.astype(index_type)
    S.data = np.repeat(values, 2)[::2]
    fit = poafd.solve(S, y, max_terms=6)
    assert_forward_selection(fit, X if layout == "csr" else X.T, y, 6)
    assert np.array_equal(S.indices, indices) and np.array_equal(S.data, values)


def test_padding_of_diagonals_is_ignored():
    S = sp.dia_array(([[np.nan, 1.0, 2.0, np.nan], [4.0, 5.0, 6.0, np.nan]], [1, 0]), shape=(3, 3))
    X, y = np.array([[4.0, 1, 0], [0, 5, 2], [0, 0, 6]]), np.array([1.0, 2, 3])
    assert_close(poafd.min_norm(S, y).coef, exact_solution(X, y), rounding(X))


@pytest.mark.parametrize("shape", [(200, 30), (80, 900), (560, 530)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("rule", ["poafd", "omp"])
def test_intercept_and_weights(rng, shape, dtype, rule):
    X, y = thinned(rng, shape, dtype), 5 + gaussian(rng, shape[0], dtype)
    X[:, 3] = 1000 + y + gaussian(rng, shape[0])
    options = {"intercept": True, "weights": rng.integers(0, 4, shape[0]), "rule": rule}
    fit = poafd.solve(sp.csc_array(X), y, max_terms=12, **options)
    assert_forward_selection(fit, X, y, 12, **options)


def test_matching_pursuit(rng):
    X, y = thinned(rng, (40, 600)), gaussian(rng, 40)
    fit = poafd.solve(sp.csr_array(X), y, rule="mp", max_terms=25)
    order, coef, _ = matching_pursuit(X, y, 25)
    assert fit.support.tolist() == order
    assert_close(fit.coef, coef, 25 * rounding(X))


@pytest.mark.parametrize("layout", ["csr", "coo", "dok"])
def test_targets_may_be_sparse(rng, layout):
    X, Y = thinned(rng, (50, 20)), thinned(rng, (50, 3), density=0.7)
    S, kind = sp.csr_array(X), getattr(sp, f"{layout}_array")
    assert_forward_selection(poafd.solve_joint(S, kind(Y), max_terms=5), X, Y, 5)
    assert_forward_selection(poafd.solve_many(S, kind(Y), max_terms=5)[2], X, Y[:, 2], 5)
    # Sparse arrays of one axis came with SciPy 1.13.
    vector = kind(Y[:, 0] if sp.coo_array(Y[:, 0]).ndim == 1 else Y[:, :1])
    assert_forward_selection(poafd.solve(S, vector, max_terms=5), X, Y[:, 0], 5)
    if vector.ndim == 1:
        with pytest.raises(ValueError, match="two axes"):
            poafd.solve(vector, Y[:, 0])


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (4, 3)])
@pytest.mark.parametrize("layout", FORMATS)
def test_matrices_without_entries(layout, shape):
    S, y = sp.csr_array(shape).asformat(layout), np.ones(shape[0])
    for out in poafd.solve(S, y), poafd.min_norm(S, y):
        assert out.coef.tolist() == [0] * shape[1]
        assert out.residual_norm == pytest.approx(norm(y), rel=1e-15)


@pytest.mark.slow
def test_a_matrix_of_terabytes_if_dense_is_solved_with_an_intercept(rng):
    m, n = 400_000, 500_000
    S = sp.csc_array(
        (gaussian(rng, 3 * n), rng.integers(0, m, 3 * n), np.arange(0, 3 * n + 1, 3)), (m, n)
    )
    y = 7 + S[:, [11, 4000]] @ np.array([3.0, -2.0])
    fit = poafd.solve(S, y, intercept=True, max_terms=5)
    assert sorted(fit.support) == [11, 4000]
    assert_close([*fit.coef[[11, 4000]], fit.intercept], np.array([3, -2, 7]), rounding(S))


@pytest.mark.parametrize("name", ["illc1033", "well1033"])
def test_surveying_problems(reference_data, name):
    S = scipy.io.mmread(reference_data(f"lsq/{name}.mtx"))
    y = np.ravel(scipy.io.mmread(reference_data(f"lsq/{name}_rhs1.mtx")))
    X = S.toarray()
    expected = svd_solution(X, y, 320)
    for out in poafd.solve(S, y), poafd.min_norm(S, y), poafd.min_norm(S, y, method="two-step"):
        assert_close(out.coef, expected, forward_error(X, y, expected))
    assert_forward_selection(poafd.solve(S, y, max_terms=30), X, y, 30)


@pytest.mark.parametrize("method", ["auto", "two-step", "one-step"])
@pytest.mark.parametrize(("name", "rank"), [("lp_afiro", 27), ("GD06_theory", 20)])
def test_wide_and_rank_deficient_public_matrices(reference_data, rng, name, rank, method):
    S = scipy.io.mmread(reference_data(f"lsq/{name}.mtx"))
    X, y = S.toarray().astype(float), gaussian(rng, S.shape[0])
    expected, out = svd_solution(X, y, rank), poafd.min_norm(S, y, method=method)
    assert (out.rank, out.method) == (rank, method)
    assert_close(out.coef, expected, forward_error(X, y, expected, rank))
    fit = poafd.solve(S, y)
    assert_close(fit.coef, refit(X, y, fit.support)[0], forward_error(X, y, expected, rank))
    assert_close(X @ fit.coef, X @ expected, forward_error(X, y, expected, rank))


@pytest.mark.parametrize("layout", FORMATS)
@pytest.mark.parametrize("options", [{}, {"solver": print}], ids=["direct", "solver"])
def test_nan_is_located(layout, options):
    X = np.eye(6, 4)
    X[4, 2] = np.nan
    with pytest.raises(ValueError, match="X has NaN.* row 4, column 2"):
        poafd.min_norm(sp.coo_array(X).asformat(layout), np.ones(6), **options)


CORRUPT = """
    import sys
    import numpy as np, scipy.sparse as sp, poafd

    def corrupt(side):
        def fresh(layout):
            return sp.csr_array(sp.identity(side)).asformat(layout)

        for layout in "csr", "csc", "bsr":
            for field, at, value in [
                ("indices", 1, side), ("indices", 1, -1), ("indices", 2, 2**31 - 1),
                ("indptr", 0, -5), ("indptr", 2, 2**30), ("indptr", -1, 2**30), ("indptr", 3, 0),
            ]:
                S = fresh(layout)
                getattr(S, field)[at] = value
                yield S
            for field in "indices", "indptr", "data":
                S = fresh(layout)
                setattr(S, field, getattr(S, field)[:-1])
                yield S
        for field in "row", "col":
            for value in -1, 2**30:
                S = fresh("coo")
                getattr(S, field)[1] = value
                yield S
        S = fresh("coo"); S.data = S.data[:-1]; yield S
        S = fresh("csr"); S.indices = S.indices + 0.5; yield S
        S = fresh("dia"); S.offsets = np.array([0, 1]); yield S
        S = fresh("lil"); S.rows[1][0] = 2**30; yield S
        S = fresh("lil"); S.rows[1].append(3); yield S

    side, y, refused = int(sys.argv[2]), np.ones(int(sys.argv[2])), 0
    fit = poafd.solve(sp.identity(side), y, max_terms=2)
    for k, S in enumerate(corrupt(side)):
        try:
            eval(sys.argv[1])
        except ValueError as error:
            assert "corrupt" in str(error), (k, error)
            refused += 1
    print(refused)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "side"),
    [
        ("poafd.solve(S, y)", 6),
        ("poafd.min_norm(S, y)", 5000),
        ("poafd.solve_many(np.eye(6), S)", 6),
        ("fit.predict(S)", 6),
        ("fit.basis(S)", 6),
    ],
)
def test_a_corrupt_matrix_is_an_error_and_no_crash(call, side):
    assert run_python(CORRUPT, call, side) == "39"
