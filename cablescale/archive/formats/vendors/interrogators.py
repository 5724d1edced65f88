"""The files that interrogators write, which DASCore tells apart."""

from cablescale.archive.formats.arrays.plain_hdf5 import bears_vendor_marks, is_hdf5, is_plainly_plain
from cablescale.archive.formats.base import Candidate, Format, MissingExtra, NotDasData
from cablescale.archive.formats.foreign import foreign_kind, is_pickle
from cablescale.archive.formats.labelled import netcdf
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.errors import CablescaleError

_SUFFIXES = (".tdms", ".das", ".raw")
_TDMS_MAGIC = b"TDSm"
_SHORTEST_BYTES = 8


def _claims(candidate: Candidate) -> bool:
    if len(candidate.head) < _SHORTEST_BYTES or is_pickle(candidate):  # DASCore would load a pickle to identify it.
        return False
    return is_hdf5(candidate) or foreign_kind(candidate) is None


def _read(candidate: Candidate, options: ReadOptions) -> list[Recording] | None:
    location = candidate.location
    is_vendor_file = candidate.suffix in _SUFFIXES or candidate.head.startswith(_TDMS_MAGIC)
    if is_hdf5(candidate):
        with netcdf.open_file(location) as file:
            if is_plainly_plain(file):
                return None
            is_vendor_file = bears_vendor_marks(file)
    if not location.is_local:
        if not is_vendor_file:
            return None
        raise CablescaleError(
            f"{location} is a vendor file, and those are read from disk only. Copy them to disk; "
            "`cablescale ingest` can then write a Zarr store to S3."
        )
    try:
        from cablescale.archive.formats.vendors.opening import vendor_recordings
    except ImportError:
        if is_hdf5(candidate) and not is_vendor_file:
            return None
        raise (MissingExtra if is_vendor_file else NotDasData)(
            f"{location} {'is' if is_vendor_file else 'may be'} a vendor file. Those are read through DASCore: "
            'install the vendor extra with pip install ".[vendor]" in the cablescale checkout, or pip install dascore.'
        ) from None
    return vendor_recordings(location, options)


VENDOR = Format("a vendor file", _claims, _read, _SUFFIXES)
