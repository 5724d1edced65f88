"""Tells whether new samples for times that a store already holds are copies of those."""

import numpy as np

from cablescale.archive.base import Epoch
from cablescale.archive.formats.labelled.manifest import Manifest, Part, part_recording
from cablescale.archive.ingest.appending import parts_like
from cablescale.archive.options import ReadOptions
from cablescale.archive.reading.reader import Channels, Extent, Reader
from cablescale.core.files.storage import Location

_WINDOW_SAMPLES = 64  # compared at both ends of each overlap
_LATEST_OVERLAPS = 16  # Older ones were compared when they were new.
_FEWEST_SAMPLES = 3  # Fewer may overlap through jitter alone.


def first_clash_ns(store: Location, manifest: Manifest, epoch: Epoch) -> int | None:
    """A time for which the epoch's samples differ from those of every array in the store that has any."""
    held = [(part, piece) for part in parts_like(epoch, manifest) for piece in part.pieces()]
    half_ns = round(0.5e9 / epoch.rate_hz)
    overlaps = [
        samples
        for stint in epoch.stints[-_LATEST_OVERLAPS:]
        for _, piece in held
        if (
            samples := epoch.samples_between(
                stint, piece.start_ns - half_ns, piece.time_ns(piece.samples.stop) - half_ns
            )
        )
    ]
    ends = (slice(_WINDOW_SAMPLES), slice(-_WINDOW_SAMPLES, None))
    for window in dict.fromkeys(part[end] for part in overlaps for end in ends if len(part) >= _FEWEST_SAMPLES):
        start_ns = epoch.time_ns(window.start)
        channels = Channels(epoch.channels.stored, epoch.channels.stored_m)
        new = _values(Reader(epoch.extents_in(window.start, window.stop), channels, epoch.rate_hz), window)
        firsts = [
            (part, piece, piece.first + round((start_ns - piece.start_ns) / piece.period_ns)) for part, piece in held
        ]
        stored = [
            _stored_values(store, part, range(first, first + len(window)))
            for part, piece, first in firsts
            if piece.first <= first <= piece.samples.stop - len(window)
        ]
        if stored and not any(_agree(new, old) for old in stored):
            return start_ns
    return None


def _stored_values(store: Location, part: Part, samples: range) -> np.ndarray:
    recording = part_recording(store, part, ReadOptions())
    channels = Channels(range(len(recording.distance_m)), recording.distance_m)
    return _values(Reader([Extent(0, part.samples, 0, recording.grid, 0)], channels, part.rate_hz), samples)


def _values(reader: Reader, samples: range) -> np.ndarray:
    channels = len(reader.channels.stored)
    blocks = reader.stored_blocks(samples.start, samples.stop, 0, channels, np.dtype(np.float64))
    return np.concatenate([block.values.copy() for block in blocks])


def _agree(new: np.ndarray, old: np.ndarray) -> bool:
    """Where both hold a measurement, unless a whole channel is new. Writers pad with zeros, and so does ingest."""
    is_new = np.isfinite(new) & (new != 0)
    is_old = np.isfinite(old) & (old != 0)
    if (is_new.any(axis=0) & ~is_old.any(axis=0)).any():
        return False
    return bool(np.allclose(new[is_new & is_old], old[is_new & is_old], rtol=1e-5, atol=0))
