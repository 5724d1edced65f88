"""What an archive holds, in plain values for `inspect`."""

from typing import Any

import numpy as np

from cablescale.archive.base import Archive, Epoch, Hole, iso_time


def describe(archive: Archive) -> dict[str, Any]:
    """Fit for JSON. It reads no samples."""
    return {
        "source": archive.description,
        "start_time": iso_time(archive.start_ns),
        "end_time": iso_time(archive.end_ns),
        "duration_s": (archive.end_ns - archive.start_ns) / 1e9,
        "epochs": [_describe_epoch(epoch) for epoch in archive.epochs],
        "gaps": [_describe_hole(hole) for hole in archive.holes],
        "assumptions": list(archive.assumptions),
    }


def _describe_epoch(epoch: Epoch) -> dict[str, Any]:
    steps_m = np.diff(epoch.distance_m)
    return {
        "start_time": iso_time(epoch.stints[0].start_ns) if epoch.stints else None,
        "end_time": iso_time(epoch.end_ns(epoch.stints[-1])) if epoch.stints else None,
        "samples": epoch.samples,
        "runs": len(epoch.stints),
        "data_s": epoch.samples / epoch.rate_hz,
        "rate_hz": epoch.rate_hz,
        "channels": len(epoch.distance_m),
        "start_m": float(epoch.distance_m[0]),
        "end_m": float(epoch.distance_m[-1]),
        "spacing_m": float(np.median(steps_m)) if len(steps_m) else None,
        "evenly_spaced": not len(steps_m) or bool(np.ptp(steps_m) <= 0.01 * steps_m.mean()),
        "gauge_m": epoch.gauge_m,
        "quantity": epoch.quantity,
        "units": epoch.units or None,
        "dtype": str(epoch.dtype),
        "chunk_samples": epoch.chunks[0],
        "chunk_channels": epoch.chunks[1],
        "chunk_bytes": epoch.chunk_bytes,
        "decoded_bytes": epoch.samples * len(epoch.channels.stored) * epoch.dtype.itemsize,
    }


def _describe_hole(hole: Hole) -> dict[str, Any]:
    return {
        "start_time": iso_time(hole.start_ns),
        "end_time": iso_time(hole.end_ns),
        "duration_s": (hole.end_ns - hole.start_ns) / 1e9,
        "start_m": float(hole.start_m),
        "end_m": float(hole.end_m),
        "reason": hole.reason,
        "unreadable": hole.unreadable,
    }
