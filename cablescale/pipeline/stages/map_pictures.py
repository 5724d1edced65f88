"""The report's pictures from the activity map: the whole cable, and each event. They are stored for the next run."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cablescale.archive.reading.grid import overlap, split_at_multiples
from cablescale.detection.grid import MapGrid
from cablescale.pictures.from_map import draw_from_map, frame_in
from cablescale.pictures.picture import Box, Picture, pictures_from_bytes, pictures_to_bytes
from cablescale.pictures.stored_map import Arrays, MapUnavailable, StoredMap
from cablescale.pictures.subject import Subject
from cablescale.pictures.summary import BLOCK_ROWS, PEAK_ARRAYS, STEPS
from cablescale.pictures.waterfall import MOST_CELLS, draw_waterfall
from cablescale.pipeline.activity.metadata import array_documents, bands_of
from cablescale.pipeline.checkpoint.folder import ACTIVITY, WORK, Folder
from cablescale.pipeline.checkpoint.store import Checkpoints, directory_name
from cablescale.pipeline.keys import digest
from cablescale.pipeline.stages.cable import CableOutcome
from cablescale.pipeline.stages.map_levels import MapLevels
from cablescale.pipeline.stages.scanning import EpochScan
from cablescale.report.data import MapPictures

if TYPE_CHECKING:
    from cablescale.pipeline.executor.runner import Runner

_FORMAT = 1  # raise it when the levels or the pictures are made in another way
_CACHE_NAME = "map.pictures"
_OVERVIEW_SHAPE = (8192, 1536)
_OVERVIEW_SHARE = 1 / 64  # of a long map's cells, that the overview may read
MOST_OVERVIEW_CELLS = 128_000_000  # a few seconds of work, which every append repeats
# So many of the strongest events get a picture of this shape. The others are cut from the overview.
_TIERS = ((30, (480, 200)), (300, (160, 64)), (3000, (64, 32)))


def levels_directory(cable: str) -> str:
    """In the run's work folder. It holds the coarse levels of a map that is not kept, for the report of a rerun."""
    return f"{directory_name(cable)}.levels"


def draw_map_pictures(outcome: CableOutcome, folder: Folder, runner: "Runner", cables: int) -> MapPictures | None:
    """Bring the coarse levels up to date, and draw. None without a map. The `cables` of a fleet share a page."""
    assert outcome.checkpoints is not None
    scans = [epoch.scan for epoch in outcome.epochs if epoch.scan.map]
    if not scans:
        return None
    epochs = [_Epoch(scan, outcome.cable.name, folder) for scan in scans]
    for epoch in epochs:
        epoch.update_levels(outcome.checkpoints, runner)
    if not outcome.problems:
        names = {epoch.levels_path.rpartition("/")[2] for epoch in epochs}
        folder.keep_only(f"{WORK}/{levels_directory(outcome.cable.name)}", names)

    cache = _PictureCache(outcome.checkpoints, epochs)
    maps = [epoch.stored for epoch in epochs]
    starts_ns, ends_ns, starts_m, ends_m = zip(*(each.extent for each in maps), strict=True)
    whole = Box(min(starts_ns), max(ends_ns), min(starts_m), max(ends_m))
    cells = sum(len(each.rows) * len(each.layout.distance_m) for each in maps)
    most_cells = int(np.clip(_OVERVIEW_SHARE * cells, MOST_CELLS, MOST_OVERVIEW_CELLS))
    shape = (int(_OVERVIEW_SHAPE[0] / cables**0.5), int(_OVERVIEW_SHAPE[1] / cables**0.5))
    overview = cache.get(whole, None, shape, partial(draw_waterfall, maps, whole, most_cells=most_cells))

    pictures = MapPictures(overview, {}, {})
    strongest = outcome.events.nlargest(_TIERS[-1][0] // cables, "score").reset_index(drop=True)
    for event in strongest.sort_values("start_time").itertuples():  # neighbours in time share chunks
        shape = next(shape for count, shape in _TIERS if event.Index < count / cables)
        subject = Subject.of(event)
        stored, frame = frame_in(maps, subject)
        pictures.events[event.event_id] = cache.get(frame, subject, shape, partial(draw_from_map, maps, subject))
        if around := _detail_box(overview, stored, frame, shape):
            pictures.details[event.event_id] = cache.get(around, None, shape, partial(draw_waterfall, maps, around))
    cache.save()
    return pictures


def _detail_box(overview: Picture, stored: StoredMap, frame: Box, shape: tuple[int, int]) -> Box | None:
    """What to draw over the overview when it is zoomed: whole pixels of it. None if that would show no more."""
    pixel_ns = (overview.end_ns - overview.start_ns) // overview.pixels.shape[0]
    pixel_m = (overview.top - overview.bottom) / overview.pixels.shape[1]
    # The pixels that the event set lie within these. Powers of two seldom change when an append stretches the overview.
    reach_ns = 2 ** math.ceil(math.log2(1.5 * pixel_ns))
    reach_m = 2.0 ** math.ceil(math.log2(pixel_m))
    box = Box(frame.start_ns - reach_ns, frame.end_ns + reach_ns, frame.start_m - reach_m, frame.end_m + reach_m)
    time_gain = pixel_ns / max((box.end_ns - box.start_ns) / shape[0], stored.cell_ns)
    place_gain = pixel_m / max((box.end_m - box.start_m) / shape[1], stored.layout.spacing_m)
    return box if min(time_gain, place_gain) > 0.5 and max(time_gain, place_gain) > 2 else None


class _Epoch:
    def __init__(self, scan: EpochScan, cable: str, folder: Folder) -> None:
        plan = scan.plan
        assert scan.map is not None and plan.calibration is not None
        self._folder = folder
        self._store = scan.map.store
        self._record = f"epoch_{plan.number}.levels"
        self._map_path = f"{ACTIVITY}/{scan.map.group}"
        apart = f"{WORK}/{levels_directory(cable)}/{digest(plan.number, scan.calibration_id)}"
        self.levels_path = self._map_path if scan.map.is_kept else apart
        arrays = Arrays(self._read, array_documents(plan.chunks))
        self.stored = StoredMap(arrays, plan.layout, *bands_of(plan.calibration), plan.grid.times_ns)
        self._times_ns = _block_times_ns(plan.grid)
        self._keys = _block_keys(scan, self._times_ns)

    def update_levels(self, checkpoints: Checkpoints, runner: "Runner") -> None:
        levels = MapLevels(self._folder, self.levels_path, self._store, self.stored, checkpoints, self._record)
        levels.update([digest(self.levels_path, key) for key in self._keys], runner)

    def keys_in(self, box: Box) -> list[str]:
        """Of the blocks that share time with the box."""
        first = bisect_right(self._times_ns, box.start_ns, key=lambda block: block.stop)
        stop = bisect_left(self._times_ns, box.end_ns, key=lambda block: block.start)
        return self._keys[first:stop]

    def _read(self, file: str) -> bytes | None:
        return self._folder.read(f"{self.levels_path if file.partition('/')[0] in STEPS else self._map_path}/{file}")


def _block_times_ns(grid: MapGrid) -> list[range]:
    times = map(grid.times_ns, split_at_multiples(range(grid.rows), BLOCK_ROWS))
    return [range(start_ns[0], end_ns[-1]) for start_ns, end_ns in times]


def _block_keys(scan: EpochScan, times_ns: list[range]) -> list[str]:
    """Names the cells of each block: by the spans that made them, and by what of those could not be read this time."""
    grid = scan.plan.grid
    unread = [row for row in scan.coverage.rows() if row.reason in scan.unreadable] if scan.unreadable else []
    keys = []
    for rows, time_ns in zip(split_at_multiples(range(grid.rows), BLOCK_ROWS), times_ns, strict=True):
        spans = [scan.spans.key(index) for index in scan.spans.holding(rows)]
        holes = [row for row in unread if overlap(time_ns, range(row.start_ns, row.end_ns))]
        keys.append(digest(_FORMAT, rows, spans, holes))
    return keys


class _PictureCache:
    """Pictures by all that they depend on. Those that this run does not ask for are dropped."""

    def __init__(self, checkpoints: Checkpoints, epochs: list[_Epoch]) -> None:
        self._checkpoints = checkpoints
        self._epochs = epochs
        self._stored = pictures_from_bytes(checkpoints.get(_CACHE_NAME))
        self._used: dict[str, list[Picture]] = {}

    def get(self, box: Box, subject: Subject | None, shape: tuple[int, int], draw: Callable[..., Picture]) -> Picture:
        """Where the map was not kept, a picture of another shape serves, or else one from the coarse levels."""
        content = digest(box, subject, [key for epoch in self._epochs for key in epoch.keys_in(box)])
        key = digest(content, shape)
        if key not in self._stored:
            try:
                self._used[key] = [draw(shape)]
                return self._used[key][0]
            except MapUnavailable:
                others = (digest(content, other) for _, other in _TIERS)
                key = next((other for other in others if other in self._stored), "")
        if not key:
            return draw(shape, finest_step=min(PEAK_ARRAYS))
        self._used[key] = self._stored[key]
        return self._used[key][0]

    def save(self) -> None:
        if self._used.keys() != self._stored.keys():
            self._checkpoints.put(_CACHE_NAME, pictures_to_bytes(self._used))
