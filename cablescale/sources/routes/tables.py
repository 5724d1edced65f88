"""Routes from tables of distance or KP, latitude, longitude and depth."""

import re
from collections.abc import Sequence

import numpy as np

from cablescale.errors import CablescaleError
from cablescale.sheet import METRES_PER_UNIT, Sheet, is_blank, read_sheet, stated_unit, words
from cablescale.sources.routes.points import build_route, check_positions
from cablescale.sources.routes.route import Route, leg_lengths

_LATITUDE = {"lat", "latitude"}
_LONGITUDE = {"lon", "long", "lng", "longitude"}
_DISTANCE = {"distance", "dist", "kp", "chainage", "offset", "position"}
_HEIGHT = {"elevation", "elev", "altitude", "alt", "height", "z"}
# A position list has other lengths beside the running distance, and other depths beside that of the water.
_OTHER_MEASURES = {"between", "leg", "segment", "span", "burial", "error", "uncertainty", "accuracy"}
_NO_DATA = (-9999, -99999, -999.25)  # as GIS and well-logging programs write it
_ANGLE_PARTS = (
    {"deg", "degree", "degrees", "d"},
    {"min", "minute", "minutes", "m"},
    {"sec", "second", "seconds"},
    {"dir", "direction", "hem", "hemi", "hemisphere", "ns", "ew"},
)
_PART = r"(\d+(?:[.,]\d*)?|[.,]\d+)"
_ANGLE = re.compile(
    rf"""([NSEW]?)\s*([+-]?)\s*{_PART}(?:[\s°D:-]+{_PART}(?:[\s'M:-]+{_PART})?)?[\s°'"]*([NSEW]?)""", re.IGNORECASE
)


def route_from_table(text: str) -> Route:
    whole = read_sheet(text, _is_header)
    if whole is None:
        raise CablescaleError(
            "no row names the columns. Start the table with, for example: distance_m,latitude,longitude,depth_m"
        )
    north, east = _angle_columns(whole.header, _LATITUDE), _angle_columns(whole.header, _LONGITUDE)
    sheet = whole.where(lambda row: not all(is_blank(row[column]) for column in north + east))
    notes = []
    if skipped := len(whole.rows) - len(sheet.rows):
        notes.append(f"Rows of the route that have no coordinates were left out: {skipped}.")

    labels = [f"line {line}" for line in sheet.lines]
    latitude, longitude = _degrees(sheet, north, "NS"), _degrees(sheet, east, "EW")
    check_positions(latitude, longitude, labels)
    distance_m = _distances(sheet, latitude, longitude, notes)
    return build_route(distance_m, latitude, longitude, _depths(sheet, notes), labels, notes)


def _is_header(cells: Sequence[str]) -> bool:
    north, east = _columns(cells, _LATITUDE), _columns(cells, _LONGITUDE)
    is_prose = len(north + east) < len(cells) / 4 and not _columns(cells, _DISTANCE)
    return bool(north and east) and north != east and not is_prose


def _columns(header: Sequence[str], names: set[str]) -> list[int]:
    named = [set(words(name)) for name in header]
    return [index for index, found in enumerate(named) if found & names and not found & _OTHER_MEASURES]


def _only(header: Sequence[str], columns: list[int]) -> int:
    if len(columns) > 1:
        names = " and ".join(repr(header[column]) for column in columns)
        raise CablescaleError(f"columns {names} seem to hold the same thing. Remove or rename all but one.")
    return columns[0]


def _angle_columns(header: Sequence[str], names: set[str]) -> list[int]:
    """One column, or those of the degrees, minutes, seconds and hemisphere."""
    columns = _columns(header, names)
    parts = [[column for column in columns if part & set(words(header[column]))] for part in _ANGLE_PARTS]
    split = [column for part in parts for column in part]
    if all(len(part) <= 1 for part in parts) and len(parts[0]) == 1 and len(set(split)) == len(split) > 1:
        return split
    decimal = [column for column in columns if {"dd", "decimal", "dec"} & set(words(header[column]))]
    return [_only(header, decimal or columns)]


def _degrees(sheet: Sheet, columns: list[int], hemispheres: str) -> np.ndarray:
    """Decimal degrees, or degrees and minutes (and seconds), with a sign or a hemisphere."""
    negative = {"NS": {"s", "south"}, "EW": {"w", "west"}}[hemispheres]
    named = set(words(sheet.header[columns[0]]))
    counts_backward = bool(named & negative) and not named & {"n", "north", "e", "east"}
    values = np.empty(len(sheet.rows))
    for index, row in enumerate(sheet.rows):
        text = " ".join(row[column] for column in columns).strip()
        value = np.nan if is_blank(text) else _parse_angle(text, hemispheres, counts_backward)
        if value is None:
            example = f"12.5125 or 12° 30.75' {hemispheres[0]}"
            raise CablescaleError(
                f"line {sheet.lines[index]}: {sheet.header[columns[0]]} {text!r} is not a coordinate like {example}."
            )
        values[index] = value
    return values


def _parse_angle(text: str, hemispheres: str, counts_backward: bool) -> float | None:
    if re.fullmatch(r"[+-]?\d+([.,]\d*)?[eE][+-]?\d+", text):
        text = f"{float(text.replace(',', '.')):.12f}"
    match = _ANGLE.fullmatch(text)
    if not match:
        return None
    before, sign, *digits, after = match.groups()
    letter = (before + after).upper()
    parts = [float(part.replace(",", ".")) for part in digits if part]
    if letter not in ("", *hemispheres) or (letter == hemispheres[0] and sign == "-"):
        return None
    if any(part >= 60 for part in parts[1:]) or not all(part.is_integer() for part in parts[:-1]):
        return None
    size = sum(part / 60**place for place, part in enumerate(parts))
    return -size if sign == "-" or letter == hemispheres[1] or (counts_backward and not letter) else size


def _distance_column(header: Sequence[str]) -> int:
    columns = _columns(header, _DISTANCE) or [
        index for index, name in enumerate(header) if " ".join(words(name)) in METRES_PER_UNIT
    ]
    if not columns:
        raise CablescaleError(
            f"none of its columns ({', '.join(header)}) is the distance along the fibre. "
            "Name that one distance_m, distance_km, distance_ft or KP."
        )
    # Slack makes the fibre longer than the cable's path over the ground, so take the measure closest to the fibre's.
    for preferred in ({"fibre", "fiber", "optical"}, {"cable"}, {"distance", "dist"}, {"kp", "chainage"}):
        columns = [column for column in columns if preferred & set(words(header[column]))] or columns
    return _only(header, columns)


def _distances(sheet: Sheet, latitude: np.ndarray, longitude: np.ndarray, notes: list[str]) -> np.ndarray:
    column = _distance_column(sheet.header)
    name, values = sheet.header[column], sheet.numbers(column)
    unit = stated_unit(name)
    if unit is None and np.isfinite(values).all():
        order = np.argsort(values)
        unit = _unit_from_ground(name, float(np.ptp(values)), leg_lengths(latitude[order], longitude[order]).sum())
        notes.append(f"The route's column {name!r} names no unit and was read as {'km' if unit > 1 else 'metres'}.")
    return values * (unit or 1.0)


def _unit_from_ground(name: str, span: float, ground_m: float) -> float:
    """The coordinates tell metres from km beyond doubt, but not feet from metres of coiled fibre."""
    if ground_m < 100:
        return 1000.0 if "kp" in words(name) else 1.0
    if 3.1 < span / ground_m < 4:
        raise CablescaleError(f"column {name!r} could be in feet or in metres. Rename it {name}_ft or {name}_m.")
    return 1000.0 if span < ground_m / 30 else 1.0


def _depths(sheet: Sheet, notes: list[str]) -> np.ndarray:
    depths = _columns(sheet.header, {"depth", "wd"})
    columns = depths or _columns(sheet.header, _HEIGHT)
    if not columns:
        return np.full(len(sheet.rows), np.nan)
    column = _only(sheet.header, columns)
    name, values = sheet.header[column], sheet.numbers(column)
    values = np.where(np.isin(values, _NO_DATA), np.nan, values) * (stated_unit(name) or 1.0)
    if stated_unit(name) is None:
        notes.append(f"The route's column {name!r} names no unit and was read as metres.")
    if depths and np.nansum(np.sign(values)) >= 0:
        return values
    if depths:
        notes.append(f"The route's column {name!r} is mostly negative and was read as height above sea level.")
    return 0.0 - values
