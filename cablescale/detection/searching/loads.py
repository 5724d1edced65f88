"""Loads: pick the separate pulses and steps among the peaks of the mean, and time each.

Levels, changes and jumps are of a template's amplitude, in the filter's units.
"""

import math
from dataclasses import dataclass
from functools import cache
from statistics import median
from typing import NamedTuple

import numpy as np

from cablescale.calibration.templates import IS_FAULT, IS_LOAD, LONG_GAUGE_CHANNELS, TEMPLATES
from cablescale.core.tuning import TUNING
from cablescale.detection.activity import decode
from cablescale.detection.background.maps import Maps
from cablescale.detection.findings import LONE, PULSE, STEP, new_detections
from cablescale.detection.searching.footprints import strongest_run
from cablescale.detection.statistics.mean import mean_peaks
from cablescale.detection.statistics.registry import SINGLE
from cablescale.filtering.design import STACK_REACH

EDGE_ROWS = 4  # to each side of an edge: the level there must be steady
SWING_ROWS = 8  # hold a whole period of swell
# Uneven coupling distorts a load, even towards a step of one channel.
LOAD_PRIOR = 1.05
FAULT_PRIOR = 0.8
PRIORS = np.select([IS_LOAD, IS_FAULT], [LOAD_PRIOR, FAULT_PRIOR], 1.0)  # multiply the deviates that compete
MEDIAN_SLACK = 1.4  # by which the medians of a true pulse's few rows may fall short of its box's amplitude
EDGE_OF_BOX = 3  # a pulse so many times smaller than its box's amplitude was only caught at the box's edge
SWING = 1.5  # times the tolerated scatter, from which the changes around a load count as a vibration
MIRRORED = 0.75  # an offset's template gives a load's two sides alike, and its own side lobes under 0.6
CLEAR_JUMP = 10  # usual changes: noise mirrors none so large
RAMP_STARTS = 8  # that are tried within a ramp's own duration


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


@dataclass
class Load:
    peak: Peak  # the strongest
    timed: Change
    sigmas: float = 0.0  # of the clearest
    shared_sigmas: float = 0.0  # the same, as evidence that more than one channel moved

    def gains_by(self, peak: Peak) -> bool:
        return peak.sigmas > (self.sigmas if IS_FAULT[peak.template] else self.shared_sigmas)

    def take(self, peak: Peak, sigmas: float) -> None:
        self.sigmas = max(self.sigmas, sigmas)
        # One channel's noise has a heavy tail. Far beyond that, it may be all that uneven coupling shows of a load.
        shared = sigmas - TUNING.floor_sigma if IS_FAULT[peak.template] else sigmas
        self.shared_sigmas = max(self.shared_sigmas, shared)


def find_loads(maps: Maps) -> np.ndarray:
    """PULSE and STEP detections, with their Gaussian deviates as `score`."""
    peaks = mean_peaks(maps.tile.activity.change)
    strongest_first = np.argsort(-peaks["raw_sigmas"] * PRIORS[peaks["template"]], kind="stable")
    return _detections(maps, _suppress_non_maxima(maps, peaks[strongest_first]))


def _suppress_non_maxima(maps: Maps, peaks: np.ndarray) -> list[Load]:
    """A box filter answers to anything within its length, so a peak counts only if no stronger change lies there."""
    has_long_gauge = maps.tile.layout.gauge_channels >= LONG_GAUGE_CHANNELS
    reach = 2 * TUNING.neighbour_channels if has_long_gauge else TUNING.neighbour_channels + 2
    owner = np.zeros(maps.examined.shape[::-1], np.int32)  # (channel, row): 1 + the index of a load, or 0
    loads: list[Load] = []

    @cache
    def changes_of(template: int, channel: int) -> np.ndarray:
        return maps.tile.activity.change[template, :, channel].astype(np.float32)

    for peak in map(Peak._make, peaks.tolist()):
        owners = set(owner[peak.channel, peak.rows].tolist()) - {0}
        if len(owners) > 1:
            continue
        stronger = loads[owners.pop() - 1] if owners else None
        if stronger and not stronger.gains_by(peak):
            continue
        timed, sigmas = _timed(maps, changes_of(peak.template, peak.channel), peak)
        if sigmas <= TUNING.floor_sigma:
            continue
        if not stronger:
            loads.append(Load(peak, timed))
            loads[-1].take(peak, sigmas)
            channels = slice(max(0, peak.channel - reach), peak.channel + reach + 1)
            owner[channels, max(0, timed.start - 1) : timed.stop + 1] = len(loads)
        elif owner[peak.channel, timed.start : timed.stop].any():
            # The strongest box describes the load. It may see the rest as noise, so the clearest scores it.
            stronger.take(peak, sigmas)
    return loads


def _timed(maps: Maps, changes: np.ndarray, peak: Peak) -> tuple[Change, float]:
    """When the change was made, and its deviate against what goes on around it; 0 if it is no load."""
    sigmas = peak.sigmas
    if peak.inside > EDGE_ROWS:  # a fade's slow noise can hide under the swell from cell to cell
        sigmas /= 10 ** (maps.fade_db(peak.rows, peak.channel, TUNING.neighbour_channels // 2) / 20)
    if peak.after:
        timed, clearance = _time_pulse(changes, peak.rows, peak.amplitude)
        is_load = timed.stop - timed.start > 1  # one cell is a jolt
        is_load &= EDGE_OF_BOX * abs(timed.jump) > abs(peak.amplitude)
        # A step under one flank moves the box too, and the best pulse is then a bump of noise. It scores as that.
        explained = clearance * min(1, (timed.stop - timed.start) / peak.inside) / abs(peak.amplitude)
        sigmas = min(sigmas, peak.raw_sigmas * explained * MEDIAN_SLACK)
    else:
        timed = _time_step(changes, peak.rows)
        is_load = abs(timed.jump) > TUNING.least_step * peak.usual_change
    # A vibration leaks into the mean, but swings to and fro.
    if timed.scatter > SWING * TUNING.calm_tolerance * peak.usual_change:
        size = min(peak.raw_sigmas * peak.usual_change, abs(timed.jump) * math.sqrt(max(1, peak.inside / EDGE_ROWS)))
        sigmas = min(sigmas, size / timed.scatter)
    if not is_load or sigmas <= TUNING.floor_sigma:
        return timed, 0.0
    return timed, min(sigmas, peak.raw_sigmas / math.sqrt(_white_rise(maps, timed, peak.channel)))


def _white_rise(maps: Maps, timed: Change, channel: int) -> float:
    """How far the energy of every band is raised during a change. White noise raises the mean's noise as much."""
    rows = slice(max(0, timed.start - 1), timed.stop + 1)
    first = max(0, channel - TUNING.neighbour_channels)
    channels = slice(first, channel + TUNING.neighbour_channels + 1)
    ratio = decode(maps.tile.activity.energy[SINGLE, :, rows, channels]) / maps.quiet[SINGLE, :, None, channels]
    ratio[ratio == 0] = 1  # not examined
    rise = TUNING.calm_tolerance
    # All that a template takes in, and its middle.
    for cells in (ratio, ratio[:, :, max(0, channel - STACK_REACH) - first : channel + STACK_REACH + 1 - first]):
        totals = cells.sum((1, 2)).tolist()
        if max(totals) < min(totals) * 10 ** (TUNING.coupling_db / 10):  # a load's own jolt is red
            rise = max(rise, min(totals) / cells[0].size)
    return rise / TUNING.calm_tolerance


def _time_pulse(changes: np.ndarray, rows: slice, amplitude: float) -> tuple[Change, float]:
    """The run of `rows` in which the level, the running sum of `changes` (row), stands over half of its height.

    Also returns how far it stands over the higher of its two sides.
    """
    sign = math.copysign(1, amplitude)
    level = changes[rows].cumsum() * sign
    level -= median(level.tolist())
    run = strongest_run(level - abs(amplitude) / 2)
    run = strongest_run(level - level[run].sum() / (run.stop - run.start) / 2)
    start = rows.start + run.start
    stop = rows.start + run.stop
    # It must stand over both sides, or it is a step.
    levels = level.tolist()
    inside = median(levels[run])
    sides = [median(side) if side else inside for side in (levels[: run.start], levels[run.stop :])]
    clearance = max(0, inside - max(sides))
    jump = min(inside - sum(sides) / 2, 2 * clearance) if clearance else 0
    return Change(start, stop, jump * sign, _scatter(changes, start, stop)), clearance


class _Ramps(NamedTuple):
    """Each rises from 0 to 1 in equal steps, in the rows `start:stop`."""

    starts: np.ndarray
    stops: np.ndarray
    norms: np.ndarray  # the sum of squares about its mean, times its duration


@cache
def _ramps(count: int) -> _Ramps:
    """Those within `count` rows whose duration is a power of two or the whole."""
    durations = {2**power for power in range(count.bit_length() - 1)} | {count - 1}
    pairs = []
    for duration in sorted(durations):
        stride = max(1, duration // RAMP_STARTS)
        pairs += [(start, start + duration) for start in range(1, count - duration + 1, stride)]
    starts, stops = np.array(pairs).T
    ramps = ((np.arange(count) - starts[:, None] + 1) / (stops - starts)[:, None]).clip(0, 1)
    return _Ramps(starts, stops, count * ramps.var(1) * (stops - starts))


def _time_step(changes: np.ndarray, rows: slice) -> Change:
    """A matched filter: the ramp r with the greatest (r . level)^2 / (r . r), both less their means.

    A ramp is the mean of the unit steps at its rows. So r . level is a mean of the level's sums from those rows on.
    """
    level = changes[rows].cumsum(dtype=float)
    count = len(level)
    level -= level.sum() / count
    sums = np.zeros(count + 1)
    sums[1:] = (level - level.cumsum()).cumsum()  # of the sums from each row on, since the level's total is 0
    ramps = _ramps(count)
    matched = sums[ramps.stops] - sums[ramps.starts]  # r . level, times the duration
    jumps = matched / ramps.norms
    best = (jumps * matched / (ramps.stops - ramps.starts)).argmax()
    jump = jumps[best]
    start = rows.start + int(ramps.starts[best])
    stop = rows.start + int(ramps.stops[best])
    duration = stop - start
    if 4 * duration >= count and duration > EDGE_ROWS:  # the ramp may go on beyond the box
        gain = changes * np.sign(jump) - abs(jump) / duration / 2
        middle = (start + stop) // 2
        start = middle - int(gain[middle::-1].cumsum().argmax())
        stop = middle + 1 + int(gain[middle:].cumsum().argmax())
        jump = changes[start:stop].sum()
    return Change(start, stop, float(jump), _scatter(changes, start, stop))


def _as_load_template(change: np.ndarray, load: Load) -> tuple[int, int, Change]:
    """The template, channel and change of a load that was found by a template of another shape, if it is one.

    A change of that shape is smaller in a load's template than in its own, and has no mirror image beside it.
    """
    peak = load.peak
    timed = load.timed
    first = max(0, peak.channel - 2 * TUNING.neighbour_channels)
    rows = slice(max(0, timed.start - 1), timed.start + 2 if peak.after else timed.stop + 1)
    jumps = change[:, rows, first : peak.channel + 2 * TUNING.neighbour_channels + 1].sum(1, np.float32)
    middle = peak.channel - first
    own = jumps[peak.template, middle]
    opposed = -np.sign(own) * jumps[peak.template]
    is_mirrored = opposed.max() > MIRRORED * abs(own) > CLEAR_JUMP * peak.usual_change and not IS_FAULT[peak.template]
    if is_mirrored:
        middle = (middle + int(opposed.argmax())) // 2
    is_near = abs(np.arange(jumps.shape[1]) - middle) <= TUNING.neighbour_channels // 2
    of_loads = np.where(IS_LOAD[:, None] & is_near, jumps, 0)
    template, offset = divmod(int(abs(of_loads).argmax()), of_loads.shape[1])
    least = 0 if is_mirrored else LOAD_PRIOR * abs(own)
    if not least < abs(jumps[template, offset]) < TUNING.width_ratio * abs(own):
        return peak.template, peak.channel, timed
    return template, first + offset, timed._replace(jump=float(timed.jump * jumps[template, offset] / own))


def _scatter(changes: np.ndarray, start: int, stop: int) -> float:
    """The standard deviation of the changes just before `start:stop`, within it or just after it, whichever is most.

    An edge may fall in two cells, so those beside it are left out. So is one side that holds the other edge of a load.
    """
    before = changes[max(0, start - 1 - SWING_ROWS) : max(0, start - 1)].tolist()
    after = changes[stop + 2 : stop + 2 + SWING_ROWS].tolist()
    calmer, rougher = sorted((before, after), key=lambda side: sum(map(abs, side)))
    is_an_edge = abs(sum(rougher)) > TUNING.one_way_share * sum(map(abs, rougher))
    within = changes[start + 2 : stop - 1].tolist()
    inside = _deviation(within) if len(within) > 2 else 0.0  # two changes are far apart by chance too often
    return max(_deviation(calmer), inside, 0.0 if is_an_edge else _deviation(rougher))


def _deviation(values: list[float]) -> float:
    """The sample standard deviation; 0 of fewer than two. On so few values, NumPy would be ten times slower."""
    if len(values) < 2:
        return 0.0
    return math.dist(values, [sum(values) / len(values)] * len(values)) / math.sqrt(len(values) - 1)


def _detections(maps: Maps, loads: list[Load]) -> np.ndarray:
    """A step of one channel is LONE, unless channels are far apart."""
    if not loads:
        return new_detections(0, STEP)
    is_fine = maps.tile.layout.spacing_m < TUNING.coarse_spacing_m
    rows = []
    channels = []
    peak_rows = []
    centres = []
    measures = []
    for load in loads:
        template = load.peak.template
        channel = load.peak.channel
        timed = load.timed
        is_pulse = bool(load.peak.after)
        if not TEMPLATES[template].is_load and load.shared_sigmas > TUNING.floor_sigma:
            template, channel, timed = _as_load_template(maps.tile.activity.change, load)
        pattern = TEMPLATES[template]
        half = 1 if pattern.is_load else round(pattern.sigma_channels)
        rows.append((timed.start, timed.stop))
        channels.append((max(0, channel - half), min(channel + half + 1, maps.examined.shape[1])))
        peak_rows.append((timed.start + timed.stop) // 2 if is_pulse else timed.stop - 1)
        centres.append(channel + pattern.centre_channels)
        family = PULSE if is_pulse else STEP
        if pattern.is_fault and is_fine:
            family = LONE
        sigmas = load.shared_sigmas if is_fine and not pattern.is_fault else load.sigmas
        snr_db = 10 * math.log10(1 + (timed.jump / load.peak.usual_change) ** 2)
        fade_db = maps.fade_db(slice(timed.start, timed.stop), channel, STACK_REACH)
        measures.append((family, pattern.name, sigmas, timed.jump, snr_db, snr_db, fade_db))
    found = maps.detections(STEP, np.array(rows), np.array(channels), np.array(peak_rows), np.array(centres))
    found[["family", "test", "score", "jump", "snr_db", "contrast_db", "fade_db"]] = measures
    return found
