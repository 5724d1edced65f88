"""Score catalogs against the truth. Tables go to standard output, and progress to standard error."""

import argparse
import sys
from itertools import chain
from pathlib import Path

from cablescale.simulation.scenes import FAMILIES

from . import sections
from .detectors import DETECTORS
from .field import LABELS, STREET_FIRST, STREET_LAST, street_files

SECTIONS = [*FAMILIES, "busy", "field", "street"]
DEVELOPMENT_SEEDS = 100
FIRST_HELD_OUT_SEED = 1000
FIELD_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def seed_range(text: str) -> range:
    first, _, last = text.partition("-")
    if not (first.isdecimal() and (last or first).isdecimal() and int(first) <= int(last or first) < DEVELOPMENT_SEEDS):
        raise argparse.ArgumentTypeError(f"give a seed or a range such as 0-4, within 0-{DEVELOPMENT_SEEDS - 1}")
    return range(int(first), int(last or first) + 1)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scorecard", description=__doc__)
    parser.add_argument("--families", nargs="+", choices=SECTIONS, metavar="NAME", help=f"of: {', '.join(SECTIONS)}")
    parser.add_argument("--seeds", nargs="+", type=seed_range, default=[range(3)], help="such as 0-4 17 (default 0-2)")
    parser.add_argument(
        "--held-out", action="store_true", help=f"add {FIRST_HELD_OUT_SEED} to each seed; never tune on these"
    )
    parser.add_argument("--detectors", nargs="+", choices=list(DETECTORS), default=list(DETECTORS))
    parser.add_argument(
        "--data", type=Path, default=FIELD_DATA, metavar="DIR", help="the field recordings and street_tracks.csv"
    )
    parser.add_argument("--street", type=Path, metavar="DIR", help="the street's HHMMSS.npy files")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="draw each catalog over its waterfall")
    arguments = parser.parse_args()

    missing = [name for name in LABELS if not (arguments.data / name).exists()]
    if arguments.families is None:
        arguments.families = [*FAMILIES, "busy"]
        if missing:
            print(f"Leaving out the field recordings: {arguments.data} has no {missing[0]}.", file=sys.stderr)
        else:
            arguments.families.append("field")
    if arguments.street:
        arguments.families.append("street")

    if "field" in arguments.families and missing:
        parser.error(f"{arguments.data} has no {missing[0]}. Give the folder of field recordings as --data.")
    if "street" in arguments.families:
        files = street_files(arguments.street) if arguments.street else []
        if not files or (files[0].stem, files[-1].stem) != (STREET_FIRST, STREET_LAST):
            parser.error(f"The street needs {STREET_FIRST}.npy to {STREET_LAST}.npy. Give their folder as --street.")
        if not (arguments.data / "street_tracks.csv").exists():
            parser.error(f"{arguments.data} has no street_tracks.csv. Give its folder as --data.")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    first_seed = FIRST_HELD_OUT_SEED if arguments.held_out else 0
    seeds = sorted({first_seed + seed for seed in chain(*arguments.seeds)})
    bench = sections.Bench({name: DETECTORS[name] for name in arguments.detectors}, arguments.plots)

    chosen = [sections.scenes(bench, [family for family in FAMILIES if family in arguments.families], seeds)]
    if "busy" in arguments.families:
        chosen.append(sections.busy_cable(bench, seeds))
    if "field" in arguments.families:
        chosen.append(sections.recordings(bench, arguments.data))
    if "street" in arguments.families:
        chosen.append(sections.street(bench, arguments.street, arguments.data / "street_tracks.csv"))

    print(f"Seeds {', '.join(map(str, seeds))} ({'held out' if arguments.held_out else 'for development'}).\n")
    for table in chain(*chosen):
        print(table, flush=True)
    if bench.refusals:
        print(f"{bench.refusals} scans were refused, and count as empty catalogs.")
    return 1 if bench.refusals else 0


if __name__ == "__main__":
    sys.exit(main())
