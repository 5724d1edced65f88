import h5py
import numpy as np
import pytest
import xarray as xr

from cablescale.archive.window import read_window
from cablescale.errors import CablescaleError
from tests.archive.stores import all_times, opened, read_all

# Where DASCore departs from the header: Silixa's start and stop distances, and AP Sensing's start and spacing.
STATED_ENDS_M = {
    "iDAS005_tdms_example.626.tdms": (-120.021, 1055.116),
    "silixa_h5_1.hdf5": (0.766, 7839.680),
    "ap_sensing_1.hdf5": (124.148, 124.148 + 4081 * 3 * 0.40838096),
}


@pytest.mark.parametrize(
    ("name", "rate_hz", "quantity"),
    [
        ("madeira_optodas.hdf5", 500, "strain_rate"),
        ("prodml_2.0.h5", 200, "strain_rate"),
        ("iDAS005_tdms_example.626.tdms", 1000, "strain_rate"),
        ("iDAS005_hdf5_example.626.h5", 1000, "strain_rate"),
        ("silixa_h5_1.hdf5", 500, "strain_rate"),
        ("ap_sensing_1.hdf5", 500, "strain"),
        ("neubrex_das_1.h5", 1000, "strain_rate"),
    ],
)
def test_vendor_files_read_in_part_as_dascore_reads_them_whole(name, rate_hz, quantity, field_data):
    import dascore

    patch = dascore.read(field_data / name)[0]
    (epoch,) = opened(field_data / name).epochs
    assert (epoch.rate_hz, epoch.quantity) == (rate_hz, quantity)
    np.testing.assert_array_equal(all_times(epoch), patch.get_array("time").view(np.int64))
    if name not in STATED_ENDS_M:
        np.testing.assert_allclose(epoch.distance_m, patch.get_array("distance"))
    np.testing.assert_array_equal(read_all(epoch), patch.data)
    first, stop = epoch.samples // 3, epoch.samples - 7
    np.testing.assert_array_equal(epoch.read(first, stop, 5, 40), patch.data[first:stop, 5:40])


@pytest.mark.parametrize("name", STATED_ENDS_M)
def test_distances_are_those_of_the_header(name, field_data):
    np.testing.assert_allclose(opened(field_data / name).epochs[0].distance_m[[0, -1]], STATED_ENDS_M[name], atol=0.05)


def test_the_two_forms_of_a_silixa_recording_agree(field_data):
    tdms, hdf5 = (opened(path).epochs[0] for path in sorted(field_data.glob("iDAS005_*"), reverse=True))
    assert (tdms.stints, tdms.gauge_m) == (hdf5.stints, hdf5.gauge_m)
    np.testing.assert_allclose(tdms.distance_m, hdf5.distance_m, atol=0.5)  # PRODML rounds to a whole channel


def test_febus_blocks_fill_the_time_between_their_stamps(field_data):
    """These ten blocks of a second have no overlap. DASCore assumes one, and keeps half of each."""
    archive = opened(field_data / "valencia_febus_example.h5")
    (epoch,) = archive.epochs
    with h5py.File(field_data / "valencia_febus_example.h5") as file:
        source = file["fa1-20050027/Source1"]
        np.testing.assert_array_equal(read_all(epoch), source["Zone1/SR_Valencia"][:].reshape(2500, 100))
        assert np.abs(all_times(epoch)[::250] / 1e9 - source["time"][0]).max() < 0.02
    assert (epoch.rate_hz, archive.holes) == (250, [])


def test_terra15_stamps_that_wander_are_one_stint_at_the_stated_rate(field_data):
    (epoch,) = opened(field_data / "terra15_v5_test_file.hdf5").epochs
    with h5py.File(field_data / "terra15_v5_test_file.hdf5") as file:
        assert np.abs(all_times(epoch) / 1e9 - file["data_product/gps_time"][:]).max() < 0.001
        assert (len(epoch.stints), epoch.rate_hz) == (1, pytest.approx(1 / file.attrs["dt_computer"]))


def test_terra15_velocity_matches_dascores_strain_rate(field_data):
    import dascore

    path = field_data / "terra15_v5_test_file.hdf5"
    expected = dascore.read(path)[0].velocity_to_strain_rate_edgeless(step_multiple=2)
    (epoch,) = opened(path).epochs
    np.testing.assert_allclose(epoch.distance_m, expected.get_array("distance"))
    np.testing.assert_allclose(read_all(epoch), expected.data, rtol=1e-5)


def test_netcdf_and_tie_points(field_data):
    with xr.open_dataset(field_data / "porotomo.nc") as expected:
        xr.testing.assert_equal(read_window(opened(field_data / "porotomo.nc")), expected.strain_rate)
    (epoch,) = opened(field_data / "xdas_netcdf.nc").epochs
    assert (epoch.rate_hz, epoch.distance_m[1], epoch.distance_m[-1]) == (50, 25, 10_000)
    with h5py.File(field_data / "xdas_netcdf.nc") as file:
        np.testing.assert_allclose(read_all(epoch), file["__values__"][:], rtol=1e-6, atol=1e-30)


def test_the_distance_origin_is_overridden(field_data):
    (epoch,) = opened(field_data / "silixa_h5_1.hdf5", distance_origin=50).epochs
    np.testing.assert_allclose(epoch.distance_m[:2], [50, 50 + 2.041904])


@pytest.mark.parametrize(("name", "cause"), [("prodml_fbe_1.h5", "band energy"), ("geofon_ZH_HSF.mseed", "miniSEED")])
def test_what_is_not_das_strain_is_named(name, cause, field_data):
    with pytest.raises(CablescaleError, match=cause):
        opened(field_data / name)


def test_a_tdms_file_is_opened_without_reading_it(field_data, monkeypatch):
    monkeypatch.setattr("cablescale.archive.formats.vendors.packets.PacketGrid.opened", None)
    (epoch,) = opened(field_data / "iDAS005_tdms_example.626.tdms").epochs
    assert (epoch.dtype, epoch.chunks) == (np.int16, (1000, 1152))


def test_a_truncated_tdms_file_is_read_as_far_as_it_goes(field_data, tmp_path):
    whole = field_data / "iDAS005_tdms_example.626.tdms"
    (tmp_path / "cut.tdms").write_bytes(whole.read_bytes()[: -100 * 1152 * 2])
    archive = opened(tmp_path / "cut.tdms")
    np.testing.assert_array_equal(read_all(archive.epochs[0]), opened(whole).epochs[0].read(0, 900))
    (hole,) = archive.holes
    assert hole.end_ns - hole.start_ns == 10**8 and hole.unreadable and "truncated" in hole.reason
