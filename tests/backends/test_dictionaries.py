"""A matrix that is never stored gives the selection of the stored one."""

import math
import pickle
import time
from functools import partial
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.sparse
from numpy.polynomial import hermite_e, legendre
from oracles import assert_close, brute_force_order, gaussian
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.preprocessing import PolynomialFeatures

import poafd
from poafd import LazyMatrix, Polynomial


def stored(Z, degree, **options):
    return PolynomialFeatures(degree, include_bias=False, **options).fit_transform(Z)


def lazy(X):
    return LazyMatrix(X.shape, lambda indices: X[:, indices])


def bare_operator(X):
    """Without a dtype, and of no library."""
    return SimpleNamespace(shape=X.shape, matvec=lambda v: X @ v, rmatvec=lambda u: X.conj().T @ u)


def assert_same_fit(fit, expected):
    assert fit.support.tolist() == expected.support.tolist()
    assert_close(fit.coef, expected.coef, 1e-9)
    assert np.allclose(fit.intercept, expected.intercept, rtol=1e-9, atol=1e-9)
    assert fit.stop_reason == expected.stop_reason


def target(rng, X, terms=6, noise=0.05):
    columns = X[:, rng.choice(X.shape[1], terms, replace=False)]
    sizes = np.where(columns.std(axis=0) > 0, columns.std(axis=0), 1)
    return columns / sizes @ rng.uniform(1, 2, terms) + noise * rng.standard_normal(len(X))


FEATURES = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "binary": lambda rng, shape: 1.0 * (rng.random(shape) < 0.4),
    "rare": lambda rng, shape: 1.0 * (rng.random(shape) < 0.08),
    "two levels": lambda rng, shape: 1000.0 + (rng.random(shape) < 0.5),
    "offset": lambda rng, shape: 100 + rng.standard_normal(shape),
    "units": lambda rng, shape: rng.standard_normal(shape) * np.geomspace(1e-12, 1e12, shape[1]),
    "tiny": lambda rng, shape: 1e-70 * rng.standard_normal(shape),
}


@pytest.mark.parametrize("degree", [2, 4])
@pytest.mark.parametrize("features", FEATURES)
def test_each_kind_gives_the_fit_of_the_stored_matrix(rng, features, degree):
    Z = FEATURES[features](rng, (150, 24 if degree == 2 else 7))
    X = stored(Z, degree)
    y = target(rng, X)
    weights = rng.uniform(0.1, 3, len(X)) * (rng.random(len(X)) < 0.9)
    for intercept, w in product([False, True], [None, weights]):
        options = {"max_terms": 9, "intercept": intercept, "weights": w}
        expected = poafd.solve(X, y, **options)
        for given in Polynomial(Z, degree), lazy(X), aslinearoperator(X):
            assert_same_fit(poafd.solve(given, y, **options), expected)


@pytest.mark.parametrize("noise", [0.5, 1e-9])
def test_rough_scores_do_not_change_the_choice(rng, noise):
    """Each feature has a twin that single precision cannot tell from it."""
    Z = rng.standard_normal((60, 20))
    Z = np.hstack([Z, Z + 1e-7 * rng.standard_normal(Z.shape)])
    X = stored(Z, 2)
    y = target(rng, X, 4, noise)
    fit = poafd.solve(Polynomial(Z), y, max_terms=4)
    assert fit.support.tolist() == list(brute_force_order(X, y, 4))


def test_among_equal_columns_the_lowest_index_wins(rng):
    Z = FEATURES["binary"](rng, (200, 6))
    y = 3 * Z[:, 1] * Z[:, 4] - Z[:, 2]
    assert sorted(poafd.solve(Polynomial(Z, 4), y).names) == ["x1 x4", "x2"]


@pytest.mark.parametrize("kind", [Polynomial, lazy, bare_operator])
@pytest.mark.parametrize("z_type", [np.float64, np.complex128, np.float32])
@pytest.mark.parametrize("y_type", [np.float64, np.complex128])
def test_other_types_rules_and_options(rng, kind, z_type, y_type):
    Z = gaussian(rng, (60, 8), z_type)
    X = Polynomial(Z.astype(np.promote_types(z_type, float)), 3).toarray()
    given = Polynomial(Z, 3) if kind is Polynomial else kind(X)
    Y = X[:, [5, 50, 150]] @ gaussian(rng, (3, 2), y_type) + 0.1 * gaussian(rng, (60, 2), y_type)
    for options in [
        {"max_terms": 6, "intercept": True, "weights": rng.uniform(1, 2, 60)},
        {"max_terms": 6, "include": [9, 2], "exclude": [50]},
        {"max_terms": 6, "rule": "omp", "intercept": True},
        {"max_terms": 6, "rule": "mp"},
        {"criterion": "ebic"},
        {"rtol": 0.02},
    ]:
        assert_same_fit(poafd.solve(given, Y[:, 0], **options), poafd.solve(X, Y[:, 0], **options))
        assert_same_fit(poafd.solve_joint(given, Y, **options), poafd.solve_joint(X, Y, **options))
    many = poafd.solve_many(given, Y, max_terms=3)
    assert_close(many.coef, poafd.solve_many(X, Y, max_terms=3).coef, 1e-9)


@pytest.mark.parametrize("rows", [1, 12, 200])
@pytest.mark.parametrize("features", ["normal", "binary"])
def test_with_no_stop_it_ends_at_the_least_residual(rng, rows, features):
    Z, y = FEATURES[features](rng, (rows, 5)), rng.standard_normal(rows)
    X = stored(Z, 3)
    least = np.linalg.norm(y - X @ np.linalg.lstsq(X, y, rcond=1e-10)[0])
    for given in Polynomial(Z, 3), lazy(X), aslinearoperator(X):
        fit = poafd.solve(given, y)
        assert fit.residual_norm == pytest.approx(least, abs=1e-9)
        assert len(fit.support) == np.linalg.matrix_rank(X)


@pytest.mark.parametrize(("rows", "width"), [(0, 3), (4, 0)])
def test_an_empty_dictionary_fits_nothing(rows, width):
    Z = np.ones((rows, width))
    for given in Polynomial(Z), lazy(Z), aslinearoperator(Z):
        assert poafd.solve(given, np.ones(rows)).support.size == 0


def test_the_bits_do_not_depend_on_the_threads(rng):
    X, y = Polynomial(rng.standard_normal((2500, 30)), 3), rng.standard_normal(2500)
    one, three = (poafd.solve(X, y, max_terms=5, intercept=True, n_threads=k) for k in (1, 3))
    assert np.array_equal(one.coef, three.coef)


@pytest.mark.parametrize("interaction_only", [False, True])
@pytest.mark.parametrize(("width", "degree"), [(1, 5), (4, 1), (3, 6), (9, 3), (450, 2), (31, 3)])
def test_the_terms_are_those_of_scikit_learn(rng, width, degree, interaction_only):
    Z = rng.standard_normal((21, width))
    peer = PolynomialFeatures(degree, include_bias=False, interaction_only=interaction_only)
    X, terms = peer.fit_transform(Z), Polynomial(Z, degree, interaction_only=interaction_only)
    assert terms.shape == X.shape and np.array_equal(terms.toarray(), X)
    some = rng.integers(0, X.shape[1], 20)
    assert np.array_equal(terms.powers(some), peer.powers_[some])
    names = peer.get_feature_names_out()[some].tolist() if width < 100 else [terms.names[some[0]]]
    assert [terms.names[j] for j in some[: len(names)]] == names
    assert np.array_equal(terms.toarray(names), X[:, some[: len(names)]])
    for j in [*some[:5], X.shape[1] - 1]:
        assert poafd.solve(terms, X[:, j], max_terms=1).support.tolist() == [j]


@pytest.mark.parametrize("interaction_only", [False, True])
@pytest.mark.parametrize("basis", ["legendre", "hermite"])
def test_orthonormal_bases(rng, basis, interaction_only):
    Z = rng.uniform(-1, 1, (120, 5))
    terms = Polynomial(Z, 5, basis=basis, interaction_only=interaction_only)

    def factor(z, k):
        if basis == "legendre":
            return legendre.Legendre.basis(k)(z) * math.sqrt(2 * k + 1)
        return hermite_e.HermiteE.basis(k)(z) / math.sqrt(math.factorial(k))

    X = np.transpose([math.prod(map(factor, Z.T, powers)) for powers in terms.powers()])
    assert_close(terms.toarray(), X, 1e-13)
    y, options = target(rng, X), {"max_terms": 12, "weights": rng.uniform(1, 2, 120)}
    fit = poafd.solve(terms, y, intercept=True, **options)
    assert_same_fit(fit, poafd.solve(X, y, intercept=True, **options))
    assert_close(fit.predict(Z), X @ fit.coef + fit.intercept, 1e-12)


def test_a_fit_on_a_frame_names_its_terms_and_predicts_from_their_features(rng):
    Z = pd.DataFrame(rng.standard_normal((80, 4)), columns=["wind speed", "wind", "t^2", "rain"])
    y = 1 + 2 * Z["wind speed"] ** 2 * Z["t^2"] - Z["wind"]
    fit = poafd.solve(Polynomial(Z, 3), y, intercept=True, include=["t^2 wind speed^2"])
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.names == ["wind speed^2 t^2", "wind"]
    assert fit.inputs == ["wind speed", "wind", "t^2"]
    assert "wind speed^2 t^2" in str(fit.summary()) and len(fit.columns) == 34
    for new in Z[["t^2", "wind", "wind speed"]], Z.to_numpy(), Polynomial(Z.iloc[:, ::-1], 3):
        assert_close(fit.predict(new), y.to_numpy(), 1e-12)
    assert_close(fit.basis(Z).T @ (y - y.mean()), fit.projections, 1e-12)
    with pytest.raises(ValueError, match="no column 'wind'"):
        fit.predict(Z.drop(columns="wind"))
    with pytest.raises(ValueError, match=r"rows of Z.*\(m, 4\)"):
        fit.predict(np.ones((3, 5)))
    with pytest.raises(ValueError, match="'snow', which is no column"):
        poafd.solve(Polynomial(Z), y, exclude=["snow"])
    with pytest.raises(ValueError, match="different indexes"):
        poafd.solve(Polynomial(Z), y[::-1])


def test_a_fit_lists_no_names_and_holds_no_data(rng):
    Z = rng.standard_normal((30, 1000))
    terms = pickle.loads(pickle.dumps(Polynomial(Z)))
    fit = poafd.solve(terms, Z[:, 5] * Z[:, 900], exclude=["x5 x901"], max_terms=1)
    assert fit.names == ["x5 x900"] and len(pickle.dumps(fit)) < 3000
    assert terms.names.index("x900 x5") == fit.support[0] and "x5 x1000" not in terms.names


def test_predict_forms_the_support_of_any_dictionary(rng):
    X = rng.standard_normal((30, 50))
    names = [f"k{j}" for j in range(50)]
    fit = poafd.solve(LazyMatrix(X.shape, lambda k: X[:, k], names=names), X[:, 7], include=["k3"])
    assert fit.names == ["k3", "k7"]
    for new in X[:9], lazy(X[:9]), aslinearoperator(X[:9]):
        assert_close(fit.predict(new), X[:9, 7], 1e-12)


def test_too_many_terms_are_refused_with_their_count():
    with pytest.raises(ValueError, match=f"{math.comb(3003, 3) - 1} terms.*4294967295"):
        Polynomial(np.ones((2, 3000)), 3)
    with pytest.raises(ValueError, match=r"e\d+ terms"):
        Polynomial(np.ones((2, 3000)), 40)
    with pytest.raises(ValueError, match=f"{10**12} terms"):
        poafd.solve(LazyMatrix((2, 10**12), lambda k: np.ones((2, len(k)))), np.ones(2))
    huge = Polynomial(np.ones((2, 90_000)))
    with pytest.raises(MemoryError, match=f"{huge.shape[1]} terms"):
        poafd.solve_joint(huge, np.ones((2, 10**6)))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Polynomial([[1, 2], [np.nan, 3]]), ValueError, "Z has NaN.* row 1, column 0"),
        (lambda: Polynomial([1, 2]), ValueError, "Z must have two axes"),
        (lambda: Polynomial([[1]], 0), ValueError, "degree"),
        (lambda: Polynomial([[1]], 10**9), ValueError, "degree"),
        (lambda: Polynomial([[1]], basis="taylor"), ValueError, "basis"),
        (lambda: Polynomial(pd.DataFrame({"a": ["u"]})), TypeError, "must hold numbers"),
        (lambda: Polynomial([[1]]).toarray([2]), ValueError, "has column 2"),
        (lambda: poafd.solve(Polynomial([[1e200]]), [1]), ValueError, r'infinity.*"x0\^2"'),
        (lambda: poafd.solve(Polynomial([[1]]), [1, 2]), ValueError, "rows"),
        (lambda: poafd.solve(Polynomial([[1]]), [np.nan]), ValueError, "y has NaN"),
        (lambda: poafd.min_norm(Polynomial([[1]]), [1]), TypeError, "Polynomial.*toarray"),
        (lambda: np.asarray(Polynomial([[1]])), TypeError, "Polynomial.*toarray"),
        (lambda: LazyMatrix((3,), np.ones), ValueError, "shape"),
        (lambda: LazyMatrix((3, 2), np.ones((3, 2))), TypeError, "callable"),
        (lambda: LazyMatrix((3, 2), np.ones, names=["a"]), ValueError, "names has 1"),
        (lambda: LazyMatrix((3, 2), np.ones, names=["a", "a"]), ValueError, "'a' more than once"),
        (lambda: poafd.solve([[1]], [1], column_norms=[1]), ValueError, "column_norms"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize("option", [{"ridge": 1}, {"groups": [0, 0]}, {"missing": "drop"}])
@pytest.mark.parametrize("kind", [lambda Z: Polynomial(Z, 1), lazy, aslinearoperator])
def test_an_option_that_needs_the_matrix_is_refused_by_name(kind, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} cannot be used"):
        poafd.solve(kind(np.eye(2)), np.ones(2), **option)


@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda block: block.T, ValueError, r"columns returned shape .* is needed"),
        (lambda block: block * np.nan, ValueError, "columns returned NaN at row 0, column 0"),
        (lambda block: block * 1j, TypeError, "columns returned complex"),
        (lambda block: None, TypeError, "result of columns must hold numbers"),
    ],
)
def test_a_bad_block_is_named(rng, spoil, error, message):
    X = rng.standard_normal((5, 9))
    with pytest.raises(error, match=message):
        poafd.solve(
            LazyMatrix(X.shape, lambda k: spoil(X[:, k]) if k[1:].size else X[:, k]), X[:, 0]
        )


@pytest.mark.parametrize("kind", [ValueError, NotImplementedError, KeyboardInterrupt])
def test_an_exception_of_the_users_arrives_as_it_is(rng, kind):
    X, error, calls = rng.standard_normal((20, 30)), kind("mine"), []

    def failing(result):
        calls.append(None)
        if len(calls) > 1:
            raise error
        return result

    operator = LinearOperator(X.shape, lambda v: X @ v, lambda u: failing(X.T @ u), dtype=float)
    for function, given in [
        (poafd.solve, LazyMatrix(X.shape, lambda k: failing(X[:, k]))),
        (poafd.solve, operator),
        (poafd.min_norm, operator),
    ]:
        calls.clear()
        with pytest.raises(kind) as raised:
            function(given, X[:, 3])
        assert raised.value is error


def test_blocks_are_bounded():
    t, sizes = np.linspace(0, 1, 2000)[:, None], []
    X = LazyMatrix((2000, 1000), lambda k: sizes.append(len(k)) or np.cos(np.pi * k * t))
    assert poafd.solve(X, np.cos(np.pi * 700 * t), intercept=True).support.tolist() == [700]
    assert max(sizes) * 2000 <= 2**19


def test_threads_do_not_each_form_the_same_columns(rng):
    X, formed = rng.standard_normal((40_000, 40)), []
    counted = LazyMatrix(X.shape, lambda k: formed.extend(k) or X[:, k])
    fit = poafd.select(counted, X[:, 7] + rng.standard_normal(len(X)), n_threads=8)
    assert fit.support.tolist() == [7] and np.bincount(formed)[1:].max() <= 3


def test_a_long_pass_reports_and_can_be_ended(rng):
    steps = []

    def give_up(step):
        steps.append(step)
        raise KeyboardInterrupt

    def slowly(indices):
        time.sleep(0.01)
        return np.ones((2**17, len(indices)))

    # Each pass would take a minute.
    for X in LazyMatrix((2**17, 24_000), slowly), Polynomial(rng.random((2**17, 12)), 12):
        with pytest.raises(KeyboardInterrupt):
            poafd.solve(X, np.ones(2**17), progress=give_up)
    assert [step.columns for step in steps] == [(), ()]
    assert all(0 < step.done < 0.5 for step in steps)


def sampled_cosines(rng, m, n):
    rows = np.sort(rng.choice(n, m, replace=False))

    def analyse(samples):
        signal = np.zeros(n)
        signal[rows] = samples
        return scipy.fft.dct(signal, norm="ortho")

    return LinearOperator((m, n), lambda v: scipy.fft.idct(v, norm="ortho")[rows], analyse, float)


@pytest.mark.parametrize("options", [{}, {"intercept": True, "weights": np.linspace(1, 2, 4200)}])
def test_with_estimated_norms_the_fit_is_exact_for_its_support(rng, options):
    X, coef = sampled_cosines(rng, 4200, 8192), np.zeros(8192)
    coef[rng.choice(np.arange(1, 8192), 40, replace=False)] = rng.uniform(1, 2, 40)
    y = X @ coef + 1e-3 * rng.standard_normal(4200)
    fit = poafd.solve(X, y, max_terms=40, **options)
    assert sorted(fit.support) == np.flatnonzero(coef).tolist()
    columns = np.transpose([X @ np.eye(1, 8192, j)[0] for j in fit.support])
    expected = poafd.min_norm(columns, y, **options)
    assert_close(fit.coef[fit.support], expected.coef, 1e-10)


@pytest.mark.parametrize("intercept", [False, True])
def test_estimated_norms_do_not_move_a_spike_to_its_neighbour(rng, intercept):
    """Neighbours' scores differ by 1%, and the estimates are off by 12%."""
    n, offsets = 4200, np.arange(-30, 31)
    taps, spikes = np.exp(-0.5 * (offsets / 6) ** 2), np.zeros(n)
    spikes[50::350] = rng.uniform(1, 2, 12)
    blur = partial(np.convolve, v=taps, mode="same")
    X, band = LinearOperator((n, n), blur, blur, float), scipy.sparse.diags(taps, offsets, (n, n))
    y = blur(spikes) + 0.01 * rng.standard_normal(n)
    options = {"max_terms": 12, "intercept": intercept}
    assert_same_fit(poafd.solve(X, y, **options), poafd.solve(band, y, **options))
    assert sorted(poafd.select(X, y, intercept=intercept).support) == [*np.flatnonzero(spikes)]


def test_given_norms_spare_the_products(rng):
    X, calls = rng.standard_normal((100, 300)) * rng.uniform(0.1, 10, 300), []
    y = target(rng, X)
    counted = LinearOperator(X.shape, lambda v: X @ v, lambda u: calls.append(0) or X.T @ u, float)
    fit = poafd.solve(counted, y, max_terms=6, column_norms=np.linalg.norm(X, axis=0))
    assert fit.support.tolist() == list(brute_force_order(X, y, 6)) and len(calls) <= 7
    for wrong in np.ones(3), -1.0, np.nan:
        with pytest.raises(ValueError, match="column_norms"):
            poafd.solve(counted, y, column_norms=wrong)


def test_a_wrong_adjoint_is_refused(rng):
    X = gaussian(rng, (6, 9), complex)
    with pytest.raises(ValueError, match="adjoint"):
        poafd.solve(LinearOperator(X.shape, lambda v: X @ v, lambda u: X.T @ u), np.ones(6))


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("library", ["none", "pylops"])
def test_operators_of_any_library(rng, library, dtype):
    X, y = gaussian(rng, (20, 50), dtype), gaussian(rng, 20)
    given = bare_operator(X)
    if library == "pylops":
        given = pytest.importorskip("pylops").MatrixMult(X, dtype=dtype)
    assert_same_fit(poafd.solve(given, y, max_terms=5), poafd.solve(X, y, max_terms=5))
    assert_close(poafd.min_norm(given, y).coef, np.linalg.pinv(X) @ y, 1e-10)
