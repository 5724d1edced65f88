"""The Zarr metadata and the coordinates of an epoch's activity map, as xarray reads them.

They are written as plain files, so that they go through the output folder's atomic writes like its chunks.
"""

import json
import math
from collections.abc import Iterator
from typing import Any

import numcodecs
import numpy as np

from cablescale.archive.reading.grid import split_at_multiples
from cablescale.calibration.records import Calibration
from cablescale.calibration.templates import TEMPLATES
from cablescale.core.bands import assign_bands, band_limits, degrees_of_freedom
from cablescale.detection.activity import DB_PER_CODE, LAYERS, UNEXAMINED, ZERO_DB_CODE
from cablescale.detection.grid import MapGrid
from cablescale.pictures.summary import QUIET, STEPS, block_channels, chunk_rows
from cablescale.pipeline.activity.chunks import COMPRESSOR, LEVEL, ChunkGrid, compress

Document = dict[str, Any]

_TIME_CHUNK = 2**14
_TIME = {"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
_ENERGY_DIMS = ("layer", "band", "time", "distance")
_ENERGY = {
    "long_name": "energy of the whitened innovations",
    "units": "dB",
    "scale_factor": DB_PER_CODE,
    "add_offset": -ZERO_DB_CODE * DB_PER_CODE,
    "_FillValue": UNEXAMINED,
    "coordinates": "end_time low_hz high_hz",
}
_PEAK = _ENERGY | {"long_name": "largest energy of single channels, without fading", "coordinates": "low_hz high_hz"}
_QUIET = _PEAK | {"long_name": "quiet level of single channels, without fading"}
_NO_DATA = {"long_name": "not examined because the samples were missing or constant"}
_CHANGE = {"long_name": "growth of each template's amplitude in the mean innovation; 0 where unknown"}


def group_document(attributes: dict[str, Any], members: dict[str, Document] | None = None) -> Document:
    """With `members`, the documents of all that lies below, a reader needs no other file to open the group."""
    document: Document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    if members is not None:
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": members}
    return document


def to_json(document: Document) -> bytes:
    return json.dumps(document, indent=1).encode()


def array_documents(chunks: ChunkGrid) -> dict[str, Document]:
    sizes = {
        "layer": len(LAYERS),
        "band": chunks.bands,
        "template": chunks.templates,
        "time": chunks.rows,
        "distance": chunks.channels,
        **{f"time_{step}": math.ceil(chunks.rows / step) for step in STEPS.values()},
    }

    def array(dims: tuple[str, ...], dtype: str, attributes: dict[str, Any], *chunk_shape: int) -> Document:
        shape = [sizes[dim] for dim in dims]
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": shape,
            "dimension_names": dims,
            "data_type": dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape or shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": {"string": "", "bool": False}.get(dtype, 0),
            "codecs": _codecs(dtype),
            "attributes": attributes,
        }

    documents = {
        "energy": array(_ENERGY_DIMS, "uint8", _ENERGY, *chunks.chunk_shape("energy")),
        "no_data": array(_ENERGY_DIMS, "bool", _NO_DATA, *chunks.chunk_shape("no_data")),
        "time": array(("time",), "int64", _TIME | {"long_name": "start of the row"}, _TIME_CHUNK),
        "end_time": array(("time",), "int64", _TIME, _TIME_CHUNK),
        "distance": array(("distance",), "float64", {"units": "m"}),
        "layer": array(("layer",), "string", {}),
        "low_hz": array(("band",), "float64", {"units": "Hz"}),
        "high_hz": array(("band",), "float64", {"units": "Hz"}),
    }
    for name, step in STEPS.items():
        time = f"time_{step}"
        chunk_shape = (chunks.bands, chunk_rows(name), block_channels(chunks.channels, chunks.chunk_channels))
        documents[name] = array(("band", time, "distance"), "uint8", _QUIET if name == QUIET else _PEAK, *chunk_shape)
        documents[time] = array((time,), "int64", _TIME | {"long_name": f"start of {step} rows"}, _TIME_CHUNK)
    if chunks.templates:
        documents["change"] = array(("template", "time", "distance"), "float16", _CHANGE, *chunks.chunk_shape("change"))
        documents["template"] = array(("template",), "string", {})
    return documents


def bands_of(calibration: Calibration) -> tuple[np.ndarray, np.ndarray]:
    """The limits (band, 2) of each band in hertz, and how many samples a cell holds of it."""
    rate_hz = calibration.layout.rate_hz
    band_hz = calibration.options.band_hz
    limits_hz = band_limits(rate_hz, assign_bands(rate_hz, band_hz), band_hz).astype(np.float64)
    return limits_hz, degrees_of_freedom(rate_hz, band_hz)


def coordinate_files(grid: MapGrid, calibration: Calibration) -> Iterator[dict[str, bytes]]:
    """A few at a time, since a time coordinate is never held whole."""
    limits_hz, _ = bands_of(calibration)
    yield {
        "distance/c/0": compress(grid.layout.distance_m.astype(np.float64)),
        "layer/c/0": _encode_text(list(LAYERS)),
        "low_hz/c/0": compress(limits_hz[:, 0]),
        "high_hz/c/0": compress(limits_hz[:, 1]),
    }
    if calibration.templates:
        yield {"template/c/0": _encode_text([template.name for template in TEMPLATES])}
    coarse_ns: dict[int, list[np.ndarray]] = {step: [] for step in STEPS.values()}  # of the chunk that each is filling
    for index, rows in enumerate(split_at_multiples(range(grid.rows), _TIME_CHUNK)):
        start_ns, end_ns = grid.times_ns(rows)
        files = {f"time/c/{index}": _time_chunk(start_ns), f"end_time/c/{index}": _time_chunk(end_ns)}
        for step, parts in coarse_ns.items():
            parts.append(start_ns[::step].copy())
            if len(parts) == step or rows.stop == grid.rows:
                files[f"time_{step}/c/{index // step}"] = _time_chunk(np.concatenate(parts))
                parts.clear()
        yield files


def _time_chunk(times_ns: np.ndarray) -> bytes:
    return compress(np.pad(times_ns, (0, _TIME_CHUNK - len(times_ns))))


def _encode_text(names: list[str]) -> bytes:
    return bytes(numcodecs.VLenUTF8().encode(np.array(names, object)))


def _codecs(dtype: str) -> list[Document]:
    if dtype == "string":
        return [{"name": "vlen-utf8", "configuration": {}}]
    size = np.dtype(dtype).itemsize
    blosc = {"cname": COMPRESSOR, "clevel": LEVEL, "shuffle": "bitshuffle", "typesize": size, "blocksize": 0}
    return [
        {"name": "bytes", "configuration": {"endian": "little"}},
        {"name": "blosc", "configuration": blosc},
        {"name": "crc32c"},
    ]
