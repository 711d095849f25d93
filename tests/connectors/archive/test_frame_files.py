"""Frames as stations keep them: other formats, packs, brackets, and cameras that were moved."""

import io
import re
import shutil
import tarfile
import zipfile

import cv2
import numpy as np
import pytest
from PIL import ExifTags, Image

from sunfield.connectors.archive import Archive, packs
from sunfield.connectors.site.site_file import load_site, read_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.images import LINEAR, decode
from sunfield.pipelines.replay import replay
from sunfield.products.tables import read_table
from sunfield.schemas.clock import Span, to_datetime
from sunfield.schemas.errors import BadInput, UsageError
from sunfield.simulation.cameras import to_jpeg
from sunfield.simulation.scoring import score
from sunfield.simulation.site import START

from sites import CLEAR, CLOUDY, SMALL, assert_same_rows, keep_tables

FILES = 'files = "cam1/%Y%m%d/%H%M%S.jpg"'


def edit(site, old, new):
    site.write_text(site.read_text().replace(old, new, 1))


def frames(site):
    settings = read_site(site)
    archive = Archive(Store(site.parent), settings)
    return [archive.read(file) for file in sorted(archive.frames(settings.cameras[0], Span()))]


def pack(folder, kind):
    shutil.make_archive(folder, kind, folder.parent, folder.name)
    shutil.rmtree(folder)


@pytest.mark.services
def test_packs_and_lossless_frames_give_the_same_rows(own_site, tmp_path, out):
    kinds = ("zip", "tar", "gztar", "zip")
    for camera, kind in zip(sorted(own_site.parent.glob("cam*")), kinds, strict=True):
        for frame in camera.glob("*/*") if camera.name == "cam4" else ():
            grey = decode(frame.read_bytes(), None, colour=False) * np.uint16(257)
            frame.with_suffix(".TIF").write_bytes(cv2.imencode(".tif", grey)[1])
            frame.unlink()
        for day in list(camera.iterdir()):
            pack(day, kind)
    edit(own_site, "cam4/%Y%m%d/%H%M%S.jpg", "cam4/%Y%m%d.zip/%H%M%S.tif")
    replay(own_site, tmp_path / "out", workers=1)
    assert_same_rows(out, tmp_path / "out", ["maps", "motion", "rejects"])


def test_12_linear_bits_in_a_16_bit_file(site):
    camera = read_site(site).cameras[0].model_copy(update={"linear": True, "white": 4095})
    codes = np.arange(256, dtype=np.uint8).reshape(16, 16)
    data = cv2.imencode(".tif", np.round(LINEAR[codes] * 4095).astype(np.uint16))[1].tobytes()
    assert np.abs(decode(data, None, False, camera=camera)[..., 0] - codes.astype(int)).max() <= 1
    with pytest.raises(BadInput, match="truncated"):
        decode(data[:-40], None, False)


@pytest.mark.parametrize("header", ["mobotix", "exif", "exif with an offset"])
def test_the_time_from_a_frames_header(own_site, header):
    expected = [frame.time for frame in frames(own_site)]
    for number, frame in enumerate(frames(own_site)):
        target = own_site.parent / "cam1" / f"IMG_{99 - number}.JPG"
        if header == "mobotix":
            text = f"#:M1IMG\r\nTIT={frame.time / 1e6:.3f}\r\n".encode()
            target.write_bytes(
                b"\xff\xd8\xff\xfe\0" + bytes([len(text) + 2]) + text + frame.data[2:]
            )
            continue
        tags, hours = Image.Exif(), 1 if header == "exif" else -5
        own = tags.get_ifd(ExifTags.IFD.Exif)
        own[ExifTags.Base.DateTimeOriginal] = (
            f"{to_datetime(frame.time / 1e6 + 3600 * hours):%Y:%m:%d %T}"
        )
        own[ExifTags.Base.OffsetTimeOriginal] = "-05:00" * (hours < 0)
        Image.open(io.BytesIO(frame.data)).save(target, exif=tags)
    (own_site.parent / "cam1/IMG_0.jpg").write_bytes(frame.data)
    edit(own_site, FILES, 'files = "cam1/IMG_*.jpg"')
    timeless, *others = frames(own_site)
    assert [frame.time for frame in others] == expected
    assert "header holds no real time" in timeless.reason


def test_a_bad_pack_or_member_is_a_reject_and_no_name_is_written_to(own_site, monkeypatch):
    folder = own_site.parent / "cam1"
    sound = (folder / CLOUDY / "110000.jpg").read_bytes()
    shutil.rmtree(folder)
    folder.mkdir()
    with zipfile.ZipFile(folder / f"{CLOUDY}.zip", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("../../110000.jpg", sound)
        file.writestr("__MACOSX/._110000.jpg", b"junk")
        file.writestr("110015.jpg", bytes(2 << 20))
    (folder / f"{CLEAR}.zip").write_bytes((folder / f"{CLOUDY}.zip").read_bytes()[:500])
    with tarfile.open(folder / "20240416.tar.gz", "w:gz") as file:
        (member := tarfile.TarInfo("110000.jpg")).size = 70 << 20
        file.addfile(member, io.BytesIO(bytes(member.size)))
    monkeypatch.setattr("sunfield.connectors.archive.MAX_FRAME_BYTES", 1 << 20)
    before = set(own_site.parents[1].rglob("*"))
    swollen, cut, frame, large = frames(own_site)
    assert f"over {packs.MAX_SWELLING} times" in swollen.reason
    assert (cut.cause, frame.data, large.cause) == ("unreadable", sound, "wrong-size")
    assert set(own_site.parents[1].rglob("*")) == before


@pytest.mark.services
def test_a_bracket_holds_what_its_middle_frame_burns_out(own_site, tmp_path):
    for frame in list(own_site.parent.glob("cam*/*/*")):
        light = LINEAR[decode(frame.read_bytes(), None, colour=True)]
        for name, gain in (("c", 1), ("a", 4), ("b", 12)):
            frame.with_stem(f"{frame.stem}_{name}").write_bytes(to_jpeg(light * gain, 95))
        frame.unlink()
    (own_site.parent / "cam1" / CLOUDY / "110015_b.jpg").unlink()
    own_site.write_text(own_site.read_text().replace('%S.jpg"', '%S_*.jpg"\nbracket = 3'))
    replay(own_site, tmp_path / "out", workers=1)
    assert score(SMALL, tmp_path / "out", "shadow")["dni"] < 6
    assert (
        list(read_table(tmp_path / "out", "rejects").reason)
        == ["its bracket has 2 of 3 frames"] * 2
    )


@pytest.mark.parametrize("after", [-3600, 240])
@pytest.mark.services
def test_references_never_cross_a_change_of_camera(own_site, tmp_path, after):
    keep_tables(own_site, lambda table: '"network"' not in table)
    table, when = (
        re.search(r'\[\[camera]]\nid = "cam1"(.+\n)*\n?(.+\n)+', own_site.read_text())[0],
        START + after,
    )
    own_site.write_text(f"{own_site.read_text()}\n{table}")
    with pytest.raises(UsageError, match="Give each a start and an end"):
        load_site(own_site)
    edit(own_site, FILES, f"{FILES}\nend = {to_datetime(when).isoformat()}")
    own_site.write_text(f'{own_site.read_text()}start = "{to_datetime(when):%F %T}"\n')
    replay(own_site, tmp_path / "out", workers=1)
    ticks = read_table(tmp_path / "out", "ticks", start=to_datetime(START))
    assert {tuple(sorted(names)) for names in ticks.cameras} == {("cam1", "cam2", "cam3", "cam4")}
    lacking = ["sunny-reference-partial" in names for names in ticks.fallbacks]
    assert lacking == list(ticks.time >= to_datetime(when))
    assert score(SMALL, tmp_path / "out", "shadow")["dni"] < 20
