"""Random ships and drags in closed form, under each condition that spoils a wavefront."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .wavefield import Wavefield

FITTED = ["range_m", "wave_speed_mps", "ground_speed_mps"]
COLUMNS = [*(f"true_{name}" for name in FITTED), *FITTED, "coherence"]


def ship(seed: int) -> Wavefield:
    """Half of them cross the cable, and half run beside it at 100 to 1,000 m."""
    rng = np.random.default_rng([1, seed])
    crosses = seed % 2 == 0
    return Wavefield(
        seed=seed,
        snr_db=rng.uniform(10, 20),
        offset_m=0.0 if crosses else rng.choice([-1, 1]) * rng.uniform(100, 1000),
        height_m=rng.uniform(30, 200),
        speed_mps=rng.uniform(4, 9),
        course_deg=rng.uniform(30, 150) if crosses else rng.choice([0, 180]),
        length_m=3800.0,
        duration_s=160.0,
    )


def drag(seed: int) -> Wavefield:
    """Half of them cross, and half run beside the cable at 50 to 300 m."""
    rng = np.random.default_rng([2, seed])
    crosses = seed % 2 == 0
    return Wavefield(
        seed=seed,
        snr_db=rng.uniform(15, 30) if crosses else rng.uniform(10, 20),
        offset_m=0.0 if crosses else rng.choice([-1, 1]) * rng.uniform(50, 300),
        height_m=2.0,
        speed_mps=2.0,
        course_deg=rng.uniform(40, 140) if crosses else rng.choice([0, 180]),
        wave_speed_mps=rng.uniform(150, 400),
        band_hz=(3.0, 15.0),
        attenuation_db_per_km=25.0,
        length_m=1500.0,
        duration_s=160.0,
    )


CONDITIONS = {
    "ship": (ship, {}),
    "ship, two echoes": (ship, {"echoes": (-0.6, 0.36)}),
    "ship, cable 10 m off its route": (ship, {"stray_m": 10.0}),
    "ship, channels 50 m apart": (ship, {"spacing_m": 50.0}),
    "ship, route bent by 40 degrees": (ship, {"bend_deg": 40.0}),
    "ship, echoes, 10 m off, 25 m apart": (ship, {"echoes": (-0.6, 0.36), "stray_m": 10.0, "spacing_m": 25.0}),
    "ship, cable 40 m off its route": (ship, {"stray_m": 40.0}),
    "drag": (drag, {}),
    "drag, twice as fast at 3 Hz as at 15": (drag, {"dispersion": 0.43}),
    "drag, cable 10 m off its route": (drag, {"stray_m": 10.0}),
    "drag, channels 25 m apart": (drag, {"spacing_m": 25.0}),
}


def trials(condition: str, seeds: range) -> pd.DataFrame:
    make, changes = CONDITIONS[condition]
    rows = []
    for seed in seeds:
        field = replace(make(seed), **changes)
        row = {
            "true_range_m": field.closest[2],
            "true_wave_speed_mps": field.wave_speed_mps,
            "true_ground_speed_mps": field.speed_mps,
        }
        if passage := field.fitted():
            row["range_m"] = passage.approach.range_m
            row["wave_speed_mps"] = passage.wave_speed_mps
            row["ground_speed_mps"] = passage.approach.ground_speed_mps
            row["coherence"] = passage.coherence
        rows.append(row)
    return pd.DataFrame(rows, columns=COLUMNS)
