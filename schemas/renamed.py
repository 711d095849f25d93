"""Keeps the names of earlier releases working, by the table in `renamed.toml`.

Each top-level package imports this module, which adds a finder to Python's import system. An old
module path then gives the module that has replaced it. That module answers to its old names, and
its classes and functions take their old attributes and keyword arguments.
"""

import functools
import sys
import tomllib
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

_TABLE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


def renamed_fields(kind: type) -> dict[str, str]:
    """Each old name of a class's fields, with its present name. Snapshots are migrated by it."""
    classes = _TABLE["members"].get(kind.__module__.removeprefix("sunfield."), {})
    return classes.get(kind.__qualname__, {})


def _taking(function: Callable[..., Any], renamed: Mapping[str, str]) -> Callable[..., Any]:
    """The function, which also takes its keyword arguments by their old names."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return function(*arguments, **{renamed.get(k, k): v for k, v in keywords.items()})

    return call


def _find(module: ModuleType, name: str) -> Any:
    """What an entry of the table's `names` stands for. Raises AttributeError for any other name."""
    names = _TABLE["names"][module.__name__.removeprefix("sunfield.")]
    if name == "__all__":
        return [name for name in (*vars(module), *names) if not name.startswith("_")]
    if name not in names:
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
    entry = {"to": names[name]} if isinstance(names[name], str) else names[name]

    def present(key: str) -> Any:
        home, _, own = entry[key].rpartition(".")
        return getattr(import_module(f"sunfield.{home}") if home else module, own)

    def either(*arguments: Any, **keywords: Any) -> Any:
        at = entry["position"]
        paper = arguments[at] if len(arguments) > at else keywords.pop(entry["flag"])
        return present("paper" if paper else "to")(
            *arguments[:at], *arguments[at + 1 :], **keywords
        )

    found = either if "flag" in entry else present("to")
    return _taking(found, entry["arguments"]) if "arguments" in entry else found


class _Alias:
    """An old name of an attribute or a method, on a class and on its instances."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        return getattr(owner if instance is None else instance, self._name)

    def __set__(self, instance: Any, value: Any) -> None:
        setattr(instance, self._name, value)


class _Importer(SourceFileLoader):
    """Finds and loads the modules that the table lists. It leaves all others to Python."""

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        key = name.removeprefix("sunfield.")
        if key == name or not any(key in part for part in _TABLE.values()):
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = cls(name, spec.origin or "")
        return spec

    def exec_module(self, module: ModuleType) -> None:
        key = self.name.removeprefix("sunfield.")
        if key in _TABLE["modules"]:
            sys.modules[self.name] = import_module(f"sunfield.{_TABLE['modules'][key]}")
            return
        super().exec_module(module)
        if key in _TABLE["names"]:
            vars(module)["__getattr__"] = functools.partial(_find, module)
        for path, renamed in _TABLE["members"].get(key, {}).items():
            *outer, name = path.split(".")
            owner: Any = functools.reduce(getattr, outer, module)
            if isinstance(member := vars(owner)[name], type):
                for old, new in renamed.items():
                    setattr(member, old, _Alias(new))
                owner, name, member = member, "__init__", vars(member).get("__init__")
            if isinstance(member, classmethod):
                setattr(owner, name, classmethod(_taking(member.__func__, renamed)))
            elif member:
                setattr(owner, name, _taking(member, renamed))


sys.meta_path.insert(0, _Importer)
