"""Units of length, time and strain, as archives spell them."""

import re
import unicodedata

from cablescale.errors import CablescaleError

_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3, "cm": 0.01, "mm": 1e-3}
_METRES |= {"ft": 0.3048, "foot": 0.3048, "feet": 0.3048, "mi": 1609.344, "mile": 1609.344, "nmi": 1852.0}
_NANOSECONDS = {
    name: ns
    for names, ns in [
        ("ns nsec nanosecond", 1),
        ("us usec microsecond", 10**3),
        ("ms msec millisecond", 10**6),
        ("s sec second", 10**9),
        ("min minute", 60 * 10**9),
        ("h hr hour", 3600 * 10**9),
        ("d day", 86400 * 10**9),
    ]
    for name in names.split()
}
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "micro": 1e-6, "n": 1e-9, "nano": 1e-9}
_PREFIXES |= {"p": 1e-12, "pico": 1e-12}
_PREFIX = f"(?P<prefix>{'|'.join(_PREFIXES)})"
_PER_SECOND = re.compile(r"(/|per)(s|sec|second)$|[*.]?s(\^|\*\*)?-1$")


def _plain(units: str) -> str:
    """Lower-case ASCII with no spaces. DASCore writes a unit as a quantity, such as "1 m"."""
    text = unicodedata.normalize("NFKC", units).strip().lower().replace("\N{MINUS SIGN}", "-")
    text = text.replace("\N{GREEK SMALL LETTER MU}", "u").replace("\N{GREEK SMALL LETTER EPSILON}", "strain")
    return re.sub(r"^1(\.0)?\s+(?=[a-z])|[\s()\[\]_-](?!1)|\s", "", text)


def metres_per(units: str) -> float:
    name = _plain(units)
    factor = _METRES.get(name) or _METRES.get(name.removesuffix("s"))
    if factor is None:
        raise CablescaleError(
            f"The unit of length {units!r} is not known (m, km and ft are). "
            "Give the lengths in metres with --spacing, --distance-origin and --gauge-length."
        )
    return factor


def nanoseconds_per(units: str) -> int | None:
    name = _plain(units)
    return _NANOSECONDS.get(name) or _NANOSECONDS.get(name.removesuffix("s"))


def interpret_units(units: str) -> tuple[str | None, float | None]:
    """The quantity that data in these units must be, and the factor to SI, each where it can be told."""
    name, per_second = _PER_SECOND.subn("", _plain(units))
    if strain := re.fullmatch(_PREFIX + r"(strains?|m/m|mm-1|e)", name):
        return "strain_rate" if per_second else "strain", _PREFIXES[strain["prefix"]]
    if per_second and name in ("", "1"):
        return "strain_rate", 1.0
    if per_second and (length := re.fullmatch(_PREFIX + r"(m|meters?|metres?)", name)):
        return "velocity", _PREFIXES[length["prefix"]]
    if name.startswith("rad"):
        return "phase_rate" if per_second or "/s" in name else "phase", None
    return "counts" if name in ("count", "counts") and not per_second else None, None
