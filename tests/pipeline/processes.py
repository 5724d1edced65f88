"""Real cablescale and Dask processes, on loopback."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

CABLESCALE = [sys.executable, "-m", "cablescale"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# By default Dask watches itself many times a second, and an idle cluster takes processor time from the other tests.
UNWATCHED = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
}


@contextmanager
def started(*command, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.005)
    return value


@contextmanager
def dask_cluster(folder, workers):
    """Yields the address, the scheduler's process and the workers'. Their logs go to `folder`/dask.log."""
    folder.mkdir(exist_ok=True)
    contact = folder / "scheduler.json"
    dask = [sys.executable, "-m", "dask"]
    with ExitStack() as stack:
        log = stack.enter_context((folder / "dask.log").open("w"))

        def start(*words):
            command = [*dask, *words, *LOOPBACK, "--scheduler-file", contact]
            return stack.enter_context(
                started(*command, stdout=log, stderr=log, cwd=folder, env=os.environ | UNWATCHED)
            )

        scheduler = start("scheduler", "--port", "0")
        processes = [
            start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", folder) for _ in range(workers)
        ]
        wait_until(lambda: (folder / "dask.log").read_text().count("Registered to") == workers)
        yield json.loads(contact.read_text())["address"], scheduler, processes


def results_in(out):
    """Each finished task's file, with what shows whether it was written again."""
    return {path.name: path.stat().st_mtime_ns for path in out.glob(".cablescale/*/*.npz")}
