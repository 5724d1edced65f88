"""Vendor files. Importing this module needs the `vendor` extra.

DASCore tells the formats apart and reads their headers. It also evens out their coordinates, which moves every event
after a gap, so the stamps, distances and samples of the formats in `vendors/` are taken from the file itself.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import dascore
import numpy as np
from dascore.exceptions import MissingOptionalDependencyError, UnknownFiberFormatError
from dascore.io import FiberIO

from cablescale.archive.formats.base import MissingExtra
from cablescale.archive.formats.hdf5.opening import open_hdf5
from cablescale.archive.formats.labelled.netcdf import HDF5_MAGIC, hdf5_variables
from cablescale.archive.formats.labelled.recordings import labelled_recording
from cablescale.archive.formats.vendors import binary, dasvader, headers, stamped
from cablescale.archive.formats.vendors.common import Signal, scalar
from cablescale.archive.formats.vendors.dasdae import dasdae
from cablescale.archive.formats.vendors.febus import febus_signal, febus_zones
from cablescale.archive.formats.vendors.whole import patch_signals
from cablescale.archive.options import ReadOptions
from cablescale.archive.recording import Recording
from cablescale.core.files.storage import Location, cause
from cablescale.errors import CablescaleError

# By DASCore's names for the formats.
_STAMPED: dict[str, Callable[[Any], Iterator[stamped.Stamped]]] = {
    "PRODML": stamped.prodml,
    "TERRA15": stamped.terra15,
    "GDR_DAS": stamped.gdr,
    "DASHDF5": stamped.das_hdf5,
    "UPTECH_H5": stamped.uptech,
    "NEUBREXRFS": stamped.neubrex_rfs,
    "FEBUS_BSL_H5": stamped.febus_g1,
}
_HEADERS: dict[str, Callable[[Location, Any, Any], Iterator[Signal]]] = {
    "OPTODAS": headers.optodas,
    "SILIXA_H5": headers.silixa,
    "APSENSING": headers.ap_sensing,
    "NEUBREXDAS": headers.neubrex_das,
}
_HDF5_FORMATS = ("DASDAE", *_STAMPED, *_HEADERS, "FEBUS", "H5SIMPLE")  # the least particular last
_BINARY = {"SINTELA_BINARY": binary.sintela_signal, "SENTEK": binary.sentek_signal}
_PICKLED = b"dascore.core"  # DASCore unpickles a file with this near its start, merely to name its format
_HEAD_BYTES = 128


def vendor_recordings(location: Location, options: ReadOptions) -> list[Recording] | None:
    """One recording for each array of samples in the file. None if DASCore does not know the format."""
    head = location.read(0, _HEAD_BYTES)
    if head.startswith(b"TDSm"):
        return _single(location, "TDMS", [_tdms_signal(location, options)], options)
    if head.startswith(HDF5_MAGIC):
        with open_hdf5(location) as file:
            if recordings := _hdf5_recordings(location, file, options):
                return recordings
    if _PICKLED in head:
        return None
    try:
        with np.errstate(all="ignore"):
            kind = dascore.get_format(location.path)
    except UnknownFiberFormatError:
        return None
    if read := _BINARY.get(kind[0].upper()):
        return _single(location, kind[0], [read(location)], options)
    try:
        signals = list(patch_signals(location, kind, options))
        if kind[0].upper() == "DASVADER":
            signals = [dasvader.as_stored(location, signal) for signal in signals]
    except MissingOptionalDependencyError as error:
        raise MissingExtra(f"{location} is a {kind[0]} file, and a package is missing: {cause(error)}") from None
    except (CablescaleError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise _not_understood(location, kind[0], error) from None
    if not signals:
        raise CablescaleError(f"{location} is a {kind[0]} file that holds no samples.")
    return _single(location, kind[0], signals, options)


def _tdms_signal(location: Location, options: ReadOptions) -> Signal:
    try:
        from cablescale.archive.formats.vendors.tdms import tdms_signal
    except ImportError:
        raise MissingExtra(f"{location} is a TDMS file, which is read through npTDMS: pip install npTDMS") from None
    return tdms_signal(location, options)


def _hdf5_recordings(location: Location, file: Any, options: ReadOptions) -> list[Recording]:
    """Nothing if the file has none of these layouts."""
    kind = next((name for name in _HDF5_FORMATS if _has_format(file, name)), None)
    if kind is None:
        return []
    if kind == "H5SIMPLE":
        return [_plain_recording(location, file, options)]
    try:
        if kind in _HEADERS:
            (header,) = _reader(kind).scan(file, _pre_cast=True)
            return _single(location, kind, list(_HEADERS[kind](location, file, header)), options)
        if kind == "FEBUS":
            zones = _chosen(location, {data.name: data for data in febus_zones(file)}, options)
            return [febus_signal(location, data, options).recording(location, options) for data in zones]
        arrays = dasdae(file, options, str(location)) if kind == "DASDAE" else _STAMPED[kind](file)
        chosen = _chosen(location, {array.data.name: array for array in arrays}, options)
        settled = options.model_copy(update={"variable": None, "time_axis": None})
        return [array.recording(location, settled) for array in chosen]
    except (AssertionError, KeyError, ValueError, TypeError, NotImplementedError) as error:
        raise _not_understood(location, _reader(kind).name, error) from None


def _reader(name: str) -> Any:
    return FiberIO.manager.get_fiberio(format=name)


def _has_format(file: Any, name: str) -> bool:
    """DASCore is handed the open file, since it could not itself open one that is truncated or in use."""
    with suppress(Exception):  # Its tests raise anything at all on the files of other vendors.
        return bool(_reader(name).get_format(file, _pre_cast=True))
    return False


def _plain_recording(location: Location, file: Any, options: ReadOptions) -> Recording:
    """Arrays named `data` or `raw`, `time` and `distance`, at the root."""
    variables = [variable for variable in hdf5_variables(location, file, {}) if "/" not in variable.path]
    if "dims" in file.attrs:
        dims = tuple(str(scalar(file.attrs["dims"])).split(","))
        variables = [replace(each, dims=dims) if len(each.shape) == len(dims) == 2 else each for each in variables]
    variable = options.variable or ("data" if "data" in file else "raw")
    return labelled_recording(variables, options.model_copy(update={"variable": variable}), str(location))


def _chosen(location: Location, arrays: dict[str, Any], options: ReadOptions) -> list[Any]:
    """All of them, or those with `--variable` in their path."""
    if options.variable is None:
        return list(arrays.values())
    chosen = [array for path, array in arrays.items() if f"/{options.variable.strip('/')}/" in f"{path}/"]
    if arrays and not chosen:
        names = ", ".join(path.lstrip("/") for path in arrays)
        raise CablescaleError(f"{location} has no array {options.variable!r}. --variable may be: {names}.")
    return chosen


def _single(location: Location, kind: str, signals: list[Signal], options: ReadOptions) -> list[Recording]:
    if options.variable is not None:
        raise CablescaleError(f"{location} is a {kind} file, which has no variables to choose. Drop --variable.")
    return [signal.recording(location, options) for signal in signals]


def _not_understood(location: Location, kind: str, error: Exception) -> CablescaleError:
    """Nothing shows that such a file is damaged: vendors change their layouts."""
    return CablescaleError(
        f"{location} is a {kind} file in a form that is not understood ({cause(error)}). If its maker's software "
        "reads it, convert it to Zarr or NetCDF with that."
    )
