"""Find the coordinate reference systems that a text names, as surveyors and GIS programs write them.

Names must match EPSG's but for case, punctuation and the century. PROJ's own search takes the nearest name, and so
reads 'GRS80' as ETRS89.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from pyproj.database import query_crs_info
from pyproj.enums import PJType

from cablescale.errors import CablescaleError

WGS_84 = "EPSG:4326"
_LONGEST_NAME = 16  # in words and numbers
_LONGEST_DECLARATION = 1000  # in characters
_TOKEN = re.compile(r"[A-Z]+|\d+|[^\W\d_A-Z]+")  # a name in another script is unknown, not absent
_SPELLINGS = {  # without punctuation, 'of' and 'datum'
    "WORLD GEODETIC SYSTEM": "WGS",
    "NORTH AMERICAN": "NAD",
    "EUROPEAN TERRESTRIAL REFERENCE SYSTEM": "ETRS",
    "EUREF": "ETRS",
    "EUROPEAN 1950": "ED 50",
    "ORDNANCE SURVEY GREAT BRITAIN": "OSGB",
    "AUSTRALIAN GEODETIC": "AGD",
    "GEOCENTRIC AUSTRALIA": "GDA",
    "JAPANESE GEODETIC": "JGD",
    "NEW ZEALAND GEODETIC": "NZGD",
    "SOUTH AMERICAN": "SAD",
    "CRS 84": "WGS 84",
    "CRS 83": "NAD 83",
    "CRS 27": "NAD 27",
}
_SPELLING = re.compile(rf"\b({'|'.join(_SPELLINGS)})\b")
# Words that say nothing of the horizontal datum, among them the usual vertical ones.
_NEUTRAL = re.compile(
    "UTM|UNIVERSAL|TRANSVERSE|MERCATOR|ZONE|GRID|GCS|URN|OGC|DEF|CRS|GEOGRAPHIC(AL)?|GEODETIC|HORIZONTAL|COORDINATES?|SYSTEM|PROJECTION|"
    "LAT(ITUDE)?|LON(G|GITUDE)?|DECIMAL|DEGREES?|DD|M|METERS?|METRES?|IN|AND|GPS|UNKNOWN|UNSPECIFIED|NONE|NULL|NAN?|N|A|"
    "MSL|CD|MLLW|ODN|MEAN|SEA|LEVEL|LOWEST|ASTRONOMICAL|TIDE|CHART"
)
_DEFINITION = re.compile(r"\s*(\+proj=|[A-Z]+(CS|CRS)\s*\[)")  # a PROJ string, or well-known text
_CODE = re.compile(r"(?<![A-Z])(EPSG|ESRI|SRID)(?:[:/][\d.]*[:/]|[\W_]{0,4}(?:CODE\W{0,4})?)(\d{4,6})(?!\d)")
# E, M and X after a space are more likely an axis or a unit than a latitude band.
_ZONE_NAME = r"(\d\d?)(?:[\W_]{0,3}(NORTH|SOUTH)(?:ERN)?(?: HEMISPHERE)?|( ?[CDF-HJ-LNP-W]|[EMX]))(?![A-Z\d])"
_UTM_ZONE = re.compile(rf"(?:UTM|UNIVERSAL TRANSVERSE MERCATOR)[\W_]{{0,4}}(?:Z(?:ONE)?[\W_]{{0,3}})?{_ZONE_NAME}")
_ANY_ZONE = re.compile(rf"(?<![\d.]){_ZONE_NAME}")


class UtmZone(NamedTuple):
    """Of UTM."""

    number: int
    south: bool


@dataclass(frozen=True)
class Frame:
    """What a file says of its coordinates. It may say nothing, or several things."""

    text: str = ""  # for messages
    systems: tuple[str, ...] = ()  # each as pyproj takes it
    zones: tuple[UtmZone, ...] = ()

    def completed_by(self, other: "Frame") -> "Frame":
        """A datum from one place and a zone from another make one frame."""
        systems = () if self.systems else other.systems
        zones = () if self.zones else other.zones
        return joined([self, Frame(other.text, systems, zones)])


def joined(frames: Iterable[Frame]) -> Frame:
    telling = [frame for frame in frames if frame.systems or frame.zones]
    return Frame(
        "; ".join(dict.fromkeys(frame.text for frame in telling)),
        tuple(dict.fromkeys(system for frame in telling for system in frame.systems)),
        tuple(dict.fromkeys(zone for frame in telling for zone in frame.zones)),
    )


def declared_frame(text: str) -> Frame:
    """From a field whose purpose is to name the frame, so that a name we do not know is refused."""
    text = text.strip()
    if _DEFINITION.match(text):
        return Frame(text[:60], (text,))
    if re.fullmatch(r"\d{4,5}", text):
        return Frame(text, (f"EPSG:{text}",))
    if len(text) > _LONGEST_DECLARATION:
        raise unknown_datum(text)
    frame, understood = _search(text, _ANY_ZONE, plain_words=True)
    if not understood:  # so a zone may be that of another grid, as in 'Gauss-Kruger zone 7N'
        frame = mentioned_frame(text, plain_words=True)
        if not frame.systems:
            raise unknown_datum(text)
    return frame


def mentioned_frame(text: str, *, plain_words: bool = False) -> Frame:
    """From a title or a column's name. Many datums are named for a place, and those count only with `plain_words`."""
    return _search(text, _UTM_ZONE, plain_words)[0]


def unknown_datum(text: str) -> CablescaleError:
    return CablescaleError(
        f"{text[:80]!r} names no datum that is known, and an old one can lie hundreds of metres from WGS 84. "
        "Give its EPSG code, as in EPSG:4230, or write WGS 84 if that is what it is."
    )


def _search(text: str, zone_pattern: re.Pattern[str], plain_words: bool) -> tuple[Frame, bool]:
    """The frame, and whether every word was understood."""
    capitals = text.upper()
    systems = [f"{'ESRI' if authority == 'ESRI' else 'EPSG'}:{code}" for authority, code in _CODE.findall(capitals)]
    capitals = _CODE.sub(" ", capitals)
    zones = [_zone(int(number), word or letter.strip()) for number, word, letter in zone_pattern.findall(capitals)]
    tokens = _tokens(zone_pattern.sub(" ", capitals))
    understood = True
    start = 0
    while start < len(tokens):
        length = 1
        if not (_NEUTRAL.fullmatch(tokens[start]) or tokens[start].isdecimal()):
            if found := _longest_name(tokens[start : start + _LONGEST_NAME], plain_words):
                system, length = found
                systems.append(system)
            else:
                understood = False
        start += length
    zones = [zone for zone in zones if 1 <= zone.number <= 60]
    return Frame(text.strip()[:80], tuple(dict.fromkeys(systems)), tuple(dict.fromkeys(zones))), understood


def _zone(number: int, side: str) -> UtmZone:
    """S means south, as in EPSG's names; the other letters are latitude bands, which are southern before N."""
    return UtmZone(number, side in ("S", "SOUTH") or side < "N")


def _longest_name(tokens: list[str], plain_words: bool) -> tuple[str, int] | None:
    """The system whose name starts the tokens, and how many of them it takes."""
    if tokens == ["WGS", "84"]:  # the usual case needs no database
        return WGS_84, 2
    for length in range(len(tokens), 0, -1):
        name = _names().get("".join(tokens[:length]))
        if name and (plain_words or name.is_distinctive):
            return name.system, length
    return None


class _Name(NamedTuple):
    system: str
    is_distinctive: bool  # as 'ED50' and 'Pulkovo 1942' are, and 'Tokyo' and 'Point 58' are not


@cache
def _names() -> dict[str, _Name]:
    """EPSG's systems by name, and by the name of the grid alone where only one datum has it."""
    entries = query_crs_info("EPSG", [PJType.GEOGRAPHIC_2D_CRS, PJType.PROJECTED_CRS])
    grids = Counter(entry.name.partition(" / ")[2] for entry in entries)
    names: dict[str, _Name] = {}
    for entry in entries:
        grid = entry.name.partition(" / ")[2]
        if grids[grid] == 1 and " " in grid and "zone" not in grid:
            names.setdefault("".join(_tokens(grid)), _Name(f"EPSG:{entry.code}", False))
        is_distinctive = bool(re.search(r"[A-Z]{2}.*\d|[a-z]\d|\d{4}|[A-Z]{4}| / ", entry.name))
        names["".join(_tokens(entry.name))] = _Name(f"EPSG:{entry.code}", is_distinctive)
    return names


def _tokens(text: str) -> list[str]:
    found = [token for token in _TOKEN.findall(text.upper()) if token not in ("OF", "DATUM")]
    spelt = _SPELLING.sub(lambda match: _SPELLINGS[match[0]], " ".join(found)).split()
    return [token[2:] if len(token) == 4 and token.startswith("19") else token for token in spelt]
