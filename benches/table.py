"""The speed table: ours, each peer, the ratio to the fastest of them, and the floor.

Usage: python benches/table.py [--plot FILE] [text that the rows to run must contain]
"""

import argparse

import numpy as np
from problems import ROWS, gaussian
from timing import alternate, print_header, print_row, readable

# A floor says nothing about a call shorter than this.
LARGE = 2e-3


def machine_rates():
    """Flops a second in NumPy's GEMM, and bytes a second in its product with a vector."""
    A, B = gaussian(2000, 2000), gaussian(20_000, 2000)
    gemm, gemv = alternate(lambda: A @ A, lambda: B @ A[0])
    return 2 * len(A) ** 3 / gemm, B.nbytes / gemv


def plot(results, path):
    import matplotlib.pyplot as plt

    labels, ratios = zip(*results, strict=True)
    figure, axes = plt.subplots(figsize=(8, 6), layout="constrained")
    bars = axes.barh(labels, np.subtract(ratios, 1), left=1, color="#4878a8")
    axes.bar_label(bars, [f"{ratio:.1f}×" for ratio in ratios], padding=3)
    axes.set(
        xscale="log", xlabel="times as fast as the fastest peer", xlim=(0.9, 1.6 * max(ratios))
    )
    axes.set_xticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    axes.invert_yaxis()
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=[""])
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    # Once glibc has seen a block this large freed, it keeps smaller ones. Until then the peers pay
    # for fresh pages on each call, which can double their time on the small rows.
    np.ones(4_000_000)
    flop_rate, byte_rate = machine_rates()
    print(f"GEMM: {flop_rate / 1e9:.0f} GFLOP/s. Memory: {byte_rate / 1e9:.0f} GB/s.")
    print_header("call", "problem", "ours", "floor", "peers", "ratio")
    results, variants = [], []
    for call, problem, make in ROWS:
        if not any(text in f"{call} {problem}" for text in arguments.rows):
            continue
        contest = make()
        contest.check(contest.ours(), {name: peer() for name, peer in contest.peers.items()})
        ours, *peers = alternate(contest.ours, *contest.peers.values())
        floor = max(contest.flops / flop_rate, contest.bytes / byte_rate)
        ratio = min(peers) / ours
        print_row(
            f"`{call}`",
            problem,
            readable(ours),
            readable(floor) if ours > LARGE else "",
            ", ".join(f"{n} {readable(t)}" for n, t in zip(contest.peers, peers, strict=True)),
            f"**{ratio:.1f}×**",
        )
        results.append((f"{call}  {problem}", ratio))
        for name, variant in contest.variants.items():
            plain, varied = alternate(contest.ours, variant, rounds=11)
            variants.append((f"`{call}`", problem, f"`{name}`", f"{varied / plain - 1:+.0%}"))
    if variants:
        print_header("call", "problem", "option", "change in time")
    for row in variants:
        print_row(*row)
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
