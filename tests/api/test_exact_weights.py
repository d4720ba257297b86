"""Weights cost no digits: they round no entry, and so break no exact dependence."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import assert_close, exact_solution

import poafd


def streamed(X, y, weights):
    rows = poafd.Accumulator()
    rows.update(X, y, weights=weights)
    return rows


IN_MEMORY = {
    "min_norm": lambda X, y, **options: poafd.min_norm(X, y, **options).coef,
    "complex": lambda X, y, **options: poafd.min_norm(1j * X, 1j * y, **options).coef,
    "sparse": lambda X, y, **options: poafd.min_norm(sp.csr_array(X), y, **options).coef,
    "stack": lambda X, y, **options: poafd.min_norm(np.array([X, X]), y, **options).coef[1],
    "solve": lambda X, y, **options: poafd.solve(X, y, **options).coef,
    "sparse-solve": lambda X, y, **options: poafd.solve(sp.csc_array(X), y, **options).coef,
}
FITS = IN_MEMORY | {
    "many": lambda X, y, **options: poafd.solve_many(X, np.tile(y, (6, 1)).T, **options).coef[:, 5],
    "streamed": lambda X, y, weights, **options: streamed(X, y, weights).min_norm(**options).coef,
    "streamed-solve": lambda X, y, weights, **options: (
        streamed(X, y, weights).solve(**options).coef
    ),
}


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("fit", FITS)
def test_a_ridge_fit_of_parts_and_their_total_is_that_of_repeated_rows(
    rng, fit, is_weighted, intercept
):
    a, b = rng.integers(0, 10**8, (2, 120)).astype(float)
    X, y = np.c_[a, b, a + b], np.round(a - b / 2 + 1e7 * rng.normal(size=120))
    counts = rng.integers(1, 4, 120) if is_weighted else np.ones(120, int)
    A = np.r_[np.repeat(np.c_[X, np.ones(120)], counts, axis=0), np.eye(3, 4)]
    expected = exact_solution(A[:, : 3 + intercept], np.r_[np.repeat(y, counts), 0, 0, 0])[:3]
    weights = counts if is_weighted else None
    assert_close(FITS[fit](X, y, weights=weights, ridge=1, intercept=intercept), expected, 1e-9)


@pytest.mark.parametrize("fit", IN_MEMORY)
def test_wampler5_keeps_every_digit_under_weights(reference_data, fit):
    y, x = np.loadtxt(reference_data("nist/Wampler5.dat"), skiprows=60).T
    X = np.vander(x, 6, increasing=True)
    # The first row's weight is shared with a copy, and a further row has none.
    X, y = np.r_[X, X[:1], 7 * X[-1:]], np.r_[y, y[0], 5]
    for whole, shares in (2, [2, 0]), (3, [1, 2]):
        weights = np.r_[shares[0], np.full(20, whole), shares[1], 0]
        np.testing.assert_allclose(IN_MEMORY[fit](X, y, weights=weights), 1, rtol=1e-15)
