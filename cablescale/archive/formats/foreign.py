"""Files that are known not to be DAS data in a form that can be read, and what to tell the user about each."""

import re

from cablescale.archive.formats.base import Candidate

FORMAT_LIST = "Zarr, NetCDF, HDF5, NumPy, MATLAB, miniSEED, SAC, SEG-Y or a vendor file"
THROUGH_XARRAY = "Open it with xarray and pass that to cablescale.scan, as docs/inputs.md shows."

_DOCUMENTS = (
    *(".txt", ".md", ".log", ".csv", ".json", ".geojson", ".toml", ".xml", ".png", ".pdf", ".html"),
    *(".parquet", ".py", ".ipynb", ".yaml", ".yml", ".jpg", ".xlsx", ".m", ".tdms_index"),
)
_PACKED = "is a packed archive. Unpack it, and give the store or folder that it holds."
# It has no signature, but begins with five small integers: type, rows, columns, whether complex, length of the name.
_MATLAB_4 = re.compile(rb"(?s).\0\0\0.{8}[\0\1]\0\0\0[^\0]\0\0\0|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0\0[^\0]")
# By how they begin.
_SIGNATURES = (
    (rb"CDF\x05", "is 64-bit classic NetCDF (CDF-5). Convert it with: nccopy -k netCDF-4 IN OUT"),
    (rb"\x0e\x03\x13\x01", "is HDF4, which is not read. Convert it with h4toh5."),
    (rb"MS\x03", "is miniSEED 3, which is not read. Ask the data centre for miniSEED 2, or convert it to that."),
    (rb"\d{6}V ", "is a full SEED volume. Write its traces as miniSEED with ObsPy."),
    (rb"# Created by Octave", "is in Octave's own format. Save it with save -v7."),
    (rb"version https://git-lfs", "is a Git LFS pointer, and not the data. Fetch that with git lfs pull."),
    (rb"(?is)\s*<(!doctype html|html)", "is a web page. If it should be data, download it again."),
    (rb'(?s)\s*\{.*"(refs|\.zgroup)"\s*:', f"is a set of kerchunk references. {THROUGH_XARRAY}"),
    (rb"(?s)PK\x03\x04|\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|.{257}ustar", _PACKED),
)


def is_pickle(candidate: Candidate) -> bool:
    """Protocols before 2 have no signature. DASCore knows its own by the name of its module."""
    return bool(re.match(rb"\x80[\x02-\x05]", candidate.head)) or b"dascore.core" in candidate.head[:100]


def foreign_kind(candidate: Candidate) -> str | None:
    """The rest of a sentence that begins with the file's name. None if the file may be data."""
    if is_pickle(candidate):
        return "looks like a Python pickle, which is never loaded. Save the data as Zarr or NetCDF."
    if candidate.suffix == ".mat" and _MATLAB_4.match(candidate.head):
        return "is in the format of MATLAB 4, which is not read. Save it again with save -v7."
    is_document = candidate.suffix in _DOCUMENTS or candidate.location.name.upper().startswith(("README", "LICENSE"))
    if not is_document or candidate.suffix == ".json":
        for signature, kind in _SIGNATURES:
            if re.match(signature, candidate.head):
                return kind
    return f"is not DAS data. Give {FORMAT_LIST}." if is_document else None
