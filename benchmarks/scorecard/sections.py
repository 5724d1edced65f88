"""The sections of the scorecard. Each runs the detectors on its records, and gives Markdown."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from cablescale import CablescaleError
from cablescale.simulation.scenes import random_scene

from .busy import probe_scenario
from .cases import ROW_COLUMNS, Case, simulated_case
from .detectors import Detector
from .field import LABELS, RECORDED_TOLERANCE_M, recorded_case, street_case
from .plots import draw
from .scoring import Score, half_found_db, score, score_street
from .tables import markdown, number, scene_lines


@dataclass
class Bench:
    detectors: dict[str, Detector]
    plots: Path | None
    refusals: int = 0

    def catalogs(self, case: Case) -> dict[str, pd.DataFrame]:
        """Each detector's rows. A refused record counts as an empty catalog."""
        catalogs = {}
        for name, detector in self.detectors.items():
            started = time.perf_counter()
            try:
                catalogs[name] = detector(case)
            except CablescaleError as error:
                _log(f"{case.name}, {name} REFUSED: {error}")
                self.refusals += 1
                catalogs[name] = case.truth[ROW_COLUMNS].iloc[:0]
            _log(f"{case.name}, {name}: {len(catalogs[name])} rows in {time.perf_counter() - started:.1f} s")
        if self.plots:
            draw(case, catalogs, self.plots)
        return catalogs


def scenes(bench: Bench, families: list[str], seeds: list[int]) -> Iterator[str]:
    overall: dict[str, list[Score]] = defaultdict(list)
    for family in families:
        scores: dict[str, list[Score]] = defaultdict(list)
        km_hours = 0.0
        for seed in seeds:
            scenario = random_scene(family, seed)
            km_hours += scenario.length_m / 1000 * scenario.duration_s / 3600
            case = simulated_case(f"{family} {seed}", scenario)
            for name, rows in bench.catalogs(case).items():
                result = score(case.truth, rows)
                scores[name].append(result)
                overall[name].append(result)
                _log(f"  {name}: rows of each event {_rows_of_each(case, result)}; {result.false_rows} false")
        yield markdown(f"{family}: {len(seeds)} scenes, {km_hours:.1f} km h", scene_lines(scores))
    if len(families) > 1:
        yield markdown("All of these scenes", scene_lines(overall, by_source=False))


def recordings(bench: Bench, folder: Path) -> Iterator[str]:
    lines = []
    for file_name in LABELS:
        case = recorded_case(folder / file_name)
        for name, rows in bench.catalogs(case).items():
            result = score(case.truth, rows, RECORDED_TOLERANCE_M)
            for event in result.events.itertuples():
                line = {
                    "recording": case.name,
                    "event": event.source,
                    "detector": name,
                    "its rows": event.rows,
                    "kind": event.kind if event.found else "missed",
                    "start after P, s": number(event.delay_s, "+.1f") if event.source == "earthquake" else "",
                    "unlabelled rows in the recording": result.false_rows,
                }
                lines.append(line)
    yield markdown("Field recordings (model-labelled)", lines)


def street(bench: Bench, folder: Path, tracks_csv: Path) -> Iterator[str]:
    case = street_case(folder, tracks_csv)
    lines = [{"detector": name} | score_street(case.truth, rows) for name, rows in bench.catalogs(case).items()]
    yield markdown("The street (model-labelled)", lines)


def busy_cable(bench: Bench, seeds: list[int]) -> Iterator[str]:
    probes: dict[tuple[str, str], list[pd.DataFrame]] = defaultdict(list)
    for seed in seeds:
        for state in ("quiet", "busy"):
            case = simulated_case(f"probes {state} {seed}", probe_scenario(seed, busy=state == "busy"))
            level_db = np.round(20 * np.log10(case.truth["amplitude"].to_numpy()))
            for name, rows in bench.catalogs(case).items():
                events = score(case.truth, rows).events.assign(level_db=level_db)
                probes[name, state].append(events[events["source"] == "contact"])

    def threshold_db(name: str, state: str) -> float:
        pooled = pd.concat(probes[name, state])
        return half_found_db(pooled["level_db"].to_numpy(), pooled["found"].to_numpy())

    lines = []
    for name in bench.detectors:
        quiet_db = threshold_db(name, "quiet")
        busy_db = threshold_db(name, "busy")
        levels = {"quiet, dB": quiet_db, "busy, dB": busy_db, "loss, dB": busy_db - quiet_db}
        lines.append({"detector": name} | {head: number(level, ".1f") for head, level in levels.items()})
    yield markdown("A cable busy 60% of the time: the vibration that gets its own row half of the time", lines)


def _rows_of_each(case: Case, result: Score) -> str:
    truth = case.truth[case.truth["kind"] != "instrument"]
    if len(truth) > 6:
        return "".join(str(min(count, 9)) for count in result.events["rows"])
    names = [
        event.source + ("" if pd.isna(event.snr_db) else f" {event.snr_db:.0f} dB") for event in truth.itertuples()
    ]
    return ", ".join(f"{name}: {count}" for name, count in zip(names, result.events["rows"], strict=True)) or "-"


def _log(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
