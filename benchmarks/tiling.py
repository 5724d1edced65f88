"""Make the finished run of a long archive in minutes: the archive repeats itself, so its tasks need not be repeated.

The real pipeline plans, stores, associates and draws. Only the workers are replaced, by a runner that computes each
distinct task once and moves its result in time. Files with the same content are hard links to one.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import zarr
from generated_cable import CHUNKS, SPACING_M, GeneratedCable

from cablescale.archive.reading.grid import split_at_multiples
from cablescale.core.timegrid import cell_samples
from cablescale.detection.grid import TILE_ROWS
from cablescale.pipeline.activity.chunks import CHUNK_ROWS
from cablescale.pipeline.checkpoint import folder as run_folder
from cablescale.pipeline.executor.cluster import Cluster
from cablescale.pipeline.executor.runner import Runner
from cablescale.pipeline.progress import Progress
from cablescale.pipeline.settings import Cable, ClusterSettings, Settings
from cablescale.pipeline.stages.fleet import run_cables
from cablescale.pipeline.tasks.jobs import CalibrationJob, ScanJob, SummaryJob, TileJob
from cablescale.pipeline.tasks.results import SpanResult
from cablescale.pipeline.tasks.wavefronts import FitJob

RATE_HZ = 100.0
PERIOD = TILE_ROWS * cell_samples(RATE_HZ)  # samples: 22 minutes
PERIOD_NS = round(PERIOD / RATE_HZ * 1e9)
_MOST_LINKS = 60_000  # to one file: ext4 allows 65,000


class Tiler:
    """Archives and runs of any length, from one period of a generated cable that holds one event."""

    def __init__(self, folder: Path, channels: int) -> None:
        self._cable = GeneratedCable(channels, PERIOD, RATE_HZ, event_count=1, seed=0)
        self._period = folder / "period"
        self._replay = _Replay()
        self._links = _Links()
        values = np.zeros(CHUNKS, np.float32)
        for row, samples in enumerate(split_at_multiples(range(PERIOD), CHUNKS[0])):
            (self._period / str(row)).mkdir(parents=True)
            for column, first in enumerate(range(0, channels, CHUNKS[1])):
                own = range(first, min(first + CHUNKS[1], channels))
                self._cable.fill(values[:, : len(own)], samples, own)
                values.tofile(self._period / str(row) / str(column))

    def extend(self, store: Path, samples: int) -> None:
        """Make an uncompressed Zarr archive, or append to it."""
        array = zarr.open_group(store).require_array(
            "strain",
            shape=self._shape_of(store),
            chunks=CHUNKS,
            dtype="float32",
            fill_value=np.nan,
            compressors=None,
            dimension_names=["time", "distance"],
            attributes={"dx": SPACING_M, "dt": 1 / RATE_HZ, "gauge_length": SPACING_M},
        )
        columns = os.listdir(self._period / "0")
        for row in range(array.cdata_shape[0], -(-(array.shape[0] + samples) // CHUNKS[0])):
            source = f"{self._period}/{row % (PERIOD // CHUNKS[0])}"
            target = f"{store}/strain/c/{row}"
            os.makedirs(target)
            for column in columns:
                os.link(f"{source}/{column}", f"{target}/{column}")
        array.resize((array.shape[0] + samples, self._cable.channels))

    def scan(self, store: Path, out: Path) -> None:
        """The archive must hold whole periods."""
        cluster = Cluster(ClusterSettings(workers=1), [str(store)], detector=False)
        with (
            cluster,
            mock.patch.object(cluster, "_start", lambda: self._replay),
            mock.patch.object(run_folder, "_replace", self._links.write),
        ):
            run_cables([Cable.of(store, Settings())], out, cluster, Progress())

    def _shape_of(self, store: Path) -> tuple[int, ...]:
        return zarr.open_array(store / "strain").shape if (store / "strain").exists() else (0, self._cable.channels)


class _Replay(Runner):
    """What rests on the start of the archive is not like its repetitions, and has results of its own."""

    is_local = True
    task_bytes = 4 * 10**9
    slots = 1

    def __init__(self) -> None:
        self._known = {}

    def run(self, tasks) -> Iterator:
        for function, job in filter(None, tasks):
            yield job, self._result(function, job)

    def _result(self, function, job):
        match job:
            case ScanJob():
                period, first = divmod(job.span.first, PERIOD)
                scanned, periods = self._once((first, job.span.lead_in, job.group), period, function, job)
                return _moved_span(scanned, periods)
            case TileJob():
                window = job.tile.window
                period = window.core_rows.start // TILE_ROWS
                searched, periods = self._once((period == 0, window.channels), period, function, job)
                return searched._replace(detections=_moved(searched.detections, periods))
            case (_, SummaryJob() as summary):
                key = ("summary", summary.rows.start == 0, summary.channels)
            case CalibrationJob():
                key = tuple(job.segments)
            case FitJob():
                key = repr(job.target)  # its times count from the start of its event
            case _:
                return function(job)
        return self._once(key, 0, function, job)[0]

    def _once(self, key, period, function, job):
        """The result, and by how many periods it is early."""
        if key not in self._known:
            self._known[key] = function(job), period
        result, own_period = self._known[key]
        return result, period - own_period

    def check(self) -> None:
        """Nothing can be lost."""

    def stop(self) -> None:
        """A task ends with the process."""

    def wait_for_stragglers(self) -> None:
        """There are no workers."""


def _moved(detections: np.ndarray, periods: int) -> np.ndarray:
    moved = detections.copy()
    for name in ("start_ns", "peak_ns", "end_ns"):
        moved[name] += periods * PERIOD_NS
    return moved


def _moved_span(scanned, periods: int):
    result = SpanResult.from_bytes(scanned.stored)
    shift_ns = periods * PERIOD_NS
    result = replace(
        result,
        triggers=[_moved(triggers, periods) for triggers in result.triggers],
        unexamined=[
            row._replace(start_ns=row.start_ns + shift_ns, end_ns=row.end_ns + shift_ns) for row in result.unexamined
        ],
    )
    rows = periods * TILE_ROWS
    pieces = [
        piece._replace(
            place=piece.place._replace(row=piece.place.row + rows // CHUNK_ROWS),
            rows=range(piece.rows.start + rows, piece.rows.stop + rows),
        )
        for piece in scanned.pieces
    ]
    return scanned._replace(stored=result.to_bytes(), pieces=pieces)


class _Links:
    """Stands in for the run folder's writes. A chunk of the map that was written before becomes a link."""

    def __init__(self) -> None:
        self._write = run_folder._replace
        self._originals: dict[bytes, tuple[str, int]] = {}  # with the links to it

    def write(self, contents: dict[str, bytes], durable: bool) -> None:
        for path, data in contents.items():
            is_chunk = "/c/0/" in path
            original, links = self._originals.get(data, ("", _MOST_LINKS))
            if is_chunk and links < _MOST_LINKS:
                _link(original, path)
                self._originals[data] = original, links + 1
                continue
            self._write({path: data}, durable)
            if is_chunk:
                self._originals[data] = path, 1


def _link(original: str, path: str) -> None:
    try:
        os.link(original, path)
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path))
        os.link(original, path)
