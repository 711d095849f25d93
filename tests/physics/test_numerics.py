"""Our own numerical routines give what NumPy's do."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sunfield.physics.numerics.caching import keep_caches_in_this_thread, site_cache
from sunfield.physics.numerics.least_squares import NormalEquations
from sunfield.physics.numerics.poisson import integrate
from sunfield.physics.numerics.quantiles import quantile


@pytest.mark.parametrize("size", [1, 2, 7, 1000])
def test_a_quantile_is_numpys(size):
    values = np.random.default_rng(size).normal(size=size)
    for share in (0, 0.02, 0.5, 0.9, 1):
        assert quantile(values, share) == pytest.approx(np.quantile(values, share))


def test_an_image_is_integrated_from_its_steps_and_one_value():
    image, weight = np.random.default_rng(0).normal(size=(9, 12)), np.full((9, 12), 1e-9)
    steps, weight[3, 4] = [np.diff(image, axis=axis) for axis in (0, 1)], 5
    found = integrate([1 + 0 * step for step in steps], steps, weight, image * (weight > 1))
    np.testing.assert_allclose(np.diff(found), steps[1], atol=0.03)
    assert abs(found[3, 4] - image[3, 4]) < 0.03


def test_a_regression_knows_less_once_its_unknown_may_have_changed():
    known = NormalEquations.none(1).add(np.ones((1, 1)), np.array([7.0]), np.array([3.0**-2]), 0)
    later = known.blurred(np.array([4.0]))
    np.testing.assert_allclose(later.packed(), [[5.0**-2, 7 * 5.0**-2]])


def test_each_sites_thread_keeps_its_own_caches():
    made, turn = [], threading.Barrier(2)
    cached = site_cache(1)(made.append)

    def site(name):
        keep_caches_in_this_thread()
        for _ in range(3):
            cached(name)
            turn.wait(60)

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(site, "ab"))
    assert sorted(made) == ["a", "b"]
