"""The shadow methods on orthoimages that are made up cell by cell, with no JPEG in between."""

import numpy as np
import pytest

from sunfield.connectors.site.site_file import load_site
from sunfield.physics.numerics.filling import fill_nearest
from sunfield.physics.radiometry.conditions import RadiometryState, measure_conditions
from sunfield.physics.radiometry.sun import sun_at
from sunfield.physics.shadow.estimator import estimate_irradiance
from sunfield.physics.shadow.exposure import relative_exposure
from sunfield.physics.shadow.kuhn import kuhn_dni, kuhn_segment
from sunfield.physics.shadow.reference_selection import Candidate, select_references
from sunfield.physics.shadow.references import ReferenceLibrary
from sunfield.schemas.clock import DAY
from sunfield.schemas.flags import CellFlag
from sunfield.schemas.inputs import Readings
from sunfield.simulation.cameras import albedo
from sunfield.simulation.site import PLACE, START, STATIONS
from sunfield.simulation.weather import Weather


def test_equation_17_undoes_the_papers_model_and_19_is_its_special_case():
    dni = np.array([0.0, 300, 850])
    current, sunny, shaded = 2 * dni + 3 * 160, np.full(3, 2 * 900 + 3 * 80), np.full(3, 3 * 220)
    assert kuhn_dni(current, sunny, shaded, 900, 160, 80, 220) == pytest.approx(dni)
    assert kuhn_dni(np.array([0.3]), np.array([0.5]), np.array([0.1]), 800) == pytest.approx([400])


def test_segmentation_drops_specks_and_thin_cloud():
    current = np.full((12, 12), 0.5)
    current[1:5, 1:5], current[7:11, 1:5], current[8, 8] = 0.35, 0.37, 0.1
    assert (kuhn_segment(current, np.full((12, 12), 0.5), 0.14) == (current == 0.35)).all()


def test_filling_takes_the_nearest_value():
    image = np.array([[1, np.nan, np.nan, np.nan, np.nan, 2]] * 2, np.float32)
    assert fill_nearest(image, np.isfinite(image)).tolist() == [[1, 1, 1, 2, 2, 2]] * 2


@pytest.fixture(scope="module")
def model(site):
    return load_site(site)


def film(model, weather, times, ground=lambda time: 1.0, radiometers=True):
    """For each time: the signal by view, the conditions, and the true DNI."""
    points, mosaic, rng = model.grid.centres(), model.mosaic, np.random.default_rng(times[0])
    state, brightness = RadiometryState.fresh(model.site, times[0]), albedo(points)[..., 1]
    for time in times:
        sun = sun_at(PLACE, time)
        dni, dhi = weather.light(time, sun, points)
        signal = (brightness * ground(time) * (dni * sun.cos_zenith + dhi) / 900).ravel()[
            mosaic.cell
        ]
        signal *= mosaic.by_camera(rng.normal(1, 0.02, 4)) * rng.normal(1, 0.01, mosaic.size)
        mast = np.hstack(weather.light(time, sun, np.array([[STATIONS["mast"]]], float)))
        mast = mast + rng.normal(0, 0.3, (3, 2))
        read = Readings(
            "stations", ("mast-dni", "mast-dhi"), (time + np.arange(-1, 2)) * 10**6, mast
        )
        state, _, now = measure_conditions(
            state, model.site, model.sensors, time, [read] * radiometers
        )
        yield signal.astype(np.float32), now, dni


def harvested(model, days_ago, cover, minutes=10, **options):
    start, found = START - days_ago * DAY, []
    shots = film(
        model,
        Weather(start, cover, seed=days_ago),
        range(start, start + 60 * minutes, 120),
        **options,
    )
    candidates = [Candidate.of(signal, now) for signal, now, _ in shots]
    for k in range(0, len(candidates), 5):
        found += select_references(model.mosaic, candidates[k : k + 5])
    return found


def references_of(model, references):
    images = {(label.time, label.kind): image for label, image in references}
    labels = [label for label, _ in references]
    return ReferenceLibrary(model.mosaic, PLACE, labels, lambda r: images[r.time, r.kind], False)


def errors(model, references, shots):
    """Each tick's DNI RMSE in W/m², and the last map."""
    references, state, found = references_of(model, references), None, []
    for signal, now, truth in shots:
        state, light, _ = estimate_irradiance(
            state, model.mosaic, signal, references.at(now.time), now
        )
        found.append(np.sqrt(np.mean((light.dni - truth) ** 2)))
    return np.array(found), light


CLOUDY, TICKS = Weather(START, 0.35, seed=3), range(START, START + 300, 15)


@pytest.fixture(scope="module")
def library(model):
    return harvested(model, 1, cover=0) + harvested(model, 4, cover=1)


def test_overlaps_reveal_each_cameras_gain(model):
    gains = np.array([1.05, 0.9, 1.0, 1 / 0.945])
    shadows = CLOUDY.transmittance(START, model.grid.centres()).ravel()[model.mosaic.cell] + 0.2
    found = relative_exposure(model.mosaic, shadows * model.mosaic.by_camera(gains))
    assert found == pytest.approx(gains, abs=0.002)


def test_clear_and_overcast_days_give_their_references(library):
    assert [label.kind for label, _ in library] == ["sunny", "shaded"]


def test_a_sunlit_radiometer_does_not_make_a_sunny_reference(model):
    def shadow_in_a_corner(time):
        east, north = np.moveaxis(model.grid.centres(), -1, 0)
        return np.where((north > 300) & (np.abs(east - time % 600 + 300) < 60), 0.3, 1)

    found = harvested(model, 1, cover=0, ground=shadow_in_a_corner)
    assert found[0][0].kind == "brightest"


def test_without_radiometers_the_darker_of_two_even_days_is_the_overcast_one(model):
    days = [harvested(model, ago, cover, radiometers=False) for ago, cover in ((1, 1), (3, 0))]
    chosen = references_of(model, days[0] + days[1]).at(START)
    assert (chosen.shaded.best, chosen.sunny.best) == (days[0][0][0], days[1][0][0])


def test_references_from_another_sun_or_another_pose(model, own_site, library):
    assert all(references_of(model, library).at(START + 300).sunny.near)
    assert not any(references_of(model, library).at(START + 3600).sunny.near)
    own_site.write_text(own_site.read_text().replace("azimuth = 40\n", "azimuth = 41\n"))
    assert references_of(load_site(own_site), library).at(START).sunny.whole == (
        False,
        True,
        True,
        True,
    )


def test_partly_cloudy_days_alone_give_references_cell_by_cell(model):
    pieces = harvested(model, 1, 0.35, minutes=20) + harvested(model, 2, 0.35, minutes=20)
    assert {label.kind for label, _ in pieces} == {"brightest", "darkest"}
    with_pieces, without = (errors(model, r, film(model, CLOUDY, TICKS))[0] for r in (pieces, []))
    assert with_pieces.max() < 70
    assert with_pieces.mean() < 0.5 * without.mean()


@pytest.mark.parametrize("change", [1, 0.65, 2.2])
def test_rain_or_snow_since_the_references_does_no_harm(model, library, change):
    found, _ = errors(model, library, film(model, CLOUDY, TICKS, lambda time: change))
    assert found[6:].max() < 25


def test_a_ploughed_field_is_learnt_in_steady_sunshine(model, library):
    field = np.where((model.grid.centres() > 150).all(axis=2), 0.5, 1)
    shots = film(model, Weather(START, 0), range(START, START + 600, 15), lambda time: field)
    found, _ = errors(model, library, shots)
    assert found[-1] < 15 < 100 < found[10]


def test_an_even_veil_is_neither_exposure_nor_full_sun(model, library):
    class Veil(Weather):
        def transmittance(self, time, points):
            return np.full(points.shape[:-1], 1.0 if time < START + 120 else 0.75, np.float32)

    assert errors(model, library, film(model, Veil(START, 0), TICKS))[0][8:].max() < 25


def test_a_glint_is_left_out_and_filled(model, library):
    glint = np.ones(model.grid.shape)
    glint[20:23, 30:33] = 30
    found, light = errors(model, library, film(model, CLOUDY, TICKS, lambda time: glint))
    assert (light.flags[glint > 1] == CellFlag.INTERPOLATED).all()
    assert found[6:].max() < 25
