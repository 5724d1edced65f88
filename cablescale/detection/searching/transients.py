"""Brief energy: one detection for each basin of the footprints that holds a peak."""

import numpy as np

from cablescale.core.boxes import expand
from cablescale.core.motion import FEWEST_RIDGE_POINTS, resolution_m, ridge_speed
from cablescale.core.robust import nanmedian
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import decode
from cablescale.detection.background.maps import Maps
from cablescale.detection.baseline import BLOCK_ROWS
from cablescale.detection.findings import FADING, LONE, TRANSIENT, new_detections
from cablescale.detection.searching.footprints import basins, centroid, grey_closing
from cablescale.detection.searching.lone import stands_alone
from cablescale.detection.searching.outlines import CLOSING, OUTLINE_DTYPE, Stack, outline, stack_basins
from cablescale.detection.statistics.energy import WIDE_CHANNELS
from cablescale.detection.statistics.registry import ENERGY, SINGLE, STACK, WIDE_ENERGY
from cablescale.filtering.design import LEAK_CHANNELS, STACK_REACH


def find_transients(
    maps: Maps, level_db: np.ndarray, sigmas: np.ndarray, on_track: np.ndarray, bursty: bool
) -> np.ndarray:
    """TRANSIENT detections, with Gaussian deviates as `score`. The arrays are (row, channel).

    A basin whose summit is `on_track` is that track's. Where channels are `bursty`, a narrow one may be LONE or FADING.
    """
    regions = basins(grey_closing(level_db, *CLOSING))
    best = np.zeros(regions.labels.max(initial=0) + 1, np.float32)
    np.maximum.at(best, regions.labels, sigmas[regions.rows, regions.channels])
    speeds = np.full(len(best), np.nan)
    batches = [np.zeros(0, OUTLINE_DTYPE)]
    for stack in stack_basins(regions, level_db, best > 0):
        outlines, in_body = outline(stack)
        is_free = ~on_track[outlines["peak_row"], outlines["summit"]]
        has_ridge = np.flatnonzero(is_free & (in_body.sum(1) >= FEWEST_RIDGE_POINTS))
        with_ridges = Stack(*(values[has_ridge] for values in stack))
        speeds[with_ridges.labels] = _speeds(maps, with_ridges, in_body[has_ridge])
        batches.append(outlines[is_free])
    outlines = np.concatenate(batches)
    outlines = outlines[np.argsort(outlines["label"])]
    found = _describe(maps, outlines, speeds[outlines["label"]], level_db, bursty)
    found["score"] = best[outlines["label"]]
    return found


def _describe(maps: Maps, outlines: np.ndarray, speeds: np.ndarray, level_db: np.ndarray, bursty: bool) -> np.ndarray:
    if not len(outlines):
        return new_detections(0, TRANSIENT)
    widths = np.diff(outlines["channels"])[:, 0]
    centres = np.where(np.isnan(speeds), outlines["centre"], outlines["peak_centre"])
    found = maps.detections(TRANSIENT, outlines["rows"], outlines["channels"], outlines["peak_row"], centres)
    found["speed_mps"] = speeds
    found["test"] = np.where(widths >= WIDE_CHANNELS, WIDE_ENERGY, ENERGY)
    found["contrast_db"] = outlines["top_db"]
    measure_peaks(maps, found, outlines["loud_rows"], outlines["top_channels"])
    found["onset_db"] = _steepest_rises(level_db, outlines)
    found["fade_db"] = maps.fades.depth_db(outlines["peak_row"] // BLOCK_ROWS, outlines["summit"], STACK_REACH)
    if bursty:
        narrow = np.flatnonzero(widths <= maps.tile.layout.gauge_channels + 2 * LEAK_CHANNELS)
        families, channels = _families(maps, outlines["loud_rows"][narrow], outlines["summit"][narrow])
        found["family"][narrow] = families
        for name in ("start_m", "peak_m", "end_m"):
            found[name][narrow[families == LONE]] = maps.tile.layout.distance_m[channels[families == LONE]]
    return found


def _steepest_rises(level_db: np.ndarray, outlines: np.ndarray) -> np.ndarray:
    """Within two cells of each summit's channel, from the first row of the body to the peak."""
    firsts = outlines["rows"][:, 0]
    owner, within = expand(np.maximum(outlines["peak_row"] + 1 - firsts, 0))
    rows = firsts[owner] + within
    channels = outlines["summit"][owner]
    earlier = np.where(rows >= 2, level_db[np.maximum(rows - 2, 0), channels], 0)
    rises = np.zeros(len(outlines), np.float32)
    np.maximum.at(rises, owner, level_db[rows, channels] - earlier)
    return rises


def measure_peaks(maps: Maps, found: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> None:
    """Fill in the band and the level of each, from these cells and the channel on each side.

    `rows` and `channels` are (detection, 2): starts and stops.
    """
    near = (channels + np.array([-1, 1])).clip(0, maps.examined.shape[1])
    owner, row, channel = _cells_of(rows, near)
    known = maps.examined[row, channel]
    if not known.any():
        return
    row = row[known]
    channel = channel[known]
    measured, firsts, counts = np.unique(owner[known], return_index=True, return_counts=True)
    energy = decode(_at(maps.tile.activity.energy, row, channel))
    ratios = np.stack([_at(maps.brief, row, channel), energy / maps.quiet.take(channel, axis=2)])
    brief, over_quiet = np.moveaxis(np.add.reduceat(ratios, firsts, axis=-1, dtype=float) / counts, -1, 1)
    described = found[measured]
    maps.describe_bands(described, brief - 1, over_quiet)
    found[measured] = described


def _at(values: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """values[..., rows, channels], a plane at a time, which is faster."""
    if not values.flags.c_contiguous:
        return values[..., rows, channels]
    return values.reshape(*values.shape[:-2], -1).take(rows * values.shape[-1] + channels, axis=-1)


def _cells_of(rows: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell of these boxes, in order: the index of its box, its row and its channel."""
    widths = channels[:, 1] - channels[:, 0]
    owner, within = expand((rows[:, 1] - rows[:, 0]) * widths)
    down, across = np.divmod(within, widths[owner])
    return owner, rows[owner, 0] + down, channels[owner, 0] + across


def _speeds(maps: Maps, stack: Stack, in_body: np.ndarray) -> np.ndarray:
    """(basin), from the rows that are `in_body`. A source moves if its ridge goes further than it is wide."""
    layout = maps.tile.layout
    tops = stack.level_db.max(2)
    widths = (stack.level_db > np.maximum(tops - TUNING.prominence_db, 0)[:, :, None]).sum(2)
    width_m = layout.spacing_m * nanmedian(np.where(in_body, widths, np.nan), 1)
    least_m = np.maximum(TUNING.least_travel * resolution_m(layout), width_m)
    places_m = maps.metres(stack.corners[:, 1:] + centroid(stack.level_db))
    # A fitted slope is a mean of those between pairs of rows, so it is no steeper than the range within one row.
    range_m = places_m.max(1, where=in_body, initial=-np.inf) - places_m.min(1, where=in_body, initial=np.inf)
    speeds = np.full(len(tops), np.nan)
    for index in np.flatnonzero(range_m * in_body.shape[1] >= least_m):
        body = np.flatnonzero(in_body[index])
        time_s = (stack.corners[index, 0] + body) * maps.cell_s
        speeds[index] = ridge_speed(time_s, places_m[index, body], tops[index, body], least_m[index])
    return speeds


def _families(maps: Maps, rows: np.ndarray, summits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The family of each narrow footprint, and its loudest channel. `rows` is (footprint, 2): starts and stops.

    What is confined to one channel is LONE, and what is confined to a fading gauge is FADING.
    """
    gauge = maps.tile.layout.gauge_channels
    count = maps.examined.shape[1]
    families = np.full(len(summits), TRANSIENT)
    if count < 3 or not len(summits):
        return families, summits
    each = np.arange(len(summits))
    near = summits[:, None] + np.arange(-gauge - 3, gauge + 4)
    durations = rows[:, 1] - rows[:, 0]
    owner, within = expand(durations)
    cell_rows = rows[owner, 0] + within
    firsts = durations.cumsum() - durations

    # In sigmas of each channel alone (footprint, band, channel), in the band where that is most.
    cells = _at(maps.brief[SINGLE], cell_rows[:, None], near.clip(0, count - 1)[owner])
    excess = np.add.reduceat(cells, firsts, axis=1).swapaxes(0, 1) / durations[:, None, None] - 1
    sigmas = excess * np.sqrt(maps.dof * durations[:, None] / 2)[:, :, None]
    on_cable = (near >= 0) & (near < count)
    sigmas = np.where(on_cable[:, None], sigmas, 0)
    band, offset = np.divmod(sigmas.reshape(len(each), -1).argmax(1), near.shape[1])
    channels = near[each, offset].clip(0, count - 1)
    profile = np.pad(sigmas[each, band], ((0, 0), (1, 1)))  # also for a neighbour beyond either end
    own = profile[each, offset + 1]
    single = excess[each, band, offset]
    stacked = np.add.reduceat(maps.brief[STACK, band[owner], cell_rows, channels[owner]], firsts) / durations - 1

    is_confined = own >= TUNING.floor_sigma
    if gauge == 1:
        is_confined &= stacked <= single  # or the neighbours move with it
    is_alone = stands_alone(own, profile[each, offset], profile[each, offset + 2])
    is_alone &= 2 * stacked < single  # a stack dilutes what one channel holds
    families[is_confined & is_alone & maps.can_be_lone[channels]] = LONE
    within_a_gauge = np.count_nonzero(profile > own[:, None] / 2, axis=1) <= gauge + 1
    for index in np.flatnonzero(is_confined & within_a_gauge):
        if maps.fade_db(slice(*rows[index]), channels[index], 1) > TUNING.prominence_db:
            families[index] = FADING  # an unwrap error
    return families, channels
