"""Writes the archive of a small simulated site: a mast with four cameras among a dozen sensors."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta, timezone
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..physics.geometry.grid import Grid, ground_crs, to_degrees
from ..physics.geometry.lenses import PolynomialLens
from ..physics.geometry.pose import Pose
from ..physics.radiometry.sun import sun_at
from ..schemas.arrays import FloatArray
from ..schemas.clock import DAY, to_datetime
from ..schemas.site import Place
from ..schemas.site_text import lines
from .cameras import ShadowCamera
from .plant import BLOCKS, plant_tables, true_power
from .sky import SkyCamera, Traits
from .weather import Weather

PLACE = Place(id="demo", latitude=38.2, longitude=-3.1, altitude=600, simulated=True)
START = int(datetime(2024, 4, 18, 10, 0, tzinfo=UTC).timestamp())
PERIOD, SKY_PERIOD, MAST, SIZE = 15, 30, 70, 1000
STATIONS = {"mast": (-40, -160), "east": (310, 90), "north": (-150, 330)}
"""Metres east and north. Each has DNI, DHI and GHI; the first is the input."""
PYRANOMETERS = {
    "p1": (-330, -280), "p2": (-300, 60), "p3": (-90, 140), "p4": (150, -300),
    "p5": (120, -70), "p6": (190, 290), "p7": (380, -190), "p8": (20, 260), "p9": (250, -120),
}  # fmt: skip
HELD_OUT = ("p8", "p9")
_CLOCK = timezone(timedelta(hours=1))


@dataclass(frozen=True)
class Simulation:
    """A cloudy stretch of `minutes`, after a clear day and an overcast one.

    With a `sky_width`, `sky_cameras` stand at the stations, the first at the input. They have
    these `sky_traits`. With `sky_only` there are no shadow cameras, and no earlier days. With
    `plant`, the field holds a PV plant.
    """

    minutes: int = 20
    image_width: int = 640
    resolution: float = 5
    wind: tuple[float, float] = (7.0, 3.0)
    seed: int = 3
    sky_width: int = 0
    sky_cameras: int = 1
    sky_traits: tuple[Traits, ...] = ()
    sky_only: bool = False
    cover: float = 0.35
    plant: bool = False

    @cached_property
    def skies(self) -> dict[str, SkyCamera]:
        spots = zip(("sky", "sky2", "sky3"), STATIONS.values(), (40, 200, 310), strict=True)
        poses = {name: Pose(*spot, 0, azimuth, 87, -25) for name, spot, azimuth in spots}
        names = list(poses)[: self.sky_cameras if self.sky_width else 0]
        traits = dict(zip(names, self.sky_traits, strict=False))
        return {name: SkyCamera(self.sky_width, poses[name], traits.get(name)) for name in names}

    @property
    def weather(self) -> Weather:
        return Weather(START, self.cover, self.wind, self.seed)

    @property
    def ticks(self) -> range:
        return range(START, START + 60 * self.minutes + 1, PERIOD)

    @property
    def grid(self) -> Grid:
        return Grid(round(SIZE / self.resolution), self.resolution)

    def truth(self, time: int) -> dict[str, FloatArray]:
        """The true `dni` and `ghi` as each cell's mean, at a time in the cloudy stretch."""
        sun = sun_at(PLACE, time)
        cells = self.grid.cells
        fine = self.weather.light(time, sun, Grid(3 * cells, self.resolution / 3).centres())
        dni, dhi = (part.reshape(cells, 3, cells, 3).mean(axis=(1, 3)) for part in fine)
        return {"dni": dni, "ghi": dni * sun.cos_zenith + dhi}

    def write(self, folder: Path, progress: Callable[[float], None] | None = None) -> Path:
        """Write the frames, the logger files and the site file, whose path is returned."""
        stretches = [(self.weather, self.ticks)]
        for days_ago, cover in () if self.sky_only else ((1, 0), (4, 1)):
            start = START - days_ago * DAY
            stretches.append(
                (Weather(start, cover), range(start, start + 60 * self.minutes + 1, 120))
            )
        rng, done = np.random.default_rng(self.seed), 0
        cameras = {
            name: ShadowCamera(self._lens, pose, rng.uniform(0.9, 1.1))
            for name, pose in self._poses.items()
        }
        for weather, ticks in stretches:
            _write_loggers(folder, weather, range(ticks[0], ticks[-1] + 1), rng)
            if self.plant:
                power = true_power(PLACE, weather, range(ticks[0], ticks[-1] + 1, PERIOD))
                name = f"meter_{to_datetime(ticks[0]):%Y%m%d}.csv"
                _put(folder / "loggers" / name, power.round().to_csv().encode())
            for time in ticks:
                stamp = f"{to_datetime(time).astimezone(_CLOCK):%Y%m%d/%H%M%S}"
                for name, camera in cameras.items():
                    frame = camera.photograph(weather, time, sun_at(PLACE, time), rng)
                    _put(folder / name / f"{stamp}.jpg", frame)
                for name, sky in self.skies.items() if time % SKY_PERIOD == 0 else ():
                    sun = sun_at(PLACE, time - sky.traits.clock_offset)
                    frame = sky.photograph(weather, time, sun, rng)
                    _put(folder / name / f"{stamp}.jpg", frame)
                done += 1
                if progress:
                    progress(done / sum(len(ticks) for _, ticks in stretches))
        areas = {"field": (-300, 300, -250, 200)} | (BLOCKS if self.plant else {})
        features = [_area(name, *edges) for name, edges in areas.items()]
        collection = {"type": "FeatureCollection", "features": features}
        _put(
            folder / "areas.geojson", json.dumps(collection if self.plant else features[0]).encode()
        )
        _put(folder / "site.toml", self._site_file().encode())
        return folder / "site.toml"

    @property
    def _lens(self) -> PolynomialLens:
        width, height = self.image_width, self.image_width * 3 // 4
        return PolynomialLens(
            width, height, (width / 2 + 2, height / 2 - 3), (width / 2, 0, -width / 80)
        )

    @property
    def _poses(self) -> dict[str, Pose]:
        masts = range(0 if self.sky_only else 4)
        return {f"cam{k + 1}": Pose(0, 0, MAST, 40 + 90 * k, -38 + k, k - 1.5) for k in masts}

    def _site_file(self) -> str:
        clock = {"timezone": "+01:00"}
        tables: list[tuple[str, dict[str, Any]]] = [
            ("[site]", PLACE.model_dump(exclude_none=True) | {"areas": "areas.geojson"}),
            ("[maps]", {"size": SIZE, "resolution": self.resolution, "period": PERIOD}),
            ("[nowcasts]", {"size": 2 * SIZE, "resolution": 4 * self.resolution, "horizon": 300}),
            ("[previews]", {"period": PERIOD}),
            ("[[plane]]", {"id": "panel", "tilt": 30, "azimuth": 180}),
        ]
        cameras = [(name, "shadow", PERIOD, self._lens, p) for name, p in self._poses.items()]
        cameras += [(name, "sky", SKY_PERIOD, c.lens, c.pose) for name, c in self.skies.items()]
        for name, kind, period, lens, pose in cameras:
            camera = {
                "id": name,
                "kind": kind,
                "period": period,
                **_degrees((pose.east, pose.north)),
            }
            camera |= {"altitude": PLACE.altitude + pose.up, "azimuth": pose.azimuth}
            camera |= {"elevation": pose.elevation, "roll": pose.roll}
            optics = {"model": "polynomial"} | asdict(lens)
            camera |= {"files": f"{name}/%Y%m%d/%H%M%S.jpg", **clock, "lens": optics}
            if sky := self.skies.get(name):
                told = {key: getattr(sky.traits, key) for key in ("mirrored", "shadow_band")}
                camera |= {key: value for key, value in told.items() if value}
            tables.append(("[[camera]]", camera))
        for name, kind, suffix in (("stations", "toa5", "dat"), ("network", "csv", "csv")):
            logger = {"id": name, "format": kind, "files": f"loggers/{name}_%Y%m%d.{suffix}"}
            tables.append(("[[logger]]", logger | clock | {"period": 1, "label": "instant"}))
        sensors = [
            (f"{name}-{quantity}", "stations", quantity, spot, name == "mast")
            for name, spot in STATIONS.items()
            for quantity in ("dni", "dhi", "ghi")
        ] + [
            (name, "network", "ghi", spot, name not in HELD_OUT)
            for name, spot in PYRANOMETERS.items()
        ]
        for name, logger_id, quantity, spot, is_input in sensors:
            sensor = {"id": name, "logger": logger_id, "column": name, "quantity": quantity}
            role = "input" if is_input else "validation"
            tables.append(("[[sensor]]", sensor | {"role": role} | _degrees(spot)))
        tables += plant_tables(PLACE, PERIOD) if self.plant else []
        return "\n".join(f"{title}\n{lines(keys)}\n" for title, keys in tables)


def _degrees(spot: tuple[float, float]) -> dict[str, float]:
    latitude, longitude = to_degrees(ground_crs(PLACE.latitude, PLACE.longitude), *spot)
    return {"latitude": round(latitude, 8), "longitude": round(longitude, 8)}


def _area(name: str, west: float, east: float, south: float, north: float) -> dict[str, Any]:
    corners = [(west, south), (east, south), (east, north), (west, north), (west, south)]
    ring = [[where["longitude"], where["latitude"]] for where in map(_degrees, corners)]
    geometry = {"type": "Polygon", "coordinates": [ring]}
    return {"type": "Feature", "properties": {"id": name}, "geometry": geometry}


def _put(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


def _write_loggers(
    folder: Path, weather: Weather, seconds: range, rng: np.random.Generator
) -> None:
    spots = np.array([[*STATIONS.values(), *PYRANOMETERS.values()]], float)
    names = [f"{name}-{quantity}" for name in STATIONS for quantity in ("dni", "dhi", "ghi")]
    stations = [
        '"TOA5","demo","CR1000","1","1","CPU:demo.CR1","1","Second"',
        ",".join(f'"{name}"' for name in ["TIMESTAMP", "RECORD", *names]),
        '"TS","RN"' + ',"W/m^2"' * len(names),
        '"",""' + ',"Smp"' * len(names),
    ]
    network = [",".join(["time", *PYRANOMETERS])]
    for record, time in enumerate(seconds):
        sun = sun_at(PLACE, time)
        dni, dhi = (part[0] for part in weather.light(time, sun, spots))
        read = np.column_stack([dni, dhi, dni * sun.cos_zenith + dhi]) + rng.normal(
            0, 0.5, (len(dni), 3)
        )
        stamp = f"{to_datetime(time).astimezone(_CLOCK):%Y-%m-%d %H:%M:%S}"
        at_stations, at_pyranometers = read[: len(STATIONS)].ravel(), read[len(STATIONS) :, 2]
        stations.append(",".join([f'"{stamp}"', str(record), *(f"{v:.2f}" for v in at_stations)]))
        network.append(",".join([stamp, *(f"{v:.1f}" for v in at_pyranometers)]))
    date = f"{to_datetime(seconds[0]):%Y%m%d}"
    _put(folder / "loggers" / f"stations_{date}.dat", "\r\n".join([*stations, ""]).encode())
    _put(folder / "loggers" / f"network_{date}.csv", "\n".join([*network, ""]).encode())
