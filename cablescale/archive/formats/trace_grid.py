"""Traces of single channels, in any number of files, read side by side as one array."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cablescale.archive.formats.streams import open_stream, read_at, unreadable
from cablescale.archive.reading.grid import Fault, Fetch, Grid, Packing, Tile, as_slice, overlap
from cablescale.core.files.storage import Location, cause

SEGMENT_SAMPLES = 8192  # Traces are indexed and decoded in segments of about this length.
_BATCH_SEGMENTS = 128  # decoded in one call

# A stretch of one trace: `count` samples in `size` bytes at `offset`, in records of `record_bytes`.
SEGMENT = np.dtype(
    [
        ("trace", "i4"),
        ("start_ns", "i8"),
        ("rate_hz", "f8"),
        ("count", "i4"),
        ("offset", "i8"),
        ("size", "i4"),
        ("record_bytes", "i4"),
    ]
)
# The same, once its place among the samples and channels is known.
PLACED = np.dtype(
    [
        ("file", "i4"),
        ("channel", "i4"),
        ("first", "i8"),
        ("count", "i4"),
        ("offset", "i8"),
        ("size", "i4"),
        ("record_bytes", "i4"),
    ]
)

# The samples of each segment, from its bytes and the length of its records. It raises if any is damaged.
Decoder = Callable[[list[bytes], list[int]], list[np.ndarray]]

_ABSENT = Fault("gap in the trace", unreadable=False)
_DISAGREEING = Fault("traces of one channel give different samples for the same time", unreadable=True)


class TraceSource(NamedTuple):
    location: Location
    version: str
    decode: Decoder


@dataclass(eq=False)
class TraceFile:
    """The index of one file's traces."""

    kind: str  # the name of the format
    source: TraceSource
    codes: list[str]  # NETWORK.STATION.LOCATION.CHANNEL of each trace
    segments: np.ndarray  # of SEGMENT
    dtype: np.dtype
    dated: bool = True
    damage: str | None = None  # what is wrong with the rest of the file


@dataclass(frozen=True, eq=False)
class TraceGrid(Grid):
    sources: dict[int, TraceSource]
    segments: np.ndarray  # of PLACED, in order of `first`
    longest: int  # samples in a segment
    dtype: np.dtype
    chunks: tuple[int, int]
    packing: Packing = field(default_factory=Packing)

    def _meeting(self, samples: range, channels: range | None = None) -> np.ndarray:
        begin, end = np.searchsorted(self.segments["first"], [samples.start - self.longest, samples.stop])
        near = self.segments[begin:end]
        meets = near["first"] + near["count"] > samples.start
        if channels is not None:
            meets &= (near["channel"] >= channels.start) & (near["channel"] < channels.stop)
        return near[meets]

    def cut(self, samples: range, channels: range) -> "TraceGrid":
        segments = self._meeting(samples, channels)
        sources = {file: self.sources[file] for file in np.unique(segments["file"]).tolist()}
        return replace(self, sources=sources, segments=segments)

    def version(self, samples: range) -> bytes:
        segments = self._meeting(samples)
        digest = hashlib.sha256()
        for column in ("channel", "first", "offset"):
            digest.update(segments[column].tobytes())
        for file in np.unique(segments["file"]).tolist():
            digest.update(f"{self.sources[file].location.name}:{self.sources[file].version}".encode())
        return digest.digest()

    @contextmanager
    def opened(self) -> Iterator[Fetch]:
        yield partial(self._tiles, {})

    def _tiles(self, held: dict[tuple[int, int], np.ndarray], samples: range, channels: range) -> Iterator[Tile]:
        """`held` keeps the segments that reach into the next block, by file and offset."""
        values = np.zeros((len(channels), len(samples)), self.dtype)
        faults: list[Fault | None] = [_ABSENT, None, _DISAGREEING]
        absent, present, disagreeing = range(3)
        state = np.full(values.shape, absent, np.uint16)  # an index into `faults`
        for segment, decoded in self._decoded(self._meeting(samples, channels), held, samples.stop):
            first = int(segment["first"])
            part = overlap(range(first, first + int(segment["count"])), samples)
            where = (segment["channel"] - channels.start, as_slice(part, samples.start))
            own_state = state[where]
            if isinstance(decoded, Fault):
                if decoded not in faults:
                    faults.append(decoded)
                own_state[own_state == absent] = faults.index(decoded)
                continue
            new = decoded[as_slice(part, first)]
            if own_state.any():
                differs = (own_state == present) & (values[where] != new) & ~np.isnan(new)
                own_state[own_state != disagreeing] = present
                if differs.sum() > 1:  # A drifting clock rounds two neighbours onto one sample.
                    at = np.flatnonzero(differs)
                    own_state[at[0] : at[-1] + 1] = disagreeing
            else:
                own_state[:] = present
            values[where] = new
        for rows, columns in _uniform_boxes(state):
            fault = faults[state[rows.start, columns.start]]
            yield Tile(samples[columns], channels[rows], fault or values[rows, columns].T)

    def _decoded(
        self, segments: np.ndarray, held: dict[tuple[int, int], np.ndarray], stop: int
    ) -> Iterator[tuple[np.void, np.ndarray | Fault]]:
        earlier = dict(held)
        held.clear()
        segments = segments[np.lexsort((segments["offset"], segments["file"]))]
        for begin in range(0, len(segments), _BATCH_SEGMENTS):
            batch = segments[begin : begin + _BATCH_SEGMENTS]
            keys = list(zip(batch["file"].tolist(), batch["offset"].tolist(), strict=True))
            fresh = iter(self._decode(batch[[key not in earlier for key in keys]]))
            for segment, key in zip(batch, keys, strict=True):
                decoded = earlier.pop(key) if key in earlier else next(fresh)
                if segment["first"] + segment["count"] > stop and not isinstance(decoded, Fault):
                    held[key] = decoded
                yield segment, decoded

    def _decode(self, segments: np.ndarray) -> list[np.ndarray | Fault]:
        """All at once if that works, and otherwise in halves, so that damage loses only its own segment."""
        sources = [self.sources[file] for file in segments["file"].tolist()]
        if len({source.decode for source in sources}) == 1:
            contents = None
            try:
                contents = self._contents(segments)
                return list(sources[0].decode(contents, segments["record_bytes"].tolist()))
            except MemoryError:
                raise
            except Exception as error:
                is_corrupt = contents is not None and not isinstance(error, ImportError)
                # A file that cannot be reached is not asked again for each of its segments.
                if len(segments) == 1 or (not is_corrupt and len(set(sources)) == 1):
                    location = sources[0].location
                    undecodable = Fault(f"undecodable data in {location}: {cause(error)}", unreadable=True)
                    return [undecodable if is_corrupt else unreadable(location, error)] * len(segments)
        half = len(segments) // 2
        return self._decode(segments[:half]) + self._decode(segments[half:]) if half else []

    def _contents(self, segments: np.ndarray) -> list[bytes]:
        """`segments` are in order of file and offset. Neighbours are read in one request."""
        contents = []
        for file in np.unique(segments["file"]).tolist():
            own = segments[segments["file"] == file]
            stops = own["offset"] + own["size"]
            with open_stream(self.sources[file].location) as stream:
                for neighbours in np.split(own, np.flatnonzero(own["offset"][1:] != stops[:-1]) + 1):
                    size = int(neighbours["size"].sum())
                    content = read_at(stream, int(neighbours["offset"][0]), size)
                    if len(content) < size:
                        raise EOFError("it is shorter than when it was opened")
                    edges = [0, *np.cumsum(neighbours["size"]).tolist()]
                    contents += [content[start:stop] for start, stop in pairwise(edges)]
        return contents


def _uniform_boxes(state: np.ndarray) -> Iterator[tuple[slice, slice]]:
    """Boxes that cover a table once, each of one value."""
    row_edges = np.flatnonzero((state[1:] != state[:-1]).any(axis=1)) + 1
    for top, bottom in pairwise([0, *row_edges.tolist(), len(state)]):
        column_edges = np.flatnonzero(state[top, 1:] != state[top, :-1]) + 1
        for left, right in pairwise([0, *column_edges.tolist(), state.shape[1]]):
            yield slice(top, bottom), slice(left, right)
