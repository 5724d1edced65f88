"""Arrays that follow no convention: their axes, their times, and what must never be loaded."""

import os
import pickle

import h5py
import numpy as np
import pytest
import scipy.io

from cablescale.archive.ingest.copying import ingest
from cablescale.archive.options import ReadOptions
from cablescale.errors import CablescaleError
from tests.archive import stores, writers
from tests.archive.stores import START_NS, assert_holds, noise, opened, read_all

BARE = {"rate": 100, "spacing": 4, "gauge_length": 8}
SECOND = 10**9


def notes(archive):
    return " ".join(archive.assumptions)


@pytest.mark.parametrize("write", [writers.matlab_5, writers.npz, writers.hdf5_in_groups])
def test_a_nearly_square_array_is_refused_until_its_time_axis_is_named(write, tmp_path):
    truth = noise(40, 60)
    path = tmp_path / "square.npz"
    write(truth, str(path))
    with pytest.raises(CablescaleError, match=r"40 by 60.*--time-axis"):
        opened(path)
    assert_holds(opened(path, time_axis="first"), truth)
    np.testing.assert_array_equal(read_all(opened(path, time_axis="second").epochs[0]), truth.values.T)


def test_the_axes_of_matlab_7_3_are_those_that_matlab_shows(tmp_path):
    truth = noise(40, 40)
    writers.matlab_7_3(truth, tmp_path / "a.mat")
    assert_holds(opened(tmp_path / "a.mat", time_axis="first"), truth)


def test_labels_of_the_dimensions_settle_the_axes(tmp_path):
    truth = noise(30, 200)
    writers.hdf5_with_attributes(truth, tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["data"].dims[0].label = "channel"
        file["data"].dims[1].label = "time"
    assert_holds(opened(tmp_path / "a.h5"), truth)


@pytest.mark.parametrize("write", [writers.npy, writers.npy_by_channel])
def test_files_with_more_channels_than_samples_show_their_time_axis_by_following_each_other(write, tmp_path):
    truth = noise(330, 900)
    assert_holds(opened(writers.series(truth, tmp_path, write, samples=100), **BARE), truth)


@pytest.mark.parametrize(("write", "name"), [(writers.npy, "%Y%m%d_%H%M%S.npy"), (writers.segy, "%H%M%S.sgy")])
@pytest.mark.filterwarnings("ignore:CREATING")
def test_starts_that_are_cut_to_the_second_neither_drop_samples_nor_hide_a_gap(write, name, tmp_path):
    truth = noise(12 * 128, 6)
    folder = writers.series(truth, tmp_path / "a", write, name, samples=128)
    assert_holds(opened(folder, **BARE), truth)
    sorted(folder.iterdir())[7].unlink()
    (hole,) = opened(folder, **BARE).holes
    assert hole.start_ns == truth.times_ns[7 * 128] and abs(hole.end_ns - truth.times_ns[8 * 128]) < SECOND


def test_short_gaps_and_steady_overlaps_are_not_taken_for_rounding(tmp_path):
    truth = noise(1300, 6)
    for first in range(0, 1200, 200):
        np.save(tmp_path / f"a_20240501_1200{first // 100:02}", truth.values[first : first + 150])
        np.save(tmp_path / f"b_20240501_1200{first // 100:02}", truth.values[first : first + 230])
    assert [stint.start_ns for stint in opened(f"{tmp_path}/a*", **BARE).epochs[0].stints] == list(
        truth.times_ns[:1200:200]
    )
    assert_holds(opened(f"{tmp_path}/b*", **BARE), truth.part(0, 1230))


def test_matlab_datenums_are_dates(tmp_path):
    truth = noise()
    datenum = 739373.5  # datenum(2024, 5, 1, 12, 0, 0)
    facts = {"data": truth.values, "dx": 4, "gl": 8}
    scipy.io.savemat(tmp_path / "start.mat", facts | {"t0": datenum, "fs": 100})
    assert_holds(opened(tmp_path / "start.mat"), truth)
    scipy.io.savemat(tmp_path / "vector.mat", facts | {"t": datenum + np.arange(600) / 100 / 86400})
    assert_holds(opened(tmp_path / "vector.mat"), truth)


def test_plain_hdf5_files_that_count_from_zero_take_their_start_from_attributes_or_names(tmp_path):
    def write(part, path):
        with h5py.File(path, "w") as file:
            file.update(data=part.values, time=np.arange(200) / 100, distance=part.distance_m)
            if len(path.stem) == 2:
                file.attrs["start_time"] = writers.stamp(part, "%Y-%m-%d %H:%M:%S")

    truth = noise()
    assert_holds(opened(writers.series(truth, tmp_path / "a", write, "%S.h5"), gauge_length=8), truth)
    assert_holds(opened(writers.series(truth, tmp_path / "b", write, "%Y%m%d%H%M%S.h5"), gauge_length=8), truth)


def test_float_seconds_since_1970_at_a_high_rate_are_one_stint(tmp_path):
    with h5py.File(tmp_path / "fast.h5", "w") as file:
        file.update(data=np.zeros((40_000, 6), "f4"), time=1740787200.125 + np.arange(40_000) / 20_000)
    (epoch,) = opened(tmp_path / "fast.h5", spacing=1).epochs
    assert (epoch.rate_hz, len(epoch.stints)) == (20_000, 1)
    assert abs(epoch.stints[0].start_ns - 1740787200_125_000_000) < 1000


@pytest.mark.parametrize("write", [writers.npy, writers.npy_by_channel, writers.matlab_5, writers.matlab_struct])
def test_narrow_parts_of_long_rows_are_read(write, tmp_path):
    truth = noise(*((30, 5000) if write in (writers.npy, writers.matlab_struct) else (5000, 30)))
    write(truth, tmp_path / "a.npy")
    axis = "second" if write in (writers.npy_by_channel, writers.matlab_struct) else "first"
    (epoch,) = opened(tmp_path / "a.npy", time_axis=axis, **BARE).epochs
    np.testing.assert_array_equal(epoch.read(7, 25, 11, 20), truth.values[7:25, 11:20])


def test_the_whole_part_of_a_cut_npy_file_is_read_and_the_rest_is_named(tmp_path):
    truth = noise()
    path = tmp_path / "20240501_120000.npy"
    writers.npy(truth, path)
    os.truncate(path, path.stat().st_size - 100 * 24 * 4 + 10)
    archive = opened(path, **BARE)
    np.testing.assert_array_equal(read_all(archive.epochs[0]), truth.values[:500])
    (hole,) = archive.holes
    assert hole[:2] == (START_NS + 5 * SECOND, START_NS + 6 * SECOND) and hole.unreadable and "truncated" in hole.reason

    writers.npy_by_channel(truth, path)
    os.truncate(path, path.stat().st_size - 700 * 2)
    (block,) = opened(path, **BARE).epochs[0].reader(0, 600).blocks(0, 600, 0, 24)
    np.testing.assert_array_equal(block.values[:, :22], truth.values[:, :22])
    assert [(hole.start_m, hole.end_m, hole.unreadable) for hole in block.holes] == [(88, 92, True)]


@pytest.mark.parametrize(("name", "write"), [("a.npz", np.savez_compressed), ("a.mat", scipy.io.savemat)])
def test_a_changed_byte_of_a_compressed_array_does_not_pass_for_data(name, write, tmp_path):
    values = np.random.default_rng(0).integers(-(2**15), 2**15, (30_000, 8), np.int16)  # so deflate only copies it
    path = tmp_path / name
    write(path, data=values) if name == "a.npz" else write(path, {"data": values}, do_compression=True)
    content = bytearray(path.read_bytes())
    content[200_000] ^= 1
    path.write_bytes(content)
    (block,) = opened(path, **BARE).epochs[0].reader(0, 100).blocks(0, 100, 0, 8)
    assert np.isnan(block.values).all() and "corrupt" in block.holes[0].reason


def bare_hdf5(truth, path):
    with h5py.File(path, "w") as file:
        file["data"] = truth.values.T


def bare_npz(truth, path):
    with open(path, "wb") as file:
        np.savez(file, fs=100, data=truth.values.T.copy(), dx=4)


@pytest.mark.parametrize("write", [bare_hdf5, writers.matlab_5, bare_npz])
def test_the_whole_part_of_other_cut_arrays_is_read(write, tmp_path):
    truth = noise()
    write(truth, tmp_path / "a.mat")
    os.truncate(tmp_path / "a.mat", 600 * 20 * 4)
    (epoch,) = opened(tmp_path / "a.mat", **BARE).epochs
    np.testing.assert_array_equal(read_all(epoch)[:, :18], truth.values[:, :18])
    assert np.isnan(read_all(epoch)[:, 20:]).all()
    assert all(hole.unreadable and "truncated" in hole.reason for hole in stores.holes_on_reading(epoch))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "unpickled")
    np.save(tmp_path / "a.npy", np.full((9, 90), trap))
    np.savez(tmp_path / "a.npz", data=np.full((9, 90), trap))
    for protocol, name in [(0, "a.dat"), (4, "a.raw")]:
        (tmp_path / name).write_bytes(pickle.dumps(["dascore.core Patch", trap], protocol))
    for name, cause in [("a.npy", "pickled"), ("a.npz", "of object"), ("a.dat", "pickle"), ("a.raw", "pickle")]:
        with pytest.raises(CablescaleError, match=cause):
            opened(tmp_path / name, **BARE)
    for write in (writers.hdf5_with_coordinates, writers.hdf5_in_groups):
        write(noise(), tmp_path / "a.h5")
        with h5py.File(tmp_path / "a.h5", "a") as file:  # PyTables loads such attributes
            file.attrs["comment"] = np.bytes_(pickle.dumps(trap, 0))
        assert_holds(opened(tmp_path / "a.h5"), noise())
    assert not trap.path.exists()


def test_other_arrays_beside_the_data_are_passed_over_and_named(tmp_path):
    truth = noise()
    np.save(writers.series(truth, tmp_path / "a") / "positions.npy", np.ones((24, 3)))
    archive = opened(tmp_path / "a", **BARE)
    assert_holds(archive, truth)
    assert "positions.npy" in notes(archive)
    np.save(stores.folder(truth, tmp_path / "b", stores.netcdf4, suffix=".nc") / "result.npy", np.ones((50, 60)))
    writers.traces(truth)[:1].write(str(tmp_path / "b/geophone.mseed"))
    archive = opened(tmp_path / "b")
    assert_holds(archive, truth)
    assert "geophone.mseed, result.npy" in notes(archive)


def test_ingest_keeps_the_times_of_rounded_names_when_it_appends(tmp_path):
    truth = noise(10 * 128, 6)
    for stop in (6 * 128, 10 * 128):
        writers.series(truth.part(0, stop), tmp_path / "source", samples=128)
        ingest(tmp_path / "source", tmp_path / "store", ReadOptions(**BARE))
    assert_holds(opened(tmp_path / "store"), truth)


def test_files_on_one_relative_clock_are_put_in_order_by_it(tmp_path):
    values = np.random.default_rng(0).standard_normal((600, 24), np.float32)
    for name, first in (("b", 0), ("a", 200), ("c", 400)):
        with h5py.File(tmp_path / f"{name}.h5", "w") as file:
            file["data"] = values[first : first + 200]
            file["time"] = np.arange(first, first + 200) / 100
            file["distance"] = 10.0 * np.arange(24)
    archive = opened(tmp_path)
    assert archive.start_ns == 0 and any("count from 1970" in note for note in archive.assumptions)
    np.testing.assert_array_equal(archive.epochs[0].read(0, 600), values)


@pytest.mark.parametrize("spare_axis", [0, 1, 2])
@pytest.mark.parametrize("order", ["C", "F"])
def test_an_axis_of_length_one_is_ignored(spare_axis, order, tmp_path):
    truth = noise()
    values = np.expand_dims(truth.values, spare_axis).copy(order)
    np.save(tmp_path / "a.npy", values)
    scipy.io.savemat(tmp_path / "a.mat", {"data": values})
    for name in ("a.npy", "a.mat"):
        np.testing.assert_array_equal(read_all(opened(tmp_path / name, **BARE).epochs[0]), truth.values)


@pytest.mark.parametrize(("shape", "remedy"), [((3, 200, 24), "Select one index"), ((600, 3), "--variable data")])
def test_an_array_of_another_shape_is_refused_with_a_remedy(shape, remedy, tmp_path):
    np.save(tmp_path / "a.npy", np.ones(shape))
    with pytest.raises(CablescaleError, match=remedy):
        opened(tmp_path / "a.npy", **BARE)


@pytest.mark.parametrize(("name", "text"), [("a.h5", "S"), ("a.h5", "O"), ("a.npz", "U"), ("a.zarr", "O")])
def test_stamps_that_are_text_keep_their_gaps(name, text, tmp_path):
    truth = noise()
    times_ns = truth.times_ns + 3 * SECOND * (np.arange(600) >= 200)
    local = np.datetime_as_string((times_ns + 7200 * SECOND).view("M8[ns]"), "ms")
    stamps = np.char.add(local, "+02:00").astype(text)
    path = tmp_path / name
    if name == "a.h5":
        with h5py.File(path, "w") as file:
            file["data"] = truth.values
            file["time"] = stamps
    elif name == "a.npz":
        np.savez(path, data=truth.values, time=stamps)
    else:
        stores.dataset(truth).assign_coords(time=stamps).to_zarr(path, zarr_format=2)
    (epoch,) = opened(path, **BARE).epochs
    np.testing.assert_array_equal(stores.all_times(epoch), times_ns)


def test_stamps_in_other_words_are_said_not_to_be_used(tmp_path):
    np.savez(tmp_path / "a.npz", data=noise().values, time=np.full(600, "03/04/24 1:00 pm"))
    assert "not ISO 8601" in notes(opened(tmp_path / "a.npz", **BARE))
