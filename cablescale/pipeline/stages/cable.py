"""One cable, from its plan to its events."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cablescale.archive.base import iso_time
from cablescale.association.associate import Association
from cablescale.catalog.passages import Tables
from cablescale.catalog.placing import place
from cablescale.catalog.table import (
    COVERAGE_COLUMNS,
    CROSSING_COLUMNS,
    PART_COLUMNS,
    TRACK_COLUMNS,
    WAVEFRONT_COLUMNS,
    conform,
    empty,
    empty_events,
    nanoseconds,
)
from cablescale.catalog.zones import muted_stretches
from cablescale.core.files.redaction import redact
from cablescale.errors import CablescaleError
from cablescale.pipeline.activity.tree import MapTree
from cablescale.pipeline.checkpoint.store import MEMO, Checkpoints
from cablescale.pipeline.planning.plan import CablePlan
from cablescale.pipeline.progress import Progress
from cablescale.pipeline.settings import Cable
from cablescale.pipeline.stages.calibrating import calibrate_epoch
from cablescale.pipeline.stages.describing import EpochFits, fit_notes
from cablescale.pipeline.stages.scanning import EpochScan
from cablescale.pipeline.stopping import RunStopped
from cablescale.report.data import CLOSE_UPS, LONGEST_CLOSE_UP_S, CloseUp, ScoreMap

if TYPE_CHECKING:
    from cablescale.pipeline.executor.runner import Runner


@dataclass(frozen=True, eq=False)
class EpochOutcome:
    scan: EpochScan
    parts: pd.DataFrame
    notes: list[str]
    budget: dict[str, Any]
    detections: np.ndarray  # around its strongest events
    fits: EpochFits


@dataclass(eq=False)
class CableOutcome:
    """`error` says why the whole cable failed; `problems`, why parts of it were not examined."""

    cable: Cable
    error: str | None = None
    plan: CablePlan | None = None
    checkpoints: Checkpoints | None = None
    overview: ScoreMap | None = None
    epochs: list[EpochOutcome] = field(default_factory=list)
    events: pd.DataFrame = field(default_factory=empty_events)
    wavefronts: pd.DataFrame = field(default_factory=partial(empty, WAVEFRONT_COLUMNS))
    tracks: pd.DataFrame = field(default_factory=partial(empty, TRACK_COLUMNS))
    crossings: pd.DataFrame = field(default_factory=partial(empty, CROSSING_COLUMNS))
    ais: dict[str, Any] | None = None  # what was read of the AIS files, for run.json
    unexamined: list[tuple[Any, ...]] = field(default_factory=list)  # start_ns, end_ns, start_m, end_m, reason
    problems: list[str] = field(default_factory=list)
    close_ups: list[CloseUp] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)

    @property
    def coverage(self) -> pd.DataFrame:
        rows = [(None, None, None, None, f"cable failed: {self.error}")] if self.error else sorted(set(self.unexamined))
        table = [(self.cable.name, *row[:4], redact(row[4])) for row in rows]
        return conform(pd.DataFrame(table, columns=list(COVERAGE_COLUMNS)), COVERAGE_COLUMNS)

    @property
    def warnings(self) -> list[str]:
        """What the association has to say about how far the catalog can be trusted."""
        if len(self.epochs) == 1:
            return self.epochs[0].notes
        return [
            f"In the epoch from {iso_time(epoch.scan.plan.extent_ns[0])}: {note}"
            for epoch in self.epochs
            for note in epoch.notes
        ]

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self.add_time(stage, time.perf_counter() - started)

    def add_time(self, stage: str, seconds: float) -> None:
        self.seconds[stage] = round(self.seconds.get(stage, 0.0) + seconds, 3)


def scan_cable(
    outcome: CableOutcome,
    plan: CablePlan,
    runner: "Runner",
    checkpoints: Checkpoints,
    tree: MapTree,
    progress: Progress,
) -> None:
    """Fill in the outcome. Raises if no epoch could be scanned."""
    if plan.cable.settings.ais:
        # Most scans need not load the AIS readers.
        from cablescale.pipeline.stages.vessels import add_vessels, check_ais

        check_ais(plan.cable.settings)
    outcome.overview = ScoreMap(*plan.extent_ns, *plan.extent_m)
    name = plan.cable.name
    tables: list[Tables] = []
    for epoch in plan.usable_epochs:
        with epoch.failing_alone():
            with outcome.timing("calibrate"):
                advance = partial(progress.update, name, "calibrating")
                calibrate_epoch(plan.cable, epoch, runner, checkpoints, plan.memo, advance)
            progress.update(name, "scanning", 0)
            started = time.perf_counter()
            scan = EpochScan(plan.cable, epoch, checkpoints, plan.memo, tree, outcome.overview)
            detections = scan.run(runner, partial(progress.update, name, "scanning"))
            _share_out(outcome, time.perf_counter() - started, scan.worker_seconds)
            with outcome.timing("merge"):
                found, drawn = _associate(outcome, scan, detections, outcome.overview)
            fits = EpochFits(scan, plan.route, checkpoints)
            own = Tables(found.events, found.parts, empty(WAVEFRONT_COLUMNS))  # which stand if the fits fail
            with outcome.timing("describe"), _as_a_problem(outcome, "Wavefronts were not fitted"):
                own = fits.run(found.events, found.parts, runner, partial(progress.update, name, "describing"))
            tables.append(own)
            near = _around(own.events, drawn)
            outcome.epochs.append(EpochOutcome(scan, own.parts, found.notes, found.budget, near, fits))
    if not tables:
        raise plan.refusal()
    checkpoints.put(MEMO, plan.memo.to_bytes())
    events = pd.concat([each.events for each in tables], ignore_index=True)
    outcome.events = place(events, plan.route, plan.cable.settings.zones)
    outcome.wavefronts = pd.concat([each.wavefronts for each in tables], ignore_index=True)
    plan.notes += fit_notes([epoch.fits for epoch in outcome.epochs])
    outcome.plan = plan
    outcome.checkpoints = checkpoints
    _account(outcome, plan)
    if plan.cable.settings.ais:
        progress.update(name, "reading AIS")
        with outcome.timing("vessels"), _as_a_problem(outcome, "Vessels were not matched"):
            vessels = add_vessels(outcome.events, outcome.wavefronts, outcome.coverage, plan)
            outcome.events = vessels.events
            outcome.tracks = vessels.tracks
            outcome.crossings = vessels.crossings
            outcome.ais = vessels.record
            plan.notes += vessels.notes


@contextmanager
def _as_a_problem(outcome: CableOutcome, what: str) -> Iterator[None]:
    """The events stand without what this step adds to them."""
    try:
        yield
    except RunStopped:
        raise
    except CablescaleError as error:
        outcome.problems.append(f"{what}: {error}")


def _share_out(outcome: CableOutcome, seconds: float, worker_seconds: dict[str, float]) -> None:
    """The passes overlap, so each gets a share of the time, by what the workers spent on it."""
    searching = worker_seconds["search"] / (sum(worker_seconds.values()) or 1)
    outcome.add_time("scan", seconds * (1 - searching))
    outcome.add_time("search", seconds * searching)


def _associate(
    outcome: CableOutcome, scan: EpochScan, detections: np.ndarray, overview: ScoreMap
) -> tuple[Association, np.ndarray]:
    """The epoch's events, and the detections that the report draws."""
    epoch = scan.plan
    assert epoch.calibration is not None
    found = epoch.detector.associate(
        detections, epoch.calibration, scan.thresholds, epoch.stints_ns, outcome.cable.name
    )
    found = found._replace(events=conform(found.events), parts=conform(found.parts, PART_COLUMNS))
    drawn = _without_vetoed(detections, found.parts)
    if epoch.detector.has_map:  # otherwise the scanners have drawn the overview
        overview.mark_scanned(epoch.stints_ns, epoch.extent_m)
        overview.paint(drawn)
    outcome.unexamined += [tuple(row) for row in found.unexamined]
    return found, drawn


def _without_vetoed(detections: np.ndarray, parts: pd.DataFrame) -> np.ndarray:
    """A fault of one channel may outscore everything, and would hide the events in the report's pictures."""
    vetoed = parts[parts["veto"] != ""]
    if vetoed.empty:
        return detections
    moments = ("start", "peak", "end")
    times = pd.MultiIndex.from_arrays([detections[f"{moment}_ns"] for moment in moments])
    vetoed_times = pd.MultiIndex.from_arrays([nanoseconds(vetoed[f"{moment}_time"]) for moment in moments])
    return detections[~times.isin(vetoed_times)]


def _around(events: pd.DataFrame, detections: np.ndarray) -> np.ndarray:
    """The detections that a close-up of one of the strongest events might show."""
    strongest = events.nlargest(CLOSE_UPS, "score", keep="all")
    reach_ns = round(LONGEST_CLOSE_UP_S * 1e9)
    near = np.zeros(len(detections), bool)
    for moment_ns in (*nanoseconds(strongest["start_time"]), *nanoseconds(strongest["peak_time"])):
        near |= (detections["start_ns"] < moment_ns + reach_ns) & (detections["end_ns"] > moment_ns - reach_ns)
    return detections[near]


def _account(outcome: CableOutcome, plan: CablePlan) -> None:
    """List all that was not examined, and what of that is a fault."""
    rows = outcome.unexamined
    holes = plan.archive.holes
    rows += [(hole.start_ns, hole.end_ns, hole.start_m, hole.end_m, hole.reason) for hole in holes]
    rows += [(*plan.extent_ns, *muted) for muted in muted_stretches(plan.cable.settings.zones, plan.extent_m)]
    unreadable = {hole.reason for hole in holes if hole.unreadable}
    for scan in (epoch.scan for epoch in outcome.epochs):
        distance_m: np.ndarray = scan.plan.layout.distance_m
        for row in scan.coverage.rows():
            rows.append((row.start_ns, row.end_ns, distance_m[row.first], distance_m[row.stop - 1], row.reason))
        unreadable |= scan.unreadable
    if unreadable:
        more = f" (and {len(unreadable) - 1:,} more; see the coverage)" if len(unreadable) > 1 else ""
        outcome.problems.append(redact(f"Some data could not be read: {min(unreadable)}{more}"))
    for epoch in plan.epochs:
        if epoch.error:
            rows += [(*stint, *epoch.extent_m, f"epoch not scanned: {epoch.error}") for stint in epoch.stints_ns]
            outcome.problems.append(f"The epoch from {iso_time(epoch.extent_ns[0])} was not scanned: {epoch.error}")
