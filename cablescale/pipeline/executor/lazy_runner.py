"""Start the local workers only when there is work for them. A rerun on stored results has little or none."""

import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain
from typing import Any

from cablescale.errors import CablescaleError
from cablescale.pipeline.executor.environment import pin_threads
from cablescale.pipeline.executor.remote import explain
from cablescale.pipeline.executor.runner import Runner, Task
from cablescale.pipeline.stopping import STOPPED, RunStopped

_OWN_WORK_S = 3.0  # about what it takes to start the workers


class LazyRunner(Runner):
    """Until `start` has given the real runner, tasks of the `light` functions run in this process, for a while."""

    is_local = True

    def __init__(self, start: Callable[[], Runner], slots: int, task_bytes: int, light: Collection[Callable]) -> None:
        self.task_bytes = task_bytes
        self._start = start
        self._slots = slots
        self._light = light
        self._runner: Runner | None = None
        self._own_work_s = 0.0
        self._lock = threading.Lock()  # over a start, and over a task in this process
        self._stopped = threading.Event()

    @property
    def slots(self) -> int:
        return self._slots

    def run(self, tasks: Iterable[Task | None]) -> Iterator[tuple[Any, Any]]:
        waiting = iter(tasks)
        for task in waiting:
            if task is None:  # every task that was drawn has finished
                continue
            function, job = task
            if self._runner or function not in self._light or self._own_work_s > _OWN_WORK_S:
                yield from self._started().run(chain([task], waiting))
                return
            yield job, self._run_here(function, job)

    def wait_for_stragglers(self) -> None:
        self._started().wait_for_stragglers()

    def stop(self) -> None:
        self._stopped.set()
        if self._runner:
            self._runner.stop()

    def check(self) -> None:
        if self._stopped.is_set():
            raise RunStopped(STOPPED)
        if self._runner:
            self._runner.check()

    def _started(self) -> Runner:
        with self._lock:
            self.check()
            self._runner = self._runner or self._start()
            self.check()
            return self._runner

    def _run_here(self, function: Callable[[Any], Any], job: Any) -> Any:
        """As on a worker: with the same sums, and the same message if it fails."""
        with self._lock, pin_threads():
            self.check()
            started = time.perf_counter()
            try:
                return function(job)
            except Exception as error:
                raise CablescaleError(explain(error)) from None
            finally:
                self._own_work_s += time.perf_counter() - started
