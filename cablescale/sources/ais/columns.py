"""Recognise the columns of an AIS table by their names."""

import re
from collections.abc import Sequence

from cablescale.core.files.sheet import words

NEEDED = ("mmsi", "time", "latitude", "longitude")
# Names without spaces or punctuation. The earlier in each list win.
_NAMES = {
    "mmsi": "mmsi mmsinumber mmsino mmsinr mmsiid vesselmmsi shipmmsi sourcemmsi userid ssvid",
    "time": "basedatetime datetime datetimestamp positiontimestamp timestampposition dtpos tspos positiontime "
    "timeposition movementdatetime msgtime messagetime reporttime tagblocktimestamp timestamp time tstamp epoch "
    "unixtime epochtime unixtimestamp timeunix timeepoch receivedat received receivedtime rxtime ts t",
    "date": "date day",
    "latitude": "latitude lat positionlatitude poslat y",
    "longitude": "longitude lon long lng positionlongitude poslon x",
    "geometry": "geometry geom",
    "name": "vesselname shipname name vessel ship",
    "station": "typeofmobile",
}
_UNITS = {"utc", "gmt", "z", "iso", "s", "ms", "sec", "seconds", "deg", "degree", "degrees", "decimal", "dd", "wgs"}
_UNITS |= {"n", "e"}
# Failing those, the only column that has one of these among its words.
_KEY_WORDS = {
    "mmsi": {"mmsi"},
    "time": {"time", "timestamp", "datetime", "epoch", "utc"},
    "latitude": {"latitude", "lat"},
    "longitude": {"longitude", "lon"},
}
_OTHER_TIME = re.compile(r"\b(eta|local|zone|static|lt|[cew]es?t|[ecmp][sd]t|[bijk]st|ae[sd]t)\b")
_OFFSET = re.compile(r"(?i)(utc|gmt) ?[+-] ?0?[1-9]")
_EXAMPLES = {"mmsi": "MMSI", "time": "time (UTC)", "latitude": "latitude", "longitude": "longitude"}
# The columns of Danish files, some years of which have no header.
DANISH_HEADER = ("Timestamp", "Type of mobile", "MMSI", "Latitude", "Longitude", *[""] * 7, "Name")


def find_roles(header: Sequence[str]) -> dict[str, int]:
    """The column that plays each part."""
    worded = [
        [] if _OFFSET.search(name) or _OTHER_TIME.search(" ".join(words(name))) else words(name) for name in header
    ]
    plain = ["".join(word for word in name if word not in _UNITS) for name in worded]
    roles = {}
    for role, names in _NAMES.items():
        found = [plain.index(name) for name in names.split() if name in plain]
        if found:
            roles[role] = found[0]
    for role, keys in _KEY_WORDS.items():
        found = [column for column, name in enumerate(worded) if keys & set(name) and column not in roles.values()]
        if role not in roles and len(found) == 1:
            roles[role] = found[0]
    if "time" not in roles and "date" in roles:
        roles["time"] = roles.pop("date")
    if "latitude" in roles and "longitude" in roles:
        roles.pop("geometry", None)
    return roles


def lacking(roles: dict[str, int]) -> list[str]:
    needed = NEEDED[:2] if "geometry" in roles else NEEDED
    return [role for role in needed if role not in roles]


def header_fault(header: Sequence[str]) -> str:
    """Why a header will not do, and the remedy."""
    missing = " or ".join(_EXAMPLES[role] for role in lacking(find_roles(header)))
    shown = ", ".join(header)[:200]
    return f"has no column for {missing} among: {shown}. Name the columns mmsi, time, latitude and longitude."


def is_known_utc(header: Sequence[str], roles: dict[str, int]) -> bool:
    """The Danish and the MarineCadastre files are documented as UTC."""
    name = words(header[roles["time"]])
    return "station" in roles or "".join(name) == "basedatetime" or bool({"utc", "gmt", "z"} & set(name))
