"""Start, replace and end the local worker processes.

Dask's own nannies use `multiprocessing`, which runs the caller's script again in each worker unless it has a
`__main__` guard, and they cannot start before the scheduler has.
"""

import os
import subprocess
import sys
import threading
import time
from contextlib import suppress

from cablescale.pipeline.executor.environment import ONE_THREAD

_SHORT_LIFE_S = 30.0
_MAX_SHORT_LIVES = 8


class WorkerProcesses:
    def __init__(self, count: int, detector: bool) -> None:
        self.trouble: str | None = None
        self._closed = False
        self._lock = threading.Lock()
        self._options = ["--detector"] if detector else []
        self._processes = [_spawn(self._options) for _ in range(count)]

    def join(self, address: str) -> None:
        """Send the workers to a scheduler, and from now on replace any that dies."""
        for index in range(len(self._processes)):
            threading.Thread(target=self._keep_alive, args=(index, address), daemon=True).start()

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for process in self._processes:
            process.kill()  # every task can be run again, so none needs finishing
        for process in self._processes:
            _reap(process)

    def _keep_alive(self, index: int, address: str) -> None:
        short_lives = 0
        while short_lives < _MAX_SHORT_LIVES:
            process = self._processes[index]
            born = time.monotonic()
            assert process.stdin is not None
            with suppress(OSError, ValueError):  # it is dead already
                process.stdin.write(f"{address}\n".encode())
            _reap(process)
            short_lives = short_lives + 1 if time.monotonic() - born < _SHORT_LIFE_S else 0
            with self._lock:
                if self._closed:
                    return
                self._processes[index] = _spawn(self._options)
        self.trouble = (
            f"A local worker died {short_lives} times in a row, last with exit status {process.returncode}. "
            "If memory ran out, use fewer --workers or a lower --memory."
        )


def _spawn(options: list[str]) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "cablescale.pipeline.executor.worker", str(os.getpid()), *options],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        bufsize=0,
        env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        start_new_session=True,  # Ctrl-C is for the parent alone
    )


def _reap(process: subprocess.Popen[bytes]) -> None:
    process.wait()
    if process.stdin:
        process.stdin.close()
