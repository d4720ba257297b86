"""`regress_by` and `rolling` against the plugins of polars: their speed, memory and errors."""

from fractions import Fraction
from functools import partial

import numpy as np
import polars as pl
import polars_ds
import polars_ols  # noqa: F401 (it registers the namespace `least_squares`)
from peaks import extra_memory, in_fresh_process
from problems import assert_near
from timing import RACE, alternate, main, print_header, print_row, race, readable

import poafd

NAMES = ["a", "b", "c"]


def frame_of(rows):
    """Correlated regressors, and shuffled groups of about 100 rows, whose sizes differ tenfold."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, 3)) + rng.normal(size=(rows, 1)) + [0, 1, 5]
    shares = rng.uniform(1, 3.2, rows // 100) ** 2
    group = rng.choice(len(shares), rows, p=shares / shares.sum())
    columns = dict(zip(NAMES, X.T.copy(), strict=True))
    return pl.DataFrame(columns | {"y": X @ [1, 2, 3] + rng.normal(size=rows), "group": group})


def ours(frame, window, names=NAMES):
    if window == "groups":
        return poafd.regress_by(frame.select(*names, "y", "group"), "y", "group")
    return poafd.rolling(frame.select(*names, "y"), "y", window)


def by_polars_ds(frame, window, names=NAMES):
    options = {"target": "y", "add_bias": True}
    if window == "groups":
        fit = polars_ds.lin_reg(*names, solver="cholesky", **options)
        return frame.group_by("group").agg(fit=fit).sort("group")["fit"]
    if window is None:
        fit = polars_ds.recursive_lin_reg(*names, start_with=len(names) + 2, **options)
    else:
        fit = polars_ds.rolling_lin_reg(*names, window_size=window, **options)
    return frame.select(fit=fit)["fit"].struct.field("coeffs")


def by_polars_ols(frame, window, names=NAMES):
    target, options = pl.col("y").least_squares, {"add_intercept": True, "mode": "coefficients"}
    if window == "groups":
        fit = target.ols(*names, solve_method="chol", **options)
        return frame.group_by("group").agg(fit=fit).sort("group")["fit"]
    fit = target.rolling_ols(*names, window_size=window or len(frame), **options)
    return frame.select(fit=fit)["fit"]


def slopes(fits):
    """Of the first regressor."""
    if isinstance(fits, poafd.Regressions):
        return fits.coef[:, 0]
    return (fits.list.first() if fits.dtype == pl.List else fits.struct[0]).to_numpy()


PROBLEMS = {
    "a million rows in 10000 groups": "groups",
    "a million rows, windows of 60": 60,
    "a million rows, windows of 1250": 1250,
    "a million rows, expanding": None,
}


def speed():
    def check(mine, theirs):
        assert_near(slopes(mine)[-5000:], slopes(theirs)[-5000:], 1e-6)

    frame, calls = frame_of(1_000_000), {"polars-ds": by_polars_ds, "polars-ols": by_polars_ols}
    print_header("problem", *RACE)
    for label, window in PROBLEMS.items():
        peers = {name: partial(call, frame, window) for name, call in calls.items()}
        print_row(label, *race(partial(ours, frame, window), peers, check))


def memory_beyond_results(window):
    """As a share of the input."""
    frame, kept = frame_of(2_000_000), []
    ours(frame_of(20_000), window)
    extra = extra_memory(lambda: kept.append(ours(frame, window)))
    columns = 5 if window == "groups" else 4
    return max(extra - 11 * 8 * len(kept[0]), 0) / (8 * columns * len(frame))


def growth():
    small, large = frame_of(300_000), frame_of(3_000_000)
    print_header("problem", "300000 rows", "ten times as many", "memory beyond the results")
    for label, window in ("groups", "groups"), ("windows of 1250", 1250), ("expanding", None):
        times = alternate(partial(ours, small, window), partial(ours, large, window))
        share = in_fresh_process(memory_beyond_results, window)
        print_row(label, *map(readable, times), f"{share:.0%} of the input")


def exact_slopes(x, y, window):
    """In rational arithmetic, where subtracting a row does no harm."""
    x, y = (np.array(list(map(Fraction, values))) for values in (x, y))
    totals = (np.cumsum([0, *terms]) for terms in (x, y, x * x, x * y))
    sx, sy, sxx, sxy = (total[window:] - total[:-window] for total in totals)
    return ((window * sxy - sx * sy) / (window * sxx - sx * sx)).astype(float)


def hard_series(rows):
    rng = np.random.default_rng(1)
    noise, steps, returns = rng.normal(size=(3, rows))
    prices, seconds = 60_000 + np.cumsum(0.01 * steps), 1.7e9 + np.arange(rows)
    spoilt = np.where(np.arange(rows) == 100, 1e9, returns)
    return {
        "price levels near 60000, in steps of a cent": (prices, 1.5 * prices + 0.01 * noise, 0),
        "a trend in Unix seconds": (seconds, 0.1 * np.arange(rows) + noise, 0),
        "after one bad tick of 1e9 has left": (spoilt, 2 * returns + noise, 101),
    }


def errors(window=60):
    from statsmodels.regression.rolling import RollingOLS

    print_header("largest error of a slope", "ours", "polars-ds", "polars-ols", "`RollingOLS`")
    for label, (x, y, first) in hard_series(20_000).items():
        frame, exact = pl.DataFrame({"a": x, "y": y}), exact_slopes(x, y, window)
        found = [slopes(call(frame, window, ["a"])) for call in (ours, by_polars_ds, by_polars_ols)]
        model = RollingOLS(y, np.c_[x, np.ones(len(x))], window)
        found.append(model.fit(params_only=True).params[:, 0])
        misses = (abs(own[window - 1 :] / exact - 1)[first:] for own in found)
        print_row(label, *(f"{np.nanmax(miss):.1g}" for miss in misses))


def short_rank():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20_000, 30, 4)), rng.normal(size=(20_000, 30))
    rare, levels = X.copy(), X.copy()
    rare[..., 3] = rng.random(y.shape) < 0.02
    levels[..., 2] = rng.random(y.shape) < 0.5
    levels[..., 3] = 1 - levels[..., 2]
    print_header("`min_norm` on 20000 members of 30 × 4", "time", "of full rank", "times as long")
    for label, stack, intercept in [
        ("a 2% indicator", rare, False),
        ("two indicators that sum to the intercept", levels, True),
    ]:
        times = alternate(*(partial(poafd.min_norm, A, y, intercept=intercept) for A in (stack, X)))
        print_row(label, *map(readable, times), f"{times[0] / times[1]:.1f}")


if __name__ == "__main__":
    main(speed, errors, growth, short_rank)
