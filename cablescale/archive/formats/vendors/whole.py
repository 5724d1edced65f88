"""Any other format of DASCore's. Its files are read whole, with their coordinates as DASCore gives them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import dascore
import numpy as np

from cablescale.archive.coords.regularity import fit_pieces
from cablescale.archive.formats.streams import unreadable
from cablescale.archive.formats.vendors.common import Signal, coordinate_m, numbered_distances, time_axis_of, to_ns
from cablescale.archive.options import ReadOptions
from cablescale.archive.reading.grid import Fault, Fetch, Grid, Packing, Tile, as_slice
from cablescale.archive.recording import Piece
from cablescale.core.files.storage import Location


@dataclass(frozen=True, eq=False)
class PatchGrid(Grid):
    location: Location
    format: tuple[str, str]
    number: int  # of the patch in its file
    dtype: np.dtype
    chunks: tuple[int, int]  # the whole patch
    packing: Packing = field(default_factory=Packing)

    @contextmanager
    def opened(self) -> Iterator[Fetch]:
        read_once = cache(self._read)

        def tiles(samples: range, channels: range) -> Iterator[Tile]:
            values = read_once()
            if not isinstance(values, Fault):
                values = values[as_slice(samples), as_slice(channels)].copy()  # The caller may overwrite it.
            yield Tile(samples, channels, values)

        yield tiles

    def _read(self) -> np.ndarray | Fault:
        try:
            patch = _patches(self.location, self.format)[self.number]
            values = np.asarray(patch.data) if patch.dims[0] == "time" else np.asarray(patch.data).T
            if values.shape != self.chunks:
                raise ValueError(f"it gave {values.shape} samples and channels for {self.chunks}")
        except MemoryError:
            raise
        except Exception as error:
            return unreadable(self.location, error)
        return values

    def version(self, samples: range) -> bytes:
        return f"{self.location.name}:{self.location.version()}".encode()


def _patches(location: Location, kind: tuple[str, str]) -> Any:
    with np.errstate(all="ignore"):
        return dascore.read(location.path, *kind)


def patch_signals(location: Location, kind: tuple[str, str], options: ReadOptions) -> Iterator[Signal]:
    name = str(location)
    for number, patch in enumerate(_patches(location, kind)):
        facts = patch.attrs.model_dump(exclude={"coords"})
        time_axis = time_axis_of(patch.dims, facts, options, name)
        coords = patch.coords.coord_map
        if "distance" in coords:
            distance_m = coordinate_m(coords["distance"])
        else:
            numbers = np.asarray(coords[patch.dims[1 - time_axis]].values, np.float64)
            distance_m = numbered_distances(numbers, facts, options, name)
        times = coords["time"]
        grid = PatchGrid(location, kind, number, patch.data.dtype.newbyteorder("="), (len(times), len(distance_m)))
        yield Signal(grid, _pieces(times), distance_m, facts, dated=to_ns(times.min()) != 0)


def _pieces(times: Any) -> list[Piece]:
    if not times.evenly_sampled:
        return fit_pieces(dascore.to_datetime64(times.values).astype("datetime64[ns]").view(np.int64))
    # DASCore keeps a step in whole nanoseconds, often worked out from end times in whole microseconds.
    return [Piece(0, len(times), to_ns(times.min()), to_ns(times.step), max(1, 1000 / len(times)))]
