"""Speed: a scan beside a bare read of the same store, and beside an earlier release.

    python benchmarks/speed.py /scratch/speed               # 1.2e9 samples a store; the folder needs 16 GB
    python benchmarks/speed.py /scratch/try --km 5 --seconds 600 --rounds 1

A shared machine changes speed from minute to minute, so the things that are compared are timed one after the other, in
rounds, with their store in the page cache. Each figure is the median over the rounds. Where the system drops idle
pages, use a folder in memory.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from bare_read import cache, seconds_to_read
from scale_tools import scan
from speed_stores import make_stores, timing_parser

RELEASE = "57bf23f"
BAND = ("--band", 1, 100)
# The stages whose time grows with the archive. The release has one pass, and no `describe`.
PASSES = ("scan", "describe", "merge")
CASES = {
    "zstd": ("zstd", ()),
    "ingest": ("ingest", ()),
    "2 kHz, band": ("2 kHz", BAND),
    "2 kHz": ("2 kHz", ()),
    "quiet": ("quiet", ()),
    "busy": ("busy", ()),
}
# A label, and the names of a time and of the time that it is divided by.
RATIOS = [
    ("float32 in zstd: scan over bare read", "zstd: passes", "zstd: bare"),
    ("the layout of `ingest`: scan over bare read", "ingest: passes", "ingest: bare"),
    ("int16 at 2 kHz with `--band 1 100`: scan over bare read", "2 kHz, band: passes", "2 kHz, band: bare"),
    ("the same with no band", "2 kHz: passes", "2 kHz: bare"),
    ("a busy seabed over a quiet one: scan", "busy: passes", "quiet: passes"),
    ("the same: whole command", "busy: whole", "quiet: whole"),
    ("a rerun with a new budget over the first run: whole commands", "zstd: rerun", "zstd: whole"),
]
SECONDS = [
    ("float32 in zstd: bare read", "zstd: bare"),
    ("float32 in zstd: scan", "zstd: passes"),
    ("float32 in zstd: whole command", "zstd: whole"),
    ("calibration at 200 Hz", "zstd: calibrate"),
    ("calibration at 2 kHz", "2 kHz: calibrate"),
    ("a small store: whole command", "small: whole"),
    ("what the first run after an install adds", "compiling"),
]


def checkout(revision, folder):
    """The package as it was, out of this clone's history."""
    tree = folder.resolve() / f"release-{revision}"
    if not tree.exists():
        archive = subprocess.run(["git", "archive", revision, "cablescale"], capture_output=True, check=True).stdout
        tree.mkdir()
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
    return tree


def time_case(case, store, words, tree):
    """Seconds by name."""
    with tempfile.TemporaryDirectory(dir=store.parent) as out:
        cache(store)
        run = scan(store, *words, out=out, tree=tree)
        took = {
            "passes": sum(run.stages.get(stage, 0) for stage in PASSES),
            "calibrate": run.stages["calibrate"],
            "whole": run.seconds,
        }
        if case == "zstd":
            took["rerun"] = scan(store, *words, "--false-alarms", 10, out=out, tree=tree).seconds
    return {f"{case}: {name}": seconds for name, seconds in took.items()}


def time_compiling(store, workers, tree):
    """A small scan with an empty cache of kernels, and the same again."""
    kernels = Path(tempfile.mkdtemp(dir=store.parent))
    first, again = (scan(store, "--workers", workers, tree=tree, kernels=kernels).seconds for _ in range(2))
    shutil.rmtree(kernels)
    return {"compiling": first - again, "small: whole": again}


def one_round(stores, trees, workers):
    """For each version, seconds by name."""
    took = {version: {} for version in trees}
    for case, (name, words) in CASES.items():
        bare = seconds_to_read(stores[name], workers)
        for version, tree in trees.items():
            took[version][f"{case}: bare"] = bare
            took[version] |= time_case(case, stores[name], (*words, "--workers", workers), tree)
    return took


def cell(values, digits):
    spread = f" ({min(values):.{digits}f} to {max(values):.{digits}f})" if len(values) > 1 else ""
    return f"{np.median(values):.{digits}f}{spread}"


def print_tables(rounds, versions):
    print(f"| ratio | {' | '.join(versions)} |\n|---|{'---|' * len(versions)}")
    for label, over, under in RATIOS:
        cells = [cell([took[version][over] / took[version][under] for took in rounds], 2) for version in versions]
        print(f"| {label} | {' | '.join(cells)} |")
    print(f"\n| seconds | {' | '.join(versions)} |\n|---|{'---|' * len(versions)}")
    for label, name in SECONDS:
        times = [[took[version][name] for took in rounds if name in took[version]] for version in versions]
        print(f"| {label} | {' | '.join(cell(each, 1) for each in times)} |")


def main():
    parser = timing_parser(__doc__)
    parser.add_argument("--beside", default=RELEASE, help="a git revision, or an empty string for none")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    stores = make_stores(options.folder, options.km, options.seconds)
    trees = {"this version": None}
    if options.beside:
        trees[options.beside] = checkout(options.beside, options.folder)
    for tree in trees.values():  # so that no round has to compile
        scan(stores["2 kHz"], *BAND, "--time-range", 0, 20, "--distance-range", 0, 100, tree=tree)
    rounds = []
    for _ in range(options.rounds):
        rounds.append(one_round(stores, trees, options.workers))
        for version, took in rounds[-1].items():
            print(version, {name: round(seconds, 1) for name, seconds in took.items()}, file=sys.stderr)
    for version, tree in trees.items():
        rounds[-1][version] |= time_compiling(stores["small"], options.workers, tree)
    print_tables(rounds, list(trees))


if __name__ == "__main__":
    main()
