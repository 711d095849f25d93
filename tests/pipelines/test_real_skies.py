"""Real sky cameras, from public data sets that are not part of this repository.

docs/accuracy.md names them.
"""

import re

import numpy as np
import pytest

from sunfield.pipelines.replay import replay
from sunfield.products.tables import read_table

from real_replays import SITES, dimmed, pose, power_scores, scores, skills
from real_skies import checkerboards, cloud_masks, dlr_rays, moved_masks, sun_track
from sites import COARSE_NOWCASTS, DATA, write_site

pytestmark = [
    pytest.mark.real,
    pytest.mark.skipif(not DATA.is_dir(), reason="no real data; set SUNFIELD_DATA"),
]


@pytest.mark.parametrize(("name", "least"), [("cloud-masks", 0.94), ("cloud-masks-lenghu", 0.96)])
def test_cloud_masks(name, least):
    assert cloud_masks(DATA / name) > least


@pytest.mark.parametrize("white", [255, 160])
def test_a_cloudless_day_from_the_camera_alone(tmp_path, white):
    site = dimmed(DATA / SITES["psa"], tmp_path / "in", white)
    figures, findings = scores(DATA, site, tmp_path / "out")
    assert figures["cover.clear_%"] <= 2
    assert figures["dni.rmse_w/m2"] <= 120
    assert all("a little askew" in finding for finding in findings)  # Its lens is a guess.


def test_an_arrays_power_from_the_camera_alone(tmp_path):
    figures = power_scores(DATA, tmp_path)["all"]
    assert figures["product.rmse_kw"] <= 3.4
    assert abs(figures["product.bias_kw"]) <= 1


def test_a_cloudless_day_with_ghi(tmp_path):
    figures, _ = scores(DATA, DATA / SITES["psa with GHI"], tmp_path)
    assert figures["dni.rmse_w/m2"] <= 35
    assert figures["dhi.rmse_w/m2"] <= 18


@pytest.mark.parametrize(("name", "least"), [("tsi-2016", 10), ("tsi-2017", 15)])
def test_a_mirror_imager_sees_the_sun_and_beats_persistence(tmp_path, name, least):
    figures, _ = scores(DATA, DATA / SITES[name], tmp_path)
    assert figures["sun.right_%"] >= 94
    assert min(skills(figures)) >= 0
    assert np.mean(skills(figures)) >= least
    assert name == "tsi-2017" or figures["wind.error_m/s"] <= 1.4


def test_a_pair_with_one_clock_30_s_fast(tmp_path):
    figures, findings = scores(DATA, DATA / SITES["fehmarn"], tmp_path)
    assert figures["stereo.ticks_%"] >= 85
    assert 650 <= figures["stereo.lowest_m"] <= 850
    assert int(re.search(r"clock_offset = (\d+)", " ".join(findings))[1]) in range(27, 34)


@pytest.mark.parametrize(
    ("name", "white"),
    [("psa", 255), ("psa", 160), ("tsi-2016", 160), ("tsi-2017", 255), ("fehmarn", 160)],
)
def test_calibrate_sky_finds_the_pose_and_owns_up_to_its_error(tmp_path, name, white):
    fit, apart = pose(dimmed(DATA / SITES[name], tmp_path / "in", white))
    assert apart < (4 if name == "psa" else 2)  # That site file's pose is for a guessed lens.
    assert apart < 2.5 * fit.standard_error < 10


def test_lenses_and_poses_of_sky_cameras():
    assert checkerboards(DATA / "lenses").rms < 0.35
    assert (sun_track(DATA / "fehmarn").residuals ** 2).mean() < 0.15**2
    assert dlr_rays(DATA / "lenses") < 0.01


def test_fehmarn_clouds_over(tmp_path):
    site = write_site(tmp_path, (DATA / "fehmarn/site.toml").read_text() + COARSE_NOWCASTS)
    replay(site, tmp_path, archive=DATA / "fehmarn", workers=1)
    assert read_table(tmp_path, "nowcasts").query("source == 'fused'").time.nunique() == 61
    rows = read_table(tmp_path, "sky")
    assert rows.cloud_fraction.count() == 61
    assert rows.cloud_fraction[0] < 0.5 < 0.85 < rows.cloud_fraction[36]
    assert rows.ghi.isna().all()
    assert rows.dhi.notna().all()


def test_fehmarns_masks_match_later_ones_better_when_moved():
    right = moved_masks(DATA / "fehmarn")
    assert (right.moved > right.unmoved + 1).all()
