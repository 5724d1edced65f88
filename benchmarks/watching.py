"""Run a command, and measure its time and memory and those of its workers. Linux only."""

import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import psutil

from cablescale.pipeline.executor.environment import ONE_THREAD

_PR_SET_PDEATHSIG = 1  # from prctl.h


class Usage(NamedTuple):
    """Times are those so far. Memory is resident, and that of the workers is their sum."""

    seconds: float = 0.0
    command_cpu_s: float = 0.0
    workers_cpu_s: float = 0.0
    command_bytes: int = 0
    workers_bytes: int = 0

    @property
    def cpu_s(self) -> float:
        return self.command_cpu_s + self.workers_cpu_s


def watch(
    *words: object,
    every_s: float = 0.1,
    report: Callable[[Usage], None] = lambda usage: None,
    environment: dict[str, str] | None = None,
) -> Usage:
    """Run Python with these arguments. Returns its whole time and its peak memory; `report` is given each sample."""
    started = time.perf_counter()
    command_peak = 0
    workers_peak = 0
    command = [sys.executable, *map(str, words)]
    variables = os.environ | ONE_THREAD | (environment or {})
    options = {"stdout": subprocess.DEVNULL, "env": variables, "preexec_fn": _end_with_parent}
    with psutil.Popen(command, **options) as process:
        while not _ends_within(process.pid, every_s):
            with suppress(psutil.NoSuchProcess):  # a worker has just ended
                usage = _usage(process, time.perf_counter() - started)
                command_peak = max(command_peak, usage.command_bytes)
                workers_peak = max(workers_peak, usage.workers_bytes)
                report(usage)
        usage = _usage(process, time.perf_counter() - started)
        if status := process.wait():
            sys.exit(f"{' '.join(command)} ended with status {status}")
    return usage._replace(command_bytes=command_peak, workers_bytes=workers_peak)


def _end_with_parent() -> None:
    """Or the command would outlive a benchmark that is killed, and keep the folder locked."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _ends_within(pid: int, seconds: float) -> bool:
    """The process is not reaped, so that its last times can still be read."""
    deadline = time.monotonic() + seconds
    while not os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def _usage(process: psutil.Process, seconds: float) -> Usage:
    own = process.cpu_times()
    workers = process.children()
    living_s = sum(times.user + times.system for times in map(psutil.Process.cpu_times, workers))
    return Usage(
        seconds,
        own.user + own.system,
        own.children_user + own.children_system + living_s,
        process.memory_info().rss,
        sum(worker.memory_info().rss for worker in workers),
    )
