"""Pickles: those of format version 1 open whole, and those of a later format are refused.

The files in data/ stand for what users have stored, so they are never made again. All are fits of
the X and Y below, pickled by protocol 2 with the module names of NumPy 1, which NumPy 2 reads too.
"""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest

import poafd

# The columns are orthogonal to each other and to the constant, so every figure is plain to see.
SIGNS = np.array([[(-1) ** (i & j).bit_count() for j in (1, 2, 4, 7)] for i in range(8)], float)
X, NAMES = SIGNS[:, :3], ["a", "b", "c"]
COEF = np.array([[2.0, 1.0], [0.0, -6.0], [4.0, 0.0]])
Y = X @ COEF + [10, 20] + SIGNS[:, 3:]
RESULTS = ["Solution", "Solutions", "MinNorm"]
ESTIMATORS = ["POAFDRegressor", "POAFDRegressorCV", "POAFDSelector"]


def kept(kind):
    if kind in ESTIMATORS:
        pytest.importorskip("sklearn")
    return (Path(__file__).parents[1] / "data" / f"{kind}-v1.pickle").read_bytes()


def assert_same(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-14, atol=1e-14)


def assert_is_the_first_fit(fit):
    assert (fit.support.tolist(), fit.names, fit.stop_reason) == ([2, 0], ["c", "a"], "max_terms")
    assert_same([*fit.coef, fit.intercept], [2, 0, 4, 10])
    assert_same(fit.projections, np.sqrt(8) * np.array([4, 2]))
    assert_same(fit.coef_norms**2, [0, 16, 20])
    assert_same(fit.at(1).predict(X), 4 * X[:, 2] + 10)
    assert_same(fit.basis(X), X[:, [2, 0]] / np.sqrt(8))
    assert_same([(row.rss, row.f_to_enter) for row in fit.summary()], [(40, 19.2), (8, 20)])


def test_a_kept_solution_opens():
    assert_is_the_first_fit(pickle.loads(kept("Solution")))


def test_kept_solutions_open():
    fits = pickle.loads(kept("Solutions"))
    assert_is_the_first_fit(fits[0])
    assert fits[1].names == ["b", "a"]
    assert_same(np.vstack([fits.coef, fits.intercept]), [*COEF, [10, 20]])
    assert_same(fits.residual_norm**2, [8, 8])


def test_a_kept_min_norm_opens():
    out = pickle.loads(kept("MinNorm"))
    assert (out.rank, out.nullity, out.method) == (3, 0, "two-step")
    assert_same(out.coef, COEF)
    assert_same(out.residual_norm**2, [8 * 101, 8 * 401])


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_kept_estimator_opens_and_can_be_fitted_again(kind):
    data = pytest.importorskip("pandas").DataFrame(X, columns=NAMES)
    model = pickle.loads(kept(kind))
    copy = pytest.importorskip("sklearn").clone(model)
    assert (copy.max_terms, copy.rcond) == (2, None)
    assert pickle.loads(pickle.dumps(copy.set_params(rcond=0.5))).rcond == 0.5
    for _ in range(2):
        assert_is_the_first_fit(model.solution_)
        assert (model.order_.tolist(), model.feature_names_in_.tolist()) == ([2, 0], NAMES)
        if kind == "POAFDSelector":
            assert_same(model.transform(data), X[:, [0, 2]])
        else:
            assert_same(model.predict(data), X @ COEF[:, 0] + 10)
        model.fit(data, Y[:, 0])


def test_a_min_norm_of_version_2_keeps_its_nullity():
    out = object.__new__(poafd.MinNorm)
    out.__setstate__((2, (COEF[:, 0], 3.0, None, "lsmr", 1)))
    for opened in out, pickle.loads(pickle.dumps(out)):
        assert (opened.rank, opened.nullity, opened.method, opened.intercept) == (
            None,
            1,
            "lsmr",
            0,
        )
        assert_same(opened.predict(X), X @ COEF[:, 0])


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_estimator_of_version_2_keeps_its_rcond(kind):
    stored = pickle.loads(kept(kind))
    state = stored.__getstate__() | {"_format_version": 2, "rcond": 0.5}
    new = {"min_share", "ridge", "search", "ridge_", "ridges_"}
    opened = object.__new__(type(stored))
    opened.__setstate__({name: value for name, value in state.items() if name not in new})
    assert opened.get_params() == stored.get_params() | {"rcond": 0.5}
    assert (opened.ridge, opened.search) == (0, "forward")
    assert_is_the_first_fit(opened.solution_)


@pytest.mark.parametrize("kind", RESULTS + ESTIMATORS)
def test_a_pickle_names_only_public_classes_and_arrays(kind):
    stored = pickle.dumps(pickle.loads(kept(kind)), protocol=2)
    named = {name for code, name, _ in pickletools.genops(stored) if code.name == "GLOBAL"}
    ours = {name for name in named if not name.startswith(("numpy", "_codecs", "__builtin__"))}
    assert ours <= {f"poafd {kind}", f"poafd.estimators {kind}", "poafd Solution"}


@pytest.mark.parametrize("kind", RESULTS + ESTIMATORS)
def test_a_later_format_is_refused(kind):
    stored = pickle.loads(kept(kind))
    state = stored.__getstate__()
    later = state | {"_format_version": 99} if kind in ESTIMATORS else (99, state[1])
    with pytest.raises(ValueError, match=f"{kind} was stored in format version 99.*upgrade poafd"):
        object.__new__(type(stored)).__setstate__(later)


@pytest.mark.parametrize("name", ["coef", "_record", "note"])
def test_results_refuse_assignment_and_deletion(name):
    for result in (poafd.solve(X, Y[:, 0]), poafd.solve_many(X, Y)):
        with pytest.raises(AttributeError, match="immutable"):
            setattr(result, name, 0)
        with pytest.raises(AttributeError, match="immutable"):
            delattr(result, name)
