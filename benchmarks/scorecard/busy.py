"""A cable with faint local vibrations of many levels, once quiet and once busy 60% of the time."""

import numpy as np

from cablescale.simulation.scenario import Scenario

BUSY_SHARE = 0.6
LEVELS_DB = np.arange(-12.0, 17.0, 2.0)  # a probe's rms over that of the noise
PROBE_PLACES_M = (200.0, 600.0, 1000.0, 1400.0)
PROBE_S = 3.0


def probe_scenario(seed: int, busy: bool) -> Scenario:
    """Loud sources off the fibre come and go. The probes lie in the lulls, where only a spoilt baseline hides them.

    The noise and the probes are the same, sample for sample, whether or not the cable is busy.
    """
    rng = np.random.default_rng(seed)
    levels_db = np.array([rng.permutation(LEVELS_DB) for _ in PROBE_PLACES_M]).T
    ships = []
    probes = []
    now_s = 0.0
    for lull_levels_db in levels_db:
        cycle_s = rng.uniform(85, 125)
        ship = {
            "snr_db": rng.uniform(20, 35),
            "position_m": rng.uniform(0, 1600),
            "offset_m": rng.uniform(200, 500),
            "speed_mps": 0.0,
            "attenuation_db_per_km": 2.0,
            "band_hz": (3.0, 45.0),
            "time_s": now_s,
            "start_s": now_s,
            "duration_s": BUSY_SHARE * cycle_s,
        }
        ships.append(ship)
        middle_of_lull_s = now_s + cycle_s * (1 + BUSY_SHARE) / 2
        for place_m, level_db in zip(PROBE_PLACES_M, lull_levels_db, strict=True):
            probe = {
                "kind": "vibration",
                "start_s": middle_of_lull_s - PROBE_S / 2 + rng.uniform(-6, 6),
                "duration_s": PROBE_S,
                "position_m": place_m + rng.uniform(-50, 50),
                "amplitude": 10 ** (level_db / 20),
                "width_m": 40.0,
                "band_hz": (5.0, 25.0),
            }
            probes.append(probe)
        now_s += cycle_s
    return Scenario(
        length_m=1600,
        duration_s=round(now_s),
        seed=seed,
        coupling_spread=0.1,
        waves={"amplitude": 0},
        ocean_swell={"level_db": 30},
        laser={},
        event=probes,
        ship=ships if busy else [],
    )
