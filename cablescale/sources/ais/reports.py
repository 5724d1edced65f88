"""From a file of any form to position reports. Each row that is left out is counted, by its cause."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cablescale.sources.ais.cells import as_numbers, as_text, is_empty, matching, point_coordinates
from cablescale.sources.ais.columns import header_fault, lacking
from cablescale.sources.ais.files import Damaged, Member, NotAis
from cablescale.sources.ais.nmea import NAME_ONLY, SENTENCE, nmea_table
from cablescale.sources.ais.rows import Cells, FileLog, Table
from cablescale.sources.ais.tables import csv_table, find_layout, parquet_table
from cablescale.sources.ais.times import DateOrder, TimeReader

BLOCK_BYTES = 8 << 20
REPORT = np.dtype([("mmsi", "i4"), ("time_s", "f8"), ("latitude", "f8"), ("longitude", "f8")])
NO_MMSI = "no valid MMSI"
NO_TIME = "no readable time"
NO_POSITION = "a position that is not available"
BAD_POSITION = "an impossible position"
# By ITU-R M.585, in which the three digits of a country run from 201 to 775.
_OTHER_STATION_MMSIS = (
    (2_010_000, 7_759_999),  # coast stations
    (111_201_000, 111_775_999),  # search and rescue aircraft
    (970_000_000, 974_999_999),  # distress beacons
    (992_010_000, 997_759_999),  # aids to navigation
)
_OTHER_STATIONS = r"(?i)base station|aton|\bsar\b|search and rescue|man overboard|emergency"


class Batch(NamedTuple):
    reports: np.ndarray  # of REPORT, from vessels
    received: np.ndarray  # of REPORT, from stations of any kind: each shows that a receiver was working
    names: list[tuple[int, str, int]]  # MMSI, name, and the rows that gave it


def read_batches(
    member: Member,
    log: FileLog,
    window_s: tuple[float, float],
    orders: dict[tuple[str, ...], DateOrder],
    block_bytes: int = BLOCK_BYTES,
) -> Iterator[Batch]:
    """A damaged file ends early, and `log` says so. `orders` holds what is known of the dates under each header."""
    try:
        table = _open_table(member, log, block_bytes)
        if table.is_day_first:
            order = DateOrder(day_first=True, is_certain=True)
        else:
            order = orders.setdefault(table.header, DateOrder())
        times = TimeReader(window_s, order)
        for cells in table.batches:
            batch = _screen(cells, times, log)
            log.assumed_utc = times.saw_no_zone and not table.is_utc
            yield batch
    except Damaged as error:
        log.damage = str(error)


def _open_table(member: Member, log: FileLog, block_bytes: int) -> Table:
    if member.magic.startswith(b"PAR1"):
        return parquet_table(member, log, block_bytes)
    blocks = member.blocks(block_bytes)
    first = next(blocks, b"")
    layout = find_layout(first)
    if layout and not lacking(layout.roles):
        return csv_table(layout, first, blocks, log)
    if SENTENCE.search(first):
        return nmea_table(itertools.chain([first], blocks), log)
    if layout:
        raise NotAis(f"AIS {member.name} {header_fault(layout.header)}")
    raise NotAis(
        f"AIS {member.name} {'has no header that is known' if first.strip() else 'is empty'}. Give CSV or Parquet "
        "with the columns mmsi, time, latitude and longitude, or NMEA sentences with their times."
    )


def _screen(cells: Cells, times: TimeReader, log: FileLog) -> Batch:
    if "geometry" in cells:
        cells["latitude"], cells["longitude"] = point_coordinates(cells["geometry"])
    mmsi = _mmsi_numbers(cells["mmsi"])
    time_s = times.read(cells["time"], cells.get("date"))
    latitude = as_numbers(cells["latitude"])
    longitude = as_numbers(cells["longitude"])

    has_mmsi = (mmsi >= 1) & (mmsi < 1e9) & (mmsi == np.floor(mmsi))
    has_time = np.isfinite(time_s)
    is_unavailable = (latitude == 91) | (longitude == 181) | ((latitude == 0) & (longitude == 0))
    is_unavailable |= is_empty(cells["latitude"], latitude) | is_empty(cells["longitude"], longitude)
    is_possible = (np.abs(latitude) <= 90) & (longitude >= -180) & (longitude <= 360)
    is_other = _is_station(cells, _OTHER_STATIONS)
    for low, high in _OTHER_STATION_MMSIS:
        is_other |= (mmsi >= low) & (mmsi <= high)
    log.other_stations += int(is_other.sum())

    is_blank = is_empty(cells["mmsi"], mmsi) & is_empty(cells["time"], time_s) & is_unavailable
    good = ~(is_other | is_blank | _is_station(cells, NAME_ONLY))
    checks: tuple[tuple[str, np.ndarray, list[str]], ...] = (
        (NO_MMSI, has_mmsi, ["mmsi"]),
        (NO_TIME, has_time, ["time"]),
        (NO_POSITION, ~is_unavailable, []),
        (BAD_POSITION, is_possible, ["latitude", "longitude"]),
    )
    for fault, passes, shown in checks:
        if len(failed := np.flatnonzero(good & ~passes)):
            example = " ".join(as_text(cells[role].take(failed[:1]))[0].as_py() for role in shown)
            log.reject(fault, example, len(failed))
        good &= passes
    log.positions += int(good.sum())

    rows = np.empty(len(mmsi), REPORT)
    rows["mmsi"] = np.where(has_mmsi, mmsi, 0)
    rows["time_s"] = time_s
    rows["latitude"] = latitude
    rows["longitude"] = np.where(longitude > 180, longitude - 360, longitude)
    received = has_mmsi & has_time & is_possible & ~is_unavailable
    return Batch(rows[good], rows[received], _names(rows["mmsi"], cells["name"]) if "name" in cells else [])


def _mmsi_numbers(cells: pa.Array) -> np.ndarray:
    """A spreadsheet may have grouped the digits in thousands."""
    mmsi = as_numbers(cells).copy()
    unread = np.isnan(mmsi)
    ungrouped = pc.replace_substring_regex(as_text(cells.filter(unread)), r"^(\d+)\D(\d{3})\D(\d{3})$", r"\1\2\3")
    mmsi[unread] = as_numbers(ungrouped)
    return mmsi


def _is_station(cells: Cells, pattern: str) -> np.ndarray:
    if "station" not in cells:
        return np.zeros(len(cells["mmsi"]), bool)
    encoded = as_text(cells["station"]).dictionary_encode()
    return matching(encoded.dictionary, pattern)[encoded.indices.to_numpy()]


def _names(mmsi: np.ndarray, names: pa.Array) -> list[tuple[int, str, int]]:
    encoded = as_text(names).dictionary_encode()
    # One integer holds the MMSI and the name's index, since unique is slow on rows.
    packed = (mmsi.astype(np.int64) << 32) | encoded.indices.to_numpy()
    pairs, counts = np.unique(packed, return_counts=True)
    texts = encoded.dictionary.take(pairs & 0xFFFFFFFF).to_pylist()
    return list(zip((pairs >> 32).tolist(), texts, counts.tolist(), strict=True))
