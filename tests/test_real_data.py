"""Public data sets, which are not part of this repository: see docs/accuracy.md."""

import pytest

from sunfield.pipelines.replay import replay
from sunfield.products.tables import read_table

from real_data import drone, golden, melpitz
from real_skies import checkerboards, cloud_masks, dlr_rays, moved_masks, sun_track
from sites import COARSE_NOWCASTS, DATA, write_site

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="no real data; set SUNFIELD_DATA")


def test_melpitz(tmp_path):
    figures = melpitz(DATA / "melpitz", tmp_path)
    assert figures["median speed, m/s"] == pytest.approx(19.7, abs=2)
    assert abs(figures["median direction from north, degrees"]) < 10
    assert figures["RMSE at the validation sensors, W/m²"] < 80
    assert figures["sensor 28 flagged while obstructed, %"] > 90
    assert figures["all other readings flagged as obstructed, %"] < 1
    assert all(figures[f"skill at {lead} s, %"] > 5 for lead in (15, 30, 45, 60))
    assert 60 < figures["inside the interval, %"] < 85


@pytest.mark.parametrize(("view", "rms", "height"), [("becker", 0.87, 133), ("elgin", 0.29, 124)])
def test_drone_poses(view, rms, height):
    fit = drone(DATA / "drone", view)
    assert fit.rms <= rms
    assert fit.pose.up == pytest.approx(height, abs=1)


def test_the_default_transposition_is_as_good_as_any_at_golden():
    rmse = golden(DATA / "golden-planes")
    assert rmse.loc["perez-driesse"].max() < 23
    assert rmse.loc["perez-driesse"].mean() < rmse.mean(axis=1).min() + 0.5
    assert rmse.loc["skartveit-olseth"].mean() < rmse.loc["isotropic"].mean()


def test_cloud_masks_beat_the_best_single_threshold():
    assert cloud_masks(DATA / "cloud-masks") > 0.94


def test_lenses_and_poses_of_sky_cameras():
    assert checkerboards(DATA / "lenses").rms < 0.35
    assert (sun_track(DATA / "fehmarn").misses ** 2).mean() < 0.15**2
    assert dlr_rays(DATA / "lenses") < 0.01


def test_fehmarn_clouds_over(tmp_path):
    site = write_site(tmp_path, (DATA / "fehmarn/site.toml").read_text() + COARSE_NOWCASTS)
    replay(site, tmp_path, archive=DATA / "fehmarn", workers=1)
    assert read_table(tmp_path, "nowcasts").query("source == 'fused'").time.nunique() == 61
    rows = read_table(tmp_path, "sky")
    assert rows.cloud_fraction.count() == 61
    assert rows.cloud_fraction[0] < 0.5 < 0.85 < rows.cloud_fraction[36]
    assert rows.dhi.isna().all()


def test_fehmarns_masks_match_later_ones_better_when_moved():
    right = moved_masks(DATA / "fehmarn")
    assert (right.moved > right.unmoved + 1).all()
