"""Optional dependencies: importing them when needed, and knowing their objects without that."""

import importlib
import re
import sys
from types import ModuleType
from typing import Any

# For each module, the extra that brings it and its oldest version, as in pyproject.toml.
EXTRAS = {
    "dask": ("dask", "2025.1"),
    "formulaic": ("formula", "1.2"),
    "matplotlib": ("plot", "3.6"),
    "pandas": ("pandas", "1.3.4"),
    "polars": ("polars", "1.30"),
    "scipy": ("scipy", "1.8"),
    "sklearn": ("sklearn", "1.6"),
    "tqdm": ("progress", "4.29"),
}


def require(module: str) -> ModuleType:
    """Imports an optional dependency, or names the extra that brings a version that will do."""
    package = module.partition(".")[0]
    extra, floor = EXTRAS[package]
    try:
        found = str(getattr(importlib.import_module(package), "__version__", ""))
        if not () < _release(found) < _release(floor):
            return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"this needs {module}: pip install 'poafd[{extra}]'") from error
    raise ImportError(
        f"this needs {package} {floor} or later, and {found} is too old: "
        f"pip install --upgrade 'poafd[{extra}]'"
    )


def _release(version: str) -> tuple[int, ...]:
    """The leading numbers. A build from source may have none, and is taken on trust."""
    numbers = re.match(r"\d+(\.\d+)+", version)
    return tuple(map(int, numbers[0].split("."))) if numbers else ()


def is_instance(data: Any, module: str, *classes: str) -> bool:
    """Whether `data` is of one of the module's classes. The module is never imported."""
    library = sys.modules.get(module)
    if library is not None:
        for name in classes:
            # A library that another thread is still importing has no classes yet.
            if isinstance(data, getattr(library, name, ())):
                return True
    return False
