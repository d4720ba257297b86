"""pandas and polars: names in, names out, and errors that say what to do."""

import datetime
import pickle
import tracemalloc
from decimal import Decimal

import numpy as np
import pytest
from oracles import assert_close, brute_force_order, forward_error, refit, rounding, run_python

import poafd

pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
NAMES = ["age", "dose", "mass", "time", "zinc"]


@pytest.fixture(params=[pd, pl], ids=["pandas", "polars"])
def library(request):
    return request.param


@pytest.fixture
def arrays(rng):
    X = rng.standard_normal((30, 5))
    return X, X @ [0, 2, 0, 5, 0] + 0.1 * rng.standard_normal(30)


def frame(library, X, names=NAMES):
    return library.DataFrame(dict(zip(names, X.T, strict=True)))


def assert_solves(data, X, y):
    w = refit(X, y, range(X.shape[1]))[0]
    assert_close(poafd.solve(data, y).coef, w, forward_error(X, y, w))


def test_names_follow_the_columns(library, arrays):
    X, y = arrays
    steps, expected = [], [NAMES[j] for j in brute_force_order(X, y, 3)]
    fit = poafd.solve(frame(library, X), library.Series(y), max_terms=3, progress=steps.append)
    assert fit.names == [row.name for row in fit.summary()] == expected
    assert [step.names for step in steps] == [(name,) for name in expected]
    assert fit.at(1).names == expected[:1]
    assert repr(expected[0]) in repr(fit)


def test_a_frame_of_targets(library, arrays):
    X, y = arrays
    Y = frame(library, np.column_stack([y, X[:, 0]]), ["first", "second"])
    fits = poafd.solve_many(frame(library, X), Y, max_terms=1)
    assert [fit.names for fit in fits] == [["time"], ["age"]]
    assert poafd.solve_joint(frame(library, X), Y, max_terms=1).names == ["time"]
    assert poafd.solve(frame(library, X), Y[["second"]], max_terms=1).names == ["age"]


def test_predict_and_basis_go_by_name_and_need_only_the_support(library, arrays):
    X, y = arrays
    fit = poafd.solve(frame(library, X), y, max_terms=2, intercept=True)
    new = library.DataFrame(
        {"note": ["text"] * 30, "dose": X[:, 1], "age": [None] * 30, "time": X[:, 3]}
    )
    assert_close(fit.predict(new), X @ fit.coef + fit.intercept, rounding(X))
    assert_close(fit.basis(new), fit.basis(X), rounding(X))
    assert_close(fit.at(0).predict(new), np.full(30, y.mean()), rounding(X))


def test_predict_by_name_counts_a_repeated_column_once(library, arrays):
    X, y = arrays
    fit = poafd.solve(frame(library, X), y, rule="mp", max_terms=12)
    assert_close(fit.predict(frame(library, X)[NAMES[::-1]]), X @ fit.coef, rounding(X))


def test_predict_goes_by_position_after_a_fit_without_names(library, arrays):
    X, y = arrays
    fit = poafd.solve(X, y)
    assert fit.names is None
    assert_close(fit.predict(frame(library, X)), X @ fit.coef, rounding(X))


def test_predict_names_what_is_absent_or_missing(library, arrays):
    X, y = arrays
    fit = poafd.solve(frame(library, X), y, max_terms=2)
    with pytest.raises(ValueError, match=r"no column 'dose'.*did you mean 'Dose'.*rename"):
        fit.predict(frame(library, X, ["age", "Dose", "mass", "time", "zinc"]))
    X[4, 3] = np.nan
    with pytest.raises(ValueError, match=r'row 4, column 3 \("time"\); drop or impute'):
        fit.predict(frame(library, X))


def test_options_take_names(library, arrays):
    data, y = frame(library, arrays[0]), arrays[1]
    assert poafd.solve(data, y, include="zinc", max_terms=2).names == ["zinc", "time"]
    assert poafd.solve(data, y, include=["mass", 0], max_terms=2).names == ["mass", "age"]
    assert poafd.solve(data, y, exclude=library.Series(NAMES[:4])).names == ["zinc"]
    for groups in ({"time": "g", "age": "g"}, library.Series(["g", "b", None, "g", None])):
        assert poafd.solve(data, y, groups=groups, max_terms=3).names == ["age", "time", "dose"]
    with pytest.raises(ValueError, match=r"exclude has 'tme'.*did you mean 'time'"):
        poafd.solve(data, y, exclude=["tme"])
    with pytest.raises(ValueError, match="include has column 'age' twice"):
        poafd.solve(data, y, include=["age", 0])


def test_a_series_indexed_by_name_goes_by_name(arrays):
    data, y = frame(pd, arrays[0]), arrays[1]
    groups = pd.Series({"zinc": pd.NA, "time": "g", "mass": pd.NA, "age": "g", "dose": "b"})
    assert poafd.solve(data, y, groups=groups, max_terms=3).names == ["age", "time", "dose"]
    mask = pd.Series([name != "zinc" for name in NAMES], NAMES).iloc[::-1]
    assert poafd.solve(data, y, exclude=mask).names == ["zinc"]


def test_integers_are_names_where_the_names_are_numbers(arrays):
    X, y = arrays
    data = pd.DataFrame(X, columns=[4, 3, 900, 1, 0])
    fit = poafd.solve(data, y, include=[0, 900], max_terms=3)
    assert (fit.names, fit.support.tolist()) == ([0, 900, 1], [4, 2, 3])
    assert_close(fit.predict(data[[1, 900, 0]]), X @ fit.coef, rounding(X))
    with pytest.raises(ValueError, match="numbers for names"):
        poafd.solve(data, y, include=[2])


def test_tuples_are_names_under_a_multiindex(arrays):
    X, y = arrays
    data = pd.DataFrame(X, columns=pd.MultiIndex.from_product([["a"], NAMES]))
    fit = poafd.solve(data, y, include=("a", "age"), max_terms=2)
    assert fit.names == [("a", "age"), ("a", "time")]
    assert_close(fit.predict(data.iloc[:, ::-1]), X @ fit.coef, rounding(X))


@pytest.mark.parametrize(
    "dtype",
    [bool, "boolean", "Int8", "UInt64", "Float32", "Float64", object, pd.SparseDtype(int)],
    ids=str,
)
def test_boolean_and_nullable_pandas_columns(arrays, dtype):
    X, y = arrays
    X[:, 2] = X[:, 2] > 0
    assert_solves(frame(pd, X).astype({"mass": int}).astype({"mass": dtype}), X, y)


def test_columns_backed_by_arrow_and_columns_of_decimals(arrays):
    pytest.importorskip("pandas", minversion="1.5")
    pytest.importorskip("pyarrow")
    X, y = arrays
    X[:, 2] = X[:, 2] > 0
    data = frame(pd, X).astype({"mass": "bool[pyarrow]", "age": "double[pyarrow]"})
    assert_solves(data.assign(dose=[Decimal(value) for value in X[:, 1]]), X, y)


@pytest.mark.parametrize("dtype", [pl.Boolean, pl.Int8, pl.UInt64, pl.Float32, pl.Decimal(9, 2)])
def test_boolean_and_other_numeric_polars_columns(arrays, dtype):
    X, y = arrays
    X[:, 2] = X[:, 2] > 0
    assert_solves(frame(pl, X).cast({"mass": dtype}), X, y)


def test_single_precision_is_kept(library, arrays):
    X, y = (values.astype(np.float32) for values in arrays)
    fit = poafd.solve(frame(library, X), library.Series(y))
    assert fit.coef.dtype == fit.predict(frame(library, X)).dtype == np.float32


@pytest.mark.parametrize("values", [[1.5, None, 2.5], [1, None, 2], [True, None, False]])
def test_a_missing_value_is_located(library, values):
    data = library.DataFrame({"age": [1.0, 2, 4], "dose": values})
    for given in [data, data.convert_dtypes()] if library is pd else [data]:
        with pytest.raises(ValueError, match=r'X has .*missing.* row 1, column 1 \("dose"\); drop'):
            poafd.solve(given, [1, 2, 3])
        with pytest.raises(ValueError, match=r'y has .*missing value at row 1 \("dose"\); drop'):
            poafd.solve(np.eye(3), given["dose"])
        with pytest.raises(ValueError, match=r'Y has .* row 1, column 1 \("dose"\)'):
            poafd.solve_many(np.eye(3), given)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (pd.Series(["1", "2", None]), "text; encode"),
        (pd.Series([1, "2", 3], dtype=object), "a mixture of text, such as '2',"),
        (pd.Series([1, 2, 1], dtype="category"), "categories; encode"),
        (pd.Series(pd.date_range("2020", periods=3)), "times .*; convert it to a number"),
        (pl.Series(["1", "2", None]), "text; encode"),
        (pl.Series(["a", "b", "a"], dtype=pl.Categorical), "categories; encode"),
        (pl.Series([datetime.date(2020, 1, 1)] * 3), "times .*; convert it to a number"),
    ],
)
def test_a_column_that_is_not_numeric_is_named(column, message):
    library = pd if isinstance(column, pd.Series) else pl
    data = library.DataFrame({"age": [1.0, 2, 4], "site": column})
    with pytest.raises(TypeError, match=f'column "site" of X must hold numbers, not {message}'):
        poafd.Accumulator().update(data, [1, 2, 3])
    if "times" in message:
        with pytest.raises(TypeError, match=f'column "site" of X must hold numbers, not {message}'):
            poafd.solve(data, [1, 2, 3])
    with pytest.raises(TypeError, match=f'"site" of y must hold numbers, not {message}'):
        poafd.solve(np.eye(3), data["site"])


def test_a_repeated_name_is_refused(arrays):
    X, y = arrays
    repeated = pd.DataFrame(X, columns=["age", "dose", "time", "time", "zinc"])
    for call in (lambda X: poafd.solve(X, y), poafd.solve(frame(pd, X), y, max_terms=1).predict):
        with pytest.raises(ValueError, match="'time' more than once; rename"):
            call(repeated)


def test_a_series_is_no_matrix(library):
    with pytest.raises(ValueError, match=r"X\.to_frame\(\)"):
        poafd.solve(library.Series([1.0, 2.0]), [1, 2])


def test_different_indexes_are_refused(arrays):
    data, y = frame(pd, arrays[0]), pd.Series(arrays[1])
    with pytest.raises(ValueError, match=r"X and y have different indexes.*y\.loc\[X\.index\]"):
        poafd.solve(data, y.iloc[::-1])
    with pytest.raises(ValueError, match="X and weights have different indexes"):
        poafd.solve(data, y, weights=y.abs().iloc[::-1])
    assert poafd.solve(data, y.set_axis(y.index.astype("Int64")), max_terms=1).names == ["time"]


def test_a_plain_float_frame_is_not_copied(rng):
    data = pd.DataFrame(rng.standard_normal((5000, 40)))
    tracemalloc.start()
    try:
        poafd.solve(data, data[3], max_terms=2, intercept=True)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < data.size * 8 / 10


@pytest.mark.slow
def test_no_library_is_imported_unasked_and_polars_needs_no_pyarrow():
    script = """
        import sys
        import poafd
        poafd.solve([[1, 0], [0, 1], [1, 1]], [1, 2, 4], intercept=True, include=[0]).summary()
        print(*{"pandas", "polars", "matplotlib", "sklearn", "tqdm", "scipy"} & set(sys.modules))
        sys.modules["pyarrow"] = sys.modules["pandas"] = None
        import polars
        X = polars.DataFrame({"a": [1, 2, 3], "b": [True, False, True]})
        fit = poafd.solve(X, X["b"])
        print(fit.names, fit.predict(X).round(9).tolist())
    """
    assert run_python(script) == "['b'] [1.0, 0.0, 1.0]"


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint16])
def test_an_indicator_does_not_turn_the_rounding_of_float32_into_rank(library, rng, dtype):
    a, b, d, y = rng.standard_normal((4, 40), np.float32)
    X = library.DataFrame({"a": a, "b": b, "sum": a + b, "d": (d > 0).astype(dtype)})
    assert poafd.min_norm(X, y).rank == len(poafd.solve(X, y).support) == 3
    assert poafd.solve(X[["d"]], y).coef.dtype == np.float64


@pytest.mark.parametrize("kind", ["table", "record_batch"])
def test_arrow_tables_are_frames(arrays, kind):
    pa = pytest.importorskip("pyarrow")
    (X, y), make = arrays, getattr(pa, kind)
    data, expected = make(list(X.T), NAMES), [NAMES[j] for j in brute_force_order(X, y, 2)]
    fit = poafd.solve(data, pa.chunked_array([y[:7], y[7:]]), max_terms=2)
    assert fit.names == expected
    other = make([["text"] * 30, *X.T[::-1]], ["note", *NAMES[::-1]])
    assert_close(fit.predict(other), X @ fit.coef, rounding(X))
    assert_close(fit.basis(other), fit.basis(X), rounding(X))
    assert poafd.solve(data, pa.array(y), exclude=pa.array(NAMES[:4])).names == ["zinc"]
    assert_solves(
        make([*X.T[1:], [Decimal(k) / 4 for k in range(30)]], NAMES),
        np.c_[X[:, 1:], np.arange(30) / 4],
        y,
    )
    single = make([X[:, 0].astype("f4"), X[:, 1] > 0], ["a", "b"])
    assert poafd.solve(single, single["a"]).coef.dtype == np.float32
    with pytest.raises(TypeError, match='column "note" of X must hold numbers, not text'):
        poafd.Accumulator().update(other, y)
    for values in ([1.5, None], [1, None], [True, None], [Decimal(1), None]):
        with pytest.raises(ValueError, match=r'X has .*missing.* row 1, column 0 \("a"\)'):
            poafd.solve(make([values], ["a"]), [1, 2])
        with pytest.raises(ValueError, match="y has .*missing value at row 1;"):
            poafd.solve(np.eye(2), pa.array(values))


DAYS = pd.date_range("2020", periods=3)
LABELS = {
    "timestamps": DAYS,
    "zoned": DAYS.tz_localize("UTC"),
    "periods": DAYS.to_period(),
    "durations": DAYS - DAYS[0],
    "intervals": pd.interval_range(0, 3),
    "dates": DAYS.date,
    "bytes": [b"a", b"b", b"c"],
    "NaN": [1.5, np.nan, np.inf],
    "NaT": DAYS[:2].insert(1, pd.NaT),
    "NA": pd.Index(["a", pd.NA, None], dtype=object),
    "tuples": pd.MultiIndex.from_arrays([DAYS, [1, np.nan, 2]]),
}


@pytest.mark.parametrize("labels", LABELS)
def test_a_fit_predicts_on_the_frame_that_it_saw(rng, tmp_path, labels):
    X = rng.standard_normal((20, 3))
    data, y = pd.DataFrame(X, columns=LABELS[labels]), X @ [1, 2, 3]
    fresh = poafd.Accumulator()
    fresh.update(data, y)
    fresh.save(tmp_path / "file")
    loaded = poafd.Accumulator.load(tmp_path / "file")
    loaded.update(data, y)
    loaded.merge(pickle.loads(pickle.dumps(fresh)))
    assert loaded.solve(include=[data.columns[1]]).support[0] == 1
    for fit in (poafd.solve(data, y), fresh.solve(), loaded.solve()):
        for kept in (fit, pickle.loads(pickle.dumps(fit))):
            assert_close(kept.predict(data), y, rounding(X))
            assert_close(kept.predict(data.iloc[:, ::-1]), y, rounding(X))


def test_names_that_a_file_makes_alike_are_not_confused(rng, tmp_path):
    X = rng.standard_normal((20, 2))
    data, y = pd.DataFrame(X, columns=pd.Index([DAYS[0], str(DAYS[0])], dtype=object)), X @ [1, 2]
    rows = poafd.Accumulator()
    rows.update(data, y)
    assert_close(rows.solve().predict(data.iloc[:, ::-1]), y, rounding(X))
    rows.save(tmp_path / "file")
    fit = poafd.Accumulator.load(tmp_path / "file").solve()
    assert_close(fit.predict(data), y, rounding(X))
    with pytest.raises(ValueError, match="more than once"):
        fit.predict(data.assign(other=0))
