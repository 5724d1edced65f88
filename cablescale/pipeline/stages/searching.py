"""Pass 2 of one epoch: hand out each tile that has no result yet, as soon as pass 1 has finished its rows."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cablescale.archive.reading.grid import as_slice, overlap
from cablescale.detection.activity import LAYERS
from cablescale.detection.findings import DETECTION_DTYPE
from cablescale.detection.grid import TileWindow
from cablescale.detection.tile import Tile
from cablescale.pipeline.activity.chunks import CHUNK_ROWS, chunk_rows
from cablescale.pipeline.activity.store import MapStore
from cablescale.pipeline.checkpoint.store import Checkpoints, tile_name
from cablescale.pipeline.keys import digest
from cablescale.pipeline.planning.plan import EpochPlan
from cablescale.pipeline.planning.spans import SpanIndex
from cablescale.pipeline.stages.detections import DetectionStore
from cablescale.pipeline.stages.result_index import ResultIndex
from cablescale.pipeline.tasks.coverage import Stretch
from cablescale.pipeline.tasks.jobs import TileJob
from cablescale.pipeline.tasks.results import SpanResult, detections_from_bytes, detections_to_bytes

_MOST_BYTES_IN_FLIGHT = 512 * 10**6  # of the map, on its way to workers that cannot see the folder


class _WaitingTile(NamedTuple):
    window: TileWindow
    key: str
    spans: range  # that it rests on


@dataclass
class _SpanSummary:
    """What tiles need of a span besides its map."""

    quiet: np.ndarray  # (layer, band, channel)
    triggers: dict[int, np.ndarray]  # of each segment that has reported
    unreadable: set[int]  # segments


class TileSearch:
    """Tiles are taken in order of time. Of each, stored or new, the detections `worth_keeping` go into `found`."""

    def __init__(
        self,
        plan: EpochPlan,
        spans: SpanIndex,
        store: MapStore,
        checkpoints: Checkpoints,
        results: ResultIndex,
        worth_keeping: Callable[[np.ndarray], np.ndarray],
        found: DetectionStore,
    ) -> None:
        self.tiles_run = 0
        self.tiles_reused = 0
        self._plan = plan
        self._spans = spans
        self._store = store
        self._checkpoints = checkpoints
        self._results = results
        self._worth_keeping = worth_keeping
        self._found = found
        self._times_ns = lru_cache(1)(plan.grid.times_ns)  # tiles side by side have the same rows
        self._windows = _widest_first(plan.grid.tiles())
        self._upcoming = next(self._windows, None)  # the first that has not been looked up
        self._waiting: deque[_WaitingTile] = deque()
        self._running: dict[TileWindow, int] = {}  # with the bytes that were sent
        self._summaries: dict[int, _SpanSummary] = {}
        self._reported: Counter[int] = Counter()  # segments, of each span that is not counted as finished
        self._finished_spans = 0  # from the first, without a break

    @property
    def has_waiting(self) -> bool:
        return bool(self._waiting)

    @property
    def is_held_up(self) -> bool:
        """Whether pass 1 should pause, because its results would only pile up."""
        return sum(self._running.values()) > _MOST_BYTES_IN_FLIGHT

    @property
    def first_row_needed(self) -> int:
        windows = [*self._running, self._next_window]
        return min((window.rows.start for window in windows if window), default=self._plan.grid.rows)

    def needs_map(self, rows: range) -> bool:
        """Whether a tile that has no result holds any of these rows. Ask for each span in turn."""
        while self._upcoming and self._upcoming.rows.start < rows.stop:
            self._look_up(self._upcoming)
        return any(overlap(tile.window.rows, rows) for tile in self._waiting)

    def needs_result(self, index: int) -> bool:
        """Whether a tile that has no result rests on this span, if only for its history."""
        while self._upcoming and self._rests_on(self._upcoming).start <= index:
            self._look_up(self._upcoming)
        return any(index in tile.spans for tile in self._waiting)

    def skip_span(self, index: int, group: range) -> None:
        """In place of `add_span`, where no tile `needs_result`."""
        self._count(index, group)

    def add_span(self, index: int, group: range, result: SpanResult) -> None:
        """Call this once the group's part of the map has been put or left."""
        if index not in self._summaries:
            quiet = np.zeros((*result.quiet.shape[:2], len(self._plan.layout.distance_m)), np.uint8)
            self._summaries[index] = _SpanSummary(quiet, {}, set())
        summary = self._summaries[index]
        summary.quiet[..., as_slice(self._plan.cores(group))] = result.quiet
        summary.triggers.update(zip(group, result.triggers, strict=True))
        if result.unreadable:
            summary.unreadable.update(group)
        self._count(index, group)
        self._forget()

    def next_job(self, as_paths: bool) -> TileJob | None:
        """None if no tile is ready."""
        if not self._waiting or self.is_held_up:
            return None
        window, key, _ = self._waiting[0]
        written_by = self._spans.holding(range(window.rows.start, chunk_rows(window.rows).stop * CHUNK_ROWS))
        if self._finished_spans < written_by.stop:
            return None
        job = self._job(window, key, as_paths)
        self._waiting.popleft()
        self._running[window] = sum(len(file) for _, files in job.files for file in files if isinstance(file, bytes))
        self._forget()
        return job

    def add_tile(self, job: TileJob, detections: np.ndarray) -> None:
        if job.key:
            self._checkpoints.put(tile_name(job.key), detections_to_bytes(detections))
        del self._running[job.tile.window]
        self.tiles_run += 1
        self._take(job.tile.window, job.key, detections)

    @property
    def _next_window(self) -> TileWindow | None:
        return self._waiting[0].window if self._waiting else self._upcoming

    def _rests_on(self, window: TileWindow) -> range:
        """The spans that give a tile its cells or its history."""
        return self._spans.holding(range(min(window.rows.start, window.history_rows.start), window.rows.stop))

    def _look_up(self, window: TileWindow) -> None:
        """`window` is the upcoming one."""
        self._upcoming = next(self._windows, None)
        spans = self._rests_on(window)
        key = digest(window, [self._spans.key(index) for index in spans]) if self._checkpoints.is_enabled else ""
        if (noted := self._results.detections(tile_name(key))) is not None:
            self.tiles_reused += 1
            self._hand_on(window, noted)
        elif key and (detections := detections_from_bytes(self._checkpoints.get(tile_name(key)))) is not None:
            self.tiles_reused += 1
            self._take(window, key, detections)
        else:
            self._waiting.append(_WaitingTile(window, key, spans))

    def _take(self, window: TileWindow, key: str, detections: np.ndarray) -> None:
        if key:
            self._results.note_tile(tile_name(key), detections)
        self._hand_on(window, detections)

    def _hand_on(self, window: TileWindow, detections: np.ndarray) -> None:
        kept = self._worth_keeping(detections)
        if not len(kept):
            return
        start_ns, end_ns = self._times_ns(window.core_rows)
        channels = window.core_channels
        self._found.add(Stretch("", channels.start, channels.stop, int(start_ns[0]), int(end_ns[-1])), kept)

    def _job(self, window: TileWindow, key: str, as_paths: bool) -> TileJob:
        plan = self._plan
        chunks = self._store.chunks
        segments = range(plan.segment_of(window.channels[0]), plan.segment_of(window.channels[-1]) + 1)
        past = self._spans.starting_in(window.history_rows)
        history = np.empty((len(past), len(LAYERS), chunks.bands, len(window.channels)), np.uint8)
        for levels, index in zip(history, past, strict=True):
            levels[...] = self._summaries[index].quiet[..., as_slice(window.channels)]
        triggers = [np.zeros(0, DETECTION_DTYPE)]
        for index in self._spans.holding(window.rows):
            triggers += [self._summaries[index].triggers[segment] for segment in segments]
        if any(self._summaries[index].unreadable.intersection(segments) for index in self._rests_on(window)):
            key = ""  # the next run tries that data again
        tile = Tile.of(plan.grid, window, plan.options.band_hz, chunks.blank(0, 0), history, np.concatenate(triggers))
        return TileJob(key, tile, chunks, self._store.files(window.rows, window.channels, chunks.arrays, as_paths))

    def _count(self, index: int, group: range) -> None:
        self._reported[index] += len(group)
        while self._reported[self._finished_spans] == len(self._plan.segments):
            del self._reported[self._finished_spans]
            self._finished_spans += 1

    def _forget(self) -> None:
        """Drop what no later tile needs, so that memory does not grow with the archive."""
        window = self._next_window
        in_window = self._spans.holding(window.rows).start if window else self._finished_spans
        in_history = self._rests_on(window).start if window else self._finished_spans
        for index in [index for index in self._summaries if index < min(in_window, self._finished_spans)]:
            if index < in_history:
                del self._summaries[index]
            else:
                self._summaries[index].triggers.clear()


def _widest_first(windows: Iterator[TileWindow]) -> Iterator[TileWindow]:
    """Among the tiles that lie side by side, so that the last to be searched is a quick one."""
    for _, beside in groupby(windows, key=lambda window: window.core_rows):
        yield from sorted(beside, key=lambda window: -len(window.channels))
