"""How everything here is timed and printed: the sides take turns, and each counts at its median."""

import statistics
import sys
import time
import traceback

import numpy as np

# The columns that `race` fills. They follow the problem's, where the writer of the page seeks them.
RACE = ("ours", "peers", "ratio")
# A first call of this many seconds gains little from being warm, and is not repeated.
SLOW = 2.0
# The shortest turn, in seconds.
BATCH = 0.03
ROUNDS = 3

_failures = []


def _settle():
    """Waits for OpenBLAS's threads, which spin after a call and would slow the next side down."""
    for _ in range(15):
        before = time.process_time()
        time.sleep(0.02)
        if time.process_time() - before < 0.004:
            return


def once(call):
    """The seconds of one call, and its result."""
    _settle()
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def _turn(call):
    """The seconds of each call, in as many as fill a turn."""
    _settle()
    seconds, end = [], time.perf_counter() + BATCH
    while not seconds or time.perf_counter() < end:
        start = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - start)
    return seconds


def alternate(*sides, rounds=ROUNDS, budget=1.0):
    """The seconds per call of each side. A side has no more turns after `budget` seconds."""
    turns = [[] for _ in sides]
    for _ in range(rounds):
        for side, own in zip(sides, turns, strict=True):
            if sum(map(sum, own)) < budget:
                own.append(_turn(side))
    return [statistics.median(map(statistics.median, own)) for own in turns]


def race(ours, peers, check, rounds=ROUNDS):
    """The cells of `RACE`, for our call and the peers' calls by name.

    First `check(our answer, a peer's answer)` must pass for each peer. It may return a remark on
    that peer. A race that raises has no figures, and makes the script fail once it has finished.
    """
    sides = [ours, *peers.values()]
    try:
        seconds, answers = map(list, zip(*map(once, sides), strict=True))
        remarks = [check(answers[0], theirs) for theirs in answers[1:]]
        del answers
        quick = [k for k, taken in enumerate(seconds) if taken < SLOW]
        medians = alternate(*(sides[k] for k in quick), rounds=rounds)
        for k, taken in zip(quick, medians, strict=True):
            seconds[k] = taken
    except Exception as error:
        _report(error)
        return "", "", "failed"
    listed = [
        f"{name} {readable(taken)}" + (f" ({remark})" if remark else "")
        for taken, name, remark in sorted(zip(seconds[1:], peers, remarks, strict=True))
    ]
    return readable(seconds[0]), ", ".join(listed), ratio(min(seconds[1:]) / seconds[0])


def ratio(value):
    """How many times as fast we are. A loss is never rounded up to 1."""
    if value < 1:
        return f"**{min(value, 0.99):#.2g}×**"
    return f"**{value:.{1 if value < 9.95 else 0}f}×**"


def readable(seconds):
    """Three digits and a unit."""
    seconds = float(f"{seconds:.3g}")
    scale, unit = next((s, u) for s, u in [(1, "s"), (1e-3, "ms"), (0, "µs")] if seconds >= s)
    return f"{seconds / (scale or 1e-6):g} {unit}"


def print_row(*cells):
    """A row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*cells):
    """The head of a Markdown table."""
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))


def _report(error):
    traceback.print_exception(error)
    _failures.append(repr(error))


def main(*parts):
    """Runs the functions that the command line names, or all. One that fails stops no other."""
    named = {part.__name__: part for part in parts}
    if not set(sys.argv[1:]) <= set(named):
        sys.exit(f"usage: {sys.argv[0]} " + " ".join(f"[{name}]" for name in named))
    # Once glibc has seen a block this large freed, it keeps smaller ones. Until then the peers pay
    # for fresh pages on each call, which can double their time on small problems.
    np.ones(4_000_000)
    for name in sys.argv[1:] or named:
        try:
            named[name]()
        except Exception as error:
            _report(error)
    if _failures:
        sys.exit(f"{len(_failures)} of the measurements failed")
