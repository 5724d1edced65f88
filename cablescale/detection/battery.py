"""Run every test over a record and list what stands out."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from cablescale.detection import extents, peaks, statistics, sway, templates
from cablescale.detection.findings import Shape
from cablescale.detection.noise import (
    TEMPLATES,
    WIDTHS,
    NoiseModel,
    Series,
    gaussian_equivalent,
    list_series,
    low_band,
    raw_deviate,
)
from cablescale.detection.record import LONG, SHORT, Record
from cablescale.detection.windows import Ladder, Windows, lay_windows
from cablescale.filtering.design import ENERGY, MEAN
from cablescale.filtering.lanes import PAD, pad

ENERGY_MEMORIES = (SHORT, SHORT, SHORT, LONG, LONG)  # for each duration
DROP_FLOOR = 6.0
PLAIN_STEP = 200.0  # a larger step of one channel is plain in the raw data, and is judged there
CALM_MARGIN = 1.5  # the noise of the mean is believed to fall only once that of a band has fallen this far
THRESHOLD_DEVIATE = 7.0  # about where thresholds lie

DETECTION_DTYPE = np.dtype(
    [
        *((name, "i8") for name in ("start", "stop", "window_start", "window_stop", "first", "last")),
        *((name, "i8") for name in ("series", "scale", "level", "shape")),
        ("centre", "f8"),  # channel
        ("z", "f8"),
        ("gaussian", "f8"),  # z with the measured tail taken out
        ("boost", "f8"),  # makes z squared grow like a log likelihood ratio far over the threshold
        ("amplitude", "f8"),
        ("area", "f8"),  # of a template's amplitude over the first frames
        ("lone", "?"),  # it lies on one channel alone
        ("stacked", "?"),
    ]
)
Make = Callable[[statistics.Scaling, np.ndarray], None]  # writes a map, scaled as asked


class Battery:
    """Tests the windows that end in frames `first:stop`, and keeps the peaks rarer than a Gaussian `floor`."""

    def __init__(self, record: Record, noise: NoiseModel, floor: float) -> None:
        self.record, self.noise = record, noise
        self.bands = record.bands
        self.series = list_series(self.bands, len(noise.weights) > 0)
        floors = raw_deviate(floor, noise.skew) if np.isfinite(floor) else np.full(noise.skew.shape, np.inf)
        self.floors = floors.astype(float)
        self.tails = np.zeros((*noise.skew.shape, 0))
        self.weight, self.inverse_spread = record.weight, pad(1 / noise.spread[:, :, None])
        widths = WIDTHS[: noise.skew.shape[2]]
        counts = [np.convolve(record.good, np.ones(width))[width // 2 :][: len(record.good)] for width in widths]
        self.norms = pad(np.maximum(counts, np.array(widths)[:, None] / 3) ** -0.5)
        self.norms[:, record.channels] *= np.array(counts) > 0
        self._one_sided = record.beside_edge(3)
        self._found: list[np.ndarray] = []

    def run(self, first: int, stop: int) -> np.ndarray:
        self._found = [np.zeros(0, DETECTION_DTYPE)]
        fast, slow = lay_windows(self.record, self.weight, range(first, stop))
        self._test_energies(fast, slow)
        if len(self.noise.weights):
            self._test_means(slow)
        return np.concatenate(self._found)

    @cached_property
    def _means(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The templates' amplitudes frame by frame, their backgrounds, and the gain.

        The templates come first: a median is not linear, so swell would not cancel after it.
        """
        length, weights = self.record.frames.shape[1], pad(self.noise.weights)
        amplitudes, backgrounds = self.record.rows(TEMPLATES, length), self.record.rows(TEMPLATES, length // LONG.block)
        statistics.apply_templates(self.record.frames[MEAN], weights, amplitudes)
        for values, levels in zip(amplitudes, backgrounds, strict=True):
            self.record.find_background(values, LONG, levels)
        return amplitudes, backgrounds, self.mean_gain()

    def mean_gain(self) -> np.ndarray:
        """(block, column): what undoes a change of the noise level since the calibration."""
        level = low_levels(self.record)
        known = (level < statistics.UNKNOWN / 2) & self.record.good
        ratio, mass = pad(np.where(known, level / self.noise.low_level, 0)), pad(known)
        near = [slice(PAD + offset, PAD + offset + level.shape[1]) for offset in range(-2, 3)]
        total, count = sum(ratio[:, at] for at in near), sum(mass[:, at] for at in near)
        fall = count / (total + 1e-3 * count + 1e-9)
        return pad(np.sqrt(np.maximum(np.minimum(fall, 1), fall / CALM_MARGIN)))

    def fill(self, series: int, windows: Windows, trust: np.ndarray, make: Make, out: np.ndarray) -> None:
        """Have a map made in units of its spread on a quiet cable."""
        at = series, windows.scale
        make((self.noise.centre[at], self.inverse_spread[at], trust), out)

    def _test_energies(self, fast: Ladder, slow: Ladder) -> None:
        """One series at a time, through all durations, while its frames are in the cache."""
        parts: dict[int, list[np.ndarray]] = {}
        previous = self.record.rows(0)
        for index, series in enumerate(self.series[: len(self.series) - len(self.noise.weights)]):
            ladder = slow if series.is_slow(self.bands) else fast
            whole = self.record.rows(ladder.height)
            for windows, trust, make in self._recipes(series, ladder, parts.pop(index, [])):
                values = whole[windows.rows]
                self.fill(index, windows, trust, make, values)
                if series.stacked and series.bands == self.series[index - 1].bands:
                    peaks.silence_lone_bursts(values, previous[windows.rows])
                self._search_energy(index, windows, values, 1.0)
                if ENERGY_MEMORIES[windows.scale] == LONG:
                    self._search_energy(index, windows, values, -1.0)
            previous = whole
            for total, other in enumerate(self.series):
                if series.is_part_of(other):
                    held = parts.get(total, [])
                    held = [np.add(held[0], held[1], out=self.record.rows(len(whole)))] if len(held) == 2 else held
                    parts[total] = [*held, whole]

    def _recipes(
        self, series: Series, ladder: Ladder, parts: list[np.ndarray]
    ) -> Iterator[tuple[Windows, np.ndarray, Make]]:
        """For each duration: its windows, the trust in each, and what makes its map."""
        energy = self._energies(series)
        if not parts:
            self.record.background(SHORT, energy)  # this goes first, since it fetches the frames most smoothly
            ladder.take(self.record.frames[ENERGY + energy.start])
        for windows in ladder.rungs[series.first_scale :]:
            if parts:
                make = partial(statistics.standardise, *(part[windows.rows] for part in parts), windows.brief_cover)
                yield windows, np.ones(len(windows.starts), np.float32), make
            else:
                memory = ENERGY_MEMORIES[windows.scale]
                levels = self.record.background(memory, energy)[0]
                yield (
                    windows,
                    ladder.trust(windows, memory),
                    partial(ladder.excess, windows, levels, memory, levels[:0]),
                )

    def _energies(self, series: Series) -> range:
        first = series.stacked * self.bands + series.bands[0]
        return range(first, first + len(series.bands))

    def _search_energy(self, index: int, windows: Windows, values: np.ndarray, sign: float) -> None:
        scale, series, memory = windows.scale, self.series[index], ENERGY_MEMORIES[windows.scale]
        spread, floors, tails = self.noise.sum_spread[index, scale], self.floors[index, scale], self.tails[index, scale]
        if sign < 0:
            floors = np.where(np.arange(len(floors)) < len(floors) - 1, DROP_FLOOR, np.inf)
            tails = np.zeros((len(floors), 0))
        found = peaks.energy_peaks(
            values, windows.cover, windows.first_row, windows.apart, sign, self.norms, spread, floors, tails
        )
        if not len(found):
            return
        energies = self._energies(series)
        frames = self.record.frames[ENERGY + energies.start : ENERGY + energies.stop]
        background = self.record.background(memory, energies)
        extents.time_energy_peaks(
            found, frames, windows.weight, background, memory.block, windows.starts, windows.duration
        )
        level = found[:, extents.VARIANT].astype(int)
        table = self._list(found, windows, np.full(len(found), index), level)
        wide = level == len(floors) - 1
        table["shape"] = Shape.ENERGY_DROP if sign < 0 else np.where(wide, Shape.WIDE_ENERGY, Shape.ENERGY)
        table["lone"] = found[:, extents.LONE] * (not series.stacked and sign > 0)
        table["stacked"] = series.stacked
        table["boost"] = _energy_boost(table["amplitude"], table["z"]) if sign > 0 else 1
        # The widest test has not seen the surroundings, so what turns out narrow is left to the others.
        self._found.append(table[~wide | (table["last"] - table["first"] >= WIDTHS[len(floors) - 1] // 2)])

    def _test_means(self, ladder: Ladder) -> None:
        first, (amplitudes, backgrounds, gain) = len(self.series) - TEMPLATES, self._means
        maps = self.record.rows(TEMPLATES, ladder.height)
        for template, values in enumerate(maps):
            ladder.take(amplitudes[template])
            for windows in ladder.rungs:
                make = partial(ladder.excess, windows, backgrounds[template], LONG, gain)
                self.fill(first + template, windows, ladder.trust(windows, LONG), make, values[windows.rows])
        favour = pad(templates.favour(self.record.beside_edge(2)))
        for windows in ladder.rungs:
            self._search_means(windows, maps, favour)

    def _search_means(self, windows: Windows, maps: np.ndarray, favour: np.ndarray) -> None:
        first, scale, (amplitudes, backgrounds, gain) = len(self.series) - TEMPLATES, windows.scale, self._means
        floors, tails = self.floors[first:, scale, 0].copy(), self.tails[first:, scale, 0].copy()
        reach = self.noise.weights.shape[1] // 2
        found = peaks.mean_peaks(
            maps, windows.rows.start, windows.cover, windows.first_row, windows.apart, reach, favour, floors, tails
        )
        self.tails[first:, scale, 0] = tails
        if not len(found):
            return
        extents.time_mean_peaks(
            found, amplitudes, windows.weight, backgrounds, LONG.block, windows.starts, windows.duration
        )
        template, column, row = (found[:, name].astype(int) for name in (extents.VARIANT, extents.CENTRE, extents.ROW))
        channel, start = np.minimum(column - PAD, len(self.record.good) - 1), windows.starts[row]
        # Weights with one side cut off cancel swell less well than those around them.
        found[:, extents.Z] /= np.where(self._one_sided[channel], np.maximum(1, found[:, extents.UNREST] / 1.3), 1)
        swayed = sway.measure_sway(amplitudes, windows.weight, np.stack([template, column, start], 1), windows.duration)
        usual = self.noise.spread[first + template, sway.PROBE_SCALE, channel]
        found[:, extents.Z] = sway.discounted(found[:, extents.Z], swayed * gain[start // LONG.block, column], usual)
        table = self._list(found, windows, first + template, np.zeros_like(template))
        table["shape"] = np.array(templates.SHAPES)[template]
        table["area"] = found[:, extents.AREA]
        table["lone"] = (table["shape"] == Shape.CHANNEL_STEP) & (table["z"] < PLAIN_STEP)
        table["centre"] = np.minimum(table["centre"] + np.array(templates.CENTRES)[template], len(self.record.good) - 1)
        table["first"] -= np.array(templates.HALF_WIDTHS)[template]
        table["last"] += np.ceil(np.add(templates.HALF_WIDTHS, templates.CENTRES)).astype(int)[template]
        table["first"], table["last"] = (table[edge].clip(0, len(self.record.good) - 1) for edge in ("first", "last"))
        self._found.append(table)

    def _list(self, found: np.ndarray, windows: Windows, series: np.ndarray, level: np.ndarray) -> np.ndarray:
        table = np.zeros(len(found), DETECTION_DTYPE)
        table["start"], table["stop"] = found[:, extents.START], found[:, extents.STOP]
        table["window_start"] = windows.starts[found[:, extents.ROW].astype(int)]
        table["window_stop"] = table["window_start"] + windows.duration
        for name, column in (("first", extents.FIRST), ("last", extents.LAST), ("centre", extents.CENTRE)):
            table[name] = np.minimum(found[:, column] - PAD, len(self.record.good) - 1)
        table["series"], table["scale"], table["level"] = series, windows.scale, level
        table["z"], table["amplitude"], table["boost"] = found[:, extents.Z], found[:, extents.AMPLITUDE], 1
        table["gaussian"] = gaussian_equivalent(table["z"], self.noise.skew[series, windows.scale, level])
        return table


def low_levels(record: Record) -> np.ndarray:
    """(block, channel): the background of the band that the noise of the mean follows."""
    band = low_band(record.bands)
    return record.background(LONG, range(band, band + 1))[0, :, record.channels]


def _energy_boost(excess: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The fourth root flattens a strong signal; this restores the ratio of likelihoods beyond the threshold."""

    def flattening(root: np.ndarray) -> np.ndarray:
        return (root**4 - 1 - 4 * np.log(root)) / (root - 1) ** 2

    rise = np.maximum(1 + excess, 1.01) ** 0.25 - 1
    return flattening(1 + rise) / flattening(1 + rise * np.minimum(1, THRESHOLD_DEVIATE / z))
