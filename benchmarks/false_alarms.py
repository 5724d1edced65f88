"""Catalog events on event-free noise, against the budget. docs/sensitivity.md has the method."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from noise_records import FIELD_DATA, Record, geofon, geofon_names, quiet_seabed, simulated

from cablescale.association.associate import associate
from cablescale.detection.significance import score_threshold
from cablescale.pipeline.in_process import calibrate_array, detect_array

BUDGETS = (1, 300, 3000, 10_000)
CHANNELS = 512
FIRST_HELD_OUT_SEED = 1300  # of scenes that were never tuned on
SIMULATED = {
    "Gaussian, no waves": {"waves": {"amplitude": 0}},
    "Gaussian, waves": {
        "waves": {"amplitude": 8},
        "noise": {"correlation": 0.3},
        "gauge_m": 20,
        "coupling_spread": 0.2,
    },
    "Student's t, 4 degrees": {"noise": {"tail_dof": 4}},
}


def count_events(record: Record) -> tuple[float, np.ndarray]:
    """The exposure in 100 km days, and the events at each budget, with and without those of kind `instrument`."""
    layout, duration_s = record.layout, len(record.values) / record.layout.rate_hz
    stints_ns = [(0, round(duration_s * 1e9))]
    calibration = calibrate_array(record.values, layout)
    detections, _ = detect_array(record.values, calibration)
    counts = []
    for budget in BUDGETS:
        thresholds = np.full(len(layout.distance_m), score_threshold(budget))
        kinds = associate(detections, calibration, thresholds, stints_ns, "noise").events["kind"]
        counts.append((len(kinds), (kinds == "instrument").sum()))
    return len(layout.distance_m) * layout.spacing_m / 100_000 * duration_s / 86_400, np.array(counts)


def noises(records: int, duration_s: float, folder: Path) -> Iterator[tuple[str, list[Callable[[], Record]]]]:
    for name, keys in SIMULATED.items():
        yield name, [partial(simulated, CHANNELS, duration_s, seed=seed, **keys) for seed in range(records)]
    yield "quiet seabed", [partial(quiet_seabed, FIRST_HELD_OUT_SEED + seed) for seed in range(5 * records)]
    for name in geofon_names(folder):  # one record each: another would hold the same samples again
        yield f"GEOFON {name}", [partial(geofon, name, CHANNELS // 2, duration_s / 2, folder)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short record of each noise: a rough answer")
    parser.add_argument("--noise", nargs="+", metavar="NAME", help="only the noises whose names hold one of these")
    parser.add_argument("--data", type=Path, default=FIELD_DATA, help="the folder of the GEOFON recordings")
    arguments = parser.parse_args()
    print("Events found / allowed at each budget (per 100 km per day); in brackets, those of kind `instrument`.\n")
    print("| noise | 100 km days | " + " | ".join(map(str, BUDGETS)) + " |\n" + "|---" * (2 + len(BUDGETS)) + "|")
    for name, records in noises(*((1, 1200) if arguments.quick else (4, 3600)), arguments.data):
        if any(part in name for part in arguments.noise or [""]):
            exposure, counts = map(sum, zip(*(count_events(make()) for make in records), strict=True))
            cells = [
                f"{found}{f' ({glitches})' if glitches else ''} / {float(f'{budget * exposure:.2g}'):g}"
                for budget, (found, glitches) in zip(BUDGETS, counts, strict=True)
            ]
            print(f"| {name} | {exposure:.2g} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
