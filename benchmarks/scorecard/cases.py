"""A record with its truth. In every table of the scorecard, times are seconds from the record's first sample."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cablescale.simulation.scenario import Scenario
from cablescale.simulation.simulator import generate, truth

from .waterfall import Waterfall, band_energy

ROW_COLUMNS = ["kind", "start_s", "end_s", "peak_s", "start_m", "end_m", "peak_m", "speed_mps"]


@dataclass
class Case:
    name: str
    data: xr.DataArray  # (time, distance), with a `gauge_length` attribute
    truth: pd.DataFrame  # `ROW_COLUMNS` and `source`
    path: Path | None = None  # scanned in place of `data`, so that the reader takes part

    @cached_property
    def time_s(self) -> np.ndarray:
        times = self.data["time"].to_numpy()
        return (times - times[0]) / np.timedelta64(1, "s")

    @property
    def rate_hz(self) -> float:
        return 1 / float(self.time_s[1])

    @property
    def distance_m(self) -> np.ndarray:
        return self.data["distance"].to_numpy()

    @property
    def gauge_channels(self) -> int:
        return max(1, round(self.data.attrs["gauge_length"] / (self.distance_m[1] - self.distance_m[0])))

    @cached_property
    def waterfall(self) -> Waterfall:
        return band_energy(self.data.to_numpy(), self.time_s, self.rate_hz)


def simulated_case(name: str, scenario: Scenario) -> Case:
    values = np.empty((scenario.samples, len(scenario.distance_m)), np.float32)
    first = 0
    for block in generate(scenario):
        values[first : first + len(block)] = block
        first += len(block)
    time_ns = scenario.start_ns + np.rint(np.arange(scenario.samples) * 1e9 / scenario.rate_hz).astype(np.int64)
    data = labelled(
        values, time_ns.astype("datetime64[ns]"), scenario.distance_m, scenario.quantity, scenario.gauge_length_m
    )
    return Case(name, data, in_seconds(truth(scenario), data))


def labelled(
    values: np.ndarray, time: np.ndarray, distance_m: np.ndarray, quantity: str, gauge_m: float
) -> xr.DataArray:
    return xr.DataArray(
        values,
        coords={"time": time, "distance": distance_m},
        dims=("time", "distance"),
        name=quantity,
        attrs={"data_type": quantity, "gauge_length": gauge_m},
    )


def in_seconds(events: pd.DataFrame, data: xr.DataArray) -> pd.DataFrame:
    """A catalog or a truth table, with `start_s`, `end_s` and `peak_s` added."""
    first = pd.Timestamp(data["time"].to_numpy()[0], tz="UTC")
    seconds = {f"{name}_s": (events[f"{name}_time"] - first).dt.total_seconds() for name in ("start", "end", "peak")}
    return events.assign(**seconds).astype({"kind": str, "speed_mps": float}).reset_index(drop=True)
