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


_SUNNY = Gains(0.717, 0, spread=-0.5, lag=0.02, defocus=7.638, proportional=1.176, integral=0.344)
TUNED = Tuning(
    usual=Gains(
        0.843, 0, spread=-0.428, lag=0.185, defocus=7.045, proportional=1.652, integral=0.349
    ),
    classes={
        "sunny": _SUNNY,
        "sunny-variable": _SUNNY._replace(feed_forward=0.672, offset=0.03),
        "veiled": _SUNNY._replace(feed_forward=0.716),
        "veiled-variable": _SUNNY,
        "scattered": _SUNNY._replace(feed_forward=0.68, offset=0.008),
        "broken": _SUNNY._replace(feed_forward=0.696, offset=0.001),
        "dark": _SUNNY._replace(feed_forward=0.718, offset=0.001),
    },
    nowcast=Weights(pumping=1.105, stored=0.556, moving=0, ceiling=0.019, common=0, local=0.861),
)
