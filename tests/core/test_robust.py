import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cablescale.core.robust import nanmedian, nanquantiles

SHARES = (0, 0.1, 0.25, 0.5, 0.9, 1)


@pytest.mark.filterwarnings("ignore:All-NaN slice")
@pytest.mark.parametrize("axis", [None, 0, 1, -1])
@pytest.mark.parametrize("missing", [0, 0.3, 0.9, 1])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_quantiles_are_the_midpoints_of_numpy(axis, missing, dtype):
    random = np.random.default_rng(0)
    values = random.standard_normal((8, 1, 5)).astype(dtype)
    values[random.random(values.shape) < missing] = np.nan
    given = values.copy()
    expected = np.nanquantile(values.astype(float), SHARES, axis, method="midpoint")
    for ours, theirs in zip(nanquantiles(values, SHARES, axis), expected, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, dtype)
        assert_allclose(ours, theirs, atol=1e-6)
    assert_array_equal(values, given)


@pytest.mark.filterwarnings("error")
def test_infinities_count_and_a_line_of_nan_gives_no_warning():
    values = np.array([[1, np.inf, 2, np.nan], [np.inf, np.inf, 0, np.nan], [np.nan] * 4])
    assert_array_equal(nanmedian(values, 1), [2, np.inf, np.nan])


def test_no_lines_give_no_medians():
    assert nanmedian(np.zeros((0, 4)), 1).shape == (0,)
