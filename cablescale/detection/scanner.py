"""Scan one segment over one span of time, in bounded memory."""

from typing import Protocol

import numpy as np

from cablescale.detection import coverage
from cablescale.detection.alarms import AlarmMaker
from cablescale.detection.battery import Battery
from cablescale.calibration.records import SegmentCalibration
from cablescale.detection.findings import ALARM_DTYPE, Findings, Overview, Shape, Traces, Unexamined
from cablescale.detection.glitches import Glitches
from cablescale.detection.noise import DURATIONS
from cablescale.detection.record import GRID, Record
from cablescale.core.timegrid import AHEAD, BATCH, CAPACITY, HISTORY, frame_samples
from cablescale.calibration.whitening import quiet_median
from cablescale.detection.windows import CONTEXT
from cablescale.filtering.design import MISSING, OFFSET_FRAMES
from cablescale.filtering.lanes import padded
from cablescale.filtering.stream import FrameFilter, Samples

OVERVIEW_CELL = (4, 8)  # frames and channels
TRACE_FLOOR = 3.0  # a close-up shows peaks down to this Gaussian deviate


class Scanner(Protocol):
    def push(self, *pieces: np.ndarray) -> None:
        """Take the next samples (time, channel), in blocks of any size: one array, or two side by side."""

    def finish(self) -> Findings: ...


def open_scanner(
    calibration: SegmentCalibration,
    threshold: float | np.ndarray,
    start_ns: int,
    lead_in: int,
    keep_traces: bool = False,
) -> Scanner:
    """`start_ns` is the time of the first of the `lead_in` samples that come before the span."""
    if calibration.options.paper is None:
        return SegmentScanner(calibration, threshold, start_ns, lead_in, keep_traces)
    from cablescale.detection.chi2.scanner import PaperScanner

    return PaperScanner(calibration, threshold, start_ns, lead_in, keep_traces)


class SegmentScanner:
    def __init__(
        self,
        calibration: SegmentCalibration,
        threshold: float | np.ndarray,
        start_ns: int,
        lead_in: int,
        keep_traces: bool,
    ) -> None:
        self._calibration, self._start_ns, self._lead_in = calibration, start_ns, lead_in
        self._layout, self._core, width = calibration.layout, calibration.segment.core, calibration.segment.width
        self._frame = frame_samples(self._layout.rate_hz)
        self._samples = 0
        self._opening: list[np.ndarray] = []  # held until there is enough to measure the offsets
        self._filter: FrameFilter | None = None
        self._origin, self._filled, self._done = 0, 0, lead_in // self._frame  # frames; the last two are in the buffer
        self._alarms = [np.zeros(0, ALARM_DTYPE)]
        self._untested: list[coverage.Rectangle] = []
        self._innovations: list[np.ndarray] | None = [] if keep_traces else None
        self._peaks: list[tuple[int, np.ndarray]] = []
        if calibration.design is not None:
            self._maker = AlarmMaker(calibration, np.broadcast_to(np.asarray(threshold, float), width))
            self._frames = padded((calibration.design.features, CAPACITY), width)

    def push(self, *pieces: np.ndarray) -> None:
        values = Samples(*pieces)
        self._samples += values.count
        if self._calibration.design is None:
            return
        if self._filter is None:
            held = OFFSET_FRAMES * self._frame - (self._samples - values.count)
            opening, rest = values.split(held)
            self._opening.append(opening.copied())
            if values.count < held:
                return
            self._start_filter()
            values = rest
        self._feed(values)

    def finish(self) -> Findings:
        if self._calibration.design is not None and self._samples:
            if self._filter is None:
                self._start_filter()
            self._feed(Samples(np.full((-self._samples % self._frame, len(self._layout.distance_m)), np.nan)))
            stop = -(-self._filled // GRID) * GRID
            length = CAPACITY if 2 * stop > CAPACITY else stop  # only a short record is worth a copy
            self._frames[:, self._filled : length] = 0
            self._frames[MISSING, self._filled : length] = 1
            self._forgive_padding()
            self._examine(np.ascontiguousarray(self._frames[:, :length]), stop)
            del self._frames
        span = (self._lead_in // self._frame, -(-self._samples // self._frame))
        rectangles = [*self._untested, *coverage.bad_channels(self._calibration.health, self._core, span)]
        alarms = np.concatenate(self._alarms)
        return Findings(alarms, self._unexamined(rectangles), self._overview(alarms, *span), self._traces(*span))

    def _start_filter(self) -> None:
        assert self._calibration.design is not None
        opening, self._opening = np.concatenate(self._opening), []
        self._filter = FrameFilter(self._calibration.design, opening)
        self._feed(Samples(opening))

    def _feed(self, values: Samples) -> None:
        assert self._filter is not None
        while values.count:
            room = (self._origin + CAPACITY) * self._frame - self._filter.samples
            part, values = values.split(room)
            self._filter.push(part, self._frames, self._origin, self._innovations)
            self._filled = self._filter.samples // self._frame - self._origin
            if self._filled == CAPACITY:
                self._examine(self._frames, HISTORY + BATCH)
                self._frames[:, : HISTORY + AHEAD] = self._frames[:, BATCH:]
                self._origin, self._filled = self._origin + BATCH, HISTORY + AHEAD
                self._done = max(self._done - BATCH, HISTORY)

    def _forgive_padding(self) -> None:
        """The NaN that completes the last frame is not missing data. It adds no energy, so it raises no alarm."""
        if spare := -self._samples % self._frame:
            missing = self._frames[MISSING, self._filled - 1]
            missing[:] = np.where(missing > 0.999, 1, missing - spare / self._frame)

    def _examine(self, frames: np.ndarray, stop: int) -> None:
        design, noise, first = self._calibration.design, self._calibration.noise, self._done
        assert design is not None and noise is not None
        if first >= stop:
            return
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            record = Record(frames, np.isfinite(design.scale), self._quiet_frames(), continues=self._origin > 0)
            record.wanted = range(max(0, first - DURATIONS[-1] - CONTEXT), stop)
            glitches, maker = Glitches(record), self._maker
            floor = maker.floor if self._innovations is None else min(maker.floor, TRACE_FLOOR)
            found = Battery(record, noise, floor).run(first, stop)
            detections, masked = maker.sieve.sift(found, glitches, record.down.shape)
            signals, masked = detections[~maker.sieve.masked(detections)], masked[maker.over_threshold(masked)]
            self._alarms.append(maker.alarms(detections, frames.shape[1], self._clock))
            self._alarms.append(maker.common_jumps(*glitches.common_jumps(first, stop), self._clock))
            self._peaks += [(self._origin, detections)] * (self._innovations is not None)
            examined = slice(first, min(stop, self._filled))
            for start, end, low, high, reason in coverage.untested(
                record, glitches, signals, masked, self._core, examined
            ):
                self._untested.append((self._origin + start, self._origin + end, low, high, reason))

    def _quiet_frames(self) -> tuple[int, int] | None:
        if self._calibration.quiet_ns is None:
            return None
        frame_ns = self._frame * 1e9 / self._layout.rate_hz
        begin, end = ((at - self._start_ns) / frame_ns - self._origin for at in self._calibration.quiet_ns)
        return int(np.ceil(begin)), int(end + 1 / self._frame)

    def _time_ns(self, frames: np.ndarray | int) -> np.ndarray:
        samples = np.minimum(np.asarray(frames) * self._frame, self._samples)
        return self._start_ns + np.round(samples * (1e9 / self._layout.rate_hz)).astype(np.int64)

    def _clock(self, frames: np.ndarray) -> np.ndarray:
        return self._time_ns(self._origin + frames)

    def _unexamined(self, rectangles: list[coverage.Rectangle]) -> list[Unexamined]:
        metres = self._layout.distance_m
        return [
            Unexamined(
                int(self._time_ns(start)), int(self._time_ns(stop)), float(metres[first]), float(metres[last]), reason
            )
            for start, stop, first, last, reason in rectangles
            if stop > start
        ]

    def _overview(self, alarms: np.ndarray, first: int, stop: int) -> Overview:
        core_m, (frames, channels) = self._layout.distance_m[self._core], OVERVIEW_CELL
        edges_m = np.append(core_m[::channels], core_m[-1] + self._layout.spacing_m) - self._layout.spacing_m / 2
        start_ns, step_ns = int(self._time_ns(first)), round(frames * self._frame * 1e9 / self._layout.rate_hz)
        score = np.zeros((max(1, -(-(stop - first) // frames)), len(edges_m) - 1), np.float32)
        alarms = alarms[(alarms["shape"] != Shape.ENERGY_DROP) & (alarms["end_ns"] > start_ns)]
        times = (((alarms["start_ns"] + alarms["end_ns"]) // 2 - start_ns) // step_ns).clip(0, len(score) - 1)
        lows, highs = (np.searchsorted(edges_m[1:-1], alarms[edge]) for edge in ("start_m", "end_m"))
        for offset in range(int((highs - lows).max(initial=0)) + 1):
            np.maximum.at(score, (times, np.minimum(lows + offset, highs)), alarms["score"])
        return Overview(start_ns, step_ns, edges_m, score)

    def _traces(self, first: int, stop: int) -> Traces | None:
        if not self._innovations:
            return None
        innovations = np.concatenate(self._innovations)[: self._samples]
        score = np.zeros((stop, innovations.shape[1]), np.float32)
        for origin, found in self._peaks:
            found = found[found["shape"] != Shape.ENERGY_DROP]
            for peak, value in zip(found, self._maker.scores(found), strict=True):
                cells = score[origin + peak["start"] : origin + peak["stop"], peak["first"] : peak["last"] + 1]
                np.maximum(cells, value, out=cells)
        usual = 1.4826 * quiet_median(abs(innovations[:: 1 + len(innovations) // 512]), 0)
        frame_ns = round(self._frame * 1e9 / self._layout.rate_hz)
        return Traces(innovations / np.where(usual > 0, usual, np.nan), score, frame_ns)
