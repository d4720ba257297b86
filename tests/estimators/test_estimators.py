"""The scikit-learn estimators."""

import numpy as np
import pytest
from oracles import assert_close, brute_force_order, correlated, forward_error, gaussian, run_python

pytest.importorskip("sklearn")
pd = pytest.importorskip("pandas")

from scipy import sparse  # noqa: E402
from sklearn.linear_model import LinearRegression  # noqa: E402
from sklearn.model_selection import GridSearchCV, KFold  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.preprocessing import StandardScaler  # noqa: E402
from sklearn.utils import estimator_checks  # noqa: E402

import poafd  # noqa: E402
from poafd.estimators import POAFDRegressor, POAFDRegressorCV, POAFDSelector  # noqa: E402

ESTIMATORS = [POAFDRegressor, POAFDRegressorCV, POAFDSelector]
NAMES = list("abcdefgh")


@pytest.fixture
def data(rng):
    X = correlated(rng, 80, 8, 0.4) + 1
    return X, X @ [0, 2, 0, 0, 0, -4, 0, 1] + 0.3 * gaussian(rng, 80) + 7


def centred_order(X, Y, steps):
    return brute_force_order(X - X.mean(axis=0), Y - Y.mean(axis=0), steps)


# The checks select from pure noise, where keeping no column is right.
@pytest.mark.filterwarnings("ignore:No features were selected")
@estimator_checks.parametrize_with_checks([kind() for kind in ESTIMATORS])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_its_check_of_column_names(kind):
    estimator_checks.check_dataframe_column_names_consistency(kind.__name__, kind(2))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_regressor_is_least_squares_on_the_greedy_columns(data, form):
    X, y = data
    model, order = POAFDRegressor(3).fit(form(X), y), centred_order(X, y, 3)
    plain = LinearRegression().fit(X[:, order], y)
    assert model.order_.tolist() == order
    tolerance = forward_error(X[:, order], y, plain.coef_)
    assert_close(model.coef_[order], plain.coef_, tolerance)
    assert_close(model.predict(form(X)), plain.predict(X[:, order]), tolerance)


def test_targets_choose_apart_in_the_regressor_and_together_in_the_selector(data):
    X, y = data
    Y = np.column_stack([y, 9 * X[:, 0] + X[:, 3]])
    model = POAFDRegressor(2).fit(X, Y)
    assert [order.tolist() for order in model.order_] == [centred_order(X, t, 2) for t in Y.T]
    assert (model.coef_.shape, model.predict(X).shape) == ((2, 8), (80, 2))
    assert POAFDSelector(3).fit(X, Y).order_.tolist() == centred_order(X, Y, 3)


@pytest.mark.parametrize(
    "options",
    [{}, {"fit_intercept": False}, {"rule": "mp"}, {"include": [3, 0], "exclude": [7]}]
    + [{"groups": [0, 0, 0, 1, 2, 2, 3, 3], "include": include} for include in ([], [4])],
    ids=str,
)
@pytest.mark.parametrize("weighted", [False, True])
def test_one_path_per_fold_gives_the_errors_of_a_fit_per_size(rng, data, options, weighted):
    X, y = data
    weights, cv = rng.integers(0, 4, 80) if weighted else np.ones(80), KFold(3)
    model = POAFDRegressorCV(7, cv=cv, **options).fit(X, y, weights if weighted else None)

    def error(size, train, test):
        one = POAFDRegressor(size, **options).fit(X[train], y[train], weights[train])
        return np.average((one.predict(X[test]) - y[test]) ** 2, weights=weights[test])

    assert model.sizes_[0] == (2 if options.get("include") else 0)
    expected = np.array([[error(k, *split) for split in cv.split(X)] for k in model.sizes_])
    # Fits along a path are not refined: `Solution.at` promises them this much.
    np.testing.assert_allclose(model.mse_path_, expected, rtol=1e-8)
    assert model.max_terms_ == model.sizes_[expected.mean(axis=1).argmin()]
    best = POAFDRegressor(model.max_terms_, **options).fit(X, y, weights)
    assert model.order_.tolist() == best.order_.tolist()


def test_cross_validation_of_a_constant_chooses_nothing(data):
    model = POAFDRegressorCV().fit(data[0], np.full(80, 3.0))
    assert (model.max_terms_, model.predict(data[0][:1]).tolist()) == (0, [3.0])


def test_the_selector_stops_by_ebic_unless_given_a_size(rng):
    X = gaussian(rng, (60, 300))
    y = X[:, [250, 7, 90]] @ [5, 3, 2] + 0.5 * gaussian(rng, 60)
    selector = POAFDSelector().fit(X, y)
    assert selector.order_.tolist() == [250, 7, 90]
    assert np.array_equal(selector.transform(X), X[:, [7, 90, 250]])
    assert POAFDSelector(10).fit(X, y).get_support().sum() == 10
    with pytest.warns(poafd.AccuracyWarning, match="ebic"):
        POAFDSelector(criterion="aic").fit(X, y)


@pytest.mark.parametrize("output", ["pandas", "polars"])
def test_names_flow_through_a_pipeline(data, output):
    library = pytest.importorskip(output)
    X, y = pd.DataFrame(data[0], columns=NAMES), data[1]
    pipeline = make_pipeline(StandardScaler(), POAFDSelector(4, include=["c"]), POAFDRegressor(1))
    kept = pipeline.set_output(transform=output).fit(X, y)[:-1].transform(X)
    assert isinstance(kept, library.DataFrame)
    assert list(kept.columns) == ["b", "c", "f", "h"]
    assert pipeline[1].solution_.names[:2] == ["c", "f"]
    assert pipeline[2].solution_.names == ["f"]


@pytest.mark.slow
def test_a_grid_search_in_two_processes_agrees_with_the_path(data):
    search = GridSearchCV(
        make_pipeline(POAFDSelector(), POAFDRegressor()),
        {"poafdselector__max_terms": [1, 2, 3, 4]},
        scoring="neg_mean_squared_error",
        n_jobs=2,
    ).fit(*data)
    errors = POAFDRegressorCV(4).fit(*data).mse_path_.mean(axis=1)
    np.testing.assert_allclose(-search.cv_results_["mean_test_score"], errors[1:], rtol=1e-8)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_errors_name_the_column_or_the_argument(kind, data):
    X, y = pd.DataFrame(data[0], columns=NAMES), data[1]
    with pytest.raises(TypeError, match='column "site" of X must hold numbers, not text'):
        kind().fit(X.assign(site="north"), y)
    with pytest.raises(ValueError, match=r"sample_weight must be .* -1.0 at row 0"):
        kind().fit(X, y, -np.ones(80))
    with pytest.raises(ValueError, match="max_terms"):
        kind(-1).fit(X, y)
    X.loc[70, "c"] = np.nan
    with pytest.raises(ValueError, match=r'row 70, column 2 \("c"\)'):
        kind().fit(X, y)


def as_arrow(X, kind="Table"):
    return getattr(pytest.importorskip("pyarrow"), kind).from_pandas(X)


def as_polars(X):
    return pytest.importorskip("polars").DataFrame({name: X[name].to_numpy() for name in X})


SINGLE_PRECISION = {
    "polars": as_polars,
    "pandas": lambda X: X,
    "nullable": lambda X: X.astype(dict.fromkeys("abc", "Float32") | {"d": "boolean"}),
    "sparse frame": lambda X: X.astype("f4").astype(pd.SparseDtype("f4", 0)),
    "table": as_arrow,
    "batch": lambda X: as_arrow(X, "RecordBatch"),
    "big-endian": lambda X: X.to_numpy(">f4"),
    "rows": lambda X: list(X.to_numpy("f4")),
    "sparse": lambda X: sparse.coo_array(X.to_numpy("f4")),
}


@pytest.mark.filterwarnings("ignore:pandas.DataFrame with sparse columns")
@pytest.mark.parametrize("form", SINGLE_PRECISION)
def test_the_rounding_of_single_precision_is_not_fitted(rng, form):
    a, b, d, noise = rng.standard_normal((4, 100), np.float32)
    plain, y = pd.DataFrame({"a": a, "b": b, "c": a + b, "d": d > 0}), a + 3 * b + d + noise
    X, independent = SINGLE_PRECISION[form](plain), plain[["a", "b", "d"]].to_numpy(float)
    expected = LinearRegression().fit(independent, y).predict(independent)
    model = POAFDRegressor().fit(X, pd.Series(y, dtype="Float32"))
    assert (len(model.order_), model.predict(X).dtype) == (3, np.float32)
    assert_close(model.predict(X), expected, 16 * np.finfo(np.float32).eps)
    assert POAFDRegressorCV().fit(X, y).sizes_[-1] == 3
    kept = POAFDSelector(4).fit(X, y).transform(X)
    assert (kept.shape[1], kept.dtype.itemsize) == (3, 4)


def test_half_precision_is_read_as_solve_reads_it(data):
    X, y = (values.astype(np.float16) for values in data)
    ours, theirs = POAFDRegressor().fit(X, y).coef_, poafd.solve(X, y, intercept=True).coef
    assert ours.dtype == np.float32 and np.array_equal(ours, theirs)


@pytest.mark.parametrize("form", [lambda values: values, list], ids=["array", "list"])
@pytest.mark.parametrize("kind", ESTIMATORS)
def test_masked_entries_are_refused(kind, data, form):
    def hidden(values):
        masked = np.ma.array(values)
        masked[5] = np.ma.masked
        return form(masked)

    (X, y), weights = data, np.ones(80)
    model = kind(2).fit(X, y)
    calls = [(kind(2).fit, (X, y, weights))]
    if kind is POAFDSelector:
        calls += [(model.transform, (X,)), (model.inverse_transform, (X[:, :2],))]
    else:
        calls += [(model.predict, (X,)), (model.score, (X, y, weights))]
    for call, given in calls:
        for k in range(len(given)):
            with pytest.raises(ValueError, match=rf"^{('X', 'y', 'sample_weight')[k]} .*row 5"):
                call(*given[:k], hidden(given[k]), *given[k + 1 :])


@pytest.mark.parametrize("scale", [1e-300, 1e-170, 1e-20, 1e160, 1e300])
@pytest.mark.parametrize("scaled", ["X", "y", "weights", "X y weights"])
def test_cross_validation_chooses_alike_at_any_scale(rng, data, scaled, scale):
    given = {"X": data[0], "y": data[1], "weights": rng.integers(0, 4, 80)}
    plain = POAFDRegressorCV().fit(*given.values())
    model = POAFDRegressorCV().fit(
        *(v * scale if k in scaled.split() else v for k, v in given.items())
    )
    assert model.order_.tolist() == plain.order_.tolist()
    assert model.order_[:3].tolist() == centred_order(*data, 3)
    square = scale * scale if "y" in scaled else 1
    np.testing.assert_allclose(model.mse_path_, plain.mse_path_ * square, rtol=1e-8)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_rcond_keeps_a_near_twin_out(rng, kind):
    a, b = gaussian(rng, (2, 80))
    X = np.column_stack([a, a + 1e-4 * b])
    sizes = [len(kind(2, rcond=rcond).fit(X, 3 * a + b).order_) for rcond in (1e-9, 1e-2)]
    assert sizes == [2, 1]


@pytest.mark.parametrize("table", ["Table", "RecordBatch"])
def test_an_arrow_table_has_names(data, table):
    X = pd.DataFrame(data[0], columns=NAMES)
    model = POAFDRegressor(1).fit(as_arrow(X, table), as_arrow(X)["c"])
    assert (model.feature_names_in_.tolist(), model.solution_.names) == (NAMES, ["c"])
    with pytest.raises(ValueError, match="same order"):
        model.predict(as_arrow(X[NAMES[::-1]], table))
    with pytest.raises(TypeError, match='column "site" of X must hold numbers, not text'):
        model.fit(as_arrow(X.assign(site="north"), table), data[1])


@pytest.mark.slow
def test_estimators_work_while_another_thread_imports_a_library():
    pytest.importorskip("polars")
    script = """
        import threading
        import numpy as np
        from poafd.estimators import POAFDRegressorCV, POAFDSelector

        X = np.random.default_rng(0).random((20, 3))
        thread = threading.Thread(target=__import__, args=["polars"])
        thread.start()
        while thread.is_alive():
            POAFDRegressorCV().fit(X, X[:, 0]).score(X, X[:, 0])
            POAFDSelector(1).fit_transform(X, X[:, 0])
    """
    run_python(script)
