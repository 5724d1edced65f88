"""The variables of a Zarr store, version 2 or 3."""

import base64
import struct
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper

from cablescale.archive.formats.dataset import Variable, packing_of
from cablescale.archive.formats.zarr_codecs import plain_decoder
from cablescale.archive.formats.zarr_grid import ZarrGrid
from cablescale.archive.storage import Location, cause
from cablescale.errors import CablescaleError

_UNLISTABLE = ("http://", "https://")


def open_node(location: Location) -> Any:
    """The group or array, read-only. Consolidated metadata goes stale, so it is used only where listing is not."""
    store: Any = location.path
    if not location.is_local:
        # Zarr's own connection would be a second one, and complains on exit that it was never closed.
        files = AsyncFileSystemWrapper(location.files, asynchronous=True)
        store = zarr.storage.FsspecStore(files, read_only=True, path=location.files._strip_protocol(location.path))

    def open_either() -> Any:
        try:
            return zarr.open_array(store, mode="r")
        except (FileNotFoundError, zarr.errors.NodeTypeValidationError, zarr.errors.ContainsGroupError):
            return zarr.open_group(store, mode="r", use_consolidated=location.path.startswith(_UNLISTABLE))

    try:
        with warnings.catch_warnings(action="ignore"):
            return location.attempt(open_either)
    except (FileNotFoundError, ValueError):
        if not location.path.startswith(_UNLISTABLE):
            raise
        raise CablescaleError(
            f"{location} has no consolidated metadata, and HTTP cannot list its arrays. Use its s3:// address, "
            "or run zarr.consolidate_metadata on it."
        ) from None


def zarr_variables(location: Location, node: Any) -> list[Variable]:
    if isinstance(node, zarr.Array):
        return [zarr_variable(location, location.name, node, {})]
    with warnings.catch_warnings(action="ignore"):  # Zarr warns of each stray file in a group.
        return location.attempt(lambda: list(_walk(location, node, "", {})))


def _walk(root: Location, group: Any, prefix: str, inherited: Mapping[str, Any]) -> Iterator[Variable]:
    attrs = {**inherited, **group.attrs}
    for name, member in sorted(group.members(), key=lambda item: item[0]):
        if isinstance(member, zarr.Array):
            yield zarr_variable(root / (prefix + name), prefix + name, member, attrs)
        else:
            yield from _walk(root, member, f"{prefix}{name}/", attrs)


def zarr_variable(location: Location, path: str, array: Any, group_attrs: Mapping[str, Any]) -> Variable:
    attrs = dict(array.attrs)
    if isinstance(attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        attrs["_FillValue"] = _decode_fill_attribute(attrs["_FillValue"])
    dims = tuple(getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS") or ())
    return Variable(
        path,
        dims if all(dims) and len(dims) == array.ndim else (),
        array.shape,
        np.dtype(array.dtype),
        attrs,
        group_attrs,
        read=partial(_read, location, array),
        grid=partial(_grid, location, array, attrs),
        chunk_length=min(array.chunks[0], max(1, array.shape[0])) if array.ndim else 1,
        fill=array.fill_value,
        written=partial(_written, location, array),
    )


def _decode_fill_attribute(text: str) -> float:
    """In version 3, xarray writes a float `_FillValue` as the base64 of a little-endian double."""
    try:
        return float(text)
    except ValueError:
        return struct.unpack("<d", base64.b64decode(text))[0]


def _read(location: Location, array: Any, where: slice) -> np.ndarray:
    """Part of a coordinate. Where some of its chunks are corrupt, they read as unwritten."""
    try:
        return location.attempt(lambda: array[where])
    except Exception as error:
        first, stop, _ = where.indices(array.shape[0])
        if where == slice(None) or array.shape[0] <= array.chunks[0] or not location.is_local:
            raise CablescaleError(f"Cannot read the coordinate {location}: {cause(error)}") from None
    chunk = array.chunks[0]
    if first // chunk == (stop - 1) // chunk:
        return np.zeros(stop - first, array.dtype)
    middle = (first // chunk + (stop - 1) // chunk + 1) // 2 * chunk
    return np.concatenate([_read(location, array, part) for part in (slice(first, middle), slice(middle, stop))])


def _key_pattern(array: Any) -> str:
    """A format string for the chunk keys, such as "c/{}/{}" or "{}.{}"."""
    return array.metadata.encode_chunk_key((0,) * array.ndim).replace("0", "{}")


def _grid(location: Location, array: Any, attrs: Mapping[str, Any], time_axis: int) -> ZarrGrid:
    chunks, files = array.chunks, array.shards or array.chunks
    return ZarrGrid(
        location,
        dtype=np.dtype(array.dtype).newbyteorder("="),
        chunks=(chunks[time_axis], chunks[1 - time_axis]),
        files=(files[time_axis], files[1 - time_axis]),
        sharded=array.shards is not None,
        channel_count=array.shape[1 - time_axis],
        time_axis=time_axis,
        key_pattern=_key_pattern(array),
        decoder=plain_decoder(array.metadata.to_dict(), np.dtype(array.dtype)),
        packing=packing_of(attrs, array.fill_value),
        fill_value=_fill_value(array),
    )


def _fill_value(array: Any) -> Any:
    if array.fill_value is not None:
        return array.fill_value
    return np.nan if np.dtype(array.dtype).kind == "f" else 0  # version 2 need not state one


def _written(location: Location, array: Any, axis: int) -> list[range] | None:
    """The stretches along an axis for which any chunk exists, from a listing of their names."""
    if location.path.startswith(_UNLISTABLE):
        return None
    size, count = (array.shards or array.chunks)[axis], array.shape[axis]
    exists = np.zeros(-(-count // size), bool)
    for text in _chunk_numbers(location, _key_pattern(array), axis, exists):
        if text.isdecimal() and int(text) < len(exists):
            exists[int(text)] = True
    edges = np.flatnonzero(np.diff(exists, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [range(first * size, min(stop * size, count)) for first, stop in edges]


def _chunk_numbers(location: Location, pattern: str, axis: int, found: np.ndarray) -> Iterator[str]:
    prefix = pattern[: pattern.index("{")]
    if "/" not in pattern:
        numbers = (name.removeprefix(prefix).split(".") for name in location.names())
        yield from (parts[axis] for parts in numbers if len(parts) == pattern.count("{}"))
        return
    top = location / prefix.rstrip("/")
    for name in filter(str.isdecimal, top.names()):
        yield from (top / name).names() if axis else [name]
        if found.all():
            return
