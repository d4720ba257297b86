"""The examples in the manual and in the docstrings run, and the links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
import shutil
from pathlib import Path

import pytest
from oracles import run_python

import poafd

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(poafd.__path__, "poafd.")]


def examples(page):
    text = page.read_text(encoding="utf-8")
    return re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch, request):
    for name in re.findall(r'read_csv\("(.*?)"', "".join(examples(page))):
        shutil.copy(request.getfixturevalue("reference_data")(f"regression/{name}"), tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "example"}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), namespace)
    assert len(namespace) > 2


def test_the_readme_example_prints_what_it_says(capsys):
    code = examples(PAGES[0])[0]
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print.*  # (.*)", code, re.M)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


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
