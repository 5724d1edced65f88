"""The files that interrogators write. DASCore tells them apart, so they are offered to it last."""

from cablescale.archive.formats.base import Candidate, Format, MissingExtra, NotDasData
from cablescale.archive.formats.foreign import foreign_kind
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.errors import CablescaleError

_SUFFIXES = (".h5", ".hdf5", ".hdf", ".tdms", ".segy", ".sgy", ".das", ".raw")


def _claims(candidate: Candidate) -> bool:
    return len(candidate.head) >= 8 and (candidate.suffix in _SUFFIXES or foreign_kind(candidate) is None)


def _read(candidate: Candidate, options: ReadOptions) -> list[Recording] | None:
    location = candidate.location
    named_as_data = candidate.suffix in _SUFFIXES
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
    return vendor_recordings(location, options)


VENDOR = Format("vendor", _claims, _read, _SUFFIXES)
