"""The record of what an ingested store holds. Writing it is what makes new samples part of the store."""

import json
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from cablescale.archive.coords.time_axis import at_rate
from cablescale.archive.formats.labelled.recordings import labelled_recording
from cablescale.archive.intervals import outside, union
from cablescale.archive.metadata.attributes import Attributes
from cablescale.archive.options import ReadOptions
from cablescale.archive.reading.reader import Hole
from cablescale.archive.recording import Piece, Recording, make_recording, respaced
from cablescale.core.files.storage import Location, cause
from cablescale.errors import CablescaleError

FORMAT = 1
MANIFEST_GROUP = "ingest"  # A group of its own keeps the list of files out of the attributes that xarray shows.
_KEY = "cablescale_ingest"


class Part(BaseModel):
    """One (time, distance) array, with its samples in time order."""

    group: str  # empty for the root
    variable: str
    dtype: str
    chunks: tuple[int, int]
    rate_hz: float
    distance_m: list[float]
    attributes: dict[str, Any]
    runs: list[tuple[int, int, int]] = []  # the stints, by their stored name: (start_ns, first, count)
    lost: list[tuple[int, int]] = []  # (first, stop) of samples that have their place but could not be read

    @property
    def samples(self) -> int:
        return self.runs[-1][1] + self.runs[-1][2] if self.runs else 0

    def path(self, array: str) -> str:
        return f"{self.group}/{array}".lstrip("/")

    def pieces(self, with_lost: bool = False) -> list[Piece]:
        lost = [] if with_lost else union(self.lost)
        whole = [Piece(first, count, start_ns, 1e9 / self.rate_hz) for start_ns, first, count in self.runs]
        return [p.part(range(*kept)) for p in whole for kept in outside((p.first, p.samples.stop), lost)]


class Manifest(BaseModel):
    format: int = FORMAT
    options: dict[str, Any] = {}
    parts: list[Part] = []
    holes: list[tuple[int, int, str]] = []  # (start_ns, end_ns, why the source could not be read)
    # The same with (start_m, end_m), where only some channels could not be read. The others were stored.
    strips: list[tuple[int, int, float, float, str]] = []
    files: dict[str, tuple[str, int, int]] = {}  # those wholly ingested: (version, start_ns, end_ns)
    assumptions: list[str] = []


def read_manifest(store: Location) -> Manifest | None:
    try:
        document = (store / MANIFEST_GROUP / "zarr.json").read()
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None
    try:
        record = json.loads(document).get("attributes", {}).get(_KEY)
        if record is not None and record["format"] > FORMAT:
            raise CablescaleError(
                f"{store} was written by a newer cablescale (format {record['format']}; this one reads {FORMAT}). "
                "Upgrade cablescale."
            )
        return None if record is None else Manifest.model_validate(record)
    except (ValidationError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise CablescaleError(
            f"{store / MANIFEST_GROUP}/zarr.json is damaged: {cause(error)}. Restore it, or remove that folder to "
            "read the store as plain Zarr."
        ) from None


def write_manifest(store: Location, manifest: Manifest) -> None:
    document = {"zarr_format": 3, "node_type": "group", "attributes": {_KEY: manifest.model_dump(mode="json")}}
    (store / MANIFEST_GROUP / "zarr.json").write(json.dumps(document).encode())


def ingested_recordings(store: Location, options: ReadOptions) -> list[Recording] | None:
    """None for any other store. The stints are on record, so no time stamp is read."""
    manifest = read_manifest(store)
    if manifest is None:
        return None
    parts = [part for part in manifest.parts if part.pieces()]
    if not parts:
        raise CablescaleError(f"{store} holds no samples yet. Run the same `cablescale ingest` again to finish it.")
    if options.variable not in (None, *(part.variable for part in parts)):
        raise CablescaleError(f"{store} has no variable {options.variable!r}. --variable may be: {parts[0].variable}.")
    recordings = [part_recording(store, part, options) for part in parts if options.variable in (None, part.variable)]
    ends_m = recordings[0].distance_m.min(), recordings[0].distance_m.max()
    # `ingest` failed on these and said so. For the store they are gaps with a known cause.
    recordings[0].holes += [
        Hole(start, end, *ends_m, f"not ingested: {why}", False) for start, end, why in manifest.holes
    ]
    # Nothing in the samples tells these from a dead stretch of fibre.
    recordings[0].holes += [
        Hole(start, end, low, high, f"not ingested: {why}", True) for start, end, low, high, why in manifest.strips
    ]
    recordings[0].assumptions += manifest.assumptions
    return recordings


def part_recording(store: Location, part: Part, options: ReadOptions) -> Recording:
    from cablescale.archive.formats.zarr.nodes import open_node
    from cablescale.archive.formats.zarr.store import zarr_variable

    def variable(name: str) -> Any:
        return zarr_variable(store / part.path(name), name, open_node(store / part.path(name)), {})

    data = variable(part.variable)
    if data.shape[0] > part.samples:  # Another program has appended to it.
        return labelled_recording([data, variable("time"), variable("distance")], options, str(store))
    pieces = at_rate(part.pieces(), part.samples, options.rate) if options.rate else part.pieces()
    distance_m = np.array(part.distance_m)
    distance_m = respaced(distance_m, options.spacing) if options.spacing else distance_m
    return make_recording(str(store), data.name, data.grid(0), pieces, distance_m, Attributes(data.attrs), options)
