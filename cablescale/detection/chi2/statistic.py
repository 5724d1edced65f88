"""The paper's T_k for a stream of innovations, some of which may be missing.

    T_k = M m_k' S^-1 m_k,

where m_k is the mean of the last M innovations and S their covariance. Without an event it is chi-square, with one
degree of freedom for each channel.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from cablescale.filtering.exact import mean_statistic, window_means
from cablescale.filtering.held import Stretch

_LEAST_TAIL = 1e-280  # a float64 underflows a little below


class Verdicts(NamedTuple):
    """One row for each sample, about the window that ends there."""

    statistic: np.ndarray  # T_k; 0 where no channel has a full window
    channels: np.ndarray  # its degrees of freedom
    deviation: np.ndarray  # (time, channel): the mean, in standard deviations; NaN where it was left out


class WindowedMeanTest:
    """Tests the `core` channels. A channel counts only while its whole window is there."""

    def __init__(self, window: int, core: slice) -> None:
        self._window = window
        self._core = core
        shape = (window - 1, core.stop - core.start)
        self._recent = np.full(shape, np.nan)
        self._recent_variance = np.full(shape, np.nan)

    def push(self, stretch: Stretch) -> Verdicts:
        new = stretch.innovations[:, self._core]
        covariance = stretch.covariance[self._core, self._core]
        rows = np.concatenate([self._recent, new])
        variance = np.concatenate([self._recent_variance, np.broadcast_to(np.diag(covariance), new.shape)])
        self._recent = rows[len(new) :].copy()
        self._recent_variance = variance[len(new) :].copy()
        # The paper takes S as constant over the window. After a start or a gap it falls fast, and that would alarm.
        means = window_means(rows, self._window) * np.sqrt(np.diag(covariance) / window_means(variance, self._window))
        full = np.isfinite(means)
        statistic = np.zeros(len(means))
        changes = np.flatnonzero((full[1:] != full[:-1]).any(axis=1)) + 1
        for first, stop in pairwise([0, *changes, len(means)]):
            if (used := full[first]).any():
                block = covariance[np.ix_(used, used)]
                statistic[first:stop] = mean_statistic(means[first:stop, used], block, self._window)
        return Verdicts(statistic, full.sum(axis=1), means * np.sqrt(self._window / np.diag(covariance)))


def surprise(statistic: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """-log10 of the chi-square tail Q(a, x), with a = channels / 2 and x = statistic / 2. Both are (n_samples,).

    Where Q underflows, its asymptote x^a exp(-x) / (Gamma(a) (x - a + 1)) takes over, so the result goes on rising.
    """
    shape = np.maximum(channels, 1) / 2
    half = statistic / 2
    tail = special.gammaincc(shape, half)
    far = tail < _LEAST_TAIL
    log_tail = np.log(np.where(far, 1, tail))
    shape = shape[far]
    half = half[far]
    log_tail[far] = shape * np.log(half) - half - special.gammaln(shape) - np.log(half - shape + 1)
    return -log_tail / np.log(10)
