"""SAC: one trace to a file, as a header and plain floats. ObsPy reads the header."""

import io
import os
import struct

import numpy as np

from cablescale.archive.formats.base import Candidate, Format, NotDasData, seismic_package
from cablescale.archive.formats.trace_grid import SEGMENT, SEGMENT_SAMPLES, TraceFile, TraceSource
from cablescale.archive.options import ReadOptions

_HEADER_BYTES = 632
_VERSION_AT = 304
_SAMPLE_BYTES = 4
_FOOTER_BYTES = 176  # Version 7 repeats 22 fields in double precision, beginning with DELTA and B.


def _byte_order(candidate: Candidate) -> str | None:
    """SAC has no signature. Its version, step and length are plausible in only one order, if at all."""
    for order in "<>" if len(candidate.head) >= _HEADER_BYTES else "":
        (delta,) = struct.unpack_from(order + "f", candidate.head)
        version, count = struct.unpack_from(order + "i8xi", candidate.head, _VERSION_AT)
        (evenly,) = struct.unpack_from(order + "i", candidate.head, 420)
        if version in (6, 7) and count >= 0 and 1e-9 < abs(delta) < 1e9 and evenly in (0, 1, -12345):
            return order
    return None


def _read(candidate: Candidate, options: ReadOptions) -> TraceFile:
    location = candidate.location
    order = _byte_order(candidate)
    seismic_package("obspy", candidate, "SAC")
    from obspy.io.sac import SACTrace

    byteorder = "little" if order == "<" else "big"
    header = SACTrace.read(io.BytesIO(candidate.head), headonly=True, byteorder=byteorder)
    if header.leven is False or header.iftype not in ("itime", None) or not header.npts or (header.delta or 0) <= 0:
        raise NotDasData(f"{location} is SAC, but not an evenly sampled series in time.")
    stored = (location.size() - _HEADER_BYTES) // _SAMPLE_BYTES
    count = min(header.npts, stored)
    if not count:
        raise EOFError("it has a header and no samples")
    rate_hz = _intended_rate(header.delta)
    begin_s = float(str(np.float32(header.b or 0)))  # the decimal that it was rounded from
    if header.nvhdr == 7 and stored >= count + _FOOTER_BYTES // _SAMPLE_BYTES:
        footer = _HEADER_BYTES + count * _SAMPLE_BYTES
        _, begin_s = struct.unpack(f"{order}dd", location.read(footer, footer + 16))
    dated = header.nzyear is not None
    start_ns = (header.reftime.ns if dated else 0) + round(begin_s * 1e9)

    firsts = np.arange(0, count, SEGMENT_SAMPLES)
    segments = np.zeros(len(firsts), SEGMENT)
    segments["start_ns"] = start_ns + np.rint(firsts * 1e9 / rate_hz).astype(np.int64)
    segments["rate_hz"] = rate_hz
    segments["count"] = np.diff(firsts, append=count)
    segments["offset"] = _HEADER_BYTES + firsts * _SAMPLE_BYTES
    segments["size"] = segments["count"] * _SAMPLE_BYTES
    parts = (header.knetwk, header.kstnm or os.path.splitext(location.name)[0], header.khole, header.kcmpnm)
    code = ".".join((part or "").strip().replace(".", "_") for part in parts)
    source = TraceSource(location, location.version(), _decode_little if order == "<" else _decode_big)
    damage = f"{location} is truncated: it holds {count} of its {header.npts} samples" if count < header.npts else None
    return TraceFile("SAC", source, [code], segments, np.dtype(np.float32), dated, damage)


def _intended_rate(delta_s: float) -> float:
    """The roundest rate or step that a float32 step can stand for. Taken as it is, it drifts by samples in a day."""
    for digits in range(1, 7):
        for rate_hz in (float(f"{1 / delta_s:.{digits}g}"), 1 / float(f"{delta_s:.{digits}g}")):
            if abs(rate_hz * delta_s - 1) < 2 * np.finfo(np.float32).eps:
                return rate_hz
    return 1 / delta_s


def _decode_little(contents: list[bytes], record_bytes: list[int]) -> list[np.ndarray]:
    return [np.frombuffer(content, "<f4") for content in contents]


def _decode_big(contents: list[bytes], record_bytes: list[int]) -> list[np.ndarray]:
    return [np.frombuffer(content, ">f4") for content in contents]


SAC = Format("SAC", lambda candidate: _byte_order(candidate) is not None, _read, (".sac",))
