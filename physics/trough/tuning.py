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


_SUNNY = Gains(0.908, 0, spread=-0.213, lag=0.02, defocus=6.239, proportional=1.478, integral=0.354)
TUNED = Tuning(
    usual=Gains(
        0.737, 0, spread=0.216, lag=0.02, defocus=7.065, proportional=1.292, integral=0.539
    ),
    classes={
        "sunny": _SUNNY,
        "sunny-variable": _SUNNY._replace(feed_forward=0.862, offset=0.028),
        "veiled": _SUNNY._replace(feed_forward=0.916),
        "veiled-variable": _SUNNY._replace(offset=0.001),
        "scattered": _SUNNY._replace(feed_forward=0.858, offset=0.012),
        "broken": _SUNNY._replace(feed_forward=0.915, offset=-0.021),
        "dark": _SUNNY._replace(feed_forward=0.909, offset=0.005),
    },
    nowcast=Weights(
        pumping=0.975, stored=0.571, moving=0, ceiling=0.025, common=0.192, local=0.888
    ),
)
