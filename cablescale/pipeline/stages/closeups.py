"""The report's close-ups from samples. Workers make them once for each input, and a rerun reuses them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from cablescale.pictures.excerpts import LEAST_MARGIN_S, CloseUpJob, plan_close_up, shared_ns
from cablescale.pictures.from_samples import SampleViews
from cablescale.pictures.picture import Picture, pictures_from_bytes, pictures_to_bytes
from cablescale.pictures.subject import Subject
from cablescale.pipeline.executor.remote import explain
from cablescale.pipeline.keys import digest
from cablescale.pipeline.stages.cable import CableOutcome, EpochOutcome
from cablescale.pipeline.tasks.passes import draw_close_up
from cablescale.report.data import CLOSE_UPS, LONGEST_CLOSE_UP_S, CloseUp, score_trace

if TYPE_CHECKING:
    from cablescale.pipeline.executor.runner import Runner

_FORMAT = 1  # raise it when they are made in another way
_CACHE_NAME = "samples.pictures"
# Where chunks span the cable, even a small event is dear to read. Close-ups may cost as much as decoding this many
# values, or a share of the scan's if that is more.
_ALLOWANCE = 4e8
_SHARE = 0.05
_CANDIDATES = 10 * CLOSE_UPS  # that are looked for among the stored ones


class _Candidate(NamedTuple):
    event: Any
    epoch: EpochOutcome
    key: str  # covers its box, its band and its samples


def add_close_ups(outcomes: Sequence[CableOutcome], runner: "Runner") -> None:
    """Events take turns by kind, so that a month's earthquakes leave room for its ships and loads."""
    scanned = [outcome for outcome in outcomes if not outcome.error]
    events = pd.concat([outcome.events for outcome in scanned]).sort_values("score", ascending=False, kind="stable")
    events = events.iloc[np.argsort(events.groupby("kind").cumcount().to_numpy(), kind="stable")]
    for outcome in scanned:
        count = int((events["cable"][:CLOSE_UPS] == outcome.cable.name).sum())
        try:
            with outcome.timing("draw"):
                outcome.close_ups = _close_ups(outcome, events[events["cable"] == outcome.cable.name], count, runner)
        except Exception as error:  # the catalog is complete without them
            assert outcome.plan is not None
            outcome.plan.notes.append(f"The close-ups could not be made: {explain(error)}")


def _close_ups(outcome: CableOutcome, events: pd.DataFrame, count: int, runner: "Runner") -> list[CloseUp]:
    """Of `count` events at most, in their order.

    Zones, a route and AIS may change which events come first. A rerun with those must read no samples, so on an input
    whose close-ups were made, it shows those that it finds stored.
    """
    assert outcome.checkpoints is not None
    cache = pictures_from_bytes(outcome.checkpoints.get(_CACHE_NAME))
    input_key = digest(_FORMAT, [_input_of(epoch) for epoch in outcome.epochs])
    candidates = [_candidate(outcome, event) for event in events[:_CANDIDATES].itertuples()]
    if input_key not in cache:
        cache = {key: cache[key] for _, _, key in candidates[:count] if key in cache}
        jobs = _jobs(outcome, [candidate for candidate in candidates[:count] if candidate.key not in cache])
        cache |= {job.key: pictures for job, pictures in runner.map(draw_close_up, jobs)}
        outcome.checkpoints.put(_CACHE_NAME, pictures_to_bytes(cache | {input_key: []}))
    return [_close_up(event, epoch, cache[key]) for event, epoch, key in candidates if cache.get(key)][:count]


def _input_of(epoch: EpochOutcome) -> tuple[object, ...]:
    scan = epoch.scan
    return scan.spans.key(0), scan.spans.input_id, sorted(scan.unreadable)  # a span's key covers the calibration


def _candidate(outcome: CableOutcome, event: Any) -> _Candidate:
    subject = Subject.of(event)
    frame = subject.frame(LEAST_MARGIN_S, 0)
    epoch = max(outcome.epochs, key=lambda epoch: shared_ns(epoch.scan.plan.stored, subject.box))
    scan = epoch.scan
    keys = scan.spans.keys_between(frame.start_ns, frame.end_ns)
    return _Candidate(event, epoch, digest(_FORMAT, subject, keys, sorted(scan.unreadable)))


def _jobs(outcome: CableOutcome, wanted: list[_Candidate]) -> list[CloseUpJob]:
    """The first, and those of the others that the allowance covers."""
    plans = [epoch.scan.plan for epoch in outcome.epochs]
    allowance = max(_ALLOWANCE, _SHARE * sum(plan.stored.samples * len(plan.layout.distance_m) for plan in plans))
    jobs: list[CloseUpJob] = []
    for event, epoch, key in wanted:
        job = plan_close_up(epoch.scan.plan.stored, Subject.of(event), key)
        if job and (not jobs or job.cost <= allowance):
            allowance -= job.cost
            jobs.append(job)
    return jobs


def _close_up(event: Any, epoch: EpochOutcome, pictures: list[Picture]) -> CloseUp:
    """The scores are left out unless the epoch kept all the detections that they need."""
    views = SampleViews.of(pictures)
    start_ns = views.whole.start_ns
    end_ns = views.whole.end_ns
    score = score_trace(epoch.detections, start_ns, end_ns, event.start_m, event.end_m)
    is_complete = score.max() >= 0.99 * event.score and end_ns - start_ns <= LONGEST_CLOSE_UP_S * 1e9
    channel = int(np.abs(epoch.scan.plan.layout.distance_m - event.peak_m).argmin())
    return CloseUp(event.event_id, views, score[:, 0] if is_complete else None, epoch.scan.threshold_at(channel))
