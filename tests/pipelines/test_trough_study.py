"""`sunfield trough` on the small simulation's replay."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from playwright.sync_api import expect

from sunfield.connectors.output.parquet_files import encode
from sunfield.connectors.site.site_file import load_site
from sunfield.physics.geometry.grid import to_degrees
from sunfield.physics.trough.layout import collector_ends
from sunfield.pipelines.cli.app import cli
from sunfield.pipelines.compact import compact
from sunfield.pipelines.prune import prune
from sunfield.pipelines.replay import replay
from sunfield.pipelines.trough import trough
from sunfield.products import open_maps, read_table
from sunfield.products.map_stack import find_stack
from sunfield.products.report.page import write_report
from sunfield.products.trough_weather import read_sunshine
from sunfield.schemas.clock import Day, Span, to_datetime
from sunfield.schemas.errors import SunfieldError, UsageError
from sunfield.simulation.site import START
from sunfield.transforms.fingerprints import site_digests

from sites import split_up, stamps, write_site
from test_report import page  # noqa: F401

FIELD = "\n[trough]\n[[trough.section]]\neast = -200\nnorth = 50\nloops = 24\n"
SINCE = {"start": to_datetime(START)}


def with_field(site, text=FIELD):
    site.write_text(site.read_text() + text)
    return site


def test_the_field_makes_no_day_stale(own_site):
    before, after = load_site(own_site), load_site(with_field(own_site))
    day = Day.of(START, before.site.site.longitude)
    assert after.site.trough.loops == 24
    assert after.fingerprint == before.fingerprint
    assert site_digests(after, day) == site_digests(before, day)


def test_each_collector_gets_the_dni_of_the_ground_that_it_stands_on(own_site, out):
    latitude, longitude = to_degrees(load_site(own_site).crs, 30, -80)
    placed = f"[trough]\naxis_azimuth = 70\nlatitude = {latitude}\nlongitude = {longitude}"
    field = load_site(with_field(own_site, FIELD.replace("[trough]", placed))).site.trough
    found = read_sunshine(
        field, find_stack(out, "maps", None, None, Span(START + 120, START + 121))
    )
    dni = open_maps(out, start=to_datetime(START + 120)).dni[0].load()
    for at in np.ndindex(4, 3):
        start, end = collector_ends(field, np.array([30, -80]))[at[0], 9 * at[1]]
        along = np.linspace(start, end, 41)[1::2]
        mean = np.mean([dni.sel(x=x, y=y, method="nearest") for x, y in along])
        assert found.dni[0, at[0], 9 * at[1]] == pytest.approx(mean, abs=25)
    assert found.dni.std() > 100


@pytest.mark.parametrize(
    ("text", "options", "kind", "words"),
    [
        ("", {}, UsageError, r"Add the line \[trough\]"),
        (
            "\n[trough]",
            {},
            UsageError,
            r"site.toml: \[trough\]: the field reaches 754 m .* only 500",
        ),
        (FIELD.replace("]\n", "]\npyrheliometers = [[0, 600]]\n", 1), {}, UsageError, "a pyrheli"),
        (FIELD + "loop = 3", {}, UsageError, "section number 1: loop is not .* mean loops"),
        (FIELD, {"start": "2030-01-01"}, SunfieldError, "holds no maps of the site"),
        (FIELD, {"source": "sky"}, SunfieldError, "holds no sky maps"),
        (FIELD, {"products": "sky"}, SunfieldError, "holds no sky maps"),
    ],
    ids=["no field", "too large", "sensor", "key", "period", "source", "products"],
)
def test_what_cannot_be_run_is_refused(site, out, tmp_path, text, options, kind, words):
    with pytest.raises(kind, match=words):
        trough(write_site(tmp_path, site.read_text() + text), out, **options)
    assert not (out / "trough").exists()


@pytest.fixture(scope="module")
def studied(site, out, once):
    """A site with a field, its OUT, and what the command has printed. Leave them as they are."""

    def study(folder):
        own = with_field(shutil.copytree(site.parent, folder / "archive") / "site.toml")
        arguments = [own, shutil.copytree(out, folder / "out"), "--start", SINCE["start"], "--csv"]
        done = CliRunner().invoke(cli, ["trough", *map(str, arguments)], catch_exceptions=False)
        (folder / "printed.csv").write_text(done.stdout)

    folder = once("trough", study)
    return folder / "archive/site.toml", folder / "out", (folder / "printed.csv").read_text()


@pytest.mark.services
def test_the_command_prints_what_its_table_holds(studied):
    _, out, printed = studied
    summary, rows = pd.read_csv(io.StringIO(printed)), read_table(out, "trough")
    assert summary.controller.tolist() == ["usual", "classes", "nowcast"]
    sums = rows.groupby("controller", sort=False)[["revenue", "duration"]].sum()
    assert summary.revenue.tolist() == pytest.approx(sums.revenue.tolist())
    assert summary.revenue.min() > 0
    assert summary.revenue.nunique() == 3
    assert sums.duration.tolist() == [480] * 3
    assert summary.fallback_percent.max() < 5
    assert {len(one) for one in rows.temperatures} == {96}


@pytest.mark.services
def test_a_replay_compacting_and_pruning_leave_the_table_alone(studied, tmp_path):
    site, out = studied[0], split_up(shutil.copytree(studied[1], tmp_path / "out"))
    before = stamps(out, ["trough"])
    assert compact(out, start="2024-04-18").merged
    again = trough(site, shutil.copytree(out, tmp_path / "compacted"), **SINCE).summary
    assert again.revenue.tolist() == pytest.approx(pd.read_csv(io.StringIO(studied[2])).revenue)
    replay(site, out, window=Span(START, START + 30), workers=1)
    prune(out, ["maps", "nowcasts"], "2024-04-19")
    assert stamps(out, ["trough"]) == before != {}
    prune(out, "trough", "2024-04-19")
    assert read_table(out, "trough").empty


@pytest.mark.services
def test_gaps_and_missing_nowcasts_are_told(studied, tmp_path):
    out = split_up(shutil.copytree(studied[1], tmp_path / "out"))
    shutil.rmtree(out / "nowcasts")
    for path in out.glob("maps/*/date=2024-04-18/*.parquet"):
        tiles = pq.ParquetFile(path)
        groups = [tiles.read_row_group(k) for k in range(tiles.num_row_groups)]
        seconds = [group["time"].cast("int64").to_numpy() / 1e6 - START for group in groups]
        kept = [g.filter((s <= 120) | (s >= 300)) for g, s in zip(groups, seconds, strict=True)]
        path.write_bytes(encode(tiles.schema_arrow, [group for group in kept if len(group)]))
    done = CliRunner().invoke(cli, ["trough", str(studied[0]), str(out), "--workers", "1"])
    assert "revenue and penalties" in done.stdout
    assert "left out 1 gap(s) in the maps, of 3 min" in done.stderr
    assert "nowcast had no recent map or nowcast for 100% of the time" in done.stderr
    rows = read_table(out, "trough", **SINCE).groupby("controller")
    assert rows.duration.sum().tolist() == [300] * 3
    assert rows.revenue.sum()["nowcast"] == rows.revenue.sum()["classes"]


@pytest.mark.services
def test_the_report_shows_the_collectors_as_the_slider_moves(studied, page, tmp_path):  # noqa: F811
    page.goto(Path(write_report(studied[1], tmp_path / "page.html", **SINCE)).as_uri())
    page.wait_for_selector("body[data-day]")
    section, colours = page.locator("#trough-section"), []
    expect(section.locator("tbody tr")).to_have_count(3)
    for frame in (4, 24):
        page.locator("#slider").fill(str(frame))
        page.wait_for_selector(f'body[data-time="{START + 15 * frame}"]')
        rows = section.locator("figure").first.locator("path[stroke]")
        colours.append(rows.evaluate_all("rows => rows.map((row) => row.getAttribute('stroke'))"))
    assert len(colours[0]) == 96
    assert len(set(colours[0])) > 5
    assert colours[0] != colours[1]
