"""Scan one epoch: hand out the tasks that have no result yet, and fold every result into bounded totals."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from cablescale.catalog.zones import false_alarm_budgets
from cablescale.calibration.records import dumps
from cablescale.detection.findings import ALARM_DTYPE
from cablescale.detection.significance import score_threshold
from cablescale.pipeline.alarms import AlarmStore
from cablescale.pipeline.calibrating import input_key
from cablescale.pipeline.costs import scan_load
from cablescale.pipeline.coverage import Coverage, Stretch
from cablescale.pipeline.grouping import schedule, without
from cablescale.pipeline.parcels import Parcel
from cablescale.pipeline.plan import EpochPlan
from cablescale.pipeline.results import SpanResult, digest
from cablescale.pipeline.settings import Cable, Settings
from cablescale.pipeline.shelf import Shelf, result_name
from cablescale.pipeline.tasks import ScanJob, Span, scan_group
from cablescale.report.data import ScoreMap

if TYPE_CHECKING:
    from cablescale.pipeline.runner import Runner


def channel_thresholds(distance_m: np.ndarray, settings: Settings) -> np.ndarray:
    """The score that raises an alarm on each channel; infinite in a muted zone."""
    budgets, channels = np.unique(
        false_alarm_budgets(distance_m, settings.zones, settings.false_alarms), return_inverse=True
    )
    return np.array([score_threshold(budget) if budget else np.inf for budget in budgets])[channels]


class EpochScan:
    def __init__(self, cable: Cable, plan: EpochPlan, shelf: Shelf, overview: ScoreMap) -> None:
        assert plan.calibration is not None
        self.plan = plan
        self.coverage = Coverage(1e9 / plan.layout.rate_hz)
        self.unreadable: set[str] = set()
        self.tasks_run = self.tasks_reused = 0
        self.input_id: str | None = None  # covers the data of every span
        self.calibration_id = digest(dumps([plan.calibration]))
        self._calibrations = plan.calibration.segments
        self._thresholds = channel_thresholds(plan.layout.distance_m, cable.settings)
        self._key = digest(input_key(cable, plan), self.calibration_id, self._thresholds, ALARM_DTYPE)
        self._shelf, self._overview = shelf, overview
        self._alarms = AlarmStore()
        self._parcels: dict[range, Parcel] = {}
        self._done = 0

    def run(self, runner: "Runner", advance: Callable[[float], None]) -> np.ndarray:
        """All of the epoch's alarms, in an order that does not depend on how they were found."""
        total = self.plan.samples * len(self.plan.segments)

        def fold(result: SpanResult, span: Span, group: range) -> None:
            self._fold(result, span, group)
            self._done += (span.stop - span.first) * len(group)
            advance(self._done / total)

        for job, data in runner.map(scan_group, self._jobs(runner, fold)):
            result = SpanResult.from_bytes(data)
            assert result is not None
            if not result.unreadable:  # the next run tries that data again
                self._shelf.put(result_name(job.key, job.group), data)
            self.tasks_run += 1
            fold(result, job.span, job.group)
        self._parcels.clear()
        alarms, thinned = self._alarms.take()
        self.coverage.add(thinned)
        return alarms

    def threshold_at(self, channel: int) -> float:
        """For drawing. The paper's test takes its own from alpha."""
        if self.plan.options.paper is None:
            return float(self._thresholds[channel])
        from cablescale.detection.chi2.scanner import paper_threshold

        return paper_threshold(
            self.plan.layout, self.plan.segments[self.plan.segment_of(channel)], self.plan.options.paper
        )

    def job(self, span: Span, group: range, key: str = "") -> ScanJob:
        calibrations = self._calibrations[group.start : group.stop]
        channels = slice(calibrations[0].segment.first, calibrations[-1].segment.stop)
        overview = self._overview
        return ScanJob(
            key=key,
            group=group,
            reader=self.plan.epoch.reader(span.read_from, span.stop, channels.start, channels.stop),
            span=span,
            parcel=self._parcels.setdefault(group, Parcel(calibrations)),
            rate_hz=self.plan.layout.rate_hz,
            distance_m=self.plan.layout.distance_m[channels],
            thresholds=self._thresholds[channels],
            overview_step_ns=(overview.end_ns - overview.start_ns) / len(overview.score),
        )

    def _jobs(self, runner: "Runner", fold: Callable[[SpanResult, Span, range], None]) -> Iterator[ScanJob]:
        load, planned, number = scan_load(self.plan), None, 0
        for span in self.plan.spans():
            runner.check()
            key = self._span_key(span)
            done: set[int] = set()
            for group in self._shelf.groups(key):
                if done.isdisjoint(group) and (result := self._stored(key, group)):
                    done.update(group)
                    self.tasks_reused += 1
                    fold(result, span, group)
            if len(done) < len(self.plan.segments):
                # Sized for the spans that are left: after an append, one span has to occupy all the workers.
                left = (self.plan.samples - span.first) / self.plan.longest_span
                planned = planned or schedule(load, left, runner.slots, runner.task_bytes)
                yield from (self.job(span, group, key) for group in without(planned.groups(number), done))
                number += 1

    def _span_key(self, span: Span) -> str:
        if not self._shelf.keeps:
            return ""
        place = (int(span.start_ns), int(span.lead_in), int(span.stop - span.first))
        fingerprint = self.plan.epoch.fingerprint(span.read_from, span.stop)
        self.input_id = digest(self.input_id, fingerprint)
        return digest(self._key, place, fingerprint)

    def _stored(self, key: str, group: range) -> SpanResult | None:
        data = self._shelf.get(result_name(key, group))
        return SpanResult.from_bytes(data) if data else None

    def _fold(self, result: SpanResult, span: Span, group: range) -> None:
        times = span.examined_ns(self.plan.layout.rate_hz)
        for segment, alarms in zip(self.plan.segments[group.start : group.stop], result.alarms, strict=True):
            self._alarms.add(Stretch("", segment.core_first, segment.core_stop, *times), alarms)
        self.coverage.add(result.unexamined)
        self.unreadable.update(result.unreadable)
        for tile in result.tiles:
            self._overview.add(*tile)
