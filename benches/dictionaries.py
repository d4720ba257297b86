"""Time selection from dictionaries that are never stored, and sparse steps.

Usage: python benches/dictionaries.py [pairs] [narx] [peers] [plants] [long] [cosines] [spikes]

Each side must find the true terms before it is timed, but for the peers, whose count is shown.
Memory is the growth of the peak resident size in a fresh process.
"""

import sys
import time
from functools import partial

import numpy as np
import scipy.fft
import scipy.sparse
from peaks import extra_memory, in_fresh_process
from scipy.sparse.linalg import LinearOperator
from sklearn.preprocessing import PolynomialFeatures
from timing import alternate, print_header, print_row, readable

import poafd


def expect(found, true):
    if set(found) != set(true):
        raise SystemExit(f"wrong answer: it misses {set(true) - set(found)}, and has {len(found)}")


def interacting():
    rng = np.random.default_rng(0)
    Z, true = rng.standard_normal((2000, 3000)), np.sort(rng.choice(3000, (10, 2), replace=False))
    y = (Z[:, true[:, 0]] * Z[:, true[:, 1]]) @ rng.uniform(1, 2, 10) + rng.standard_normal(2000)
    return Z, y, [f"x{a} x{b}" for a, b in true]


def among_pairs(function, Z, y):
    X = poafd.Polynomial(Z, interaction_only=True)
    return poafd.solve(X, y, max_terms=10) if function == "solve" else poafd.select(X, y)


def memory_of_pairs(function):
    Z, y, _ = interacting()
    return extra_memory(partial(among_pairs, function, Z, y))


def pairs():
    Z, y, true = interacting()
    for function in "solve", "select":
        expect(among_pairs(function, Z, y).names, true)
        ours, gram = alternate(partial(among_pairs, function, Z, y), lambda: Z.T @ Z, rounds=3)
        size = in_fresh_process(memory_of_pairs, function) / (3000 * 3001 / 2)
        print_row(
            f"`{function}`, 10 of the 4.5 million pairs of 3000 features, 2000 rows",
            readable(ours),
            f"{ours / gram:.1f} times NumPy's `Z.T @ Z`; {size:.0f} bytes a term",
            "10; 100",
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


def narx():
    Z, y, true, _ = plant(5000, 8)

    def stored():
        return poafd.select(
            PolynomialFeatures(3, include_bias=False, order="F").fit_transform(Z), y
        )

    expect(unstored(Z, y).names, true)
    expect(stored().support, unstored(Z, y).support)
    ours, theirs = alternate(partial(unstored, Z, y), stored, rounds=7)
    title = "`select`, NARX, 5000 rows, 24 signals, degree 3"
    print_row(title, readable(ours), f"{theirs / ours:.1f}× itself on `PolynomialFeatures`", "1.5×")


def peers():
    """They are told the number of terms."""
    from fastcan import FastCan, LazyFastCan
    from fastcan.narx import gen_poly_features, make_poly_ids
    from sysidentpy.basis_function import Polynomial
    from sysidentpy.model_structure_selection import FROLS
    from sysidentpy.parameter_estimation import LeastSquares

    Z, y, _, (inputs, output) = plant(5000, 8)
    X, ids, lags = poafd.Polynomial(Z, 3), make_poly_ids(24, 3), list(range(1, 9))
    true = {tuple(powers) for powers in X.powers(unstored(Z, y).support)}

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

    for name, peer in (
        ("SysIdentPy's `FROLS`", frols),
        ("`FastCan`", fastcan),
        ("`LazyFastCan`", lazy_fastcan),
    ):
        found = len(true & set(map(tuple, peer())))
        ours, theirs = alternate(partial(unstored, Z, y), peer, rounds=3)
        print_row(
            "the same", readable(ours), f"{theirs / ours:.1f}× {name}, which finds {found} of 6", ""
        )


def plants(count=40):
    """The random plants of `recovery.py`, whose first 15 columns are the lagged signals."""
    from recovery import narx as random_plant

    for inputs in "white", "slow":
        exact = np.zeros(2, int)
        for seed in range(count):
            X, y, true, _ = random_plant(np.random.default_rng(seed), slow=inputs == "slow")
            exact += [
                set(fit.support) == set(true)
                for fit in (unstored(X[:, :15], y), poafd.select(X, y))
            ]
        title = f"`select`, {count} random NARX plants with {inputs} inputs, 1000 rows, 815 terms"
        print_row(title, "", f"{exact[0]} exact supports, and {exact[1]} if stored", "as many")


def measured_plant(rows):
    Z, y, true, _ = plant(rows, 20)
    size = extra_memory(lambda: expect(unstored(Z, y).names, true))
    return size, alternate(partial(unstored, Z, y), rounds=1 if rows > 10**5 else 3)[0]


def long():
    (size, short), (more, tall) = (in_fresh_process(measured_plant, m) for m in (20_000, 200_000))
    title = "`select`, NARX, 20000 rows, 60 signals, degree 3 (6 GB if stored)"
    print_row(title, readable(short), f"{size / 1e6:.0f} MB", "300 MB")
    print_row(
        "the same, 200000 rows",
        readable(tall),
        f"{tall / short:.1f} times as long; {more / 1e6:.0f} MB",
        "10",
    )


def cosines():
    import pylops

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
    y = X @ coef

    def products():
        for _ in range(200):
            X.rmatvec(X.matvec(coef))

    ours = partial(poafd.solve, X, y, max_terms=200)
    expect(ours().support, true)
    own, bare = alternate(ours, products, rounds=5)
    title = "`solve`, 200 of 65536 cosines from 8192 samples, as an operator"
    print_row(
        title, readable(own), f"{own / bare:.1f} times 200 pairs of `matvec` and `rmatvec`", "2.5"
    )
    start = time.perf_counter()
    found = pylops.optimization.sparsity.omp(pylops.aslinearoperator(X), y, 200, sigma=1e-10)[0]
    theirs, count = time.perf_counter() - start, np.count_nonzero(found[true])
    print_row(
        "the same", readable(own), f"{theirs / own:.1f}× PyLops's `omp`, which finds {count}", ""
    )


def spikes():
    rng, n, offsets = np.random.default_rng(3), 100_000, np.arange(-30, 31)
    taps = np.exp(-0.5 * (offsets / 8) ** 2) * np.cos(offsets / 2)
    X = scipy.sparse.diags_array(taps, offsets=offsets, shape=(n, n), format="csc")
    true, coef = 100 * np.arange(1000) + rng.integers(25, 75, 1000), np.zeros(n)
    coef[true] = rng.choice([-1, 1], 1000) * rng.uniform(1, 2, 1000)
    y = X @ coef + 0.01 * rng.standard_normal(n)
    for title, intercept, goal in [
        ("`solve`, 1000 spikes under a sparse 100000² convolution of 61 taps", False, "100"),
        ("the same with an intercept", True, ""),
    ]:
        ours = partial(poafd.solve, X, y, max_terms=1000, intercept=intercept)
        expect(ours().support, true)
        own, product = alternate(ours, lambda: X.T @ y, rounds=5)
        print_row(title, readable(own), f"{own / product:.0f} times SciPy's `X.T @ y`", goal)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pairs, narx, peers, plants, long, cosines, spikes)}
    print_header("problem", "ours", "measured", "goal")
    for name in sys.argv[1:] or parts:
        parts[name]()
