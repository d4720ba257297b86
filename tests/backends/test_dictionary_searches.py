"""The searches in which a column can leave, on matrices that are never stored."""

import pickle

import numpy as np
import pytest
import scipy.signal
from oracles import assert_close
from scipy.sparse.linalg import aslinearoperator

import poafd
from poafd import LazyMatrix, Polynomial

KINDS = {
    "polynomial": lambda terms, X: terms,
    "lazy": lambda terms, X: LazyMatrix(X.shape, lambda indices: X[:, indices]),
    "operator": lambda terms, X: aslinearoperator(X),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("width", "offset", "is_weighted"), [(5, 0, True), (22, 0, False), (22, 3, True)]
)
def test_each_search_gives_the_result_of_the_stored_matrix(rng, kind, width, offset, is_weighted):
    """The wider ones run on a working set."""
    terms = Polynomial(offset + rng.standard_normal((500, width)), 3)
    X = terms.toarray()
    given, true = KINDS[kind](terms, X), rng.choice(X.shape[1], 4, replace=False)
    y = X[:, true] / X[:, true].std(axis=0) @ [1, 2, 3, 4] + 0.2 * rng.standard_normal(500)
    shared = {"intercept": True, "weights": rng.uniform(1, 2, 500) if is_weighted else None}
    roles = {"include": [1], "exclude": [true[0]]} if offset else {}
    backward = {"direction": "backward", "start": [*true, 0, 2], "criterion": "ric"}
    for call in [
        lambda X: poafd.select(X, y, **shared, **roles),
        lambda X: poafd.stepwise(X, y, criterion="ric", **shared, **roles),
        lambda X: poafd.stepwise(X, y, **backward, **shared),
        lambda X: poafd.best_subsets(X, y, max_terms=5, search="swap", **shared, **roles).best,
        lambda X: poafd.nnls(X, y, max_terms=6, exclude=roles.get("exclude"), **shared),
    ]:
        fit, expected = pickle.loads(pickle.dumps(call(given))), call(X)
        assert np.array_equal(fit.coef != 0, expected.coef != 0)
        assert_close(fit.coef, expected.coef, 1e-9)
        assert_close(fit.predict(given), expected.predict(X), 1e-9)


def test_the_displays_name_the_terms(rng):
    Z = rng.standard_normal((100, 6))
    X, y = Polynomial(Z), Z[:, 1] * Z[:, 4] + 0.1 * rng.standard_normal(100)
    assert "x1 x4" in str(poafd.select(X, y).rivals())
    assert "x1 x4" in str(poafd.best_subsets(X, y, max_terms=2, search="swap").summary())
    assert str(poafd.stepwise(X, y, start=["x0^2"]).moves[0]) == "+x1 x4"


def test_beyond_a_million_terms_the_searches_screen(rng):
    Z = rng.standard_normal((150, 1500))
    X = Polynomial(Z)
    y = 3 * Z[:, 7] * Z[:, 1400] + 2 * Z[:, 30] ** 2 + Z[:, 900] + 0.1 * rng.standard_normal(150)
    true = ["x30^2", "x7 x1400", "x900"]
    assert sorted(poafd.select(X, y).names) == true
    assert sorted(poafd.stepwise(X, y, criterion="ric").names) == true
    assert sorted(poafd.best_subsets(X, y, max_terms=3, search="swap").best.names) == true
    assert sorted(X.names[j] for j in np.flatnonzero(poafd.nnls(X, y, max_terms=3).coef)) == true


@pytest.mark.slow
@pytest.mark.parametrize("features", ["offset", "smooth"])
def test_screening_finds_terms_that_are_nearly_combinations_of_others(features):
    """The residual of a wrong support is barely correlated with the true terms that it lacks."""
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((300, 1450))
    Z = Z + 6 if features == "offset" else scipy.signal.lfilter([0.1], [1, -0.995], Z)
    pairs = np.sort(rng.choice(1450, (8, 2), replace=False))
    terms = Z[:, pairs[:, 0]] * Z[:, pairs[:, 1]]
    y = terms / terms.std(axis=0) @ (rng.uniform(1, 2, 8) * rng.choice([-1, 1], 8))
    fit = poafd.select(Polynomial(Z), y + 0.1 * rng.standard_normal(300))
    assert set(fit.names) == {f"x{a} x{b}" for a, b in pairs}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("function", "options", "named"),
    [
        (poafd.best_subsets, {"search": "exact"}, 'search="exact"'),
        (poafd.stepwise, {"start": "all"}, 'start="all"'),
        (poafd.stepwise, {"direction": "backward"}, 'direction="backward"'),
        (poafd.nnls, {}, "nnls .* needs a stop option"),
    ],
)
def test_a_search_on_all_columns_is_refused_by_name(kind, function, options, named):
    with pytest.raises(ValueError, match=named):
        function(KINDS[kind](Polynomial(np.eye(3), 1), np.eye(3)), np.ones(3), **options)


@pytest.mark.parametrize("seed", range(3))
def test_two_hundred_runs_give_the_variance_of_ishigamis_function(seed):
    Z = np.random.default_rng(seed).uniform(-1, 1, (200, 3))
    a, b, c = np.pi * Z.T
    runs = np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)
    fit = poafd.select(Polynomial(Z, 12, basis="legendre"), runs)
    exact = 7**2 / 8 + 0.1 * np.pi**4 / 5 + 0.1**2 * np.pi**8 / 18 + 1 / 2
    assert np.sum(fit.coef**2) == pytest.approx(exact, rel=1e-3)
