"""The activity map as Zarr chunks: how it is cut, encoded and put together again, on workers and on the client."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Final, NamedTuple

import google_crc32c
import numcodecs
import numpy as np

from cablescale.archive.formats.zarr.codecs import crc32c
from cablescale.archive.reading.grid import as_slice, overlap
from cablescale.detection.activity import DOWN, LAYERS, UNEXAMINED, Activity
from cablescale.pictures.stored_map import decompress

CHUNK_ROWS = 256  # divides the rows of a span. Longer chunks make fewer files, and more to decode around a tile
# With its bit shuffle, Blosc's LZ4 takes a third of the time of Zstandard, for files that are 8% larger.
COMPRESSOR: Final = "lz4"
LEVEL = 5
# xarray takes only one code for NaN, so `DOWN` is stored as `UNEXAMINED`, and marked in `no_data`.
ARRAYS = ("energy", "no_data", "change")

# The file of each array that the map has: its bytes, or its path for a worker that can see the folder.
Files = tuple[bytes | Path, ...]


class Place(NamedTuple):
    """Of a chunk, counted in chunks."""

    row: int
    column: int


class Piece(NamedTuple):
    """What one task gives to one chunk: the finished files if it fills the chunk, or else its cells."""

    place: Place
    rows: range
    content: tuple[bytes, ...] | Activity


@dataclass(frozen=True)
class ChunkGrid:
    rows: int
    channels: int
    chunk_channels: int  # the core of a segment, so that no two segments share a chunk
    bands: int
    templates: int

    @property
    def arrays(self) -> tuple[str, ...]:
        return ARRAYS if self.templates else ARRAYS[:-1]

    @property
    def cell_bytes(self) -> int:
        return len(LAYERS) * self.bands + 2 * self.templates

    def chunk_shape(self, array: str) -> tuple[int, ...]:
        planes = (self.templates,) if array == "change" else (len(LAYERS), self.bands)
        return (*planes, CHUNK_ROWS, self.chunk_channels)

    def folder(self, array: str) -> str:
        """Holds a folder for each row of chunks, and that a file for each column."""
        return f"{array}/c" + "/0" * (len(self.chunk_shape(array)) - 2)

    def places(self, rows: range, channels: range) -> list[Place]:
        columns = range(channels.start // self.chunk_channels, math.ceil(channels.stop / self.chunk_channels))
        return [Place(row, column) for row in chunk_rows(rows) for column in columns]

    def rows_of(self, place: Place) -> range:
        return range(place.row * CHUNK_ROWS, min((place.row + 1) * CHUNK_ROWS, self.rows))

    def blank(self, rows: int, channels: int) -> Activity:
        return Activity.blank(self.bands, self.templates, rows, channels)

    def blank_chunk(self) -> Activity:
        return self.blank(CHUNK_ROWS, self.chunk_channels)

    def cut(self, activity: Activity, rows: range, channels: range) -> Iterator[Piece]:
        """`activity` holds these rows and channels."""
        for place in self.places(rows, channels):
            own = overlap(rows, self.rows_of(place))
            left = place.column * self.chunk_channels - channels.start
            cells = activity.part(as_slice(own, rows.start), slice(left, left + self.chunk_channels))
            if own != self.rows_of(place):
                yield Piece(place, own, Activity(cells.energy.copy(), cells.change.copy()))
            elif cells.energy.shape == self.chunk_shape("energy"):
                yield Piece(place, own, self.encode(cells))
            else:  # Zarr pads a chunk at the edge of an array
                padded = self.blank_chunk()
                padded.paste(cells, 0, 0)
                yield Piece(place, own, self.encode(padded))

    def encode(self, chunk: Activity) -> tuple[bytes, ...]:
        energy = np.ascontiguousarray(chunk.energy)
        no_data = energy == DOWN
        if no_data.any():
            files = (compress(np.where(no_data, np.uint8(UNEXAMINED), energy)), compress(no_data))
        else:
            files = (compress(energy), _nothing_down(energy.shape))
        return (*files, compress(chunk.change)) if self.templates else files

    def decode(self, files: Files) -> Activity:
        """Raises ValueError or OSError if a file is damaged or gone."""
        stored = dict(zip(self.arrays, map(_content, files), strict=True))
        energy = decompress(stored["energy"], "u1", self.chunk_shape("energy"))
        if stored["no_data"] != _nothing_down(energy.shape):
            energy += decompress(stored["no_data"], "u1", energy.shape)
        if not self.templates:
            return Activity(energy, np.zeros(self.chunk_shape("change"), np.float16))
        return Activity(energy, decompress(stored["change"], "<f2", self.chunk_shape("change")))

    def assemble(self, chunks: Iterable[tuple[Place, Files]], rows: range, channels: range) -> Activity:
        activity = self.blank(len(rows), len(channels))
        for place, files in chunks:
            top = place.row * CHUNK_ROWS - rows.start
            activity.paste(self.decode(files), top, place.column * self.chunk_channels - channels.start)
        return activity

    def assemble_energy(self, chunks: Iterable[tuple[Place, Files]], rows: range, channels: range) -> np.ndarray:
        """(band, row, channel) of the layer `single`, from the files of `energy` alone: all that pictures need.

        The ranges start where chunks do.
        """
        codes = np.zeros((self.bands, len(rows), len(channels)), np.uint8)
        for place, (file,) in chunks:
            chunk = decompress(_content(file), "u1", self.chunk_shape("energy"))
            top = place.row * CHUNK_ROWS - rows.start
            left = place.column * self.chunk_channels - channels.start
            target = codes[:, top : top + CHUNK_ROWS, left : left + self.chunk_channels]
            target[...] = chunk[0, :, : target.shape[1], : target.shape[2]]
        return codes


def _content(file: bytes | Path) -> bytes:
    return file.read_bytes() if isinstance(file, Path) else file


def chunk_rows(rows: range) -> range:
    """The rows of chunks that hold these rows of the map."""
    return range(rows.start // CHUNK_ROWS, math.ceil(rows.stop / CHUNK_ROWS))


def checksum(activity: Activity) -> int:
    """Of the cells and not of their files, which change when an append fills up a chunk."""
    value = google_crc32c.value(activity.energy.tobytes())
    return google_crc32c.extend(value, activity.change.tobytes()) if activity.change.size else value


@cache
def _nothing_down(shape: tuple[int, ...]) -> bytes:
    """The file of `no_data` that nearly every chunk has."""
    return compress(np.zeros(shape, bool))


def compress(values: np.ndarray) -> bytes:
    compressor = numcodecs.Blosc(COMPRESSOR, LEVEL, numcodecs.Blosc.BITSHUFFLE)
    encoded = compressor.encode(np.ascontiguousarray(values, values.dtype.newbyteorder("<")))
    return encoded + crc32c(encoded)
