"""The step's state, and how it is stored."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache
from typing import Any

from ...schemas import snapshot
from ..library import Library
from ..model import SiteModel
from ..postprocessing.post_processor import settings_of
from ..postprocessing.state import PostProcessorState
from ..radiometry.conditions import RadiometryState
from ..radiometry.shading_events import EventState
from ..sources.interface import Source
from ..sources.order import BUILT_IN
from ..trained.prediction import TrainedState
from ..validation.comparisons import ValidationState
from .earlier_states import LAST_EARLIER_VERSION, EarlierState
from .instruments import InstrumentsState
from .minute_means import OpenMinute
from .tick import CameraState

STATE_VERSION = 9


@dataclass(frozen=True)
class State:
    """All that is remembered from tick to tick within a day. Its size does not grow with time.

    `sources` holds each source's state by its name, and a plug-in's as a snapshot. `failed` holds
    the time of each part's last failure.
    """

    radiometry: RadiometryState
    validation: ValidationState
    cameras: dict[str, CameraState] = field(default_factory=dict)
    _: KW_ONLY
    sources: dict[str, bytes | Any] = field(default_factory=dict)
    post_processor: PostProcessorState = field(default_factory=PostProcessorState)
    events: EventState | None = None
    minutes: dict[str, OpenMinute] = field(default_factory=dict)
    failed: dict[str, int] = field(default_factory=dict)
    trained: TrainedState | None = None
    instruments: InstrumentsState = field(default_factory=InstrumentsState)

    @classmethod
    def fresh(cls, model: SiteModel, library: Library, time: int) -> State:
        return cls(
            RadiometryState.fresh(model.site, time, library.turbidity),
            ValidationState.fresh(model.sensors.count),
            sources={name: source.start(model, library) for name, source in BUILT_IN.items()},
            post_processor=PostProcessorState(settings_of(model)),
        )

    def to_bytes(self) -> bytes:
        packed = {
            name: pack(BUILT_IN[name], own) if name in BUILT_IN else own
            for name, own in self.sources.items()
        }
        return snapshot.dumps(replace(self, sources=packed), STATE_VERSION)

    @classmethod
    def from_bytes(cls, data: bytes) -> State:
        if snapshot.version_of(data) <= LAST_EARLIER_VERSION:
            return cls(**snapshot.loads(data, EarlierState, STATE_VERSION).upgraded())
        state = snapshot.loads(data, cls, STATE_VERSION)
        sources = {
            name: unpack(BUILT_IN[name], own) if name in BUILT_IN else own
            for name, own in state.sources.items()
        }
        return replace(state, sources=sources)


def pack(source: Source[Any], state: Any) -> bytes:
    """A source's state as a snapshot. Raises TypeError if it holds what cannot be stored."""
    if state is None and source.state_type is Any:
        return _no_state()
    return snapshot.dumps(
        snapshot.tagged(state) if source.state_type is Any else state, STATE_VERSION
    )


def unpack(source: Source[Any], data: bytes) -> Any:
    return None if data == _no_state() else snapshot.loads(data, source.state_type, STATE_VERSION)


@cache
def _no_state() -> bytes:
    """The snapshot of a source that remembers nothing, which would cost more than its work."""
    return snapshot.dumps(snapshot.tagged(None), STATE_VERSION)
