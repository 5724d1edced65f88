"""Calibrate an epoch on the workers, or take the calibration that an earlier run in this folder made."""

import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cablescale.archive.base import iso_time
from cablescale.archive.blanks import nearest_data
from cablescale.archive.reading.memo import Memo
from cablescale.calibration.records import Calibration
from cablescale.calibration.storage import dumps, loads
from cablescale.core.layout import Segment
from cablescale.errors import CablescaleError
from cablescale.pipeline.checkpoint.store import Checkpoints
from cablescale.pipeline.keys import digest
from cablescale.pipeline.planning.costs import calibration_load
from cablescale.pipeline.planning.grouping import group_segments
from cablescale.pipeline.planning.plan import CablePlan, EpochPlan
from cablescale.pipeline.progress import Progress
from cablescale.pipeline.settings import Cable
from cablescale.pipeline.tasks.jobs import CalibrationJob, Fitted
from cablescale.pipeline.tasks.passes import calibrate_group, load_detector
from cablescale.version import __version__

if TYPE_CHECKING:
    from cablescale.pipeline.executor.runner import Runner

Windows = list[tuple[int, int]]


def input_key(cable: Cable, plan: EpochPlan) -> str:
    """Names an epoch as it is read, in a way that appending to it does not change."""
    layout = plan.layout
    source = cable.recorded_source
    return digest(
        __version__,
        source if isinstance(source, str) else None,  # a list of files grows with the archive
        cable.settings.read_options().model_dump_json(),
        (layout.rate_hz, layout.gauge_m, layout.is_rate, layout.to_strain, int(plan.stored.stints[0].start_ns)),
        layout.distance_m,
    )


def wait_for_a_worker(runner: "Runner", progress: Progress) -> None:
    with progress.explaining_a_wait(
        "Waiting for a worker. After an install it first compiles, for about half a minute."
    ):
        list(runner.map(load_detector, [None]))
        runner.wait_for_stragglers()


def calibrate_epochs(plan: CablePlan, runner: "Runner", progress: Progress) -> list[str]:
    """Calibrate every epoch afresh, and return the problems."""
    name = plan.cable.name
    wait_for_a_worker(runner, progress)
    advance = partial(progress.update, name, "calibrating")
    for epoch in plan.usable_epochs:
        with epoch.failing_alone():
            calibrate_epoch(plan.cable, epoch, runner, Checkpoints(None, name), plan.memo, advance)
    progress.finish(name)
    problems = [f"Some data could not be read: {hole.reason}" for hole in plan.archive.holes if hole.unreadable][:1]
    for epoch in plan.epochs:
        if epoch.error or epoch.calibration_origin != "fitted":
            fault = f"not calibrated: {epoch.error}" if epoch.error else f"{epoch.calibration_origin}."
            problems.append(f"The epoch from {iso_time(epoch.extent_ns[0])} was {fault}")
    return problems


def calibrate_epoch(
    cable: Cable,
    plan: EpochPlan,
    runner: "Runner",
    checkpoints: Checkpoints,
    memo: Memo,
    advance: Callable[[float], None],
) -> None:
    """Fill in `plan.calibration`.

    A kept calibration stays in use while the data it was fitted to is unchanged. Fitting again whenever the archive
    grew would change every result, and with them the events' ids.
    """
    if plan.calibration is not None:
        return
    name = f"{digest(input_key(cable, plan), plan.options, plan.segments, cable.settings.nominal)}.calibration"
    windows, kept = _kept(checkpoints.get(name), plan, memo)
    if kept is not None:
        plan.use(kept)
        plan.calibration_origin = "kept"
        return
    advance(0)
    # Before reading, in case the data changes meanwhile.
    fingerprints = _fingerprints(plan, windows, memo) if checkpoints.is_enabled else []
    fitted = _fit(plan, windows, runner, advance)
    if (moved := _onto_data(plan, windows, fitted.blank)) != windows:
        fingerprints = _fingerprints(plan, moved, memo) if checkpoints.is_enabled else []
        fitted = _fit(plan, moved, runner, advance)
    parts = fitted.calibrations
    complete = fitted.readable
    data = dumps([Calibration.assemble(plan.layout, plan.options, parts, plan.quiet_ns)])
    plan.use(loads(data)[0])  # exactly what a resumed run will load
    checkpoints.put(name, json.dumps({"sample": fingerprints, "complete": complete}).encode() + b"\n" + data)
    plan.calibration_origin = "fitted" if complete else "fitted on a partly unreadable sample"


def _fit(plan: EpochPlan, windows: Windows, runner: "Runner", advance: Callable[[float], None]) -> Fitted:
    groups = group_segments(calibration_load(plan), 1, runner.slots, runner.task_bytes)
    jobs = (_job(plan, windows, plan.segments[group.start : group.stop]) for group in groups)
    results = []
    for _, result in runner.map(calibrate_group, jobs):
        results.append(result)
        advance(len(results) / len(groups))
    parts = [part for result in results for part in result.calibrations]
    return Fitted(
        calibrations=sorted(parts, key=lambda part: part.segment.first),
        readable=all(result.readable for result in results),
        blank=np.all([result.blank for result in results], axis=0),
    )


def _onto_data(plan: EpochPlan, windows: Windows, blank: np.ndarray) -> Windows:
    """Move each window that fell mostly into a blank stretch on to the data that follows."""
    moved: Windows = []
    for (first, stop), blank_share in zip(windows, blank.mean(axis=1), strict=True):
        length = stop - first
        if blank_share > 0.5 and plan.quiet_ns is None:
            stint = next(stint for stint in plan.stored.stints if first < stint.stop)
            data = nearest_data(plan.stored, range(first + length // 2, stint.stop))
            first = first if data is None else min(data, stint.stop - length)
        if not moved or first >= moved[-1][1]:
            moved.append((first, first + length))
    return moved


def _job(plan: EpochPlan, windows: Windows, segments: list[Segment]) -> CalibrationJob:
    channels = segments[0].first, segments[-1].stop
    readers = [(plan.stored.reader(first, stop, *channels), first, stop) for first, stop in windows]
    return CalibrationJob(readers, plan.layout, segments, plan.options, plan.stored.channel_edges)


def _fingerprints(plan: EpochPlan, windows: Windows, memo: Memo) -> list[list]:
    return [[int(first), int(stop), plan.stored.fingerprint(first, stop, memo)] for first, stop in windows]


def _kept(stored: bytes | None, plan: EpochPlan, memo: Memo) -> tuple[Windows, Calibration | None]:
    """The sample to use, and its calibration if that need not be fitted again.

    Unreadable data may have been an outage, so it is tried again: on the same sample, which gives the same answer if
    the fault has stayed.
    """
    line, _, data = (stored or b"").partition(b"\n")
    with suppress(ValueError, TypeError, KeyError, CablescaleError):  # absent or damaged
        header = json.loads(line)
        windows = [(first, stop) for first, stop, _ in header["sample"]]
        present = all(
            any(stint.first <= first and stop <= stint.stop for stint in plan.stored.stints) for first, stop in windows
        )
        if present and _fingerprints(plan, windows, memo) == header["sample"]:
            return windows, loads(data)[0] if header["complete"] else None
    return plan.windows, None
