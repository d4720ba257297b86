"""Streams and Dask against their peers, and the memory that large problems take."""

import logging
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.sparse
from dask.distributed import Client, LocalCluster, wait
from peaks import extra_memory, in_fresh_process, peak_bytes
from problems import assert_near, gaussian, rank_revealing_peers
from timing import RACE, alternate, main, once, print_header, print_row, race, readable

import poafd

COLUMNS = 100
TERMS = 100
WORKERS = 2
CHUNK = 25_000
MB = 1e6
agree = partial(assert_near, rtol=1e-10)


def sparse_memory(folder):
    X, y = scipy.sparse.load_npz(Path(folder, "X.npz")), np.load(Path(folder, "y.npy"))
    poafd.solve(X[:50, :50], y[:50])  # loads the code
    return extra_memory(lambda: poafd.solve(X, y, max_terms=TERMS))


def sparse(m=200_000, n=50_000, entries=5_000_000):
    rng = np.random.default_rng(0)
    places = rng.integers(0, m, entries, np.int32), rng.integers(0, n, entries, np.int32)
    X = scipy.sparse.csc_array((rng.standard_normal(entries), places), shape=(m, n))
    support = rng.choice(n, TERMS, replace=False)
    y = X[:, support] @ rng.uniform(1, 2, TERMS) + 0.01 * rng.standard_normal(m)
    expected = np.zeros(n)
    expected[support] = np.linalg.lstsq(X[:, support].toarray(), y, rcond=None)[0]
    ours = partial(poafd.solve, X, y, max_terms=TERMS)
    agree(ours().coef, expected)
    own, *products = alternate(ours, *(partial(A.T.dot, y) for A in (X, X.tocsr())))
    with tempfile.TemporaryDirectory() as folder:
        scipy.sparse.save_npz(Path(folder, "X.npz"), X, compressed=False)
        np.save(Path(folder, "y.npy"), y)
        extra = in_fresh_process(sparse_memory, folder)
    return (
        f"`solve`, {TERMS} columns of a sparse {m} × {n} with {entries} entries",
        f"{readable(own)}, or {own / min(products):.0f} of SciPy's `X.T @ y`",
        f"{extra / (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes):.1f} times the input",
    )


def streamed(blocks):
    accumulator = poafd.Accumulator()
    for X, y in blocks:
        accumulator.update(X, y)
    return accumulator.min_norm().coef


def stream_memory(rows, count):
    rng, block, w = np.random.default_rng(0), np.ones((rows, COLUMNS)), np.ones(COLUMNS)

    def blocks():
        for _ in range(count):
            yield rng.standard_normal(out=block), block.sum(axis=1)

    return extra_memory(lambda: agree(streamed(blocks()), w))


def stream(rows=10_000):
    X, y = gaussian(10 * rows, COLUMNS), gaussian(10 * rows, 1)[:, 0]
    blocks = list(zip(np.split(X, 10), np.split(y, 10), strict=True))
    return (
        f"`Accumulator`, {len(X)} × {COLUMNS} in ten blocks",
        *race(partial(streamed, blocks), rank_revealing_peers(X, y), agree),
    )


def long_stream(rows, count):
    extra = in_fresh_process(stream_memory, rows, count)
    return f"`Accumulator`, {count} blocks of {rows} × {COLUMNS}", "", f"{extra / MB:.0f} MB"


@contextmanager
def cluster(memory_limit):
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
            silence_logs=logging.CRITICAL,  # workers complain as the cluster closes
        ) as workers,
        Client(workers) as client,
    ):
        yield client


def planted(m):
    X = da.random.default_rng(0).standard_normal((m, COLUMNS), chunks=(CHUNK, -1))
    w = np.linspace(1, 2, COLUMNS)
    return X, X.map_blocks(lambda block: block @ w, drop_axis=1, dtype=float), w


def on_workers(m=1_000_000):
    """Both sides start from data in the workers' memory."""
    with cluster(memory_limit=None) as client:
        X, y = client.persist(planted(m)[:2])
        wait([X, y])
        peers = {"`dask.array.linalg.lstsq`": lambda: da.linalg.lstsq(X, y)[0].compute()}
        cells = race(lambda: poafd.min_norm(X, y).coef, peers, agree)
    return f"`min_norm`, Dask, {m} × {COLUMNS} in chunks of {CHUNK} rows, {WORKERS} workers", *cells


def larger_than_the_workers(m=4_000_000, limit=400 * MB):
    """The blocks are made as they are needed, which counts in the time."""
    with cluster(int(limit)) as client:
        X, y, w = planted(m)
        workers = set(client.nthreads())
        seconds, out = once(partial(poafd.min_norm, X, y))
        agree(out.coef, w)
        assert workers == set(client.nthreads()), "a worker was restarted"
        peak = max(client.run(peak_bytes).values())
    return (
        f"`min_norm`, Dask, {X.nbytes / MB:.0f} MB on {WORKERS} workers of {limit / MB:.0f} MB",
        readable(seconds),
        f"{peak / MB:.0f} MB in all, in a worker",
    )


def speed():
    print_header("problem", *RACE)
    print_row(*stream())
    print_row(*on_workers())


def memory():
    print_header("problem", "time", "extra memory")
    print_row(*sparse())
    for count in 10, 100:
        print_row(*long_stream(10_000, count))
    print_row(*larger_than_the_workers())


if __name__ == "__main__":
    main(speed, memory)
