"""Whole scans: however a recording is stored or damaged, its catalog is the same."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import cablescale
from cablescale.archive.ingest.copying import ingest
from cablescale.cli import main
from tests.archive import stores
from tests.archive.stores import START, START_NS, Truth, dataset

pytestmark = pytest.mark.slow

RATE_HZ = 50
BURSTS = [(30, 33, 40), (95, 98, 120)]  # (from s, to s, at m)


@pytest.fixture(scope="module")
def truth():
    values = np.random.default_rng(0).normal(0, 100, (120 * RATE_HZ, 40))
    for start_s, end_s, at_m in BURSTS:
        values[start_s * RATE_HZ : end_s * RATE_HZ, at_m // 4 - 2 : at_m // 4 + 3] *= 6
    return Truth(np.rint(values).astype(np.float32), float(RATE_HZ))


@pytest.fixture(scope="module")
def scan():
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(set_as_default=False, host="127.0.0.1", protocol="tcp://", **options) as client:
        yield lambda source: cablescale.scan(source, scheduler=client, name="cable")


@pytest.fixture(scope="module")
def reference(truth, scan):
    return scan(dataset(truth))


def seconds(times):
    return (times - pd.Timestamp(START, tz="UTC")).dt.total_seconds().to_numpy()


def assert_finds_the_bursts(events, late_s=(0, 0), origin_m=0):
    start_s, _, at_m = np.transpose(BURSTS)
    assert len(events) == len(BURSTS), events[["start_time", "end_time", "start_m", "end_m", "kind", "score"]]
    np.testing.assert_allclose(seconds(events.start_time), start_s + late_s, atol=1.5)
    np.testing.assert_allclose(events.peak_m, at_m + origin_m, atol=8)


def assert_covers(coverage, start_s, end_s, at_m=80):
    rows = coverage[(coverage.start_m <= at_m) & (coverage.end_m >= at_m)]
    for moment in np.linspace(start_s, end_s, 9)[1:-1]:
        assert ((seconds(rows.start_time) <= moment) & (seconds(rows.end_time) >= moment)).any(), coverage


def ingested(truth, path):
    ingest(stores.vendor_folder(truth, path), path.with_name("store"))
    return path.with_name("store")


def nanostrain(truth, path):
    return dataset(truth).strain.assign_attrs(units="nanostrain")


def jittering(truth, path):
    wobble = np.random.default_rng(0).uniform(-0.3, 0.3, len(truth.values)) * 1e9 / RATE_HZ
    return dataset(truth, times_ns=truth.times_ns + np.append(0, wobble[1:]).astype(np.int64))


def repeating_files(truth, path):
    path.mkdir()
    for name, ends in zip("abcd", [(3990, 6000), (0, 2000), (1990, 4000), (0, 2000)], strict=True):
        stores.prodml(truth.part(*ends), path / f"{name}.h5")
    return path


def test_the_reference_holds_the_bursts(reference):
    assert_finds_the_bursts(reference.events)


# test_layouts.py shows that the rest of stores.LAYOUTS read as the very same numbers.
@pytest.mark.parametrize(
    "write",
    [
        *(stores.sharded, stores.descending, stores.feet, stores.scaled_int16, stores.daspal, stores.dasstore),
        *(stores.ooi, stores.xdas, stores.dask_backed, ingested, nanostrain, jittering, repeating_files),
    ],
)
def test_every_layout_gives_the_same_catalog(write, truth, scan, reference, tmp_path):
    columns = ["start_time", "end_time", "peak_time", "start_m", "end_m", "peak_m", "score", "kind"]
    events = scan(write(truth, tmp_path / "source")).events
    pd.testing.assert_frame_equal(events[columns], reference.events[columns], rtol=1e-6)


def test_negative_distances_and_another_scale_change_only_the_positions(truth, scan):
    data = dataset(replace(truth, values=truth.values * np.float32(1e-9)))
    assert_finds_the_bursts(scan(data.assign_coords(distance=truth.distance_m - 500)).events, origin_m=-500)


@pytest.mark.parametrize(("late", "reason"), [(8, "gap"), (0.4, "clock step"), (1000, "gap")])
def test_a_gap_or_clock_step_is_in_coverage_and_raises_no_event(late, reason, truth, scan):
    catalog = scan(xr.concat([dataset(truth.part(0, 3000)), dataset(truth.part(3000, 6000, late))], "time"))
    assert_finds_the_bursts(catalog.events, late_s=(0, late / RATE_HZ))
    assert catalog.coverage.reason.str.startswith(reason).sum() == 1


@pytest.mark.parametrize("blank", [0, np.nan])
def test_a_blank_file_and_dead_channels_are_in_coverage_and_raise_no_event(blank, truth, scan, tmp_path):
    values = truth.values.copy()
    values[2000:3000] = values[:, 16:24] = blank
    catalog = scan(stores.folder(replace(truth, values=values), tmp_path, stores.netcdf4, 1000, ".nc"))
    assert_finds_the_bursts(catalog.events)
    assert_covers(catalog.coverage, 40, 60, at_m=20)
    assert_covers(catalog.coverage, 0, 120, at_m=80)


def test_a_change_of_rate_gives_one_catalog(truth, scan, tmp_path):
    stores.prodml(truth.part(0, 3000), tmp_path / "a.h5")
    stores.prodml(Truth(truth.values[3000::2], RATE_HZ / 2, start_ns=START_NS + 60 * 10**9), tmp_path / "b.h5")
    assert_finds_the_bursts(scan(tmp_path).events)


@pytest.mark.parametrize(("write", "victim"), [(stores.vendor_folder, "00002000.h5"), (stores.xarray_v3, "c/10/0")])
def test_damage_is_named_the_rest_is_scanned_and_the_exit_is_not_zero(write, victim, truth, tmp_path):
    (damaged,) = write(truth, tmp_path / "source").rglob(victim)
    damaged.write_bytes(damaged.read_bytes()[:3000])
    with warnings.catch_warnings(action="ignore"):
        assert main(["scan", str(tmp_path / "source"), "--out", str(tmp_path / "out"), "--quiet"]) != 0
        catalog = cablescale.open_catalog(tmp_path / "out")
    assert_finds_the_bursts(catalog.events)
    assert catalog.coverage.reason.str.contains(victim).sum() == 1


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("xdas_netcdf.nc", ""),
        ("iDAS005_tdms_example.626.tdms", "too short"),
        ("iDAS005_hdf5_example.626.h5", "too short"),
        ("neubrex_das_1.h5", "too short"),
        ("geofon_5J_HSF.mseed", "miniSEED"),
    ],
)
def test_field_files_that_the_command_tests_leave_out(name, cause, field_data, tmp_path, capsys):
    status = main(["scan", str(field_data / name), "--out", str(tmp_path), "--quiet"])
    assert status == bool(cause)
    assert cause in capsys.readouterr().err
