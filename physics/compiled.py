"""The few loops over cells that the profile shows to be worth compiling."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
_PREPARING = threading.Lock()


def compiled(loop: Callable[P, R]) -> Callable[P, R]:
    """Numba compiles it at its first call, so that readers of the tables never load Numba.

    It checks no index, and its arithmetic is IEEE's, so any processor gives the same numbers.
    """

    @functools.cache
    def prepare() -> Callable[P, R]:
        import numba

        try:
            return numba.njit(loop, nogil=True, error_model="numpy", cache=True)
        except RuntimeError:  # There is no folder to keep the machine code in.
            return numba.njit(loop, nogil=True, error_model="numpy")

    @functools.wraps(loop)
    def call(*arguments: P.args, **options: P.kwargs) -> R:
        with _PREPARING:
            ready = prepare()
        return ready(*arguments, **options)

    return call
