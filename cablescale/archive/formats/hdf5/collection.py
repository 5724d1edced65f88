"""Hold Python's garbage collector off while h5py reads a remote file.

h5py keeps its global lock while it waits for fsspec's network thread. If a collection starts on that thread and frees
an h5py object, it waits for the same lock, and both wait for ever.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_holders: list[tuple[int, ...]] = []  # for each, the collector's thresholds before the first of them


@contextmanager
def collector_paused() -> Iterator[None]:
    """This does not use `gc.disable`: Dask notes that state when it is imported, and restores it after each slice."""
    with _lock:
        _holders.append(_holders[0] if _holders else gc.get_threshold())
        gc.set_threshold(0)
    try:
        yield
    finally:
        with _lock:
            thresholds = _holders.pop()
            if not _holders:
                gc.set_threshold(*thresholds)
