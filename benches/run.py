"""Measures every table of docs/performance.md, and writes them and the README's table.

Each script runs in a process of its own, and what it prints is kept in target/bench. The pages are
written after each script, so a failure or an interruption loses nothing that has been measured.
"""

import argparse
import dataclasses
import datetime
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import page

ROOT = Path(__file__).resolve().parent.parent
# The seconds after which a script counts as hung. None needs half of that on two recent cores.
LIMIT = 240
# These would hold a side to another kernel, or to fewer threads, than it would choose.
SETTINGS = re.compile(r"OPENBLAS_.*|.*_(NUM|MAX)_THREADS")


def environment():
    return {name: value for name, value in os.environ.items() if not SETTINGS.fullmatch(name)}


def describe_machine(root):
    command = [sys.executable, root / "benches/machine.py"]
    return json.loads(subprocess.check_output(command, env=environment()))


def measure(script, limit):
    start = time.perf_counter()
    with tempfile.TemporaryFile() as output:
        child = subprocess.Popen(
            [sys.executable, script],
            stdout=output,
            env=environment() | {"PYTHONUTF8": "1"},
            start_new_session=True,  # So that its own workers can be stopped with it.
        )
        try:
            failure = f"ended with status {child.returncode}" if child.wait(limit) else None
        except subprocess.TimeoutExpired:
            failure = f"was stopped after {limit:g} s"
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)
                child.wait()
        output.seek(0)
        printed = output.read().decode(errors="replace")
    return page.Result(printed, str(datetime.date.today()), time.perf_counter() - start, failure)


def write_pages(root, machine, results):
    for name, rewritten in ("docs/performance.md", page.performance), ("README.md", page.readme):
        path = root / name
        path.write_text(rewritten(path.read_text("utf-8"), machine, results), "utf-8")


def main(arguments=None, root=ROOT):
    names = list(page.scripts((root / "docs/performance.md").read_text("utf-8")))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        nargs="*",
        choices=names,
        metavar="NAME",
        help=f"measure these again, and keep the last run's other rows: {', '.join(names)}. "
        "Without a name, the pages are only written again",
    )
    parser.add_argument("--limit", type=float, default=LIMIT, help="seconds for each script")
    options = parser.parse_args(arguments)

    folder, machine = root / "target/bench", describe_machine(root)
    record = folder / "machine.json"
    if options.only is None:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        record.write_text(json.dumps(machine))
    elif not record.exists() or json.loads(record.read_text()) != machine:
        parser.error(
            "--only needs an earlier whole run with this processor and these versions. "
            "To see one script's tables, run that script"
        )
    kept = {name: folder / f"{name}.json" for name in names}
    results = {
        name: page.Result(**json.loads(path.read_text()))
        for name, path in kept.items()
        if path.exists()
    }
    print(f"{machine['processor']}. BLAS: {machine['blas']}.")
    for name in names if options.only is None else options.only:
        print(f"\n== {name}", flush=True)
        result = results[name] = measure(root / f"benches/{name}.py", options.limit)
        kept[name].write_text(json.dumps(dataclasses.asdict(result)))
        state = f"FAILED: it {result.failure}" if result.failure else "done"
        print(f"{result.output}\n== {name}, {result.seconds:.0f} s, {state}", flush=True)
        write_pages(root, machine, results)
    write_pages(root, machine, results)

    print(f"\nThe scripts took {sum(result.seconds for result in results.values()):.0f} s in all.")
    lacking = [name for name in names if name not in results or results[name].failure]
    if lacking:
        print(f"FAILED. To measure them again: --only {' '.join(lacking)}", file=sys.stderr)
    unmeasured = [job for job, row in page.jobs(results).items() if row is None]
    if unmeasured:
        print(f"FAILED. The README lacks: {'; '.join(unmeasured)}", file=sys.stderr)
    return 1 if lacking or unmeasured else 0


if __name__ == "__main__":
    sys.exit(main())
