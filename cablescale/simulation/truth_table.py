"""The table of what happened in a scenario, under the catalog's column names."""

from typing import Any

import numpy as np
import pandas as pd

from cablescale.simulation.events.signals import arrival_speed
from cablescale.simulation.noise.fading import Fades
from cablescale.simulation.noise.instrument import channels_at
from cablescale.simulation.scenario import Event, Scenario

TIME_COLUMNS = ["start_time", "end_time", "peak_time"]
NUMBER_COLUMNS = [
    "start_m",
    "end_m",
    "peak_m",
    "speed_mps",
    "force_n",
    "amplitude",
    "snr_db",
    "low_hz",
    "high_hz",
    "range_m",
    "wave_speed_mps",
    "ground_speed_mps",
]
TRUTH_COLUMNS = ["event_id", "kind", "source", *TIME_COLUMNS, *NUMBER_COLUMNS]
EVENT_SOURCES = {"sustained": "load", "vibration": "contact", "moving": "vehicle", "cable-wide": "arrival"}


def truth_table(scenario: Scenario, off_fibre_rows: list[dict[str, Any]]) -> pd.DataFrame:
    """In order of start. The rows give their times in seconds from the first sample."""
    rows = [_event_row(event, scenario) for event in scenario.on_fibre] + off_fibre_rows
    for fault in scenario.fault:
        if fault.kind in ("spike", "step"):
            channels = channels_at(scenario.distance_m, fault.position_m, fault.width_m)
            rows.append(_glitch_row(fault.kind, fault.start_s, channels, fault.amplitude, scenario))
    for step in Fades(scenario).steps:
        rows.append(_glitch_row("unwrap", step.sample / scenario.rate_hz, step.channels, step.amplitude, scenario))

    table = pd.DataFrame(sorted(rows, key=lambda row: row["start_time"]), columns=TRUTH_COLUMNS)
    table["event_id"] = [f"truth-{number + 1}" for number in range(len(table))]
    for column in TIME_COLUMNS:
        offset_ns = np.rint(table[column].to_numpy(float).clip(0, scenario.duration_s) * 1e9).astype(np.int64)
        table[column] = pd.to_datetime(scenario.start_ns + offset_ns, unit="ns", utc=True)
    return table.astype(dict.fromkeys(NUMBER_COLUMNS, float))


def _event_row(event: Event, scenario: Scenario) -> dict[str, Any]:
    last_m = float(scenario.distance_m[-1])
    here = event.position_m
    duration_s = min(event.duration_s, scenario.duration_s - event.start_s)
    peak_m = min(here, last_m)
    if event.kind == "cable-wide":
        extent = [0.0, last_m]
        duration_s += max(here, last_m - here) / arrival_speed(event)
    elif event.speed_mps:
        leaves_s = ((scenario.length_m if event.speed_mps > 0 else 0) - here) / event.speed_mps
        duration_s = min(duration_s, leaves_s)
        extent = sorted([here, here + event.speed_mps * duration_s])
        peak_m = sum(extent) / 2
    else:
        half_m = event.width_m / 2 if event.amplitude else 0.0
        extent = [here - half_m, here + half_m]
    return {
        "kind": event.kind,
        "source": EVENT_SOURCES[event.kind],
        "start_time": event.start_s,
        "end_time": event.start_s + duration_s,
        "peak_time": event.start_s if event.kind == "cable-wide" else event.start_s + duration_s / 2,
        "start_m": np.clip(extent[0], 0, last_m),
        "end_m": np.clip(extent[1], 0, last_m),
        "peak_m": min(peak_m, last_m),
        "speed_mps": event.speed_mps if event.kind == "moving" else None,
        "force_n": event.force_n or None,
        "amplitude": event.amplitude or None,
    }


def _glitch_row(source: str, time_s: float, channels: slice, amplitude: float, scenario: Scenario) -> dict[str, Any]:
    places_m = scenario.distance_m[channels]
    return {
        "kind": "instrument",
        "source": source,
        "start_time": time_s,
        "end_time": time_s + 1 / scenario.rate_hz,
        "peak_time": time_s,
        "start_m": places_m[0],
        "end_m": places_m[-1],
        "peak_m": places_m[len(places_m) // 2],
        "amplitude": amplitude,
    }
