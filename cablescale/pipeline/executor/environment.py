"""What a process needs before it runs the numerical code."""

import atexit
import ctypes
import functools
import gc
import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from cablescale import version

# Dask supplies the parallelism, so each library gets one thread.
ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "NUMEXPR_NUM_THREADS",
        "BLOSC_NTHREADS",
    ),
    "1",
)
# Dask keeps the last thousand messages of each connection for debugging, and a tile's may be a megabyte.
NO_MESSAGE_LOG = {"distributed.admin.low-level-log-length": 0}
# For a cluster of our own. Its scheduler shares the cores, and nobody looks at its health graphs. With few long tasks,
# a worker that waits Dask's usual second to steal one is idle for a good part of the run.
LOCAL_DASK = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    **NO_MESSAGE_LOG,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.work-stealing-interval": "100ms",
}
# On another cluster, a tile's task carries its part of the activity map, and is meant to be large.
JOINED_DASK = {"distributed.admin.large-graph-warning-threshold": "1GB"}
# From malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8


def ensure_numba_cache() -> None:
    """numba caches beside the source or in the user's cache, and fails on import if neither is writable."""
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if "NUMBA_CACHE_DIR" in os.environ or _writable(Path(version.__file__).parent) or _writable(user_cache):
        return
    folder = tempfile.mkdtemp(prefix="cablescale-numba-")
    os.environ["NUMBA_CACHE_DIR"] = folder
    atexit.register(shutil.rmtree, folder, ignore_errors=True)


def pin_threads() -> AbstractContextManager:
    """Hold BLAS to one thread, which also makes its sums the same on any machine. Leaving the context undoes it."""
    import scipy.linalg  # noqa: F401  (only a library that is loaded can be limited)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1)


@functools.cache
def prepare_worker() -> None:
    """For a process that only runs tasks, whoever started it."""
    pin_threads()
    keep_freed_memory()


def keep_freed_memory() -> None:
    """glibc gives freed memory back, at once under Dask's nanny. Every chunk then faults in anew, which costs 40%.

    A thread's own heap is given back regardless, so this does most when it is called before threads start.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_TRIM_THRESHOLD, 512 << 20)
        libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        libc.mallopt(_M_ARENA_MAX, 1)


@contextmanager
def importing_for_good() -> Iterator[None]:
    """What imports and compiling make lasts to the end, so the garbage collector need not search it, then or later.

    This does not use `gc.disable`: Dask notes that state when it is imported, and restores it after each slice.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(0)
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(*thresholds)


def _writable(folder: Path) -> bool:
    return os.access(next(path for path in (folder, *folder.parents) if os.path.exists(path)), os.W_OK)
