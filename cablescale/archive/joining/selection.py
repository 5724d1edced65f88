"""Narrows an archive to the time and distance that the options ask for."""

from dataclasses import replace

import numpy as np

from cablescale.archive.base import Archive, Epoch, Hole, Stint, iso_time
from cablescale.archive.options import Moment, moment_ns
from cablescale.archive.reading.reader import Channels, Extent
from cablescale.errors import CablescaleError

_ROUNDING_M = 1e-6


def select_time(archive: Archive, time_range: tuple[Moment, Moment]) -> Archive:
    """From the first time up to, but not including, the second."""
    start_ns, end_ns = (moment_ns(moment, archive.origin_ns) for moment in time_range)
    start_ns = max(start_ns, archive.start_ns)
    end_ns = min(end_ns, archive.end_ns)
    epochs = [epoch for whole in archive.epochs if (epoch := _epoch_between(whole, start_ns, end_ns)).stints]
    if not epochs:
        raise CablescaleError(
            f"--time-range {time_range[0]} {time_range[1]} selects no data. {archive.description} runs from "
            f"{iso_time(archive.start_ns)} to {iso_time(archive.end_ns)}, which is "
            f"{(archive.end_ns - archive.start_ns) / 1e9:g} s, and has {len(archive.holes)} gaps."
        )
    holes = [
        hole._replace(start_ns=max(hole.start_ns, start_ns), end_ns=min(hole.end_ns, end_ns))
        for hole in archive.holes
        if _meets(hole, start_ns, end_ns)
    ]
    return replace(archive, epochs=epochs, holes=holes, start_ns=start_ns, end_ns=end_ns)


def _meets(hole: Hole, start_ns: int, end_ns: int) -> bool:
    if hole.start_ns == hole.end_ns:
        return start_ns <= hole.start_ns <= end_ns
    return hole.start_ns < end_ns and hole.end_ns > start_ns


def _epoch_between(epoch: Epoch, start_ns: int, end_ns: int) -> Epoch:
    return keep_samples(
        epoch, [part for stint in epoch.stints if (part := epoch.samples_between(stint, start_ns, end_ns))]
    )


def keep_samples(epoch: Epoch, parts: list[range]) -> Epoch:
    """An epoch of these parts of stints alone, numbered afresh."""
    stints: list[Stint] = []
    extents = []
    for part in parts:
        stint = Stint(epoch.time_ns(part.start), stints[-1].stop if stints else 0, len(part))
        stints.append(stint)
        for extent in epoch.extents_in(part.start, part.stop):
            first = max(extent.first, part.start)
            stored = extent.stored(part)
            renumbered = stint.first + first - part.start
            extents.append(Extent(renumbered, len(stored), epoch.time_ns(first), extent.grid, stored.start))
    return replace(epoch, stints=stints, extents=extents)


def select_distance(archive: Archive, distance_range: tuple[float, float]) -> Archive:
    """Both ends are included."""
    epochs = [epoch for whole in archive.epochs if (epoch := _epoch_within(whole, *distance_range))]
    if not epochs:
        nearest_m = min(epoch.distance_m[0] for epoch in archive.epochs)
        furthest_m = max(epoch.distance_m[-1] for epoch in archive.epochs)
        raise CablescaleError(
            f"--distance-range {distance_range[0]:g} {distance_range[1]:g} selects no channels. "
            f"{archive.description} runs from {nearest_m:g} to {furthest_m:g} m."
        )
    start_m = float(min(epoch.distance_m[0] for epoch in epochs))
    end_m = float(max(epoch.distance_m[-1] for epoch in epochs))
    holes = [hole._replace(start_m=max(hole.start_m, start_m), end_m=min(hole.end_m, end_m)) for hole in archive.holes]
    return replace(archive, epochs=epochs, holes=[hole for hole in holes if hole.start_m <= hole.end_m])


def _epoch_within(epoch: Epoch, start_m: float, end_m: float) -> Epoch | None:
    first, stop = np.searchsorted(epoch.distance_m, [start_m - _ROUNDING_M, end_m + _ROUNDING_M]).tolist()
    old = epoch.channels
    kept = slice(first, stop + old.lag)
    return replace(epoch, channels=Channels(old.stored[kept], old.stored_m[kept], old.lag)) if stop > first else None
