"""Gaussian noise that is a function of (seed, sample, channel), so that any rectangle of it can be made on its own.

    w[t, x]  independent and standard normal
    a[t, x] = w[t, x] + ALONG w[t, x + 1]                              neighbouring gauges overlap
    n[t, x] = gain[x] (a[t, x] + LAG_1 a[t + 1, x] + LAG_2 a[t + 2, x]) / its standard deviation

Its power falls by 14 dB from the lowest frequencies to the highest. It is stationary, with no waves, swell or fading.

A counter, mixed by SplitMix64, gives 64 bits for each two values of w. The Box-Muller transform makes them normal:

    w = sqrt(-2 ln u) (cos a, sin a),    u uniform in (0, 1), a uniform on the circle

With 32 bits for u, the tails are Gaussian out to 6.7 sigma. The logarithm and the sines are series, good to 1e-5, which
the compiler turns into vector code.
"""

import numba
import numpy as np

ALONG = 0.3
LAG_1 = 0.8
LAG_2 = 0.2

_PAIRS_IN_ROW = 1 << 20  # so no counter recurs on a cable of under two million channels
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ATANH_SERIES = tuple(np.float32([1 / 9, 1 / 7, 1 / 5, 1 / 3, 1]))
_SINE_SERIES = tuple(np.float32([1 / 362_880, -1 / 5040, 1 / 120, -1 / 6, 1]))
_COSINE_SERIES = tuple(np.float32([-1 / 3_628_800, 1 / 40_320, -1 / 720, 1 / 24, -1 / 2, 1]))
_ONE = np.float32(1)
_TWO = np.float32(2)

# No reordering of sums, so that a value is the same in the vector loop and in its remainder.
compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})


def fill_with_noise(out: np.ndarray, seed: int, first_sample: int, first_channel: int, gains: np.ndarray) -> None:
    """`out` is float32 (sample, channel), and `gains` the standard deviation of each of its channels."""
    scales = gains / np.sqrt((1 + ALONG**2) * (1 + LAG_1**2 + LAG_2**2))
    key = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    _fill(out, key, first_sample, first_channel, scales.astype(np.float32))


@compiled
def _polynomial(coefficients, x):
    """The highest power comes first."""
    value = np.float32(0)
    for coefficient in coefficients:
        value = value * x + coefficient
    return value


@compiled
def _draw_uniform(key, counter, u, half_angle):
    for pair in range(len(u)):
        state = key + np.uint64(counter + pair) * _GOLDEN
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
        u[pair] = (np.float32(np.uint32(state >> np.uint64(32))) + np.float32(0.5)) * np.float32(2.0**-32)
        half_angle[pair] = np.float32(np.int32(state)) * np.float32(np.pi * 2.0**-32)


@compiled
def box_muller(u_bits, half_angle, white):
    """`u_bits` views the float32 u as int32: u = m 2^e, and ln m = 2 atanh((m - 1) / (m + 1))."""
    for pair in range(len(u_bits)):
        exponent = np.float32(np.int32((u_bits[pair] >> 23) - 127))
        mantissa = _ONE + np.float32(np.int32(u_bits[pair] & 0x7FFFFF)) * np.float32(2.0**-23)
        ratio = (mantissa - _ONE) / (mantissa + _ONE)
        log_u = exponent * np.float32(np.log(2)) + _TWO * ratio * _polynomial(_ATANH_SERIES, ratio * ratio)
        radius = np.sqrt(_TWO * abs(log_u))
        angle = half_angle[pair]
        sine = angle * _polynomial(_SINE_SERIES, angle * angle)
        cosine = _polynomial(_COSINE_SERIES, angle * angle)
        white[2 * pair] = radius * (_ONE - _TWO * sine * sine)
        white[2 * pair + 1] = radius * _TWO * sine * cosine


@compiled
def _fill(out, key, first_sample, first_channel, scales):
    samples, channels = out.shape
    skipped = first_channel % 2
    pairs = (skipped + channels) // 2 + 1
    u = np.empty(pairs, np.float32)
    u_bits = u.view(np.int32)
    half_angle = np.empty(pairs, np.float32)
    white = np.empty(2 * pairs, np.float32)
    here = white[skipped:]
    beside = white[skipped + 1 :]
    previous = np.zeros(channels, np.float32)
    oldest = np.zeros(channels, np.float32)
    for row in range(samples + 2):
        _draw_uniform(key, (first_sample + row) * _PAIRS_IN_ROW + first_channel // 2, u, half_angle)
        box_muller(u_bits, half_angle, white)
        target = out[max(row - 2, 0)]  # the first two rows only fill the history
        for channel in range(channels):
            newest = here[channel] + np.float32(ALONG) * beside[channel]
            coloured = oldest[channel] + np.float32(LAG_1) * previous[channel] + np.float32(LAG_2) * newest
            target[channel] = scales[channel] * coloured
            oldest[channel] = previous[channel]
            previous[channel] = newest
