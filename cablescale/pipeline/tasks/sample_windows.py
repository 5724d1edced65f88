"""Read a calibration's sample for one segment after another, decoding each stored chunk once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cablescale.archive.base import Reader
from cablescale.archive.reading.grid import as_slice, overlap
from cablescale.core.buffers import aligned_bytes
from cablescale.core.layout import Segment


def channels_held(segments: Sequence[Segment], channel_edges: np.ndarray) -> list[range]:
    """For each of some neighbouring segments: its own channels, and those of later ones that its last chunk holds."""
    chunk_stops = channel_edges[np.searchsorted(channel_edges, [segment.stop for segment in segments])]
    stops = np.minimum(chunk_stops, segments[-1].stop).tolist()
    return [range(segment.first, stop) for segment, stop in zip(segments, stops, strict=True)]


class _Part(NamedTuple):
    """A rectangle of a window."""

    first_row: int
    channels: range
    values: np.ndarray  # (time, channel) float32, or int16 as it was stored

    def within(self, channels: range) -> "_Part":
        shared = overlap(self.channels, channels)
        return _Part(self.first_row, shared, self.values[:, as_slice(shared, self.channels.start)])

    def copied(self) -> "_Part":
        return self._replace(values=self.values.copy())

    def paste_into(self, whole: "_Part") -> None:
        first_row, channels, values = self.within(whole.channels)
        whole.values[first_row : first_row + len(values), as_slice(channels, whole.channels.start)] = values


class SampleWindow:
    """One window of the sample, which slides along the cable. Its memory does not grow with the number of segments."""

    def __init__(self, reader: Reader, samples: range, segments: Sequence[Segment]) -> None:
        self.readable = True  # all that was read
        self._reader = reader
        self._samples = samples
        widest = max(segment.width for segment in segments)
        self._buffer = aligned_bytes(4 * len(samples) * widest).view(np.float32)
        self._latest = self._in_buffer(range(0))
        self._ahead: list[_Part] = []  # decoded, and beyond the latest segment
        self._first_unread = 0  # channel

    def slide_to(self, segment: Segment, held: range) -> np.ndarray:
        """The next segment's (time, channel), until the next call. `held` is its part of `channels_held`."""
        channels = range(segment.first, segment.stop)
        shared = self._latest.within(channels).copied()
        self._latest = self._in_buffer(channels)
        for part in (shared, *self._ahead):
            part.paste_into(self._latest)
        self._ahead = [part for part in self._ahead if part.channels.stop > channels.stop]
        if unread := range(max(held.start, self._first_unread), held.stop):
            self._read(unread)
        return self._latest.values

    def _in_buffer(self, channels: range) -> _Part:
        shape = (len(self._samples), len(channels))
        return _Part(0, channels, self._buffer[: shape[0] * shape[1]].reshape(shape))

    def _read(self, channels: range) -> None:
        later = range(self._latest.channels.stop, channels.stop)
        for strip in self._reader.narrow_strips(self._samples.start, self._samples.stop, [channels]):
            left = channels.start
            for piece in strip.pieces:
                part = _Part(strip.first - self._samples.start, range(left, left + piece.shape[1]), piece)
                part.paste_into(self._latest)
                if overlap(part.channels, later):
                    self._ahead.append(part.within(later).copied())
                left = part.channels.stop
            self.readable = self.readable and not any(hole.unreadable for hole in strip.holes)
        self._first_unread = channels.stop
