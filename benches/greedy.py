"""`solve` and `POAFDSelector` against other greedy selections of a given number of columns."""

from functools import partial

import numpy as np
import spams
from fastcan import FastCan
from problems import assert_near, dictionary, gaussian
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import LinearRegression, orthogonal_mp
from timing import RACE, main, print_header, print_row, race

import poafd
from poafd.estimators import POAFDSelector


def peers(X, y, terms):
    """Each gives its columns. Those with an n × n Gram matrix run only where it can pay."""
    F, Y = np.asfortranarray(X), np.asfortranarray(y[:, None])
    omp = partial(orthogonal_mp, F, y, n_nonzero_coefs=terms)
    found = {"`orthogonal_mp`": lambda: np.flatnonzero(omp(precompute=X.shape[0] > X.shape[1]))}
    if X.shape[1] <= 5000:
        found["SPAMS"] = lambda: spams.omp(Y, F, L=terms, numThreads=-1).indices
    return found


def planted(m, n, terms, with_fastcan=False):
    X, rng = dictionary(m, n), np.random.default_rng(3)
    support = rng.choice(n, terms, replace=False)
    y = X[:, support] @ rng.uniform(1, 3, terms) + 0.1 * rng.standard_normal(m) / np.sqrt(m)
    y -= y.mean()
    others = peers(X, y, terms)
    if with_fastcan:
        F = np.asfortranarray(X)
        others["fastcan"] = lambda: FastCan(terms, verbose=0).fit(F, y).indices_

    def check(fit, theirs):
        assert set(fit.support) == set(theirs) == set(support)
        assert_near(fit.coef[support], np.linalg.lstsq(X[:, support], y)[0], 1e-9)

    cells = race(partial(poafd.solve, X, y, max_terms=terms), others, check)
    print_row(f"`solve`, {terms} columns of {m} × {n}", *cells)


def hard(kind, X, terms=50):
    """The sides may choose other columns, so each peer has its residual beside it."""
    X = X / np.linalg.norm(X, axis=0)
    y = X[:, :: X.shape[1] // terms].sum(axis=1) + 1e-3 * gaussian(len(X), 1, X.dtype, 1)[:, 0]

    def check(fit, theirs):
        assert_near(fit.coef[fit.support], np.linalg.lstsq(X[:, fit.support], y)[0], 1e-6)
        left = np.linalg.norm(y - X[:, theirs] @ np.linalg.lstsq(X[:, theirs], y)[0])
        return f"leaves {left / fit.residual_norm:.2f} of our residual"

    cells = race(partial(poafd.solve, X, y, max_terms=terms), peers(X, y, terms), check)
    print_row(f"`solve`, {terms} columns of {len(X)} × {X.shape[1]}, {kind}", *cells)


def solve():
    print_header("problem", *RACE)
    planted(100_000, 100, 20, with_fastcan=True)
    planted(20_000, 500, 50)
    planted(1000, 5000, 50, with_fastcan=True)
    planted(2000, 20_000, 100)
    noise = gaussian(1000, 5000)
    hard("float32", noise.astype(np.float32))
    hard("all correlated by 0.99", 0.1 * noise + gaussian(1000, 1))
    hard("each a small step from the last", noise.cumsum(axis=1))


def selector(m=1000, n=50, terms=10):
    X, rng = gaussian(m, n), np.random.default_rng(0)
    support = np.sort(rng.choice(n, terms, replace=False))
    y = X[:, support] @ rng.uniform(1, 3, terms) + rng.standard_normal(m)
    sequential = SequentialFeatureSelector(LinearRegression(), n_features_to_select=terms)
    others = {
        "fastcan": partial(FastCan(terms, verbose=0).fit, X, y),
        "`SequentialFeatureSelector`": partial(sequential.fit, X, y),
    }

    def check(*selectors):
        for own in selectors:
            assert np.array_equal(own.get_support(indices=True), support)

    print_header("in scikit-learn", *RACE)
    cells = race(partial(POAFDSelector(max_terms=terms).fit, X, y), others, check)
    print_row(f"`POAFDSelector`, {terms} features of {m} × {n}", *cells)


if __name__ == "__main__":
    main(solve, selector)
