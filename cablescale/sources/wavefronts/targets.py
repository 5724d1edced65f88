"""Which events get a fit, and on what channels and stretch of time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cablescale.core.layout import Layout

if TYPE_CHECKING:
    import pandas as pd  # workers load this module, and need no pandas

KINDS = ("vibration", "moving")  # a load has no waves to speak of, and an earthquake is known by its speed

EVEN_WINDOWS = 12  # over the event
CLOSE_WINDOWS = 8  # more, around the closest approach

_LOWEST_HZ = 1.5  # below are the swell and the microseism, which are coherent too
_HIGHEST_HZ = 200.0  # shorter waves than this gives in water are lost in a gauge
_USABLE_SHARE = 0.47  # of the sampling rate
_BINS = 160  # of a window's spectrum: slow waves have a narrow band, and need longer windows
_WINDOW_S = (2.56, 8.0)  # a ship moves too far in more than the first
_MOST_BEYOND_S = 30.0
_LONGEST_S = 1200.0  # around the peak, which is near the closest approach
_WIDEST_M = 6000.0
_MOST_CHANNELS = 384
_FEWEST_CHANNELS = 12
_LEAST_MARGIN_M = 300.0  # a faint event may be one of its source's two lobes
_MOST_MOMENTS = 200

_CELL_NS = 3600 * 10**9
_CELL_M = 10_000.0
_CELL_WINDOWS = 240.0  # of the widest aperture: twelve long passages
_LEAST_COST = 0.25  # of a window, however few its channels


@dataclass(frozen=True)
class DetectedEvent:
    """What the detector knows of an event. Times are seconds from any origin."""

    span_s: tuple[float, float]
    peak_s: float
    extent_m: tuple[float, float]
    band_hz: tuple[float, float]
    rate_hz: float
    loud_moments_s: tuple[float, ...] = ()  # of calls and bursts, the loudest first
    scanned_hz: tuple[float, float] = (0.0, np.inf)

    @property
    def fitted_band_hz(self) -> tuple[float, float]:
        """The band of a detection is often only the loudest octave of its source."""
        low_hz, high_hz = self.band_hz
        low_hz = max(low_hz / 2, _LOWEST_HZ, self.scanned_hz[0])
        return low_hz, min(2 * high_hz, _USABLE_SHARE * self.rate_hz, _HIGHEST_HZ, self.scanned_hz[1])

    @property
    def can_be_fitted(self) -> bool:
        return self.band_hz[1] > 2 * _LOWEST_HZ and self.fitted_band_hz[1] > 1.4 * self.fitted_band_hz[0]

    @property
    def window_s(self) -> float:
        low_hz, high_hz = self.fitted_band_hz
        return float(np.clip(_BINS / (high_hz - low_hz), *_WINDOW_S))

    @property
    def own_windows(self) -> int:
        return int(np.ptp(self.span_s) / self.window_s) + 1

    @property
    def reach_s(self) -> tuple[float, float]:
        """Where the closest approach may lie. A faint source is followed further than it was detected."""
        beyond_s = min(float(np.ptp(self.span_s)) / 2, _MOST_BEYOND_S)
        return self.span_s[0] - beyond_s, self.span_s[1] + beyond_s

    @property
    def read_s(self) -> tuple[float, float]:
        """No window lies outside this."""
        return self.reach_s[0] - self.window_s, self.reach_s[1] + self.window_s

    def moments_between(self, edges_s: np.ndarray) -> list[float]:
        """In each interval, its loudest call or burst, or else its middle."""
        return [
            next((time_s for time_s in self.loud_moments_s if start_s <= time_s < end_s), (start_s + end_s) / 2)
            for start_s, end_s in pairwise(edges_s.tolist())
        ]


class FitTarget(NamedTuple):
    detected: DetectedEvent  # in seconds from the event's start
    channels: range

    @property
    def cost(self) -> float:
        """In windows of the widest aperture, if the event turns out to have a wavefront."""
        windows = min(self.detected.own_windows + 2, EVEN_WINDOWS + CLOSE_WINDOWS)
        return windows * max(len(self.channels) / _MOST_CHANNELS, _LEAST_COST)


def fit_targets(
    events: "pd.DataFrame", parts: "pd.DataFrame", layout: Layout, band_hz: tuple[float, float] | None
) -> dict[str, FitTarget]:
    """By event id, of the events that can be fitted. `band_hz` is that of the scan."""
    brief = parts[(parts["end_time"] - parts["start_time"]).dt.total_seconds() < _WINDOW_S[1]]
    brief = brief.sort_values(["score", "peak_time"], ascending=False)
    peaks_ns = brief["peak_time"].to_numpy("datetime64[ns]").view(np.int64)
    parts_of = brief.groupby("event_id").indices
    targets = {}
    for event in events[events["kind"].isin(KINDS) & (events["high_hz"] > 0)].itertuples():
        moments_s = (peaks_ns[parts_of.get(event.event_id, [])] - event.start_time.value) / 1e9
        if target := _target(event, moments_s, layout, band_hz):
            targets[event.event_id] = target
    return targets


def _target(event: Any, moments_s: np.ndarray, layout: Layout, band_hz: tuple[float, float] | None) -> FitTarget | None:
    duration_s = (event.end_time - event.start_time).total_seconds()
    peak_s = (event.peak_time - event.start_time).total_seconds()
    longest_s = _LONGEST_S
    if abs(event.speed_mps) > 0:  # it must stay within the aperture
        longest_s = min(longest_s, 0.7 * _WIDEST_M / abs(event.speed_mps))
    span_s = _cut_around(peak_s, (0.0, duration_s), longest_s)

    margin_m = max(_LEAST_MARGIN_M, (event.end_m - event.start_m) / 4)
    low_m, high_m = _cut_around(event.peak_m, (event.start_m - margin_m, event.end_m + margin_m), _WIDEST_M)
    first, stop = np.searchsorted(layout.distance_m, [low_m, high_m + 1e-6]).tolist()
    # Channels that share a gauge add little but cost.
    step = max(math.ceil((stop - first) / _MOST_CHANNELS), layout.gauge_channels // 3, 1)
    channels = range(first, stop, step)

    moments_s = moments_s[(moments_s >= span_s[0]) & (moments_s <= span_s[1])][:_MOST_MOMENTS]
    detected = DetectedEvent(
        span_s=span_s,
        peak_s=peak_s,
        extent_m=(event.start_m, event.end_m),
        band_hz=(event.low_hz, event.high_hz),
        rate_hz=layout.rate_hz,
        loud_moments_s=tuple(moments_s.tolist()),
        scanned_hz=band_hz or (0.0, np.inf),
    )
    if len(channels) < _FEWEST_CHANNELS or not detected.can_be_fitted:
        return None
    return FitTarget(detected, channels)


def within_allowance(targets: Sequence[FitTarget], peaks_ns: Sequence[int], peaks_m: Sequence[float]) -> list[bool]:
    """Each hour of each 10 km has its own allowance, so that a busy stretch starves no other. The largest go first."""
    left: dict[tuple[int, float], float] = {}
    chosen = [False] * len(targets)
    areas = [np.ptp(target.detected.span_s) * np.ptp(target.detected.extent_m) for target in targets]
    for index in np.argsort(areas, kind="stable")[::-1]:
        cost = targets[index].cost
        cell = (peaks_ns[index] // _CELL_NS, peaks_m[index] // _CELL_M)
        if cost <= left.setdefault(cell, _CELL_WINDOWS):
            left[cell] -= cost
            chosen[index] = True
    return chosen


def _cut_around(centre: float, ends: tuple[float, float], longest: float) -> tuple[float, float]:
    low = max(ends[0], min(centre - longest / 2, ends[1] - longest))
    return float(low), float(min(ends[1], low + longest))
