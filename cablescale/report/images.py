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


class Atlas:
    """`size` is the bytes that the pictures so far take in the page."""

    def __init__(self) -> None:
        self.size = 0
        self._pixels = 0
        self._compressor = zlib.compressobj(_COMPRESSION)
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
        data = self._compressor.compress(np.ascontiguousarray(picture.pixels).data)
        self._parts.append(data + self._compressor.flush(zlib.Z_SYNC_FLUSH))
        self._pixels += picture.pixels.size
        self.size += _in_base64(len(self._parts[-1])) + _ENTRY_BYTES
        return entry

    def finish(self) -> str:
        return base64.b64encode(b"".join([*self._parts, self._compressor.flush()])).decode()


def shrunk_to_fit(pixels: np.ndarray, most_bytes: float) -> np.ndarray:
    """Halve the longer side until it is small enough. Each pixel keeps the larger of two, so no event is lost."""
    while pixels.size > 1 and _in_base64(len(zlib.compress(pixels.tobytes(), _COMPRESSION))) > most_bytes:
        axis = int(pixels.shape[1] > pixels.shape[0] / 3)  # time is drawn about three times as long
        pixels = np.maximum.reduceat(pixels, np.arange(0, pixels.shape[axis], 2), axis=axis)
    return pixels


def score_pixels(score: np.ndarray, threshold: float, highest: float) -> np.ndarray:
    """Pale up to the threshold, then logarithmic up to `highest`."""
    quiet = np.clip(score / threshold, 0, 1) * (QUIET_LEVELS - 1)
    loud = np.log(np.clip(score, threshold, highest) / threshold) / np.log(highest / threshold)
    level = np.where(score < threshold, quiet, QUIET_LEVELS + loud * (_LEVELS - QUIET_LEVELS - 1))
    return np.nan_to_num(level.round() + 1, nan=MISSING).astype(np.uint8)


def _in_base64(count: int) -> int:
    return count * 4 // 3
