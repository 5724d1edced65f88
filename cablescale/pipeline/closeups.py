"""Scan the surroundings of the strongest events again, for the report's close-ups."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cablescale.core.timegrid import frame_samples
from cablescale.errors import CablescaleError
from cablescale.pipeline.cable import CableOutcome
from cablescale.pipeline.costs import scan_load
from cablescale.pipeline.scanning import EpochScan
from cablescale.pipeline.tasks import CloseUpJob, look_closely
from cablescale.report.data import CLOSE_UPS, CloseUp

if TYPE_CHECKING:
    from cablescale.pipeline.runner import Runner

_SHORTEST_S, _LONGEST_S = 4.0, 40.0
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
            outcome.close_ups = _close_ups(outcome.events.nlargest(count, "score"), outcome.scans, runner)
        except CablescaleError as error:  # the catalog is complete without them
            assert outcome.plan is not None
            outcome.plan.notes.append(f"The close-ups could not be made: {error}")


def _close_ups(events: pd.DataFrame, scans: Sequence[EpochScan], runner: "Runner") -> list[CloseUp]:
    allowance = max(_ALLOWANCE, _SHARE * sum(scan.plan.samples * len(scan.plan.layout.distance_m) for scan in scans))
    jobs: list[CloseUpJob] = []
    for event in events.itertuples():
        scan = min(scans, key=lambda scan: min(_distance(event.peak_time.value, *run) for run in scan.plan.runs_ns))
        job = _job(event, scan)
        samples = job.scan.span.stop - job.scan.span.read_from + scan.plan.epoch.chunk_samples
        allowance -= min(samples, scan.plan.samples) * scan_load(scan.plan).channels_decoded(job.scan.group)
        if jobs and allowance < 0:
            break
        jobs.append(job)
    made = {job.event_id: close_up for job, close_up in runner.map(look_closely, jobs)}
    return [made[job.event_id] for job in jobs]


def _distance(moment: int, start: int, end: int) -> int:
    return max(start - moment, moment - end, 0)


def _job(event: Any, scan: EpochScan) -> CloseUpJob:
    plan, rate_hz = scan.plan, scan.plan.layout.rate_hz
    run, _ = min(
        zip(plan.epoch.runs, plan.runs_ns, strict=True), key=lambda run: _distance(event.peak_time.value, *run[1])
    )
    start, peak, end = (
        round((time.value - run.start_ns) * rate_hz / 1e9)
        for time in (event.start_time, event.peak_time, event.end_time)
    )
    length = round(min(np.clip(1.6 * (end - start), _SHORTEST_S * rate_hz, _LONGEST_S * rate_hz), _MAX_SAMPLES))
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
    return CloseUpJob(
        scan.job(span, range(index, index + 1)),
        event.event_id,
        (min(event.start_m, distance_m[channel]) - margin_m, max(event.end_m, distance_m[channel]) + margin_m),
        scan.threshold_at(channel),
        f"{plan.epoch.quantity}{units}".replace("_", " "),
    )
