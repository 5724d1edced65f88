"""Arrivals: energy that reaches a long stretch of cable at once, and has no source on it."""

import numpy as np
from scipy import ndimage

from cablescale.core.robust import nanmedian
from cablescale.core.tuning import TUNING
from cablescale.detection.background.maps import LEAST_RISE, Maps
from cablescale.detection.extent import arrival_extent_m
from cablescale.detection.findings import ARRIVAL, new_detections
from cablescale.detection.searching.footprints import centroid, grey_closing, steepest_rise
from cablescale.detection.statistics.registry import WIDE_ENERGY

GROUPS = 12  # in the least extent of an arrival
QUIET_GROUPS = 2  # of them may be poorly coupled
PAUSE_ROWS = 2  # do not part an arrival
LEAD_ROWS = 3  # before a footprint, from which its rise is measured
ALREADY_RAISED = 1 / 3  # of the groups: if more were up before the front came, it is no arrival
FAINT_FACTOR = 3  # a faint level is mostly noise, so a patch may stand so many times its dB over it


def find_arrivals(maps: Maps, level_db: np.ndarray, sigmas: np.ndarray, on_track: np.ndarray) -> np.ndarray:
    """ARRIVAL detections, with Gaussian deviates as `score`.

    The arrays are (row, channel). What the arrivals explain is taken out of `level_db` and `sigmas`, in place.
    """
    channels = level_db.shape[1]
    least = max(1, round(arrival_extent_m(maps.tile.layout) / maps.tile.layout.spacing_m))
    raised_channels = np.add.reduce((level_db > 0).view(np.uint8), axis=1, dtype=np.uint32)
    found = [new_detections(0, ARRIVAL)]
    if 2 * raised_channels.max() < least or channels < 3:
        return found[0]
    per_group = max(1, least // GROUPS)
    groups = _group_medians(level_db, maps.examined, per_group)
    # The level that a whole least extent shares: an opening along the cable, after a closing over poor coupling.
    length = min(least // per_group, groups.shape[1])
    shared = ndimage.grey_opening(grey_closing(groups, 1, QUIET_GROUPS + 1), (1, length), mode="constant")
    labels, _ = ndimage.label(grey_closing(shared, PAUSE_ROWS + 1, 1) > 0)
    boxes = ndimage.find_objects(labels)
    stretches = [slice(box[1].start * per_group, min(box[1].stop * per_group, channels)) for box in boxes]
    tops = np.array([nanmedian(groups[box], axis=1).max() for box in boxes])
    on_tracks = np.array([on_track[box[0], stretch].any() for box, stretch in zip(boxes, stretches, strict=True)], bool)
    traffic_db = _traffic_db(tops[on_tracks])
    odd_length = length // 2 * 2 + 1
    for box, stretch, top in zip(boxes, stretches, tops, strict=True):
        rows = box[0]
        of_tracks = _top_of_tracks(level_db[rows, stretch], on_track[rows, stretch])
        over_traffic = top > max(traffic_db, of_tracks - TUNING.prominence_db)
        if over_traffic and _arrives(maps, groups, box, shared) and _most_channels_show(maps, groups, box, stretch):
            arrival = _describe(maps, groups, box, stretch, per_group)
            typical = np.maximum(shared[box], ndimage.median_filter(groups[box], (1, odd_length)))
            under = np.repeat(typical, per_group, axis=1)[:, : stretch.stop - stretch.start]
            arrival["score"] = _subtract(level_db, sigmas, rows, stretch, under)
            found.append(arrival)
    return np.concatenate(found)


def _top_of_tracks(level_db: np.ndarray, on_track: np.ndarray) -> float:
    """Of one footprint. Tracks on under half of its stretch cannot have lit the rest, and give 0."""
    if on_track.any(0).mean() < 0.5:
        return 0
    return level_db[on_track].max()


def _traffic_db(tops_db: np.ndarray) -> float:
    """Where traffic often raises as much cable, an arrival must stand clear of nearly all of its `tops_db`."""
    if len(tops_db) < TUNING.train_members:
        return 0
    return np.quantile(tops_db, 1 - TUNING.quiet_quantile) + TUNING.prominence_db


def _group_medians(level_db: np.ndarray, examined: np.ndarray, per_group: int) -> np.ndarray:
    """(row, group): the median of the cells that were examined in each `per_group` channels, or 0 if none was."""
    rows, channels = level_db.shape
    count = -(-channels // per_group)
    cells = np.flatnonzero(level_db > 0)
    group_of_cell = cells // channels * count + cells % channels // per_group
    raised = np.flatnonzero(np.bincount(group_of_cell))  # the others give 0
    row, group = np.divmod(raised[:, None], count)
    channel = group * per_group + np.arange(per_group)
    inside = np.minimum(channel, channels - 1)
    known = np.where(examined[row, inside] & (inside == channel), level_db[row, inside], np.nan)
    medians = np.zeros((rows, count), np.float32)
    medians.put(raised, np.nan_to_num(nanmedian(known, 1)))
    return medians


def _arrives(maps: Maps, groups: np.ndarray, box: tuple[slice, slice], opening: np.ndarray) -> bool:
    """Whether a wide footprint rises abruptly, crosses the cable fast, and has no top from which it spreads.

    `opening` (row, group) is the level that a whole least extent shares.
    """
    rows, stretch = box
    typical = nanmedian(groups[max(0, rows.start - LEAD_ROWS) : rows.stop, stretch], axis=1)
    top = typical.max()
    if steepest_rise(typical) < min(TUNING.prominence_db, top / 2):
        return False
    peak_row = rows.stop - len(typical) + int(typical.argmax())
    crossing_rows = 2 + round(arrival_extent_m(maps.tile.layout) / TUNING.local_wave_mps / maps.cell_s)
    earlier = max(0, rows.start - crossing_rows)
    before = groups[max(0, earlier - 2) : earlier, stretch].max(0, initial=0)
    if np.mean(before > top / 2) > ALREADY_RAISED:
        return False
    # A local source stands far over the rest from the start. Soft ground may do so later, as it builds up.
    own = groups[earlier : min(peak_row, rows.start + crossing_rows) + 1, stretch]
    shared = nanmedian(own, axis=1).max()
    # A faint P wave is no chance if a clear S wave follows it.
    allowed_db = np.clip(FAINT_FACTOR * max(shared, top / 2), 2 * TUNING.prominence_db, TUNING.coupling_db)
    risen = np.where(own > before + TUNING.prominence_db, own, 0)
    if _outruns_its_top(risen > 0, int(risen.max(0).argmax()), _groups_a_row(maps, groups)):
        allowed_db *= TUNING.soft_ground
    # On a short array the flanks of a loud local source are most of its footprint, and lift the median with them.
    falls_away = risen.max() > opening[box].max() + TUNING.soft_ground * TUNING.coupling_db
    return bool(risen.max() < shared + allowed_db and not falls_away)


def _groups_a_row(maps: Maps, groups: np.ndarray) -> float:
    """How far the fastest local wave runs in one row."""
    group_m = maps.tile.layout.spacing_m * maps.examined.shape[1] / groups.shape[1]
    return TUNING.local_wave_mps * maps.cell_s / group_m


def _outruns_its_top(risen: np.ndarray, top: int, groups_a_row: float) -> bool:
    """Whether half of a least extent has `risen` (row, group) before any local wave from the group `top` got there.

    The top is then no source, but soft ground.
    """
    rows_since = np.arange(1, len(risen) + 1) - risen[:, top].argmax()
    groups_away = abs(np.arange(risen.shape[1]) - top)
    too_early = risen & (groups_away > groups_a_row * rows_since[:, None] + 1)
    return bool(too_early.any(0).sum() >= GROUPS // 2)


def _most_channels_show(maps: Maps, groups: np.ndarray, box: tuple[slice, slice], stretch: slice) -> bool:
    """Whether most channels show it. A wide window is drawn flat, even if all of its energy lies in one part."""
    typical = nanmedian(groups[box], axis=1)
    if typical.max() > TUNING.prominence_db:
        return True
    rows = box[0].start + np.flatnonzero(typical >= typical.max() - TUNING.least_rise_db)
    upper_bands = maps.brief[:, : max(1, len(maps.dof) - 1), :, stretch]
    shown = nanmedian(upper_bands[:, :, rows].mean(2), axis=2).max()
    return bool(shown > max(LEAST_RISE, 10 ** (typical.max() / 20)))


def _describe(maps: Maps, groups: np.ndarray, box: tuple[slice, slice], stretch: slice, per_group: int) -> np.ndarray:
    typical = nanmedian(groups[box], axis=1)
    row = box[0].start + int(typical.argmax())
    centre = stretch.start + (float(centroid(groups[row, box[1]])) + 0.5) * per_group - 0.5
    found = maps.detection(ARRIVAL, box[0], stretch, (row, centre))
    found["test"] = WIDE_ENERGY
    found["contrast_db"] = typical.max()
    found["onset_db"] = steepest_rise(typical)
    known = maps.examined[row, stretch]
    excess = nanmedian(maps.brief[:, :, row, stretch][:, :, known], axis=2) - 1
    over_quiet = nanmedian(maps.over_quiet(slice(row, row + 1), stretch)[:, :, 0, known], axis=2)
    maps.describe_bands(found, excess[None], over_quiet[None])
    return found


def _subtract(level_db: np.ndarray, sigmas: np.ndarray, rows: slice, stretch: slice, under: np.ndarray) -> float:
    """Leave only what stands clear of the arrival, or was there before it. Returns the arrival's best deviate."""
    own = level_db[rows, stretch]
    before = level_db[max(0, rows.start - LEAD_ROWS) : max(0, rows.start - 1), stretch]
    ongoing = before.min(0) if len(before) else 0
    peaks = sigmas[rows, stretch]
    # A faint arrival may be chance, so it takes no credit for a patch that stands far over it.
    best = float(peaks[own <= under + np.maximum(TUNING.prominence_db, FAINT_FACTOR * under)].max(initial=0))
    explained = own <= under + TUNING.coupling_db
    own[explained] = np.minimum(own, ongoing)[explained]
    peaks[explained] = 0  # what was there before has peaks of its own
    return best
