"""MATLAB files: the format of versions 5 to 7, and version 7.3, which is HDF5.

SciPy loads a variable or a struct only whole, so the older format's elements are walked here to find where each
array lies. The layout is that of MathWorks' "MAT-File Format".
"""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cablescale.archive.formats.arrays.plain_hdf5 import hdf5_arrays, hdf5_facts
from cablescale.archive.formats.arrays.raw_grid import RawArray
from cablescale.archive.formats.arrays.recordings import MAX_FACT_ITEMS, saved_recording
from cablescale.archive.formats.base import Candidate, Format
from cablescale.archive.formats.labelled import netcdf
from cablescale.archive.formats.streams import Deflated, Inflating, Stream, open_stream, read_at
from cablescale.archive.metadata.attributes import START_NAMES, simple_name
from cablescale.archive.metadata.variables import TIME_NAMES, Variable
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.core.files.storage import Location

_HEADER_BYTES = 128
_VERSION_5 = (b"\x00\x01IM", b"\x01\x00MI")  # the end of the header, little-endian and big-endian
_VERSION_7_3 = (b"\x00\x02IM", b"\x02\x00MI")
_MATRIX = 14
_COMPRESSED = 15
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STORED_TYPES |= {16: "u1", 17: "u2", 18: "u4"}  # UTF-8, -16 and -32
_STRUCT_CLASS = 2
_CHAR_CLASS = 4
_NUMBER_CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_COMPLEX_FLAG = 0x800
_LOGICAL_FLAG = 0x200
_MAX_NAMES_BYTES = 2**20
_MAX_NESTING = 8

_DATENUM_OF_1970 = 719529  # MATLAB counts days from the year 0
_DATENUMS = (723181, 767011)  # 1980 to 2100
_LONGEST_STEP_DAYS = 1e-5  # just under a second; as seconds, it would be 100 kHz


class _Element(NamedTuple):
    kind: int
    start: int  # of its content
    size: int
    stop: int  # where the next begins


@dataclass(frozen=True)
class _Walker:
    """Finds the arrays in a file, or in one compressed element of it."""

    location: Location
    stream: Stream
    order: str
    deflated: Deflated | None = None

    def element(self, position: int) -> _Element:
        (tag,) = struct.unpack(self.order + "I", self._bytes(position, 4))
        if tag >> 16:  # Up to four bytes share eight with their tag.
            return _Element(tag & 0xFFFF, position + 4, tag >> 16, position + 8)
        (size,) = struct.unpack(self.order + "I", self._bytes(position + 4, 4))
        padding = 0 if tag == _COMPRESSED else -size % 8
        return _Element(tag, position + 8, size, position + 8 + size + padding)

    def _bytes(self, position: int, size: int) -> bytes:
        content = read_at(self.stream, position, size)
        if len(content) < size:
            raise EOFError("it ends inside the header of a variable")
        return content

    def _content(self, position: int) -> tuple[bytes, int]:
        """What a small element holds, and where the next begins."""
        element = self.element(position)
        if element.size > _MAX_NAMES_BYTES:
            raise ValueError(f"the header of a variable claims {element.size} bytes")
        return self._bytes(element.start, element.size), element.stop

    def arrays(self, matrix: _Element, path: str = "") -> Iterator[tuple[str, RawArray, bool]]:
        """The path of each array of numbers or text, the array, and whether it is text. A struct is a group."""
        if matrix.kind != _MATRIX or not matrix.size or path.count("/") > _MAX_NESTING:
            return
        content, position = self._content(matrix.start)
        (flags,) = struct.unpack_from(self.order + "I", content)
        kind = flags & 0xFF
        if kind not in (_STRUCT_CLASS, _CHAR_CLASS, *_NUMBER_CLASSES) or flags & _LOGICAL_FLAG:
            return
        content, position = self._content(position)
        shape = tuple(np.frombuffer(content, self.order + "i4").tolist())
        name, position = self._content(position)
        path = path or name.decode(errors="replace")
        if not path:  # the workspace of MATLAB's objects
            return
        if kind == _STRUCT_CLASS:
            yield from self._fields(position, path) if math.prod(shape) == 1 else ()
            return
        numbers = self.element(position)
        stored = np.dtype(self.order + _STORED_TYPES[numbers.kind])
        dtype = np.dtype("c16" if flags & _COMPLEX_FLAG else _NUMBER_CLASSES.get(kind, "u4"))
        if kind == _CHAR_CLASS:
            shape = (numbers.size // stored.itemsize,)
        elif numbers.size != math.prod(shape) * stored.itemsize:
            raise ValueError(f"{path} has {numbers.size} bytes for the shape {shape}")
        yield (
            path,
            RawArray(self.location, numbers.start, shape, stored, dtype, True, self.deflated),
            kind == _CHAR_CLASS,
        )

    def _fields(self, position: int, path: str) -> Iterator[tuple[str, RawArray, bool]]:
        content, position = self._content(position)
        (length,) = struct.unpack(self.order + "i", content)
        names, position = self._content(position)
        for start in range(0, len(names), max(1, length)):
            name = names[start : start + length].partition(b"\0")[0].decode(errors="replace")
            field = self.element(position)
            yield from self.arrays(field, f"{path}/{name}")
            position = field.stop


def _read_version_5(candidate: Candidate, options: ReadOptions) -> list[Recording]:
    location = candidate.location
    order = "<" if candidate.head[:_HEADER_BYTES].endswith(b"IM") else ">"
    variables = []
    facts: dict[str, Any] = {}
    size = location.size()
    position = _HEADER_BYTES
    with open_stream(location) as file:
        while position + 8 <= size:
            walker = _Walker(location, file, order)
            element = walker.element(position)
            position = element.stop
            if element.kind == _COMPRESSED:
                deflated = Deflated(element.start, element.stop)
                walker = _Walker(location, Inflating(file, deflated), order, deflated)
                element = walker.element(0)
            for path, array, is_text in walker.arrays(element):
                count = math.prod(array.shape)
                if count <= (MAX_FACT_ITEMS if is_text else 1):
                    # From the stream that is open, which would otherwise be inflated again for each field.
                    content = read_at(walker.stream, array.offset, count * array.stored.itemsize)
                    values = np.frombuffer(content, array.stored)
                    facts[path] = _text(values) if is_text else values
                elif not is_text:
                    variables.append(array.variable(path))
    return [_recording(variables, facts, options, location)]


def _text(characters: np.ndarray) -> str:
    little = characters.astype(characters.dtype.newbyteorder("<")).tobytes()
    return little.decode({1: "utf-8", 2: "utf-16-le"}.get(characters.itemsize, "utf-32-le"), errors="replace")


def _read_version_7_3(candidate: Candidate, options: ReadOptions) -> list[Recording]:
    location = candidate.location
    with netcdf.open_file(location) as file:
        facts = hdf5_facts(file)
        variables = []
        for variable in hdf5_arrays(location, file):
            kind = variable.attrs.get("MATLAB_class", b"")
            kind = kind.decode() if isinstance(kind, bytes) else kind
            if kind == "char" and math.prod(variable.shape) <= MAX_FACT_ITEMS:
                facts[variable.path] = _text(file[variable.path][()])
            elif kind not in ("char", "logical") and not variable.path.startswith("#"):  # "#refs#" holds cells
                variables.append(_as_matlab_shows(variable))
        return [_recording(variables, facts, options, location)]


def _as_matlab_shows(variable: Variable) -> Variable:
    """HDF5 lists the dimensions of a column-major array backwards."""
    return replace(variable, shape=variable.shape[::-1], dims=(), grid=lambda axis: variable.grid(1 - axis))


def _recording(variables: list[Variable], facts: dict[str, Any], options: ReadOptions, location: Location) -> Recording:
    for path, value in facts.items():
        if simple_name(path.rpartition("/")[2]) in START_NAMES and _are_datenums(np.ravel(value)):
            seconds = (float(np.ravel(value)[0]) - _DATENUM_OF_1970) * 86400
            facts[path] = str(np.datetime64(round(seconds * 1e4) * 100, "us"))  # a datenum is good to 10 microseconds
    return saved_recording([_with_dates(variable) for variable in variables], facts, options, str(location))


def _are_datenums(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iuf" or not len(values):
        return False
    return bool(_DATENUMS[0] < values[0] < _DATENUMS[1] and np.ptp(values) < _LONGEST_STEP_DAYS)


def _with_dates(variable: Variable) -> Variable:
    """A time vector of datenums would otherwise pass for seconds."""
    is_time = simple_name(variable.name) in TIME_NAMES and len(variable.shape) == 2 and min(variable.shape) == 1
    if not is_time or not _are_datenums(variable.read(slice(2))):
        return variable

    def read(where: slice) -> np.ndarray:
        return np.round((variable.read(where) - _DATENUM_OF_1970) * 86400e6)

    return replace(variable, read=read, attrs={"units": "microseconds since 1970-01-01"})


def _version(candidate: Candidate) -> bytes:
    return candidate.head[_HEADER_BYTES - 4 : _HEADER_BYTES] if b"\0" not in candidate.head[:4] else b""


MATLAB_5 = Format("MATLAB 5", lambda candidate: _version(candidate) in _VERSION_5, _read_version_5, (".mat",))
MATLAB_7_3 = Format("MATLAB 7.3", lambda candidate: _version(candidate) in _VERSION_7_3, _read_version_7_3, (".mat",))
