"""A trained model, its file, and the instruments that it belongs to."""

from __future__ import annotations

from dataclasses import dataclass

from ...schemas import snapshot
from ...schemas.errors import SunfieldError, UsageError
from ..geometry.grid import to_ground
from ..model import SiteModel
from ..numerics.caching import site_cache
from .predictor import Predictor
from .series import Series

MODEL_VERSION = 2
_SAME_SITE = 1000
"""Metres by which a site's origin may have been moved since its model was trained."""
_TRAIN_AGAIN = "Take the line out, replay, and make the file anew with `sunfield train`."


@dataclass(frozen=True)
class TrainedModel:
    """All that `train` has learnt, and what from.

    That is the `site` with this id and origin, its `instruments`, the `days` as ISO dates, and the
    results of the `release` of sunfield. `scores` are those on the days left out, as CSV.
    """

    site: str
    latitude: float
    longitude: float
    instruments: tuple[str, ...]
    days: tuple[str, ...]
    release: str
    scores: str
    series: tuple[Series, ...]
    predictors: tuple[Predictor, ...]

    def to_bytes(self) -> bytes:
        return snapshot.dumps(self, MODEL_VERSION)

    @classmethod
    def from_bytes(cls, data: bytes) -> TrainedModel:
        """Raises UsageError if the data is not a whole model that this release can read."""
        if (version := snapshot.version_of(data)) > MODEL_VERSION:
            raise UsageError(
                f"it has format version {version}, but this release reads models up to version "
                f"{MODEL_VERSION}. Upgrade sunfield."
            )
        try:
            return snapshot.loads(data, cls, MODEL_VERSION)
        except (SunfieldError, AttributeError, KeyError, TypeError, ValueError):
            raise UsageError(f"it is damaged, or is not a model. {_TRAIN_AGAIN}") from None

    def check(self, model: SiteModel) -> None:
        """Raises UsageError unless this site has the instruments that it was trained on."""
        east, north = to_ground(model.crs, self.latitude, self.longitude)
        if not (apart := float(east**2 + north**2) ** 0.5) <= _SAME_SITE:
            raise UsageError(
                f'it was trained on the site "{self.site}", {apart / 1000:,.0f} km away. '
                + _TRAIN_AGAIN
            )
        here, then = set(instruments_of(model)), set(self.instruments)
        problems = [f"the site lacks {one}" for one in sorted(then - here)[:1]]
        problems += [f"the model does not know {one}" for one in sorted(here - then)[:1]]
        if problems:
            raise UsageError(
                f"it was trained on other instruments: {', and '.join(problems)}. {_TRAIN_AGAIN}"
            )


def instruments_of(model: SiteModel) -> tuple[str, ...]:
    """Each thing that a model's inputs come from, in words. Validation sensors are none."""
    site = model.site
    planes = {plane.id: plane.model_dump_json(exclude_none=True) for plane in site.planes}
    inputs = [sensor for sensor in site.sensors if sensor.role == "input"]
    found = [f'the input sensor "{one.id}" of {one.band}' for one in inputs]
    found += [f'the {one.kind} camera "{one.name}"' for one in site.cameras]
    found += [f'the source "{one.name}" in version {one.version}' for one in model.plug_ins]
    found += [f'the forecast "{table.id}"' for table in site.forecasts]
    found += [f"the plane {planes[name]}" for name in planes]
    found += [
        f'the block "{one.id}" of {one.dc:.0f} W DC and {one.ac:.0f} W AC'
        + (f' in the plant "{one.plant}"' if one.plant else "")
        for one in site.blocks
    ]
    return tuple(sorted(set(found)))


@site_cache(2)
def trained_model(model: SiteModel) -> TrainedModel | None:
    """The model that `[site] model` names, if any."""
    return TrainedModel.from_bytes(model.trained) if model.trained else None
