"""The least that any scan must do: read each chunk's file and decode it, with no library in between."""

import time
from contextlib import contextmanager

import numcodecs
import numpy as np
import zarr
from distributed import Client
from scale_tools import loopback_cluster

from cablescale.pipeline.executor.environment import prepare_worker

CHECKSUM_BYTES = 4
TASKS_PER_WORKER = 8


def samples_path(store):
    """Of the store's one two-dimensional array."""
    (name,) = (name for name, array in zarr.open_group(store, mode="r").arrays() if array.ndim == 2)
    return store / name


def chunk_files(store):
    return [file for file in sorted((samples_path(store) / "c").rglob("*")) if file.is_file()]


def cache(store):
    for file in chunk_files(store):
        file.read_bytes()


def decode_all(files, chunk_bytes, is_blosc):
    """Into one buffer. The checksum that `ingest` adds is not checked."""
    numcodecs.blosc.use_threads = False
    buffer = np.empty(chunk_bytes, np.uint8)
    for file in files:
        if is_blosc:
            numcodecs.blosc.decompress(memoryview(file.read_bytes())[:-CHECKSUM_BYTES], buffer)
        else:
            numcodecs.zstd.decompress(file.read_bytes(), buffer)


@contextmanager
def prepared_client(workers):
    """Its workers have the threads and the allocator settings that a scan's have."""
    with loopback_cluster(workers) as cluster, Client(cluster) as client:
        client.run(prepare_worker)
        yield client


def seconds_on(client, function, jobs):
    started = time.perf_counter()
    client.gather(client.map(function, *zip(*jobs, strict=True), pure=False))
    return time.perf_counter() - started


def seconds_to_read(store, workers):
    """On a cluster that is already running."""
    array = zarr.open_array(samples_path(store), mode="r")
    codec = (
        int(np.prod(array.chunks)) * array.dtype.itemsize,
        isinstance(array.compressors[0], zarr.codecs.BloscCodec),
    )
    files = chunk_files(store)
    tasks = TASKS_PER_WORKER * workers
    with prepared_client(workers) as client:
        client.run(decode_all, files[:2], *codec)  # imports, on every worker
        cache(store)
        return seconds_on(client, decode_all, [(files[task::tasks], *codec) for task in range(tasks)])
