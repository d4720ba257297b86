"""The benchmark's runner, page writer and rules of timing, on scripts that measure nothing."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
MACHINE = """
import json
print(json.dumps({"processor": "an abacus", "blas": "beads", "versions": {"NumPy": "9.9"}}))
"""
PAGE = """# Speed
<!-- machine -->
<!-- /machine -->
## Where we lose
<!-- losses -->
| a stale loss |
<!-- /losses -->
## Tall, and wide
Some prose.
<!-- first.py -->
<!-- /first.py -->
## Others
<!-- second.py -->
<!-- /second.py -->
"""
RACES = """
print("a peer's chatter")
print("| problem | ours | peers | ratio |\\n|---|---|---|---|")
print("| win | 1 s | A 2 s (finds 5, not 6), B 3 s | **2.0×** |")
print("| level | 1 s | A 1 s | **1.0×** |")
print("| loss | 1 s | A, twice 990 ms, B 3 s | **0.99×** |")
print("\\n| change | times as long |\\n|---|---|\\n| fewer rows | 0.50 |")
"""
WIN = "| a job | win | 1 s | A 2 s (finds 5, not 6) | **2.0×** |"


@pytest.fixture
def benches(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benches")
    return importlib.import_module


@pytest.fixture
def run(benches, tmp_path, monkeypatch):
    """Writes the scripts, runs the command, and gives its status and the page's blocks."""
    monkeypatch.setattr(benches("page"), "JOBS", [("a job", "first", "win")])
    (tmp_path / "docs").mkdir()
    (tmp_path / "benches").mkdir()
    (tmp_path / "docs/performance.md").write_text(PAGE)
    (tmp_path / "README.md").write_text("Before.\n<!-- jobs -->\nStale.\n<!-- /jobs -->\nAfter.\n")

    def run(*arguments, **scripts):
        for name, code in (scripts | {"machine": MACHINE}).items():
            (tmp_path / f"benches/{name}.py").write_text(code, "utf-8")
        status = benches("run").main(arguments, tmp_path)
        pages = (tmp_path / name for name in ("docs/performance.md", "README.md"))
        text = "".join(page.read_text("utf-8") for page in pages)
        assert all(prose in text for prose in ("Some prose.", "Before.", "After."))
        blocks = re.findall(r"<!-- (\S+) -->(.*?)<!-- /\1 -->", text, re.DOTALL)
        return status, {name: block.strip() for name, block in blocks}

    return run


def test_a_run_writes_the_tables_the_losses_the_machine_and_the_jobs(run):
    status, blocks = run(first=RACES, second="")
    assert status == 0
    assert "| level |" in blocks["first.py"] and "|\n\n| change |" in blocks["first.py"]
    assert "chatter" not in blocks["first.py"]
    assert blocks["losses"].splitlines()[2:] == [
        "| [Tall, and wide](#tall-and-wide) | loss | 1 s | A, twice 990 ms | **0.99×** |"
    ]
    assert re.search(r"\d{4}-\d\d-\d\d, on an abacus.*beads.*NumPy 9.9", blocks["machine"], re.S)
    assert blocks["jobs"].splitlines()[2:4] == [WIN, ""]
    assert run("--only") == (status, blocks)


def test_a_failure_loses_no_other_row_and_can_be_measured_again(run, capsys):
    status, blocks = run(first=RACES + "raise SystemExit(3)", second=RACES)
    assert status == 1 and "--only first\n" in capsys.readouterr().err
    assert "| win |" in blocks["first.py"] and "status 3" in blocks["first.py"]
    assert "Not complete" in blocks["losses"]
    status, again = run("--only", "first", first=RACES, second="raise SystemExit(1)")
    assert status == 0 and "Not complete" not in str(again)
    assert again["first.py"] == again["second.py"] == blocks["second.py"]


def test_a_script_that_hangs_is_stopped(run):
    status, blocks = run("--limit", "0.3", first="import time; time.sleep(60)", second="")
    assert status == 1 and "stopped after 0.3 s" in blocks["first.py"]


def test_a_job_without_its_row_fails_the_run(run):
    assert run(first=RACES.replace("| win", "| renamed"), second="")[0] == 1


def test_one_script_alone_does_not_replace_the_tables_of_another_run(run, tmp_path):
    with pytest.raises(SystemExit):
        run("--only", "first", first=RACES)
    assert (tmp_path / "docs/performance.md").read_text() == PAGE


def test_scripts_get_no_setting_that_holds_a_peer_back(run, monkeypatch):
    for name in "OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "OMP_NUM_THREADS":
        monkeypatch.setenv(name, "1")
    code = "import os; assert not [n for n in os.environ if 'OPENBLAS_' in n or 'OMP_NUM' in n]"
    assert run(first=RACES, second=code)[0] == 0


def test_the_manual_has_a_block_for_each_script_and_no_table_outside_them(benches):
    page, text = benches("page"), (ROOT / "docs/performance.md").read_text("utf-8")
    files = (ROOT / "benches").glob("*.py")
    scripts = {path.stem for path in files if "from timing import" in path.read_text("utf-8")}
    assert set(page.scripts(text)) == scripts >= {script for _, script, _ in page.JOBS}
    machine = {"processor": "", "blas": "", "versions": {}}
    assert "|" not in page.performance(text, machine, {})
    assert "<!-- /jobs -->" in page.readme((ROOT / "README.md").read_text("utf-8"), machine, {})


def test_a_race_is_against_the_fastest_peer_and_a_wrong_answer_has_no_time(benches, monkeypatch):
    timing = benches("timing")
    monkeypatch.setattr(timing, "_failures", [])
    monkeypatch.setattr(timing, "once", lambda call: (call(), call()))
    monkeypatch.setattr(timing, "alternate", lambda *sides, rounds: [own() / 2 for own in sides])
    peers = {"slow": lambda: 30, "quick": lambda: 0.998}
    assert timing.race(lambda: 1, peers, lambda *_: None) == (
        "500 ms",
        "quick 499 ms, slow 30 s",
        "**0.99×**",
    )
    assert timing.race(lambda: 1, peers, lambda *_: 1 / 0) == ("", "", "failed")
    monkeypatch.setattr("sys.argv", ["script"])
    with pytest.raises(SystemExit, match="1 of the measurements failed"):
        timing.main()
