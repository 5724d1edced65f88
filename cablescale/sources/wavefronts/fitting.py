"""Fit one window with a point source, by the phases between pairs of channels.

With U the spectra, R the ranges from the source and k the wavenumber, it maximises the steered cross-power

    J = sum over pairs (i, j) of  w_ij Re sum over f of  U_j conj U_i exp(i k(f) (R_j - R_i))
    k(f) = 2 pi f / c  (f / f0)^p

by Gauss-Newton steps. p is 0 in water, and positive where higher frequencies are slower, as along a seabed. The pairs
grow from about a wavelength to many. Where a cable strays from its route, or echoes interfere, the long pairs lose
their coherence and with it their say, while a beam over the whole aperture would fall apart.

The five parameters are the source's place (x, radius, angle), log c and p. A lag is j - i, in channels.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cablescale.sources.wavefronts import kernels
from cablescale.sources.wavefronts.aperture import Aperture
from cablescale.sources.wavefronts.kernels import ANGLE, DISPERSION, LOG_SPEED, PARAMETERS, RADIUS, X
from cablescale.sources.wavefronts.search import pair_lag
from cablescale.sources.wavefronts.spectra import Spectra

_LAG_FACTORS = (1, 3, 8)  # of the shortest pairs that share no noise, at each stage
_MOST_STEPS = 6  # of a stage
_LONGEST_STEP_RAD = 0.7  # rms over the pairs, so that a step stays on its own peak
_LONGEST_LOG_SPEED_STEP = 0.2
_SETTLED_RAD = 0.03
_MOST_DISPERSION = 0.7
_PHASE_ERROR_RAD = 0.05  # that all pairs share, since no cable is known exactly. It outweighs the noise

# The phase changes with each parameter in proportion to one of two functions of frequency: k, or k log(f / f0).
_FUNCTION_OF_PARAMETER = np.array([0, 0, 0, 0, 1])
_FUNCTIONS_OF_HESSIAN = np.ix_(_FUNCTION_OF_PARAMETER, _FUNCTION_OF_PARAMETER)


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
    steered = SteeredSpectra(spectra, aperture)
    for lags in stages:
        for _ in range(_MOST_STEPS):
            steered.aim(place, waves)
            gradient, hessian = steered.normal_equations(lags)
            step = np.zeros(PARAMETERS)
            step[free] = np.linalg.solve((hessian + _prior(place))[free_block], gradient[free])
            size_rad = np.sqrt(step @ hessian @ step)
            place, waves = _stepped(place, waves, step, size_rad)
            if size_rad < _SETTLED_RAD:
                break

    covariance = np.zeros((PARAMETERS, PARAMETERS))
    covariance[free_block] = np.linalg.inv((hessian + _prior(place))[free_block]) * _PHASE_ERROR_RAD**2
    steered.aim(place, waves)
    range_gradient = steered.derivatives[steered.ranges_m.argmin(), :3]
    coherences, sigmas = np.transpose([steered.coherence(lag) for lag in stages[-1]])
    return Fit(
        place=place,
        waves=waves,
        sigmas=sigmas.sum() / np.sqrt(len(sigmas)),
        persistence=coherences[1] / max(coherences[0], 1e-6),
        range_error_m=float(np.sqrt(range_gradient @ covariance[:3, :3] @ range_gradient)),
        speed_error=np.sqrt(covariance[LOG_SPEED, LOG_SPEED]),
    )


def coherence_with(spectra: Spectra, aperture: Aperture, fit: Fit) -> float:
    """The coherence that a fit's wavefront has in other spectra of the same window, over the shortest pairs."""
    shortest = pair_lag(aperture, fit.waves.speed_mps / fit.waves.reference_hz)
    steered = SteeredSpectra(spectra, aperture)
    steered.aim(fit.place, fit.waves)
    coherence, _ = steered.coherence(max(shortest, aperture.gauge_channels))
    return coherence


class SteeredSpectra:
    """U exp(i k (R - min R)), in which the waves of the source that it is aimed at are in phase on all channels."""

    def __init__(self, spectra: Spectra, aperture: Aperture) -> None:
        channels, frequencies = spectra.values.shape
        if channels != len(aperture.points):
            raise ValueError("the spectra are not those of the aperture")  # the kernels check no bounds
        self.ranges_m = np.empty(channels)
        self.derivatives = np.empty((channels, PARAMETERS))
        self._spectra = spectra
        self._gauge_channels = aperture.gauge_channels
        self._points = np.array(aperture.points, float, order="C")
        self._steered = kernels.frequency_rows((2, channels), frequencies)
        self._functions = kernels.frequency_rows((2,), frequencies)  # k, and k log(f / f0)
        self._moments = np.zeros((PARAMETERS, PARAMETERS))
        self._waves: Waves | None = None

    def aim(self, place: np.ndarray, waves: Waves) -> None:
        if waves != self._waves:
            frequency_hz = self._spectra.frequency_hz
            wavenumber = waves.wavenumbers(frequency_hz)
            functions = np.array([wavenumber, wavenumber * np.log(frequency_hz / waves.reference_hz)])
            self._functions[:, : len(frequency_hz)] = functions
            self._moments = ((functions * self._spectra.power_shares) @ functions.T)[_FUNCTIONS_OF_HESSIAN]
            self._waves = waves
        kernels.ranges_and_derivatives(self._points, place, self.ranges_m, self.derivatives)
        kernels.steer(self._spectra.planes, self.ranges_m - self.ranges_m.min(), self._functions, self._steered)

    def normal_equations(self, lags: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of J (5,) and its negative Gauss-Newton Hessian (5, 5), both over the sum of w |S|.

        Let a pair's steered cross-spectrum be s(f), with the sum S. Its phase has the derivative d_a g_a(f) with
        respect to parameter a, where g_a is a function of frequency and d_a differs from pair to pair. Then

            gradient_a  = - sum over pairs of  w d_a Im sum over f of  g_a s
            hessian_ab  =   sum over pairs of  w |S| d_a d_b  mean over f of  g_a g_b

        The mean is weighted by power. |S| stands for Re S, which is negative far from the peak and would turn the step
        round. So step @ hessian @ step is the mean square change of phase, in rad^2.
        """
        gradient = np.zeros(PARAMETERS)
        hessian = np.zeros((PARAMETERS, PARAMETERS))
        total = 1e-12
        for lag in lags:
            weights = self._spectra.pair_weights(lag)
            total += kernels.add_pairs(
                self._steered, self._functions, self.derivatives, weights, lag, gradient, hessian
            )
        return gradient / total, hessian * self._moments / total

    def coherence(self, lag: int) -> tuple[float, float]:
        """The coherence of the loud channels, from -1 to 1, and its significance over all channels, in sigmas.

        With s the steered cross-spectrum of a pair, r = Re sum over f of s, and L the loudness:

            coherence    = mean of r, weighted by sqrt(L_i L_j)
            significance = sum of w r / sqrt(n sum of w^2 (Re s)^2)

        n is the number of channels in a gauge, through which neighbouring pairs share noise.
        """
        weights = self._spectra.pair_weights(lag)
        correlations = np.empty(len(weights))
        squares = np.empty(len(weights))
        kernels.correlate_pairs(self._steered, lag, correlations, squares)
        loudness = np.sqrt(self._spectra.loudness[lag:] * self._spectra.loudness[:-lag])
        noise = np.sqrt(weights**2 @ squares * self._gauge_channels)
        coherence = loudness @ correlations / (loudness.sum() or 1)
        significance = weights @ correlations / (noise or 1)
        return float(coherence), float(significance)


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


def _prior(place: np.ndarray) -> np.ndarray:
    """(5, 5), added to the Hessian. It holds what the data do not tell, such as the angle about a straight cable."""
    size_m = 2 * abs(place[RADIUS]) + 50
    standard_deviations = np.array([size_m, size_m, 1.0, 2.0, 0.5])
    return np.diag((_PHASE_ERROR_RAD / standard_deviations) ** 2)
