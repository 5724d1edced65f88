"""A Zarr store in a zip file, which is read where it lies."""

import io
import posixpath
import struct
import zipfile
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

from cablescale.core.files.storage import Location, Unreachable, cause
from cablescale.errors import CablescaleError

_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_LOCAL_HEADER = struct.Struct("<4s22xHH")  # its signature, then the lengths of the name and of the extra field
_SIGNATURE = b"PK\x03\x04"
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_ENCRYPTED = 0x1


class _Contents(NamedTuple):
    files: dict[str, zipfile.ZipInfo]  # of a name that was written twice, the later
    folders: dict[str, set[str]]


@dataclass(frozen=True)
class ZipMember(Location):
    """A file or folder in a zip file. Its path is that of the zip file, and then its name in there."""

    container: Location = Location("")  # noqa: RUF009
    container_version: str = ""

    @property
    def parent(self) -> Location:
        if not self._member:
            return self.container.parent
        return replace(self, path=posixpath.dirname(self.path))

    @property
    def is_http(self) -> bool:
        return False  # wherever the zip file lies, it lists what it holds

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        entry = self._entry()
        if start is None and stop is None:
            return _extracted(self.container, entry)
        if entry.compress_type != zipfile.ZIP_STORED:
            return _last_extracted(self.container, entry)[start:stop]
        first, stop, _ = slice(start, stop).indices(entry.file_size)
        offset = _data_offset(self.container, entry)
        return _read(self.container, offset + first, offset + stop)

    def names(self) -> list[str]:
        return sorted(self._contents.folders.get(self._member, ()))

    def _kind(self) -> str:
        if self._member in self._contents.files:
            return "file"
        return "directory" if self._member in self._contents.folders else ""

    def _stat(self) -> dict[str, Any]:
        """The checksum stands for the date, so a store that is zipped again is still the same."""
        entry = self._entry()
        return {"type": "file", "size": entry.file_size, "ETag": entry.CRC}

    def _entry(self) -> zipfile.ZipInfo:
        if self._member not in self._contents.files:
            raise FileNotFoundError(str(self))
        return self._contents.files[self._member]

    @property
    def _member(self) -> str:
        return self.path[len(self.container.path) + 1 :]

    @property
    def _contents(self) -> _Contents:
        return _list_contents(self.container, self.container_version)


def is_zipped_zarr(location: Location) -> bool:
    """Whether a file is a zip file that holds a Zarr store, or was one before it lost its end."""
    head = location.read(0, 1024)
    if not head.startswith(_SIGNATURE):
        return False
    try:
        return bool(_store_roots(_list_contents(location, location.version())))
    except Unreachable:
        raise
    except CablescaleError:
        return ".zarr" in location.name.lower() or any(name.encode() in head for name in (*_MARKERS, ".zarr/"))


def inside(location: Location) -> Location:
    """The store in a zip file. It may be the whole of it, or one folder."""
    version = location.version()
    contents = _list_contents(location, version)
    roots = _store_roots(contents)
    if len(roots) != 1:
        raise CablescaleError(f"{location} holds {len(roots)} Zarr stores. Unpack it, and give the folder.")
    if any(entry.flag_bits & _ENCRYPTED or entry.compress_type not in _METHODS for entry in contents.files.values()):
        raise CablescaleError(f"{location} is encrypted, or packed by a method that Python lacks. Unpack it first.")
    return ZipMember(location.path, location.access, location, version) / roots[0]


def _store_roots(contents: _Contents) -> list[str]:
    """The groups and arrays that lie in no other."""
    nodes = {folder for folder, names in contents.folders.items() if not names.isdisjoint(_MARKERS)}
    if "" in nodes:
        return [""]
    return sorted(node for node in nodes if not any(node.startswith(f"{other}/") for other in nodes))


@lru_cache(maxsize=8)
def _list_contents(container: Location, version: str) -> _Contents:
    def entries() -> list[zipfile.ZipInfo] | zipfile.BadZipFile:
        with container.open() as file:
            try:
                return zipfile.ZipFile(file).infolist()
            except zipfile.BadZipFile as error:
                if isinstance(error.__context__, OSError) and not container.is_local:
                    raise error.__context__ from None  # zipfile takes a failed read for damage
                return error

    try:
        listed = container.request(entries)
    except FileNotFoundError:
        raise _gone(container) from None
    if isinstance(listed, zipfile.BadZipFile):
        raise CablescaleError(f"{container} is truncated or corrupt: the list of files that ends a zip file is lost.")
    files = {posixpath.normpath(entry.filename).lstrip("/"): entry for entry in listed if not entry.is_dir()}
    folders = defaultdict(set)
    for path in files:
        while path:
            path, _, name = path.rpartition("/")
            folders[path].add(name)
    return _Contents(files, dict(folders))


def _gone(container: Location) -> CablescaleError:
    return CablescaleError(f"{container} is not there. Every worker must see the same path.")


def _read(container: Location, start: int, stop: int) -> bytes:
    try:
        return container.read(start, stop) if stop > start else b""
    except FileNotFoundError:  # which would pass for a chunk that was not written
        raise _gone(container) from None


def _data_offset(container: Location, entry: zipfile.ZipInfo) -> int:
    header = _read(container, entry.header_offset, entry.header_offset + _LOCAL_HEADER.size)
    if len(header) < _LOCAL_HEADER.size or not header.startswith(_SIGNATURE):
        raise ValueError("the zip file is damaged, or has changed since it was opened")
    _, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(header)
    return entry.header_offset + _LOCAL_HEADER.size + name_bytes + extra_bytes


def _extracted(container: Location, entry: zipfile.ZipInfo) -> bytes:
    """Checked against its CRC. No file is held open, so that threads can read side by side."""
    offset = _data_offset(container, entry)
    packed = io.BytesIO(_read(container, offset, offset + entry.compress_size))
    try:
        return zipfile.ZipExtFile(packed, "r", entry).read()
    except MemoryError:
        raise
    except Exception as error:  # Each method has its own way to fail.
        raise ValueError(cause(error)) from None


# A shard is read a chunk at a time, but if the zip file compresses it, it can only be unpacked whole.
_last_extracted = lru_cache(maxsize=2)(_extracted)
