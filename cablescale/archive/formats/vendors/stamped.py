"""HDF5 layouts that stamp every sample. DASCore spreads those stamps evenly from the first to the last."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from dascore.constants import VALID_DATA_TYPES

from cablescale.archive.coords.blocks import block_pieces
from cablescale.archive.coords.regularity import SAME_RATE
from cablescale.archive.coords.stamps import NO_TIME
from cablescale.archive.coords.time_axis import CLOCK_NEVER_SET_NS
from cablescale.archive.coords.timeline import common_rate
from cablescale.archive.formats.hdf5.grid import hdf5_grid, read_hdf5_coordinate
from cablescale.archive.formats.hdf5.opening import truncation
from cablescale.archive.formats.labelled.recordings import labelled_recording
from cablescale.archive.formats.vendors.common import scalar, spelled_units
from cablescale.archive.metadata.attributes import Attributes
from cablescale.archive.metadata.variables import Variable
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Piece, Recording
from cablescale.core.files.storage import Location
from cablescale.errors import CablescaleError

_UNIT_NS = {"seconds": 10**9, "milliseconds": 10**6, "microseconds": 10**3, "nanoseconds": 1}
_DAY_NS = 86400 * 10**9
_HEAD_STAMPS = 4096  # enough to see past a few that were never written
_FEWEST_FRAMES = 8  # to tell frames whose starts jitter from a gap and a repeat


@dataclass
class Stamped:
    """An HDF5 dataset of samples, and one of their stamps."""

    data: Any
    time_axis: int
    stamps: Any
    unit: str  # of the stamps
    facts: Mapping[str, Any]  # under names that `Attributes` knows
    positions: np.ndarray  # of the channels
    positions_name: str = "distance"
    positions_attrs: Mapping[str, Any] = field(default_factory=lambda: {"units": "m"})
    are_dates: bool | None = None  # where the file says; otherwise their size decides
    slack_ns: float = 0.0  # how far the writer may have rounded the step before it made the stamps

    def recording(self, location: Location, options: ReadOptions) -> Recording:
        dims = (self.positions_name, "time") if self.time_axis else ("time", self.positions_name)
        fills = [self.data.fillvalue] if self.data.dtype.kind == "f" and self.data.fillvalue else []
        grid = partial(hdf5_grid, location, self.data.name, self.data, fills=fills)
        data = Variable("data", dims, self.data.shape, self.data.dtype, self.facts, {}, self.data.__getitem__, grid)
        cut_short = truncation(location, self.data.file)
        variables = [data, self._places(data)]
        notes = []
        try:
            variables.append(self._time(location, data))
        except CablescaleError:
            if not cut_short:
                raise
            notes.append(
                f"{location} is truncated and has lost its time stamps. Its samples are taken to have no gaps."
            )
        recording = labelled_recording(variables, options, str(location))
        recording.assumptions += notes
        if cut_short:  # The stamps that are missing were written once.
            recording.holes = [hole._replace(reason=cut_short, unreadable=True) for hole in recording.holes]
        if self.slack_ns and not options.rate:
            recording.pieces = _with_slack(recording.pieces, self.slack_ns)
        recording.pieces = _without_frame_jitter(recording.pieces)
        return recording

    def _time(self, location: Location, data: Variable) -> Variable:
        """As long as the data: a writer that dies may have extended only one of the two."""
        stamps = self.stamps
        count = data.shape[self.time_axis]
        read = partial(read_hdf5_coordinate, location, stamps.file, stamps, stamps.dtype, length=count)
        attrs = {"units": self._time_units(read(slice(0, min(count, _HEAD_STAMPS))))}
        chunk_length = min(stamps.chunks[0], max(1, count)) if stamps.chunks else 1
        return Variable(
            "time", ("time",), (count,), stamps.dtype, attrs, {}, read, data.grid, chunk_length, stamps.fillvalue
        )

    def _places(self, data: Variable) -> Variable:
        name = self.positions_name
        values = self.positions
        return Variable(
            name, (name,), values.shape, values.dtype, self.positions_attrs, {}, values.__getitem__, data.grid
        )

    def _time_units(self, head: np.ndarray) -> str:
        """In CF's words. Stamps that count from zero begin at the stated start, if there is one."""
        head = head[np.isfinite(head) & (head != NO_TIME)].astype(np.float64)
        start_ns = Attributes(self.facts).start_ns
        if self.are_dates is False or not len(head):
            return self.unit
        for unit in (self.unit, *_UNIT_NS):  # Not every writer keeps to its format's unit.
            if start_ns is not None and abs(head[0] * _UNIT_NS[unit] - start_ns) < _DAY_NS:
                return f"{unit} since 1970-01-01"
        if head.max() * _UNIT_NS[self.unit] > CLOCK_NEVER_SET_NS:
            return f"{self.unit} since 1970-01-01"
        if start_ns is not None and start_ns > CLOCK_NEVER_SET_NS:
            return f"{self.unit} since {np.datetime64(start_ns - round(head[0] * _UNIT_NS[self.unit]), 'ns')}"
        return f"{self.unit} since 1970-01-01" if self.are_dates else self.unit


def _with_slack(pieces: list[Piece], slack_ns: float) -> list[Piece]:
    """Only the start of such a line is a measurement, so its parts are joined again."""
    joined: list[Piece] = []
    for piece in pieces:
        last = joined[-1] if joined else None
        if last and last.samples.stop == piece.first and last.part(piece.samples)[:4] == piece[:4]:
            joined[-1] = last._replace(count=last.count + piece.count)
        else:
            joined.append(piece._replace(slack_ns=max(piece.slack_ns, slack_ns)))
    return joined


def _without_frame_jitter(pieces: list[Piece]) -> list[Piece]:
    """Some writers read the computer's clock once for each frame, and count the samples on from there."""
    if len(pieces) < _FEWEST_FRAMES or any(a.samples.stop != b.first for a, b in pairwise(pieces)):
        return pieces
    period_ns = 1e9 / common_rate(pieces)
    if any(abs(piece.period_ns - period_ns) > piece.slack_ns + SAME_RATE * period_ns for piece in pieces):
        return pieces
    firsts = np.array([piece.first for piece in pieces])
    joined = block_pieces(firsts, np.array([piece.start_ns for piece in pieces]), pieces[-1].samples.stop, period_ns)
    return joined if joined[0].jitter_ns else pieces


def terra15(file: Any) -> Iterator[Stamped]:
    attrs = file.attrs
    group = file["data_product"] if "data_product" in file else file[scalar(attrs["data_product"])]
    data = group["data"]
    clocks = [name for name in ("gps", "posix") if f"{name}_time" in group]
    clock = next((name for name in clocks if _holds_dates(group[f"{name}_time"])), clocks[0] if clocks else "posix")
    starts = [attrs.get(f"file_start_{name}_time", 0) for name in ("gps", "computer")]
    facts = {
        "data_type": attrs.get("data_product"),
        "data_units": spelled_units(attrs.get("data_product_units")),
        "gauge_length": attrs.get("gauge_length"),
        "dt": data.attrs.get("dT", attrs.get("dt_computer")),
        "start_time": next((start for start in map(scalar, starts) if start * 1e9 > CLOCK_NEVER_SET_NS), None),
    }
    distance_m = scalar(attrs["sensing_range_start"]) + scalar(attrs["dx"]) * np.arange(data.shape[1], dtype=float)
    yield Stamped(data, 0, group[f"{clock}_time"], "seconds", facts, distance_m)


def _holds_dates(seconds: Any) -> bool:
    """Without a GPS fix, that clock's stamps are zero."""
    try:
        return bool((seconds[:_HEAD_STAMPS] * 1e9 > CLOCK_NEVER_SET_NS).any())
    except OSError:
        return False


def prodml(file: Any) -> Iterator[Stamped]:
    acquisition = file["Acquisition"]
    for name in acquisition:
        if not name.lower().startswith("raw") or not {"RawData", "RawDataTime"} <= set(acquisition[name]):
            continue
        raw = acquisition[name]
        data = raw["RawData"]
        stamps = raw["RawDataTime"]
        time_axis = _time_axis(data.attrs.get("Dimensions", "time"))
        stated = Attributes(stamps.attrs, data.attrs, raw.attrs, acquisition.attrs)
        facts = {
            "data_type": _known_type(stated.text("rawdescription")),
            "data_units": spelled_units(stated.text("rawdataunit")),
            "gauge_length": stated.gauge_m,
            "sampling_rate": stated.text("outputdatarate") or _rate_of_part(stated, data.shape[time_axis]),
            "start_time": stated.text("partstarttime", "starttime", "measurementstarttime"),
        }
        # Each Raw group may hold its own stretch of the loci.
        loci = float(stated.text("startlocusindex") or 0) + np.arange(data.shape[1 - time_axis])
        yield Stamped(data, time_axis, stamps, "microseconds", facts, *_placed(loci, stated.spacing_m))


def _rate_of_part(stated: Attributes, count: int) -> float | None:
    start_ns = Attributes({"start": stated.text("partstarttime")}).start_ns
    end_ns = Attributes({"start": stated.text("partendtime")}).start_ns
    return None if start_ns is None or end_ns is None or end_ns <= start_ns else (count - 1) * 1e9 / (end_ns - start_ns)


def _placed(loci: np.ndarray, spacing_m: float | None) -> tuple[np.ndarray, str, dict[str, str]]:
    """Distances, or channel numbers where no spacing is stated."""
    return (loci, "channel", {}) if spacing_m is None else (loci * spacing_m, "distance", {"units": "m"})


def _known_type(description: str) -> str:
    """The description is free text, so it counts only where it is just the name of a quantity."""
    name = description.lower().replace(" ", "_")
    return name if name in VALID_DATA_TYPES else ""


def _time_axis(dimensions: Any) -> int:
    """From their names, as a list or as one text."""
    return 0 if scalar(dimensions).strip().lower().startswith("time") else 1


def gdr(file: Any) -> Iterator[Stamped]:
    data = file["DasRawData/RawData"]
    stated = Attributes(file["DasMetadata/Interrogator/Acquisition"].attrs)
    time_axis = _time_axis(data.attrs["DasDimensions"])
    facts = {
        "data_units": spelled_units(stated.text("unitofmeasure")),
        "gauge_length": stated.gauge_m,
        "sampling_rate": stated.rate_hz,
    }
    loci = np.arange(data.shape[1 - time_axis], dtype=float)
    stamps = file["DasRawData/DasTimeArray"]
    yield Stamped(data, time_axis, stamps, "nanoseconds", facts, *_placed(loci, stated.spacing_m))


def uptech(file: Any) -> Iterator[Stamped]:
    data = file["Acquisition/StrainRate"]
    facts = {
        "data_type": "strain_rate",
        "data_units": spelled_units("1/s"),
        "gauge_length": data.attrs["gauge_length"],
        "sampling_rate": data.attrs["acquisition_frequency"],
    }
    distance_m = scalar(data.attrs["sampling_interval"]) * np.arange(data.shape[1], dtype=float)
    yield Stamped(data, 0, file["Acquisition/Time"], "seconds", facts, distance_m)


def das_hdf5(file: Any) -> Iterator[Stamped]:
    """Its x, y and z are map coordinates, and say nothing of the distance along the fibre."""
    data = file["das"]
    time_axis = int(data.shape == (len(file["channel"]), len(file["t"])))
    stated = Attributes(data.attrs, file.attrs)
    facts = {"data_type": stated.text("longname"), "gauge_length": stated.gauge_m, "spacing": stated.spacing_m}
    yield Stamped(data, time_axis, file["t"], "seconds", facts, file["channel"][:], "channel", {})


def neubrex_rfs(file: Any) -> Iterator[Stamped]:
    data = file["data"]
    facts = {"data_units": spelled_units(scalar(data.attrs["DataUnitLabel"]).replace("-", ""))}
    depth = file["depth"]
    yield Stamped(data, 0, file["stamps_unix"], "microseconds", facts, depth[:], "distance", dict(depth.attrs))


def febus_g1(file: Any) -> Iterator[Stamped]:
    """Brillouin shifts, each measured from its start time on. Only those of mode 1 are known to be strain."""
    is_strain = scalar(file.attrs["mode"]) == 1
    facts = {"data_type": "strain", "data_units": spelled_units("microstrain")} if is_strain else {}
    yield Stamped(file["bsl_data"], 0, file["start_times"], "seconds", facts, file["distances"][:])
