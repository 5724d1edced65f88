"""A scenario's samples, block by block, and the table of what happened in it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cablescale.errors import CablescaleError
from cablescale.simulation.events.earthquake import Quake
from cablescale.simulation.events.levels import SEGMENT_S, SEGMENTS, NoiseSpectrum
from cablescale.simulation.events.radiation import Radiator
from cablescale.simulation.events.signals import Source, swell_waves
from cablescale.simulation.events.waveforms import DragBursts, ShipNoise, WhaleCalls
from cablescale.simulation.noise.fading import Fades
from cablescale.simulation.noise.instrument import InstrumentNoise, apply_faults, channels_at
from cablescale.simulation.noise.laser import LaserNoise
from cablescale.simulation.noise.sea import sea_waves
from cablescale.simulation.noise.waves import WaveField
from cablescale.simulation.scenario import Scenario
from cablescale.simulation.streams import Stream
from cablescale.simulation.truth_table import truth_table

BATCH_VALUES = 1 << 19  # changing it changes the noise of overlapping gauges


def generate(scenario: Scenario, block_samples: int | None = None) -> Iterator[np.ndarray]:
    """Consecutive float32 (time, channel) blocks. Their length does not affect the samples, beyond rounding.

    Each ingredient has its own random stream, so adding an event or a fault leaves the background as it was.
    """
    if block_samples is not None and block_samples < 1:
        raise CablescaleError(f"A block cannot hold {block_samples} samples. Give 1 or more.")
    seed = scenario.seed
    distance_m = scenario.distance_m
    unit = scenario.noise.level
    field = WaveField(
        scenario.waves,
        distance_m,
        scenario.spacing_m,
        scenario.gauge_length_m,
        scenario.rate_hz,
        is_rate=scenario.quantity == "strain_rate",
        ambient_rms=scenario.waves.amplitude * unit,
        seed=Stream.WAVES.seed(seed),
    )
    batch_samples = max(16, BATCH_VALUES // field.cells)
    noise = InstrumentNoise(scenario, Stream.NOISE.seed(seed), batch_samples)
    fades = Fades(scenario)
    laser = LaserNoise(scenario.laser, unit, Stream.LASER.rng(seed)) if scenario.laser else None
    coupling = Stream.COUPLING.rng(seed).lognormal(0, scenario.coupling_spread, len(distance_m))
    sea = sea_waves(scenario)
    off_fibre = _off_fibre_sources(scenario)
    on_fibre = [
        Source(event, scenario.rate_hz, unit, Stream.EVENT.rng(seed, number))
        for number, event in enumerate(scenario.on_fibre)
    ]

    step = block_samples or batch_samples
    for first in range(0, scenario.samples, step):
        time_s = np.arange(first, min(first + step, scenario.samples)) / scenario.rate_hz
        loudness = scenario.loudness(time_s).astype(np.float32)

        # What strains the fibre.
        forces = [force for source in on_fibre if (force := source.force(time_s))]
        block = field.advance(len(time_s), forces, loudness)
        for source in on_fibre:
            source.shake(block, time_s, distance_m)
        for distant in off_fibre:
            distant.add_to(block, first)
        for waves in sea:
            block += waves.at(time_s)
        _add_swell_and_tones(block, time_s, scenario)
        block *= coupling.astype(np.float32)

        # What the interrogator adds.
        floor = noise.draw(len(time_s)) * loudness[:, None]
        fades.amplify(floor, time_s)
        block += floor
        if laser:
            block += laser.draw(time_s)[:, None]
        fades.add_steps(block, first)
        apply_faults(block, first, scenario)
        yield block


def truth(scenario: Scenario) -> pd.DataFrame:
    """One row an event or source, under the catalog's column names. Spikes and steps are of kind `instrument`."""
    return truth_table(scenario, [source.truth_row() for source in _off_fibre_sources(scenario)])


def _off_fibre_sources(scenario: Scenario) -> list[Radiator | Quake]:
    if not scenario.off_fibre:
        return []
    noise = _background_spectrum(scenario)
    seed = scenario.seed
    sources: list[Radiator | Quake] = []
    for number, ship in enumerate(scenario.ship):
        engine = ShipNoise(ship, ship.band_at(scenario.rate_hz), Stream.SHIP.seed(seed, number))
        sources.append(Radiator(ship, engine, scenario, noise))
    for number, drag in enumerate(scenario.drag):
        bursts = DragBursts(drag, drag.band_at(scenario.rate_hz), Stream.DRAG.seed(seed, number))
        sources.append(Radiator(drag, bursts, scenario, noise))
    for number, whale in enumerate(scenario.whale):
        calls = WhaleCalls(whale, whale.band_at(scenario.rate_hz), Stream.WHALE.seed(seed, number))
        sources.append(Radiator(whale, calls, scenario, noise))
    for number, quake in enumerate(scenario.earthquake):
        sources.append(Quake(quake, scenario, noise, Stream.EARTHQUAKE.rng(seed, number)))
    return sources


def _background_spectrum(scenario: Scenario) -> NoiseSpectrum:
    """Measured on a short record of the same cable, with nothing on it that comes and goes."""
    segment_samples = round(SEGMENT_S * scenario.rate_hz)
    changes = dict.fromkeys(["event", "fault", "ship", "drag", "whale", "earthquake"], ()) | {
        "duration_s": SEGMENTS * segment_samples / scenario.rate_hz,
        "drift": 1.0,
        "fading": None,
        "laser": scenario.laser.model_copy(update={"wander_db": 0.0}) if scenario.laser else None,
    }
    return NoiseSpectrum(generate(scenario.model_copy(update=changes), segment_samples), scenario.rate_hz)


def _add_swell_and_tones(block: np.ndarray, time_s: np.ndarray, scenario: Scenario) -> None:
    distance_m = scenario.distance_m
    unit = scenario.noise.level
    rng = Stream.SWELL_AND_TONES.rng(scenario.seed)
    if scenario.swell:
        block += scenario.swell.amplitude * unit * swell_waves(scenario.swell, rng).on_cable(time_s, distance_m)
    for tone in scenario.tone:
        wave = np.sqrt(2) * np.sin(2 * np.pi * (tone.frequency_hz * time_s + rng.random()))
        block[:, channels_at(distance_m, tone.position_m, tone.width_m)] += tone.amplitude * unit * wave[:, None]
