"""`poafd.hilbert`: an integral equation against LAPACK, and `decompose` against its size."""

import numpy as np
from problems import assert_near, rank_revealing_peers
from timing import RACE, alternate, main, print_header, print_row, race, readable

from poafd import hilbert

NODES = 1000
KERNELS = {
    "Cauchy kernel of width 0.5": lambda p, x: 1 / (1 + 4 * (p - x) ** 2),
    "Gaussian kernel of width 0.02": lambda p, x: np.exp(-1250 * (p - x) ** 2),
}


def integral_equation(h, method):
    """All sides start from the kernel, the nodes and the samples of d."""
    H = hilbert.L2(0.0, 1.0, nodes=NODES)
    x, root = H.nodes, np.sqrt(H.weights)
    d = h(x[:, None], x) @ (H.weights * np.sin(np.pi * x) ** 2)

    def ours():
        L = hilbert.IntegralOperator(h, domain=H, codomain=H)
        return root * hilbert.min_norm(L, d, method=method).values

    def sampled():
        return rank_revealing_peers((root[:, None] * h(x, x[:, None]) * root).T, root * d)

    peers = {name: lambda name=name: sampled()[name]() for name in sampled()}
    # Each side keeps directions down to about 1e-12, which amplify rounding to about 1e-4.
    return race(ours, peers, lambda mine, theirs: assert_near(mine, theirs, 1e-3))


def integral_equations():
    print_header(f"on {NODES} nodes", *RACE)
    for name, h in KERNELS.items():
        for method in "two-step", "kernel":
            print_row(f'{name}, `"{method}"`', *integral_equation(h, method))


def decomposition(size=16384):
    """On far fewer samples, the fixed cost of the local searches hides the growth."""

    def run(samples):
        return hilbert.decompose(samples, hilbert.Szego(), max_terms=8)

    circles = [np.exp(2j * np.pi * np.arange(n) / n) for n in (size, 10 * size)]
    few, many = (1 / (1 - 0.9j * z) + 0.5 / (1 + 0.7 * z) + np.exp(z) for z in circles)
    np.testing.assert_allclose(run(few).parameters, run(many).parameters, 0, 1e-6)
    print_header("`decompose`", f"{size} samples", "ten times as many")
    print_row("8 Szegő kernels", *map(readable, alternate(lambda: run(few), lambda: run(many))))


if __name__ == "__main__":
    main(integral_equations, decomposition)
