"""SEG-Y with a trace for each channel, through segyio. A file may hold several records, one after another in time."""

import re
import struct
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from cablescale.archive.formats.base import Candidate, Format, seismic_package
from cablescale.archive.formats.labelled import netcdf
from cablescale.archive.formats.seismic.cut_segy import READABLE_CODES, CutSegy
from cablescale.archive.formats.streams import fetching, truncated, unreadable
from cablescale.archive.metadata.attributes import Attributes
from cablescale.archive.metadata.file_names import NameTime, full_time
from cablescale.archive.options import ReadOptions
from cablescale.archive.reading.grid import Fault, Fetch, Grid, Packing, Tile, as_slice, overlap
from cablescale.archive.reading.reader import Hole
from cablescale.archive.recording import Piece, Recording, make_recording
from cablescale.core.files.storage import Location
from cablescale.errors import CablescaleError

_SUFFIXES = (".sgy", ".segy")
_TEXT_BYTES = 3200
_HEADERS_BYTES = 3600
_SECOND = 10**9
_CHUNKS = (16384, 128)  # Each channel takes a request of its own.
_LOCAL_TIME = 1  # the time basis code
# The fields of a trace's header, by their first byte.
_FIELD_RECORD = 9
_TRACE_IN_RECORD = 13
_DELAY_MS = 109
_INTERVAL_US = 117
_DATE = (157, 159, 161, 163, 165)  # year, day of the year, hour, minute, second
_TIME_BASIS = 167
_TIME_SCALAR = 215


@dataclass(frozen=True, eq=False)
class SegyGrid(Grid):
    location: Location
    endian: str
    first_trace: int
    dtype: np.dtype
    chunks: tuple[int, int]
    packing: Packing = field(default_factory=Packing)

    def opened(self) -> AbstractContextManager[Fetch]:
        return fetching(self.location, partial(_open, self.location, self.endian), self._tiles)

    def _tiles(self, file: Any, samples: range, channels: range) -> Iterator[Tile]:
        whole = overlap(channels, range(file.tracecount - self.first_trace))
        if whole:
            yield Tile(samples, whole, self._read(file, samples, whole))
        if lost := channels[len(whole) :]:
            yield Tile(samples, lost, Fault(truncated(self.location), unreadable=True))

    def _read(self, file: Any, samples: range, channels: range) -> np.ndarray | Fault:
        values = np.empty((len(channels), len(samples)), self.dtype)
        try:
            for row, channel in enumerate(channels):
                trace = self.first_trace + channel
                is_cut = isinstance(file, CutSegy)
                values[row] = file.values(trace, samples) if is_cut else file.trace[trace, as_slice(samples)]
        except (OSError, RuntimeError, IndexError, ValueError) as error:
            return unreadable(self.location, error)
        return values.T

    def version(self, samples: range) -> bytes:
        return f"{self.location.name}:{self.first_trace}:{self.location.version()}".encode()


def _open(location: Location, endian: str) -> Any:
    import segyio

    try:
        return segyio.open(location.path, "r", ignore_geometry=True, endian=endian)
    except RuntimeError:  # its size is no whole number of traces
        return CutSegy(location.path, endian)


def _sample_format(head: bytes) -> tuple[str, int] | None:
    """The byte order in which the code of the sample format is one of the standard's, and that code."""
    for order in "><" if len(head) >= _HEADERS_BYTES else "":
        (code,) = struct.unpack_from(order + "h", head, 3224)
        if 1 <= code <= 16:
            return order, code
    return None


def _claims(candidate: Candidate) -> bool:
    """SEG-Y has no signature: it takes the name, or a textual header whose lines begin with C."""
    head = candidate.head
    lines_begin = set(head[:_TEXT_BYTES:80]) in ({ord("C")}, {"C".encode("cp500")[0]})
    is_named = candidate.suffix in _SUFFIXES and not head.startswith(netcdf.HDF5_MAGIC)
    return (is_named or lines_begin) and _sample_format(head) is not None


def _read(candidate: Candidate, options: ReadOptions) -> list[Recording]:
    location = candidate.location
    order, code = _sample_format(candidate.head) or (">", 0)
    endian = "big" if order == ">" else "little"
    seismic_package("segyio", candidate, "SEG-Y")
    if not location.is_local:
        raise CablescaleError(f"{location} is SEG-Y, which is read from disk only. Copy it to disk.")
    if code not in READABLE_CODES:
        raise CablescaleError(f"{location} is SEG-Y in sample format {code}, which is not read. Convert it to floats.")
    try:
        file = _open(location, endian)
    except (ValueError, IndexError, OSError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise CablescaleError(
            f"{location} is truncated, or its traces differ in length: its size is no whole number of SEG-Y traces."
        ) from None
    with file:
        interval_us = _interval_us(candidate.head, order, file.header[0])
        missing = []
        if options.spacing is None:
            missing.append("--spacing METRES")
        if not (options.rate or interval_us):
            missing.append("--rate HZ")
        if missing:
            raise CablescaleError(
                f"{location} is SEG-Y, and does not state all that a scan needs. Give {' and '.join(missing)}."
            )
        period_ns = 1e9 / options.rate if options.rate else interval_us * 1e3
        records = _records(file, location)
        recordings = [_recording(candidate, file, endian, traces, period_ns, options) for traces in records]
        if isinstance(file, CutSegy) and records[-1].stop == file.tracecount:
            _note_lost_record(recordings[-1], location)
        return recordings


def _note_lost_record(last: Recording, location: Location) -> None:
    """The file was cut in the first trace of a record, which is taken to follow the last whole one."""
    (piece,) = last.pieces
    ends_m = (last.distance_m[0], last.distance_m[-1])
    last.holes.append(
        Hole(piece.time_ns(piece.count), piece.time_ns(2 * piece.count), *ends_m, truncated(location), True)
    )


def _interval_us(head: bytes, order: str, trace_header: Any) -> float:
    (extended,) = struct.unpack_from(order + "d", head, 3272)
    if head[3500] == 2 and 1e-3 < extended < 1e7:  # from revision 2 on, for steps that are no whole microsecond
        return extended
    return trace_header[_INTERVAL_US] % 2**16 or struct.unpack_from(order + "H", head, 3216)[0]


def _records(file: Any, location: Location) -> list[range]:
    """The traces of each record. A record ends where the time changes or the numbering starts again."""
    ends = [file.header[0], file.header[file.tracecount - 1]]
    if all(ends[0][name] == ends[1][name] for name in (*_DATE, _DELAY_MS, _FIELD_RECORD)):
        return [range(_traces_of_only_record(file))]
    times = np.array([file.attributes(name)[:] for name in (*_DATE, _DELAY_MS)])
    new_time = np.diff(times).any(axis=0)
    new_record = np.diff(file.attributes(_FIELD_RECORD)[:]) != 0
    starts_again = new_record & (np.diff(file.attributes(_TRACE_IN_RECORD)[:]) < 0)
    if not new_record.all():  # Some writers number the traces in the field of the record.
        starts_again |= new_record
    edges = [0, *(np.flatnonzero(new_time) + 1).tolist(), file.tracecount]
    is_cut = isinstance(file, CutSegy)
    if is_cut and len(edges) == 2:
        edges[1] = _traces_of_only_record(file)
    elif is_cut and edges[-1] - edges[-2] < edges[1]:  # the last record is as wide as the first
        edges[-1] = edges[-2] + edges[1]
    if (starts_again & ~new_time).any() or (len(edges) > 2 and len(set(np.diff(edges))) > 1) or new_time.all():
        raise CablescaleError(
            f"{location} is SEG-Y, but not a series of records that each have one start time and a trace for every "
            "channel. Write each record to a file of its own, with its time in the header or the name."
        )
    return [range(first, stop) for first, stop in pairwise(edges)]


def _traces_of_only_record(file: Any) -> int:
    """With those that a cut file has lost: as many as its header states, and at least the one that was cut."""
    if not isinstance(file, CutSegy):
        return file.tracecount
    if file.has_next_header and _start_ns(file.header[file.tracecount]) != _start_ns(
        file.header[0]
    ):  # it began another record
        return file.tracecount
    return max(file.stated_traces, file.tracecount + 1)


def _recording(
    candidate: Candidate, file: Any, endian: str, traces: range, period_ns: float, options: ReadOptions
) -> Recording:
    location = candidate.location
    header = file.header[traces.start]
    count = len(file.samples)
    start_ns = _start_ns(header)
    if start_ns is not None and start_ns % _SECOND == 0:
        start_ns = _finer_start(start_ns, candidate)
    chunks = (min(count, _CHUNKS[0]), min(len(traces), _CHUNKS[1]))
    grid = SegyGrid(location, endian, traces.start, np.dtype(file.dtype), chunks)
    pieces = [Piece(0, count, start_ns or 0, period_ns)]
    distance_m = np.arange(len(traces)) * (options.spacing or 0.0)
    recording = make_recording(str(location), "", grid, pieces, distance_m, Attributes(), options)
    recording.dated = start_ns is not None
    if options.distance_origin is None:
        recording.assumptions.append(f"Trace n of a record, from 0, is taken to lie at n x {options.spacing:g} m.")
    if header[_TIME_BASIS] == _LOCAL_TIME and options.start is None:
        recording.assumptions.append("The SEG-Y headers give local time, which is taken as UTC. Set it with --start.")
    return recording


def _start_ns(header: Any) -> int | None:
    year, day, hour, minute, second = (header[name] for name in _DATE)
    if 0 < year < 100:  # allowed before revision 1
        year += 1900 if year >= 70 else 2000
    if not (1900 <= year <= 2200 and 1 <= day <= 366):
        return None
    since_1970 = datetime(year, 1, 1) - datetime(1970, 1, 1) + timedelta(day - 1, second, 0, 0, minute, hour)
    scalar = header[_TIME_SCALAR] or 1
    delay_ms = header[_DELAY_MS] * (scalar if scalar > 0 else -1 / scalar)
    return since_1970 // timedelta(seconds=1) * _SECOND + round(delay_ms * 1e6)


def _finer_start(start_ns: int, candidate: Candidate) -> int:
    """The header stops at seconds. Interrogators put the fraction in the textual header or the name."""
    stated: list[NameTime | None] = [full_time(candidate.location.name)]
    for encoding in ("cp500", "latin-1"):
        text = candidate.head[:_TEXT_BYTES].decode(encoding)
        lines = [text[start : start + 80] for start in range(0, _TEXT_BYTES, 80)]
        stated += [full_time(line) for line in lines if re.search("(?i)first sample|start", line)]
    finer = [time for time in stated if time and time.step_ns < _SECOND and 0 <= time.ns - start_ns < _SECOND]
    return min(finer, key=lambda time: time.step_ns).ns if finer else start_ns


SEGY = Format("SEG-Y", _claims, _read, _SUFFIXES, start_step_ns=_SECOND)
