"""The compiled test for fills, and the compiled unwrapping, against NumPy."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal

from cablescale.detection.scanning.cells import has_any
from cablescale.filtering.design import ENERGY, FILLED
from cablescale.filtering.kernels import exact_fills, fills, short_fills, state
from cablescale.filtering.kernels.lanes import LANES, PAD, aligned, pad, padded
from cablescale.filtering.wrapping import Unwrapper


def residuals(values):
    out = padded((len(values) // fills.WINDOW,), values.shape[1])
    fills.window_residuals(pad(values), aligned(fills.SCRATCH_SHAPE), out)
    return out[:, PAD : PAD + values.shape[1]]


def least_squares_residual(window):
    lagged = sliding_window_view(np.diff(window.astype(float)), 5)
    return np.linalg.lstsq(lagged[:, :4], lagged[:, 4])[1][0] / 7


def test_the_residual_is_that_of_least_squares():
    values = np.random.default_rng(0).standard_normal((64, 21), np.float32)
    values[:, 10:] = values[:, 10:].cumsum(0).cumsum(0)
    twin = np.apply_along_axis(least_squares_residual, 1, values.reshape(4, 16, 21))
    assert_allclose(residuals(values), twin, rtol=1e-3)


def test_a_cubic_and_two_tones_leave_no_residual():
    t = np.arange(32) / 32
    values = np.stack([t, t**3 - t, np.exp(-t) * np.sin(20 * t) + np.sin(70 * t), 0 * t], 1, dtype=np.float32)
    assert residuals(values).max() < 1e-10


@pytest.mark.parametrize("channels", [21, 48])
def test_the_pooled_residual_is_that_of_least_squares(channels):
    noise = np.linspace(1, 5, channels)
    values = np.float32(np.random.default_rng(0).standard_normal((16, channels)).cumsum(0) * noise)
    values[13, 7] = np.nan
    known = padded((state.ROWS,), channels)
    known[state.NOISE, PAD : PAD + channels] = noise**2
    scratch = aligned((short_fills.SCRATCH_ROWS, LANES))
    short_fills.count_short_fills(pad(values), scratch, known, padded((ENERGY,), channels), 0, 1)
    changes = np.delete(np.diff(values, axis=0) / noise, 7, axis=1)[-5:].T
    twin = np.linalg.lstsq(changes[:, :4], changes[:, 4])[1][0] / (len(changes) - 4)
    assert short_fills.pooled_level(pad(values), 15, 15, scratch)[0] == pytest.approx(np.log(twin), abs=1e-4)


@pytest.mark.parametrize("degree", [0, 1, 3])
@pytest.mark.parametrize(("counts", "rows", "channels"), [(10_000, 10, 4), (10_000, 24, 1), (100, 16, 5)])
def test_exact_fills_are_found_on_their_own_channels(degree, counts, rows, channels):
    random = np.random.default_rng(0)
    values = random.standard_normal((32, LANES))
    filled = slice(6, 6 + channels)
    values[3 : 3 + rows, filled] = np.vander(np.linspace(0, 1, rows), degree + 1) @ values[: degree + 1, filled] / 2
    known = padded((state.OCTAVES,), LANES)
    known[state.NOISE] = 1
    known[state.QUANTUM] = 1 / counts
    sums = padded((ENERGY,), LANES)
    exact_fills.count_exact_fills(pad(np.round(values * counts) / counts), known, sums, PAD)
    assert_array_equal(np.flatnonzero(sums[FILLED]) - PAD, range(LANES)[filled])


@pytest.mark.parametrize("low", [-np.pi, 0])
def test_unwrapping_in_pieces_over_missing_samples(low):
    random = np.random.default_rng(0)
    wrapped = np.float32(random.normal(0.2, 0.4, (600, 19)).cumsum(0) % (2 * np.pi) + low)
    twin = np.unwrap(wrapped.astype(float), axis=0)
    wrapped[100:102, 3] = twin[100:102, 3] = np.nan
    unwrap = Unwrapper((low, low + 2 * np.pi), 19)
    assert_allclose(np.concatenate([unwrap(piece) for piece in np.split(wrapped, [1, 101, 350])]), twin, atol=1e-4)


def test_a_stream_that_leaves_the_range_is_left_alone_from_there_on():
    values = np.float32([[0, 3], [4, 3], [3, -3], [-3, 3]])
    unwrap = Unwrapper((-np.pi, np.pi), 2)
    assert_array_equal(np.concatenate([unwrap(values[:2]), unwrap(values[2:])]), values)


@pytest.mark.parametrize(("frame", "channel"), [(0, 0), (3, 18), (4, 7)])
def test_has_any(frame, channel):
    frames = np.zeros((6, 19), np.float32)
    frames[frame, channel] = 1e-3
    assert has_any(pad(frames), 4) == frames[:4].any()
