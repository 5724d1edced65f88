"""Turns stored time stamps into integer nanoseconds, a window at a time."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from cablescale.archive.metadata.attributes import Attributes, simple_name
from cablescale.archive.metadata.units import nanoseconds_per
from cablescale.archive.metadata.variables import Variable, packing_of
from cablescale.errors import CablescaleError

NO_TIME = np.iinfo(np.int64).min
_LIMIT_NS = 9.2e18
_REFERENCE = re.compile(
    r"(\d{1,4})-(\d\d?)-(\d\d?)(?:[ T]+(\d\d?)(?::(\d\d?)(?::(\d\d?)(?:\.(\d*))?)?)?)?"
    r"\s*(?:Z|UTC|GMT|(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)


@dataclass(frozen=True)
class Clock:
    """time = origin + stamp * unit. Without an origin, stamps count from the start of the recording."""

    unit_ns: int
    origin_ns: int | None
    whole_step: int = 0  # the first step, where stamps are integers in CF units

    def decode(self, stamps: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Nanoseconds, or NO_TIME. Integer arithmetic keeps every digit."""
        if not valid.all():
            stamps = np.where(valid, stamps, stamps[valid.argmax()] if valid.any() else 0)
        stamps = stamps.astype(np.float64 if stamps.dtype.kind == "f" else np.int64, copy=False)
        unit_ns = self.units_of(stamps)
        origin_ns = self.origin_ns or 0
        valid = valid & (np.abs(stamps * np.float64(1) * unit_ns + float(origin_ns)) < _LIMIT_NS)
        with np.errstate(invalid="ignore", over="ignore"):
            whole = stamps.astype(np.int64, copy=False)
            ns = whole * unit_ns + np.int64((origin_ns + 2**63) % 2**64 - 2**63)  # an ancient origin wraps, and back
            if stamps.dtype.kind == "f":
                ns += np.rint((stamps - whole) * unit_ns).astype(np.int64)
        return np.where(valid, ns, NO_TIME)

    def units_of(self, stamps: np.ndarray) -> np.ndarray | int:
        """xarray appends times that need a finer unit in that unit, and leaves the `units` attribute as it was.

        Such stamps are known by their step: exactly a thousand, million or billion times the first.
        """
        if not self.whole_step or int(stamps.max()) - int(stamps.min()) < 1000 * self.whole_step:
            return self.unit_ns
        steps = np.diff(stamps)
        units = np.full(len(stamps), self.unit_ns)
        for factor in (factor for factor in (10**3, 10**6, 10**9) if self.unit_ns % factor == 0):
            finer = steps == self.whole_step * factor
            triples = np.flatnonzero(finer[:-1] & finer[1:])
            for position in range(3):
                units[triples + position] = self.unit_ns // factor
        return units if (units != self.unit_ns).any() else self.unit_ns


def numbers_and_validity(variable: Variable, stored: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The stamps as plain numbers, and which of them were really written. `first` is the index of `stored[0]`."""
    if stored.dtype.kind in "Mm":
        stored = stored.astype(f"{stored.dtype.kind}8[ns]").view(np.int64)
    valid = np.isfinite(stored) if stored.dtype.kind == "f" else stored != NO_TIME
    packing = packing_of(variable.attrs, variable.fill)
    for marker in packing.missing:
        valid &= stored != marker
    zero = stored == 0
    if zero.any():  # Unwritten stamps read as 0. A true 0 comes first or after negative stamps, and only once.
        follows_negative = np.concatenate([[first == 0], stored[:-1] < 0])
        valid &= ~zero | (follows_negative & ~np.append(zero[1:], False))
    scaled = (packing.scale, packing.offset) != (1, 0)
    return stored * packing.scale + packing.offset if scaled else stored, valid


def find_clock(variable: Variable, sample: np.ndarray, assumptions: list[str]) -> Clock | None:
    """How to read a coordinate, given its first valid stamps. None if it only numbers the samples."""
    if variable.dtype.kind in "Mm":
        return Clock(1, 0 if variable.dtype.kind == "M" else None)
    unit, _, reference = variable.units.partition(" since ")
    unit_ns = nanoseconds_per(unit)
    if reference:
        if unit_ns is None:
            raise CablescaleError(f"the time units {variable.units!r} are not understood")
        steps = np.diff(sample[:3]) if sample.dtype.kind in "iu" else np.empty(0)
        whole_step = max(0, int(steps[0])) if len(steps) == 2 and steps[0] == steps[1] else 0
        return Clock(unit_ns, _reference_ns(reference, Attributes(variable.attrs).text("calendar")), whole_step)
    if simple_name(variable.name) == "rawdatatime":  # PRODML defines it as microseconds since 1970
        return Clock(unit_ns or 1000, 0)
    size = abs(float(sample[0]))
    if unit_ns is not None:
        return Clock(unit_ns, 0 if size * unit_ns > 3e17 else None)
    for name in ("nanoseconds", "microseconds", "milliseconds", "seconds"):
        if size * (unit_ns := nanoseconds_per(name) or 1) > 3e17:  # only one unit puts it between 1980 and 2262
            assumptions.append(f"The coordinate {variable.name!r} has no units: {name} since 1970 are assumed.")
            return Clock(unit_ns, 0)
    if (sample == np.round(sample)).all():
        return None
    assumptions.append(f"The coordinate {variable.name!r} has no units: seconds are assumed.")
    return Clock(10**9, None)


def _reference_ns(reference: str, calendar: str) -> int:
    found = _REFERENCE.fullmatch(reference.strip())
    if not found:
        raise CablescaleError(f"the reference time {reference!r} is not understood")
    year, month, day, hour, minute, second = (int(part or 0) for part in found.groups()[:6])
    calendar = calendar.lower() or "standard"
    if calendar != "proleptic_gregorian" and (calendar not in ("standard", "gregorian") or year < 1583):
        raise CablescaleError(f"times since {reference} in the {calendar} calendar are not UTC dates")
    zone = timedelta(hours=int(found["hours"] or 0), minutes=int(found["minutes"] or 0))
    try:
        since_1970 = datetime(year, month, day, hour, minute, second) - datetime(1970, 1, 1)
    except ValueError:
        raise CablescaleError(f"the reference time {reference!r} is not a date") from None
    since_1970 += zone if found["sign"] == "-" else -zone
    return since_1970 // timedelta(seconds=1) * 10**9 + int((found[7] or "")[:9].ljust(9, "0"))
