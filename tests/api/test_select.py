"""`select` and `rivals`, against enumeration and planted terms."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.sparse as sp
from oracles import assert_close, correlated, gaussian
from regression_oracle import assert_same_fit, augmented

import poafd


def rss(A, b, columns):
    own = A[:, list(columns)]
    return np.linalg.norm(b - own @ np.linalg.lstsq(own, b, rcond=None)[0]) ** 2


@pytest.mark.parametrize("seed", range(32))
def test_it_finds_the_subset_of_least_score_whatever_the_options(seed):
    rng = np.random.default_rng(seed)
    has = dict(
        zip(
            ["intercept", "weights", "groups", "share", "complex", "roles", "cap"],
            rng.random(7) < 0.5,
            strict=True,
        )
    )
    X = correlated(rng, 50, 9, 0.8, complex if has["complex"] else float) + 2
    y = X @ (gaussian(rng, 9) * (rng.random(9) < 0.5)) + 0.3 * gaussian(rng, 50)
    model = {
        "intercept": has["intercept"],
        "weights": rng.uniform(0.1, 9, 50) if has["weights"] else None,
    }
    A, b = augmented(X, y, **model, ridge=0)
    labels = np.array([0, 1, 2, 2, 2, 3, 4, 4, 5] if has["groups"] else range(9))
    forced, barred = ([0], [1]) if has["roles"] else ([], [])
    units = [np.flatnonzero(labels == label).tolist() for label in set(labels) - {*forced, *barred}]
    most, n = 3 if has["cap"] else 9, 9 - len(barred)

    def score(columns):
        k, left = len(columns), rss(A, b, columns)
        if has["share"]:
            return left / rss(A, b, []) + 0.003 * k
        return 50 * np.log(left) - 50 * np.log(1 - k / 50) * (2 * np.log(n) + np.log(50) / 2)

    flags = itertools.product([0, 1], repeat=len(units))
    subsets = ([*forced, *itertools.chain(*itertools.compress(units, own))] for own in flags)
    expected = min((columns for columns in subsets if len(columns) <= most), key=score)
    fit = poafd.select(
        X,
        y,
        **model,
        include=forced,
        exclude=barred,
        groups=labels if has["groups"] else None,
        min_share=0.003 if has["share"] else None,
        max_terms=most if has["cap"] else None,
    )
    assert sorted(fit.support) == sorted(expected)
    assert_close(fit.coef[expected], np.linalg.lstsq(A[:, expected], b, rcond=None)[0], 1e-10)
    assert fit.stop_reason == ("max_terms" if has["cap"] and len(expected) == 3 else "criterion")


def test_every_kind_of_input_gives_the_same_fit(rng):
    X, weights = correlated(rng, 300, 30, 0.8) + 20, 1 + rng.random(300)
    y = 7 + X[:, [3, 4, 20]] @ [2, -2, 1] + 0.3 * gaussian(rng, 300)
    rows = poafd.Accumulator()
    rows.update(X, y, weights=weights)
    dense = poafd.select(X, y, weights=weights)
    assert sorted(dense.support) == [3, 4, 20]
    padded = np.r_[X, np.full((1, 30), np.nan)], np.r_[y, 0]
    for fit in (
        rows.select(),
        poafd.select(sp.csr_array(X), y, weights=weights),
        poafd.select(pd.DataFrame(X), y, weights=weights),
        poafd.select(*padded, weights=np.r_[weights, 1], missing="drop"),
        poafd.select(pytest.importorskip("dask.array").from_array(X, (70, 30)), y, weights=weights),
        poafd.best_subsets(X, y, weights=weights, intercept=True, criterion="ric").best,
        pickle.loads(pickle.dumps(dense)),
    ):
        assert_same_fit(fit, dense, 1e-9)
        pd.testing.assert_frame_equal(fit.rivals().to_pandas(), dense.rivals().to_pandas())


def planted(seed, m, n, terms, noise):
    rng = np.random.default_rng(seed)
    X, support = gaussian(rng, (m, n)), rng.choice(n, terms, replace=False)
    return X, X[:, support].sum(axis=1) + noise * gaussian(rng, m), sorted(support)


@pytest.mark.parametrize(
    "shape",
    [(120, 300, 16, 0.1), (2000, 60, 40, 1), (1500, 300, 45, 1), (200, 300, 0, 1)],
    ids=["equal effects", "most columns", "many terms", "noise"],
)
def test_it_finds_planted_terms(shape):
    problems = (planted(seed, *shape) for seed in range(5))
    # Any criterion lets in a chance column now and then.
    assert sum(sorted(poafd.select(X, y).support) == true for X, y, true in problems) >= 4


def test_few_rows_of_wide_noise_are_rarely_fitted():
    sizes = [len(poafd.select(*planted(seed, 12, 60, 0, 1)[:2]).support) for seed in range(60)]
    assert np.count_nonzero(sizes) <= 12 and np.mean(sizes) < 0.5


def test_it_finds_cosines_that_forward_selection_misses():
    cosines, missed = scipy.fft.idct(np.eye(256), axis=0, norm="ortho"), 0
    for rng in map(np.random.default_rng, range(6)):
        X, support = cosines[rng.choice(256, 64, replace=False)], rng.choice(256, 22, replace=False)
        y = X[:, support] @ gaussian(rng, 22)
        missed += poafd.solve(X, y, max_terms=32).residual_norm > 1e-9
        assert sorted(poafd.select(X, y, intercept=False).support) == sorted(support)
    assert missed


def test_it_stops_near_the_size_of_least_error_where_coefficients_fall_geometrically(rng):
    X, coef = gaussian(rng, (100, 200)), 0.8 ** np.arange(200)
    y = X @ coef + 1e-3 * gaussian(rng, 100)
    errors = [
        np.linalg.norm(coef - np.r_[np.linalg.lstsq(X[:, :k], y, rcond=None)[0], np.zeros(200 - k)])
        for k in range(1, 90)
    ]
    fit = poafd.select(X, y)
    assert 25 <= len(fit.support) <= 40 and np.linalg.norm(fit.coef - coef) < 3 * min(errors)


def test_the_sum_of_the_weights_does_not_matter(rng):
    X, y, support = planted(0, 1000, 23, 3, 1)
    weights = rng.uniform(500, 1500, 1000)
    for scale in 1, 1e-9:
        assert sorted(poafd.select(X, y, weights=scale * weights).support) == support


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(5))
def test_an_exact_fit_keeps_no_column_whose_coefficient_is_rounding(seed, dtype):
    X = gaussian(np.random.default_rng(seed), (3000, 25))
    X[:, 1] = X[:, 0] + 1e-3 * X[:, 1]
    X[:, 5] += 1000
    y = X[:, [0, 1, 5]] @ [1000, -1000, 1] - 1000
    fit = poafd.select(X.astype(dtype), y.astype(dtype))
    assert sorted(fit.support) == [0, 1, 5]
    assert [row.drop_cost for row in fit.rivals()] == [np.inf] * 3


@pytest.mark.parametrize("shape", [(0, 3), (1, 3), (2, 3), (5, 0), (5, 1)])
@pytest.mark.parametrize("intercept", [False, True])
def test_nothing_is_chosen_where_there_is_nothing_to_explain(rng, shape, intercept):
    fit = poafd.select(
        gaussian(rng, shape), np.full(shape[0], 3.0 * intercept), intercept=intercept
    )
    assert len(fit.support) == len(fit.rivals()) == 0


def test_rivals_name_factors_and_twins_and_keep_names_as_text(rng):
    frame = pd.DataFrame({"cm": gaussian(rng, 200), "age": gaussian(rng, 200)})
    frame["<b>in</b>"] = (frame.cm / 2.54).round(2)
    frame["town"] = pd.Categorical(rng.choice([*"abc"], 200))
    y = 5 * frame.cm + 2 * frame.town.cat.codes + 0.001 * gaussian(rng, 200)
    fit = poafd.select(frame, y)
    table = fit.rivals()
    assert [row.name for row in table] == ["cm", "town"] and table[0].rival == "<b>in</b>"
    twin = poafd.solve(frame[["<b>in</b>", "town"]], y, intercept=True)
    assert table[0].swap_cost == pytest.approx((twin.residual_norm / fit.residual_norm) ** 2 - 1)
    assert "<b>in</b>" in repr(table) and "&lt;b&gt;in" in table._repr_html_()
    (alone,) = poafd.select(frame[["cm"]], y).rivals()
    assert alone.rival is None and np.isnan(alone.swap_cost)
    for other in twin, fit.at(1), poafd.best_subsets(frame, y)[1]:
        with pytest.raises(ValueError, match="has kept no rivals"):
            other.rivals()


def test_progress_ends_with_the_model_and_can_end_the_search():
    (X, y, support), seen = planted(0, 100, 50, 3, 0.1), []
    poafd.select(X, y, progress=seen.append)
    assert (sorted(seen[-1].columns), seen[-1].done) == (support, 1)
    with pytest.raises(ZeroDivisionError):
        poafd.select(X, y, progress=lambda step: 1 / 0)


def test_it_refuses_what_it_cannot_serve(rng):
    X, rows = gaussian(rng, (9, 3)), poafd.Accumulator()
    with pytest.raises(ValueError, match="y has 3 columns, and select takes one"):
        poafd.select(X, X)
    with pytest.raises(ValueError, match="min_share takes the place of criterion"):
        poafd.select(X, X[:, 0], criterion="ric", min_share=0.1)
    rows.update(X, X[:, 0])
    with pytest.raises(ValueError, match="ridge cannot be used with select"):
        rows.select(ridge=1)
