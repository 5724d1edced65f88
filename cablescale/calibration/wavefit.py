"""Fit the damped wave equation and the instrument noise to a measured spectrum.

    power(k, w) = forcing(k) colour(w) / |wave operator(k, w)|^2  +  noise(k) noise colour(w)

The four unknown curves are piecewise linear in the logarithm. The misfit of the log power is the large-sample form of
the Whittle likelihood; a Cauchy loss keeps swell and tones from pulling at it.
"""

from typing import NamedTuple

import numpy as np

from cablescale.calibration.spectrum import Spectrum
from cablescale.filtering.steady import WAVENUMBERS, Waves

MODEL_ERROR = 0.12  # in log power: no bin is trusted beyond this, however well it is measured
MIN_EXPLAINED = 0.5  # of the structure that noise alone cannot account for; swell and microseism can mimic less
MIN_EVIDENCE = 40.0  # drop in misfit, in units like chi-square
COURANT_RANGE = (0.004, 8.0)
K_KNOTS = np.pi * np.array([0, 0.06, 0.15, 0.3, 0.5, 0.75, 1])
FORCING_KNOTS = 5
NOISE_KNOTS = 10
SLOPE_STEP = 1e-4  # in a physical parameter
PHYSICAL = 3  # leading parameters: log Courant number, log damping, dispersion
CAUCHY = 4  # the loss of a residual of e standard errors is CAUCHY ln(1 + e^2 / CAUCHY)
DAMPING_RANGE = (1e-4, 3)  # per sample
CURVE_PENALTIES = (1.0, 3.0, 1.0, 0.5)  # on the squared slopes: the forcing's in k and in omega, then the noise's
SAMPLING_SHARE = 0.8  # of the misfit that sampling error is expected to give, which nothing could explain
LEAST_COURANT = 1.5 * COURANT_RANGE[0]  # under it nothing travels: it is just coloured noise

# The starts of the fit.
NO_WAVES = -60  # added to the log power of the waves
START_DISPERSION = 0.4
START_DAMPING = 0.05  # of the Courant number
DIFFUSIVE = Waves(0.05, 0.3)
TRIED_SPEEDS = 120
DISTINCT_SPEED = 0.5  # in the logarithm
RIDGE_QUANTILE = 0.9  # of the transfer function, over which the waves set the power
NOISE_QUANTILE = 0.25  # of the power over the wavenumbers

# Levenberg-Marquardt.
NOISE_ROUNDS = 8
TRIAL_ROUNDS = 10
FINAL_ROUNDS = 30
ATTEMPTS = 6  # in a round
MARQUARDT_START = 1e-3
MARQUARDT_DOWN = 5
MARQUARDT_UP = 8
TOLERANCE = 5e-4  # of the misfit
PINNED = 1e18  # the curvature that keeps a parameter at its bound


class WaveFit(NamedTuple):
    waves: Waves
    q: np.ndarray  # the variance of the process noise, at WAVENUMBERS
    r: np.ndarray  # and of the measurement noise
    explained: float  # share of the misfit of noise alone, beyond sampling error, that the waves remove
    is_significant: bool


def fit_waves(spectrum: Spectrum, gauge_channels: float, is_rate: bool, courant: float | None = None) -> WaveFit:
    """The best of a few starts, in units of channels and samples. A given Courant number is held."""
    model = _Model(spectrum, gauge_channels, is_rate, courant)
    noise_only = model.descend(model.start(Waves(1.0, 1.0), strength=NO_WAVES), NOISE_ROUNDS)
    ridges = [courant] if courant else _ridges(spectrum, noise_only.residual)
    starts = [Waves(speed, speed * START_DAMPING, START_DISPERSION) for speed in ridges]
    starts.append(Waves(courant or DIFFUSIVE.courant, DIFFUSIVE.damping))
    tried = [model.descend(model.start(waves), TRIAL_ROUNDS) for waves in starts]
    best = model.descend(min(tried, key=lambda point: point.misfit), FINAL_ROUNDS)

    waves = _waves(best.parameters)
    evidence = noise_only.misfit - best.misfit
    sampling = float(np.log1p((spectrum.error / model.error) ** 2 / CAUCHY).sum() * CAUCHY)
    explicable = max(noise_only.misfit - SAMPLING_SHARE * sampling, 1e-9)
    explained = float(np.clip(evidence / explicable, 0, 1))
    is_significant = explained >= MIN_EXPLAINED and evidence >= MIN_EVIDENCE and waves.courant > LEAST_COURANT
    return WaveFit(waves, *model.noise_levels(best.parameters), explained, is_significant)


def _waves(parameters: np.ndarray) -> Waves:
    return Waves(float(np.exp(parameters[0])), float(np.exp(parameters[1])), float(parameters[2]))


def _ridges(spectrum: Spectrum, residual: np.ndarray) -> list[float]:
    """The two speeds along whose dispersion curves the power stands highest over separable noise."""
    speeds = np.geomspace(*COURANT_RANGE, TRIED_SPEEDS)
    omega = Waves(1.0, 0.0, START_DISPERSION).frequency(spectrum.k)[:, None] * speeds
    along = sum(np.interp(at, spectrum.omega, row, 0, 0) for at, row in zip(omega, residual, strict=True))
    first = speeds[np.argmax(along)]
    is_distinct = abs(np.log(speeds / first)) > DISTINCT_SPEED
    return [first, speeds[np.argmax(np.where(is_distinct, along, -np.inf))]]


def _hats(at: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """(..., knot): the basis of the piecewise linear curves with these knots."""
    return np.stack([np.interp(at, knots, unit) for unit in np.eye(len(knots))], -1)


class _Point(NamedTuple):
    """The model at one set of parameters. Arrays are (k, omega)."""

    parameters: np.ndarray
    transfer: np.ndarray
    share: np.ndarray  # of the power, that the waves make
    residual: np.ndarray  # of the log power
    misfit: float


class _Model:
    """The parameters are the physical ones, then the forcing's knots in k and in omega, then the noise's."""

    def __init__(self, spectrum: Spectrum, gauge_channels: float, is_rate: bool, courant: float | None) -> None:
        self.spectrum = spectrum
        self.gauge_channels = gauge_channels
        self.error = np.hypot(spectrum.error, MODEL_ERROR)
        courant_range = (courant, courant) if courant else COURANT_RANGE
        self.bounds = np.array([np.log(courant_range), np.log(DAMPING_RANGE), [0, 1]]).T  # (lower or upper, physical)
        # (knot, bin), with the bins of the spectrum in one row.
        self.forcing_basis, self.noise_basis = (
            self.basis(spectrum.k[:, None], spectrum.omega, knots).reshape(self.error.size, -1).T.copy()
            for knots in (FORCING_KNOTS, NOISE_KNOTS)
        )
        self.split = PHYSICAL + len(K_KNOTS) + FORCING_KNOTS
        self.sine_squared = np.sin(spectrum.omega) ** 2
        self.versine = 1 - np.cos(spectrum.omega)
        self.drive = self.white_forcing(spectrum.k)[:, None] * (2 * self.versine if is_rate else 1)
        # Weak priors: the forcing is near white, and no curve bends without need.
        sizes = (len(K_KNOTS), FORCING_KNOTS, len(K_KNOTS), NOISE_KNOTS)
        self.prior = np.eye(PHYSICAL + sum(sizes)) * 1e-6
        for first, size, penalty in zip(np.cumsum((PHYSICAL, *sizes)), sizes, CURVE_PENALTIES, strict=False):
            slopes = np.diff(np.eye(size), axis=0)
            self.prior[first : first + size, first : first + size] += penalty * slopes.T @ slopes

    def basis(self, k: np.ndarray, omega: np.ndarray, knots: int) -> np.ndarray:
        """(..., knot): the knots in k, then so many that are evenly spaced in the logarithm of omega."""
        k, omega = np.broadcast_arrays(k, omega)
        in_time = np.log(np.geomspace(self.spectrum.omega[0], self.spectrum.omega[-1], knots))
        return np.concatenate([_hats(k, K_KNOTS), _hats(np.log(omega), in_time)], -1)

    def white_forcing(self, k: np.ndarray) -> np.ndarray:
        """The strain that independent forces make, seen through the gauge."""
        gauge = np.sinc(k * self.gauge_channels / (2 * np.pi)) / np.sinc(k / (2 * np.pi))
        return 4 * np.sin(k / 2) ** 2 * (gauge**2 + 1e-3 if self.gauge_channels > 1 else 1)

    def transfer(self, waves: Waves) -> np.ndarray:
        """(k, omega): the power that white forces make, with a sharp ridge blurred as the bins blur it.

        Without the blur, and with a = exp(-damping), it is

            drive / ((stiffness(k) - (1 + a) (1 - cos w))^2 + (1 - a)^2 sin^2 w)
        """
        k = self.spectrum.k
        retention = np.exp(-waves.damping)
        speed = (waves.frequency(k + 1e-3) - waves.frequency(k)) * 1e3
        # The ridge's own width and the blur add in squares.
        squared_width = ((speed * self.spectrum.k_width) ** 2 + (1 - retention) ** 2)[:, None]
        squared_width = squared_width + self.spectrum.omega_width**2
        widening = np.sqrt(squared_width) / (1 - retention)
        friction = squared_width * self.sine_squared
        operator = (waves.stiffness(k)[:, None] - (1 + retention) * self.versine) ** 2 + friction
        share = friction / operator
        return self.drive * (1 + 2 * (widening - 1) * share * share * share) / operator

    def start(self, waves: Waves, strength: float = 0.0) -> _Point:
        log_power = self.spectrum.log_power
        transfer = np.log(self.transfer(waves))
        strongest = transfer >= np.quantile(transfer, RIDGE_QUANTILE)
        parameters = np.zeros(len(self.prior))
        parameters[:PHYSICAL] = np.log(waves.courant), np.log(waves.damping), waves.dispersion
        parameters[PHYSICAL : PHYSICAL + len(K_KNOTS)] = np.median((log_power - transfer)[strongest]) + strength
        floor = np.quantile(log_power, NOISE_QUANTILE, axis=0)
        colours = self.noise_basis[-NOISE_KNOTS:, : len(floor)].T
        parameters[-NOISE_KNOTS:] = np.linalg.lstsq(colours, floor, rcond=0.05)[0]
        return self.at(parameters)

    def at(self, parameters: np.ndarray) -> _Point:
        shape = self.error.shape
        transfer = self.transfer(_waves(parameters))
        waves = transfer * np.exp(parameters[PHYSICAL : self.split] @ self.forcing_basis).reshape(shape)
        power = waves + np.exp(parameters[self.split :] @ self.noise_basis).reshape(shape)
        residual = self.spectrum.log_power - np.log(power)
        loss = CAUCHY * np.log(1 + (residual / self.error) ** 2 / CAUCHY).sum()
        misfit = loss + parameters @ self.prior @ parameters
        return _Point(parameters, transfer, waves / power, residual, float(misfit))

    def weighted_jacobian(self, point: _Point, weight: np.ndarray) -> np.ndarray:
        """(parameter, bin): the slopes of the log power, times each bin's weight."""
        jacobian = np.empty((len(point.parameters), weight.size))
        of_waves = point.share.ravel() * weight
        for index, unit in enumerate(np.eye(PHYSICAL)):
            nearby = self.transfer(_waves(point.parameters[:PHYSICAL] + SLOPE_STEP * unit))
            jacobian[index] = (nearby / point.transfer - 1).ravel() * of_waves / SLOPE_STEP
        np.multiply(self.forcing_basis, of_waves, out=jacobian[PHYSICAL : self.split])
        np.multiply(self.noise_basis, weight - of_waves, out=jacobian[self.split :])
        return jacobian

    def descend(self, point: _Point, rounds: int) -> _Point:
        """Levenberg-Marquardt on iteratively reweighted least squares; faster here than a general solver's SVD."""
        marquardt = MARQUARDT_START
        for _ in range(rounds):
            weight = 1 / np.sqrt(self.error**2 + point.residual**2 / CAUCHY).ravel()
            jacobian = self.weighted_jacobian(point, weight)
            normal = jacobian @ jacobian.T + self.prior
            slope = jacobian @ (weight * point.residual.ravel()) - self.prior @ point.parameters
            at = point.parameters[:PHYSICAL]
            push = slope[:PHYSICAL]
            at_lower = (at <= self.bounds[0]) & (push < 0)
            at_upper = (at >= self.bounds[1]) & (push > 0)
            pinned = np.flatnonzero(at_lower | at_upper)
            normal[pinned, pinned] = PINNED
            for _attempt in range(ATTEMPTS):
                damped = normal + marquardt * np.diag(np.diag(normal) + 1)
                parameters = point.parameters + np.linalg.solve(damped, slope)
                parameters[:PHYSICAL] = parameters[:PHYSICAL].clip(*self.bounds)
                trial = self.at(parameters)
                gain = point.misfit - trial.misfit
                if gain > 0:
                    point = trial
                    marquardt /= MARQUARDT_DOWN
                    break
                marquardt *= MARQUARDT_UP
            if not gain > TOLERANCE * point.misfit:
                break
        return point

    def noise_levels(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """White stand-ins for the filter: the forcing at the ridge, and the noise as a predictor would leave it."""
        omega = self.spectrum.omega
        ridge = _waves(parameters).frequency(WAVENUMBERS).clip(omega[0], omega[-1])
        forcing = self.basis(WAVENUMBERS, ridge, FORCING_KNOTS) @ parameters[PHYSICAL : self.split]
        everywhere = np.linspace(omega[0], omega[-1], 32)
        noise = self.basis(WAVENUMBERS[:, None], everywhere, NOISE_KNOTS) @ parameters[self.split :]
        r = np.exp(noise.mean(1)) + 1e-8
        return np.clip(self.white_forcing(WAVENUMBERS) * np.exp(forcing), 1e-14 * r, 1e6 * r), r
