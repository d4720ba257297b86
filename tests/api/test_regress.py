"""`regress` without absorbed effects, against R, statsmodels, NIST and the textbook."""

import json
import pickle
import re
import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from oracles import centres_and_widths
from panels import assert_same, data_on, textbook
from test_public_data import NIST_CEILINGS, read_nist

import poafd

POOLED = "lwage ~ union + married + educ + exper"
WITHIN = "lwage ~ union + married + expersq | nr + year"
R_CALLS = {kind: (POOLED, {"errors": kind}) for kind in ("HC0", "HC1", "HC2", "HC3")} | {
    "HAC": (POOLED, {"errors": "HAC", "lags": 4}),
    "clustered": (POOLED, {"cluster": "nr"}),
    "two-way clustered": (POOLED, {"cluster": ["nr", "year"]}),
    "absorbed": (WITHIN, {}),
    "absorbed, HC1": (WITHIN, {"errors": "HC1"}),
    "absorbed, clustered": (WITHIN.replace(" |", " + educ |"), {"cluster": "nr"}),
    "absorbed, clustered, weighted": (WITHIN, {"cluster": "nr", "weights": "hours"}),
}


@pytest.fixture
def data(rng):
    X = rng.standard_normal((80, 3)) + [0, 50, 0]
    return (
        X,
        X @ [1, 0.3, 0] + rng.standard_normal(80) * (1 + X[:, 0] ** 2),
        rng.uniform(0.2, 5, 80),
    )


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize("name", R_CALLS)
def test_the_figures_are_those_of_fixest_and_sandwich(reference_data, name, library):
    published = json.loads(reference_data("inference.json").read_text())
    assert set(published) == {"about", *R_CALLS}
    frame, (formula, options) = (
        library.read_csv(reference_data("regression/wagepan.csv")),
        R_CALLS[name],
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = poafd.regress(formula, frame, **options)
    assert fit.aliased == ["educ"] * (name == "absorbed, clustered") and len(caught) == len(
        fit.aliased
    )
    table = fit.summary().to_pandas().dropna()
    assert fit.n_rows == published[name]["rows"]
    assert_allclose(table["estimate"], published[name]["coef"], 1e-8)
    assert_allclose(table["std_error"], published[name]["errors"], 1e-8)


@pytest.mark.parametrize("name", NIST_CEILINGS)
def test_the_certified_errors_keep_their_digits(reference_data, name):
    path = reference_data(f"nist/{name}.dat")
    (X, y, coef), first = read_nist(path), int(name != "NoInt1")
    errors = np.array(re.findall(r"^\s*B\d+\s+\S+\s+(\S+)\s*$", path.read_text(), re.M), float)
    table = poafd.regress(X[:, first:], y, intercept=bool(first)).summary().to_pandas()
    assert_allclose(table["estimate"], coef, 10 ** -(NIST_CEILINGS[name] - 0.6))
    assert_allclose(
        table["std_error"], errors, 1e-7 if name == "Filip" else 1e-12, 1e-9 * (not errors.any())
    )


@pytest.mark.parametrize("seed", range(60))
def test_every_option_crossed_with_the_others_gives_the_textbooks_fit(seed):
    rng, m = np.random.default_rng(seed), 150

    def holed(values):
        return np.where(rng.random(values.shape) < rng.choice([0, 0.02]), np.nan, values)

    factors = [rng.integers(0, count, m) * 1.0 for count in (40, 12, 5)]
    X, y = data_on(rng, factors)
    options = {"intercept": rng.random() < 0.7, "absorb": list(map(holed, factors[: seed % 4]))}
    if rng.random() < 0.5:
        options["weights"] = holed(rng.integers(0, 9, m) * 10.0 ** rng.integers(-9, 9))
    kinds = [None, "HC0", "HC1", "HAC", 1, 2, *([] if seed % 4 else ["HC2", "HC3"] * 2)]
    kind = kinds[rng.integers(len(kinds))]
    if kind in (1, 2):
        options["cluster"] = [holed(factors[k] // rng.choice([1, 2])) for k in range(kind)]
    else:
        options |= {"errors": kind, "lags": int(rng.integers(0, 30)) if kind == "HAC" else None}
    X, y = holed(X * [1, 100, 0.1] + [0, 0, 3]), holed(y)
    expected = textbook(X, y, **options)
    if repeats := rng.random() < 0.4:
        X = np.insert(X, 2, X[:, 0] - 2 * X[:, 1], axis=1)
    given = [np.asarray, np.asfortranarray, scipy.sparse.csr_array, pd.DataFrame, pl.DataFrame][
        seed % 5
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = poafd.regress(given(X), y, **options)
    assert np.flatnonzero(np.isnan(fit.coef)).tolist() == [2] * repeats
    is_negative = np.linalg.eigvalsh(expected.covariance)[0] < 0 and kind == 2
    assert len(caught) == repeats + is_negative
    assert_same(pickle.loads(pickle.dumps(fit)), expected)


@pytest.mark.parametrize("kind", ["classical", "HC1", "HC3", "HAC", "cluster"])
@pytest.mark.parametrize("weighted", [False, True])
def test_intervals_and_tests_are_those_of_statsmodels(data, kind, weighted):
    (X, y, w), groups = data, np.arange(80) // 5
    ours = {"cluster": {"cluster": groups}, "HAC": {"errors": "HAC", "lags": 3}}
    theirs = {"cluster": {"groups": groups}, "HAC": {"maxlags": 3}}
    fit = poafd.regress(X, y, weights=w if weighted else None, **ours.get(kind, {"errors": kind}))
    peer = sm.WLS(y, sm.add_constant(X, prepend=False), w if weighted else 1.0).fit(
        cov_type=kind.replace("classical", "nonrobust"), cov_kwds=theirs.get(kind), use_t=True
    )
    assert_allclose(np.c_[fit.t, fit.p], np.c_[peer.tvalues, peer.pvalues][:3], 1e-8)
    intervals = fit.conf_int(0.9), peer.conf_int(0.1)[:3]
    assert_allclose(*map(centres_and_widths, intervals), 1e-8)
    assert_allclose([fit.r2, fit.adj_r2], [peer.rsquared, peer.rsquared_adj], 1e-10)
    assert_allclose([fit.summary().f, fit.summary().p], [peer.fvalue, peer.f_pvalue], 1e-8)
    R, q = np.array([[1, -2, 0, 0], [0, 50, 1, 1.0]]), [0.3, 14]
    for found, test in [(fit.test(R, q), (R, q)), (fit.test([1, 2]), np.eye(4)[1:3])]:
        expected = peer.f_test(test)
        assert_allclose([found.f, found.p], [expected.fvalue, expected.pvalue], 1e-8)
        assert found.dof == (2, expected.df_denom)
    new = X[:7] + 1
    limits = peer.get_prediction(np.c_[new, np.ones(7)], weights=1.0)
    # There statsmodels forgets the clusters' degrees of freedom, which its own `conf_int` uses.
    limits.dist_args = [getattr(peer, "df_resid_inference", peer.df_resid)]
    assert_allclose(fit.predict(new), limits.predicted_mean, 1e-10)
    assert_allclose(fit.interval(new), limits.conf_int(), 1e-8)
    assert_allclose(fit.interval(new, "new", 0.8), limits.conf_int(obs=True, alpha=0.2), 1e-8)


@pytest.mark.parametrize("weighted", [False, True])
def test_influence_is_that_of_statsmodels_on_the_fitted_rows(data, weighted):
    X, y, w = data
    X[3, 1], y[10], w[20], labels = np.nan, np.nan, 0, np.r_[np.arange(79) % 9, np.nan]
    weights = w if weighted else None
    found = poafd.regress(X, y, weights=weights, cluster=labels).influence(X, y, weights=weights)
    rows = np.delete(np.arange(80), [3, 10, 79, *[20] * weighted])
    root = np.sqrt(w[rows]) if weighted else np.ones(len(rows))
    peer = sm.OLS(y[rows] * root, sm.add_constant(X[rows]) * root[:, None]).fit().get_influence()
    found = pickle.loads(pickle.dumps(found))
    assert_array_equal(found.to_pandas().index, rows)
    assert_allclose(found.residuals, peer.resid / root, 1e-8)
    assert_allclose(found.fitted + found.residuals, y[rows], 1e-12)
    assert_allclose(found.leverage, peer.hat_matrix_diag, 1e-9)
    assert_allclose(found.standardized, peer.resid_studentized_internal, 1e-8)
    assert_allclose(found.studentized, peer.resid_studentized_external, 1e-8)
    assert_allclose(found.cooks_distance, peer.cooks_distance[0], 1e-8)


def test_influence_and_intervals_code_a_frame_as_the_fit_did(data):
    X, y, w = data
    frame = pd.DataFrame(
        {"x": X[:, 0], "g": ["only"] + ["b", "c", "a"] * 26 + ["a"], "w": w, "y": y}
    )
    frame.loc[0, "y"] = np.nan
    fit = poafd.regress(frame, "y", weights="w")
    coded = np.c_[X[:, 0], frame["g"] == "b", frame["g"] == "c"][1:]
    plain = poafd.regress(coded, y[1:], weights=w[1:])
    assert fit.columns == ["x", "g[b]", "g[c]"]
    assert fit.test("g").p == pytest.approx(plain.test([1, 2]).p)
    assert_allclose(fit.interval(frame.iloc[1:, ::-1]), plain.interval(coded))
    expected = plain.influence(coded, y[1:], weights=w[1:])
    assert_allclose(fit.influence(frame.iloc[:, ::-1]).studentized, expected.studentized)


@pytest.mark.parametrize("freedom", [1, 2, 7, 150, 401, 10**7])
def test_the_distributions_are_scipys(rng, freedom):
    X = rng.standard_normal((30, 6))
    record = poafd.regress(X, X[:, 0] + rng.standard_normal(30)).__getstate__()[1]
    fit = poafd.Regression(record | {"test_dof": freedom, "dof": freedom})
    for level in 0.01, 0.5, 0.95, 1 - 1e-9:
        reach = (fit.conf_int(level)[:, 1] - fit.coef) / fit.standard_errors
        assert_allclose(reach, scipy.stats.t.isf((1 - level) / 2, freedom), 1e-8)
    for terms in [1], [1, 2], [0, 3, 4], range(1, 6), range(6):
        found = fit.test(terms)
        assert found.p == pytest.approx(scipy.stats.f.sf(found.f, *found.dof), 1e-8)


def test_robust_errors_keep_their_digits_on_times_and_near_twins(rng):
    seconds, x = 1.7e9 + np.arange(12.0), rng.standard_normal(12)
    X, y = np.c_[seconds, x, x + 1e-6 * rng.standard_normal(12)], rng.standard_normal(12)
    A = np.vectorize(Fraction)(np.c_[X, np.ones(12), y])
    # Gauss and Jordan turn [A* A, A*] into [I, the pseudo-inverse], exactly.
    table = np.c_[A[:, :4].T @ A[:, :4], A[:, :4].T]
    for j in range(4):
        row = table[j] / table[j, j]
        table = table - np.outer(table[:, j], row)
        table[j] = row
    residuals = A[:, 4] - A[:, :4] @ (table[:, 4:] @ A[:, 4])
    expected = np.sqrt(((table[:, 4:] * residuals) ** 2).sum(axis=1).astype(float))
    fit = poafd.regress(X, y, errors="HC0")
    assert_allclose([*fit.standard_errors, fit.intercept_error], expected, 1e-8)


@pytest.mark.parametrize("options", [{}, {"errors": "HC1"}, {"cluster": np.arange(80) % 9}])
@pytest.mark.parametrize("absorb", [None, np.c_[np.arange(80) % 7, np.arange(80) % 4]])
def test_units_change_no_t(data, options, absorb):
    X, y, w = data
    fit = poafd.regress(X, y, weights=w, absorb=absorb, **options)
    far = poafd.regress(
        X * [1e-150, 1, 1e170], y * 1e-100, weights=w * 1e200, absorb=absorb, **options
    )
    assert_allclose([*far.t, far.r2, far.summary().f], [*fit.t, fit.r2, fit.summary().f], 1e-10)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_column_that_depends_on_earlier_ones_is_left_out_and_named(data, dtype, intercept):
    (a, b, c), y, even = data[0].T, data[1], np.arange(80) % 2
    columns = {"a": a, "zero": 0 * a, "sum": a + b, "b": b, "even": even, "odd": 1 - even}
    frame = pd.DataFrame(columns | {"seven": 7 + 0 * a, "c": c}).astype(dtype)
    aliased = ["zero", "b", *["odd"] * intercept, "seven"]
    with pytest.warns(poafd.AccuracyWarning, match=", ".join(f'"{name}"' for name in aliased)):
        fit = poafd.regress(frame, y, intercept=intercept, errors="HC3")
    kept = frame.drop(columns=aliased).to_numpy()
    expected = textbook(kept, y, intercept=intercept, errors="HC3")
    assert fit.aliased == aliased and np.isnan(fit.conf_int()[[1, 3, 6]]).all()
    assert_same(fit, expected)
    assert_allclose(fit.predict(frame), expected.fitted, 1e-9)
    assert fit.test(["a", "b"]).dof[0] == 1


def test_more_columns_than_rows_are_fitted_if_their_rank_leaves_freedom(rng):
    X = rng.standard_normal((10, 3)) @ rng.standard_normal((3, 25))
    with pytest.warns(poafd.AccuracyWarning, match="column 10 and 14 more"):
        fit = poafd.regress(X, y := rng.standard_normal(10))
    assert_same(fit, textbook(X[:, :3], y))


def test_a_constant_column_centres_r2(data):
    X, y, w = data
    fit = poafd.regress(np.insert(X, 1, 3.0, axis=1), y, intercept=False, weights=w)
    usual = poafd.regress(X, y, weights=w)
    assert_allclose(
        [fit.r2, fit.adj_r2, fit.summary().f], [usual.r2, usual.adj_r2, usual.summary().f]
    )
    assert "uncentred" not in repr(fit) and "uncentred" in repr(
        poafd.regress(X, y, intercept=False)
    )


def test_a_fit_without_columns_is_a_mean(data):
    fit = poafd.regress(np.empty((80, 0)), data[1], errors="HC2")
    assert_allclose(
        [fit.intercept, fit.intercept_error], [data[1].mean(), scipy.stats.sem(data[1])]
    )
    assert_allclose(fit.interval(np.empty((1, 0)))[0], fit.summary()[0][-2:])


def test_a_row_of_leverage_one_is_said_to_be_passed_over(data):
    X, y, _ = data
    with pytest.warns(poafd.AccuracyWarning, match="HC3 passes over 1 row of leverage 1"):
        fit = poafd.regress(X := np.c_[X, np.arange(80) == 0], y, errors="HC3")
    assert_allclose(
        fit.standard_errors[:3], poafd.regress(X[1:, :3], y[1:], errors="HC3").standard_errors
    )
    assert np.isnan(fit.influence(X, y).cooks_distance).tolist() == [True] + [False] * 79


def test_a_two_way_covariance_that_is_not_positive_is_said_to_be_so():
    rows, columns = np.arange(16) // 4, np.arange(16) % 4
    with pytest.warns(poafd.AccuracyWarning, match="not positive"):
        fit = poafd.regress(np.empty((16, 0)), (rows + columns) % 2, cluster=[rows, columns])
    assert np.isnan(fit.intercept_error) and fit.covariance(True)[0, 0] < 0
    assert "negative: the two-way estimate of its variance is below zero" in repr(fit)


def test_too_few_clusters_give_no_f(data):
    fit = poafd.regress(*data[:2], cluster=np.arange(80) % 3)
    with pytest.warns(poafd.AccuracyWarning, match="3 clusters are too few for 3 restrictions"):
        assert np.isnan(fit.test([0, 1, 2]).p)
    assert "No F, since 3 clusters" in repr(fit) and fit.test([0, 1]).p > 0


@pytest.mark.slow
@pytest.mark.parametrize("absorbs", [False, True])
def test_intervals_cover_under_clustered_noise(rng, absorbs):
    firm, year, covered = np.repeat(np.arange(60), 8), np.tile(np.arange(8), 60), []
    for _ in range(800):
        x, noise = rng.standard_normal((2, 60, 8)).cumsum(axis=2).reshape(2, -1)
        absorb = [firm, year] if absorbs else None
        fits = (
            poafd.regress(x[:, None], x + noise, absorb=absorb, cluster=c) for c in (firm, None)
        )
        covered.append([abs(fit.coef[0] - 1) < np.ptp(fit.conf_int()) / 2 for fit in fits])
    clustered, classical = np.mean(covered, axis=0)
    assert 0.92 < clustered < 0.97 and classical < 0.85


LABELS = np.arange(80) % 8
REFUSED = [
    ({"cluster": np.zeros(80)}, "only one cluster"),
    ({"cluster": [LABELS, np.zeros(80)]}, "only one cluster"),
    ({"cluster": LABELS, "weights": 1.0 * (LABELS == 0)}, "only one cluster"),
    ({"cluster": np.c_[LABELS, LABELS, LABELS]}, "one or two ways"),
    ({"cluster": LABELS, "errors": "HC1"}, "takes the place of errors"),
    ({"cluster": LABELS[1:]}, "X has 80 rows, but cluster has 79 labels"),
    ({"cluster": LABELS[1:].tolist()}, "X has 80 rows, but cluster has 79 labels"),
    (
        {"absorb": pd.Series(LABELS, index=np.arange(80)[::-1])},
        "X and absorb have different indexes",
    ),
    ({"cluster": "aa"}, r"cluster has 'aa', which is no column .*did you mean 'a'"),
    ({"absorb": ["a", "firm"]}, "absorb has 'firm', which is no column"),
    ({"weights": "hours"}, "weights has 'hours', which is no column"),
    ({"weights": np.ones(3)}, "X has 80 rows, but weights has 3"),
    ({"weights": -np.ones(80)}, "must be finite and not negative"),
    ({"weights": np.arange(80) < 4}, "no degrees of freedom left: 4 rows"),
    ({"weights": np.full(80, np.nan)}, r"no row to fit.* weights \(80\)"),
    ({"absorb": np.arange(80)}, "alone in a level"),
    ({"absorb": [np.arange(80) // 2, (np.arange(80) + 1) // 2 % 40]}, "no degrees of freedom left"),
    ({"absorb": LABELS, "errors": "HC3"}, "cannot be used with absorb"),
    (
        {"absorb": np.where(LABELS, LABELS, np.nan), "missing": "raise"},
        "absorb has NaN .* at row 0",
    ),
    ({"lags": 2}, 'lags belongs to errors="HAC"'),
    ({"errors": "HAC"}, "needs lags"),
    ({"errors": "HAC", "lags": 80}, "less than the 80 rows"),
    ({"errors": "HAC", "lags": -1}, "at least 0"),
    ({"errors": "robust"}, "errors must be one of"),
]


@pytest.mark.parametrize(("options", "cause"), REFUSED)
def test_a_bad_option_is_refused_with_its_cause(data, options, cause):
    with pytest.raises(ValueError, match=cause):
        poafd.regress(pd.DataFrame(data[0], columns=list("abc")), data[1], **options)


@pytest.mark.parametrize("absorb", [None, LABELS])
def test_bad_data_is_refused_with_its_cause(data, absorb):
    X, y, _ = data
    for x, target, cause in [
        (X * 1j, y, "real data"),
        (X, np.c_[y, y], "y has 2 columns"),
        (X[:, 0], y, "two axes"),
        (X, y[1:], "80 rows, but y has 79"),
        (X, np.r_[np.inf, y[1:]], r"y has an infinity \(inf\) at row 0"),
        (X * np.nan, y, "no row to fit"),
        (poafd.Polynomial(X), y, "Polynomial"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            poafd.regress(x, target, absorb=absorb)
    with pytest.raises(ValueError, match="X has NaN or a missing value at row 1, column 0"):
        poafd.regress(np.where(X[1, 0] == X, np.nan, X), y, absorb=absorb, missing="raise")
    with pytest.raises(ValueError, match="no row to fit"):
        poafd.regress(X[:0], y[:0], absorb=None if absorb is None else absorb[:0])


def test_a_bad_question_to_a_fit_is_refused_with_its_cause(data):
    X, y, w = data
    fit, within = poafd.regress(X, y, weights=w), poafd.regress(X, y, absorb=LABELS)
    for ask, cause in [
        (lambda: fit.conf_int(95), "between 0 and 1"),
        (lambda: fit.interval(X, "prediction"), "kind must be one of"),
        (lambda: fit.interval(X[:, :2]), "X has 2 columns"),
        (lambda: fit.test(3), "no term 3"),
        (lambda: fit.test([]), "has no term"),
        (lambda: fit.test([1.0, -1.0, 0.0]), "for R, give q too"),
        (lambda: fit.test([0, 1, 0]), "a column twice"),
        (lambda: fit.test(R=[1, 0]), "columns of R"),
        (lambda: fit.test([[1, 0]]), "columns of R"),
        (lambda: fit.test([[1, 0, 0], [2, 0, 0]]), "follows from the others"),
        (lambda: fit.test([[1, 0, 0]], [1, 2]), "length of q"),
        (lambda: fit.influence(X, y), "same weights"),
        (lambda: fit.influence(X, y[::-1], weights=w), "that were fitted"),
        (lambda: fit.influence(X[1:], y[1:], weights=w[1:]), "the 80 rows of the fit"),
        (lambda: fit.predict(X, absorb=LABELS), "absorbed nothing"),
        (lambda: within.predict(X), "pass the labels"),
        (lambda: within.interval(X), "interval cannot be used with absorb"),
        (lambda: within.influence(X, y), "influence cannot be used with absorb"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            ask()


def test_clustered_errors_that_are_only_rounding_get_a_warning(rng):
    group, y = np.arange(40) % 4, rng.standard_normal(40)
    with pytest.warns(poafd.AccuracyWarning, match="column 0, column 1, column 2 are only round"):
        poafd.regress(np.eye(4)[group][:, 1:], y, cluster=group)
    with pytest.raises(ValueError, match="cluster is empty"):
        poafd.regress(y[:, None], y, cluster=[])


def test_a_constant_target_has_no_r2_beside_a_constant_column(rng):
    X = np.c_[rng.standard_normal(30), np.full(30, 0.3)]
    assert np.isnan(poafd.regress(X, np.full(30, 0.7), intercept=False).r2)
