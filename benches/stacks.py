"""Stacks against NumPy's batched normal equations, and what the regression options cost."""

from functools import partial

import numpy as np
from problems import assert_near, gaussian, targets
from timing import alternate, print_header, print_row, readable

import poafd


def normal_equations(X, Y):
    return np.linalg.solve(X.swapaxes(1, 2) @ X, X.swapaxes(1, 2) @ Y)


def masked_in_a_batch(X, Y):
    known = ~np.isnan(Y.T)
    masked = X.T * known[:, None, :]
    return np.linalg.solve(masked @ X, (np.where(known, Y.T, 0) @ X)[..., None])[..., 0].T


def masked_in_one_product(X, Y):
    n, known = X.shape[1], ~np.isnan(Y)
    grams = known.T.astype(float) @ (X[:, :, None] * X[:, None, :]).reshape(len(X), -1)
    sides = np.where(known, Y, 0).T @ X
    return np.linalg.solve(grams.reshape(-1, n, n), sides[..., None])[..., 0].T


def stacks():
    print_header("stack", "`min_norm`", "ratio", "`lstsq`", "ratio")
    for count, m, n in [(100_000, 20, 3), (20_000, 60, 10), (2000, 300, 30)]:
        X, Y = gaussian(count * m, n).reshape(count, m, n), gaussian(count, m, seed=1)[..., None]
        sides = [partial(call, X, Y) for call in (poafd.min_norm, poafd.lstsq, normal_equations)]
        assert_near(sides[0]().coef, sides[2](), 1e-12)
        assert_near(sides[1]()[0], sides[2](), 1e-12)
        *ours, theirs = alternate(*sides, budget=4)
        cells = [cell for time in ours for cell in (readable(time), f"**{theirs / time:.1f}×**")]
        print_row(f"{count} of {m} × {n}", *cells)


def gaps():
    X, Y = gaussian(40, 12), gaussian(40, 20_000, seed=1)
    Y[np.random.default_rng(0).random(Y.shape) < 0.1] = np.nan
    mine = partial(poafd.min_norm, X, Y, missing="drop")
    peers = [partial(peer, X, Y) for peer in (masked_in_a_batch, masked_in_one_product)]
    for peer in peers:
        assert_near(mine().coef, peer(), 1e-12)
    ours, *theirs = alternate(mine, *peers, budget=6)
    print_header("targets with gaps", "ours", "Gram matrices in a batch", "from one product")
    ratios = (f"**{time / ours:.1f}×**" for time in theirs)
    print_row("40 × 12, 20000 targets, a tenth missing", readable(ours), *ratios)


def options():
    X = gaussian(100_000, 100)
    y, weights = targets(X), np.random.default_rng(0).uniform(0.1, 2, len(X))
    given = {
        "intercept": True,
        "weights": weights,
        "ridge": 1.0,
        "missing": "drop",
        "covariance": True,
    }
    sides = [partial(poafd.min_norm, X, y, **{name: value}) for name, value in given.items()]
    plain, *times = alternate(partial(poafd.min_norm, X, y), *sides, rounds=9, batch=0.15)
    print_header("option of `min_norm` on 100000 × 100", "change in time")
    for name, time in zip(given, times, strict=True):
        print_row(f"`{name}`", f"{time / plain - 1:+.0%}")


if __name__ == "__main__":
    stacks()
    gaps()
    options()
