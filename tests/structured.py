"""Matrices with the patterns of real data, which random ones lack. Each is made for any shape."""

import numpy as np
from oracles import gaussian, with_spectrum


def constant(rng, m, n):
    return np.full((m, n), rng.choice([1.0, 0.1, 3.0]))


def one_odd_entry(rng, m, n):
    X = np.ones((m, n))
    X[rng.integers(m), rng.integers(n)] = 2
    return X


def block_constant(rng, m, n):
    return gaussian(rng, (3, 4))[np.arange(m) * 3 // m][:, np.arange(n) * 4 // n]


def repeated_columns(rng, m, n):
    distinct = rng.choice([2, max(n // 3, 1)])
    return gaussian(rng, (m, distinct))[:, np.arange(n) % distinct]


def zero_columns_and_rows(rng, m, n):
    return gaussian(rng, (m, n)) * (rng.random(n) < 0.7) * (rng.random((m, 1)) < 0.8)


def indicators(rng, m, n):
    X = np.zeros((m, n))
    for levels in filter(len, np.array_split(np.arange(n), 3)):
        X[np.arange(m), rng.choice(levels, m)] = 1
    return X


def small_integers(rng, m, n):
    rank = rng.choice([min(m, n), max(min(m, n) // 2, 1)])
    return (rng.integers(-2, 3, (m, rank)) @ rng.integers(-1, 2, (rank, n))).astype(float)


def permutation(rng, m, n):
    return np.eye(m, n)[rng.permutation(m)][:, rng.permutation(n)]


def toeplitz(rng, m, n):
    offsets = np.subtract.outer(np.arange(m), np.arange(n))
    second_difference = 2.0 * (offsets == 0) - (abs(offsets) == 1)
    return [second_difference, 0.9 ** abs(offsets), np.cos(0.3 * offsets)][rng.integers(3)]


def kahan(rng, m, n):
    angle = rng.choice([1.2, 1.5])
    return np.sin(angle) ** np.arange(m)[:, None] * (
        np.eye(m, n) - np.cos(angle) * np.triu(np.ones((m, n)), 1)
    )


def vandermonde(rng, m, n):
    return np.vander(np.linspace(rng.choice([-1, 0]), 1, m), n, increasing=True)


def graded_rows(rng, m, n):
    return gaussian(rng, (m, n)) * rng.permutation(np.geomspace(1, 1e-9, m))[:, None]


def graded_columns(rng, m, n):
    return gaussian(rng, (m, n)) * rng.permutation(np.geomspace(1e-8, 1e8, n))


def clustered_values(rng, m, n):
    k = min(m, n)
    values = rng.choice([1.0, 0.01, 0.0], k, p=[0.5, 0.3, 0.2]) * (1 + 1e-14 * rng.random(k))
    return with_spectrum(rng, m, n, np.sort(values)[::-1])


def standardised_dependent(rng, m, n):
    X = 100 + gaussian(rng, (m, n))
    X[:, -1] = X[:, 0] + X[:, min(1, n - 1)]
    return (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-3)


KINDS = [
    constant,
    one_odd_entry,
    block_constant,
    repeated_columns,
    zero_columns_and_rows,
    indicators,
    small_integers,
    permutation,
    toeplitz,
    kahan,
    vandermonde,
    graded_rows,
    graded_columns,
    clustered_values,
    standardised_dependent,
]


def made(rng, kind, shape, dtype):
    """Complex matrices get a power of i for each column and row, which keeps the pattern exact."""
    X, powers = kind(rng, *shape), np.array([1, 1j, -1, -1j])
    if np.dtype(dtype).kind == "c":
        X = X * rng.choice(powers, shape[1])
        X = X if kind is standardised_dependent else X * rng.choice(powers, (shape[0], 1))
    return np.asarray(X, dtype, rng.choice(["C", "F"]))
