"""What a release stored must open in every later one. The numbered folders are never made anew: add another.

A folder holds the files whose format was new then, and is laid over those before it.
"""

import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cablescale
from cablescale.archive.opening import open_archive
from cablescale.calibration.storage import loads
from cablescale.cli import main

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


@pytest.mark.slow
def test_a_calibration_scans_an_archive_into_a_run_folder(stored):
    assert_holds_the_burst(
        cablescale.scan(stored / "archive.zarr", stored / "run", calibration=stored / "cable.calibration")
    )


@pytest.mark.parametrize("folder", FOLDERS[:2], ids=lambda folder: f"format {folder.name}")
def test_an_old_calibration_keeps_its_filter_and_its_template_weights(folder):
    """Formats 1 and 2 list the five templates by position, and format 1 does not whiten the lower octaves."""
    path = folder / "cable.calibration"
    old = np.load(path)
    (part,) = loads(path.read_bytes())[0].segments
    np.testing.assert_array_equal(part.weights, old["0/0/weights"])
    for field in fields(part.design):
        if (folder.name, field.name) != ("1", "refining"):
            np.testing.assert_array_equal(getattr(part.design, field.name), old[f"0/0/{field.name}"])


def test_what_the_first_catalogs_lack_is_empty():
    catalog = cablescale.open_catalog(FOLDERS[0] / "run")
    assert catalog.events[["snr_db", "low_hz", "high_hz"]].isna().all(axis=None)
    assert catalog.parts.empty and "veto" in catalog.parts


@pytest.mark.parametrize("stored", FOLDERS[2:], ids=lambda folder: f"format {folder.name}", indirect=True)
def test_the_activity_map_and_the_parts_open(stored):
    energy = xr.open_zarr(stored / "run/activity.zarr", group="archive/epoch_0")["energy"]
    loudest = energy.sel(layer="single").mean("band").compute()
    loudest = loudest.isel(loudest.argmax(...))
    assert 34 <= loudest["time"].dt.second <= 38 and loudest["distance"] == pytest.approx(80, abs=20)
    catalog = cablescale.open_catalog(stored / "run")
    assert set(catalog.parts["event_id"]) == set(catalog.events["event_id"])
    assert catalog.events["snr_db"].notna().all()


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
