"""Brief energy: one detection for each basin of the footprints that holds a peak."""

import numpy as np

from cablescale.core.boxes import expand
from cablescale.core.motion import FEWEST_RIDGE_POINTS, resolution_m, ridge_speed
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import decode
from cablescale.detection.fading import LEAK_CHANNELS
from cablescale.detection.findings import FADING, LONE, TRANSIENT, new_detections
from cablescale.detection.footprints import basins, centroid, closed, steepest_rise
from cablescale.detection.lone import can_be_lone, stands_alone
from cablescale.detection.maps import Maps
from cablescale.detection.outlines import CLOSING, OUTLINE_DTYPE, outline, stack_basins
from cablescale.detection.statistics.energy import WIDE_CHANNELS
from cablescale.detection.statistics.registry import ENERGY, SINGLE, STACK, WIDE_ENERGY


def find_transients(
    maps: Maps, level_db: np.ndarray, sigmas: np.ndarray, on_track: np.ndarray, bursty: bool
) -> np.ndarray:
    """With Gaussian deviates as `score`. A basin whose summit is `on_track` is that track's."""
    labels = basins(closed(level_db, *CLOSING))
    cells = np.flatnonzero(sigmas)
    best = np.zeros(labels.max() + 1, np.float32)
    np.maximum.at(best, labels.ravel()[cells], sigmas.ravel()[cells])
    speeds = np.full(len(best), np.nan)
    batches = [np.zeros(0, OUTLINE_DTYPE)]
    for stack in stack_basins(labels, level_db, np.flatnonzero(best[1:]) + 1):
        outlines, in_body = outline(stack)
        is_free = ~on_track[outlines["peak_row"], outlines["summit"]]
        for index in np.flatnonzero(is_free & (in_body.sum(1) >= FEWEST_RIDGE_POINTS)):
            body = np.flatnonzero(in_body[index])
            row, channel = stack.corners[index]
            speeds[stack.labels[index]] = _speed(maps, stack.level_db[index, body], row + body, channel)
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
    rises = zip(outlines["rows"][:, 0], outlines["peak_row"], outlines["summit"], strict=True)
    found["onset_db"] = [steepest_rise(level_db[: peak + 1, summit], first) for first, peak, summit in rises]
    if bursty:
        for index in np.flatnonzero(widths <= maps.tile.layout.gauge_channels + 2 * LEAK_CHANNELS):
            own = found[index : index + 1]
            own["family"] = _family(maps, own, slice(*outlines["loud_rows"][index]), outlines["summit"][index])
    return found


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
    energy = decode(maps.tile.activity.energy[:, :, row, channel])
    ratios = np.stack([maps.brief[:, :, row, channel], energy / maps.quiet[:, :, channel]])
    brief, over_quiet = np.moveaxis(np.add.reduceat(ratios, firsts, axis=-1, dtype=float) / counts, -1, 1)
    described = found[measured]
    maps.describe_bands(described, brief - 1, over_quiet)
    found[measured] = described


def _cells_of(rows: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell of these boxes, in order: the index of its box, its row and its channel."""
    widths = channels[:, 1] - channels[:, 0]
    owner, within = expand((rows[:, 1] - rows[:, 0]) * widths)
    down, across = np.divmod(within, widths[owner])
    return owner, rows[owner, 0] + down, channels[owner, 0] + across


def _speed(maps: Maps, own: np.ndarray, rows: np.ndarray, first_channel: int) -> float:
    """A source moves if its ridge goes further than it is wide."""
    layout = maps.tile.layout
    width_m = layout.spacing_m * np.median(
        (own > np.maximum(own.max(1, keepdims=True) - TUNING.prominence_db, 0)).sum(1)
    )
    least_m = max(TUNING.least_travel * resolution_m(layout), width_m)
    return ridge_speed(rows * maps.cell_s, maps.metres(first_channel + centroid(own)), own.max(1), least_m)


def _family(maps: Maps, found: np.ndarray, rows: slice, summit: int) -> bytes:
    """What is confined to one channel is LONE, and what is confined to a fading gauge is FADING."""
    layout = maps.tile.layout
    reach = layout.gauge_channels + 3
    near = slice(max(0, summit - reach), summit + reach + 1)
    # In sigmas of each channel alone, in the band where that is most.
    excess = maps.brief[SINGLE, :, rows, near].mean(1) - 1
    sigmas = excess * np.sqrt(maps.dof * (rows.stop - rows.start) / 2)[:, None]
    band, channel = np.unravel_index(sigmas.argmax(), sigmas.shape)
    profile = np.append(sigmas[band], 0)  # also for a neighbour beyond either end
    own = profile[channel]
    if own < TUNING.floor_sigma or maps.examined.shape[1] < 3:
        return TRANSIENT
    stacked = maps.brief[STACK, band, rows, near.start + channel].mean() - 1
    if stacked > excess[band, channel] and layout.gauge_channels == 1:
        return TRANSIENT  # the neighbours move with it
    within_a_gauge = np.count_nonzero(profile > own / 2) <= layout.gauge_channels + 1
    if within_a_gauge and maps.fade_db(rows, near.start + int(channel), 1) > TUNING.prominence_db:
        return FADING  # an unwrap error
    if (
        2 * stacked < excess[band, channel]
        and can_be_lone(maps)[near.start + channel]
        and stands_alone(own, profile[channel - 1], profile[channel + 1])
    ):
        found["start_m"] = found["peak_m"] = found["end_m"] = layout.distance_m[near.start + channel]
        return LONE
    return TRANSIENT
