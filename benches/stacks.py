"""Stacks against NumPy's batched normal equations."""

from functools import partial

import numpy as np
from problems import assert_near, gaussian
from timing import RACE, main, print_header, print_row, race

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


def stack(count, m, n):
    X, Y = gaussian(count * m, n).reshape(count, m, n), gaussian(count, m, seed=1)[..., None]
    peers = {"normal equations": partial(normal_equations, X, Y)}
    for name, ours in [
        ("min_norm", lambda: poafd.min_norm(X, Y).coef),
        ("lstsq", lambda: poafd.lstsq(X, Y)[0]),
    ]:
        cells = race(ours, peers, partial(assert_near, rtol=1e-12))
        print_row(f"`{name}`, a stack of {count} of {m} × {n}", *cells)


def stacks():
    print_header("problem", *RACE)
    for shape in (100_000, 20, 3), (20_000, 60, 10), (2000, 300, 30):
        stack(*shape)
    X, Y = gaussian(40, 12), gaussian(40, 20_000, seed=1)
    Y[np.random.default_rng(0).random(Y.shape) < 0.1] = np.nan
    peers = {
        "normal equations in a batch": partial(masked_in_a_batch, X, Y),
        "normal equations from one product": partial(masked_in_one_product, X, Y),
    }
    ours = partial(poafd.min_norm, X, Y, missing="drop")
    cells = race(ours, peers, lambda mine, theirs: assert_near(mine.coef, theirs, 1e-12))
    print_row("`min_norm`, 40 × 12, 20000 targets, each a tenth missing", *cells)


if __name__ == "__main__":
    main(stacks)
