"""Seeded random scenarios, in families, with parameters that vary widely."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from cablescale.errors import CablescaleError
from cablescale.simulation.scenario import Noise, Scenario, Waves

Keys = dict[str, Any]  # as in a scenario file

SPACINGS_M = (4.0, 5.0, 8.0, 10.0, 12.5, 16.0, 20.0)
MAX_VALUES = 1e8  # 400 MB, so that a scene can be held in memory


def random_scene(family: str, seed: int) -> Scenario:
    """The same scenario for the same family and seed. Families share no noise."""
    if family not in FAMILIES:
        raise CablescaleError(f"There is no family of scenes named {family!r}. Choose from: {', '.join(FAMILIES)}.")
    if seed < 0:
        raise CablescaleError(f"The seed {seed} is negative. Give 0 or more.")
    rng = np.random.default_rng([zlib.crc32(family.encode()), seed])
    return Scenario(seed=int(rng.integers(2**31)), **FAMILIES[family](rng))


def _quiet(rng: np.random.Generator) -> Keys:
    keys = _seabed(rng)
    keys["ocean_swell"]["level_db"] = 60.0
    return keys


def _one_ship(rng: np.random.Generator) -> Keys:
    keys = _seabed(rng)
    keys["ship"] = [_ship(keys, rng, when=rng.uniform(0.35, 0.65), snr_db=rng.uniform(3, 40))]
    return keys


def _one_drag(rng: np.random.Generator) -> Keys:
    keys = _seabed(rng)
    drag = _drag(keys, rng, when=rng.uniform(0.4, 0.7), snr_db=rng.uniform(3, 40))
    if rng.random() < 0.3:
        drag["load_n"] = _clear_load_n(keys, drag["snr_db"], rng)
        drag["load_s"] = rng.uniform(20, 120)
    keys["drag"] = [drag]
    return keys


def _one_quake(rng: np.random.Generator) -> Keys:
    keys = _seabed(rng)
    keys["earthquake"] = [_earthquake(keys, rng, when=rng.uniform(0.15, 0.8))]
    return keys


def _one_whale(rng: np.random.Generator) -> Keys:
    keys = _seabed(rng)
    whale = {
        "snr_db": rng.uniform(8, 30),
        "position_m": keys["length_m"] * rng.uniform(0.1, 0.9),
        "time_s": keys["duration_s"] / 2,
        "offset_m": _log_uniform(100, 3000, rng),
        "height_m": rng.uniform(30, 300),
        "speed_mps": rng.uniform(0, 1),
        "course_deg": rng.uniform(0, 360),
        "interval_s": rng.uniform(15, 21),
        "start_s": keys["duration_s"] * rng.uniform(0.05, 0.2),
        "duration_s": keys["duration_s"] * rng.uniform(0.5, 0.75),
    }
    keys["whale"] = [whale]
    return keys


def _contact(rng: np.random.Generator) -> Keys:
    """A brief contact, a load or both, under a ship that is at or near its loudest."""
    keys = _seabed(rng)
    ship = _ship(keys, rng, when=rng.uniform(0.35, 0.65), snr_db=rng.uniform(10, 25))
    keys["ship"] = [ship]
    over_floor_db = ship["snr_db"] + keys["noise"]["rise_db"]
    contact = {
        "kind": "vibration",
        "start_s": ship["time_s"] + rng.uniform(-25, -10),
        "duration_s": rng.uniform(1, 6),
        "position_m": ship["position_m"] + rng.uniform(-250, 250),
        "amplitude": 10 ** ((over_floor_db + rng.uniform(12, 20)) / 20),
        "width_m": max(rng.uniform(20, 50), 1.5 * keys["gauge_m"]),
        "band_hz": (rng.uniform(3, 10), rng.uniform(20, 45)),
    }
    load = {
        "kind": "sustained",
        "start_s": ship["time_s"] + rng.uniform(10, 25),
        "duration_s": rng.uniform(10, 40),
        "position_m": ship["position_m"] + rng.uniform(-250, 250),
        "force_n": _clear_load_n(keys, ship["snr_db"], rng),
    }
    keys["event"] = [[contact], [load], [contact, load]][rng.integers(3)]
    return keys


def _mixed(rng: np.random.Generator) -> Keys:
    """Two ships, a drag and an earthquake. Their peaks are apart in time, but their footprints may overlap."""
    keys = _seabed(rng, shortest_s=1500)
    when = rng.permutation([0.17, 0.39, 0.61, 0.83]) + rng.uniform(-0.03, 0.03, 4)
    keys["ship"] = [_ship(keys, rng, each, snr_db=rng.uniform(8, 28)) for each in when[:2]]
    keys["drag"] = [_drag(keys, rng, when[2], snr_db=rng.uniform(8, 28))]
    keys["earthquake"] = [_earthquake(keys, rng, when[3])]
    return keys


def _slow_load(rng: np.random.Generator) -> Keys:
    """It builds for 10 minutes, stays for 2 hours, and is released as slowly as it came."""
    keys = _interrogator(rng, spacing_m=10.0)
    keys["length_m"] = 10.0 * rng.integers(50, 100)
    keys["rate_hz"] = rng.choice([20.0, 25.0])
    keys["duration_s"] = 12_600.0
    keys["waves"] = {"amplitude": rng.uniform(0, 3)}
    keys["ocean_swell"] = {"level_db": rng.uniform(10, 30), "depth_m": rng.uniform(15, 60)}
    rise_s = 600.0
    # Strain rate shows only the build-up and the release, so there it is their slope that must stand out.
    jump = _log_uniform(100, 1000, rng) if keys["quantity"] == "strain" else _log_uniform(3, 30, rng) * rise_s
    load = {
        "kind": "sustained",
        "start_s": rng.uniform(1500, 2700),
        "duration_s": rise_s + 7200 + rise_s,
        "rise_s": rise_s,
        "fall_s": rise_s,
        "position_m": keys["length_m"] * rng.uniform(0.25, 0.75),
        "force_n": _force_n(jump),
    }
    keys["event"] = [load]
    return keys


def _road(rng: np.random.Generator) -> Keys:
    """Vehicles that drive the whole cable in both directions, at least 4 s behind the one in front."""
    keys = _interrogator(rng, spacing_m=rng.choice([4.0, 5.0, 8.0]))
    keys["length_m"] = keys["spacing_m"] * round(rng.uniform(250, 600) / keys["spacing_m"])
    keys["rate_hz"] = rng.choice([100.0, 200.0])
    keys["duration_s"] = float(rng.integers(900, 1201))
    keys["waves"] = {"amplitude": 0.0}
    keys["event"] = []
    for direction in (1, -1):
        lane_mps = rng.uniform(10, 20)
        count = rng.integers(12, 25)
        starts_s = np.sort(rng.uniform(20, keys["duration_s"] - 80 - 4 * count, count)) + 4 * np.arange(count)
        for start_s in starts_s:
            speed_mps = lane_mps * rng.uniform(0.9, 1.1)
            vehicle = {
                "kind": "moving",
                "start_s": start_s,
                "duration_s": keys["length_m"] / speed_mps,
                "position_m": 0.0 if direction > 0 else keys["length_m"],
                "speed_mps": direction * speed_mps,
                "amplitude": _log_uniform(4, 30, rng),
                "width_m": rng.uniform(15, 35),
                "band_hz": (rng.uniform(2, 8), rng.uniform(20, 45)),
            }
            keys["event"].append(vehicle)
    return keys


FAMILIES: dict[str, Callable[[np.random.Generator], Keys]] = {
    "quiet": _quiet,
    "ship": _one_ship,
    "drag": _one_drag,
    "quake": _one_quake,
    "whale": _one_whale,
    "contact": _contact,
    "mixed": _mixed,
    "slow load": _slow_load,
    "road": _road,
}


def _interrogator(rng: np.random.Generator, spacing_m: float) -> Keys:
    quantity = str(rng.choice(["strain", "strain_rate"]))
    correlation = rng.uniform(-0.1, 0.3) if quantity == "strain" else rng.uniform(-0.5, 0)  # a rate's noise is blue
    return {
        "spacing_m": spacing_m,
        "gauge_m": spacing_m * rng.integers(1, 4),
        "quantity": quantity,
        "coupling_spread": rng.uniform(0.1, 0.35),
        "noise": {"correlation": correlation, "spread": rng.uniform(0.03, 0.2), "rise_db": rng.uniform(0, 5)},
        "laser": {
            "level_db": rng.uniform(-20, -8),
            "wander_db": rng.uniform(1, 4),
            "wander_s": _log_uniform(60, 600, rng),
        },
    }


def _seabed(rng: np.random.Generator, shortest_s: int = 900) -> Keys:
    """A cable in a sea with no event."""
    length_m = 100.0 * rng.integers(25, 51)
    duration_s = float(rng.integers(shortest_s, 1801))
    rate_hz = rng.choice([100.0, 200.0])
    finest_m = length_m * duration_s * rate_hz / MAX_VALUES
    spacing_m = rng.choice([each for each in SPACINGS_M if each >= finest_m][:3])
    return _interrogator(rng, spacing_m) | {
        "length_m": length_m,
        "duration_s": duration_s,
        "rate_hz": rate_hz,
        "waves": {"amplitude": 0.0},
        "ocean_swell": {
            "level_db": rng.uniform(25, 60),
            "depth_m": _log_uniform(15, 100, rng),
            "period_s": rng.uniform(7, 14),
            "opposing": rng.uniform(0.05, 0.5),
            "variation": rng.uniform(2, 5),
            "variation_m": _log_uniform(100, 800, rng),
        },
        "microseism": {"level_db": rng.uniform(5, 25)},
        "fading": {"per_km_hour": _log_uniform(3, 20, rng), "unwrap_steps": rng.choice([0.0, 0.0, 0.5])},
        "soft_ground": [
            {
                "position_m": rng.uniform(0, length_m),
                "width_m": rng.uniform(80, 400),
                "gain": rng.uniform(2, 5),
                "coda_factor": rng.uniform(1.3, 2.5),
            }
            for _ in range(rng.integers(1, 5))
        ],
    }


def _ship(keys: Keys, rng: np.random.Generator, when: float, snr_db: float) -> Keys:
    """It crosses the cable at the fraction `when` of the record, at 15 degrees or more."""
    return {
        "snr_db": snr_db,
        "time_s": keys["duration_s"] * when,
        "position_m": keys["length_m"] * rng.uniform(0.2, 0.8),
        "height_m": _log_uniform(30, 250, rng),
        "speed_mps": rng.uniform(4, 10),
        "course_deg": rng.uniform(15, 165) * rng.choice([-1, 1]),
        "attenuation_db_per_km": rng.uniform(5, 15),
        "band_hz": (rng.uniform(8, 15), keys["rate_hz"] * rng.uniform(0.3, 0.45)),
        "tones": int(rng.integers(1, 6)),
        "tone_share": rng.uniform(0.1, 0.6),
    }


def _drag(keys: Keys, rng: np.random.Generator, when: float, snr_db: float) -> Keys:
    return {
        "snr_db": snr_db,
        "time_s": keys["duration_s"] * when,
        "position_m": keys["length_m"] * rng.uniform(0.2, 0.8),
        "speed_mps": rng.uniform(1.5, 2.5),
        "course_deg": rng.uniform(30, 150) * rng.choice([-1, 1]),
        "wave_speed_mps": rng.uniform(100, 400),
        "attenuation_db_per_km": rng.uniform(25, 70),
        "band_hz": (rng.uniform(2, 4), rng.uniform(10, 20)),
        "bursts_per_s": _log_uniform(0.3, 2, rng),
    }


def _earthquake(keys: Keys, rng: np.random.Generator, when: float) -> Keys:
    hypocentre_m = _log_uniform(10_000, 120_000, rng)
    bearing = np.radians(rng.uniform(15, 165))
    p_speed_mps = rng.uniform(5000, 7000)
    return {
        "snr_db": rng.uniform(12, 40),
        "start_s": keys["duration_s"] * when,
        "position_m": keys["length_m"] / 2 + hypocentre_m * np.cos(bearing),
        "range_m": hypocentre_m * np.sin(bearing),
        "p_speed_mps": p_speed_mps,
        "s_speed_mps": p_speed_mps / rng.uniform(1.7, 1.9),
        "s_over_p_db": rng.uniform(5, 12),
        "coda_s": rng.uniform(4, 12),
        "band_hz": (rng.uniform(2, 3), rng.uniform(8, 25)),
    }


def _clear_load_n(keys: Keys, snr_db: float, rng: np.random.Generator) -> float:
    """A force whose jump in strain stands well over a source of this level, and over the swell."""
    source_rms = 10 ** ((snr_db + keys["noise"]["rise_db"]) / 20)
    swell_rms = 10 ** (keys["ocean_swell"]["level_db"] / 20)
    return _force_n(max(source_rms * rng.uniform(10, 30), 3 * swell_rms))


def _force_n(jump: float) -> float:
    """The force that makes the strain jump by this multiple of the noise, on the default cable."""
    return jump * Noise().level * Waves().tension


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
