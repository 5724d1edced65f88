"""Scan one epoch: hand out the tasks of both passes that have no result yet, and fold the results into bounded totals.

The passes overlap. A tile is handed out as soon as its rows are in the map, so no worker waits for pass 1 to end.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cablescale.archive.reading.memo import Memo
from cablescale.association.associate import worth_keeping
from cablescale.calibration.storage import dumps
from cablescale.catalog.zones import false_alarm_budgets
from cablescale.detection.findings import DETECTION_DTYPE
from cablescale.detection.significance import score_threshold
from cablescale.pipeline.activity.tree import MapTree
from cablescale.pipeline.broadcast import Broadcast
from cablescale.pipeline.checkpoint.store import Checkpoints, result_name
from cablescale.pipeline.keys import digest
from cablescale.pipeline.planning.costs import scan_load
from cablescale.pipeline.planning.grouping import schedule, without
from cablescale.pipeline.planning.plan import EpochPlan
from cablescale.pipeline.planning.spans import SpanIndex
from cablescale.pipeline.settings import Cable, Settings
from cablescale.pipeline.stages.calibrating import input_key
from cablescale.pipeline.stages.detections import DetectionStore
from cablescale.pipeline.stages.epoch_map import EpochMap
from cablescale.pipeline.stages.result_index import ResultIndex
from cablescale.pipeline.stages.searching import TileSearch
from cablescale.pipeline.stopping import RunStopped
from cablescale.pipeline.tasks.coverage import Coverage, Stretch
from cablescale.pipeline.tasks.jobs import ScanJob, Scanned, Searched, Span, TileJob
from cablescale.pipeline.tasks.passes import scan_group, search_map
from cablescale.pipeline.tasks.results import SpanResult
from cablescale.report.data import ScoreMap

if TYPE_CHECKING:
    from cablescale.pipeline.executor.runner import Runner, Task

_MAP_CHANGED = "The activity map was changed or removed during the run. The same command repairs it and resumes."


def channel_thresholds(distance_m: np.ndarray, settings: Settings) -> np.ndarray:
    """The score that makes an event on each channel; infinite in a muted zone."""
    budgets, channels = np.unique(
        false_alarm_budgets(distance_m, settings.zones, settings.false_alarms), return_inverse=True
    )
    return np.array([score_threshold(budget) if budget else np.inf for budget in budgets])[channels]


class EpochScan:
    """Passes 1 and 2 of a calibrated epoch. Afterwards it holds the coverage, the map and the counts for run.json."""

    def __init__(
        self, cable: Cable, plan: EpochPlan, checkpoints: Checkpoints, memo: Memo, tree: MapTree, overview: ScoreMap
    ) -> None:
        assert plan.calibration is not None
        self.plan = plan
        self.coverage = Coverage(1e9 / plan.layout.rate_hz)
        self.unreadable: set[str] = set()
        self.tasks_run = 0
        self.tasks_reused = 0
        self.worker_seconds = {"scan": 0.0, "search": 0.0}
        self.calibration_id = digest(dumps([plan.calibration]))
        self.thresholds = channel_thresholds(plan.layout.distance_m, cable.settings)
        self._calibration = plan.calibration
        self._checkpoints = checkpoints
        self._overview = overview
        self._detections = DetectionStore()
        self._broadcasts: dict[range, Broadcast] = {}
        self._samples_done = 0
        self._muted = np.zeros(len(self.thresholds), bool)  # as the scanners are told
        if plan.detector.skips_muted_channels:
            self._muted = np.isinf(self.thresholds)
        key = digest(input_key(cable, plan), self.calibration_id, self._muted, DETECTION_DTYPE)
        self.spans = SpanIndex(plan, key, memo if checkpoints.is_enabled else None)
        self._results = ResultIndex(checkpoints, key, plan.calibration, self.thresholds)
        self.map: EpochMap | None = None
        self.search: TileSearch | None = None
        if plan.detector.has_map:
            self.map = EpochMap(cable, plan, self.spans, key, tree, checkpoints)
            keep = partial(worth_keeping, calibration=plan.calibration, thresholds=self.thresholds)
            self.search = TileSearch(
                plan, self.spans, self.map.store, checkpoints, self._results, keep, self._detections
            )

    def run(self, runner: "Runner", advance: Callable[[float], None]) -> np.ndarray:
        """All of the epoch's detections that are worth keeping, in an order that does not depend on the tasks."""
        for job, result in runner.run(self._tasks(runner, advance)):
            if isinstance(job, TileJob):
                self._take_tile(job, result)
            else:
                self._take_span(job, result)
                advance(self._share_done)
        if self.map:
            self.map.finish()
        self._results.save()
        self._broadcasts.clear()
        detections, thinned = self._detections.take()
        self.coverage.add(thinned)
        return detections

    def threshold_at(self, channel: int) -> float:
        """For drawing. A broad event may peak in a muted zone, so this takes the nearest channel that is not muted."""
        plan = self.plan
        unmuted = np.flatnonzero(np.isfinite(self.thresholds))
        nearest = unmuted[np.abs(unmuted - channel).argmin()] if len(unmuted) else channel
        segment = plan.segments[plan.segment_of(channel)]
        return plan.detector.threshold(plan.layout, segment, float(self.thresholds[nearest]))

    def job(self, span: Span, group: range, index: int | None = None) -> ScanJob:
        """`index` is that of the span among the epoch's; a close-up has none."""
        calibrations = self._calibration.segments[group.start : group.stop]
        channels = slice(calibrations[0].segment.first, calibrations[-1].segment.stop)
        overview = self._overview
        return ScanJob(
            index=index,
            group=group,
            reader=self.plan.epoch.reader(span.read_from, span.stop, channels.start, channels.stop),
            span=span,
            broadcast=self._broadcasts.setdefault(group, Broadcast(calibrations)),
            rate_hz=self.plan.layout.rate_hz,
            distance_m=self.plan.layout.distance_m[channels],
            muted=self._muted[channels],
            overview_step_ns=(overview.end_ns - overview.start_ns) / len(overview.score),
            target=self.map.target(index) if self.map and index is not None else None,
        )

    @property
    def _share_done(self) -> float:
        return self._samples_done / (self.plan.samples * len(self.plan.segments))

    def _tasks(self, runner: "Runner", advance: Callable[[float], None]) -> Iterator["Task | None"]:
        """None stands for a pause until some task has finished."""
        load = scan_load(self.plan)
        planned = None
        spans_run = 0
        for index, span in enumerate(self.spans.spans):
            runner.check()
            done = self._reuse(index)
            advance(self._share_done)
            if len(done) < len(self.plan.segments):
                # Sized for the spans that are left: after an append, one span has to occupy all the workers.
                left = (self.plan.samples - span.first) / self.plan.longest_span
                planned = planned or schedule(load, left, runner.slots, runner.task_bytes)
                for group in without(planned.groups(spans_run), done):
                    yield from self._ready_tiles(runner)
                    yield scan_group, self.job(span, group, index)
                spans_run += 1
            yield from self._ready_tiles(runner)
        while self.search and self.search.has_waiting:
            yield None  # for the spans that the next tile waits for
            yield from self._ready_tiles(runner)

    def _ready_tiles(self, runner: "Runner") -> Iterator["Task | None"]:
        while self.search:
            if self.search.is_held_up:
                yield None
            elif job := self.search.next_job(as_paths=runner.is_local):
                yield search_map, job
            else:
                return

    def _reuse(self, index: int) -> set[int]:
        """Fold in the stored results of a span that still serve, and return their segments."""
        key = self.spans.key(index)
        needed = self.search is not None and self.search.needs_map(self.spans.rows[index])
        done: set[int] = set()
        for group in self._checkpoints.groups(key):
            if not done.isdisjoint(group):
                continue
            name = result_name(key, group)
            if self._reuse_unread(index, group, name) or self._reuse_read(index, group, name, needed):
                done.update(group)
                self.tasks_reused += 1
            else:
                self._checkpoints.discard(name)
        return done

    def _reuse_unread(self, index: int, group: range, name: str) -> bool:
        """If no tile and no check of the map needs a result, its coverage is all that counts."""
        if not (self.search and self.map):
            return False
        unexamined = self._results.unexamined(name)
        if unexamined is None or self.search.needs_result(index) or not self.map.keeps_unread(index, group):
            return False
        self._account(index, group, unexamined)
        self.search.skip_span(index, group)
        return True

    def _reuse_read(self, index: int, group: range, name: str, needed: bool) -> bool:
        result = SpanResult.from_bytes(self._checkpoints.get(name))
        if result is None or (self.map and not self.map.reuse(index, group, result, needed)):
            return False
        self._fold(index, group, result)
        return True

    def _take_span(self, job: ScanJob, scanned: Scanned) -> None:
        result = SpanResult.from_bytes(scanned.stored)
        assert result is not None and job.index is not None
        if self.map:
            self.map.put(job.index, scanned.pieces, result)
        if not result.unreadable:  # the next run tries that data again
            self._checkpoints.put(result_name(self.spans.key(job.index), job.group), scanned.stored)
        self.tasks_run += 1
        self.worker_seconds["scan"] += scanned.seconds
        self._fold(job.index, job.group, result)

    def _take_tile(self, job: TileJob, searched: Searched) -> None:
        assert self.search is not None and self.map is not None
        if searched.detections is None:
            raise RunStopped(_MAP_CHANGED)
        self.search.add_tile(job, searched.detections)
        self.worker_seconds["search"] += searched.seconds
        self.map.release(self.search.first_row_needed)

    def _account(self, index: int, group: range, unexamined: list[Stretch]) -> None:
        span = self.spans.spans[index]
        self._samples_done += (span.stop - span.first) * len(group)
        self.coverage.add(unexamined)

    def _fold(self, index: int, group: range, result: SpanResult) -> None:
        self._account(index, group, result.unexamined)
        self.unreadable.update(result.unreadable)
        if self.search:
            self.search.add_span(index, group, result)
            if not result.unreadable:
                self._results.note_span(result_name(self.spans.key(index), group), result.unexamined)
            return
        times = self.spans.spans[index].examined_ns(self.plan.layout.rate_hz)
        for segment, triggers in zip(self.plan.segments[group.start : group.stop], result.triggers, strict=True):
            self._detections.add(Stretch("", segment.core_first, segment.core_stop, *times), triggers)
        for scores in result.scores:
            self._overview.add(*scores)
