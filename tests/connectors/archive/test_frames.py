"""Finding, decoding and vetting frames."""

import cv2
import numpy as np
import pandas as pd
import pytest

from sunfield.connectors.site.site_file import load_site
from sunfield.physics.loop.observe import Skip, observe, reason_to_skip
from sunfield.physics.loop.tick import Tick, accept_frames
from sunfield.schemas.clock import Day, nearest_tick, time_zone
from sunfield.schemas.inputs import Frame
from sunfield.schemas.patterns import FilePattern, moment
from sunfield.simulation.site import START


@pytest.mark.parametrize(
    ("pattern", "name", "zone", "expected"),
    [
        ("cam_%Y%m%d_%H%M%S.jpg", "cam_20150919_103000.JPG", "+01:00", "2015-09-19 09:30Z"),
        ("%y%j-%H%M*.jpg", "19277-1410_a.jpg", "Europe/Berlin", "2019-10-04 12:10Z"),
        ("%d%b%Y(%H%M%S.%f)", "04Oct2019(121000.5)", "UTC-7", "2019-10-04 19:10:00.5Z"),
        ("%Y%m%d%H%M%z", "201910041210+0200", "UTC", "2019-10-04 10:10Z"),
        ("%s.png", "1442655000.png", "+05:30", "2015-09-19 09:30Z"),
    ],
)
def test_the_time_in_a_name(pattern, name, zone, expected):
    fields = FilePattern(pattern).match(0, name)
    assert moment(fields, time_zone(zone)) == pd.Timestamp(expected)
    assert FilePattern(pattern).match(0, f".{name}") is None


def test_ticks_and_days():
    assert [nearest_tick(int(s * 1e6), 15) for s in (7.4, 7.5, 22.4, -7.5)] == [0, 15, 15, 0]
    evening = int(pd.Timestamp("2021-06-16 02:00Z").timestamp())
    assert str(Day.of(evening, -105.18)) == "2021-06-15"
    assert pd.Timestamp(Day.of(evening, 141.4).start, unit="s") == pd.Timestamp("2021-06-15 15:00")


@pytest.fixture(scope="module")
def model(site):
    return load_site(site)


def jpeg(seed=0, size=(240, 320), taken=None, suffix=".jpg"):
    image = np.random.default_rng(seed).integers(60, 200, (*size, 3), np.uint8)
    data = cv2.imencode(suffix, image)[1].tobytes()
    if taken is None:
        return data
    comment = f"#:M1IMG\r\nTIT={taken:.3f}\r\n".encode()
    return data[:2] + b"\xff\xfe" + (len(comment) + 2).to_bytes(2, "big") + comment + data[2:]


def see(model, data, time=START):
    return observe(model, Frame("cam1", int(time * 1e6), data, f"frame at {time - START}"))


WHOLE = jpeg()
BAD = {
    "nothing": (b"", "empty"),
    "text": (b"<html>404</html>", "unreadable"),
    "half": (WHOLE[: len(WHOLE) // 2], "truncated"),
    "half with an end marker": (WHOLE[: len(WHOLE) // 2] + b"\xff\xd9", "truncated"),
    "a header": (WHOLE[:40], "truncated"),
    "half a png": (jpeg(suffix=".png")[:9000], "truncated"),
    "square": (jpeg(size=(240, 240)), "wrong-size"),
    "black": (cv2.imencode(".jpg", np.zeros((240, 320), np.uint8))[1].tobytes(), "blank"),
    "white": (cv2.imencode(".jpg", np.full((240, 320), 255, np.uint8))[1].tobytes(), "blank"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_frame_is_a_reject(model, name):
    data, cause = BAD[name]
    assert see(model, data).cause == cause


def test_padding_does_no_harm_and_png_is_read(model):
    plain = see(model, WHOLE).signal
    for padded in (WHOLE + b"\0" * 9000, WHOLE[:-2] + b"\0" * 40 + WHOLE[-2:]):
        assert (see(model, padded).signal == plain).all()
    assert see(model, jpeg(suffix=".png")).signal == pytest.approx(plain, abs=0.02)


def causes(model, *ticks):
    """Each tick is a list of (seconds off the tick, bytes)."""
    state, found = {}, []
    for k, frames in enumerate(ticks):
        time = START + 15 * k
        seen = tuple(see(model, data, time + late) for late, data in frames)
        accepted = accept_frames(state, model, Tick(time, seen))
        state = accepted.cameras
        found.append([f"{r.cause}: {r.origin}" for r in accepted.rejects])
    return found


def test_the_nearest_frame_stands_whichever_came_first(model):
    frames = [(3, jpeg(1)), (-1, jpeg(2))]
    assert causes(model, frames) == causes(model, frames[::-1]) == [["repeated: frame at 3"]]


def test_a_frozen_camera_is_caught_under_a_new_header(model):
    ticks = ([(0, jpeg(1, taken=START + 15 * k))] for k in range(2))
    assert causes(model, *ticks) == [[], ["repeated: frame at 15"]]


def test_a_scaled_frame_is_fine_unless_it_is_the_odd_one_out(model):
    small = [[(0, jpeg(k, (120, 160)))] for k in range(3)]
    assert causes(model, *small) == [[], [], []]
    assert causes(model, [(0, jpeg(7))], small[0]) == [[], ["wrong-size: frame at 15"]]


def test_a_clock_that_jumps_is_rejected_and_a_steady_offset_is_accepted(model):
    def ticks(offsets):
        return ([(0, jpeg(k, taken=START + 15 * k + offset))] for k, offset in enumerate(offsets))

    jumped = causes(model, *ticks([0, 1, 3600, 3600, 3600, 3600, 0]))
    assert [len(rejects) for rejects in jumped] == [0, 0, 1, 1, 1, 1, 0]
    assert jumped[2] == ["clock: frame at 30"]
    assert [len(rejects) for rejects in causes(model, *ticks([7200] * 5))] == [1, 1, 0, 0, 0]


def test_frames_at_night_and_between_ticks_are_skipped(model, own_site):
    assert reason_to_skip(model, "cam1", (START + 12 * 3600) * 10**6) == Skip.NIGHT
    assert reason_to_skip(model, "cam1", (START + 6) * 10**6) is None
    own_site.write_text(
        own_site.read_text().replace('"shadow"\nperiod = 15', '"shadow"\nperiod = 2')
    )
    assert reason_to_skip(load_site(own_site), "cam1", (START + 6) * 10**6) == Skip.SURPLUS
