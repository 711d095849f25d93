"""Caches that are sized for one site, and that the sites of one process do not share."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
_local = threading.local()


def keep_caches_in_this_thread() -> None:
    """Give this thread each `site_cache` for itself. They are freed when it ends."""
    _local.caches = {}


def site_cache(size: int) -> Callable[[Function], Function]:
    """As `functools.lru_cache`, where `size` is enough for one site.

    Sites that took turns with one such cache would push each other's geometry out at every tick.
    """

    def decorate(function: Function) -> Function:
        shared = functools.lru_cache(size)(function)

        @functools.wraps(function, updated=())
        def cached(*arguments: Any, **options: Any) -> Any:
            if (caches := getattr(_local, "caches", None)) is None:
                return shared(*arguments, **options)
            if function not in caches:
                caches[function] = functools.lru_cache(size)(function)
            return caches[function](*arguments, **options)

        return cast(Function, cached)

    return decorate
