"""Every format that can be read. To add one, write a `Format` in a file of its own and list it here."""

from cablescale.archive.formats import containers, interrogators
from cablescale.archive.formats.base import HEAD_BYTES, Candidate, Format, NotDasData
from cablescale.archive.formats.foreign import foreign_kind
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.archive.storage import Location
from cablescale.errors import CablescaleError

# In the order in which they are tried.
FORMATS: tuple[Format, ...] = (
    containers.ZARR,
    containers.CLASSIC_NETCDF,
    containers.NETCDF4,
    interrogators.VENDOR,
)


def read_recordings(location: Location, options: ReadOptions) -> list[Recording]:
    """What a file or store holds, by the first format that takes it."""
    is_store = containers.is_store(location)
    candidate = Candidate(location, b"" if is_store else location.read(0, HEAD_BYTES), is_store)
    for each in FORMATS:
        if each.claims(candidate) and (recordings := each.read(candidate, options)) is not None:
            return recordings
    raise _refusal(candidate)


def _refusal(candidate: Candidate) -> CablescaleError:
    location = candidate.location
    if candidate.head.startswith(b"CDF\x05"):
        return CablescaleError(
            f"{location} is 64-bit classic NetCDF (CDF-5). Convert it with: nccopy -k netCDF-4 IN OUT"
        )
    if any(candidate.suffix in each.suffixes for each in FORMATS):
        return CablescaleError(
            f"{location} is truncated or corrupt: it does not begin as a {candidate.suffix} file does."
        )
    unknown = "is not Zarr, NetCDF or a vendor format that DASCore knows, or else it is damaged."
    return NotDasData(f"{location} {foreign_kind(candidate) or unknown}")
