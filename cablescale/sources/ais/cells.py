"""Columns of any type as numbers and text. What cannot be read becomes NaN, so that one cell never stops a file."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_EMPTY = r"(?i)^\s*(|-|n/?a|na[nt]|null|none)\s*$"
_WKT_POINT = r"(?i)POINT ?Z? ?\( ?(?P<x>[^ ]+) (?P<y>[^ )]+)"
_WKB_POINT = np.dtype([("little_endian", "u1"), ("kind", "<u4"), ("x", "<f8"), ("y", "<f8")])


def as_text(cells: pa.Array) -> pa.Array:
    try:
        return pc.fill_null(cells.cast(pa.string()), "")
    except pa.ArrowException:  # bytes that are not UTF-8, or a nested type
        texts = (cell.decode("cp1252", "replace") if isinstance(cell, bytes) else "" for cell in cells.to_pylist())
        return pa.array(texts, pa.string())


def as_numbers(cells: pa.Array) -> np.ndarray:
    """Either decimal mark is taken: positions and times have no thousands."""
    try:
        numbers = cells.cast(pa.float64(), safe=False)
    except pa.ArrowException:
        numbers = _untidy_numbers(as_text(cells))
    return numbers.to_numpy(zero_copy_only=False)


def _untidy_numbers(text: pa.Array) -> pa.Array:
    text = pc.replace_substring(text, ",", ".")
    try:
        return pc.if_else(pc.equal(text, ""), None, text).cast(pa.float64())
    except pa.ArrowInvalid:
        text = pc.replace_substring(pc.utf8_trim(text, " \t'\"\u00a0\u00b0"), "\u2212", "-")
        return pc.if_else(matching(text, _NUMBER), text, None).cast(pa.float64())


def matching(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False)


def is_empty(cells: pa.Array, numbers: np.ndarray) -> np.ndarray:
    """Of the cells that gave no number, those that were not meant to."""
    empty = np.isnan(numbers)
    empty[empty] = matching(as_text(cells.filter(empty)), _EMPTY)
    return empty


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
