"""The noise of the mean on each channel: the spread of its changes, and of each box filter over them.

A channel's own estimate is unsure and holds its loads, so it is drawn towards that of the channels around.
"""

import numpy as np

from cablescale.core.robust import LOWER_QUARTILE, MAD_TO_SIGMA, nanmedian
from cablescale.core.tuning import TUNING
from cablescale.detection.baseline import channel_groups, running
from cablescale.detection.statistics.box_filters import BoxFilter
from cablescale.detection.statistics.mean_kernels import against_earlier, clipped_rms, size_quantiles

PROBE_LAG = 4  # cells: about half a period of swell
OWN_SPREAD_WINDOWS = 12  # independent ones; fewer say too little of one channel
TRAINING_CHANNELS = 32
ROUGH_ROWS = 32  # behind a first estimate of a spread
CORRELATED_CHANNELS = 4  # count as one, when their spreads are pooled
STUDENT_EXCESS = 8  # a spread from n values leaves Student's tail: at the threshold, 1 + this / n times further out
CHANCE_ERRORS = 3  # standard errors, by which a channel's changes may differ from its neighbours' by chance
OWN_FROM_ERRORS = 1.5  # and from which its own spread of a box filter counts; wholly, from one more


class Spreads:
    """Of one template's `change` (row, channel). Take the box filters from the briefest up: each informs the next.

    `broken` lists the channels that have a gap.
    """

    def __init__(self, change: np.ndarray, broken: np.ndarray | None = None) -> None:
        self._broken = broken
        own, _ = _own_spreads(change, PROBE_LAG)
        self.usual = np.maximum(own, _local_median(own) / np.float32(TUNING.calm_tolerance))  # (channel) of a change
        self._rows = len(change)
        self._relative = _without_chance(_over_local_median(self.usual), self._rows)

    def of(self, box: BoxFilter, values: np.ndarray) -> np.ndarray:
        """(channel), from the box filter's `values` (window, channel)."""
        lag = _detrending_lag(box, len(values))
        windows = np.full(values.shape[1], self._rows / (2 * box.inside), np.float32)
        if self._broken is not None and len(self._broken):
            windows[self._broken] *= _known_shares(values, lag, self._broken)
            windows = np.maximum(windows, 1)
        has_few = windows < OWN_SPREAD_WINDOWS
        if has_few.all():
            return _pooled_spreads(values, lag, windows, self._relative)
        own, kept = _censored_spreads(values, lag, box, self.usual)
        spread = _shrunk_spreads(own, kept, windows, self._relative)
        if has_few.any():
            spread = np.where(has_few, _pooled_spreads(values, lag, windows, self._relative), spread)
        self._relative = _over_local_median(spread)
        return spread


def _known_shares(values: np.ndarray, lag: int, channels: np.ndarray) -> np.ndarray:
    """For each of the `channels`, the share of a few `_detrended` rows that no gap spoils, from the first such on."""
    rows = np.arange(0, len(values) - lag, 1 + (len(values) - lag) // ROUGH_ROWS)
    known = ((values[rows] != 0) & (values[rows + lag] != 0))[:, channels]
    return known.sum(0) / (len(rows) - known.argmax(0))


def _detrending_lag(box: BoxFilter, count: int) -> int:
    """How far apart two of a step's `count` values are independent. 0 for a pulse, or if there are too few."""
    lag = max(PROBE_LAG, box.length // box.stride)
    return lag if box.is_step and count > 2 * lag else 0


def _pooled_spreads(values: np.ndarray, lag: int, windows: np.ndarray, relative_spread: np.ndarray) -> np.ndarray:
    """(channel): the spread from the channels around, where each has too few independent `windows` for its own."""
    pooled = windows * min(len(relative_spread), TRAINING_CHANNELS) / CORRELATED_CHANNELS
    around = _local_median(_rough_spreads(values, lag))
    return around * np.maximum(relative_spread, 1) * (1 + STUDENT_EXCESS / pooled)


def _detrended(values: np.ndarray, lag: int, step: int = 1) -> np.ndarray:
    """Every `step`th row of `values`, or with a `lag` of their difference from the row so much earlier."""
    return against_earlier(values[lag::step], values[:-lag:step]) if lag else values[::step]


def _over_local_median(spread: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return spread / _local_median(spread)


def _without_chance(relative_spread: np.ndarray, rows: int) -> np.ndarray:
    """(channel): James-Stein shrinkage towards 1, by the share of the channels' differences that chance explains.

        ln r -> ln r (1 - min(1, error^2 / variance of ln r)),    error = 1 / sqrt(rows)

    The edges of a few faint loads raise their channel's spread by a few errors, and would so hide themselves. A channel
    that lies further out is shrunk less, and not at all from twice `CHANCE_ERRORS` on.
    """
    logs = np.log(relative_spread)
    known = np.isfinite(logs)
    if not known.any():
        return relative_spread
    logs[~known] = 0
    error = rows**-0.5
    scatter = max(error, MAD_TO_SIGMA * float(nanmedian(abs(logs[known]))))
    could_be_chance = np.clip(2 - abs(logs) / (CHANCE_ERRORS * error), 0, 1)
    return relative_spread * np.exp(-logs * could_be_chance * (error / scatter) ** 2, dtype=np.float32)


def _local_median(spread: np.ndarray) -> np.ndarray:
    """(channel): the median over the channels around each, since the noise changes along the cable."""
    groups = channel_groups(len(spread), TRAINING_CHANNELS)
    middles = groups[:, 0] + groups.shape[1] / 2
    known = np.where((spread > 0) & (spread < np.inf), spread, np.nan)
    levels = nanmedian(known[groups], 1)
    measured = np.isfinite(levels)
    if not measured.any():
        return np.full_like(spread, np.inf)
    return np.interp(np.arange(len(spread), dtype=float), middles[measured], levels[measured]).astype(np.float32)


def _rough_spreads(values: np.ndarray, lag: int) -> np.ndarray:
    """(channel): the standard deviation by the MAD of a few `_detrended` rows; NaN for a channel that is not tested."""
    median, quartile = size_quantiles(_detrended(values, lag, 1 + (len(values) - lag) // ROUGH_ROWS), (0.5, 0.25))
    # The lower quartile is the noisier estimate, but stands loads that fill most of the tile.
    return np.minimum(MAD_TO_SIGMA * median, 2 * quartile / LOWER_QUARTILE)


def _own_spreads(values: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
    """(channel) each: the clipped rms of the `_detrended` values, with inf where not tested; and their largest size."""
    rough = _rough_spreads(values, lag)
    own, largest = clipped_rms(values, lag, np.fmax(rough, _local_median(rough)))
    return np.where(own > 0, own, np.float32(np.inf)), largest


def _censored_spreads(values: np.ndarray, lag: int, box: BoxFilter, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(channel) each: the spread of a box filter's `values` without the rows that a load spoils; and the share left."""
    own, largest = _own_spreads(values, lag)
    kept = np.ones_like(own)
    loaded_from = (TUNING.floor_sigma - 1) * own
    peak_from = TUNING.floor_sigma * np.minimum(own, _local_median(own))
    suspects = np.flatnonzero(largest > np.maximum(loaded_from, peak_from))
    if len(suspects):
        noise = _detrended(values.take(suspects, axis=1), lag)
        span = box.length // box.stride + 2
        loaded = np.zeros((len(noise) + span - 1, len(suspects)), bool)
        loaded[span // 2 :][: len(noise)] = abs(noise) > loaded_from[suspects]
        spoiled = running(loaded, span, np.logical_or)
        noise[spoiled] = 0
        clean, _ = clipped_rms(noise, 0, own[suspects])
        kept[suspects] = 1 - spoiled.sum(0, np.int32) / len(spoiled)
        enough = kept[suspects] > 2 * TUNING.quiet_quantile
        if not enough.all():
            # Loads that come again and again leave too few rows. Their edges are few, so the `usual` change holds.
            with np.errstate(invalid="ignore"):
                implied = (_local_median(own / usual) * usual)[suspects] * np.float32(TUNING.calm_tolerance)
            clean = np.where(enough, clean, np.fmin(own[suspects], implied))
            kept[suspects[~enough]] = 1
        own[suspects] = clean
    return np.where(own > 0, own, np.float32(np.inf)), kept


def _shrunk_spreads(own: np.ndarray, kept: np.ndarray, windows: np.ndarray, relative_spread: np.ndarray) -> np.ndarray:
    """(channel): shrinkage of each channel's `own` spread, from so many independent `windows`, to the expected one.

        spread = expected exp(weight (excess + 2 / windows)) (1 + 0.5 / windows),    excess = ln max(own / expected, 1)

    Expected is the median around it, times its `relative_spread` at shorter durations. The terms in `windows` allow for
    the error of the estimates, and `kept` (channel) is the share of them that is behind `own`.
    """
    with np.errstate(invalid="ignore"):
        expected = _local_median(own / relative_spread) * relative_spread
        excess = np.log(np.fmax(own / expected, 1))
    weight = np.clip(excess * np.sqrt(2 * windows * kept) - OWN_FROM_ERRORS, 0, 1)
    return expected * np.exp(weight * (excess + 2 / windows), dtype=np.float32) * (1 + 0.5 / windows)
