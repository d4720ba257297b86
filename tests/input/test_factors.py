"""Frames as they are read: categorical and text columns become indicators."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
from oracles import assert_close, gaussian
from regression_oracle import assert_same_fit, regression

import poafd

ORDER = ["low", "unused", "mid", "high"]
COLUMNS = ["age", "dose[mid]", "dose[high]", "site[b]", "site[c]", "ill"]


def as_arrow(data):
    parts = [pa.Table.from_pandas(part, preserve_index=False) for part in (data[:9], data[9:])]
    return pa.concat_tables(parts)


def as_polars(data):
    columns = {
        name: [None if pd.isna(v) else v for v in column.tolist()] for name, column in data.items()
    }
    return pl.DataFrame(columns, schema_overrides={"dose": pl.Enum(ORDER)})


LIBRARIES = {
    "pandas": lambda data: data,
    "objects": lambda data: data.astype({"site": object}),
    "nullable": lambda data: data.convert_dtypes(),
    "arrow in pandas": lambda data: as_arrow(data).to_pandas(
        types_mapper=getattr(pd, "ArrowDtype", {}.get)
    ),
    "polars": as_polars,
    "polars categories": lambda data: as_polars(data).with_columns(
        pl.col("site").cast(pl.Categorical)
    ),
    "arrow": as_arrow,
}


@pytest.fixture(params=LIBRARIES)
def make(request):
    return LIBRARIES[request.param]


@pytest.fixture
def study(rng):
    dose, site = rng.choice(["high", "low", "mid"], 60), rng.choice(["c", "a", "b"], 60)
    data = pd.DataFrame(
        {
            "age": rng.normal(50, 9, 60),
            "dose": pd.Categorical(dose, ORDER),
            "site": site,
            "ill": rng.random(60) < 0.4,
        }
    )
    X = np.c_[data.age, dose == "mid", dose == "high", site == "b", site == "c", data.ill]
    return data, X, X @ [0.1, 3, 6, 0, 0, 1] + gaussian(rng, 60)


def test_levels_become_named_columns_in_their_place(study, make):
    data, X, y = study
    out = poafd.min_norm(make(data), y, intercept=True)
    assert out.columns == COLUMNS
    assert_same_fit(out, regression(X, y, intercept=True), 1e-12)
    assert poafd.min_norm(make(data), y).columns[1:5] == [
        "dose[low]",
        "dose[mid]",
        "dose[high]",
        "site[a]",
    ]


@pytest.mark.filterwarnings("ignore:nnls lets no level")
@pytest.mark.parametrize("function", [poafd.min_norm, poafd.solve, poafd.nnls, poafd.stepwise])
def test_predict_codes_a_frame_as_the_fit_did(study, make, function):
    data, X, y = study
    out = pickle.loads(pickle.dumps(function(make(data), y, intercept=True)))
    part = ((data.dose != "low") & (data.site == "c")).to_numpy()
    expected = X[part] @ out.coef + out.intercept
    for given in make(data[part]), data[part][data.columns[::-1]], X[part]:
        assert_close(out.predict(given), expected, 1e-13)
    with pytest.raises(
        ValueError, match="\"dose\" of X has the level 'unused', which the fit has not seen"
    ):
        out.predict(make(data.assign(dose=pd.Categorical(["unused"] * 60, ORDER))))


def test_a_factor_is_one_group_with_one_name(study, make):
    data, X, y = study
    fit = poafd.solve(make(data), y, intercept=True, criterion="bic")
    assert fit.columns == COLUMNS and fit.summary()[0].name == "dose"
    assert_close(fit.basis(make(data)), fit.basis(X), 1e-12)
    fit = poafd.solve(make(data), y, intercept=True, include="site", exclude=["dose", -1])
    assert fit.names == ["site[b]", "site[c]", "age"]
    tied = poafd.solve(
        make(data), y, intercept=True, groups={"dose": 1, "ill": 1}, exclude="site[b]"
    )
    assert {row.name for row in tied.summary()} == {"age", "dose, ill", "site[c]"}
    back = poafd.stepwise(make(data), y, intercept=True, start=["site", "dose"], criterion="bic")
    assert "-site" in map(str, back.moves)
    with pytest.raises(ValueError, match='rule="omp" cannot be used with a factor'):
        poafd.solve(make(data), y, rule="omp")


def test_levels_of_dropped_rows_are_left_out(study, make):
    data, X, y = study
    data.loc[5, "site"], data.loc[6, "dose"], data.loc[7, "age"] = None, None, np.nan
    with pytest.raises(ValueError, match=r'missing value at row 6, column 1 \("dose"\)'):
        poafd.min_norm(make(data), y, intercept=True)
    y[data.site == "a"] = np.nan
    out = poafd.min_norm(make(data), y, intercept=True, missing="drop", covariance=True)
    X[5:8] = np.nan
    assert out.columns == [*COLUMNS[:3], *COLUMNS[4:]]
    assert_same_fit(out, regression(np.delete(X, 3, 1), y, intercept=True), 1e-12)


def test_an_identifier_is_refused_by_name(study, make):
    data, _, y = study
    with pytest.raises(TypeError, match='"patient" of X .* identifier'):
        poafd.solve(make(data.assign(patient=[f"p{k % 31}" for k in range(60)])), y)
    assert (
        len(poafd.min_norm(make(data.assign(patient=[f"p{k % 30}" for k in range(60)])), y).coef)
        == 38
    )


def test_level_names_stay_text(rng):
    data = pd.DataFrame({"a": ["!", "<b>$x$", "$\\bad{$\n"] * 5})
    y = np.tile([0, 1, 2], 5) + gaussian(rng, 15)
    sets = poafd.best_subsets(data, y, intercept=True)
    for table in poafd.min_norm(data, y, intercept=True, covariance=True).summary(), sets.summary():
        assert "a[&lt;b&gt;$x$]" in table._repr_html_() and "a[$\\bad{$\\n]" in repr(table)
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = poafd.best_subsets(data.rename(columns={"a": "$\\bad{$"}), y).plot(figure.subplots())
    figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_xticklabels()] == ["$\\bad{$"]


def test_thousands_of_levels_are_never_dense(rng):
    shop, price = rng.permutation(100_000) % 20_000, gaussian(rng, 100_000)
    y, data = shop % 7 + 2 * price, pd.DataFrame({"shop": pd.Categorical(shop), "price": price})
    out = poafd.min_norm(data, y, intercept=True)
    assert (out.method, out.nullity, out.columns[0]) == ("lsmr", 0, "shop[1]")
    assert_close(out.coef, np.r_[np.arange(1, 20_000) % 7, 2], 1e-9)
    assert_close(out.predict(data), y, 1e-9)


@pytest.mark.parametrize("library", ["pandas", "polars", "arrow"])
def test_hitters_as_it_is_read_gives_the_published_selection(reference_data, library):
    study = json.loads(reference_data("published.json").read_text("utf-8"))[
        "hitters_regsubsets_forward"
    ]
    path = reference_data(study["file"])
    if library == "pandas":
        data = pd.read_csv(path, index_col=0)
        X = data.drop(columns="Salary")
    else:
        data = pl.read_csv(path) if library == "polars" else pyarrow.csv.read_csv(path)
        X = data.drop(["rownames", "Salary"])
    fit = poafd.solve(X, data["Salary"], intercept=True, missing="drop")
    assert [name.replace("[", "").replace("]", "") for name in fit.names] == study["order"]


@pytest.mark.parametrize("ridge", [0, 5])
@pytest.mark.parametrize("level", "ac")
def test_a_level_without_weight_is_left_out(rng, level, ridge):
    X, y = pd.DataFrame({"f": list("abc") * 10}), gaussian(rng, 30)
    kept, options = (X["f"] != level).to_numpy(), {"intercept": True, "ridge": ridge}
    weighted = poafd.min_norm(X, y, weights=kept, **options)
    dropped = poafd.min_norm(X[kept], y[kept], **options)
    assert weighted.columns == dropped.columns
    assert_close(weighted.predict(X[kept]), dropped.predict(X[kept]), 1e-13)
    with pytest.raises(ValueError, match=f"level '{level}'"):
        weighted.predict(X)


def test_a_factor_beyond_the_default_size_is_not_passed_over_in_silence(rng):
    codes = rng.integers(50, size=500)
    X, y = pd.DataFrame({"f": pd.Categorical(codes), "a": gaussian(rng, 500)}), 1.0 * codes
    with pytest.warns(poafd.AccuracyWarning, match="max_terms"):
        assert poafd.best_subsets(X, y, intercept=True).best.support.size < 2
    assert poafd.best_subsets(X, y, intercept=True, max_terms=50).best.support.size == 49
