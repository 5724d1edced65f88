"""Add events of rising size to one segment's noise and count those that a scan finds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cablescale.calibration.records import Calibration, SegmentCalibration
from cablescale.core.decimation import decimated_count, margin_samples
from cablescale.core.layout import Segment
from cablescale.core.timegrid import span_samples
from cablescale.filtering.decimation import Decimator
from cablescale.pipeline.detectors.choice import detector_for
from cablescale.pipeline.in_process import search_spans
from cablescale.simulation.events.injection import event_signal
from cablescale.simulation.scenario import Event, Waves

WANTED = 0.9  # the detection probability that makes an event "seen"
HIT_CHANNELS = 8  # a detection counts for an event within so many channels
LATE_S = 2.0  # and up to so long after its end
STEP = 2**0.5  # from one size to the next
MAX_STEPS = 32
PUSH_SAMPLES = 4096


def smallest_size(sizes: np.ndarray, probability: np.ndarray) -> float:
    """The size from which the probability stays at WANTED or above, interpolated in its logarithm."""
    missed = np.flatnonzero(probability < WANTED)
    if len(missed) == 0:
        return float(sizes[0])
    if (last := missed[-1]) == len(sizes) - 1:
        return np.inf
    return float(np.exp(np.interp(WANTED, probability[last : last + 2], np.log(sizes[last : last + 2]))))


def detection_curve(probability: Callable[[float], float], usual: float) -> dict[float, float]:
    """The probability of detection at each size tried, in steps of `STEP`.

    From `usual`, go up until two sizes in a row are always found, and down until one never is.
    """
    found: dict[int, float] = {}
    for step in range(MAX_STEPS):
        found[step] = probability(usual * STEP**step)
        if found[step] == found.get(step - 1) == 1:
            break
    for step in range(0, -MAX_STEPS, -1):
        if found[step] == 0:
            break
        found[step - 1] = probability(usual * STEP ** (step - 1))
    return {usual * STEP**step: found[step] for step in sorted(found)}


def waves_of(calibration: SegmentCalibration) -> Waves | None:
    """The fitted cable, at unit tension so that a force of 1 is a strain jump of 1; None if no waves were found."""
    speed = calibration.diagnostics.wave_speed_mps
    decay = calibration.diagnostics.damping_per_s
    if calibration.design is None or not calibration.design.stencils.size or not (speed > 0 and decay > 0):
        return None
    return unit_tension(speed, min(decay, 10 * calibration.layout.rate_hz))


def unit_tension(speed_mps: float, decay_per_s: float) -> Waves:
    return Waves(tension=1, density=speed_mps**-2, damping=decay_per_s * speed_mps**-2)


@dataclass(eq=False)
class Experiment:
    """`events` are of size 1, and timed from the first sample of `noise`. `threshold` is inf on muted channels.

    `noise` is at the stored rate. Where a scan would decimate, the events are added first.
    """

    calibration: SegmentCalibration
    threshold: np.ndarray
    noise: np.ndarray
    events: list[Event]
    waves: Waves

    def __post_init__(self) -> None:
        layout = self.calibration.layout
        self._detector = detector_for(self.calibration.options)
        self._cable = _as_whole_cable(self.calibration)
        # A trial that is found with nothing added says nothing about what was added.
        busy = self._found(np.zeros_like(self.noise), 0)
        self.events = [event for event, found in zip(self.events, busy, strict=True) if not found]
        rate_hz = layout.stored_rate_hz
        self._signal = event_signal(
            self.events, len(self.noise), layout.distance_m, layout.gauge_m, rate_hz, layout.is_rate, self.waves
        )

    def probability(self, size: float) -> float:
        return float(np.mean(self._found(self._signal, size)))

    def _found(self, signal: np.ndarray, size: float) -> list[bool]:
        detections = self._cataloged(self._detect(signal, size))
        layout = self.calibration.layout
        first_s = margin_samples(layout.decimation) / layout.stored_rate_hz
        start_s = first_s + detections["start_ns"] / 1e9
        end_s = first_s + detections["end_ns"] / 1e9
        reach_m = max(HIT_CHANNELS * layout.spacing_m, layout.gauge_m)
        found = []
        for event in self.events:
            in_time = (end_s >= event.start_s) & (start_s <= event.start_s + event.duration_s + LATE_S)
            in_place = np.abs(detections["peak_m"] - event.position_m) <= reach_m
            found.append(bool(np.any(in_time & in_place)))
        return found

    def _detect(self, signal: np.ndarray, size: float) -> np.ndarray:
        """Both passes."""
        layout = self.calibration.layout
        span = span_samples(layout)
        count = decimated_count(len(signal), layout.decimation)
        spans = []
        for first in range(0, count, span):
            lead_in = min(first, self._detector.lead_in_samples(self._cable))
            stop = min(first + span, count)
            start_ns = round((first - lead_in) * 1e9 / layout.rate_hz)
            scanner = self._detector.open_scanner(self.calibration, start_ns, lead_in, np.isinf(self.threshold))
            for values in self._as_scanned(signal, size, first - lead_in, stop):
                scanner.push(values)
            spans.append([scanner.finish()])
        return search_spans(spans, self._cable, count)

    def _as_scanned(self, signal: np.ndarray, size: float, first: int, stop: int) -> Iterator[np.ndarray]:
        """These samples at the rate of the scan, in pieces: the sum of noise and signal is never held whole."""
        layout = self.calibration.layout
        screening = self.calibration.screening
        decimate = screening and Decimator(layout.decimation, screening, layout.rails)
        stored_stop = stop * layout.decimation + 2 * margin_samples(layout.decimation)
        for start in range(first * layout.decimation, stored_stop, PUSH_SAMPLES):
            rows = slice(start, min(start + PUSH_SAMPLES, stored_stop))
            values = self.noise[rows] + np.float32(size) * signal[rows]
            yield decimate(values) if decimate else values

    def _cataloged(self, detections: np.ndarray) -> np.ndarray:
        """Those that make an event or are part of one: over the threshold, and not vetoed.

        The catalog's rows would not do. Trials come so often that one row may span several, found or not.
        """
        if not self._detector.has_map:
            return detections  # the scanner has applied its own threshold, and nothing vetoes it
        layout = self.calibration.layout
        stints_ns = [(0, round(len(self.noise) * 1e9 / layout.stored_rate_hz))]
        association = self._detector.associate(detections, self._cable, self.threshold, stints_ns, "trials")
        vetoed = {row[:4] for row in association.unexamined}
        channels = np.abs(detections["peak_m"][:, None] - layout.distance_m).argmin(axis=1)
        over = detections[detections["score"] >= self.threshold[channels]]
        boxes = over[["start_ns", "end_ns", "start_m", "end_m"]].tolist()
        return over[np.array([box not in vetoed for box in boxes], bool)]


def _as_whole_cable(part: SegmentCalibration) -> Calibration:
    """A cable of this segment alone, so that pass 2 searches no more than was scanned."""
    core = part.segment.core
    alone = replace(part, segment=Segment(0, part.segment.width, core.start, core.stop))
    return Calibration.assemble(part.layout, part.options, [alone], None)
