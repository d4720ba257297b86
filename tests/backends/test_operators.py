"""`min_norm` by products alone: operators, large sparse matrices, and the caller's solver."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from oracles import (
    DTYPES,
    assert_close,
    condition,
    conditioned,
    forward_error,
    gaussian,
    norm,
    rounding,
    svd_solution,
    unless_warned,
    with_spectrum,
)
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

import poafd

METHODS = ["auto", "two-step", "one-step"]
KINDS = {"dense": np.asarray, "sparse": sp.coo_array, "operator": aslinearoperator}


def basic_solver(A, b):
    """A least-squares solution that is far from the shortest, by pivoted QR."""
    A = A @ np.eye(A.shape[1])
    Q, R, order = scipy.linalg.qr(A, mode="economic", pivoting=True)
    rank, x = np.sum(np.abs(np.diag(R)) > 1e-12 * abs(R[0, 0])), np.zeros(A.shape[1], b.dtype)
    x[order[:rank]] = np.linalg.solve(R[:rank, :rank], Q[:, :rank].conj().T @ b)
    return x


def squared_error(X, Y, W, rank):
    """Both theorems form X* times a vector that is larger by the condition number."""
    return forward_error(X, Y, W, rank) * condition(X, rank)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(60, 25), (25, 60)])
@pytest.mark.parametrize("rank", [25, 10])
@pytest.mark.parametrize("dtype", [float, complex])
def test_an_operator_gives_the_pseudo_inverse_solution(rng, method, shape, rank, dtype):
    X, Y = conditioned(rng, *shape, 10, dtype, rank), gaussian(rng, (shape[0], 2), dtype)
    out = poafd.min_norm(aslinearoperator(X), Y, method=method)
    expected = svd_solution(X, Y, rank)
    assert_close(out.coef, expected, squared_error(X, Y, expected, rank))
    left = np.linalg.norm(Y - X @ expected, axis=0)
    assert_close(out.residual_norm, left, squared_error(X, Y, expected, rank), norm(Y))
    assert out.rank is None and out.method == ("lsmr" if method == "auto" else f"{method} (lsmr)")


def test_an_operator_is_never_formed(rng):
    n, calls = 200_000, []

    def fold(v):
        calls.append(v.shape)
        return v[:n] + v[n:]

    y = gaussian(rng, n)
    out = poafd.min_norm(LinearOperator((n, 2 * n), fold, lambda v: np.tile(v, 2), dtype=float), y)
    assert_close(out.coef, np.tile(y / 2, 2), rounding(y))
    assert len(calls) < 20 and set(calls) == {(2 * n,)}


def test_a_real_operator_sees_only_real_vectors(rng):
    X, y = gaussian(rng, (8, 20)), gaussian(rng, 8, complex)
    A = LinearOperator(X.shape, lambda v: X @ v.real, lambda v: X.T @ v.real, dtype=float)
    expected = svd_solution(X, y, 8)
    assert_close(poafd.min_norm(A, y).coef, expected, forward_error(X, y, expected))


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_cutoff_and_the_result_follow_the_dtype(rng, dtype):
    X, y = conditioned(rng, 20, 30, 3, dtype, rank=6), gaussian(rng, 20, dtype)
    out, expected = poafd.min_norm(aslinearoperator(X), y), svd_solution(X, y, 6)
    assert out.coef.dtype == dtype
    coarser = np.finfo(dtype).eps / np.finfo(float).eps
    assert_close(out.coef, expected, forward_error(X, y, expected, 6) * coarser)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("x_scale", "y_scale"), [(1e200, 1), (1e-200, 1), (1e-200, 1e-200), (1, 1e200)]
)
def test_extreme_scales(rng, method, x_scale, y_scale):
    X, y = gaussian(rng, (8, 20)), gaussian(rng, 8)
    out = poafd.min_norm(aslinearoperator(X * x_scale), y * y_scale, method=method)
    expected = svd_solution(X, y, 8)
    assert_close(out.coef * (x_scale / y_scale), expected, squared_error(X, y, expected, 8))


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (4, 3)])
def test_empty_and_zero_operators(shape):
    out = poafd.min_norm(aslinearoperator(np.zeros(shape)), np.ones(shape[0]))
    assert out.coef.tolist() == [0] * shape[1] and out.residual_norm == np.sqrt(shape[0])


@pytest.mark.parametrize("name", ["illc1033", "well1033"])
def test_lsmr_converges_on_the_surveying_problems(reference_data, name):
    S = scipy.io.mmread(reference_data(f"lsq/{name}.mtx")).tocsr()
    y = np.ravel(scipy.io.mmread(reference_data(f"lsq/{name}_rhs1.mtx")))
    expected = svd_solution(S.toarray(), y, 320)
    out = poafd.min_norm(aslinearoperator(S), y)
    assert_close(out.coef, expected, forward_error(S.toarray(), y, expected))


def test_a_large_sparse_matrix_goes_to_lsmr(rng):
    block = conditioned(rng, 5, 7, 10, rank=3)
    S, Y = sp.kron(sp.identity(1000), block, format="bsr"), gaussian(rng, (5, 1000))
    out, expected = poafd.min_norm(S, Y.T.ravel()), svd_solution(block, Y, 3)
    assert (out.method, out.rank) == ("lsmr", None)
    assert_close(out.coef, expected.T.ravel(), forward_error(block, Y, expected, 3))
    for name, value in ("rcond", 1e-8), ("refine", True):
        with pytest.raises(ValueError, match=name):
            poafd.min_norm(S, Y.ravel(), **{name: value})
    with pytest.raises(ValueError, match="Y has NaN.* row 0"):
        poafd.min_norm(S, np.full(5000, np.nan))
    S.data[2, 1, 3] = np.inf
    with pytest.raises(ValueError, match="X has an infinity.* row 11, column 17"):
        poafd.min_norm(S, Y.ravel())


def test_lsmr_warns_if_it_does_not_converge(rng):
    A = aslinearoperator(sp.diags(np.geomspace(1, 1e-10, 100)))
    with pytest.warns(poafd.AccuracyWarning, match="LSMR did not converge"):
        poafd.min_norm(A, gaussian(rng, 100))


def test_small_directions_that_lsmr_has_missed_get_a_warning(rng):
    X, y = conditioned(rng, 100, 40, 1e6, rank=15), gaussian(rng, 100)
    with pytest.warns(poafd.AccuracyWarning, match="squares the condition number"):
        poafd.min_norm(aslinearoperator(X), y, method="one-step")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_any_least_squares_method_gives_the_shortest_solution(rng, method, kind, dtype):
    X, y = conditioned(rng, 20, 30, 10, dtype, rank=8), gaussian(rng, 20, dtype)
    expected, shapes = svd_solution(X, y, 8), []
    assert norm(basic_solver(X, y)) > 1.2 * norm(expected)

    def solver(A, b):
        shapes.append(A.shape)
        return basic_solver(A, b)

    out = poafd.min_norm(KINDS[kind](X), y, method=method, solver=solver)
    assert_close(out.coef, expected, squared_error(X, y, expected, 8))
    assert shapes == ([(20, 20)] if method == "one-step" else [(20, 30), (30, 20)])
    assert (out.rank, out.method) == (None, "two-step" if method == "auto" else method)


def test_a_solver_cannot_change_the_input(rng):
    X, y = gaussian(rng, (5, 8)), gaussian(rng, 5)
    before = y.copy()

    def solver(A, b):
        assert not A.flags.writeable
        x, b[:] = basic_solver(A, b), 0
        return x

    expected = svd_solution(X, y, 5)
    assert_close(poafd.min_norm(X, y, solver=solver).coef, expected, forward_error(X, y, expected))
    assert np.array_equal(y, before) and X.flags.writeable


@pytest.mark.parametrize("spoilt_step", [0, 1])
def test_a_failure_in_either_step_gets_a_warning(rng, spoilt_step):
    X, y = conditioned(rng, 20, 30, 100), gaussian(rng, 20)

    def solver(A, b):
        return lsqr(A, b, iter_lim=5)[0] if len(b) == X.shape[spoilt_step] else basic_solver(A, b)

    with pytest.warns(poafd.AccuracyWarning, match="solver has not solved"):
        poafd.min_norm(X, y, solver=solver)


@pytest.mark.parametrize("spectrum", [np.geomspace(1, 1e-7, 6), [1, 1, 1, 1, 1, 1e-9]])
def test_one_step_warns_where_squaring_spoils_it(rng, spectrum):
    X, y = with_spectrum(rng, 6, 15, spectrum), gaussian(rng, 6)
    with pytest.warns(poafd.AccuracyWarning, match="squares the condition number"):
        poafd.min_norm(X, y, method="one-step", solver=basic_solver)


@pytest.mark.parametrize(
    ("solver", "error", "message"),
    [
        (lambda A, b: np.full(3, np.nan), ValueError, "solver returned NaN"),
        (lambda A, b: b, ValueError, r"solver returned shape \(2,\), where \(3,\)"),
        (lambda A, b: None, TypeError, "solver must hold numbers"),
        (lambda A, b: np.full(3, 1j), TypeError, "solver returned complex"),
        (lsqr, TypeError, "solver returned a tuple"),
        ("lsqr", TypeError, "solver must be a callable"),
    ],
)
def test_a_bad_solver_is_named(solver, error, message):
    with pytest.raises(error, match=message):
        poafd.min_norm(np.eye(2, 3), np.ones(2), solver=solver)


@pytest.mark.parametrize(
    ("matvec", "rmatvec", "error", "message"),
    [
        (np.negative, None, TypeError, "X has no rmatvec"),
        (lambda v: v * np.nan, np.negative, ValueError, "X.matvec returned NaN"),
        (np.negative, lambda v: v[1:], ValueError, "X.rmatvec must return a vector of length 3"),
        (lambda v: 1j * v, np.negative, TypeError, "X.matvec returned complex"),
    ],
)
def test_a_bad_operator_is_named(matvec, rmatvec, error, message):
    with pytest.raises(error, match=message):
        poafd.min_norm(LinearOperator((3, 3), matvec, rmatvec, dtype=float), np.ones(3))


def test_an_rmatvec_that_is_not_the_adjoint_is_refused(rng):
    X = gaussian(rng, (6, 6), complex)
    A = LinearOperator(X.shape, lambda v: X @ v, lambda v: X.T @ v, dtype=complex)
    with pytest.raises(ValueError, match="adjoint"):
        poafd.min_norm(A, np.ones(6))


def test_what_cannot_be_served_is_refused_by_name():
    A = aslinearoperator(np.eye(3))
    with pytest.raises(TypeError, match="LinearOperator.*min_norm"):
        poafd.lstsq(A, np.ones(3))
    with pytest.raises(ValueError, match="rcond"):
        poafd.min_norm(np.eye(3), np.ones(3), solver=basic_solver, rcond=0.1)
    with pytest.raises(ValueError, match="rows"):
        poafd.min_norm(A, np.ones(4))


@pytest.mark.parametrize("kind", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("unit", [1e3, 1e4, 1e6, 1e12, 1e15, 1e20])
def test_a_column_in_large_units_hides_no_misfit(rng, kind, dtype, unit):
    m, n = 9000, 4100
    indicators = sp.csr_array((np.ones(m), (np.arange(m), np.arange(m) % n)))
    X = sp.hstack([indicators, unit * rng.uniform(1, 2, (m, 1))]).astype(dtype)
    y = indicators @ gaussian(rng, n)
    out = unless_warned(poafd.AccuracyWarning, lambda: poafd.min_norm(kind(X), y))
    assert out is not None or unit > 1e6
    assert out is None or norm(y - X @ out.coef) <= max(1e-7, 1e3 * np.finfo(dtype).eps) * norm(y)


@pytest.mark.parametrize("targets", [(), (3,)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_predict_takes_one_product_for_each_target(rng, dtype, targets):
    X, Y, products = gaussian(rng, (9, 200)), gaussian(rng, (9, *targets), dtype), []

    def matvec(v):
        products.append(v)
        return X @ v

    counted = LinearOperator(X.shape, matvec, lambda r: X.T @ r, dtype=float)
    assert_close(poafd.min_norm(X, Y, intercept=True).predict(counted), Y, 1e-12)
    assert len(products) == Y[0].size * (2 if dtype is complex else 1)
