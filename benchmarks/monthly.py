"""A BSRN month in one file to `samples`, against the same rows in a file for each day.

python benchmarks/monthly.py
"""

import tempfile
from pathlib import Path

import numpy as np

from runs import run

SITE = """
[site]
id = "station"
latitude = 46.8
longitude = 6.9
altitude = 491

[maps]
period = 1800

[stream]
flush = 3600

[[logger]]
id = "log"
format = "bsrn"
files = "*.dat"
timezone = "UTC"
period = 60
label = "beginning"

[[sensor]]
id = "ghi"
logger = "log"
column = "ghi"
quantity = "ghi"
latitude = 46.8
longitude = 6.9
"""
HEAD = "*U0001\n 21  6 2016  1\n*U0004\n -1 -1 -1\n 13  1\nX\nX\nX\n 136.800 186.900  491 X\n"
HEAD += " -1 -1 -1\n  -1 -1\n*U0100\n"


def rows(day: int) -> str:
    ghi = np.maximum(300 - 600 * np.cos(np.arange(1440) * np.pi / 720), 0).astype(int)
    return "".join(
        f" {day:2} {minute:4}   {value:4}   1.0  800  900    700   1.0  650  750\n"
        "             90   0.5   89   91    300   0.1  299  301     20.0  40.0  820\n"
        for minute, value in enumerate(ghi)
    )


def write(folder: Path, files: list[str]) -> Path:
    folder.mkdir()
    for k, text in enumerate(files):
        (folder / f"{k:02}.dat").write_text(HEAD + text)
    (folder / "site.toml").write_text(SITE)
    return folder / "site.toml"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        days = [rows(day) for day in range(1, 31)]
        sites = write(Path(scratch, "month"), ["".join(days)]), write(Path(scratch, "days"), days)
        for k in range(2):
            monthly, daily = (
                run("replay", s, "--samples-only", "--workers", 1, "--out", s.parent / f"o{k}").cpu
                for s in sites
            )
            print(f"{monthly:.1f} s, {monthly / daily:.2f} × the daily files' {daily:.1f} s")
