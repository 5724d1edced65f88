"""Plain NumPy twins of the detector's compiled kernels: slow, in float64, and never in place."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, stats

from cablescale.core.tuning import TUNING
from cablescale.detection.statistics.kernels import ALONE_SIGMAS, NEIGHBOUR_RATIO, WIDTHS


def apply_templates(values, weights):
    taps = weights.shape[1]
    around = sliding_window_view(np.pad(values, ((0, 0), (taps // 2, (taps - 1) // 2))), taps, axis=1)
    return np.einsum("ktc,rct->krc", weights, around, dtype=float)


def window_scores(ratio, starts, duration, centres, factors):
    """(window, plane, channel), without the column at each end."""
    means = np.array([ratio[:, start : start + duration].mean(1, float) for start in starts])
    return np.where(means != 1, (means**0.25 - 1 - centres[:, None]) * factors, 0)


def lower_moments(values):
    """Up to six steps of mean shift within two spreads, with the spread from what lies within four under the mode."""
    known = values[values != 0].astype(float)
    centre, spread = 0.0, np.inf
    for step in range(6):
        deviation = known - centre
        lower = deviation[(deviation < 0) & (deviation > -4 * spread)]
        if not len(lower):
            return 0.0, 0.0, 0
        shift = deviation[abs(deviation) < 2 * spread].mean() if step else 0.0
        centre += shift
        previous, spread = spread, np.sqrt(np.mean(lower**2))
        if abs(spread - previous) < 0.01 * spread and abs(shift) < 0.02 * spread:
            break
    return centre, spread, len(lower)


def _rms(values, chosen):
    return np.sqrt(np.sum(values.astype(float) ** 2, axis=0, where=chosen) / chosen.sum(0).clip(1))


def lower_squares(scores, calm):
    """The sum of the squares of the negative scores (window, plane, channel) in calm windows, and their count."""
    under = (scores < 0) & (calm[:, None] == 1)
    return np.sum(scores.astype(float) ** 2, axis=0, where=under), under.sum(0)


def clipped_rms(values, lag, start):
    noise = values.astype(float)
    if lag:
        noise = np.where((values[lag:] != 0) & (values[:-lag] != 0), (noise[lag:] - noise[:-lag]) / np.sqrt(2), 0)
    return _rms(noise, (noise != 0) & (abs(noise) < 3 * start)) / stats.truncnorm(-3, 3).std(), abs(noise).max(0)


def _higher_neighbour(scores):
    padded = np.pad(scores, ((0, 0), (1, 1)))
    return np.maximum(padded[:, :-2], padded[:, 2:])


def width_sums(scores, levels):
    """(width, row, channel). In a sum of several channels, each is capped unless a neighbour backs it."""
    backed = np.minimum(scores, np.maximum(NEIGHBOUR_RATIO * _higher_neighbour(scores), ALONE_SIGMAS)).astype(float)
    wide = [ndimage.convolve1d(backed, np.ones(width), axis=1, mode="constant") for width in WIDTHS[1:levels]]
    return np.array([scores, *wide])


def width_peaks(scores, limits):
    sums = width_sums(scores, len(limits))
    found = []
    for level, row, channel in np.argwhere(sums > limits[:, None, None]):
        reach = WIDTHS[level] // 2 + 1
        first = max(0, channel - reach)
        if first + sums[level, row, first : channel + reach + 1].argmax() == channel:
            found.append((row, channel, level, sums[level, row, channel]))
    return np.array(sorted(found, key=lambda peak: (peak[0], peak[2], peak[1]))).reshape(-1, 4)


def silence_lone_bursts(stack, single):
    stack = stack.copy()
    beside = _higher_neighbour(single)
    for row, channel in np.argwhere((single > ALONE_SIGMAS) & (single > 2 * NEIGHBOUR_RATIO * beside)):
        if stack[row, channel] < single[row, channel]:
            five = (row, slice(max(0, channel - 2), channel + 3))
            stack[five] = stack[five].clip(max=beside[row, channel])
    return stack


def decode_blocks(codes, table, block_rows):
    """The energies, and the mean of those that are not 0 in each block."""
    energy = table[codes]
    blocks = np.split(energy, range(block_rows, len(energy), block_rows))
    return energy, np.array([np.ma.masked_equal(block, 0).mean(0).filled(np.inf) for block in blocks])


def running_extreme(values, length, overhang, stride, rows, extreme):
    firsts = np.arange(rows) * stride - overhang
    return np.array([extreme(values[max(first, 0) : first + length], axis=0) for first in firsts])


def lagged_background(lasting, leak, start, gain):
    level = np.pad(np.maximum(lasting, leak), ((2, 0), (0, 0)), "edge")
    lagged = np.maximum(level[1:-1], np.minimum(level[2:], 2 * np.maximum(level[:-2], 1)))
    return 1 + gain * np.maximum(lagged - start, 0)


def brief_ratio(energy, background, quiet, block_rows):
    return np.where(energy > 0, energy / quiet / np.repeat(background, block_rows, axis=0)[: len(energy)], 1)


def raise_excess(ratio, floors, excess):
    means = ndimage.uniform_filter1d(ratio, 3, axis=2, mode="constant", cval=1)
    return np.maximum(excess, (means - floors[:, None, None]).max(0))


def level_sums(change):
    return np.pad(change.cumsum(0, float).cumsum(0), ((1, 0), (0, 0)))


def level_contrast(change, unknown, lengths, stride):
    """From the changes themselves. The change into a window's first row moves all of it, so it may be unknown."""
    before, inside, _ = lengths
    levels = change.cumsum(0, float)
    is_inside = np.zeros(sum(lengths), bool)
    is_inside[before : before + inside] = True
    rows = []
    for start in range(0, len(levels) - len(is_inside) + 1, stride):
        window = levels[start : start + len(is_inside)]
        contrast = window[is_inside].mean(0) - window[~is_inside].mean(0)
        rows.append(np.where(unknown[start + 1 : start + len(is_inside)].any(0), 0, contrast))
    return np.reshape(rows, (-1, change.shape[1]))


def slant_stacks(image, rows, places, slopes, reach):
    """(seed, slope): the sum along every line, with the cells off the image left out."""
    offsets = np.arange(-reach, reach + 1)
    lags = np.floor(slopes[:, None] * offsets + 0.5).astype(int)
    margin = max(reach, abs(lags).max())
    padded = np.pad(image.astype(float), margin)
    return padded[margin + rows[:, None, None] + lags, margin + places[:, None, None] + offsets].sum(2)


def through_crests(ridge, origin, slope, bins):
    """The origin and slope of the line through the crests, within two rows of the given line, of these bins."""
    offsets = np.arange(-2, 3)
    rows = np.round(origin + slope * bins).astype(int).clip(0, len(ridge) - 1)
    near = ridge[(rows[:, None] + offsets).clip(0, len(ridge) - 1), bins[:, None]].astype(float)
    weight = np.maximum(near - near.max(1, keepdims=True) + TUNING.prominence_db, 0) * (near > 0)
    known = weight.any(1)
    if known.sum() < 2:
        return origin, slope
    crests = rows[known] + weight[known] @ offsets / weight[known].sum(1)
    return tuple(np.polyfit(bins[known], crests, 1, w=np.sqrt(near[known].max(1)))[::-1])


def follow(ridge, blind, owned, origin, slope, seed):
    """The origin, slope, first bin and stop of the line that grows from one bin."""
    bins = np.arange(ridge.shape[1])
    span = range(seed, seed + 1)
    while True:
        rows = np.round(origin + slope * bins).astype(int)
        inside = (rows >= 0) & (rows < len(ridge))
        cells = (rows.clip(0, len(ridge) - 1), bins)
        peaks = (ridge[cells] > TUNING.prominence_db / 2) & ~owned[cells]
        gain = np.where(blind[cells] | owned[cells], -0.1, peaks - 0.5)
        gain[~inside] = -len(bins)
        grown = range(seed - np.cumsum(gain[seed::-1]).argmax(), seed + 1 + np.cumsum(gain[seed:]).argmax())
        if len(grown) <= len(span) or not inside[seed]:
            return origin, slope, span.start, span.stop
        span = grown
        origin, slope = through_crests(ridge, origin, slope, bins[span][peaks[span]])


def heavy_run(values):
    """Of all runs, that with the most above half of the mean; the whole if none has any."""
    gains = values - values.mean() / 2
    runs = [slice(first, stop) for stop in range(1, len(values) + 1) for first in range(stop)]
    best = max(runs, key=lambda run: gains[run].sum())
    return best if gains[best].sum() > 0 else slice(0, len(values))


def draw_peaks(peaks, ratio, weights, floor, excess):
    """The new excess, and the map of the peaks' deviates."""
    excess = excess.copy()
    sigmas = np.zeros_like(excess)
    for peak in peaks[np.argsort(-peaks["sigmas"], kind="stable")]:
        rows = slice(peak["row"], peak["row"] + peak["duration"])
        channels = slice(max(0, peak["channel"] - peak["width"] // 2), peak["channel"] + peak["width"] // 2 + 1)
        bands = slice(peak["first_band"], peak["stop_band"])
        window, deviates = excess[rows, channels], sigmas[rows, channels]
        own = np.average(ratio[peak["layer"], bands, rows, channels] - 1.0, axis=0, weights=weights[bands])
        drawn, rest = window.sum(), own[window == 0].sum()
        share_left = rest / window.size / peak["excess"]
        if not drawn or (share_left > 0.5 and (rest > drawn or share_left * peak["sigmas"] > 2 * floor)):
            capped = np.where(window > 0, own.clip(max=4 * peak["excess"]), own)
            box = (heavy_run(capped.sum(1)), heavy_run(capped.sum(0)))
            window[box] = window[box].clip(min=max(peak["excess"], capped[box[0]].mean()))
            middle = tuple((side.start + side.stop) // 2 for side in box)
            deviates[middle] = max(deviates[middle], peak["sigmas"] * (min(1, share_left) if drawn else 1))
        if drawn:
            top = np.unravel_index(np.where(window > 0, np.minimum(window, own), -np.inf).argmax(), window.shape)
            deviates[top] = max(deviates[top], peak["sigmas"])
    return excess, sigmas


def prominent_summits(level, prominence, reach):
    """The mask of the cells from which every way to a higher one dips by `prominence` or more, or leaves the cells."""
    neighbours = np.ones((3, 3), bool) if reach else np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]], bool)
    summits = np.zeros(level.shape, bool)
    for cell in map(tuple, np.argwhere(level > 0)):
        regions, _ = ndimage.label(level > max(level[cell] - prominence, 0), neighbours)
        summits[cell] = level[regions == regions[cell]].max() == level[cell]
    return summits


def highest_neighbours(level, reach):
    """(row, channel): the flat index of the highest cell around each, which is its own at a summit."""
    size = (2 * reach + 1, 3)
    margins = ((reach, reach), (1, 1))
    heights = sliding_window_view(np.pad(level, margins), size).reshape(*level.shape, -1)
    indices = sliding_window_view(np.pad(np.arange(level.size).reshape(level.shape), margins), size)
    return np.take_along_axis(indices.reshape(heights.shape), heights.argmax(2)[..., None], 2)[..., 0]
