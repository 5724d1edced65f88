"""Where a table says what its coordinates are: in their columns' names, in a column of its own, or in a remark."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from cablescale.core.files.sheet import Sheet, is_blank, words
from cablescale.errors import CablescaleError
from cablescale.sources.routes.datums import check_frame_count, is_projected
from cablescale.sources.routes.frames import Frame, declared_frame, joined, mentioned_frame, unknown_datum

_MAX_REMARK_CHARACTERS = 200_000  # a second of searching, and 50 pages of text
_LONGEST_LEADING_NAME = 30  # in characters
_KEYWORD = re.compile(
    r"(?:\b([a-z]{1,20})[ _.-]{1,2})?(?<![a-z+])"  # with the word before it
    r"(datum|crs|srs|projection|ellipsoid|spheroid|(?:coordinate|reference)[ _](?:reference[ _])?(?:system|frame))"
    r"(?![a-z\d])",
    re.IGNORECASE,
)
_OF_SOMETHING_ELSE = re.compile(
    r"vert(ical)?|depths?|heights?|elev(ations?)?|chart|tid(e|al)|soundings?|ordnance|below|above|z|v|kp|distance|time",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d\d?[./ -]|\d{4}[./-]\d|(19|20)\d{6}\b")  # 'Datum' is German, Dutch and Swedish for date
_LIKE_A_DATUM = re.compile(r"(?<![A-Za-z])(?!LAT|LON|LNG|UTM|DD|GPS)[A-Z]{2,}\d\d")
_ENDS_LIKE_A_DATUM = re.compile(r"([A-Za-z] \d{4}|[A-Z]{2} ?\d\d) $")
_REST_OF_NAME = re.compile(r"(?:[ _](?:of|Australia))*[ _](?:19|20)\d\d\b", re.IGNORECASE)
_ZONE_ALONE = re.compile(r"\W*(?:(?:utm )?zone\W+)?\d\d? ?([C-X]|north|south)", re.IGNORECASE)
_ELLIPSOID = re.compile(r"(?:ellipsoid|spheroid)\b[\s:=,;|]*+(?!WGS|GRS|World)(\w.{0,40})", re.IGNORECASE)


def frames_of_rows(
    sheet: Sheet, columns: Sequence[int], remarks: Iterable[str], on_plane: bool, beside: Frame
) -> list[tuple[Frame, np.ndarray]]:
    """Each frame, with the rows that are in it. `columns` hold the coordinates, which are x and y if `on_plane`.

    The frame that a file `beside` the table gives counts where the table names none.
    """
    named = joined(_frame_of_name(sheet.header[column]) for column in columns)
    remarked = _frame_of_remarks(list(dict.fromkeys(remarks)))

    def frame_of(cells: Iterable[str]) -> Frame:
        """'Latitude (WGS 84)' overrules a title's datum, but 'Easting (ED50)' leaves its grid to the title."""
        close = joined([named, *map(declared_frame, cells)])
        lacks_grid = on_plane and not is_projected(close)
        own = joined([close, remarked]) if lacks_grid else close.completed_by(remarked)
        return own if own.systems else own.completed_by(beside)

    others = (column for column in range(len(sheet.header)) if column not in columns)
    telling = [column for column in others if _tells_frame(sheet, column, on_plane)]
    if not telling:
        return [(frame_of([]), np.arange(len(sheet.rows)))]
    rows_of: dict[tuple[str, ...], list[int]] = {}
    for row, cells in enumerate(zip(*(_filled_down(sheet.cells(column)) for column in telling), strict=True)):
        rows_of.setdefault(cells, []).append(row)
    check_frame_count(len(rows_of))
    return [(frame_of(cells), np.array(rows)) for cells, rows in rows_of.items()]


def _frame_of_name(name: str) -> Frame:
    frame = mentioned_frame(name, plain_words=True)
    if not frame.systems and _LIKE_A_DATUM.search(name):
        raise unknown_datum(name)
    return frame


def _tells_frame(sheet: Sheet, column: int, on_plane: bool) -> bool:
    name = words(sheet.header[column])
    if any(map(_OF_SOMETHING_ELSE.fullmatch, name)):
        return False
    if "zone" in name:  # of UTM, and not 'surf' or 'deep water'
        return on_plane and bool(_ZONE_ALONE.fullmatch(_first_value(sheet, column)))
    keyword = _KEYWORD.search(" ".join(name))
    is_telling = (
        keyword[2] not in ("ellipsoid", "spheroid") if keyword else set(name) - {"code"} in ({"epsg"}, {"srid"})
    )
    return is_telling and not _DATE.match(_first_value(sheet, column))


def _first_value(sheet: Sheet, column: int) -> str:
    return next((row[column] for row in sheet.rows if not is_blank(row[column])), "")


def _filled_down(cells: list[str]) -> Iterator[str]:
    """People write a value once, for the rows under it too."""
    last = next((cell for cell in cells if not is_blank(cell)), "")
    for cell in cells:
        last = last if is_blank(cell) else cell
        yield last


def _frame_of_remarks(remarks: list[str]) -> Frame:
    """A statement such as 'Datum: ED50' wins over a passing mention."""
    if sum(map(len, remarks)) > _MAX_REMARK_CHARACTERS:
        raise CablescaleError(
            f"its titles and comments hold over {_MAX_REMARK_CHARACTERS:,} characters, which is the limit. Remove them."
        )
    stated = joined(frame for remark in remarks for frame in _statements(remark))
    frame = stated.completed_by(joined(map(mentioned_frame, remarks)))
    if not frame.systems and (ellipsoid := _ELLIPSOID.search("\n".join(remarks))):
        raise unknown_datum(ellipsoid[0])
    return frame


def _is_within_a_name(keyword: re.Match[str]) -> bool:
    """As 'Datum' is in 'European Datum 1950'."""
    rest = _REST_OF_NAME.match(keyword.string, keyword.end())
    if not rest:
        return False
    before = keyword.string[max(keyword.start(2) - _LONGEST_LEADING_NAME, 0) : keyword.start(2)]
    return mentioned_frame(before + keyword[2] + rest[0]).systems != mentioned_frame(before).systems


def _statements(remark: str) -> Iterator[Frame]:
    if "zone" in remark.lower() and _ZONE_ALONE.fullmatch(remark):
        yield declared_frame(remark)
    keywords = [keyword for keyword in _KEYWORD.finditer(remark) if not _is_within_a_name(keyword)]
    for keyword, following in zip(keywords, [*keywords[1:], None], strict=False):
        before = remark[max(keyword.start(2) - _LONGEST_LEADING_NAME, 0) : keyword.start(2)]
        after = remark[keyword.end() : following.start(2) if following else None]
        value = after.strip(" :=,;|\t")
        if _OF_SOMETHING_ELSE.fullmatch(keyword[1] or "") or _DATE.match(value):
            continue
        if keyword[2].lower() in ("ellipsoid", "spheroid"):
            continue
        trailing = mentioned_frame(value, plain_words=True)
        if keyword[2].lower() == "projection":  # of a chart, perhaps; eastings without a known grid are refused later
            yield trailing
        elif trailing.systems or after.lstrip().startswith((":", "=")):
            yield declared_frame(value)
        elif (leading := mentioned_frame(before, plain_words=True)).systems:  # as in 'Tokyo datum'
            yield leading
        elif _ENDS_LIKE_A_DATUM.search(before):
            raise unknown_datum(before + keyword[2])
        else:
            yield declared_frame(value)
