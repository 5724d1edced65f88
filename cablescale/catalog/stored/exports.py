"""Write events in the formats that other programs take."""

import codecs
import json
import math
from collections.abc import Callable
from pathlib import Path, PurePosixPath

import pandas as pd

from cablescale.catalog.stored.files import shown, write_bytes
from cablescale.catalog.stored.quakeml import to_quakeml_bytes
from cablescale.catalog.table import FORMAT, conform, plain_records, to_csv_bytes, to_parquet_bytes
from cablescale.errors import CablescaleError


def export(events: pd.DataFrame, path: str | Path) -> None:
    """Write .csv, .parquet, .geojson or .xml (QuakeML), by extension, to a path or URL."""
    encoder = _ENCODERS.get(PurePosixPath(str(path)).suffix.lower())
    if encoder is None:
        raise CablescaleError(
            f"Cannot tell a format from the name {shown(path)}. End it in .csv, .parquet, .geojson or .xml (QuakeML)."
        )
    write_bytes(path, encoder(conform(events)))


def _to_spreadsheet_bytes(events: pd.DataFrame) -> bytes:
    data = to_csv_bytes(events)
    return data if data.isascii() else codecs.BOM_UTF8 + data  # without the mark, Excel garbles accented names


def _to_geojson_bytes(events: pd.DataFrame) -> bytes:
    features = [
        {"type": "Feature", "id": event["event_id"], "geometry": _point(event), "properties": event}
        for event in plain_records(events)
    ]
    collection = {"type": "FeatureCollection", "cablescale_format": FORMAT, "features": features}
    return json.dumps(collection, allow_nan=False, default=str).encode() + b"\n"


def _point(event: dict) -> dict | None:
    if event["latitude"] is None or event["longitude"] is None:
        return None
    # Depth stays a property: a third coordinate would claim a height above the ellipsoid.
    return {"type": "Point", "coordinates": [math.remainder(event["longitude"], 360), event["latitude"]]}


_ENCODERS: dict[str, Callable[[pd.DataFrame], bytes]] = {
    ".csv": _to_spreadsheet_bytes,
    ".parquet": to_parquet_bytes,
    ".geojson": _to_geojson_bytes,
    ".xml": to_quakeml_bytes,
}
