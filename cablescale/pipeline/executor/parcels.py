"""Send a value that many tasks share to each worker about once.

A cable's calibration is megabytes, and would otherwise be most of the scheduler's work. Dask's own `scatter` loses a
value with its worker, and ties tasks to the workers that hold it.
"""

import io
import pickle
import threading
import uuid
from functools import cached_property
from typing import Any, Generic, TypeVar

import cloudpickle

Value = TypeVar("Value")
_KEPT_BYTES = 128 * 10**6
_kept: dict[str, bytes] = {}  # on a worker, the least recently used first
_lock = threading.Lock()


class NotKept(Exception):
    """The worker lacks a parcel, so the task must be sent again with it."""


class Parcel(Generic[Value]):
    def __init__(self, value: Value) -> None:
        self.value = value
        self.key = uuid.uuid4().hex
        self.times_sent = 0

    @cached_property
    def pickled(self) -> bytes:
        return pickle.dumps(self.value, pickle.HIGHEST_PROTOCOL)


def pack(thing: object, enclosures: float) -> bytes:
    """Pickle it. A parcel inside is enclosed the first `enclosures` times that it is sent, and then only named."""
    buffer = io.BytesIO()
    packer = _Packer(buffer)
    packer.enclosures = enclosures
    packer.dump(thing)
    return buffer.getvalue()


class _Packer(cloudpickle.Pickler):
    enclosures: float

    def reducer_override(self, thing: Any) -> Any:
        if not isinstance(thing, Parcel):
            return super().reducer_override(thing)
        thing.times_sent += 1
        return _unpack, (thing.key, thing.pickled if thing.times_sent <= self.enclosures else None)


def _unpack(key: str, enclosed: bytes | None) -> Parcel:
    with _lock:
        pickled = _kept.pop(key, enclosed)
        if pickled is None:
            raise NotKept
        while _kept and sum(map(len, _kept.values())) + len(pickled) > _KEPT_BYTES:
            del _kept[next(iter(_kept))]
        _kept[key] = pickled
    return Parcel(pickle.loads(pickled))
