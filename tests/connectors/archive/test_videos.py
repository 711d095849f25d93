"""Videos as frames."""

import os
from fractions import Fraction

import av
import numpy as np
import pytest

from sunfield.connectors.archive import Archive
from sunfield.connectors.archive.frame_times import frame_places, numbers_at
from sunfield.connectors.archive.packs import Packs
from sunfield.connectors.archive.videos import frame_numbers
from sunfield.connectors.feeding.following import CameraFollower
from sunfield.connectors.feeding.scan import Scan
from sunfield.connectors.feeding.sent import Sent
from sunfield.connectors.site.site_file import load_site, read_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.images import decode
from sunfield.pipelines.cli.check_frames import timing_mistakes
from sunfield.pipelines.cli.init_site import init
from sunfield.schemas.clock import Span
from sunfield.schemas.errors import Unavailable, UsageError

from sites import ROOT, write_site

SITE = (ROOT / "tests/cases/site-files/mask-erased/site.toml").read_text()
NOON = 1_718_452_800


def picture(number):
    noise = np.random.default_rng(0).integers(0, 20, (48, 64, 1))
    return (np.roll(noise, number, 1) + np.array([20 + 5 * number, 90, 220 - 5 * number])).astype(
        np.uint8
    )


def record(path, codec="libx264", numbers=range(40), **options):
    path.parent.mkdir(exist_ok=True)
    with av.open(path, "w", options=options) as video:
        stream = video.add_stream(codec, 25, {"g": "9", "qmin": "1", "qmax": "3"})
        stream.width, stream.height = 64, 48
        stream.pix_fmt = {"mjpeg": "yuvj420p", "ffv1": "bgr0"}.get(codec, "yuv420p")
        for number in numbers:
            frame = av.VideoFrame.from_ndarray(picture(number), "rgb24")
            frame.pts = number
            video.mux(stream.encode(frame))
        video.mux(stream.encode())


def listed(folder, files):
    text = SITE.replace("tower/%Y%m%d%H%M%S.jpg", files).replace('mask = "mask.png"', "")
    site = read_site(write_site(folder, text))
    archive = Archive(Store(folder), site)
    return archive, site.cameras[0], list(archive.frames(site.cameras[0], Span()))


def shown(frame):
    """The number of the picture in a frame."""
    red, _, blue = decode(frame.data, None, colour=True).mean(axis=(0, 1))
    return round((red - blue + 200) / 10)


@pytest.mark.parametrize(
    ("suffix", "codec"),
    [
        ("mp4", "libx264"),
        ("mkv", "libx264"),
        ("avi", "libx264"),
        ("avi", "mjpeg"),
        ("avi", "mpeg4"),
    ],
)
def test_each_frame_has_its_time_in_any_order_of_reading(tmp_path, suffix, codec):
    record(tmp_path / f"20240615/12.{suffix}", codec)
    archive, _, files = listed(tmp_path, f"%Y%m%d/%H.{suffix}")
    assert [file.time / 1e6 for file in files] == list(NOON + 30 * np.arange(40))
    assert archive.frames_of(archive.day_of(files[0].time)) == files
    for k in [*range(40), *np.random.default_rng(0).permutation(40)[:12]]:
        assert shown(archive.read(files[k])) == k


@pytest.mark.parametrize(("suffix", "codec"), [("mkv", "ffv1"), ("mp4", "mpeg4"), ("avi", "mjpeg")])
def test_dropped_frames_do_not_shift_the_later_ones(tmp_path, suffix, codec):
    record(tmp_path / f"20240615_1200.{suffix}", codec, numbers := [0, 1, 2, 3, 7, 8, 9])
    archive, _, files = listed(tmp_path, f"%Y%m%d_%H%M.{suffix}")
    frames = [frame for frame in map(archive.read, files) if hasattr(frame, "data")]
    assert [(f.time / 1e6 - NOON) / 30 for f in frames] == list(map(shown, frames)) == numbers
    if codec == "ffv1":
        np.testing.assert_array_equal(decode(frames[4].data, None, colour=True), picture(7))


def record_stamps(path, seconds, rate, rotation=0, hflip=False):
    with av.open(path, "w") as video:
        stream = video.add_stream("mjpeg" if path.suffix == ".mp4" else "ffv1", rate)
        stream.width, stream.height = 64, 48
        stream.pix_fmt = "yuvj444p" if path.suffix == ".mp4" else "bgr0"
        stream.codec_context.time_base = stream.time_base = unit = Fraction(1, 1000)
        if rotation or hflip:
            stream.set_display_rotation(rotation, hflip=hflip)
        for number, second in enumerate(seconds):
            image = picture(number)
            image[:16, :16, 1] = 255
            frame = av.VideoFrame.from_ndarray(image, "rgb24")
            frame.pts, frame.time_base = round(second * 1000), unit
            video.mux(stream.encode(frame))
        video.mux(stream.encode())


@pytest.mark.parametrize("suffix", ["mkv", "mp4"])
@pytest.mark.parametrize("jitter", [0, 0.35])
def test_neither_a_long_gap_nor_jitter_shifts_a_frame(tmp_path, suffix, jitter):
    numbers = np.r_[0:20, 2000:2020]
    off = np.r_[0, np.random.default_rng(1).uniform(-jitter, jitter, 39)]
    record_stamps(tmp_path / f"20240615_1200.{suffix}", (numbers + off) / 30, 30)
    archive, _, files = listed(tmp_path, f"%Y%m%d_%H%M.{suffix}")
    assert [file.time / 1e6 - NOON for file in files] == list(30 * numbers)
    assert [shown(archive.read(files[k])) for k in (0, 19, 20, 39)] == [0, 19, 20, 39]


def test_stamps_in_real_time_are_the_frames_times(tmp_path):
    seconds = np.cumsum([0, 31, 33, 29, 32, 300, 31, 31, 32])
    record_stamps(tmp_path / "20240615_1200.mkv", seconds, 25)
    assert [f.time / 1e6 - NOON for f in listed(tmp_path, "%Y%m%d_%H%M.mkv")[2]] == list(seconds)


@pytest.mark.parametrize("seed", range(20))
def test_any_stamps_are_placed_within_half_a_frame(seed):
    rng = np.random.default_rng(seed)
    rate = rng.choice([10, 24, 25, 30000 / 1001, 30, 60])
    true = np.cumsum(rng.choice([1, 2, 400], 1500, p=[0.99, 0.007, 0.003]))
    true = true + rng.uniform(-0.45, 0.45, 1500) * (seed % 2)
    places = frame_places(
        np.round(true / rate * 1000).astype(int), 0.001, rate if seed % 4 else None
    )
    assert np.abs(places - (true - true[0])).max() < 0.57
    assert len(set(numbers_at(places))) == 1500


@pytest.mark.parametrize(
    ("rotation", "hflip"), [(90, False), (180, False), (-90, False), (0, True)]
)
def test_a_frame_is_the_way_up_that_players_show(tmp_path, rotation, hflip):
    record_stamps(tmp_path / "20240615_1200.mp4", [0, 0.04], 25, rotation, hflip)
    archive, _, files = listed(tmp_path, "%Y%m%d_%H%M.mp4")
    corner = np.zeros((48, 64), bool)
    corner[:16, :16] = True
    found = decode(archive.read(files[0]).data, None, colour=True)[..., 1] > 180
    np.testing.assert_array_equal(found, np.rot90(corner, rotation // 90)[:, :: 1 - 2 * hflip])


def test_a_cut_video_gives_its_whole_frames_and_rejects(tmp_path):
    record(path := tmp_path / "20240615_12.mp4", movflags="faststart")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    (tmp_path / "20240615_13.mp4").write_bytes(b"<html>404</html>")
    archive, _, files = listed(tmp_path, "%Y%m%d_%H.mp4")
    *frames, other = map(archive.read, files)
    whole = [k for k, frame in enumerate(frames) if hasattr(frame, "data")]
    assert 10 < len(whole) < 39
    assert [shown(frames[k]) for k in whole] == whole
    assert (frames[-1].cause, other.cause) == ("truncated", "unreadable")


def test_a_wrong_period_and_a_name_without_a_date_are_named(tmp_path):
    for name in ("20240615_1200.mkv", "20240615_1210.mkv"):
        record(tmp_path / name)
    _, camera, files = listed(tmp_path, "%Y%m%d_%H%M.mkv")
    assert "runs 570 s into the next video" in next(timing_mistakes(camera, files))
    slow = read_site(write_site(tmp_path, SITE.replace("tower/%Y%m%d%H%M%S.jpg", "%Y%m%d_%H*.mkv")))
    camera = slow.cameras[0].model_copy(update={"period": 300})
    assert "would last 3.2 h" in next(Archive(Store(tmp_path), slow).frames(camera, Span())).fault
    with pytest.raises(UsageError, match="timed by its name"):
        listed(tmp_path, "*.mkv")


def test_a_follower_gives_the_same_frames_once_a_video_has_stopped_growing(tmp_path):
    record(path := tmp_path / "20240615_12.mkv")
    archive, camera, _ = listed(tmp_path, "%Y%m%d_%H.mkv")
    follower = CameraFollower(load_site(tmp_path / "site.toml"), archive.store, camera)
    assert follower.list_new(Span()) == []
    os.utime(path, (NOON, NOON))
    assert follower.ready(follower.list_new(Span())) == list(archive.frames(camera, Span()))
    assert follower.list_new(Span()) == []
    scan = Scan(load_site(tmp_path / "site.toml"), archive, Sent(), Span(), 1 << 24, follow=True)
    fed = [frame for _, frames in scan.backlog() for frame in frames]
    assert fed == [archive.read(file) for file in archive.frames(camera, Span())]


def test_a_draft_of_hourly_videos(tmp_path):
    for hour in (11, 12):
        record(tmp_path / f"cam/20240615_{hour}.mp4")
    (camera,) = read_site(init(tmp_path, None, {}, None)[0]).cameras
    assert (camera.files, camera.period) == ("cam/%Y%m%d_%H.mp4", 90)


@pytest.mark.parametrize("index", [frame_numbers, lambda store, entry: Packs(store).members(entry)])
def test_a_video_or_a_pack_that_goes_as_it_is_opened_is_not_called_damaged(tmp_path, index):
    record(tmp_path / "a.mp4")
    entry = Store(tmp_path).entry("a.mp4")
    (tmp_path / "a.mp4").unlink()
    with pytest.raises(Unavailable, match="No such file"):
        index(Store(tmp_path), entry)
