"""Peak memory beyond the input, as a share of X. Each case runs in a fresh process, on Linux."""

import numpy as np
from peaks import extra_memory, in_fresh_process
from timing import main, print_header, print_row

import poafd

# The call, the shape, the kind of X, and the options.
CASES = [
    ("min_norm", (100_000, 100), "float64", {}),
    ("min_norm", (100_000, 100), "float32", {}),
    ("min_norm", (100_000, 100), "strided view", {}),
    ("min_norm", (100_000, 100), "ill-conditioned", {}),
    ("min_norm", (1_000_000, 20), "float64", {}),
    ("min_norm", (20_000, 500), "float64", {}),
    ("min_norm", (20_000, 500), "float32", {}),
    ("lstsq", (100_000, 100), "float64", {}),
    ("solve", (100_000, 100), "float64", {"max_terms": 20, "intercept": True}),
    ("solve", (20_000, 500), "float64", {"max_terms": 50}),
    ("solve", (2000, 20_000), "float64", {"max_terms": 40}),
    ("solve", (2000, 20_000), "float32", {"max_terms": 40}),
]


def share(call, shape, kind, options):
    (m, n), rng = shape, np.random.default_rng(0)
    X = {
        "Fortran order": lambda: rng.standard_normal((n, m)).T,
        "float32": lambda: rng.standard_normal(shape, np.float32),
        "strided view": lambda: rng.standard_normal((m, 2 * n))[:, ::2],
    }.get(kind, lambda: rng.standard_normal(shape))()
    if kind == "ill-conditioned":
        X[:, 1] = X[:, 0] + 1e-10 * X[:, 1]
    y = rng.standard_normal(m, X.dtype)
    getattr(poafd, call)(X[:200, :20], y[:200])  # Loads the code.
    return extra_memory(lambda: getattr(poafd, call)(X, y, **options)) / X.nbytes


def peaks():
    print_header("call", "problem", "peak beyond the input")
    for case in CASES:
        call, (m, n), kind, options = case
        problem = ", ".join([f"{m} × {n}", kind, *(f"`{k}={v}`" for k, v in options.items())])
        print_row(f"`{call}`", problem, f"{in_fresh_process(share, *case):.1%} of X")


if __name__ == "__main__":
    main(peaks)
