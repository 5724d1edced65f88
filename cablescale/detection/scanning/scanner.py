"""Pass 1: filter one segment over one span, and keep its cells and triggers."""

import math
from dataclasses import replace

import numpy as np

from cablescale.calibration.records import SegmentCalibration
from cablescale.core.robust import nanmedian
from cablescale.core.timegrid import SPAN_FRAMES, cell_samples, frame_samples
from cablescale.detection.findings import Findings
from cablescale.detection.scanning.cells import Cells
from cablescale.detection.scanning.edges import EdgeWatch
from cablescale.detection.scanning.span import Span, summarise
from cablescale.filtering.design import MISSING, OFFSET_FRAMES
from cablescale.filtering.kernels.lanes import padded
from cablescale.filtering.stream import FrameFilter, Samples, begins_constant, begins_filled
from cablescale.filtering.wrapping import Unwrapper

PLAIN_OFFSET = 30.0  # times a channel's usual signal; a smaller one settles within the first cell
BATCH_FRAMES = 32  # summed into cells at a time, while they are in the cache


class SegmentScanner:
    """Push `lead_in` samples and then the span, in blocks of any size; `start_ns` is the time of the very first."""

    def __init__(self, calibration: SegmentCalibration, start_ns: int, lead_in: int) -> None:
        self._calibration = calibration
        self._start_ns = start_ns
        self._lead_in = lead_in
        self._frame = frame_samples(calibration.layout.rate_hz)
        self._cell = cell_samples(calibration.layout.rate_hz)
        self._samples = 0
        self._opening: list[np.ndarray] = []  # held until there is enough to measure the offsets
        self._filter: FrameFilter | None = None
        self._offsets: np.ndarray | float = 0.0
        self._origin = 0  # the frame with which the batch begins
        self._unwrap = calibration.wrap_range and Unwrapper(calibration.wrap_range, calibration.segment.width)
        if (design := calibration.design) is not None:
            self._frames = padded((design.features, BATCH_FRAMES), len(design.scale))
            frames_per_cell = self._cell // self._frame
            lead_in_frames = math.ceil(lead_in / self._cell) * frames_per_cell
            self._cells = Cells(design, frames_per_cell, lead_in_frames + SPAN_FRAMES)
            self._edges = EdgeWatch(calibration)

    def push(self, *pieces: np.ndarray) -> None:
        values = Samples(*pieces)
        if self._unwrap:
            values = Samples(self._unwrap(values.copied()))
        wanted = OFFSET_FRAMES * self._frame - self._samples
        self._samples += values.count
        if self._calibration.design is None:
            return
        if self._filter is None:
            opening, values = values.split(wanted)
            self._opening.append(opening.copied())
            if opening.count < wanted:
                return
            self._start_filter()
        self._feed(values)

    def finish(self) -> Findings:
        span = Span(self._calibration, self._start_ns, self._lead_in, self._samples)
        if self._calibration.design is None or not self._samples:
            return summarise(span, None)
        if self._filter is None:
            self._start_filter()
        self._complete_last_cell()
        self._edges.mark(self._cells)
        findings = summarise(replace(span, offsets=self._offsets), self._cells)
        del self._cells
        return findings

    def _start_filter(self) -> None:
        design = self._calibration.design
        assert design is not None
        opening = np.concatenate(self._opening)
        self._opening = []
        offsets = None
        if design.is_rate:
            # The error of an estimated offset would add up like a slow load, so only a plain one is taken off.
            offsets = nanmedian(np.where(begins_constant(opening) & (opening == opening[0]), np.nan, opening), 0)
            if self._calibration.floor is not None:  # a spline strays far from the level that follows it
                offsets[begins_filled(opening, self._calibration.floor)] = 0
            offsets = np.where(abs(offsets) > PLAIN_OFFSET * design.scale, offsets, 0)
            self._offsets = np.nan_to_num(offsets / design.scale)
        self._filter = FrameFilter(design, opening, offsets, self._calibration.layout.rails, self._calibration.floor)
        self._feed(Samples(opening))

    def _feed(self, values: Samples) -> None:
        assert self._filter is not None
        rest = values
        while rest.count:
            end = (self._origin + BATCH_FRAMES) * self._frame
            part, rest = rest.split(end - self._filter.samples)
            self._filter.push(part, self._frames, self._origin)
            self._edges.look(values, self._frames, self._origin, self._filter.samples // self._frame)
            if self._filter.samples == end:
                self._cells.add(self._frames, BATCH_FRAMES)
                self._origin += BATCH_FRAMES
        self._edges.keep(values)

    def _complete_last_cell(self) -> None:
        """Fill it with missing samples, and let the frames before them stand in: they are no gap."""
        spare = -self._samples % self._cell
        count = (self._samples + spare) // self._frame - self._origin
        if spare:
            assert self._filter is not None
            padding = np.full((spare, self._calibration.segment.width), np.nan, np.float32)
            self._filter.push(Samples(padding), self._frames, self._origin)
            for frame in range(self._samples // self._frame - self._origin, count):
                # Early in a batch, the frames before it are still at the end of the buffer.
                self._frames[:, frame] = self._frames[:, frame - self._cell // self._frame]
            if self._samples < self._cell:
                self._frames[MISSING] = 1
        if count:
            self._cells.add(self._frames, count)
