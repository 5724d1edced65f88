"""Scan the surroundings of the strongest events again, for the report's close-ups."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cablescale.core.timegrid import frame_samples
from cablescale.errors import CablescaleError
from cablescale.pipeline.cable import CableOutcome, EpochOutcome
from cablescale.pipeline.costs import scan_load
from cablescale.pipeline.jobs import CloseUpJob
from cablescale.pipeline.tasks import look_closely
from cablescale.report.data import CLOSE_UPS, LONGEST_CLOSE_UP_S, CloseUp

if TYPE_CHECKING:
    from cablescale.pipeline.runner import Runner

_SHORTEST_S = 4.0
_MAX_SAMPLES = 20_000
_MARGIN_CHANNELS = 30
# Where chunks span the cable, even one segment is dear to read. Close-ups get this many samples decoded, or a share
# of the scan's if that is more.
_ALLOWANCE, _SHARE = 2e8, 0.05


def add_close_ups(outcomes: Sequence[CableOutcome], runner: "Runner") -> None:
    scores = pd.concat([outcome.events["score"] for outcome in outcomes], keys=range(len(outcomes)))
    for index, count in Counter(cable for cable, _ in scores.nlargest(CLOSE_UPS).index).items():
        outcome = outcomes[index]
        try:
            outcome.close_ups = _close_ups(outcome.events.nlargest(count, "score"), outcome.epochs, runner)
        except CablescaleError as error:  # the catalog is complete without them
            assert outcome.plan is not None
            outcome.plan.notes.append(f"The close-ups could not be made: {error}")


def _close_ups(events: pd.DataFrame, epochs: Sequence[EpochOutcome], runner: "Runner") -> list[CloseUp]:
    plans = {epoch.scan.plan: epoch for epoch in epochs}
    allowance = max(_ALLOWANCE, _SHARE * sum(plan.samples * len(plan.layout.distance_m) for plan in plans))
    jobs: list[CloseUpJob] = []
    for event in events.itertuples():
        plan = min(plans, key=lambda plan: min(_distance(event.peak_time.value, *run) for run in plan.runs_ns))
        job = _job(event, plans[plan])
        samples = job.scan.span.stop - job.scan.span.read_from + plan.epoch.chunk_samples
        allowance -= min(samples, plan.samples) * scan_load(plan).channels_decoded(job.scan.group)
        if jobs and allowance < 0:
            break
        jobs.append(job)
    made = {job.event_id: close_up for job, close_up in runner.map(look_closely, jobs)}
    return [made[job.event_id] for job in jobs]


def _distance(moment: int, start: int, end: int) -> int:
    return max(start - moment, moment - end, 0)


def _job(event: Any, epoch: EpochOutcome) -> CloseUpJob:
    scan = epoch.scan
    plan = scan.plan
    rate_hz = plan.layout.rate_hz
    run, _ = min(
        zip(plan.epoch.runs, plan.runs_ns, strict=True), key=lambda run: _distance(event.peak_time.value, *run[1])
    )
    start, peak, end = (
        round((time.value - run.start_ns) * rate_hz / 1e9)
        for time in (event.start_time, event.peak_time, event.end_time)
    )
    length = round(min(np.clip(1.6 * (end - start), _SHORTEST_S * rate_hz, LONGEST_CLOSE_UP_S * rate_hz), _MAX_SAMPLES))
    # Show the onset after some quiet, unless the event is long and has travelled: then it is elsewhere at its peak.
    far = peak - start > 0.7 * length and np.isfinite(event.speed_mps)
    first = int(np.clip(peak - length // 2 if far else start - length // 5, 0, max(run.count - length, 0)))
    first -= first % frame_samples(rate_hz)  # so that the tests see the same frames as in the scan
    span = plan.span(run.first + first, run.first + min(first + length, run.count), run.first)
    distance_m = plan.layout.distance_m
    channel = int(np.abs(distance_m - event.peak_m).argmin())
    index = plan.segment_of(channel)
    margin_m = _MARGIN_CHANNELS * plan.layout.spacing_m
    units = f" ({plan.epoch.units})" if plan.epoch.units else ""
    start_ns, end_ns = span.examined_ns(rate_hz)
    detections = epoch.detections
    return CloseUpJob(
        scan.job(span, range(index, index + 1)),
        event.event_id,
        (min(event.start_m, distance_m[channel]) - margin_m, max(event.end_m, distance_m[channel]) + margin_m),
        scan.threshold_at(channel),
        f"{plan.epoch.quantity}{units}".replace("_", " "),
        detections[(detections["start_ns"] < end_ns) & (detections["end_ns"] > start_ns)],
    )
