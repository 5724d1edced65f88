"""How well wavefront fits place a source, and what they cost. All of it is simulated."""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.scorecard.tables import markdown, number

from . import conditions, scenes
from .cost import cost

SCENES = ("ship", "ship beside", "drag", "whale")


def summary(name: str, trials: pd.DataFrame) -> dict:
    print(name, trials.round(1).to_string(header=False), sep="\n", file=sys.stderr, flush=True)
    range_error_m = (trials["range_m"] - trials["true_range_m"]).abs()
    wave_error = (trials["wave_speed_mps"] / trials["true_wave_speed_mps"] - 1).abs()
    is_right = (range_error_m <= np.maximum(20, trials["true_range_m"] / 10)) & (wave_error <= 0.1)
    return {
        "source": name,
        "placed": f"{trials['range_m'].count()} of {len(trials)}",
        "within tolerance": is_right.sum(),
        "range, m": number(range_error_m.median(), ".0f") + " / " + number(range_error_m.max(), ".0f"),
        "wave speed": number(wave_error.median(), ".1%") + " / " + number(wave_error.max(), ".1%"),
        "ground speed, m/s": number(
            (trials["ground_speed_mps"] - trials["true_ground_speed_mps"]).abs().median(), ".2f"
        ),
        "coherence": number(trials["coherence"].median(), ".2f"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.passages", description=__doc__)
    parser.add_argument("section", choices=["conditions", "scenes", "cost"])
    parser.add_argument("--first-seed", type=int, default=0, help="publish from 1000 up, and never tune there")
    parser.add_argument("--count", type=int, default=10, help="of trials for each line, or rounds of `cost`")
    parser.add_argument("--scratch", type=Path, default=Path(), help="for the store of `cost`: 1.4 GB for each 10 km")
    parser.add_argument("--km", type=int, default=100)
    parser.add_argument("--rate", type=float, default=100.0)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.count)
    match arguments.section:
        case "conditions":
            lines = [summary(name, conditions.trials(name, seeds)) for name in conditions.CONDITIONS]
        case "scenes":
            lines = [summary(name, scenes.trials(name, seeds)) for name in SCENES]
        case _:
            lines = [cost(arguments.scratch, arguments.km, arguments.rate, arguments.count)]
    print(markdown(arguments.section, lines))


if __name__ == "__main__":
    main()
