"""DHI under cloud, from a camera without a radiometer."""

import math

import numpy as np
import pytest

from sunfield.physics.radiometry.clearsky import ClearSky
from sunfield.physics.sky.cloud_diffuse import dhi_under_cloud

CLEAR = ClearSky(dni=900, ghi=900, dhi=100)


def ghi(cover, opacity, transmittance):
    return 800 * transmittance + dhi_under_cloud(CLEAR, cover, opacity, transmittance)


def test_the_clear_sky_and_the_overcast():
    assert ghi(0, 0, 1) == CLEAR.ghi
    assert ghi(1, 0.9, 0) == pytest.approx(CLEAR.ghi / 2.8)  # Eddington, at a depth of 16.


@pytest.mark.parametrize("depth", [0.1, 0.3, 0.7])
def test_a_thin_layer_passes_about_what_eddingtons_approximation_does(depth):
    through = math.exp(-depth)
    assert ghi(1, 1 - through, through) / CLEAR.ghi == pytest.approx(
        1 / (1 + 0.1125 * depth), rel=0.06
    )


def test_an_even_layer_makes_no_light_and_is_darker_the_thicker_it_is():
    found = [ghi(1, 1 - through, through) for through in np.linspace(0, 1, 50)]
    assert (np.diff(found) > 0).all()
    assert found[-1] == CLEAR.ghi


def test_clouds_beside_the_sun_add_light_even_if_the_sun_is_masked():
    assert 1.05 * CLEAR.ghi < ghi(0.5, 0.4, 1) < 1.3 * CLEAR.ghi
    assert dhi_under_cloud(CLEAR, 0.5, 0.4, math.nan) == dhi_under_cloud(CLEAR, 0.5, 0.4, 1)
    assert math.isnan(dhi_under_cloud(CLEAR, math.nan, math.nan, 1))
