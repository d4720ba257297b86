"""Programs written for a release go on working. What data/ keeps of one is never made again."""

import json
import pickle
import re
import shutil
from pathlib import Path

import pytest
from oracles import run_python
from public_interface import X, Y, interface

import poafd

DATA = Path(__file__).parents[1] / "data"
# The second has the version number of the first, and so goes by its commit.
RELEASES = ["0.1.0", "55bf81c"]
INTERFACES = {name: json.loads((DATA / f"interface-{name}.json").read_text()) for name in RELEASES}
PICKLE = DATA / "private-names-v1.pickle"


def pages():
    """The examples of each page of each manual. A page that has not changed comes once."""
    found = {}
    for release in RELEASES:
        text = (DATA / f"manual-{release}.txt").read_text("utf-8")
        parts = re.split(r"^# (\S+\.md)\n", text, flags=re.M)
        for page, code in zip(parts[1::2], parts[2::2], strict=True):
            found.setdefault(code.strip(), f"{release}/{page}")
    return {page: code for code, page in found.items()}


MANUAL = pages()


def breaks(old, new):
    """Whether a call that fits the parameters `old` can fail, or change its meaning, with `new`."""
    names = {name for name, _, _ in old}
    positional = [parameter for parameter in old if "POSITIONAL" in parameter[1]]
    required = {name for name, kind, default in new if default is None and "VAR" not in kind}
    kept = [parameter for parameter in new if parameter[0] in names]
    return kept != old or new[: len(positional)] != positional or not required <= names


@pytest.fixture(scope="module")
def current():
    return interface()


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_is_there(current, release):
    assert sorted(INTERFACES[release].keys() - current.keys()) == []


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_parameter_keeps_its_kind_place_and_default(current, release):
    changed = {
        name: current.get(name)
        for name, old in INTERFACES[release].items()
        if old is not None and (current.get(name) is None or breaks(old, current[name]))
    }
    assert changed == {}


def test_only_optional_additions_are_compatible():
    x, tol = ["x", "POSITIONAL_OR_KEYWORD", None], ["tol", "KEYWORD_ONLY", "None"]
    assert not breaks([x, tol], [x, ["new", "KEYWORD_ONLY", "0"], tol])
    assert breaks([x, tol], [x])
    assert breaks([x, tol], [x, ["tol", "KEYWORD_ONLY", "0"]])
    assert breaks([x, tol], [["x", "KEYWORD_ONLY", None], tol])
    assert breaks([x, tol], [["new", "POSITIONAL_OR_KEYWORD", "0"], x, tol])
    assert breaks([x, tol], [x, tol, ["new", "KEYWORD_ONLY", None]])


@pytest.mark.parametrize(
    ("release", "name"),
    [(r, name) for r in RELEASES for name, old in INTERFACES[r].items() if "OPTION" in str(old)],
)
def test_every_released_option_is_taken(release, name):
    released, method = INTERFACES[release], name.rpartition(".")[2]
    # A method of the accumulator takes the options of the function that it is named after.
    own = "solve" if method.startswith("solve") else method
    defaults = {option: default for option, _, default in released[f"poafd.{own}"]}
    taken = [option for option, kind, _ in released[name] if kind == "OPTION"]
    options = {
        option: eval(defaults[option]) for option in taken if own == "solve" or option in defaults
    }
    rows = poafd.Accumulator()
    rows.update(X, Y)
    owner, data = (rows, ()) if "Accumulator" in name else (poafd, (X, Y))
    fits = [getattr(owner, method)(*data, **given) for given in (options, {})]
    first, second = (fit.best if method == "best_subsets" else fit for fit in fits)
    assert first.coef.tolist() == second.coef.tolist()


@pytest.mark.parametrize("page", MANUAL)
def test_the_released_examples_run(page, tmp_path, monkeypatch, request):
    for name in re.findall(r'read_csv\("(.*?)"', MANUAL[page]):
        shutil.copy(request.getfixturevalue("reference_data")(f"regression/{name}"), tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "example"}
    exec(compile(MANUAL[page], page, "exec"), namespace)
    assert len(namespace) > 2


def test_a_pickle_that_names_private_modules_opens():
    """It holds what `solve` gives for the first two columns of the identity and y = (4, 3, 12)."""
    summary, row, step, functions = pickle.loads(PICKLE.read_bytes())
    fresh = poafd.solve([[1, 0], [0, 1], [0, 0]], [4, 3, 12]).summary()
    assert (type(summary), type(row)) == (type(fresh), type(fresh[0]))
    assert repr(summary) == repr(fresh)
    assert [summary.start.rss, row.rss, summary[1].rss] == pytest.approx([169, 153, 144])
    assert (step.columns, step.terms, step.residual_norm) == ((1,), 2, pytest.approx(12))
    names = ["lstsq", "min_norm", "pinv", "solve", "solve_joint", "solve_many"]
    assert functions == [getattr(poafd, name) for name in names]


def test_such_a_pickle_opens_before_the_package_is_imported():
    script = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))[0]))"
    assert run_python(script, PICKLE) == "2"
