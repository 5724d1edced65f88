"""HDF5 layouts whose header gives only a start and a rate. DASCore reads the header."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cablescale.archive.formats.hdf5.grid import hdf5_grid
from cablescale.archive.formats.vendors.common import Signal, coordinate_m, even_piece, scalar, to_ns
from cablescale.archive.metadata.units import metres_per
from cablescale.core.files.storage import Location

_MILLISECOND_NS = 1e6
_SAME_SPACING = 0.01  # relative


def _signal(location: Location, data: Any, header: Any, rate_hz: float, scale: float = 1.0) -> Signal:
    """The rate comes from the file, since DASCore rounds the step to a nanosecond."""
    time_axis = header.dim_tuple.index("time")
    piece = even_piece(data.shape[time_axis], to_ns(header.coords["time"].min), rate_hz)
    distance = header.coords[header.dim_tuple[1 - time_axis]]
    distance_m = coordinate_m(distance.to_coord()) if distance.step is not None else np.empty(0)
    grid = hdf5_grid(location, data.name, data, time_axis, {"scale_factor": scale})
    return Signal(grid, [piece], distance_m, header.model_dump(exclude={"coords"}))


def optodas(location: Location, file: Any, header: Any) -> Iterator[Signal]:
    stated = file["header"]
    time_axis = header.dim_tuple.index("time")
    scales = [scalar(stated[f"dimensionRanges/dimension{axis}/unitScale"]) for axis in (0, 1)]
    data_scale = float(scalar(stated["dataScale"])) if "dataScale" in stated else 1.0
    signal = _signal(location, file["data"], header, 1 / scales[time_axis], data_scale)
    # There may be several regions of interest, each with its own spacing.
    metres = metres_per(scalar(stated["dimensionUnits"][1 - time_axis]))
    signal.distance_m = stated["channels"][:] * scales[1 - time_axis] * metres
    if "missingSamples" in stated and stated["missingSamples"].size:
        signal.assumptions.append(
            f"The header of {location} lists missing samples. The stored ones are taken to be evenly spaced."
        )
    yield signal


def silixa(location: Location, file: Any, header: Any) -> Iterator[Signal]:
    data = file["Acoustic"]
    signal = _signal(location, data, header, float(scalar(data.attrs["SamplingFrequency[Hz]"])))
    signal.pieces = [piece._replace(jitter_ns=_MILLISECOND_NS / 2) for piece in signal.pieces]  # its start is rounded
    signal.distance_m = silixa_distances({name: scalar(data.attrs[name]) for name in _PLACING}, data.shape[1])
    signal.facts = {**signal.facts, "data_type": "strain_rate"}
    yield signal


_PLACING = ("Start Distance (m)", "SpatialResolution[m]", "Fibre Length Multiplier")


def silixa_distances(properties: dict[str, Any], channels: int) -> np.ndarray:
    """`StartPosition` counts from inside the interrogator. `Start Distance` is what it shows, and puts in PRODML."""
    start_m = float(properties.get("Start Distance (m)", properties.get("StartPosition[m]", 0)))
    spacing_m = float(properties["SpatialResolution[m]"]) * float(properties.get("Fibre Length Multiplier", 1))
    return start_m + spacing_m * np.arange(channels)


def ap_sensing(location: Location, file: Any, header: Any) -> Iterator[Signal]:
    server = file["ProcessingServer"]
    data = file["DAS"]
    signal = _signal(location, data, header, scalar(server["DataRate"]))
    # DASCore shares the acquired length among the channels, which end a little short of it.
    shared_m = float(np.median(np.diff(signal.distance_m))) if data.shape[1] > 1 else 0.0
    spacing_m = scalar(server["SpatialSampling"]) if "SpatialSampling" in server else shared_m
    spacing_m = spacing_m if abs(spacing_m - shared_m) < _SAME_SPACING * shared_m else shared_m
    signal.distance_m = signal.distance_m[0] + spacing_m * np.arange(data.shape[1])
    yield signal


def neubrex_das(location: Location, file: Any, header: Any) -> Iterator[Signal]:
    data = file["Acoustic"]
    signal = _signal(location, data, header, 1 / scalar(data.attrs["TimeSamplingInterval(seconds)"]))
    signal.distance_m = signal.distance_m[: data.shape[1]]  # Rounding can give DASCore one more.
    yield signal
