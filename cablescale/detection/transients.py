"""Brief energy: one detection for each basin of the footprints that holds a peak."""

import numpy as np
from scipy import ndimage

from cablescale.core.motion import resolution_m, ridge_speed
from cablescale.core.tuning import TUNING
from cablescale.detection.fading import LEAK_CHANNELS
from cablescale.detection.findings import FADING, LONE, TRANSIENT, new_detections
from cablescale.detection.footprints import basins, centroid, closed, extent, steepest_rise
from cablescale.detection.lone import can_be_lone, stands_alone
from cablescale.detection.maps import Maps
from cablescale.detection.statistics.energy import WIDE_CHANNELS
from cablescale.detection.statistics.registry import ENERGY, SINGLE, STACK, WIDE_ENERGY

CLOSING = (3, 5)  # rows and channels: a pause of two cells, or a few dead channels, do not part a footprint


def find_transients(
    maps: Maps, level_db: np.ndarray, sigmas: np.ndarray, on_track: np.ndarray, bursty: bool
) -> np.ndarray:
    """With Gaussian deviates as `score`. A basin whose summit is `on_track` is that track's."""
    labels = basins(closed(level_db, *CLOSING))
    cells = np.flatnonzero(sigmas)
    best = np.zeros(labels.max() + 1, np.float32)
    np.maximum.at(best, labels.ravel()[cells], sigmas.ravel()[cells])
    boxes = ndimage.find_objects(labels)
    found = [new_detections(0, TRANSIENT)]
    for label in np.flatnonzero(best[1:]) + 1:
        box = boxes[label - 1]
        own = np.where(labels[box] == label, level_db[box], 0)
        row, channel = np.unravel_index(own.argmax(), own.shape)
        if own.any() and not on_track[box][row, channel]:
            found.append(_describe(maps, own, box, level_db, bursty))
            found[-1]["score"] = best[label]
    return np.concatenate(found)


def _describe(maps: Maps, own: np.ndarray, box: tuple[slice, slice], level_db: np.ndarray, bursty: bool) -> np.ndarray:
    """`own` is the level of the basin's cells within its bounding `box`."""
    top = own.max()
    in_time = own.max(1)
    excess = 10 ** (own / 10) - 1
    # Sums, so that a speck of noise beside the footprint does not stretch it; but not over a faint broad skirt.
    excess[excess < excess.max() * 10 ** (-TUNING.body_db / 10)] = 0
    body = np.flatnonzero(_in_body(np.sort(excess, axis=1)[:, -CLOSING[1] :].sum(1)))
    rows = slice(box[0].start + body[0], box[0].start + body[-1] + 1)
    channels = extent(_in_body(np.sort(excess[body], axis=0)[-CLOSING[0] :].sum(0)), box[1].start)
    speed_mps = _speed(maps, own[body], box[0].start + body, box[1].start)
    peak_row = int(in_time.argmax())
    summed_db = 10 * np.log10(np.mean(10 ** (own / 10), axis=0))
    centre = box[1].start + float(centroid(summed_db if np.isnan(speed_mps) else own[peak_row]))
    found = maps.detection(TRANSIENT, rows, channels, (box[0].start + peak_row, centre))
    found["speed_mps"] = speed_mps
    found["test"] = WIDE_ENERGY if channels.stop - channels.start >= WIDE_CHANNELS else ENERGY
    found["contrast_db"] = top
    summit = box[1].start + int(own[peak_row].argmax())
    loud = extent(own[:, summit - box[1].start] > max(0, top - TUNING.prominence_db), box[0].start)
    measure_peak(maps, found, loud, extent(own[peak_row] == top, box[1].start))  # a faint one is drawn flat
    found["onset_db"] = steepest_rise(level_db[: box[0].start + peak_row + 1, summit], rows.start)
    if bursty and channels.stop - channels.start <= maps.tile.layout.gauge_channels + 2 * LEAK_CHANNELS:
        found["family"] = _family(maps, found, loud, summit)
    return found


def _in_body(energy: np.ndarray) -> np.ndarray:
    return energy > 2 * energy.max() * 10 ** (-TUNING.body_db / 10)


def measure_peak(maps: Maps, found: np.ndarray, rows: slice, channels: slice) -> None:
    """Fill in the band and the level, from these cells and the channel on each side."""
    near = slice(max(0, channels.start - 1), channels.stop + 1)
    known = maps.examined[rows, near]
    over_quiet = maps.over_quiet(rows, near)[:, :, known]
    if known.any():
        maps.describe_band(found, maps.brief[:, :, rows, near][:, :, known].mean(2) - 1, over_quiet.mean(2))


def _speed(maps: Maps, own: np.ndarray, rows: np.ndarray, first_channel: int) -> float:
    """A source moves if its ridge goes further than it is wide."""
    if len(rows) < 4:
        return np.nan
    layout = maps.tile.layout
    width_m = layout.spacing_m * np.median(
        (own > np.maximum(own.max(1, keepdims=True) - TUNING.prominence_db, 0)).sum(1)
    )
    least_m = max(TUNING.least_travel * resolution_m(layout), width_m)
    speed = ridge_speed(rows * maps.cell_s, maps.metres(first_channel + centroid(own)), own.max(1), least_m)
    return speed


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
