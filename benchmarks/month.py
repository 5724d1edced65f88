"""What a new budget, an appended hour and a plot cost on the stored run of a day, and on that of a month.

    python benchmarks/month.py /scratch/month               # the folder needs 15 GB, and four million hard links
    python benchmarks/month.py /scratch/try --km 10 --days 10

The cable is 100 km at 10 m and 100 Hz, in Zarr chunks of 2,048 samples by 512 channels. It repeats 22 minutes of
generated noise with one event; tiling.py says how the runs are made. Each step is the real command on two workers.
Its floor is a bare listing of the archive's sizes and dates by GNU find, since a rerun must notice any change. One
listing goes before the steps, so a cold disk or an object store adds its own time. The files are deleted at the end.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from generated_cable import SPACING_M
from tiling import PERIOD, RATE_HZ, Tiler
from watching import Usage, watch

import cablescale

HOUR = round(3600 * RATE_HZ)
FLOOR = "a bare listing of the archive"


def build(tiler: Tiler, folder: Path, days: float) -> None:
    started = time.process_time()
    tiler.extend(folder / "cable.zarr", PERIOD * round(24 * days * HOUR / PERIOD))
    tiler.scan(folder / "cable.zarr", folder / "run")
    print(f"{days:g} days were tiled in {time.process_time() - started:.0f} s", file=sys.stderr)


def sizes(folder: Path) -> dict[str, float]:
    """In megabytes, with every link counted as a file."""

    def total(path: Path) -> int:
        if path.is_file():
            return path.stat().st_size
        return sum(os.path.getsize(f"{inner}/{name}") for inner, _, names in os.walk(path) for name in names)

    names = ("activity.zarr", ".cablescale", "events.parquet", "report.html", "run.json")
    return {f"`{name}`, MB": total(folder / "run" / name) / 1e6 for name in names}


def listing_cpu_s(store: Path) -> float:
    before = os.times()
    subprocess.run(["find", store, "-type", "f", "-printf", "%s %T@\\n"], stdout=subprocess.DEVNULL, check=True)
    after = os.times()
    return after.children_user - before.children_user + after.children_system - before.children_system


def measure(tiler: Tiler, folder: Path) -> tuple[dict[str, Usage], dict[str, float]]:
    """The cost of each step, and the work that it shows."""
    store = folder / "cable.zarr"
    out = folder / "run"

    def scan(budget: float) -> Usage:
        return watch(
            "-m", "cablescale", "scan", store, "--out", out, "--false-alarms", budget, "--workers", 2, "--quiet"
        )

    def plot(*words: object) -> Usage:
        return watch("-m", "cablescale", "plot", out, *words, "--to", folder / "plot.png", "--quiet")

    def tasks_run() -> int:
        (epoch,) = json.loads((out / "run.json").read_text())["cables"][0]["epochs"]
        return epoch["tasks_run"] + epoch["tiles_run"]

    events = cablescale.open_catalog(out).events
    facts = {"events": len(events), **sizes(folder)}
    facts["files of the archive"] = sum(len(names) for _, _, names in os.walk(store))
    listing_cpu_s(store)
    facts[FLOOR] = listing_cpu_s(store)
    steps = {"the same command again": scan(1), "a new budget, of 10": scan(10)}
    facts["tasks of passes 1 and 2 for the new budget"] = tasks_run()
    tiler.extend(store, HOUR)
    steps["an appended hour"] = scan(10)
    facts["tasks of passes 1 and 2 for the appended hour"] = tasks_run()
    steps["a plot of one hour"] = plot("--time-range", 36_000, 39_600)
    steps["a plot of one event"] = plot(events["event_id"].iloc[len(events) // 2])
    steps["a plot of everything"] = plot()
    return steps, facts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--km", type=float, default=100)
    parser.add_argument("--days", type=float, default=30)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.folder.resolve()) as scratch:
        tiler = Tiler(Path(scratch), round(1000 * options.km / SPACING_M))
        build(tiler, Path(scratch, "day"), 1)
        build(tiler, Path(scratch, "month"), options.days)
        day, day_facts = measure(tiler, Path(scratch, "day"))
        month, month_facts = measure(tiler, Path(scratch, "month"))

    longer = f"{options.days:g} days"
    print(
        f"{options.km:g} km at {SPACING_M:g} m and {RATE_HZ:g} Hz. Time and memory are of the command with its workers."
    )
    print(f"\n| | processor seconds, a day | {longer} | ratio | peak MB, a day | {longer} | ratio |")
    print("|---|---|---|---|---|---|---|")
    floors = [day_facts.pop(FLOOR), month_facts.pop(FLOOR)]
    print(f"| {FLOOR} | {floors[0]:.2f} | {floors[1]:.2f} | | | | |")
    for step in day:
        times = [usage.cpu_s for usage in (day[step], month[step])]
        peaks = [(usage.command_bytes + usage.workers_bytes) / 1e6 for usage in (day[step], month[step])]
        print(
            f"| {step} | {times[0]:.1f} | {times[1]:.1f} | {times[1] / times[0]:.2f} "
            f"| {peaks[0]:,.0f} | {peaks[1]:,.0f} | {peaks[1] / peaks[0]:.2f} |"
        )
    print(f"\n| | a day | {longer} |\n|---|---|---|")
    for fact in day_facts:
        print(f"| {fact} | {round(day_facts[fact], 2):,} | {round(month_facts[fact], 2):,} |")


if __name__ == "__main__":
    main()
