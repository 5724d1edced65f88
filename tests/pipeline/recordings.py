"""Small recordings with known content. The rate is low, so that many spans cost little."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from cablescale.archive.formats.zarr.codecs import Decoder
from cablescale.core.layout import Layout
from cablescale.core.timegrid import span_samples

START = np.datetime64("2025-03-01T00:00:00", "ns")
RATE_HZ, SPACING_M = 20, 10.0
SPAN_S = span_samples(Layout(RATE_HZ, np.zeros(1), SPACING_M, True)) / RATE_HZ
SEGMENT_M = 320  # 32 channels: seams at 320, 640, ...


def recording(seconds, channels=96, bursts=(), seed=0, rate_hz=RATE_HZ, start_s=0):
    """White noise, and for each (start_s, end_s, position_m) a burst six times louder on five channels."""
    random = np.random.default_rng(seed)
    values = random.standard_normal((round(seconds * rate_hz), channels), dtype=np.float32)
    time_s, distance_m = start_s + np.arange(len(values)) / rate_hz, SPACING_M * np.arange(channels)
    for first_s, last_s, position_m in bursts:
        values[np.ix_((time_s >= first_s) & (time_s < last_s), np.abs(distance_m - position_m) <= 20)] *= 6
    coordinates = {"time": START + np.rint(time_s * 1e9).astype("timedelta64[ns]"), "distance": distance_m}
    return xr.DataArray(values, coordinates, ("time", "distance"), "strain_rate", {"gauge_length": SPACING_M})


def to_store(array, path, chunks=(4000, 32), zarr_format=3):
    """`chunks` is (time, distance), whatever the array's order."""
    sizes = dict(zip(("time", "distance"), chunks, strict=True))
    encoding = {array.name: {"chunks": [sizes[dim] for dim in array.dims]}}
    array.to_dataset().to_zarr(path, mode="w", encoding=encoding, zarr_format=zarr_format, consolidated=False)
    return path


def watch_decoding(monkeypatch):
    """A list that gains an item for each chunk that is decoded from now on."""
    decoded = []
    decode = Decoder.decode
    monkeypatch.setattr(Decoder, "decode", lambda *arguments: decoded.append(1) or decode(*arguments))
    return decoded


def seconds(times):
    return (times - pd.Timestamp(START, tz="UTC")).dt.total_seconds().to_numpy()


def assert_events_are(events, bursts):
    assert len(events) == len(bursts), events
    first_s, last_s, position_m = np.array(sorted(bursts), dtype=float).T
    np.testing.assert_allclose(seconds(events["start_time"]), first_s, atol=5)
    np.testing.assert_allclose(seconds(events["end_time"]), last_s, atol=10)
    np.testing.assert_allclose(events["peak_m"], position_m, atol=30)


def epoch_of(out):
    return json.loads((out / "run.json").read_text())["cables"][0]["epochs"][0]


def work_of(out):
    """How many tasks of each pass the last run needed."""
    return epoch_of(out)["tasks_run"], epoch_of(out)["tiles_run"]
