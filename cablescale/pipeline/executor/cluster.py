"""The Dask cluster of a run: an existing one, or a local one on loopback."""

import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from cablescale.core.files.redaction import redact
from cablescale.errors import CablescaleError
from cablescale.pipeline.executor.environment import JOINED_DASK, LOCAL_DASK, NO_MESSAGE_LOG, pin_threads
from cablescale.pipeline.executor.processes import WorkerProcesses
from cablescale.pipeline.executor.warning_filters import restoring_warning_filters
from cablescale.pipeline.settings import ClusterSettings
from cablescale.pipeline.stopping import STOPPED, RunStopped

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop

    from cablescale.pipeline.executor.runner import Runner

MAX_TASK_BYTES = 4 * 10**9
_USABLE_MEMORY = 0.75  # of a worker's share; the rest is for Python and its libraries
_BYTES_PER_DEFAULT_WORKER = 10**9
_SMALL_BYTES = 50 * 10**6
_SMALL_FILES = 2000
_MANY_JOBS = 4
_CONNECT_S = 15


def local_workers(settings: ClusterSettings) -> int:
    if settings.workers:
        return settings.workers
    from dask.system import CPU_COUNT

    return max(1, min(CPU_COUNT, _machine_bytes() // _BYTES_PER_DEFAULT_WORKER))


def local_task_bytes(settings: ClusterSettings) -> int:
    return _task_bytes(settings, _machine_bytes() / local_workers(settings))


def _task_bytes(settings: ClusterSettings, share_bytes: float) -> int:
    return int(settings.memory * 1e9 if settings.memory else min(MAX_TASK_BYTES, _USABLE_MEMORY * share_bytes))


def _machine_bytes() -> int:
    """Physical memory, or a container's limit."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as file:
                limits.append(int(file.read()))
        except (OSError, ValueError):
            continue
    return min(limits)


def _is_small(source: object) -> bool:
    """Whether a source is local and takes less time to scan than worker processes take to start."""
    if not isinstance(source, str) or not os.path.exists(source):
        return False
    size = os.path.getsize(source)
    files = 0
    for folder, _, names in os.walk(source):
        files += len(names) + 1
        if files > _SMALL_FILES or size > _SMALL_BYTES:
            return False
        size += sum(os.path.getsize(path) for name in names if os.path.exists(path := os.path.join(folder, name)))
    return size <= _SMALL_BYTES


class Cluster(ExitStack):
    """Workers for the `detector` start on entry, so that loading it overlaps whatever comes before the first task.

    Other workers, and those of a run that `may_be_idle`, start only when the runner is asked for. For an xarray object
    or a small archive, the local worker is a pool of threads in this process.
    """

    def __init__(
        self, settings: ClusterSettings, sources: Sequence[object], detector: bool = True, may_be_idle: bool = False
    ) -> None:
        super().__init__()
        self.settings = settings
        self.starts_lazily = may_be_idle and settings.scheduler is None
        self._detector = detector
        self._in_memory = any(not isinstance(source, str | list) for source in sources)
        self._threads_suffice = settings.workers is None and len(sources) == 1 and _is_small(sources[0])
        self._processes: WorkerProcesses | None = None
        self._runner: Runner | None = None
        self._closed = False
        self._lock = threading.Lock()  # a cable's thread may be starting the workers as the run is interrupted

    def __enter__(self) -> "Cluster":
        self.enter_context(restoring_warning_filters())
        if self._detector and not self.starts_lazily:
            self._start_processes()
        return self

    def __exit__(self, *details: Any) -> bool | None:
        with self._lock:
            self._closed = True
        return super().__exit__(*details)

    def _start_processes(self) -> None:
        if self.settings.scheduler is None and not (self._processes or self._in_memory or self._threads_suffice):
            self._processes = WorkerProcesses(local_workers(self.settings), self._detector)
            self.callback(self._processes.close)

    @property
    def task_bytes(self) -> int:
        """Known without starting local workers."""
        return local_task_bytes(self.settings) if self.settings.scheduler is None else self.runner.task_bytes

    @property
    def runner(self) -> "Runner":
        with self._lock:
            if self._closed:
                raise RunStopped(STOPPED)
            self._runner = self._runner or self._start()
            return self._runner

    def _start(self) -> "Runner":
        self._start_processes()
        import distributed  # noqa: F401  (it sets up its loggers on import)

        self.enter_context(_quiet_dask())
        runner = self._start_local() if self.settings.scheduler is None else self._join(self.settings.scheduler)
        self.callback(runner.stop)
        return runner

    def map_many(self, function: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterable[Any]:
        """The built-in `map`, on the workers if there are enough jobs to be worth it."""
        return self.runner.in_order(function, jobs) if len(jobs) >= _MANY_JOBS else map(function, jobs)

    def _start_local(self) -> "Runner":
        import dask
        from distributed import Client, LocalCluster

        from cablescale.pipeline.executor.dask_runner import DaskRunner

        workers = local_workers(self.settings)
        self.enter_context(dask.config.set(LOCAL_DASK))
        cluster = LocalCluster(
            n_workers=0 if self._processes else 1,
            threads_per_worker=workers,
            processes=False,
            protocol="tcp://",
            host="127.0.0.1",
            memory_limit=0,
            silence_logs=False,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
        self.callback(cluster.close)
        client = Client(cluster, set_as_default=False, direct_to_workers=True)
        self.callback(client.close)
        _ignore_last_timer(client)
        task_bytes = local_task_bytes(self.settings)
        if not (processes := self._processes):
            self.enter_context(pin_threads())
            return DaskRunner(client, task_bytes, workers, "held", is_local=True)
        self.callback(processes.close)  # first, or the scheduler waits for them
        processes.join(cluster.scheduler_address)
        return DaskRunner(client, task_bytes, workers, trouble=lambda: processes.trouble, is_local=True)

    def _join(self, scheduler: Any) -> "Runner":
        import dask
        from distributed import Client

        from cablescale.pipeline.executor.dask_runner import DaskRunner

        if isinstance(scheduler, Client):
            client = scheduler
        else:
            try:
                with dask.config.set(NO_MESSAGE_LOG):
                    client = Client(scheduler, set_as_default=False, timeout=_CONNECT_S)
            except (OSError, ValueError, TypeError, RuntimeError) as error:
                raise CablescaleError(
                    redact(f"Cannot reach a Dask scheduler at {scheduler} ({error}). ")
                    + "Check the address, or leave out --scheduler to use this machine."
                ) from None
            self.callback(client.close)
            _ignore_last_timer(client)
        self.enter_context(dask.config.set(JOINED_DASK))
        # Some releases of Dask list five workers unless asked for all. Earlier ones ignore the keyword.
        workers = client.scheduler_info(n_workers=-1).get("workers", {}).values()
        shares = [worker["memory_limit"] / worker["nthreads"] for worker in workers if worker.get("memory_limit")]
        task_bytes = _task_bytes(self.settings, min(shares, default=float("inf")))
        return DaskRunner(client, task_bytes, delivery="direct" if self._in_memory else "scheduler")


def _ignore_last_timer(client: Any) -> None:
    """A Dask client waits 10 ms for more to send after its last message, and nothing cancels that timer.

    If it fires in the loop's very last turn, asyncio prints "Future exception was never retrieved". No work is lost.
    """

    def report(loop: "AbstractEventLoop", context: dict[str, Any]) -> None:
        if loop.is_running() or not isinstance(context.get("exception"), TimeoutError):
            loop.default_exception_handler(context)

    client.loop.asyncio_loop.set_exception_handler(report)


@contextmanager
def _quiet_dask() -> Iterator[None]:
    """A lost worker or scheduler is handled and explained here; Dask would add its tracebacks."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
