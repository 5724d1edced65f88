"""DASCore's own format: any number of patches, each with its coordinates in full."""

import io
import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np

from cablescale.archive.formats.vendors.common import scalar, time_axis_of
from cablescale.archive.formats.vendors.stamped import Stamped
from cablescale.archive.options import ReadOptions

_ATTRIBUTE = "_attrs_"
_STEP_NS = 1.0  # DASCore makes its stamps from a step in whole nanoseconds


def dasdae(file: Any, options: ReadOptions, name: str) -> Iterator[Stamped]:
    for patch in file.get("waveforms", {}).values():
        facts = _facts(patch)
        coords = facts.pop("coords", None)
        dims = scalar(patch.attrs["_dims"]).split(",")
        time_axis = time_axis_of(dims, facts, options, name)
        along = dims[1 - time_axis]
        if "_coord_distance" in patch and scalar(patch.attrs.get("_cdims_distance", along)) == along:
            along = "distance"
        positions = patch[f"_coord_{along}"]
        units = positions.attrs.get("units", facts.get(f"{along}_units") or _units_in(coords, along))
        stamps = patch["_coord_time"]
        is_date = bool(stamps.attrs.get("is_datetime64"))
        unit = "nanoseconds" if is_date or stamps.attrs.get("is_timedelta64") else "seconds"
        facts.pop("time_min", None)  # It repeats the first stamp, and would date one that counts from zero.
        attrs = {"units": units or ("m" if along == "distance" else "")}
        yield Stamped(patch["data"], time_axis, stamps, unit, facts, positions[:], along, attrs, is_date, _STEP_NS)


def _facts(patch: Any) -> dict[str, Any]:
    facts = {}
    for key in patch.attrs:
        name = key.removeprefix(_ATTRIBUTE)
        kind = scalar(patch.attrs.get(f"_attr_type_{name}", ""))
        if key.startswith(_ATTRIBUTE) and kind != "none":
            value = _unpickled(patch.attrs[key])
            facts[name] = np.datetime64(int(value), "ns") if kind == "datetime64[ns]" else value
    return facts


def _units_in(coords: Any, name: str) -> str:
    units = coords.get(name, {}).get("units") if isinstance(coords, dict) else None
    return units if isinstance(units, str) else ""


def _unpickled(value: Any) -> Any:
    """PyTables pickles the attributes that HDF5 has no type for."""
    if not isinstance(value, bytes):
        return None if type(value).__name__ == "Empty" else value
    try:
        return _PlainUnpickler(io.BytesIO(value)).load() if value.endswith(b".") else value
    except Exception:  # text that happens to end in a full stop
        return value


class _Skipped:
    """Stands for any class or function that a pickle names. Its text is a placeholder, which counts as absent."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass

    def __str__(self) -> str:
        return "unknown"


class _PlainUnpickler(pickle.Unpickler):
    """Builds only numbers, text and containers, so that a file can run no code."""

    def find_class(self, module: str, name: str) -> type:
        return _Skipped
