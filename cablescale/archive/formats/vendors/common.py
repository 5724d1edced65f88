"""What the readers of vendor files share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import dascore
import numpy as np

from cablescale.archive.coords.regularity import FLOAT32_SLACK
from cablescale.archive.coords.time_axis import at_rate
from cablescale.archive.metadata.attributes import Attributes
from cablescale.archive.metadata.units import metres_per
from cablescale.archive.options import ReadOptions
from cablescale.archive.reading.grid import Grid
from cablescale.archive.reading.reader import Hole
from cablescale.archive.recording import Piece, Recording, make_recording, respaced
from cablescale.core.files.storage import Location
from cablescale.errors import CablescaleError


class Lost(NamedTuple):
    """Samples that a file should hold after the sample before `first`, and does not."""

    first: int
    count: int  # type: ignore[assignment]
    reason: str
    unreadable: bool = True


@dataclass
class Signal:
    """One array of a vendor's file, with its times worked out."""

    grid: Grid
    pieces: list[Piece]
    distance_m: np.ndarray
    facts: Mapping[str, Any]  # under names that `Attributes` knows
    dated: bool = True
    lost: list[Lost] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)

    def recording(self, location: Location, options: ReadOptions) -> Recording:
        name = str(location)
        pieces = self.pieces
        if options.rate:
            pieces = at_rate(pieces, pieces[-1].samples.stop, options.rate)
        if not any(piece.period_ns for piece in pieces):
            raise CablescaleError(f"{name} holds too few samples to show its rate. Give it with --rate HZ.")
        distance_m = respaced(self.distance_m, options.spacing) if options.spacing else self.distance_m
        recording = make_recording(name, "", self.grid, pieces, distance_m, Attributes(self.facts), options)
        recording.dated = self.dated
        recording.assumptions = self.assumptions
        for lost in self.lost:
            before = next((piece for piece in reversed(pieces) if piece.first < lost.first), pieces[0])
            ends_ns = before.time_ns(lost.first), before.time_ns(lost.first + lost.count)
            recording.holes.append(Hole(*ends_ns, distance_m.min(), distance_m.max(), lost.reason, lost.unreadable))
        return recording


def time_axis_of(dims: Sequence[str], facts: Mapping[str, Any], options: ReadOptions, name: str) -> int:
    """Of one of DASCore's patches. Data that cannot be scanned are refused, by their kind before their dimensions."""
    if options.quantity is None:
        Attributes(facts).quantity("", name)
    if len(dims) != 2 or "time" not in dims:
        raise CablescaleError(f"{name} has the dimensions {', '.join(dims)}. A scan needs time and distance.")
    return dims.index("time")


def even_piece(count: int, start_ns: int, rate_hz: float, jitter_ns: float = 0.0) -> Piece:
    period_ns = 1e9 / rate_hz
    return Piece(0, count, start_ns, period_ns, FLOAT32_SLACK * period_ns, jitter_ns)


def numbered_distances(numbers: np.ndarray, facts: Mapping[str, Any], options: ReadOptions, name: str) -> np.ndarray:
    spacing_m = options.spacing or Attributes(facts).spacing_m
    if spacing_m is None:
        raise CablescaleError(f"{name} numbers its channels and states no spacing. Give it with --spacing METRES.")
    return numbers * spacing_m


def coordinate_m(coordinate: Any) -> np.ndarray:
    """The values of one of DASCore's coordinates."""
    values = np.asarray(coordinate.values, np.float64)
    if coordinate.units is None:
        return values
    return values * float(coordinate.units.magnitude) * metres_per(str(coordinate.units.units))


def scalar(value: Any) -> Any:
    """A plain value from an HDF5 attribute or dataset of one element."""
    value = np.ravel(value[()] if hasattr(value, "attrs") else value)[0]
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def spelled_units(units: Any) -> str:
    """As DASCore spells them, so that a file and a copy that went through DASCore agree."""
    text = Attributes({"units": units}).units
    try:
        return (
            "" if text.lower() in ("", "unitless") else dascore.PatchAttrs(data_units=text).model_dump()["data_units"]
        )
    except Exception:  # Pint raises anything at all on what it cannot parse.
        return text


def to_ns(value: Any) -> int:
    """DASCore gives times as datetime64 or timedelta64, and as float seconds where a format has no dates."""
    value = np.asarray(value)
    kind = value.dtype.kind
    return int(value.astype(f"{kind}8[ns]").view(np.int64)) if kind in "Mm" else round(float(value) * 1e9)
