"""`lstsq` and `pinv` in the place of NumPy's."""

import numpy as np
import pytest
from oracles import (
    DTYPES,
    LAYOUTS,
    assert_close,
    conditioned,
    double,
    forward_error,
    gaussian,
    norm,
    rounding,
    run_python,
    with_spectrum,
)

import poafd

# Rows, columns and rank.
SHAPES = [(1, 1, 1), (9, 4, 4), (4, 9, 4), (6, 6, 6), (12, 8, 3), (2001, 33, 33), (33, 1201, 20)]

NUMPY_SUITE = """
    import os, sys
    import numpy as np, pytest, poafd

    calls = {"lstsq": 0, "pinv": 0}

    def replace(name):
        def ours(*args, **kwargs):
            calls[name] += 1
            return getattr(poafd, name)(*args, **kwargs)
        setattr(np.linalg, name, ours)

    replace("lstsq")
    replace("pinv")
    os.chdir(sys.argv[1])
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    os.environ.pop("PYTEST_ADDOPTS", None)
    chosen = "lstsq or pinv or byteorder_check"
    if np.__version__.startswith("1."):
        # That one asks for NumPy 1's default rcond and its warning. Ours is NumPy 2's.
        chosen = f"({chosen}) and not test_future_rcond"
    status = pytest.main([
        "-q", "-c", os.devnull, "--rootdir=.", "--noconftest", "--assert=plain",
        "-p", "no:cacheprovider", "-k", chosen, "--pyargs",
        "numpy.linalg.tests.test_linalg",
        "numpy.linalg.tests.test_regression",
        "numpy.matrixlib.tests.test_matrix_linalg",
        "numpy.matrixlib.tests.test_defmatrix",
    ])
    print(*calls.values())
    sys.exit(status)
"""


@pytest.mark.slow
def test_numpys_own_tests_pass_with_ours_in_their_place(tmp_path):
    calls = run_python(NUMPY_SUITE, tmp_path).splitlines()[-1]
    assert min(map(int, calls.split())) > 20


def assert_same_kind(ours, theirs):
    assert type(ours) is type(theirs)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)


def of_exact_rank(rng, m, n, rank, dtype):
    if rank == min(m, n):
        return conditioned(rng, m, n, 10, dtype)
    return np.round(3 * gaussian(rng, (m, rank), dtype)) @ np.round(
        3 * gaussian(rng, (rank, n), dtype)
    )


@pytest.mark.parametrize(("m", "n", "rank"), SHAPES)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("targets", [(), (1,), (6,)], ids=str)
def test_lstsq_returns_what_numpy_returns(rng, targets, dtype, m, n, rank):
    a, b = of_exact_rank(rng, m, n, rank, dtype), gaussian(rng, (m, *targets), dtype)
    x, residuals, their_rank, s = np.linalg.lstsq(a, b, rcond=None)
    last_digit = 2 * np.finfo(dtype).eps
    for arrange in LAYOUTS.values():
        ours = poafd.lstsq(arrange(a), arrange(b))
        for mine, theirs in zip(ours, (x, residuals, their_rank, s), strict=True):
            assert_same_kind(mine, theirs)
        assert ours[2] == their_rank == rank
        assert_close(ours[0], x, forward_error(a, b, x, rank) + last_digit)
        assert_close(ours[1], residuals, rounding(a) + last_digit, norm(b) ** 2)
        assert_close(ours[3], s, rounding(a) + last_digit)


@pytest.mark.parametrize(("m", "n", "rank"), SHAPES)
@pytest.mark.parametrize("dtype", DTYPES)
def test_pinv_returns_what_numpy_returns(rng, dtype, m, n, rank):
    a = of_exact_rank(rng, m, n, rank, dtype)
    expected = np.linalg.pinv(double(a), 1e-12)
    tolerance = forward_error(a, np.eye(m, 1), expected[:, :1], rank) + np.finfo(dtype).eps
    for arrange in LAYOUTS.values():
        ours = poafd.pinv(arrange(a), 1e-12)
        assert (ours.dtype, ours.flags.writeable) == (dtype, True)
        assert_close(ours, expected, tolerance)


@pytest.mark.parametrize("shape", [(30, 10), (3000, 20), (20, 1500)])
@pytest.mark.parametrize("cond", [1e2, 1e4, 1e6, 1e10])
def test_small_singular_values_are_as_accurate_as_lapacks(rng, shape, cond):
    a = conditioned(rng, *shape, cond)
    s = poafd.lstsq(a, np.ones(len(a)))[3]
    assert_close(s, np.linalg.svd(a, compute_uv=False), rounding(a))


@pytest.mark.parametrize("shape", [(12, 5), (5, 12), (2000, 5), (5, 2000)])
@pytest.mark.parametrize(("rcond", "rank"), [(0.9, 1), (0.1, 2), (9e-3, 3), (1e-5, 4), (0, 5)])
def test_cutoffs_truncate_the_svd(rng, shape, rcond, rank):
    a, b = with_spectrum(rng, *shape, [50, 10, 0.5, 5e-3, 5e-5]), gaussian(rng, shape[0])
    x, residuals, their_rank, _ = np.linalg.lstsq(a, b, rcond)
    ours = poafd.lstsq(a, b, rcond)
    assert ours[2] == their_rank == rank
    assert ours[1].shape == residuals.shape
    tolerance = forward_error(a, b, x, rank)
    assert_close(ours[0], x, tolerance)
    assert_close(poafd.pinv(a, rcond), np.linalg.pinv(a, rcond), tolerance)
    assert_close(poafd.pinv(a, rtol=rcond), np.linalg.pinv(a, rcond), tolerance)


@pytest.mark.parametrize("small", [1e-6, 1e-9, 1e-13, 5e-15, 5e-16, 1.5e-16, 1e-17, 1e-30])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_default_and_unusual_cutoffs_are_numpys(small, dtype):
    a, b = np.eye(100, 2, dtype=dtype) * np.array([1, small], dtype), np.ones(100, dtype)
    for rcond in (None, -1, 0, 1, 2):
        ours, theirs = poafd.lstsq(a, b, rcond), np.linalg.lstsq(a, b, rcond)
        assert ours[2] == theirs[2], rcond
        assert_close(ours[0], theirs[0], 8 * np.finfo(dtype).eps)
    for options in ({}, {"rtol": None}, {"rcond": 0}, {"rcond": 1}, {"rcond": -1}):
        # NumPy 1 has no rtol. This is what None stands for.
        spelt_out = "rtol" in options and np.__version__.startswith("1.")
        same = {"rcond": max(a.shape) * np.finfo(dtype).eps} if spelt_out else options
        theirs = np.linalg.pinv(a, **same)
        assert_close(poafd.pinv(a, **options), theirs, 8 * np.finfo(dtype).eps)


@pytest.mark.parametrize("stack", [(3,), (2, 3), (0,)], ids=str)
@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_lstsq_solves_each_problem_of_a_stack(rng, stack, shape):
    a, b = gaussian(rng, stack + shape), gaussian(rng, (*stack, shape[0], 2))
    x, residuals, rank, s = poafd.lstsq(a, b)
    assert (x.shape, rank.shape, s.shape) == ((*stack, shape[1], 2), stack, (*stack, 4))
    for i in np.ndindex(stack):
        expected = np.linalg.lstsq(a[i], b[i], rcond=None)
        assert_close(x[i], expected[0], forward_error(a[i], b[i], expected[0]))
        assert_close(residuals[i], expected[1], rounding(a[i]), norm(b[i]) ** 2)
        assert rank[i] == expected[2]
        assert_close(s[i], expected[3], rounding(a[i]))


def test_pinv_takes_a_cutoff_for_each_matrix_of_a_stack(rng):
    a = np.stack([with_spectrum(rng, 6, 4, [1, 0.5, 0.1, 0.01]) for _ in range(3)])
    rcond = np.array([0.7, 0.05, 1e-9])
    assert_close(poafd.pinv(a, rcond), np.linalg.pinv(a, rcond), 100 * rounding(a[0]))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_hermitian_pinv_reads_the_lower_triangle_and_keeps_negative_eigenvalues(rng, dtype):
    Q = np.linalg.qr(gaussian(rng, (6, 4), dtype))[0]
    a = np.tril((Q * [3, -2, 1, -1]) @ Q.conj().T)
    expected = np.linalg.pinv(a, 1e-12, hermitian=True)
    assert_close(poafd.pinv(a, 1e-12, hermitian=True), expected, 3 * rounding(a))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("rank", [1, 50, 129, 130])
@pytest.mark.parametrize("condition", [1, 1e5, 1e10])
@pytest.mark.parametrize("left_out", [0, -1e-13, 1e-13])
def test_pinv_of_a_semidefinite_matrix_is_known_from_its_eigenvalues(
    rng, dtype, rank, condition, left_out
):
    Q, values = np.linalg.qr(gaussian(rng, (130, 130), dtype))[0], np.geomspace(1, condition, rank)
    a = (Q * np.r_[1 / values, np.full(130 - rank, left_out)]) @ Q.conj().T
    a = (a + a.conj().T) / 2
    expected = (Q[:, :rank] * values) @ Q[:, :rank].conj().T
    assert_close(poafd.pinv(a, 1e-12), expected, 130 * values[-1] * np.finfo(float).eps)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("cutoff", [1e-4, 1e-10])
def test_pinv_cuts_eigenvalues_that_fall_smoothly(rng, dtype, cutoff):
    Q, values = np.linalg.qr(gaussian(rng, (150, 150), dtype))[0], 0.6 ** np.arange(150)
    a, rank = (Q * values) @ Q.conj().T, np.count_nonzero(values > cutoff)
    expected = (Q[:, :rank] / values[:rank]) @ Q[:, :rank].conj().T
    assert_close(poafd.pinv(a, cutoff, True), expected, 30 * np.finfo(float).eps / cutoff)


@pytest.mark.parametrize("small", [3e-15, 1e-13, -1e-13])
def test_a_lone_small_eigenvalue_is_kept_or_dropped_as_the_cutoff_says(rng, small):
    Q = np.linalg.qr(gaussian(rng, (100, 41)))[0]
    a = (Q * np.r_[np.ones(40), small]) @ Q.T
    norms = [np.linalg.norm(poafd.pinv(a, cutoff, True), 2) for cutoff in (1e-15, 1e-12)]
    np.testing.assert_allclose(norms, [1 / abs(small), 1], 0.1)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (3, 2), (2, 3)])
@pytest.mark.parametrize("targets", [(), (0,), (2,)], ids=str)
def test_empty_and_zero_matrices_give_what_numpy_gives(shape, targets):
    a, b = np.zeros(shape), np.ones((shape[0], *targets))
    for ours, theirs in zip(poafd.lstsq(a, b), np.linalg.lstsq(a, b, rcond=None), strict=True):
        assert_same_kind(ours, theirs)
        assert_close(ours, theirs, rounding(a))
    assert np.array_equal(poafd.pinv(a), np.linalg.pinv(a))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("lstsq", (np.ones(3), np.ones(3))),
        ("lstsq", (1.0, 1.0)),
        ("lstsq", (np.ones((3, 2)), np.ones(4))),
        ("lstsq", (np.ones((3, 2)), 1.0)),
        ("lstsq", (np.ones((3, 2)), np.ones((3, 2, 2)))),
        ("lstsq", ([["a"]], [1.0])),
        ("lstsq", ([[1.0, 2.0], [3.0]], [1.0, 2.0])),
        ("pinv", (np.ones(3),)),
        ("pinv", ([["a"]],)),
        ("pinv", (np.ones((3, 2)), None, True)),
    ],
)
def test_exception_types_are_numpys(name, arguments):
    with pytest.raises((TypeError, ValueError, np.linalg.LinAlgError)) as theirs:
        getattr(np.linalg, name)(*arguments)
    private = ("numpy._", "numpy.core._")
    builtin = next(kind for kind in theirs.type.__mro__ if not kind.__module__.startswith(private))
    with pytest.raises(builtin):
        getattr(poafd, name)(*arguments)


@pytest.mark.parametrize("shape", [(9, 4), (3000, 12), (12, 900)])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_non_finite_target_spoils_its_own_column_alone(rng, shape, bad):
    a, b = gaussian(rng, shape), gaussian(rng, (shape[0], 3))
    expected = np.linalg.lstsq(a, b[:, ::2], rcond=None)
    b[5, 1] = bad
    x, residuals, rank, s = poafd.lstsq(a, b)
    assert np.isnan(x[:, 1]).all()
    assert_close(x[:, ::2], expected[0], forward_error(a, b[:, ::2], expected[0]))
    assert_close(residuals[::2], expected[1], rounding(a))
    assert not np.isfinite(residuals[1:2]).any()
    assert rank == expected[2]
    assert_close(s, expected[3], rounding(a))


@pytest.mark.parametrize("rank", [6, 5])
@pytest.mark.parametrize("scale", [1, 1e200])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_a_long_side_hides_no_small_singular_value(rng, dtype, scale, rank):
    """Some QR routines skip a column below a multiple of m epsilons, which is 4e-10 here."""
    X, b = conditioned(rng, 100_000, 6, 1e12, dtype), gaussian(rng, 6, dtype)
    (U, s, Vh), rcond = np.linalg.svd(X, full_matrices=False), 1e-15 if rank == 6 else 1e-11
    inverse = (Vh[:rank].conj().T / s[:rank]) @ U[:, :rank].conj().T
    tolerance = rounding(Vh) * s[0] / s[rank - 1]
    assert_close(scale * poafd.pinv(scale * X, rcond), inverse, tolerance)
    assert_close(scale * poafd.pinv(scale * X.T, rcond), inverse.T, tolerance)
    assert_close(scale * poafd.lstsq(scale * X.T, b, rcond)[0], b @ inverse, tolerance)


def test_the_default_cutoff_of_pinv_drops_repeated_columns(rng):
    for _ in range(40):
        X = rng.random((rng.integers(200, 5000), 9))[:, rng.integers(0, 9, 25)]
        inverse = np.linalg.pinv(X, 1e-10)
        assert_close(poafd.pinv(X), inverse, 100 * rounding(X))


@pytest.mark.parametrize(("side", "corner"), [(129, 1), (136, 2), (257, 1), (400, 2)])
def test_pinv_of_ones_is_exact(side, corner):
    A = np.ones((side, side))
    A[0, 0] = corner
    # With orthonormal indicators Q of the first row and of the rest, A = Q C Q*.
    Q = np.eye(2)[np.minimum(np.arange(side), 1)] / np.sqrt([1, side - 1])
    expected = Q @ np.linalg.pinv(Q.T @ A @ Q, 1e-10) @ Q.T
    assert_close(poafd.pinv(A), expected, side * rounding(A))


def test_lstsq_on_many_copies_of_two_columns_and_one_near_copy(rng):
    pair, y = gaussian(rng, (400, 2)), gaussian(rng, 400)
    A = np.column_stack([np.tile(pair, 64), pair[:, 0] + 1e-7 * gaussian(rng, 400)])
    (x, _, rank, s), expected = poafd.lstsq(A, y), np.linalg.lstsq(A, y, rcond=None)
    assert rank == expected[2] == 3
    assert_close(s, expected[3], rounding(A))
    assert_close(x, expected[0], rounding(A) * s[0] / s[2])


@pytest.mark.parametrize("dtype", [float, "category"])
def test_frames_are_taken_as_numpy_takes_them(rng, dtype):
    pd = pytest.importorskip("pandas")
    values = gaussian(rng, (9, 3))
    a = pd.DataFrame(values).astype(dtype).set_axis(["x", "x", "dtype"], axis=1)
    for b in (a, a["dtype"]):
        expected = np.linalg.lstsq(a, b, rcond=None)[0]
        assert_close(poafd.lstsq(a, b)[0], expected, rounding(values))
    assert_close(poafd.pinv(a), np.linalg.pinv(a), rounding(values))
    assert poafd.pinv(a.iloc[:0]).shape == (3, 0)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(150, 150), (190, 120), (120, 190)])
@pytest.mark.parametrize("rank", [1, 50])
def test_the_singular_values_of_a_large_matrix_of_low_rank(shape, rank, dtype, rng):
    A, b = conditioned(rng, *shape, 100, dtype, rank), gaussian(rng, shape[0], dtype)
    (x, _, found, values), expected = poafd.lstsq(A, b), np.linalg.lstsq(A, b, rcond=None)
    assert found == expected[2] == rank
    np.testing.assert_allclose(values, expected[3], rtol=0, atol=1e-14)
    assert_close(x, expected[0], 1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(150, 150), (300, 80), (80, 300)])
def test_pinv_of_a_low_rank_heeds_a_small_value_behind_the_gap(rng, shape, dtype):
    for small, cutoff, rank in [
        (0, 1e-15, 30),
        (2e-14, 1e-13, 30),
        (2e-14, 5e-15, 31),
        (0, 0.7, 15),
    ]:
        spectrum = np.r_[np.ones(15), np.full(15, 0.5), small]
        A = with_spectrum(rng, *shape, spectrum, dtype)
        P = poafd.pinv(A, cutoff)
        assert round(np.trace(A @ P).real) == rank
        if rank < 31:
            assert_close(P, np.linalg.pinv(A, max(cutoff, 1e-12)), 1e-12)


@pytest.mark.parametrize("n", [1, 2, 5, 23, 24, 47])
def test_bidiagonal_matrices_with_zeros_and_tiny_entries(rng, n):
    for _ in range(40):
        entries = rng.choice([0, 1, 1, -1, 3, 1e-9, 1e-17], (2, n))
        a = np.diag(entries[0]) + np.diag(entries[1, 1:], 1)
        values = np.linalg.svd(a, compute_uv=False)
        cutoff = max([1e-3, 3e-3, 1e-2], key=lambda c: np.abs(values - c * values[0]).min())
        found = poafd.lstsq(a, np.ones(n), cutoff)[3]
        np.testing.assert_allclose(found, values, rtol=0, atol=1e-14 * values[0])
        expected = np.linalg.pinv(a, cutoff)
        assert np.abs(poafd.pinv(a, cutoff) - expected).max() <= 1e-11 * np.abs(expected).max()
