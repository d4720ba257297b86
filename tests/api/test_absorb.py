"""Absorbing factors equals fitting their indicators."""

import datetime
import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose, assert_array_equal
from panels import assert_same, data_on, indicators, textbook, workers_and_firms

import poafd


def nested(rng):
    worker, firm, year = workers_and_firms(rng, 60, 12, 0.3)
    return [firm // 3, worker, firm, worker % 2, year, firm + 100]


def unconnected(rng):
    halves = zip(*(workers_and_firms(rng, 30, 8, 0.15) for _ in range(2)), strict=True)
    return [np.r_[first, second + 100] for first, second in halves]


def with_singletons(rng):
    worker, firm, _ = workers_and_firms(rng, 50, 10, 0.3)
    tail = np.arange(9)
    return [np.r_[worker, 50 + tail // 2], np.r_[firm, 9 + (tail + 1) // 2]]


def age_period_cohort(rng):
    period, cohort = rng.integers(0, 9, (2, 300))
    return [period - cohort, period, cohort]


def trade(rng):
    exporter, importer, year = np.indices((6, 6, 7)).reshape(3, -1)[:, rng.random(252) < 0.9]
    return [exporter * 10 + year, importer * 10 + year, exporter * 10 + importer]


PANELS = {
    "one factor": lambda rng: workers_and_firms(rng, 40, 5, 0)[:1],
    "one level": lambda rng: [np.zeros(30, int), np.ones(30, int)],
    "well mixed": lambda rng: workers_and_firms(rng, 40, 90, 1, 10),
    "few move": lambda rng: workers_and_firms(rng, 80, 15, 0.05)[::-1],
    "nested": nested,
    "unconnected": unconnected,
    "singletons": with_singletons,
    "age, period and cohort": age_period_cohort,
    "trade": trade,
}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", PANELS)
def test_the_fit_is_that_of_the_indicators(rng, name, weighted):
    factors = PANELS[name](rng)
    order = rng.permutation(m := len(factors[0]))
    factors = [own[order] for own in factors]
    (X, y), weights = data_on(rng, factors), rng.uniform(0.1, 9, m) if weighted else None
    ways = [factors[-1] // 2 if name != "one level" else np.arange(m) % 5]
    # The first is a sum of effects, and the last differs from an earlier column by one.
    hidden = sum(np.sin(own) for own in factors)
    wider = np.c_[hidden + 1e3, X, X[:, 1] + 50 * hidden]
    for options in {}, {"errors": "HC1"}, {"cluster": ways}:
        with pytest.warns(poafd.AccuracyWarning, match=r"column 0 \(absorbed .*; column 4 \(const"):
            fit = poafd.regress(wider, y, absorb=factors, weights=weights, **options)
        expected = textbook(X, y, absorb=factors, weights=weights, **options)
        assert_same(fit, expected)
    fitted = fit.predict(wider, absorb=factors)
    assert_allclose(fitted[expected.used], expected.fitted, 0, 1e-9)
    assert np.isnan(fitted[~expected.used]).all() and "at most" not in repr(fit)
    assert expected.used.all() or f"{(~expected.used).sum()} alone in a level" in repr(fit)


def test_the_rank_of_random_sparse_factors_is_exact(rng):
    for _ in range(120):
        count = rng.integers(4, 40)
        levels = rng.integers(2, 14, rng.integers(2, 6))
        factors = [np.tile(rng.integers(0, own, count), 2) for own in levels]
        fit = poafd.regress(np.empty((2 * count, 0)), rng.random(2 * count), absorb=factors)
        assert fit.dof == 2 * count - np.linalg.matrix_rank(np.hstack([*map(indicators, factors)]))


def test_a_rank_that_is_too_dear_is_said_to_be_a_bound(rng):
    exporter, importer, year = np.indices((24, 24, 22)).reshape(3, -1)
    factors = [exporter * 99 + year, importer * 99 + year, exporter * 99 + importer]
    fit = poafd.regress(*data_on(rng, factors, 1), absorb=factors)
    assert "rank of the effects is an upper bound" in repr(fit)
    assert 23 * 23 * 21 - 1 - 30 < fit.dof <= 23 * 23 * 21 - 1


def by_a_sparse_factor(values, factors):
    """What the effects leave, by SuperLU on the normal equations with a small shift, refined."""
    rows = np.arange(len(values))
    D = scipy.sparse.hstack(
        [scipy.sparse.csr_array((rows * 0 + 1.0, (rows, own))) for own in factors]
    )
    gram = scipy.sparse.csc_matrix(D.T @ D + 1e-9 * scipy.sparse.identity(D.shape[1]))
    factor = scipy.sparse.linalg.splu(gram, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    for _ in range(5):
        values = values - D @ factor.solve(D.T @ values)
    return values


LARGE = {
    "iterated on the codes": (2500, 200, 1, 10, None),
    "formed": (5000, 250, 0.05, 5, None),
    "factored": (5000, 600, 0.2, 5, 1),
    "formed late, and factored": (1000, 600, 1, 16, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
def test_large_panels_are_solved_to_rounding_with_the_same_bits_on_any_threads(rng, name):
    factors = workers_and_firms(rng, *LARGE[name])
    X, y = data_on(rng, factors, 9)
    X[:, 0], X[:, 1] = (factors[2] > 2) & (factors[1] % 3 == 0), X[:, 1] + 1e4 * factors[1]
    left = by_a_sparse_factor(np.c_[X, y], factors)
    with pytest.warns(
        poafd.AccuracyWarning, match=r"coefficient: column 9 \(absorbed by the effects\)$"
    ):
        one, several = (
            poafd.regress(
                np.c_[X, factors[1] ** 2], y, absorb=factors, cluster=factors[1], n_threads=k
            )
            for k in (1, 3)
        )
    coef, rss = np.linalg.lstsq(left[:, :-1], left[:, -1], rcond=None)[:2]
    assert_allclose([*one.coef[:9], one.sigma**2 * one.dof], [*coef, *rss], 1e-9)
    assert_array_equal(one.covariance(), several.covariance())
    assert one.effects == several.effects


@pytest.mark.parametrize("spread", [3, 5, 7])
def test_uneven_weights_hide_no_absorbed_column(rng, spread):
    factors = workers_and_firms(rng, 3000, 300, 0.1, reach=1)
    (X, y), hidden = data_on(rng, factors, 2), sum(np.sqrt(own) for own in factors)
    options = {"absorb": factors, "weights": np.exp(spread * rng.standard_normal(3000))[factors[0]]}
    with pytest.warns(poafd.AccuracyWarning, match="left out"):
        fit = poafd.regress(np.c_[X, hidden, X[:, 0] + hidden], y + hidden, **options)
    assert fit.aliased == [2, 3]
    assert_allclose(fit.coef[:2], poafd.regress(X, y, **options).coef, 1e-9)


@pytest.mark.parametrize("spread", [8, 10, 30])
def test_weights_that_differ_beyond_the_iteration_get_a_warning(rng, spread):
    factors = workers_and_firms(rng, 30000, 9000, 0.5, years=2)
    X, y = data_on(rng, factors, 2)
    weights = np.exp(spread * rng.standard_normal(len(y)))
    with pytest.warns(poafd.AccuracyWarning) as caught:
        poafd.regress(X, y, absorb=factors, weights=weights)
    assert any("effects did not converge" in str(warning.message) for warning in caught)


def test_a_column_far_from_zero_keeps_what_varies_within(rng):
    factors = workers_and_firms(rng, 60, 8, 0.3)
    X, y = data_on(rng, factors, 2)
    X = X.round(3) * 1024 // 1
    far = X + np.c_[1.7e12 + 0 * y, 1e9 * factors[1]]
    assert_same(poafd.regress(far, y, absorb=factors), textbook(X, y, absorb=factors), 1e-7)


def test_single_precision_does_not_pass_for_variation(rng):
    factors = workers_and_firms(rng, 60, 8, 0.3)
    X, y = data_on(rng, factors, 2)
    age = 0.1 * factors[2] + 40 * np.sin(factors[0])
    with pytest.warns(poafd.AccuracyWarning, match="column 2 .absorbed"):
        fit = poafd.regress(np.c_[X, age].astype(np.float32), y, absorb=factors)
    assert_same(fit, textbook(X.astype(np.float32), y, absorb=factors))


def test_effects_are_the_coefficients_of_the_indicators(rng):
    worker, firm, year = workers_and_firms(rng, 30, 4, 0.5)
    X, y = data_on(rng, [worker, firm, year], 1)
    frame = pd.DataFrame(
        {"x": X[:, 0], "year": year + 2001, "worker": [f"w{k:02}" for k in worker]}
    )
    fit = poafd.regress(frame, y, absorb=["year", "worker"])
    coef = np.linalg.lstsq(np.c_[X, indicators(year), indicators(worker)[:, 1:]], y, rcond=None)[0]
    assert fit.columns == ["x"] and fit.intercept == 0
    assert fit.effects["year"] == pytest.approx(
        dict(zip(range(2001, 2006), coef[1:6], strict=True))
    )
    assert fit.effects["worker"]["w00"] == 0 and fit.effects["worker"]["w29"] == pytest.approx(
        coef[-1]
    )
    new = pl.DataFrame(
        {"worker": ["w01", "new", None, "w01"], "year": [2002] * 4, "x": [2, 2, 2, None]}
    )
    expected = [2 * coef[0] + coef[2] + coef[6], np.nan, np.nan, np.nan]
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(new), expected)


@pytest.mark.parametrize("function", [poafd.regress, poafd.select])
@pytest.mark.parametrize("library", [pd, pl])
def test_effects_alone_predict_the_means(function, library):
    frame = library.DataFrame({"g": list("aabb"), "note": list("wxyz")})
    assert_allclose(function(frame[["g"]], [1, 3, 4, 8], absorb="g").predict(frame), [2, 2, 6, 6])


def test_named_labels_are_matched_by_name(rng):
    labels = pd.DataFrame(rng.integers(0, 5, (60, 2)), columns=["a", "b"])
    fit = poafd.regress(X := rng.random((60, 1)), rng.random(60), absorb=labels)
    assert_array_equal(fit.predict(X, absorb=labels[["b", "a"]]), fit.predict(X, absorb=labels))


def test_levels_of_unconnected_sets_have_no_fitted_value(rng):
    factors = unconnected(rng)
    X, y = data_on(rng, factors)
    fit = poafd.regress(X, y, absorb=factors)
    assert np.isnan(fit.predict(X[:2], absorb=np.array([[0, 0, 0], [0, 100, 0]]))).tolist() == [
        False,
        True,
    ]
    assert "unconnected sets" in repr(fit)


def _with_gap(values, gap=None):
    return [gap, *list(values)[1:]]


DAY = datetime.date(2020, 1, 1)
SPELLINGS = {
    "negative": lambda g: np.ma.array(g - 5, mask=np.arange(len(g)) == 0, dtype=np.int8),
    "scattered": lambda g: pd.array(_with_gap(g * 10**8), "Int64"),
    "scattered floats": lambda g: np.array(_with_gap(g * 1e8, np.nan)),
    "huge": lambda g: np.ma.array(2**62 + g, mask=np.arange(len(g)) == 0),
    "fractions": lambda g: np.array(_with_gap(g / 8, np.nan)),
    "list": lambda g: _with_gap(map(str, g)),
    "mixed": lambda g: np.array(_with_gap(k if k % 2 else str(k) for k in g.tolist()), object),
    "times": lambda g: np.array(_with_gap(g.tolist(), "NaT"), "datetime64[ns]"),
    "pandas text": lambda g: pd.Series(_with_gap(map(str, g)), dtype="string"),
    "pandas categories": lambda g: pd.Categorical(_with_gap(g), np.arange(30)[::-1]),
    "pandas index": lambda g: pd.Index(_with_gap(g * 1.0, np.nan)),
    "polars dates": lambda g: pl.Series(_with_gap(DAY + datetime.timedelta(k) for k in g.tolist())),
    "polars frame": lambda g: pl.DataFrame({"g": _with_gap(g.tolist())}),
    "arrow": lambda g: pa.chunked_array([_with_gap(map(str, g))]),
    "dict": lambda g: {"g": _with_gap(g.tolist())},
    "rows": lambda g: [[label] for label in _with_gap(g.tolist())],
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_labels_may_have_any_type_and_a_gap_drops_its_row(rng, name):
    groups = rng.integers(0, 12, 90)
    (X, y), labels = data_on(rng, [groups]), SPELLINGS[name](groups)
    fit = poafd.regress(X, y, absorb=labels, cluster=labels)
    expected = textbook(X[1:], y[1:], absorb=[groups[1:]], cluster=[groups[1:]])
    assert_same(fit, expected)
    assert_allclose(fit.predict(X, absorb=labels), [np.nan, *expected.fitted])
    assert "dropped: 1 with a gap" in repr(fit)


def test_labels_may_be_levels_of_the_index(rng):
    worker, _, year = workers_and_firms(rng, 20, 2, 0)
    X, y = data_on(rng, [worker, year])
    frame = pd.DataFrame(X, pd.MultiIndex.from_arrays([worker, year], names=["worker", "year"]))
    expected = textbook(X, y, absorb=[worker, year], cluster=[worker])
    for absorb in ["worker", "year"], frame.index:
        assert_same(poafd.regress(frame, y, absorb=absorb, cluster="worker"), expected)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_best_subsets_are_those_beside_the_indicators(rng, weighted):
    factors = with_singletons(rng)
    X, y = data_on(rng, factors, 5)
    X = np.c_[X + X[:, :1], np.sin(factors[1]), X[:, 2] + X[:, 0] + np.cos(factors[0])]
    weights, y[7] = rng.uniform(0.5, 1.6, len(y)) if weighted else None, np.nan
    options = {"absorb": factors, "weights": weights}
    sets = pickle.loads(pickle.dumps(poafd.best_subsets(X, y, missing="drop", **options)))
    assert sets.sizes.tolist() == list(range(6)) and "within" in repr(sets.summary())
    for size in 1, 3:
        fits = [textbook(X[:, own], y, **options) for own in itertools.combinations(range(5), size)]
        best = min(fits, key=lambda fit: fit.sigma)
        assert sets[size].residual_norm == pytest.approx(best.sigma * best.dof**0.5, 1e-10)
        assert_allclose(sets[size].predict(X, absorb=factors)[best.used], best.fitted, 0, 1e-9)


@pytest.mark.parametrize("noise", [1, 0])
def test_select_finds_what_matters_within(rng, noise):
    worker, firm, _ = workers_and_firms(rng, 300, 20, 0.4, years=2)
    ability = rng.standard_normal(300)[worker]
    X = rng.standard_normal((600, 400)) + ability[:, None] * (np.arange(400) < 5)
    y = X[:, [17, 250]] @ [1, -1] + 30 * ability + firm + noise * rng.standard_normal(600)
    frame = pd.DataFrame(X).add_prefix("x").assign(worker=worker, firm=firm.astype(str))
    fit = poafd.select(frame, y, absorb=["worker", "firm"])
    refit = poafd.regress(frame[fit.names], y, absorb=[worker, firm])
    assert sorted(fit.names) == ["x17", "x250"] and poafd.select(X, y).support[0] < 5
    assert_allclose(fit.predict(frame), refit.predict(frame, absorb=[worker, firm]), 0, 1e-9)
    assert fit.summary()[-1].r2 == pytest.approx(refit.within_r2)
    first = poafd.regress(frame[[fit.names[0], "worker", "firm"]], y, absorb=["worker", "firm"])
    assert_allclose(fit.at(1).predict(frame), first.predict(frame), 0, 1e-8)


def test_a_search_refuses_what_it_cannot_absorb(rng):
    X, y, groups = rng.standard_normal((20, 3)), rng.standard_normal(20), np.arange(20) % 4
    for call, cause in [
        (lambda: poafd.select(X * 1j, y, absorb=groups), "absorb takes real data"),
        (lambda: poafd.select(poafd.Polynomial(X), y, absorb=groups), "absorb cannot be used"),
        (lambda: poafd.best_subsets(X, y, absorb=np.where(groups, groups, np.nan)), "row 0"),
        (lambda: poafd.select(X, y, absorb=groups).predict(X), "pass the labels"),
        (lambda: poafd.select(X, y, absorb=groups).basis(X), "basis cannot be used with absorb"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_a_level_outside_its_coarser_level_has_no_fitted_value(rng):
    town, (X, y) = np.arange(60) % 6, (rng.standard_normal((60, 1)), rng.standard_normal(60))
    fit = poafd.regress(X, y, absorb=[town, town // 2])
    found = fit.predict(X[:2], absorb=[np.array([0, 0]), np.array([0, 1])])
    assert_allclose(found, [poafd.regress(X, y, absorb=town).predict(X, absorb=town)[0], np.nan])
