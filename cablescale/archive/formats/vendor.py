"""Vendor files, through DASCore. Importing this module needs the `vendor` extra."""

import os
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dascore
import h5py
import numpy as np

from cablescale.archive.attributes import Attributes
from cablescale.archive.coords.regularity import fit_pieces
from cablescale.archive.coords.time_axis import at_rate
from cablescale.archive.coords.units import metres_per
from cablescale.archive.grid import Fault, Fetch, Grid, Packing, Tile, as_slice, overlap
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Piece, Recording, make_recording, respaced
from cablescale.archive.storage import Location, cause
from cablescale.errors import CablescaleError

_BLOCK_BYTES = 64 * 2**20
_TAIL = 3  # samples read at opening, to check the header against the data
_TDMS_LEAD_IN = 28
_TDMS_TYPES = {2.0: "int16", 4.0: "float32"}  # all that DASCore reads, by their size
_NATIVE_QUANTITY = {"Silixa_H5": "strain_rate"}  # where DASCore passes none on
_LABELS = ("tag", "station", "network", "acquisition_id", "group", "source", "zone", "data_type")


class _Address(NamedTuple):
    """How to ask DASCore for samples of one patch: by its own idea of their times, right or wrong."""

    path: str
    format: tuple[str, str]
    labels: tuple[str, ...]
    start_ns: int
    step_ns: int  # 0 where the file must be read whole

    def read(self, samples: range | None = None) -> Any:
        time = None
        if samples is not None:
            ends = (self.start_ns + round((i - 0.5) * self.step_ns) for i in (samples.start, samples.stop))
            time = tuple(np.datetime64(ns, "ns") for ns in ends)
        with warnings.catch_warnings(action="ignore"):
            patches = [p for p in dascore.read(self.path, *self.format, time=time) if _labels(p.attrs) == self.labels]
        if not patches:
            raise ValueError("the data that its header promises is not there")
        wanted_ns = self.start_ns + (samples.start * self.step_ns if samples else 0)
        return min(patches, key=lambda p: abs(_ns(p.get_coord("time").min()) - wanted_ns))


class _Contents(NamedTuple):
    """What a patch really holds."""

    address: _Address
    count: int  # type: ignore[assignment]
    dtype: np.dtype
    coords: Any  # DASCore's, by name; its times may cover only the last samples if the address has a step


@dataclass(frozen=True, eq=False)
class VendorGrid(Grid):
    location: Location
    address: _Address
    dtype: np.dtype
    chunks: tuple[int, int]
    packing: Packing = field(default_factory=Packing)

    @contextmanager
    def opened(self) -> Iterator[Fetch]:
        held: list[Any] = [range(0), None]  # the latest read, so that a file read whole is read once

        def tiles(samples: range, channels: range) -> Iterator[Tile]:
            if overlap(samples, held[0]) != samples:
                held[:] = self._read(samples)
            rows, values = held
            if not isinstance(values, Fault):
                values = values[as_slice(samples, rows.start), as_slice(channels)]
            yield Tile(samples, channels, values)

        yield tiles

    def _read(self, samples: range) -> tuple[range, np.ndarray | Fault]:
        rows = samples if self.address.step_ns else range(self.chunks[0])
        try:
            patch = self.address.read(samples if self.address.step_ns else None)
            values = np.asarray(patch.data).T if patch.dims[0] != "time" else np.asarray(patch.data)
            if values.shape != (len(rows), self.chunks[1]):
                raise ValueError(f"it gave {values.shape} samples and channels for {(len(rows), self.chunks[1])}")
        except MemoryError:
            raise
        except Exception as error:
            return rows, Fault(f"unreadable file {self.location}: {cause(error)}", unreadable=True)
        return rows, values

    def version(self, samples: range) -> bytes:
        return f"{self.location.name}:{self.location.version()}".encode()


def vendor_recordings(location: Location, options: ReadOptions) -> list[Recording] | None:
    """One recording for each patch in the file. None if DASCore does not know the format."""
    with warnings.catch_warnings(action="ignore"):
        try:
            kind = dascore.get_format(location.path)
        except dascore.exceptions.UnknownFiberFormatError:
            return None
        headers = dascore.scan(location.path, *kind, progress=None)
    if not headers:
        raise CablescaleError(f"{location} is truncated or corrupt: DASCore finds no data in this {kind[0]} file.")
    if options.variable is not None:
        raise CablescaleError(f"{location} is a {kind[0]} file, which has no variables to choose. Drop --variable.")
    return [_recording(location, kind, header, options) for header in headers]


def _recording(location: Location, kind: tuple[str, str], header: Any, options: ReadOptions) -> Recording:
    name = str(location)
    attributes = Attributes(header.model_dump(exclude={"coords"}), {"data_type": _NATIVE_QUANTITY.get(kind[0])})
    if options.quantity is None:
        attributes.quantity("", name)
    dims = header.dim_tuple
    if len(dims) != 2 or "time" not in dims:
        raise CablescaleError(f"{name} has the dimensions {', '.join(dims)}. A scan needs time and distance.")
    time = header.coords["time"]
    dated = isinstance(time.min, np.datetime64)
    step_ns = _ns(time.step) if dated and time.step is not None and not np.isnat(time.step) else 0
    address = _Address(location.path, kind, _labels(header), _ns(time.min), step_ns)
    contents = _tdms_contents(location, address, header) or _check_header(address, _ns(time.max))
    address, count, dtype = contents.address, contents.count, contents.dtype.newbyteorder("=")
    pieces = _stamped_pieces(location, kind, count) or _patch_pieces(contents)
    if options.rate:
        pieces = at_rate(pieces, count, options.rate)
    if not any(piece.period_ns for piece in pieces):
        raise CablescaleError(f"{name} holds too few samples to show its rate. Give it with --rate HZ.")
    distance_m = _distances(contents.coords, dims[1 - dims.index("time")], attributes, options, name)
    rows = min(count, max(1, _BLOCK_BYTES // (len(distance_m) * dtype.itemsize))) if address.step_ns else count
    grid = VendorGrid(location, address, dtype, (rows, len(distance_m)))
    return replace(make_recording(name, "", grid, pieces, distance_m, attributes, options), dated=dated)


def _tdms_contents(location: Location, address: _Address, header: Any) -> _Contents | None:
    """DASCore reads TDMS only whole, and takes a cut file for a shorter one. The lead-in has the true size."""
    if address.format[0] != "TDMS":
        return None
    segment_bytes, metadata_bytes = struct.unpack("<12xQQ", location.read(0, _TDMS_LEAD_IN))
    size = os.path.getsize(location.path) - _TDMS_LEAD_IN
    if size < segment_bytes < 2**64 - 1:  # The largest value marks a file that was never closed.
        raise ValueError(f"it holds {size} bytes of {segment_bytes}")
    coords = {name: summary.to_coord() for name, summary in header.coords.items()}
    item_bytes = (size - metadata_bytes) / (len(coords["time"]) * len(coords["distance"]))
    if segment_bytes != size or item_bytes not in _TDMS_TYPES:
        return None
    return _Contents(address._replace(step_ns=0), len(coords["time"]), np.dtype(_TDMS_TYPES[item_bytes]), coords)


def _check_header(address: _Address, last_ns: int) -> _Contents:
    """Read the samples that the header says come last. If they do not, read the whole file: the data wins."""
    if address.step_ns > 0:
        count = round((last_ns - address.start_ns) / address.step_ns) + 1
        tail = range(max(0, count - _TAIL), count)
        try:
            patch = address.read(range(tail.start, count + _TAIL))
            times = patch.get_coord("time")
            if len(times) == len(tail) and abs(_ns(times.max()) - last_ns) < address.step_ns / 4:
                return _Contents(address, count, patch.data.dtype, patch.coords.coord_map)
        except (ValueError, IndexError):
            pass
    address = address._replace(step_ns=0)
    patch = address.read()
    return _Contents(address, len(patch.get_coord("time")), patch.data.dtype, patch.coords.coord_map)


def _patch_pieces(contents: _Contents) -> list[Piece]:
    address, count, times = contents.address, contents.count, contents.coords["time"]
    if address.step_ns:
        start_ns, step_ns = address.start_ns, address.step_ns
    elif times.evenly_sampled:
        start_ns, step_ns = _ns(times.min()), _ns(times.step)
    else:
        return fit_pieces(dascore.to_datetime64(times.values).astype("datetime64[ns]").view(np.int64))
    # DASCore keeps a step in whole nanoseconds, often worked out from end times in whole microseconds.
    return [Piece(0, count, start_ns, step_ns, max(1, 1000 / count))]


def _stamped_pieces(location: Location, kind: tuple[str, str], count: int) -> list[Piece]:
    """PRODML stamps each sample, but DASCore spreads the samples between the header's start and end times."""
    if kind[0] != "PRODML":
        return []
    with h5py.File(location.path, "r") as file:
        raws = [group for name, group in file["Acquisition"].items() if name.lower().startswith("raw")]
        stamps = [group["RawDataTime"] for group in raws if "RawDataTime" in group]
        if len(stamps) != 1 or stamps[0].shape != (count,):
            return []
        stated_ns = Attributes(stamps[0].attrs).start_ns
        ns = stamps[0][:].astype(np.int64) * 1000
    if stated_ns is None or abs(int(ns[0]) - stated_ns) > 86400e9 or ns[-1] <= ns[0]:  # not microseconds after all
        return []
    return fit_pieces(ns)


def _distances(coords: Any, dim: str, attributes: Attributes, options: ReadOptions, name: str) -> np.ndarray:
    dim = "distance" if "distance" in coords else dim
    coordinate = coords[dim]
    values = np.asarray(coordinate.values, np.float64)
    if dim != "distance":
        spacing_m = options.spacing or attributes.spacing_m
        if spacing_m is None:
            raise CablescaleError(f"{name} numbers its channels and states no spacing. Give it with --spacing METRES.")
        return values * spacing_m
    if coordinate.units is not None:
        values = values * float(coordinate.units.magnitude) * metres_per(str(coordinate.units.units))
    return respaced(values, options.spacing) if options.spacing else values


def _labels(attrs: Any) -> tuple[str, ...]:
    return tuple(str(getattr(attrs, label, "")) for label in _LABELS)


def _ns(value: Any) -> int:
    """DASCore gives times as datetime64 or timedelta64, and as float seconds where a format has no dates."""
    value = np.asarray(value)
    kind = value.dtype.kind
    return int(value.astype(f"{kind}8[ns]").view(np.int64)) if kind in "Mm" else round(float(value) * 1e9)
