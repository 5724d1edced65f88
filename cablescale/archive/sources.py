"""Expands paths, folders and globs into files and stores, and opens each by what it holds."""

import glob
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from cablescale.archive.formats.containers import is_store
from cablescale.archive.formats.registry import read_recordings
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.archive.storage import Location, cause
from cablescale.errors import CablescaleError

ACTIVITY_FORMAT_KEY = "cablescale_activity_format"  # in the attributes of an activity map


@dataclass
class Opened:
    """What came of one file or store."""

    location: Location
    recordings: list[Recording] = field(default_factory=list)
    error: CablescaleError | None = None


def find_sources(source: str | os.PathLike[str]) -> list[Location]:
    location = Location.of(source).signed_in()
    try:
        exists = location.is_file() or location.is_folder() or is_store(location)
        found = [item for match in ([location] if exists else _matches(location)) for item in _expand(match)]
    except CablescaleError:
        raise
    except Exception as error:
        remedy = "Check its permissions." if location.is_local else "Check the address and the credentials."
        raise CablescaleError(f"Cannot read {location}: {cause(error)}. {remedy}") from None
    if not found:
        problem = "matches no files" if glob.has_magic(location.path) else "does not exist"
        if exists:
            problem = "is the activity map of a scan" if _is_activity_map(location) else "holds no files"
        raise CablescaleError(
            f"{location} {problem}. Give a Zarr store, a NetCDF or vendor file, or a folder or glob of them."
        )
    return found


def _matches(pattern: Location) -> list[Location]:
    if not glob.has_magic(pattern.path):
        return []
    if pattern.is_local:
        paths = glob.glob(pattern.path, recursive=True)
    else:
        paths = list(map(pattern.files.unstrip_protocol, pattern.attempt(lambda: pattern.files.glob(pattern.path))))
    return [replace(pattern, path=path.rstrip("/")) for path in sorted(paths)]


def _expand(location: Location) -> Iterator[Location]:
    if _is_activity_map(location):  # the output of a scan may lie among the data
        return
    if is_store(location) or not location.is_folder():
        yield location
        return
    for name in sorted(location.names()):
        if not name.startswith(".") and name:
            yield from _expand(location / name)


def _is_activity_map(location: Location) -> bool:
    root = location / "zarr.json"
    return location.name == "activity.zarr" and root.is_file() and ACTIVITY_FORMAT_KEY.encode() in root.read()


def open_source(location: Location, options: ReadOptions) -> Opened:
    """Never raises for a bad file: whether that ends the run depends on the other files."""
    try:
        return Opened(location, read_recordings(location, options))
    except CablescaleError as error:
        return Opened(location, error=error)
    except MemoryError:
        raise
    except Exception as error:  # Format libraries raise anything at all on damaged input.
        problem = "is not readable" if isinstance(error, PermissionError) else "is truncated or corrupt"
        return Opened(location, error=CablescaleError(f"{location} {problem}: {cause(error)}"))
