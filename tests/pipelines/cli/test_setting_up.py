"""`sunfield init`, and the mistakes that `sunfield check` finds by their physics."""

import numpy as np
import pandas as pd
import pvlib
import pytest

from sunfield.connectors.drafting.names import pattern_of
from sunfield.connectors.site.site_file import read_site
from sunfield.pipelines.cli.check_site import check
from sunfield.pipelines.cli.init_site import init
from sunfield.pipelines.replay import replay
from sunfield.schemas.errors import UsageError
from sunfield.simulation.site import PLACE

from sites import STATION, sensor, write_site
from test_station_files import NETWORKS


@pytest.mark.parametrize(
    ("path", "pattern"),
    [
        ("cam2/2016/09/01/20160901_100015.jpg", "cam2/%Y/%m/%d/%Y%m%d_%H%M%S.jpg"),
        ("FE3_Image_20160901_100000_UTCp1.jpg", "FE3_Image_%Y%m%d_%H%M%S_UTCp1.jpg"),
        ("asi/2016-09-01/10/10-00-15.png", "asi/%Y-%m-%d/%H/%H-%M-%S.png"),
        ("a/20160901.zip/20160901100015_00160.jpg", "a/%Y%m%d.zip/%Y%m%d%H%M%S_*.jpg"),
        ("100%/1472724015.jpg", "100%%/%s.jpg"),
        ("DCIM/IMG_0815.jpg", "DCIM/IMG_*.jpg"),
    ],
)
def test_a_paths_pattern(path, pattern):
    assert pattern_of(path, timed=True) == pattern


@pytest.mark.services
def test_a_draft_replays_as_it_is(sky_site, tmp_path):
    place = PLACE.model_dump(include={"latitude", "longitude", "altitude"})
    path, _ = init(sky_site.parent, tmp_path / "site.toml", place, "+01:00")
    drafted, true = read_site(path), read_site(sky_site)
    for tables, keys in (("cameras", {"id", "kind", "period", "files"}), ("loggers", None)):
        found, wanted = (
            {str(t.model_dump(include=keys)) for t in getattr(s, tables)} for s in (drafted, true)
        )
        assert found == wanted
    assert {(s.column, s.quantity) for s in drafted.sensors} == {
        (s.column, s.quantity) for s in true.sensors
    }
    assert "left out: RECORD" in path.read_text()
    assert drafted.cameras[-1].lens.coefficients[0] == pytest.approx(120, rel=0.05)
    assert replay(path, tmp_path / "out", archive=sky_site.parent, samples_only=True).counts[
        "samples"
    ]
    with pytest.raises(UsageError, match="exists"):
        init(sky_site.parent, path, {}, None)


def test_a_draft_knows_the_networks_formats(tmp_path):
    for kind, (text, _) in NETWORKS.items():
        (tmp_path / f"{kind}.dat").write_text(text)
    (tmp_path / 'notes "#.txt').write_text("Cleaned the dome,\nas always\n")
    path, notes = init(tmp_path, None, {}, None)
    site = read_site(path)
    assert {(log.id, log.format, log.period) for log in site.loggers} == {
        (k, k, 60) for k in NETWORKS
    }
    assert (site.site.latitude, site.site.longitude) == (40.12, -105.24)
    assert {s.quantity for s in site.sensors if s.logger == "bsrn"} == {"dni", "dhi", "ghi"}
    assert any("left out notes" in note for note in notes)


def problems(tmp_path, change=lambda log: log, old="", new=""):
    times = pd.date_range("2021-06-14 07:00Z", periods=2 * 288, freq="5min", name="time")
    place = pvlib.location.Location(39.74, -105.18, altitude=1829)
    log, up = place.get_clearsky(times), np.cos(np.radians(place.get_solarposition(times).zenith))
    log["dni"] *= np.random.default_rng(0).random(len(log)) > 0.3
    log["GHI"] = log.dni * up.clip(0) + log.dhi
    change(log).tz_localize(None).to_csv(tmp_path / "log.csv")
    text = (
        STATION.replace("period = 1\n", "period = 300\n")
        + sensor("dni", "dni")
        + sensor("dhi", "dhi")
    )
    return check(write_site(tmp_path, text.replace(old, new)), tmp_path).problems


SWAPPED = {"dni": "dhi", "dhi": "dni"}


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ({"old": '"UTC"', "new": '"-01:00"'}, "noon 1.0 h after solar noon. Check its timezone"),
        ({"old": "= -105", "new": "= 105"}, "A longitude of -105.18 would fit"),
        (
            {"old": '"UTC"', "new": '"+12:00"', "change": lambda log: log[120:150]},
            "while the sun is down",
        ),
        ({"change": lambda log: log.rename(columns=SWAPPED)}, "seem swapped"),
        ({"change": lambda log: log.rename(columns=SWAPPED).assign(GHI=np.nan)}, "seem swapped"),
        ({"change": lambda log: log.assign(GHI=log.GHI / 1000)}, '"ghi": it reads at most 1.0'),
        ({"change": lambda log: log.assign(dni=log.dni / 1000)}, "Set its scale = 1000"),
        ({"change": lambda log: log.assign(dni=log.dni * 9)}, "too much for W/m²"),
    ],
)
def test_check_names_the_mistake(tmp_path, mistake, words):
    (problem,) = problems(tmp_path, **mistake)
    assert words in problem


def test_check_finds_no_fault_with_a_sound_station(tmp_path):
    assert problems(tmp_path) == []
    assert (
        problems(
            tmp_path, lambda log: log.assign(GHI=log.GHI / 1000), '"GHI"', '"GHI"\nscale = 1000'
        )
        == []
    )
