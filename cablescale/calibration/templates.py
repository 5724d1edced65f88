"""Matched filters along the cable for the tests of the mean: what a load or an offset leaves in the innovations."""

from dataclasses import dataclass

import numpy as np

from cablescale.core.robust import MAD_TO_SIGMA, nanmedian
from cablescale.filtering.design import FilterDesign
from cablescale.filtering.steady import WAVENUMBERS, closed_loop

SETTLING_FRAMES = 3  # in strain rate a load shows only while the cable settles
RIDGE = 2e-3  # added to the covariance's eigenvalues, of which the estimate is no better
UNUSABLE = 1e9  # the variance of a channel that must get no weight
COMMON_VARIANCE = 1e4  # of an offset of all channels, which makes the weights sum to zero
REACH = 8  # taps to each side
LONG_GAUGE_CHANNELS = 4  # from here on a template needs the longer reach
LONG_REACH = 14
LEAST_INFORMATION = 1e-3  # of the best channel's

# The noise of the means. n is the number of changes between successive means of a channel.
FEWEST_CHANGES = {16: 10, 4: 10, 1: 2}  # the least n, for means over so many frames
EVENT_SIGMAS = 4.5
NOISY_CHANNEL = 3  # times the usual spread
MANY_CHANGES = 60  # fewer cannot show that anything cancels exactly
CHANCE_VARIANCE = 4.4  # over sqrt(n): about two standard errors of the logarithm of a squared MAD


@dataclass(frozen=True)
class Template:
    """A spatial pattern that the mean innovation is matched against."""

    name: str  # its key in a calibration file and in the activity map
    test: str  # in the catalog
    is_load: bool = False  # a jump of strain across a point; otherwise an offset around it
    centre_channels: float = 0.0
    sigma_channels: float = 0.0  # of an offset's Gaussian profile; 0 for one channel alone

    @property
    def is_fault(self) -> bool:
        return not self.is_load and not self.sigma_channels


TEMPLATES = (
    Template("load_on_channel", "point load", is_load=True),
    Template("load_between_channels", "point load", is_load=True, centre_channels=0.5),
    Template("channel_step", "channel step"),
    Template("narrow_offset", "local mean", sigma_channels=1.2),
    Template("broad_offset", "local mean", sigma_channels=3.0),
)
IS_LOAD = np.array([template.is_load for template in TEMPLATES])
IS_FAULT = np.array([template.is_fault for template in TEMPLATES])


def fit_weights(design: FilterDesign, gauge_channels: float, means: list[np.ndarray]) -> np.ndarray:
    """Weights (template, tap, channel) that give each template's amplitude from the mean innovations around a channel.

    They are the generalised least-squares estimate

        w = C^-1 s / (s' C^-1 s)

    for a signature s in noise of covariance C. They sum to zero, so that swell, common-mode drift and the even strain
    that spreads from a load all cancel. Taps on bad channels and beyond the ends get no weight.

    `means` holds the mean innovation (frame, channel) of each window of the sample, with NaN where it is unknown.
    """
    good = np.isfinite(design.scale)
    patterns = signatures(design, gauge_channels)
    count = patterns.shape[1]
    correlation, extra = _noise_of_means(means, count)
    taps = np.arange(count)
    around = np.arange(len(good))[:, None] + taps
    own_variance = np.pad(np.where(good, extra, UNUSABLE), count // 2, constant_values=UNUSABLE)[around]
    eigenvalues, vectors = np.linalg.eigh(correlation[abs(taps[:, None] - taps)])
    shared = (vectors * (np.maximum(eigenvalues, 0) + RIDGE)) @ vectors.T
    covariance = shared + COMMON_VARIANCE + own_variance[:, :, None] * np.eye(count)
    weights = np.linalg.solve(covariance, np.broadcast_to(patterns.T, (len(good), *patterns.T.shape)))
    information = np.einsum("ctk,kt->kc", weights, patterns)
    is_usable_tap = own_variance < UNUSABLE  # (channel, tap)
    weights = np.einsum("ctk->ktc", weights * is_usable_tap[:, :, None]) / information[:, None]
    # Where the telling part of a pattern falls on no usable channel, the test is off.
    usable = information > LEAST_INFORMATION * information.max(1, keepdims=True)
    return (weights * usable[:, None]).astype(np.float32)


def signatures(design: FilterDesign, gauge_channels: float) -> np.ndarray:
    """(template, tap): the mean innovation for a unit jump of strain across a load, and for unit offsets.

        s[tap] = mean over wavenumbers of the pattern's spectrum, times the gauge's and the filter's response

    For strain rate, a load's row is the sum of the innovations after it is applied.
    """
    k = WAVENUMBERS
    reach = REACH if gauge_channels < LONG_GAUGE_CHANNELS else LONG_REACH
    taps = np.arange(-reach, reach + 1)[:, None]
    gauge = np.sinc(k * max(gauge_channels, 1) / (2 * np.pi)) / np.sinc(k / (2 * np.pi))
    of_load, of_offset = _responses(design)
    spectra = []
    for template in TEMPLATES:
        phase = (taps - template.centre_channels) * k
        sigma = template.sigma_channels
        if template.is_load:
            # A force towards positive displacement raises the strain before it and lowers it after.
            shared_by_two = 1 if template.centre_channels else np.cos(k / 2)
            spectra.append(-np.sin(phase) * shared_by_two * gauge * of_load / (2 * np.sin(k / 2)))
        elif sigma:
            bump = np.exp(-((k * sigma) ** 2) / 2) * sigma * np.sqrt(2 * np.pi)
            spectra.append(np.cos(phase) * bump * gauge * of_offset)
        else:
            spectra.append(np.cos(phase) * of_offset)
    return np.mean(spectra, -1)


def _responses(design: FilterDesign) -> tuple[np.ndarray, np.ndarray]:
    """By wavenumber, the innovation per unit of the static strain of a load, and per unit of a measured offset."""
    ones = np.ones_like(WAVENUMBERS)
    if not design.stencils.size:
        return ones, ones
    closed, stiffness = closed_loop(design.stencils, design.retention, design.is_rate)
    remaining = np.linalg.inv(np.eye(2) - closed)
    error = remaining @ (stiffness[:, None, None] * np.ones((2, 1)))
    if not design.is_rate:
        return error[:, 0, 0], error[:, 0, 0]
    samples = SETTLING_FRAMES * design.frame_samples
    total = samples * error - remaining @ closed @ (np.eye(2) - np.linalg.matrix_power(closed, samples)) @ error
    return total[:, 1, 0], ones


def _noise_of_means(means: list[np.ndarray], lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The correlation along the cable of the innovations' slow part, and each channel's variance over the usual one.

    Both are averaged over the two longest durations of which the sample holds enough.
    """
    estimates: list[tuple[np.ndarray, np.ndarray]] = []
    for frames, fewest in FEWEST_CHANGES.items():
        # Changes between successive windows need no baseline, and keep what the channels share intact.
        windows = [part[: len(part) // frames * frames].reshape(-1, frames, part.shape[1]).mean(1) for part in means]
        changes = np.concatenate([np.diff(part, axis=0) for part in windows]).astype(float)
        count = np.isfinite(changes).any(1).sum()
        if len(estimates) < 2 and count >= fewest and nanmedian(abs(changes)) > 0:
            estimates.append(_covariance(changes, count, lags))
    if not estimates:
        return np.eye(lags)[0], np.zeros(means[0].shape[1])
    return np.mean([correlation for correlation, _ in estimates], 0), np.mean([extra for _, extra in estimates], 0)


def _covariance(changes: np.ndarray, count: int, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The correlation (lag) along the cable, by the variogram, and each channel's excess variance (channel).

        correlation(d) = 1 - mean((x[c + d] - x[c])^2) / 2

    x is `changes` (change, channel) over their spread by the MAD. `count` of its rows are known.
    """
    changes = changes / (MAD_TO_SIGMA * nanmedian(abs(changes)))
    own = np.nan_to_num(MAD_TO_SIGMA * nanmedian(abs(changes), 0), nan=1)
    # Leave out whole neighbourhoods of events: clipping would blunt the correlation that cancels swell.
    outlier = abs(changes) > EVENT_SIGMAS * np.maximum(own, 1)
    changes[outlier | np.roll(outlier, 1, 1) | np.roll(outlier, -1, 1) | np.roll(outlier, 2, 1)] = np.nan
    changes[:, own > NOISY_CHANNEL] = np.nan
    correlation = np.zeros(lags)
    for lag in range(min(lags, changes.shape[1])):
        squares = (changes[:, lag:] - changes[:, : changes.shape[1] - lag]) ** 2
        correlation[lag] = 1 - np.nansum(squares) / max(1, 2 * np.isfinite(squares).sum())
    if count < MANY_CHANGES:
        correlation[0] += 3 / np.sqrt(count * len(own))
    beyond_chance = own**2 * np.exp(-CHANCE_VARIANCE / np.sqrt(count))
    return correlation, np.maximum(beyond_chance - 1, 0)
