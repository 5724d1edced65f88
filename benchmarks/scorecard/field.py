"""The field recordings. Their labels are model-labelled from plots, and approximate."""

from pathlib import Path

import dascore
import numpy as np
import pandas as pd
import xarray as xr

from .cases import ROW_COLUMNS, Case, labelled

LABEL_COLUMNS = ["source", "kind", "start_s", "end_s", "start_m", "end_m"]
# An earthquake starts at its P wave. A burst is local, and of unknown cause.
LABELS = {
    "madeira_optodas.hdf5": [("earthquake", "cable-wide", 2.5, 10.0, 33_190, 35_750)],
    "porotomo.nc": [("earthquake", "cable-wide", 8.3, 50.0, 2520, 3019)],
    "landwuest.nc": [("earthquake", "cable-wide", 15.5, 19.5, 180, 555), ("bursts", "vibration", 0.0, 25.6, 115, 175)],
    "prodml_2.0.h5": [("bursts", "vibration", 6.7, 8.0, -105, 140)],
    "valencia_febus_example.h5": [("bursts", "vibration", 2.25, 2.75, 930, 970)],
}
RECORDED_TOLERANCE_M = 25.0  # these arrays are short

STREET_FIRST = "090017"
STREET_LAST = "091502"  # the rest of the recording is held out
STREET_DAY = "2000-01-01"  # the files give only the time of day
STREET_RATE_HZ = 625
STREET_SPACING_M = 5.1065
STREET_LABELLED_AT_M = 133.0


def recorded_case(path: Path) -> Case:
    truth = pd.DataFrame(LABELS[path.name], columns=LABEL_COLUMNS).reindex(columns=["source", *ROW_COLUMNS])
    if path.suffix == ".nc":
        data = xr.load_dataarray(path)
        gauge_m = data.attrs.get("gauge_length", np.nan)
        values = data.to_numpy()
        time = data["time"].to_numpy()
        distance_m = data["distance"].to_numpy()
    else:
        patch = dascore.spool(path)[0].transpose("time", "distance")
        gauge_m = getattr(patch.attrs, "gauge_length", np.nan)
        values = np.asarray(patch.data, np.float32)
        time = patch.get_array("time")
        distance_m = patch.get_array("distance")
    gauge_m = np.fmax(gauge_m, distance_m[1] - distance_m[0])
    return Case(path.stem, labelled(values, time, distance_m, "recorded", gauge_m), truth, path)


def street_files(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.glob("[0-9]" * 6 + ".npy")) if STREET_FIRST <= path.stem <= STREET_LAST]


def street_case(folder: Path, tracks_csv: Path) -> Case:
    parts = []
    times = []
    for path in street_files(folder):
        parts.append(np.load(path))
        start = pd.Timestamp(f"{STREET_DAY}T{path.stem}").to_datetime64()
        times.append(start + np.arange(len(parts[-1])) * np.timedelta64(10**9 // STREET_RATE_HZ, "ns"))
    distance_m = np.arange(parts[0].shape[1]) * STREET_SPACING_M
    data = labelled(np.concatenate(parts), np.concatenate(times), distance_m, "strain_rate", STREET_SPACING_M)

    tracks = pd.read_csv(tracks_csv)
    ends_s = [tracks["time_s"] + (end_m - STREET_LABELLED_AT_M) / tracks["speed_mps"] for end_m in distance_m[[0, -1]]]
    truth = tracks.assign(
        source="vehicle",
        kind="moving",
        start_s=np.minimum(*ends_s),
        end_s=np.maximum(*ends_s),
        peak_s=tracks["time_s"],
        start_m=distance_m[0],
        end_m=distance_m[-1],
        peak_m=STREET_LABELLED_AT_M,
    )
    return Case("street", data, truth)
