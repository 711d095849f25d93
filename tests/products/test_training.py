"""Training sets hold the right values, and never span a gap or share a day."""

import pickle

import numpy as np
import pytest

from sunfield.connectors.output.parquet_sink import LiveSink
from sunfield.connectors.site.site_file import load_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.loop.step import Products
from sunfield.products import open_maps, open_nowcasts, open_training_set, read_table
from sunfield.schemas.clock import DAY, Day
from sunfield.schemas.errors import SunfieldError
from sunfield.schemas.tables import rows
from sunfield.simulation.site import START

from sites import STATION, write_site

DATE = "2024-04-18"


def write_maps(folder, ticks, failed=()):
    """A map's DNI, and each second's reading, tell the seconds since the hour."""
    model = load_site(write_site(folder, f"{STATION}\n[maps]\nsize = 40\n"))
    for day in sorted({Day.of(tick, -105.18) for tick in ticks}):
        sink = LiveSink(Store(folder / "out"), model, day)
        for tick in filter(day.span.__contains__, ticks):
            value, seconds = np.full((8, 8), tick % 3600, np.int16), np.arange(tick - 7, tick + 8)
            read = {"value": np.float32(seconds % 3600), "flags": 16 * np.isin(seconds, failed)}
            read = rows(
                "samples", time=seconds * 10**6, sensor="ghi", label="instant", period=1.0, **read
            )
            bands = {"dni": value, "ghi": value, "flags": np.ones((8, 8), np.uint8)}
            sink.add(Products(tick, {"network": bands}, {"samples": [read]}))
        sink.flush()
    return folder / "out"


@pytest.mark.parametrize("seed", range(3))
def test_exactly_the_windows_without_a_gap_or_a_change_of_day(tmp_path, seed):
    rng, midnight = np.random.default_rng(seed), Day.of(START, -105.18).end
    ticks = [t for t in range(midnight - 900, midnight + 900, 15) if rng.random() > 0.04]
    failed = rng.choice(np.arange(midnight - 900, midnight + 900), 5).tolist()
    out = write_maps(tmp_path, ticks, failed)
    whole = [
        t
        for t in ticks
        if set(range(t - 60, t + 46, 15)) <= set(ticks) and not t - 60 < midnight <= t + 45
    ]
    maps = open_training_set(out, past=3, step=30, leads=(15, 45))
    assert maps.times.tolist() == whole
    measured = open_training_set(out, past=3, step=30, leads=(15, 45), sensor="ghi")
    assert measured.times.tolist() == [t for t in whole if not set(failed) & {*range(t, t + 46)}]
    for item in (maps[0], maps[-1], measured[0], measured[-1]):
        expected = (item["time"] + np.array([-60, -30, 0, 15, 45])) % 3600
        found = [*item["inputs"][:, 3, 3], *item["truth"].reshape(2, -1)[:, 0]]
        assert found == expected.tolist()


def test_a_split_is_by_whole_days(tmp_path):
    out = write_maps(tmp_path, [START + day * DAY + k for day in range(10) for k in (0, 15, 30)])
    every = open_training_set(out, past=1, leads=[15], sensor="ghi")
    early, middle, late = every.split(0.7, 0.29, 0.01)
    assert [len(one.days) for one in (early, middle, late)] == [7, 2, 1]
    assert early.days + middle.days + late.days == every.days
    one, other = every.split(1, 1, seed=0)
    assert sorted(one.days + other.days) == every.days != one.days + other.days
    assert [item["truth"].tolist() for item in other] == [[15], [30]] * 5
    with pytest.raises(SunfieldError, match="1 day"):
        late.split(0.5, 0.5)


def test_nowcasts_with_the_later_maps_of_an_area(out):
    found = open_training_set(out, "nowcasts", past=2, leads=(60, 120), area="field", start=DATE)
    item = pickle.loads(pickle.dumps(found))[1]
    assert (len(found), item["time"]) == (6, START + 120)
    ahead = open_nowcasts(out, start=DATE, area="field").dni.sel(lead=[60, 120])
    np.testing.assert_array_equal(item["inputs"], ahead[1:3])
    maps = open_maps(out, start=DATE, area="field")
    np.testing.assert_array_equal(item["truth"], maps.dni[[12, 16]])
    np.testing.assert_array_equal(item["flags"], maps.flags[[12, 16]])


def test_sky_pictures_at_any_size_with_a_sensors_readings(sky_out):
    found = open_training_set(sky_out, "sky", step=30, size=48, sensor="mast-dni", start=DATE)
    pictures, truth = found[0]["inputs"], found[0]["truth"]
    assert (pictures.shape, pictures.dtype, found.times[0]) == (
        (4, 3, 48, 48),
        np.uint8,
        START + 90,
    )
    assert pictures[:, 2].mean() > pictures[:, 0].mean() > 20  # It is a blue sky, in RGB.
    readings = read_table(sky_out, "samples", filters={"sensor": "mast-dni"}, start=DATE)
    assert truth.tolist() == readings.value[[150, 390]].tolist()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step": 7}, "Are step and the leads multiples"),
        ({"sensor": "mats"}, 'is "mats" a sensor'),
        ({"inputs": "nowcasts", "leads": [15]}, "no lead 15, only 0, 60"),
        ({"inputs": "sky"}, "no sky pictures"),
        ({"band": "dhi"}, "only dni, ghi"),
    ],
)
def test_mistakes_are_named(out, options, words):
    with pytest.raises(SunfieldError, match=words):
        open_training_set(out, **options)
