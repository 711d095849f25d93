"""The controllers' parameters, as `benchmarks/trough.py tune` has found them.

They give the default field the most revenue under the synthetic skies that docs/trough.md lists.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from .feedback import Gains
from .predictive import Weights


@dataclass(frozen=True)
class Tuning:
    """The gains of the `usual` controller, those for each of the `classes`, and the `nowcast`'s."""

    usual: Gains
    classes: Mapping[str, Gains]
    nowcast: Weights


TUNED = Tuning(
    usual=Gains(1, -0.01, 0.3, 0.3, 1, 1, 0.3),
    classes=dict.fromkeys(
        ("sunny", "sunny-variable", "veiled", "veiled-variable", "scattered", "broken", "dark"),
        Gains(1, -0.01, 0.3, 0.3, 1, 1, 0.3),
    ),
    nowcast=Weights(1, 1, 0.3, 0.02, 0.3, 0.5),
)
