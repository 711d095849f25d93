"""Compiles the loops that NumPy would make slow: by many passes, or by many calls on few values."""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
_PREPARING = threading.Lock()
_registered: set[Callable[..., Any]] = set()


def compiled(loop: Callable[P, R]) -> Callable[P, R]:
    """Have Numba compile a function at its first call, so that readers of tables never load Numba.

    The compiled code checks no index. Its arithmetic is IEEE's, so any processor gives the same
    numbers. It may call plain functions of its own module, which are compiled with it. The machine
    code is kept until that module changes, so it holds on to any constant from another module.
    """
    ready: Callable[P, R] | None = None

    @functools.wraps(loop)
    def call(*arguments: P.args, **options: P.kwargs) -> R:
        nonlocal ready
        if ready is None:
            with _PREPARING:
                ready = ready or _compile(loop)
        return ready(*arguments, **options)

    return call


def _compile(loop: Callable[P, R]) -> Callable[P, R]:
    import numba

    _register_helpers(loop)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(loop, cache=True, **options)
    except RuntimeError:  # There is no folder to keep the machine code in.
        return numba.njit(loop, **options)


def _register_helpers(function: Callable[..., Any]) -> None:
    from numba.extending import register_jitable

    for helper in map(function.__globals__.get, function.__code__.co_names):
        if not inspect.isfunction(helper) or helper in _registered:
            continue
        if helper.__module__ == function.__module__:
            _registered.add(helper)
            register_jitable(error_model="numpy", forceinline=True)(helper)
            _register_helpers(helper)
