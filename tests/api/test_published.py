"""The figures that R and SAS printed for public tables, at their printed precision."""

import json
import math
from decimal import Decimal

import pytest
from oracles import householder_order, path_along

import poafd

pd = pytest.importorskip("pandas")


@pytest.fixture
def published(reference_data):
    """A function from the name of an entry to its figures, X and y. Figures keep their digits."""
    text = reference_data("published.json").read_text(encoding="utf-8")
    entries = json.loads(text, parse_float=Decimal)

    def load(name):
        entry = entries[name]
        table = pd.read_csv(reference_data(entry["file"]), index_col=0).dropna()
        X = pd.get_dummies(table.drop(columns=entry["response"]), prefix_sep="", drop_first=True)
        return entry, X, table[entry["response"]]

    return load


def assert_printed(values, figures):
    """A list was printed to one number of places, and the file drops trailing zeros."""
    places = max(-figure.as_tuple().exponent for figure in figures)
    assert [round(Decimal(float(value)), places) for value in values] == list(figures)


def assert_coefficients(fit, figures):
    found = dict(zip(fit.names, fit.coef[fit.support], strict=True))
    found["(Intercept)"] = fit.intercept
    assert found.keys() == figures.keys()
    assert_printed([found[name] for name in figures], figures.values())


def test_hitters_as_regsubsets(published):
    entry, X, y = published("hitters_regsubsets_forward")
    fit = poafd.solve(X, y, intercept=True)
    assert fit.names == entry["order"]
    assert_coefficients(fit.at(7), entry["coefficients"])
    assert_coefficients(poafd.solve(X, y, intercept=True, max_terms=7), entry["coefficients"])


def test_mtcars_as_step(published):
    entry, X, y = published("mtcars_step_forward_aic")
    fit = poafd.solve(X, y, intercept=True, criterion="aic")
    assert (fit.names, fit.stop_reason) == (entry["order"], "criterion")
    assert_coefficients(fit, entry["coefficients"])
    table = fit.summary()
    assert_printed([row.rss for row in [table.start, *table]], entry["rss_path"])
    assert_printed([row.aic for row in [table.start, *table]], entry["aic_path"])
    assert_printed([table[-1].r2, table[-1].adj_r2], [entry["r2"], entry["adj_r2"]])


def test_cement_as_sas(published):
    entry, X, y = published("cement_sas_forward")
    fit = poafd.solve(X, y, intercept=True, max_terms=2)
    assert fit.names == entry["order"]
    assert_coefficients(fit.at(1), entry["coefficients_step1"])
    assert_coefficients(fit, entry["coefficients"])
    table = fit.summary()
    assert_printed([row.rss for row in [table.start, *table]], entry["rss_path"])
    assert_printed([row.f_to_enter for row in table], entry["f_to_enter"])
    assert_printed([row.r2 for row in table], entry["r2_steps"])


def test_on_the_gasoline_spectra_aic_runs_away_and_ebic_does_not(reference_data):
    table = pd.read_csv(reference_data("regression/gasoline.csv"))
    X, y = table.drop(columns="octane"), table["octane"]
    with pytest.warns(poafd.AccuracyWarning, match="ebic"):
        assert len(poafd.solve(X, y, intercept=True, criterion="aic").support) > 50
    A, b = (X - X.mean()).to_numpy(), (y - y.mean()).to_numpy()
    order = householder_order(A, b, 12)
    ebic = [
        120 * math.log(residual) + k * math.log(60) + 2 * math.log(math.comb(401, k))
        for k, residual in enumerate(path_along(A, b, order).residual_norms)
    ]
    size = next(k for k in range(12) if ebic[k + 1] >= ebic[k])
    assert poafd.solve(X, y, intercept=True, criterion="ebic").support.tolist() == order[:size]
