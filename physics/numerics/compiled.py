"""Compiles the loops that NumPy would make slow: by many passes, or by many calls on few values."""

import contextlib
import functools
import hashlib
import inspect
import pickle
import threading
from collections.abc import Callable, Iterator
from enum import EnumType
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")
_PREPARING = threading.Lock()
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_registered: set[Callable[..., Any]] = set()


def compiled(loop: Callable[P, R]) -> Callable[P, R]:
    """Have Numba compile a function at its first call, so that readers of tables never load Numba.

    The compiled code checks no index. Its arithmetic is IEEE's, so any processor gives the same
    numbers. It may call plain functions of its own module, which are compiled with it. The machine
    code is kept until that module or a constant that it uses changes, or until it is found damaged.
    """
    ready: Callable[P, R] | None = None

    @functools.wraps(loop)
    def call(*arguments: P.args, **options: P.kwargs) -> R:
        nonlocal ready
        if ready is None:
            with _PREPARING:
                ready = ready or _compile(loop)
        try:
            return ready(*arguments, **options)
        except (EOFError, pickle.UnpicklingError):  # No loop raises these, but Numba's cache does.
            ready = _compile(loop, afresh=True)
        except OSError:  # The cache's disk is full, or fails.
            ready = _compile(loop, cache=False)
        return call(*arguments, **options)

    return call


def _compile(loop: Any, cache: bool = True, afresh: bool = False) -> Any:
    import numba
    from numba.extending import register_jitable

    used = dict(_globals_of(loop))
    for helper in used.values():
        if inspect.isfunction(helper) and helper not in _registered:
            _registered.add(helper)
            register_jitable(error_model="numpy", forceinline=True)(helper)
    # Numba names a function's cache after it, and looks only at its own file for changes.
    twin = FunctionType(loop.__code__, loop.__globals__, None, loop.__defaults__, loop.__closure__)
    twin.__qualname__ = f"{loop.__qualname__}_{_digest_constants(used)}"
    with contextlib.suppress(RuntimeError, OSError):  # There is no folder to keep the cache in.
        dispatcher = numba.njit(twin, cache=cache, **_OPTIONS)
        if afresh:
            dispatcher.recompile()  # This empties its cache.
        return dispatcher
    return numba.njit(twin, **_OPTIONS)


def _globals_of(function: Any) -> Iterator[tuple[str, Any]]:
    """The constants and the helpers of its own module that a function uses, and theirs in turn."""
    codes = [function.__code__]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
        for name in filter(function.__globals__.__contains__, code.co_names):
            value = function.__globals__[name]
            if not inspect.isfunction(value):
                yield name, value
            elif value.__module__ == function.__module__ and value is not function:
                yield name, value
                yield from _globals_of(value)


def _digest_constants(used: dict[str, Any]) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, EnumType):
            return dict(value.__members__)
        if isinstance(value, tuple):
            return [*map(plain, value)]
        if isinstance(value, np.ndarray):
            return value.dtype, value.tolist()
        return None if callable(value) or inspect.ismodule(value) else value

    constants = sorted((name, repr(plain(value))) for name, value in used.items())
    return hashlib.sha256(repr(constants).encode()).hexdigest()[:12]
