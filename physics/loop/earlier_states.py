"""The step's state as its versions 1 to 6 stored it, before each source had a state of its own."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ...schemas.arrays import FloatArray
from ..nowcast.blending import Blend
from ..nowcast.persistence import StationStatistics
from ..nowcast.recent_readings import RecentReadings
from ..nowcast.sensor_regression import SensorRegression
from ..nowcast.weighting import MemberErrors
from ..postprocessing.state import PostProcessorState, SourceHistory
from ..radiometry.conditions import RadiometryState
from ..radiometry.shading_events import EventState
from ..shadow.corrections import Corrections
from ..shadow.estimator import ShadowState
from ..sources.clouds import CloudState
from ..sources.css import CssState
from ..sources.network import NetworkState
from ..sources.shadow import ShadowCamerasState
from ..sources.sky import SkyState
from ..sources.sky_cameras import SkyCamerasState
from ..validation.comparisons import ValidationState
from ..validation.forecasts import VerificationState
from .minute_means import OpenMinute
from .tick import CameraState

LAST_EARLIER_VERSION = 6


@dataclass(frozen=True)
class BlendState:
    blends: dict[str, Blend] = field(default_factory=dict)
    winds: FloatArray = field(default_factory=lambda: np.empty((0, 3)))
    mapped: int = 0


@dataclass(frozen=True)
class NowcastState:
    settings: str = ""
    clouds: CloudState = field(default_factory=CloudState)
    sources: BlendState = field(default_factory=BlendState)
    statistics: StationStatistics = field(default_factory=StationStatistics)
    histories: dict[str, SourceHistory] = field(default_factory=dict)
    scoring: VerificationState = field(default_factory=VerificationState)
    readings: dict[str, RecentReadings] = field(default_factory=dict)
    regressions: dict[str, SensorRegression] = field(default_factory=dict)
    members: MemberErrors | None = None
    obstructed: dict[str, RecentReadings] = field(default_factory=dict)


@dataclass(frozen=True)
class EarlierState:
    radiometry: RadiometryState
    validation: ValidationState
    cameras: dict[str, CameraState] = field(default_factory=dict)
    shadow: ShadowState = field(default_factory=ShadowState)
    network: NetworkState = field(default_factory=NetworkState)
    sky: SkyState = field(default_factory=SkyState)
    nowcast: NowcastState = field(default_factory=NowcastState)
    css: CssState = field(default_factory=CssState)
    events: EventState | None = None
    corrections: Corrections | None = None
    minutes: dict[str, OpenMinute] = field(default_factory=dict)

    def upgraded(self) -> dict[str, Any]:
        """The fields of the present `State`."""
        old, blends = self.nowcast, self.nowcast.sources
        shadow, sky, fused = (blends.blends.get(k, Blend()) for k in ("shadow", "sky", "fused"))
        sources = {
            "shadow": ShadowCamerasState(
                self.shadow, self.corrections, shadow, blends.winds, blends.mapped
            ),
            "sky": SkyCamerasState(self.sky, old.clouds, sky),
            "network": replace(self.network, statistics=old.statistics),
            "css": self.css,
            "blend": fused,
            "persistence": None,
        }
        names = {one.name for one in fields(PostProcessorState)} & vars(old).keys()
        learnt = PostProcessorState(**{name: getattr(old, name) for name in names})
        kept = "radiometry", "validation", "cameras", "events", "minutes"
        return {k: getattr(self, k) for k in kept} | {"sources": sources, "post_processor": learnt}
