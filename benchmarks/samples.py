"""Readings without cameras: a day from 50 fast sensors, and days from one slow one.

Start-up is the CPU time of the same replay on the file's first minute, and is taken off.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd

from runs import run, show

SITE = """
[site]
id = "field"
latitude = 50
longitude = 0
altitude = 100

[[logger]]
id = "log"
format = "csv"
files = "log.csv"
timezone = "UTC"
period = {period}
label = "instant"
"""


def write(folder: Path, seconds: int, count: int = 50, period: int = 1) -> Path:
    rng, elapsed = np.random.default_rng(0), np.arange(0, seconds, period)[:, None]
    sun = np.maximum(0.3 - 0.6 * np.cos(2 * np.pi * elapsed / 86400), 0)
    clouds = 0.7 + 0.3 * np.sin((elapsed + rng.uniform(0, 60, count)) / 90)
    ghi = (1000 * sun * clouds + rng.normal(0, 0.5, clouds.shape)).round(1)
    times = pd.date_range("2024-06-01", periods=len(ghi), freq=f"{period}s", name="time")
    folder.mkdir()
    pd.DataFrame(ghi, times).add_prefix("p").to_csv(folder / "log.csv")
    sensors = (
        f'[[sensor]]\nid = "p{k}"\nlogger = "log"\ncolumn = "p{k}"\nquantity = "ghi"\n'
        f"latitude = {50 + k // 7 * 1e-3}\nlongitude = {k % 7 * 1e-3}\n"
        for k in range(count)
    )
    (folder / "site.toml").write_text("\n".join([SITE.format(period=period), *sensors]))
    return folder / "site.toml"


def _cpu(site: Path, out: str, *options: str) -> float:
    return run("replay", site, "--out", site.with_name(out), *options).cpu


def fast_sensors(scratch: Path) -> None:
    """To `samples`, against reading the file and its times with pandas. The best of five."""
    day, minute = write(scratch / "50 a day", 86400), write(scratch / "50 a minute", 60)
    rounds = []
    for k in range(6):  # The first compiles, if that has never been done.
        start = time.process_time()
        pd.read_csv(day.with_name("log.csv"), parse_dates=["time"])
        plain = time.process_time() - start
        whole, start_up = (_cpu(site, f"out{k}", "--samples-only") for site in (day, minute))
        rounds.append((whole, start_up, plain))
    whole, start_up, plain = np.min(rounds[1:], axis=0)
    own = whole - start_up
    show("a day of 50 sensors to samples / read_csv", own / plain, f"{own:.2f} / {plain:.2f} s")


def slow_logger(scratch: Path) -> None:
    """A whole replay of one pyranometer's minutes, of which each is a tick."""
    day, minute = (
        write(scratch / "1 a day", 86400, 1, 60),
        write(scratch / "1 a minute", 120, 1, 60),
    )
    _cpu(minute, "first")
    added = _cpu(day, "out") - _cpu(minute, "out")
    show("a tick of one slow logger, ms", 1e3 * added / 1438)
