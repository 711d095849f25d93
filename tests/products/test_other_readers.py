"""Other programs, old and new, read every table and get the same values.

tests/readers.py runs each of them. Spark needs Java.
"""

import json
import shutil
import subprocess
import sys

import pytest

from sunfield.pipelines.compact import compact
from sunfield.pipelines.replay import replay
from sunfield.pipelines.trough import trough
from sunfield.schemas.tables import TABLES

from rig import needs
from sites import CLOUDY, ROOT, add_block, split_up

OLD = "duckdb==1.1.3", "pyarrow==15.0.2", "numpy<2", "pandas<3", "fastparquet", "pytz"
STORED = ROOT / "tests/stored"


def read(python, reader, out):
    command = [python, ROOT / "tests/readers.py", reader, out, *TABLES]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout.splitlines()[-1])


def environment(folder, *packages):
    uv = sys.executable, "-m", "uv", "--quiet"
    subprocess.run([*uv, "venv", "--python", sys.executable, folder], check=True)
    subprocess.run([*uv, "pip", "install", "--python", folder, *packages], check=True)


@pytest.fixture(scope="module")
def tables(sky_site, once):
    """Compacted days and others, and released tiles that were compacted as another site."""

    def write(folder):
        site = shutil.copytree(sky_site.parent, folder / "archive") / "site.toml"
        text = site.read_text().replace(
            "horizon = 300", "horizon = 1800\nmap_horizon = 720\nstep = 120\ncoarsen = true"
        )
        site.write_text(
            f"{text}\n[sky]\ntiles = true\n[[trough.section]]\neast = 0\nnorth = 0\nloops = 2\n"
        )
        add_block(site)
        (site.parent / "cam1/20240418/110100.jpg").write_bytes(b"")
        for path in site.parent.glob("*/2024*/*.jpg"):
            if path.stem > ("110400" if path.parent.name == CLOUDY else "110000"):
                path.unlink()
        for log in site.parent.glob("loggers/*"):
            lines = log.read_bytes().splitlines(keepends=True)
            log.write_bytes(b"".join(lines[: 240 if CLOUDY in log.name else 20]))
        replay(site, out := folder / "out", workers=1)
        trough(site, out, start="2024-04-18", workers=1)
        split_up(out, "2024-04-1[47]")
        compact(out, start="2024-04-18")
        for path in STORED.glob("v1/out/*/site=demo"):
            if path.parent.name in ("maps", "nowcasts"):
                shutil.copytree(path, out / path.parent.name / "site=old")
        assert compact(out, site="old").merged == 2
        expected = read(sys.executable, "pyarrow", out)
        assert [table for table in TABLES if not expected[table]["rows"]] == []
        (folder / "expected.json").write_text(json.dumps(expected))

    folder = once("for-readers", write)
    return folder / "out", json.loads((folder / "expected.json").read_text())


@pytest.mark.services
@pytest.mark.parametrize("reader", ["duckdb", "polars"])
def test_the_newest(tables, reader):
    assert read(sys.executable, reader, tables[0]) == tables[1]


@pytest.mark.services
@pytest.mark.parametrize("reader", ["duckdb", "pyarrow", "fastparquet"])
def test_old_ones(tables, once, reader):
    python = once("old-readers", lambda folder: environment(folder, *OLD)) / "bin/python"
    assert read(python, reader, tables[0]) == tables[1]


@pytest.mark.services
def test_spark_with_its_default_settings(tables, tmp_path):
    needs("java")
    environment(tmp_path, "pyspark==4.0.1", "numpy")
    assert read(tmp_path / "bin/python", "spark", tables[0]) == tables[1]
