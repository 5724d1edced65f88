"""TDMS files of any number of segments, with a channel for each place on the fibre, as Silixa's interrogators write.

npTDMS reads the metadata. It decodes interleaved samples a whole segment at a time, so those are read by their offsets.
"""

import logging
import os
import struct
from collections.abc import Mapping
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from nptdms.reader import TdmsReader

from cablescale.archive.coords.blocks import block_pieces
from cablescale.archive.formats.streams import truncated
from cablescale.archive.formats.vendors.common import Lost, Signal, numbered_distances
from cablescale.archive.formats.vendors.headers import silixa_distances
from cablescale.archive.formats.vendors.packets import PacketGrid, even_blocks
from cablescale.archive.metadata.attributes import Attributes
from cablescale.archive.options import ReadOptions
from cablescale.core.files.storage import Location, cause
from cablescale.errors import CablescaleError

_LEAD_IN_BYTES = 28
_NEVER_CLOSED = 2**64 - 1  # in place of a segment's length
_INTERLEAVED = 1 << 5  # flags of a segment
_BIG_ENDIAN = 1 << 6
_DAQMX = 1 << 7
_TIMESTAMP_TYPE = 0x44
_SECONDS_1904_TO_1970 = 2_082_844_800
_CLOCKS = ("GPSTimeStamp", "CPUTimeStamp", "wf_start_time")  # the best first

# npTDMS logs a warning for the short last chunk of every sound Silixa file. What is really lost goes in the coverage.
_is_reading = ContextVar("is_reading", default=False)
for _module in ("reader", "tdms_segment"):
    logging.getLogger(f"nptdms.{_module}").addFilter(lambda record: not _is_reading.get())


@dataclass(frozen=True)
class _Layout:
    """What all segments must share."""

    paths: tuple[str, ...]
    dtype: np.dtype

    @property
    def row_bytes(self) -> int:
        return len(self.paths) * self.dtype.itemsize


def tdms_signal(location: Location, options: ReadOptions) -> Signal:
    with open(location.path, "rb") as file:  # Given a path, npTDMS would trust an index file, which may be stale.
        segments, objects = _read_metadata(location, file)
        filled = [segment for segment in segments if segment.next_segment_pos > segment.data_position]
        if not filled:
            is_cut = not segments or segments[-1].segment_incomplete
            raise CablescaleError(
                f"{truncated(location)} before its first sample." if is_cut else f"{location} is empty."
            )
        layout = _layout(location, filled)
        parts = [_blocks(segment, layout) for segment in segments]
        firsts = np.cumsum([0, *(part["count"].sum() for part in parts)])
        if not firsts[-1]:
            raise CablescaleError(f"{truncated(location)} before its first sample.")
        stamps = _stamps(file, segments, firsts.tolist())
        missing = _missing_rows(file, segments[-1], parts[-1], layout)
    count = int(firsts[-1])
    blocks = np.concatenate(parts)
    blocks["first"] = np.cumsum(blocks["count"]) - blocks["count"]
    properties = {**objects[layout.paths[0]].properties, **(objects["/"].properties if "/" in objects else {})}
    period_ns = 1e9 / _rate_hz(location, properties, options)
    is_silixa = "SpatialResolution[m]" in properties
    facts = {"data_type": "strain_rate", "gauge_length": properties.get("GaugeLength")} if is_silixa else properties
    if is_silixa:
        distance_m = silixa_distances(properties, len(layout.paths))
    else:
        distance_m = numbered_distances(np.arange(len(layout.paths)), facts, options, str(location))
    stamped = {0: 0} | stamps
    signal = Signal(
        PacketGrid.of(location, blocks, layout.dtype, len(layout.paths)),
        block_pieces(np.array(list(stamped)), np.array(list(stamped.values())), count, period_ns),
        distance_m,
        facts,
        dated=bool(stamps),
    )
    if missing:
        signal.lost.append(Lost(count, missing, truncated(location)))
    elif segments[-1].segment_incomplete:
        signal.assumptions.append(f"{location} was cut short or never closed. What it holds is read.")
    return signal


def _read_metadata(location: Location, file: BinaryIO) -> tuple[list[Any], Mapping[str, Any]]:
    """The segments up to the first that cannot be understood, and the properties by the path of their object."""
    reader = TdmsReader(file)
    token = _is_reading.set(True)
    try:
        reader.read_metadata()
    except Exception as error:  # After a power cut, a file may end in anything.
        if not reader._segments:
            raise CablescaleError(f"{location} is truncated or corrupt: {cause(error)}") from None
    finally:
        _is_reading.reset(token)
    return reader._segments, reader.object_metadata


def _channels(segment: Any) -> list[Any]:
    return [each for each in segment.ordered_objects if each.has_data and each.number_values]


def _layout(location: Location, segments: list[Any]) -> _Layout:
    # Segments with no metadata of their own share one list of objects.
    distinct = {(id(segment.ordered_objects), segment.toc_mask): segment for segment in segments}
    layouts = set(map(_segment_layout, distinct.values()))
    layout = layouts.pop()
    if layout is None or layouts:
        raise CablescaleError(
            f"{location} is a TDMS file whose segments do not all hold the same channels, as plain numbers of one "
            "type and length. Read it with npTDMS, stack the channels into an xarray of time and distance, and scan "
            "that."
        )
    return layout


def _segment_layout(segment: Any) -> _Layout | None:
    channels = _channels(segment)
    kinds = {(each.data_type.nptype, each.number_values) for each in channels}
    dtype = kinds.pop()[0] if len(kinds) == 1 else None
    if dtype is None or dtype.kind not in "iuf" or segment.toc_mask & _DAQMX:
        return None
    order = ">" if segment.toc_mask & _BIG_ENDIAN else "<"
    return _Layout(tuple(each.path for each in channels), dtype.newbyteorder(order))


def _blocks(segment: Any, layout: _Layout) -> np.ndarray:
    rows = (segment.next_segment_pos - segment.data_position) // layout.row_bytes
    if segment.toc_mask & _INTERLEAVED or not _channels(segment):
        return even_blocks(rows, max(1, rows), segment.data_position, 0)
    length = _channels(segment)[0].number_values
    if segment.segment_incomplete:  # The last chunk has its full length, on those channels that were written.
        rest_bytes = (segment.next_segment_pos - segment.data_position) % (length * layout.row_bytes)
        chunks = rows // length
        if rest_bytes >= length * layout.dtype.itemsize:
            chunks += 1
        rows = chunks * length
    return even_blocks(rows, length, segment.data_position, length * layout.row_bytes, by_channel=True)


def _missing_rows(file: BinaryIO, last: Any, blocks: np.ndarray, layout: _Layout) -> int:
    """How many samples a power cut took: what a lead-in promises, or else what the bytes that are left over began."""
    size = os.fstat(file.fileno()).st_size
    if last.segment_incomplete:
        promised_bytes = _promised_bytes(file, last.position) or size - last.data_position
        return max(0, -(-promised_bytes // layout.row_bytes) - int(blocks["count"].sum()))
    left_over = size - last.next_segment_pos
    return -(-(_promised_bytes(file, last.next_segment_pos) or left_over) // layout.row_bytes)


def _promised_bytes(file: BinaryIO, position: int) -> int | None:
    """Of samples, by the lead-in at this position."""
    file.seek(position)
    lead_in = file.read(_LEAD_IN_BYTES)
    if len(lead_in) < _LEAD_IN_BYTES or not lead_in.startswith(b"TDSm"):
        return None
    segment_bytes, metadata_bytes = struct.unpack(">12xQQ" if lead_in[4] & _BIG_ENDIAN else "<12xQQ", lead_in)
    return None if segment_bytes == _NEVER_CLOSED or segment_bytes < metadata_bytes else segment_bytes - metadata_bytes


def _stamps(file: BinaryIO, segments: list[Any], firsts: list[int]) -> dict[int, int]:
    """The time of the first sample, and of each later one whose segment sets a new time.

    npTDMS keeps only the last value of a property, so each segment's metadata is searched for it.
    """
    stamps: dict[int, int] = {}
    clocks: tuple[str, ...] = _CLOCKS
    latest_ns = None
    for segment, first in zip(segments, firsts, strict=False):
        if first == firsts[-1] or (first and not stamps):
            break
        file.seek(segment.position)
        metadata = file.read(segment.data_position - segment.position)
        for clock in clocks:
            ns = _timestamp_ns(metadata, clock, bool(segment.toc_mask & _BIG_ENDIAN))
            if ns is not None and ns != latest_ns:
                stamps[first] = ns
                latest_ns = ns
                clocks = (clock,)
                break
    return stamps


def _timestamp_ns(metadata: bytes, name: str, big_endian: bool) -> int | None:
    """To a microsecond. A clock that was never set gives a time before 1970."""
    order = ">" if big_endian else "<"
    key = struct.pack(f"{order}I{len(name)}sI", len(name), name.encode(), _TIMESTAMP_TYPE)
    with suppress(ValueError, struct.error):
        at = metadata.index(key) + len(key)
        seconds, fraction = (
            struct.unpack_from(">qQ", metadata, at) if big_endian else struct.unpack_from("<Qq", metadata, at)[::-1]
        )
        if seconds > _SECONDS_1904_TO_1970:
            return (seconds - _SECONDS_1904_TO_1970) * 10**9 + round(fraction * 1e6 / 2**64) * 1000
    return None


def _rate_hz(location: Location, properties: Mapping[str, Any], options: ReadOptions) -> float:
    stated = {"sampling_rate": properties.get("SamplingFrequency[Hz]"), "dt": properties.get("wf_increment")}
    rate_hz = Attributes(stated).rate_hz or Attributes(properties).rate_hz or options.rate
    if rate_hz is None:
        raise CablescaleError(f"{location} is a TDMS file that states no rate. Give it with --rate HZ.")
    return rate_hz
