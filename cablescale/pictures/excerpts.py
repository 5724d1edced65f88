"""Which samples a close-up reads: all of an event's where that is cheap, and evenly spread excerpts where it is not."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cablescale.archive.base import Epoch, Reader, Stint
from cablescale.pictures.picture import Box
from cablescale.pictures.subject import Subject

SWELL_HZ = 1.5  # an event with no band of its own is shown from here up
LEAST_MARGIN_S = 5.0
_SETTLING_PERIODS = 3.0  # of the band's lowest frequency
_LONGEST_SETTLING_S = 20.0
# Of one close-up, in values: a second or two of a core for each.
_MOST_DECODED = 3e8
_MOST_FILTERED = 1.5e7
_MOST_HELD = 2e6  # at a time
_FILTER_COST = 6  # of a value, over that of decoding one
_MOST_CHANNELS = 200
_FEWEST_CHANNELS = 64  # before any time is left out
_EXCERPT_S = 4.0
_FEWEST_EXCERPTS = 8
_MOST_EXCERPTS = 240


class Excerpt(NamedTuple):
    """Samples that are drawn from `start_ns` to `end_ns`: their own time, or the longer one that they stand for."""

    samples: range
    stint: Stint
    start_ns: int
    end_ns: int


@dataclass(frozen=True)
class CloseUpJob:
    key: str
    subject: Subject
    frame: Box
    reader: Reader
    readable: range  # the samples that the reader knows
    excerpts: list[Excerpt]
    is_whole: bool
    channels: range  # its step leaves some out of a wide event
    distance_m: np.ndarray  # of every channel from the first of those to the last
    spacing_m: float
    rate_hz: float
    band_hz: tuple[float, float]
    settling: int  # samples to each side of an excerpt, for the filter
    quantity: str  # with its units
    is_rate: bool
    cost: int  # in values decoded


def shared_ns(epoch: Epoch, box: Box) -> int:
    """How much of a box's time an epoch holds, by which an event's epoch is chosen."""
    if box.end_m < epoch.distance_m[0] or box.start_m > epoch.distance_m[-1]:
        return 0
    return sum(
        max(min(epoch.end_ns(stint), box.end_ns + 1) - max(stint.start_ns, box.start_ns), 0) for stint in epoch.stints
    )


def plan_close_up(epoch: Epoch, subject: Subject, key: str = "") -> CloseUpJob | None:
    """None if the epoch has no samples there."""
    distance_m = epoch.distance_m
    spacing_m = float(np.median(np.diff(distance_m))) if len(distance_m) > 1 else epoch.gauge_m
    frame = subject.frame(LEAST_MARGIN_S, spacing_m)
    first, stop = np.searchsorted(distance_m, [frame.start_m - 1e-6, frame.end_m + 1e-6]).tolist()
    stretches = [
        (stint, own) for stint in epoch.stints if (own := epoch.samples_between(stint, frame.start_ns, frame.end_ns))
    ]
    if not stretches or first == stop:
        return None
    nyquist_hz = epoch.rate_hz / 2
    low_hz, high_hz = subject.band_hz or (min(SWELL_HZ, nyquist_hz / 4), nyquist_hz)
    band_hz = (low_hz, min(high_hz, nyquist_hz))
    settling = math.ceil(_SETTLING_PERIODS / max(band_hz[0], _SETTLING_PERIODS / _LONGEST_SETTLING_S) * epoch.rate_hz)
    samples = range(stretches[0][1].start, stretches[-1][1].stop)
    # A tenth is left for the filter to settle on.
    affordable = np.clip(0.9 * _MOST_FILTERED // len(samples), _FEWEST_CHANNELS, _MOST_CHANNELS)
    channels = range(first, stop, math.ceil((stop - first) / affordable))
    costs = _Costs(epoch, channels, settling)
    longest = max(int(_MOST_HELD // len(channels)), 4 * settling)
    excerpts = [
        _excerpt(epoch, stint, piece, piece)
        for stint, own in stretches
        for piece in _even_pieces(own, math.ceil(len(own) / longest))
    ]
    is_whole = costs.share_of_limit(excerpts) <= 1
    if not is_whole:
        spread = _spread_excerpts(epoch, samples, costs)
        is_whole = costs.share_of_limit(spread) >= costs.share_of_limit(excerpts)  # as when one chunk holds it all
        excerpts = excerpts if is_whole else spread
    readable = range(max(samples.start - settling, 0), min(samples.stop + settling, epoch.samples))
    quantity = epoch.quantity
    units = epoch.units
    if quantity == "velocity":  # it is read as its difference along the cable
        quantity = "strain_rate"
        units = units and f"({units})/m"
    return CloseUpJob(
        key=key,
        subject=subject,
        frame=frame._replace(start_ns=epoch.time_ns(samples.start), end_ns=_end_ns(epoch, *stretches[-1])),
        reader=epoch.reader(readable.start, readable.stop, first, stop),
        readable=readable,
        excerpts=excerpts,
        is_whole=is_whole,
        channels=channels,
        distance_m=distance_m[first:stop],
        spacing_m=spacing_m,
        rate_hz=float(epoch.rate_hz),
        band_hz=band_hz,
        settling=settling,
        quantity=quantity.replace("_", " ") + (f" ({units})" if units else ""),
        is_rate=epoch.is_rate,
        cost=costs.decoded(excerpts) + _FILTER_COST * costs.filtered(excerpts),
    )


class _Costs:
    def __init__(self, epoch: Epoch, channels: range, settling: int) -> None:
        edges = epoch.channel_edges
        left = edges[np.searchsorted(edges, channels.start, "right") - 1]
        self._decoded_channels = int(edges[np.searchsorted(edges, channels.stop)] - left)
        self._filtered_channels = len(channels)
        self._settling = settling
        self._chunk_samples = min(epoch.chunk_samples, epoch.samples)

    def decoded(self, excerpts: list[Excerpt]) -> int:
        return (self._read(excerpts) + len(excerpts) * self._chunk_samples) * self._decoded_channels

    def filtered(self, excerpts: list[Excerpt]) -> int:
        return self._read(excerpts) * self._filtered_channels

    def share_of_limit(self, excerpts: list[Excerpt]) -> float:
        return max(self.decoded(excerpts) / _MOST_DECODED, self.filtered(excerpts) / _MOST_FILTERED)

    def _read(self, excerpts: list[Excerpt]) -> int:
        return sum(len(excerpt.samples) + 2 * self._settling for excerpt in excerpts)


def _spread_excerpts(epoch: Epoch, samples: range, costs: _Costs) -> list[Excerpt]:
    length = math.ceil(_EXCERPT_S * epoch.rate_hz)
    one = Excerpt(samples[:length], epoch.stints[0], 0, 0)
    count = int(np.clip(1 / costs.share_of_limit([one]), _FEWEST_EXCERPTS, _MOST_EXCERPTS))
    excerpts = []
    for slot in _even_pieces(samples, count):
        stint = epoch.stints[bisect_right(epoch.stints, slot[len(slot) // 2], key=lambda stint: stint.first) - 1]
        shown = range(max(slot.start, stint.first), min(slot.stop, stint.stop))
        excerpts.append(_excerpt(epoch, stint, shown[max(len(shown) - length, 0) // 2 :][:length], shown))
    return excerpts


def _even_pieces(samples: range, count: int) -> list[range]:
    edges = np.unique(np.linspace(samples.start, samples.stop, count + 1).round().astype(int))
    return [range(first, stop) for first, stop in pairwise(edges.tolist())]


def _excerpt(epoch: Epoch, stint: Stint, samples: range, shown: range) -> Excerpt:
    return Excerpt(samples, stint, epoch.time_ns(shown.start), _end_ns(epoch, stint, shown))


def _end_ns(epoch: Epoch, stint: Stint, samples: range) -> int:
    return epoch.end_ns(stint) if samples.stop == stint.stop else epoch.time_ns(samples.stop)
