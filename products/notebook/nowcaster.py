"""Steps frames and readings in memory, as a replay steps an archive."""

import math
import warnings
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from ...connectors.output.library import DayHarvest, LibraryStore
from ...connectors.storage.store import Store
from ...physics.intraday.standing import standing
from ...physics.loop.containment import observe_contained, step_contained
from ...physics.loop.harvest import HarvestState
from ...physics.loop.observe import reason_to_skip
from ...physics.loop.step import Products, State, finish
from ...physics.loop.tick import FrameResult, Tick
from ...physics.model import SiteModel
from ...physics.numerics.threads import one_thread
from ...schemas import messages
from ...schemas.clock import Day, nearest_tick, to_datetime
from ...schemas.errors import BadInput, UsageError
from ...schemas.inputs import ForecastRun, Readings
from ..catalogue import list_sites
from ..tables import Moment, to_span
from .images import Image, to_frame
from .memory_store import MemoryStore
from .results import Results


class _OpenDay:
    """A day in progress. With `harvests`, it is added to the library for the later ones."""

    def __init__(self, site: SiteModel, out: Store, time: int, harvests: bool) -> None:
        self.day, self._time = Day.of(time, site.site.site.longitude), time
        self._model = model = site.on(self.day)
        store = LibraryStore(out, model)
        self._library = store.open(store.before(self.day))
        self._state = State.fresh(model, self._library, self.day.start)
        fresh = HarvestState.fresh(model, self.day.start)
        self._harvest = DayHarvest(store, model, self.day, fresh) if harvests else None

    def step(self, tick: Tick) -> Products:
        self._state, products = step_contained(self._model, self._library, self._state, tick)
        self._time, wanted = tick.time, self._model.site.nowcasts.sources
        if self._harvest:
            self._harvest.add(tick)
        return replace(
            products, nowcasts={k: v for k, v in products.nowcasts.items() if k in wanted}
        )

    def open_metrics(self) -> Products:
        return finish(self._model, self._state, self._time)

    def close(self) -> Products:
        if self._harvest:
            self._harvest.publish("memory")
        return self.open_metrics()


class Nowcaster:
    """Takes a site's frames and readings, and gives the products that a replay of them would.

    Add input in any order, and then call `run`. It goes on from there with later input, and each
    day learns from the ones before it.

    Parameters
    ----------
    site : SiteModel
        From `site_from_dict` or `load_site`.
    library : str or Path, optional
        A replay's OUT, whose library is then used in place of the earlier days that are added here.
        Shadow cameras take their reference images from it. Nothing is written to it.

    Examples
    --------
    >>> import pandas as pd
    >>> from sunfield.products.notebook import site_from_dict
    >>> site = site_from_dict({
    ...     "site": {"id": "roof", "latitude": 38.2, "longitude": -3.1, "altitude": 600},
    ...     "logger": [{"id": "log", "period": 60}],
    ...     "sensor": [{"id": "ghi", "quantity": "ghi"}],
    ... })
    >>> times = pd.date_range("2024-04-18 10:00", periods=3, freq="min", tz="UTC")
    >>> nowcaster = Nowcaster(site)
    >>> nowcaster.add_readings(pd.DataFrame({"ghi": [790, 420, 610]}, times))
    >>> points = nowcaster.run().table("points")
    >>> points.query("source == 'fused' and quantity == 'ghi' and lead == 0").value.round().tolist()
    [790.0, 420.0, 610.0]
    """

    def __init__(self, site: SiteModel, library: str | Path | None = None) -> None:
        if not isinstance(site, SiteModel):
            raise UsageError("give Nowcaster a site from site_from_dict or load_site")
        below, name = None if library is None else Store(library), site.site.site.id
        if below and name not in list_sites(below, "ticks"):
            raise UsageError(f'{library} holds no replay of the site "{name}", and so no library')
        self._site, self._out, self._harvests = site, cast(Store, MemoryStore(below)), not below
        self._frames = defaultdict[int, list[FrameResult]](list)
        self._readings = defaultdict[int, list[Readings]](list)
        self._runs: list[ForecastRun] = []
        self._today: _OpenDay | None = None
        self._last = -math.inf

    def add_frame(self, camera: str, time: datetime | str, image: Image) -> None:
        """Add a camera's image, as `analyse_image` takes it, or a speed sensor's burst as bytes.

        `time` is its stamp, in UTC unless it has an offset. An image that is damaged becomes a row
        of `rejects`. A JPEG's own bytes keep its exposure, which an array does not have.
        """
        site = self._site
        frame = to_frame(site, camera, time, image)
        true_time = site.recorders[frame.camera].true_time(frame.time)
        self._refuse_late(tick := nearest_tick(true_time, site.site.maps.period), frame.origin)
        with one_thread():
            skip = reason_to_skip(site, frame.camera, true_time)
            self._frames[tick].append(skip or observe_contained(site, frame))

    def add_readings(self, readings: pd.DataFrame) -> None:
        """Add a table with a column for each of some sensors' ids, in W/m² or W.

        Its index holds the stamps, in UTC unless they have a zone. NaN is a missing reading. No
        `scale` or `offset` of the site file is applied.
        """
        site, table = self._site.site, self._checked(readings)
        stamps, added = table.index.as_unit("us").asi8, []
        for logger in site.loggers:
            ids = dict.fromkeys(one.id for one in site.sensors_of(logger.id))
            if not (names := [name for name in ids if name in table]):
                continue
            whole = Readings(logger.id, tuple(names), stamps, table[names].to_numpy(np.float32))
            ticks = nearest_tick(stamps + logger.to_known, site.maps.period)
            times, starts, counts = np.unique(ticks, return_index=True, return_counts=True)
            for time, start, count in zip(times.tolist(), starts, counts, strict=True):
                self._refuse_late(time, f'a reading of "{names[0]}"')
                added.append((time, part := whole.rows(slice(start, start + count))))
                for other in self._readings.get(time, ()):
                    if {*other.sensors} & {*names} and np.isin(other.times, part.times).any():
                        raise UsageError(f"the readings near {to_datetime(time)} were added before")
        for time, part in added:
            self._readings[time].append(part)

    def add_forecast(self, run: ForecastRun) -> None:
        """Add a run of one of the site's `[[forecast]]` tables. Ticks use it once it is known."""
        if not isinstance(run, ForecastRun):
            raise UsageError("give add_forecast a sunfield.schemas.inputs.ForecastRun")
        if run.forecast not in (known := [table.id for table in self._site.site.forecasts]):
            raise UsageError(
                f'no [[forecast]] is "{run.forecast}", only {", ".join(known) or "none"}'
            )
        try:  # So it is checked, and has the precision, that a stream's does.
            self._runs.append(cast(ForecastRun, messages.decode(messages.encode("", run))[1]))
        except (BadInput, AttributeError, TypeError, ValueError) as error:
            raise UsageError(f'the run of "{run.forecast}": {error}') from None

    def run(self, until: Moment = None) -> Results:
        """Compute the ticks that have input, and give their products.

        With `until`, a tick waits for the next run if input from that time on could belong to it.
        The rows of `metrics` include those of the hour so far.
        """
        last = to_span(None, until).end - self._site.site.maps.period / 2
        made = list[Products]()
        with one_thread():
            for time in sorted(time for time in {*self._frames, *self._readings} if time <= last):
                if not self._today or time not in self._today.day.span:
                    made += [self._today.close()] if self._today else []
                    self._today = _OpenDay(self._site, self._out, time, self._harvests)
                inputs = self._frames.pop(time, []), self._readings.pop(time, [])
                tick = Tick.of(time, *inputs, standing(self._site.site, self._runs, time))
                made.append(self._today.step(tick))
                self._last = time
        results = Results(self._site, made + ([self._today.open_metrics()] if self._today else []))
        for failure in {failure.part: failure for failure in results.failures}.values():
            warnings.warn(f"{failure}, so results are lacking.\n{failure.trace}", stacklevel=2)
        return results

    def _checked(self, readings: pd.DataFrame) -> pd.DataFrame:
        """The readings as numbers in time order. Raises UsageError."""
        index = getattr(readings, "index", None)
        if not isinstance(readings, pd.DataFrame) or not isinstance(index, pd.DatetimeIndex):
            raise UsageError("readings must be a DataFrame with times as its index. Use set_index.")
        known = [one.id for one in self._site.site.channels]
        if unknown := [name for name in readings if name not in known]:
            raise UsageError(
                f'readings: no sensor has the id "{unknown[0]}". Drop that column, or rename it to '
                f"one of {', '.join(known):.200}."
            )
        if index.hasnans or index.has_duplicates or readings.columns.has_duplicates:
            raise UsageError("readings: a time is missing, or a time or a column is there twice")
        try:
            return readings.astype(np.float32).sort_index()
        except (TypeError, ValueError) as error:
            raise UsageError(f"readings must be numbers: {error}") from None

    def _refuse_late(self, tick: int, what: str) -> None:
        if tick <= self._last:
            raise UsageError(
                f"{what} belongs to the tick at {to_datetime(tick)}, but the ticks up to "
                f"{to_datetime(self._last)} are computed. Give `run` an `until`, so that it waits."
            )
