"""Detection probability against event size, at an equal false-alarm rate. docs/sensitivity.md has the method."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from noise_records import FIELD_DATA, SPACING_M, Record, geofon, geofon_names, simulated
from sensitivity_filters import Cablescale, Paper
from sensitivity_stalta import TunedStaLta
from sensitivity_trials import EVERY_S, FALSE_ALARMS, KINDS, SETTLE_S, make_trials

from cablescale.sensitivity.trials import WANTED, smallest_size

CHANNELS = 96
SIZES = (2 ** np.arange(-9, 7.1, 0.5)).astype(np.float32)
DETECTORS = {
    "cablescale": partial(Cablescale, use_filter=True),
    "no filter": partial(Cablescale, use_filter=False),
    "paper": lambda quiet, training: Paper(quiet),
    "STA/LTA": lambda quiet, training: TunedStaLta(quiet),
}
SIMULATED = {
    "slow waves": {"waves": {"amplitude": 8, "refinement": 2}},
    "fast waves": {
        "waves": {"amplitude": 8, "refinement": 2, "tension": 1e7, "damping": 40},
        "noise": {"correlation": 0.3},
        "gauge_m": 20,
        "coupling_spread": 0.1,
    },
}

Curves = dict[tuple[str, str], dict[str, np.ndarray]]  # (noise, event) -> detector -> probability at each size


def compete(
    name: str, make: Callable[..., Record], seed: int, quiet_s: float, trials: int, entrants: list[str]
) -> Curves:
    record = make(CHANNELS, quiet_s + SETTLE_S + trials * EVERY_S, seed=seed)
    split = round(quiet_s * record.layout.rate_hz)
    quiet, noise = record._replace(values=record.values[:split]), record.values[split:]
    detectors = {entrant: DETECTORS[entrant](quiet, noise) for entrant in entrants}
    curves: Curves = {}
    for kind in KINDS:
        events = make_trials(record, kind, trials, seed)
        results = {label: detector.probabilities(noise, events, SIZES) for label, detector in detectors.items()}
        curves[name, kind] = {label: curve for label, (curve, _) in results.items()}
        tunings = "; ".join(f"{label} {tuning}" for label, (_, tuning) in results.items())
        print(f"{name}, {kind}, seed {seed}: {tunings}", flush=True)
    return curves


def pooled(runs: list[Curves]) -> Curves:
    return {
        case: {label: np.mean([run[case][label] for run in runs], 0).round(6) for label in of_case}
        for case, of_case in runs[0].items()
    }


def print_table(curves: Curves, entrants: list[str]) -> None:
    compared = {"cablescale", "STA/LTA"} <= set(entrants)
    header = ["noise", "event", *entrants, *["STA/LTA over cablescale"] * compared]
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for case, of_case in curves.items():
        sizes = {label: smallest_size(SIZES, curve) for label, curve in of_case.items()}
        cells = [f"{size:.3g}" if np.isfinite(size) else f"over {SIZES[-1]:g}" for size in sizes.values()]
        if compared:
            cells.append(f"{sizes['STA/LTA'] / sizes['cablescale']:.2f}")
        print("| " + " | ".join([*case, *cells]) + " |")


def draw(curves: Curves, path: Path) -> None:
    figure = Figure(figsize=(11, 0.8 + 2.1 * len(curves) / len(KINDS)), layout="constrained")
    panels = figure.subplots(len(curves) // len(KINDS), len(KINDS), sharex=True, sharey=True).ravel()
    for axes, (case, of_case) in zip(panels, curves.items(), strict=True):
        axes.axhline(WANTED, color="0.8", linewidth=0.8)
        for (label, curve), style in zip(of_case.items(), ("-", "--", ":", "-."), strict=False):
            axes.semilogx(SIZES, curve, style, label=label)
        axes.set_title(", ".join(case), fontsize=10)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.supxlabel("size of the injected event, in multiples of the instrument noise (of all noise, for GEOFON)")
    figure.supylabel("detection probability")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short records and few trials: a rough answer")
    parser.add_argument("--noise", nargs="+", metavar="NAME", help="only the noises whose names hold one of these")
    parser.add_argument("--detectors", nargs="+", choices=DETECTORS, default=list(DETECTORS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="one record of each noise for each")
    parser.add_argument("--data", type=Path, default=FIELD_DATA, help="the folder of the GEOFON recordings")
    parser.add_argument("--plot", type=Path, help="draw the curves to this file")
    arguments = parser.parse_args()

    noises = {name: partial(simulated, **keys) for name, keys in SIMULATED.items()}
    for name in geofon_names(arguments.data):
        noises[f"GEOFON {name}"] = partial(geofon, name, folder=arguments.data)
    chosen = {name: make for name, make in noises.items() if any(part in name for part in arguments.noise or [""])}
    if not chosen:
        parser.error(f"--noise matches none of: {', '.join(noises)}")
    quiet_s, trials, seeds = (240, 10, arguments.seeds[:1]) if arguments.quick else (660, 20, arguments.seeds)
    rate = FALSE_ALARMS * 86_400 / (quiet_s - SETTLE_S) * 100_000 / (CHANNELS * SPACING_M)
    print(f"{trials * len(seeds)} events a size, at {rate:,.0f} false alarms per 100 km per day")
    curves: Curves = {}
    for name, make in chosen.items():
        curves |= pooled([compete(name, make, seed, quiet_s, trials, arguments.detectors) for seed in seeds])
    print_table(curves, arguments.detectors)
    if arguments.plot:
        draw(curves, arguments.plot)


if __name__ == "__main__":
    main()
