"""For those who read the tables. Nothing here needs Beam.

    from sunfield.products import open_maps

    dni = open_maps("out", start="2024-04-18").dni

Each name is imported when it is first used, so that a replay's workers never load xarray.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..schemas import renamed as renamed

if TYPE_CHECKING:
    from .datasets import open_maps, open_nowcasts
    from .metrics import summarise
    from .series import read_series
    from .tables import read_table
    from .training import open_training_set

__all__ = [
    "open_maps",
    "open_nowcasts",
    "open_training_set",
    "read_series",
    "read_table",
    "summarise",
]
_MODULES = {
    "open_training_set": "training",
    "read_series": "series",
    "read_table": "tables",
    "summarise": "metrics",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _MODULES.get(name, "datasets")
    return getattr(import_module(f".{module}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
