"""Read back what a run stored, and files of known events."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cablescale.catalog import table
from cablescale.catalog.stored.files import read_bytes, shown
from cablescale.catalog.stored.known import known_from_table, known_from_text
from cablescale.core.files.textfile import MAX_BYTES, decode, parse_json
from cablescale.errors import CablescaleError

_ESSENTIAL = ("event_id", "cable", "start_time", "end_time", "start_m", "end_m")


def read_run(path: str) -> dict[str, Any]:
    data = read_bytes(path, MAX_BYTES + 1)
    try:
        run = {} if data is None else dict(parse_json(data))
    except (ValueError, TypeError) as error:
        raise CablescaleError(f"{shown(path)} is damaged ({error}). Run the scan again to rewrite it.") from error
    _check_format(run.get("format", table.FORMAT), shown(path))
    return run


def read_events(path: str | Path) -> pd.DataFrame:
    data = read_bytes(path)
    if data is None:
        raise CablescaleError(f"There is no {shown(path)}. Give the --out folder of a run that has finished.")
    return _stored_table(data, path, table.COLUMNS)


def read_table(path: str, columns: Mapping[str, str]) -> pd.DataFrame:
    """Empty if there is no such file."""
    data = read_bytes(path)
    return table.empty(columns) if data is None else _stored_table(data, path, columns)


def holds_parts(data: bytes) -> bool:
    try:
        return list(_from_parquet(data, "parts")) == list(table.PART_COLUMNS)
    except CablescaleError:
        return False


def read_known(path: str | Path) -> pd.DataFrame:
    """Events from a run folder, or from any table with a column of times."""
    name = shown(path)
    data = read_bytes(path, MAX_BYTES + 1)  # enough for `decode` to refuse a text
    if data is not None and data.startswith(b"PAR1") and len(data) > MAX_BYTES:
        data = read_bytes(path)
    if data is None:
        if Path(path).suffix.lower() in (".csv", ".tsv", ".txt", ".parquet"):
            raise CablescaleError(f"There is no {name}. Check the path.")
        return read_events(f"{str(path).rstrip('/')}/events.parquet")
    content = _from_parquet(data, name) if data.startswith(b"PAR1") else decode(data, name)
    try:
        return known_from_text(content) if isinstance(content, str) else known_from_table(content)
    except CablescaleError as error:
        raise CablescaleError(f"Known events {name}: {error}") from error


def _stored_table(data: bytes, path: str | Path, columns: Mapping[str, str]) -> pd.DataFrame:
    name = shown(path)
    try:
        found = _from_csv(data, name, columns) if name.lower().endswith(".csv") else _from_parquet(data, name)
        if absent := [column for column in _ESSENTIAL if column in columns and column not in found]:
            raise ValueError(f"it has no column {absent[0]}")
        return table.conform(found, columns)
    except (ValueError, TypeError) as error:
        raise CablescaleError(
            f"{name} is not as cablescale wrote it: {str(error).splitlines()[0]}. Open the run's folder, or give a "
            "list of your own to Catalog.compare."
        ) from error


def _from_csv(data: bytes, name: str, columns: Mapping[str, str]) -> pd.DataFrame:
    cells = pd.read_csv(io.StringIO(decode(data, name)), dtype=str, keep_default_na=False)
    for column, values in cells.items():
        is_text = columns.get(column, table.TEXT) == table.TEXT
        cells[column] = values.map(table.unquote_formula) if is_text else values.where(values != "")
    return cells


def _from_parquet(data: bytes, name: str) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        stored = pq.ParquetFile(pa.BufferReader(data)).read(use_threads=False)
    except (pa.ArrowException, OSError) as error:
        raise CablescaleError(f"{name} is not a readable Parquet file ({error}). Copy or write it again.") from error
    _check_format((stored.schema.metadata or {}).get(table.FORMAT_KEY, b"1").decode(), name)
    return stored.to_pandas(use_threads=False)


def _check_format(version: object, name: str) -> None:
    if not str(version).isdecimal() or int(str(version)) > table.FORMAT:
        raise CablescaleError(
            f"{name} is in format {version}, and this cablescale reads up to {table.FORMAT}. Upgrade cablescale."
        )
