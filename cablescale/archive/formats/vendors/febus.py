"""Febus A1: blocks of (time, channel) that may overlap, each with a stamp from the computer's clock."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cablescale.archive.coords.blocks import block_pieces
from cablescale.archive.coords.time_axis import CLOCK_NEVER_SET_NS
from cablescale.archive.formats.hdf5.grid import read_fault
from cablescale.archive.formats.hdf5.opening import missing_filter, open_hdf5
from cablescale.archive.formats.streams import fetching
from cablescale.archive.formats.vendors.common import Lost, Signal, scalar, spelled_units
from cablescale.archive.metadata.attributes import Attributes
from cablescale.archive.options import ReadOptions
from cablescale.archive.reading.grid import Fetch, Grid, Packing, Tile, as_slice, split_at_multiples
from cablescale.core.files.storage import Location
from cablescale.core.masks import stretches
from cablescale.errors import CablescaleError

_DIGITISER_HZ = 1e8  # a `SamplingRate` above this is the digitiser's, and not that of the data
_SAME_LENGTH = 0.05  # relative; block stamps jitter by a hundredth or two


@dataclass(frozen=True, eq=False)
class FebusGrid(Grid):
    """The middle `chunks[0]` rows of each block, end to end."""

    location: Location
    path: str
    first_row: int
    dtype: np.dtype
    chunks: tuple[int, int]
    packing: Packing = field(default_factory=Packing)

    def opened(self) -> AbstractContextManager[Fetch]:
        return fetching(self.location, self._dataset, self._tiles)

    @contextmanager
    def _dataset(self) -> Iterator[Any]:
        with open_hdf5(self.location) as file:
            yield file[self.path]

    def _tiles(self, data: Any, samples: range, channels: range) -> Iterator[Tile]:
        for part in split_at_multiples(samples, self.chunks[0]):
            block = part.start // self.chunks[0]
            rows = as_slice(part, block * self.chunks[0] - self.first_row)
            try:
                values = data[block, rows, as_slice(channels)]
            except (OSError, RuntimeError, ValueError, LookupError) as error:
                values = read_fault(self.location, data, error)
            yield Tile(part, channels, values)

    def version(self, samples: range) -> bytes:
        return f"{self.path}:{self.location.version()}".encode()


def febus_zones(file: Any) -> Iterator[Any]:
    """The dataset of each zone of each source."""
    for instrument in file.values():
        for source in instrument.values():
            for name in source:
                if name != "time":
                    yield from source[name].values()


def febus_signal(location: Location, data: Any, options: ReadOptions) -> Signal:
    zone = data.parent.attrs
    label = data.name.rsplit("/", 1)[-1]
    quantity = options.quantity or Attributes().quantity(label, str(location))
    if data.ndim != 3:
        raise CablescaleError(f"{location} holds {label!r}, which is not blocks of samples. Scan the strain rate.")
    if problem := missing_filter(data):
        raise CablescaleError(f"{location} {problem}")
    seconds = _block_stamps(data)
    stamped = np.isfinite(seconds)
    if not stamped.any():
        raise CablescaleError(f"{location} holds no block with a time stamp: its writer stopped before the first.")
    step_s = _step_s(zone)
    held = min(data.shape[1], 1 + int(zone["Extent"][3] - zone["Extent"][2])) if "Version" in zone else data.shape[1]
    rows = _rows_per_block(zone, held, step_s, seconds[stamped])
    first_row = (held - rows) // 2
    offset_ns = round((zone["Origin"][1] / 1e3 + first_row * step_s) * 1e9)
    grid = FebusGrid(location, data.name, first_row, data.dtype.newbyteorder("="), (rows, data.shape[2]))
    distance_m = zone["Origin"][0] + zone["Spacing"][0] * (float(zone["Extent"][0]) + np.arange(data.shape[2]))
    facts = {
        "gauge_length": zone.get("GaugeLength"),
        "data_type": "strain" if quantity == "strain" else "strain_rate",
        "data_units": spelled_units("nanostrain" if quantity == "strain" else "nanostrain/s"),
    }
    signal = Signal(grid, [], distance_m, facts, dated=seconds[stamped][0] != 0)
    for first, stop in stretches(stamped).tolist():
        stamps_ns = np.rint(seconds[first:stop] * 1e6).astype(np.int64) * 1000 + offset_ns
        signal.pieces += block_pieces(np.arange(first, stop) * rows, stamps_ns, stop * rows, step_s * 1e9)
    for first, stop in stretches(~stamped).tolist():
        lost = _holds_data(data, first)
        reason = f"{stop - first} blocks of {location} have no time stamp" if lost else "not written"
        signal.lost.append(Lost(first * rows, (stop - first) * rows, reason, lost))
    return signal


def _block_stamps(data: Any) -> np.ndarray:
    """Seconds since 1970, and NaN for a block whose stamp was never written."""
    stored = np.ravel(data.parent.parent["time"][:])[: len(data)]
    seconds = np.full(len(data), np.nan)
    seconds[: len(stored)] = stored
    unwritten = seconds == 0
    unwritten[:1] &= bool((seconds * 1e9 > CLOCK_NEVER_SET_NS).any())  # The first may count from zero.
    return np.where(unwritten, np.nan, seconds)


def _step_s(zone: Any) -> float:
    """Files with no version were decimated without a change to `Spacing`."""
    if "Version" not in zone and float(scalar(zone["SamplingRate"])) < _DIGITISER_HZ:
        return 1 / float(scalar(zone["SamplingRate"]))
    return float(zone["Spacing"][1]) / 1e3


def _rows_per_block(zone: Any, held: int, step_s: float, seconds: np.ndarray) -> int:
    """How many of a block's rows are new. The rest repeat its neighbours."""
    if millihertz := float(scalar(zone.get("BlockRate", 0))):
        return min(held, round(1e3 / millihertz / step_s))
    percent = float(scalar(zone.get("Overlap", zone.get("BlockOverlap", 100))))
    stated = held if zone["Extent"][2] else round(held / (1 + percent / 100))
    steps_s = np.diff(seconds)
    if not (steps_s > 0).any():
        return stated
    # The overlap may have been cut off since, or never stated. Dropped blocks only lengthen some steps.
    measured = float(np.quantile(steps_s[steps_s > 0], 0.25, method="lower")) / step_s
    agreeing = [rows for rows in (stated, held) if abs(measured / rows - 1) < _SAME_LENGTH]
    return min(agreeing, key=lambda rows: abs(rows - measured)) if agreeing else min(held, max(1, round(measured)))


def _holds_data(data: Any, block: int) -> bool:
    try:
        return bool(np.nan_to_num(data[block]).any())
    except OSError:
        return True
