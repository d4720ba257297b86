"""Lets threadpoolctl see and limit our threads, without importing it for those who do not."""

import importlib
import os
import sys
from typing import Any

from . import _core


def register_with_threadpoolctl() -> None:
    """Registers now if threadpoolctl is imported, and else when it is."""
    if sys.modules.get("threadpoolctl") is not None:
        # This waits for another thread that is still importing it.
        _register(importlib.import_module("threadpoolctl"))
    else:
        sys.meta_path.insert(0, _Watcher())


class _Default(int):
    """The number of threads while no limit is set.

    threadpoolctl ends a block by setting the number that it read before. That must lift the limit,
    where an equal number from the user must set one.
    """

    def __reduce__(self) -> tuple[type[int], tuple[int]]:
        return int, (int(self),)


def _register(threadpoolctl: Any) -> None:
    if not hasattr(threadpoolctl, "register"):
        return  # Versions before 3.2 know only their own list of libraries.

    import ctypes

    # Version 3.2 ignores `check_symbols`, and hands over any library whose name has the prefix. So
    # the prefix is the whole name, and `dynlib` is left alone in case another library shares it.
    ours = ctypes.CDLL(_core.__file__)

    class Controller(threadpoolctl.LibController):  # type: ignore[misc]
        user_api = internal_api = "poafd"
        filename_prefixes = (os.path.basename(os.path.realpath(_core.__file__)).lower(),)
        check_symbols = ("poafd_thread_limit",)

        def get_num_threads(self) -> int:
            count = _core.thread_count()
            return count if ours.poafd_thread_limit() else _Default(count)

        def set_num_threads(self, num_threads: int) -> None:
            _core.set_thread_limit(0 if isinstance(num_threads, _Default) else max(num_threads, 0))

        def get_version(self) -> str:
            return _core.__version__

    threadpoolctl.register(Controller)


class _Watcher:
    """A finder that leaves every import to the others, and only notes that of threadpoolctl."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "threadpoolctl":
            return None
        others = (f for f in sys.meta_path if hasattr(f, "find_spec") and type(f) is not _Watcher)
        spec: Any = next(filter(None, (f.find_spec(name, path, target) for f in others)), None)
        if spec is not None:
            spec.loader = _Loader(spec.loader)
        return spec


class _Loader:
    """Stands in for a loader until the module has run."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _register(module)
