"""An epoch at a lower rate. Planning and both passes take it for the archive's own, and its readers decimate."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cablescale.archive.base import Epoch, Hole, Stint
from cablescale.archive.reading.grid import as_slice, overlap
from cablescale.archive.reading.memo import Memo
from cablescale.archive.reading.reader import Reader, Strip
from cablescale.core.decimation import WINDOW, decimated_count, margin_samples
from cablescale.core.rails import Rails
from cablescale.filtering.screening import Screening

MARGIN = "the anti-alias filter settles where the data start or end"
_LEAST_ROWS = 512  # of a decimated strip, so that those who take it are not called too often
_LEAST_CHUNK_CHANNELS = 64  # narrower chunks are decimated together
_JOINED_CHANNELS = 256


class Part(NamedTuple):
    """Decimated samples of one stint, in whole windows, and the stored ones that they are made of."""

    samples: range
    stored: range


@dataclass(frozen=True, eq=False)
class Decimation:
    """How some stints of an epoch are decimated."""

    factor: int
    stints: list[Stint]  # decimated
    stored_firsts: list[int]  # the stored sample with which each begins, a margin before its first decimated one

    def parts(self, first: int, stop: int) -> Iterator[Part]:
        """They cover these decimated samples, and may reach a little further."""
        per_window = WINDOW // self.factor
        for index in self._holding(first, stop):
            stint = self.stints[index]
            wanted = overlap(range(first, stop), range(stint.first, stint.stop))
            begin = (wanted.start - stint.first) // per_window
            end = -(-(wanted.stop - stint.first) // per_window)
            stored = self.stored_firsts[index]
            yield Part(
                samples=range(stint.first + begin * per_window, stint.first + end * per_window),
                stored=range(stored + begin * WINDOW, stored + end * WINDOW + 2 * margin_samples(self.factor)),
            )

    def stored_range(self, first: int, stop: int) -> tuple[int, int]:
        parts = list(self.parts(first, stop))
        return parts[0].stored.start, parts[-1].stored.stop

    def cut(self, first: int, stop: int) -> "Decimation":
        held = as_slice(self._holding(first, stop))
        return Decimation(self.factor, self.stints[held], self.stored_firsts[held])

    def _holding(self, first: int, stop: int) -> range:
        begin = bisect_right(self.stints, first, key=lambda stint: stint.stop)
        return range(begin, bisect_right(self.stints, stop - 1, key=lambda stint: stint.first))


@dataclass(frozen=True, eq=False, kw_only=True)
class DecimatedReader(Reader):
    stored: Reader
    decimation: Decimation
    screening: Screening
    rails: tuple[Rails, ...]
    channel_edges: np.ndarray  # of the stored chunks

    def strips(self, first: int, stop: int, ranges: Sequence[range], in_place: bool = True) -> Iterator[Strip]:
        channels = range(min(each.start for each in ranges), max(each.stop for each in ranges))
        distance_m = self.channels.stored_m
        for part in self.decimation.parts(first, stop):
            row = part.samples.start
            for values, holes in self._decimated(part.stored, channels):
                wanted = overlap(range(first, stop), range(row, row + len(values)))
                for number, own in enumerate(ranges):
                    piece = values[as_slice(wanted, row), as_slice(own, channels.start)]
                    low_m = distance_m[own.start]
                    high_m = distance_m[own.stop - 1 + self.channels.lag]
                    own_holes = [hole for hole in holes if hole.start_m <= high_m and hole.end_m >= low_m]
                    yield Strip(number, wanted.start, (piece if in_place else piece.copy(),), own_holes)
                row += len(values)

    def _decimated(self, stored: range, channels: range) -> Iterator[tuple[np.ndarray, list[Hole]]]:
        """Blocks of all the channels. Each column of chunks is decimated where it was decoded, and so only once."""
        from cablescale.filtering.decimation import Decimator  # planning need not load the compiler

        columns = _columns(self.channel_edges, channels)
        factor = self.decimation.factor
        decimators = [Decimator(factor, self.screening.of(as_slice(column)), self.rails) for column in columns]
        made: list[list[np.ndarray]] = [[] for _ in columns]
        holes: list[Hole] = []
        for count, strip in enumerate(self.stored.narrow_strips(stored.start, stored.stop, columns), 1):
            values = strip.pieces[0] if len(strip.pieces) == 1 else np.hstack(strip.pieces)
            made[strip.number].append(decimators[strip.number](values))
            holes += strip.holes
            if count % len(columns):  # the other columns of these rows are still to come
                continue
            rows = sum(map(len, made[0]))
            if rows >= _LEAST_ROWS or strip.first + len(values) == stored.stop:
                block = np.empty((rows, len(channels)), np.float32)
                for column, pieces in zip(columns, made, strict=True):
                    np.concatenate(pieces, out=block[:, as_slice(column, channels.start)])
                    pieces.clear()
                yield block, holes
                holes = []


@dataclass(frozen=True, eq=False, kw_only=True)
class DecimatedEpoch(Epoch):
    """Its `extents` are those of `stored`, and count stored samples."""

    stored: Epoch
    decimation: Decimation
    screening: Screening
    rails: tuple[Rails, ...]

    @classmethod
    def of(cls, stored: Epoch, factor: int, rails: tuple[Rails, ...]) -> "DecimatedEpoch":
        """A stint that is too short for the filter is left out."""
        stints: list[Stint] = []
        stored_firsts = []
        for stint in stored.stints:
            if count := decimated_count(stint.count, factor):
                stints.append(
                    Stint(stored.time_ns(stint.first + margin_samples(factor)), stints[-1].stop if stints else 0, count)
                )
                stored_firsts.append(stint.first)
        lower: dict[str, Any] = {
            "rate_hz": stored.rate_hz / factor,
            "stints": stints,
            "chunks": (-(-stored.chunks[0] // factor), stored.chunks[1]),
        }
        return cls(
            **_fields_of(stored) | lower,
            stored=stored,
            decimation=Decimation(factor, stints, stored_firsts),
            screening=Screening.unknown(len(stored.distance_m)),
            rails=rails,
        )

    def margins(self) -> Iterator[Hole]:
        """The stored samples that have no decimated one."""
        stored = self.stored
        ends_m = (float(self.distance_m[0]), float(self.distance_m[-1]))
        decimated = dict(zip(self.decimation.stored_firsts, self.stints, strict=True))
        for stint in stored.stints:
            if own := decimated.get(stint.first):
                yield Hole(stint.start_ns, own.start_ns, *ends_m, MARGIN, False)
                yield Hole(self.end_ns(own), stored.end_ns(stint), *ends_m, MARGIN, False)
            else:
                yield Hole(stint.start_ns, stored.end_ns(stint), *ends_m, MARGIN, False)

    def reader(self, first: int, stop: int, channel_first: int = 0, channel_stop: int | None = None) -> Reader:
        stored = self.stored.reader(*self.decimation.stored_range(first, stop), channel_first, channel_stop)
        return DecimatedReader(
            **_fields_of(replace(stored, rate_hz=self.rate_hz)),
            stored=stored,
            decimation=self.decimation.cut(first, stop),
            screening=self.screening,
            rails=self.rails,
            channel_edges=self.channel_edges,
        )

    def read(self, first: int, stop: int, channel_first: int = 0, channel_stop: int | None = None) -> np.ndarray:
        channel_stop = len(self.distance_m) if channel_stop is None else channel_stop
        blocks = self.reader(first, stop, channel_first, channel_stop).blocks(first, stop, channel_first, channel_stop)
        return np.concatenate([block.values for block in blocks])

    def fingerprint(self, first: int, stop: int, memo: Memo | None = None) -> str:
        return self.stored.fingerprint(*self.decimation.stored_range(first, stop), memo)


def _fields_of(record: Any) -> dict[str, Any]:
    return {item.name: getattr(record, item.name) for item in fields(record)}


def _columns(channel_edges: np.ndarray, channels: range) -> list[range]:
    edges = channel_edges.tolist()
    if np.diff(edges).max() < _LEAST_CHUNK_CHANNELS:
        edges = list(range(channels.start, channels.stop, _JOINED_CHANNELS))
    inside = [edge for edge in edges if channels.start < edge < channels.stop]
    return [range(*ends) for ends in pairwise([channels.start, *inside, channels.stop])]
