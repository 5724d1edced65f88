"""The signal of events alone, to add to a recording."""

from collections.abc import Sequence

import numpy as np

from cablescale.simulation.events.signals import Source
from cablescale.simulation.noise.waves import WaveField
from cablescale.simulation.scenario import Event, Waves

BLOCK_SAMPLES = 1024


def event_signal(
    events: Sequence[Event],
    samples: int,
    distance_m: np.ndarray,
    gauge_m: float,
    rate_hz: float,
    is_rate: bool,
    waves: Waves,
) -> np.ndarray:
    """(time, channel). An `amplitude` comes out as it is; a force gives strain, or strain rate, through `waves`."""
    sources = [Source(event, rate_hz, 1.0, np.random.default_rng(seed)) for seed, event in enumerate(events)]
    field = None
    if any(event.force_n for event in events):
        spacing_m = float(np.median(np.diff(distance_m))) if len(distance_m) > 1 else gauge_m
        field = WaveField(waves, distance_m, spacing_m, gauge_m, rate_hz, is_rate)
    signal = np.zeros((samples, len(distance_m)), np.float32)
    for first in range(0, samples, BLOCK_SAMPLES):
        block = signal[first : first + BLOCK_SAMPLES]
        time_s = (first + np.arange(len(block))) / rate_hz
        if field:
            block += field.advance(len(block), [force for source in sources if (force := source.force(time_s))])
        for source in sources:
            source.shake(block, time_s, distance_m)
    return signal
