"""Five jobs on simulated data, each beside the truth or a peer's answer."""

import time

import numpy as np
from scipy.integrate import solve_ivp

import poafd


def timed(call, *arguments, **options):
    """The result, and how long it took."""
    start = time.perf_counter()
    result = call(*arguments, **options)
    return result, f"{1e3 * (time.perf_counter() - start):.0f} ms"


def show(*rows):
    """A table whose first row is its header."""
    cells = [[cell if isinstance(cell, str) else f"{cell:.4f}" for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for label, *others in cells:
        print("   " + label.ljust(widths[0]), *map(str.rjust, others, widths[1:]), sep="   ")
    print()


def terms_of(fit):
    return dict(zip(fit.names, fit.coef[fit.support], strict=True))


def beside(found, true):
    """A row for each term of either."""
    return [(name, found.get(name, "missed"), true.get(name, "none")) for name in true | found]


def find_an_equation():
    def lorenz(_, state):
        x, y, z = state
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    times = np.arange(0, 10, 0.002)
    states = solve_ivp(lorenz, (0, 10), (-8, 7, 27), "DOP853", times, rtol=1e-10, atol=1e-10).y.T
    rates = (states[2:] - states[:-2]) / (2 * 0.002)
    monomials = poafd.Polynomial(states[1:-1], 5)
    truth = [
        {"x0": -10, "x1": 10},
        {"x0": 28, "x1": -1, "x0 x2": -1},
        {"x2": -8 / 3, "x0 x1": 1},
    ]
    rows = []
    for k, true in enumerate(truth):
        fit = poafd.select(monomials, rates[:, k], min_share=1e-5)
        rows += [(f"dx{k}/dt: {name}", *values) for name, *values in beside(terms_of(fit), true)]
    print(f"1. select finds Lorenz's equations among {monomials.shape[1]} monomials\n")
    show(("term", "found", "true"), *rows)


def search_a_dictionary(rng):
    Z = rng.standard_normal((1000, 1000))
    y = 2 * Z[:, 3] * Z[:, 141] - Z[:, 59] * Z[:, 265] + Z[:, 358] + 0.5 * rng.standard_normal(1000)
    products = poafd.Polynomial(Z, 2)
    fit, took = timed(poafd.select, products, y)
    m, n = products.shape
    print(f"2. select searches {n} products, which would fill {8e-9 * m * n:.0f} GB ({took})\n")
    true = {"x3 x141": 2, "x59 x265": -1, "x358": 1}
    show(("term", "found", "true"), *beside(terms_of(fit), true))


def fit_a_panel(rng, workers=50_000, firms=2000, years=10):
    worker, year = np.divmod(np.arange(workers * years), years)
    firm = rng.integers(firms, size=workers)[worker]
    firm = np.where(rng.random(len(firm)) < 0.1, rng.integers(firms, size=len(firm)), firm)
    effects = rng.standard_normal(workers)[worker] + rng.standard_normal(firms)[firm]
    shocks = rng.standard_normal((3, firms, years))[:, firm, year].T  # A firm's workers share them.
    noisy = shocks + rng.standard_normal(shocks.shape)
    X, true = noisy[:, :2] + 0.5 * effects[:, None], np.array([0.5, -0.2])
    y = X @ true + effects + noisy[:, 2]
    fit, took = timed(poafd.regress, X, y, absorb=[worker, firm], cluster=firm)
    pooled = np.linalg.lstsq(np.c_[X, np.ones(len(X))], y, rcond=None)[0][:2]
    print(f"3. regress absorbs {workers} workers and {firms} firms, clustered by firm ({took})\n")
    intervals = [f"{low:.4f} to {high:.4f}" for low, high in fit.conf_int()]
    show(
        ("regressor", "estimate", "95% interval", "true", "without the effects"),
        *zip(["x0", "x1"], fit.coef, intervals, true, pooled, strict=True),
    )


def roll_betas(rng, rows=1_000_000, window=250):
    market, beta = 0.01 * rng.standard_normal(rows), np.linspace(0.5, 1.5, rows)
    stock = beta * market + 0.002 * rng.standard_normal(rows)
    fits, took = timed(poafd.rolling, market[:, None], stock, window)
    print(f"4. rolling gives a beta and its error at each of {rows} rows ({took})\n")
    table = [("last row", "beta", "error", "numpy.polyfit", "true")]
    for last in window - 1, rows // 2, rows - 1:
        own = slice(last + 1 - window, last + 1)
        peer = np.polyfit(market[own], stock[own], 1)[0]
        table.append(
            (str(last), fits.coef[last, 0], fits.standard_errors[last, 0], peer, beta[last])
        )
    show(*table)


def replace_lstsq(rng):
    """Small integers throughout, so that the solution is known without rounding."""
    X, true = rng.integers(-999, 1000, (100_000, 100)).astype(float), rng.integers(1, 10, 100)
    y, table = X @ true, [("call", "relative error", "time")]
    for name, lstsq in ("poafd.lstsq", poafd.lstsq), ("numpy.linalg.lstsq", np.linalg.lstsq):
        (coef, *_), took = timed(lstsq, X, y, rcond=None)
        table.append((name, f"{np.linalg.norm(coef - true) / np.linalg.norm(true):.0e}", took))
    print("5. lstsq takes the place of NumPy's, on 100000 x 100\n")
    show(*table)


if __name__ == "__main__":
    find_an_equation()
    for job in search_a_dictionary, fit_a_panel, roll_betas, replace_lstsq:
        job(np.random.default_rng(0))
