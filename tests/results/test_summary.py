"""`Solution.summary` and `Solution.plot`."""

import io
import itertools
import math
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from oracles import correlated, gaussian, norm, path_along, refit

import poafd

pd = pytest.importorskip("pandas")
AWKWARD = ["<b>x</b>", "cost $ per $", r"$\nonsense_{$ & co"]


def textbook_rows(X, Y, support, ends, intercept):
    """The figures of each step from a fit of its own. Every entry of Y is an observation."""
    m, n = X.shape
    A, constant = np.column_stack([X, np.ones(m)]), [n] * intercept
    rss = [refit(A, Y, constant + support[:k])[1] ** 2 if k + intercept else None for k in ends]
    rss[0] = rss[0] or norm(Y) ** 2
    count, p = Y.size, Y.size // m
    for (before, then), (k, now) in itertools.pairwise(zip(ends, rss, strict=True)):
        used = p * (k + intercept)
        variance = now / (count - used)
        yield (
            k,
            (then - now) / rss[0],
            now,
            1 - now / rss[0],
            1 - variance / (rss[0] / (count - p * intercept)),
            count * math.log(now / count) + 2 * used,
            count * math.log(now / count) + math.log(m) * used,
            (then - now) / (p * (k - before)) / variance,
        )


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("width", [1, 2], ids=["columns", "groups"])
@pytest.mark.parametrize("targets", [1, 3])
def test_the_figures_are_those_of_refitting_on_repeated_rows(rng, intercept, width, targets):
    X, weights = correlated(rng, 40, 8, 0.5), rng.integers(0, 4, 40)
    Y = X @ gaussian(rng, (8, targets)) + gaussian(rng, (40, targets)) + 2
    options = {"intercept": intercept, "weights": weights, "groups": np.arange(8) // width}
    fit = poafd.solve_joint(X, Y, max_terms=6, **options)
    rows, ends = np.repeat(np.arange(40), weights), range(0, 7, width)
    expected = textbook_rows(X[rows], Y[rows], fit.support.tolist(), ends, intercept)
    # The oracle's differences of RSS cancel a few digits.
    np.testing.assert_allclose([row[1:] for row in fit.summary()], list(expected), rtol=1e-11)


def test_a_tiny_gain_keeps_its_digits():
    table = poafd.solve(np.eye(4, 2), [1, 1e-10, 1, 0]).summary()
    assert (table[1].share, table[1].f_to_enter) == pytest.approx(
        (0.5e-20, 2e-20), rel=1e-14, abs=0
    )


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_ratios_survive_an_rss_that_is_not_representable(scale):
    row = poafd.solve(np.eye(3, 1), scale * np.array([3, 4, 0])).summary()[0]
    assert (row.r2, row.aic) == pytest.approx(
        (9 / 25, 3 * math.log(16 / 3) + 6 * math.log(scale) + 2)
    )


def test_a_group_is_one_row_even_when_cut_short():
    X = pd.DataFrame(np.eye(6, 4), columns=list("abcd"))
    fit = poafd.solve(X, [1, 1, 1, 9, 1, 1], groups=[0, 0, 0, 1])
    assert [(row.name, row.terms) for row in fit.summary()] == [("d", 1), ("a, b, c", 4)]
    assert [(row.name, row.terms) for row in fit.at(3).summary()] == [("d", 1), ("a, b", 3)]


def test_what_is_not_defined_is_nan_and_raises_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        exact = poafd.solve(np.eye(2), [2, 1]).summary()
        empty = poafd.solve(np.eye(2), [5, 5], intercept=True).summary()
        assert "nan" not in repr(exact) + repr(empty)
    assert exact[-1].r2 == 1
    assert np.isnan([exact[-1].adj_r2, exact[-1].f_to_enter, empty.start.r2]).all()
    assert empty.to_pandas().shape == (0, 9)


def test_summary_warns_of_weights_that_count_fewer_observations_than_rows():
    fit = poafd.solve(np.eye(4, 2), [1, 2, 3, 4], weights=[0.25] * 4)
    with pytest.warns(poafd.AccuracyWarning, match="1 is less than the 4 rows") as caught:
        fit.summary()
    assert caught[0].filename == __file__


@pytest.fixture
def awkward():
    return poafd.solve(pd.DataFrame(np.eye(5, 3), columns=AWKWARD), [4, 2, 1, 2, 0])


def test_the_frame_has_a_row_a_step(awkward):
    table = awkward.summary().to_pandas()
    assert table.index.tolist() == [1, 2, 3]
    assert table["name"].tolist() == AWKWARD
    assert table["share"].tolist() == pytest.approx([16 / 25, 4 / 25, 1 / 25])


def test_names_are_plain_text_in_both_displays(awkward):
    table = ElementTree.fromstring(awkward.summary()._repr_html_())
    assert [row[1].text for row in table.find("tbody")] == ["(none)", *AWKWARD]
    assert "mathjax_ignore" in table.get("class")
    lines = str(awkward.summary()).splitlines()[3:]
    assert all(name in line for name, line in zip(AWKWARD, lines, strict=True))
    broken = poafd.solve(pd.DataFrame({"two\nlines": [1.0, 0]}), [1, 1])
    assert r"two\nlines" in str(broken.summary())


@pytest.fixture
def plt():
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")


def test_the_plot_shows_the_residuals_by_step_and_by_norm(plt, rng):
    X, y = gaussian(rng, (20, 4)), gaussian(rng, 20)
    fit = poafd.solve(X, y)
    steps, trade = fit.plot()
    path = path_along(X, y, fit.support)
    np.testing.assert_allclose(steps.lines[0].get_data(), [range(5), path.residual_norms])
    np.testing.assert_allclose(trade.lines[0].get_data(), [path.coef_norms, path.residual_norms])


def test_the_plot_takes_and_returns_axes(plt, awkward):
    figure, (one, *pair) = plt.subplots(1, 3)
    assert awkward.plot(one) is one
    assert awkward.plot(ax=pair) is pair
    assert [len(ax.lines) for ax in figure.axes] == [1, 1, 1]
    assert plt.get_fignums() == [figure.number]
    with pytest.raises(TypeError, match="ax must be"):
        awkward.plot(figure.axes)


def test_names_are_plain_text_in_the_plot(plt, awkward):
    picture = io.BytesIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        awkward.plot()[0].figure.savefig(picture, format="svg")
    texts = {element.text for element in ElementTree.fromstring(picture.getvalue()).iter()}
    assert texts >= set(AWKWARD)


@pytest.mark.parametrize("n", [60, 200])
def test_names_do_not_overlap_and_sixty_all_fit(plt, rng, n):
    X = pd.DataFrame(gaussian(rng, (250, n))).add_prefix("column ")
    ax = poafd.solve(X, gaussian(rng, 250)).plot()[0]
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) >= 61
    assert not any(left.overlaps(right) for left, right in itertools.pairwise(boxes))


@pytest.mark.parametrize(("y", "points"), [([0, 0, 0], 1), ([1, 1e-4, 1e-8], 4)])
def test_an_empty_path_and_an_exact_fit_are_drawn_without_warnings(plt, y, points):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ax = poafd.solve(np.eye(3), y).plot()[0]
        ax.figure.draw_without_rendering()
    assert len(ax.lines[0].get_xdata()) == points
