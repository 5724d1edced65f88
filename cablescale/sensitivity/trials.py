"""Add events of rising size to one segment's noise and count those that raise an alarm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cablescale.calibration.records import SegmentCalibration
from cablescale.detection.scanner import open_scanner
from cablescale.simulation.injection import event_signal
from cablescale.simulation.scenario import Event, Waves

WANTED = 0.9  # the detection probability that makes an event "seen"
HIT_CHANNELS = 8
LATE_S = 2.0
STEP = 2**0.5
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


def climb(probability: Callable[[float], float], usual: float) -> dict[float, float]:
    """From `usual`, go up until two sizes in a row are always found, and down until one never is."""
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
    speed, decay = calibration.diagnostics.wave_speed_mps, calibration.diagnostics.damping_per_s
    if calibration.design is None or not calibration.design.stencils.size or not (speed > 0 and decay > 0):
        return None
    return unit_tension(speed, min(decay, 10 * calibration.layout.rate_hz))


def unit_tension(speed_mps: float, decay_per_s: float) -> Waves:
    return Waves(tension=1, density=speed_mps**-2, damping=decay_per_s * speed_mps**-2)


@dataclass(eq=False)
class Experiment:
    """`events` are of size 1, and timed from the first sample of `noise`, which is at `start_ns`."""

    calibration: SegmentCalibration
    threshold: np.ndarray
    noise: np.ndarray
    start_ns: int
    events: list[Event]
    waves: Waves

    def __post_init__(self) -> None:
        layout = self.calibration.layout
        # A trial that alarms with nothing added says nothing about what was added.
        busy = self._alarmed(np.zeros_like(self.noise), 0)
        self.events = [event for event, alarmed in zip(self.events, busy, strict=True) if not alarmed]
        self._signal = event_signal(
            self.events, len(self.noise), layout.distance_m, layout.gauge_m, layout.rate_hz, layout.is_rate, self.waves
        )

    def probability(self, size: float) -> float:
        return float(np.mean(self._alarmed(self._signal, size)))

    def _alarmed(self, signal: np.ndarray, size: float) -> list[bool]:
        scanner = open_scanner(self.calibration, self.threshold, self.start_ns, 0)
        for first in range(0, len(signal), PUSH_SAMPLES):
            rows = slice(first, first + PUSH_SAMPLES)
            scanner.push(self.noise[rows] + np.float32(size) * signal[rows])
        alarms = scanner.finish().alarms
        alarms = alarms[alarms["triggers"] & ~alarms["masked"]]
        start_s, end_s = ((alarms[edge] - self.start_ns) / 1e9 for edge in ("start_ns", "end_ns"))
        layout = self.calibration.layout
        reach_m = max(HIT_CHANNELS * layout.spacing_m, layout.gauge_m)
        return [
            bool(
                np.any(
                    (end_s >= event.start_s)
                    & (start_s <= event.start_s + event.duration_s + LATE_S)
                    & (np.abs(alarms["peak_m"] - event.position_m) <= reach_m)
                )
            )
            for event in self.events
        ]
