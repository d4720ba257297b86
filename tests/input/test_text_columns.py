"""Text as readers of files give it: numbers that came as text, and levels that look alike."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from oracles import assert_close, gaussian
from regression_oracle import assert_same_fit, regression

import poafd
from poafd import AccuracyWarning

FRAMES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}
FUNCTIONS = [
    poafd.min_norm,
    poafd.solve,
    poafd.stepwise,
    poafd.best_subsets,
    poafd.nnls,
    poafd.select,
]


@pytest.fixture(params=FRAMES)
def make(request):
    return FRAMES[request.param]


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("cell", ["NA", "?", "#DIV/0!", "1,250"])
def test_one_cell_that_makes_a_column_text_is_named(rng, make, function, cell):
    data = make({"mass": ["3.5", "40", "-2e3"] * 9 + [cell]})
    with pytest.warns(AccuracyWarning, match=f'"mass" of X has numbers as text, and \'{cell[:-1]}'):
        function(data, gaussian(rng, 28))


@pytest.mark.parametrize(
    "cells",
    [
        ["1,250", "2,500", "12,345,678.5"],
        ["1.250,5", "2,75", "1 000"],
        ["$5.00", "(7.50)", "−3 €"],
        ["5%", "7.5%", "10 %"],
        [" 1.5", " 2", " 3"],
        ["0", "1", "0", "1", "0", "?", "n/a"],
    ],
)
def test_formatted_numbers_are_recognised_and_never_converted(rng, cells):
    with pytest.warns(AccuracyWarning, match="numbers as text, and .* is no plain number"):
        out = poafd.min_norm(pd.DataFrame({"a": cells * 4}), gaussian(rng, 4 * len(cells)))
    assert out.columns == [f"a[{cell}]" for cell in sorted(set(cells))]


def test_the_missing_value_of_r_under_polars_is_named(rng):
    text = "length,y\n" + "".join(f"{180 + k % 9},{k}\n" for k in range(30)) + "NA,3\n"
    data = pl.read_csv(io.StringIO(text))
    with pytest.warns(AccuracyWarning, match="\"length\" .* 'NA'"):
        poafd.min_norm(data[["length"]], data["y"], intercept=True, missing="drop")
    clean = pl.read_csv(io.StringIO(text), null_values="NA")
    assert poafd.min_norm(clean[["length"]], clean["y"], missing="drop").columns == ["length"]


def test_numbers_with_few_repeats_are_not_called_an_identifier(make):
    data = make({"mass": [*map(str, range(20)), "?"]})
    with pytest.raises(ValueError, match=r"\"mass\" of X has numbers as text, and '\?'") as caught:
        poafd.solve(data, np.ones(21))
    assert "identifier" not in str(caught.value)


def test_the_cell_is_named_where_text_is_refused(make):
    data, numbers = make({"mass": ["1", "2", "?"]}), make({"mass": [1.0, 2, 4]})
    for call in (
        lambda: poafd.solve(numbers, data["mass"]),
        lambda: poafd.Accumulator().update(data, [1, 2, 3]),
        lambda: poafd.min_norm(numbers, [1, 2, 3]).predict(data),
    ):
        with pytest.raises(TypeError, match=r"numbers as text, and '\?'"):
            call()


def test_a_categorical_of_digits_and_ordinary_text_get_no_warning(rng):
    digits, y = ["1", "2", "3+"] * 8, gaussian(rng, 24)
    for data in (
        pd.DataFrame({"a": pd.Categorical(digits)}),
        pl.DataFrame({"a": digits}, {"a": pl.Categorical}),
        pa.table({"a": pa.array(digits).dictionary_encode()}),
        pd.DataFrame({"a": ["NA", "EU", "7"] * 8}),
        pd.DataFrame({"a": ["18-25", "26-40", "2020-01-31"] * 8}),
        pd.DataFrame({"a": ["13.01.2024", "14.01.2024", "15.01.24"] * 8}),
    ):
        assert_close(np.sort(poafd.min_norm(data, y).coef), np.sort(y.reshape(8, 3).mean(0)), 1e-13)


def test_a_mixture_of_numbers_and_text_is_called_that(rng):
    data = pd.DataFrame({"children": [1, 2, "3+"] * 4})
    with pytest.raises(TypeError, match=r"mixture of text, such as '3\+', .* make it categorical"):
        poafd.min_norm(data, np.ones(12))
    out = poafd.min_norm(data.astype("category"), [5, 6, 9] * 4)
    assert_close(out.predict(data), [5, 6, 9] * 4, 1e-14)


@pytest.mark.parametrize(
    ("levels", "named"),
    [
        (["North", "north"], "'North' and 'north'"),
        (["North", "North "], "'North' and 'North '"),
        (["Zu\u0308rich", "Z\xfcrich"], r"'Zu\\u0308rich' and 'Z\\xfcrich'"),
        (["", "North"], "the empty level ''"),
        ([" ", "North"], "the empty level ' '"),
    ],
)
def test_levels_that_look_alike_or_are_empty_are_named(rng, make, levels, named):
    cells, y = [*levels, "South"] * 5, gaussian(rng, 15)
    for data in make({"site": cells}), pd.DataFrame({"site": pd.Categorical(cells)}):
        with pytest.warns(AccuracyWarning, match=f'"site" of X has .*{named}'):
            assert len(poafd.solve(data, y, intercept=True).coef) == 2
        weights = [0, 1, 1] * 5
        assert len(poafd.solve(data, y, intercept=True, weights=weights).coef) == 1


@pytest.mark.parametrize("piece", [4, 30])
def test_a_column_that_is_read_in_pieces_has_sorted_levels(rng, make, monkeypatch, piece):
    monkeypatch.setattr("poafd._input.factors._PIECE", piece)
    monkeypatch.setattr("poafd._input.factors._SORTED_AT_ONCE", 3)
    levels = [f"k{k:02}" for k in range(11)]
    codes, y = rng.permutation(66) % 11, gaussian(rng, 71)
    out = poafd.min_norm(make({"a": [None] * 5 + [levels[k] for k in codes]}), y, missing="drop")
    assert out.columns == [f"a[{level}]" for level in levels]
    assert_same_fit(out, regression(np.eye(11)[codes], y[5:]), 1e-13)


def dictionary(indices, values):
    return pa.DictionaryArray.from_arrays(pa.array(indices, pa.int8()), pa.array(values))


def test_arrow_dictionaries_may_outgrow_their_indices_together(rng):
    chunks = [dictionary([*range(100)] * 2, [f"{c}{k}" for k in range(100)]) for c in "ab"]
    data, y = pa.table({"f": pa.chunked_array(chunks)}), gaussian(rng, 400)
    out = poafd.min_norm(data, y)
    assert out.columns[99:101] == ["f[a99]", "f[b0]"]
    assert_close(out.coef, y.reshape(2, 2, 100).mean(axis=1).ravel(), 1e-13)


@pytest.mark.parametrize("values", [["a", None, "b"], [1.5, np.nan, 2.5]])
def test_a_gap_in_an_arrow_dictionary_is_a_gap(values):
    chunks = [
        dictionary([0, 1, 2], values),
        dictionary([], values),
        dictionary([0, None], values[::-1]),
    ]
    data, y = pa.table({"f": pa.chunked_array(chunks)}), [1, 100, 2, 4, 100]
    with pytest.raises(ValueError, match="missing value at row 1"):
        poafd.min_norm(data, y)
    out = poafd.min_norm(data, y, missing="drop")
    np.testing.assert_allclose(out.predict(data), [1, np.nan, 3, 3, np.nan])


@pytest.mark.parametrize("name", ["^g$", "*", "^.*$"])
def test_polars_names_are_not_patterns(rng, name):
    x, y = rng.integers(9, size=20), gaussian(rng, 20)
    for own in x, ["u", "v"] * 10, pl.Series(["u", "v"] * 10, dtype=pl.Enum(["u", "v"])):
        data = pl.DataFrame({name: own, "g": gaussian(rng, 20), "f": list("ab") * 5 + ["c"] * 10})
        out = poafd.min_norm(data, pl.Series(name, y))
        renamed = pl.DataFrame({"x": own, "g": data["g"], "f": data["f"]})
        expected = poafd.min_norm(renamed, y)
        assert_close(out.predict(data), expected.predict(renamed), 1e-13)
    assert_close(poafd.min_norm(x[:, None], pl.Series(name, 2 * x)).coef, [2], 1e-14)


def test_nnls_names_the_baseline_that_constrains_the_levels(make):
    data, y = make({"site": ["b", "a", "c"] * 4}), [1, 5, 7] * 4
    with pytest.warns(AccuracyWarning, match="baseline \\('a' in column \"site\""):
        assert_close(poafd.nnls(data, y, intercept=True).predict(data), [3, 3, 7] * 4, 1e-13)
    assert_close(poafd.nnls(data, y).predict(data), y, 1e-13)
    assert not poafd.nnls(data, y, intercept=True, exclude="site").coef.any()


def test_too_many_levels_for_a_covariance_are_blamed_on_their_factor():
    data = pd.DataFrame({"shop": pd.Categorical(np.arange(8400) % 4200)})
    with pytest.raises(
        ValueError, match='covariance cannot .*"shop" of X has 4200 levels'
    ) as caught:
        poafd.min_norm(data, np.ones(8400), covariance=True)
    assert "sparse" not in str(caught.value)


def test_a_file_with_only_its_header_is_named():
    data = pd.read_csv(io.StringIO("a,y\n"))
    with pytest.warns(AccuracyWarning, match="no rows"):
        poafd.min_norm(data[["a"]], data["y"])
