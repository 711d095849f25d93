"""The search from half size finds what OpenCV finds by trying every shift."""

import cv2
import numpy as np
import pytest

from sunfield.physics.clouds.correlation import BLOCK, correlate_blocks

SIDE, REACH = 160, 30
CORNERS = np.mgrid[32:105:24, 32:105:24].reshape(2, -1).T
LOW, HIGH = np.full(CORNERS.shape, -REACH), np.full(CORNERS.shape, REACH)


def clouds(random):
    noise = random.normal(size=(3, SIDE, SIDE)).astype(np.float32)
    return sum(s * cv2.GaussianBlur(n, None, s) for n, s in zip(noise, (1, 3, 8), strict=True))


@pytest.mark.parametrize("seed", range(8))
def test_blocks_are_found_where_every_shift_would_find_them(seed):
    random = np.random.default_rng(seed)
    own, shift = clouds(random), random.integers(2 - REACH, REACH - 1, 2)
    other = 3 + 2 * np.roll(own, shift, (1, 0)) + 0.4 * clouds(random)
    shifts, around = correlate_blocks(own, other, CORNERS, LOW, HIGH)
    for (x, y), found, near in zip(CORNERS, shifts, around, strict=True):
        searched = other[y - REACH : y + REACH + BLOCK, x - REACH : x + REACH + BLOCK]
        every = cv2.matchTemplate(searched, own[y : y + BLOCK, x : x + BLOCK], cv2.TM_CCOEFF_NORMED)
        column, row = cv2.minMaxLoc(every)[3]
        assert found.tolist() == [column - REACH, row - REACH]
        assert near == pytest.approx(every[row - 1 : row + 2, column - 1 : column + 2], abs=1e-3)


def test_a_peak_at_the_end_of_the_search_or_an_even_block_is_no_match():
    own = clouds(np.random.default_rng(0))
    around = correlate_blocks(own, np.roll(own, REACH, 1), CORNERS, LOW, HIGH)[1]
    assert np.isnan(around).all()
    even = np.ones_like(own)
    for pair in ((even, own), (own, even)):
        assert not (correlate_blocks(*pair, CORNERS, LOW, HIGH)[1] > 0.01).any()


def test_a_block_outside_the_image_is_refused():
    own = clouds(np.random.default_rng(0))
    with pytest.raises(ValueError, match="within two square images"):
        correlate_blocks(own, own, CORNERS + 40, LOW, HIGH)
