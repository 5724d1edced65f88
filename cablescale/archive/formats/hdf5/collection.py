"""Hold Python's garbage collector off while h5py reads a remote file.

h5py keeps its global lock while it waits for fsspec's network thread. If a collection starts on that thread and frees
an h5py object, it waits for the same lock, and both wait for ever.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_holders: list[bool] = []  # for each, whether the collector was on before the first of them


@contextmanager
def collector_paused() -> Iterator[None]:
    with _lock:
        _holders.append(_holders[0] if _holders else gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _lock:
            if _holders.pop() and not _holders:
                gc.enable()
