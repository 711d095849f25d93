"""A day of 1 Hz CSV from 50 sensors to `samples`, against reading it with pandas.

python benchmarks/samples.py

Start-up is the CPU time of the same replay on the file's first minute, and is taken off.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from runs import run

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
period = 1
label = "instant"
"""


def write(folder: Path, seconds: int) -> Path:
    rng, elapsed = np.random.default_rng(0), np.arange(seconds)[:, None]
    sun = np.maximum(0.3 - 0.6 * np.cos(2 * np.pi * elapsed / 86400), 0)
    clouds = 0.7 + 0.3 * np.sin((elapsed + rng.uniform(0, 60, 50)) / 90)
    ghi = (1000 * sun * clouds + rng.normal(0, 0.5, clouds.shape)).round(1)
    times = pd.date_range("2024-06-01", periods=seconds, freq="s", name="time")
    folder.mkdir()
    pd.DataFrame(ghi, times).add_prefix("p").to_csv(folder / "log.csv")
    sensors = (
        f'[[sensor]]\nid = "p{k}"\nlogger = "log"\ncolumn = "p{k}"\nquantity = "ghi"\n'
        f"latitude = {50 + k // 7 * 1e-3}\nlongitude = {k % 7 * 1e-3}\n"
        for k in range(50)
    )
    (folder / "site.toml").write_text("\n".join([SITE, *sensors]))
    return folder / "site.toml"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sites = write(Path(scratch, "day"), 86400), write(Path(scratch, "minute"), 60)
        for k in range(3):
            start = time.process_time()
            pd.read_csv(sites[0].with_name("log.csv"), parse_dates=["time"])
            plain = time.process_time() - start
            day, minute = (
                run("replay", site, "--samples-only", "--out", site.with_name(f"out{k}")).cpu
                for site in sites
            )
            print(f"{day - minute:.2f} s, {(day - minute) / plain:.1f} × pandas' {plain:.2f} s")
