"""Run tasks on a Dask client, a bounded number at a time, for any number of cables at once."""

import math
import queue
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, Literal

from distributed import Client, Future, KilledWorker

from cablescale.errors import CablescaleError
from cablescale.pipeline.broadcast import BroadcastMissing, pickle_task
from cablescale.pipeline.executor.remote import HELD, Call, Failure, execute
from cablescale.pipeline.executor.runner import Job, Runner, Task
from cablescale.pipeline.stopping import RESUME, STOPPED, RunStopped
from cablescale.version import __version__

# How a job reaches its worker. Those of an in-memory archive hold samples, and so go round the scheduler.
Delivery = Literal["scheduler", "direct", "held"]

TASKS_PER_SLOT = 2  # one running and one waiting, so that no worker idles while a result travels
_POLL_S = 0.2
_CENSUS_S = 5.0
_STRAGGLERS_S = 1.0
_MAX_LOSSES = 3  # of one job with the worker that held it; as many as Dask allows a task
_LOST = f"The connection to the Dask scheduler was lost. {RESUME}"
_DEADLY = "One task killed several workers in a row. If they ran out of memory, lower --memory."


class _JobLost:
    """A job that went round the scheduler died with its worker, and only we can send it again."""


class DaskRunner(Runner):
    """Without `slots`, the cluster is asked from time to time how many tasks it can run."""

    def __init__(
        self,
        client: Client,
        task_bytes: int,
        slots: int | None = None,
        delivery: Delivery = "scheduler",
        trouble: Callable[[], str | None] = lambda: None,
        is_local: bool = False,
    ) -> None:
        self.is_local = is_local
        self.task_bytes = task_bytes
        self._client = client
        self._fixed_slots = slots
        self._delivery = delivery
        self._trouble = trouble
        self._census = (-_CENSUS_S, 1)
        self._in_flight: set[str] = set()
        self._stopped = threading.Event()

    @property
    def slots(self) -> int:
        if self._fixed_slots:
            return self._fixed_slots
        if time.monotonic() - self._census[0] > _CENSUS_S:
            self._census = (time.monotonic(), max(1, self._count_threads()))
        return self._census[1]

    def wait_for_stragglers(self) -> None:
        deadline = time.monotonic() + _STRAGGLERS_S
        while self._fixed_slots and self._count_threads() < self._fixed_slots and time.monotonic() < deadline:
            time.sleep(0.02)

    def _count_threads(self) -> int:
        self.check()
        try:
            return sum(self._client.nthreads().values())
        except (OSError, RuntimeError, CancelledError):
            raise RunStopped(_LOST) from None

    def stop(self) -> None:
        self._stopped.set()

    def run(self, tasks: Iterable[Task | None]) -> Iterator[tuple[Any, Any]]:
        waiting = iter(tasks)
        mine: dict[str, tuple[Task, Future, int]] = {}  # with the number of times that the job was lost
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        more = True
        paused = False

        def submit(task: Task, copies: float, losses: int = 0) -> None:
            future = self._submit(*task, copies)
            mine[str(future.key)] = task, future, losses
            future.add_done_callback(finished.put)

        try:
            while more or mine:
                self.check()
                if more and (not mine or (not paused and len(self._in_flight) < TASKS_PER_SLOT * self.slots)):
                    try:
                        task = next(waiting)
                    except StopIteration:
                        more = False
                        continue
                    paused = task is None
                    if task is not None:
                        submit(task, copies=self.slots)
                    assert mine, "a pause with no task under way would never end"
                    continue
                try:
                    future = finished.get(timeout=_POLL_S)
                except queue.Empty:
                    continue
                result = self._fetch(future)
                task, _, losses = mine.pop(str(future.key))
                self._forget(future)
                if result is BroadcastMissing:
                    submit(task, math.inf, losses)
                elif result is _JobLost:
                    if losses == _MAX_LOSSES:
                        raise CablescaleError(_DEADLY)
                    submit(task, math.inf, losses + 1)
                else:
                    paused = False
                    yield task[1], result
        finally:
            for _, future, _ in mine.values():
                self._forget(future)

    def _submit(self, function: Callable[[Job], Any], job: Job, copies: float) -> Future:
        key = f"{getattr(function, '__name__', 'task').strip('_')}-{uuid.uuid4().hex}"
        if self._delivery == "held":
            HELD[key] = function, job
        call = Call(key, __version__, None if key in HELD else pickle_task((function, job), copies))
        self._in_flight.add(key)
        try:
            argument = self._scatter(call) if self._delivery == "direct" else call
            return self._client.submit(execute, argument, key=key)
        except Exception:
            self._in_flight.discard(key)
            self.check()
            raise

    def _scatter(self, call: Call) -> Future:
        """The chosen worker may die as the job travels, and there may be none until another joins."""
        failures = 0
        while True:
            while self._count_threads() == 0:
                time.sleep(_POLL_S)
            try:
                return self._client.scatter(call, direct=True, hash=False)
            except (OSError, KeyError) as error:  # the second from a scheduler that has dropped the worker
                failures += 1
                if failures > _MAX_LOSSES:
                    raise RunStopped(
                        f"Cannot send samples to the cluster's workers ({error}). An xarray object goes to them "
                        "directly. If this machine cannot reach them, store it as Zarr and scan that."
                    ) from None
                time.sleep(_POLL_S)  # for the scheduler to notice

    def _fetch(self, future: Future) -> Any:
        try:
            result = future.result()
        except KilledWorker:
            raise CablescaleError(_DEADLY) from None
        except (CancelledError, OSError, RuntimeError):
            self.check()
            if self._delivery == "direct":
                return _JobLost
            raise RunStopped(f"The cluster dropped a task. {RESUME}") from None
        except ImportError as error:
            raise RunStopped(f"The cluster cannot run cablescale ({error}). Install it on every node.") from None
        if isinstance(result, Failure):
            raise CablescaleError(result.message)
        return result

    def _forget(self, future: Future) -> None:
        self._in_flight.discard(str(future.key))
        HELD.pop(str(future.key), None)
        future.release()

    def check(self) -> None:
        if self._stopped.is_set():
            raise RunStopped(STOPPED)
        if trouble := self._trouble():
            raise RunStopped(f"{trouble} {RESUME}")
        if self._client.status != "running":
            raise RunStopped(_LOST)
