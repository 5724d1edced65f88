"""The times that people and interrogators write in the names of files."""

import posixpath
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

SECOND = 10**9
DAY = 86400 * SECOND
_YEARS = range(1980, 2100)

_YEAR = r"(?<!\d)(?P<Y>(?:19|20)\d\d)"
_DATE = _YEAR + r"[-_./]?(?P<m>[01]\d)[-_./]?(?P<d>[0-3]\d)"
_BETWEEN = r"(?:[-_. T]|__|_T|_UTC_)?"
_HOUR_MINUTE = r"(?P<H>[0-2]\d)[-_.:h]?(?P<M>[0-5]\d)"
_SECONDS = r"[-_.:m]?(?P<S>[0-5]\d)"
# After an underscore or a dash, a number is as likely to be a counter.
_FRACTION = r"(?:[.,](?P<f>\d{1,9}))?(?!\d)"
_ZONE = r"(?P<z> ?\+[01]\d:?[0-5]\d(?!\d)|-[01]\d:[0-5]\d(?![\d:]))?"
_CLOCK = _HOUR_MINUTE + _SECONDS + _FRACTION

_DIRECTIVES = {
    "Y": r"\d{4}",
    "y": r"\d\d",
    "m": r"\d\d",
    "b": r"[A-Za-z]{3}",
    "d": r"\d\d",
    "j": r"\d{3}",
    "H": r"\d\d",
    "M": r"\d\d",
    "S": r"\d\d",
    "f": r"\d{1,9}",
    "z": r"Z|[-+]\d\d:?\d\d",
    "s": r"\d{9,10}",
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


class NameTime(NamedTuple):
    ns: int  # since 1970, or since midnight if there is no date
    step_ns: int  # the value of its last digit
    has_date: bool = True


Reading = Callable[[str], NameTime | None]


def _reading(pattern: str) -> Reading:
    """Reads the first time in a text that is written in this way."""
    compiled = re.compile(pattern)
    return lambda text: next(filter(None, (_time(found.groupdict()) for found in compiled.finditer(text))), None)


def _time(fields: dict[str, str | None]) -> NameTime | None:
    text = {name: value for name, value in fields.items() if value}
    number = {name: int(value) for name, value in text.items() if value.isdecimal()}
    step_ns = next((ns for name, ns in (("S", SECOND), ("s", SECOND), ("M", 60 * SECOND)) if name in text), None)
    step_ns = 10 ** (9 - len(text["f"])) if "f" in text else step_ns or (3600 * SECOND if "H" in text else DAY)
    ns = int(text.get("f", "").ljust(9, "0"))
    if "s" in text:
        return NameTime(number["s"] * SECOND + ns, step_ns)
    year = number.get("Y") or (2000 + number["y"] if "y" in text else None)
    try:
        month = _MONTHS.index(text["b"].lower()) + 1 if "b" in text else number.get("m", 1)
        clock = (number.get(name, 0) for name in "HMS")
        moment = datetime(year or 1970, month, number.get("d", 1), *clock, tzinfo=UTC)  # type: ignore[misc, arg-type]
    except ValueError:
        return None
    if (year and year not in _YEARS) or not 1 <= number.get("j", 1) <= 366:
        return None
    moment += timedelta(days=number.get("j", 1) - 1)
    if zone := re.search(r"([-+])(\d\d):?(\d\d)", text.get("z", "")):
        moment -= int(zone[1] + "1") * timedelta(hours=int(zone[2]), minutes=int(zone[3]))
    return NameTime(round(moment.timestamp()) * SECOND + ns, step_ns, year is not None)


def reading_of(name_format: str) -> Reading:
    """From a pattern in the manner of strftime, which may lie anywhere in the text. `*` stands for anything."""
    pattern = ""
    for token in re.findall(r"(?s)%.?|.", name_format):
        if not token.startswith("%"):
            pattern += ".*?" if token == "*" else re.escape(token)
        elif token[1:] in _DIRECTIVES and f"<{token[1]}>" not in pattern:
            pattern += f"(?P<{token[1]}>{_DIRECTIVES[token[1]]})"
        else:
            known = " ".join(f"%{letter}" for letter in _DIRECTIVES)
            raise ValueError(f"{token!r} is repeated, or is not one of {known}")
    if "(?P<" not in pattern:
        raise ValueError(f"{name_format!r} has no field of time. An example is %Y%m%d_%H%M%S")
    return _reading(rf"(?<!\d){pattern}(?!\d)")


# A date with its year first and a time to the second can be nothing else.
full_time = _reading(_DATE + _BETWEEN + _CLOCK + _ZONE)
_with_milliseconds = _reading(_DATE + _BETWEEN + _HOUR_MINUTE + _SECONDS + r"(?P<f>\d{3}|\d{6})(?!\d)")
_by_day_of_year = _reading(_YEAR + r"[-_.](?P<j>[0-3]\d\d)[-_.T]" + _CLOCK)
_clock_alone = _reading(r"(?<!\d)" + _CLOCK)
_date_alone = _reading(_DATE + r"(?!\d)")


def _clock_and_any_date(path: str) -> NameTime | None:
    """The time of day is in the name. The date may be there too, or in the nearest folder that has one."""
    folder, name = posixpath.split(path)
    clock = _clock_alone(re.sub(_DATE + r"(?!\d)", "", name))
    parts = folder.split("/")
    texts = [name, parts[-1], "/".join(parts[-2:]), "/".join(parts[-3:])]
    date = next(filter(None, map(_date_alone, texts)), None)
    return clock._replace(ns=date.ns + clock.ns) if clock and date else clock and clock._replace(has_date=False)


def _in_name(reading: Reading) -> Reading:
    return lambda path: reading(posixpath.basename(path))


# Each takes a path.
CERTAIN_READINGS = tuple(map(_in_name, (full_time, _with_milliseconds, _by_day_of_year)))
# These could be counters or serial numbers, or each other. They hold only if the files then follow each other.
POSSIBLE_READINGS = (
    _in_name(_reading(r"(?<!\d)(?P<y>\d\d)(?P<m>[01]\d)(?P<d>[0-3]\d)" + _BETWEEN + _CLOCK)),
    _in_name(_reading(_DATE + _BETWEEN + _HOUR_MINUTE + r"(?!\d)")),
    _in_name(_reading(r"(?<!\d)(?P<s>1\d{9})\.?(?P<f>\d{1,9})?(?!\d)")),
    _clock_and_any_date,
)
