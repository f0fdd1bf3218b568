"""The optimiser's kernel against the same steps in numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from abm.equilibrium.row_adam import RowAdam
from abm.learning.adam import Adam


@pytest.mark.parametrize("shape", [(5,), (4, 1), (3, 2, 7)])
@pytest.mark.parametrize("size", [1.0, 1e-12, 0.0])
def test_it_is_adam_on_each_weight_and_on_each_rows_scale(shape, size):
    rng, each, scale = np.random.default_rng(0), Adam(), Adam()
    start = wanted = np.asfortranarray(rng.normal(0, 2, shape))
    optimiser, untouched = RowAdam(start), start.copy()
    for rate in np.linspace(0.2, 0.01, 20):
        slope = size * rng.normal(size=shape)
        growth = min(rate, 0.05) * scale.direction((wanted * slope).sum(-1, keepdims=True))
        stride = rate * np.maximum(1, np.linalg.norm(wanted, axis=-1, keepdims=True) / 4)
        wanted = wanted * np.exp(growth) + stride * each.direction(slope)
        assert optimiser.step(slope, rate)
    assert_allclose(optimiser.values, wanted, atol=1e-11, rtol=0)
    assert (start == untouched).all()


@pytest.mark.parametrize(("slope", "rate"), [(np.nan, 0.1), (np.inf, 0.1), (1, 1e7), (-1, 1e7)])
def test_a_weight_that_is_nan_or_huge_is_reported(slope, rate):
    assert not RowAdam(np.zeros((2, 2))).step(np.array([[0, slope], [0, 0]]), rate)
