"""The library for notebooks gives what a replay does, from arrays, bytes and DataFrames."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from sunfield.connectors.site.site_file import load_site
from sunfield.physics.sky.uncalibrated import segment_uncalibrated
from sunfield.products import open_maps, open_nowcasts, read_table
from sunfield.products.notebook import Nowcaster, analyse_image, site_from_dict
from sunfield.schemas.errors import UsageError

from plug_ins import STATION, readings
from sites import CLEAR, CLOUDY, OVERCAST, stamps

END = "2024-04-18T10:02:10Z"


def add_day(nowcaster, folder, day):
    for path in folder.glob(f"*/{day}/{'110[012]' if day == CLOUDY else ''}*.jpg"):
        nowcaster.add_frame(path.parts[-3], f"{day}T{path.stem}+01:00", path.read_bytes())
    network = pd.read_csv(folder / f"loggers/network_{day}.csv", index_col=0, parse_dates=True)
    stations = pd.read_csv(
        folder / f"loggers/stations_{day}.dat", skiprows=[0, 2, 3], index_col=0, parse_dates=True
    )
    nowcaster.add_readings(
        network.join(stations.drop(columns="RECORD")).tz_localize("+01:00")[::-1]
    )


@pytest.mark.parametrize(("kind", "days"), [("", (OVERCAST, CLEAR)), ("sky_", ())])
def test_it_gives_what_a_replay_does(request, kind, days):
    site, out = (request.getfixturevalue(kind + name) for name in ("site", "out"))
    before = stamps(out, ["library"]), sorted(out.rglob("*.npz"))
    nowcaster = Nowcaster(load_site(site), None if days else out)
    for day in (*days, CLOUDY):
        add_day(nowcaster, site.parent, day)
    nowcaster.run("2024-04-18")
    results, period = nowcaster.run(END), {"start": "2024-04-18", "end": "2024-04-18T10:02:01Z"}
    for source in ("shadow", "network", *["sky"] * bool(kind)):
        assert results.maps(source).identical(open_maps(out, source, **period))
    assert results.nowcasts().identical(open_nowcasts(out, **period))
    for table in ("points", "quantiles", "sky", "motion", "comparisons"):
        stored, made = read_table(out, table, **period), results.table(table)
        stored = stored.reindex(columns=made.columns).astype(made.dtypes)
        ordered = (rows.sort_values([*made], ignore_index=True) for rows in (stored, made))
        pd.testing.assert_frame_equal(*ordered, check_exact=True)
    assert (stamps(out, ["library"]), sorted(out.rglob("*.npz"))) == before


def test_it_goes_on_with_later_input_and_refuses_what_comes_too_late():
    whole, parts = (Nowcaster(site_from_dict(STATION)) for _ in range(2))
    whole.add_readings(readings(range(4)))
    parts.add_readings(readings(range(3)))
    first = parts.run("2024-04-18T10:02:29").table("points")
    for wrong, message in (
        (readings([3, 1]), "tick at 2024-04-18 10:01:00.* are computed"),
        (readings([2]), "added before"),
        (readings([3, 3]), "twice"),
        (readings([3]).reset_index(), "times as its index"),
        (readings([3]).assign(dni=1), 'no sensor has the id "dni"'),
        (readings([3]).assign(ghi="n/a"), "must be numbers"),
    ):
        with pytest.raises(UsageError, match=message):
            parts.add_readings(wrong)
    parts.add_readings(readings([3]))
    both = pd.concat([first, parts.run().table("points")], ignore_index=True)
    assert (first.time.nunique(), both.equals(whole.run().table("points"))) == (2, True)


def test_a_dict_gets_the_site_files_errors():
    with pytest.raises(UsageError, match=r'the site: sensor "a": quantty .* Did you mean quantity'):
        site_from_dict(STATION | {"sensor": [{"id": "a", "quantty": "ghi"}]})
    with pytest.raises(UsageError, match="site is missing"):
        site_from_dict({"camera": 3})


def test_an_image_gives_the_same_mask_in_any_form(sky_site):
    path = sky_site.parent / f"sky/{CLOUDY}/110000.jpg"
    codes = imread(path)
    first = analyse_image(codes)
    assert first.mask.shape == codes.shape[:2]
    assert 0.1 < first.cloud_fraction < 0.9
    with_alpha = np.dstack([codes / 255, np.ones(codes.shape[:2])])
    for image in (codes / np.float32(255), with_alpha, codes.astype(int), codes * np.uint16(257)):
        np.testing.assert_equal(vars(analyse_image(image)), vars(first))
    assert (analyse_image(path.read_bytes()).mask == first.mask).mean() > 0.97
    for wrong, message in (
        (codes * 1.0, "must go from 0 to 1, not from"),
        (codes * np.nan, "must go from 0 to 1"),
        (codes.transpose(2, 0, 1), r"not uint8 of shape \(3, "),
        (codes * 0, "all black"),
        (str(path), "must be a file's bytes"),
        (path.read_bytes()[:3000], "truncated"),
    ):
        with pytest.raises(UsageError, match=message):
            analyse_image(wrong)


def test_one_image_tells_the_suns_transmittance(sky_site, sky_out):
    model = load_site(sky_site)
    truth = read_table(sky_out, "samples", filters={"sensor": "mast-dni"}, start="2024-04-18")
    dni = truth.set_index("time").value.asfreq("30s")
    for time, expected in ((dni.idxmin(), 0), (dni.idxmax(), 1)):
        name = f"sky/{CLOUDY}/{time.tz_convert('+01:00'):%H%M%S}.jpg"
        image = (sky_site.parent / name).read_bytes()
        known, guessed = analyse_image(image, model, time=time), analyse_image(image)
        assert [known.transmittance, guessed.transmittance] == pytest.approx(
            [expected] * 2, abs=0.2
        )
        both = (known.mask > 0) & (guessed.mask > 0)
        assert ((known.mask > 1) == (guessed.mask > 1))[both].mean() > 0.9
    with pytest.raises(UsageError, match="a site and a time go together"):
        analyse_image(image, model)
    with pytest.raises(UsageError, match=r"The site has sky\."):
        analyse_image(image, model, time=time, camera="cam1")


def test_the_plain_segmentation_takes_floats_too(sky_site):
    path = sky_site.parent / f"sky/{CLOUDY}/110000.jpg"
    codes = imread(path)
    classes = segment_uncalibrated(codes)
    assert len(np.unique(classes)) > 2
    for image in (codes / 255, codes * np.uint16(257)):
        np.testing.assert_array_equal(segment_uncalibrated(image), classes)
