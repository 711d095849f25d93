"""Files that would take hours or all memory are refused at once, and users' text stays text."""

import gzip
import re

import netCDF4
import pytest
import rasterio
from click.testing import CliRunner

from sunfield.connectors.site.site_file import load_site
from sunfield.pipelines.cli.app import cli
from sunfield.pipelines.replay import NothingToProcess, replay
from sunfield.products.benchmark import benchmark
from sunfield.schemas.errors import SunfieldError, UsageError

from sites import STATION, sensor, sunfield, write_site


@pytest.mark.parametrize("line", [b"x\n", b"12,34,junk\n"])
def test_millions_of_junk_lines_are_a_few_rejects(tmp_path, line):
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(b"time,GHI\n" + line * 2_000_000, 1))
    with pytest.raises(NothingToProcess) as caught:
        replay(write_site(tmp_path, STATION), tmp_path / "out", workers=1)
    assert 0 < sum(caught.value.summary.rejects.values()) < 9


def test_a_vast_terrain_is_read_only_where_the_site_is(tmp_path):
    size, place = 200_000, rasterio.Affine(1e-4, 0, -115, 0, -1e-4, 50)
    options = {
        "tiled": True,
        "sparse_ok": True,
        "blockxsize": 2048,
        "blockysize": 2048,
        "nodata": 0,
    }
    rasterio.open(
        tmp_path / "t.tif", "w", "GTiff", size, size, 1, "EPSG:4326", place, "int16", **options
    ).close()
    with pytest.raises(UsageError, match="holds no altitude within the maps"):
        load_site(write_site(tmp_path, STATION.replace("1829", '1829\nterrain = "t.tif"')))


def test_too_many_sensors(tmp_path):
    with pytest.raises(UsageError, match="2,001 sensors, and a site may have 2,000"):
        load_site(write_site(tmp_path, STATION + "".join(sensor(f"s{k}") for k in range(2000))))


def test_a_forecast_that_declares_billions_of_times(out, tmp_path):
    with netCDF4.Dataset(tmp_path / "f.nc", "w") as file:
        for name, size in {"time": 2_000_000_000, "lead": 1, "y": 2, "x": 2}.items():
            file.createDimension(name, size)
            file.createVariable(name, "f8", name, chunksizes=[1])
        file.createVariable("dni", "f4", ("time", "lead", "y", "x"), chunksizes=[1] * 4)
    with pytest.raises(SunfieldError, match="2,000,000,000 times"):
        benchmark(out, [tmp_path / "f.nc"])


@pytest.mark.parametrize("kind", ["toml", "geojson", "yaml"])
def test_deep_nesting(tmp_path, kind):
    deep = "[" * 100_000 + "]" * 100_000
    camera = (
        '[[camera]]\nid = "c"\nkind = "sky"\nperiod = 30\nlatitude = 39.74\nlongitude = -105.18\n'
        'altitude = 1829\nazimuth = 0\nelevation = 90\nroll = 0\nfiles = "%s.jpg"\n'
        'timezone = "UTC"\nlens = "deep.yaml"\n'
    )
    texts = {
        "toml": f"deep = {deep}\n{STATION}",
        "geojson": STATION.replace("1829", '1829\nareas = "deep.geojson"'),
        "yaml": STATION + camera,
    }
    (tmp_path / f"deep.{kind}").write_text(deep)
    with pytest.raises(UsageError, match="nested too deeply"):
        load_site(write_site(tmp_path, texts[kind]))


def test_no_escape_reaches_the_terminal_and_no_formula_a_spreadsheet(tmp_path):
    escape, raw = r"\u001b]0;x\u0007\u009b", "\x1b]0;x\x07\x9b"
    text = STATION.replace('"station"', f'"=a{escape}"').replace('"log"', f'"l{escape}"')
    text += sensor(f"@s{escape}", east=5, role="validation").replace('"log"', f'"l{escape}"')
    site = write_site(tmp_path, f"{text}\n[maps]\nsize = 40\n[nowcasts]\nhorizon = 0")
    rows = [f"2024-06-15 18:{k // 60:02}:{k % 60:02},{800 + k},{790 + k}" for k in range(200)]
    lines = [f"time,GHI,@s{raw}", *rows, raw, ""]
    (tmp_path / f"log{raw}.csv").write_text("\n".join(lines), encoding="utf-8")
    out, said = tmp_path / "out", []
    for arguments in (
        ["check", site, "--out", tmp_path / "check"],
        ["replay", site, "--out", out, "--workers", 1],
        ["metrics", out],
        ["prune", out, "--table", "samples", "--before", "2020-01-01"],
        ["metrics", out, "--csv"],
    ):
        said.append(CliRunner().invoke(cli, [*map(str, arguments)], color=True).output)
        assert "0;x" in said[-1], arguments
    assert said[-1].splitlines()[1].startswith("'=a")
    site.write_text(site.read_text().replace('"GHI"', f'"none{escape}"'))
    said.append(sunfield("check", site).stderr)
    assert r"none\x1b]0;x" in said[-1]
    assert not re.search("[\x1b\x07\x9b]", "".join(said))
