"""What the detector needs to know about a cable, and how it is cut into segments."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cablescale.core.rails import Rails
from cablescale.core.spacing import channel_spacing_m, channels_per_gauge
from cablescale.errors import CablescaleError

HALO_CHANNELS = 16
DEFAULT_CORE_CHANNELS = 256
MIN_CORE_CHANNELS = 16


@dataclass(frozen=True, eq=False)
class Layout:
    """The sampling of one epoch of an archive, as the detector sees it."""

    rate_hz: float
    distance_m: np.ndarray  # ascending
    gauge_m: float
    is_rate: bool  # strain rate, not strain
    to_strain: float | None = None  # strain (or strain/s) per stored unit, where the units are known
    is_phase: bool = False  # the archive says so
    rails: tuple[Rails, ...] = ()
    decimation: int = 1  # stored samples to each one at `rate_hz`

    @property
    def stored_rate_hz(self) -> float:
        return self.rate_hz * self.decimation

    def decimated(self, factor: int) -> "Layout":
        """At the stored rate over `factor`."""
        return replace(self, rate_hz=self.stored_rate_hz / factor, decimation=factor)

    @cached_property
    def spacing_m(self) -> float:
        return channel_spacing_m(self.distance_m, self.gauge_m)

    @property
    def gauge_channels(self) -> int:
        """How many channels see one point of the fibre; at least one."""
        return channels_per_gauge(self.gauge_m, self.spacing_m)


class Segment(NamedTuple):
    """Channels `first:stop` are filtered together; alarms are raised for `core_first:core_stop` alone."""

    first: int
    stop: int
    core_first: int
    core_stop: int

    @property
    def width(self) -> int:
        return self.stop - self.first

    @property
    def core(self) -> slice:
        """The core, counted from the segment's first channel."""
        return slice(self.core_first - self.first, self.core_stop - self.first)


def plan_segments(layout: Layout, segment_length_m: float | None = None) -> list[Segment]:
    """Cut the cable into cores of equal channel count; a short remainder joins the last one."""
    channels = len(layout.distance_m)
    core = DEFAULT_CORE_CHANNELS if segment_length_m is None else round(segment_length_m / layout.spacing_m)
    if core < min(MIN_CORE_CHANNELS, channels):
        raise CablescaleError(
            f"A segment of {segment_length_m:g} m holds {core} channels, and at least {MIN_CORE_CHANNELS} are needed. "
            f"Use --segment-length {MIN_CORE_CHANNELS * layout.spacing_m:g} or more."
        )
    count = max(1, round(channels / core))
    edges = [index * core for index in range(count)] + [channels]
    return [Segment(max(0, a - HALO_CHANNELS), min(channels, b + HALO_CHANNELS), a, b) for a, b in pairwise(edges)]
