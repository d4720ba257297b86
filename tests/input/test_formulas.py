"""Formulas in `regress`, against statsmodels' and against columns that are made by hand."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from oracles import centres_and_widths, run_python
from panels import assert_same, textbook

import poafd

LIBRARIES = {
    "pandas": lambda frame: frame.set_axis(np.arange(len(frame)) // 2),
    "nullable": lambda frame: frame.convert_dtypes(),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
}


@pytest.fixture
def frame(rng):
    x, z, m = rng.uniform(1, 5, 120), rng.standard_normal(120), 120
    labels = {
        "g": rng.choice(list("abc"), m),
        "k": rng.integers(0, 4, m),
        "firm": np.arange(m) // 8,
    }
    y = np.exp(np.sin(x) + 0.3 * z + 0.2 * rng.standard_normal(m))
    return pd.DataFrame({"y": y, "x": x, "z": z, "w": rng.uniform(1, 3, m), **labels})


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    "formula", ["np.log(y) ~ x * g + I(z**2)", "y ~ 0 + C(k) + z", "y ~ bs(x, df=5) + g", "y ~ 1"]
)
def test_the_fit_and_its_predictions_are_those_of_statsmodels(frame, library, formula):
    frame.loc[3, "z"], frame.loc[9, "g"] = np.nan, None
    peer, new = smf.ols(formula, frame).fit(), frame[20:30]
    fit = pickle.loads(pickle.dumps(poafd.regress(formula, LIBRARIES[library](frame))))
    assert (fit.n_rows, fit.dof) == (peer.nobs, peer.df_resid)
    given = LIBRARIES[library](new.drop(columns="y"))
    assert_allclose(fit.predict(given), peer.predict(new), 1e-9)
    ours, theirs = fit.interval(given, "new"), peer.get_prediction(new).conf_int(obs=True)
    assert_allclose(centres_and_widths(ours), centres_and_widths(theirs), 1e-9)
    influence = fit.influence(LIBRARIES[library](frame))
    assert_allclose(influence.cooks_distance, peer.get_influence().cooks_distance[0], 1e-7)
    assert np.isnan(fit.predict(LIBRARIES[library](frame))).sum() == 120 - peer.nobs


def test_a_spline_or_a_factor_is_one_term(frame):
    fit = poafd.regress("y ~ bs(x,df=4) + g + z", data=frame)
    whole = smf.ols("y ~ bs(x, df=4) + g + z", frame).fit()
    for term, rest in [
        ("bs(x,df=4)", "g + z"),
        ("g", "bs(x, df=4) + z"),
        (["g", "z"], "bs(x, df=4)"),
    ]:
        f, p, count = whole.compare_f_test(smf.ols(f"y ~ {rest}", frame).fit())
        assert_allclose([*fit.test(term)[:2], fit.test(term).dof[0]], [f, p, count], 1e-8)


@pytest.mark.parametrize("library", LIBRARIES)
def test_what_follows_the_bar_is_absorbed(frame, library):
    frame["firm"] = frame["firm"].where(frame.index != 5)
    data, cells = (
        LIBRARIES[library](frame),
        (frame["k"] * 2 + (frame["g"] == "a") + 0.5 * (frame["g"] == "b")),
    )
    fit = poafd.regress("y ~ . | firm + g:k", data, weights="w", cluster="firm")
    firm, (x, z, y, w) = frame["firm"].to_numpy(), frame[["x", "z", "y", "w"]].to_numpy().T
    expected = textbook(np.c_[x, z], y, weights=w, absorb=[firm, cells.to_numpy()], cluster=[firm])
    assert fit.columns == ["x", "z"] and ("b", 2) in fit.effects["g:k"]
    assert_same(fit, expected)
    assert_allclose(fit.predict(data)[expected.used], expected.fitted)


@pytest.mark.parametrize("how", [{"absorb": "firm"}, {"absorb": "firm", "intercept": False}])
def test_beside_effects_a_factor_keeps_its_baseline(frame, how):
    for formula, options in [("y ~ g", how), ("y ~ 0 + g", how), ("y ~ 0 + g | firm", {})]:
        assert poafd.regress(formula, frame, **options).columns == ["g[T.b]", "g[T.c]"]


def test_a_transform_is_the_fits_own_and_survives_gaps(frame):
    frame.loc[0, "x"], frame["unused"] = np.nan, np.nan
    fit = poafd.regress("y ~ scale(x) + center(z)", frame)
    assert fit.n_rows == 119 and fit.intercept == pytest.approx(frame["y"][1:].mean())
    assert_allclose(
        fit.predict(frame[:3]), poafd.regress(frame[["x", "z"]], frame["y"]).predict(frame[:3])
    )
    assert poafd.regress("y ~ np.log(z)", frame).n_rows == (frame["z"] > 0).sum()


@pytest.mark.parametrize("library", LIBRARIES)
def test_integers_do_not_overflow_in_a_term(frame, library):
    age, income = (frame["x"] * 20).astype(np.int8), (frame["w"] * 1e9).astype(np.uint32)
    data = LIBRARIES[library](frame.assign(age=age, income=income))
    fit = poafd.regress("y ~ I(age**2) + I(income**2) + I(-income)", data)
    X = np.c_[(age * 1.0) ** 2, (income * 1.0) ** 2, income * -1.0]
    assert_allclose(fit.coef, poafd.regress(X, frame["y"]).coef, 1e-9)


@pytest.mark.parametrize(
    ("formula", "rows"),
    [
        ("I(x > 3) ~ w", 119),
        ("y ~ I(x > 3)", 119),
        ("y ~ I(`my x` > 3)", 119),
        ("y ~ I(Q('my x') > 3)", 119),
        ("y ~ center(x) + zz", 119),
        ("y ~ log(zz)", 120),
        ("y ~ x.fillna(0) + x.isna()", 120),
    ],
)
def test_a_gap_drops_its_row_if_the_formula_reads_its_column(frame, formula, rows):
    frame.loc[0, "x"] = np.nan
    frame = frame.assign(zz=frame["w"], z=np.nan, **{"my x": frame["x"]})
    fit = poafd.regress(formula, frame)
    assert fit.n_rows == rows
    assert np.isnan(fit.predict(frame)).sum() == (120 - rows) * (formula[0] == "y")


def test_a_level_that_only_dropped_rows_have_gets_no_column(frame):
    frame["g"] = pd.Categorical(frame["g"], ["none", *"abc"])
    frame.loc[frame["g"] == "a", "y"] = np.nan
    assert poafd.regress("y ~ g", frame).columns == ["g[T.c]"]
    frame.loc[frame["k"] == 0, "w"] = 0
    assert poafd.regress("y ~ C(k)", frame, weights="w").columns == ["C(k)[T.2]", "C(k)[T.3]"]


def test_names_of_columns_are_never_evaluated(frame, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w').write('1')"
    data = frame[["y", "x", "firm"]].rename(columns={"x": code, "firm": "my firm"})
    fit = poafd.regress("y ~ . | `my firm`", data, cluster="my firm")
    assert fit.columns == [code] and np.isfinite(fit.predict(data)).all()
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("x + z", "needs one target"),
        ("y + w ~ x", "needs one target"),
        ("y ~ x + (", "cannot be read"),
        ("y ~ age", "`age` is not present"),
        ("y ~ x | firms", "'firms', which is no column .*did you mean 'firm'"),
        ("y ~ x | firm | k", "several"),
        ("y ~ x | C(firm)", "takes names of columns"),
        ("g ~ x", "must be one column of numbers"),
        ("y ~ I(1 / (k * 1.0))", r'infinity \(inf\) at row \d+, column 0 \("I\(1 /'),
        ("y ~ I(x * 1j)", "real numbers"),
        ("y ~ day", "real numbers"),
    ],
)
def test_a_bad_formula_is_refused_with_its_cause(frame, formula, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        poafd.regress(formula, frame.assign(day=pd.date_range("2020", periods=120)))


def test_bad_data_for_a_formula_is_refused_with_its_cause(frame):
    fit, holed = poafd.regress("y ~ x + g", frame), frame.assign(x=frame["x"].shift())
    for call, cause in [
        (lambda: poafd.regress("y ~ x", frame.to_numpy()), "needs a data frame"),
        (lambda: poafd.regress("y ~ x"), "its data frame"),
        (lambda: poafd.regress("y ~ x", holed, missing="raise"), 'at row 0 ."x"'),
        (lambda: poafd.regress("y ~ x", frame.assign(x=frame["x"].astype(str))), "numbers as text"),
        (lambda: poafd.regress("y ~ x", frame[:0]), "no row to fit"),
        (lambda: fit.predict(frame.assign(g="d")), r"has not seen \('d'\)"),
        (lambda: fit.predict(frame.assign(g=1.0)), "has not seen"),
        (lambda: fit.predict(frame.assign(x="a")), '"x" held numbers in the fit'),
        (lambda: fit.predict(frame[["g"]]), "`x` is not present"),
        (lambda: fit.predict(np.ones((2, 3))), "needs a data frame"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()


def test_without_the_extra_only_a_formula_fails():
    script = """
        import sys

        sys.modules["formulaic"] = sys.modules["pandas"] = None
        import poafd

        print(poafd.regress([[0], [1], [3]], [1, 2, 3]).dof)
        try:
            poafd.regress("y ~ x", {"x": [0, 1, 3], "y": [1, 2, 3]})
        except ImportError as error:
            print(error)
    """
    assert run_python(script) == "1\nthis needs formulaic: pip install 'poafd[formula]'"
