"""Four selections from dictionaries that are never stored, each with a picture.

Usage: python examples/dictionaries.py [folder]

It needs pandas, SciPy and matplotlib.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.signal
from scipy.sparse.linalg import LinearOperator

import poafd


def narx(rng, left, right):
    (u, v), y = rng.uniform(-1, 1, (2, 1200)), 0.05 * rng.standard_normal(1200)
    for t in range(3, 1200):
        y[t] += 0.5 * y[t - 1] + 0.8 * u[t - 2] - 0.3 * y[t - 2] * v[t - 1]
        y[t] += 0.6 * u[t - 1] ** 2 * v[t - 3]
    true = {"y[t-1]": 0.5, "u[t-2]": 0.8, "y[t-2] v[t-1]": -0.3, "u[t-1]^2 v[t-3]": 0.6}
    signals = pd.DataFrame({"y": y, "u": u, "v": v})
    Z = pd.DataFrame({f"{s}[t-{k}]": signals[s].shift(k) for s in signals for k in range(1, 9)})
    X = poafd.Polynomial(Z[8:1008], 3)
    fit = poafd.select(X, y[8:1008])

    simulated, times = y.copy(), np.arange(1008, 1108)
    for t in times:
        row = np.concatenate([signal[t - 8 : t][::-1] for signal in (simulated, u, v)])
        simulated[t] = fit.predict([row])[0]
    left.barh(fit.names, fit.coef[fit.support], height=0.6, label="found")
    left.plot([true.get(name, 0) for name in fit.names], fit.names, "k|", ms=18, label="true")
    left.set(title=f"{len(fit.names)} of {X.shape[1]} terms", xlabel="coefficient")
    left.invert_yaxis()
    right.plot(times, y[times], ".", color="0.3", label="measured")
    right.plot(times, simulated[times], linewidth=1, label="simulated")
    right.set(title="New data, from the inputs alone", xlabel="t", ylim=(-1.6, 2))


def pairs(rng, left, right):
    markers = rng.binomial(2, 0.5, (1000, 1000)) - 1.0
    trait = markers[:, 17] * markers[:, 640] - 0.8 * markers[:, 250] * markers[:, 333]
    trait += rng.standard_normal(1000)
    X = poafd.Polynomial(markers, 2, interaction_only=True)
    fit = poafd.select(X, trait)

    centred = (trait - trait.mean()) / np.linalg.norm(trait - trait.mean())
    alone = abs(centred @ markers) / np.linalg.norm(markers, axis=0)
    paired = abs(markers.T * centred @ markers) / np.sqrt((markers**2).T @ markers**2)
    best = np.triu(paired, 1).max(axis=1)
    left.plot(alone, ".", color="0.5", ms=3)
    left.set(title="Each marker alone", xlabel="marker", ylabel="|correlation|", ylim=(0, 0.5))
    right.plot(best[:-1], ".", color="0.5", ms=3, label="best pair with a later marker")
    firsts = X.powers(fit.support).argmax(axis=1)
    right.plot(firsts, best[firsts], "o", label="chosen")
    for name, j in zip(fit.names, firsts, strict=True):
        right.annotate(name, (j, best[j]), (7, -3), textcoords="offset points")
    right.set(title="499500 pairs", xlabel="marker", ylim=(0, 0.5))


def chaos(rng, left, right):
    Z = rng.uniform(-1, 1, (200, 3))
    a, b, c = np.pi * Z.T
    X = poafd.Polynomial(Z, 12, basis="legendre")
    fit = poafd.select(X, np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a))
    parts, uses = fit.coef[fit.support] ** 2, X.powers(fit.support) > 0
    total = parts @ uses / parts.sum()
    first_order = parts @ (uses & (uses.sum(axis=1) == 1)[:, None]) / parts.sum()

    largest = np.argsort(-parts)[:12]
    left.barh([fit.names[k] for k in largest], parts[largest], log=True)
    left.set(title=f"The largest of {len(parts)} terms, from {X.shape[1]}", xlabel="variance")
    left.invert_yaxis()
    places = np.arange(3)
    right.bar(places - 0.2, first_order, 0.4, label="first order")
    right.bar(places + 0.2, total, 0.4, label="total")
    exact = [0.3139, 0.4424, 0, 0.5576, 0.4424, 0.2437]
    right.plot(np.r_[places - 0.2, places + 0.2], exact, "k_", ms=22, clip_on=False, label="exact")
    right.set(title="Sobol indices", xticks=places, xticklabels=["x0", "x1", "x2"], ylim=(0, 0.7))


def spikes(rng, left, right):
    n, offsets = 2000, np.arange(-30, 31)
    taps = (1 - (offsets / 5) ** 2) * np.exp(-0.5 * (offsets / 5) ** 2)
    blur = LinearOperator(
        (n, n),
        matvec=lambda x: scipy.signal.convolve(x, taps, "same"),
        rmatvec=lambda r: scipy.signal.correlate(r, taps, "same"),
        dtype=float,
    )
    true = np.zeros(n)
    true[50::100] = rng.choice([-1, 1], 20) * rng.uniform(1, 2, 20)
    trace = blur @ true + 0.05 * rng.standard_normal(n)
    fit = poafd.solve(blur, trace, tol=1.05 * 0.05 * np.sqrt(n))

    left.plot(trace, color="0.3", linewidth=0.6)
    left.set(title="The trace", xlabel="sample", ylim=(-2.3, 2.9))
    right.vlines(fit.support, 0, fit.coef[fit.support], label="found")
    right.plot(np.flatnonzero(true), true[true != 0], "ko", fillstyle="none", label="true")
    right.set(title=f"{len(fit.support)} spikes", xlabel="sample", ylim=(-2.3, 2.9))


def main(folder=None):
    for job in narx, pairs, chaos, spikes:
        figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
        job(np.random.default_rng(0), *axes)
        for ax in axes:
            if ax.get_legend_handles_labels()[0]:
                ax.legend(
                    frameon=False, fontsize=8, ncols=1 if job is narx and ax is axes[0] else 3
                )
        if folder:
            figure.savefig(Path(folder, f"dictionaries_{job.__name__}.png"), dpi=90)
    if not folder:
        plt.show()


if __name__ == "__main__":
    main(*sys.argv[1:2])
