"""A station under slowly changing cloud, and outside forecasts of it."""

import numpy as np
import pandas as pd
import pvlib

from sites import STATION

DAYS = ("2024-06-01", "2024-06-02")
PLACE = pvlib.location.Location(39.74, -105.18, altitude=1829)
SITE = STATION.replace("period = 1\n", "period = 60\n") + (
    "[maps]\nperiod = 300\n[nowcasts]\nperiod = 900\nstep = 300\nhorizon = 10800\n"
    "later_steps = [[900, 900]]\n"
)
FORECAST = '[[forecast]]\nid = "nwp"\nfiles = "nwp*.csv"\n'


def truth(days=DAYS):
    """GHI each minute from 07:00 to 15:00 by the sun, in waves of about two hours."""
    parts = []
    for day in days:
        times = pd.date_range(f"{day} 14:00", periods=481, freq="min", tz="UTC", name="time")
        phases = np.random.default_rng(times[0].day).random(2)[:, None]
        waves = np.sin(2 * np.pi * (np.arange(481) / [[95], [155]] + phases)).sum(axis=0)
        parts.append(PLACE.get_clearsky(times).ghi * (0.6 + 0.2 * waves))
    return pd.concat(parts).round(1)


def runs(values, hours_before=8):
    """A table of every fifth of `values`, with each day's issued so long before 14:00 UTC."""
    values = values[values.index.minute % 5 == 0]
    issued = values.index.floor("D") + pd.Timedelta(hours=14 - hours_before)
    return pd.DataFrame({"time": issued, "valid_time": values.index, "ghi": values.to_numpy()})


def write(folder, forecast=None, text=SITE, table=FORECAST, days=DAYS):
    folder.mkdir(exist_ok=True)
    truth(days).rename("GHI").to_csv(folder / "log.csv")
    if forecast is not None:
        forecast.to_csv(folder / "nwp.csv", index=False)
    (folder / "site.toml").write_text(text + table * (forecast is not None))
    return folder / "site.toml"
