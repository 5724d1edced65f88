"""Write a simulated cable to Zarr, with its truth table."""

import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import zarr
from zarr.codecs import ZstdCodec

from cablescale.errors import CablescaleError
from cablescale.simulation.scenario import Scenario
from cablescale.simulation.simulator import generate, truth

FORMAT = 1
MARKER = "cablescale_simulation"
CHUNK_SAMPLES = 2048
CHUNK_CHANNELS = 512
MAX_ROW_VALUES = 1 << 24  # one row of chunks is held in memory
TIME_CHUNK_SAMPLES = 1 << 18


def simulate(scenario: Scenario, out: str | Path, progress: Callable[[float], None] | None = None) -> pd.DataFrame:
    """Write the store and return the truth table. Only an earlier simulation is ever replaced.

    `progress` is called with the fraction written.
    """
    blocks = generate(scenario)
    blocks = chain([next(blocks)], blocks)  # a scenario that cannot run fails before anything is replaced
    table = truth(scenario)
    try:
        _refuse_to_overwrite(str(out))
        group = zarr.open_group(str(out), mode="w", zarr_format=3, attributes={MARKER: _record(scenario, table)})
        _write_coordinates(group, scenario)
        data = _create_data(group, scenario)
        first = 0
        for rows in _in_rows_of(data.chunks[0], blocks):
            data[first : first + len(rows)] = rows
            first += len(rows)
            if progress:
                progress(first / scenario.samples)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray warns when it is absent
            zarr.consolidate_metadata(group.store)
    except OSError as error:
        raise CablescaleError(f"Cannot write {out}: {error.strerror or error}. Choose another --out.") from None
    return table


def _record(scenario: Scenario, table: pd.DataFrame) -> dict:
    rows = json.loads(table.to_json(orient="records", date_format="iso", date_unit="us", double_precision=15))
    return {"format": FORMAT, "scenario": scenario.model_dump(mode="json", exclude_none=True), "truth": rows}


def _refuse_to_overwrite(out: str) -> None:
    files, path = fsspec.url_to_fs(out)
    if not files.exists(path) or (files.isdir(path) and not files.ls(path)):
        return
    try:
        version = json.loads(files.cat_file(f"{path}/zarr.json"))["attributes"][MARKER]["format"]
    except (OSError, ValueError, KeyError, TypeError):
        raise CablescaleError(f"{out} exists and is not a simulation. Choose another --out.") from None
    if version > FORMAT:
        raise CablescaleError(f"{out} was written by a newer cablescale. Upgrade, or choose another --out.")
    ours = {"zarr.json", "time", "distance", "strain", "strain_rate"}
    if others := sorted({Path(name).name for name in files.ls(path, detail=False)} - ours):
        raise CablescaleError(f"{out} holds {others[0]}, which the simulator did not write. Choose another --out.")


def _write_coordinates(group: zarr.Group, scenario: Scenario) -> None:
    group.create_array(
        "distance",
        data=scenario.distance_m,
        fill_value=np.nan,
        dimension_names=["distance"],
        attributes={"units": "m"},
    )
    time = group.create_array(
        "time",
        shape=(scenario.samples,),
        chunks=(min(scenario.samples, TIME_CHUNK_SAMPLES),),
        dtype="int64",
        fill_value=np.iinfo(np.int64).min,
        dimension_names=["time"],
        attributes={"units": "nanoseconds since 1970-01-01", "calendar": "proleptic_gregorian"},
    )
    for first in range(0, scenario.samples, TIME_CHUNK_SAMPLES):
        sample = np.arange(first, min(first + TIME_CHUNK_SAMPLES, scenario.samples))
        offset_ns = np.rint(sample * (1e9 / scenario.rate_hz)).astype(np.int64)
        time[first : first + len(sample)] = scenario.start_ns + offset_ns


def _create_data(group: zarr.Group, scenario: Scenario) -> zarr.Array:
    channels = len(scenario.distance_m)
    samples = min(scenario.samples, CHUNK_SAMPLES, max(1, MAX_ROW_VALUES // channels))
    return group.create_array(
        scenario.quantity,
        shape=(scenario.samples, channels),
        chunks=(samples, min(channels, CHUNK_CHANNELS)),
        dtype="float32",
        fill_value=np.nan,
        compressors=ZstdCodec(level=1),
        dimension_names=["time", "distance"],
        attributes={
            "data_type": scenario.quantity,
            "units": "m/m" if scenario.quantity == "strain" else "1/s",
            "gauge_length": scenario.gauge_length_m,
        },
    )


def _in_rows_of(count: int, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """The same samples in blocks of `count`, so that each chunk is written once."""
    held: list[np.ndarray] = []
    for block in blocks:
        held.append(block)
        if sum(map(len, held)) >= count:
            joined = np.concatenate(held)
            whole = len(joined) - len(joined) % count
            yield joined[:whole]
            held = [joined[whole:].copy()]
    if sum(map(len, held)):
        yield np.concatenate(held)
