"""Learn from a sample what the decimator must know of the stored values, and decimate that sample."""

import numpy as np

from cablescale.calibration.whitening import QUIET_SHARE
from cablescale.calibration.wrapping import find_wrap_range
from cablescale.core.layout import Layout
from cablescale.core.robust import MAD_TO_SIGMA, nanmedian, nanquantile
from cablescale.filtering.decimation import Decimator
from cablescale.filtering.kernels.decimation import SMOOTH_ROWS
from cablescale.filtering.kernels.fills import FLOAT_ROUNDING
from cablescale.filtering.screening import LEAST_ROUGHNESS, MOST_BRIDGED, QUANTUM, Screening

SNIPPETS = 128  # short runs of the sample, behind each level
TERMS = SMOOTH_ROWS - 4  # fourth differences in a snippet
ROUNDED_DIFFERENCE = 4  # in quanta: the most that rounding leaves in the fourth difference of a line
NOISELESS = 2.0**-16  # of the usual roughness, which covers the rounding of a spline that strays far
LEAST_MEASURED = 1 / 20  # of the usual roughness, which noise all but never falls under
HIDDEN_PULSE = 100.0  # its squared area over the noise's density: in white noise, seven samples of a held value
MEAN_LENGTHS = (1, 8, 64)  # in decimated samples
FEWEST_CHANGES = 16


def decimate_sample(windows: list[np.ndarray], layout: Layout) -> tuple[list[np.ndarray], Screening]:
    """`windows` are unbroken arrays (time, channel) at the stored rate."""
    wrap_range = find_wrap_range(windows, layout)
    snippets = _snippets(windows)
    steps = np.diff(snippets, axis=1)
    if wrap_range:
        turn = wrap_range[1] - wrap_range[0]
        steps -= turn * np.round(steps / turn)
    quantum = float(np.nan_to_num(abs(steps).min(where=abs(steps) > 0, initial=np.inf), posinf=0))
    levels = Screening.unknown(snippets.shape[2]).levels
    levels[QUANTUM] = quantum
    rounding = np.fmax(quantum, FLOAT_ROUNDING * abs(nanmedian(snippets[:, 0], 0)))
    levels[LEAST_ROUGHNESS] = least_roughness(steps, rounding)
    screening = Screening(levels, wrap_range)
    decimated = [Decimator(layout.decimation, screening, layout.rails)(window) for window in windows]
    density = layout.decimation * lowest_density(decimated)
    levels[MOST_BRIDGED] = np.where(np.isnan(density), np.inf, HIDDEN_PULSE * density)
    return decimated, screening


def _snippets(windows: list[np.ndarray]) -> np.ndarray:
    """(snippet, sample, channel), spread over the windows."""
    snippets = []
    for window in windows:
        starts = np.linspace(0, len(window) - SMOOTH_ROWS, -(-SNIPPETS // len(windows))).astype(int)
        snippets.append(window[starts[:, None] + np.arange(SMOOTH_ROWS)])
    return np.concatenate(snippets)


def least_roughness(steps: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """(channel): a little more of the roughness sum |d4 x| than rounding leaves in a line or a spline.

    It is tied to the rounding, since a loud tone of the sample may end later. It is 0 where noise is too faint to tell.

    steps : (snippet, sample, channel) changes between samples.
    rounding : (channel) the step between neighbouring values.
    """
    roughness = abs(np.diff(steps, 3, axis=1)).sum(1)
    rounded = TERMS * ROUNDED_DIFFERENCE * rounding
    usual = nanquantile(np.where(roughness > rounded, roughness, np.nan), QUIET_SHARE, 0)
    limit = np.minimum(np.maximum(rounded + rounding, NOISELESS * usual), LEAST_MEASURED * usual)
    return np.where(limit > TERMS * rounding, limit, 0)


def lowest_density(windows: list[np.ndarray]) -> np.ndarray:
    """(channel): the variance of a white noise that is as loud as the quietest of a few bands. NaN where unknown.

    For means m of k samples, that variance is k var(m[i + 1] - m[i]) / 2.
    """
    densities = []
    for length in MEAN_LENGTHS:
        changes = []
        for window in windows:
            count = min(len(window) // length, -(-SNIPPETS // len(windows)))
            blocks = window[: count * length].reshape(count, length, window.shape[1])
            known = np.isfinite(blocks)
            changes.append(np.diff(blocks.sum(1, float, where=known) / known.sum(1), axis=0))
        if sum(map(len, changes)) >= FEWEST_CHANGES:
            densities.append(length * (MAD_TO_SIGMA * nanmedian(abs(np.concatenate(changes)), 0)) ** 2 / 2)
    return np.fmin.reduce(densities)
