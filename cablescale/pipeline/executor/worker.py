"""One local worker process. It reads the scheduler's address from standard input, and ends when its parent does.

Arguments: the parent's process id, then optionally --detector.
"""

import asyncio
import logging
import os
import sys
import threading
import time

import psutil

from cablescale.pipeline.executor.environment import LOCAL_DASK, importing_for_good, keep_freed_memory

_WATCH_S = 0.2


def _end_with_parent(parent: int) -> None:
    """This polls, since on Windows a thread that waits on standard input hangs the loading of NumPy and its like."""
    while _is_alive(parent):
        time.sleep(_WATCH_S)
    os._exit(0)


def _is_alive(parent: int) -> bool:
    if sys.platform == "win32":  # where orphans keep their parent's id
        return psutil.pid_exists(parent)
    return os.getppid() == parent


async def _serve(address: str) -> None:
    from distributed import Worker

    # Tasks are sized to fit in memory, and results are fetched at once: Dask has nothing to spill.
    async with Worker(address, host="127.0.0.1", nthreads=1, memory_limit=0, dashboard_address="127.0.0.1:0") as worker:
        await worker.finished()


def main() -> None:
    keep_freed_memory()
    threading.Thread(target=_end_with_parent, args=(int(sys.argv[1]),), daemon=True).start()
    with importing_for_good():
        import dask
        import distributed  # noqa: F401

        if "--detector" in sys.argv:
            from cablescale.pipeline.tasks.passes import load_detector

            load_detector(None)  # while the parent opens the archive
    dask.config.set(LOCAL_DASK)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    if address := sys.stdin.readline().strip():
        asyncio.run(_serve(address))
    os._exit(0)


if __name__ == "__main__":
    main()
