"""Shadow cameras that have sagged, are dusty and out of step, and choose their own exposure."""

import re
from dataclasses import replace

import numpy as np
import pytest
from PIL import ExifTags, Image

from sunfield.connectors.output.library import LibraryStore
from sunfield.connectors.site.site_file import load_site
from sunfield.connectors.storage.store import Store
from sunfield.physics.images import LINEAR, to_codes
from sunfield.physics.loop.step import State
from sunfield.physics.shadow.contrast import fit_terms
from sunfield.pipelines.cli.terminal import show_summary
from sunfield.pipelines.replay import replay
from sunfield.products.health import summarise_health
from sunfield.products.tables import read_map, read_table
from sunfield.schemas.clock import DAY, Day, Span, to_datetime
from sunfield.schemas.flags import CellFlag
from sunfield.simulation.scoring import score
from sunfield.simulation.site import PLACE, START

from flaws import AHEAD, DUST, FAST, SAG, SURVEY, WET, add_flaws
from sites import CLOUDY, SMALL, keep_tables

LATE = to_datetime(START + 300)


def test_the_maps_mend_themselves_within_minutes(flawed_out):
    found = score(SMALL, flawed_out, "shadow")
    assert found["dni"] < 16
    assert found["motion"] < 0.5
    last = SMALL.ticks[-1]
    dni, truth = read_map(flawed_out, to_datetime(last)).bands["dni"], SMALL.truth(last)["dni"]
    assert np.sqrt(np.mean((dni - truth) ** 2)) < 0.11 * truth.mean()


def test_each_flaw_is_measured_and_blamed_on_its_camera(flawed_out):
    health = summarise_health(flawed_out, start=LATE).set_index("camera")
    for name, own in health.iterrows():
        assert own["shift"] == pytest.approx(np.linalg.norm(SAG.get(name, 0)), abs=0.08), name
        assert own.clock_offset == AHEAD * (name == FAST)
        assert own.soiling == pytest.approx(DUST, rel=0.6)  # It reads low under a curve.
        assert (own.changed_fraction > 0.1) == (name == WET)
    assert health.elevation_error["cam1"] == pytest.approx(SAG["cam1"][0], abs=0.12)
    for name, error in SURVEY.items():
        assert health.azimuth_error[name] == pytest.approx(-error, abs=0.1)
    assert (health.gain_high / health.gain_low).max() > 1.3

    said = "\n".join(read_table(flawed_out, "ticks", start=LATE).findings.explode().dropna())
    for words in (
        '"cam1" has turned',
        '"cam2" is out of step: its clock is +30 s',
        '"cam3" sees changed ground',
        '"cam4" is askew',
        '"cam4" is soiled',
        "exposure is automatic",
    ):
        assert words in said
    flags = read_map(flawed_out, LATE).bands["flags"].astype(int)
    assert 0.1 < np.mean(flags & CellFlag.INTERPOLATED > 0) < 0.3  # The late camera's part.


def test_the_next_day_starts_from_the_clocks_curves_and_poses(flawed_site, flawed_out):
    model = load_site(flawed_site)
    store, tomorrow = LibraryStore(Store(flawed_out), model), Day.of(START + DAY, PLACE.longitude)
    indexes = store.before(tomorrow)
    first = State.fresh(model, store.open(indexes), tomorrow.start).sources["shadow"].corrections
    assert first.clock_offsets.tolist() == [AHEAD * (name == FAST) for name in model.lenses]
    assert fit_terms(first.earlier.contrast, True)[:, 0].mean() > 0.2  # The curve has a shoulder.
    assert np.linalg.eigvalsh(first.all_motion.normal).max() > 1

    # Once the site file allows for the clock, it must not be corrected a second time.
    cameras = [one.model_copy(update={"clock_offset": AHEAD}) for one in model.site.cameras]
    mended = replace(model, site=model.site.model_copy(update={"cameras": tuple(cameras)}))
    assert LibraryStore(Store(flawed_out), mended).open(indexes).shadow is None


def test_an_exposure_that_exif_tells_is_not_taken_for_a_change_of_light(own_site, tmp_path):
    """The exposure falls too slowly to be seen, and no radiometer could tell."""
    keep_tables(own_site, lambda table: not table.startswith(("[[sensor", "[[logger")))
    own_site.write_text(own_site.read_text().replace("horizon = 300", "horizon = 0"))
    for folder in own_site.parent.glob(f"cam*/{CLOUDY}"):
        for k, path in enumerate(sorted(folder.glob("*.jpg"))):
            if k > 8:
                path.unlink()
                continue
            (tags := Image.Exif())[ExifTags.Base.ExposureTime] = 0.001 * 0.9**k
            codes = to_codes(LINEAR[np.array(Image.open(path))] * 0.9**k).round()
            Image.fromarray(np.uint8(codes)).save(path, exif=tags, quality=95)
    replay(own_site, tmp_path / "out", workers=1)
    health = read_table(tmp_path / "out", "health", start=to_datetime(START + 120))
    assert health.gain.mean() == pytest.approx(0.9**8, rel=0.07)
    dni = read_map(tmp_path / "out", to_datetime(START + 120)).bands["dni"]
    assert dni.mean() == pytest.approx(SMALL.truth(START + 120)["dni"].mean(), rel=0.1)


def test_flawless_cameras_are_left_alone(out):
    health = read_table(out, "health", start=to_datetime(START))
    assert len(health) == 4 * 9
    assert health["shift"].median() < 0.03
    assert health.match.min() > 0.35
    assert not health[["clock_offset", "soiling", "changed_fraction"]].any(axis=None)
    assert read_table(out, "ticks").findings.explode().isna().all()


@pytest.mark.services
def test_maps_that_cannot_be_mended_are_flagged_and_the_summary_says_why(
    own_site, tmp_path, capsys
):
    window = Span(START, START + 181)
    show_summary(replay(add_flaws(own_site, 5), tmp_path / "out", workers=1, window=window), "out")
    said = capsys.readouterr().out
    assert "flagged weak_reference" in said
    assert "camera-turned-far" in said or "camera-unregistered" in said
    for time in range(START + 60, START + 181, 15):
        flags = read_map(tmp_path / "out", to_datetime(time)).bands["flags"].astype(int)
        assert (flags & CellFlag.WEAK_REFERENCE).all()


def test_a_camera_that_sees_none_of_the_maps_gives_no_map(own_site, tmp_path):
    keep_tables(own_site, lambda table: not re.search('"cam[234]"', table))
    text = own_site.read_text().replace("elevation = -38", "elevation = 80")
    own_site.write_text(text.replace("horizon = 300", "horizon = 0"))
    summary = replay(own_site, tmp_path / "out", workers=1, window=Span(START, START + 1))
    assert summary.counts["fallback:no-usable-cell"] == 1
