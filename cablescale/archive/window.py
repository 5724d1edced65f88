"""A box of an archive as an xarray object."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cablescale.archive.base import Archive, Epoch, iso_time
from cablescale.errors import CablescaleError

MAX_WINDOW_BYTES = 4 * 2**30


def read_window(
    archive: Archive, start: Any = None, end: Any = None, start_m: float | None = None, end_m: float | None = None
) -> xr.DataArray:
    """The data in a box, NaN in gaps. Times are ISO text, datetimes, or integer nanoseconds since 1970.

    Where the box meets several epochs, the one that fills most of it is read.
    """
    start_ns = archive.start_ns if start is None else _to_ns(start)
    end_ns = archive.end_ns if end is None else _to_ns(end)
    boxes = [(e, _sample_ranges(e, start_ns, end_ns), _channel_range(e, start_m, end_m)) for e in archive.epochs]
    epoch, ranges, channels = max(boxes, key=lambda box: sum(map(len, box[1])) / box[0].rate_hz * bool(box[2]))
    if not ranges or not channels:
        raise CablescaleError(
            f"{archive.description} has no data in that window. It runs from {iso_time(archive.start_ns)} to "
            f"{iso_time(archive.end_ns)} and from {epoch.distance_m[0]:g} to {epoch.distance_m[-1]:g} m."
        )
    times, values = _read_with_gaps(epoch, ranges, channels)
    quantity = epoch.quantity
    units = epoch.units
    if quantity == "velocity":
        quantity = "strain_rate"
        units = units and f"({units})/m"
    distance = ("distance", epoch.distance_m[channels.start : channels.stop], {"units": "m"})
    return xr.DataArray(
        values,
        dims=("time", "distance"),
        coords={"time": times.view("datetime64[ns]"), "distance": distance},
        name=quantity,
        attrs={"gauge_length": epoch.gauge_m} | ({"units": units} if units else {}),
    )


def _to_ns(moment: Any) -> int:
    try:
        return int(pd.Timestamp(moment).as_unit("ns").value)
    except (TypeError, ValueError):
        raise CablescaleError(f"{moment!r} is not a time. Give one such as '2024-05-01T12:00:00Z'.") from None


def _sample_ranges(epoch: Epoch, start_ns: int, end_ns: int) -> list[range]:
    return [samples for stint in epoch.stints if (samples := epoch.samples_between(stint, start_ns, end_ns))]


def _channel_range(epoch: Epoch, start_m: float | None, end_m: float | None) -> range:
    first = np.searchsorted(epoch.distance_m, -np.inf if start_m is None else start_m - 1e-6)
    return range(first, np.searchsorted(epoch.distance_m, np.inf if end_m is None else end_m + 1e-6))


def _read_with_gaps(epoch: Epoch, ranges: list[range], channels: range) -> tuple[np.ndarray, np.ndarray]:
    period_ns = 1e9 / epoch.rate_hz
    starts = [epoch.time_ns(samples.start) for samples in ranges]
    rows = [max(len(ranges[i]), round((starts[i + 1] - starts[i]) / period_ns)) for i in range(len(ranges) - 1)]
    rows.append(len(ranges[-1]))
    size = sum(rows) * len(channels) * 4
    if size > MAX_WINDOW_BYTES:
        raise CablescaleError(
            f"That window holds {size / 2**30:.1f} GiB, and the limit is {MAX_WINDOW_BYTES / 2**30:g} GiB. "
            "Ask for less time or less distance."
        )
    values = np.full((sum(rows), len(channels)), np.nan, np.float32)
    for samples, row in zip(ranges, np.cumsum([0, *rows[:-1]]), strict=True):
        values[row : row + len(samples)] = epoch.read(samples.start, samples.stop, channels.start, channels.stop)
    times = [ns + np.rint(np.arange(n) * period_ns).astype(np.int64) for ns, n in zip(starts, rows, strict=True)]
    return np.concatenate(times), values
