"""A coarse search for the place of a source and the speed of its waves, by steered cross-correlations.

Pairs of channels about a wavelength apart give a broad peak, so a coarse grid cannot step over it. Only the odd part of
each correlation counts: noise that two gauges share is even, and so are ambient waves that run both ways.
"""

import math

import numpy as np

from cablescale.sources.wavefronts.aperture import Aperture, cylindrical
from cablescale.sources.wavefronts.kernels import add_at_delays
from cablescale.sources.wavefronts.spectra import Spectra

_PLACES_ALONG = 40
_NEAREST_M = 10.0
_RANGE_STEP = 2.0  # a factor
_ELEVATION_RAD = 0.4  # in the cable's own plane, a fit could not tell that the source is higher
_PAIR_WAVELENGTHS = 0.7
_MOST_PAIRS = 128
_STEPS_PER_PERIOD = 16


class Grid:
    """Trial positions: evenly along the aperture, at ranges that double, on each side of the cable."""

    def __init__(self, aperture: Aperture) -> None:
        self._aperture = aperture
        anchors = np.unique(np.linspace(0, len(aperture.points) - 1, _PLACES_ALONG).round().astype(int))
        count = max(1, int(np.log(aperture.length_m / _NEAREST_M) / np.log(_RANGE_STEP)) + 1)
        ranges_m = _NEAREST_M * _RANGE_STEP ** np.arange(count)
        offsets = ranges_m[:, None, None, None] * _directions(aperture, anchors)
        positions = (aperture.points[anchors] + offsets).swapaxes(0, 1)
        self._side_count = len(positions)
        self._positions = positions.reshape(-1, 3)
        self._ranges = np.ascontiguousarray(aperture.ranges(self._positions).T, np.float32)  # (channel, position)

    def best(self, spectra: Spectra, speeds_mps: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """The place (x, radius, angle) and the speed that fit best, on each side that the cable can tell apart."""
        lags = np.array([pair_lag(self._aperture, speed_mps / spectra.centre_hz) for speed_mps in speeds_mps])
        scores = np.zeros((len(speeds_mps), len(self._positions)))
        for lag in np.unique(lags):
            scores[lags == lag] = self._scores(spectra, lag, speeds_mps[lags == lag])
        best = []
        for side in np.split(np.arange(len(self._positions)), self._side_count):
            speed, place = np.unravel_index(scores[:, side].argmax(), (len(scores), len(side)))
            best.append((cylindrical(self._positions[side[place]]), float(speeds_mps[speed])))
        return best

    def _scores(self, spectra: Spectra, lag: int, speeds_mps: np.ndarray) -> np.ndarray:
        """(n_speeds, n_positions): a matched filter on the pairs (i, j = i + lag), with the weights w.

            score  = sum of w odd_ij(t) / sqrt(sum of w energy(t)),        t = (R_j - R_i) / c
            odd(t) = - sum over f of  Im(U_j conj U_i) sin(2 pi f t)

        energy(t), the mean of sin^2(2 pi f t) by power, is the odd(t) of a perfect wave. Both are tabulated.
        """
        weights = spectra.pair_weights(lag)
        first = np.arange(0, len(weights), math.ceil(len(weights) / _MOST_PAIRS))
        weights = (weights[first] / weights[first].sum()).astype(np.float32)
        path_difference_m = self._ranges[first + lag] - self._ranges[first]

        step_s = 1 / (_STEPS_PER_PERIOD * spectra.centre_hz)
        most_steps = int(np.abs(path_difference_m).max() / speeds_mps.min() / step_s) + 2
        delays_s = step_s * np.arange(-most_steps, most_steps + 1)
        sines = np.sin(2 * np.pi * np.outer(spectra.frequency_hz, delays_s), dtype=np.float32)
        cross = spectra.values[first + lag] * spectra.values[first].conj()
        odd = -np.ascontiguousarray(cross.imag) @ sines  # (n_pairs, n_delays)
        energy = (spectra.power_shares @ sines**2).astype(np.float32)

        sums = np.zeros((len(speeds_mps), 2, len(self._positions)), np.float32)
        for speed_mps, of_speed in zip(speeds_mps, sums, strict=True):
            add_at_delays(odd, energy, path_difference_m, weights, 1 / (speed_mps * step_s), of_speed)
        return sums[:, 0] / np.sqrt(sums[:, 1] + 1e-6)


def pair_lag(aperture: Aperture, wavelength_m: float) -> int:
    """The power of two, in channels, that is nearest to most of a wavelength."""
    longest = max(1, len(aperture.points) // 4)
    exponent = round(math.log2(_PAIR_WAVELENGTHS * wavelength_m / aperture.spacing_m))
    return 2 ** min(max(exponent, 0), int(math.log2(longest)))


def _directions(aperture: Aperture, anchors: np.ndarray) -> np.ndarray:
    """(n_directions, n_anchors, 3): to the left and to the right. One will do for a straight cable."""
    if aperture.is_straight:
        return np.tile([0.0, 1.0, 0.0], (1, len(anchors), 1))
    tangent = np.gradient(aperture.points[anchors], axis=0)
    heading = np.arctan2(tangent[:, 1], tangent[:, 0])
    left = np.column_stack([-np.sin(heading), np.cos(heading), np.zeros(len(anchors))])
    return np.stack([left, -left]) * np.cos(_ELEVATION_RAD) + [0, 0, np.sin(_ELEVATION_RAD)]
