"""A simulated PV plant on trackers: its blocks, and what its meter reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pvlib

from ..physics.radiometry.sun import sun_at
from ..schemas.site import Place
from .weather import Weather

BLOCKS = {"west": (-300, 0, -250, 200), "east": (0, 300, -250, 200)}
"""Each block's western, eastern, southern and northern edge, in metres from the origin."""
DC, AC = 6e6, 5e6
TRACKER = {"axis_azimuth": 180, "max_angle": 55, "gcr": 0.35}
_SPOTS = 24


def model_chain(place: Place, dc: float = DC, ac: float = AC) -> pvlib.modelchain.ModelChain:
    """A block as pvlib models it."""
    array = pvlib.pvsystem.Array(
        pvlib.pvsystem.SingleAxisTrackerMount(**TRACKER),
        albedo=place.albedo,
        module_parameters={"pdc0": dc, "gamma_pdc": -0.004},
        temperature_model_parameters=(
            pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"]["open_rack_glass_polymer"]
        ),
    )
    return pvlib.modelchain.ModelChain(
        pvlib.pvsystem.PVSystem([array], inverter_parameters={"pdc0": ac / 0.96}),
        pvlib.location.Location(place.latitude, place.longitude, altitude=place.altitude),
        aoi_model="physical",
        spectral_model="no_loss",
        transposition_model="perez-driesse",
    )


def true_power(place: Place, weather: Weather, times: Sequence[int]) -> pd.DataFrame:
    """Each block's AC power in W, and the `plant`'s, at these times in seconds."""
    index, found = pd.to_datetime(times, unit="s", utc=True).rename("time"), {}
    suns, along = [sun_at(place, time) for time in times], (np.arange(_SPOTS) + 0.5) / _SPOTS
    for name, (west, east, south, north) in BLOCKS.items():
        spots = np.dstack(
            np.meshgrid(west + (east - west) * along, south + (north - south) * along)
        )
        light = [weather.light(time, sun, spots) for time, sun in zip(times, suns, strict=True)]
        dni, dhi = np.mean(light, axis=(2, 3)).T
        ghi = dni * [sun.cos_zenith for sun in suns] + dhi
        sky = pd.DataFrame({"dni": dni, "dhi": dhi, "ghi": ghi}, index)
        found[name] = model_chain(place).run_model(sky).results.ac
    return pd.DataFrame(found).assign(plant=sum(found.values()))


def plant_tables(place: Place, period: int) -> list[tuple[str, dict[str, Any]]]:
    """The plant's part of a site file, with a meter that is read every `period` seconds."""
    logger = {"id": "meter", "format": "csv", "files": "loggers/meter_%Y%m%d.csv"}
    meter = {"id": "meter", "logger": "meter", "column": "plant", "quantity": "power"}
    rating = {"plane": "tracker", "dc": DC, "ac": AC}
    return [
        ("[[plane]]", {"id": "tracker", "tracker": TRACKER}),
        *(("[[block]]", {"id": name, "plant": "plant", "area": name, **rating}) for name in BLOCKS),
        ("[[logger]]", logger | {"timezone": "UTC", "period": period, "label": "instant"}),
        (
            "[[sensor]]",
            meter | {"block": "plant"} | place.model_dump(include={"latitude", "longitude"}),
        ),
    ]
