"""HDF5 files that are neither NetCDF nor an interrogator's own: any array, with whatever lies beside it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cablescale.archive.formats.arrays.recordings import array_recording
from cablescale.archive.formats.base import Candidate, Format
from cablescale.archive.formats.labelled import netcdf
from cablescale.archive.metadata.variables import Variable
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.core.files.storage import Location

_SIGNATURE_OFFSETS = (0, 512, 1024, 2048)  # a user block may come first
_DIMENSION_ATTRIBUTES = ("DIMENSION_LABELS", "dims", "dimensions", "Dimensions", "axes")
_MAX_DEPTH = 8  # of groups, which may hold each other
_USUAL_NAMES = ("data", "raw")
# Names at the root that mark the layouts which DASCore 0.1.24 reads. Read as plain arrays, they could be misread.
_VENDOR_MEMBERS = {"Acoustic", "DasMetadata", "ProcessingServer", "acqSpec", "dDAS", "data_product", "stamps"}
_VENDOR_ATTRIBUTES = {"__DASDAE_version__", "acoustic_bandwidth_end", "formatVersion"}


def is_hdf5(candidate: Candidate) -> bool:
    return any(candidate.head.startswith(netcdf.HDF5_MAGIC, offset) for offset in _SIGNATURE_OFFSETS)


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    """Those in the file itself. A link, or one that a truncated file has lost, is left to the reader of the data."""
    import h5py

    for name in group:
        member = None
        with suppress(OSError, KeyError):
            member = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
        if member is not None:
            yield name, member


def _groups(group: Any) -> dict[str, Any]:
    return {name: member for name, member in _members(group) if hasattr(member, "keys")}


def bears_vendor_marks(file: Any) -> bool:
    groups = _groups(file)
    is_prodml = "Acquisition" in groups and "schemaVersion" in groups["Acquisition"].attrs
    is_febus = any("Source1" in list(group) for group in groups.values())
    is_das_hdf5 = "DAS-HDF5" in str(file.attrs.get("Conventions", ""))
    named = _VENDOR_MEMBERS.intersection(file) or _VENDOR_ATTRIBUTES.intersection(file.attrs)
    return is_prodml or is_febus or is_das_hdf5 or bool(named)


def is_plainly_plain(file: Any) -> bool:
    """Whether there is no need to ask DASCore, which would even out the times of such a file."""
    return (not _groups(file) or _usual_name(file) is not None) and not bears_vendor_marks(file)


def _usual_name(file: Any) -> str | None:
    """The data's name, where the root has the data and its times under the names that most people give them."""
    names = [name for name in _USUAL_NAMES if name in list(file)]
    return names[0] if len(names) == 1 and {"time", "timestamp", "timestamps"}.intersection(file) else None


def hdf5_arrays(location: Location, file: Any, options: ReadOptions | None = None) -> list[Variable]:
    arrays = []
    for variable in netcdf.hdf5_variables(location, file, {}, options):
        if len(variable.shape) == 2 and 1 in variable.shape:
            arrays.append(replace(variable, read=partial(_read_vector, file[variable.path]), chunk_length=1))
        elif variable.shape:
            arrays.append(replace(variable, dims=variable.dims or _dimension_names(variable)))
    return arrays


def _read_vector(dataset: Any, where: slice) -> np.ndarray:
    return dataset[0, where] if dataset.shape[0] == 1 else dataset[where, 0]


def _dimension_names(variable: Variable) -> tuple[str, ...]:
    for attribute in _DIMENSION_ATTRIBUTES:
        value = variable.attrs.get(attribute, variable.group_attrs.get(attribute, ""))
        parts = [part.decode(errors="replace") if isinstance(part, bytes) else str(part) for part in np.ravel(value)]
        names = tuple(re.findall(r"[A-Za-z]\w*", " ".join(parts)))
        if len(names) == len(variable.shape) == 2:
            return names
    return ()


def hdf5_facts(group: Any, path: str = "") -> dict[str, Any]:
    """The datasets that hold one number or text, and the attributes of groups, by path."""
    facts = {f"{path}{name}": value for name, value in group.attrs.items()}
    for name, member in _members(group):
        if hasattr(member, "keys"):
            if path.count("/") < _MAX_DEPTH and not name.startswith("#"):  # MATLAB keeps its cells in #refs#
                facts |= hdf5_facts(member, f"{path}{name}/")
        elif getattr(member, "size", 0) == 1 and member.dtype.kind in "iufSO":
            facts[path + name] = member[()]
            facts[f"{path}{name}_units"] = member.attrs.get("units")
    return facts


def _read(candidate: Candidate, options: ReadOptions) -> list[Recording]:
    location = candidate.location
    with netcdf.open_file(location) as file:
        arrays = hdf5_arrays(location, file, options)
        usual = _usual_name(file)
        if options.variable is None and any(array.path == usual and len(array.shape) == 2 for array in arrays):
            options = options.model_copy(update={"variable": usual})
        return [array_recording(arrays, hdf5_facts(file), options, str(location))]


PLAIN_HDF5 = Format("HDF5", is_hdf5, _read, (".h5", ".hdf5", ".hdf"))
