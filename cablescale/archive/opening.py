"""Opens anything that holds DAS data as one archive."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from cablescale.archive.base import Archive, Epoch
from cablescale.archive.formats.base import MissingExtra, NotDasData, Sidecar, Unusable
from cablescale.archive.formats.labelled.recordings import labelled_recording
from cablescale.archive.formats.seismic.gather import gather_recordings
from cablescale.archive.intervals import outside, union
from cablescale.archive.joining.dating import date_files, files_follow_each_other, move
from cablescale.archive.joining.epochs import build_epoch, group_pieces
from cablescale.archive.joining.holes import Failure, account_for_time, place_failures, recording_spans
from cablescale.archive.joining.selection import select_distance, select_time
from cablescale.archive.metadata.iso_times import iso_to_ns
from cablescale.archive.metadata.variables import AXES, UNNAMED_AXES, AmbiguousAxes, unnamed_axes_note
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.archive.sources import Opened, find_sources, open_source
from cablescale.core.files.storage import Location
from cablescale.errors import CablescaleError

# Like the built-in `map`: one result for each item, in order.
MapTasks = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]
_FILES_PER_TASK = 32
_TRIAL_FILES = 6  # opened both ways round, where nothing says which axis is time


class Sorted(NamedTuple):
    recordings: list[Recording]
    failures: list[Failure]
    notes: list[str]  # of what was passed over
    options: ReadOptions  # those that are still to be applied


def open_archive(
    source: Any, options: ReadOptions | None = None, map_tasks: MapTasks = map, filled: bool = False
) -> Archive:
    """Open a file or store in any format of the registry, a folder, glob or list of them, or an xarray object.

    Where a store has no chunks there is a hole or, if `filled`, its fill value: see `blanks`.
    """
    options = options or ReadOptions()
    if (xr := sys.modules.get("xarray")) and isinstance(source, xr.DataArray | xr.Dataset):
        from cablescale.archive.formats.labelled.in_memory import xarray_variables

        name = f"the xarray {type(source).__name__}"
        return assemble([labelled_recording(xarray_variables(source), options, name)], [], [], name, options, filled)
    paths = as_paths(source)
    opened = open_sources(list_sources(paths), options, map_tasks)
    found = sort_out(opened, describe_paths(paths), options)
    return assemble(found.recordings, found.failures, found.notes, describe_paths(paths), found.options, filled)


def as_paths(source: Any) -> list[Any]:
    paths = list(source) if isinstance(source, Sequence) and not isinstance(source, str) else [source]
    if not paths or not all(isinstance(path, str | os.PathLike) and os.fspath(path) for path in paths):
        raise CablescaleError(
            f"Cannot read data from this {type(source).__name__}. Give a path, a URL, a list of them, or an xarray "
            "DataArray or Dataset with dimensions of time and distance."
        )
    return paths


def describe_paths(paths: list[Any]) -> str:
    return str(Location.of(paths[0])) + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")


def list_sources(paths: list[Any]) -> list[Location]:
    return list(dict.fromkeys(location for path in paths for location in find_sources(path)))


def open_sources(locations: list[Location], options: ReadOptions, map_tasks: MapTasks) -> list[Opened]:
    opened = _open_all(locations, options, map_tasks)
    unsure = [index for index, item in enumerate(opened) if _axes_are_guessed(item)]
    if len(unsure) < 2:
        return opened
    # Guessed one by one, a short last file would be turned the other way.
    settled = _settled_time_axis([opened[index] for index in unsure], options)
    if settled is None:
        return opened
    axis, note = settled
    turned = [index for index in unsure if _guess(opened[index]) != unnamed_axes_note(axis)]
    again = _open_all([locations[index] for index in turned], options.model_copy(update={"time_axis": axis}), map_tasks)
    for index, item in zip(turned, again, strict=True):
        opened[index] = item
    for item in (opened[index] for index in unsure):
        item.timed_by_others = True
        for recording in item.recordings:
            recording.assumptions = [note, *(old for old in recording.assumptions if not old.startswith(UNNAMED_AXES))]
    return opened


def _axes_are_guessed(item: Opened) -> bool:
    return isinstance(item.error, AmbiguousAxes) or _guess(item) is not None


def _guess(item: Opened) -> str | None:
    notes = (note for recording in item.recordings for note in recording.assumptions)
    return next((note for note in notes if note.startswith(UNNAMED_AXES)), None)


def _settled_time_axis(unsure: list[Opened], options: ReadOptions) -> tuple[str, str] | None:
    """The axis along which each file lasts until the next begins, or else the guess that holds for most files."""
    fitting = []
    for axis in AXES:
        trial = options.model_copy(update={"time_axis": axis})
        if files_follow_each_other(_open_batch(trial, [item.location for item in unsure[:_TRIAL_FILES]]), trial):
            fitting.append(axis)
    if len(fitting) == 1:
        return fitting[0], f"{UNNAMED_AXES}: the {fitting[0]} is taken as time, since the files then follow each other."
    ((usual, _),) = Counter(map(_guess, unsure)).most_common(1)
    return next(((axis, note) for axis in AXES if (note := unnamed_axes_note(axis)) == usual), None)


def _open_all(locations: list[Location], options: ReadOptions, map_tasks: MapTasks) -> list[Opened]:
    batches = [locations[first : first + _FILES_PER_TASK] for first in range(0, len(locations), _FILES_PER_TASK)]
    results = (map_tasks if len(batches) > 1 else map)(partial(_open_batch, options), batches)
    return [opened for batch in results for opened in batch]


def _open_batch(options: ReadOptions, locations: list[Location]) -> list[Opened]:
    opened = []
    distances: dict[bytes, np.ndarray] = {}  # Thousands of files have the same ones: keep a single copy.
    for location in locations:
        opened.append(open_source(location, options))
        for recording in opened[-1].recordings:
            recording.distance_m = distances.setdefault(recording.distance_m.tobytes(), recording.distance_m)
    return opened


def sort_out(
    opened: list[Opened], description: str, options: ReadOptions, known: Iterable[str] = (), allow_none: bool = False
) -> Sorted:
    """The recordings, the files that failed, and a note of those passed over. `known` files were read before."""
    errors = {item.location: item.error for item in opened if item.error}
    for error in errors.values():
        if isinstance(error, MissingExtra):
            raise CablescaleError(str(error))
    remaining = date_files(opened, options)
    recordings = [recording for item in opened for recording in item.recordings]
    read = [*known, *(recording.name for recording in recordings)]
    if traces := [item.traces for item in opened if item.traces]:
        try:
            recordings += gather_recordings(traces, options, description)
            read += [str(file.source.location) for file in traces]
        except CablescaleError as error:
            if not read:
                raise
            errors |= {file.source.location: Unusable(str(error)) for file in traces}  # a seismometer's, say
    endings = {os.path.splitext(name)[1] for name in read}
    foreign = [location for location, error in errors.items() if _is_foreign(location, error, endings)]
    failures = [Failure(str(at), str(errors[at])) for at in sorted(errors.keys() - foreign, key=str)]
    unusable = [str(errors[location]) for location in foreign if isinstance(errors[location], Unusable | AmbiguousAxes)]
    if not recordings and not allow_none:
        first = [*unusable, *(failure.reason for failure in failures), *map(str, errors.values())][0]
        many = f"None of the {len(opened)} files in {description} can be read. " if len(opened) > 1 else ""
        raise CablescaleError(many + first)
    names = sorted(location.name for location in foreign)
    listed = ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
    notes = [" ".join([f"Passed over, as not DAS data: {listed}.", *unusable[:1]])] if names else []
    return Sorted(recordings, failures, notes, remaining)


def _is_foreign(location: Location, error: CablescaleError, endings: set[str]) -> bool:
    """Among files that are data, one with the same ending that is not recognised is damaged."""
    is_named_as_data = os.path.splitext(location.name)[1] in endings
    return isinstance(error, Sidecar) or (isinstance(error, NotDasData | AmbiguousAxes) and not is_named_as_data)


def assemble(
    recordings: list[Recording],
    failures: list[Failure],
    notes: list[str],
    description: str,
    options: ReadOptions,
    filled: bool = False,
) -> Archive:
    assumptions = [note for recording in recordings for note in recording.assumptions] + notes
    _set_origins(recordings, options, assumptions)
    explained = [hole for recording in recordings for hole in recording.holes]
    epochs = [build_epoch(family, explained, assumptions, filled) for family in group_pieces(recordings)]
    ends_m = float(min(e.distance_m[0] for e in epochs)), float(max(e.distance_m[-1] for e in epochs))
    explained += place_failures(failures, recording_spans(recordings), ends_m)
    holes = account_for_time(epochs, explained, ends_m)
    if any(_coincide(a, b) for a, b in combinations([epoch for epoch in epochs if not epoch.doubled], 2)):
        assumptions.append("Recordings with different layouts cover the same time and distance. Each is read.")
    spans = [span for epoch in epochs for span in _spans(epoch)] + [(hole.start_ns, hole.end_ns) for hole in holes]
    start_ns = min(start for start, _ in spans)
    end_ns = max(end for _, end in spans)
    archive = Archive(epochs, holes, list(dict.fromkeys(assumptions)), description, start_ns, end_ns, start_ns)
    if options.time_range:
        archive = select_time(archive, options.time_range)
    return select_distance(archive, options.distance_range) if options.distance_range else archive


def _set_origins(recordings: list[Recording], options: ReadOptions, assumptions: list[str]) -> None:
    """Move all recordings together, so that the first sample and the nearest channel lie where the options say."""
    undated = [recording for recording in recordings if not recording.dated]
    if undated and len(recordings) > 1:
        raise CablescaleError(
            f"{undated[0].name} does not say when it starts, so it cannot be put in order with the other files. "
            "Scan it alone with --start TIME, give each file a time coordinate, or date them with --name-format."
        )
    if undated and options.start is None:
        assumptions.append("No start time is known: times count from 1970-01-01. Set it with --start.")
    first_ns = min(piece.start_ns for recording in recordings for piece in recording.pieces)
    nearest_m = min(float(recording.distance_m.min()) for recording in recordings)
    ns = 0 if options.start is None else iso_to_ns(options.start) - first_ns
    metres = 0.0 if options.distance_origin is None else options.distance_origin - nearest_m
    shared = {id(recording.distance_m): recording.distance_m for recording in recordings}  # files share one array
    moved = {key: distance_m + metres for key, distance_m in shared.items()}
    for recording in recordings:
        if ns:
            move(recording, ns)
        if metres:
            recording.distance_m = moved[id(recording.distance_m)]
            recording.holes = [
                hole._replace(start_m=hole.start_m + metres, end_m=hole.end_m + metres) for hole in recording.holes
            ]


def _spans(epoch: Epoch) -> list[tuple[int, int]]:
    return union((stint.start_ns, epoch.end_ns(stint)) for stint in epoch.stints)


def _coincide(a: Epoch, b: Epoch) -> bool:
    if a.distance_m[0] > b.distance_m[-1] or b.distance_m[0] > a.distance_m[-1]:
        return False
    others = _spans(b)
    shared_ns = sum(end - start - sum(y - x for x, y in outside((start, end), others)) for start, end in _spans(a))
    return shared_ns > 1e9 / min(a.rate_hz, b.rate_hz)
