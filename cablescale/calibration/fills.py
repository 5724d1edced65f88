"""Take filled gaps out of a sample, and measure the noise by which a scan tells them from measurements."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cablescale.calibration.whitening import QUIET_SHARE
from cablescale.core.robust import nanmedian, nanquantile, nanquantiles
from cablescale.filtering.design import NoiseFloor
from cablescale.filtering.kernels import fills
from cablescale.filtering.kernels.fills import FLOAT_ROUNDING, NOISELESS, ONLY_ROUNDED, WINDOW
from cablescale.filtering.kernels.lanes import PAD, aligned, pad, padded

LOUD_SHARE = 0.9  # the windows over this quantile are surely measured
LEAST_MEASURED = 0.15  # of a channel's windows; fewer may be an event on data that are too smooth to judge
MOST_WINDOWS = 512  # behind each quantile
FEWEST_WINDOWS = 16
STRIDES = (1, 2, 4, 8, 16)
OVER_ROUNDING = 4.0  # in variance; noise that is any less leaves measured windows without a residual too
ROUNDED = 30.0  # the same, under which a coarser stride is worth its coarser timing
MARGIN_WINDOWS = 2  # to each side of a fill, where it begins unnoticed


class _Windows(NamedTuple):
    """Variances (window, channel), of the arrays of a sample one after the other."""

    residual: np.ndarray  # of a linear prediction of the changes
    change: np.ndarray  # between samples
    rounding: np.ndarray  # the most that it leaves in the residual

    @property
    def rounded_share(self) -> float:
        """Of the windows that change at all, those whose residual rounding comes near."""
        changing = self.change > 0
        return np.count_nonzero(changing & (self.residual < ROUNDED * self.rounding)) / max(1, changing.sum())

    def filled(self, noise: np.ndarray) -> np.ndarray:
        """(window, channel), given each channel's usual residual."""
        return self.residual < np.maximum(noise * NOISELESS, np.minimum(self.rounding, noise * ONLY_ROUNDED))


def without_fills(sample: list[np.ndarray]) -> tuple[list[np.ndarray], NoiseFloor | None]:
    """The arrays (time, channel) with NaN for their fills. Those that have none are not copied."""
    strides = [stride for stride in STRIDES if min(map(len, sample)) >= FEWEST_WINDOWS * WINDOW * stride]
    if not strides:
        return sample, None
    unit, quantum = _step_sizes(sample)
    stride, some = _finest_noisy(sample, strides, unit, quantum)
    noise = _usual_residual(some)
    # A channel that holds nothing but ringing has no noise to compare with.
    stored_noise = noise * unit**2
    noise[stored_noise < NOISELESS * nanmedian(np.where(noise > 0, stored_noise, np.nan))] = 0
    floor = NoiseFloor(np.sqrt(noise) * unit, quantum, stride)
    # The fit knows constants already, so they count only as parts of a line. A fill that falls between the windows
    # that were looked at is too short to sway it.
    if not (some.filled(noise) & (some.change > 0)).any():
        return sample, floor
    every = _measure(sample, stride, 1, unit, quantum)
    filled = every.filled(noise)
    along_time = [[0, 1, 0]] * 3
    filled = ndimage.binary_propagation(filled & (every.change > 0), along_time, filled)
    parts = np.split(filled, np.cumsum([len(values) // (WINDOW * stride) for values in sample])[:-1])
    blanked = [_blanked(values, own, stride) for values, own in zip(sample, parts, strict=True)]
    return blanked, floor


def _step_sizes(sample: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A large change between samples and the least one, for each channel."""
    stride = 1 + sum(map(len, sample)) // (4 * MOST_WINDOWS)
    steps = np.concatenate([abs(values[1::stride] - values[:-1:stride]) for values in sample])
    least, large = nanquantiles(np.where((steps > 0) & (steps < np.inf), steps, np.nan), (0, LOUD_SHARE), 0)
    return np.nan_to_num(large, nan=1).astype(float), np.nan_to_num(least)


def _finest_noisy(
    sample: list[np.ndarray], strides: list[int], unit: np.ndarray, quantum: np.ndarray
) -> tuple[int, _Windows]:
    """The least stride at which the noise shows, and some windows. A fill, unlike oversampled data, shows none."""
    tried = {}
    for stride in strides:
        count = sum(len(values) // (WINDOW * stride) for values in sample)
        tried[stride] = _measure(sample, stride, 1 + count // MOST_WINDOWS, unit, quantum)
        if tried[stride].rounded_share < QUIET_SHARE:
            break
    enough = min(windows.rounded_share for windows in tried.values()) + QUIET_SHARE
    return next((stride, windows) for stride, windows in tried.items() if windows.rounded_share < enough)


def _measure(sample: list[np.ndarray], stride: int, every: int, unit: np.ndarray, quantum: np.ndarray) -> _Windows:
    """One window in `every`, each of samples `stride` apart."""
    parts = []
    for values in sample:
        length = WINDOW * stride
        windows = values[: len(values) // length * length].reshape(-1, length, len(unit))
        parts.append(_measure_windows(windows[::every, ::stride], unit, quantum))
    return _Windows(*map(np.concatenate, zip(*parts, strict=True)))


def _measure_windows(values: np.ndarray, unit: np.ndarray, quantum: np.ndarray) -> _Windows:
    """Of (window, sample, channel). In `unit`s, so that no square underflows."""
    count = len(values)
    channels = slice(PAD, PAD + len(unit))
    scaled = pad(values).reshape(count * WINDOW, -1)
    scaled[:, channels] /= unit.astype(np.float32)
    residual = padded((count,), len(unit))
    fills.window_residuals(scaled, aligned(fills.SCRATCH_SHAPE), residual)
    windows = scaled[:, channels].reshape(count, WINDOW, -1)
    steps = np.diff(windows[:, -fills.ORDER - 1 :], axis=1)
    rounding = np.maximum(abs(windows[:, 0]) * FLOAT_ROUNDING, (quantum / unit).astype(np.float32))
    return _Windows(residual[:, channels], np.einsum("wtc,wtc->wc", steps, steps) / fills.ORDER, rounding**2)


def _usual_residual(windows: _Windows) -> np.ndarray:
    """A low quantile, so that events drop out, of the windows that are not plainly fills, which may be most."""
    residual, change, rounding = windows
    faint = residual / nanquantile(residual, LOUD_SHARE, 0)
    smooth = residual / change / nanquantile(residual / change, LOUD_SHARE, 0)
    # The calm before an earthquake may be faint too, but it is as rough as the rest.
    ringing = (faint < NOISELESS) & (smooth < ONLY_ROUNDED / 10)
    measured = (residual > rounding) & ~ringing & (faint > NOISELESS**2)
    noise = nanquantile(np.where(measured, residual, np.nan), QUIET_SHARE, 0)
    usable = noise > OVER_ROUNDING * nanquantile(np.where(measured, rounding, np.nan), 0.5, 0)
    usable &= measured.sum(0) >= LEAST_MEASURED * (change > 0).sum(0)
    return np.where(usable & (noise < np.inf), noise, 0)


def _blanked(values: np.ndarray, filled: np.ndarray, stride: int) -> np.ndarray:
    """`values` (time, channel) with NaN in and around each run of two or more `filled` (window, channel)."""
    lasting = filled & (np.roll(filled, 1, 0) | np.roll(filled, -1, 0))
    if not lasting.any():
        return values
    widened = ndimage.maximum_filter1d(lasting, 2 * MARGIN_WINDOWS + 1, axis=0)
    window_of_sample = np.minimum(np.arange(len(values)) // (WINDOW * stride), len(filled) - 1)
    return np.where(widened[window_of_sample], np.float32(np.nan), values)
