"""HDF5 and NetCDF files that are compressed through plugins, held by a writer, or cut short."""

import os
import pickle
import struct
import subprocess
import sys
from contextlib import contextmanager

import h5netcdf
import h5py
import hdf5plugin
import numpy as np
import pytest

from cablescale.archive.formats.hdf5.salvage import lookup3
from cablescale.errors import CablescaleError
from tests.archive import stores
from tests.archive.stores import assert_holds, assert_lost, dataset, holes_on_reading, noise, opened, read_all

WRITER = """
import sys, h5py
file = h5py.File(sys.argv[1], "a", libver="latest")
if sys.argv[2] == "swmr":
    file.swmr_mode = True
print(flush=True)
sys.stdin.read()
"""


def write(truth, path, libver=None, transposed=False, **storage):
    """The coordinates come before the data, so that they outlive a cut."""
    with h5py.File(path, "w", libver=libver) as file:
        scales = stores.hdf5_scales(truth, file)
        values = truth.values.T if transposed else truth.values
        data = file.create_dataset("strain", values.shape, values.dtype, **storage)
        stores.attach(data, truth, scales[::-1] if transposed else scales)
        if "allow_unknown_filter" not in storage:
            data[...] = values
    return path


@contextmanager
def writer(path, mode):
    command = [sys.executable, "-c", WRITER, str(path), mode]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield process
        process.kill()


def cut(path, size):
    os.truncate(path, size)
    return path


def test_a_worker_that_never_opened_the_archive_has_the_plugins(tmp_path):
    truth = noise()
    (epoch,) = opened(write(truth, tmp_path / "a.nc", chunks=(100, 8), **hdf5plugin.Bitshuffle(cname="zstd"))).epochs
    script = "import sys, pickle; print(abs(next(pickle.load(sys.stdin.buffer).blocks(0, 99, 0, 24)).values).sum())"
    said = subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(epoch.reader(0, 600)))
    assert float(said) == np.abs(truth.values[:99]).sum()


def test_a_filter_that_is_not_installed_is_named(tmp_path):
    path = write(noise(), tmp_path / "a.nc", chunks=(600, 24), compression=40001, allow_unknown_filter=True)
    with h5py.File(path, "a") as file:
        file["strain"].id.write_direct_chunk((0, 0), b"squeezed")
    with pytest.raises(CablescaleError, match=r"HDF5 filter 40001.*HDF5_PLUGIN_PATH") as error:
        opened(path)
    assert "corrupt" not in str(error.value)


def test_a_writer_that_locks_the_file_is_named_and_one_that_died_is_no_obstacle(tmp_path):
    truth = noise()
    path = write(truth, tmp_path / "a.nc", "latest")
    with writer(path, "plain") as process, pytest.raises(CablescaleError, match=f"writing in .*process {process.pid}"):
        opened(path)
    with pytest.raises(OSError, match="already open"):
        h5py.File(path)
    before = path.read_bytes()
    assert_holds(opened(path), truth)
    assert path.read_bytes() == before


def test_a_file_is_read_while_it_is_written_in_swmr_mode(tmp_path):
    truth = noise()
    path = write(truth, tmp_path / "a.nc", "latest", chunks=(100, 24), maxshape=(None, 24))
    with writer(path, "swmr"):
        assert_holds(opened(path), truth)


def test_a_file_system_without_locks_is_no_obstacle(tmp_path, monkeypatch):
    truth = noise()
    path = write(truth, tmp_path / "a.nc")
    real = h5py.File.__init__

    def no_locks(self, name, *arguments, **options):
        if isinstance(name, str) and options.get("locking") is not False:
            raise OSError(37, "Unable to open file (unable to lock file, errno = 37, No locks available)")
        real(self, name, *arguments, **options)

    monkeypatch.setattr(h5py.File, "__init__", no_locks)
    assert_holds(opened(path), truth)


def test_the_checksum_is_that_of_its_author_and_of_hdf5(tmp_path):
    assert lookup3(b"Four score and seven years ago") == 0x17770551
    superblock = write(noise(), tmp_path / "a.nc", "latest").read_bytes()[:48]
    assert struct.pack("<I", lookup3(superblock[:44])) == superblock[44:]


@pytest.mark.parametrize("libver", [None, "latest"])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_whole_rows_of_a_truncated_array_are_read(libver, transposed, tmp_path):
    truth = noise()
    path = write(truth, tmp_path / "a.nc", libver, transposed)
    with h5py.File(path) as file:
        size = file["strain"].id.get_offset() + 10 * file["strain"][0].nbytes + 5
    (epoch,) = opened(cut(path, size + 600 * (not transposed))).epochs
    assert_lost(epoch, truth, np.s_[:, 10:] if transposed else np.s_[16:])
    assert all(hole.unreadable and "a.nc is truncated" in hole.reason for hole in holes_on_reading(epoch))


@pytest.mark.parametrize("libver", [None, "latest"])
@pytest.mark.parametrize("compression", [None, "gzip"])
def test_the_whole_chunks_of_a_truncated_array_are_read(libver, compression, tmp_path):
    truth = noise()
    path = write(truth, tmp_path / "a.nc", libver, chunks=(100, 24), compression=compression)
    with h5py.File(path) as file:
        size = file["strain"].id.get_chunk_info_by_coord((400, 0)).byte_offset + 700
    (epoch,) = opened(cut(path, size)).epochs
    assert_lost(epoch, truth, np.s_[400:])
    assert all(hole.unreadable and "a.nc is truncated" in hole.reason for hole in holes_on_reading(epoch))


def appended(truth, path):
    """As a recorder writes: a block of stamps, then its samples."""
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"time": None, "distance": 24}
        file.create_variable("distance", ("distance",), data=truth.distance_m).attrs["units"] = "m"
        time = file.create_variable("time", ("time",), "i8", chunks=(100,))
        time.attrs["units"] = "nanoseconds since 1970-01-01"
        data = file.create_variable("strain", ("time", "distance"), "f4", chunks=(100, 24))
        data.attrs["gauge_length"] = truth.gauge_m
        for first in range(0, len(truth.values), 100):
            file.resize_dimension("time", first + 100)
            time[first:] = truth.times_ns[first : first + 100]
            data[first:] = truth.values[first : first + 100]
    return path


def test_a_truncated_file_keeps_the_samples_whose_stamps_are_left(tmp_path):
    truth = noise()
    path = appended(truth, tmp_path / "a.nc")
    with h5py.File(path) as file:
        size = file["strain"].id.get_chunk_info_by_coord((300, 0)).byte_offset + 700
    archive = opened(cut(path, size))
    (epoch,) = archive.epochs
    np.testing.assert_array_equal(read_all(epoch)[:300], truth.values[:300])
    assert np.isnan(read_all(epoch)[300:]).all()
    holes = sorted([*archive.holes, *holes_on_reading(epoch)])
    assert holes[0].unreadable and (holes[0].start_ns, holes[-1].end_ns) == (
        truth.times_ns[300],
        truth.start_ns + 6 * 10**9,
    )


def test_a_coordinate_that_lags_behind_its_data_still_gives_the_times(tmp_path):
    truth = noise()
    path = appended(truth, tmp_path / "a.nc")
    with h5py.File(path, "a") as file:
        file["time"].resize((500,))
    archive = opened(path)
    assert archive.epochs[0].stints == [(truth.start_ns, 0, 500)]
    assert "100 samples" in archive.holes[0].reason


def test_a_truncated_file_that_has_lost_its_coordinates_says_so(tmp_path):
    path = stores.netcdf4(noise(), tmp_path / "a.nc")
    with pytest.raises(CablescaleError, match=r"is truncated: it holds 20,000 of .* (time|distance) was in the part"):
        opened(cut(path, 20_000))


def test_options_stand_in_for_the_coordinates_that_a_truncated_file_has_lost(tmp_path):
    truth = noise()
    path = stores.netcdf4(truth, tmp_path / "a.nc")
    with h5py.File(path) as file:
        size = file["strain"].id.get_chunk_info_by_coord((400, 0)).byte_offset
    (epoch,) = opened(cut(path, size), rate=100, start=str(stores.START), spacing=4).epochs
    assert_lost(epoch, truth, np.s_[400:])


@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize("channels", [23, 24])
def test_the_whole_records_of_truncated_classic_netcdf_are_read(dtype, channels, tmp_path):
    truth = noise(channels=channels)
    path = tmp_path / "a.nc"
    data = dataset(truth)
    data.assign(strain=data.strain.astype(dtype)).to_netcdf(path, engine="scipy", unlimited_dims=["time"])
    assert_holds(opened(path), truth)
    record_bytes = 4 + -(-channels * np.dtype(dtype).itemsize // 4) * 4
    archive = opened(cut(path, path.stat().st_size - 200 * record_bytes + 7))
    np.testing.assert_array_equal(read_all(archive.epochs[0])[:400], truth.values[:400])
    holes = sorted([*archive.holes, *holes_on_reading(archive.epochs[0])])
    assert (holes[0].start_ns, holes[-1].end_ns) == (truth.times_ns[400], truth.start_ns + 6 * 10**9)
    assert all(hole.unreadable and "a.nc is truncated" in hole.reason for hole in holes)


@pytest.mark.parametrize("stated", [0, 250, -1])
def test_records_that_the_header_of_classic_netcdf_does_not_count_yet_are_read(stated, tmp_path):
    truth = noise()
    dataset(truth).to_netcdf(tmp_path / "a.nc", engine="scipy", unlimited_dims=["time"])
    with open(tmp_path / "a.nc", "r+b") as file:
        file.seek(4)
        file.write(struct.pack(">i", stated))
    assert_holds(opened(tmp_path / "a.nc"), truth)
