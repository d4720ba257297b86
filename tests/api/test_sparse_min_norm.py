"""`min_norm` on sparse matrices large enough for the sparse route, against a dense SVD."""

import itertools
import pickle
import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmread
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsmr, splu

import poafd


def one_hot(codes, levels=None):
    shape = (len(codes), levels or codes.max() + 1)
    return sparse.csr_matrix((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), shape)


def beside(*blocks):
    return sparse.hstack([sparse.csr_matrix(block) for block in blocks], format="csr")


def crossed(rng, m=1500, levels=(90, 60)):
    numbers = rng.standard_normal((m, 3)) * [1, 100, 10_000]
    return beside(*(one_hot(rng.integers(k, size=m), k) for k in levels), numbers)


def nested(rng):
    pupils = rng.integers(240, size=1200)
    return beside(*(one_hot(pupils // size) for size in (1, 3, 24)), np.ones((1200, 1)))


def unconnected(rng, sets=12):
    home = rng.integers(sets, size=1500)
    size = 140 // sets + 1
    return beside(*(one_hot(home * size + rng.integers(size, size=1500)) for _ in range(2)))


def shuffled(rng):
    X = beside(nested(rng), one_hot(rng.integers(30, size=1200)))
    return X[:, rng.permutation(X.shape[1])]


def interacting(rng, factors=2):
    codes = rng.integers(24 // factors + 1, size=(factors, 1500))
    pairs = [one_hot(100 * a + b) for a, b in itertools.combinations(codes, 2)]
    X = beside(*map(one_hot, codes), *pairs)
    return X[:, np.unique(X.indices)]


def nearly_nested(rng):
    """One pupil has changed class, and one entry is off by a thousandth."""
    X = nested(rng).tolil()
    X[0, 240:320], X[1, X.rows[1][0]] = X[5, 240:320], 1.001
    return X.tocsr()


def weighted(rng):
    X = nested(rng)
    return (
        sparse.diags(rng.uniform(0.1, 3, 1200)) @ X @ sparse.diags(rng.uniform(-9, 9, 331))
    ).tocsr()


def words(rng):
    shares = 1 / np.arange(1, 601) ** 1.5
    drawn = rng.choice(600, (1000, 8), p=shares / shares.sum())
    return sum(one_hot(codes, 600) for codes in drawn.T)


def gaps(rng):
    X = crossed(rng)
    rows, columns = (sparse.diags(1.0 * (rng.random(size) > 0.1)) for size in X.shape)
    return (rows @ X @ columns).tocsr()


def scattered(rng, m=1200, n=200):
    X = sparse.random(m, n, 5 / n, "csr", random_state=rng, data_rvs=rng.standard_normal)
    return (X @ sparse.diags(np.geomspace(1, 1000, n))).tocsr()


def repeated(rng, count=8):
    X = scattered(rng)
    return beside(X, X[:, :count], -3 * X[:, 4:count])


def grid(rng, side=19):
    steps, same = sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side)), sparse.identity(side)
    return sparse.vstack([sparse.kron(steps, same), sparse.kron(same, steps)], format="csr")


def chain(rng, order=2):
    return sparse.csr_matrix(np.diff(np.eye(300), order, axis=0))


def hats(rng):
    """Linear splines, with too few points in one stretch."""
    points = np.r_[rng.uniform(0, 120, 900), np.arange(120.5, 140, 2.0), rng.uniform(140, 199, 400)]
    left, share = np.divmod(points, 1)
    weighted = [
        sparse.diags(w) @ one_hot(left.astype(int) + k, 200)
        for k, w in enumerate([1 - share, share])
    ]
    return (weighted[0] + weighted[1]).tocsr()


def phases(rng, make=crossed):
    X = make(rng)
    turns = [sparse.diags(np.exp(2j * np.pi * rng.random(size))) for size in X.shape]
    return (turns[0] @ X @ turns[1]).tocsr()


PROBLEMS = {
    "crossed": crossed,
    "three factors": lambda rng: crossed(rng, levels=(150, 40, 5)),
    "nested": nested,
    "unconnected": unconnected,
    "many unconnected": lambda rng: unconnected(rng, 100),
    "unconnected but for numbers": lambda rng: beside(unconnected(rng, 30), rng.random((1500, 2))),
    "shuffled": shuffled,
    "interacting": interacting,
    "three interacting": lambda rng: interacting(rng, 3),
    "nearly nested": nearly_nested,
    "weighted": weighted,
    "words": words,
    "complex nested": lambda rng: phases(rng, nested),
    "empty rows and columns": gaps,
    "scattered": scattered,
    "repeated": repeated,
    "all repeated": lambda rng: repeated(rng, 200),
    "full row": lambda rng: sparse.vstack([grid(rng), rng.standard_normal((1, 361))], format="csr"),
    "full row of ones": lambda rng: sparse.vstack([nested(rng), np.ones((1, 331))], format="csr"),
    "full column": lambda rng: beside(grid(rng), rng.standard_normal((684, 1))),
    "grid": grid,
    "chain": chain,
    "hats": hats,
    "complex": phases,
    "square": lambda rng: scattered(rng, 300, 300).sign(),
}


def shortest(X, Y):
    """The solution and the rank by LAPACK's SVD, refined once."""
    dense = X.toarray().astype(np.result_type(X.dtype, float))
    U, values, Vt = np.linalg.svd(dense, full_matrices=False)
    rank = np.count_nonzero(values > 1e-13 * values[0])
    inverse = (U[:, :rank] / values[:rank] @ Vt[:rank]).conj().T
    coef = inverse @ Y
    return coef + inverse @ (Y - dense @ coef), rank


def check(min_norm, X, Y, rtol=1e-9):
    out, (coef, rank) = min_norm(X, Y), shortest(X, Y)
    assert out.nullity == X.shape[1] - rank
    assert np.all(np.linalg.norm(out.coef - coef, axis=0) <= rtol * np.linalg.norm(coef, axis=0))
    residual_norm = np.linalg.norm(Y - X @ coef, axis=0)
    np.testing.assert_allclose(out.residual_norm, residual_norm, atol=rtol * np.linalg.norm(Y))
    return out


def padded(X, Y):
    """Beside a large identity, X has no dense route to fall back on."""
    n, size = X.shape[1], abs(X.tocsr().data[0]) if X.dtype == float else 1
    large = sparse.block_diag([X, size * sparse.identity(4097)], X.format, X.dtype)
    out = poafd.min_norm(large, np.concatenate([Y, np.zeros((4097, *Y.shape[1:]))]))
    assert out.rank is None
    assert np.abs(out.coef[n:]).max() <= 1e-9 * np.abs(out.coef[:n]).max()
    return SimpleNamespace(coef=out.coef[:n], nullity=out.nullity, residual_norm=out.residual_norm)


@pytest.fixture(params=[poafd.min_norm, padded])
def min_norm(request):
    return request.param


@pytest.mark.slow
@pytest.mark.parametrize("targets", [(), (6,)])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_rank_and_the_shortest_solution_are_those_of_the_svd(
    name, wide, targets, min_norm, rng
):
    X = PROBLEMS[name](rng)
    X = X.T.tocsr() if wide else X
    Y = rng.standard_normal((X.shape[0], *targets))
    check(min_norm, X, Y + 1j * rng.standard_normal(Y.shape) if "complex" in name else Y)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_iteration_does_not_run_off_into_a_large_null_space(seed, wide):
    rng = np.random.default_rng(seed)
    X = nested(rng).T.tocsr() if wide else nested(rng)
    check(padded, X, rng.standard_normal(X.shape[0]))


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_targets_that_fit_exactly_or_are_zero(name, min_norm, rng):
    X = PROBLEMS[name](rng)
    check(min_norm, X, X @ (rng.standard_normal((X.shape[1], 3)) * [1, 0, 1e-200]))


@pytest.mark.parametrize("form", ["csc", "coo", "lil"])
@pytest.mark.parametrize("dtype", [np.float32, np.int8, bool])
def test_any_format_and_type(form, dtype, min_norm, rng):
    X = nested(rng).astype(dtype).asformat(form)
    check(min_norm, X, rng.standard_normal(X.shape[0]))


@pytest.mark.parametrize("size", [1e-200, 1e200])
@pytest.mark.parametrize("wide", [False, True])
def test_extreme_units(size, wide, min_norm, rng):
    X = crossed(rng).T if wide else crossed(rng)
    y = rng.standard_normal(X.shape[0])
    coef = shortest(X, y)[0]
    assert np.linalg.norm(min_norm(X * size, y).coef * size - coef) < 1e-9 * np.linalg.norm(coef)


def test_a_dependence_that_single_precision_has_rounded(min_norm, rng):
    X = scattered(rng).sign() * rng.uniform(1, 2)
    X = beside(X, X[:, :3] * 0.3 + X[:, 3:6] * 0.77)
    y = rng.standard_normal(X.shape[0])
    out, (coef, rank) = min_norm(X.astype(np.float32), y), shortest(X, y)
    assert out.nullity == X.shape[1] - rank == 3
    assert np.linalg.norm(out.coef - coef) < 1e-4 * np.linalg.norm(coef)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize("wide", [False, True])
def test_near_twins_are_told_apart_or_warned_of(gap, wide, min_norm, rng):
    X = scattered(rng).sign()
    X = beside(X, X[:, :2] + gap * scattered(rng).sign()[:, :2])
    X = X.T if wide else X
    y = rng.standard_normal(X.shape[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        out = min_norm(X, y)
    if caught:
        assert gap < 1e-5 and min_norm is padded and out.nullity is None
        return
    coef, rank = shortest(X, y)
    assert out.nullity == X.shape[1] - rank
    assert np.linalg.norm(out.coef - coef) < max(1e-9, 1e-13 / gap) * np.linalg.norm(coef)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("make", [crossed, shuffled, unconnected])
def test_a_dependence_that_nearly_holds_does_not_tilt_the_true_ones(make, seed, min_norm):
    rng = np.random.default_rng(seed)
    X = make(rng).sign()
    X = beside(X, X[:, :1] + X[:, 1:2])
    X.data[X.indptr[X[:, -1].nonzero()[0][0] + 1] - 1] += 1e-4
    check(min_norm, X, rng.standard_normal(X.shape[0]))


@pytest.mark.parametrize("name", ["illc1033", "well1033", "lp_afiro", "GD06_theory"])
@pytest.mark.parametrize("wide", [False, True])
def test_public_matrices(name, wide, min_norm, reference_data, rng):
    X = sparse.csr_matrix(mmread(reference_data(f"lsq/{name}.mtx")))
    X = X.T if wide else X
    check(min_norm, X, rng.standard_normal(X.shape[0]))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("how", ["gaps", "weights", "empty rows", "empty columns"])
def test_lines_that_are_dropped_or_empty_may_turn_the_shape(how, dtype, rng):
    """A blurred signal with lost samples, and its adjoint. The oracle is SciPy's sparse LU."""
    n = 30_000
    X = sparse.diags([1, 2, 1.5 if dtype is float else 1.5j], [0, -1, -2], (n + 2, n), "csr")
    y, kept = rng.standard_normal(n + 2), rng.random(n + 2) > 0.05
    kept[:2] = False  # With them the blur has an inverse that grows exponentially.
    A, emptied = X[kept], sparse.diags(kept * 1.0) @ X
    inverse = splu((A @ A.conj().T).tocsc()).solve
    expected = A.conj().T @ inverse(y[kept].astype(dtype))
    if how == "gaps":
        out = poafd.min_norm(X, np.where(kept, y, np.nan), missing="drop")
    elif how == "weights":
        out = poafd.min_norm(X, y, weights=kept * 2.0)
    elif how == "empty rows":
        out = poafd.min_norm(emptied, y)
    else:
        out, expected = poafd.min_norm(emptied.conj().T, y[:n]), np.zeros(n + 2, dtype)
        expected[kept] = inverse(A @ y[:n])
    assert out.nullity == len(expected) - kept.sum()
    assert np.linalg.norm(out.coef - expected) <= 1e-9 * np.linalg.norm(expected)


def test_hashed_features_have_the_fit_of_the_columns_in_use(rng):
    used = beside(*(one_hot(rng.integers(k, size=30_000), k) for k in (3000, 2500)))
    places, y = np.sort(rng.choice(2**17, 5500, replace=False)), rng.standard_normal(30_000)
    X = sparse.csr_matrix((used.data, places[used.indices], used.indptr), (30_000, 2**17))
    out, expected = poafd.min_norm(X, y), np.zeros(2**17)
    expected[places] = lsmr(used, y, atol=1e-14, btol=1e-14)[0]
    # Each connected set of levels, and so each empty column, has one null vector.
    assert out.nullity == 2**17 - 5500 + connected_components(used.T @ used)[0]
    assert np.linalg.norm(out.coef - expected) <= 1e-9 * np.linalg.norm(expected)


def test_a_null_space_of_thousands(rng):
    """Copies of one small problem side by side: the SVD of that gives the answer for all."""
    block = beside(one_hot(np.arange(12) % 4), one_hot(np.arange(12) % 3) * 7, np.ones((12, 1)))
    Y = rng.standard_normal((12, 1500))
    for X, targets in [(block, Y), (block.T, Y[:8])]:
        coef, rank = shortest(X, targets)
        out = poafd.min_norm(sparse.block_diag([X] * 1500, format="csr"), targets.T.ravel())
        assert (out.method, out.rank, out.nullity) == ("lsmr", None, 1500 * (X.shape[1] - rank))
        np.testing.assert_allclose(out.coef, coef.T.ravel(), atol=1e-10)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("size", [2, 20])
def test_thousands_of_pupils_in_classes(size, seed):
    """The shortest solution has the sum of its pupils' coefficients for each class."""
    rng = np.random.default_rng(seed)
    pupils = np.r_[np.arange(5000), rng.integers(5000, size=60_000 * (1 + seed % 3))]
    y = rng.standard_normal(len(pupils))
    means = (np.bincount(pupils, y) / np.bincount(pupils)).reshape(-1, size)
    classes = means.sum(axis=1) / (size + 1)
    out = poafd.min_norm(beside(one_hot(pupils), one_hot(pupils // size)), y)
    assert out.nullity == len(classes)
    np.testing.assert_allclose(out.coef, np.r_[(means.T - classes).T.ravel(), classes], atol=1e-11)


def test_method_and_rank_keep_their_meanings(rng):
    X, y = crossed(rng), rng.standard_normal(1500)
    for method in ["two-step", "one-step"]:
        out = check(partial(poafd.min_norm, method=method), X, y)
        assert (out.method, out.rank, out.nullity) == (method, 152, 1)
    assert pickle.loads(pickle.dumps(out)).nullity == 1
    assert poafd.min_norm(X.toarray(), y).nullity == 1


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("wide", [False, True])
def test_an_entry_that_is_not_finite_is_named(bad, wide, min_norm, rng):
    X = crossed(rng).tolil()
    X[700, 151] = bad
    with pytest.raises(ValueError, match=r"151.*700" if wide else r"700.*151"):
        min_norm(X.T if wide else X, np.ones(X.shape[wide]))


LARGE = {
    "iterated": lambda rng: crossed(rng, 60_000, (3000, 2000)),
    "factored": lambda rng: grid(rng, 120),
    "dense factor": lambda rng: crossed(rng, 200_000, (150, 100)),
}


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", LARGE)
def test_large_problems_are_optimal_with_the_same_bits_for_any_threads(name, wide, rng):
    X = LARGE[name](rng)
    X = X.T.tocsr() if wide else X
    # The shortest solution is the one in the row space.
    coef = X.T @ rng.standard_normal(X.shape[0])
    first, *others = (poafd.min_norm(X, X @ coef, n_threads=k) for k in (1, 2, 5))
    assert all(np.array_equal(first.coef, other.coef) for other in others)
    assert first.nullity == X.shape[1] - min(X.shape) + 1
    assert np.linalg.norm(first.coef - coef) < 1e-9 * np.linalg.norm(coef)


@pytest.mark.parametrize("intercept", [False, True])
def test_the_whole_path_on_factors_is_greedy_and_ends_at_the_least_residual(intercept, rng):
    X = crossed(rng, 3000, (260, 170))
    y = X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(3000)
    fit, dense = poafd.solve(X, y, intercept=intercept), X.toarray()
    assert len(fit.support) == X.shape[1] - 1 - intercept
    np.testing.assert_allclose(fit.predict(X), dense @ shortest(X, y)[0], atol=1e-8)
    Q = np.linalg.qr(np.c_[np.ones((3000, int(intercept))), dense[:, fit.support]])[0]
    for step in (0, 63, 64, 65, 200, 400):
        basis = Q[:, : step + intercept]
        left, residual = (a - basis @ (basis.T @ a) for a in (dense, y))
        scores = np.abs(residual @ left) / (np.linalg.norm(left, axis=0) + 1e-9)
        scores[np.linalg.norm(left, axis=0) < 1e-6] = 0
        assert scores[fit.support[step]] >= (1 - 1e-8) * scores.max()
