"""Find AIS files, and stream what they hold as it was downloaded: plain, zipped or compressed."""

import bz2
import codecs
import glob
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from cablescale.core.files.buckets import require_bucket
from cablescale.core.files.file_search import files_under, glob_matches
from cablescale.core.files.storage import Location, cause
from cablescale.core.files.textfile import unicode_encoding
from cablescale.errors import CablescaleError

PIECE_BYTES = 1 << 16  # the most that is lost before the point at which a compressed file breaks off
_UNPACKERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}


class Damaged(Exception):
    """A file cannot be read any further."""


class NotAis(CablescaleError):
    """A file of some other kind. In a folder or a zip it is passed over."""


@dataclass(frozen=True)
class Member:
    """An open file, or one member of a zip."""

    name: str  # without credentials
    file: Any

    @property
    def magic(self) -> bytes:
        with as_damage():
            start = self.file.read(8)
            self.file.seek(0)
        return start

    def blocks(self, size: int) -> Iterator[bytes]:
        """Whole lines in UTF-8, about `size` bytes at a time. Of a damaged file, all that comes before the error."""
        held = bytearray()
        try:
            for piece in _without_wide_characters(self._pieces()):
                held += piece
                if len(held) >= size:
                    yield _take_lines(held)
        except Damaged:
            if b"\n" in held:
                yield _take_lines(held)
            raise
        if rest := bytes(held).rstrip(b"\0\x1a\r\n"):
            yield _as_utf8(rest + b"\n")

    def _pieces(self) -> Iterator[bytes]:
        magic = self.magic
        unpack = next((unpack for start, unpack in _UNPACKERS.items() if magic.startswith(start)), None)
        stream = unpack(self.file) if unpack else self.file
        # read1 hands over what it has before it meets an error.
        read = stream.read1 if unpack and not isinstance(stream, pa.NativeFile) else stream.read
        with as_damage():
            while piece := read(PIECE_BYTES):
                yield piece


@contextmanager
def as_damage() -> Iterator[None]:
    """Each decompressor and file system has errors of its own."""
    try:
        yield
    except Exception as error:
        raise Damaged(cause(error)) from None


def _without_wide_characters(pieces: Iterator[bytes]) -> Iterator[bytes]:
    first = next(pieces, b"")
    encoding = unicode_encoding(first)
    if encoding.startswith("utf-8"):
        yield first.removeprefix(codecs.BOM_UTF8)
        yield from pieces
        return
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    yield decoder.decode(first).encode()
    for piece in pieces:
        yield decoder.decode(piece).encode()


def _take_lines(held: bytearray) -> bytes:
    """Remove the whole lines from `held`, or everything if it has no line end, which keeps it bounded."""
    last_line_end = max(held.rfind(b"\n"), held.rfind(b"\r"))
    stop = last_line_end + 1 if last_line_end >= 0 else len(held)
    lines = bytes(held[:stop])
    del held[:stop]
    return _as_utf8(lines)


def _as_utf8(lines: bytes) -> bytes:
    """A line that is not UTF-8 is taken as Windows-1252: at worst, a letter of a name comes out wrong."""
    if lines.isascii() or _is_utf8(lines):
        return lines
    return b"".join(
        line if line.isascii() or _is_utf8(line) else line.decode("cp1252", "replace").encode()
        for line in lines.splitlines(keepends=True)
    )


def _is_utf8(text: bytes) -> bool:
    try:
        text.decode()
    except UnicodeDecodeError:
        return False
    return True


def find_files(source: str) -> list[Location]:
    """The files of a path, URL, folder or glob."""
    location = Location.of(source).signed_in()
    is_glob = glob.has_magic(str(location))  # not for the ? that starts the query of a URL
    with _refusing(location):
        exists = location.is_file() or location.is_folder()
        if exists:
            found = files_under([location])
        elif is_glob:
            found = files_under(glob_matches(location))
        else:
            found = []
    if not found:
        require_bucket(location)
        problem = "matches no files" if is_glob else "does not exist"
        raise CablescaleError(
            f"AIS {location} {'holds no files' if exists else problem}. Give AIS files, or a folder or glob of them."
        )
    return found


def members(location: Location) -> Iterator[Member]:
    """The file itself or, of a zip, each member. A member is closed when the next is asked for."""
    with _refusing(location), _open(location) as file:
        yield from _unzipped(Member(str(location), file))


def _open(location: Location) -> Any:
    if location.is_local:
        return open(location.path, "rb")
    return location.attempt(lambda: location.files.open(location.path, "rb"))


def _unzipped(member: Member) -> Iterator[Member]:
    if not member.magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield member
        return
    try:
        with zipfile.ZipFile(member.file) as archive:
            for entry in archive.infolist():
                is_hidden = entry.filename.rpartition("/")[2].startswith(".")
                if not (entry.is_dir() or is_hidden):
                    with archive.open(entry) as file:
                        yield from _unzipped(Member(f"{member.name}/{entry.filename}", file))
    except zipfile.BadZipFile:
        raise CablescaleError(f"AIS {member.name} is a damaged or unfinished zip. Download it again.") from None
    except RuntimeError as error:  # a password, or a method such as Deflate64
        raise CablescaleError(f"Cannot unzip AIS {member.name}: {cause(error)}. Unzip it first.") from None


@contextmanager
def _refusing(location: Location) -> Iterator[None]:
    try:
        yield
    except CablescaleError:
        raise
    except Exception as error:
        remedy = "Check the file and its permissions." if location.is_local else "Check the address and credentials."
        raise CablescaleError(f"Cannot read AIS {location}: {cause(error)}. {remedy}") from None
