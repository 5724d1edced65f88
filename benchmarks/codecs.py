"""Measures codecs and chunk shapes for `ingest`, and the reader against a bare Zarr read.

    python benchmarks/codecs.py [FOLDER OF FIELD RECORDINGS]

Speeds are in processor time on one core, the best of several repeats, with the files in the page cache.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import zarr
from numcodecs import Blosc, Zstd
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

from cablescale.archive.ingest.writing import CHUNKS, COMPRESSOR, LEVEL
from cablescale.archive.opening import open_archive
from cablescale.archive.options import ReadOptions
from cablescale.core.layout import DEFAULT_CORE_CHANNELS, HALO_CHANNELS

RECORDINGS = [
    "madeira_optodas.hdf5",
    "porotomo.nc",
    "valencia_febus_example.h5",
    "terra15_v5_test_file.hdf5",
    "prodml_2.0.h5",
    "iDAS005_hdf5_example.626.h5",
    "ap_sensing_1.hdf5",
]
CODECS = {
    "zstd 1": Zstd(1),
    "blosc lz4, byte shuffle": Blosc("lz4", 5, Blosc.SHUFFLE),
    "blosc lz4, bit shuffle": Blosc("lz4", 5, Blosc.BITSHUFFLE),
    "blosc zstd 1, byte shuffle": Blosc("zstd", 1, Blosc.SHUFFLE),
    "blosc zstd 1, bit shuffle": Blosc("zstd", 1, Blosc.BITSHUFFLE),
    "blosc zstd 5, byte shuffle": Blosc("zstd", 5, Blosc.SHUFFLE),
}
SHAPE = (8192, 4096)


def seconds(action, *arguments, repeats=5):
    def once():
        began = time.process_time()
        action(*arguments)
        return time.process_time() - began

    return min(once() for _ in range(repeats))


def stored_values(path):
    epoch = open_archive(path).epochs[0]
    blocks = epoch.reader(0, epoch.samples).stored_blocks(0, epoch.samples, 0, len(epoch.distance_m), epoch.dtype)
    return np.concatenate([block.values.copy() for block in blocks])


def in_chunks(values):
    rows, columns = (range(0, size, chunk) for size, chunk in zip(values.shape, CHUNKS, strict=True))
    return [values[i : i + CHUNKS[0], j : j + CHUNKS[1]].copy() for i in rows for j in columns]


def compare_codecs(recordings):
    print("| codec | size, float32 | size, integers | decode, Msample/s | encode, Msample/s |\n|---|---|---|---|---|")
    chunks = [chunk for values in recordings for chunk in in_chunks(values)]
    millions = sum(chunk.size for chunk in chunks) / 1e6
    for name, codec in CODECS.items():
        ratios = {kind: [] for kind in "fi"}
        for values in recordings:
            ratios[values.dtype.kind].append(sum(len(codec.encode(c)) for c in in_chunks(values)) / values.nbytes)
        encoded = [codec.encode(chunk) for chunk in chunks]
        decode = sum(seconds(codec.decode, data, np.empty_like(c)) for data, c in zip(encoded, chunks, strict=True))
        encode = sum(seconds(codec.encode, chunk, repeats=2) for chunk in chunks)
        sizes = " | ".join(f"{np.mean(ratios[kind]):.2f}" for kind in "fi")
        print(f"| {name} | {sizes} | {millions / decode:.0f} | {millions / encode:.0f} |")


def write_store(path, values, dims=("time", "distance"), **layout):
    stored = values if dims[0] == "time" else values.T
    zarr.create_array(path, data=stored, dimension_names=dims, overwrite=True, **layout)
    return open_archive(path, ReadOptions(rate=200, spacing=10)).epochs[0]


def read_in_groups(epoch, width):
    """As a scan does: groups of segments, each with a halo on either side."""
    for first in range(0, SHAPE[1], width):
        channels = max(0, first - HALO_CHANNELS), min(SHAPE[1], first + width + HALO_CHANNELS)
        for _ in epoch.reader(0, SHAPE[0]).blocks(0, SHAPE[0], *channels):
            pass


def compare_chunks(path, values):
    widths = [DEFAULT_CORE_CHANNELS, 4 * DEFAULT_CORE_CHANNELS, SHAPE[1]]
    print("\n| chunk | " + " | ".join(f"{width} channels a task, Msample/s" for width in widths) + " |")
    print("|---|---|---|---|")
    compressors = BloscCodec(cname=COMPRESSOR, clevel=LEVEL, shuffle="shuffle"), Crc32cCodec()
    for chunks in [(512, 128), (4096, 64), (2048, 128), (4096, 128), (2048, 256), (2048, 1024), (512, 4096)]:
        epoch = write_store(path, values, chunks=chunks, compressors=compressors)
        speeds = (values.size / 1e6 / seconds(read_in_groups, epoch, width) for width in widths)
        print(f"| {chunks[0]} x {chunks[1]} | " + " | ".join(f"{speed:.0f}" for speed in speeds) + " |")


def read_bare(path, axis):
    array = zarr.open_array(path, mode="r")
    for first in range(0, SHAPE[0], array.chunks[axis]):
        array[(slice(None),) * axis + (slice(first, first + array.chunks[axis]),)]


def compare_with_zarr(path, values):
    print("\n| zstd store | reader's time over a bare Zarr read |\n|---|---|")
    for name, dims, layout in [
        ("(time, distance)", ("time", "distance"), {"chunks": (2048, 256)}),
        ("(time, distance), all channels in a chunk", ("time", "distance"), {"chunks": (512, 4096)}),
        ("(time, distance), sharded", ("time", "distance"), {"chunks": (2048, 256), "shards": (4096, 1024)}),
        ("(distance, time), turned as it is read", ("distance", "time"), {"chunks": (256, 2048)}),
    ]:
        epoch = write_store(path, values, dims, compressors=ZstdCodec(), **layout)
        ratio = seconds(read_in_groups, epoch, SHAPE[1]) / seconds(read_bare, path, dims.index("time"))
        print(f"| {name} | {ratio:.2f} |")


def main():
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        sys.exit(f"{folder} does not exist. Give the folder of field recordings.")
    compare_codecs([stored_values(folder / name) for name in RECORDINGS])
    # Repeats would compress, so each copy of the recording is scaled a little differently.
    values = np.resize(stored_values(folder / "porotomo.nc").T, SHAPE[::-1]).T
    values = np.ascontiguousarray(values * np.linspace(1, 2, SHAPE[1], dtype=np.float32))
    with tempfile.TemporaryDirectory() as scratch:
        compare_chunks(f"{scratch}/store.zarr", values)
        compare_with_zarr(f"{scratch}/store.zarr", values)


if __name__ == "__main__":
    main()
