"""Read a table as spreadsheets save it: any separator, title rows, blank rows, either decimal mark."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress, islice

import numpy as np

from cablescale.core.files.textfile import MAX_CELLS, MAX_COLUMNS, MAX_LINE, MAX_ROWS
from cablescale.errors import CablescaleError

_SEPARATORS = ",;\t| "
_MOST_TITLE_ROWS = 100
_BLANKS = {"", "-", "--", "\u2013", "\u2014", "?", "n/a", "#n/a", "na", "nan", "nat", "null", "none", "\\n"}
_METRES_IN = {
    1.0: ("m", "meter", "meters", "metre", "metres"),
    1000.0: ("km", "kilometer", "kilometers", "kilometre", "kilometres"),
    0.3048: ("ft", "foot", "feet"),
    1609.344: ("mi", "mile", "miles"),
    1852.0: ("nm", "nmi"),
    1.8288: ("fathom", "fathoms"),
}
METRES_PER_UNIT = {name: metres for metres, names in _METRES_IN.items() for name in names}
_UNIT_WORDS = {*METRES_PER_UNIT, "deg", "degree", "degrees", "dd", "min", "sec", "utc", "s", "n", "e", "w"}
_LOOKALIKES = str.maketrans("\u2212\u2013\u2018\u2019\u2032\u201c\u201d", "--'''\"\"", "\u200b\u200e\u200f\ufeff")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_DIGITS_TO_ONE = str.maketrans("023456789\1", "1111111110")
_DECIMAL_POINT_ONLY = {
    ".": str.maketrans("", "", " ',"),
    ",": str.maketrans(",", ".", " '."),
}


def words(name: object) -> list[str]:
    """The words of a column name in lower case, however it is punctuated: 'DistanceM' and 'distance (m)' agree."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|[A-Z]$)", " ", str(name)).lower())


def stated_unit(name: object) -> float | None:
    """Metres in the unit of length that a name mentions, if it does."""
    if "nautical" in words(name):
        return METRES_PER_UNIT["nmi"]
    return next((METRES_PER_UNIT[word] for word in reversed(words(name)) if word in METRES_PER_UNIT), None)


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def shapes(cells: Sequence[str]) -> list[str]:
    """The cells with 1 for every digit but a leading zero. A long column has few shapes, and each is judged once."""
    text = "\0" + "\0".join(cells)
    for start in ("\0", "\0-", "\0+"):
        text = text.replace(start + "0", start + "\1")
    found = text.translate(_DIGITS_TO_ONE).split("\0")[1:]
    return found if len(found) == len(cells) else list(cells)


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    rows: list[list[str]]  # each as long as the header
    lines: list[int]  # where each row stands in the file
    remarks: Sequence[str] = ()  # titles and comments

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def filled(self, columns: Iterable[int]) -> np.ndarray:
        """For each row, whether any of these columns holds a value."""
        return np.any([[cell.lower() not in _BLANKS for cell in self.cells(column)] for column in columns], axis=0)

    def where(self, keep: np.ndarray) -> "Sheet":
        return Sheet(self.header, list(compress(self.rows, keep)), list(compress(self.lines, keep)), self.remarks)

    def refuse(self, row: int, column: int, problem: str) -> CablescaleError:
        return CablescaleError(f"line {self.lines[row]}: {self.header[column]} {self.rows[row][column]!r} {problem}")

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, NaN where blank. Other columns settle a decimal mark that this one leaves open."""
        cells = self.cells(column)
        column_shapes = shapes(cells)
        unit = stated_unit(self.header[column])
        numeric = {shape: _without_unit(shape, unit) for shape in dict.fromkeys(column_shapes)}
        marks = _decimal_marks(numeric.values())
        if not marks and any(map(_COULD_BE_THOUSANDS.fullmatch, numeric.values())):
            marks = _decimal_marks({shape for other in range(len(self.header)) for shape in shapes(self.cells(other))})
        readers: dict[str, Callable[[str], float]] = {}
        for shape, number in numeric.items():
            mark = next(iter(_decimal_marks([number]) or marks), ".")
            if is_blank(number):
                readers[shape] = lambda _: np.nan
            elif _COULD_BE_THOUSANDS.fullmatch(number) and (len(marks) > 1 or (not marks and "," in number)):
                problem = "could be a decimal or thousands. Write it with a decimal point only."
                raise self.refuse(column_shapes.index(shape), column, problem)
            elif not _number_pattern(mark).fullmatch(number):
                problem = "is not a number. Correct it; units belong in the column's name."
                raise self.refuse(column_shapes.index(shape), column, problem)
            elif number.translate(_DECIMAL_POINT_ONLY[mark]) == shape:
                readers[shape] = float
            else:
                readers[shape] = partial(_read_number, len(number), mark)
        return np.array([readers[shape](cell) for shape, cell in zip(column_shapes, cells, strict=True)], float)


def _without_unit(cell: str, unit: float | None) -> str:
    """'12 m' is a number only in a column of metres."""
    match = re.fullmatch(r"(.*\d) ?([a-z]+)", cell)
    return match[1] if match and METRES_PER_UNIT.get(match[2], 0) == unit else cell


def _read_number(length: int, mark: str, cell: str) -> float:
    return float(cell[:length].translate(_DECIMAL_POINT_ONLY[mark]))


@cache
def _number_pattern(mark: str) -> re.Pattern[str]:
    groups = "[ '.]" if mark == "," else "[ ',]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{groups}\d{{2,3}})*{groups}\d{{3}})"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


def _decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell can only be using as its decimal mark."""
    patterns = {mark: _number_pattern(mark) for mark in ".,"}
    fits = ([mark for mark, pattern in patterns.items() if pattern.fullmatch(cell)] for cell in cells)
    return {marks[0] for marks in fits if len(marks) == 1}


def read_sheet(text: str, is_header: Callable[[Sequence[str]], bool]) -> Sheet | None:
    """The table under the first row that `is_header` accepts, or None if there is no such row."""
    lines = _lines(text)
    found = []
    for separator in _SEPARATORS:
        rows = _rows(lines, separator)
        title_characters = 0
        for line, cells in islice(rows, _MOST_TITLE_ROWS):
            if separator == " " and cells[0] == "#":  # as numpy.savetxt marks its header
                cells = cells[1:]
            if len(cells) - cells.count("") <= MAX_COLUMNS and is_header(cells):
                # Spaces are the last resort. Otherwise the most columns win, and then the earliest row.
                rank = (separator == " ", -len(cells), line)
                found.append((rank, line, cells, rows, separator))
                break
            title_characters += sum(map(len, cells))
            if title_characters > MAX_LINE:  # this is prose, or some other kind of file
                break
    if not found:
        return None
    _, line, header, rows, separator = min(found, key=lambda candidate: candidate[0])
    if len(header) * (len(lines) - line) > MAX_CELLS:
        raise CablescaleError(f"it has over {MAX_CELLS:,} cells, which is the limit. Keep fewer rows or columns.")
    titles = [_remark(cells, separator) for _, cells in _rows(lines[: line - 1], separator)]
    return _under(header, rows, separator, titles)


def _lines(text: str) -> list[str]:
    # A spreadsheet may save a million empty rows under the table.
    end = text.find("\n", len(text.rstrip(_SEPARATORS + "\n")))
    text = text[:end] if end >= 0 else text
    if text.count("\n") > MAX_ROWS:
        raise CablescaleError(f"it has over {MAX_ROWS:,} rows, which is the limit. Keep fewer of them.")
    lines = text.split("\n")
    if max(map(len, lines)) > MAX_LINE:
        raise CablescaleError(f"it has a line of over {MAX_LINE:,} characters, which is the limit. Is it a table?")
    return lines


def _under(header: list[str], rows: Iterator[tuple[int, list[str]]], separator: str, remarks: list[str]) -> Sheet:
    names = [name.lstrip("# ") for name in header]
    body: list[list[str]] = []
    lines = []
    for line, cells in rows:
        if cells == header:
            continue
        if _is_remark(cells):
            remarks.append(_remark(cells, separator))
            continue
        if len(cells) != len(header):
            if any(cells[len(header) :]):
                raise CablescaleError(
                    f"line {line} has {len(cells)} values under {len(header)} column names. "
                    "Quote values that hold the separator, or use decimal points."
                )
            cells = (cells + [""] * len(header))[: len(header)]
        if not body and _is_unit_row(cells):
            names = [f"{name} {unit}".strip() for name, unit in zip(names, cells, strict=True)]
        else:
            body.append(cells)
            lines.append(line)
    return Sheet(names, body, lines, remarks)


def _remark(cells: list[str], separator: str) -> str:
    return separator.join(filter(None, cells))


def _is_remark(cells: list[str]) -> bool:
    """A comment or a row of totals; not a row that starts with '#3' or '#DIV/0!'."""
    first = cells[0].lower()
    is_comment = first.startswith("#") and (first.split()[0] == "#" or not any(cells[1:]))
    return is_comment or first.rstrip(":") in ("total", "totals", "sum")


def _is_unit_row(cells: list[str]) -> bool:
    text = " ".join(cells)
    return not re.search(r"\d", text) and set(words(text)) <= _UNIT_WORDS


def _rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" ") for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            is_plain = "".join(row).replace("\u00b0", "").isascii()
            cells = list(map(str.strip if is_plain else _tidy, row))
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise CablescaleError(f"line {reader.line_num} is not CSV ({error}). Look for an unclosed quote.") from error


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = cell.replace("\u00ba", "\u00b0").replace("\u02da", "\u00b0").replace("\u00b4", "'")
        cell = unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES)
    return cell.strip()
