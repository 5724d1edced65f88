"""Expands paths, folders and globs into files and stores, and opens each by what it holds."""

import glob
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from cablescale.archive.formats.foreign import FORMAT_LIST, THROUGH_XARRAY
from cablescale.archive.formats.labelled.containers import is_store
from cablescale.archive.formats.registry import read_contents
from cablescale.archive.formats.seismic.trace_grid import TraceFile
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.core.storage import Location, cause
from cablescale.errors import CablescaleError

ACTIVITY_FORMAT_KEY = "cablescale_activity_format"  # in the attributes of an activity map


@dataclass
class Opened:
    """What came of one file or store."""

    location: Location
    recordings: list[Recording] = field(default_factory=list)
    traces: TraceFile | None = None
    error: CablescaleError | None = None  # Part of the file may have been read all the same.
    start_step_ns: int = 0  # what its start is rounded to, where that is coarser than a sample
    timed_by_others: bool = False  # whether its times may change with the files that are opened beside it

    @property
    def has_data(self) -> bool:
        return bool(self.recordings or self.traces)


def find_sources(source: str | os.PathLike[str]) -> list[Location]:
    location = Location.of(source).signed_in()
    try:
        exists = location.is_file() or location.is_folder() or is_store(location)
        folders: set[str] = set()
        matches = [location] if exists else _matches(location)
        found = _each_once([item for match in matches for item in _expand(match, folders)])
    except CablescaleError:
        raise
    except Exception as error:
        remedy = "Check its permissions." if isinstance(error, PermissionError) else "Check the path and the disk."
        remedy = remedy if location.is_local else "Check the address and the credentials."
        raise CablescaleError(f"Cannot read {location}: {cause(error)}. {remedy}") from None
    if not found:
        problem = "matches no files" if glob.has_magic(location.path) else "does not exist"
        if exists:
            problem = "is the activity map of a scan" if _is_activity_map(location) else "holds no files"
        raise CablescaleError(f"{location} {problem}. Give {FORMAT_LIST}, or a folder or glob of them.")
    return found


def _matches(pattern: Location) -> list[Location]:
    if not glob.has_magic(pattern.path):
        return []
    if pattern.is_local:
        paths = glob.glob(_with_real_folders_escaped(pattern.path), recursive=True)
        paths = paths or glob.glob(pattern.path.replace("[", "[[]"), recursive=True)
    else:
        paths = list(map(pattern.files.unstrip_protocol, pattern.attempt(lambda: pattern.files.glob(pattern.path))))
    return [replace(pattern, path=path.rstrip("/")) for path in sorted(paths)]


def _with_real_folders_escaped(pattern: str) -> str:
    """A folder that is really called run[1] is meant as it is written."""
    folder = os.path.dirname(pattern)
    while not os.path.isdir(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return glob.escape(folder) + pattern[len(folder) :]


def _expand(location: Location, folders: set[str]) -> Iterator[Location]:
    """`folders` are those already searched, so that a link back to one is not followed."""
    if location.is_local and not os.path.exists(location.path):  # a broken link, which is reported when it is opened
        yield location
        return
    if _is_activity_map(location):  # the output of a scan may lie among the data
        return
    if is_store(location) or not location.is_folder():
        yield location
        return
    real_path = os.path.realpath(location.path) if location.is_local else location.path
    if real_path in folders:
        return
    folders.add(real_path)
    names = [name for name in location.names() if name and not name.startswith(".")]
    if "snapshots" in names and ("refs" in names or "repo" in names):
        raise CablescaleError(f"{location} is an Icechunk repository. {THROUGH_XARRAY}")
    for member in sorted((location / name for name in names), key=lambda member: (_is_link(member), member.name)):
        yield from _expand(member, folders)


def _is_link(location: Location) -> bool:
    return location.is_local and os.path.islink(location.path)


def _each_once(locations: list[Location]) -> list[Location]:
    """A file that is also reached through a link, such as latest.npy, keeps its own name."""
    by_real_path: dict[str, Location] = {}
    for location in sorted(locations, key=_is_link):
        by_real_path.setdefault(os.path.realpath(location.path) if location.is_local else location.path, location)
    kept = set(by_real_path.values())
    return [location for location in locations if location in kept]


def _is_activity_map(location: Location) -> bool:
    root = location / "zarr.json"
    return location.name == "activity.zarr" and root.is_file() and ACTIVITY_FORMAT_KEY.encode() in root.read()


def open_source(location: Location, options: ReadOptions) -> Opened:
    """Never raises for a bad file: whether that ends the run depends on the other files."""
    try:
        kind, contents = read_contents(location, options)
    except CablescaleError as error:
        return Opened(location, error=error)
    if isinstance(contents, TraceFile):
        damage = CablescaleError(contents.damage) if contents.damage else None
        return Opened(location, traces=contents, error=damage, timed_by_others=True)
    return Opened(location, contents, start_step_ns=kind.start_step_ns)
