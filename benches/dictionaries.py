"""Time selection from dictionaries that are never stored, and sparse steps."""

from functools import partial

import numpy as np
import scipy.fft
import scipy.sparse
from peaks import extra_memory, in_fresh_process
from scipy.sparse.linalg import LinearOperator
from sklearn.preprocessing import PolynomialFeatures
from timing import RACE, alternate, main, once, print_header, print_row, race, readable

import poafd

NARX = "`select`, NARX, 5000 rows, 24 signals, degree 3"
COSINES = "`solve`, 200 of 65536 cosines from 8192 samples, as an operator"


def expect(found, true):
    assert set(found) == set(true), f"it misses {set(true) - set(found)}, and has {len(found)}"


def interacting():
    rng = np.random.default_rng(0)
    Z, true = rng.standard_normal((2000, 3000)), np.sort(rng.choice(3000, (10, 2), replace=False))
    y = (Z[:, true[:, 0]] * Z[:, true[:, 1]]) @ rng.uniform(1, 2, 10) + rng.standard_normal(2000)
    return Z, y, [f"x{a} x{b}" for a, b in true]


def among_pairs(function, Z, y):
    X = poafd.Polynomial(Z, interaction_only=True)
    return poafd.solve(X, y, max_terms=10) if function == "solve" else poafd.select(X, y)


def measured(call, true):
    """The bytes and the seconds of one call, which must find the true terms."""
    out = []
    size = extra_memory(lambda: out.extend(once(call)))
    expect(out[1].names, true)
    return size, out[0]


def measured_pairs(function):
    Z, y, true = interacting()
    call = partial(among_pairs, function, Z, y)
    return measured(call, true)[0], *alternate(call, lambda: Z.T @ Z)


def pairs():
    for function in "solve", "select":
        size, ours, gram = in_fresh_process(measured_pairs, function)
        print_row(
            f"`{function}`, 10 of the 4.5 million pairs of 3000 features, 2000 rows",
            readable(ours),
            f"{ours / gram:.1f} of NumPy's `Z.T @ Z`",
            f"{size / (3000 * 3001 / 2):.0f} bytes a term",
        )


def plant(rows, lags):
    """The lagged output and two lagged inputs, the output, the true terms, and the raw signals."""
    rng = np.random.default_rng(1)
    (u, v), y = rng.uniform(-1, 1, (2, rows + lags)), 0.05 * rng.standard_normal(rows + lags)
    for t in range(lags, rows + lags):
        y[t] += 0.4 * y[t - 1] + 0.8 * u[t - 2] - 0.6 * v[t - 7] + 0.5 * u[t - 1] * v[t - 3]
        y[t] += 0.2 * y[t - 2] * u[t - 5] - 0.5 * u[t - 4] * v[t - 1] ** 2
    Z = np.transpose([s[lags - k : -k] for s in (y, u, v) for k in range(1, lags + 1)])
    of_u, of_v = lags - 1, 2 * lags - 1
    true = ["x0", f"x{of_u + 2}", f"x{of_v + 7}", f"x{of_u + 1} x{of_v + 3}"]
    true += [f"x1 x{of_u + 5}", f"x{of_u + 4} x{of_v + 1}^2"]
    return np.ascontiguousarray(Z), y[lags:], true, (np.c_[u, v], y[:, None])


def unstored(Z, y):
    return poafd.select(poafd.Polynomial(Z, 3), y)


def against_the_stored_matrix():
    Z, y, true, _ = plant(5000, 8)

    def stored():
        return poafd.select(
            PolynomialFeatures(3, include_bias=False, order="F").fit_transform(Z), y
        )

    expect(unstored(Z, y).names, true)
    expect(stored().support, unstored(Z, y).support)
    ours, theirs = alternate(partial(unstored, Z, y), stored)
    beside = f"{ours / theirs:.2f} of `PolynomialFeatures` and `select`"
    print_row(NARX, readable(ours), beside, "")


def narx():
    """They are told the number of terms."""
    from fastcan import FastCan, LazyFastCan
    from fastcan.narx import gen_poly_features, make_poly_ids
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    Z, y, names, (inputs, output) = plant(5000, 8)
    X, ids, lags = poafd.Polynomial(Z, 3), make_poly_ids(24, 3), list(range(1, 9))

    def frols():
        settings = {"order_selection": False, "n_terms": 6, "estimator": LeastSquares()}
        model = FROLS(ylag=8, xlag=[lags, lags], basis_function=Polynomial(3), **settings)
        codes = model.fit(X=inputs, y=output).final_model
        features = [
            [8 * (code // 1000 - 1) + code % 1000 - 1 for code in own if code] for own in codes
        ]
        return [np.bincount(np.array(own, int), minlength=24) for own in features]

    def fastcan():
        stored = PolynomialFeatures(3, include_bias=False, order="F").fit_transform(Z)
        return X.powers(FastCan(6, verbose=0).fit(stored, y).indices_)

    def lazy_fastcan():
        found = LazyFastCan(6, feature_generator=partial(gen_poly_features, ids=ids)).fit(Z, y)
        return [np.bincount(own + 1, minlength=25)[1:] for own in ids[found.indices_]]

    def check(ours, theirs):
        expect(ours.names, names)
        true = set(map(tuple, X.powers(ours.support)))
        return f"finds {len(true & set(map(tuple, theirs)))} of 6"

    peers = {"SysIdentPy's `FROLS`": frols, "`FastCan`": fastcan, "`LazyFastCan`": lazy_fastcan}
    print_row(NARX, *race(partial(unstored, Z, y), peers, check))


def plants(count=20):
    """The random plants of `recovery.py`, whose first 15 columns are the lagged signals."""
    from recovery import narx as random_plant

    print_header(f"exact supports in {count} seeds", "`Polynomial`", "the stored matrix")
    for inputs in "white", "slow":
        exact = np.zeros(2, int)
        for seed in range(count):
            X, y, true, _ = random_plant(np.random.default_rng(seed), slow=inputs == "slow")
            exact += [
                set(fit.support) == set(true)
                for fit in (unstored(X[:, :15], y), poafd.select(X, y))
            ]
        print_row(f"NARX, {inputs} inputs, 1000 × 815", *exact)


def measured_plant(rows):
    Z, y, true, _ = plant(rows, 20)
    return measured(partial(unstored, Z, y), true)


def long():
    for rows in 20_000, 200_000:
        size, seconds = in_fresh_process(measured_plant, rows)
        problem = f"`select`, NARX, {rows} rows, 60 signals, degree 3"
        print_row(problem, readable(seconds), "", f"{size / 1e6:.0f} MB")


def sampled_cosines():
    """The operator, the samples, and the true columns."""
    rng, (m, n) = np.random.default_rng(2), (8192, 65536)
    rows, true, coef = (
        np.sort(rng.choice(n, m, replace=False)),
        rng.choice(n, 200, False),
        np.zeros(n),
    )

    def analyse(samples):
        signal = np.zeros(n)
        signal[rows] = samples
        return scipy.fft.dct(signal, norm="ortho")

    X = LinearOperator((m, n), lambda v: scipy.fft.idct(v, norm="ortho")[rows], analyse, float)
    coef[true] = rng.standard_normal(200)
    return X, X @ coef, true


def cosines():
    import pylops

    X, y, true = sampled_cosines()

    def peer():
        return pylops.optimization.sparsity.omp(pylops.aslinearoperator(X), y, 200, sigma=1e-10)[0]

    def check(ours, theirs):
        expect(ours.support, true)
        return f"finds {np.count_nonzero(theirs[true])} of 200"

    ours = partial(poafd.solve, X, y, max_terms=200)
    print_row(COSINES, *race(ours, {"PyLops's `omp`": peer}, check))


def against_the_products():
    X, y, true = sampled_cosines()
    ours, coef = partial(poafd.solve, X, y, max_terms=200), X.rmatvec(y)
    expect(ours().support, true)
    own, bare = alternate(ours, lambda: X.rmatvec(X.matvec(coef)))
    print_row(COSINES, readable(own), f"{own / bare:.0f} pairs of `matvec` and `rmatvec`", "")


def spikes():
    rng, n, offsets = np.random.default_rng(3), 100_000, np.arange(-30, 31)
    taps = np.exp(-0.5 * (offsets / 8) ** 2) * np.cos(offsets / 2)
    X = scipy.sparse.diags_array(taps, offsets=offsets, shape=(n, n), format="csc")
    true, coef = 100 * np.arange(1000) + rng.integers(25, 75, 1000), np.zeros(n)
    coef[true] = rng.choice([-1, 1], 1000) * rng.uniform(1, 2, 1000)
    y = X @ coef + 0.01 * rng.standard_normal(n)
    title = "`solve`, 1000 spikes under a sparse 100000² convolution of 61 taps"
    for problem, intercept in (title, False), (f"{title}, with an intercept", True):
        ours = partial(poafd.solve, X, y, max_terms=1000, intercept=intercept)
        expect(ours().support, true)
        own, product = alternate(ours, lambda: X.T @ y)
        print_row(problem, readable(own), f"{own / product:.0f} of SciPy's `X.T @ y`", "")


def against_peers():
    print_header("problem", *RACE)
    narx()
    cosines()


def costs():
    print_header("problem", "time", "as long as", "extra memory")
    for part in pairs, against_the_stored_matrix, against_the_products, spikes, long:
        part()


if __name__ == "__main__":
    main(against_peers, costs, plants)
