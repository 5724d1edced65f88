"""Every format that can be read. To add one, write a `Format` in a file of its own and list it here."""

import json
import zipfile
import zlib

from cablescale.archive.formats.arrays import matlab, numpy_files, plain_hdf5
from cablescale.archive.formats.base import HEAD_BYTES, Candidate, Contents, Format, NotDasData
from cablescale.archive.formats.foreign import FORMAT_LIST, foreign_kind
from cablescale.archive.formats.labelled import containers
from cablescale.archive.formats.seismic import miniseed, sac, segy
from cablescale.archive.formats.vendors import interrogators
from cablescale.archive.options import ReadOptions
from cablescale.core.files.storage import Location, cause
from cablescale.errors import CablescaleError

# In the order in which they are tried: those with a signature first.
FORMATS: tuple[Format, ...] = (
    containers.ZARR,
    containers.CLASSIC_NETCDF,
    containers.NETCDF4,
    numpy_files.NPY,
    numpy_files.NPZ,
    containers.ZIPPED_ZARR,
    matlab.MATLAB_5,
    matlab.MATLAB_7_3,
    miniseed.MINISEED,
    sac.SAC,
    segy.SEGY,
    interrogators.VENDOR,
    plain_hdf5.PLAIN_HDF5,
)

_SHORTEST_HEADER_BYTES = 128


def read_contents(location: Location, options: ReadOptions) -> tuple[Format, Contents]:
    """What a file or store holds, by the first format that takes it. Raises only `CablescaleError`."""
    try:
        is_store = containers.is_store(location)
        candidate = Candidate(location, b"" if is_store else location.read(0, HEAD_BYTES), is_store)
    except (CablescaleError, MemoryError):
        raise
    except Exception as error:
        raise CablescaleError(f"{location} is not readable: {cause(error)}") from None
    for each in FORMATS:
        try:
            if each.claims(candidate) and (contents := each.read(candidate, options)) is not None:
                return each, contents
        except (CablescaleError, MemoryError):
            raise
        except Exception as error:  # Format libraries raise anything at all on input that they do not expect.
            raise CablescaleError(f"{location} {_diagnosis(error, each, location)}") from None
    raise _refusal(candidate)


def _diagnosis(error: Exception, kind: Format, location: Location) -> str:
    """A file is called truncated or corrupt only on evidence."""
    if isinstance(error, ImportError):
        return f"needs a package that is missing or broken: {cause(error)}. Install it."
    if isinstance(error, EOFError) or "truncated" in str(error).replace(location.path, ""):
        return f"is truncated: {cause(error)}"
    if isinstance(error, json.JSONDecodeError | zlib.error | zipfile.BadZipFile):
        return f"is truncated or corrupt: {cause(error)}"
    if (isinstance(error, OSError) and error.errno) or not location.is_local:
        return f"is not readable: {cause(error)}"
    return f"cannot be read as {kind.name}: {cause(error)}. It may be truncated, or use a feature that is not read."


def _refusal(candidate: Candidate) -> CablescaleError:
    location = candidate.location
    named_as_data = any(candidate.suffix in each.suffixes for each in FORMATS)
    if kind := foreign_kind(candidate):
        return (CablescaleError if named_as_data else NotDasData)(f"{location} {kind}")
    if not named_as_data:
        return NotDasData(f"{location} is in no format that is known. Give {FORMAT_LIST} that DASCore reads.")
    if len(candidate.head) < _SHORTEST_HEADER_BYTES:
        return CablescaleError(f"{location} is truncated: it holds only {len(candidate.head)} bytes.")
    if not any(candidate.head):
        return CablescaleError(f"{location} was not written to the end: it begins with nothing but zeros.")
    return CablescaleError(
        f"{location} does not begin as the {candidate.suffix} files that can be read do. It is in another format or "
        "version, or its start is lost."
    )
