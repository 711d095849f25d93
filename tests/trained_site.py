"""A station and a small PV array whose validation sensors err in ways that a model can learn."""

import json

import numpy as np
import pandas as pd
import pvlib

from sites import STATION, sensor

DAYS = ("2024-06-01", "2024-06-02", "2024-06-03", "2024-06-04")
UNSEEN = "2024-06-04T08:00Z"
"""Parts the last day from the others."""
SOILING = 0.8
"""The share of the light that the validation pyranometer sees."""
_CORNERS = [[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]]
SITE = (
    STATION.replace("period = 1\n", "period = 60\n").replace("1829", '1829\nareas = "areas.json"')
    + sensor("dusty", east=30, role="validation")
    + sensor("meter", "power", role="validation", extra='block = "roof"')
    + """
[maps]
period = 60
[nowcasts]
horizon = 120
[stream]
flush = 3600
[[plane]]
id = "level"
tilt = 0
azimuth = 180
[[block]]
id = "roof"
plant = "farm"
area = "roof"
plane = "level"
dc = 10000
ac = 10000
"""
)


def readings(day):
    """An hour and a quarter about noon, under clouds that come in waves of five minutes."""
    times = pd.date_range(f"{day} 18:00", periods=75, freq="min", tz="UTC", name="time")
    random = np.random.default_rng(times[0].day)
    clear = pvlib.location.Location(39.74, -105.18, altitude=1829).get_clearsky(times).ghi
    waves = np.sin(2 * np.pi * (np.arange(len(times)) / 5 + random.random()))
    ghi = clear * (0.6 + 0.25 * waves + random.normal(0, 0.02, len(times)))
    noise = random.normal(1, 0.03, (2, len(times)))
    columns = {"GHI": ghi, "dusty": SOILING * ghi * noise[0], "meter": 6 * ghi * noise[1]}
    return pd.DataFrame(columns).round(1)


def write(folder, text=SITE, model=None):
    """Write the site file, and its readings unless they are there."""
    folder.mkdir(exist_ok=True)
    ring = (np.array(_CORNERS) * 3e-4 + [-105.18, 39.74]).tolist()
    shape = {"type": "Polygon", "coordinates": [ring]}
    area = {"type": "Feature", "properties": {"id": "roof"}, "geometry": shape}
    (folder / "areas.json").write_text(json.dumps(area))
    if not (folder / "log.csv").exists():
        pd.concat(map(readings, DAYS)).to_csv(folder / "log.csv")
    if model:
        text = text.replace("[site]", f"[site]\nmodel = {json.dumps(str(model))}")
    (folder / "site.toml").write_text(text)
    return folder / "site.toml"
