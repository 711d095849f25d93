"""Nowcasts of the simulated site with three sky cameras: what comes out, and how right it is."""

import shutil

import numpy as np
import pandas as pd
import pytest

from sunfield.connectors.output.library import LibraryStore
from sunfield.connectors.site.site_file import load_site
from sunfield.connectors.storage.store import Store
from sunfield.pipelines.replay import replay
from sunfield.products.metrics import summarise
from sunfield.products.tables import read_map, read_table
from sunfield.schemas.clock import DAY, Day, Span, to_datetime
from sunfield.schemas.flags import CellFlag
from sunfield.simulation.scoring import score, score_nowcasts
from sunfield.simulation.site import PLACE, START
from sunfield.simulation.sky import CLOUD_BASE

from sites import CLOUDY, STATION, STEREO, all_rows, keep_tables, write_site

pytestmark = pytest.mark.services

BEGIN, LATER = to_datetime(START), to_datetime(START + 240)
SOURCES = ("fused", "network", "shadow", "sky")


@pytest.fixture(scope="module")
def stereo(once):
    def write(folder):
        replay(STEREO.write(folder), folder / "out", workers=1)

    return once("stereo", write) / "site.toml"


@pytest.fixture
def out(stereo):
    return stereo.parent / "out"


@pytest.fixture
def own(stereo, tmp_path):
    """The cloudy day's sky cameras and input station."""
    others = shutil.ignore_patterns("out", "cam*", "*20240414*", "*20240417*")
    site = shutil.copytree(stereo.parent, tmp_path / "archive", ignore=others) / "site.toml"
    keep_tables(site, lambda table: '"shadow"' not in table and '"network"' not in table)
    return site


def sky_motion(out, start=START + 120):
    return read_table(out, "motion", start=to_datetime(start)).query("source == 'sky'")


def test_the_sky_cameras_find_height_motion_and_shadows(out):
    rows = sky_motion(out)
    assert set(zip(rows.layer, rows.height_source, rows.age, strict=True)) == {(0, "stereo", 0)}
    assert np.abs(rows.height / CLOUD_BASE - 1).mean() < 0.03
    figures = score(STEREO, out, "sky")
    assert figures["motion"] < 0.3
    assert figures["dni"] < 35


def test_clouds_are_objects_above_their_shadows(out):
    clouds = read_table(out, "clouds", start=BEGIN + pd.Timedelta("2min"))
    near = clouds[np.hypot(clouds.east, clouds.north) < 1500]
    assert near.height.nunique() > near.time.nunique()
    assert np.quantile(np.abs(near.height / CLOUD_BASE - 1), 0.9) < 0.06
    assert np.hypot(near.u - 7, near.v - 3).median() < 0.5
    assert near.query("area > 1e5").transmittance.max() < 0.4
    assert (near.thickness > 0).all()
    hidden = clouds.groupby("time").hides_sun.any()
    dni = pd.Series(
        {t: STEREO.truth(t.timestamp())["dni"][39:41, 39:41].mean() for t in hidden.index}
    )
    assert 0 < hidden.mean() < 1
    assert (hidden == (dni < 600)).mean() > 0.8


@pytest.mark.parametrize(("lead", "floor"), [(60, 55), (180, 45), (300, 35)])
def test_fused_is_the_best_and_its_intervals_hold(out, lead, floor):
    figures = {source: score_nowcasts(STEREO, out, source, lead) for source in SOURCES}
    assert figures["fused"]["skill"] > max(floor, max(f["skill"] for f in figures.values()) - 1)
    assert 55 < figures["fused"]["inside"] < 88


def test_a_nowcast_is_whole_and_its_points_are_its_cells(out):
    tiles = read_table(out, "nowcasts", start=LATER).query("time == @LATER")
    assert set(zip(tiles.source, tiles.lead, strict=True)) == {
        (source, lead) for source in SOURCES for lead in range(0, 301, 60)
    }
    assert ((tiles.valid_time - tiles.time).dt.total_seconds() == tiles.lead).all()
    bands = read_map(out, LATER, "fused", lead=120).bands
    assert ((bands["dni_low"] <= bands["dni"]) & (bands["dni"] <= bands["dni_high"])).all()
    points = read_table(out, "points", start=LATER).query("time == @LATER and source == 'fused'")
    points = points.set_index(["lead", "point", "quantity"])
    for name in ("dni", "ghi", "gti_panel"):
        assert points.value[120, "east-dni", name] == bands[name][18, 26]
        assert points.value[120, "field", name] == pytest.approx(bands[name][16:25, 14:26].mean())
    assert ((points.low <= points.value) & (points.value <= points.high)).all()
    width = (bands["dni_high"] - bands["dni_low"])[16:25, 14:26].mean()
    assert 0 < (points.high - points.low)[120, "field", "dni"] < 1.5 * width
    assert (
        not read_table(out, "points")
        .duplicated(["time", "source", "lead", "point", "quantity"])
        .any()
    )

    now, mapped = read_map(out, LATER, "fused", lead=0).bands, read_map(out, LATER).bands
    for name in ("dni", "ghi", "gti_panel"):
        assert now[name][10:30, 10:30].mean() == pytest.approx(mapped[name].mean(), rel=0.02)
    unseen = read_map(out, LATER, "shadow", lead=60).bands["flags"].astype(int)
    assert unseen[20, 5] & CellFlag.INTERPOLATED > unseen[18, 30] & CellFlag.INTERPOLATED


def test_areas_and_ramps_tell_what_then_happens(out):
    def field(time):
        dni = STEREO.truth(time)["dni"]
        return dni[24:60, 16:64].mean(), (dni[24:60, 16:64] < 0.9 * dni.max()).mean()

    areas = read_table(out, "areas", start=BEGIN).query("source == 'fused' and lead == 60")[2:]
    true = np.array([field(time.timestamp() + 60) for time in areas.time])
    assert np.abs(areas[["dni", "shaded_fraction"]] - true).mean().le([40, 0.1]).all()
    assert set(areas.temporal_class) <= {"variable", "highly-variable"}
    for day, classes in ((1, ("clear", "sunny")), (4, ("overcast", "dark"))):
        rows = read_table(out, "areas", start=to_datetime(START - day * DAY + 240))
        assert (
            tuple(rows.query("source == 'fused'").iloc[1][["temporal_class", "spatial_class"]])
            == classes
        )

    ramps = read_table(out, "ramps", start=BEGIN).query("source == 'fused'")
    chances = ramps.pivot(index=["time", "drop"], columns="lead", values="probability")
    assert (chances.diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)
    assert (chances.xs(400, level="drop") <= chances.xs(200, level="drop")).all(axis=None)
    chance = chances.xs(200, level="drop")[180][2:]
    starts = [time.timestamp() for time in chance.index]
    came = np.array(
        [field(t)[0] - min(field(t + k)[0] for k in (60, 120, 180)) >= 200 for t in starts]
    )
    assert chance[came].mean() > chance[~came].mean() + 0.4


def test_metrics_by_lead_follow_from_the_other_tables(out):
    series = "source == 'fused' and lead == 120 and point == 'east-dni' and quantity == 'dni'"
    made = read_table(out, "points", start=BEGIN).query(series).set_index("time")
    samples = read_table(out, "samples", start=BEGIN).query("sensor == 'east-dni'")
    measured = samples.set_index("time").value.rolling(3, center=True, min_periods=1).mean()
    clear = read_table(out, "ticks", start=BEGIN).set_index("time").clear_dni
    made = made[:-2]
    valid = made.index + pd.Timedelta("120s")
    observed = measured[valid].to_numpy()
    held = measured[made.index].to_numpy() * clear[valid].to_numpy() / clear[made.index].to_numpy()
    rmse, persistence = (np.sqrt(np.mean((v - observed) ** 2)) for v in (made.value, held))
    hits = ((made.low <= observed) & (observed <= made.high)).mean()
    compared = read_table(out, "comparisons", start=BEGIN).query(series)
    damped = np.sqrt(np.mean((compared.damped_persistence - observed) ** 2))
    for start in (BEGIN, BEGIN + pd.Timedelta("1s")):  # From `metrics`, and from `comparisons`.
        scores = summarise(out, start=start)
        row = scores.query(series).iloc[0]
        assert (row.n, row.hit_rate) == (9, pytest.approx(hits))
        assert [row.rmse, row.skill] == pytest.approx([rmse, 1 - rmse / persistence], rel=0.02)
        assert row.skill_damped == pytest.approx(1 - rmse / damped, rel=0.02)
        fused = scores.query("source == 'fused' and lead == 120").set_index("point")
        assert fused.ramps_warned.sum() > 0.6 * fused.ramps.sum() > fused.false_alarms.sum()
        assert fused.rmse["square-1000m"] < fused.rmse["square-100m"]
        assert scores.query("lead == 0").skill.isna().all()


def test_under_a_clear_sky_and_under_overcast_nothing_is_tracked_and_nowcasts_come(out):
    assert (
        sky_motion(out, START - 5 * DAY)
        .query("time < @BEGIN")[["u", "height"]]
        .isna()
        .all(axis=None)
    )
    scores = summarise(out, start="2024-04-17", end="2024-04-18").query("lead > 0")
    at_sensors = scores.query("source == 'fused' and quantity == 'dni' and role != 'shadow-map'")
    rounding = 0.3  # Nowcasts are in whole W/m².
    assert at_sensors.rmse.mean() < at_sensors.rmse_persistence.mean() + rounding < 2
    assert (
        read_map(out, to_datetime(START - 4 * DAY + 480), "fused", lead=120).bands["dni"].mean()
        < 30
    )


def test_the_library_keeps_the_clouds_transmittance_by_height(stereo, out):
    index = LibraryStore(Store(out), load_site(stereo)).index(Day.of(START, PLACE.longitude).date)
    (count, *higher), (total, *_) = index.transmittances.counts, index.transmittances.totals
    assert count > sum(higher) == 0
    assert total / count < 0.5


def test_when_cameras_go_the_height_is_carried_with_its_age(own):
    for frame in own.parent.glob(f"sky*/{CLOUDY}/*"):
        if frame.stem > ("110700" if frame.parts[-3] == "sky" else "110300"):
            frame.unlink()
    replay(own, out := own.parent / "out", workers=1)
    last = sky_motion(out).iloc[-1]
    assert (last.height_source, last.height_age, last.age) == ("stereo", 420, 180)
    assert last.height == pytest.approx(CLOUD_BASE, rel=0.04)
    assert score_nowcasts(STEREO, out, "fused", 60)["skill"] > 50
    assert len(all_rows(out, "nowcasts", Span(START + 600))) == 2 * 6


@pytest.mark.parametrize("heights", ["matching", "carving"])
def test_the_published_methods_work_and_are_worse(own, out, heights):
    own.write_text(own.read_text().replace("[nowcasts]", f'[nowcasts]\nheights = "{heights}"'))
    replay(own, paper := own.parent / "out", workers=1, method="paper")
    assert np.abs(sky_motion(paper).height / CLOUD_BASE - 1).mean() < 0.17
    skills = [score_nowcasts(STEREO, where, "sky", 120)["skill"] for where in (paper, out)]
    assert 15 < skills[0] < skills[1]


def test_one_camera_takes_its_height_from_the_shadow_cameras(sky_out):
    rows = sky_motion(sky_out)
    assert set(rows.height_source) == {"shadow-speed"}
    assert np.abs(rows.height / CLOUD_BASE - 1).mean() < 0.06


def test_a_horizon_of_0_gives_no_nowcasts(own):
    own.write_text(own.read_text().replace("horizon = 300", "horizon = 0"))
    for frame in own.parent.glob(f"sky*/{CLOUDY}/110[2-9]*"):
        frame.unlink()
    replay(own, out := own.parent / "out", workers=1)
    assert read_table(out, "nowcasts").empty
    assert set(read_table(out, "points").lead) == {0}
    assert set(read_table(out, "maps").source) == {"sky"}


def test_one_station_gets_persistence_from_sunrise_on(tmp_path):
    times = pd.date_range("2021-06-15 11:20Z", "2021-06-15 12:20Z", freq="15s", name="time")
    ghi = np.maximum(np.linspace(-40, 90, len(times)), 0) + np.resize([0, 0.1], len(times))
    pd.DataFrame({"GHI": ghi}, times).to_csv(tmp_path / "log.csv")
    replay(write_site(tmp_path, STATION.replace("period = 1\n", "period = 15\n")), tmp_path / "out")
    points = read_table(tmp_path / "out", "points").query("source == 'fused' and quantity == 'ghi'")
    assert points.time.nunique() > 35
    assert points.value.between(0, 300).all()
    last = points[points.time == times[-1]].set_index("lead").value
    assert last[0] == pytest.approx(90, abs=1)
    assert last[900] > last[0]
    assert read_table(tmp_path / "out", "nowcasts").empty
