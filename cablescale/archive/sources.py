"""Expands paths, folders and globs into files and stores, and opens each by what it holds."""

import glob
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from cablescale.archive.formats import netcdf
from cablescale.archive.formats.labelled import labelled_recording
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.archive.storage import Location, cause
from cablescale.errors import CablescaleError

ACTIVITY_FORMAT_KEY = "cablescale_activity_format"  # in the attributes of an activity map
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_DATA_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nc", ".nc4", ".tdms", ".segy", ".sgy", ".das", ".raw", ".zarr")
_OTHER_SUFFIXES: tuple[str, ...] = (
    ".txt",
    ".md",
    ".log",
    ".csv",
    ".json",
    ".geojson",
    ".toml",
    ".xml",
    ".png",
    ".pdf",
    ".html",
)
_OTHER_SUFFIXES += (".parquet", ".py", ".ipynb", ".yaml", ".yml", ".jpg", ".xlsx")
_MINISEED = re.compile(rb"[\d \0]{6}[DRQM][ \0]|MS\x03")


class NotDasData(CablescaleError):
    """A file of some other kind. In a folder it is passed over."""


class MissingExtra(CablescaleError):
    """Every file would fail in the same way, so this one ends the opening."""


@dataclass
class Opened:
    """What came of one file or store."""

    location: Location
    recordings: list[Recording] = field(default_factory=list)
    error: CablescaleError | None = None


def find_sources(source: str | os.PathLike[str]) -> list[Location]:
    location = Location.of(source).signed_in()
    try:
        exists = location.is_file() or location.is_folder() or _is_store(location)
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
    if _is_store(location) or not location.is_folder():
        yield location
        return
    for name in sorted(location.names()):
        if not name.startswith(".") and name:
            yield from _expand(location / name)


def _is_activity_map(location: Location) -> bool:
    root = location / "zarr.json"
    return location.name == "activity.zarr" and root.is_file() and ACTIVITY_FORMAT_KEY.encode() in root.read()


def _is_store(location: Location) -> bool:
    if location.is_local and not location.is_folder():
        return False
    return any((location / marker).is_file() for marker in _ZARR_MARKERS)


def open_source(location: Location, options: ReadOptions) -> Opened:
    """Never raises for a bad file: whether that ends the run depends on the other files."""
    try:
        return Opened(
            location, _open_store(location, options) if _is_store(location) else _open_file(location, options)
        )
    except CablescaleError as error:
        return Opened(location, error=error)
    except MemoryError:
        raise
    except Exception as error:  # Format libraries raise anything at all on damaged input.
        problem = "is not readable" if isinstance(error, PermissionError) else "is truncated or corrupt"
        return Opened(location, error=CablescaleError(f"{location} {problem}: {cause(error)}"))


def _open_store(location: Location, options: ReadOptions) -> list[Recording]:
    import zarr

    from cablescale.archive.formats.zarr_store import open_node, zarr_variables
    from cablescale.archive.ingest.manifest import ingested_recordings

    if (recordings := ingested_recordings(location, options)) is not None:
        return recordings
    node = open_node(location)
    if isinstance(node, zarr.Array) and _is_store(location.parent):  # Its coordinates lie beside it.
        return _open_store(location.parent, options.model_copy(update={"variable": location.name}))
    return [labelled_recording(zarr_variables(location, node), options, str(location))]


def _open_file(location: Location, options: ReadOptions) -> list[Recording]:
    name, suffix = str(location), os.path.splitext(location.name)[1].lower()
    head = location.read(0, 8)
    if head.startswith(netcdf.CLASSIC_MAGIC):
        with netcdf.open_file(location, classic=True) as file:
            return [labelled_recording(list(netcdf.classic_variables(location, file)), options, name)]
    if head.startswith(b"CDF\x05"):
        raise CablescaleError(f"{name} is 64-bit classic NetCDF (CDF-5). Convert it with: nccopy -k netCDF-4 IN OUT")
    if head == netcdf.HDF5_MAGIC:
        with netcdf.open_file(location) as file:
            if netcdf.is_netcdf(file):
                return [labelled_recording(list(netcdf.hdf5_variables(location, file, {})), options, name)]
    elif _MINISEED.match(head):
        raise NotDasData(
            f"{name} is miniSEED, which holds separate traces with no distance along a fibre. Read the traces with "
            "ObsPy, stack them into an xarray of time and distance, and scan that."
        )
    elif head.startswith(b"\x80") and suffix not in _DATA_SUFFIXES:
        raise NotDasData(f"{name} looks like a Python pickle, which is never loaded. Save the data as Zarr or NetCDF.")
    elif suffix in (".zip", ".tar", ".gz", ".tgz"):
        raise NotDasData(f"{name} is a packed archive. Unpack it, and give the store or folder that it holds.")
    elif suffix in _OTHER_SUFFIXES or location.name.upper().startswith(("README", "LICENSE")):
        raise NotDasData(f"{name} is not DAS data. Give a Zarr store, a NetCDF file or a vendor file.")
    elif suffix in _DATA_SUFFIXES and (len(head) < 8 or suffix in _DATA_SUFFIXES[:5]):
        raise CablescaleError(f"{name} is truncated or corrupt: it does not begin as a {suffix} file does.")
    return _open_vendor_file(location, options, suffix in _DATA_SUFFIXES)


def _open_vendor_file(location: Location, options: ReadOptions, named_as_data: bool) -> list[Recording]:
    try:
        from cablescale.archive.formats.vendor import vendor_recordings
    except ImportError:
        raise (MissingExtra if named_as_data else NotDasData)(
            f"{location} is neither Zarr nor NetCDF. Vendor files are read through DASCore: "
            'install the vendor extra with pip install ".[vendor]" in the cablescale checkout, or pip install dascore.'
        ) from None
    if not location.is_local:
        raise (CablescaleError if named_as_data else NotDasData)(
            f"{location} is neither Zarr nor NetCDF, and vendor files are read from disk only. Copy them to disk; "
            "`cablescale ingest` can then write a Zarr store to S3."
        )
    recordings = vendor_recordings(location, options)
    if recordings is None:
        raise (CablescaleError if named_as_data else NotDasData)(
            f"{location} is not Zarr, NetCDF or a vendor format that DASCore knows, or else it is damaged."
        )
    return recordings
