"""Our own numerical routines give what NumPy's do."""

import numpy as np
import pytest

from sunfield.physics.numerics.quantiles import quantile


@pytest.mark.parametrize("size", [1, 2, 7, 1000])
def test_a_quantile_is_numpys(size):
    values = np.random.default_rng(size).normal(size=size)
    for share in (0, 0.02, 0.5, 0.9, 1):
        assert quantile(values, share) == pytest.approx(np.quantile(values, share))
