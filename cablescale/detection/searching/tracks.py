"""Tracks: slant stacks through the strongest cells, which keep crossing and close sources apart.

Images are (row, bin) in dB, where a bin is the channels within `track_bin_m`. Slopes are in rows per bin.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from cablescale.core.robust import nanmedian
from cablescale.core.tuning import TUNING
from cablescale.detection.background.map_kernels import grey_opening
from cablescale.detection.background.maps import Maps
from cablescale.detection.findings import TRACK, new_detections
from cablescale.detection.searching.footprints import extent
from cablescale.detection.searching.lines import RIDGE_DB, Line, follow, refitted, slant_stacks
from cablescale.detection.searching.transients import measure_peaks
from cablescale.detection.statistics.registry import ENERGY

DWELL_ROWS = 6  # to each side of a line: a source that stays longer at one place is found by its ridge instead
FEWEST_BINS = 8  # of a track
FEWEST_ROWS = 4
FLAT_TOP = 0.15  # of a ridge's height in dB
SLOWEST_ROWS = 48  # the most that a line may take over `track_reach_m`
SLOPE_STEP_ROWS = 0.75  # between the lines that are tried, over `track_reach_m`
SEED_EVERY = 3  # bins; a track has a summit in each
OVER_CABLE_DB = 1  # that a crest stands over the median of the cable around it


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
    ridge = _top_hat(level)
    blind = np.ascontiguousarray(~maps.examined[:, ::per_bin])
    owned = np.zeros(level.shape, bool)
    found = [new_detections(0, TRACK)]
    tops = []
    for row, place, slope in _seeds(level, ridge, reach, least_slope):
        if owned[row, place]:
            continue
        line = follow(ridge, blind, owned, Line(row - slope * place, slope, place, place + 1, len(level)), place)
        length = line.stop - line.first
        if length < shortest or abs(line.slope) < max(least_slope, FEWEST_ROWS / length):
            continue
        free = ~owned[line.rows, line.bins] & ~blind[line.rows, line.bins]
        if _is_supported(level, ridge, line, free, reach, shortest) and _travels(level, line):
            cells = _track_cells(level, ridge, line)
            owned[cells] = True
            track, top = _describe(maps, _trimmed(level, ridge, line), per_bin, level, sigmas, cells)
            found.append(track)
            tops.append(top)
    tracks = np.concatenate(found)
    if tops:
        rows, channels = np.array(tops).T[:, :, None]
        measure_peaks(maps, tracks, rows + np.array([0, 1]), channels + np.array([0, 1]))
    if per_bin > 1:
        owned = np.repeat(owned, per_bin, axis=1)[:, : level_db.shape[1]]
    return tracks, owned


def _is_supported(
    level: np.ndarray, ridge: np.ndarray, line: Line, free: np.ndarray, reach: int, shortest: int
) -> bool:
    """Whether `track_support` of a line's `free` bins, or of the `shortest` track's, have a crest on it."""
    least_crests = TUNING.track_support * max(int(free.sum()), shortest)
    # Most lines fail early, so the quickest tests go first.
    crests = free & (ridge[line.rows, line.bins] > RIDGE_DB)
    if np.count_nonzero(crests) < least_crests:
        return False
    crests &= _has_summits(level, ridge, line)
    if np.count_nonzero(crests) < least_crests:
        return False
    return bool(np.count_nonzero(_is_over_cable(level, line.rows[crests], line.bins[crests], reach)) >= least_crests)


def _top_hat(level: np.ndarray) -> np.ndarray:
    """The ridge: the level less its opening in time, so how far a cell stands over its own channel before and after."""
    length = 2 * DWELL_ROWS + 1
    if len(level) < length:
        return level.copy()
    under = grey_opening(level, length)
    return np.subtract(level, under, out=under)


def _seeds(level: np.ndarray, ridge: np.ndarray, reach: int, least_slope: float) -> list[tuple[int, int, float]]:
    """Row, bin and slope of the best line through each summit in time, the best first; but for what is too fast."""
    rows, places = np.divmod(np.flatnonzero(ridge > RIDGE_DB), ridge.shape[1])
    chosen = (places % SEED_EVERY == 0) & (rows > 0) & (rows < len(ridge) - 1)
    rows = rows[chosen]
    places = places[chosen]
    is_summit = (ridge[rows, places] >= ridge[rows - 1, places]) & (ridge[rows, places] > ridge[rows + 1, places])
    rows = rows[is_summit]
    places = places[is_summit]
    slopes = np.arange(-SLOWEST_ROWS, SLOWEST_ROWS + 0.1, SLOPE_STEP_ROWS) / reach
    slopes = slopes[np.argsort(abs(slopes), kind="stable")]
    best, stacks = slant_stacks(level + ridge, rows, places, slopes, reach)
    enough = stacks > TUNING.track_support * TUNING.prominence_db * reach
    chosen = np.flatnonzero(enough & (abs(slopes[best]) >= least_slope))
    chosen = chosen[np.argsort(-stacks[chosen], kind="stable")]
    return list(zip(rows[chosen].tolist(), places[chosen].tolist(), slopes[best[chosen]].tolist(), strict=True))


def _has_summits(level: np.ndarray, ridge: np.ndarray, line: Line) -> np.ndarray:
    """Whether each bin of a line has its summit in time on it."""
    offsets = np.arange(-3, 4) * max(1, round(abs(line.slope) / 2))
    near = level[line.within(line.rows[:, None] + offsets), line.bins[:, None]]
    # A long vehicle has a flat top, on which chance places the summit.
    slack_db = FLAT_TOP * ridge[line.rows, line.bins]
    return near[:, 2:5].max(1) + slack_db > np.maximum(near[:, :2].max(1), near[:, 5:].max(1))


def _is_over_cable(level: np.ndarray, rows: np.ndarray, bins: np.ndarray, reach: int) -> np.ndarray:
    """Whether each of these cells stands over the cable around it at that moment."""
    around = (bins[:, None] + np.arange(-reach, reach + 1)) % level.shape[1]
    return level[rows, bins] > nanmedian(level[rows[:, None], around], 1) + OVER_CABLE_DB


def _travels(level: np.ndarray, line: Line) -> bool:
    """Whether the line is longer than its source is wide. A broad source that stays holds slanting crests by chance."""
    along = level[line.rows, line.bins]
    body = along > nanmedian(along) - TUNING.prominence_db
    lit = level[np.ix_(line.rows[body], line.bins[body])] > along[body, None] - TUNING.prominence_db / 2
    return bool(lit.mean() < TUNING.track_support)


def _trimmed(level: np.ndarray, ridge: np.ndarray, line: Line) -> Line:
    """Without its faint ends: a footprint reaches beyond where its source started and stopped."""
    along = level[line.rows, line.bins]
    kept = extent(along > nanmedian(along) - TUNING.prominence_db, line.first)
    return refitted(ridge, replace(line, first=kept.start, stop=kept.stop))


def _track_cells(level: np.ndarray, ridge: np.ndarray, line: Line) -> tuple[np.ndarray, np.ndarray]:
    """The cells of a track: in each bin, those near the line and on down its slopes."""
    offsets = np.arange(-DWELL_ROWS, DWELL_ROWS + 1)
    rows = line.within(line.rows[:, None] + offsets)
    bins = np.broadcast_to(line.bins[:, None], rows.shape)
    values = level[rows, bins]
    inside = np.ones(rows.shape, bool)
    core = 2 + int(abs(line.slope) / 2)
    for outwards in (slice(DWELL_ROWS, None), slice(DWELL_ROWS, None, -1)):
        side = values[:, outwards]
        inside[:, outwards][:, core:] = np.logical_and.accumulate(side[:, core:] <= side[:, core - 1 : -1], axis=1)
    inside &= ridge[rows, bins] > 0
    return rows[inside], bins[inside]


def _describe(
    maps: Maps, line: Line, per_bin: int, level: np.ndarray, sigmas: np.ndarray, cells: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, tuple[int, int]]:
    """The detection but for its band and level, and the row and channel of its top."""
    count = sigmas.shape[1]
    along = level[line.rows, line.bins]
    top = int(ndimage.uniform_filter1d(along, 3).argmax())
    row = int(line.rows[top])
    channel = min(int(line.bins[top]) * per_bin + per_bin // 2, count - 1)
    channels = slice(line.first * per_bin, min(line.stop * per_bin, count))
    found = maps.detection(TRACK, slice(line.rows.min(), line.rows.max() + 1), channels, (row, channel))
    middles_ns = maps.tile.middle_ns
    ends = np.sort(line.origin + line.slope * np.array([line.first, line.stop - 1]))
    ends_ns = middles_ns[0] + np.interp(ends, np.arange(line.height), middles_ns - middles_ns[0]).astype(np.int64)
    found["start_ns"], found["end_ns"] = ends_ns
    ends_m = maps.metres(np.array([line.first, line.stop - 1]) * per_bin)
    found["speed_mps"] = (ends_m[1] - ends_m[0]) / (line.slope * (line.stop - 1 - line.first) * maps.cell_s)
    found["test"] = ENERGY
    # A far louder knock on its way is not the track's own.
    found["contrast_db"] = min(along.max(), nanmedian(along) + TUNING.prominence_db)
    rows, bins = cells
    found["score"] = max(sigmas[rows, np.minimum(bins * per_bin + at, count - 1)].max() for at in range(per_bin))
    return found, (row, channel)
