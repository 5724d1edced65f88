"""The tables that a run keeps beside its events: wavefront fits, vessel tracks and crossings."""

from collections.abc import Mapping
from typing import Any, BinaryIO, NamedTuple

import pandas as pd

from cablescale.catalog import table
from cablescale.catalog.stored.loading import read_table

_LONGEST_HEADER = 4096


class SideTable(NamedTuple):
    name: str  # of its attribute in a catalog, and of its count in run.json
    file: str
    columns: Mapping[str, str]
    needs_ais: bool

    def to_bytes(self, rows: pd.DataFrame) -> bytes:
        """A Parquet file carries its format's version. That of a CSV file is the one in run.json."""
        if self.file.endswith(".csv"):
            return table.csv_bytes(table.conform(rows, self.columns))
        return table.parquet_bytes(rows, self.columns)

    def read(self, folder: str, run: Mapping[str, Any]) -> pd.DataFrame:
        """Empty unless this run wrote it: a file of that name may be a user's, or left by a later release."""
        return read_table(f"{folder}/{self.file}", self.columns) if self.name in run else table.empty(self.columns)

    def is_ours(self, file: BinaryIO) -> bool:
        """Only the header is read, since a user's own tracks may be gigabytes."""
        if self.file.endswith(".csv"):
            return file.readline(_LONGEST_HEADER).strip() == ",".join(self.columns).encode()
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            schema = pq.read_schema(file)
        except (pa.ArrowException, OSError):
            return False
        return table.FORMAT_KEY in (schema.metadata or {}) and set(self.columns) <= set(schema.names)


SIDE_TABLES = (
    SideTable("wavefronts", "wavefronts.parquet", table.WAVEFRONT_COLUMNS, needs_ais=False),
    SideTable("tracks", "tracks.parquet", table.TRACK_COLUMNS, needs_ais=True),
    SideTable("crossings", "crossings.csv", table.CROSSING_COLUMNS, needs_ais=True),
)
