"""What the fits add to a scan of one hour, with one passage on each 10 km."""

from pathlib import Path

import numpy as np

import cablescale
from cablescale.simulation.scenario import Scenario
from cablescale.simulation.store import simulate

EVERY_M = 10_000


def cost(folder: Path, km: int, rate_hz: float, rounds: int) -> dict:
    """On one worker, so that no stage leaves any idle."""
    store = folder / f"passages-{km}km-{rate_hz:g}Hz.zarr"
    places_m = np.arange(EVERY_M / 2, 1000 * km, EVERY_M)
    if not store.exists():
        times_s = np.linspace(600, 3000, len(places_m))
        ships = [
            {"snr_db": 25, "position_m": place_m, "time_s": time_s, "course_deg": 60}
            for place_m, time_s in zip(places_m, times_s, strict=True)
        ]
        keys = {"length_m": 1000 * km, "duration_s": 3600, "rate_hz": rate_hz, "waves": {"amplitude": 0}, "ship": ships}
        simulate(Scenario(**keys), str(store))
    shares = []
    for _ in range(rounds):
        catalog = cablescale.scan(store, workers=1)
        seconds = catalog.run["cables"][0]["seconds"]
        shares.append(seconds["describe"] / (seconds["scan"] + seconds["search"]))
    return {
        "cable": f"{km} km at 10 m and {rate_hz:g} Hz",
        "passages": f"{(catalog.events['kind'] == 'passing').sum()} of {len(places_m)}",
        "fits, s": f"{seconds['describe']:.1f}",
        "over passes 1 and 2": f"{np.median(shares):.0%}",
    }
