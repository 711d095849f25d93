"""A failed instrument is left out, is named once, and has a state for each hour."""

import shutil
from dataclasses import replace

import cv2
import numpy as np
import pandas as pd
import pytest

from sunfield.connectors.site.site_file import load_site
from sunfield.physics.frame_checks import is_repeat, shows_no_scene, tile_checksums, tile_pixels
from sunfield.physics.sources import Estimate, Forecast
from sunfield.pipelines.replay import replay
from sunfield.products import read_table
from sunfield.products.health import summarise_health
from sunfield.products.instruments import by_hour, summarise_instruments
from sunfield.schemas.clock import Span, to_datetime
from sunfield.schemas.findings import grouped, subjects
from sunfield.schemas.flags import CellFlag
from sunfield.schemas.messages import decode_result, encode_result, result_tables
from sunfield.simulation.site import START

import camera_faults as faults
from plug_ins import Given, run
from sites import CLEAR, CLOUDY, DATA, OVERCAST, SKY_ONLY, STATION, keep_tables, sensor, write_site

CAMERAS = ["cam1", "cam2", "cam3", "cam4"]
LATER = to_datetime(START + 180)


def replayed(site, name="out"):
    return site.parent / name, grouped(replay(site, site.parent / name, workers=1).findings)


def rmse(out):
    """Of `fused` at all leads against the validation sensors, from a minute after the fault."""
    rows = read_table(out, "points", start=LATER).query("source == 'fused' and quantity == 'ghi'")
    rows = rows.assign(time=rows.time + pd.to_timedelta(rows.lead, unit="s"))
    read = read_table(out, "samples").query("sensor in ['p8', 'p9', 'east-ghi', 'north-ghi']")
    both = rows.merge(read.rename(columns={"sensor": "point"}), on=["time", "point"])
    assert len(both) > 50
    return np.sqrt(np.mean((both.value_x - both.value_y) ** 2))


@pytest.fixture(scope="session")
def remaining(site, once):
    """The RMSE of the site without all its cameras, and without one."""

    def without(name, text):
        def fill(folder):
            own = shutil.copytree(site.parent, folder, dirs_exist_ok=True) / "site.toml"
            keep_tables(own, lambda table: text not in table)
            replayed(own)

        return rmse(once(name, fill) / "out")

    return {"cam*": without("no-camera", "[[camera"), "cam2": without("no-cam2", '"cam2"')}


def unwell(out):
    rows = summarise_instruments(out, start=to_datetime(START)).query("state != 'working'")
    return dict(zip(rows.instrument, rows.state, strict=True))


@pytest.mark.services
@pytest.mark.parametrize(
    ("fault", "cameras", "after", "words", "state"),
    [
        (faults.dark_noise, "cam*", 120, "shows no scene", "wrong"),
        (faults.freeze, "cam*", 120, "is frozen", "wrong"),
        (faults.freeze_under_noise, "cam*", 120, "contradicted by the radiometers", "wrong"),
        (faults.freeze_under_noise, "cam2", 120, "is frozen", "wrong"),
        (faults.kill, "cam*", 0, "is silent", "silent"),
        (faults.kill, "cam2", 0, "is silent", "silent"),
        (faults.junk, "cam2", 0, "cannot be used", "wrong"),
    ],
)
def test_fused_is_as_good_as_the_rest_alone(
    own_site, remaining, fault, cameras, after, words, state
):
    for paths in faults.frames(own_site, cameras, after):
        fault(paths)
    out, (finding,) = replayed(own_site)
    failed = CAMERAS if cameras == "cam*" else [cameras]
    assert rmse(out) < 1.1 * remaining[cameras]
    assert words in finding
    assert [name for name in CAMERAS if f'"{name}"' in finding] == failed
    assert unwell(out) == dict.fromkeys(failed, state)
    health = summarise_health(out, start=to_datetime(START)).set_index("camera")
    assert set(health.state[failed]) == {state}


@pytest.mark.services
def test_a_turn_is_not_forgotten_once_the_references_have_it(own_site, remaining):
    for day in (CLEAR, CLOUDY):
        (paths,) = faults.frames(own_site, "cam2", day=day)
        faults.turn(paths, load_site(own_site).lenses["cam2"], 8)
    out, (finding,) = replayed(own_site)
    assert finding.startswith('camera "cam2" does not match its neighbours')
    assert unwell(out) == {"cam2": "wrong"}
    assert rmse(out) < 1.1 * remaining["cam2"]


@pytest.mark.services
@pytest.mark.parametrize(("size", "resolution"), [(800, 20), (1500, 25)])
def test_sound_cameras_have_no_finding_on_coarse_grids(own_site, size, resolution):
    grid = f"size = {size}\nresolution = {resolution}"
    own_site.write_text(own_site.read_text().replace("size = 1000\nresolution = 12.5", grid))
    assert load_site(own_site).grid.resolution == resolution
    assert replayed(own_site)[1] == []


def test_every_instrument_of_a_sound_site_is_working_in_every_hour(out):
    states = summarise_instruments(out)
    assert set(states.state) == {"working"}
    assert states.kind.value_counts().to_dict() == {"sensor": 54, "camera": 12, "logger": 6}


def test_a_frozen_sky_camera_is_left_out_for_the_radiometers(tmp_path):
    site = replace(SKY_ONLY, minutes=4, resolution=50, sky_width=200).write(tmp_path)
    faults.freeze(*faults.frames(site, "sky", 30))
    out, findings = replayed(site)
    assert [text.partition(":")[0] for text in findings] == ['camera "sky" is frozen']
    rows = read_table(out, "points").query("source == 'sky' and lead > 0")
    assert rows.time.max() <= to_datetime(START + 60)
    assert "sky-left-out" in read_table(out, "ticks").fallbacks.iloc[-1]
    assert len(read_table(out, "points", start=LATER).query("source == 'fused'"))


def test_a_maps_flag_travels_into_every_table_and_message(own_site):
    for path in own_site.parent.glob(f"cam*/{OVERCAST}/*"):
        path.unlink()
    block = 'id = "block"\narea = "field"\nplane = "panel"\ndc = 6e6\nac = 5e6'
    own_site.write_text(f"{own_site.read_text()}\n[[block]]\n{block}\n[stream]\nhealth = true\n")
    replay(own_site, out := own_site.parent / "out", window=Span(START, START + 61), workers=1)
    tables = result_tables(load_site(own_site).site)
    rows = {name: read_table(out, name, start=to_datetime(START + 60)) for name in tables}
    records = {
        name: [
            {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in row.items()}
            for row in own.dropna(axis=1).to_dict("records")
        ]
        for name, own in rows.items()
    }
    message = decode_result(encode_result("demo", 0, records))
    assert "shaded-reference-missing" in message["ticks"][0]["fallbacks"]
    for name in ("points", "areas", "ramps", "quantiles", "power", "power_ramps"):
        for own in (rows[name], pd.DataFrame(message[name])):
            weak = (own["flags"] & int(CellFlag.WEAK_REFERENCE) > 0).groupby(own.source).mean()
            assert (weak["fused"], weak.get("network", 0)) == (1, 0), name


def test_a_dead_logger_explains_its_sensors_and_a_dead_sensor_is_named(tmp_path):
    times = pd.date_range("2024-06-15 18:40", "2024-06-15 19:30", freq="30s")
    ghi = 800 + np.random.default_rng(0).normal(0, 3, len(times))
    log = {
        "time": times,
        "GHI": ghi,
        "cut": np.where(times.hour < 19, ghi + 1, np.nan),
        "held": 640.3,
    }
    pd.DataFrame(log).to_csv(tmp_path / "log.csv", index=False)
    pd.DataFrame({"time": times, "far": ghi + 2})[:20].to_csv(tmp_path / "other.csv", index=False)
    logger = STATION[STATION.index("[[logger") : STATION.index("[[sensor")]
    other = (logger + sensor("far", east=90)).replace('"log"', '"other"').replace("log*", "other")
    text = STATION + sensor("cut", east=30) + sensor("held", east=60) + other
    text = text.replace("period = 1", "period = 30") + "[maps]\nsize = 200\n[nowcasts]\nhorizon = 0"
    out, findings = replayed(write_site(tmp_path, text))
    assert [text.partition(":")[0] for text in findings] == [
        'logger "other" is silent',
        'sensor "cut" is silent',
        'sensor "held" is stuck',
    ]
    assert "from 2024-06-15 18:49 to 19:30 UTC" in findings[0]
    assert summarise_instruments(out).groupby("instrument").state.agg(list).to_dict() == {
        "log": ["working", "working"],
        "ghi": ["working", "working"],
        "cut": ["working", "silent"],
        "held": ["wrong", "wrong"],
        "other": ["degraded", "silent"],
        "far": ["degraded", "silent"],
    }


def test_hours_of_daylight_without_any_tick_are_silent_and_nights_are_not():
    times = pd.to_datetime(["2024-06-15 " + t for t in ("00:30", "13:10", "16:20")], utc=True)
    ticks = pd.DataFrame({"site": "s", "time": times, "sun_elevation": 20})
    rows = by_hour(ticks.assign(working=[['logger "log"']] * 3))
    states = dict(zip(rows.hour.dt.hour, rows.state, strict=True))
    assert states == {0: "working", 13: "working", 14: "silent", 15: "silent", 16: "working"}


def test_a_source_that_does_not_trust_itself_is_left_out():
    def fused(*sources):
        return run(*sources, minutes=12).table("points").query("source == 'fused'").value.tolist()

    def mine(trusted):
        return Given("mine", lambda _: Estimate(trusted=trusted), lambda _: Forecast(ghi=[9] * 3))

    assert fused(mine(False)) == fused()
    assert "mine" in set(run(mine(True)).table("points").source)
    assert "mine" not in set(run(mine(False)).table("points").source)


def test_findings_name_any_id_and_are_told_once():
    said = [f'sensor "{name}" is stuck: since noon. Mend it.' for name in ("a: b.", "c")]
    assert subjects(said[0]) == ['sensor "a: b."']
    assert grouped(said) == ['each of 2 sensors is stuck: "a: b.", "c" (since noon). Mend it.']


@pytest.mark.parametrize("seed", range(20))
def test_dark_noise_and_even_grey_of_any_size_show_no_scene(seed):
    rng = np.random.default_rng(seed)
    level, scatter = rng.uniform(0, (70, 30) if seed % 2 else (255, 2.5))
    noise = rng.normal(level, scatter, rng.integers(120, 700, 2))
    assert shows_no_scene(tile_pixels(noise.clip(0, 255).astype(np.uint8)))


@pytest.mark.parametrize("folder", ["skies/psa/frames", "skies/tsi-2016/frames", "fehmarn/cam3"])
def test_real_frames_of_clear_and_overcast_skies_are_new_and_show_a_scene(folder):
    if not (paths := sorted((DATA / folder).rglob("*.jpg"))[:8]):
        pytest.skip(f"no real frames in {DATA}")
    pixels = [tile_pixels(cv2.imread(str(path))) for path in paths]
    sums = [*map(tile_checksums, pixels)]
    assert not any(map(shows_no_scene, pixels))
    assert not any(map(is_repeat, sums, sums[1:]))
    frozen = (faults.with_clock(cv2.imread(str(paths[0])), path) for path in paths[:2])
    assert is_repeat(*(tile_checksums(tile_pixels(image)) for image in frozen))


def test_one_repeated_sky_frame_leaves_a_flagged_map_and_no_gap(tmp_path):
    site = replace(SKY_ONLY, minutes=3).write(tmp_path)
    *_, before, repeated, _ = sorted(tmp_path.glob(f"sky*/{CLOUDY}/*.jpg"))
    shutil.copyfile(before, repeated)
    replay(site, tmp_path / "out", window=Span(START), workers=1)
    (time,) = read_table(tmp_path / "out", "rejects").time
    rows = read_table(tmp_path / "out", "points").query("source == 'sky' and lead == 0")
    dhi = rows[(rows.quantity == "dhi") & (rows.point == rows.point.iloc[0])].set_index("time")
    assert dhi["flags"][time] & CellFlag.INTERPOLATED
    assert dhi.value[time] == pytest.approx(dhi.value[:time].iloc[-2], abs=1)
