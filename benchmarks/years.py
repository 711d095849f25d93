"""The figures of docs/speed.md for years of results. Needs Linux, and takes about ten minutes.

python benchmarks/years.py replay FOLDER    replays 730 days, and again with one more
python benchmarks/years.py write FOLDER     writes and compacts a year at the true number of ticks
python benchmarks/years.py read FOLDER      reads that year
"""

import itertools
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sunfield.connectors.output.features import write_features
from sunfield.connectors.output.file_names import date_folder, file_name
from sunfield.connectors.output.parquet_files import encode
from sunfield.connectors.output.tiling import map_tiles
from sunfield.connectors.site.site_file import load_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.geometry.grid import Grid
from sunfield.pipelines.compact import compact
from sunfield.schemas.clock import DAY, HOUR, MICRO, Day, to_datetime
from sunfield.schemas.tables import rows, table_schema
from sunfield.simulation.site import PLACE, START, Simulation

from archives import Stretch
from runs import run

SITE = Simulation(minutes=1, image_width=160, resolution=50)
POINTS = ("field", "mast-dni", "east-dni", "north-dni", "p1", "p2", "p3", "p4")
QUANTITIES = ("dni", "ghi", "dhi", "gti_panel")
READS = (
    "open_maps(OUT).dni",
    "open_nowcasts(OUT).dni",
    "read_series(OUT, 'field')",
    "read_series(OUT, (38.2012, -3.0985))",
    "read_series(OUT, 'field', table='nowcasts', lead=300)",
    "read_series(OUT, 'field', table='nowcasts')",
    "read_series(OUT, (38.2012, -3.0985), table='nowcasts', lead=300, bands='dni')",
    "read_table(OUT, 'points', columns=['time', 'value'],"
    " filters={'point': 'field', 'lead': 0, 'quantity': 'dni', 'source': 'shadow'})",
    "open_maps(OUT, start='2024-10-01', end='2024-10-02').dni[1000].load()",
)


def replay(folder: Path) -> None:
    site = SITE.write(folder / "scene")
    (folder / "frames").mkdir()
    stretch, reruns = Stretch(site, folder / "frames"), {}
    for days in (40, 730):
        archive, out = stretch.archive([stretch.ticks] * (days + 1)), folder / f"out-{days}"
        command = "replay", site, "--archive", archive, "--out", out, "--workers", 1
        last = f"{to_datetime(START + days * DAY):%Y%m%d}"
        new = {path: folder / f"aside-{k}" for k, path in enumerate(archive.glob(f"*/*{last}*"))}
        for path, aside in new.items():
            path.rename(aside)
        first = run(*command)
        print(f"{days} days: {first.cpu:.0f} s, {first.peak:.0f} MB", flush=True)
        for path, aside in new.items():
            aside.rename(path)
        reruns[days] = command
    times: dict[int, list[float]] = {days: [] for days in reruns}
    for _, (days, command) in itertools.product(range(3), reruns.items()):
        date, out = to_datetime(START + days * DAY).date(), folder / f"out-{days}"
        for path in [*out.glob(f"_replay/*/days/{date}.json"), *out.glob(f"library/*/*/*{date}")]:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        times[days].append(run(*command).cpu)
    few, many = (min(own) for own in times.values())
    print(f"one new day: {few:.1f} s after 40, {many:.1f} s after 730, {many / few:.2f} ×")
    print(f"compacting 731 days: {run('compact', out).cpu:.0f} s")
    print(f"a rerun after that: {run(*command).cpu:.1f} s")


def _two_hours(bands: tuple[str, ...], crs: str) -> dict[str, tuple[pa.Schema, list[pa.Table]]]:
    """A tick every 15 s and a nowcast of 16 leads every minute, from the time 0 on."""
    rng, ticks, leads = np.random.default_rng(0), np.arange(0, 2 * HOUR, 15), np.arange(16) * 60
    issued, ahead = (grid.ravel() for grid in np.meshgrid(ticks[::4], leads, indexing="ij"))
    schemas = {
        name: table_schema(name, bands, crs, PLACE) for name in ("maps", "nowcasts", "points")
    }

    def tiles(table: str, grid: Grid, source: str, **labels: np.ndarray) -> list[pa.Table]:
        names = [field.name for field in schemas[table] if field.type.num_fields]
        maps = [
            {
                n: rng.integers(0, 64, grid.shape).astype("u1" if n == "flags" else "i2")
                for n in names
            }
            for _ in labels["time"]
        ]
        return list(map_tiles(schemas[table], grid, source, maps, **labels))

    def points(source: str, times: np.ndarray, leads: np.ndarray) -> pa.RecordBatch:
        when, point, quantity = np.indices((len(times), len(POINTS), len(QUANTITIES))).reshape(
            3, -1
        )
        values = {
            name: np.float32(rng.integers(0, 999, len(when))) for name in ("value", "low", "high")
        }
        names = {
            "point": pa.array(POINTS).take(point),
            "quantity": pa.array(QUANTITIES).take(quantity),
        }
        return rows(
            "points", time=times[when] * MICRO, source=source, lead=leads[when], **names, **values
        )

    both = [points("shadow", ticks, 0 * ticks), points("fused", issued, ahead)]
    valid = {"time": issued * MICRO, "lead": ahead, "valid_time": (issued + ahead) * MICRO}
    groups = {
        "maps": tiles("maps", SITE.grid, "shadow", time=ticks * MICRO),
        "nowcasts": tiles("nowcasts", Grid(8, 250), "fused", **valid),
        "points": [pa.Table.from_batches(both).sort_by("time")],
    }
    return {name: (schemas[name], own) for name, own in groups.items()}


def write(folder: Path) -> None:
    model, out = load_site(SITE.write(folder / "scene")), Store(folder / "year")
    tables = _two_hours(model.bands, model.crs)
    for day in (Day.of(START + number * DAY, PLACE.longitude) for number in range(365)):
        write_features(out, model, day)
        for start, table in itertools.product(day.start + HOUR * np.arange(6, 18, 2), tables):
            schema, groups = tables[table]
            for name in {"time", "valid_time"}.intersection(schema.names):
                at, shift = schema.names.index(name), pa.scalar(int(start), pa.duration("s"))
                groups = [g.set_column(at, name, pc.add(g[name], shift)) for g in groups]
            path = f"{date_folder(table, PLACE.id, day.date)}/{file_name(start)}"
            out.write(path, encode(schema, groups))
        compact(out.location, start=day.date.isoformat())
    files = Counter(path.parent.name for path in folder.glob("year/*/*/*/*.parquet"))
    print(f"{len(files)} days, of at most {max(files.values())} files")


def read(folder: Path) -> None:
    """Each in a fresh process, after its imports."""
    for line in READS:
        script = (
            "import time; from sunfield.products import *\n"
            f"OUT, start = {str(folder / 'year')!r}, time.perf_counter(); found = {line}\n"
            "print(found.shape, f'{time.perf_counter() - start:.2f} s')\n"
            "print(open('/proc/self/status').read())"
        )
        text = subprocess.check_output([sys.executable, "-c", script], text=True)
        peak = int(re.findall(r"VmHWM:\s*(\d+)", text)[0]) * 1024 / 1e6
        print(f"{line}\n    {text.splitlines()[0]}, {peak:.0f} MB", flush=True)


if __name__ == "__main__":
    (target := Path(sys.argv[2])).mkdir(parents=True, exist_ok=True)
    {"replay": replay, "write": write, "read": read}[sys.argv[1]](target)
