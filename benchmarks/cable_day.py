"""A whole cable-day: 100 km at 10 m and 100 Hz for 24 hours, generated as it is read, through the real command.

    python benchmarks/cable_day.py /scratch/day                              # the folder needs 14 GB
    python benchmarks/cable_day.py /scratch/try --km 10 --hours 3 --events 10

It prints Markdown. If it is killed, the same command resumes; to measure again, give it an empty folder.
generated_noise.py and generated_events.py say what the cable holds.
"""

import argparse
import json
import math
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

import generated_cable
import numpy as np
import pandas as pd
from generated_cable import CHUNKS, SPACING_M, START_NS, SUFFIX, GeneratedCable, events_of
from generated_events import KINDS
from playwright.sync_api import sync_playwright
from scipy.stats import chi2
from watching import Usage, watch

import cablescale
from cablescale.core.timegrid import cell_samples
from cablescale.pipeline.activity.chunks import CHUNK_ROWS

RATE_HZ = 100.0
BUDGETS = (1, 10, 100)
MARGIN_S = 10.0  # a row whose peak is this near to an event's box belongs to the event
MARGIN_M = 100.0
WAKE_S = 120.0  # a false row this near to an event may be caused by it, and not by the noise
WAKE_M = 1000.0
BEFORE = "start and calibration"
AFTER = "events, pictures and report"


class Day:
    """The folder of one measurement. Its log holds what was measured so far, and is saved as the scan goes."""

    def __init__(self, folder: Path, cable: GeneratedCable, workers: int) -> None:
        self.cable = cable
        self.out = folder / "run"
        self._folder = folder
        self._workers = workers
        self._archive = folder / f"day{SUFFIX}"
        self._log_file = folder / "log.json"
        if self._archive.exists() and self._archive.read_text() != cable.to_json():
            sys.exit(f"{folder} holds a measurement with other options. Give those, or another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        self._archive.write_text(cable.to_json())
        self.log = {"attempts": [], "memory": {}, "runs": {}}
        if self._log_file.exists():
            self.log = json.loads(self._log_file.read_text())

    def run(self, budget: int) -> None:
        """The first budget scans, and the others run again on what that stored."""
        if str(budget) in self.log["runs"]:
            return
        print(f"budget {budget}", file=sys.stderr)
        words = [generated_cable.__file__, "scan", self._archive, "--out", self.out, "--workers", self._workers]
        words += ["--false-alarms", budget]
        if self.log["runs"]:
            usage = watch(*words, "--quiet")
        else:
            self.log["attempts"].append(Usage())
            self.log["attempts"][-1] = watch(*words, every_s=0.5, report=self._note)
            usage = Usage(*np.sum(self.log["attempts"], axis=0)[:3])
        kept = self.outputs(budget)
        kept.mkdir(exist_ok=True)
        for name in ("events.parquet", "parts.parquet", "coverage.csv", "report.html", "run.json"):
            shutil.copy(self.out / name, kept)
        self.log["runs"][str(budget)] = usage
        self._save()

    def outputs(self, budget: int) -> Path:
        return self._folder / f"budget-{budget}"

    def _note(self, usage: Usage) -> None:
        stage = self._stage()
        command, workers = self.log["memory"].get(stage, (0, 0))
        self.log["memory"][stage] = max(command, usage.command_bytes), max(workers, usage.workers_bytes)
        self.log["attempts"][-1] = usage
        self._save()

    def _stage(self) -> str:
        """The hour that the map has reached. Its metadata are written when both passes have ended."""
        energy = self.out / "activity.zarr/day/epoch_0/energy"
        if (energy / "zarr.json").exists():
            return AFTER
        with suppress(FileNotFoundError):
            samples = len(list((energy / "c/0/0").iterdir())) * CHUNK_ROWS * cell_samples(RATE_HZ)
            if samples:
                return f"hour {math.ceil(min(samples, self.cable.samples) / RATE_HZ / 3600)}"
        return BEFORE

    def _save(self) -> None:
        draft = self._log_file.with_suffix(".draft")
        draft.write_text(json.dumps(self.log))
        draft.replace(self._log_file)


def generation_ns(cable: GeneratedCable) -> float:
    """Processor time for one sample of the noise."""
    channels = range(min(CHUNKS[1], cable.channels))
    values = np.empty((CHUNKS[0], len(channels)), np.float32)
    times = []
    for _ in range(21):
        started = time.process_time()
        cable.fill(values, range(CHUNKS[0]), channels)
        times.append(time.process_time() - started)
    return 1e9 * float(np.median(times)) / values.size


def rows_by_event(
    cable: GeneratedCable, rows: pd.DataFrame, margin_s: float = MARGIN_S, margin_m: float = MARGIN_M
) -> np.ndarray:
    """(event, row): whether the row peaks within the margins of the event's box."""
    peak_s = (rows["peak_time"] - pd.Timestamp(START_NS, tz="UTC")).dt.total_seconds()
    belongs = np.zeros((cable.event_count, len(rows)), bool)
    for number, event in enumerate(events_of(cable)):
        in_time = peak_s.between(event.box.start_s - margin_s, event.box.end_s + margin_s)
        belongs[number] = in_time & rows["peak_m"].between(event.box.start_m - margin_m, event.box.end_m + margin_m)
    return belongs


def open_report(path: Path) -> str:
    """What Chromium makes of it, offline, with a click on its first event."""
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if not executable:
        return "was not opened: Chromium is not on the PATH"
    errors = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=["--disable-gpu", "--disable-quic"])
        page = browser.new_page(offline=True)
        page.on("pageerror", errors.append)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        started = time.perf_counter()
        page.goto(path.resolve().as_uri())
        page.wait_for_selector("body.ready")
        seconds = time.perf_counter() - started
        for row in page.locator("#events tbody tr").all()[:1]:
            row.click()
        browser.close()
    outcome = f"with {len(errors)} errors, the first being {errors[0]}" if errors else "without errors"
    return f"opens in Chromium in {seconds:.1f} s, {outcome}"


def print_time(day: Day) -> None:
    cable = day.cable
    samples = cable.samples * cable.channels
    usage = Usage(*day.log["runs"][str(BUDGETS[0])])
    record = json.loads((day.outputs(BUDGETS[0]) / "run.json").read_text())
    stages = ", ".join(f"{stage} {seconds:,.0f}" for stage, seconds in record["cables"][0]["seconds"].items())
    attempts = len(day.log["attempts"])
    print("| | measured |\n|---|---|")
    print(f"| the whole command, on {record['workers']} workers | {usage.seconds:,.0f} s, in {attempts} attempt(s) |")
    print(f"| multiple of real time | {cable.samples / RATE_HZ / usage.seconds:,.0f} |")
    print(f"| seconds of each stage{', in the last attempt' * (attempts > 1)} | {stages} |")
    print(f"| processor time | workers {usage.workers_cpu_s:,.0f} s, command {usage.command_cpu_s:,.0f} s |")
    print(
        f"| for one sample | {1e9 * usage.cpu_s / samples:.1f} ns, of which {generation_ns(cable):.1f} to generate it |"
    )
    for label, folder in (("activity map", "activity.zarr"), ("stored results", ".cablescale")):
        size = sum(file.stat().st_size for file in (day.out / folder).rglob("*") if file.is_file())
        print(f"| {label} | {size / 1e6:,.0f} MB, {size / (4 * samples):.2%} of the samples as float32 |")
    report = day.outputs(BUDGETS[0]) / "report.html"
    print(f"| report | {report.stat().st_size / 1e6:.1f} MB; {open_report(report)} |")


def print_memory(day: Day) -> None:
    print("\n| peak memory, MB | command | workers together |\n|---|---|---|")
    for stage, (command, workers) in day.log["memory"].items():
        print(f"| {stage} | {command / 1e6:,.0f} | {workers / 1e6:,.0f} |")


def print_events(day: Day) -> None:
    rows = cablescale.open_catalog(day.outputs(BUDGETS[0])).events
    belongs = rows_by_event(day.cable, rows)
    kinds = np.array([event.kind for event in events_of(day.cable)])
    print(f"\n| at a budget of {BUDGETS[0]} | events | found | with a row of that kind | rows of each |")
    print("|---|---|---|---|---|")
    for kind in KINDS:
        own = belongs[kinds == kind]
        named = (own & (rows["kind"] == kind).to_numpy()).any(axis=1)
        counts = " ".join(map(str, own.sum(axis=1)))
        print(f"| `{kind}` | {len(own)} | {own.any(axis=1).sum()} | {named.sum()} | {counts} |")


def print_budgets(day: Day) -> None:
    cable = day.cable
    exposure = cable.channels * SPACING_M / 100_000 * cable.samples / RATE_HZ / 86_400
    heads = ["budget", "allowed", "false rows", "95% interval", "of them near an event", "their kinds", "events found"]
    heads += ["seconds", "processor seconds"]
    print(f"\n| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for budget in BUDGETS:
        rows = cablescale.open_catalog(day.outputs(budget)).events
        belongs = rows_by_event(cable, rows)
        false = rows[~belongs.any(axis=0)]
        near = rows_by_event(cable, false, WAKE_S, WAKE_M).any(axis=0).sum()
        low = chi2.ppf(0.025, 2 * len(false)) / 2 if len(false) else 0  # the exact interval of a Poisson mean
        high = chi2.ppf(0.975, 2 * len(false) + 2) / 2
        kinds = ", ".join(f"{count} `{kind}`" for kind, count in false["kind"].value_counts().items() if count)
        usage = Usage(*day.log["runs"][str(budget)])
        print(
            f"| {budget} | {budget * exposure:.3g} | {len(false)} | {low:.3g} to {high:.3g} | {near} | {kinds} "
            f"| {belongs.any(axis=1).sum()} of {cable.event_count} | {usage.seconds:,.1f} | {usage.cpu_s:,.1f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--km", type=float, default=100)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--events", type=int, default=40, help="each needs ten minutes to itself")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    if options.events > 6 * options.hours:
        parser.error("so many --events would overlap")
    channels = round(1000 * options.km / SPACING_M)
    cable = GeneratedCable(channels, round(3600 * options.hours * RATE_HZ), RATE_HZ, options.events, options.seed)
    day = Day(options.folder, cable, options.workers)
    watch(
        "-c", "from cablescale.pipeline.tasks.passes import load_detector; load_detector(None)"
    )  # compiles, if need be
    generation_ns(cable)  # and so does this
    for budget in BUDGETS:
        day.run(budget)

    print(f"{options.km:g} km at {SPACING_M:g} m and {RATE_HZ:g} Hz for {options.hours:g} hours, seed {options.seed}:")
    print(f"{cable.samples * channels:.2g} samples of coloured Gaussian noise, with {options.events} events.\n")
    print_time(day)
    print_memory(day)
    print_events(day)
    print_budgets(day)


if __name__ == "__main__":
    main()
