"""What stored numbers mean, by the CF conventions (2.5.1 and 8.1) and the attribute conventions of NetCDF.

xarray's decoders cover `_Unsigned`, the fill values and the scale, but neither the valid range nor the default fills,
and they are several times slower. So the rules are applied here, and tested against xarray.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cablescale.archive.reading.grid import Fault, Fetch, Grid, Packing, Tile
from cablescale.archive.reading.memo import Memo
from cablescale.errors import CablescaleError

# What NetCDF puts where nothing was written. Bytes have too few values to spare one, so readers assume none for them.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def default_fill(attrs: Mapping[str, Any], dtype: np.dtype) -> float | None:
    """Of a NetCDF variable. Read as unsigned, the default would lie in the middle of the range, among the data."""
    if "_FillValue" in attrs or meant_dtype(attrs, dtype).kind != dtype.kind:
        return None
    return DEFAULT_FILLS.get(dtype.str[1:])


def meant_dtype(attrs: Mapping[str, Any], stored: np.dtype) -> np.dtype:
    """Classic NetCDF has signed integers only, and `_Unsigned` says to read their bits otherwise."""
    flag = next(iter(np.ravel(attrs.get("_Unsigned", ""))), "")
    word = (flag.decode(errors="replace") if isinstance(flag, bytes) else str(flag)).strip().lower()
    kind = {"true": "u", "false": "i"}.get(word)
    if kind is None or stored.kind not in "iu":
        return stored
    return np.dtype(f"{stored.byteorder}{kind}{stored.itemsize}")


def decoded(grid: Grid, attrs: Mapping[str, Any], fills: Iterable[Any] = (), zero_is_stated: bool = False) -> Grid:
    """A grid, which must be a dataclass, with the meaning that its attributes give to its numbers.

    Parameters
    ----------
    fills : what the format puts where nothing was written; None stands for nothing.
    zero_is_stated : whether a 0 among them was chosen as `_FillValue`, and is not just the format's default.
    """
    dtype = meant_dtype(attrs, grid.dtype)
    scale = _factor(attrs, "scale_factor", 1.0)
    offset = _factor(attrs, "add_offset", 0.0)
    stated = [*_numbers(attrs.get("_FillValue")), *_numbers(attrs.get("missing_value"))]
    stated += [fill for each in fills for fill in _numbers(each) if fill != 0 or zero_is_stated]
    markers = {marker for number in stated if (marker := _as_stored(number, dtype, grid.dtype)) is not None}
    if not offset and dtype.kind != "u":
        markers.discard(0)  # Here it is an ordinary reading, and often a fill value only because it is Zarr's default.
    valid = _valid_range(attrs, dtype, grid.dtype, Packing(scale, offset))
    invalid = np.nan
    if valid and dtype.kind != "f":
        invalid = _integer_outside(valid, dtype)
        markers.add(invalid)
    packing = Packing(scale, offset, tuple(sorted(markers)))
    if valid is None and dtype == grid.dtype:
        return replace(grid, packing=packing)  # type: ignore[type-var]
    return Recoded(grid, dtype, grid.chunks, packing, valid, invalid)


@dataclass(frozen=True, eq=False)
class Recoded(Grid):
    """Another grid's numbers with their true sign, and with `invalid` for those outside the valid range.

    What is left to do is a plain `Packing`, which an ingested store can state in the same way.
    """

    stored: Grid
    dtype: np.dtype
    chunks: tuple[int, int]
    packing: Packing
    valid: tuple[float, float] | None
    invalid: float

    @contextmanager
    def opened(self) -> Iterator[Fetch]:
        with self.stored.opened() as fetch:
            yield partial(self._tiles, fetch)

    def _tiles(self, fetch: Fetch, samples: range, channels: range) -> Iterator[Tile]:
        for tile in fetch(samples, channels):
            yield tile if isinstance(tile.values, Fault) else tile._replace(values=self._recode(tile.values))

    def _recode(self, stored: np.ndarray) -> np.ndarray:
        values = stored.view(self.dtype.newbyteorder(stored.dtype.byteorder))
        if self.valid is None:
            return values
        outside = (values < self.valid[0]) | (values > self.valid[1])
        return np.where(outside, self.dtype.type(self.invalid), values) if outside.any() else values

    def version(self, samples: range) -> bytes:
        return self._own_version + self.stored.version(samples)

    def identity(self, samples: range, memo: Memo) -> bytes:
        return self._own_version + self.stored.identity(samples, memo)

    def filled(self) -> "Recoded":
        return replace(self, stored=self.stored.filled())

    def cut(self, samples: range, channels: range) -> "Recoded":
        return replace(self, stored=self.stored.cut(samples, channels))

    @property
    def _own_version(self) -> bytes:
        return repr((self.dtype.name, self.valid)).encode()


def _numbers(value: Any) -> list[float]:
    """As Python's, so that whole numbers keep every digit. Text is taken for the numbers that it spells."""
    array = np.ravel(value)
    if array.dtype.kind in "SU":
        try:
            array = array.astype(np.float64)
        except ValueError:
            return []
    return [number for number in array.tolist() if number == number] if array.dtype.kind in "iuf" else []


def _factor(attrs: Mapping[str, Any], name: str, default: float) -> float:
    numbers = set(_numbers(attrs.get(name, default)))
    if len(numbers) != 1:
        raise CablescaleError(f"The attribute {name} of the data is not one number. Mend it, or unpack the data first.")
    return float(numbers.pop())


def _as_stored(number: float, dtype: np.dtype, on_disk: np.dtype) -> float | None:
    """The value of type `dtype` that an attribute means, if there is one."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return float(dtype.type(number))
    number = _with_true_sign(number, dtype, on_disk)
    limits = np.iinfo(dtype)
    return int(number) if limits.min <= number <= limits.max and number == int(number) else None


def _with_true_sign(number: float, dtype: np.dtype, on_disk: np.dtype) -> float:
    """Attributes have the type on disk, so under `_Unsigned` a -1 stands for the largest value."""
    span = 2 ** (8 * dtype.itemsize)
    if (on_disk.kind, dtype.kind) == ("i", "u") and -span // 2 <= number < 0:
        return number + span
    if (on_disk.kind, dtype.kind) == ("u", "i") and span // 2 <= number < span:
        return number - span
    return number


def _valid_range(
    attrs: Mapping[str, Any], dtype: np.dtype, on_disk: np.dtype, packing: Packing
) -> tuple[float, float] | None:
    """The least and greatest valid number as stored. None if every number is valid, or none would be."""
    stated = _numbers(attrs.get("valid_range"))
    if len(stated) != 2:
        stated = _numbers(attrs.get("valid_min"))[:1] or [-np.inf]
        stated += _numbers(attrs.get("valid_max"))[:1] or [np.inf]
    finite = [number for number in stated if np.isfinite(float(number))]
    if not finite:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            low, high = (float(dtype.type(number)) for number in stated)
        return (low, high) if low < high else None
    if packing != Packing() and packing.scale and all(isinstance(number, float) for number in finite):
        # CF wants the range in the stored type. One in the type of the scale is in unpacked units, as in NetCDF-Java.
        ends = [np.rint((number - packing.offset) / packing.scale) for number in stated]
        low, high = ends if packing.scale > 0 else ends[::-1]
    else:
        low, high = (_with_true_sign(number, dtype, on_disk) for number in stated)
    limits = np.iinfo(dtype)
    if not (low < high and low <= limits.max and high >= limits.min) or (low <= limits.min and high >= limits.max):
        return None
    return math.ceil(max(low, limits.min)), math.floor(min(high, limits.max))


def _integer_outside(valid: tuple[float, float], dtype: np.dtype) -> float:
    limits = np.iinfo(dtype)
    return limits.max if valid[1] < limits.max else limits.min
