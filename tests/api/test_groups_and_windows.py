"""Each fit of `regress_by` and `rolling` is the regression on its rows."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
from oracles import conditioned, exact_solution, gaussian

import poafd

FIELDS = ("coef", "standard_errors", "intercept", "intercept_error", "r2", "sigma", "n_rows")
quiet = pytest.mark.filterwarnings("ignore::poafd.AccuracyWarning")


def by_lapack(X, y, weights=None, intercept=True):
    """The `FIELDS` of one fit, for columns that are clearly dependent or clearly not."""
    weights = np.ones(len(y)) if weights is None else weights
    used = (weights > 0) & ~np.isnan(np.c_[X, y]).any(axis=1)
    X, y, roots, n = X[used].astype(float), y[used], np.sqrt(weights[used]), X.shape[1]
    if not len(y):
        return [np.full(n, np.nan)] * 2 + [np.nan] * 4 + [0]
    A, b, kept = np.c_[np.ones(len(y)), X] * roots[:, None], y * roots, [0] * intercept
    for j in range(1, n + 1):
        if np.linalg.matrix_rank(A[:, [*kept, j]], 1e-9) > len(kept):
            kept.append(j)
    inverse, dof = np.linalg.pinv(A[:, kept]), len(y) - len(kept)
    rss = np.sum((b - A[:, kept] @ (inverse @ b)) ** 2)
    sigma = np.sqrt(rss / dof) if dof else np.nan
    coef, errors = np.full((2, n + 1), np.nan)
    coef[0] = errors[0] = 0
    coef[kept], errors[kept] = inverse @ b, sigma * np.linalg.norm(inverse, axis=1)
    is_centred = intercept or any(np.ptp(X[:, j - 1]) == 0 for j in kept)
    total = np.sum((b - is_centred * roots * np.average(y, weights=roots**2)) ** 2)
    r2 = np.nan if is_centred and len(y) == 1 else 1 - rss / total
    return [coef[1:], errors[1:], coef[0], errors[0], r2, sigma, len(y)]


def assert_fit(fits, k, expected, rtol=1e-8):
    for name, value in zip(FIELDS, expected, strict=True):
        found = getattr(fits, name)[k]
        np.testing.assert_allclose(found, value, rtol, 1e-3 * rtol, err_msg=f"{name} of fit {k}")


def bits(fits, rows=slice(None)):
    return [getattr(fits, name)[rows].tobytes() for name in FIELDS]


def table(rng, m, has_gaps=True):
    """A level, a rare indicator, a pair of indicators that sum to one, and a long run of gaps."""
    side = rng.random(m) < 0.5
    X = np.c_[5 + gaussian(rng, m), rng.random(m) < 0.06, side, ~side, gaussian(rng, m)]
    y, weights = X @ np.arange(5.0) + gaussian(rng, m), rng.integers(0, 8, m) / 3
    if has_gaps:
        X[rng.random(m) < 0.05, 4] = y[rng.random(m) < 0.05] = np.nan
        weights[rng.random(m) < 0.03] = y[m // 2 : m // 2 + m // 5] = np.nan
    return X, y, weights


CROSSED = list(itertools.product([True, False], repeat=3))


@quiet
@pytest.mark.parametrize(("intercept", "is_weighted", "has_gaps"), CROSSED)
def test_each_group_gets_the_fit_of_its_rows(rng, intercept, is_weighted, has_gaps):
    X, y, weights = table(rng, 900, has_gaps)
    by, weights = np.floor(rng.pareto(0.7, 900)), weights if is_weighted else np.ones(900)
    by[rng.random(900) < 0.03] = np.nan
    fits = poafd.regress_by(X, y, by, intercept=intercept, weights=weights if is_weighted else None)
    assert fits.keys == np.unique(by[by == by]).tolist()
    for k, rows in enumerate(by == label for label in fits.keys):
        assert_fit(fits, k, by_lapack(X[rows], y[rows], weights[rows], intercept))


@quiet
@pytest.mark.parametrize("kind", ["rows", "expanding", "ticks", "time"])
@pytest.mark.parametrize(("intercept", "is_weighted", "is_grouped"), CROSSED)
def test_each_window_gets_the_fit_of_its_rows(rng, kind, intercept, is_weighted, is_grouped):
    m = 110
    X, y, weights = table(rng, m)
    by, weights = rng.choice([0, 1, 1, 1, np.nan], m) if is_grouped else np.zeros(m), weights
    weights = weights if is_weighted else np.ones(m)
    on = np.cumsum(rng.choice([0, 1, 2, 40], m, p=[0.3, 0.4, 0.27, 0.03])) - 50
    window = {"rows": 13, "expanding": None, "ticks": 17, "time": 4.25}[kind]
    on = {"ticks": on, "time": on / 4}.get(kind)
    options = {"by": by if is_grouped else None, "weights": weights if is_weighted else None}
    fits = poafd.rolling(X, y, window, on=on, min_rows=2, intercept=intercept, **options)
    for i in range(m):
        rows = np.flatnonzero(by[: i + 1] == by[i])
        rows = rows[-(window or m) :] if on is None else rows[on[rows] > on[i] - window]
        expected = by_lapack(X[rows], y[rows], weights[rows], intercept)
        assert_fit(fits, i, [np.nan] * 6 + expected[6:] if expected[6] < 2 else expected)


@pytest.mark.parametrize("n", [0, 2, 7, 45])
@pytest.mark.parametrize("window", [1700, 5000, None, "time"])
def test_long_windows_are_cut_into_parts_without_a_seam(rng, n, window):
    m = 12_000 if n < 45 else 2500
    X, y, weights = gaussian(rng, (m, n)), gaussian(rng, m), rng.random(m)
    y[rng.random(m) < 0.1] = np.nan
    # A burst of rows at one time leaves all at once.
    on = np.cumsum(np.where(abs(np.arange(m) - 4000) < 2500, 0, 1)) if window == "time" else None
    length = 3000 if window == "time" else window
    fits = poafd.rolling(X, y, length, on=on, weights=weights, min_rows=60)
    times = np.arange(m) if on is None else on
    firsts = np.searchsorted(times, times - (length or m), "right")
    usable = np.r_[0, np.cumsum(y == y)]
    assert np.array_equal(fits.n_rows, usable[1:] - usable[firsts])
    for i in [*rng.integers(100, m, 12 if n < 45 else 1), m - 1]:
        rows = slice(firsts[i], i + 1)
        assert_fit(fits, i, by_lapack(X[rows], y[rows], weights[rows]))


def hard_series(rng, m):
    noise = gaussian(rng, m)
    prices, ticks = 1e6 + np.cumsum(0.01 * gaussian(rng, m)), gaussian(rng, m)
    spoilt = 2 * ticks + noise
    ticks[[40, 120]] = 1e12
    return {
        "prices": (prices, 1.5 * prices + 0.01 * noise),
        "seconds": (1.7e9 + np.arange(m), 1e-3 * np.arange(m) + noise),
        "nanoseconds": (1.7e18 + 2.0**20 * np.arange(m), noise),
        "bad tick": (ticks, spoilt),
    }


@pytest.mark.parametrize("window", [3, 60, None])
@pytest.mark.parametrize("name", ["prices", "seconds", "nanoseconds", "bad tick"])
def test_hard_series_keep_their_last_digits(rng, name, window):
    x, y = hard_series(rng, 200)[name]
    fits = poafd.rolling(x[:, None], y, window)
    for i in range((window or 3) - 1, 200):
        rows = slice(i + 1 - (window or i + 1), i + 1)
        expected = exact_solution(np.c_[x, np.ones(200)][rows], y[rows])
        np.testing.assert_allclose([fits.coef[i, 0], fits.intercept[i]], expected, rtol=1e-14)


def awkward(rng):
    """Tables of 24 rows at the edges of what the sums can settle."""
    X, y, ones = gaussian(rng, (24, 3)), gaussian(rng, 24), np.ones(24)
    total, first = X[:, 0] + X[:, 1], np.arange(24) == 0
    for gap in 0, 1e-17, 1e-13, 1e-10, 1e-7, 1e-4:
        yield np.c_[X[:, :2], total + gap * X[:, 2]], y, ones
        yield np.c_[X[:, :2], total + gap * X[:, 2]].astype(np.float32), y, ones
    for scale in 1e-200, 1e-60, 1e60, 1e200:
        yield X * [1, scale, 1], y, ones
        yield X, y * scale, ones
        yield X, y, ones * scale
    yield np.where(first[:, None], 1e18, X), y, np.where(first, 1e-40, 1)
    yield np.where(first[:, None], 1e9, X).astype(np.float32), y, ones
    yield np.c_[X[:, 0], 7 * ones, 1.7e9 + np.arange(24)], y, ones
    yield np.c_[0 * ones, 1e6 + X[:, 0], 1e6 + X[:, 0] + 0.1], y, ones
    yield np.c_[0.3 + 1e-16 * X[:, 0], X[:, 1:]], y, ones
    yield conditioned(rng, 24, 3, 1e8), y, rng.random(24)


@quiet
@pytest.mark.parametrize("intercept", [True, False])
def test_awkward_fits_equal_regress(rng, intercept):
    for X, y, weights in awkward(rng):
        one = poafd.regress(X, y, weights=weights, intercept=intercept)
        options = {"weights": weights, "intercept": intercept}
        for fits in poafd.regress_by(X, y, [0] * 24, **options), poafd.rolling(X, y, 24, **options):
            for name in FIELDS:
                rtol = 1e-7 if "error" in name else 1e-10
                np.testing.assert_allclose(getattr(fits, name)[-1], getattr(one, name), rtol)


@quiet
def test_dependent_columns_stay_out_of_a_long_window(rng):
    X, y = 3 + gaussian(rng, (100_000, 4)), gaussian(rng, 100_000)
    X[:, 2] = 0.1 * X[:, 0] - 0.7 * X[:, 1] + 0.3
    fits, without = poafd.rolling(X, y, None), poafd.rolling(X[:, [0, 1, 3]], y, None)
    assert np.isnan(fits.coef[:, 2]).all()
    np.testing.assert_allclose(fits.coef[5:, [0, 1, 3]], without.coef[5:], 1e-12)


@pytest.mark.parametrize("n", [3, 60])
def test_one_huge_group_among_small_ones(rng, n):
    by = rng.permutation(np.r_[np.zeros(9000, int), np.repeat(np.arange(1, 12), 70)])
    X, y = gaussian(rng, (len(by), n)), gaussian(rng, len(by))
    fits = poafd.regress_by(X, y, by)
    for k in 0, 5:
        one = poafd.min_norm(X[by == k], y[by == k], intercept=True, covariance=True)
        np.testing.assert_allclose(fits.coef[k], one.coef, 1e-10)
        np.testing.assert_allclose(fits.standard_errors[k], one.standard_errors, 1e-10)


@quiet
def test_the_bits_do_not_depend_on_the_threads(rng):
    X, y, weights = table(rng, 40_000)
    by = np.minimum(rng.pareto(0.5, len(y)), 300).astype(int)
    for call in (
        lambda k: poafd.regress_by(X, y, by, weights=weights, n_threads=k),
        lambda k: poafd.rolling(X, y, 50, by=by, min_rows=9, n_threads=k),
        lambda k: poafd.rolling(X, y, 9000, min_rows=9, n_threads=k),
    ):
        assert bits(call(1)) == bits(call(2)) == bits(call(5))


@quiet
def test_a_fit_that_fails_changes_no_other(rng):
    X, y, by = gaussian(rng, (400, 2)), gaussian(rng, 400), np.arange(400) % 20
    groups, windows = poafd.regress_by(X, y, by), poafd.rolling(X, y, 5, by=by)
    X[by == 0], y[by == 1], X[by == 2] = 0, np.nan, X[by == 2] * 1e-300
    y[by == 2] *= 1e300
    spoilt = poafd.regress_by(X, y, by)
    assert np.isnan(spoilt.coef[:3]).all()
    assert bits(spoilt, slice(3, None)) == bits(groups, slice(3, None))
    assert bits(poafd.rolling(X, y, 5, by=by), by > 2) == bits(windows, by > 2)


def test_the_default_of_min_rows(rng):
    X, y = gaussian(rng, (12, 2)), gaussian(rng, 12)
    y[6] = np.nan

    def fitted(*arguments, **options):
        return np.flatnonzero(~np.isnan(poafd.rolling(X, y, *arguments, **options).r2)).tolist()

    assert fitted(5) == [4, 5, 11]
    assert fitted(5, min_rows=4) == fitted(None) == list(range(3, 12))
    assert fitted(None, intercept=False) == list(range(2, 12))
    assert fitted(4, on=np.arange(12)) == [3, 4, 5, 10, 11]


def test_one_warning_counts_the_fits_that_lack_something(rng):
    X, y, by = gaussian(rng, (40, 2)), gaussian(rng, 40), np.repeat(list("abcd"), 10)
    X[10:30, 1], y[30:] = 0, np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        poafd.regress_by(X, y, by)
        poafd.rolling(X, y, 10)
        poafd.rolling(X, y, 35)
        poafd.rolling(X[:, :1], y, 10)
    groups, windows, none = (str(warning.message) for warning in caught)
    assert "2 of 4 fits" in groups and "column 1, in group 'b'" in groups
    assert "1 of 4 fits" in groups and "group 'd'" in groups
    assert "11 of 40 fits" in windows and "row 19" in windows
    assert "no window has 35 usable rows" in none and "the most is 30" in none


X4, Y4 = np.array([[1.0], [2], [4], [8]]), np.array([1.0, 3, 2, 5])
DAYS = np.datetime64("2024-01-01") + np.arange(4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 0}, "window must be an integer of at least 1"),
        ({"window": 2.5}, "window must be an integer"),
        ({"window": -1.0, "on": Y4}, "positive length"),
        ({"window": "0d", "on": DAYS}, "positive length"),
        ({"window": np.timedelta64("NaT"), "on": DAYS}, "positive length"),
        ({"window": "1mo", "on": DAYS}, "fixed length of time"),
        ({"window": "40d", "on": DAYS.astype("M8[M]")}, "months differ"),
        ({"window": "2d"}, "give the times as on="),
        ({"window": "2d", "on": [1, 2, 3, 4]}, "on holds plain numbers"),
        ({"on": DAYS}, "window must be a length of time"),
        ({"on": list("abcd")}, "on must hold times or real numbers"),
        ({"on": [1, 2, 3]}, "length of on is 3, but must be 4"),
        ({"on": [1, 3, 2, 4]}, "on must be sorted, but row 2 is earlier than row 1"),
        ({"on": [3, 1, 2, 4], "by": [0, 1, 0, 1]}, "within each group, but row 2 .* row 0"),
        ({"on": [1, 2, np.nan, 4]}, "no finite time at row 2"),
        ({"window": "1d", "on": np.r_[np.datetime64("NaT"), DAYS[1:]]}, "no finite time at row 0"),
        ({"by": np.arange(3)}, "X has 4 rows, but by has 3"),
        ({"by": [0, 0, np.nan, 0], "missing": "raise"}, "by has NaN .* at row 2"),
        ({"by": "firm"}, "X has no names"),
        ({"min_rows": 4}, "min_rows is 4, but a window has only 3 rows"),
        ({"weights": [1, -1, 1, 1]}, "weights must be finite and not negative, but row 1"),
        ({"weights": [1, 1]}, "length of weights is 2"),
        ({"weights": [1, 1, np.nan, 1], "missing": "raise"}, "weights .* row 2"),
        ({"y": [1, np.nan, 1, 1], "missing": "raise"}, "y has NaN .* at row 1"),
        ({"X": [[1], [2], [np.inf], [3]]}, "X has an infinity .* at row 2, column 0"),
        ({"y": np.ones((4, 2))}, "one target"),
        ({"y": Y4 * 1j}, "real numbers"),
        ({"y": Y4[:3]}, "X has 4 rows, but y has 3"),
        ({"X": Y4}, "X must have two axes"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        poafd.rolling(**({"X": X4, "y": Y4, "window": 3} | options))


def test_a_constant_target_has_no_r2(rng):
    X, y = np.c_[gaussian(rng, 40), np.full(40, 0.3)], np.full(40, 0.7)
    assert np.isnan(poafd.rolling(X, y, 9, intercept=False).r2).all()
    assert np.isnan(poafd.rolling(X[:, :1], y, 9).r2).all()


def test_no_rows_give_no_fits():
    X, y = np.empty((0, 2)), np.empty(0)
    assert poafd.rolling(X, y, 5).coef.shape == poafd.regress_by(X, y, y).coef.shape == (0, 2)


def test_results_are_frozen_and_can_be_pickled():
    fits = poafd.regress_by(X4, Y4, ["b", "a", "b", "a"])
    copy = pickle.loads(pickle.dumps(fits))
    assert (bits(copy), copy.keys) == (bits(fits), ["a", "b"])
    assert repr(copy) == "Regressions(2 groups, coef of shape (2, 1), 0 with NaN)"
    assert not any(getattr(own, name).flags.writeable for own in (fits, copy) for name in FIELDS)
    with pytest.raises(ValueError, match="upgrade poafd"):
        copy.__setstate__((2, {}))
