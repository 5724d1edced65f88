"""Routes from tables of distance or KP, position and depth."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from cablescale.core.files.sheet import METRES_PER_UNIT, Sheet, read_sheet, stated_unit, words
from cablescale.errors import CablescaleError
from cablescale.sources.routes.angles import read_degrees
from cablescale.sources.routes.datums import Positions, from_degrees, from_plane, is_projected
from cablescale.sources.routes.frames import Frame
from cablescale.sources.routes.geodesy import leg_lengths
from cablescale.sources.routes.points import Points, check_positions, check_present, check_ranges
from cablescale.sources.routes.table_frames import frames_of_rows

_LATITUDE = {"lat", "latitude"}
_LONGITUDE = {"lon", "long", "lng", "longitude"}
_NORTHING = ({"northing", "northings"}, {"y"}, {"north"})  # the first set that a column is named from
_EASTING = ({"easting", "eastings"}, {"x"}, {"east"})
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


def points_from_table(text: str, beside: Frame) -> Points:
    """`beside` is the frame of the table's .prj file, if it has one."""
    whole = read_sheet(text, _is_header) or read_sheet(text, _is_plane_header)
    if whole is None:
        raise CablescaleError(
            "no row names the columns. Start the table with, for example: distance_m,latitude,longitude,depth_m"
        )
    on_plane = not _is_header(whole.header)
    if on_plane:
        north = [_only(whole.header, _plane_columns(whole.header, _NORTHING))]
        east = [_only(whole.header, _plane_columns(whole.header, _EASTING))]
    else:
        north = _angle_columns(whole.header, _LATITUDE)
        east = _angle_columns(whole.header, _LONGITUDE)
    located = whole.filled(north + east)
    sheet = whole.where(located)
    skipped = whole.where(~located).rows
    notes = [f"Rows of the route that have no coordinates were left out: {len(skipped)}."] if skipped else []
    footnotes = [" ".join(row) for row in skipped if row[0][:1].isalpha() and not any(row[2:])]

    labels = [f"line {line}" for line in sheet.lines]
    if on_plane:
        y = sheet.numbers(north[0])
        x = sheet.numbers(east[0])
        check_present(x, y, labels, "a coordinate")
    else:
        y = read_degrees(sheet, north, "NS")
        x = read_degrees(sheet, east, "EW")
        check_positions(y, x, labels)
    latitude, longitude = np.empty((2, len(labels)))
    for frame, rows in frames_of_rows(sheet, north + east, [*sheet.remarks, *footnotes], on_plane, beside):
        if on_plane:
            names = [sheet.header[column] for column in east + north]
            positions = _from_x_and_y(x[rows], y[rows], frame, names, [labels[row] for row in rows])
        else:
            positions = from_degrees(y[rows], x[rows], frame)
        latitude[rows] = positions.latitude
        longitude[rows] = positions.longitude
        notes += positions.notes
    distance_m = _distances(sheet, latitude, longitude, notes)
    return Points(distance_m, latitude, longitude, _depths(sheet, notes), labels, notes)


def _from_x_and_y(x: np.ndarray, y: np.ndarray, frame: Frame, names: list[str], labels: list[str]) -> Positions:
    """GIS programs name the columns x and y for degrees too."""
    if is_projected(frame):
        return from_plane(x, y, frame, stated_unit(names[0]) or stated_unit(names[1]))
    if not frame.systems or np.abs(y).max() > 90 or stated_unit(names[0]):
        raise CablescaleError(
            f"it does not say which grid {names[0]!r} and {names[1]!r} are on. Add a first line such as "
            "'CRS: EPSG:32631' or 'CRS: ED50 / UTM zone 31N'. If they are degrees, name them longitude and latitude."
        )
    check_ranges(y, x, labels)
    return from_degrees(y, x, frame)


def _is_header(cells: Sequence[str]) -> bool:
    north = _columns(cells, _LATITUDE)
    east = _columns(cells, _LONGITUDE)
    is_prose = len(north + east) < len(cells) / 4 and not _columns(cells, _DISTANCE)
    return bool(north and east) and north != east and not is_prose


def _is_plane_header(cells: Sequence[str]) -> bool:
    north = _plane_columns(cells, _NORTHING)
    east = _plane_columns(cells, _EASTING)
    is_prose = len(north + east) < len(cells) / 2 and not _columns(cells, _DISTANCE)
    return bool(north and east) and north != east and not is_prose


def _plane_columns(header: Sequence[str], choices: Sequence[set[str]]) -> list[int]:
    return next(filter(None, (_columns(header, names) for names in choices)), [])


def _columns(header: Sequence[str], names: set[str]) -> list[int]:
    return [index for index, name in enumerate(header) if _measures(name) & names]


@lru_cache(maxsize=4096)  # the search for the header asks of each cell many times
def _measures(name: str) -> frozenset[str]:
    found = words(name)
    is_other = found[1:] == ["datum"] or not _OTHER_MEASURES.isdisjoint(found)  # as are 'Depth datum' and 'Lat error'
    return frozenset(() if is_other else found)


def _only(header: Sequence[str], columns: list[int]) -> int:
    if len(columns) > 1:
        names = " and ".join(repr(header[column]) for column in columns)
        raise CablescaleError(f"columns {names} seem to hold the same thing. Remove or rename all but one.")
    return columns[0]


def _angle_columns(header: Sequence[str], names: set[str]) -> list[int]:
    """One column, or those of the degrees, minutes, seconds and hemisphere."""
    columns = _columns(header, names)
    # A list that gives each position on two datums needs no conversion.
    columns = [column for column in columns if re.search(r"(?i)wgs\W?(19)?84", header[column])] or columns
    parts = [[column for column in columns if part & set(words(header[column]))] for part in _ANGLE_PARTS]
    split = [column for part in parts for column in part]
    if all(len(part) <= 1 for part in parts) and len(parts[0]) == 1 and len(set(split)) == len(split) > 1:
        return split
    decimal = [column for column in columns if {"dd", "decimal", "dec"} & set(words(header[column]))]
    return [_only(header, decimal or columns)]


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
    name = sheet.header[column]
    values = sheet.numbers(column)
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
    name = sheet.header[column]
    values = sheet.numbers(column)
    values = np.where(np.isin(values, _NO_DATA), np.nan, values) * (stated_unit(name) or 1.0)
    if stated_unit(name) is None:
        notes.append(f"The route's column {name!r} names no unit and was read as metres.")
    if depths and np.nansum(np.sign(values)) >= 0:
        return values
    if depths:
        notes.append(f"The route's column {name!r} is mostly negative and was read as height above sea level.")
    return 0.0 - values  # -values would turn sea level into -0.0
