"""Fit one window with a point source, by the phases between pairs of channels.

With U the spectra, R the ranges from the source and k the wavenumber, it maximises

    J = sum over pairs (i, j) of  w_ij Re sum over f of  U_j conj U_i exp(i k(f) (R_j - R_i))
    k(f) = 2 pi f / c  (f / f0)^p

by Gauss-Newton steps. p is 0 in water, and positive where higher frequencies are slower, as along a seabed. The pairs
grow from about a wavelength to many. Where a cable strays from its route, or echoes interfere, the long pairs lose
their coherence and with it their say, while a beam over the whole aperture would fall apart.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cablescale.sources.wavefronts.aperture import Aperture, cartesian
from cablescale.sources.wavefronts.search import pair_lag
from cablescale.sources.wavefronts.spectra import Spectra

_LAG_FACTORS = (1, 3, 8)  # of the shortest pairs that share no noise, at each stage
_MOST_STEPS = 6  # of a stage
_LONGEST_STEP_RAD = 0.7  # rms over the pairs, so that a step stays on its own peak
_SETTLED_RAD = 0.03
_MOST_DISPERSION = 0.7
_PHASE_ERROR_RAD = 0.05  # that all pairs share, since no cable is known exactly. It outweighs the noise

X, RADIUS, ANGLE, LOG_SPEED, DISPERSION = range(5)


@dataclass(frozen=True)
class Waves:
    speed_mps: float  # of the phase, at `reference_hz`
    reference_hz: float
    dispersion: float = 0.0

    def wavenumbers(self, frequency_hz: np.ndarray) -> np.ndarray:
        return 2 * np.pi * frequency_hz / self.speed_mps * (frequency_hz / self.reference_hz) ** self.dispersion

    def speed_at(self, frequency_hz: float) -> float:
        return float(self.speed_mps * (frequency_hz / self.reference_hz) ** -self.dispersion)


class Fit(NamedTuple):
    place: np.ndarray  # (x, radius, angle)
    waves: Waves
    sigmas: float  # how far the coherence of the steered pairs is beyond what noise gives
    persistence: float  # the coherence of pairs a few wavelengths long, over that of the shortest
    range_error_m: float
    speed_error: float  # relative


def fit_window(spectra: Spectra, aperture: Aperture, place: np.ndarray, waves: Waves, free_waves: bool) -> Fit:
    """From a start that is right to a fraction of a wavelength over the shortest pairs."""
    free = [X, RADIUS, *([] if aperture.is_straight else [ANGLE]), *([LOG_SPEED, DISPERSION] if free_waves else [])]
    speed_mps = waves.speed_at(spectra.centre_hz)
    shortest = pair_lag(aperture, speed_mps / spectra.centre_hz)
    apart = max(shortest, aperture.independent_lag)
    # The two channels of a pair must hear the same part of the signal.
    longest = min(len(aperture.points) // 3, int(speed_mps * spectra.duration_s / 6 / aperture.spacing_m))
    lags = sorted({min(factor * apart, max(longest, 2 * apart)) for factor in _LAG_FACTORS})
    stages = [lags[: count + 1] for count in range(len(lags))]
    for stage in [[shortest], *stages] if shortest < apart else stages:
        for _ in range(_MOST_STEPS):
            gradient, curvature, total = _normal_equations(spectra, aperture, place, waves, stage)
            step = np.zeros(5)
            step[free] = _inverse(curvature, free, place, total) @ gradient[free]
            size_rad = np.sqrt(step @ curvature @ step / total)
            step *= min(1, _LONGEST_STEP_RAD / (size_rad + 1e-9), 0.2 / (abs(step[LOG_SPEED]) + 1e-9))
            place = place + step[:3]
            waves = replace(
                waves,
                speed_mps=waves.speed_mps * np.exp(step[LOG_SPEED]),
                dispersion=float(np.clip(waves.dispersion + step[DISPERSION], 0, _MOST_DISPERSION)),
            )
            if size_rad < _SETTLED_RAD:
                break
    steered = _steered(spectra, aperture, place, waves)
    coherences, sigmas = np.transpose([_coherence(spectra, steered, lag, aperture) for lag in lags])
    covariance = np.zeros((5, 5))
    covariance[np.ix_(free, free)] = _inverse(curvature / total, free, place, 1.0) * _PHASE_ERROR_RAD**2
    of_range = _slopes(aperture, place)[aperture.ranges(cartesian(place)).argmin(), :3]
    return Fit(
        place=place,
        waves=waves,
        sigmas=sigmas.sum() / np.sqrt(len(lags)),
        persistence=coherences[1] / max(coherences[0], 1e-6),
        range_error_m=np.sqrt(of_range @ covariance[:3, :3] @ of_range),
        speed_error=np.sqrt(covariance[LOG_SPEED, LOG_SPEED]),
    )


def coherence_with(spectra: Spectra, aperture: Aperture, fit: Fit) -> float:
    """Of other spectra of the same window."""
    shortest = pair_lag(aperture, fit.waves.speed_mps / fit.waves.reference_hz)
    steered = _steered(spectra, aperture, fit.place, fit.waves)
    return _coherence(spectra, steered, max(shortest, aperture.independent_lag), aperture)[0]


def _steered(spectra: Spectra, aperture: Aperture, place: np.ndarray, waves: Waves) -> np.ndarray:
    ranges_m = aperture.ranges(cartesian(place))
    further_m = (ranges_m - ranges_m.min()).astype(np.float32)
    phase = np.outer(further_m, waves.wavenumbers(spectra.frequency_hz).astype(np.float32))
    turn = np.empty(phase.shape, np.complex64)
    np.cos(phase, out=turn.real)
    np.sin(phase, out=turn.imag)
    return spectra.values * turn


def _normal_equations(
    spectra: Spectra, aperture: Aperture, place: np.ndarray, waves: Waves, lags: list[int]
) -> tuple[np.ndarray, np.ndarray, float]:
    """The gradient of J (5,), its negative Hessian (5, 5) to first order, and the weight that they sum over."""
    steered = _steered(spectra, aperture, place, waves)
    wavenumber = waves.wavenumbers(spectra.frequency_hz)
    # The model's phase changes with each parameter as one of these two functions of frequency.
    shapes = np.column_stack([wavenumber, wavenumber * np.log(spectra.frequency_hz / waves.reference_hz)])
    shape_of = [0, 0, 0, 0, 1]
    moments = ((shapes.T * spectra.shares) @ shapes)[np.ix_(shape_of, shape_of)]
    sums = np.column_stack([shapes, np.ones(len(shapes))]).astype(np.complex64)
    slopes = _slopes(aperture, place)

    gradient = np.zeros(5)
    curvature = np.zeros((5, 5))
    total = 1e-12
    for lag in lags:
        pairs = (steered[lag:] * steered[:-lag].conj()) @ sums
        weight = spectra.pair_weights(lag)
        # The modulus, since the real part is negative far from the peak and would turn the step round.
        firmness = weight * np.abs(pairs[:, 2])
        change = slopes[lag:] - slopes[:-lag]
        gradient -= (weight[:, None] * change * pairs[:, shape_of].imag).sum(axis=0)
        curvature += (change.T * firmness) @ change * moments
        total += firmness.sum()
    return gradient, curvature, total


def _slopes(aperture: Aperture, place: np.ndarray) -> np.ndarray:
    """(n_channels, 5): the change of the model's phase with each parameter, over its function of frequency."""
    position = cartesian(place)
    ranges_m = aperture.ranges(position)
    toward = (position - aperture.points) / ranges_m[:, None]
    outward = np.array([0, np.cos(place[ANGLE]), np.sin(place[ANGLE])])
    around = np.array([0, -position[2], position[1]])
    return np.column_stack([toward[:, 0], toward @ outward, toward @ around, -ranges_m, ranges_m])


def _inverse(curvature: np.ndarray, free: list[int], place: np.ndarray, total: float) -> np.ndarray:
    """A weak prior keeps still what the data do not tell, such as the angle about a nearly straight cable."""
    size_m = 2 * abs(place[RADIUS]) + 50
    scales = np.array([size_m, size_m, 1.0, 2.0, 0.5])
    prior = np.diag(total * (_PHASE_ERROR_RAD / scales) ** 2)
    return np.linalg.inv((curvature + prior)[np.ix_(free, free)])


def _coherence(spectra: Spectra, steered: np.ndarray, lag: int, aperture: Aperture) -> tuple[float, float]:
    """The correlation of the loud channels, and its significance over all of them."""
    products = (steered[lag:] * steered[:-lag].conj()).real
    correlation = products.sum(axis=1)
    loud = np.sqrt(spectra.loudness[lag:] * spectra.loudness[:-lag])
    weight = spectra.pair_weights(lag)
    # Neighbouring pairs share noise through their gauges.
    noise = np.sqrt(weight**2 @ (products**2).sum(axis=1) * aperture.independent_lag)
    return float(loud @ correlation / (loud.sum() or 1)), float(weight @ correlation / (noise or 1))
