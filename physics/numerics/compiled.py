"""Compiles the few loops over cells that NumPy would make slow."""

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")
_PREPARING = threading.Lock()


def compiled(loop: Callable[P, R]) -> Callable[P, R]:
    """Have Numba compile a function at its first call, so that readers of tables never load Numba.

    The compiled code checks no index. Its arithmetic is IEEE's, so any processor gives the same
    numbers.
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
