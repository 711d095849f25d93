"""The sites that tests run on, and ways to compare what comes out."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa

from sunfield.connectors.archive.opening import open_archive
from sunfield.connectors.archive.playback import Playback
from sunfield.connectors.loggers.files import LoggerReader
from sunfield.connectors.output.compaction import split
from sunfield.connectors.output.library import LibraryStore
from sunfield.connectors.output.tile_index import TileIndex
from sunfield.connectors.site.site_file import load_site
from sunfield.connectors.storage.store import Store
from sunfield.products.tables import scan
from sunfield.schemas.clock import Day, Span, to_datetime
from sunfield.schemas.tables import TABLES, TILED
from sunfield.simulation.edges import burst
from sunfield.simulation.site import START, Simulation

SMALL = Simulation(minutes=8, image_width=320, resolution=12.5)
WITH_SKY = Simulation(minutes=12, image_width=160, resolution=25, sky_width=400)
STEREO = Simulation(minutes=10, image_width=240, resolution=12.5, sky_width=400, sky_cameras=3)
WITH_PLANT = Simulation(minutes=8, image_width=160, resolution=25, plant=True)
SKY_ONLY = Simulation(minutes=10, resolution=25, sky_width=400, sky_only=True)
CLOUDY, CLEAR, OVERCAST = "20240418", "20240417", "20240414"
ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("SUNFIELD_DATA", ROOT.parent / "shared" / "data"))
COMMAND = [sys.executable, "-m", "sunfield.pipelines.cli"]

COARSE_NOWCASTS = "\n[nowcasts]\nsize = 2400\nresolution = 100\nhorizon = 120\n"

STATION = """
[site]
id = "station"
latitude = 39.74
longitude = -105.18
altitude = 1829

[[logger]]
id = "log"
format = "csv"
files = "log*.csv"
timezone = "UTC"
period = 1
label = "instant"

[[sensor]]
id = "ghi"
logger = "log"
column = "GHI"
quantity = "ghi"
latitude = 39.74
longitude = -105.18
"""


def sunfield(*arguments, **options):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def write_site(folder, text):
    path = folder / "site.toml"
    path.write_text(text, encoding="utf-8")
    return path


def sensor(name, quantity="ghi", east=0.0, north=0.0, role="input", extra=""):
    """A table to add to STATION, at about so many metres from its origin."""
    return (
        f'\n[[sensor]]\nid = "{name}"\nlogger = "log"\ncolumn = "{name}"\nrole = "{role}"\n'
        f'quantity = "{quantity}"\nlatitude = {39.74 + north / 111_030}\n'
        f"longitude = {-105.18 + east / 85_720}\n{extra}\n"
    )


def add_speed_sensor(site):
    """Ten bursts on the cloudy day, of edges that lie 20° askew to either side by turns."""
    rng, wind = np.random.default_rng(0), np.degrees(np.arctan2(*SMALL.wind))
    (site.parent / "css").mkdir()
    for k in range(10):
        table = burst(np.hypot(*SMALL.wind) * np.cos(np.radians(20)), wind + (-1) ** k * 20, rng)
        name = f"css/{to_datetime(START + 120 + 18 * k):%Y%m%d_%H%M%S}.csv"
        np.savetxt(site.parent / name, table, "%d", ",")
    site.write_text(
        f'{site.read_text()}\n[[css]]\nid = "css"\nfiles = "css/%Y%m%d_%H%M%S.csv"\n'
        'timezone = "UTC"\nlatitude = 38.2\nlongitude = -3.1\nazimuth = 0\n'
    )


def add_bad_files(site):
    """Frames and lines that are cut off, garbled, doubled or wrongly dated: 16 rejects in all."""
    frames = site.parent / "cam1" / CLOUDY
    (frames / "110100.jpg").write_bytes((frames / "110100.jpg").read_bytes()[:3000])
    (frames / "110130.jpg").write_bytes(b"")
    shutil.copy(frames / "110300.jpg", frames / "110301.jpg")
    shutil.copy(frames / "110400.jpg", frames / "116100.jpg")
    (frames.parent / "19700101").mkdir()
    shutil.copy(frames / "110400.jpg", frames.parent / "19700101")
    log = site.parent / "loggers" / f"stations_{CLOUDY}.dat"
    data = log.read_bytes().replace(b'"2024-04-18 11:01:07"', b"\xff\xfe#")
    log.write_bytes(data.replace(b"2024-04-18 11:02:1", b"2024-04-18 14:02:1"))


def ticks_of(site, out, seconds):
    """A site's model, the library under `out` if any, and the cloudy day's first ticks."""
    model = load_site(site)
    day, archive = Day.of(START, model.site.site.longitude), open_archive(site, model.site, None)
    store = LibraryStore(Store(out or site.parent), model)
    blocks = [
        block
        for logger in model.site.loggers
        for file in archive.logger_files(logger)
        for block in LoggerReader(archive.store, model.site, logger).survey(file)
    ]
    ticks = Playback(model, archive, day, blocks).ticks(START + seconds, threads=2)
    return model, store.open(store.before(day)), ticks


def keep_tables(site, keep):
    """Remove the site file's tables for which `keep(text)` is false."""
    tables = re.split(r"\n(?=\[)", site.read_text())
    site.write_text("\n".join(table for table in tables if keep(table)))


def all_rows(out, table, span=None):
    """A table's rows in a form that compares exactly, whatever their order and files."""
    rows = []
    for part in scan(out, table, span or Span()):
        columns = [_exact(column) for column in part.columns]
        rows += zip(*columns, strict=True)
    return sorted(rows)


def _exact(column):
    if pa.types.is_list(column.type) and pa.types.is_integer(column.type.value_type):
        return [tile.values.to_numpy().tobytes() for tile in column]
    plain = column.cast(pa.int64()) if pa.types.is_timestamp(column.type) else column
    return map(repr, plain.to_pylist())


def assert_same_rows(one, other, tables=TABLES, span=None):
    for table in tables:
        if not _same_in_arrow(*(list(scan(out, table, span or Span())) for out in (one, other))):
            same = all_rows(one, table, span) == all_rows(other, table, span)
            assert same, f"{table} differs"


def _same_in_arrow(one, other):
    """Much quicker, but rows that differ only in their lists may be out of order."""
    if [(len(part), part.schema.names) for part in one] != [
        (len(p), p.schema.names) for p in other
    ]:
        return False
    for a, b in zip(one, other, strict=True):
        keys = [(field.name, "ascending") for field in a.schema if not field.type.num_fields]
        if not a.sort_by(keys).equals(b.sort_by(keys)):
            return False
    return True


def stamps(out, tables=TABLES):
    """When each of the tables' files was written."""
    files = (path for table in tables for path in (out / table).rglob("*.parquet"))
    return {path: path.stat().st_mtime_ns for path in files}


def add_block(site):
    """Put a PV plant on the simulation's field."""
    block = 'id = "block"\narea = "field"\nplane = "panel"\ndc = 6e6\nac = 5e6'
    site.write_text(f"{site.read_text()}\n[[block]]\n{block}\n")


def stale(site, out, **options):
    """By reason, how many days a replay would compute."""
    from sunfield.pipelines.replay import replay

    told = []
    replay(site, out, workers=1, status=told.append, dry_run=True, **options)
    return told[-1].stale


def split_up(out, date="*"):
    """Put small files in place of the compacted ones."""
    store = Store(out)
    for path in sorted(out.glob(f"*/site=*/date={date}/*-day.parquet")):
        table, site, *_ = (relative := path.relative_to(out)).parts
        split(store, table, relative.as_posix())
        if table in TILED:
            TileIndex(store, table, site.removeprefix("site=")).update(relative.parent.as_posix())
    return out
