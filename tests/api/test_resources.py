"""Ctrl-C, memory that is not there, and leaks. Each runs in an interpreter of its own."""

import re
import sys

import pytest
from oracles import run_python

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="needs /proc, signals and rlimits"),
]

SIZE = re.compile(r"(\d[\d,.]*) ?(bytes|[kKMGTP]i?B)")

INTERRUPT = """
    import os, signal, sys, threading, time
    import numpy as np, poafd

    def matrix(m, n):
        '''Full rank and of any size, on m + n numbers.'''
        values = np.random.default_rng(m).standard_normal(m + n - 1)
        return np.lib.stride_tricks.sliding_window_view(values, n)

    def problem(m, n, p=1):
        return matrix(m, n), matrix(m + 1, p)[1:]

    def interrupt():
        global sent
        sent = time.monotonic()
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, interrupt).start()
    try:
        eval('lambda: ' + sys.argv[1])()
    except KeyboardInterrupt:
        print(time.monotonic() - sent)
    else:
        sys.exit("the call ran to its end")
    X = matrix(20000, 40)
    assert poafd.solve(X, X[:, 7]).support.tolist() == [7]
"""


def assert_ends_within_half_a_second(script, call):
    """A busy machine can delay one try, and a stretch that cannot be stopped delays them all."""
    waits = []
    while len(waits) < 4 and min(waits, default=1) >= 0.5:
        waits.append(float(run_python(script, call)))
    assert min(waits) < 0.5, waits


@pytest.mark.parametrize(
    "call",
    [
        "poafd.min_norm(*problem(4_000_000, 1500))",
        "poafd.min_norm(*problem(4_000_000, 1500), n_threads=1)",
        "poafd.min_norm(*problem(1500, 4_000_000))",
        "poafd.min_norm(*problem(9000, 9000))",
        "poafd.min_norm(*problem(6000, 6000), method='two-step')",
        "poafd.lstsq(*problem(4_000_000, 1500))",
        "poafd.pinv(matrix(6000, 6000), 0.5)",
        "poafd.solve(*problem(5000, 400_000), max_terms=300)",
        "poafd.solve(*problem(2000, 2001), rule='mp', max_terms=10**7)",
        "poafd.solve_many(*problem(600, 3000, 20_000), max_terms=100)",
        "poafd.min_norm(*(np.broadcast_to(a, (10**5, *a.shape)) for a in problem(3000, 30)))",
        "poafd.rolling(*problem(100_000, 150), None)",
        "poafd.regress_by(*problem(4_000_000, 48), np.arange(4_000_000) % 7)",
        "poafd.best_subsets(*problem(300, 120), max_terms=60, search='exact')",
        "poafd.best_subsets(*problem(800, 8000), max_terms=300, search='swap')",
        "poafd.stepwise(*problem(9000, 4000), direction='backward')",
        "poafd.nnls(*problem(1000, 800, 20_000))",
    ],
)
def test_ctrl_c_ends_a_long_call_and_the_library_works_afterwards(call):
    assert_ends_within_half_a_second(INTERRUPT, call)


SPARSE = """
    from scipy import sparse

    def cube(side):
        '''Differences of neighbours, whose factor fills in.'''
        steps, same = sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side)), sparse.identity(side)
        axes = [(steps, same, same), (same, steps, same), (same, same, steps)]
        X = sparse.vstack([sparse.kron(sparse.kron(a, b), c) for a, b, c in axes], format="csr")
        return sparse.diags(np.random.default_rng(0).lognormal(0, 3, X.shape[0])) @ X
"""


@pytest.mark.parametrize("form", ["csr", "coo"])
def test_ctrl_c_ends_a_sparse_call(form):
    making = f"{SPARSE}    S = cube(90).asformat('{form}')\n    signal.signal("
    script = INTERRUPT.replace("    signal.signal(", making)
    assert_ends_within_half_a_second(script, "poafd.min_norm(S, np.ones(S.shape[0]))")


def test_ctrl_c_ends_the_reading_of_a_long_text_column():
    pytest.importorskip("polars")
    making = """
    import polars as pl
    shops = pl.Series(np.random.default_rng(0).integers(10**6, size=8 * 10**6)).cast(pl.String)
    frame = pl.DataFrame({"shop": "shop " + shops})
    signal.signal("""
    script = INTERRUPT.replace("    signal.signal(", making)
    assert_ends_within_half_a_second(script, "poafd.min_norm(frame, np.ones(len(frame)))")


def bytes_named(message):
    number, unit = SIZE.search(message).groups()
    power = "BKMGTP".index(unit[0].upper())
    return float(number.replace(",", "")) * (1024 if "i" in unit else 1000) ** power


def test_what_cannot_fit_raises_with_the_size_needed():
    script = """
        import numpy as np, poafd

        X = np.random.default_rng(0).standard_normal((1_000_000, 2))
        try:
            poafd.min_norm(X, X[:, 0], method="one-step")
        except MemoryError as error:
            print(error)
        assert poafd.min_norm(X, X[:, 0]).rank == 2
    """
    gram = 8 * 1e6**2
    assert gram / 2 <= bytes_named(run_python(script)) <= 4 * gram


LIMITED = """
    import resource, sys
    import numpy as np, poafd

    def allow(megabytes):
        with open("/proc/self/statm") as file:
            used = int(file.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + int(megabytes * 2**20), hard))

    def lift():
        resource.setrlimit(resource.RLIMIT_AS, (hard, hard))

    _, hard = resource.getrlimit(resource.RLIMIT_AS)
    rng = np.random.default_rng(0)
"""


def test_an_address_space_limit_raises_with_the_size_needed():
    script = """
    X = rng.standard_normal((20000, 30))
    poafd.min_norm(X, X[:, 0])
    allow(500)
    try:
        poafd.min_norm(X, X[:, 0], method="one-step")
    except MemoryError as error:
        print(error)
    assert poafd.min_norm(X, X[:, 0]).rank == 30
    """
    gram = 8 * 20000**2
    assert gram / 2 <= bytes_named(run_python(LIMITED + script)) <= 4 * gram


def test_a_sparse_factor_that_cannot_fit_is_an_error_once_iteration_has_failed():
    script = """
    from scipy import sparse
    places = np.arange(72_000) // 6, rng.integers(6000, size=72_000)
    filling = sparse.csr_array((rng.standard_normal(72_000), places))
    slow = sparse.diags([1.0, -3.0, 3.0, -1.0], [0, 1, 2, 3], (297, 300))
    X = sparse.block_diag([filling, slow], format="csr")
    y = rng.standard_normal(X.shape[0])
    allow(100)
    try:
        poafd.min_norm(X, y, n_threads=1)
    except MemoryError as error:
        print(error)
    assert poafd.min_norm(filling, y[:12_000], n_threads=1).nullity == 0
    """
    assert 1e8 <= bytes_named(run_python(LIMITED + script)) <= 8 * 6300**2


@pytest.mark.parametrize("start", ["cold", "warm"])
def test_no_address_space_limit_aborts_the_interpreter(start):
    script = """
    X = rng.standard_normal((2500, 220))
    X[:, -1] = X[:, 0]
    y, wide = X[:, 1] ** 2, X.T
    calls = [
        lambda: poafd.solve(X, y).coef,
        lambda: poafd.solve(wide, y[:220], max_terms=20).coef,
        lambda: poafd.solve_many(wide[:, :300], wide, max_terms=3).coef,
        lambda: poafd.min_norm(X, y).coef,
        lambda: poafd.min_norm(wide, y[:220], method="two-step").coef,
        lambda: poafd.lstsq(X, y)[0],
        lambda: poafd.pinv(X),
    ]
    if sys.argv[1] == "warm":
        poafd.min_norm(X[:, :60], y)
    for megabytes in (1, 6, 24):
        for call in calls:
            allow(megabytes)
            try:
                answer = call()
            except MemoryError:
                answer = 0
            lift()
            assert np.isfinite(answer).all()
    print(poafd.min_norm(X, y).rank)
    """
    assert run_python(LIMITED + script, start) == "219"


@pytest.mark.parametrize(
    "call",
    [
        "poafd.solve(wide, y, max_terms=3, rule='omp', intercept=True, exclude=half)",
        "poafd.solve(wide[:, half], y, max_terms=2, groups=half // 4)",
        "poafd.solve(wide.T, wide[0], intercept=True, weights=wide[1], ridge=1)",
        "poafd.solve_many(wide[:, :3], gapped, max_terms=1, missing='drop')",
        "poafd.solve_joint(wide[:, :3], wide, intercept=True)",
        "poafd.select(poafd.Polynomial(wide[:, :1400], 2), y, max_terms=1)",
        "poafd.regress(wide[1:].T, wide[0], absorb=np.r_[half, half], errors='HC1')",
        "poafd.regress_by(wide[1:2].T, wide[0], np.r_[half, half], intercept=False)",
        "poafd.rolling(wide[1:3].T, wide[0], 50)",
    ],
)
def test_no_limit_aborts_a_call_on_many_columns_rows_or_targets(call):
    script = """
    wide, y, half = 9 + rng.random((6, 400_000)), rng.random(6), np.arange(200_000)
    gapped = np.where(rng.random((6, 30_000)) < 0.1, np.nan, wide[:, :30_000] - 9.5)
    gapped[:3] = wide[:3, :30_000]
    for megabytes in np.geomspace(3, 3000, 13):
        allow(megabytes)
        try:
            eval(sys.argv[1])
            break
        except MemoryError:
            pass
        finally:
            lift()
    print(3 < megabytes < 3000)
    """
    assert run_python(LIMITED + script, call) == "True"


def test_dropping_rows_takes_memory_by_the_row_and_not_by_the_gap():
    script = """
    X, y = rng.standard_normal((100_000, 60)), rng.standard_normal((100_000, 2))
    X[:60_000], y[70_000:, 1] = np.nan, np.nan
    poafd.min_norm(X[60_000:], y[60_000:, 0])
    allow(X.nbytes / 2**21)
    print(poafd.min_norm(X, y, missing="drop").n_rows.tolist())
    """
    assert run_python(LIMITED + script) == "[40000, 10000]"


def test_ten_thousand_calls_leak_no_memory_and_no_threads():
    script = """
        import gc, os, resource, sys, time
        import numpy as np, poafd

        rng = np.random.default_rng(0)
        X, Y = rng.standard_normal((40, 30)), rng.standard_normal((40, 2))
        large, spoilt = rng.standard_normal((6000, 40)), np.full((40, 30), np.nan)

        def refused():
            try:
                poafd.min_norm(spoilt, Y)
            except ValueError:
                pass

        calls = [
            lambda: poafd.solve(X, Y[:, 0]).at(3),
            lambda: poafd.solve_many(X, Y, max_terms=9)[1],
            lambda: poafd.solve_joint(X, Y, max_terms=9),
            lambda: poafd.min_norm(X, Y),
            lambda: poafd.min_norm(X[:9], Y[:9], method="two-step"),
            lambda: poafd.lstsq(X[:, :9], Y),
            lambda: poafd.pinv(X[:, :9]),
            refused,
        ]

        def usage_after(count):
            for i in range(count):
                calls[i % len(calls)]()
                if i % 100 == 0:
                    poafd.min_norm(large, large[:, 0], n_threads=1 + i // 100 % 3)
            gc.collect()
            time.sleep(0.1)  # A pool that was replaced needs a moment to end its threads.
            with open("/proc/self/statm") as file:
                resident = int(file.read().split()[1]) * resource.getpagesize()
            threads = len(os.listdir("/proc/self/task"))
            return np.array([resident, sys.getallocatedblocks(), threads, sys.getrefcount(X)])

        before = usage_after(1500)
        print(*usage_after(10_200) - before)
    """
    resident, objects, threads, references = map(int, run_python(script).split())
    assert resident < 2**21
    assert objects < 500
    assert threads <= 0
    assert references == 0


@pytest.mark.parametrize("wait", ["time.sleep(0.001)", "sum(range(100_000))", "time.sleep(60)"])
def test_the_interpreter_exits_while_a_daemon_thread_reports_progress(wait):
    script = f"""
        import threading, time
        import numpy as np, poafd

        class Lingers:
            def __del__(self, sleep=time.sleep):
                sleep(0.2)

        def report(step):
            begun.set()
            {wait}

        def work(X):
            while True:
                poafd.solve(X[:, 1:], X[:, 0], progress=report)

        begun, X = threading.Event(), np.random.default_rng(0).standard_normal((400, 300))
        threading.Thread(target=work, args=[X], daemon=True).start()
        begun.wait()
        np.lingers = Lingers()
        print("leaving")
    """
    assert run_python(script) == "leaving"
