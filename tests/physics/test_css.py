"""The shadow speed sensor, shading events, and one motion against another."""

import io

import numpy as np
import pandas as pd
import pytest

from sunfield.physics.css.bursts import read_burst
from sunfield.physics.css.corrections import correct_speed
from sunfield.physics.css.cosine_fit import edge_motion
from sunfield.physics.radiometry.clearsky import climatological_turbidity, ineichen
from sunfield.physics.radiometry.sun import sun_at
from sunfield.physics.results import Motion
from sunfield.physics.validation.directions import angle_difference, circular_median
from sunfield.pipelines.replay import replay
from sunfield.products.motions import compare_motion, detection_rates
from sunfield.products.tables import read_table
from sunfield.schemas.errors import BadInput
from sunfield.schemas.site import Place, SpeedSensor
from sunfield.simulation.edges import burst

from sites import STATION, add_speed_sensor, write_site


def sensor(**keys):
    place = {"latitude": 0, "longitude": 0, "azimuth": 200, "timezone": "UTC"}
    return SpeedSensor(id="css", files="%s.csv", **place, **keys)


def assert_near(motion, speed, direction):
    assert motion.speed == pytest.approx(speed, rel=0.03)
    assert abs(angle_difference(motion.direction, direction)) < 3


@pytest.mark.parametrize("fit", ["lsq", "lad", "lts", "lms"])
def test_straight_edges_from_2_to_25_metres_a_second(fit):
    rng = np.random.default_rng(1)
    for speed in (2, 3.5, 6, 10, 16, 25):
        for direction in rng.uniform(0, 360, 4):
            channels = burst(speed, direction, rng, 200).T
            assert_near(edge_motion(sensor(fit=fit), channels), speed, direction)


@pytest.mark.parametrize("fouled", range(9))
def test_lts_gets_by_a_fouled_diode_where_lsq_rejects_the_burst(fouled):
    rng = np.random.default_rng(fouled)
    for speed in (2, 9, 25):
        channels = burst(speed, direction := rng.uniform(0, 360), rng, 200).T
        channels[fouled] = rng.normal(900, 20, channels.shape[1])
        assert edge_motion(sensor(fit="lsq"), channels) is None
        assert_near(edge_motion(sensor(), channels), speed, direction)


def test_steady_light_and_a_flicker_give_no_motion():
    noise = np.random.default_rng(0).normal(30000, 20, (9, 6000))
    for channels in (noise, np.full_like(noise, 7), noise + 5000 * np.sin(np.arange(6000) / 900)):
        assert edge_motion(sensor(), channels) is None


def test_a_burst_as_text_or_as_numpy():
    table = np.arange(27).reshape(3, 9) + 0.5
    np.save(binary := io.BytesIO(), table)
    timed = pd.DataFrame(table, pd.date_range("2020", periods=3, freq="ms")).add_prefix("s")
    forms = [timed.to_csv().encode(), timed.to_csv(sep=";", decimal=",").encode("utf-16")]
    for data in (binary.getvalue(), *forms):
        np.testing.assert_array_equal(read_burst(data), table.T)
    for data in (b"", b"1,2,3\n", b"words\n", binary.getvalue()[:-9], bytes(17 << 20)):
        with pytest.raises(BadInput):
            read_burst(data)


@pytest.mark.parametrize(
    ("correction", "speed", "direction"),
    [
        ("none", 5, 40),
        ("offset", 5.25, 40),
        ("maximum", 9, 40),
        ("direction", 5.77, 10),
        ("reference", 7.07, 355),
    ],
)
def test_the_corrections_of_appendix_a(correction, speed, direction):
    own, shadows = np.array([[0, 9, 350], [1, 6, 10], [2, 5, 40]]), np.array([[0, 7, 355]])
    seen = Motion(5 * np.sin(np.radians(40)), 5 * np.cos(np.radians(40)), 1)
    found = correct_speed(sensor(correction=correction), seen, own, shadows)
    assert (found.speed, found.direction) == pytest.approx((speed, direction), abs=0.01)


def test_directions_go_round():
    assert circular_median(np.array([350.0, 358, 4, 20, 170])) == 4
    assert circular_median(np.array([358.0, 4])) == 1


@pytest.mark.services
def test_bursts_become_motion_which_is_held_against_the_cameras(own_site, tmp_path):
    add_speed_sensor(own_site)
    (own_site.parent / "css/20240418_100500.csv").write_text("1,2\n")
    assert replay(own_site, tmp_path / "out", workers=1).counts["bursts"] == 10
    rows = read_table(tmp_path / "out", "motion").query("source == 'css'")
    assert list(rows.time.dt.strftime("%M:%S")[:2]) == ["02:15", "02:30"]  # As each one ends.
    assert list(read_table(tmp_path / "out", "rejects").cause) == ["garbled"]
    scores = (
        compare_motion(tmp_path / "out").query("source == 'css'").set_index(["quantity", "window"])
    )
    assert set(scores.n) == {10}
    assert scores.rmse["direction", "single"] > 15 > 3 > scores.rmse["direction", "±5 min"]
    assert -0.7 < scores.bias["speed", "single"] < -0.2
    rates = detection_rates(tmp_path / "out", start="2024-04-18")
    assert (len(rates), rates.share.sum()) == (12, pytest.approx(1))
    assert 0 < rates.css.mean() < rates.shadow.mean()


def test_shading_events_in_their_classes(tmp_path):
    place = Place(id="station", latitude=39.74, longitude=-105.18, altitude=1829)
    times = pd.date_range("2021-06-15 17:00Z", periods=360, freq="5s", name="time")
    seconds, index = times.astype("int64") // 10**6, np.resize([1, 0.999], len(times))
    turbidity = climatological_turbidity(place, seconds[0] // 86400)
    for first, last, level in (
        (10, 22, 0.8),
        (30, 43, 0.5),
        (50, 150, 0.3),
        (160, 300, 0.75),
        (310, 320, 0.92),
    ):
        index[first:last] *= level
    ghi = index * [ineichen(sun_at(place, t), 1829, turbidity).ghi for t in seconds]
    pd.DataFrame({"GHI": ghi}, times).to_csv(tmp_path / "log.csv")
    replay(write_site(tmp_path, STATION.replace("period = 1\n", "period = 5\n")), tmp_path / "out")
    events = read_table(tmp_path / "out", "events")
    assert list(events.duration) == [60, 65, 500, 700]
    assert list(events.start) == list(times[[10, 30, 50, 160]])
    assert list(events.strength) == pytest.approx([0.2, 0.5, 0.7, 0.25], abs=0.005)
    assert list(events.strength_class) == ["thin", "medium", "thick", "thin"]
    assert list(events.duration_class) == ["short", "medium", "long", "overcast"]
