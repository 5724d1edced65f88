"""The whole traces of a SEG-Y file that was cut short. segyio will not open one, so this stands in for its file."""

import os
import struct
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np

_HEADERS_BYTES = 3600
_TEXT_BYTES = 3200
_TRACE_HEADER_BYTES = 240
_IBM_FLOAT = 1
_TYPES = {1: "f4", 2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8", 10: "u4", 11: "u2", 12: "u8", 16: "u1"}
READABLE_CODES = tuple(_TYPES)  # the sample formats that segyio converts
_SAMPLES = 115  # the field of a trace's header, by its first byte
_LONG_FIELDS = (9, 13)  # of those that are read; the others have two bytes


class CutSegy:
    """Has the few attributes of segyio's file that `segy` uses. Raises ValueError unless the traces have one length."""

    def __init__(self, path: str, endian: str) -> None:
        self._path = path
        self._order: Literal["<", ">"] = ">" if endian == "big" else "<"
        with open(path, "rb") as file:
            head = file.read(_HEADERS_BYTES)
        self.stated_traces, count, self._code = struct.unpack_from(self._order + "H6xH2xh", head, 3212)
        (more_texts,) = struct.unpack_from(self._order + "h", head, 3504)
        self.samples = range(count)
        self.dtype = np.dtype(_TYPES[self._code])
        self._first_byte = _HEADERS_BYTES + _TEXT_BYTES * max(more_texts, 0)
        self._trace_bytes = _TRACE_HEADER_BYTES + count * self.dtype.itemsize
        self.tracecount, rest = divmod(os.path.getsize(path) - self._first_byte, self._trace_bytes)
        self.has_next_header = rest >= _TRACE_HEADER_BYTES  # that of the trace that was cut
        if not count or self.tracecount < 1 or self.field(self.tracecount - 1, _SAMPLES) % 2**16 != count:
            raise ValueError("no whole trace, or traces of several lengths")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        """No file is kept open."""

    @cached_property
    def header(self) -> list["_Header"]:
        return [_Header(self, trace) for trace in range(self.tracecount + self.has_next_header)]

    def attributes(self, name: int) -> np.ndarray:
        """One field of every trace's header."""
        return np.array([self.field(trace, name) for trace in range(self.tracecount)])

    def values(self, trace: int, samples: range) -> np.ndarray:
        import segyio

        start = _TRACE_HEADER_BYTES + samples.start * self.dtype.itemsize
        stored = self._read(trace, start, self.dtype.newbyteorder(self._order), len(samples))
        if self._code == _IBM_FLOAT:  # which segyio converts from big-endian bytes
            return segyio.tools.native(np.frombuffer(stored.astype(">f4").tobytes(), np.float32), _IBM_FLOAT)
        return stored

    def field(self, trace: int, name: int) -> int:
        return int(self._read(trace, name - 1, self._order + ("i4" if name in _LONG_FIELDS else "i2"), 1)[0])

    def _read(self, trace: int, start: int, dtype: Any, count: int) -> np.ndarray:
        return np.fromfile(self._path, dtype, count, offset=self._first_byte + trace * self._trace_bytes + start)


class _Header:
    def __init__(self, file: CutSegy, trace: int) -> None:
        self._file = file
        self._trace = trace

    def __getitem__(self, name: int) -> int:
        return self._file.field(self._trace, name)
