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
_CACHE_BYTES = 128 * 10**6
_cache: dict[str, bytes] = {}  # on a worker, the least recently used first
_lock = threading.Lock()


class BroadcastMissing(Exception):
    """The worker lacks a broadcast value, so the task must be sent again with it."""


class Broadcast(Generic[Value]):
    """Wrap a value in this, and put the same wrapper in every job that needs it."""

    def __init__(self, value: Value) -> None:
        self.value = value
        self.key = uuid.uuid4().hex
        self.times_sent = 0

    @cached_property
    def pickled(self) -> bytes:
        return pickle.dumps(self.value, pickle.HIGHEST_PROTOCOL)


def pickle_task(task: object, copies: float) -> bytes:
    """A `Broadcast` inside carries its value the first `copies` times that it is sent, and then only its key."""
    buffer = io.BytesIO()
    pickler = _TaskPickler(buffer)
    pickler.copies = copies
    pickler.dump(task)
    return buffer.getvalue()


class _TaskPickler(cloudpickle.Pickler):
    copies: float

    def reducer_override(self, thing: Any) -> Any:
        if not isinstance(thing, Broadcast):
            return super().reducer_override(thing)
        thing.times_sent += 1
        sent = thing.pickled if thing.times_sent <= self.copies else None
        return _receive, (thing.key, sent)


def _receive(key: str, sent: bytes | None) -> Broadcast:
    """On a worker, as a task is unpickled."""
    with _lock:
        pickled = _cache.pop(key, sent)
        if pickled is None:
            raise BroadcastMissing
        while _cache and sum(map(len, _cache.values())) + len(pickled) > _CACHE_BYTES:
            oldest = next(iter(_cache))
            del _cache[oldest]
        _cache[key] = pickled
    return Broadcast(pickle.loads(pickled))
