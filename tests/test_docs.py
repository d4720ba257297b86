"""The examples in the manual and in the docstrings run, and the links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest
from oracles import run_python

import poafd

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(poafd.__path__, "poafd.")]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    """Each block of Python, with the block of text that follows it and shows what it prints."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=name_of)
def test_examples_run_in_an_empty_folder_and_print_what_is_shown(
    page, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "example"}
    for code, shown in examples(page):
        exec(compile(code, page.name, "exec"), namespace)
        assert capsys.readouterr().out.split() == shown.split()


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_source_files_that_the_manual_names_exist():
    folders = ["benches", "examples", "python", "src", "tests"]
    files = [path.as_posix() for folder in folders for path in (ROOT / folder).rglob("*")]
    named = re.findall(r"`([\w/]+\.(?:rs|py))`", "".join(map(prose, PAGES)))
    assert named
    assert [name for name in named if not any(file.endswith(f"/{name}") for file in files)] == []


@pytest.mark.parametrize("name", ["poafd", "poafd.estimators", "poafd.hilbert", "poafd.reference"])
def test_the_reference_has_every_public_name(name):
    listed = re.findall(r"^::: (\S+)", "".join(map(prose, PAGES)), re.MULTILINE)
    public = {f"{name}.{member}" for member in importlib.import_module(name).__all__}
    assert public - set(listed) <= {"poafd.__version__"}


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples_hold(name):
    module = importlib.import_module(name)
    # Public classes name the package as their module, and doctest would pass over them.
    public = [value for value in vars(module).values() if isinstance(value, type)]
    public = [value for value in public if value.__module__ in ("poafd", "poafd.hilbert")]
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
    for owner in [module, *public]:
        for test in finder.find(owner):
            runner.run(test)
    assert runner.failures == 0


def test_importing_the_package_imports_no_extra():
    script = """
        import sys, poafd

        extras = "dask formulaic matplotlib pandas polars scipy sklearn threadpoolctl tqdm".split()
        print([name for name in extras if name in sys.modules])
    """
    assert run_python(script) == "[]"
