"""A picture: one byte a pixel, on an even grid over time and either distance or frequency."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from numcodecs import Zstd

from cablescale.core.files.npz import pack_arrays, unpack_arrays

LEVEL_COLOURS = ("#fbfcfe", "#d5e1ee", "#f6c453", "#ec7f3b", "#bd2f52", "#61196b", "#190f3a")
LEVEL_POWER = 0.7  # a level over its limit, to this power, picks the colour: faint events get more of them
SIGNED_COLOURS = ("#12396b", "#3f8ac0", "#bcdaea", "#ffffff", "#f9cdb4", "#d45f4b", "#730a26")

MISSING = 0  # the pixel of what was not recorded or not examined
DB_PER_STEP = 0.5
SIGNED_STEPS = 31  # to each side of zero. More would not show, and would not compress
_ARRAY = "album"  # the one array in a file of pictures


class Box(NamedTuple):
    start_ns: int
    end_ns: int
    start_m: float
    end_m: float

    def within(self, other: "Box") -> "Box":
        """The part that lies in the other, which runs backward if there is none."""
        return Box(
            max(self.start_ns, other.start_ns),
            min(self.end_ns, other.end_ns),
            max(self.start_m, other.start_m),
            min(self.end_m, other.end_m),
        )

    @property
    def is_empty(self) -> bool:
        return self.end_ns <= self.start_ns or self.end_m < self.start_m


@dataclass(frozen=True, eq=False)
class Picture:
    """`pixels` (time, place) holds levels in dB from 0 up or, if `is_signed`, values from -limit to limit."""

    title: str
    start_ns: int
    end_ns: int
    bottom: float  # metres; in a spectrogram, hertz on a logarithmic axis
    top: float
    pixels: np.ndarray
    limit: float  # where the colours end
    is_signed: bool = False
    is_spectrogram: bool = False

    @property
    def values(self) -> np.ndarray:
        steps = np.where(self.pixels == MISSING, np.float32(np.nan), self.pixels - np.float32(1))
        return (steps / SIGNED_STEPS - 1) * self.limit if self.is_signed else steps * DB_PER_STEP


def level_pixels(level_db: np.ndarray) -> np.ndarray:
    """uint8 of the same shape: 1 + level / `DB_PER_STEP`, from 1 to 255. NaN is `MISSING`."""
    return np.nan_to_num(np.clip(level_db / DB_PER_STEP, 0, 254).round() + 1, nan=MISSING).astype(np.uint8)


def signed_pixels(values: np.ndarray, limit: float) -> np.ndarray:
    """uint8 of the same shape: 1 + (1 + value / limit) `SIGNED_STEPS`, clipped at the limit. NaN is `MISSING`."""
    steps = (np.clip(values / limit, -1, 1) + 1) * SIGNED_STEPS
    return np.nan_to_num(steps.round() + 1, nan=MISSING).astype(np.uint8)


def level_limit(pixels: np.ndarray, quantile: float = 0.9995, least_db: float = 10.0) -> float:
    """A round level near the highest, so that faint and loud events both use all the colours, and noise stays pale."""
    counts = np.cumsum(sum(np.bincount(part.ravel(), minlength=256)[1:] for part in np.array_split(pixels, 16)))
    highest_db = np.searchsorted(counts, quantile * counts[-1]) * DB_PER_STEP
    return float(max(least_db, 5 * np.ceil(highest_db / 5)))


def signed_limit(values: np.ndarray, quantile: float) -> float:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(f"{np.quantile(sizes, quantile):.2g}") if sizes.size else 1.0


def band_text(low_hz: float, high_hz: float) -> str:
    return f"{float(f'{low_hz:.3g}'):g}\u2013{float(f'{high_hz:.3g}'):g} Hz"


def pictures_to_bytes(by_key: Mapping[str, Sequence[Picture]]) -> bytes:
    """One file: a line of JSON and then all the pixels, compressed together."""
    names = [field.name for field in fields(Picture) if field.name != "pixels"]
    record = {
        key: [{name: getattr(each, name) for name in names} | {"shape": each.pixels.shape} for each in pictures]
        for key, pictures in by_key.items()
    }
    pixels = [each.pixels.tobytes() for pictures in by_key.values() for each in pictures]
    content = b"".join([json.dumps(record).encode(), b"\n", *pixels])
    return pack_arrays(**{_ARRAY: np.frombuffer(Zstd(level=1).encode(content), np.uint8)})


def pictures_from_bytes(data: bytes | None) -> dict[str, list[Picture]]:
    """Empty if the file is absent or damaged: its pictures are then made again."""
    arrays = unpack_arrays(data, _ARRAY)
    if arrays is None:
        return {}
    by_key: dict[str, list[Picture]] = {}
    try:
        record, _, content = Zstd().decode(arrays[_ARRAY]).partition(b"\n")
        pixels = np.frombuffer(content, np.uint8)
        for key, entries in json.loads(record).items():
            by_key[key] = []
            for entry in entries:
                rows, columns = entry.pop("shape")
                by_key[key].append(Picture(pixels=pixels[: rows * columns].reshape(rows, columns), **entry))
                pixels = pixels[rows * columns :]
    except (ValueError, KeyError, TypeError, RuntimeError):
        return {}
    return by_key
