"""Latitudes and longitudes as tables write them: decimal, or in degrees, minutes and seconds."""

import re

import numpy as np

from cablescale.core.files.sheet import Sheet, is_blank, shapes, words
from cablescale.errors import CablescaleError

_LONGEST_ANGLE = 100  # characters; the pattern's time grows faster than its text
_DECIMAL = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d+)?")
_PART = r"\d+(?:\.\d*)?|\.\d+"
_ANGLE = re.compile(
    rf"""(?P<before>[NSEW]?) \s* (?P<sign>[+-]?) \s*
    (?P<degrees>{_PART}) (?: [\s°D:-]+ (?P<minutes>{_PART}) (?: [\s'M:-]+ (?P<seconds>{_PART}) )? )?
    [\s°'"]* (?P<after>[NSEW]?)""",
    re.IGNORECASE | re.VERBOSE,
)


def read_degrees(sheet: Sheet, columns: list[int], hemispheres: str) -> np.ndarray:
    """Decimal degrees, or degrees and minutes (and seconds), with a sign or a hemisphere."""
    negative = {"NS": {"s", "south"}, "EW": {"w", "west"}}[hemispheres]
    named = set(words(sheet.header[columns[0]]))
    counts_backward = bool(named & negative) and not named & {"n", "north", "e", "east"}
    texts = [" ".join(cells).strip() for cells in zip(*map(sheet.cells, columns), strict=True)]
    rows_of: dict[str, list[int]] = {}
    for row, shape in enumerate(shapes(texts)):
        rows_of.setdefault(shape, []).append(row)
    values = np.full(len(texts), np.nan)
    wrong = np.zeros(len(texts), bool)
    for shape, rows in rows_of.items():
        if not is_blank(shape):
            values[rows] = _parse_angles([texts[row].replace(",", ".") for row in rows], hemispheres, counts_backward)
            wrong[rows] = np.isnan(values[rows])
    if wrong.any():
        row = int(wrong.argmax())
        example = f"12.5125 or 12° 30.75' {hemispheres[0]}"
        raise CablescaleError(
            f"line {sheet.lines[row]}: {sheet.header[columns[0]]} {texts[row]!r} is not a coordinate like {example}."
        )
    return values


def _parse_angles(texts: list[str], hemispheres: str, counts_backward: bool) -> np.ndarray:
    """Texts that differ only in their digits, so that the first shows where the parts lie. NaN if they are no angle."""
    if _DECIMAL.fullmatch(texts[0]):
        values = np.array(list(map(float, texts)))
        return -np.abs(values) if counts_backward else values
    nothing = np.full(len(texts), np.nan)
    match = _ANGLE.fullmatch(texts[0]) if len(texts[0]) <= _LONGEST_ANGLE else None
    if not match:
        return nothing
    letter = (match["before"] + match["after"]).upper()
    if letter not in ("", *hemispheres) or (letter == hemispheres[0] and match["sign"] == "-"):
        return nothing
    spans = [match.span(part) for part in ("degrees", "minutes", "seconds") if match[part]]
    parts = np.array([[float(text[start:stop]) for text in texts] for start, stop in spans])
    valid = (parts[1:] < 60).all(axis=0) & (parts[:-1] % 1 == 0).all(axis=0)
    size = np.where(valid, sum(part / 60**place for place, part in enumerate(parts)), np.nan)
    is_negative = match["sign"] == "-" or letter == hemispheres[1] or (counts_backward and not letter)
    return -size if is_negative else size
