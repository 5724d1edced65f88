"""The decimator against scipy.signal, and what it makes of faults."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from cablescale.core.decimation import decimated_count, decimation_factor, half_bands, margin_samples
from cablescale.core.options import DetectorOptions
from cablescale.core.rails import rails_of
from cablescale.filtering.decimation import Decimator
from cablescale.filtering.screening import Screening

FACTORS = (4, 8, 16, 32)
INT16 = rails_of(np.dtype("i2"))


def impulse_response(factor):
    """Of all the halvings, at the stored rate."""
    response = np.ones(1)
    for stage, taps in enumerate(half_bands(factor)):
        side = signal.upfirdn([1], taps, up=2)
        response = np.convolve(response, signal.upfirdn([1], [*side[::-1], 0.5, *side], up=2**stage))
    return response


def counts(samples=6000, channels=21):
    return np.random.default_rng(0).normal(300, 100, (samples, channels)).round().astype(np.float32)


def decimated(values, factor=8):
    return Decimator(factor, Screening.unknown(values.shape[1]), INT16)(values)


def row_of(sample, factor=8):
    return -(-(sample - margin_samples(factor)) // factor)


@pytest.mark.parametrize(
    ("rate_hz", "high_hz", "factor"),
    [(2000, 100, 8), (1999.99, 100, 8), (2000, 101, 4), (2000, 5, 16), (20_000, 5, 32), (2000, 201, 1), (200, 5, 1)],
)
def test_the_factor_keeps_the_band(rate_hz, high_hz, factor):
    assert decimation_factor(rate_hz, DetectorOptions((1, high_hz))) == factor


def test_without_a_band_nothing_is_decimated():
    assert decimation_factor(2000, DetectorOptions()) == 1


@pytest.mark.parametrize("factor", FACTORS)
def test_the_band_passes_and_what_would_alias_into_it_is_120_db_down(factor):
    frequency, response = signal.freqz(impulse_response(factor), worN=2**14, fs=factor)
    assert_allclose(abs(response[frequency <= 0.4]), 1, atol=1e-5)
    aliases = (frequency > 0.5) & (abs(frequency - frequency.round()) <= 0.4)
    assert abs(response[aliases]).max() < 1e-6


@pytest.mark.parametrize(("dtype", "channels"), [("f4", 37), ("i2", 37), ("i2", 3), (">i2", 16)])
@pytest.mark.parametrize("factor", FACTORS)
def test_it_is_the_filter_without_delay(factor, dtype, channels):
    values = counts(channels=channels)
    filtered = signal.oaconvolve(values.astype(float), impulse_response(factor)[:, None], "same", axes=0)
    expected = filtered[margin_samples(factor) :: factor][: decimated_count(len(values), factor)]
    assert_allclose(decimated(values.astype(dtype), factor), expected, atol=2e-3)


@pytest.mark.parametrize("factor", [4, 32])
def test_any_pieces_give_the_same_bytes(factor):
    values = counts(12_000)
    rng = np.random.default_rng(1)
    values[:, 3][rng.random(len(values)) < 0.01] = np.nan
    for start, length, fill in [(3000, 1, 9000), (4007, 12, 0), (5000, 300, np.nan), (8011, 700, 32767)]:
        values[start : start + length, 5:18] = fill
    decimator = Decimator(factor, Screening.unknown(values.shape[1]), INT16)
    pieces = np.split(values, np.sort(rng.integers(0, len(values), 300)))
    pieces = [piece if np.isnan(piece).any() else piece.astype("i2", order="F") for piece in pieces]
    assert np.concatenate([decimator(piece) for piece in pieces]).tobytes() == decimated(values, factor).tobytes()


def test_a_step_of_the_instrument_stays_one_sample_long():
    values = counts()
    stepped = values.copy()
    stepped[3003:, 4] += 20_000
    added = decimated(stepped)[:, 4] - decimated(values)[:, 4]
    assert_allclose(added, 20_000 * (np.arange(len(added)) >= row_of(3003)), atol=200)


@pytest.mark.parametrize(("length", "fill"), [(1, 30_000), (20, -32768), (100, -9999), (100, np.nan), (100, 1e36)])
def test_a_spike_or_a_fill_is_missing_and_leaves_the_rest_alone(length, fill):
    values = counts()
    spoilt = values.copy()
    spoilt[3008 : 3008 + length, 4] = fill
    change = decimated(spoilt) - decimated(values)
    assert np.isnan(change[row_of(3008) : row_of(3008 + length), 4]).all()
    assert np.isfinite(change[: row_of(2700)]).all() and np.isfinite(change[row_of(3400) :]).all()
    assert np.nanmax(abs(change[:, 4])) < 30  # the decimated noise is 35
    assert_array_equal(np.delete(change, 4, axis=1), 0)


def test_scattered_missing_samples_are_named_but_put_no_channel_down():
    values = counts()
    values[np.random.default_rng(1).random(values.shape) < 0.02] = np.nan
    shares = np.isnan(decimated(values)).mean(0)
    assert shares.min() > 0.02 and shares.max() < 0.13


def test_a_rail_is_held_exactly_and_not_overshot():
    values = counts() + np.interp(np.arange(6000), [2000, 2020, 4000, 4020], [0, 1e5, 1e5, 0])[:, None]
    held = decimated(values.clip(max=32767).astype("i2"))
    assert held.max() == 32767
    assert_array_equal(held[row_of(2020) : row_of(4000)], 32767)
