"""Expands paths, folders and globs into files and stores, and opens each by what it holds."""

import glob
import os
from dataclasses import dataclass, field

from cablescale.archive.formats.foreign import FORMAT_LIST, THROUGH_XARRAY
from cablescale.archive.formats.labelled.containers import is_store
from cablescale.archive.formats.registry import read_contents
from cablescale.archive.formats.trace_grid import TraceFile
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.core.files.buckets import require_bucket
from cablescale.core.files.file_search import files_under, glob_matches, visible_names
from cablescale.core.files.storage import Location, cause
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
        found = files_under([location] if exists else glob_matches(location), _names_to_search)
    except CablescaleError:
        raise
    except Exception as error:
        remedy = "Check its permissions." if isinstance(error, PermissionError) else "Check the path and the disk."
        remedy = remedy if location.is_local else "Check the address and the credentials."
        raise CablescaleError(f"Cannot read {location}: {cause(error)}. {remedy}") from None
    if not found:
        require_bucket(location)
        problem = "matches no files" if glob.has_magic(location.path) else "does not exist"
        if exists:
            problem = "is the activity map of a scan" if _is_activity_map(location) else "holds no files"
        raise CablescaleError(f"{location} {problem}. Give {FORMAT_LIST}, or a folder or glob of them.")
    return found


def _names_to_search(location: Location) -> list[str] | None:
    """None for a file or a store."""
    if location.is_local and not os.path.exists(location.path):  # a broken link, which is reported when it is opened
        return None
    if _is_activity_map(location):  # the output of a scan may lie among the data
        return []
    if is_store(location):
        return None
    names = visible_names(location)
    if names and "snapshots" in names and ("refs" in names or "repo" in names):
        raise CablescaleError(f"{location} is an Icechunk repository. {THROUGH_XARRAY}")
    return names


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
