"""Leaves out work that SciPy and Numba do as they start, and of which a command has no use.

Each shortcut is taken once its module has been imported, and only if that looks as expected.
"""

import sys
from collections import defaultdict
from collections.abc import Callable
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any


class _Docstring(defaultdict):
    """Takes any addition to a function's docstring, and leaves that as it is."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(list)
        self._text = function.__doc__ or ""

    def __str__(self) -> str:
        return f"\n{self._text}"


def _keep_docstrings(module: ModuleType) -> None:
    """SciPy parses hundreds of its docstrings, to note which array libraries each supports."""
    if "FunctionDoc" in vars(module):
        vars(module)["FunctionDoc"] = _Docstring


def _load_without_compiler(module: ModuleType) -> None:
    """Numba sets its whole compiler up before it loads machine code that needs only its runtime.

    If the code is not in the cache, compiling it sets the compiler up.
    """
    cache: Any = vars(module).get("Cache")
    if not all(hasattr(cache, name) for name in ("_load_overload", "load_overload")):
        return
    plain = cache.load_overload

    def load(self: Any, signature: Any, context: Any) -> Any:
        try:
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:
            return plain(self, signature, context)

    cache.load_overload = load


_SHORTCUTS = {
    "scipy._lib._array_api": _keep_docstrings,
    "numba.core.caching": _load_without_compiler,
}


class _Importer(SourceFileLoader):
    """Finds and loads the modules that have a shortcut. It leaves all others to Python."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in _SHORTCUTS else None
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = cls(name, spec.origin)
        return spec

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _SHORTCUTS[self.name](module)


def take_shortcuts() -> None:
    """For the modules that this process has yet to import."""
    if _Importer not in sys.meta_path:
        sys.meta_path.insert(0, _Importer)
