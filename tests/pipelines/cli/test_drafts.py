"""`sunfield init` on the layouts of cameras' makers, and on files that state their place."""

import io

import numpy as np
import pandas as pd
import pytest
from PIL import ExifTags, Image

from sunfield.connectors.archive import Archive
from sunfield.connectors.drafting.grouping import find_patterns
from sunfield.connectors.site.site_file import read_site
from sunfield.connectors.storage.store import Store
from sunfield.pipelines.cli.init_site import init
from sunfield.schemas.clock import Span

from sites import ROOT
from test_logger_kinds import LONG, PLAIN, arm_file, pyrnet_file, table, timed
from test_station_files import BSRN

FRAME = next(ROOT.glob("tests/cases/init/two-cameras/sky/*.jpg")).read_bytes()
TIMES = pd.date_range("2024-06-15 11:58:07", periods=6, freq="min")
LAYOUTS = {
    "Axis": ["image{t:%y%m%d_%H%M%S}_{n:02}.jpg"],
    "Axis, digits alone": ["ftp/image{t:%y%m%d%H%M%S}{n:02}.jpg"],
    "Mobotix": ["mx10-8/{t:%Y/%m/%d/%H/m%y%m%d%H%M%S}{n:03}.jpg"],
    "Dahua": ["4H05C95/{t:%Y-%m-%d}/pic_001/{t:%H.%M.%S}[R][0@0][{k}].jpg"],
    "Dahua, two channels": [f"{{t:%F}}/00{c}/jpg/{{t:%H/%M/%S}}[R][0@0][0].jpg" for c in (1, 2)],
    "Hikvision, two channels": [
        f"192.0.2.6_0{c}_{{t:%Y%m%d%H%M%S}}{{n:03}}_TIMING.jpg" for c in (1, 2)
    ],
    "three of EKO": [f"asi_1600{c}/{{t:%Y%m%d/%Y%m%d%H%M%S}}_11.jpg" for c in (1, 2, 3)],
    "DLR": ["{t:%Y/%m/%d/%H/%Y%m%d%H%M%S}_{n:05}.jpg"],
    "cameras after the time": [f"{{t:%Y%m%d_%H%M%S}}_cam{c}.jpg" for c in (1, 2)],
    "west of Greenwich": ["{w:%Y-%m-%dT%H-%M-%S}-05:00.jpg"],
    "day first": ["{t:%d.%m.%Y/%d.%m.%Y_%H.%M.%S}.jpg"],
    "Unix milliseconds": ["cam/{u}{n:03}.jpg"],
    "a counter first": ["{k:04}_{t:%Y%m%d-%H%M%S}.jpg"],
}


def lay_out(folder, *templates, frame=FRAME):
    for template in templates:
        for k, t in enumerate(TIMES):
            west, unix = t - pd.Timedelta(hours=5), int(t.timestamp())
            path = folder / template.format(t=t, w=west, u=unix, k=k, n=k * 37 % 100)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(frame)


def drafted(folder):
    path, notes = init(folder, None, {}, None)
    return read_site(path), "\n".join(notes)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_camera_gets_its_own_frames_at_their_times(tmp_path, layout):
    lay_out(tmp_path, *LAYOUTS[layout])
    site, _ = drafted(tmp_path)
    assert len(site.cameras) == len(LAYOUTS[layout])
    for camera in site.cameras:
        frames = Archive(Store(tmp_path), site).frames(camera, Span())
        assert sorted(frame.time // 10**6 for frame in frames) == [t.timestamp() for t in TIMES]
        assert (camera.period, camera.bracket) == (60, 1)


def test_named_exposures_and_counted_folders(tmp_path):
    lay_out(tmp_path, *(f"a/{{t:%F-%H-%M-%S}}-wahrsis3-{e}.jpg" for e in ("low", "med", "high")))
    lay_out(tmp_path, "10_8_0_1/000/{n:03}/E00000.jpg", "10_8_0_1/000/{n:03}/M00001.jpg")
    assert set(find_patterns(Store(tmp_path))) == {
        "a/%Y-%m-%d-%H-%M-%S-wahrsis*.jpg",
        "10_8_0_1/*/*/*.jpg",
    }
    assert drafted(tmp_path)[0].cameras[0].bracket == 3


def test_allskys_other_files_are_named_and_its_settings_give_the_place(tmp_path):
    day = "images/{t:%Y%m%d}/"
    others = ["keogram/keogram-{t:%Y%m%d}.jpg", "allsky-{t:%Y%m%d}.mp4", "x.fits"]
    lay_out(tmp_path, *(day + name for name in ["image-{t:%Y%m%d%H%M%S}.jpg", *others]))
    (tmp_path / "settings.json").write_text('{"latitude": "33.5S",\n"longitude": "70.25W"}')
    site, notes = drafted(tmp_path)
    assert (len(site.cameras), site.site.latitude, site.site.longitude) == (1, -33.5, -70.25)
    assert all(
        f"left out images/%Y%m%d/{name}" in notes for name in ("keogram", "allsky", "x.fits")
    )


def test_the_place_from_a_frames_gps_tags(tmp_path):
    tags = Image.Exif()
    tags.get_ifd(ExifTags.IFD.GPSInfo).update(
        {1: "N", 2: (37, 6, 0), 3: "W", 4: (2, 21, 36), 6: 500}
    )
    Image.open(io.BytesIO(FRAME)).save(data := io.BytesIO(), "JPEG", exif=tags)
    lay_out(tmp_path, "{u}.jpg", frame=data.getvalue())
    place = drafted(tmp_path)[0].site
    np.testing.assert_allclose(
        [place.latitude, place.longitude, place.altitude], [37.1, -2.36, 500]
    )


LOGGERS = {  # An altitude that a file does not state is that of pvlib's map.
    "bsrn.dat": (BSRN, (39.74, -105.18, 1829), 3),
    "title.csv": (
        "# Latitude (ISO 19115): 37.1\n# Longitude: -2.36\n" + PLAIN,
        (37.1, -2.36, 558),
        2,
    ),
    "nsrdb.csv": (
        "Source,Latitude,Longitude,Elevation\nx,37.1,-2.36,9\n" + PLAIN,
        (37.1, -2.36, 9),
        2,
    ),
    "numbered.csv": (table("time,2,7,14", "{t},{g},{d},1"), (0, 0, 0), 3),
    "long.csv": (LONG, (0, 0, 0), 2),
    "spaces.txt": (PLAIN.replace(",", "  "), (0, 0, 0), 2),
    "log_20240615.txt": (timed("time", "{t:%T}")[0], (0, 0, 0), 2),
    "arm.cdf": (arm_file, (36.605, -97.485, 318), 2),
    "pyrnet.nc": (pyrnet_file, (51.526, 12.927, 82), 2),
}


@pytest.mark.parametrize("name", LOGGERS)
def test_a_loggers_place_and_sensors(tmp_path, name):
    (text, place, sensors), path = LOGGERS[name], tmp_path / name
    path.write_text(text) if isinstance(text, str) else text(path)
    site, _ = drafted(tmp_path)
    assert (site.site.latitude, site.site.longitude, site.site.altitude) == pytest.approx(place)
    assert (len(site.sensors), site.loggers[0].period) == (sensors, 60)
    if name == "pyrnet.nc":
        assert (site.sensors[1].where, site.sensors[1].latitude) == ((("station", "7"),), 51.527)
