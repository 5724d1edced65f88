"""The columns of the tables of events, parts and coverage, and how they are stored."""

import functools
import io
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from cablescale.association import kinds

FORMAT = 1
FORMAT_KEY = b"cablescale.format"

TIME = "time"
TEXT = "text"
NUMBER = "number"
INTEGER = "integer"
FLAG = "flag"
COLUMNS = {
    "event_id": TEXT,
    "cable": TEXT,
    "start_time": TIME,
    "end_time": TIME,
    "peak_time": TIME,
    "start_m": NUMBER,
    "end_m": NUMBER,
    "peak_m": NUMBER,
    "score": NUMBER,
    "kind": TEXT,
    "speed_mps": NUMBER,
    "latitude": NUMBER,
    "longitude": NUMBER,
    "depth_m": NUMBER,
    "zone": TEXT,
    "test": TEXT,
    "force_n": NUMBER,
    "cut_short": FLAG,
    "snr_db": NUMBER,
    "low_hz": NUMBER,
    "high_hz": NUMBER,
    "range_m": NUMBER,
    "wave_speed_mps": NUMBER,
    "ground_speed_mps": NUMBER,
    "coherence": NUMBER,
    "vessel_mmsi": INTEGER,
    "vessel_name": TEXT,
    "vessel_distance_m": NUMBER,
    "unidentified": FLAG,
}
# A detection over the threshold that is not its own event: `event_id` took it, or `veto` removed it.
PART_COLUMNS = {
    "event_id": TEXT,
    "veto": TEXT,
    "reason": TEXT,
    "cable": TEXT,
    "start_time": TIME,
    "end_time": TIME,
    "peak_time": TIME,
    "start_m": NUMBER,
    "end_m": NUMBER,
    "peak_m": NUMBER,
    "score": NUMBER,
    "test": TEXT,
    "snr_db": NUMBER,
}
COVERAGE_COLUMNS = {
    "cable": TEXT,
    "start_time": TIME,
    "end_time": TIME,
    "start_m": NUMBER,
    "end_m": NUMBER,
    "reason": TEXT,
}
# The source of an event in one window of time: the nearest place on the fibre, and the slant range from there.
WAVEFRONT_COLUMNS = {
    "event_id": TEXT,
    "time": TIME,
    "along_m": NUMBER,
    "range_m": NUMBER,
    "wave_speed_mps": NUMBER,
    "coherence": NUMBER,
}
# AIS positions near a cable. The rows of one `track` may be joined by straight lines.
TRACK_COLUMNS = {
    "cable": TEXT,
    "track": INTEGER,
    "mmsi": INTEGER,
    "name": TEXT,
    "time": TIME,
    "latitude": NUMBER,
    "longitude": NUMBER,
}
# A vessel over the route. `event_id` is empty if it gave no event; `examined` tells whether it could have.
CROSSING_COLUMNS = {
    "cable": TEXT,
    "mmsi": INTEGER,
    "name": TEXT,
    "time": TIME,
    "along_m": NUMBER,
    "latitude": NUMBER,
    "longitude": NUMBER,
    "ground_speed_mps": NUMBER,
    "examined": FLAG,
    "event_id": TEXT,
}
KINDS = tuple(kind.name for kind in kinds.KINDS)

# A spreadsheet runs a cell that starts like this as a formula. Counting the apostrophes in makes quoting reversible.
_FORMULA = re.compile(r"'*(?:[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def empty(columns: Mapping[str, str]) -> pd.DataFrame:
    return _empty(tuple(columns.items())).copy()


@functools.cache
def _empty(columns: tuple[tuple[str, str], ...]) -> pd.DataFrame:
    return pd.DataFrame({name: _typed(pd.Series(dtype=object), form) for name, form in columns}).reset_index(drop=True)


def empty_events() -> pd.DataFrame:
    return empty(COLUMNS)


def empty_coverage() -> pd.DataFrame:
    return empty(COVERAGE_COLUMNS)


def empty_parts() -> pd.DataFrame:
    return empty(PART_COLUMNS)


def conform(table: pd.DataFrame, columns: Mapping[str, str] = COLUMNS) -> pd.DataFrame:
    """Give a table the standard columns, order and types. Absent columns come out empty and extra ones go last.

    Times may be integer nanoseconds, datetimes or ISO text; without a zone they are UTC.
    """
    table = table.reset_index(drop=True)
    if _conforms(table, columns):
        return table
    standard = pd.DataFrame({name: _column(table, name, form) for name, form in columns.items()})
    extra = [name for name in table.columns if name not in columns]
    return standard.join(table[extra]) if extra else standard


def _conforms(table: pd.DataFrame, columns: Mapping[str, str]) -> bool:
    """Most tables do already, and converting each column again would take a fifth of a small scan."""
    if not table.dtypes.equals(_empty(tuple(columns.items())).dtypes):
        return False
    texts = (table[name] for name, form in columns.items() if form == TEXT)
    return all(pd.api.types.infer_dtype(text) == "string" and not text.hasnans for text in texts)


def _column(table: pd.DataFrame, name: str, form: str) -> ExtensionArray:
    """Converted only where it must be, since pandas takes long over even a short column."""
    if name not in table:
        return _blank(form).array.repeat(len(table))
    values = table[name]
    is_typed = values.dtype == _blank(form).dtype
    if form == TEXT:
        is_typed = is_typed and values.dtype != object and not values.hasnans
    return values.array if is_typed else _typed(values, form).array


@functools.cache
def _blank(form: str) -> pd.Series:
    """One empty cell."""
    return _typed(pd.Series([None], dtype=object), form)


def _typed(values: pd.Series, form: str) -> pd.Series:
    if form == TIME:
        text = not values.empty and pd.api.types.infer_dtype(values) == "string"
        return pd.to_datetime(values, utc=True, format="ISO8601" if text else None).dt.as_unit("ns")
    if form == NUMBER:
        return values.astype("float64")
    if form == INTEGER:
        return pd.to_numeric(values).astype("Int64")
    if form == FLAG:
        return values.isin([True, "True", "TRUE", "true"])
    return values.astype(object).where(values.notna(), "").astype(str)


def nanoseconds(times: pd.Series) -> np.ndarray:
    """A conformed time column as int64 nanoseconds since 1970."""
    return times.to_numpy(dtype="datetime64[ns]").view(np.int64)


def iso_times(times: pd.Series) -> np.ndarray:
    """ISO 8601 text in UTC, to the microsecond unless that would lose digits."""
    known = times.notna().to_numpy()
    stamps = nanoseconds(times)
    fine = (stamps[known] % 1000).any()
    text = np.datetime_as_string(stamps.view("datetime64[ns]"), unit="ns" if fine else "us", timezone="UTC")
    return np.where(known, text, "")


def plain_records(table: pd.DataFrame) -> list[dict]:
    """Rows of plain Python values: times as ISO text, and None for what is unknown."""
    plain = _with_iso_times(table).replace([np.inf, -np.inf], np.nan).astype(object)
    return plain.where(plain.notna(), None).to_dict("records")


def _with_iso_times(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy()
    for name in table.select_dtypes("datetimetz").columns:
        table[name] = iso_times(table[name])
    return table


def to_parquet_bytes(events: pd.DataFrame) -> bytes:
    return parquet_bytes(events, COLUMNS)


def parts_parquet_bytes(parts: pd.DataFrame) -> bytes:
    return parquet_bytes(parts, PART_COLUMNS)


def parquet_bytes(table: pd.DataFrame, columns: Mapping[str, str]) -> bytes:
    import pyarrow as pa
    import pyarrow.parquet as pq

    types = {
        TIME: pa.timestamp("ns", "UTC"),
        TEXT: pa.string(),
        NUMBER: pa.float64(),
        INTEGER: pa.int64(),
        FLAG: pa.bool_(),
    }
    arrays = {
        name: pa.array(values, types.get(columns.get(name, "")), from_pandas=True)
        for name, values in conform(table, columns).items()
    }
    buffer = io.BytesIO()
    pq.write_table(pa.table(arrays, metadata={FORMAT_KEY: str(FORMAT)}), buffer, compression="zstd")
    return buffer.getvalue()


def to_csv_bytes(events: pd.DataFrame) -> bytes:
    return csv_bytes(conform(events))


def coverage_csv_bytes(coverage: pd.DataFrame) -> bytes:
    return csv_bytes(conform(coverage, COVERAGE_COLUMNS))


def csv_bytes(table: pd.DataFrame) -> bytes:
    cells = {
        quote_formula(name): values if pd.api.types.is_numeric_dtype(values) else values.map(quote_formula)
        for name, values in _with_iso_times(table).items()
    }
    return pd.DataFrame(cells).to_csv(index=False, lineterminator="\r\n").encode(errors="replace")


def quote_formula(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def unquote_formula(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
