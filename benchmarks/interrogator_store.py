"""A store as interrogators record it: int16 counts of strain rate at 2 kHz and 1 m, compressed with zstd.

    python benchmarks/interrogator_store.py /scratch/speed

The noise is white in time, shared along a gauge, and of uneven level along the fibre. Like field recordings it fills
nine or ten of the sixteen bits, so zstd saves about a quarter.
"""

import sys
from pathlib import Path

import numpy as np
import zarr
from scipy import ndimage

RATE_HZ = 2000
GAUGE_CHANNELS = 8
CHUNKS = (2000, 256)
NOISE_COUNTS = 120.0
LEVEL_SPREAD = 0.3  # of the logarithm, between channels
POOL_CHUNKS = 16
VARIABLE = "strain_rate"


def interrogator_store(folder, channels=2560, seconds=256):
    """The path of the store, which is made if it is not in the folder yet."""
    store = Path(folder).resolve() / f"int16-{channels}ch-{seconds:g}s.zarr"
    if store.exists():
        return store
    draft = store.with_suffix(".draft")
    attributes = {"dt": 1 / RATE_HZ, "dx": 1.0, "t0": "2025-01-01T00:00:00Z", "gauge_length": float(GAUGE_CHANNELS)}
    array = zarr.open_group(draft, mode="w").create_array(
        VARIABLE,
        shape=(round(seconds * RATE_HZ), channels),
        dtype="int16",
        chunks=CHUNKS,
        compressors=zarr.codecs.ZstdCodec(level=1),
        dimension_names=("time", "distance"),
        attributes=attributes,
    )
    rng = np.random.default_rng(0)
    pool = _noise(rng, POOL_CHUNKS * CHUNKS[0], channels)
    for first in range(0, array.shape[0], CHUNKS[0]):
        count = min(CHUNKS[0], array.shape[0] - first)
        # Rows drawn at random, with random signs, are as white as fresh ones and cost a tenth.
        rows = pool[rng.integers(len(pool), size=count)]
        rows *= rng.choice(np.int16([-1, 1]), (count, 1))
        array[first : first + count] = rows
    draft.rename(store)
    return store


def _noise(rng, samples, channels):
    noise = rng.standard_normal((samples, channels), np.float32)
    shared = ndimage.uniform_filter1d(noise, GAUGE_CHANNELS, axis=1, mode="wrap") * GAUGE_CHANNELS**0.5
    levels = NOISE_COUNTS * np.exp(LEVEL_SPREAD * rng.standard_normal(channels, np.float32))
    return np.rint((0.9 * shared + 0.4 * rng.standard_normal(noise.shape, np.float32)) * levels).astype(np.int16)


if __name__ == "__main__":
    print(interrogator_store(sys.argv[1]))
