"""What a release stored must open in every later one. The numbered folders are never made anew: add another.

A folder holds the files whose format was new then, and is laid over those before it.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cablescale
from cablescale.archive.opening import open_archive
from cablescale.cli import main
from cablescale.calibration.records import loads
from cablescale.detection.noise import list_series

FOLDERS = sorted(Path(__file__).parent.glob("[0-9]*"), key=lambda folder: int(folder.name))


@pytest.fixture(params=FOLDERS, ids=lambda folder: f"format {folder.name}")
def stored(request, tmp_path):
    """Sixteen channels of noise at 20 Hz for a minute, with a burst at 80 m from 35 to 38 s."""
    for folder in FOLDERS[: FOLDERS.index(request.param) + 1]:
        shutil.copytree(folder, tmp_path / "stored", dirs_exist_ok=True)
    return tmp_path / "stored"


def assert_holds_the_burst(catalog):
    (event,) = catalog.events.itertuples()
    assert (event.kind, event.start_time.second) == ("vibration", 35)
    assert event.peak_m == pytest.approx(80, abs=10)


@pytest.mark.parametrize("name", ["run", "run/events.parquet", "run/events.csv"])
def test_a_catalog_opens(stored, name):
    assert_holds_the_burst(cablescale.open_catalog(stored / name))


def test_a_calibration_scans_an_archive_into_a_run_folder(stored):
    assert_holds_the_burst(
        cablescale.scan(stored / "archive.zarr", stored / "run", calibration=stored / "cable.calibration")
    )


def test_the_first_calibrations_keep_the_noise_of_each_test():
    """Format 1 lists four bands and their sum, the same stacked, and five templates. Pairs are left untested."""
    path = FOLDERS[0] / "cable.calibration"
    noise, old = loads(path.read_bytes())[0].segments[0].noise, np.load(path)["0/0/spread"]
    for series, spread in zip(list_series(4, with_means=True), noise.spread, strict=True):
        if len(series.bands) == 2:
            assert np.isinf(spread).all()
        elif series.bands:
            place = series.bands[0] if len(series.bands) == 1 else 4
            np.testing.assert_array_equal(spread, old[5 * series.stacked + place])
    np.testing.assert_array_equal(noise.spread[-5:], old[-5:])


def test_an_archive_takes_more_data(stored):
    old = xr.open_zarr(stored / "archive.zarr").load()
    later = old.assign_coords(time=old["time"] + np.timedelta64(60, "s")).drop_encoding()
    later.attrs = {}
    later.to_netcdf(stored / "later.nc", engine="h5netcdf")
    assert main(["ingest", str(stored / "later.nc"), "--out", str(stored / "archive.zarr"), "--quiet"]) == 0
    (epoch,) = open_archive(str(stored / "archive.zarr")).epochs
    np.testing.assert_array_equal(epoch.read(0, 2400, 0, 16), np.tile(old["strain_rate"], (2, 1)))


def test_a_simulated_cable_keeps_its_truth(stored):
    (record,) = xr.open_zarr(stored / "simulated.zarr").attrs.values()
    assert [event["kind"] for event in record["truth"]] == ["vibration"]
    assert len(open_archive(str(stored / "simulated.zarr")).epochs[0].distance_m) == 8
