"""Reads any part of a file, or of a deflated stretch of one, in bounded memory."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import BinaryIO, NamedTuple, Protocol, TypeVar

from cablescale.archive.reading.grid import Fault, Fetch, Tile
from cablescale.core.files.storage import Location, cause

_INFLATE_BYTES = 2**20  # the most that is taken in, or given out, at a time
_FIRST_INFLATE_BYTES = 4096  # often only a header is wanted

T = TypeVar("T")


class Deflated(NamedTuple):
    """Bytes `start:stop` of a file, compressed with deflate."""

    start: int
    stop: int
    zip_crc: int | None = None  # A member of a zip file has its checksum outside, and none of zlib's framing.


class Stream(Protocol):
    skip_bytes: int  # reading over this much costs no more than making another request

    def read(self, starts: range, size: int) -> bytes:
        """`size` bytes from each of `starts`, joined. It is short if the data ends first."""


class _Local:
    skip_bytes = 8192

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def read(self, starts: range, size: int) -> bytes:
        parts = []
        for start in starts:
            self._file.seek(start)
            parts.append(self._file.read(size))
        return b"".join(parts)


class _Remote:
    skip_bytes = 2**18

    def __init__(self, location: Location) -> None:
        self._location = location
        self._size = location.size()

    def read(self, starts: range, size: int) -> bytes:
        location = self._location
        firsts = [start for start in starts if start < self._size and size]  # A server refuses a range past the end.
        stops = [min(start + size, self._size) for start in firsts]

        def request() -> bytes:
            parts = location.files.cat_ranges([location.path] * len(firsts), firsts, stops)
            for part, first, stop in zip(parts, firsts, stops, strict=True):
                if isinstance(part, Exception):
                    raise part
                if len(part) != stop - first:
                    raise OSError(f"the server gave {len(part)} bytes for a range of {stop - first}")
            return b"".join(parts)

        return location.request(request) if firsts else b""


class Inflating:
    """Deflate has no index: going forward inflates and drops what lies between, and going back starts again."""

    skip_bytes = 8192

    def __init__(self, file: Stream, where: Deflated) -> None:
        self._file = file
        self._where = where
        self._restart()

    def _restart(self) -> None:
        self._inflater = zlib.decompressobj(zlib.MAX_WBITS if self._where.zip_crc is None else -zlib.MAX_WBITS)
        self._crc = 0
        self._taken = self._where.start
        self._position = 0

    def read(self, starts: range, size: int) -> bytes:
        parts: list[bytes] = []
        for start in starts:
            if start < self._position:
                self._restart()
            for _ in self._advance(start):
                pass
            parts += self._advance(start + size)
        return b"".join(parts)

    def verify(self) -> None:
        """Inflate to the end, where the checksum is. Damaged data often inflates, to wrong values."""
        for _ in self._advance(2**63):
            pass
        if self._inflater.eof and self._where.zip_crc not in (None, self._crc):
            raise zlib.error("incorrect checksum")

    def _advance(self, stop: int) -> Iterator[bytes]:
        while self._position < stop and not self._inflater.eof:
            compressed = self._inflater.unconsumed_tail or self._take()
            part = self._inflater.decompress(compressed, min(stop - self._position, _INFLATE_BYTES))
            if not part and not compressed:
                return
            self._position += len(part)
            if self._where.zip_crc is not None:
                self._crc = zlib.crc32(part, self._crc)
            yield part

    def _take(self) -> bytes:
        size = _FIRST_INFLATE_BYTES if self._taken == self._where.start else _INFLATE_BYTES
        compressed = read_at(self._file, self._taken, min(size, self._where.stop - self._taken))
        self._taken += len(compressed)
        return compressed


@contextmanager
def open_stream(location: Location) -> Iterator[Stream]:
    if not location.is_local:
        yield _Remote(location)
        return
    with location.open() as file:
        yield _Local(file)


def unreadable(location: Location, error: Exception) -> Fault:
    problem = "corrupt data in" if isinstance(error, zlib.error) else "unreadable file"
    return Fault(f"{problem} {location}: {cause(error)}", unreadable=True)


def truncated(location: Location) -> str:
    return f"{location} is truncated"


@contextmanager
def fetching(
    location: Location,
    open_file: Callable[[], AbstractContextManager[T]],
    tiles: Callable[[T, range, range], Iterator[Tile]],
) -> Iterator[Fetch]:
    """The tiles of a file while it is open. One that will not open is a hole, and does not end the scan."""
    with ExitStack() as stack:
        try:
            fetch: Fetch = partial(tiles, stack.enter_context(open_file()))
        except MemoryError:
            raise
        except Exception as error:
            fetch = partial(_all_lost, unreadable(location, error))
        yield fetch


def _all_lost(fault: Fault, samples: range, channels: range) -> Iterator[Tile]:
    yield Tile(samples, channels, fault)


def read_at(stream: Stream, start: int, size: int) -> bytes:
    return stream.read(range(start, start + 1), size)
