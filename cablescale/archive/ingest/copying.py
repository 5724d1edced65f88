"""Turns many files into one Zarr store. Running it again resumes or appends.

Chunks are written first, past the end that readers know of. The manifest then takes them in, and the Zarr metadata
follows it. A kill at any point leaves a shorter store that is whole.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from cablescale.archive.base import Epoch, Hole, iso_time
from cablescale.archive.formats.labelled.manifest import MANIFEST_GROUP, Manifest, Part, read_manifest, write_manifest
from cablescale.archive.ingest.appending import missing_samples, plan_jobs, record_stints
from cablescale.archive.ingest.clashes import first_clash_ns
from cablescale.archive.ingest.writing import WriteJob, publish, write_distances, write_samples, write_times
from cablescale.archive.joining.holes import place_failures, recording_spans
from cablescale.archive.opening import (
    MapTasks,
    as_paths,
    assemble,
    describe_paths,
    list_sources,
    open_sources,
    sort_out,
)
from cablescale.archive.options import ReadOptions
from cablescale.archive.sources import Opened
from cablescale.core.files.atomic import DRAFT_SUFFIX
from cablescale.core.files.lock import lease, try_flock
from cablescale.core.files.storage import Location, cause
from cablescale.errors import CablescaleError

Progress = Callable[[int, int], None]  # (tasks done, tasks in all)
_WORK_PER_COMMIT = 10  # Committing takes at most a tenth of the time.


@dataclass
class IngestResult:
    files: int = 0  # read this time; those ingested before are not opened again
    samples_added: int = 0
    samples: int = 0  # in the store
    unreadable: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def ingest(
    sources: Any,
    out: str | os.PathLike[str],
    options: ReadOptions | None = None,
    map_tasks: MapTasks = map,
    progress: Progress | None = None,
) -> IngestResult:
    """Add to the store `out` the samples of `sources` that it lacks, with their values and type unchanged."""
    options = options or ReadOptions()
    paths = as_paths(sources)
    store = Location.of(out)
    locations = [at for at in list_sources(paths) if not f"{at.path}/".startswith(f"{store.path}/")]
    if not locations or any(store.path.startswith(f"{at.path}/") for at in locations):
        raise CablescaleError(f"{store} is the source itself, or lies inside it. Give another place with --out.")
    try:
        with _locked(store):
            run = _Ingest(store, _own_manifest(store, options), options, map_tasks, progress)
            return run.add(locations, describe_paths(paths))
    except OSError as error:
        raise CablescaleError(
            f"Cannot write {store}: {cause(error)}. Mend this and run the same command again: it resumes."
        ) from None


@contextmanager
def _locked(store: Location) -> Iterator[None]:
    """The lock is on the folder itself and goes with the process, so that a kill leaves nothing behind."""
    if store.is_file():
        raise CablescaleError(f"{store} is a file, and ingest never overwrites. Give a new folder with --out.")
    if not store.is_local or os.name != "posix":
        yield
        return
    os.makedirs(store.path, exist_ok=True)
    folder = os.open(store.path, os.O_RDONLY)
    busy = CablescaleError(f"Another ingest is writing to {store}. Run this one when it has ended.")
    try:
        # The lease lies beside the store, and is no part of it.
        with nullcontext() if try_flock(folder, busy) else lease(store.files, f"{store.path}.lock", str(store)):
            try:
                yield
            finally:
                if not store.names():
                    os.rmdir(store.path)
    finally:
        os.close(folder)


def _own_manifest(store: Location, options: ReadOptions) -> Manifest:
    settings = options.model_dump(mode="json", exclude_none=True, exclude={"time_range"})
    manifest = read_manifest(store)
    if manifest is None:
        others = [name for name in store.names() if name != MANIFEST_GROUP]
        if others or any(not name.endswith(DRAFT_SUFFIX) for name in (store / MANIFEST_GROUP).names()):
            raise CablescaleError(
                f"{store} holds files that ingest did not write, and it never overwrites. Give a new folder with --out."
            )
        return Manifest(options=settings)
    if manifest.options != settings:
        raise CablescaleError(
            f"{store} was ingested with the options {manifest.options or 'none'}, and these are {settings or 'none'}. "
            "Give the same options to append, or a new folder with --out."
        )
    if any(_stored_samples(store, part) > part.samples for part in manifest.parts):
        raise CablescaleError(
            f"Another program has appended to {store}, and ingest never overwrites. Give a new folder with --out."
        )
    return manifest


def _stored_samples(store: Location, part: Part) -> int:
    from cablescale.archive.formats.zarr.nodes import open_node

    array = store / part.path(part.variable)
    return open_node(array).shape[0] if (array / "zarr.json").is_file() else 0


@dataclass
class _Ingest:
    store: Location
    manifest: Manifest
    options: ReadOptions
    map_tasks: MapTasks
    progress: Progress | None
    result: IngestResult = field(default_factory=IngestResult)
    timed: dict[str, int] = field(default_factory=dict)  # how many samples of each part have their times written
    has_clash: bool = False

    def add(self, locations: list[Location], description: str) -> IngestResult:
        manifest = self.manifest
        result = self.result
        self.timed = {part.group: part.samples for part in manifest.parts}
        versions = {str(location): location.version() for location in locations if location.is_file()}
        known = {name for name, (version, *_) in manifest.files.items() if versions.get(name) == version}
        opened = open_sources([at for at in locations if str(at) not in known], self.options, self.map_tasks)
        found = sort_out(opened, description, self.options, known, allow_none=bool(manifest.parts))
        recordings, failures, result.notes, options = found
        result.files = sum(item.has_data for item in opened)
        result.unreadable = [failure.reason for failure in failures]
        if recordings:
            archive = assemble(recordings, [], [], description, options)
            manifest.assumptions = sorted({*manifest.assumptions, *(n for r in recordings for n in r.assumptions)})
            result.notes += archive.assumptions
            result.unreadable += [hole.reason for hole in archive.holes if hole.unreadable]
            self._note_clashes(archive.epochs, opened)
            self._copy([new for epoch in archive.epochs for new in missing_samples(epoch, manifest, result.unreadable)])
        if not manifest.parts:
            raise CablescaleError(f"{description} holds no written samples.")
        spans = {name: (start, end) for name, (_, start, end) in manifest.files.items()} | recording_spans(recordings)
        self._note_holes(place_failures(failures, spans, (0, 0)) if spans else [])
        self._note_files(opened, versions)
        self._commit()
        result.samples = sum(piece.count for part in manifest.parts for piece in part.pieces())
        if manifest.strips:
            start_ns, _, start_m, end_m, reason = manifest.strips[0]
            result.unreadable.append(
                f"The store lacks {start_m:,.0f} to {end_m:,.0f} m from {iso_time(start_ns)} ({reason}). Single "
                "channels cannot be added later: once the source is mended, ingest into a new store."
            )
        result.unreadable = list(dict.fromkeys(result.unreadable))
        return result

    def _note_clashes(self, epochs: list[Epoch], opened: list[Opened]) -> None:
        """Samples for times that the store holds are left out. If they are no copies, that is a loss."""
        if any(str(item.location) in self.manifest.files for item in opened):  # reported as files that have changed
            return
        for epoch in epochs:
            if (clash_ns := first_clash_ns(self.store, self.manifest, epoch)) is not None:
                self.has_clash = True
                self.result.unreadable.append(
                    f"The store already holds other samples for the times around {iso_time(clash_ns)}, so the new "
                    "ones are left out. If the clock was set back, some channels came late, or this is another fibre, "
                    "ingest into a new store."
                )

    def _copy(self, additions: list[tuple[Part, Epoch]]) -> None:
        for part, _ in additions:
            if not any(part is other for other in self.manifest.parts):
                self._begin(part)
        work = [(part, epoch, job) for part, epoch in additions for job in plan_jobs(self.store, part, epoch)]
        results = self.map_tasks(write_samples, [job for _, _, job in work])
        due = 0.0
        for done, ((part, epoch, job), holes) in enumerate(zip(work, results, strict=True), 1):
            self._take_in(part, epoch, job, holes)
            if (began := time.monotonic()) >= due:
                self._commit()
                due = began + (time.monotonic() - began) * _WORK_PER_COMMIT
            if self.progress:
                self.progress(done, len(work))

    def _begin(self, part: Part) -> None:
        if self.manifest.parts:
            part.group = f"part-{len(self.manifest.parts) + 1}"
            self.result.notes.append(
                f"Data with another layout, or earlier than the store's end, is in the group {part.group!r}. "
                f"cablescale reads every group; with xarray, pass group={part.group!r}."
            )
        if any((self.store / part.path(name)).names() for name in (part.variable, "time", "distance")):
            raise CablescaleError(
                f"{self.store / part.group} holds arrays that ingest did not write, and it never overwrites. "
                "Give a new folder with --out."
            )
        self.manifest.parts.append(part)
        self._commit()

    def _take_in(self, part: Part, epoch: Epoch, job: WriteJob, holes: list[Hole]) -> None:
        record_stints(part, epoch, job.source)
        self.result.samples_added += len(job.source)
        self.result.unreadable += [hole.reason for hole in holes if hole.unreadable]
        self._note_holes(holes)
        whole = [hole for hole in holes if (hole.start_m, hole.end_m) == tuple(epoch.channels.stored_m[[0, -1]])]
        self.manifest.strips += [hole[:5] for hole in holes if hole.unreadable and hole not in whole]
        shift = job.first - job.source.start
        for hole in whole:
            for lost in filter(
                None, (epoch.samples_between(stint, hole.start_ns, hole.end_ns) for stint in epoch.stints)
            ):
                part.lost.append((lost.start + shift, lost.stop + shift))
                self.result.samples_added -= len(lost)

    def _note_holes(self, holes: list[Hole]) -> None:
        self.manifest.holes = sorted({*self.manifest.holes, *((h.start_ns, h.end_ns, h.reason) for h in holes)})

    def _note_files(self, opened: list[Opened], versions: dict[str, str]) -> None:
        """Remember the files that need not be opened again. Some options depend on seeing all of them."""
        spans = {}
        for item in opened:
            own = recording_spans(item.recordings).values()  # those in a zip file bear other names than the file
            if own and not item.timed_by_others:
                spans[str(item.location)] = (min(start for start, _ in own), max(end for _, end in own))
        names = [name for name in spans if name in versions]
        if changed := [name for name in names if name in self.manifest.files]:
            self.result.notes.append(
                f"{len(changed)} files have changed since they were ingested, such as {changed[0]}. "
                "Samples that were already in the store are left as they were."
            )
        if self.options.start is None and self.options.time_range is None and not self.has_clash:
            failed = "\n".join(reason for _, _, reason in self.manifest.holes)
            self.manifest.files |= {name: (versions[name], *spans[name]) for name in names if name not in failed}

    def _commit(self) -> None:
        for part in self.manifest.parts:
            if part.samples > (timed := self.timed.get(part.group, 0)):
                if not timed:
                    write_distances(self.store, part)
                write_times(self.store, part, timed)
                self.timed[part.group] = part.samples
        write_manifest(self.store, self.manifest)
        publish(self.store, self.manifest)
