"""The table and the plots of a regression."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import poafd

ODD = "<b>$x^{$</b>\n"


@pytest.fixture
def fit(rng):
    firm, x = np.r_[np.arange(59) // 6, 99], rng.standard_normal((60, 2))
    columns = {ODD: x[:, 0], "size": firm**2, "z": x[:, 1], "twice": 2 * x[:, 1], "<i>": firm}
    frame = pd.DataFrame(columns | {"y<": np.r_[np.nan, x[1:].sum(axis=1) + rng.random(59)]})
    with pytest.warns(poafd.AccuracyWarning):
        return poafd.regress(frame, "y<", weights=np.arange(60) != 1, absorb="<i>", cluster="<i>")


def test_the_table_says_why_cells_are_empty_and_rows_are_dropped(fit):
    lines = repr(fit).splitlines()
    assert lines[0] == "Weighted regression of y<, with errors clustered by <i> (10 clusters)"
    assert lines[2].split() == ["name", "estimate", "std.", "error", "t", "p", "2.5%", "97.5%"]
    assert [lines[4].split(), lines[6].split()] == [["size", "absorbed"], ["twice", "aliased"]]
    figures = [fit.coef[2], fit.standard_errors[2], fit.t[2], fit.p[2], *fit.conf_int()[2]]
    assert_allclose(list(map(float, lines[5].split()[1:])), figures, 5e-3)
    notes = fit.summary().notes
    assert notes[:2] == [
        "57 rows used; dropped: 1 with a gap, 1 of weight zero, 1 alone in a level",
        "Absorbed: <i> (10 levels); rank 10",
    ]
    assert "on 45 degrees" in notes[2] and "on 2 and 9 degrees" in notes[4]
    assert [note.partition(":")[0] for note in notes[5:]] == ["aliased", "absorbed"]
    assert_allclose(fit.summary(0.5).to_pandas()[["lower", "upper"]], fit.conf_int(0.5))


def test_names_stay_text_in_a_notebook(fit):
    table = ElementTree.fromstring(fit._repr_html_())
    assert not {"b", "i"} & {element.tag for element in table.iter()}
    assert table.find("table/tbody/tr/td").text == ODD.replace("\n", "\\n")
    assert "by <i>" in table.find("table/caption").text and "Absorbed: <i>" in "".join(
        table.find("p").itertext()
    )


def test_the_plot_draws_each_interval(fit):
    ax = fit.plot(Figure().subplots(), level=0.9)
    ax.figure.draw_without_rendering()
    drawn = [own[:, 0] for own in ax.collections[0].get_segments() if len(own)]
    assert_allclose(drawn, fit.conf_int(0.9)[[0, 2]])
    assert [text.get_text() for text in ax.texts] == ["absorbed", "aliased"]
    assert [
        own.get_text() for own in fit.plot(Figure().subplots(), terms="z").get_yticklabels()
    ] == ["z"]


@pytest.mark.parametrize("rows", [12, 6000])
def test_the_four_panels_draw_the_influence(rng, rows):
    X, y = rng.standard_normal((rows, 1)), rng.standard_normal(rows)
    y[2] = 50
    found = poafd.regress(X, y).influence(X, y)
    panels = found.plot(Figure().subplots(2, 2)).ravel()
    panels[0].figure.draw_without_rendering()
    first, quantiles, _, last = (panel.lines[0].get_xydata() for panel in panels)
    assert_allclose(first, np.c_[found.fitted, found.residuals])
    assert_allclose(last, np.c_[found.leverage, found.standardized])
    assert_allclose(quantiles[-1], [scipy.stats.norm.isf(0.5 / rows), found.standardized.max()])
    assert panels[0].texts[0].get_text() == "2"


def test_an_exact_fit_is_shown_as_one():
    X, y = np.arange(6.0)[:, None], np.full(6, 3.0)
    fit = poafd.regress(X, y, errors="HC1")
    assert "The fit is exact" in repr(fit) and "R² undefined" in repr(fit)
    assert not fit.influence(X, y).plot(Figure().subplots(2, 2))[1, 1].texts


def test_the_result_is_immutable_and_refuses_a_newer_pickle(fit):
    with pytest.raises(AttributeError, match="immutable"):
        fit.sigma = 1
    again = pickle.loads(pickle.dumps(fit))
    assert repr(again) == repr(fit) and not again.standard_errors.flags.writeable
    with pytest.raises(ValueError, match="format version 2"):
        again.__setstate__((2, fit.__getstate__()[1]))
