"""Imports point one way: in the package between files, and in the crate between top modules."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# From the bottom. A part imports from itself and from the levels before its own.
PACKAGE = [
    "_core _errors _norms _optional",
    "_threads",
    "_input",
    "_results",
    "_backends",
    "_api",
    "_moved estimators hilbert reference",
    "__init__",
]
CRATE = [
    "base",
    "kernels",
    "input",
    "linalg",
    "effects pursuit",
    "select",
    "solver",
    "regress",
    "batch hilbert",
    "stream",
    "python",
    "lib",
    "tests",
]

_NOT_CODE = re.compile(
    r"""//[^\n]*|/\*.*?\*/|\br(#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'""", re.DOTALL
)


def python_imports(package):
    """For each file, the files that it imports anywhere, in functions and for types too."""
    files = {
        ".".join(path.relative_to(package).with_suffix("").parts): path
        for path in package.rglob("*.py*")
        if path.suffix in (".py", ".pyi")
    }

    def file_of(name):
        top, *inner = name.split(".")
        options = [".".join(inner), ".".join([*inner, "__init__"])] if top == package.name else []
        return next((option for option in options if option in files), None)

    graph = {}
    for name, path in files.items():
        parent, found = ".".join(path.relative_to(package.parent).parent.parts), set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found |= {file_of(alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), parent)
                found |= {file_of(f"{module}.{a.name}") or file_of(module) for a in node.names}
        graph[name] = found - {None}
    return graph


def rust_imports(src):
    """For each top-level module, the others that it names. A re-export counts as `lib`."""
    files = {path: path.relative_to(src).with_suffix("").parts for path in src.rglob("*.rs")}
    graph = {parts[0]: set() for parts in files.values()}
    for path, parts in files.items():
        depth = len(parts) - (parts[-1] in ("mod", "lib"))
        names = _from_the_root(_NOT_CODE.sub(" ", path.read_text("utf-8")), depth)
        graph[parts[0]] |= {name if name in graph else "lib" for name in names} - {parts[0]}
    return graph


def _from_the_root(code, depth):
    """The first name of each path from the crate's root, in a module `depth` levels below it."""
    tokens = re.findall(r"\w+|::|\S", code)
    is_module = []
    for k, token in enumerate(tokens):
        if token == "{":
            is_module.append(tokens[k - 2] == "mod")
        elif token == "}":
            is_module.pop()
        elif token in ("crate", "super") and tokens[k + 1] == "::" and tokens[k - 1] != "::":
            yield from _follow(tokens, k, depth + sum(is_module))


def _follow(tokens, k, depth):
    """The same for the one path, or tree of paths, that starts at token `k`."""
    if tokens[k] in ("crate", "super") and tokens[k + 1] == "::":
        yield from _follow(tokens, k + 2, depth - 1 if tokens[k] == "super" else 0)
    elif tokens[k] == "{":
        level = 0
        for j in range(k, len(tokens)):
            level += (tokens[j] == "{") - (tokens[j] == "}")
            if level == 0:
                break
            if level == 1 and tokens[j] in ("{", ",") and tokens[j + 1] != "}":
                yield from _follow(tokens, j + 1, depth)
    elif depth == 0:
        yield tokens[k]


def circle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def upward(graph, levels):
    """The imports that leave their part, and do not go down."""
    height = {part: k for k, level in enumerate(levels) for part in level.split()}
    part = {name: name.partition(".")[0] for name in graph}
    assert set(part.values()) == set(height), "each part needs a level, and each level its parts"
    return sorted(
        (user, used)
        for user in graph
        for used in graph[user]
        if part[user] != part[used] and height[part[used]] >= height[part[user]]
    )


def test_the_files_of_the_package_import_one_way():
    graph = python_imports(ROOT / "python" / "poafd")
    assert circle(graph) == []
    assert upward(graph, PACKAGE) == []


def test_the_modules_of_the_crate_import_one_way():
    graph = rust_imports(ROOT / "src")
    assert circle(graph) == []
    assert upward(graph, CRATE) == []


def written(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


@pytest.mark.parametrize(
    ("code", "used"),
    [
        ("from ..high import f", "high"),
        ("def f():\n    from .. import high", "high"),
        ("if TYPE_CHECKING:\n    import demo.high", "high"),
        ("import demo", "__init__"),
        ("from demo import f", "__init__"),
        ("import high  # from .. import high", None),
    ],
)
def test_a_circle_of_python_files_is_found(tmp_path, code, used):
    files = {"__init__.py": "from .high import f", "high.py": "from .low.a import g"}
    graph = python_imports(written(tmp_path / "demo", files | {"low/a.py": code}))
    assert bool(circle(graph)) == bool(used)
    assert upward(graph, ["low", "high", "__init__"]) == ([("low.a", used)] if used else [])


@pytest.mark.parametrize(
    ("file", "code", "used"),
    [
        ("mod.rs", "use crate::high::F;", "high"),
        ("mod.rs", "use crate::{low::{A, B}, high::F,};", "high"),
        ("mod.rs", "fn f() { super::high::f('{', \"//\") }", "high"),
        ("a.rs", "use super::super::high;", "high"),
        ("a.rs", "use super::{A, super::high};", "high"),
        ("mod.rs", "mod tests { use super::super::high; }", "high"),
        ("mod.rs", "use crate::F;", "lib"),
        ("a.rs", "use super::high; use crate::low::{high, B};", None),
        ("mod.rs", "mod tests { use super::*; }", None),
        ("mod.rs", "/// [`crate::high`]\npub(crate) fn f() {} pub(super) fn g() {}", None),
    ],
)
def test_a_circle_of_rust_modules_is_found(tmp_path, file, code, used):
    files = {"lib.rs": "pub use crate::high::F;", "high/mod.rs": "use crate::low::A;"}
    graph = rust_imports(written(tmp_path, files | {f"low/{file}": code}))
    assert bool(circle(graph)) == bool(used)
    assert upward(graph, ["low", "high", "lib"]) == ([("low", used)] if used else [])
