"""Public data sets, which are not part of this repository: see docs/accuracy.md."""

import networks
import pytest

from real_data import drone, golden, melpitz
from sites import DATA

pytestmark = [
    pytest.mark.real,
    pytest.mark.skipif(not DATA.is_dir(), reason="no real data; set SUNFIELD_DATA"),
]


def test_the_quantiles_hold_at_melpitz_and_the_nowcast_beats_a_ridge_regression(tmp_path):
    found = networks.figures(DATA, "melpitz", tmp_path).loc["input"]
    assert (found.skill > found.ridge + 5).all()
    assert found["in band"].between(64, 73).all()
    assert found["in 90 %"].between(86, 94).all()
    assert (found["CRPS skill"] > 15).all()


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
