"""Decode and parse the text files that people bring, within limits that bound the time and memory of reading them."""

import codecs
import json
import os
import re
import tomllib
from itertools import accumulate
from pathlib import Path
from typing import Any

from cablescale.errors import CablescaleError

MAX_BYTES = 128 * 10**6  # indented FDSN metadata, our wordiest input, takes about 50 MB for 100,000 channels
MAX_TOML_BYTES = 5 * 10**6  # settings are typed by hand, and Python parses only a few MB of them a second
MAX_ROWS = 1_000_000  # lines of a table, or lists and objects in JSON: ten times the channels of a long cable
MAX_CELLS = 20_000_000  # of a table; each takes some 60 bytes while it is read
MAX_COLUMNS = 1000  # with a name
MAX_LINE = 100_000  # characters in a table's row; under the longest cell that `csv` takes
MAX_NESTING = 64  # real files reach about 10, and Python's stack gives out at a few hundred

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_NOT_JSON_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
# Closing quotes are optional, so that an unclosed string is passed over once and not tried again from each quote in it.
_TOML_STRING_OR_COMMENT = re.compile(
    r""" "{3} (?: [^"\\] | \\. | "(?!"") )*+ "{0,5}
       | '{3} (?: [^'] | '(?!'') )*+ '{0,5}
       | " (?: [^"\\\n] | \\. )*+ "?
       | ' [^'\n]*+ '?
       | \# [^\n]*+ """,
    re.VERBOSE | re.DOTALL,
)
_LONG_DOTTED_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_NESTING}}}")
_TOO_DEEP = f"is nested over {MAX_NESTING} levels deep, which is the limit. Check that it is the right file."
_TOO_MANY_DIGITS = "holds a number of thousands of digits. Check that it is the right file."


class BadJSON(CablescaleError, ValueError):
    """A ValueError too, as from `json.loads`."""


def read_text(path: str | Path, *, guess_code_page: bool = False, max_bytes: int = MAX_BYTES) -> str:
    """The text of a file, with Unix line ends and no byte-order mark. See `decode`."""
    try:
        with Path(path).expanduser().open("rb") as file:
            check_size(os.fstat(file.fileno()).st_size, str(path), max_bytes)
            data = file.read(max_bytes + 1)  # a pipe tells no size
    except OSError as error:
        raise CablescaleError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    check_size(len(data), str(path), max_bytes)
    return decode(data, str(path), guess_code_page=guess_code_page)


def check_size(size: int, name: str, max_bytes: int = MAX_BYTES) -> None:
    if size > max_bytes:
        raise CablescaleError(
            f"{name} is over {max_bytes / 1e6:,.0f} MB, which is the limit for such a file. "
            "Check that it is the right file, or leave out what is not needed."
        )


def read_toml(path: str | Path) -> dict[str, Any]:
    text = read_text(path, max_bytes=MAX_TOML_BYTES)
    # The parser's time and memory grow with the square of the parts in a key such as a.b.c.
    if _LONG_DOTTED_KEY.search(_TOML_STRING_OR_COMMENT.sub("_", text)):
        raise CablescaleError(f"{path} {_TOO_DEEP}")
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise CablescaleError(f"{path} is not TOML: {error}.{_toml_hints(text)}") from None
    except RecursionError:
        raise CablescaleError(f"{path} {_TOO_DEEP}") from None
    except ValueError:
        raise CablescaleError(f"{path} {_TOO_MANY_DIGITS}") from None
    if _is_deeper(document, MAX_NESTING):
        raise CablescaleError(f"{path} {_TOO_DEEP}")
    return document


def _toml_hints(text: str) -> str:
    hints = ""
    if "\\" in text:
        hints += " Write Windows paths in 'single quotes'."
    if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
        hints += ' Use straight quotes (").'
    if "\u00a0" in text:
        hints += " It holds non-breaking spaces: retype them."
    return hints


def _is_deeper(node: object, levels: int) -> bool:
    if not isinstance(node, dict | list):
        return False
    members = node.values() if isinstance(node, dict) else node
    return levels == 0 or any(_is_deeper(member, levels - 1) for member in members)


def parse_json(content: str | bytes) -> Any:
    """`json.loads` within the limits. The caller adds the file's name to the message of a `BadJSON`."""
    try:
        check_size(len(content), "it")
        text = content if isinstance(content, str) else decode(content, "it")
    except CablescaleError as error:
        raise BadJSON(str(error)) from None
    brackets = _json_brackets(text)
    if len(brackets) > 2 * MAX_ROWS:
        raise BadJSON(f"it holds over {MAX_ROWS:,} lists and objects, which is the limit. Keep fewer of them.")
    if max(accumulate(1 if bracket in b"[{" else -1 for bracket in brackets), default=0) > MAX_NESTING:
        raise BadJSON(f"it {_TOO_DEEP}")
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise BadJSON(
            f"line {error.lineno}, column {error.colno} is not valid JSON ({error.msg}). Correct it or export it again."
        ) from None
    except ValueError:
        raise BadJSON(f"it {_TOO_MANY_DIGITS}") from None


def _json_brackets(text: str) -> bytes:
    """Those outside strings, found without a Python step for each string."""
    data = text.encode(errors="replace")
    if b"\\" in data:
        data = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = data.translate(None, _NOT_JSON_STRUCTURE).replace(b'""', b"")
    return b"".join(marks.split(b'"')[::2])


def decode(data: bytes, name: str, *, guess_code_page: bool = False) -> str:
    """Decode UTF-8, UTF-16 or UTF-32.

    A file does not say which legacy code page it is in, so one is refused, unless the caller sets `guess_code_page`
    because a wrong letter could not change its result. Windows-1252 is then assumed.
    """
    check_size(len(data), name)
    encoding = unicode_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if b"\0" in data:
            raise CablescaleError(_not_text(name)) from error
        if not guess_code_page:
            line = data.count(b"\n", 0, error.start) + 1
            raise CablescaleError(
                f"{name}, line {line}: byte 0x{data[error.start]:02X} is not UTF-8, and the file does not say which "
                "code page it uses. Save it as UTF-8."
            ) from error
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        raise CablescaleError(_not_text(name))
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def unicode_encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark gives itself away: every other byte of Latin text is zero.
    even = data[0:400:2]
    odd = data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"


def _not_text(name: str) -> str:
    return f"{name} is not a text file. If it is a workbook, save the sheet as CSV."
