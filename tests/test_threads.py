"""Threads and processes: the same bits everywhere, within the limits that the user sets."""

import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from oracles import conditioned, gaussian, run_python

import poafd

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="counts threads in /proc")

# The function, the shapes of X and Y, the making of X, and the options.
PARALLEL_WORK = {
    "tall": ("min_norm", (30011, 53), 1, {}, {}),
    "small and tall": ("min_norm", (2503, 29), 1, {}, {}),
    "small and wide": ("min_norm", (29, 2503), 1, {}, {}),
    "tall, complex": ("min_norm", (9001, 41), 2, {"dtype": np.complex128}, {}),
    "tall, ill-conditioned": ("min_norm", (12007, 47), 1, {"cond": 1e10}, {}),
    "tall, many targets": ("min_norm", (4001, 67), 45, {}, {}),
    "rank-deficient": ("min_norm", (1501, 331), 1, {"cond": 10, "rank": 150}, {}),
    "falling to rounding": ("min_norm", (701, 331), 1, {"cond": 1e19}, {}),
    "regression": ("min_norm", (30011, 53), 2, {}, {"intercept": True, "ridge": 0.5}),
    "square": ("min_norm", (523, 523), 1, {}, {}),
    "wide": ("min_norm", (53, 20011), 1, {"dtype": np.float32}, {}),
    "wide, ill-conditioned": ("min_norm", (47, 6007), 1, {"cond": 1e10}, {}),
    "two-step": ("min_norm", (131, 2003), 2, {}, {"method": "two-step"}),
    "one-step": ("min_norm", (131, 4001), 2, {}, {"method": "one-step"}),
    "selection, tall": ("solve", (20011, 61), 1, {}, {"max_terms": 20}),
    "selection, wide": ("solve", (301, 6007), 1, {}, {"max_terms": 30}),
    "selection, ill-conditioned": ("solve", (61, 6007), 1, {"cond": 1e11}, {}),
    "selection, long": ("solve", (401, 907), 1, {}, {}),
    "stepwise": ("stepwise", (3001, 83), 1, {}, {"direction": "backward"}),
    "non-negative": ("nnls", (1201, 301), 1, {}, {}),
    "non-negative, many": ("nnls", (101, 13), 2003, {}, {}),
    "matching pursuit": ("solve", (201, 5003), 1, {}, {"rule": "mp", "max_terms": 20}),
    "many": ("solve_many", (48, 160), 2003, {}, {"max_terms": 6}),
    "joint": ("solve_joint", (301, 3001), 9, {}, {"max_terms": 15}),
}


def bits(result):
    names = ["coef", "residual_norm", "support", "projections", "residual_norms", "coef_norms"]
    return [np.asarray(getattr(result, name, 0)).tobytes() for name in names]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this is not a least-squares solution")
@pytest.mark.parametrize("case", PARALLEL_WORK)
def test_results_have_the_same_bits_for_any_number_of_threads(rng, case):
    name, shape, targets, kind, options = PARALLEL_WORK[case]
    X = conditioned(rng, *shape, **kind) if "cond" in kind else gaussian(rng, shape, **kind)
    Y = gaussian(rng, (len(X), targets), X.dtype)
    first, *others = (bits(getattr(poafd, name)(X, Y, n_threads=k, **options)) for k in (1, 2, 5))
    assert others == [first, first]


def test_stacks_and_gaps_have_the_same_bits_for_any_number_of_threads(rng):
    X, Y = gaussian(rng, (3001, 30, 7)), gaussian(rng, (3001, 30))
    X[::97, :, 1] = X[::97, :, 0]
    gappy = np.where(rng.random(Y.shape) < 0.1, np.nan, Y).T
    for data in (X, Y), (X[1], gappy):
        calls = (poafd.min_norm(*data, missing="drop", n_threads=k) for k in (1, 2, 5))
        first, *others = map(bits, calls)
        assert others == [first, first]


def test_many_python_threads_get_the_answers_of_one(rng):
    shapes = [(20, 5), (6001, 37), (37, 3001)]
    data = [(gaussian(rng, shape), gaussian(rng, (shape[0], 1))) for shape in shapes]
    calls = [
        lambda X, Y: poafd.solve(X, Y, max_terms=5).coef,
        lambda X, Y: poafd.solve_many(X, Y, max_terms=5, n_threads=3).coef,
        lambda X, Y: poafd.min_norm(X, Y, n_threads=1).coef,
        lambda X, Y: poafd.min_norm(X, Y, n_threads=2).coef,
        lambda X, Y: poafd.lstsq(X, Y)[0],
    ]
    jobs = [(call, *arrays) for call in calls for arrays in data]

    def run(job):
        return job[0](*job[1:]).tobytes()

    with ThreadPoolExecutor(12) as pool:
        together = list(pool.map(run, 6 * jobs, timeout=120))
    assert together == 6 * [run(job) for job in jobs]


def test_python_runs_while_the_solver_does(rng, any_solver):
    X, y = gaussian(rng, (3000, 250)), gaussian(rng, 3000)
    ticks, finished = [], threading.Event()

    def tick():
        while not finished.is_set():
            ticks.append(None)
            time.sleep(1e-4)

    def ticks_during_a_call():
        before = len(ticks)
        any_solver(X, y)
        return len(ticks) - before

    # With no forced switches, the other thread runs only while this one lets go of the GIL.
    interval, ticker = sys.getswitchinterval(), threading.Thread(target=tick)
    sys.setswitchinterval(1000)
    ticker.start()
    try:
        assert any(ticks_during_a_call() >= 5 for _ in range(50))
    finally:
        finished.set()
        sys.setswitchinterval(interval)
        ticker.join()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_after_use_gets_the_same_answer():
    script = """
        import multiprocessing, threading
        import numpy as np, poafd

        X = np.random.default_rng(0).standard_normal((20000, 50))

        def work(n_threads):
            return poafd.min_norm(X, X[:, 0] ** 2, n_threads=n_threads).coef.tobytes()

        def keep_busy():
            while not finished.is_set():
                work(2)

        expected, finished = work(None), threading.Event()
        threading.Thread(target=keep_busy, daemon=True).start()
        answers = []
        for _ in range(3):
            with multiprocessing.get_context("fork").Pool(2) as pool:
                answers += pool.map_async(work, [None, 1, 2, 3]).get(60)
        finished.set()
        print(set(answers) == {expected, work(2)})
    """
    assert run_python(script) == "True"


@pytest.mark.slow
def test_joblib_workers_get_the_same_answer():
    script = """
        import joblib, numpy as np, poafd

        X = np.random.default_rng(0).standard_normal((20000, 50))
        expected = poafd.solve(X, X[:, 0] ** 2).coef
        for backend in ("multiprocessing", "threading", "loky"):
            jobs = [joblib.delayed(poafd.solve)(X, X[:, 0] ** 2) for _ in range(3)]
            fits = joblib.Parallel(2, backend=backend, timeout=60)(jobs)
            print(all(np.array_equal(fit.coef, expected) for fit in fits))
    """
    assert run_python(script).split() == ["True"] * 3


def reported_threads():
    (ours,) = (info for info in threadpoolctl.threadpool_info() if info["internal_api"] == "poafd")
    return ours["num_threads"]


def test_threadpoolctl_sets_and_restores_the_limit():
    poafd.min_norm(np.eye(2), np.ones(2))
    before = reported_threads()
    with threadpoolctl.threadpool_limits(3):
        assert reported_threads() == 3
        with threadpoolctl.ThreadpoolController().select(internal_api="poafd").limit(limits=1):
            assert reported_threads() == 1
        assert reported_threads() == 3
    assert reported_threads() == before


COUNT_THREADS = """
    import ast, os, sys
    import numpy as np, threadpoolctl, poafd

    limit, n_threads = map(ast.literal_eval, sys.argv[1:])
    X = np.random.default_rng(0).random((30000, 60))
    before = len(os.listdir("/proc/self/task"))
    with threadpoolctl.ThreadpoolController().select(internal_api="poafd").limit(limits=limit):
        poafd.min_norm(X, X[:, 0], n_threads=n_threads)
        print(len(os.listdir("/proc/self/task")) - before)
"""


def threads_started(variables, limit=None, n_threads=None):
    env = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    env |= {f"{name}_NUM_THREADS": str(value) for name, value in variables.items()}
    return int(run_python(COUNT_THREADS, limit, n_threads, env=env))


@pytest.mark.slow
@linux_only
@pytest.mark.parametrize(
    ("variables", "limit", "n_threads", "expected"),
    [
        ({"OMP": 1}, None, None, 1),
        ({"OMP": 5}, None, None, 5),
        ({"OMP": 1, "RAYON": 5}, None, None, 5),
        ({"OMP": 5, "RAYON": 1}, None, None, 1),
        ({"RAYON": 5}, 1, None, 1),
        ({"RAYON": 1}, 1, 5, 5),
        ({"RAYON": 5}, 5, 1, 1),
    ],
    ids=str,
)
def test_the_most_specific_limit_on_threads_wins(variables, limit, n_threads, expected):
    # The calling thread may be one of the workers.
    assert threads_started(variables, limit, n_threads) in (expected - 1, expected)


@linux_only
def test_a_meaningless_variable_leaves_the_cores_available():
    assert threads_started({"RAYON": "many", "OMP": ""}) <= len(os.sched_getaffinity(0))


def test_threadpoolctl_finds_the_library_when_imported_after_it():
    script = """
        import poafd, threadpoolctl

        print([info["internal_api"] for info in threadpoolctl.threadpool_info()].count("poafd"))
    """
    assert run_python(script) == "1"


def test_leaving_a_block_lifts_its_limit(monkeypatch):
    monkeypatch.setenv("RAYON_NUM_THREADS", "3")
    with threadpoolctl.threadpool_limits(3):
        with threadpoolctl.threadpool_limits(1):
            monkeypatch.setenv("RAYON_NUM_THREADS", "5")
            assert reported_threads() == 1
        assert reported_threads() == 3
    assert reported_threads() == 5
    monkeypatch.setenv("RAYON_NUM_THREADS", "4")
    assert reported_threads() == 4


@pytest.mark.slow
def test_calls_work_while_libraries_are_half_imported():
    script = """
        import sys, types
        for name in "dask.array scipy.sparse scipy.sparse.linalg pandas polars pyarrow".split():
            sys.modules[name] = types.ModuleType(name)
        import poafd

        X, y, rows = [[1, 0], [0, 2]], [1, 4], poafd.Accumulator()
        rows.update(X, y)
        poafd.solve(X, y, weights=y, include=[0]).predict(X), poafd.lstsq(X, y), poafd.pinv(X)
        print(poafd.min_norm(X, y).coef.tolist())
    """
    assert run_python(script) == "[1.0, 2.0]"


def test_threadpoolctl_finds_the_library_when_another_thread_is_importing_it():
    script = """
        import sys, threading

        begun, resume = threading.Event(), threading.Event()

        def pause(frame, event, argument):
            name = frame.f_globals.get("__name__")
            if name == "threadpoolctl" and not begun.is_set():
                begun.set()
                resume.wait()

        def release(frame, event, argument):
            if frame.f_code.co_name == "register_with_threadpoolctl":
                resume.set()

        threading.setprofile(pause)
        threading.Thread(target=__import__, args=["threadpoolctl"]).start()
        begun.wait()
        sys.setprofile(release)
        import poafd, threadpoolctl
        sys.setprofile(None)

        print([info["internal_api"] for info in threadpoolctl.threadpool_info()].count("poafd"))
    """
    assert run_python(script) == "1"


def test_another_library_named_core_is_left_alone():
    """threadpoolctl 3.2 goes by the name of the file alone, and may hand us any library."""
    pytest.importorskip("threadpoolctl")
    script = """
        import ctypes, threadpoolctl, numpy as np, poafd
        (ours,) = threadpoolctl.ThreadpoolController().select(user_api="poafd").lib_controllers
        assert not "_core.cpython-311-x86_64-linux-gnu.so".startswith(ours.filename_prefixes)
        ours.dynlib = ctypes.CDLL(np.linalg._umath_linalg.__file__)
        print(ours.num_threads == poafd._core.thread_count())
    """
    assert run_python(script) == "True"
