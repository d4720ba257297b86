"""What is refused, and how the error says where to look."""

import re
import sys
from collections import deque
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import DTYPES, LAYOUTS, gaussian

import poafd
from poafd._optional import EXTRAS, require

SELECTORS = {name: getattr(poafd, name) for name in ("solve", "solve_many", "solve_joint")}
NATIVE = SELECTORS | {
    method: partial(poafd.min_norm, method=method) for method in ("auto", "two-step", "one-step")
}
DROP_INS = {"lstsq": poafd.lstsq, "pinv": lambda a, b: poafd.pinv(a)}
X, Y = np.vander(np.arange(5.0), 3), np.ones((5, 1))


@pytest.fixture(params=NATIVE)
def function(request):
    return NATIVE[request.param]


@pytest.fixture(params=SELECTORS)
def selector(request):
    return SELECTORS[request.param]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(
    ("shape", "row", "column"),
    [((7, 3), 0, 0), ((7, 3), 6, 2), ((1501, 21), 1500, 20), ((21, 1501), 13, 1002)],
)
@pytest.mark.parametrize("name", NATIVE | DROP_INS)
def test_a_non_finite_entry_of_x_is_located(rng, name, shape, row, column, bad):
    values = gaussian(rng, shape)
    values[row, column] = bad
    error, argument = (ValueError, "X") if name in NATIVE else (np.linalg.LinAlgError, "a")
    with pytest.raises(error, match=rf"\b{argument}\b.*row {row}, column {column}\b"):
        (NATIVE | DROP_INS)[name](values, np.ones((shape[0], 1)))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(3001, 21), (21, 3001)])
def test_it_is_located_in_every_dtype_and_layout(rng, dtype, layout, shape):
    values, y = gaussian(rng, shape, dtype), gaussian(rng, shape[0], dtype)
    values[17, 4] = complex(1, np.inf) if np.iscomplexobj(values) else np.nan
    for call in (partial(poafd.solve, max_terms=2), poafd.min_norm):
        with pytest.raises(ValueError, match=r"row 17, column 4\b"):
            call(LAYOUTS[layout](values), y)


@pytest.mark.parametrize("options", [{"max_terms": 0}, {"tol": 1e9}, {}], ids=str)
@pytest.mark.parametrize("y", [Y, 0 * Y], ids=["y", "zero"])
def test_it_is_refused_even_when_no_column_is_needed(selector, options, y):
    with pytest.raises(ValueError, match="row 3, column 0"):
        selector(np.where(X == 9, np.nan, X), y, **options)


@pytest.mark.parametrize("name", ["solve_many", "solve_joint", "auto"])
def test_it_is_refused_even_with_no_targets(name):
    with pytest.raises(ValueError, match="row 3, column 0"):
        NATIVE[name](np.where(X == 9, np.nan, X), Y[:, :0])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("shape", [(9, 3), (1200, 12), (12, 900), (9, 0)])
@pytest.mark.parametrize("name", NATIVE)
def test_a_non_finite_entry_of_the_target_is_located(rng, name, shape, bad):
    targets = gaussian(rng, (shape[0], 1 if name == "solve" else 6))
    targets[8, -1] = bad
    place = r"\by\b.*row 8\b" if name == "solve" else r"\bY\b.*row 8, column 5\b"
    with pytest.raises(ValueError, match=place):
        NATIVE[name](gaussian(rng, shape), targets)


def test_masked_entries_are_refused_like_nan(function):
    with pytest.raises(ValueError, match=r"\bX\b.*row 3, column 0"):
        function(np.ma.masked_equal(X, 9), Y)
    with pytest.raises(ValueError, match=r"\b[yY]\b.*row 2"):
        function(X, np.ma.masked_equal(np.arange(5)[:, None], 2))


@pytest.mark.parametrize("name", DROP_INS)
def test_the_drop_ins_refuse_masked_entries_like_nan(name):
    with pytest.raises(np.linalg.LinAlgError, match="row 3, column 0"):
        DROP_INS[name](np.ma.masked_equal(X, 9), Y)


@pytest.mark.parametrize(
    "make",
    [
        pd.DataFrame,
        partial(pd.DataFrame, dtype="Float64"),
        partial(pd.DataFrame, dtype="Int64"),
        pl.DataFrame,
    ],
    ids=["pandas", "nullable floats", "nullable integers", "polars"],
)
def test_a_missing_value_in_a_data_frame_is_refused_like_nan(function, make):
    frame = make({"height": [1, 2, 3, 4, 5], "age": [3, 1, None, 1, 5]})
    with pytest.raises(ValueError, match=r"\bX\b.*row 2, column 1"):
        function(frame, Y)


@pytest.mark.parametrize(
    "convert",
    [
        lambda values: values.astype(str),
        lambda values: values.astype(bytes),
        lambda values: values.astype(str).astype(object),
        lambda values: values.astype(int).astype("datetime64[D]"),
        lambda values: values.astype(int).astype("timedelta64[D]"),
        lambda values: np.full(values.shape, object()),
        lambda values: values.astype([("field", float)]),
    ],
    ids=["strings", "bytes", "string objects", "dates", "durations", "objects", "records"],
)
def test_what_is_not_numeric_is_a_type_error(function, convert):
    with pytest.raises(TypeError, match=r"\bX\b"):
        function(convert(X), Y)
    with pytest.raises(TypeError, match=r"\b[yY]\b"):
        function(X, convert(Y))


@pytest.mark.parametrize("wrong", [1.0, np.ones(5), np.ones((5, 3, 1)), [[1, 2], [3]]], ids=repr)
def test_x_must_be_a_matrix(function, wrong):
    with pytest.raises(ValueError, match=r"\bX\b"):
        function(wrong, Y)


@pytest.mark.parametrize("wrong", [1.0, np.ones((5, 1, 1)), [[1], [2, 3], [4], [5], [6]]], ids=repr)
def test_the_target_must_be_a_vector_or_a_matrix(function, wrong):
    with pytest.raises(ValueError, match=r"\b[yY]\b"):
        function(X, wrong)


@pytest.mark.parametrize("rows", [0, 1, 4, 6])
def test_a_mismatch_of_rows_gives_both_numbers(function, rows):
    with pytest.raises(ValueError, match=rf"(?=.*\b5\b)(?=.*\b{rows}\b)"):
        function(X, np.ones((rows, 1)))


def test_several_targets_are_pointed_to_the_functions_that_take_them():
    with pytest.raises(ValueError, match="solve_many.*solve_joint"):
        poafd.solve(X, np.ones((5, 2)))


@pytest.mark.parametrize("value", [-1, np.nan])
@pytest.mark.parametrize("option", ["max_terms", "tol", "rtol", "max_norm"])
def test_a_negative_or_nan_stop_option_is_named(selector, option, value):
    with pytest.raises(ValueError, match=rf"\b{option}\b"):
        selector(X, Y, **{option: value})


@pytest.mark.parametrize(
    ("option", "value"),
    [("rcond", -1e-9), ("rcond", np.nan), ("n_threads", 0), ("n_threads", -2)],
)
def test_a_wrong_shared_option_is_named(function, option, value):
    with pytest.raises(ValueError, match=option):
        function(X, Y, **{option: value})


@pytest.mark.parametrize(
    ("option", "value"),
    [("max_terms", 2.5), ("max_terms", "2"), ("tol", "0.1"), ("refine", "no"), ("n_threads", 1.5)],
)
def test_an_option_of_the_wrong_type_is_named(selector, option, value):
    with pytest.raises((TypeError, ValueError), match=option):
        selector(X, Y, **{option: value})


def test_an_unknown_rule_lists_the_rules(selector):
    with pytest.raises(ValueError, match="rule.*poafd.*omp.*mp"):
        selector(X, Y, rule="lasso")


def test_an_unknown_method_lists_the_methods():
    with pytest.raises(ValueError, match="method(?=.*auto)(?=.*two-step)(?=.*one-step)"):
        poafd.min_norm(X, Y, method="svd")


def test_plain_matching_pursuit_needs_a_stop_option(selector):
    with pytest.raises(ValueError, match="max_terms"):
        selector(X, Y, rule="mp")


def test_options_are_keyword_only_and_spelled_right(function):
    with pytest.raises(TypeError):
        function(X, Y, 2)
    with pytest.raises(TypeError, match="max_term"):
        function(X, Y, max_term=2)


NESTINGS = {
    "rows": list,
    "tuple": tuple,
    "deque": deque,
    "entries": lambda values: [tuple(row) for row in values],
    "objects": lambda values: np.frompyfunc(lambda i, j: values[i, j], 2, 1)(
        *np.indices(values.shape)
    ),
}


@pytest.mark.parametrize("dtype", [float, int, complex, bool])
@pytest.mark.parametrize("nesting", NESTINGS)
def test_masks_inside_sequences_are_refused(function, nesting, dtype):
    nested = NESTINGS[nesting]
    with pytest.raises(ValueError, match=r"\bX\b.*row 3, column 0"):
        function(nested(np.ma.array(X.astype(dtype), mask=X == 9)), Y)
    with pytest.raises(ValueError, match=r"\b[yY]\b.*row 3"):
        function(X, nested(np.ma.array(Y.astype(dtype), mask=X[:, :1] == 9)))


def test_masks_inside_lists_are_refused_everywhere():
    rows, weights = list(np.ma.masked_equal(X, 9)), [1, 1, 1, np.ma.masked, 1]
    for call in (
        partial(poafd.lstsq, rows, Y),
        partial(poafd.pinv, [[rows]]),
        partial(poafd.solve, X, Y, weights=weights),
        partial(poafd.solve(X, Y).predict, rows),
        partial(poafd.Accumulator().update, rows, Y),
        partial(poafd.Accumulator().update, X, Y, weights=weights),
    ):
        with pytest.raises((ValueError, np.linalg.LinAlgError), match="row 3"):
            call()
    with pytest.raises(ValueError, match="masked"):
        poafd.reference.solve(rows, Y[:, 0])
    assert poafd.solve(list(np.ma.array(np.eye(2))), [1, 2]).coef.tolist() == [1, 2]


@pytest.mark.parametrize("extra", EXTRAS.items(), ids=list(EXTRAS))
def test_too_old_a_dependency_is_named(monkeypatch, extra):
    module, (name, floor) = extra
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text()
    assert re.search(rf'^{name} = \["[^"]+>={floor}"\]$', project, re.MULTILINE)
    monkeypatch.setitem(sys.modules, module, SimpleNamespace(__version__="0.9.1rc1"))
    with pytest.raises(ImportError, match=rf"{floor} or later.*0\.9\.1rc1.*poafd\[{name}\]"):
        require(module)
    for version in (floor, f"{floor}.0.dev0", "10000.1", "0+unknown"):
        sys.modules[module].__version__ = version
        assert require(module) is sys.modules[module]
