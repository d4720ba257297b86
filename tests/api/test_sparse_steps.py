"""Sparse columns that barely overlap take steps of their own, which choose as the dense ones do."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import assert_close, gaussian

import poafd


def band(rng, dtype):
    offsets = np.arange(-6, 7)
    taps = np.exp(-0.5 * (offsets / 2) ** 2) * (np.exp(1j * offsets) if dtype is complex else 1)
    return sp.diags(taps, offsets, shape=(1200, 1200)) @ sp.diags(rng.uniform(0.5, 2, 1200))


def scattered(rng, dtype):
    places = rng.integers(0, 700, 6000), np.repeat(np.arange(1500), 4)
    return sp.coo_array((gaussian(rng, 6000, dtype), places), shape=(700, 1500))


def with_full_columns(rng, dtype):
    full = gaussian(rng, (1200, 2), dtype) + [0, 1000]
    return sp.hstack([band(rng, dtype), sp.coo_array(full)])


def with_twins(rng, dtype):
    X = sp.csc_array(band(rng, dtype))
    return sp.hstack([X, X[:, :600], 0 * X[:, :5]])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("noise", [0.1, 1e-7])
@pytest.mark.parametrize("matrix", [band, scattered, with_full_columns, with_twins])
def test_they_give_the_fit_of_the_dense_matrix(rng, matrix, noise, dtype):
    X = sp.csc_array(matrix(rng, dtype))
    (m, n), dense = X.shape, X.toarray()
    Y = dense[:, [*rng.choice(n, 30), n - 1]] @ gaussian(rng, (31, 2), dtype)
    Y += noise * gaussian(rng, Y.shape, dtype)
    for function, y, options in [
        (poafd.solve, Y[:, 0], {"include": [40, 41]}),
        (poafd.solve, Y[:, 0], {"intercept": True, "weights": rng.uniform(0.5, 2, m)}),
        (poafd.solve, Y[:, 0], {"rule": "omp"}),
        (poafd.solve_joint, Y, {"intercept": True}),
        (poafd.solve_many, Y, {}),
    ]:
        fit, expected = (function(given, y, max_terms=50, **options) for given in (X, dense))
        assert_close(fit.coef, expected.coef, 1e-9)
        if function is not poafd.solve_many:
            assert fit.support.tolist() == expected.support.tolist()


def test_groups_of_them_enter_together(rng):
    X, y, groups = band(rng, float), rng.standard_normal(1200), np.arange(1200) // 3
    fit, expected = (poafd.solve(A, y, max_terms=30, groups=groups) for A in (X, X.toarray()))
    assert fit.support.tolist() == expected.support.tolist()
