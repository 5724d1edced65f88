"""Reads a Zarr array chunk by chunk, telling absent chunks from corrupt ones and from zeros."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from cablescale.archive.formats.zarr.codecs import Decoder, without_checksum
from cablescale.archive.reading.grid import Fault, Fetch, Grid, Packing, Tile, as_slice, overlap, split_at_multiples
from cablescale.archive.reading.memo import Memo
from cablescale.core.buffers import MOST_PIECES, aligned_bytes
from cablescale.core.files.storage import Location, Unreachable, cause
from cablescale.core.files.versions import FileVersions
from cablescale.core.layout import DEFAULT_CORE_CHANNELS, HALO_CHANNELS
from cablescale.errors import CablescaleError

ABSENT = Fault("not written", unreadable=False)
_REQUESTS_IN_FLIGHT = 4
_MAX_FAILED_REQUESTS = 8  # in a row; beyond this the store is unreachable, rather than damaged
_MAX_HASHED_ROW_BYTES = 32 * 2**20
_WIDE_CHANNELS = DEFAULT_CORE_CHANNELS + 2 * HALO_CHANNELS  # a segment of the default length
_SMALL_CHUNK_BYTES = 4 * 2**20
_EMPTY_IN_SHARD = 2**64 - 1

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class ZarrGrid(Grid):
    location: Location
    dtype: np.dtype
    chunks: tuple[int, int]
    files: tuple[int, int]  # (samples, channels) in one file: a shard, or else a chunk
    sharded: bool
    channel_count: int
    time_axis: int
    key_pattern: str
    metadata_name: str
    decoder: Decoder | None
    packing: Packing
    fill_value: Any
    fills_absent: bool = False

    @property
    def tiles_held(self) -> int:
        """A segment lies on several narrow chunks, as from `ingest`, and is read where they were decoded."""
        is_narrow = self.chunks[1] < _WIDE_CHANNELS and self.chunk_bytes <= _SMALL_CHUNK_BYTES
        return MOST_PIECES if is_narrow else super().tiles_held

    def as_stored(self, pair: tuple[T, T]) -> tuple[T, T]:
        return (pair[1], pair[0]) if self.time_axis else pair

    def key(self, sample: int, channel: int) -> str:
        return self.key_pattern.format(*self.as_stored((sample // self.files[0], channel // self.files[1])))

    @contextmanager
    def opened(self) -> Iterator[Fetch]:
        yield _Session(self).tiles

    def filled(self) -> "ZarrGrid":
        return replace(self, fills_absent=True)

    def version(self, samples: range) -> bytes:
        rows = range(samples.start // self.files[0], -(-samples.stop // self.files[0])) if samples else ()
        columns = range(-(-self.channel_count // self.files[1]))
        key = self.key_pattern.format
        if self.time_axis:
            return self._versions.digest([key(column, row) for row in rows for column in columns])
        return self._versions.digest([key(row, column) for row in rows for column in columns])

    @cached_property
    def _versions(self) -> FileVersions:
        return FileVersions(self.location)

    def identity(self, samples: range, memo: Memo) -> bytes:
        """Whole files count by size and date. An append rewrites the last, so its values count where that is cheap."""
        row_bytes = self.files[0] * self.channel_count * self.dtype.itemsize
        last = overlap(samples, range(samples.stop - samples.stop % self.files[0], samples.stop))
        if not last or row_bytes > _MAX_HASHED_ROW_BYTES:
            return self.version(samples)
        try:
            values = memo.recall(("values", str(self.location), last, self.version(last)), lambda: self._hashed(last))
        except _Unreadable:  # which is not remembered, since it may be an outage
            return self.version(samples)
        return self.version(range(samples.start, last.start)) + values.encode()

    def _hashed(self, samples: range) -> str:
        digest = hashlib.sha256()
        for tile in _Session(self.filled()).tiles(samples, range(self.channel_count)):
            if isinstance(tile.values, Fault):
                raise _Unreadable
            digest.update(np.ascontiguousarray(tile.values).data)
        return digest.hexdigest()[:24]


class _Unreadable(Exception):
    pass


class _Session:
    """What is kept between blocks: the decoding buffers, and the indices of the shards in use."""

    def __init__(self, grid: ZarrGrid) -> None:
        self.grid = grid
        self.buffers = [aligned_bytes(grid.chunk_bytes if grid.decoder else 0) for _ in range(grid.tiles_held)]
        self.shard_indices: dict[int, tuple[str, np.ndarray]] = {}  # the latest, for each column of shards
        self.failed_requests = 0
        self.array: Any = None

    def tiles(self, samples: range, channels: range) -> Iterator[Tile]:
        grid = self.grid
        rows = split_at_multiples(samples, grid.chunks[0])
        columns = list(split_at_multiples(channels, grid.chunks[1]))
        boxes = [(row, column) for row in rows for column in columns]
        store_seen = False
        for box, loaded in zip(boxes, _in_order(self._load, boxes, grid.location), strict=True):
            if loaded is ABSENT and not store_seen:
                self._look_for_store()
                store_seen = True
            if box is not boxes[0]:  # a grid read one chunk at a time never touches the other buffers
                self.buffers.append(self.buffers.pop(0))
            if loaded is ABSENT and grid.fills_absent:
                loaded = np.full((len(box[0]), len(box[1])), grid.fill_value, grid.dtype)
            yield Tile(*box, self._decode(loaded, *box) if isinstance(loaded, bytes) else loaded)

    def _load(self, box: tuple[range, range]) -> bytes | np.ndarray | Fault:
        grid = self.grid
        key = grid.key(box[0].start, box[1].start)
        try:
            if grid.decoder is None:
                loaded: bytes | np.ndarray | Fault = self._through_zarr(key, box)
            else:
                loaded = self._from_shard(key, box) if grid.sharded else (grid.location / key).read()
        except FileNotFoundError:
            return ABSENT
        except Unreachable as error:
            return self._failed(key, error)
        except (CablescaleError, MemoryError):
            raise
        except Exception as error:
            return self._failed(key, error)
        self.failed_requests = 0
        return loaded

    def _look_for_store(self) -> None:
        """A bucket that is missing, or a disk that is not mounted, answers for each chunk as if it were not written."""
        location = self.grid.location
        if not (location / self.grid.metadata_name).is_file():
            same = "the same path" if location.is_local else "the same path, with the same endpoint and credentials"
            raise CablescaleError(f"{location} is not there. Every worker must see {same}.")

    def _failed(self, key: str, error: Exception) -> Fault:
        why = error.why if isinstance(error, Unreachable) else cause(error)
        self.failed_requests += not self.grid.location.is_local and not isinstance(error, ValueError | RuntimeError)
        if self.failed_requests >= _MAX_FAILED_REQUESTS:
            raise CablescaleError(
                f"Cannot read {self.grid.location}: {why}. Check the connection and the credentials, "
                "then run the same command again."
            ) from None
        return Fault(f"unreadable chunk {self.grid.location / key}: {why}", unreadable=True)

    def _from_shard(self, key: str, box: tuple[range, range]) -> bytes | Fault:
        grid = self.grid
        column = box[1].start // grid.files[1]
        held_key, index = self.shard_indices.get(column, ("", np.empty(0)))
        if held_key != key:
            counts = grid.as_stored((grid.files[0] // grid.chunks[0], grid.files[1] // grid.chunks[1]))
            size = counts[0] * counts[1] * 16 + 4
            where = (0, size) if grid.decoder and grid.decoder.index_first else (-size, None)
            index = np.frombuffer(without_checksum((grid.location / key).read(*where)), "<u8").reshape(*counts, 2)
            self.shard_indices[column] = key, index
        row, column = (box[axis].start % grid.files[axis] // grid.chunks[axis] for axis in (0, 1))
        offset, size = index[grid.as_stored((row, column))].tolist()
        return ABSENT if offset == _EMPTY_IN_SHARD else (grid.location / key).read(offset, offset + size)

    def _through_zarr(self, key: str, box: tuple[range, range]) -> np.ndarray:
        from cablescale.archive.formats.zarr.nodes import open_node

        grid = self.grid
        (grid.location / key).require()  # Zarr would give the fill value
        if self.array is None:
            self._look_for_store()
            self.array = open_node(grid.location)
        values = self.array[grid.as_stored((as_slice(box[0]), as_slice(box[1])))]
        return values.T if grid.time_axis else values

    def _decode(self, encoded: bytes, samples: range, channels: range) -> np.ndarray | Fault:
        grid = self.grid
        assert grid.decoder is not None
        try:
            chunk = grid.decoder.decode(encoded, self.buffers[0], grid.as_stored(grid.chunks))
        except MemoryError:
            raise
        except Exception as error:  # Each codec has its own way to fail.
            where = grid.location / grid.key(samples.start, channels.start)
            return Fault(f"corrupt chunk {where}: {cause(error)}", unreadable=True)
        row = samples.start % grid.chunks[0]
        column = channels.start % grid.chunks[1]
        return (chunk.T if grid.time_axis else chunk)[row : row + len(samples), column : column + len(channels)]


def _in_order(request: Callable[[Any], T], items: Iterable[Any], location: Location) -> Iterator[T]:
    """`map`, with a few remote requests in flight to hide their latency."""
    if location.is_local:
        yield from map(request, items)
        return
    with ThreadPoolExecutor(_REQUESTS_IN_FLIGHT) as pool:
        waiting: deque = deque()
        for item in items:
            waiting.append(pool.submit(request, item))
            if len(waiting) > _REQUESTS_IN_FLIGHT:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
