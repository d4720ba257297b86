"""Tables with columns like real ones, and an oracle for any regression on them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp


def years(rng, m):
    return [rng.integers(2015, 2021, m)]


def dates(rng, m):
    return [20240201 + rng.integers(0, 28, m)]


def timestamps(rng, m):
    return [1.7e9 + rng.integers(0, 10 ** rng.integers(4, 8), m)]


def money(rng, m):
    return [np.round(rng.lognormal(10, 1, m), 2)]


def parts_and_total(rng, m):
    a, b = rng.integers(0, 10 ** rng.integers(2, 9), (2, m))
    return [a, b, a + b]


def two_units(rng, m):
    inches = rng.normal(68, 4, m)
    return [inches, 2.54 * inches]


def rare_indicators(rng, m):
    return [np.arange(m) == rng.integers(m), rng.random(m) < 0.02]


def all_levels(rng, m):
    return list(np.eye(3)[rng.permutation(m) % 3].T)


def powers(rng, m):
    x = rng.uniform(0, 30, m)
    return [x, x**2, x**3]


def squared_years(rng, m):
    year = rng.integers(2015, 2021, m)
    return [year, year**2]


def interaction(rng, m):
    x, year = rng.standard_normal(m), rng.integers(2015, 2021, m)
    return [year, x, x * year]


def measurements(rng, m):
    return list(rng.standard_normal((2, m)))


# Single precision rounds away what these hold, or cannot tell it from rounding.
DELICATE = [dates, timestamps, squared_years]
COLUMNS = [years, money, parts_and_total, two_units, rare_indicators, all_levels, powers]
COLUMNS += [interaction, measurements, *DELICATE]


@dataclass(frozen=True)
class Table:
    """Numeric columns, followed by all indicators of a factor if there are `levels`."""

    numbers: np.ndarray
    levels: np.ndarray | None
    Y: np.ndarray
    weights: np.ndarray | None
    intercept: bool
    ridge: float

    def rows(self, index, weights=None):
        levels = None if self.levels is None else self.levels[index]
        numbers = self.numbers[index]
        return replace(self, numbers=numbers, levels=levels, Y=self.Y[index], weights=weights)

    @cached_property
    def indicators(self):
        m = len(self.Y)
        if self.levels is None:
            return sp.csr_array((m, 0), dtype=self.numbers.dtype)
        return sp.csr_array((np.ones(m, self.numbers.dtype), (np.arange(m), self.levels)))

    @cached_property
    def sparse(self):
        return sp.csr_array(sp.hstack([sp.csr_array(self.numbers), self.indicators]))

    @cached_property
    def dense(self):
        return np.hstack([self.numbers, self.indicators.toarray()])

    @cached_property
    def roots(self):
        return np.sqrt(np.ones(len(self.Y)) if self.weights is None else self.weights)[:, None]

    def norms(self, residuals):
        return np.linalg.norm((self.roots * residuals).astype(float), axis=0)

    def residuals(self, coef, intercept):
        """In extended precision where there is one, and a bound on their rounding in double."""
        k, coef = self.numbers.shape[1], coef.reshape(len(coef), -1)
        fitted = self.numbers.astype(np.longdouble) @ coef[:k] + self.indicators @ coef[k:]
        sizes = abs(self.numbers) @ abs(coef[:k]) + abs(intercept) + abs(self.Y)
        return self.Y - (fitted + intercept), 8 * np.finfo(float).eps * self.norms(sizes)

    def swept(self, A):
        """Weighted rows, less their fit by the intercept and by the factor with its ridge term."""
        A = np.hstack([A, np.ones((len(A), 1))]).astype(np.longdouble)
        w = self.roots**2
        if self.intercept:
            A[:, :-1] -= A[np.argmax(w), :-1]
        if self.levels is not None:
            sums, counts = self.indicators.T @ (w * A), self.indicators.T @ w
            shrinking = 1 - np.sqrt(self.ridge / np.maximum(counts + self.ridge, 1e-300))
            A -= (shrinking * sums / np.maximum(counts, 1e-300))[self.levels]
        A, ones = self.roots * A[:, :-1], self.roots * A[:, -1:]
        if self.intercept and (self.levels is None or self.ridge):
            A -= ones * (ones.T @ A) / (ones.T @ ones)
        return A.astype(float)

    def least(self, columns=slice(None), cutoff=1e-10):
        """By LAPACK: the root of the least objective, and the singular values of unit columns."""
        A, Y = self.swept(self.numbers[:, columns]), self.swept(self.Y)
        n = A.shape[1]
        A, Y = np.r_[A, np.sqrt(self.ridge) * np.eye(n)], np.r_[Y, np.zeros((n, Y.shape[1]))]
        floors = 1e-5 * self.norms(self.numbers[:, columns]) + 1e-300
        U, s, _ = np.linalg.svd(A / np.maximum(np.linalg.norm(A, axis=0), floors), False)
        U = U[:, s > cutoff]
        return np.linalg.norm(Y - U @ (U.T @ Y), axis=0), s
