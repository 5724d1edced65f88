"""Tracks: slant stacks through the strongest cells, which keep crossing and close sources apart."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from cablescale.core.tuning import TUNING
from cablescale.detection.baseline import running
from cablescale.detection.findings import TRACK, new_detections
from cablescale.detection.footprints import extent
from cablescale.detection.maps import Maps
from cablescale.detection.statistics.registry import ENERGY
from cablescale.detection.transients import measure_peaks
from cablescale.filtering.lanes import compiled

DWELL_ROWS = 6  # to each side of a line: a source that stays longer at one place is found by its ridge instead
FEWEST_BINS, FEWEST_ROWS = 8, 4  # of a track
FLAT_TOP = 0.15  # of a ridge's height in dB
SLOWEST_ROWS = 48  # the most that a line may take over `track_reach_m`


class Line(NamedTuple):
    """row = origin + slope * bin, over the bins `first:stop`."""

    origin: float
    slope: float
    first: int
    stop: int
    height: int  # of the map, in rows

    @property
    def bins(self) -> np.ndarray:
        return np.arange(self.first, self.stop)

    @property
    def rows(self) -> np.ndarray:
        return np.round(self.origin + self.slope * self.bins).astype(int).clip(0, self.height - 1)


def find_tracks(maps: Maps, level_db: np.ndarray, sigmas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tracks, with Gaussian deviates as `score`, and the mask (row, channel) of the cells that they own."""
    layout = maps.tile.layout
    per_bin = max(1, round(TUNING.track_bin_m / layout.spacing_m))
    starts = np.arange(0, level_db.shape[1], per_bin)
    level = level_db if per_bin == 1 else np.add.reduceat(level_db, starts, axis=1) / np.float32(per_bin)
    bin_m = per_bin * layout.spacing_m
    reach = max(FEWEST_BINS, round(TUNING.track_reach_m / bin_m))
    shortest = max(FEWEST_BINS, min(reach, len(starts) // 2))
    least_slope = bin_m / TUNING.fastest_source_mps / maps.cell_s
    ridge = _ridge(level)
    blind = ~maps.examined[:, starts]
    owned = np.zeros(level.shape, bool)
    found = [new_detections(0, TRACK)]
    for row, place, slope in _seeds(level, ridge, reach, least_slope):
        if owned[row, place]:
            continue
        line = _follow(ridge, blind, owned, Line(row - slope * place, slope, place, place + 1, len(level)), place)
        length = line.stop - line.first
        if length < shortest or abs(line.slope) < max(least_slope, FEWEST_ROWS / length):
            continue
        cells = (line.rows, line.bins)
        free = ~owned[cells] & ~blind[cells]
        crests = np.count_nonzero(_crests(level, ridge, line, reach) & free)
        if crests >= TUNING.track_support * max(free.sum(), shortest) and _travels(level, line):
            hump = _hump(level, ridge, line)
            owned[hump] = True
            found.append(_describe(maps, _trimmed(level, ridge, line), per_bin, level, sigmas, hump))
    return np.concatenate(found), np.repeat(owned, per_bin, axis=1)[:, : level_db.shape[1]]


def _ridge(level: np.ndarray) -> np.ndarray:
    """How far each cell stands over its own channel before and after: the top-hat in time, which coupling leaves be."""
    length = 2 * DWELL_ROWS + 1
    padded = np.pad(level, ((length - 1, length - 1), (0, 0)))
    return level - running(running(padded, length, np.minimum), length, np.maximum)


def _seeds(level: np.ndarray, ridge: np.ndarray, reach: int, least_slope: float) -> list[tuple[int, int, float]]:
    """Row, bin and slope of the best line through each summit in time, the best first; but for what is too fast."""
    inner = ridge[1:-1]
    summits = (inner > TUNING.prominence_db / 2) & (inner >= ridge[:-2]) & (inner > ridge[2:])
    rows, places = np.divmod(np.flatnonzero(summits), ridge.shape[1])
    sparse = places % 3 == 0  # a track has a summit in every bin
    rows = rows[sparse] + 1
    places = places[sparse]
    slopes = np.arange(-SLOWEST_ROWS, SLOWEST_ROWS + 0.1, 0.75) / reach
    slopes = slopes[np.argsort(abs(slopes), kind="stable")]
    best, stacks = slant_stacks(level + ridge, rows, places, slopes, reach)
    enough = stacks > TUNING.track_support * TUNING.prominence_db * reach
    chosen = np.flatnonzero(enough & (abs(slopes[best]) >= least_slope))
    chosen = chosen[np.argsort(-stacks[chosen], kind="stable")]
    return list(zip(rows[chosen].tolist(), places[chosen].tolist(), slopes[best[chosen]].tolist(), strict=True))


@compiled
def slant_stacks(
    image: np.ndarray, rows: np.ndarray, places: np.ndarray, slopes: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each seed, the index of the slope whose line sums highest over `reach` bins each way, and that sum."""
    best = np.zeros(len(rows), np.int64)
    stacks = np.zeros(len(rows), np.float32)
    for seed in range(len(rows)):
        for index in range(len(slopes)):
            total = np.float32(0)
            for place in range(max(0, places[seed] - reach), min(image.shape[1], places[seed] + reach + 1)):
                row = rows[seed] + int(np.floor(slopes[index] * (place - places[seed]) + 0.5))
                if 0 <= row < len(image):
                    total += image[row, place]
            if total > stacks[seed]:
                best[seed], stacks[seed] = index, total
    return best, stacks


def _follow(ridge: np.ndarray, blind: np.ndarray, owned: np.ndarray, line: Line, seed: int) -> Line:
    """Extend a line each way for as long as most bins peak on it, and fit it anew, until it stops growing."""
    bins = np.arange(ridge.shape[1])
    while True:
        rows = np.round(line.origin + line.slope * bins).astype(int)
        inside = (rows >= 0) & (rows < len(ridge))
        cells = (rows.clip(0, len(ridge) - 1), bins)
        peaks_here = (ridge[cells] > TUNING.prominence_db / 2) & ~owned[cells]
        gain = np.where(blind[cells] | owned[cells], -0.1, peaks_here - 0.5)
        gain[~inside] = -len(bins)
        stop = seed + 1 + int(np.argmax(np.cumsum(gain[seed:])))
        first = seed - int(np.argmax(np.cumsum(gain[seed::-1])))
        if stop - first <= line.stop - line.first or not inside[seed]:
            return line
        line = _refitted(ridge, line._replace(first=first, stop=stop), peaks_here[first:stop])


def _refitted(ridge: np.ndarray, line: Line, used: np.ndarray) -> Line:
    """The least-squares line through the crest in each of the `used` bins, within two rows of the old one."""
    offsets = np.arange(-2, 3)
    near = ridge[(line.rows[:, None] + offsets).clip(0, len(ridge) - 1), line.bins[:, None]]
    weight = np.maximum(near - near.max(1, keepdims=True) + TUNING.prominence_db, 0) * (near > 0) * used[:, None]
    known = weight.any(1)
    if known.sum() < 2:
        return line
    crest = line.rows[known] + weight[known] @ offsets / weight[known].sum(1)
    slope, origin = np.polyfit(line.bins[known], crest, 1, w=np.sqrt(near[known].max(1)))
    return Line(origin, slope, line.first, line.stop, line.height)


def _crests(level: np.ndarray, ridge: np.ndarray, line: Line, reach: int) -> np.ndarray:
    """Whether each bin of a line has its summit on it, and stands over the cable around it at that moment."""
    offsets = np.arange(-3, 4) * max(1, round(abs(line.slope) / 2))
    near = level[(line.rows[:, None] + offsets).clip(0, len(level) - 1), line.bins[:, None]]
    # A long vehicle has a flat top, on which chance places the summit.
    slack_db = FLAT_TOP * ridge[line.rows, line.bins]
    on_line = near[:, 2:5].max(1) + slack_db > np.maximum(near[:, :2].max(1), near[:, 5:].max(1))
    around = (line.bins[:, None] + np.arange(-reach, reach + 1)) % level.shape[1]
    on_line &= level[line.rows, line.bins] > np.median(level[line.rows[:, None], around], axis=1) + 1
    return on_line & (ridge[line.rows, line.bins] > TUNING.prominence_db / 2)


def _travels(level: np.ndarray, line: Line) -> bool:
    """Whether the line is longer than its source is wide. A broad source that stays holds slanting crests by chance."""
    along = level[line.rows, line.bins]
    body = along > np.median(along) - TUNING.prominence_db
    lit = level[np.ix_(line.rows[body], line.bins[body])] > along[body, None] - TUNING.prominence_db / 2
    return bool(lit.mean() < TUNING.track_support)


def _trimmed(level: np.ndarray, ridge: np.ndarray, line: Line) -> Line:
    """Without its faint ends: a footprint reaches beyond where its source started and stopped."""
    along = level[line.rows, line.bins]
    kept = extent(along > np.median(along) - TUNING.prominence_db, line.first)
    trimmed = line._replace(first=kept.start, stop=kept.stop)
    return _refitted(ridge, trimmed, np.ones(kept.stop - kept.start, bool))


def _hump(level: np.ndarray, ridge: np.ndarray, line: Line) -> tuple[np.ndarray, np.ndarray]:
    """The cells of a track: in each bin, those near the line and on down its slopes."""
    offsets = np.arange(-DWELL_ROWS, DWELL_ROWS + 1)
    rows = (line.rows[:, None] + offsets).clip(0, len(level) - 1)
    bins = np.broadcast_to(line.bins[:, None], rows.shape)
    values = level[rows, bins]
    inside = np.ones(rows.shape, bool)
    core = 2 + int(abs(line.slope) / 2)
    for step in range(core, DWELL_ROWS + 1):
        for side in (-1, 1):
            here = DWELL_ROWS + side * step
            inside[:, here] = inside[:, here - side] & (values[:, here] <= values[:, here - side])
    inside &= ridge[rows, bins] > 0
    return rows[inside], bins[inside]


def _describe(
    maps: Maps, line: Line, per_bin: int, level: np.ndarray, sigmas: np.ndarray, hump: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    count = sigmas.shape[1]
    along = level[line.rows, line.bins]
    top = int(ndimage.uniform_filter1d(along, 3).argmax())
    row = int(line.rows[top])
    channel = min(int(line.bins[top]) * per_bin + per_bin // 2, count - 1)
    channels = slice(line.first * per_bin, min(line.stop * per_bin, count))
    found = maps.detection(TRACK, slice(line.rows.min(), line.rows.max() + 1), channels, (row, channel))
    middles_ns = maps.tile.start_ns + (maps.tile.end_ns - maps.tile.start_ns) // 2
    ends = np.sort(line.origin + line.slope * np.array([line.first, line.stop - 1]))
    ends_ns = middles_ns[0] + np.interp(ends, np.arange(line.height), middles_ns - middles_ns[0]).astype(np.int64)
    found["start_ns"], found["end_ns"] = ends_ns
    ends_m = maps.metres(np.array([line.first, line.stop - 1]) * per_bin)
    found["speed_mps"] = (ends_m[1] - ends_m[0]) / (line.slope * (line.stop - 1 - line.first) * maps.cell_s)
    found["test"] = ENERGY
    # A far louder knock on its way is not the track's own.
    found["contrast_db"] = min(along.max(), np.median(along) + TUNING.prominence_db)
    found["score"] = max(sigmas[hump[0], np.minimum(hump[1] * per_bin + at, count - 1)].max() for at in range(per_bin))
    measure_peaks(maps, found, np.array([[row, row + 1]]), np.array([[channel, channel + 1]]))
    return found
