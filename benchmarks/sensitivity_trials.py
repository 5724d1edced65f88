"""The rules that every detector plays by: the same events, the same count of false alarms, the same hit window."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from noise_records import Record
from scipy import ndimage

from cablescale.sensitivity.trials import HIT_CHANNELS, LATE_S
from cablescale.simulation.events.injection import event_signal
from cablescale.simulation.scenario import Event, Waves

FRAME_S = 0.5
SETTLE_S = 60.0  # left out of every count: the longest LTA fills, and the filters converge
EVENT_S, EVERY_S = 4.0, 12.0
ALARM_FRAMES, ALARM_CHANNELS = 21, 33  # one false alarm covers 10 s and 330 m
FALSE_ALARMS = 3
NOISE_LEVEL = 1e-9

KINDS = {
    "steady load": {"kind": "sustained"},
    "vibration": {"kind": "vibration", "band_hz": (3.0, 20.0)},
    "slow vibration": {"kind": "vibration", "band_hz": (1.0, 5.0)},
}


class Trials(NamedTuple):
    """Events of size 1. The size of a load is its jump in strain, F/T; that of a vibration, its rms."""

    signal: np.ndarray
    frames: list[slice]
    channels: list[slice]

    def peaks(self, scores: np.ndarray) -> np.ndarray:
        return np.array([scores[when, where].max() for when, where in zip(self.frames, self.channels, strict=True)])


def make_trials(record: Record, kind: str, count: int, seed: int) -> Trials:
    """One event at a time, at five places in turn, so that a minute passes between two at one place."""
    layout, rng = record.layout, np.random.default_rng(seed)
    waves = record.scenario.waves if record.scenario else Waves()
    size = {"force_n": waves.tension * NOISE_LEVEL} if kind == "steady load" else {"amplitude": NOISE_LEVEL}
    events, frames, channels = [], [], []
    for number in range(count):
        start_s = SETTLE_S + number * EVERY_S + rng.random()
        channel = round(len(layout.distance_m) * (0.12, 0.5, 0.88, 0.31, 0.69)[number % 5])
        position_m = layout.distance_m[channel] + rng.uniform(-0.5, 0.5) * layout.spacing_m
        events.append(Event(start_s=start_s, duration_s=EVENT_S, position_m=position_m, **KINDS[kind], **size))
        frames.append(slice(int(start_s / FRAME_S), int((start_s + EVENT_S + LATE_S) / FRAME_S) + 1))
        channels.append(slice(channel - HIT_CHANNELS, channel + HIT_CHANNELS + 1))
    samples = round((SETTLE_S + count * EVERY_S) * layout.rate_hz)
    signal = event_signal(events, samples, layout.distance_m, layout.gauge_m, layout.rate_hz, layout.is_rate, waves)
    return Trials(signal, frames, channels)


def curve(probability: Callable[[float], float], sizes: np.ndarray) -> np.ndarray:
    """Tries every fourth size, and those between unless both neighbours gave 0 or both 1."""
    found = np.full(len(sizes), np.nan)
    found[::4] = [probability(size) for size in sizes[::4]]
    for step in (2, 1):
        for index in range(step, len(sizes), 2 * step):
            low, high = found[index - step], found[index + step]
            found[index] = low if low == high and low in (0, 1) else probability(sizes[index])
    return found


def in_frames(scores: np.ndarray, rate_hz: float, axis: int = 0) -> np.ndarray:
    """The largest score in each frame."""
    return np.maximum.reduceat(scores, np.arange(0, scores.shape[axis], round(FRAME_S * rate_hz)), axis=axis)


def threshold(quiet_scores: np.ndarray) -> float:
    """The level that exactly FALSE_ALARMS separate peaks of the (frame, channel) scores exceed."""
    scores = quiet_scores[round(SETTLE_S / FRAME_S) :]
    tops, count = ndimage.label(scores == ndimage.maximum_filter(scores, (ALARM_FRAMES, ALARM_CHANNELS)))
    return float(np.sort(ndimage.maximum(scores, tops, np.arange(1, count + 1)))[-FALSE_ALARMS - 1])
