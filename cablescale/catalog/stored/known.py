"""Lists of known events, as people keep them: a time for each, and perhaps an end, a place and a cable."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cablescale.catalog.table import NUMBER, TEXT, TIME, conform, unquote_formula
from cablescale.core.files.sheet import METRES_PER_UNIT, Sheet, is_blank, read_sheet, stated_unit, words
from cablescale.errors import CablescaleError

KNOWN_COLUMNS = {"cable": TEXT, "start_time": TIME, "end_time": TIME, "start_m": NUMBER, "end_m": NUMBER}
_TIMES = {
    "start_time": ("start time", "starttime", "start", "time", "datetime", "date time", "timestamp", "origin time"),
    "end_time": ("end time", "endtime", "end"),
    "peak_time": ("peak time",),
}
_PLACES = {
    "start_m": ("start", "start distance", "start kp"),
    "end_m": ("end", "end distance", "end kp"),
    "peak_m": ("peak", "distance", "position", "kp"),
}
_NO_TIME = "it has no column of times. Name one time or start_time, with values like 2024-03-01T12:00:05Z."


def known_from_text(text: str) -> pd.DataFrame:
    sheet = read_sheet(text, lambda cells: bool({"start_time", "peak_time"} & set(_roles(cells))))
    if sheet is None:
        raise CablescaleError(_NO_TIME)
    return _known(sheet)


def known_from_table(table: pd.DataFrame) -> pd.DataFrame:
    """A DataFrame goes through the same checks as a file. Columns that play no part keep their types."""
    table = table.reset_index(drop=not isinstance(table.index, pd.DatetimeIndex))
    header = [str(name) for name in table.columns]
    cells = table.astype(object).where(table.notna(), "").map(_cell)
    known = _known(Sheet(header, cells.to_numpy().tolist(), list(range(1, len(table) + 1))))
    interpreted = {*KNOWN_COLUMNS, *_TIMES, *_PLACES, "kind"}
    return known.assign(**{name: table[name] for name in known if name in table and name not in interpreted})


def _cell(value: object) -> str:
    return f"{value:.17e}" if isinstance(value, float) else str(value)  # with an exponent, never taken for thousands


def _known(sheet: Sheet) -> pd.DataFrame:
    roles = _roles(sheet.header)
    if not {"start_time", "peak_time"} & set(roles):
        raise CablescaleError(_NO_TIME)
    table = pd.DataFrame(index=range(len(sheet.rows)))
    for role, column in roles.items():
        if role in _TIMES:
            table[role] = _times(sheet, column, roles.get("date"))
        elif role in _PLACES:
            table[role] = sheet.numbers(column) * _metres_per_unit(sheet.header[column])
        elif role != "date":
            table[role] = [unquote_formula(cell) for cell in sheet.cells(column)]
    for column, name in enumerate(sheet.header):
        if name and column not in roles.values() and name not in table:
            table[name] = [unquote_formula(cell) for cell in sheet.cells(column)]
    return _with_extents(conform(table, KNOWN_COLUMNS), sheet.lines)


def _with_extents(table: pd.DataFrame, lines: Sequence[int]) -> pd.DataFrame:
    """An event given by one time or one place starts and ends there."""
    start = table["start_time"].fillna(table.get("peak_time", table["start_time"]))
    end = table["end_time"].fillna(start)
    for wrong, problem in ((start.isna(), "has no time"), (end < start, "ends before it starts")):
        if wrong.any():
            raise CablescaleError(f"line {lines[wrong.argmax()]}: the event {problem}. Correct or remove it.")
    low = np.fmin(table["start_m"], table["end_m"])
    high = np.fmax(table["start_m"], table["end_m"])
    peak = table.get("peak_m", np.nan)
    return table.assign(start_time=start, end_time=end, start_m=low.fillna(peak), end_m=high.fillna(peak))


def _roles(header: Sequence[str]) -> dict[str, int]:
    """The column that plays each part. The earlier names in each list win."""
    plain = [" ".join(word for word in words(name) if word not in {*METRES_PER_UNIT, "utc"}) for name in header]
    is_length = [stated_unit(name) is not None for name in header]
    roles = {}
    for role, names in {**_TIMES, **_PLACES, "date": ("date",), "cable": ("cable",), "kind": ("kind",)}.items():
        for name in names:
            # A bare 'start' is a time, and 'start (km)' a place.
            needs_unit = role in _PLACES and name in ("start", "end", "peak")
            found = [
                column
                for column, text in enumerate(plain)
                if text == name and (is_length[column] == needs_unit or (role in _PLACES and not needs_unit))
            ]
            if found:
                roles[role] = found[0]
                break
    if "date" in roles and not {"start_time", "peak_time"} & set(roles):
        roles["start_time"] = roles.pop("date")
    return roles


def _metres_per_unit(name: str) -> float:
    unit = stated_unit(name) or (1000.0 if "kp" in words(name) else None)
    if unit is None:
        raise CablescaleError(f"column {name!r} names no unit. Rename it {name}_m or {name}_km.")
    return unit


def _times(sheet: Sheet, column: int, date_column: int | None) -> pd.Series:
    cells = ["" if is_blank(cell) else cell for cell in sheet.cells(column)]
    if date_column is not None:
        dates = sheet.cells(date_column)
        cells = [f"{day} {cell}" if re.match(r"\d\d?:", cell) else cell for day, cell in zip(dates, cells, strict=True)]
    cells = [re.sub(r"(?<=:\d\d),(?=\d)", ".", cell) for cell in _year_first(cells, sheet, column)]
    for row, cell in enumerate(cells):
        # The parser would fill in today's date, or midnight, without a word.
        if cell and not (re.search(r"(?<![\d:.])\d{4}", cell) and re.search(r"\d:\d\d|\dT\d{4}", cell)):
            raise sheet.refuse(row, column, "needs a full date and a time of day, as in 2024-03-01T12:00:05Z.")
        if re.search(r"\d ?(?!UTC|GMT)[A-Z]{3,4}$|(UTC|GMT) ?[+-]", cell):
            raise sheet.refuse(row, column, "has an ambiguous time zone. Use UTC, or an offset such as +01:00.")
    times = pd.to_datetime(pd.Series(cells, dtype=object), utc=True, format="mixed", errors="coerce")
    for row, (cell, time) in enumerate(zip(cells, times, strict=True)):
        if cell and (pd.isna(time) or not 1678 <= time.year < 2262):
            raise sheet.refuse(row, column, "is not a time. Write it as in 2024-03-01T12:00:05Z.")
    return times


def _year_first(cells: list[str], sheet: Sheet, column: int) -> list[str]:
    """Rewrite 31/01/2024 and 01/31/2024, provided that the column shows which number is the day."""
    dates = {row: re.match(r"(\d\d?)([./-])(\d\d?)\2(\d{4})(.*)", cell) for row, cell in enumerate(cells)}
    found = {row: date for row, date in dates.items() if date}
    day_first = any(int(date[1]) > 12 or date[2] == "." for date in found.values())
    month_first = any(int(date[3]) > 12 for date in found.values())
    cells = list(cells)
    for row, date in found.items():
        if day_first == month_first and int(date[1]) != int(date[3]):
            raise sheet.refuse(row, column, "could have the day or the month first. Write it as in 2024-03-01.")
        day, month = (date[1], date[3]) if day_first else (date[3], date[1])
        cells[row] = f"{date[4]}-{month:0>2}-{day:0>2}{date[5]}"
    return cells
