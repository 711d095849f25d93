"""Keeps the names of earlier releases working, by the tables in `compat/renamed/`.

Each top-level package imports this module, which adds a finder for sunfield's own modules. An old
module path then gives the module that has replaced it. That module answers to its old names, and
its classes and functions take their old attributes and keyword arguments. Each such use gives a
DeprecationWarning. Retired code is imported only when its old name is used.
"""

import functools
import inspect
import pkgutil
import sys
import tomllib
import warnings
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

Entry = dict[str, Any]
"""Where an old name leads, with the keys that compat/__init__.py lists."""


def _read_tables() -> dict[str, dict[str, Any]]:
    spec = find_spec("sunfield.compat")
    assert spec and spec.origin
    folder = Path(spec.origin).with_name("renamed")
    tables = [tomllib.loads(path.read_text("utf-8")) for path in sorted(folder.glob("*.toml"))]
    return {
        part: {key: value for table in tables for key, value in table.get(part, {}).items()}
        for part in ("modules", "names", "members")
    }


_TABLE = _read_tables()


def renamed_fields(kind: type) -> dict[str, str]:
    """Each old name of a class's fields, with its present name. Snapshots are migrated by it."""
    classes = _TABLE["members"].get(kind.__module__.removeprefix("sunfield."), {})
    return {k: new for k, new in classes.get(kind.__qualname__, {}).items() if isinstance(new, str)}


def _entry(listed: str | Entry) -> Entry:
    return {"to": listed} if isinstance(listed, str) else listed


def _warn(old: str, new: str) -> None:
    warnings.warn(f"{old} is deprecated. Use {new}.", DeprecationWarning, stacklevel=3)


def _taking(function: Callable[..., Any], renamed: Mapping[str, Any]) -> Callable[..., Any]:
    """The function, which also takes its keyword arguments by their old names."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        for old in keywords.keys() & renamed.keys() if keywords else ():
            _warn(f"sunfield's argument {old} of {function.__qualname__}", renamed[old])
            keywords[renamed[old]] = keywords.pop(old)
        return function(*arguments, **keywords)

    return call


def _converting(init: Callable[..., None], listed: Mapping[str, Any]) -> Callable[..., None]:
    """A class's `__init__`, which also takes the retired fields among its `listed` members."""
    parameters, entry = inspect.signature(init).parameters.values(), listed["__init__"]
    positional = sum(one.kind is one.POSITIONAL_OR_KEYWORD for one in parameters) - 1

    @functools.wraps(init)
    def call(self: Any, *arguments: Any, **keywords: Any) -> None:
        if len(arguments) > positional or keywords.keys() & listed.keys():
            _warn(f"sunfield's old form of {type(self).__name__}", entry["successor"])
            convert = pkgutil.resolve_name(f"sunfield.{entry['to']}")
            arguments, keywords = (), convert(*arguments, **keywords)
        init(self, *arguments, **keywords)

    return call


def _find(module: ModuleType, name: str) -> Any:
    """What an entry of the table's `names` stands for. Raises AttributeError for any other name."""
    own_key = module.__name__.removeprefix("sunfield.")
    names = _TABLE["names"][own_key]
    if name == "__all__":
        return [name for name in (*vars(module), *names) if not name.startswith("_")]
    if name not in names:
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
    entry = _entry(names[name])

    def path(key: str) -> str:
        return f"sunfield.{entry[key] if '.' in entry[key] else f'{own_key}.{entry[key]}'}"

    def present(key: str) -> Any:
        home, _, own = path(key).rpartition(".")
        return getattr(import_module(home), own)

    def either(*arguments: Any, **keywords: Any) -> Any:
        at = entry["position"]
        paper = arguments[at] if len(arguments) > at else keywords.pop(entry["flag"])
        return present("paper" if paper else "to")(
            *arguments[:at], *arguments[at + 1 :], **keywords
        )

    _warn(f"{module.__name__}.{name}", entry.get("successor", path("to")))
    found = either if "flag" in entry else present("to")
    return _taking(found, entry["arguments"]) if "arguments" in entry else found


class _Alias:
    """An old name of an attribute or a method, on a class and on its instances."""

    def __init__(self, old: str, entry: Entry) -> None:
        self._old, self._name, self._arguments = old, entry["to"], entry.get("arguments")
        self._successor = str(entry.get("successor", self._name))

    def __get__(self, instance: Any, owner: type) -> Any:
        _warn(self._old, self._successor)
        if "." in self._name:
            found = pkgutil.resolve_name(f"sunfield.{self._name}")
            found = _taking(found, self._arguments) if self._arguments else found
            return found.__get__(instance, owner)
        return getattr(owner if instance is None else instance, self._name)

    def __set__(self, instance: Any, value: Any) -> None:
        _warn(self._old, self._successor)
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
            entry = _entry(_TABLE["modules"][key])
            _warn(self.name, entry.get("successor", f"sunfield.{entry['to']}"))
            sys.modules[self.name] = import_module(f"sunfield.{entry['to']}")
            return
        super().exec_module(module)
        if key in _TABLE["names"]:
            vars(module)["__getattr__"] = functools.partial(_find, module)
        for path, renamed in _TABLE["members"].get(key, {}).items():
            *outer, name = path.split(".")
            owner: Any = functools.reduce(getattr, outer, module)
            if isinstance(member := vars(owner)[name], type):
                for old, new in renamed.items():
                    alias = _Alias(f"{self.name}.{path}.{old}", _entry(new))
                    init = _converting(vars(member)[old], renamed) if old == "__init__" else None
                    setattr(member, old, init or alias)
                renamed = renamed_fields(member)
                owner, name, member = member, "__init__", vars(member).get("__init__")
            if isinstance(member, classmethod):
                setattr(owner, name, classmethod(_taking(member.__func__, renamed)))
            elif member and renamed:
                setattr(owner, name, _taking(member, renamed))


sys.meta_path.insert(0, _Importer)
