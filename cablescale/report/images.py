"""The page's pictures, as one compressed stream of pixels that its script colours and scales."""

import base64
import zlib
from typing import Any

import numpy as np

from cablescale.pictures.picture import MISSING, Picture

QUIET_COLOURS = ("#fbfcfe", "#f1f5fa", "#cfdbea")
ALARM_COLOURS = ("#f6c453", "#ec7f3b", "#bd2f52", "#61196b", "#190f3a")
QUIET_LEVELS = 15  # few, because noise fills most of an overview and does not compress
_LEVELS = 255  # pixel 0 is kept for missing values
_ENTRY_BYTES = 200  # of JSON, for each picture
_COMPRESSION = 4
# A picture of more pixels is mostly noise, in which a search for repeats costs time and finds worse codes.
_MOST_SEARCHED_PIXELS = 500_000
_ZLIB_HEADER = b"\x78\x5e"
_LAST_BLOCK = b"\x03\x00"  # empty (RFC 1951)


class Atlas:
    """`size` is the bytes that the pictures so far take in the page."""

    def __init__(self) -> None:
        self.size = 0
        self._pixels = 0
        self._checksum = zlib.adler32(b"")
        self._parts: list[bytes] = []

    def add(self, picture: Picture, palette: str | None = None) -> dict[str, Any]:
        """What the script needs to find and draw it."""
        entry = {
            "title": picture.title,
            "time": [picture.start_ns / 1e6, picture.end_ns / 1e6],
            "range": [round(picture.bottom, 3), round(picture.top, 3)],
            "shape": picture.pixels.shape,
            "offset": self._pixels,
            "limit": picture.limit,
            "palette": palette or ("signed" if picture.is_signed else "level"),
        }
        self._parts.append(_deflated(picture.pixels))
        self._checksum = zlib.adler32(picture.pixels.tobytes(), self._checksum)
        self._pixels += picture.pixels.size
        self.size += _in_base64(len(self._parts[-1])) + _ENTRY_BYTES
        return entry

    def finish(self) -> str:
        """One zlib stream (RFC 1950) in base 64."""
        stream = b"".join([_ZLIB_HEADER, *self._parts, _LAST_BLOCK, self._checksum.to_bytes(4, "big")])
        return base64.b64encode(stream).decode()


def shrunk_to_fit(pixels: np.ndarray, most_bytes: float) -> np.ndarray:
    """Halve the longer side until it is small enough. Each pixel keeps the larger of two, so no event is lost."""
    while pixels.size > 1 and _in_base64(len(_deflated(pixels))) > most_bytes:
        axis = int(pixels.shape[1] > pixels.shape[0] / 3)  # time is drawn about three times as long
        pixels = np.maximum.reduceat(pixels, np.arange(0, pixels.shape[axis], 2), axis=axis)
    return pixels


def score_pixels(score: np.ndarray, threshold: float, highest: float) -> np.ndarray:
    """Pale up to the threshold, then logarithmic up to `highest`."""
    quiet = np.clip(score / threshold, 0, 1) * (QUIET_LEVELS - 1)
    loud = np.log(np.clip(score, threshold, highest) / threshold) / np.log(highest / threshold)
    level = np.where(score < threshold, quiet, QUIET_LEVELS + loud * (_LEVELS - QUIET_LEVELS - 1))
    return np.nan_to_num(level.round() + 1, nan=MISSING).astype(np.uint8)


def _deflated(pixels: np.ndarray) -> bytes:
    """Blocks of DEFLATE that end on a byte, so that others may follow."""
    strategy = zlib.Z_RLE if pixels.size > _MOST_SEARCHED_PIXELS else zlib.Z_DEFAULT_STRATEGY
    compressor = zlib.compressobj(_COMPRESSION, wbits=-zlib.MAX_WBITS, strategy=strategy)
    return compressor.compress(pixels.tobytes()) + compressor.flush(zlib.Z_SYNC_FLUSH)


def _in_base64(count: int) -> int:
    return count * 4 // 3
