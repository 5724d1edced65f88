"""Put tiles together into strips of channels. This is the hot path: values are copied once at most, or not at all."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from cablescale.archive.reading.grid import Fault, Packing, Tile, as_slice, overlap


class Conversion(NamedTuple):
    """From stored values to those that are wanted."""

    packing: Packing
    baseline: np.ndarray | None  # of each stored channel
    direction: int  # -1 reverses the channels

    @property
    def changes_nothing(self) -> bool:
        """But for the markers of missing samples, which most tiles do not hold."""
        packing = self.packing
        return packing.scale == 1 and not packing.offset and self.baseline is None and self.direction > 0


class Assembled(NamedTuple):
    """One strip's values, as one array or a few side by side, until the next is asked for."""

    strip: int
    pieces: tuple[np.ndarray, ...]
    faults: list[Tile]


@dataclass
class _Unfinished:
    lacking: int  # values
    tiles: list[Tile] = field(default_factory=list)  # not copied yet
    faults: list[Tile] = field(default_factory=list)
    values: np.ndarray | None = None
    marked: bool = False  # whether a tile may hold a marker of missing samples


class Assembler:
    """`strips` are ranges of stored channels. With `in_place`, views of the tiles are handed on where they will do.

    With `keep_int16`, a view may be of int16 as well as of `dtype`.
    """

    def __init__(self, strips: list[range], dtype: np.dtype, in_place: bool, keep_int16: bool = False) -> None:
        self._strips = strips
        self._dtype = dtype
        self._in_place = in_place
        self._view_dtypes = (dtype, np.dtype(np.int16)) if keep_int16 else (dtype,)
        self.channels = range(min(strip.start for strip in strips), max(strip.stop for strip in strips))
        self._shares: dict[range, list[tuple[int, range]]] = {}
        self._spare: list[np.ndarray] = []

    def assemble(self, samples: range, tiles: Iterable[Tile], held: int, conversion: Conversion) -> Iterator[Assembled]:
        """Each strip as soon as it is whole. Only the values of the latest `held` tiles can be relied on."""
        strips = [_Unfinished(len(samples) * len(channels)) for channels in self._strips]
        waiting: deque[list[int]] = deque()  # for each of the latest tiles, the strips that it left unfinished
        for whole in tiles:
            waiting.append([])
            marked = _may_hold(whole.values, conversion.packing.missing)
            for index, channels in self._share_out(whole.channels):
                strip = strips[index]
                strip.tiles.append(whole.columns(channels))
                strip.marked |= marked
                strip.lacking -= len(whole.samples) * len(channels)
                if strip.lacking:
                    waiting[-1].append(index)
                elif strip.values is None and (views := self._views(strip, samples, conversion)):
                    strip.tiles.clear()
                    yield Assembled(index, views, [])
                else:
                    values = self._copy_tiles(strip, self._strips[index], samples, conversion)
                    yield Assembled(index, (values,), strip.faults)
                    self._spare.append(np.asarray(values.base))
            for index in waiting.popleft() if len(waiting) == held else ():
                if strips[index].tiles:
                    self._copy_tiles(strips[index], self._strips[index], samples, conversion)

    def _share_out(self, channels: range) -> list[tuple[int, range]]:
        if channels not in self._shares:
            shared = (overlap(strip, channels) for strip in self._strips)
            self._shares[channels] = [(index, part) for index, part in enumerate(shared) if part]
        return self._shares[channels]

    def _views(self, strip: _Unfinished, samples: range, conversion: Conversion) -> tuple[np.ndarray, ...]:
        if strip.marked or not conversion.changes_nothing:
            return ()
        views = []
        for tile in sorted(strip.tiles, key=lambda tile: tile.channels.start):
            values = tile.values
            if isinstance(values, Fault) or tile.samples != samples or values.dtype not in self._view_dtypes:
                return ()
            in_rows = values.strides[1] == values.itemsize and values.flags.aligned
            if not (in_rows if self._in_place else values.flags.carray and len(strip.tiles) == 1):
                return ()
            views.append(values)
        return tuple(views)

    def _copy_tiles(self, strip: _Unfinished, channels: range, samples: range, conversion: Conversion) -> np.ndarray:
        if strip.values is None:
            size = len(samples) * len(channels)
            buffer = self._spare.pop() if self._spare else np.empty(0)
            buffer = buffer if buffer.size >= size else np.empty(size, self._dtype)
            strip.values = buffer[:size].reshape(len(samples), len(channels))
        out = strip.values[:, :: conversion.direction]
        baseline = conversion.baseline
        packing = conversion.packing if strip.marked else replace(conversion.packing, missing=())
        for tile in strip.tiles:
            target = out[as_slice(tile.samples, samples.start), as_slice(tile.channels, channels.start)]
            if isinstance(tile.values, Fault):
                target[...] = np.nan if out.dtype.kind == "f" else 0
                strip.faults.append(tile)
            else:
                own_baseline = None if baseline is None else baseline[as_slice(tile.channels)]
                _unpack(tile.values, packing, own_baseline, target)
        strip.tiles.clear()
        return strip.values


def _may_hold(values: np.ndarray | Fault, markers: tuple[float, ...]) -> bool:
    """Markers lie far out, and finding an extreme takes a fraction of a comparison. A NaN leaves the question open."""
    if isinstance(values, Fault) or not markers:
        return False
    return not all(values.max() < marker if marker > 0 else values.min() > marker for marker in markers)


def _unpack(stored: np.ndarray, packing: Packing, baseline: np.ndarray | None, out: np.ndarray) -> None:
    if baseline is not None or packing.offset:
        shift = packing.offset if baseline is None else packing.offset - baseline
        _copy(stored * np.float64(packing.scale) + shift, out)
    else:
        _copy(stored, out)
        if packing.scale != 1:
            out *= packing.scale
    for marker in packing.missing:
        marked = stored == marker
        if marked.any():
            out[marked] = np.nan


def _copy(values: np.ndarray, out: np.ndarray) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        if abs(values.strides[1]) <= abs(values.strides[0]):
            out[...] = values
            return
        # Turn a strip of channels at a time. Channels a multiple of 2 KiB apart share cache sets, so few of them fit.
        width = 8 if values.strides[1] % 2048 == 0 else 128
        for first in range(0, values.shape[1], width):
            strip = slice(first, first + width)
            out[:, strip] = values[:, strip]
