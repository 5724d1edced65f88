"""The variables of a Zarr store, version 2 or 3."""

import base64
import struct
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import zarr

from cablescale.archive.formats.zarr.codecs import plain_decoder
from cablescale.archive.formats.zarr.grid import ZarrGrid
from cablescale.archive.formats.zarr.nodes import node_at, read_document
from cablescale.archive.metadata.variables import Variable
from cablescale.archive.reading.coordinate import read_coordinate
from cablescale.archive.reading.grid import Grid, Packing
from cablescale.archive.reading.packing import decoded, meant_dtype
from cablescale.core.files.storage import Location
from cablescale.core.masks import stretches
from cablescale.errors import CablescaleError


def zarr_variables(location: Location, node: Any) -> list[Variable]:
    if isinstance(node, zarr.Array):
        return [zarr_variable(location, location.name, node, {})]
    listed = _consolidated_paths(location)
    if location.is_http and not listed:
        raise CablescaleError(
            f"{location} has no consolidated metadata, and HTTP cannot list its arrays. Use its s3:// address, "
            "or run zarr.consolidate_metadata on it."
        )
    return list(_walk(location, node, "", {}, listed))


def _consolidated_paths(group: Location) -> set[str]:
    """Of the nodes below a group that cannot be listed. Only their names are taken from this copy."""
    if not group.is_http:
        return set()
    if (document := read_document(group / "zarr.json")) is not None:
        return set((document.get("consolidated_metadata") or {}).get("metadata", ()))
    return {key.rpartition("/")[0] for key in (read_document(group / ".zmetadata") or {}).get("metadata", ())} - {""}


def _walk(
    root: Location, group: Any, prefix: str, inherited: Mapping[str, Any], listed: set[str]
) -> Iterator[Variable]:
    attrs = {**inherited, **group.attrs}
    for name, member in sorted(_members(root / prefix.rstrip("/"), listed).items()):
        place = root / (prefix + name)
        if isinstance(member, zarr.Array):
            yield zarr_variable(place, prefix + name, member, attrs)
        else:
            below = {path.removeprefix(f"{name}/") for path in listed if path.startswith(f"{name}/")}
            yield from _walk(root, member, f"{prefix}{name}/", attrs, below | _consolidated_paths(place))


def _members(group: Location, listed: set[str]) -> dict[str, Any]:
    names = {path.partition("/")[0] for path in listed} if group.is_http else set(group.names())
    nodes = {name: node_at(group / name) for name in names if not name.startswith(".") and name != "zarr.json"}
    if group.is_http:  # A coordinate may have been added since the names were consolidated.
        arrays = [node for node in nodes.values() if isinstance(node, zarr.Array)]
        nodes |= {dim: node_at(group / dim) for dim in {dim for array in arrays for dim in _dims(array)} - names}
    return {name: node for name, node in nodes.items() if node is not None}


def _dims(array: Any) -> tuple[str, ...]:
    dims = tuple(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ())
    return dims if all(dims) and len(dims) == array.ndim else ()


def zarr_variable(location: Location, path: str, array: Any, group_attrs: Mapping[str, Any]) -> Variable:
    attrs = dict(array.attrs)
    if isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        attrs["_FillValue"] = _decode_fill_attribute(attrs["_FillValue"])
    dtype = meant_dtype(attrs, np.dtype(array.dtype))
    chunk_length = min(array.chunks[0], max(1, array.shape[0])) if array.ndim else 1
    return Variable(
        path,
        _dims(array),
        array.shape,
        dtype,
        attrs,
        group_attrs,
        read=partial(read_coordinate, str(location), array, dtype, chunk_length, ()),
        grid=partial(_grid, location, array, attrs),
        chunk_length=chunk_length,
        fill=array.fill_value,
        written=partial(_written, location, array),
    )


def _decode_fill_attribute(text: str) -> float:
    """In version 3, xarray writes a float `_FillValue` as the base64 of a little-endian double."""
    try:
        return float(text)
    except ValueError:
        return struct.unpack("<d", base64.b64decode(text))[0]


def _key_pattern(array: Any) -> str:
    """A format string for the chunk keys, such as "c/{}/{}" or "{}.{}"."""
    return array.metadata.encode_chunk_key((0,) * array.ndim).replace("0", "{}")


def _grid(location: Location, array: Any, attrs: Mapping[str, Any], time_axis: int) -> Grid:
    chunks = array.chunks
    files = array.shards or array.chunks
    version = array.metadata.zarr_format
    grid = ZarrGrid(
        location,
        dtype=np.dtype(array.dtype).newbyteorder("="),
        chunks=(chunks[time_axis], chunks[1 - time_axis]),
        files=(files[time_axis], files[1 - time_axis]),
        sharded=array.shards is not None,
        channel_count=array.shape[1 - time_axis],
        time_axis=time_axis,
        key_pattern=_key_pattern(array),
        metadata_name="zarr.json" if version == 3 else ".zarray",
        decoder=plain_decoder(array.metadata.to_dict(), np.dtype(array.dtype)),
        packing=Packing(),
        fill_value=_fill_value(array),
    )
    # In version 2, xarray keeps `_FillValue` as the fill value of the array.
    return decoded(grid, attrs, [array.fill_value], zero_is_stated=version == 2 and "_ARRAY_DIMENSIONS" in attrs)


def _fill_value(array: Any) -> Any:
    if array.fill_value is not None:
        return array.fill_value
    return np.nan if np.dtype(array.dtype).kind == "f" else 0  # version 2 need not state one


def _written(location: Location, array: Any, axis: int) -> list[range] | None:
    """The stretches along an axis for which any chunk exists, from a listing of their names."""
    if location.is_http:
        return None
    size = (array.shards or array.chunks)[axis]
    count = array.shape[axis]
    exists = np.zeros(-(-count // size), bool)
    for text in _chunk_numbers(location, _key_pattern(array), axis, exists):
        if text.isdecimal() and int(text) < len(exists):
            exists[int(text)] = True
    return [range(first * size, min(stop * size, count)) for first, stop in stretches(exists).tolist()]


def _chunk_numbers(location: Location, pattern: str, axis: int, found: np.ndarray) -> Iterator[str]:
    prefix = pattern[: pattern.index("{")]
    if "/" not in pattern:
        numbers = (name.removeprefix(prefix).split(".") for name in location.names())
        yield from (parts[axis] for parts in numbers if len(parts) == pattern.count("{}"))
        return
    top = location / prefix.rstrip("/")
    if not axis:
        yield from top.names()
        return
    for name in filter(str.isdecimal, top.names()):
        yield from (top / name).names()
        if found.all():
            return
