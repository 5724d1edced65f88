"""Columns of any type as numbers and text. What cannot be read becomes NaN, so that one cell never stops a file."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_WKT_POINT = r"(?i)POINT ?Z? ?\( ?(?P<x>[^ ]+) (?P<y>[^ )]+)"
_WKB_POINT = np.dtype([("little_endian", "u1"), ("kind", "<u4"), ("x", "<f8"), ("y", "<f8")])


def as_text(cells: pa.Array) -> pa.Array:
    return pc.fill_null(cells.cast(pa.string()), "")


def as_numbers(cells: pa.Array) -> np.ndarray:
    """Either decimal mark is taken: positions and times have no thousands."""
    try:
        numbers = cells.cast(pa.float64(), safe=False)
    except pa.ArrowException:
        text = pc.utf8_trim(as_text(cells), " \t'\"\u00a0\u00b0")
        text = pc.replace_substring(pc.replace_substring(text, ",", "."), "\u2212", "-")
        numbers = pc.if_else(matching(text, _NUMBER), text, None).cast(pa.float64())
    return numbers.to_numpy(zero_copy_only=False)


def matching(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def is_empty(cells: pa.Array) -> np.ndarray:
    return cells.is_null(nan_is_null=True).to_numpy(zero_copy_only=False)


def point_coordinates(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Latitude and longitude of points in well-known text, or in the well-known binary of GeoParquet."""
    if not (pa.types.is_binary(cells.type) or pa.types.is_large_binary(cells.type)):
        points = pc.extract_regex(as_text(cells), _WKT_POINT)
        return pc.struct_field(points, "y"), pc.struct_field(points, "x")
    size = _WKB_POINT.itemsize
    whole = pc.fill_null(pc.equal(pc.binary_length(cells), size), False)
    packed = pc.if_else(whole, cells, bytes(size)).cast(pa.binary(size))
    points = np.frombuffer(packed.buffers()[1], _WKB_POINT, len(packed))
    is_other = (points["little_endian"] != 1) | (points["kind"] != 1)
    return pa.array(points["y"], mask=is_other), pa.array(points["x"], mask=is_other)
