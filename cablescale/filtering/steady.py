"""The steady-state Kalman gain of a uniform cable, as short symmetric stencils.

The state is the strain s at each channel and its change u over one sample. Averaging over the gauge commutes with the
wave equation, so s is the gauge-averaged strain and the gauge appears only in the spectrum of the forcing:

    u' = retention u - stiffness * s + w        s' = s + u'        y = s + v   (strain rate: y = u + v)

where * is convolution along the cable. Each wavenumber is then a 2 x 2 system with its own Riccati equation.
"""

from typing import NamedTuple

import numpy as np

WAVENUMBERS = (np.arange(128) + 0.5) * np.pi / 128  # radians per channel
HALF_WIDTHS = (3, 5, 8, 12, 16)
ACCEPTED_LOSS = 0.01  # in innovation variance, against the unbanded gain
MEMORY_S = 1.0  # the strain gain is kept high enough to forget an offset in about this time
STATIC_LEAK = 1e-4  # per sample: strain rate cannot see a static strain, which would otherwise drift without bound


class Waves(NamedTuple):
    """The damped wave equation in units of channels and samples."""

    courant: float  # wave speed, channels a sample
    damping: float  # c / rho, per sample
    dispersion: float = 0.0  # 0 is a chain of masses, one per channel; 1 is a continuous string

    def frequency(self, k: np.ndarray) -> np.ndarray:
        """Undamped angular frequency of each wavenumber, radians a sample."""
        chain = 2 * np.sin(k / 2)
        return self.courant * (chain + self.dispersion * (k - chain))

    def stiffness(self, k: np.ndarray) -> np.ndarray:
        """The stiffness that gives the recursion the exact poles of the wave equation, at any Courant number."""
        spread = np.sqrt(self.damping**2 / 4 - self.frequency(k) ** 2 + 0j)
        return (np.expm1(spread - self.damping / 2) * np.expm1(-spread - self.damping / 2)).real


class SteadyGain(NamedTuple):
    """What the kernel runs. Each row of `stencils` holds the centre tap and one side."""

    stencils: np.ndarray  # (3, half-width + 1): strain gain, change gain, stiffness
    retention: float
    loss: float  # innovation variance over the optimal filter's, less one


def design_gain(waves: Waves, q: np.ndarray, r: np.ndarray, is_rate: bool, rate_hz: float) -> SteadyGain | None:
    """The narrowest stable gain within `ACCEPTED_LOSS`, or the best stable one; q and r are given at `WAVENUMBERS`."""
    retention = float(np.exp(-waves.damping))
    stiffness = waves.stiffness(WAVENUMBERS)
    transition = _transition(stiffness, retention, is_rate)
    optimal, variance = _riccati(transition, q, r, is_rate)
    best = None
    for half_width in HALF_WIDTHS:
        banded_stiffness = _stiffness_stencil(stiffness, retention, half_width)
        for gains in _candidate_gains(optimal, half_width):
            if not is_rate:
                gains[0, 0] += max(0.0, min(0.1, 1 / (MEMORY_S * rate_hz)) - response(gains[0]).min())
            stencils = np.vstack([gains, banded_stiffness])
            loss = _innovation_variance(stencils, retention, stiffness, q, r, is_rate) / variance.mean() - 1
            if np.isfinite(loss) and (best is None or loss < best.loss - ACCEPTED_LOSS / 4):
                best = SteadyGain(stencils, retention, float(loss))
        if best is not None and best.loss <= ACCEPTED_LOSS:
            break
    return best


def response(stencil: np.ndarray, k: np.ndarray = WAVENUMBERS) -> np.ndarray:
    """The transfer function of symmetric stencils."""
    return stencil @ _cosines(stencil.shape[-1] - 1, k)


def closed_loop(stencils: np.ndarray, retention: float, is_rate: bool) -> tuple[np.ndarray, np.ndarray]:
    """By wavenumber, the matrix that carries the error of the predicted state one sample on, and the stiffness."""
    responses = response(stencils)
    transition = _transition(responses[2], retention, is_rate)
    return transition - transition @ responses[:2].T[:, :, None] * np.eye(2)[int(is_rate)], responses[2]


def _cosines(half_width: int, k: np.ndarray = WAVENUMBERS) -> np.ndarray:
    taps = np.arange(half_width + 1)[:, None]
    return np.where(taps == 0, 1.0, 2 * np.cos(taps * k))


def _transition(stiffness: np.ndarray, retention: float, is_rate: bool) -> np.ndarray:
    keep = np.full_like(stiffness, retention)
    return np.stack([1 - stiffness - STATIC_LEAK * is_rate, keep, -stiffness, keep], -1).reshape(-1, 2, 2)


def _riccati(transition: np.ndarray, q: np.ndarray, r: np.ndarray, is_rate: bool) -> tuple[np.ndarray, np.ndarray]:
    """Gains (2, k) and innovation variances (k), by doubling: n rounds are 2^n steps of the covariance recursion."""
    seen = int(is_rate)
    a = transition.mT
    information = np.zeros_like(a)
    information[:, seen, seen] = 1.0
    covariance = (q / r)[:, None, None] * np.ones((2, 2))
    for _ in range(24):
        inverse = np.linalg.inv(np.eye(2) + information @ covariance)
        information = information + a @ inverse @ information @ a.mT
        covariance = covariance + a.mT @ covariance @ inverse @ a
        a = a @ inverse @ a
    variance = covariance[:, seen, seen] + 1
    return covariance[:, :, seen].T / variance, variance * r


def _candidate_gains(optimal: np.ndarray, half_width: int) -> list[np.ndarray]:
    """A hard cut can be unstable, so taper; the triangular taper keeps a positive gain positive."""
    taps = optimal @ np.cos(np.outer(WAVENUMBERS, np.arange(half_width + 1))) / len(WAVENUMBERS)
    reach = np.arange(half_width + 1) / (half_width + 1)
    return [taps * (1 - reach**power) for power in (4, 2, 1)]


def _stiffness_stencil(stiffness: np.ndarray, retention: float, half_width: int) -> np.ndarray:
    """A least-squares stencil that ignores uniform strain and, where a channel is missing, cannot grow by itself."""
    basis = _cosines(half_width)[1:] - 2
    weight = 1 / (np.sin(WAVENUMBERS / 2) + 0.05)
    sides = np.linalg.lstsq((basis * weight).T, stiffness * weight, rcond=None)[0]
    stencil = np.concatenate([[-2 * sides.sum()], sides])
    stencil[0] -= min(0.0, response(stencil).min())
    return stencil * min(1.0, 1.98 * (1 + retention) / response(stencil).max())


def _innovation_variance(
    stencils: np.ndarray, retention: float, stiffness: np.ndarray, q: np.ndarray, r: np.ndarray, is_rate: bool
) -> float:
    """Of the banded filter on the true cable, from the joint covariance of state and error; inf when unstable."""
    seen = int(is_rate)
    closed, banded_stiffness = closed_loop(stencils, retention, is_rate)
    true = _transition(stiffness, retention, is_rate)
    assumed = _transition(banded_stiffness, retention, is_rate)
    correction = (assumed - closed)[:, :, seen, None]
    if np.abs(np.linalg.eigvals(closed)).max() >= 1:
        return np.inf
    joint = np.block([[true, np.zeros_like(true)], [true - assumed, closed]])
    covariance = q[:, None, None] * np.ones((4, 4))
    covariance[:, 2:, 2:] += r[:, None, None] * correction @ correction.mT
    for _ in range(20):
        covariance = covariance + joint @ covariance @ joint.mT
        joint = joint @ joint
    return float((covariance[:, 2 + seen, 2 + seen] + r).mean())
