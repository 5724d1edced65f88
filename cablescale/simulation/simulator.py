"""A scenario's samples, block by block, and the table of what happened in it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cablescale.simulation.instrument import InstrumentNoise, apply_faults, channels_at
from cablescale.simulation.scenario import Event, Fault, Scenario
from cablescale.simulation.sources import Source, arrival_speed, swell_waves
from cablescale.simulation.waves import WaveField

BLOCK_VALUES = 1 << 19
TIME_COLUMNS = ["start_time", "end_time"]
NUMBER_COLUMNS = ["start_m", "end_m", "peak_m", "speed_mps", "force_n", "amplitude"]
TRUTH_COLUMNS = ["event_id", "kind", *TIME_COLUMNS, *NUMBER_COLUMNS]


def generate(scenario: Scenario) -> Iterator[np.ndarray]:
    """Consecutive float32 (time, channel) blocks.

    Each ingredient has its own random stream, so adding an event or a fault leaves the background as it was.
    """
    wave_seed, noise_seed, coupling_seed, swell_seed, event_seed = np.random.SeedSequence(scenario.seed).spawn(5)
    distance_m, unit = scenario.distance_m, scenario.noise.level
    field = WaveField(
        scenario.waves,
        distance_m,
        scenario.spacing_m,
        scenario.gauge_length_m,
        scenario.rate_hz,
        is_rate=scenario.quantity == "strain_rate",
        ambient_rms=scenario.waves.amplitude * unit,
        seed=wave_seed,
    )
    noise = InstrumentNoise(scenario, noise_seed)
    coupling = np.random.default_rng(coupling_seed).lognormal(0, scenario.coupling_spread, len(distance_m))
    seeds = event_seed.spawn(len(scenario.event))
    sources = [
        Source(event, scenario.rate_hz, unit, np.random.default_rng(seed))
        for event, seed in zip(scenario.event, seeds, strict=True)
    ]
    step = max(16, BLOCK_VALUES // field.cells)
    for first in range(0, scenario.samples, step):
        time_s = np.arange(first, min(first + step, scenario.samples)) / scenario.rate_hz
        loudness = (scenario.drift ** (time_s / scenario.duration_s)).astype(np.float32)
        forces = [force for source in sources if (force := source.force(time_s))]
        block = field.advance(len(time_s), forces, loudness)
        for source in sources:
            source.shake(block, time_s, distance_m)
        _add_swell_and_tones(block, time_s, scenario, swell_seed)
        block *= coupling.astype(np.float32)
        block += noise.draw(len(time_s)) * loudness[:, None]
        apply_faults(block, first, scenario)
        yield block


def _add_swell_and_tones(
    block: np.ndarray, time_s: np.ndarray, scenario: Scenario, seed: np.random.SeedSequence
) -> None:
    distance_m, unit, rng = scenario.distance_m, scenario.noise.level, np.random.default_rng(seed)
    if scenario.swell:
        block += scenario.swell.amplitude * unit * swell_waves(scenario.swell, rng).on_cable(time_s, distance_m)
    for tone in scenario.tone:
        wave = np.sqrt(2) * np.sin(2 * np.pi * (tone.frequency_hz * time_s + rng.random()))
        block[:, channels_at(distance_m, tone.position_m, tone.width_m)] += tone.amplitude * unit * wave[:, None]


def truth(scenario: Scenario) -> pd.DataFrame:
    """One row an event, under the catalog's column names. Spikes and steps are of kind `instrument`."""
    rows = [_event_row(event, scenario) for event in scenario.event]
    rows += [_glitch_row(fault, scenario) for fault in scenario.fault if fault.kind in ("spike", "step")]
    table = pd.DataFrame(sorted(rows, key=lambda row: row["start_time"]), columns=TRUTH_COLUMNS)
    table["event_id"] = [f"truth-{number + 1}" for number in range(len(table))]
    for column in TIME_COLUMNS:
        offset_ns = np.rint(table[column].to_numpy(float).clip(0, scenario.duration_s) * 1e9).astype(np.int64)
        table[column] = pd.to_datetime(scenario.start_ns + offset_ns, unit="ns", utc=True)
    return table.astype(dict.fromkeys(NUMBER_COLUMNS, float))


def _event_row(event: Event, scenario: Scenario) -> dict[str, Any]:
    last_m, here = float(scenario.distance_m[-1]), event.position_m
    duration_s, peak_m = min(event.duration_s, scenario.duration_s - event.start_s), min(here, last_m)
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
        "start_time": event.start_s,
        "end_time": event.start_s + duration_s,
        "start_m": np.clip(extent[0], 0, last_m),
        "end_m": np.clip(extent[1], 0, last_m),
        "peak_m": min(peak_m, last_m),
        "speed_mps": event.speed_mps if event.kind == "moving" else None,
        "force_n": event.force_n or None,
        "amplitude": event.amplitude or None,
    }


def _glitch_row(fault: Fault, scenario: Scenario) -> dict[str, Any]:
    places_m = scenario.distance_m[channels_at(scenario.distance_m, fault.position_m, fault.width_m)]
    return {
        "kind": "instrument",
        "start_time": fault.start_s,
        "end_time": fault.start_s + 1 / scenario.rate_hz,
        "start_m": places_m[0],
        "end_m": places_m[-1],
        "peak_m": places_m[len(places_m) // 2],
        "amplitude": fault.amplitude,
    }
