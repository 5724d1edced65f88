"""Event-free records for the detection benchmarks: simulated, and made of real noise."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cablescale.core.layout import Layout
from cablescale.simulation.scenario import Scenario
from cablescale.simulation.scenes import random_scene
from cablescale.simulation.simulator import generate

FIELD_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SPACING_M = 10.0
# The recording, and the seconds of it to use. 5J holds several strong transients, none of them in the calm stretch.
GEOFON = {"ZH": ("ZH", 0, 2700), "5J calm": ("5J", 8400, 14_300), "5J whole": ("5J", 0, 16_200)}


class Record(NamedTuple):
    values: np.ndarray  # (time, channel)
    layout: Layout
    scenario: Scenario | None = None


def simulated(channels: int, duration_s: float, **keys: object) -> Record:
    scenario = Scenario.model_validate({"length_m": channels * SPACING_M, "duration_s": duration_s} | keys)
    layout = Layout(scenario.rate_hz, scenario.distance_m, scenario.gauge_length_m, is_rate=False, to_strain=1.0)
    return Record(np.concatenate(list(generate(scenario))), layout, scenario)


def quiet_seabed(seed: int) -> Record:
    """Swell 60 dB over the noise, microseism, fading and laser noise."""
    scenario = random_scene("quiet", seed)
    layout = Layout(scenario.rate_hz, scenario.distance_m, scenario.gauge_length_m, scenario.quantity != "strain")
    return Record(np.concatenate(list(generate(scenario))), layout, scenario)


def geofon(name: str, channels: int, duration_s: float, folder: Path, seed: int = 0) -> Record:
    """Each channel is the one recorded channel, started at another time and scaled to an rms of 1e-9.

    The starts are evenly spread and then shuffled: in order, every transient would travel along the cable.
    """
    import obspy

    network, start_s, end_s = GEOFON[name]
    trace = obspy.read(folder / f"geofon_{network}_HSF.mseed")[0]
    trace.trim(trace.stats.starttime + start_s, trace.stats.starttime + end_s)
    noise = ((trace.data - trace.data.mean()) / trace.data.std() * 1e-9).astype(np.float32)
    samples = round(duration_s * trace.stats.sampling_rate)
    starts = np.random.default_rng(seed).permutation(np.linspace(0, len(noise) - samples, channels).astype(int))
    layout = Layout(trace.stats.sampling_rate, np.arange(channels) * SPACING_M, SPACING_M, is_rate=False, to_strain=1.0)
    return Record(np.stack([noise[start : start + samples] for start in starts], axis=1), layout)


def geofon_names(folder: Path) -> Iterator[str]:
    for name, (network, *_) in GEOFON.items():
        if (folder / f"geofon_{network}_HSF.mseed").exists():
            yield name
        else:
            print(f"GEOFON {name} is left out: it is not in {folder}. Name its folder with --data.")
