"""miniSEED 2. ObsPy decodes the records.

It would go through a whole file for every part that is asked of it, so the records' headers are read here, once, into
an index. Their layout is in chapter 8 of the SEED manual, version 2.4.
"""

import io
import re
import threading
from collections.abc import Iterator

import numpy as np

from cablescale.archive.formats.base import Candidate, Format, NotDasData, seismic_package
from cablescale.archive.formats.streams import Stream, open_stream, read_at
from cablescale.archive.formats.trace_grid import SEGMENT, SEGMENT_SAMPLES, TraceFile, TraceSource
from cablescale.archive.options import ReadOptions

_RECORD_START = re.compile(rb"[\d \0]{6}[DRQM][ \0]")
_FILLER = re.compile(rb"[\d \0]{6}[ \0]*")  # a noise record, or room that was never written
_SMALLEST_RECORD = 128
_LARGEST_RECORD = 2**20
_BUFFER_BYTES = 4 * _LARGEST_RECORD
_MAX_BLOCKETTES = 8
_TIME_CORRECTED = 0x02  # among the activity flags
_STEIM = (10, 11)
_TEXT = 0
_TYPES = {1: "i2", 4: "f4", 5: "f8", 12: "f4", 13: "f4", 14: "f4"}  # by encoding; the rest give 32-bit integers
_JOIN_TOLERANCE = 0.1  # samples by which a record may miss the end of the one before, in one segment
_LIBMSEED = threading.Lock()  # It logs through global callbacks, which ObsPy replaces on every call.

_RECORD = np.dtype(
    [
        ("code", "S12"),
        ("start_ns", "i8"),
        ("rate_hz", "f8"),
        ("count", "i8"),
        ("encoding", "i8"),
        ("record_bytes", "i8"),  # 0 where there is no valid header
        ("data_offset", "i8"),
    ]
)


class _Fields:
    """Reads a number from each record, in that record's byte order."""

    def __init__(self, records: np.ndarray) -> None:
        self._records = records
        self._rows = np.arange(len(records))[:, None]
        self._little = np.zeros((len(records), 1), bool)
        self._little = ~self.has_date()[:, None]

    def __call__(self, kind: str, at: int | np.ndarray) -> np.ndarray:
        size = np.dtype(kind).itemsize
        columns = np.minimum(np.reshape(at, (-1, 1)), self._records.shape[1] - size) + np.arange(size)
        content = self._records[self._rows, np.where(self._little, columns[:, ::-1], columns)]
        return np.ascontiguousarray(content).view(">" + kind)[:, 0].astype(np.float64 if kind == "f4" else np.int64)

    def has_date(self) -> np.ndarray:
        year = self("u2", 20)
        day = self("u2", 22)
        return (year >= 1900) & (year <= 2100) & (day >= 1) & (day <= 366)


def _headers(records: np.ndarray) -> np.ndarray:
    """(n_records, n_bytes) uint8 -> (n_records,) of `_RECORD`."""
    field = _Fields(records)
    found = np.zeros(len(records), _RECORD)
    found["code"] = np.ascontiguousarray(records[:, 8:20]).view("S12")[:, 0]
    found["count"] = field("u2", 30)
    found["data_offset"] = field("u2", 44)
    days = (field("u2", 20) - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64) + field("u2", 22) - 1
    seconds = ((days * 24 + field("u1", 24)) * 60 + field("u1", 25)) * 60 + field("u1", 26)
    correction = np.where(field("u1", 36) & _TIME_CORRECTED, 0, field("i4", 40))
    found["start_ns"] = seconds * 10**9 + (field("u2", 28) + correction) * 10**5
    terms = np.array([field("i2", 32), field("i2", 34)])  # A negative one divides.
    found["rate_hz"] = np.where(terms < 0, 1, terms).prod(axis=0) / np.where(terms < 0, -terms, 1).prod(axis=0)
    at = field("u2", 46)
    for _ in range(_MAX_BLOCKETTES):
        if not at.any():
            break
        kind = np.where(at > 0, field("u2", at), 0)
        found["encoding"] = np.where(kind == 1000, field("u1", at + 4), found["encoding"])
        found["record_bytes"] = np.where(kind == 1000, 1 << np.minimum(field("u1", at + 6), 30), found["record_bytes"])
        found["start_ns"] += np.where(kind == 1001, field("i1", at + 5) * 1000, 0)
        if (kind == 100).any():
            with np.errstate(invalid="ignore"):
                found["rate_hz"] = np.where(kind == 100, field("f4", at + 4), found["rate_hz"])
        following = field("u2", at + 2)
        at = np.where((at > 0) & (following > at), following, 0)
    valid = np.isin(records[:, 6], list(b"DRQM")) & field.has_date() & (field("u1", 24) < 24) & (field("u1", 25) < 60)
    valid &= (found["record_bytes"] >= _SMALLEST_RECORD) & (found["record_bytes"] <= _LARGEST_RECORD)
    found["record_bytes"] *= valid
    return found


def _as_records(content: bytes | memoryview, record_bytes: int) -> np.ndarray:
    count = len(content) // record_bytes
    return np.frombuffer(content, np.uint8, count * record_bytes).reshape(count, record_bytes)


def _record_runs(stream: Stream, lost: list[int]) -> Iterator[tuple[int, np.ndarray]]:
    """The offset and the headers of each run of records of one length. Adds to `lost` the sizes of all else."""
    position = 0
    while buffer := memoryview(read_at(stream, position, _BUFFER_BYTES)):
        is_last = len(buffer) < _BUFFER_BYTES
        while len(buffer) > (0 if is_last else _LARGEST_RECORD):
            record_bytes = 0
            if len(buffer) >= _SMALLEST_RECORD and _RECORD_START.match(buffer):
                record_bytes = int(_headers(_as_records(buffer[:4096], min(len(buffer), 4096)))["record_bytes"][0])
            if 0 < record_bytes <= len(buffer):
                headers = _headers(_as_records(buffer, record_bytes))
                run = headers[: np.argmin(np.append(headers["record_bytes"] == record_bytes, False))]
            else:
                run = np.empty(0, _RECORD)
            used = len(run) * record_bytes or min(_SMALLEST_RECORD, len(buffer))
            if len(run):
                yield position, run
            elif not _FILLER.fullmatch(buffer[:used]):
                lost.append(used)
            position += used
            buffer = buffer[used:]
        if is_last:
            return


def _segments(offset: int, records: np.ndarray, traces: dict[bytes, int]) -> np.ndarray:
    """Join records that follow each other in the file and in time. `traces` numbers the codes as they are met."""
    has_samples = _has_samples(records)
    rate_hz = np.where(has_samples, records["rate_hz"], 1.0)
    late = np.diff(records["start_ns"]) * rate_hz[:-1] / 1e9 - records["count"][:-1]
    follows = (np.abs(late) <= _JOIN_TOLERANCE) & has_samples[1:] & has_samples[:-1]
    follows &= (records["code"][1:] == records["code"][:-1]) & (rate_hz[1:] == rate_hz[:-1])
    follows &= np.diff((np.cumsum(records["count"]) - records["count"]) // SEGMENT_SAMPLES) == 0
    firsts = np.flatnonzero(np.append(True, ~follows))
    segments = np.zeros(len(firsts), SEGMENT)
    for column in ("start_ns", "rate_hz", "record_bytes"):
        segments[column] = records[column][firsts]
    segments["count"] = np.add.reduceat(records["count"], firsts)
    segments["offset"] = offset + firsts * records["record_bytes"][0]
    segments["size"] = np.diff(firsts, append=len(records)) * records["record_bytes"][0]
    segments = segments[has_samples[firsts]]
    codes = records["code"][firsts[has_samples[firsts]]].tolist()
    segments["trace"] = [traces.setdefault(code, len(traces)) for code in codes]
    return segments


def _has_samples(records: np.ndarray) -> np.ndarray:
    """Other records hold logs or only blockettes."""
    return (records["count"] > 0) & (records["rate_hz"] > 0) & (records["encoding"] != _TEXT)


def _code(stored: bytes) -> str:
    text = stored.decode("ascii", errors="replace").replace("\0", " ").replace(".", "_").ljust(12)
    return ".".join(part.strip() for part in (text[10:12], text[:5], text[5:7], text[7:10]))


def _read(candidate: Candidate, options: ReadOptions) -> TraceFile:
    location = candidate.location
    seismic_package("obspy", candidate, "miniSEED")
    source = TraceSource(location, location.version(), _decode)
    traces: dict[bytes, int] = {}
    encodings = set()
    segments = []
    lost: list[int] = []
    with open_stream(location) as stream:
        for offset, records in _record_runs(stream, lost):
            segments.append(_segments(offset, records, traces))
            encodings.update(np.unique(records["encoding"][_has_samples(records)]).tolist())
    if not traces:
        raise NotDasData(f"{location} is miniSEED, but has no whole record with samples and a blockette 1000.")
    dtype = np.result_type(*(_TYPES.get(encoding, "i4") for encoding in encodings))
    damage = f"{location} is truncated or corrupt: {sum(lost)} bytes are in no whole miniSEED record" if lost else None
    return TraceFile("miniSEED", source, list(map(_code, traces)), np.concatenate(segments), dtype, damage=damage)


def _decode(contents: list[bytes], record_bytes: list[int]) -> list[np.ndarray]:
    import obspy

    # ObsPy returns the records of one code and quality in the order given. Give all the same, to keep that order.
    segments = [_as_records(content, size) for content, size in zip(contents, record_bytes, strict=True)]
    decoded: dict[int, np.ndarray] = {}
    for size in set(record_bytes):
        members = [index for index, own in enumerate(record_bytes) if own == size]
        records = np.concatenate([segments[index] for index in members])
        headers = _headers(records)
        records[:, 6:20] = np.frombuffer(b"D " + b"X" * 12, np.uint8)
        with _LIBMSEED:
            stream = obspy.read(io.BytesIO(records.tobytes()), format="MSEED", check_compression=False)
        values = np.concatenate([trace.data for trace in stream])
        stops = np.cumsum(headers["count"])
        if len(values) != stops[-1]:
            raise ValueError(f"its records give {len(values)} samples for {stops[-1]}")
        _check_steim(records, headers, values[stops - 1])
        last_records = np.cumsum([len(segments[index]) for index in members]) - 1
        for index, part in zip(members, np.split(values, stops[last_records[:-1]]), strict=True):
            decoded[index] = part.copy()  # One may be kept, and should not keep the rest.
    return [decoded[index] for index in range(len(contents))]


def _check_steim(records: np.ndarray, headers: np.ndarray, last_values: np.ndarray) -> None:
    """Steim frames hold differences, and the last value as a check. ObsPy only warns when it fails."""
    is_steim = np.isin(headers["encoding"], _STEIM)
    columns = headers["data_offset"][is_steim, None] + np.arange(8, 12)
    stated = np.ascontiguousarray(records[np.flatnonzero(is_steim)[:, None], columns])
    last_values = last_values[is_steim]
    if ((stated.view(">i4")[:, 0] != last_values) & (stated.view("<i4")[:, 0] != last_values)).any():
        raise ValueError("a record fails its integrity check")


def _claims(candidate: Candidate) -> bool:
    head = candidate.head
    while head and _FILLER.fullmatch(head[:_SMALLEST_RECORD]):
        head = head[_SMALLEST_RECORD:]
    if len(head) < _SMALLEST_RECORD or not _RECORD_START.match(head):
        return False
    return bool(_Fields(_as_records(head, len(head))).has_date()[0])


MINISEED = Format("miniSEED", _claims, _read, (".mseed", ".miniseed", ".msd"))
