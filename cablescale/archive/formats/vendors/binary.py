"""Sintela's and Sentek's binary files."""

import os
import re

import numpy as np

from cablescale.archive.coords.blocks import block_pieces
from cablescale.archive.coords.regularity import FLOAT32_SLACK
from cablescale.archive.formats.streams import truncated
from cablescale.archive.formats.vendors.common import Lost, Signal, spelled_units
from cablescale.archive.formats.vendors.packets import PacketGrid, even_blocks
from cablescale.archive.metadata.iso_times import iso_to_ns
from cablescale.archive.recording import Piece
from cablescale.core.files.storage import Location
from cablescale.errors import CablescaleError

_FLOAT = np.dtype("<f4")
_SINTELA_HEADER = np.dtype(
    [
        *((name, "<u4") for name in ("sync", "header_bytes", "version")),
        *((name, "<i8") for name in ("sample_count", "start_ns")),
        *((name, "<u4") for name in ("channels", "samples")),
        *((name, "<f4") for name in ("rate_hz", "spacing_m", "gauge_m")),
        *((name, "<u4") for name in ("trigger", "first_channel", "channel_step")),
        ("status", "V16"),
        ("quantity", "u1"),
    ]
)
_SINTELA_LAYOUT = ["sync", "header_bytes", "channels", "samples", "rate_hz", "first_channel", "channel_step"]
_SINTELA_QUANTITIES = {
    0: ("phase", "radians"),
    1: ("phase_difference", "radians"),
    2: ("phase_rate", "radians/s"),
    3: ("strain", "microstrain"),
    4: ("strain_rate", "microstrain/s"),
}
_SENTEK_HEADER = 6  # floats
_SENTEK_NAME = re.compile(r"_(\d{8})(\d{6})(\d{3})\.")


def sintela_signal(location: Location) -> Signal:
    """Packets of one size, each with a header and its own stamp."""
    size = os.path.getsize(location.path)
    headers = _sintela_headers(location, size)
    first = headers[0]
    channels = int(first["channels"])
    length = int(first["samples"])
    row_bytes = channels * _FLOAT.itemsize
    packet_bytes = int(first["header_bytes"]) + length * row_bytes
    missing = max(0, -(-(len(headers) * packet_bytes - size) // row_bytes))
    count = len(headers) * length - missing
    if count <= 0:
        raise CablescaleError(f"{truncated(location)} before its first sample.")
    blocks = even_blocks(count, length, int(first["header_bytes"]), packet_bytes)
    period_ns = 1e9 / float(first["rate_hz"])
    stamps_ns = headers["start_ns"][: len(blocks)]
    if (stamps_ns == stamps_ns[0]).all():  # the start of the file, in every packet
        counted = headers["sample_count"][: len(blocks)] - first["sample_count"]
        stamps_ns = stamps_ns + np.rint((counted if counted.any() else blocks["first"]) * period_ns).astype(np.int64)
    numbers = int(first["first_channel"]) + int(first["channel_step"]) * np.arange(channels)
    quantity, units = _SINTELA_QUANTITIES.get(int(first["quantity"]), _SINTELA_QUANTITIES[0])
    signal = Signal(
        PacketGrid.of(location, blocks, _FLOAT, channels),
        block_pieces(blocks["first"], stamps_ns, count, period_ns),
        numbers * float(first["spacing_m"]),
        {"data_type": quantity, "data_units": spelled_units(units), "gauge_length": float(first["gauge_m"])},
        dated=bool(stamps_ns[0]),
    )
    if lost := -(-size // packet_bytes) * length - count:
        is_cut = size - len(headers) * packet_bytes < first["header_bytes"]
        reason = (
            truncated(location) if is_cut else f"{location} goes on with packets that are damaged or unlike its first"
        )
        signal.lost.append(Lost(count, lost, reason))
    return signal


def _sintela_headers(location: Location, size: int) -> np.ndarray:
    """Up to the first that is cut off, or that has another layout than the first."""
    headers: list[np.ndarray] = []
    position = 0
    with open(location.path, "rb", buffering=0) as file:
        while position + _SINTELA_HEADER.itemsize <= size:
            file.seek(position)
            header = np.frombuffer(file.read(_SINTELA_HEADER.itemsize), _SINTELA_HEADER)[0]
            if headers and header[_SINTELA_LAYOUT].item() != headers[0][_SINTELA_LAYOUT].item():
                break
            headers.append(header)
            position += int(header["header_bytes"]) + int(header["samples"]) * int(header["channels"]) * _FLOAT.itemsize
    if not headers:
        raise CablescaleError(f"{truncated(location)} inside its first header.")
    return np.array(headers)


def sentek_signal(location: Location) -> Signal:
    """A header, the distance of each channel, the time of each sample in milliseconds, then the samples."""
    header = np.fromfile(location.path, _FLOAT, _SENTEK_HEADER).tolist()
    channels = int(header[0])
    promised = int(header[1])
    offset = (_SENTEK_HEADER + channels + promised) * _FLOAT.itemsize
    count = min(promised, (os.path.getsize(location.path) - offset) // (channels * _FLOAT.itemsize))
    if count < 2:
        raise CablescaleError(f"{truncated(location)} before its first samples.")
    axes = np.fromfile(location.path, _FLOAT, channels + count, offset=_SENTEK_HEADER * _FLOAT.itemsize)
    named = _SENTEK_NAME.search(location.name)
    start_ns = iso_to_ns("{}T{}.{}".format(*named.groups())) if named else 0
    signal = Signal(
        PacketGrid.of(location, even_blocks(count, count, offset, 0), _FLOAT, channels),
        _sentek_pieces(axes[channels:], start_ns, interval_ns=header[2], decimation=header[5]),
        axes[:channels].astype(np.float64),
        {"data_type": "strain_rate" if header[3] else "strain"},
        dated=bool(named),
    )
    if count < promised:
        signal.lost.append(Lost(count, promised - count, truncated(location)))
    return signal


def _sentek_pieces(stamps_ms: np.ndarray, start_ns: int, interval_ns: float, decimation: float) -> list[Piece]:
    """The stamps are float32 and count from the start of the shot, so they may be too coarse to show the rate."""
    elapsed_ns = (stamps_ms.astype(np.float64) - float(stamps_ms[0])) * 1e6
    steps_ns = np.diff(elapsed_ns)
    rounding_ns = float(np.spacing(np.abs(stamps_ms).max())) * 1e6
    usual_ns = float(steps_ns[np.abs(steps_ns - np.median(steps_ns)) <= 2 * rounding_ns].mean())
    period_ns = min(interval_ns, interval_ns * max(1, decimation), key=lambda period: abs(period - usual_ns))
    firsts = np.append(0, np.flatnonzero(np.abs(steps_ns - period_ns) > rounding_ns + period_ns / 2) + 1)
    counts = np.diff(firsts, append=len(stamps_ms))
    named_ns = 0.5e6  # the name gives the start to a millisecond
    return [
        Piece(first, count, start_ns + round(elapsed_ns[first]), period_ns, FLOAT32_SLACK * period_ns, named_ns)
        for first, count in zip(firsts.tolist(), counts.tolist(), strict=True)
    ]
