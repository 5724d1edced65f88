"""HDF5 files that are neither NetCDF nor an interrogator's own: any array, with whatever lies beside it."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cablescale.archive.formats import netcdf
from cablescale.archive.formats.arrays import array_recording
from cablescale.archive.formats.base import Candidate, Format
from cablescale.archive.formats.dataset import Variable
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.archive.storage import Location

_SIGNATURE_OFFSETS = (0, 512, 1024, 2048)  # a user block may come first
_DIMENSION_ATTRIBUTES = ("DIMENSION_LABELS", "dims", "dimensions", "Dimensions", "axes")
_USUAL_NAMES = ("data", "raw")
# Names at the root that mark the layouts which DASCore 0.1.24 reads. Read as plain arrays, they could be misread.
_VENDOR_MEMBERS = {"Acoustic", "DasMetadata", "ProcessingServer", "acqSpec", "dDAS", "data_product", "stamps"}
_VENDOR_ATTRIBUTES = {"__DASDAE_version__", "acoustic_bandwidth_end", "formatVersion"}


def is_hdf5(candidate: Candidate) -> bool:
    return any(candidate.head.startswith(netcdf.HDF5_MAGIC, offset) for offset in _SIGNATURE_OFFSETS)


def bears_vendor_marks(file: Any) -> bool:
    is_prodml = "Acquisition" in file and "schemaVersion" in file["Acquisition"].attrs
    is_febus = any(f"{name}/Source1" in file for name in file)
    is_das_hdf5 = "DAS-HDF5" in str(file.attrs.get("Conventions", ""))
    named = _VENDOR_MEMBERS.intersection(file) or _VENDOR_ATTRIBUTES.intersection(file.attrs)
    return is_prodml or is_febus or is_das_hdf5 or bool(named)


def is_plainly_plain(file: Any) -> bool:
    """Whether there is no need to ask DASCore, which would even out the times of such a file."""
    import h5py

    is_flat = not any(isinstance(member, h5py.Group) for member in file.values())
    return (is_flat or _usual_name(file) is not None) and not bears_vendor_marks(file)


def _usual_name(file: Any) -> str | None:
    """The data's name, where the root has the data and its times under the names that most people give them."""
    names = [name for name in _USUAL_NAMES if name in file]
    return names[0] if len(names) == 1 and {"time", "timestamp", "timestamps"}.intersection(file) else None


def hdf5_arrays(location: Location, file: Any) -> list[Variable]:
    arrays = []
    for variable in netcdf.hdf5_variables(location, file, {}):
        if variable.shape and len(variable.shape) == 2 and 1 in variable.shape:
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


def hdf5_facts(file: Any) -> dict[str, Any]:
    """The datasets that hold one number or text, and the attributes of groups, by path."""
    import h5py

    facts: dict[str, Any] = {}

    def note(path: str, member: Any) -> None:
        if isinstance(member, h5py.Group):
            facts.update({f"{path}/{name}": value for name, value in member.attrs.items()})
        elif isinstance(member, h5py.Dataset) and member.size == 1 and member.dtype.kind in "iufSO":
            facts[path] = member[()]
            if "units" in member.attrs:
                facts[f"{path}_units"] = member.attrs["units"]

    file.visititems(note)
    return facts


def _read(candidate: Candidate, options: ReadOptions) -> list[Recording]:
    location = candidate.location
    with netcdf.open_file(location) as file:
        arrays = hdf5_arrays(location, file)
        usual = _usual_name(file)
        if options.variable is None and any(array.path == usual and len(array.shape) == 2 for array in arrays):
            options = options.model_copy(update={"variable": usual})
        return [array_recording(arrays, hdf5_facts(file), options, str(location))]


PLAIN_HDF5 = Format("HDF5", is_hdf5, _read, (".h5", ".hdf5", ".hdf"))
