"""Follow the changing beta of a simulated stock, and draw it with its band.

Usage: python examples/rolling_beta.py [picture.png]

It needs pandas and matplotlib.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import poafd


def main(picture=None):
    rng, days = np.random.default_rng(3), pd.bdate_range("2015-01-01", "2024-12-31")
    beta = 1.1 + 0.4 * np.tanh((np.arange(len(days)) - 1400) / 200)
    market = rng.normal(0, 0.01, len(days))
    stock = beta * market + rng.normal(0, 0.012, len(days))
    returns = pd.DataFrame({"market": market, "stock": stock}, days)
    fits = poafd.rolling(returns, "stock", 250).to_pandas()

    _, axes = plt.subplots(figsize=(8, 3.4), layout="constrained")
    low, high = (fits["market"] + sign * 1.97 * fits["market_se"] for sign in (-1, 1))
    axes.fill_between(days, low, high, alpha=0.25, linewidth=0, label="95% interval")
    axes.plot(days, fits["market"], label="beta over the last 250 days")
    axes.plot(days, beta, "k--", linewidth=1, label="true beta")
    axes.set(ylabel="beta", xlim=(days[0], days[-1]))
    axes.legend(loc="upper left", frameon=False)
    if picture:
        axes.figure.savefig(picture, dpi=90)
    else:
        plt.show()


if __name__ == "__main__":
    main(*sys.argv[1:])
