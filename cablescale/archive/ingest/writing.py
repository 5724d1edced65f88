"""Writes the chunks and the Zarr metadata of an ingested store, each file whole or not at all."""

import json
import posixpath
from typing import Any, Final, NamedTuple

import numcodecs
import numpy as np

from cablescale.archive.coords.stamps import NO_TIME
from cablescale.archive.formats.labelled.manifest import FORMAT, Manifest, Part
from cablescale.archive.formats.zarr.codecs import Decoder, crc32c
from cablescale.archive.reading.grid import split_at_multiples
from cablescale.archive.reading.reader import Hole, Reader
from cablescale.core.files.storage import Location, cause
from cablescale.errors import CablescaleError

# Chosen with benchmarks/codecs.py.
CHUNKS = (2048, 128)
COMPRESSOR: Final = "lz4"
LEVEL = 5
_TIME_CHUNK = 2**18
_MAX_ROW_BYTES = 128 * 2**20
_TIME_ATTRIBUTES = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian", "standard_name": "time"}


class WriteJob(NamedTuple):
    """Copies the reader's `source` samples to the array from sample `first` on."""

    array: Location
    dtype: str
    chunks: tuple[int, int]
    first: int
    reader: Reader
    source: range
    unpack: bool


def chunks_for(channels: int, dtype: np.dtype) -> tuple[int, int]:
    """A task holds one row of chunks, so a very wide cable gets shorter ones."""
    samples = CHUNKS[0]
    while samples > 64 and samples * channels * dtype.itemsize > _MAX_ROW_BYTES:
        samples //= 2
    return samples, min(channels, CHUNKS[1])


def write_samples(job: WriteJob) -> list[Hole]:
    """One task. Running it twice writes the same bytes. Returns what could not be read."""
    dtype = np.dtype(job.dtype)
    length, width = job.chunks
    channels = len(job.reader.channels.stored)
    row = np.full((length, -(-channels // width) * width), _fill_value(dtype), dtype)
    if job.first % length:
        _read_row(job, row)
    position = job.first
    holes = []
    for block in job.reader.stored_blocks(job.source.start, job.source.stop, 0, channels, dtype, job.unpack):
        holes += block.holes
        for samples in split_at_multiples(range(position, position + len(block.values)), length):
            at = samples.start % length
            row[at : at + len(samples), :channels] = block.values[samples.start - position :][: len(samples)]
            if at + len(samples) == length or samples.stop == job.first + len(job.source):
                row[at + len(samples) :] = _fill_value(dtype)
                _write_row(job, samples.start // length, row)
        position += len(block.values)
    return holes


def _read_row(job: WriteJob, row: np.ndarray) -> None:
    """The last chunks of the store are part full. Their samples are kept when they are filled up."""
    length, width = job.chunks
    decoder = Decoder(row.dtype.newbyteorder("<"), transposed=False, compressor="blosc", checksum=True)
    buffer = np.empty(length * width * row.itemsize, np.uint8)
    for column in range(row.shape[1] // width):
        chunk = job.array / f"c/{job.first // length}/{column}"
        try:
            row[:, column * width : (column + 1) * width] = decoder.decode(chunk.read(), buffer, job.chunks)
        except (OSError, ValueError, RuntimeError) as error:
            raise CablescaleError(
                f"Cannot append, because {chunk} is damaged: {cause(error)}. Restore it, or ingest into a new store."
            ) from None


def _write_row(job: WriteJob, index: int, row: np.ndarray) -> None:
    width = job.chunks[1]
    for column in range(row.shape[1] // width):
        (job.array / f"c/{index}/{column}").write(_encode(row[:, column * width : (column + 1) * width]))


def _encode(values: np.ndarray) -> bytes:
    compressor = numcodecs.Blosc(COMPRESSOR, LEVEL, numcodecs.Blosc.SHUFFLE)
    encoded = compressor.encode(np.ascontiguousarray(values, values.dtype.newbyteorder("<")))
    return encoded + crc32c(encoded)


def _fill_value(dtype: np.dtype) -> float:
    return np.nan if dtype.kind == "f" else 0


def write_times(store: Location, part: Part, first: int) -> None:
    """Write the time coordinate from the chunk of sample `first` on."""
    for samples in split_at_multiples(range(first - first % _TIME_CHUNK, part.samples), _TIME_CHUNK):
        times = np.full(_TIME_CHUNK, NO_TIME)
        for start_ns, stint_first, count in part.runs:
            if stint_first < samples.stop and stint_first + count > samples.start:
                index = np.arange(max(stint_first, samples.start), min(stint_first + count, samples.stop))
                times[index - samples.start] = start_ns + np.rint((index - stint_first) * 1e9 / part.rate_hz).astype(
                    int
                )
        (store / part.path("time") / f"c/{samples.start // _TIME_CHUNK}").write(_encode(times))


def write_distances(store: Location, part: Part) -> None:
    (store / part.path("distance") / "c/0").write(_encode(np.array(part.distance_m)))


def publish(store: Location, manifest: Manifest) -> None:
    """Bring the Zarr metadata up to the manifest. A group goes last: it holds the copy that xarray reads."""
    below: dict[str, Any] = {}
    for part in manifest.parts[::-1]:  # The first part is the root.
        folder = store / part.group
        documents = _own_documents(part)
        for name, document in documents.items():  # Keep the attributes and arrays that the user has added.
            document["attributes"] = _stored_document(folder / name).get("attributes", {}) | document["attributes"]
        others = {name: _stored_document(folder / name) for name in folder.names() if name not in documents}
        group = documents.pop("")
        for name, document in documents.items():
            (folder / name / "zarr.json").write(json.dumps(document, indent=1).encode())
        arrays = documents | {name: other for name, other in others.items() if other.get("node_type") == "array"}
        members = arrays if part.group else arrays | below
        (folder / "zarr.json").write(json.dumps(_consolidated(group, members), indent=1).encode())
        below |= {part.group: _consolidated(group, {})} | {part.path(name): array for name, array in arrays.items()}


def _consolidated(group: dict[str, Any], members: dict[str, Any]) -> dict[str, Any]:
    return group | {"consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members}}


def _stored_document(node: Location) -> dict[str, Any]:
    try:
        return json.loads((node / "zarr.json").read())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}


def _own_documents(part: Part) -> dict[str, dict[str, Any]]:
    """The metadata of the part's group (under "") and of its arrays, as Zarr writes it."""
    import zarr

    memory: dict[str, Any] = {}
    _create_arrays(zarr.open_group(memory, mode="w", zarr_format=3, attributes={"cablescale_format": FORMAT}), part)
    return {posixpath.dirname(key): json.loads(buffer.to_bytes()) for key, buffer in memory.items()}


def _create_arrays(group: Any, part: Part) -> None:
    from zarr.codecs import BloscCodec, Crc32cCodec

    channels = len(part.distance_m)
    dtype = np.dtype(part.dtype)
    for name, dims, shape, chunks, kind, fill, attributes in [
        (part.variable, ("time", "distance"), (part.samples, channels), part.chunks, dtype, None, part.attributes),
        ("time", ("time",), (part.samples,), (_TIME_CHUNK,), np.dtype("int64"), NO_TIME, _TIME_ATTRIBUTES),
        ("distance", ("distance",), (channels,), (channels,), np.dtype("float64"), None, {"units": "m"}),
    ]:
        compressor = BloscCodec(cname=COMPRESSOR, clevel=LEVEL, shuffle="shuffle", typesize=kind.itemsize)
        group.create_array(
            name,
            shape=shape,
            chunks=chunks,
            dtype=kind,
            fill_value=_fill_value(kind) if fill is None else fill,
            compressors=(compressor, Crc32cCodec()),
            dimension_names=dims,
            attributes=attributes,
        )
