import pickle
from datetime import UTC, datetime

import numpy as np
import pytest
import xarray as xr
from pydantic import ValidationError

from cablescale.archive.options import ReadOptions
from cablescale.archive.window import read_window
from cablescale.errors import CablescaleError
from tests.archive import stores
from tests.archive.stores import START_NS, assert_holds, dataset, noise, opened, read_all, to_zarr

SECOND = 10**9


def test_a_bare_array_names_all_that_is_missing_and_the_options_supply_it():
    truth = noise()
    bare = xr.DataArray(truth.values, dims=("time", "channel"))
    with pytest.raises(CablescaleError, match=r"--rate.*--spacing"):
        opened(bare)
    assert_holds(opened(bare, rate=100, spacing=4, gauge_length=8, start="2024-05-01T12:00:00Z"), truth)


def test_placeholders_count_as_missing_and_the_gauge_falls_back_to_the_spacing(tmp_path):
    stores.dasstore(noise(), tmp_path, channel_spacing="N/A", gauge_length="N/A")
    with pytest.raises(CablescaleError, match="--spacing"):
        opened(tmp_path)
    archive = opened(tmp_path, spacing=2.5)
    assert archive.epochs[0].gauge_m == 2.5
    assert any("gauge length" in note and "2.5 m" in note for note in archive.assumptions)


def test_several_candidates_need_a_choice(tmp_path):
    data = dataset(noise()).assign(strain_rate=lambda d: 2 * d.strain)
    store = to_zarr(data, tmp_path)
    with pytest.raises(CablescaleError, match=r"strain, strain_rate.*--variable"):
        opened(store)
    with pytest.raises(CablescaleError, match=r"'stain'.*strain, strain_rate"):
        opened(store, variable="stain")
    np.testing.assert_array_equal(read_all(opened(store, variable="strain_rate").epochs[0]), 2 * noise().values)
    assert_holds(opened(data.rename(strain_rate="temperature")), noise())


def test_band_energy_is_refused_unless_the_label_is_overridden():
    data = dataset(noise(), "data").assign_attrs(data_type="frequency_band_energy")
    with pytest.raises(CablescaleError, match=r"band energy, not strain.*--quantity"):
        opened(data)
    assert opened(data, quantity="strain rate").epochs[0].is_rate


@pytest.mark.parametrize("write", [stores.xarray_v3, stores.descending, stores.dasstore, stores.prodml])
def test_options_override_what_the_archive_says(write, tmp_path):
    truth = noise()
    options = {"rate": 250, "spacing": 2, "gauge_length": 5, "distance_origin": -7, "quantity": "phase"}
    (epoch,) = opened(write(truth, tmp_path / "a"), start="2001-02-03T04:05:06.000000007+01:00", **options).epochs
    assert (epoch.rate_hz, epoch.gauge_m, epoch.quantity) == (250, 5, "phase")
    assert epoch.stints == [(np.datetime64("2001-02-03T03:05:06.000000007").astype(int), 0, 600)]
    np.testing.assert_array_equal(epoch.distance_m, -7 + 2 * np.arange(24))
    np.testing.assert_array_equal(read_all(epoch), truth.values)


def test_giving_the_true_rate_keeps_the_gaps():
    assert len(opened(dataset(noise()).isel(time=np.r_[0:200, 300:600]), rate=100).holes) == 1


@pytest.mark.parametrize("write", [stores.descending, stores.vendor_folder, stores.in_memory])
@pytest.mark.parametrize("time_range", [(1.5, 4.5), ("2024-05-01T12:00:01.5", "4.5")])
def test_a_range_of_time_and_distance_is_selected(write, time_range, tmp_path):
    truth = noise()
    archive = opened(write(truth, tmp_path / "a"), time_range=time_range, distance_range=(10, 40))
    (epoch,) = archive.epochs
    assert epoch.stints == [(START_NS + 1.5e9, 0, 300)] and archive.origin_ns == START_NS
    np.testing.assert_array_equal(epoch.distance_m, np.arange(12, 41, 4))
    np.testing.assert_array_equal(read_all(epoch), truth.values[150:450, 3:11])


def test_a_selection_keeps_the_part_of_each_gap_inside_it():
    data = dataset(noise()).isel(time=np.r_[0:100, 200:400, 500:600])
    (hole,) = opened(data, time_range=(0, 1.5), distance_range=(8, 20)).holes
    assert hole[:4] == (START_NS + SECOND, START_NS + 3 * SECOND // 2, 8, 20)


def test_a_window_has_true_coordinates_and_nan_in_gaps():
    whole = dataset(noise()).strain
    archive = opened(whole.isel(time=np.r_[0:200, 300:600]))
    window = read_window(archive, "2024-05-01T14:00:01+02:00", START_NS + 4 * SECOND, 8, 20)
    expected = whole.where((np.arange(600) // 100 != 2)[:, None]).isel(time=slice(100, 400), distance=slice(2, 6))
    xr.testing.assert_equal(window, expected)
    with pytest.raises(CablescaleError, match="no data in that window"):
        read_window(archive, start_m=500)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (dataset(noise()), {"time_range": (10, 20)}, "selects no data.*6 s"),
        (dataset(noise()), {"distance_range": (100, 200)}, "from 0 to 92 m"),
        (dataset(noise()).isel(distance=[0, 2, 1]), {}, "turn back.*--spacing"),
        (dataset(noise()).isel(distance=0), {}, "no two-dimensional variable"),
        (dataset(noise()).isel(time=slice(0)), {}, "no samples"),
        (dataset(noise()).isel(time=slice(None, None, -1)), {"rate": 100}, "run backwards"),
        (dataset(noise()) * 1j, {}, "complex"),
        (dataset(noise()).assign_coords(distance=("distance", np.arange(24), {"units": "rods"})), {}, "'rods'"),
        (noise().values, {}, "ndarray.*xarray"),
        ("/no/such/store.zarr", {}, "does not exist"),
        ("/no/such/*.h5", {}, "matches no files"),
        ("nosuch://store", {}, "nosuch:// is not available"),
    ],
)
def test_unusable_input_gets_its_cause(source, options, message):
    with pytest.raises(CablescaleError, match=message):
        opened(source, **options)


def test_folders_and_files_of_other_kinds_get_their_cause(tmp_path):
    with pytest.raises(CablescaleError, match="holds no files"):
        opened(tmp_path)
    (tmp_path / "patch.pkl").write_bytes(pickle.dumps(stores.patch(noise())))
    with pytest.raises(CablescaleError, match="pickle"):
        opened(tmp_path / "patch.pkl")
    (stores.xarray_v3(noise(), tmp_path / "store") / "strain/zarr.json").write_text("{")
    with pytest.raises(CablescaleError, match="corrupt"):
        opened(tmp_path / "store")


@pytest.mark.parametrize(
    "options",
    [{"rate": 0}, {"spacing": np.nan}, {"start": "noon"}, {"time_range": (5, 1)}, {"distance_range": (3, 3)}],
)
def test_impossible_options_are_refused(options):
    with pytest.raises(ValidationError):
        ReadOptions(**options)


def test_options_take_the_dates_of_toml_and_survive_json():
    options = ReadOptions(start=datetime(2024, 5, 1, tzinfo=UTC), time_range=(np.datetime64("2024-05-01T01:00"), 9000))
    assert ReadOptions.model_validate_json(options.model_dump_json()) == options
