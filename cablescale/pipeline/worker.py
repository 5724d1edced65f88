"""One local worker process. It reads the scheduler's address from standard input, and ends when that closes."""

import asyncio
import gc
import logging
import os
import queue
import sys
import threading

from cablescale.pipeline.environment import LOCAL_DASK, keep_freed_memory


def _listen_to_parent(addresses: queue.SimpleQueue[str]) -> None:
    for line in sys.stdin:
        addresses.put(line.strip())
    os._exit(0)


async def _serve(address: str) -> None:
    from distributed import Worker

    # Tasks are sized to fit in memory, and results are fetched at once: Dask has nothing to spill.
    async with Worker(address, host="127.0.0.1", nthreads=1, memory_limit=0, dashboard_address="127.0.0.1:0") as worker:
        await worker.finished()


def main() -> None:
    keep_freed_memory()
    addresses: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_listen_to_parent, args=(addresses,), daemon=True).start()
    gc.disable()  # collecting during the imports finds nothing and takes time
    import dask
    import distributed  # noqa: F401

    if "--detector" in sys.argv:
        import cablescale.pipeline.in_process  # noqa: F401
        from cablescale.pipeline.tasks import load_detector

        gc.enable()
        load_detector(None)  # while the parent opens the archive
    gc.freeze()
    gc.enable()
    dask.config.set(LOCAL_DASK)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    asyncio.run(_serve(addresses.get()))
    os._exit(0)


if __name__ == "__main__":
    main()
