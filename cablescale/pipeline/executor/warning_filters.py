"""Give the caller's warning filters back after a run.

`warnings.catch_warnings` swaps a global of the process, and pandas, xarray, numba and our readers use it in the threads
of a run. If thread A enters, B enters, A leaves and B leaves, then B puts back A's filters for good. Those often say
"ignore", which would silence every later warning, ours that a cable failed among them.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_lock = threading.Lock()
_saved = ExitStack()  # shared by runs that overlap: a later one could save filters that the first had swapped in
_users = 0


@contextmanager
def restoring_warning_filters() -> Iterator[None]:
    """Put this around whatever starts threads and waits for them."""
    global _users
    with _lock:
        if _users == 0:
            _saved.enter_context(warnings.catch_warnings())
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            _saved.close()
            if _users > 0:
                _saved.enter_context(warnings.catch_warnings())
