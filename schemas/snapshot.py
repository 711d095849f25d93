"""Data classes of arrays as bytes, without pickle: for the library and for the step's state.

A snapshot is a NumPy `.npz` file. Its `tree` member is JSON that holds the format's version and
every field by name; an array stands there as the name of another member. A field that a snapshot
lacks takes its default, so adding one needs no migration. A field that was renamed is found
by its line in `compat/renamed/`, and one that is no longer kept is listed in its class's `DROPPED`.
A value of the type `Any` must be `tagged`, so that it tells its own types.
"""

import contextlib
import dataclasses
import io
import json
import types
import zipfile
import zlib
from functools import cache
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from .errors import Damaged, SunfieldError
from .renamed import renamed_fields

T = TypeVar("T")
_hints = cache(get_type_hints)


def dumps(value: object, version: int) -> bytes:
    """Encode a data class as a snapshot of this `version`. Equal values give equal bytes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:

        def store(array: Any, name: str) -> str:
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            return name

        def plain(item: Any) -> Any:
            if isinstance(item, bytes):
                item = np.frombuffer(item, np.uint8)
            if isinstance(item, np.ndarray):
                return store(item, f"a{len(archive.filelist)}")
            return item.item() if isinstance(item, np.generic) else vars(item)

        tree = json.dumps({"version": version, "value": value}, default=plain)
        store(np.frombuffer(tree.encode(), np.uint8), "tree")
    return buffer.getvalue()


def tagged(item: Any) -> Any:
    """Arrays and plain values in a form that keeps their types. Raises TypeError for any other."""
    if isinstance(item, np.ndarray | np.generic) and not item.dtype.hasobject:
        if not isinstance(item, np.ma.MaskedArray):
            return {"array" if isinstance(item, np.ndarray) else "scalar": np.asarray(item)}
    elif isinstance(item, str | int | float | None):
        return item
    elif isinstance(item, dict):
        return {"dict": [tagged(pair) for pair in item.items()]}
    elif type(item) in (list, tuple):
        return {type(item).__name__: [*map(tagged, item)]}
    raise TypeError(
        f"a state cannot hold this {type(item).__name__}. Use NumPy arrays of numbers, numbers, "
        "text, None, lists, tuples and dicts, or name a data class as state_type"
    )


def _untagged(item: Any, members: Any) -> Any:
    if not isinstance(item, dict):
        return item
    ((tag, value),) = item.items()
    if tag in ("array", "scalar"):
        return members[value] if tag == "array" else members[value][()]
    return {"dict": dict, "list": list, "tuple": tuple}[tag](_untagged(v, members) for v in value)


def version_of(data: bytes) -> int:
    """A snapshot's version, or 0 if it cannot be read. `loads` then says why."""
    with contextlib.suppress(Exception), np.load(io.BytesIO(data), allow_pickle=False) as members:
        return int(json.loads(members["tree"].tobytes())["version"])
    return 0


def loads(data: bytes, kind: type[T], version: int) -> T:
    """Read a snapshot of this `version` or an earlier one. Raises Damaged."""
    try:
        return _load(data, kind, version)
    except Exception as error:
        if _is_whole(data):
            raise
        raise Damaged(f"a stored {kind.__name__} is cut off or garbled") from error


def _is_whole(data: bytes) -> bool:
    """By the checksums that it holds, so that an error of the code never passes for damage."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return archive.testzip() is None and "tree.npy" in archive.namelist()
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
        return False


def _load(data: bytes, kind: type[T], version: int) -> T:
    with np.load(io.BytesIO(data), allow_pickle=False) as members:
        tree = json.loads(members["tree"].tobytes())
        if tree["version"] > version:
            raise SunfieldError(
                f"a stored {kind.__name__} has format version {tree['version']}, "
                f"but this release reads up to {version}. Upgrade sunfield."
            )
        return _rebuild(tree["value"], kind, members)


def _rebuild(item: Any, kind: Any, members: Any) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if item is None:
        return None
    if kind is Any:
        return _untagged(item, members)
    if origin is types.UnionType or type(None) in arguments:
        return _rebuild(item, arguments[0], members)
    if origin is dict:
        return {key: _rebuild(value, arguments[1], members) for key, value in item.items()}
    if origin in (tuple, list):
        return origin(_rebuild(value, arguments[0], members) for value in item)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints, renamed = _hints(kind), renamed_fields(kind)
        item = {renamed.get(key, key): value for key, value in item.items()}
        item = {key: item[key] for key in item.keys() - set(getattr(kind, "DROPPED", ()))}
        return kind(**{key: _rebuild(value, hints[key], members) for key, value in item.items()})
    if kind is bytes:
        return members[item].tobytes()
    return item if kind in (int, float, str, bool) else members[item]
