"""What the release 55bf81c has stored opens whole. Its files in data/ are never made again.

All are fits of the X and Y below with an intercept, pickled by protocol 2 with the module names of
NumPy 1. The results are of the frame with a factor, and of one more row that has a gap.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import poafd

DATA = Path(__file__).parents[1] / "data"
# The columns are orthogonal to each other and to the constant, so every figure is plain to see.
SIGNS = np.array([[(-1) ** (i & j).bit_count() for j in (1, 2, 4, 7)] for i in range(8)], float)
X = SIGNS[:, :3]
FITTED = X @ [2, 0, 4] + 10
Y = FITTED + SIGNS[:, 3]
NUMBERS = pd.DataFrame(X, columns=["a", "b", "c"])
FRAME = NUMBERS.assign(c=np.where(X[:, 2] > 0, "up", "down"))


def assert_same(actual, expected, tolerance=1e-13):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.fixture(scope="module", params=["as stored", "stored again"])
def results(request):
    opened = pickle.loads((DATA / "results-55bf81c.pickle").read_bytes())
    return opened if request.param == "as stored" else pickle.loads(pickle.dumps(opened))


def test_each_fit_predicts_and_still_refuses_gaps(results):
    fits = [results[name] for name in ("solve", "stepwise", "nnls", "min_norm")]
    for fit in *fits, results["solve_many"][0], results["best_subsets"].best:
        assert fit.columns == ["a", "b", "c[up]"] and {"a", "c"} <= set(fit.inputs)
        assert_same([*fit.coef, fit.intercept, fit.residual_norm**2], [2, 0, 8, 6, 8])
        assert_same(fit.predict(FRAME), FITTED)
        with pytest.raises(ValueError, match="missing value"):
            fit.predict(FRAME.assign(a=np.nan))
    assert_same(results["solve_joint"].predict(FRAME), np.c_[FITTED, -FITTED])


def test_the_searches_keep_their_history(results):
    sets, fit = results["best_subsets"], results["stepwise"]
    assert (sets.criterion, sets.sizes.tolist(), sets.proven.all()) == ("bic", [0, 1, 2, 3], True)
    assert_same([row.rss for row in sets.summary()], [168, 40, 8, 8])
    assert fit.moves == results["moves"] == [("b", False, (1,), pytest.approx(6))]
    assert "-b" in repr(fit.summary())
    for result in sets, fit:
        figure = pytest.importorskip("matplotlib.figure").Figure()
        assert result.plot(figure.subplots(1, 2))[0].get_xticklabels()


def test_standard_errors_and_tables_are_kept(results):
    variance = 8 / 4
    assert_same(results["min_norm"].covariance(), variance * np.diag([1 / 8, 1 / 8, 1 / 2]))
    assert_same(results["stack"].standard_errors, [[1 / 2] * 3, [1 / 4] * 3])
    assert_same(results["stack"].predict(X), [FITTED, FITTED / 2 + 5])
    steps, sizes, coefficients = results["tables"]
    assert_same([steps[-1].rss, sizes[2].rss, coefficients[1].t], [8, 8, 4])
    for table in results["tables"]:
        assert "c[up]" in repr(table) and "c[up]" in table._repr_html_()


def test_accumulators_open_and_carry_on(results):
    files = (DATA / f"accumulator-55bf81c{end}.poafd" for end in ("", "-heavy"))
    weighted, heavy = map(poafd.Accumulator.load, files)
    for rows in results["accumulator"], weighted:
        assert_same(rows.solve(intercept=True).residual_norm ** 2, 16)
    # The heavy row lies on the fitted plane.
    for rows in weighted, heavy:
        rows.update(NUMBERS, Y)
        assert_same(rows.min_norm(intercept=True).predict(NUMBERS.iloc[:, ::-1]), FITTED, 1e-8)


def test_estimators_open_and_can_be_fitted_again():
    clone = pytest.importorskip("sklearn").clone
    regressor, validated, selector = pickle.loads((DATA / "estimators-55bf81c.pickle").read_bytes())
    assert (regressor.search, validated.ridges_.tolist(), selector.search) == (
        "swap",
        [0, 50],
        "exact",
    )
    for model in regressor, validated, selector:
        assert clone(model).get_params().keys() == type(model)().get_params().keys()
        for _ in range(2):
            assert model.solution_.names == ["c", "a"]
            if model is selector:
                assert_same(model.transform(NUMBERS), X[:, [0, 2]])
            else:
                assert_same(model.predict(NUMBERS), FITTED)
            model.fit(NUMBERS, Y)
