"""A site's library under OUT: a folder for each day, with its references and an index."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import TypeVar

from ...physics.intraday.learning import has_intraday, pool_examples
from ...physics.loop.containment import is_contained
from ...physics.loop.harvest import (
    HarvestState,
    calibration_keys,
    close_slot,
    harvest_span,
    learns_errors,
)
from ...physics.loop.step import Library, Products
from ...physics.loop.tick import Tick
from ...physics.methods import METHODS
from ...physics.model import SiteModel
from ...physics.nowcast.error_library import pool_climates, pool_histograms
from ...physics.radiometry.clearsky import Turbidity
from ...physics.shadow.aligned_references import AlignedReferences
from ...physics.shadow.daily_calibration import pool_calibrations
from ...physics.shadow.reference_selection import Reference
from ...physics.shadow.references import ReferenceLibrary
from ...physics.sky.cloud_detection import pool_libraries
from ...physics.sky.sensitivity import pool_samples
from ...schemas import snapshot
from ...schemas.clock import Day
from ...schemas.errors import Damaged
from ...schemas.failures import Failure
from ...schemas.library import (
    LIBRARY_DAYS,
    LIBRARY_VERSION,
    DayIndex,
    ReferenceImage,
    ReferenceInfo,
    Transmittances,
)
from ...schemas.tables import site_folder
from ..storage.store import Store
from .damaged_files import set_aside

Stored = TypeVar("Stored")
_INDEX = "index.npz"


class LibraryStore:
    """Reads and writes one site's library under OUT.

    The two methods read brightness differently, so each has a library of its own. A file that is
    found damaged is set aside, so that a replay makes it again. `lost` tells of each such file, and
    of each reference that has gone since its day's index was read.
    """

    def __init__(self, out: Store, model: SiteModel) -> None:
        self._out, self._model = out, model
        self.lost: list[Failure] = []
        self.root = f"{site_folder('library', model.site.site.id)}/method={model.method}"

    def folder(self, day: date) -> str:
        return f"{self.root}/date={day}"

    def path(self, label: ReferenceInfo) -> str:
        day = Day.of(label.time, self._model.site.site.longitude)
        return f"{self.folder(day.date)}/{label.time}-{label.kind}.npz"

    def index(self, day: date) -> DayIndex | None:
        path = f"{self.folder(day)}/{_INDEX}"
        return self._decode(path, self._out.read_if_there(path), DayIndex)

    def sound_reference(self, label: ReferenceInfo) -> bytes | None:
        """A reference's file, or None if it is missing or damaged."""
        data = self._out.read_if_there(path := self.path(label))
        return data if self._decode(path, data, ReferenceImage) else None

    def _decode(self, path: str, data: bytes | None, kind: type[Stored]) -> Stored | None:
        try:
            return None if data is None else snapshot.loads(data, kind, LIBRARY_VERSION)
        except Damaged as error:
            set_aside(self._out, path)
            self.lost.append(Failure.of(f"reading {path}", error))
            return None

    def _reference(self, label: ReferenceInfo) -> ReferenceImage:
        path = self.path(label)
        if image := self._decode(path, self._out.read_if_there(path), ReferenceImage):
            return image
        error = Damaged(f"{self._out}/{path} is damaged or gone. A replay makes it again.")
        self.lost.append(Failure.of("reading the library", error))
        raise error

    def with_losses(self, products: Products) -> Products:
        """The products, with a failure for each file that has been lost since the last call."""
        lost, self.lost = self.lost, []
        return replace(products, failures=(*lost, *products.failures)) if lost else products

    def _whole(self, day: date, index: DayIndex) -> DayIndex:
        """The index without the references whose files were deleted."""
        there = {entry.path for entry in self._out.list(self.folder(day))}
        kept = tuple(label for label in index.references if self.path(label) in there)
        return replace(index, references=kept)

    def add(self, label: ReferenceInfo, image: ReferenceImage) -> None:
        self._out.write(self.path(label), snapshot.dumps(image, LIBRARY_VERSION))

    def publish(self, day: Day, index: DayIndex) -> None:
        """Make a day's references known, once they are all added, and drop any others."""
        folder = self.folder(day.date)
        self._out.write(f"{folder}/{_INDEX}", snapshot.dumps(index, LIBRARY_VERSION))
        wanted = {f"{folder}/{_INDEX}", *map(self.path, index.references)}
        for entry in self._out.list(folder):
            if entry.path not in wanted and entry.name.endswith(".npz"):
                self._out.delete(entry.path)

    def before(self, day: Day) -> list[DayIndex]:
        """The indexes that a day may use, oldest first."""
        earlier = (day.date - timedelta(days=ago) for ago in range(LIBRARY_DAYS, 0, -1))
        there = {entry.path for entry in self._out.list(self.root)}
        dates = (date for date in earlier if self.folder(date) in there)
        return [self._whole(date, index) for date in dates if (index := self.index(date))]

    def open(self, indexes: list[DayIndex]) -> Library:
        model = self._model
        labels = [label for index in indexes for label in index.references]
        single = METHODS[model.method].single_reference
        references = ReferenceLibrary(
            model.mosaic, model.site.site, labels, self._reference, single
        )
        known = [Turbidity(i.turbidity, i.turbidity_time) for i in indexes if i.turbidity]
        keys = {key for index in indexes for key in index.sky}
        sky = {key: pool_samples(i.sky[key] for i in indexes if key in i.sky) for key in keys}
        measured = sum((index.transmittances for index in indexes), Transmittances())
        cameras = {
            name: pool_libraries(i.cameras[name] for i in indexes if name in i.cameras)
            for name in model.domes
        }
        shadow = None
        if days := [index.shadow for index in indexes if index.shadow and model.mosaic.size]:
            aligned = AlignedReferences(model.padded, references)
            shadow = pool_calibrations(days, calibration_keys(model), aligned)
        errors = {
            band: pool_histograms([i.errors[band] for i in indexes if band in i.errors])
            for band in {band for index in indexes for band in index.errors}
        }
        turbidity = known[-1] if known else None
        climates = pool_climates([index.index_sums for index in indexes])
        nowcasts = errors, climates, pool_examples([index.intraday for index in indexes])
        return Library(references, turbidity, sky, measured, cameras, shadow, *nowcasts)


@dataclass
class DayHarvest:
    """A day on its way into the library. `labels` are those of its closed slots.

    `failure` is the latest that made it miss a tick or a frame.
    """

    library: LibraryStore
    model: SiteModel
    day: Day
    state: HarvestState
    labels: tuple[ReferenceInfo, ...] = ()
    failure: Failure | None = None

    @property
    def can_yield(self) -> bool:
        """Whether the site has anything to learn from: a camera, DNI or DHI, or fast readings."""
        turbidity = (self.model.sensors.stations[:, :2] >= 0).any()
        site = self.model.site
        return bool(site.cameras or turbidity or learns_errors(site) or has_intraday(site))

    def add(self, tick: Tick) -> None:
        self.add_span([tick])

    def add_span(self, ticks: Sequence[Tick]) -> None:
        """Add several ticks of one UTC day."""
        if self.can_yield:
            self.failure = next((one for tick in ticks for one in tick.failures), self.failure)
            try:
                self.state, found = harvest_span(self.model, self.state, ticks)
            except Exception as error:
                if not is_contained(error):
                    raise
                self.failure = Failure.of("the harvest", error)
                return
            self.labels += self._store(found)

    def publish(self, fingerprint: str) -> DayIndex:
        """Write the day to the library as if it ended here. Call it again after more ticks."""
        labels = self.labels + self._store(close_slot(self.model, self.state))
        found = self.state.turbidity
        index = DayIndex(fingerprint, labels, *((found.value, found.measured) if found else ()))
        index = replace(index, sky=self.state.sky, transmittances=self.state.transmittances)
        index = replace(index, cameras={k: h.library for k, h in self.state.histories.items()})
        index = replace(index, errors={k: own for k, own in self.state.errors.items() if own.any()})
        index = replace(index, index_sums=self.state.index_sums)
        if intraday := self.state.intraday:
            index = replace(index, intraday=intraday.sums)
        if calibration := self.state.calibration:
            index = replace(index, shadow=calibration.summary(calibration_keys(self.model)))
        self.library.publish(self.day, index)
        return index

    def _store(self, references: list[Reference]) -> tuple[ReferenceInfo, ...]:
        for label, image in references:
            self.library.add(label, image)
        return tuple(label for label, _ in references)
