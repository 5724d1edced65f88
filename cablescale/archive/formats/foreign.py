"""Files that are known not to be DAS data in a form that can be read, and what to tell the user about each."""

import re

from cablescale.archive.formats.base import Candidate

_DOCUMENTS = (".txt", ".md", ".log", ".csv", ".json", ".geojson", ".toml", ".xml", ".png", ".pdf", ".html")
_DOCUMENTS_TOO = (".parquet", ".py", ".ipynb", ".yaml", ".yml", ".jpg", ".xlsx")
_MINISEED = re.compile(rb"[\d \0]{6}[DRQM][ \0]|MS\x03")


def foreign_kind(candidate: Candidate) -> str | None:
    """The rest of a sentence that begins with the file's name. None if the file may be data."""
    suffix = candidate.suffix
    if _MINISEED.match(candidate.head):
        return (
            "is miniSEED, which holds separate traces with no distance along a fibre. Read the traces with "
            "ObsPy, stack them into an xarray of time and distance, and scan that."
        )
    if candidate.head.startswith(b"\x80"):
        return "looks like a Python pickle, which is never loaded. Save the data as Zarr or NetCDF."
    if suffix in (".zip", ".tar", ".gz", ".tgz"):
        return "is a packed archive. Unpack it, and give the store or folder that it holds."
    if suffix in _DOCUMENTS + _DOCUMENTS_TOO or candidate.location.name.upper().startswith(("README", "LICENSE")):
        return "is not DAS data. Give a Zarr store, a NetCDF file or a vendor file."
    return None
