"""The stores that speed.py times. Each is made once, and kept in the folder."""

import argparse
import itertools
from pathlib import Path

from interrogator_store import interrogator_store
from scale_tools import cablescale, simulated

from cablescale.simulation.scenes import random_scene

RATE_HZ = 200
SEABED_KM = 10.24
SEABED_SECONDS = 1800
SOURCES = ("ship", "drag", "earthquake")


def timing_parser(description):
    """The options that size the stores and the rounds."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--km", type=float, default=25.6)
    parser.add_argument("--seconds", type=float, default=2400)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=3)
    return parser


def make_stores(folder, km, seconds):
    """Paths by name. The first three hold about as many samples as each other."""
    zstd = simulated(folder, length_m=1000 * km, duration_s=seconds, rate_hz=RATE_HZ)
    ingested = zstd.with_name(f"ingested-{zstd.name}")
    if not ingested.exists():
        cablescale("ingest", zstd, "--out", draft := ingested.with_suffix(".draft"), "--quiet")
        draft.rename(ingested)
    busy = _busy_seabed()
    return {
        "zstd": zstd,
        "ingest": ingested,
        "2 kHz": interrogator_store(folder, channels=round(100 * km), seconds=round(seconds * RATE_HZ / 2000)),
        "busy": simulated(folder, **busy),
        "quiet": simulated(folder, **busy | dict.fromkeys(SOURCES, ())),
        "small": simulated(folder, length_m=3000, duration_s=60, rate_hz=100),
    }


def _busy_seabed():
    """The first random scene with two ships, a drag and an earthquake at this rate and 10 m, on a longer cable."""
    scenes = (random_scene("mixed", seed) for seed in itertools.count())
    scene = next(each for each in scenes if (each.rate_hz, each.spacing_m) == (RATE_HZ, 10))
    return scene.model_dump(exclude_none=True) | {"length_m": 1000 * SEABED_KM, "duration_s": SEABED_SECONDS}
