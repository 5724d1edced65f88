"""Zarr and NetCDF, which name their variables and dimensions."""

from cablescale.archive.formats.base import ZIP_MAGIC, Candidate, Format
from cablescale.archive.formats.labelled import netcdf
from cablescale.archive.formats.labelled.recordings import labelled_recording
from cablescale.archive.formats.zarr import zipped
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.core.files.storage import Location

_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")


def is_store(location: Location) -> bool:
    if location.is_local and not location.is_folder():
        return False
    return any((location / marker).is_file() for marker in _ZARR_MARKERS)


def _store_recordings(location: Location, options: ReadOptions) -> list[Recording]:
    import zarr

    from cablescale.archive.formats.labelled.manifest import ingested_recordings
    from cablescale.archive.formats.zarr.nodes import open_node
    from cablescale.archive.formats.zarr.store import zarr_variables

    if (recordings := ingested_recordings(location, options)) is not None:
        return recordings
    node = open_node(location)
    if isinstance(node, zarr.Array) and is_store(location.parent):  # Its coordinates lie beside it.
        return _store_recordings(location.parent, options.model_copy(update={"variable": location.name}))
    return [labelled_recording(zarr_variables(location, node), options, str(location))]


def _read_zarr(candidate: Candidate, options: ReadOptions) -> list[Recording]:
    return _store_recordings(candidate.location, options)


def _read_zipped(candidate: Candidate, options: ReadOptions) -> list[Recording] | None:
    location = candidate.location
    return _store_recordings(zipped.inside(location), options) if zipped.is_zipped_zarr(location) else None


def _read_classic(candidate: Candidate, options: ReadOptions) -> list[Recording]:
    location = candidate.location
    with netcdf.open_file(location, classic=True) as file:
        return [labelled_recording(list(netcdf.classic_variables(location, file, options)), options, str(location))]


def _read_netcdf4(candidate: Candidate, options: ReadOptions) -> list[Recording] | None:
    location = candidate.location
    with netcdf.open_file(location) as file:
        if not netcdf.is_netcdf(file):
            return None
        return [labelled_recording(list(netcdf.hdf5_variables(location, file, {}, options)), options, str(location))]


ZARR = Format("Zarr", lambda candidate: candidate.is_store, _read_zarr, (".zarr",))
ZIPPED_ZARR = Format("zipped Zarr", lambda candidate: candidate.head.startswith(ZIP_MAGIC), _read_zipped)
CLASSIC_NETCDF = Format(
    "classic NetCDF", lambda candidate: candidate.head.startswith(netcdf.CLASSIC_MAGIC), _read_classic, (".nc",)
)
NETCDF4 = Format(
    "NetCDF-4", lambda candidate: candidate.head.startswith(netcdf.HDF5_MAGIC), _read_netcdf4, (".nc", ".nc4")
)
