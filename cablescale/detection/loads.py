"""Loads: pick the separate pulses and steps among the peaks of the mean, and time each."""

from typing import NamedTuple

import numpy as np

from cablescale.calibration.templates import TEMPLATES
from cablescale.core.tuning import TUNING
from cablescale.detection.fading import STACK_REACH
from cablescale.detection.findings import LONE, PULSE, STEP, new_detections
from cablescale.detection.footprints import strongest_run
from cablescale.detection.maps import Maps
from cablescale.detection.statistics.mean import mean_peaks
from cablescale.detection.statistics.registry import SINGLE

EDGE_ROWS = 4  # to each side of an edge: the level there must be steady
SWING_ROWS = 8  # hold a whole period of swell
LOAD_PRIOR, FAULT_PRIOR = 1.05, 0.8  # uneven coupling distorts a load, even towards a step of one channel


class Peak(NamedTuple):
    """A row of `MEAN_PEAK_DTYPE`."""

    row: int
    before: int
    inside: int
    after: int
    channel: int
    template: int
    amplitude: float
    raw_sigmas: float
    sigmas: float
    usual_change: float

    @property
    def rows(self) -> slice:
        return slice(self.row, self.row + self.before + self.inside + self.after)


class Change(NamedTuple):
    """Rows `start:stop` are inside a pulse, or are those over which a step is made."""

    start: int
    stop: int
    jump: float
    scatter: float  # of the other changes near it


def find_loads(maps: Maps) -> np.ndarray:
    """PULSE and STEP detections, with their Gaussian deviates as `score`."""
    change = maps.tile.activity.change.astype(np.float32)
    known = np.asarray(change.any(0))
    peaks = mean_peaks(change, known)
    prior = np.array([LOAD_PRIOR if each.is_load else FAULT_PRIOR if each.is_fault else 1 for each in TEMPLATES])
    peaks = peaks[np.argsort(-peaks["raw_sigmas"] * prior[peaks["template"]], kind="stable")]
    reach = 2 * TUNING.neighbour_channels if maps.tile.layout.gauge_channels >= 4 else TUNING.neighbour_channels + 2
    # A box filter answers to anything within its length, so a peak counts only if no stronger change lies there.
    taker = np.zeros(known.shape[::-1], np.int32)
    found = [new_detections(0, STEP)]
    for peak in map(Peak._make, peaks.tolist()):
        takers = taker[peak.channel, peak.rows]
        rival = takers.max()
        if rival and (peak.sigmas <= found[rival]["score"][0] or takers[takers > 0].min() != rival):
            continue
        timed, sigmas = _timed(maps, change[peak.template, :, peak.channel], peak)
        if sigmas <= TUNING.floor_sigma:
            continue
        if not rival:
            channels = slice(max(0, peak.channel - reach), peak.channel + reach + 1)
            taker[channels, max(0, timed.start - 1) : timed.stop + 1] = len(found)
            found.append(_detection(maps, change, peak, timed, sigmas))
        elif taker[peak.channel, timed.start : timed.stop].any():
            # The strongest box describes the load. It may see the rest as noise, so the clearest scores it.
            found[rival]["score"] = max(sigmas, found[rival]["score"][0])
    return np.concatenate(found)


def _timed(maps: Maps, changes: np.ndarray, peak: Peak) -> tuple[Change, float]:
    """When the change was made, and its deviate against what goes on around it; 0 if it is no load."""
    sigmas = peak.sigmas
    if peak.inside > EDGE_ROWS:  # a fade's slow noise can hide under the swell from cell to cell
        sigmas /= 10 ** (maps.fade_db(peak.rows, peak.channel, TUNING.neighbour_channels // 2) / 20)
    if peak.after:
        timed = _time_pulse(changes, peak.rows, peak.amplitude)
        is_load = timed.stop - timed.start > 1  # one cell is a jolt
        is_load &= 3 * abs(timed.jump) > abs(peak.amplitude)  # or the box has only caught something at its edge
    else:
        timed = _time_step(changes, peak.rows)
        is_load = abs(timed.jump) > TUNING.least_step * peak.usual_change
    # A vibration leaks into the mean, but swings to and fro.
    if timed.scatter > 1.5 * TUNING.calm_tolerance * peak.usual_change:
        size = min(peak.raw_sigmas * peak.usual_change, abs(timed.jump) * np.sqrt(max(1, peak.inside / EDGE_ROWS)))
        sigmas = min(sigmas, size / timed.scatter)
    if not is_load or sigmas <= TUNING.floor_sigma:
        return timed, 0.0
    return timed, min(sigmas, peak.raw_sigmas / np.sqrt(_white_rise(maps, timed, peak.channel)))


def _white_rise(maps: Maps, timed: Change, channel: int) -> float:
    """How far the energy of every band is raised during a change. White noise raises the mean's noise as much."""
    rows = slice(max(0, timed.start - 1), timed.stop + 1)
    ratios = []
    for reach in (STACK_REACH, TUNING.neighbour_channels):  # a template's middle, and all that it takes in
        channels = slice(max(0, channel - reach), channel + reach + 1)
        levels = np.nan_to_num(maps.over_quiet(rows, channels)[SINGLE], nan=1).mean((1, 2))
        is_white = levels.max() < levels.min() * 10 ** (TUNING.coupling_db / 10)  # a load's own jolt is red
        ratios.append(levels.min() if is_white else 1)
    return max(1.0, float(max(ratios)) / TUNING.calm_tolerance)


def _time_pulse(changes: np.ndarray, rows: slice, amplitude: float) -> Change:
    level = np.cumsum(changes[rows]) * np.sign(amplitude)
    level -= np.median(level)
    run = strongest_run(level - abs(amplitude) / 2)
    run = strongest_run(level - level[run].mean() / 2)
    start = rows.start + run.start
    stop = rows.start + run.stop
    # It must stand over both sides, or it is a step.
    inside = np.median(level[run])
    sides = [np.median(side) if len(side) else inside for side in (level[: run.start], level[run.stop :])]
    jump = max(0, min(inside - np.mean(sides), 2 * (inside - max(sides))))
    return Change(start, stop, float(jump * np.sign(amplitude)), _scatter(changes, start, stop))


def _time_step(changes: np.ndarray, rows: slice) -> Change:
    """The ramp that fits the level best, of those whose duration is a power of two or the whole box."""
    level = np.cumsum(changes[rows], dtype=float)
    level -= level.mean()
    count = len(level)
    row = np.arange(count)
    best = (-1.0, 0, 1, 0.0)
    for duration in sorted({*(1 << power for power in range(count.bit_length() - 1)), count - 1}):
        starts = np.arange(1, count - duration + 1, max(1, duration // 8))
        ramps = ((row - starts[:, None] + 1) / duration).clip(0, 1)
        ramps -= ramps.mean(1, keepdims=True)
        matched = ramps @ level
        norms = (ramps**2).sum(1)
        at = int(np.argmax(matched**2 / norms))
        best = max(best, (matched[at] ** 2 / norms[at], int(starts[at]), duration, matched[at] / norms[at]))
    _, start, duration, jump = best
    start += rows.start
    stop = start + duration
    if 4 * duration >= count and duration > EDGE_ROWS:  # the ramp may go on beyond the box
        gain = changes * np.sign(jump) - abs(jump) / duration / 2
        middle = (start + stop) // 2
        start = middle - int(np.argmax(np.cumsum(gain[middle::-1])))
        stop = middle + 1 + int(np.argmax(np.cumsum(gain[middle:])))
        jump = changes[start:stop].sum()
    return Change(start, stop, float(jump), _scatter(changes, start, stop))


def _as_load(change: np.ndarray, other: int, channel: int, timed: Change, is_pulse: bool) -> tuple[int, int, Change]:
    """A change of another shape is smaller in a load's template than in its own. If it is larger, it is a load."""
    reach = TUNING.neighbour_channels // 2
    first = max(0, channel - reach)
    rows = slice(max(0, timed.start - 1), timed.start + 2 if is_pulse else timed.stop + 1)
    jumps = change[:, rows, first : channel + reach + 1].sum(1)
    of_loads = jumps * np.array([template.is_load for template in TEMPLATES])[:, None]
    template, offset = np.unravel_index(abs(of_loads).argmax(), of_loads.shape)
    own = jumps[other, channel - first]
    if not LOAD_PRIOR * abs(own) < abs(jumps[template, offset]) < TUNING.width_ratio * abs(own):
        return other, channel, timed
    return int(template), first + int(offset), timed._replace(jump=float(timed.jump * jumps[template, offset] / own))


def _scatter(changes: np.ndarray, start: int, stop: int) -> float:
    """The standard deviation of the changes just before `start:stop`, within it or just after it, whichever is most.

    An edge may fall in two cells, so those beside it are left out. So is one side that holds the other edge of a load.
    """
    before = changes[max(0, start - 1 - SWING_ROWS) : max(0, start - 1)]
    after = changes[stop + 2 : stop + 2 + SWING_ROWS]
    calmer, rougher = sorted((before, after), key=lambda side: float(abs(side).sum()))
    is_an_edge = abs(rougher.sum()) > TUNING.one_way_share * abs(rougher).sum()
    parts = (calmer, changes[start + 2 : stop - 1], rougher[:0] if is_an_edge else rougher)
    return max((float(np.std(part, ddof=1)) for part in parts if len(part) > 1), default=0.0)


def _detection(maps: Maps, change: np.ndarray, peak: Peak, timed: Change, sigmas: float) -> np.ndarray:
    """A step of one channel is LONE, unless channels are far apart."""
    template = peak.template
    channel = peak.channel
    if not TEMPLATES[template].is_load:
        template, channel, timed = _as_load(change, template, channel, timed, bool(peak.after))
    pattern = TEMPLATES[template]
    half = 1 if pattern.is_load else round(pattern.sigma_channels)
    rows = slice(timed.start, timed.stop)
    channels = slice(max(0, channel - half), min(channel + half + 1, maps.examined.shape[1]))
    row = (timed.start + timed.stop) // 2 if peak.after else timed.stop - 1
    found = maps.detection(PULSE if peak.after else STEP, rows, channels, (row, channel + pattern.centre_channels))
    if pattern.is_fault and maps.tile.layout.spacing_m < TUNING.coarse_spacing_m:
        found["family"] = LONE
    found["test"] = pattern.name
    found["score"] = sigmas
    found["jump"] = timed.jump
    found["snr_db"] = found["contrast_db"] = 10 * np.log10(1 + (timed.jump / peak.usual_change) ** 2)
    found["fade_db"] = maps.fade_db(rows, channel, STACK_REACH)
    return found
