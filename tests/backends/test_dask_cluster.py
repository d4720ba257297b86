"""The Dask routes on two worker processes."""

import os
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from oracles import assert_close, forward_error, gaussian, svd_solution
from regression_oracle import assert_forward_selection

import poafd

pytestmark = pytest.mark.slow

PROBLEMS = {"tall": ((2400, 10), (200, -1)), "wide": ((20, 1200), (-1, 100))}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        # On a busy machine a worker may restart too late for the default, and is then given up.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "5 minutes"}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path_factory.mktemp("workers")),
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("kind", PROBLEMS)
def test_answers_on_a_cluster(client, rng, kind):
    shape, chunks = PROBLEMS[kind]
    X, y, weights = gaussian(rng, shape), gaussian(rng, shape[0]), 1 + rng.random(shape[0])
    lazy, options = da.from_array(X, chunks), {"intercept": True, "weights": weights}
    fit = poafd.solve(lazy, da.from_array(y, 700), max_terms=5, **options)
    assert_forward_selection(fit, X, y, 5, **options)
    expected = svd_solution(X, y, min(shape))
    for array in lazy, lazy.persist(), da.from_array(X, (shape[0] // 3, shape[1] // 2)):
        assert_close(poafd.min_norm(array, y).coef, expected, forward_error(X, y, expected))


@pytest.mark.parametrize("kind", PROBLEMS)
def test_the_answer_is_the_same_when_a_worker_dies_midway(client, rng, tmp_path, kind):
    shape, chunks = PROBLEMS[kind]
    X, y = gaussian(rng, shape), gaussian(rng, shape[0])
    lazy, marker, client_id = da.from_array(X, chunks), tmp_path / "died", os.getpid()

    def die_once(block, block_id=None):
        if sum(block_id) == 6 and not marker.exists() and os.getpid() != client_id:
            marker.touch()
            os._exit(1)
        return block

    client.wait_for_workers(2, timeout=300)
    fit = poafd.solve(lazy.map_blocks(die_once, meta=np.empty((0, 0))), y, max_terms=5)
    assert marker.exists()
    assert_forward_selection(fit, X, y, 5)
    client.wait_for_workers(2, timeout=300)
    assert np.array_equal(fit.coef, poafd.solve(lazy, y, max_terms=5).coef)


@pytest.mark.parametrize(
    ("shape", "chunks"), [((400_000, 25), (50_000, -1)), ((200, 50_000), (-1, 12_500))]
)
def test_nothing_the_size_of_x_reaches_the_client(client, shape, chunks):
    X = da.random.default_rng(1).standard_normal(shape, chunks=chunks).persist()
    y = 2 * X[:, 7]
    tracemalloc.start()
    try:
        fit, out = poafd.solve(X, y, max_terms=3), poafd.min_norm(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit.support.tolist() == [7] and out.rank == min(shape)
    assert peak < X.nbytes / 4


def test_an_error_on_a_worker_reaches_the_caller(client):
    X = np.ones((3, 100))
    X[2, 77] = np.nan
    with pytest.raises(ValueError, match="row 2, column 77"):
        poafd.solve(da.from_array(X, (3, 20)), np.ones(3))
