"""A coarse search for the place of a source and the speed of its waves, by steered cross-correlations.

Pairs of channels about a wavelength apart give a broad peak, so a coarse grid cannot step over it. Only the odd part of
each correlation counts: noise that two gauges share is even, and so are ambient waves that run both ways.
"""

import numpy as np

from cablescale.sources.wavefronts.aperture import Aperture, cylindrical
from cablescale.sources.wavefronts.spectra import Spectra

_PLACES_ALONG = 40
_NEAREST_M = 10.0
_RANGE_STEP = 2.0  # a factor
_ELEVATION_RAD = 0.4  # in the cable's own plane, a fit could not tell that the source is higher
_MOST_PAIRS = 128
_STEPS_PER_PERIOD = 16


class Grid:
    def __init__(self, aperture: Aperture) -> None:
        self._aperture = aperture
        anchors = np.unique(np.linspace(0, len(aperture.points) - 1, _PLACES_ALONG).round().astype(int))
        count = max(1, int(np.log(aperture.length_m / _NEAREST_M) / np.log(_RANGE_STEP)) + 1)
        ranges_m = _NEAREST_M * _RANGE_STEP ** np.arange(count)
        offsets = ranges_m[:, None, None, None] * _directions(aperture, anchors)
        positions = (aperture.points[anchors] + offsets).swapaxes(0, 1)
        self._sides = len(positions)
        self._positions = positions.reshape(-1, 3)
        self._ranges = aperture.ranges(self._positions).astype(np.float32)

    def best(self, spectra: Spectra, speeds_mps: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """The place (x, radius, angle) and the speed that fit best, on each side that the cable can tell apart."""
        centre_hz = spectra.centre_hz
        lags = np.array([pair_lag(self._aperture, speed / centre_hz) for speed in speeds_mps])
        step_s = 1 / (_STEPS_PER_PERIOD * centre_hz)
        scores = np.zeros((len(speeds_mps), len(self._positions)))
        for lag in np.unique(lags):
            weights = spectra.pair_weights(lag)
            first = np.arange(0, len(weights), -(-len(weights) // _MOST_PAIRS))
            paths_m = self._ranges[:, first + lag] - self._ranges[:, first]
            own = np.flatnonzero(lags == lag)
            reach = int(np.abs(paths_m).max() / speeds_mps[own].min() / step_s) + 2
            delays_s = step_s * np.arange(-reach, reach + 1)
            sines = np.sin(2 * np.pi * np.outer(spectra.frequency_hz, delays_s), dtype=np.float32)
            cross = spectra.values[first + lag] * spectra.values[first].conj()
            odd = -np.ascontiguousarray(cross.imag) @ sines  # (pair, delay)
            template = (spectra.shares @ sines**2).astype(np.float32)  # what a perfect wave would give
            share = (weights[first] / weights[first].sum()).astype(np.float32)
            for index in own:
                delays = (paths_m * np.float32(1 / (speeds_mps[index] * step_s)) + (reach + 0.5)).astype(np.intp)
                matched = odd.take(delays + np.arange(len(first)) * odd.shape[1]) @ share
                scores[index] = matched / np.sqrt(template.take(delays) @ share + 1e-6)
        best = []
        for own in np.split(np.arange(len(self._positions)), self._sides):
            speed, place = np.unravel_index(scores[:, own].argmax(), (len(scores), len(own)))
            best.append((cylindrical(self._positions[own[place]]), float(speeds_mps[speed])))
        return best


def pair_lag(aperture: Aperture, wavelength_m: float) -> int:
    """The power of two, in channels, that is nearest to most of a wavelength."""
    longest = max(1, len(aperture.points) // 4)
    return int(2 ** np.clip(round(np.log2(0.7 * wavelength_m / aperture.spacing_m)), 0, int(np.log2(longest))))


def _directions(aperture: Aperture, anchors: np.ndarray) -> np.ndarray:
    """(n_directions, n_anchors, 3): to the left and to the right. One will do for a straight cable."""
    if aperture.is_straight:
        return np.tile([0.0, 1.0, 0.0], (1, len(anchors), 1))
    tangent = np.gradient(aperture.points[anchors], axis=0)
    heading = np.arctan2(tangent[:, 1], tangent[:, 0])
    left = np.column_stack([-np.sin(heading), np.cos(heading), np.zeros(len(anchors))])
    return np.stack([left, -left]) * np.cos(_ELEVATION_RAD) + [0, 0, np.sin(_ELEVATION_RAD)]
