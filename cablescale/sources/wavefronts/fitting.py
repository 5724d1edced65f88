"""Fit one window with a point source, by the phases between pairs of channels.

With U the spectra, R the ranges from the source and k the wavenumber, it maximises the steered cross-power

    J = sum over pairs (i, j) of  w_ij Re sum over f of  U_j conj U_i exp(i k(f) (R_j - R_i))
    k(f) = 2 pi f / c  (f / f0)^p

by Gauss-Newton steps. p is 0 in water, and positive where higher frequencies are slower, as along a seabed. The pairs
grow from about a wavelength to many. Where a cable strays from its route, or echoes interfere, the long pairs lose
their coherence and with it their say, while a beam over the whole aperture would fall apart.

The five parameters are the source's place (x, radius, angle), log c and p. A lag is j - i, in channels.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cablescale.sources.wavefronts.aperture import Aperture, cartesian
from cablescale.sources.wavefronts.search import pair_lag
from cablescale.sources.wavefronts.spectra import Spectra

_LAG_FACTORS = (1, 3, 8)  # of the shortest pairs that share no noise, at each stage
_MOST_STEPS = 6  # of a stage
_LONGEST_STEP_RAD = 0.7  # rms over the pairs, so that a step stays on its own peak
_LONGEST_LOG_SPEED_STEP = 0.2
_SETTLED_RAD = 0.03
_MOST_DISPERSION = 0.7
_PHASE_ERROR_RAD = 0.05  # that all pairs share, since no cable is known exactly. It outweighs the noise

X, RADIUS, ANGLE, LOG_SPEED, DISPERSION = range(5)

# The phase changes with each parameter in proportion to one of two functions of frequency: k, or k log(f / f0).
_FUNCTION_OF_PARAMETER = np.array([0, 0, 0, 0, 1])


@dataclass(frozen=True)
class Waves:
    """A dispersion relation: the phase speed is c (f / f0)^-p."""

    speed_mps: float  # c
    reference_hz: float  # f0
    dispersion: float = 0.0  # p

    def wavenumbers(self, frequency_hz: np.ndarray) -> np.ndarray:
        """k(f), in rad/m."""
        return 2 * np.pi * frequency_hz / self.speed_mps * (frequency_hz / self.reference_hz) ** self.dispersion

    def speed_at(self, frequency_hz: float) -> float:
        """The phase speed, in m/s."""
        return float(self.speed_mps * (frequency_hz / self.reference_hz) ** -self.dispersion)


class Fit(NamedTuple):
    place: np.ndarray  # (x, radius, angle)
    waves: Waves
    sigmas: float  # how far the coherence of the steered pairs is beyond what noise gives
    persistence: float  # the coherence of pairs a few wavelengths long, over that of the shortest
    range_error_m: float
    speed_error: float  # relative


def fit_window(spectra: Spectra, aperture: Aperture, place: np.ndarray, waves: Waves, free_waves: bool) -> Fit:
    """Maximise J, from a start that is right to a fraction of a wavelength over the shortest pairs.

    Parameters
    ----------
    place : (3,) the start: x and radius in metres, and the angle in radians.
    waves : the start for c and p or, without `free_waves`, their fixed values.
    """
    free = _free_parameters(aperture, free_waves)
    free_block = np.ix_(free, free)
    stages = _stages(spectra, aperture, waves)
    for lags in stages:
        pairs = _Pairs.of(spectra, lags)
        for _ in range(_MOST_STEPS):
            gradient, hessian = _normal_equations(spectra, aperture, place, waves, pairs)
            step = np.zeros(5)
            step[free] = np.linalg.solve((hessian + _prior(place))[free_block], gradient[free])
            size_rad = np.sqrt(step @ hessian @ step)
            place, waves = _stepped(place, waves, step, size_rad)
            if size_rad < _SETTLED_RAD:
                break

    covariance = np.zeros((5, 5))
    covariance[free_block] = np.linalg.inv((hessian + _prior(place))[free_block]) * _PHASE_ERROR_RAD**2
    ranges_m, derivatives = _ranges_and_derivatives(aperture, place)
    range_gradient = derivatives[ranges_m.argmin(), :3]

    steered = _steered(spectra, ranges_m, waves.wavenumbers(spectra.frequency_hz))
    coherences, sigmas = np.transpose([_coherence(spectra, steered, lag, aperture) for lag in stages[-1]])
    return Fit(
        place=place,
        waves=waves,
        sigmas=sigmas.sum() / np.sqrt(len(sigmas)),
        persistence=coherences[1] / max(coherences[0], 1e-6),
        range_error_m=np.sqrt(range_gradient @ covariance[:3, :3] @ range_gradient),
        speed_error=np.sqrt(covariance[LOG_SPEED, LOG_SPEED]),
    )


def coherence_with(spectra: Spectra, aperture: Aperture, fit: Fit) -> float:
    """The coherence that a fit's wavefront has in other spectra of the same window, over the shortest pairs."""
    shortest = pair_lag(aperture, fit.waves.speed_mps / fit.waves.reference_hz)
    ranges_m = aperture.ranges(cartesian(fit.place))
    steered = _steered(spectra, ranges_m, fit.waves.wavenumbers(spectra.frequency_hz))
    coherence, _ = _coherence(spectra, steered, max(shortest, aperture.gauge_channels), aperture)
    return coherence


class _Pairs(NamedTuple):
    """All pairs of channels (i, j) at some lags, lag by lag. The arrays are (n_pairs,)."""

    lags: list[int]
    first: np.ndarray  # i
    second: np.ndarray  # j
    weight: np.ndarray  # w

    @classmethod
    def of(cls, spectra: Spectra, lags: list[int]) -> "_Pairs":
        channels = np.arange(len(spectra.values))
        first = np.concatenate([channels[:-lag] for lag in lags])
        second = np.concatenate([channels[lag:] for lag in lags])
        return cls(lags, first, second, np.concatenate([spectra.pair_weights(lag) for lag in lags]))


def _free_parameters(aperture: Aperture, free_waves: bool) -> np.ndarray:
    free = [X, RADIUS]
    if not aperture.is_straight:
        free.append(ANGLE)
    if free_waves:
        free += [LOG_SPEED, DISPERSION]
    return np.array(free)


def _stages(spectra: Spectra, aperture: Aperture, waves: Waves) -> list[list[int]]:
    """The lags of each stage. The last has all those that are longer than a gauge."""
    speed_mps = waves.speed_at(spectra.centre_hz)
    shortest = pair_lag(aperture, speed_mps / spectra.centre_hz)
    independent = max(shortest, aperture.gauge_channels)
    # The two channels of a pair must hear the same part of the signal.
    longest = min(len(aperture.points) // 3, int(speed_mps * spectra.duration_s / 6 / aperture.spacing_m))
    longest = max(longest, 2 * independent)
    lags = sorted({min(factor * independent, longest) for factor in _LAG_FACTORS})
    stages = [lags[: count + 1] for count in range(len(lags))]
    if shortest < independent:
        stages.insert(0, [shortest])
    return stages


def _stepped(place: np.ndarray, waves: Waves, step: np.ndarray, size_rad: float) -> tuple[np.ndarray, Waves]:
    """The parameters after a step (5,), which is shortened to the trust region."""
    phase_limit = _LONGEST_STEP_RAD / (size_rad + 1e-9)
    speed_limit = _LONGEST_LOG_SPEED_STEP / (abs(step[LOG_SPEED]) + 1e-9)
    step = step * min(1, phase_limit, speed_limit)
    speed_mps = waves.speed_mps * np.exp(step[LOG_SPEED])
    dispersion = min(max(waves.dispersion + step[DISPERSION], 0.0), _MOST_DISPERSION)
    return place + step[:3], Waves(speed_mps, waves.reference_hz, float(dispersion))


def _steered(spectra: Spectra, ranges_m: np.ndarray, wavenumber: np.ndarray) -> np.ndarray:
    """(n_channels, n_frequencies): U exp(i k (R - min R)), in which the source's waves are in phase."""
    further_m = (ranges_m - ranges_m.min()).astype(np.float32)
    phase = further_m[:, None] * wavenumber.astype(np.float32)
    steered = np.empty(phase.shape, np.complex64)
    np.cos(phase, out=steered.real)  # far faster than a complex exp
    np.sin(phase, out=steered.imag)
    steered *= spectra.values
    return steered


def _normal_equations(
    spectra: Spectra, aperture: Aperture, place: np.ndarray, waves: Waves, pairs: _Pairs
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of J (5,) and its negative Gauss-Newton Hessian (5, 5), both over the sum of w |S|.

    Let a pair's steered cross-spectrum be s(f), with the sum S. Its phase has the derivative d_a g_a(f) with respect
    to parameter a, where g_a is a function of frequency and d_a differs from pair to pair. Then

        gradient_a  = - sum over pairs of  w d_a Im sum over f of  g_a s
        hessian_ab  =   sum over pairs of  w |S| d_a d_b  mean over f of  g_a g_b

    The mean is weighted by power. |S| stands for Re S, which is negative far from the peak and would turn the step
    round. So step @ hessian @ step is the mean square change of phase, in rad^2.
    """
    ranges_m, derivatives = _ranges_and_derivatives(aperture, place)
    wavenumber = waves.wavenumbers(spectra.frequency_hz)
    functions = np.array([wavenumber, wavenumber * np.log(spectra.frequency_hz / waves.reference_hz)])
    of_parameter = functions[_FUNCTION_OF_PARAMETER]
    moments = (of_parameter * spectra.power_shares) @ of_parameter.T

    steered = _steered(spectra, ranges_m, wavenumber)
    conjugate = steered.conj()
    summed_with = np.ones((len(wavenumber), 3), np.complex64)  # the two functions, and 1 for S
    summed_with[:, :2] = functions.T
    sums = np.concatenate([(steered[lag:] * conjugate[:-lag]) @ summed_with for lag in pairs.lags])

    strength = pairs.weight * np.abs(sums[:, 2])
    total = strength.sum() + 1e-12
    of_pair = derivatives[pairs.second] - derivatives[pairs.first]
    gradient = -pairs.weight @ (of_pair * sums.imag[:, _FUNCTION_OF_PARAMETER])
    hessian = (of_pair.T * strength) @ of_pair * moments
    return gradient / total, hessian / total


def _ranges_and_derivatives(aperture: Aperture, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R (n_channels,) in metres, and the derivatives of the phase k R over their functions of frequency.

    Those are (n_channels, 5): dR/dx, dR/d radius, dR/d angle, -R for log c, and R for p.
    """
    position = cartesian(place)
    ranges_m = aperture.ranges(position)
    _, y, z = position
    angle = place[ANGLE]
    position_by_place = np.array([[1, 0, 0], [0, math.cos(angle), -z], [0, math.sin(angle), y]])
    derivatives = np.empty((len(ranges_m), 5))
    derivatives[:, :3] = (position - aperture.points) @ position_by_place / ranges_m[:, None]
    derivatives[:, LOG_SPEED] = -ranges_m
    derivatives[:, DISPERSION] = ranges_m
    return ranges_m, derivatives


def _prior(place: np.ndarray) -> np.ndarray:
    """(5, 5), added to the Hessian. It holds what the data do not tell, such as the angle about a straight cable."""
    size_m = 2 * abs(place[RADIUS]) + 50
    standard_deviations = np.array([size_m, size_m, 1.0, 2.0, 0.5])
    return np.diag((_PHASE_ERROR_RAD / standard_deviations) ** 2)


def _coherence(spectra: Spectra, steered: np.ndarray, lag: int, aperture: Aperture) -> tuple[float, float]:
    """The coherence of the loud channels, from -1 to 1, and its significance over all channels, in sigmas.

    With s the steered cross-spectrum of a pair, r = Re sum over f of s, and L the loudness:

        coherence    = mean of r, weighted by sqrt(L_i L_j)
        significance = sum of w r / sqrt(n sum of w^2 (Re s)^2)

    n is the number of channels in a gauge, through which neighbouring pairs share noise.
    """
    products = (steered[lag:] * steered[:-lag].conj()).real
    correlation = products.sum(axis=1)
    loudness = np.sqrt(spectra.loudness[lag:] * spectra.loudness[:-lag])
    weight = spectra.pair_weights(lag)
    noise = np.sqrt(weight**2 @ (products**2).sum(axis=1) * aperture.gauge_channels)
    coherence = loudness @ correlation / (loudness.sum() or 1)
    significance = weight @ correlation / (noise or 1)
    return float(coherence), float(significance)
