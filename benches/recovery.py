"""How often `select` finds the true columns, and how fast, beside abess, `LassoCV` and `solve`."""

import time
import warnings
from functools import partial

import numpy as np
import scipy.fft
import scipy.integrate
import scipy.signal
import scipy.sparse
from abess import LinearRegression
from joblib import Parallel, delayed
from peaks import extra_memory, in_fresh_process
from sklearn.linear_model import LassoCV
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from timing import RACE, main, print_header, print_row, race, readable

import poafd

MIN_SHARE = 1e-5


def signs(rng, count):
    return rng.choice([-1.0, 1.0], count)


def narx(rng, slow=False, rows=1000, lags=5):
    """A random plant with two inputs and six terms. The candidates are monomials to degree 3."""
    monomials = PolynomialFeatures(3, include_bias=False).fit(np.zeros((1, 3 * lags)))
    powers = monomials.powers_
    degrees, of_output = powers.sum(axis=1), powers[:, :lags].sum(axis=1)
    # The degree of each term, its degree in the output, and the range of its coefficient.
    shapes = [(1, 1, 0.3, 0.5), (1, 0, 0.5, 1), (1, 0, 0.5, 1)]
    shapes += [(2, 0, 0.3, 0.8), (2, 1, 0.15, 0.3), (3, 0, 0.3, 0.8)]
    support = []
    for degree, own, _, _ in shapes:
        pool = np.flatnonzero((degrees == degree) & (of_output == own))
        support.append(rng.choice(np.setdiff1d(pool, support)))
    coef = signs(rng, 6) * [rng.uniform(low, high) for *_, low, high in shapes]
    inputs = rng.uniform(-1, 1, (rows + 100, 2))
    if slow:
        inputs = scipy.signal.lfilter([1], [1, -0.9], inputs, axis=0)
        inputs *= 0.4 / inputs.std()
    y, Z = 0.05 * rng.standard_normal(len(inputs)), np.zeros((len(inputs), 3 * lags))
    for t in range(lags, len(y)):
        Z[t] = np.r_[y[t - lags : t], inputs[t - lags : t].T.ravel()]
        y[t] += (Z[t] ** powers[support]).prod(axis=1) @ coef
    return monomials.transform(Z[100:]), y[100:], support, {}


# Each equation maps the powers of x, y and z to a coefficient. Then come a start, and a time step.
SYSTEMS = [
    (
        [{"100": -10, "010": 10}, {"100": 28, "010": -1, "101": -1}, {"110": 1, "001": -8 / 3}],
        [-8, 7, 27],
        0.002,
    ),  # Lorenz
    (
        [{"010": -1, "001": -1}, {"100": 1, "010": 0.2}, {"000": 0.2, "101": 1, "001": -5.7}],
        [1, -6, 0.1],
        0.01,
    ),  # Rössler
    (
        [{"100": -35, "010": 35}, {"100": -7, "010": 28, "101": -1}, {"110": 1, "001": -3}],
        [-5, -3, 22],
        0.001,
    ),  # Chen
]


def ode(rng):
    """One equation of a chaotic system. Its derivative comes from central differences."""
    equations, start, step = SYSTEMS[rng.integers(len(SYSTEMS))]
    terms = [(np.array([list(map(int, p)) for p in e]), list(e.values())) for e in equations]

    def field(_, state):
        return [(state**powers).prod(axis=1) @ coef for powers, coef in terms]

    times, start = step * np.arange(5002), start + rng.uniform(-0.1, 0.1, 3)
    states = scipy.integrate.solve_ivp(
        field, times[[0, -1]], start, "DOP853", times, rtol=1e-9, atol=1e-9
    ).y.T
    monomials, axis = PolynomialFeatures(5, include_bias=False), rng.integers(3)
    X = monomials.fit_transform(states[1:-1])
    names = ["".join(map(str, powers)) for powers in monomials.powers_]
    support = [names.index(powers) for powers in equations[axis] if powers != "000"]
    return X, (states[2:, axis] - states[:-2, axis]) / (2 * step), support, {"min_share": MIN_SHARE}


def planted(rng, m, n, terms, noise, rho=0.0, spread=1.0):
    """Neighbouring columns are correlated by rho. Effects lie between 1 and `spread` in size."""
    X = rng.standard_normal((m, n))
    if rho:
        X[:, 1:] *= np.sqrt(1 - rho**2)
        X = scipy.signal.lfilter([1], [1, -rho], X, axis=1)
    support = rng.choice(n, terms, replace=False)
    y = X[:, support] @ (signs(rng, terms) * rng.uniform(1, spread, terms))
    return X, y + noise * rng.standard_normal(m), support, {}


def sensed(rng):
    cosines = scipy.fft.idct(np.eye(512), axis=0, norm="ortho")
    X, support = cosines[rng.choice(512, 128, replace=False)], rng.choice(512, 45, replace=False)
    return X, X[:, support] @ rng.standard_normal(45), support, {"intercept": False}


KINDS = {
    "NARX, white inputs, 1000 × 815, 6 terms": narx,
    "NARX, slow inputs": partial(narx, slow=True),
    f"chaotic ODEs, 5000 × 55, `min_share={MIN_SHARE:g}`": ode,
    "equal effects, 200 × 1000, 20 terms": partial(planted, m=200, n=1000, terms=20, noise=0.1),
    "neighbours correlated by 0.9, 400 × 2000, 15 terms": partial(
        planted, m=400, n=2000, terms=15, noise=1, rho=0.9, spread=2
    ),
    "tall, 2000 × 60, 9 terms": partial(planted, m=2000, n=60, terms=9, noise=3, rho=0.5, spread=2),
    "weak effects, 400 × 1000, 8 terms with t near 6.5": partial(
        planted, m=400, n=1000, terms=8, noise=20 / 6.5
    ),
    "pure noise, 300 × 1000": partial(planted, m=300, n=1000, terms=0, noise=1),
    "45 of 512 cosines from 128 samples, no intercept": sensed,
}


def by_select(X, y, options):
    return poafd.select(X, y, **options).support


def by_solve(X, y, options):
    stop = {} if "min_share" in options else {"criterion": "ebic"}
    return poafd.solve(X, y, **{"intercept": True} | stop | options).support


def by_abess(X, y, options, most=None, threads=1):
    sizes = list(range(1 + (most or min(60, len(X) // 2, X.shape[1]))))
    model = LinearRegression(
        support_size=sizes, fit_intercept=options.get("intercept", True), thread=threads
    )
    return np.flatnonzero(model.fit(X, y).coef_)


def by_lasso(X, y, options):
    has_intercept = options.get("intercept", True)
    X = StandardScaler(with_mean=has_intercept).fit_transform(X)
    return np.flatnonzero(LassoCV(fit_intercept=has_intercept, eps=1e-2, alphas=30).fit(X, y).coef_)


METHODS = {"`select`": by_select, "abess": by_abess, "`LassoCV`": by_lasso, "`solve`": by_solve}


def recovered(kind, seed):
    """Whether each method names exactly the true columns."""
    make = list(KINDS.values())[kind]
    X, y, support, options = make(np.random.default_rng([kind, seed]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [set(by(X, y, options)) == set(support) for by in METHODS.values()]


def shares(seeds=range(20)):
    """Nothing is timed here, so the seeds run side by side."""
    print_header(f"exact supports in {len(seeds)} seeds", *METHODS)
    found = np.zeros((len(KINDS), len(METHODS)), int)
    with Parallel(n_jobs=-1) as parallel:
        for k, kind in enumerate(KINDS):
            found[k] = np.sum(parallel(delayed(recovered)(k, seed) for seed in seeds), axis=0)
            print_row(kind, *found[k])
    print_row("all", *(f"**{share:.0%}**" for share in found.mean(axis=0) / len(seeds)))


def stops(seeds=range(20)):
    """Two problems on which EBIC and BIC do not stop."""
    geometric, surveyed = [], []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        X, coef = rng.standard_normal((100, 200)), 0.8 ** np.arange(200)
        y = X @ coef + 1e-3 * rng.standard_normal(100)
        fit, path = poafd.select(X, y), poafd.solve(X, y, intercept=True)
        errors = [np.linalg.norm(path.at(k).coef - coef) for k in range(len(path.support))]
        ratio = np.linalg.norm(fit.coef - coef) / min(errors)
        geometric.append((len(fit.support), np.argmin(errors), ratio))
        X, y, support, _ = planted(rng, 1000, 23, 3, 1)
        chosen = poafd.select(X, y, weights=rng.uniform(500, 1500, 1000)).support
        surveyed.append(len(set(chosen) - set(support)))
    print_header("`select`", "least", "median", "most")
    names = ["terms, for coefficients 0.8ᵏ on 100 × 200", "terms at the least error of `solve`"]
    names += ["its error over that", "columns of noise, of 20, with weights of 500 to 1500"]
    for name, values in zip(names, [*np.transpose(geometric), surveyed], strict=True):
        print_row(name, *(f"{value:.3g}" for value in np.percentile(values, [0, 50, 100])))


ON_THE_BAND = {
    "select": {},
    "best_subsets": {"search": "swap", "max_terms": 3},
    "stepwise": {"criterion": "ric"},
    "nnls": {"max_terms": 3},
}


def on_the_band(function, n=100_000):
    """The seconds that it takes, and the bytes."""
    taps = np.arange(-30, 31)
    X = scipy.sparse.diags_array(
        np.exp(-((taps / 10) ** 2)), offsets=taps, shape=(n, n), format="csc"
    )
    support, fits = [100, 50_000, 50_030], []
    y = X[:, support] @ [3, 2, 1] + 0.01 * np.random.default_rng(0).standard_normal(n)
    began = time.perf_counter()
    peak = extra_memory(
        lambda: fits.append(getattr(poafd, function)(X, y, **ON_THE_BAND[function]))
    )
    seconds, fit = (
        time.perf_counter() - began,
        fits[0][3] if function == "best_subsets" else fits[0],
    )
    assert np.flatnonzero(fit.coef).tolist() == support
    return seconds, peak


def band():
    print_header("3 terms of a 100000 × 100000 band of 61 taps", "time", "peak beyond the input")
    for function, options in ON_THE_BAND.items():
        seconds, peak = in_fresh_process(on_the_band, function)
        listed = ", ".join(f"{name}={value!r}" for name, value in options.items()).replace("'", '"')
        print_row(f"`{function}({listed})`", readable(seconds), f"{peak / 1e6:.0f} MB")


def speed():
    print_header("problem", *RACE)
    rng = np.random.default_rng(0)
    problems = {
        "NARX, 5000 × 2924": partial(narx, rng, rows=5000, lags=8),
        "neighbours correlated by 0.9, 1000 × 10000": partial(
            planted, rng, 1000, 10000, 15, 1, 0.9, 2
        ),
    }
    for name, make in problems.items():
        X, y, support, _ = make()

        def check(ours, theirs, true=frozenset(support)):
            assert set(ours) == true
            if set(theirs) != true:
                return f"finds {len(true & set(theirs))} of {len(true)}, among {len(theirs)}"

        peers = {"abess to size 30": partial(by_abess, X, y, {}, 30, threads=0)}
        print_row(f"`select`, {name}", *race(partial(by_select, X, y, {}), peers, check))


if __name__ == "__main__":
    main(shares, speed, stops, band)
