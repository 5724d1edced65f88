"""Tell the edge of a short filled gap from a real burst, by whether anything is missing beside it.

A fill leaves out the background, which the whitening had predicted. So the missing background shows as a burst. But a
real source only adds to the samples, and cannot make them or their differences smaller than the noise alone would.
For the differences d of order 0 to 3, on the burst's n channels and in a window of m samples beside its edge,

    E = mean of d[t, c]^2 / level[c],

with each channel's level taken just before. In Gaussian noise, k E is nearly a chi-square with k degrees of freedom:

    k = n^2 / (sum over c, c' of r[c, c']^2)  x  m^2 / (sum over t, t' of r[t - t']^2),

where r are the correlations between channels and between samples. A dip is an E that is too small for that.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, special

CALM_SAMPLES = 160  # before those that are searched
MOST_CHANNELS = 64  # that are judged, spread over the burst; more would only take longer

PREDICTOR_ORDER = 8
PREDICTOR_CHANNELS = 16  # at most, on which it is fitted
RIDGE = 1e-9  # of the variance, since oversampled data predict themselves all but exactly
EDGE_SAMPLES = 5  # over which a filter spreads an edge
LOUD = 2.0  # in energy over the calm, from which a channel shares the edge
MOST_SAY = (-1.0, 2.0)  # of one channel, in the logarithm of that. The background has nodes, which leave no edge

ORDERS = 4  # zeros show in the values, a held value in the first differences, a line in the second, and so on
WINDOWS = (1, 2, 4, 8, 16)  # samples; each is twice the last
IMPOSSIBLE = 3e-5  # a chance. A dip is looked for in some tens of places, most of which a real burst has filled
UNDER_CALM = 0.5  # of the least E before the burst. Real noise is not Gaussian, and its level wanders
DEEPEST = 0.01  # E, for telling how far along the cable a dip reaches
CLIPPED = 16.0  # in energy over the calm's variance: so far out, a value that stays may be at a rail
MEDIAN_SQUARE = 0.455  # of a standard Gaussian


class Dip(NamedTuple):
    samples: range  # with the edge
    channels: range  # may reach beyond the burst's


def find_dip(values: np.ndarray, quantum: np.ndarray, burst: range) -> Dip | None:
    """The least likely dip beside the sharpest edge on the channels of a `burst`, if noise cannot explain it.

    values : (sample, channel). The first `CALM_SAMPLES` are calm, and the rest are searched.
    quantum : (channel) the step of the stored integers.
    """
    channels = np.array(burst[:: 1 + (len(burst) - 1) // MOST_CHANNELS])
    channels = channels[_is_measured(values[:, channels])]
    if not len(channels):
        return None
    edge, sharing = _sharpest_edge(prediction_errors(values[:, channels]))
    if not sharing:
        return None
    channels = channels[sharing]

    differences = _differences(values[:, channels])
    least, starts = _least_means(_energies(differences, quantum[channels]).mean(2), edge)
    if np.isnan(least).all():
        return None
    dof = degrees_of_freedom(differences[:, ORDERS:CALM_SAMPLES])
    chance = np.nan_to_num(special.gammainc(dof / 2, dof / 2 * least), nan=1)
    window, order = np.unravel_index(chance.argmin(), chance.shape)
    if chance[window, order] > IMPOSSIBLE:
        return None

    first = int(starts[window, order])
    stop = first + WINDOWS[window]
    everywhere = _energies(_differences(values), quantum)[order, first:stop].mean(0)
    halfway = np.sqrt(np.maximum(least[window, order], DEEPEST))  # in dB
    low = best_stretch(np.nan_to_num(np.sign(halfway - everywhere))) or burst
    return Dip(range(min(first, edge), max(stop, edge + 1)), range(min(low[0], burst[0]), max(low.stop, burst.stop)))


def best_stretch(scores: np.ndarray) -> range:
    """The neighbouring channels whose `scores` have the greatest sum. Empty if none is positive."""
    totals = np.concatenate([[0], np.cumsum(scores)])
    stop = int(np.argmax(totals - np.minimum.accumulate(totals)))
    return range(int(np.argmin(totals[: stop + 1])), stop)


def _is_measured(values: np.ndarray) -> np.ndarray:
    """(channel): nothing is missing, and the calm is not constant."""
    return np.isfinite(values).all(0) & (values[1:CALM_SAMPLES] != values[0]).any(0)


def prediction_errors(values: np.ndarray) -> np.ndarray:
    """(sample, channel): the squared errors of one linear predictor of the changes, over their means in the calm.

    The kernel's whitening is no use here: it keeps only frames, and spreads an edge along the cable.
    """
    changes = np.diff(values.astype(float), axis=0, prepend=values[:1])
    changes /= np.sqrt((changes[:CALM_SAMPLES] ** 2).mean(0))
    taps = PREDICTOR_ORDER + 1
    some = changes[1:CALM_SAMPLES, :: 1 + changes.shape[1] // PREDICTOR_CHANNELS]
    lagged = sliding_window_view(some, taps, axis=0).reshape(-1, taps)
    covariance = lagged.T @ lagged / len(lagged) + RIDGE * np.eye(taps)
    weights = np.linalg.inv(covariance)[-1]  # of the newest change less its prediction, but for a factor
    errors = ndimage.correlate1d(changes, weights, axis=0, origin=taps // 2) ** 2
    return errors / (errors[taps:CALM_SAMPLES].mean(0) + RIDGE)


def _sharpest_edge(errors: np.ndarray) -> tuple[int, range]:
    """The sample after the calm at which most channels have large `errors`, and the channels that do."""
    rise = np.log1p(errors[CALM_SAMPLES : -WINDOWS[-1]]).sum(1)
    edge = CALM_SAMPLES + int(np.convolve(rise, np.ones(3), "same").argmax())
    loudness = errors[edge - EDGE_SAMPLES // 2 : edge + EDGE_SAMPLES - 1].mean(0) / LOUD
    return edge, best_stretch(np.log(loudness + RIDGE).clip(*MOST_SAY))


def _differences(values: np.ndarray) -> np.ndarray:
    """d (order, sample, channel) of `values` (sample, channel). The first `ORDERS` samples mean nothing."""
    differences = np.zeros((ORDERS, *values.shape))
    differences[0] = values
    with np.errstate(invalid="ignore"):
        for order in range(1, ORDERS):
            differences[order, 1:] = np.diff(differences[order - 1], axis=0)
    return differences


def _energies(differences: np.ndarray, quantum: np.ndarray) -> np.ndarray:
    """d^2 / level (order, sample, channel). It is not finite where a channel has no level."""
    energy = differences**2
    calm = energy[:, ORDERS:CALM_SAMPLES]
    # A spike would lift the mean, and make a dip of what is usual.
    some = np.sort(calm[:, ::4], axis=1)
    level = np.minimum(calm.mean(1), some[:, some.shape[1] // 2] / MEDIAN_SQUARE)
    energy += (quantum.astype(float) / 2) ** 2  # integers are often equal by chance
    with np.errstate(divide="ignore", invalid="ignore"):
        energy /= level[:, None]
        away = (differences[0] - differences[0, :CALM_SAMPLES].mean(0)) ** 2
        may_be_clipped = (away > CLIPPED * away[:CALM_SAMPLES].mean(0)) & (differences[1] == 0)
    return energy + may_be_clipped


def _least_means(means: np.ndarray, edge: int) -> tuple[np.ndarray, np.ndarray]:
    """The least E of `means` (order, sample) beside the `edge`, and where it starts. Both are (window, order).

    E is NaN unless it lies well under any in the calm. A longer window may lie further off, past the edge's ringing.
    """
    least = []
    starts = []
    for window in WINDOWS:
        reach = EDGE_SAMPLES + window // 2
        first = edge - reach - window
        near = means[:, first : edge + reach]
        lowest = near.min(1)
        lowest_in_calm = means[:, ORDERS : CALM_SAMPLES - window].min(1)
        least.append(np.where(lowest < UNDER_CALM * lowest_in_calm, lowest, np.nan))
        starts.append(first + near.argmin(1))
        means = (means[:, :-window] + means[:, window:]) / 2
    return np.array(least), np.array(starts)


def degrees_of_freedom(calm: np.ndarray) -> np.ndarray:
    """k (window, order), from the `calm` d (order, sample, channel)."""
    _, samples, channels = calm.shape
    with np.errstate(invalid="ignore"):
        calm = calm / np.sqrt((calm**2).mean(1, keepdims=True))
    independent = _independent_samples(calm, np.array([*WINDOWS, samples]))
    correlation = calm.swapaxes(1, 2) @ calm / samples
    by_chance = 1 / np.maximum(independent[-1], 2)  # the r^2 of channels that are unrelated
    shared = ((correlation**2).mean((1, 2)) - by_chance) / (1 - by_chance)
    return independent[:-1] / np.maximum(shared, 1 / channels)


def _independent_samples(calm: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """(window, order): how many a window holds, from `calm` (order, sample, channel) with a mean square of 1."""
    _, samples, channels = calm.shape
    lags = np.arange(WINDOWS[-1])
    products = np.array([np.einsum("otc,otc->o", calm[:, lag:], calm[:, : samples - lag]) for lag in lags])
    correlation = products / (channels * (samples - lags[:, None]))
    pairs = np.maximum(windows[:, None] - lags, 0) * np.where(lags > 0, 2, 1)  # so far apart within a window
    return windows[:, None] ** 2 / (pairs @ correlation**2)
