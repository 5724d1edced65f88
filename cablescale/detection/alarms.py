"""Turn a batch of detections into alarms in metres and nanoseconds."""

from collections.abc import Callable

import numpy as np

from cablescale.detection import bands, reduction
from cablescale.detection.calibration import SegmentCalibration
from cablescale.detection.faults import SIGNAL_SHAPES, Sieve, density, favour
from cablescale.detection.findings import ALARM_DTYPE, Shape
from cablescale.detection.noise import list_series
from cablescale.detection.record import LONG

SEAM_MARGIN = 3  # channels: both segments report what lies on a seam, so that neither can leave it to the other

Clock = Callable[[np.ndarray], np.ndarray]  # from frames of the batch to nanoseconds


class AlarmMaker:
    """`threshold` holds a score for each channel of the segment; inf mutes one."""

    def __init__(self, calibration: SegmentCalibration, threshold: np.ndarray) -> None:
        assert calibration.design is not None and calibration.noise is not None
        self._calibration, self._design, self._threshold = calibration, calibration.design, threshold
        self._layout = layout = calibration.layout
        self._blur = layout.blur
        levels, level_of = np.unique(threshold, return_inverse=True)
        self._floors = np.array([calibration.tail.weak_deviate(level) for level in levels.tolist()])[level_of]
        self.floor = float(self._floors.min())
        self.sieve = Sieve(layout, calibration.noise.lone_bursts)
        limits = bands.band_limits(layout.rate_hz, self._design.band_of_level, calibration.options.band_hz)
        self._limits = np.array(
            [
                (limits[series.bands[-1], 0], limits[series.bands[0], 1]) if series.bands else (np.nan, np.nan)
                for series in list_series(self._design.bands, with_means=True)
            ]
        )

    def scores(self, detections: np.ndarray) -> np.ndarray:
        return self._calibration.tail.score(detections["gaussian"] * np.sqrt(detections["boost"]))

    def over_threshold(self, detections: np.ndarray) -> np.ndarray:
        return self.scores(detections) >= self._threshold[detections["centre"].round().astype(int)]

    def alarms(self, detections: np.ndarray, frames: int, clock: Clock) -> np.ndarray:
        core = self._calibration.segment.core
        wide = detections["shape"] == Shape.WIDE_ENERGY
        inside = (detections["centre"] >= core.start - SEAM_MARGIN) & (detections["centre"] < core.stop + SEAM_MARGIN)
        inside |= wide & (detections["last"] >= core.start) & (detections["first"] < core.stop)
        strong = detections["gaussian"] >= self._floors[detections["centre"].round().astype(int)]
        detections = detections[inside & strong]
        layers = (SIGNAL_SHAPES, [Shape.WIDE_ENERGY], [Shape.ENERGY_DROP]) if len(detections) else ()
        chosen = [detections[np.isin(detections["shape"], layer)] for layer in layers]
        made = [self._layer(layer, frames, clock) for layer in chosen if len(layer)]
        return np.concatenate([np.zeros(0, ALARM_DTYPE), *made])

    def common_jumps(self, frames: np.ndarray, sigmas: np.ndarray, clock: Clock) -> np.ndarray:
        core = self._calibration.segment.core
        heard = core.start + np.flatnonzero(np.isfinite(self._threshold[core]))
        if not len(heard):
            return np.zeros(0, ALARM_DTYPE)
        alarms = self._blank(len(frames))
        alarms["start_ns"], alarms["end_ns"] = clock(frames), clock(frames + 1)
        alarms["start_m"], alarms["peak_m"], alarms["end_m"] = self._layout.distance_m[heard[[0, len(heard) // 2, -1]]]
        alarms["score"] = self._calibration.tail.score(sigmas * np.sqrt(len(heard) / 2))
        alarms["shape"], alarms["glitch"] = Shape.COMMON_STEP, True
        alarms["triggers"] = alarms["score"] >= self._threshold.min()
        return alarms

    def _blank(self, count: int) -> np.ndarray:
        alarms = np.zeros(count, ALARM_DTYPE)
        alarms["force_n"] = alarms["low_hz"] = alarms["high_hz"] = np.nan
        alarms["spacing_m"], alarms["is_rate"] = self._layout.spacing_m * self._blur, self._layout.is_rate
        alarms["memory_s"] = LONG.frames / 2 * self._design.frame_samples / self._layout.rate_hz
        diagnostics = self._calibration.diagnostics
        alarms["wave_mps"], alarms["damping_per_s"] = np.nan_to_num(
            [diagnostics.wave_speed_mps, diagnostics.damping_per_s]
        )
        return alarms

    def _layer(self, detections: np.ndarray, frames: int, clock: Clock) -> np.ndarray:
        detections = detections[np.argsort(-self.scores(detections) * favour(detections), kind="stable")]
        score = self.scores(detections)
        triggers = self.over_threshold(detections) & (detections["shape"] != Shape.ENERGY_DROP)
        rows = reduction.tick_rows(detections, density(detections), score, triggers, frames, self._blur)
        leader = rows[:, 0].astype(int)
        found, alarms = detections[leader], self._blank(len(rows))
        alarms["start_ns"], alarms["end_ns"] = clock(rows[:, 1]), clock(rows[:, 2])
        centre = np.where(found["shape"] == Shape.ENERGY, rows[:, 5], found["centre"])
        edges = {"start_m": np.minimum(rows[:, 3], centre), "end_m": np.maximum(rows[:, 4], centre), "peak_m": centre}
        for name, channels in edges.items():
            alarms[name] = np.interp(channels, np.arange(len(self._threshold)), self._layout.distance_m)
        alarms["score"], alarms["triggers"], alarms["shape"] = rows[:, 6], rows[:, 7], found["shape"]
        alarms["low_hz"], alarms["high_hz"] = self._limits[found["series"]].T
        alarms["sign"] = np.where(np.isnan(alarms["low_hz"]), np.sign(found["amplitude"]), 0)
        alarms["force_n"] = np.where(found["shape"] == Shape.LOAD, self._force(found), np.nan)
        alarms["glitch"], alarms["masked"] = found["lone"], self.sieve.masked(found)
        return alarms[alarms["end_ns"] > alarms["start_ns"]]

    def _force(self, found: np.ndarray) -> np.ndarray:
        """The tension times the jump of strain across the load, taking the segment's typical coupling as 1."""
        layout, options = self._layout, self._calibration.options
        if not (options.tension and options.density and layout.to_strain):
            return np.full(len(found), np.nan)
        jump = abs(
            found["area"] * self._design.frame_samples / layout.rate_hz if layout.is_rate else found["amplitude"]
        )
        return options.tension * jump * np.nanmedian(self._design.scale) * layout.to_strain
