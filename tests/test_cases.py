"""Each small input in tests/cases gives the result that its README states."""

import shutil

import cv2
import numpy as np
import pandas as pd
import pytest
import shapely

from sunfield.connectors.archive import Archive
from sunfield.connectors.archive.playback import Playback
from sunfield.connectors.loggers.files import LoggerReader
from sunfield.connectors.site.site_file import load_site, read_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.images import decode
from sunfield.physics.loop.tick import accept_frames
from sunfield.physics.radiometry.conditions import screen_ticks
from sunfield.physics.radiometry.quality import QualityState
from sunfield.pipelines.cli import check_site
from sunfield.pipelines.cli.app import cli
from sunfield.pipelines.cli.init_site import init
from sunfield.pipelines.replay import replay
from sunfield.products.benchmark import benchmark
from sunfield.products.export import export
from sunfield.products.series import read_series
from sunfield.products.tables import read_table
from sunfield.schemas.clock import Day, Span
from sunfield.schemas.errors import SunfieldError, UsageError
from sunfield.schemas.flags import SampleFlag, SkyFlag

from sites import ROOT

CASES = ROOT / "tests/cases"
LENS = (
    '{ model = "polynomial", width = 640, height = 480, centre = [319.5, 239.5], '
    "coefficients = [320.0] }"
)


@pytest.fixture
def case(tmp_path, monkeypatch):
    """Gives the site file in a copy of a case's folder, with a key added under a table."""
    for name in ("draw_camera", "draw_footprints", "draw_orthoimage"):
        monkeypatch.setattr(check_site, name, lambda *_: "")  # Other tests look at the pictures.

    def copy(name, table="", key=""):
        (folder,) = CASES.glob(name if "/" in name else f"*/{name}")
        monkeypatch.chdir(folder := shutil.copytree(folder, tmp_path / "case", dirs_exist_ok=True))
        if key:
            text = (folder / "site.toml").read_text("utf-8")
            (folder / "site.toml").write_text(text.replace(table, f"{table}\n{key}"), "utf-8")
        return folder / "site.toml"

    return copy


def check(site):
    found = check_site.check(site, site.parent)
    return "\n".join(found.notes), "\n".join(found.problems)


def readings(site):
    site, store = read_site(site), Store(site.parent)
    reader = LoggerReader(store, site, site.loggers[0])
    blocks = [
        b for f in Archive(store, site).logger_files(site.loggers[0]) for b in reader.survey(f)
    ]
    return [
        reader.read_day(blocks, Day(day)) for day in sorted({d for b in blocks for d in b.days})
    ]


def accepted(site):
    """The times of the frames that are used, and the causes of the others."""
    model = load_site(site)
    archive, states, times, causes = Archive(Store(site.parent), model.site), {}, [], []
    (day,) = archive.days(model.site.cameras[0], Span())
    for tick in Playback(model, archive, day, []).ticks(np.inf, 0):
        frames = accept_frames(states, model, tick)
        times += [f"{pd.Timestamp(tick.time, unit='s')}" for _ in frames.sky | frames.ground]
        states, causes = (
            frames.cameras,
            causes + [r.cause for r in (*tick.rejects, *frames.rejects)],
        )
    return times, causes


def run(*arguments):
    cli.main(list(arguments), standalone_mode=False)


UNLIKE_THE_20_ROWS = {
    "year-doy-hour": ("05:00", 10, "h"),
    "short-hhmm": ("00:50", 40, "5min"),
    "bare-midnight": ("23:55", 10, "min"),
    "two-digit-year": ("16:50", 20, "min"),
    "short-rows": ("16:50", 20, "min"),
}
KEYS = {
    "long-table": ("[[sensor]]", 'where = { Series = "ghi" }'),
    "no-header": ("[[logger]]", "header = false"),
}


@pytest.mark.parametrize("name", sorted(path.name for path in CASES.glob("loggers-*/*")))
def test_a_logger_gives_its_rows(case, name):
    days = readings(case(f"loggers-*/{name}", *KEYS.get(name, ())))
    start, count, step = UNLIKE_THE_20_ROWS.get(name, ("11:50", 20, "min"))
    expected = pd.date_range(f"2024-06-15 {start}", periods=count, freq=step, unit="us")
    np.testing.assert_array_equal(np.concatenate([rows.times for rows, _ in days]), expected.asi8)
    values = np.concatenate([rows.values[:, 0] for rows, _ in days])
    np.testing.assert_allclose(values, 800 + 7.3 * np.arange(count), rtol=1e-6)
    assert not [reject for _, rejects in days for reject in rejects]


def test_check_shows_the_first_and_last_row_as_logged_and_in_utc(case):
    notes, problems = check(case("compact-offset"))
    assert not problems
    assert "log.csv:2: 20240615T135000+0200,800.0\n    is read as 2024-06-15 11:50:00 UTC" in notes
    assert "20240615T140900+0200,938.7\n    is read as 2024-06-15 12:09:00 UTC: ghi 938.7" in notes


PROBLEMS = {
    "long-table": ["long table", 'where = { Series = "dhi" }'],
    "no-header": ["has no header", "header = false"],
    "no-readable-value": ['logger "log"', 'column "GHI"', "E-17"],
    "camera-period": ["period is 300", "30 s apart"],
    "binary-logger": ["TOB1"],
    "month-off": ["31 days"],
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_check_names_the_cause(case, name):
    problem = check(case(name))[1]
    assert all(words in problem for words in PROBLEMS[name])
    assert problem.isprintable()
    assert "\\x" not in problem


def test_check_names_a_second_series_in_another_file(case):
    site = case("min-column")
    site.with_name("log2.csv").write_text(site.with_name("log.csv").read_text().replace(",8", ",1"))
    site.write_text(site.read_text().replace("log.csv", "log*.csv"))
    assert "14 rows, such as log2.csv:2, have an earlier row's time" in check(site)[1]


def test_whole_watts_are_not_stuck_but_a_frozen_sensor_is(case):
    model, ((rows, _),) = load_site(site := case("whole-watts")), readings(site)

    def stuck():
        flags = screen_ticks(QualityState.fresh(3), model.site, model.sensors, [rows])[2]
        return flags.reshape(-1, 3) & SampleFlag.STUCK > 0

    assert not stuck().any()
    rows.values[5:90] = rows.values[5]
    found = stuck()
    assert found[11:90, 0].all()
    assert found[65:90].all()
    assert not found[90:].any()
    rows.values[130:150, 1] = [700, 300, *[600] * 18]  # It freezes at noon, among clouds.
    assert stuck()[138:150, 1].all()


@pytest.mark.parametrize("name", ["jpeg-version", "jpeg-scan-header"])
def test_a_whole_jpeg_with_an_odd_header_is_used_and_a_cut_one_is_not(case, name):
    site = case(name)
    assert not check(site)[1]
    assert accepted(site) == (["2024-04-18 10:00:00", "2024-04-18 10:00:30"], [])
    for frame, end in zip(sorted(site.parent.glob("sky/*")), (b"", b"\xff\xd9"), strict=True):
        frame.write_bytes(frame.read_bytes()[:-900] + end)
    assert accepted(site) == ([], ["truncated"] * 2)


def test_frames_a_month_off_are_rejected_until_the_site_file_decides(case):
    assert accepted(case("month-off")) == ([], ["clock"] * 3)
    times, causes = accepted(case("month-off", "[[camera]]", "clock_offset = -2678400"))
    assert (times[0], len(times), causes) == ("2024-04-18 10:00:00", 3, [])


def test_a_grey_sky_is_named_and_flagged(case):
    site = case("grey-sky")
    assert "has no colour" in check(site)[0]
    replay(site, "out", workers=1)
    assert [bool(f & SkyFlag.GREY) for f in read_table("out", "sky")["flags"]] == [True] * 3


def test_a_planar_tiff_is_its_picture(case):
    import rasterio

    (path,) = case("planar-tiff").parent.glob("sky/*")
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning), rasterio.open(path) as tiff:
        expected = np.moveaxis(tiff.read(), 0, -1) / 257
    np.testing.assert_allclose(decode(path.read_bytes(), None, colour=True), expected, atol=0.51)
    grey = decode(path.read_bytes(), None, colour=False)[..., 0]
    np.testing.assert_allclose(grey, expected @ [0.299, 0.587, 0.114], atol=0.6)


def test_a_mirrored_track_is_named(case, capsys):
    case("mirrored-track")
    with pytest.raises(SunfieldError, match="mirrored"):
        run("calibrate", "sky", "site.toml", "--track", "mirrored.csv", "--keep-lens")
    run("calibrate", "sky", "site.toml", "--track", "plain.csv", "--keep-lens")
    assert pose(capsys)["elevation"] == pytest.approx(90, abs=0.05)


def pose(capsys):
    lines = (line.split(" = ") for line in capsys.readouterr().out.split("\n"))
    return {line[0]: float(line[1]) for line in lines if line[0].isalpha()}


def test_control_points_follow_their_header(case, capsys):
    points = case("lon-lat").with_name("points.csv")
    run("calibrate", "pose", "points.csv", "--lens", LENS)
    found = pose(capsys)
    assert [found.pop("latitude"), found.pop("longitude")] == pytest.approx([38.2, -3.1], abs=1e-5)
    assert list(found.values()) == pytest.approx([670, 40, -38, 0], abs=0.1)
    points.write_text(points.read_text().partition("\n")[2])
    with pytest.raises(UsageError, match="not swapped"):
        run("calibrate", "pose", "points.csv", "--lens", LENS)


def test_points_in_a_frame_that_exif_turns(case, capsys, monkeypatch):
    monkeypatch.setattr("sunfield.pipelines.cli.calibrate_pose.draw_pose", lambda *_: "")
    case("exif-turned")
    command = "calibrate", "pose", "points.csv", "--lens", LENS, "--image", "frame.jpg"
    with pytest.raises(UsageError, match="EXIF orientation 3"):
        run(*command)
    run(*command, "--picked", "turned")
    assert abs(pose(capsys)["roll"]) == pytest.approx(180, abs=0.1)


@pytest.mark.parametrize("name", sorted(path.name for path in CASES.glob("init/*")))
def test_a_draft_gives_the_frames_their_times(case, name):
    folder = case(f"init/{name}").parent
    site = read_site(init(folder, None, {"latitude": 37.1, "longitude": -2.36}, None)[0])
    assert len(site.cameras) == 1 + (name == "two-cameras")
    for camera in site.cameras:
        assert (camera.period, camera.bracket) == (30, 1 + (name == "two-exposures"))
        seconds = sorted(
            f.time // 10**6 for f in Archive(Store(folder), site).frames(camera, Span())
        )
        first = pd.Timestamp("2024-06-15 11:58:07Z").timestamp()
        assert seconds == list((first + 30 * np.arange(8)).repeat(camera.bracket))


@pytest.mark.parametrize("name", ["lines-above-header", "padded-name"])
def test_a_forecast_file_is_scored(out, name):
    found = benchmark(out, [CASES / "forecasts" / name / "theirs.csv"])
    assert found[["area", "lead", "n"]].to_numpy().tolist() == [
        [point, lead, 3] for point in ("north gate", "south gate") for lead in (60, 120)
    ]


def test_the_title_of_events_names_its_share(out, capsys):
    run("metrics", str(out), "--of", "events")
    assert "share of all events" in " ".join(capsys.readouterr().out.split())


SEES = {"terrain-feet": 87.6, "null-geometry": 79.8}
SEES |= dict.fromkeys(["mask-erased", "mask-16-bit-labels", "mask-red-paint"], 62.5)


@pytest.mark.parametrize("name", SEES)
def test_what_the_camera_sees(case, name):
    notes, problems = check(site := case(name))
    assert (f"see {SEES[name]}% of the maps" in notes, problems) == (True, "")
    assert accepted(site) == (["2024-06-15 12:00:00", "2024-06-15 12:00:30"], [])


@pytest.mark.parametrize(
    ("name", "words"),
    [("terrain-ellipsoid", "50 m above.*ellipsoid"), ("exclude-lat-lon", "outside the maps")],
)
def test_a_site_that_cannot_be_right_is_refused(case, name, words):
    with pytest.raises(UsageError, match=words):
        load_site(case(name))


def test_overlapping_parts_are_one_area(case):
    replay(case("overlapping-parts"), "out", workers=1)
    series = read_series("out", "field").ghi
    assert list(series) == pytest.approx([674.8, 674.9, 672.2], abs=0.1)
    points = read_table("out", "points").query("point == 'field' and quantity == 'ghi'")
    assert list(series) == pytest.approx(list(points.value), abs=0.1)


def test_an_area_across_the_antimeridian(case):
    replay(case("antimeridian"), "out", workers=1)
    rows = read_table("out", "points").query("point == 'field'")
    assert rows.longitude.abs().tolist() == pytest.approx([180] * max(len(rows), 1), abs=1e-6)
    for table in ("areas", "maps"):
        export("out", "shapes.parquet", table=table)
        shapes = shapely.from_wkb(pd.read_parquet("shapes.parquet").geometry)
        assert shapely.is_valid(shapes).all()
        assert shapely.area(shapes).sum() < 1e-4
        assert shapely.intersects_xy(shapes, 179.9998, -16.8).any()


def watts(site):
    ((rows, rejects),) = readings(site)
    assert not rejects
    return rows.values[:, 0]


def test_a_frozen_meter_is_stuck_and_a_clipping_one_is_not(case):
    model, ((rows, _),) = load_site(site := case("frozen-meter")), readings(site)

    def stuck():
        flags = screen_ticks(QualityState.fresh(1), model.site, model.sensors, [rows])[2]
        return flags == SampleFlag.STUCK

    frozen = rows.values[:, 0] == 332_510
    assert (frozen.sum(), stuck()[~frozen].sum()) == (80, 0)
    assert stuck().sum() >= 73
    for clipped in (500_000, 492_000):
        rows.values[frozen] = clipped
        assert not stuck().any()


def test_a_counter_gives_power_from_its_second_row(case):
    power = watts(site := case("energy-counter"))
    assert np.isnan(power[0])
    assert power[[1, -1]] == pytest.approx([331_730, 362_870], abs=60)
    assert not check(site)[1]


def test_degrees_fahrenheit(case):
    replay(case("fahrenheit"), "out", workers=1)
    assert read_table("out", "power").value[0] == pytest.approx(429_927, abs=2)


def test_rows_of_bad_quality_give_no_power(case):
    replay(case("bad-quality"), "out", workers=1)
    assert len(read_table("out", "power").query("point == 'b'")) == 16
    assert (
        list(read_table("out", "samples")["flags"]) == [0] * 8 + [SampleFlag.MISSING] * 4 + [0] * 8
    )


def test_millions_in_groups(case):
    assert list(watts(case("grouped-millions"))) == list(4_000_000.5 + 17_300 * np.arange(20))


def test_the_marks_of_modbus_are_missing_values(case):
    assert np.isfinite(watts(site := case("modbus-no-value"))).sum() == 18
    assert not check(site)[1]


def test_a_frozen_picture_under_a_running_clock_is_repeated(case):
    times, causes = accepted(site := case("frozen-with-text"))
    assert (len(times), times[-1], causes) == (3, "2024-04-18 10:01:00", ["repeated"])
    assert "sky/20240418_110130.jpg: repeated" in check(site)[0]


def test_a_shadow_cameras_frozen_picture_is_repeated_under_any_clock(case):
    site = case("terrain-feet")
    paths = sorted(site.parent.glob("tower/*"))
    picture = cv2.imread(str(paths[0]))
    for path in paths:
        corner = 2, len(picture) - 4
        printed = cv2.putText(picture.copy(), path.stem[::-1], corner, 0, 0.4, (255, 255, 255))
        cv2.imwrite(str(path), printed)
    assert accepted(site) == (["2024-06-15 12:00:00"], ["repeated"])


def test_a_rotated_video_shows_what_its_plain_twin_does(case):
    model = read_site(site := case("video-rotated"))
    archive = Archive(Store(site.parent), model)
    first = archive.read(next(archive.frames(model.cameras[0], Span())))
    found, plain = (
        decode(data, None, True) for data in (first.data, (site.parent / "shown.jpg").read_bytes())
    )
    assert (
        np.abs(found.astype(int) - plain).mean()
        < 3
        < np.abs(found[::-1, ::-1].astype(int) - plain).mean()
    )


def test_vaisalas_messages_give_the_cloud_base(case):
    site = case("vaisala-messages")
    assert list(watts(site)) == [1500] * 6
    assert not check(site)[1]
    site.unlink()
    draft = read_site(init(site.parent, None, {"latitude": 37.1, "longitude": -2.36}, None)[0])
    assert (draft.loggers[0].format, draft.loggers[0].period, len(draft.ceilometers)) == (
        "vaisala",
        30,
        1,
    )


def test_check_names_every_file_that_a_replay_rejects(case, monkeypatch):
    site = case("vaisala-messages")
    site.write_text(site.read_text().replace("A2404180.DAT", "A*.DAT"))
    log, frame = site.with_name("A2404180.DAT").read_bytes(), min(site.parent.glob("sky/*"))
    for day in range(10, 18):
        own = log.replace(b"04-18", b"04-%d" % day)
        bad = {12: b"", 13: b"<html>404</html>", 14: own.replace(b"01500", b"01#00", 1)}
        site.with_name(f"A2404{day}0.DAT").write_bytes(bad.get(day, own))
    frame.with_name("20240416_110000.jpg").write_bytes(frame.read_bytes()[:2000])
    frame.with_name("20240417_110000.jpg").write_bytes(b"")
    frame.with_name("20240431_110000.jpg").write_bytes(frame.read_bytes())
    notes = check(site)[0].partition("a replay would reject these 6 file(s)")[2]
    replay(site, "out", workers=1)
    origins = read_table("out", "rejects").origin
    assert len(origins) == 6
    assert all(f"  {origin}: " in notes for origin in origins)

    monkeypatch.setattr("sunfield.pipelines.cli.check_rejects.OPENED_FRAMES", 4)
    monkeypatch.setattr("sunfield.pipelines.cli.check_rejects._MOST_NAMED", 2)
    assert "its 2 earliest frames were not opened" in check(site)[0]
    assert set(origins) - set(pd.read_csv("rejects.csv").origin) == {"sky/20240416_110000.jpg"}


def test_utc_plus_two_is_ahead(case):
    replay(case("utc-plus"), "out", workers=1)
    for zone in ("UTC+02:00", "UTC+2", "GMT+0200"):
        series = read_series("out", "a", start=f"2024-06-15 12:00 {zone}")
        assert (len(series), series.index[0]) == (6, pd.Timestamp("2024-06-15 10:00Z"))
