import re
import shutil
import warnings

import h5py
import numpy as np
import pytest
import zarr

from cablescale.errors import CablescaleError
from tests.archive import stores
from tests.archive.stores import (
    START_NS,
    assert_holds,
    assert_lost,
    dataset,
    holes_on_reading,
    noise,
    opened,
    read_all,
    to_zarr,
)

SECOND = 10**9


@pytest.mark.parametrize("dtype", ["int32", "float32"])
def test_in_a_store_allocated_ahead_absent_chunks_are_gaps_and_zeros_are_data(dtype, tmp_path):
    truth = noise()
    store = stores.dasstore(truth, tmp_path, dtype, allocated=2000)
    for chunk in store.glob("RawData/*.1"):
        chunk.unlink()
    archive = opened(store)
    assert archive.epochs[0].stints == [(START_NS, 0, 200), (START_NS + 4 * SECOND, 200, 200)]
    seconds = [((hole.start_ns - START_NS) / SECOND, (hole.end_ns - START_NS) / SECOND) for hole in archive.holes]
    assert seconds == [(2, 4), (6, 20)]
    assert not any(hole.unreadable for hole in archive.holes)
    np.testing.assert_array_equal(read_all(archive.epochs[0]), truth.values[np.r_[0:200, 400:600]])


def test_one_absent_chunk_is_a_hole_in_its_channels_alone(tmp_path):
    truth = noise()
    (stores.dasstore(truth, tmp_path) / "RawData/1.2").unlink()
    (epoch,) = opened(tmp_path).epochs
    assert holes_on_reading(epoch) == [(START_NS + 4 * SECOND, START_NS + 6 * SECOND, 40, 76, "not written", False)]
    assert_lost(epoch, truth, np.s_[400:, 10:20])


def test_an_absent_chunk_inside_a_shard_is_a_hole(tmp_path):
    truth = noise()
    truth.values[128:256, 8:16] = np.nan  # Zarr leaves out a chunk that holds only the fill value.
    (hole,) = holes_on_reading(opened(stores.sharded(truth, tmp_path)).epochs[0])
    assert hole == (START_NS + 1_280_000_000, START_NS + 2_560_000_000, 32, 60, "not written", False)


@pytest.mark.parametrize("keep", [0, 10, -9])
@pytest.mark.parametrize(
    ("write", "key", "lost"),
    [
        (stores.xarray_v2, "1.1", np.s_[250:500, 10:20]),
        (stores.xarray_v3, "c/1/0", np.s_[256:512, :16]),
        (stores.descending, "c/1/0", np.s_[250:500, 14:]),
        (stores.sharded, "c/0/1", np.s_[:512, 16:]),
    ],
)
def test_a_truncated_chunk_is_named_and_the_rest_is_read(write, key, lost, keep, tmp_path):
    truth = noise()
    chunk = write(truth, tmp_path) / "strain" / key
    chunk.write_bytes(chunk.read_bytes()[:keep])
    (epoch,) = opened(tmp_path).epochs
    holes = holes_on_reading(epoch)
    assert holes and all(hole.unreadable and key in hole.reason for hole in holes)
    assert (holes[0].start_m, holes[0].end_m) == tuple(truth.distance_m[lost[1]][[0, -1]])
    assert_lost(epoch, truth, lost)


def test_a_chunk_of_the_wrong_size_does_not_pass_for_data(tmp_path):
    small = to_zarr(dataset(noise()), tmp_path / "small", chunks=(100, 16))
    shutil.copy(small / "strain/c/0/0", stores.xarray_v3(noise(), tmp_path / "store") / "strain/c/1/0")
    assert_lost(opened(tmp_path / "store").epochs[0], noise(), np.s_[256:512, :16])


def test_a_corrupt_chunk_of_netcdf_loses_only_itself(tmp_path):
    truth = noise()
    path = stores.netcdf4(truth, tmp_path / "a.nc")
    with h5py.File(path, "r+") as file:
        file["strain"].id.write_direct_chunk((200, 8), b"not deflated")
    (epoch,) = opened(path).epochs
    assert all(hole.unreadable and "a.nc" in hole.reason for hole in holes_on_reading(epoch))
    assert_lost(epoch, truth, np.s_[200:300, 8:16])


def test_a_corrupt_chunk_of_the_time_coordinate_loses_only_its_samples(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        dataset(noise()).to_zarr(tmp_path, encoding={"time": {"chunks": (100,)}})
    (tmp_path / "time/c/2").write_bytes(b"garbage")
    archive = opened(tmp_path)
    assert archive.epochs[0].samples == 500
    assert [(*hole[:2], hole.unreadable) for hole in archive.holes] == [
        (START_NS + 2 * SECOND, START_NS + 3 * SECOND, True)
    ]


@pytest.mark.parametrize("keep", [0, 3000])
@pytest.mark.parametrize("write", [stores.prodml, stores.netcdf4])
def test_a_truncated_file_in_the_middle_is_named_and_the_rest_is_read(write, keep, tmp_path):
    truth = noise()
    damaged = stores.folder(truth, tmp_path, write) / "00000200.h5"
    damaged.write_bytes(damaged.read_bytes()[:keep])
    (tmp_path / "notes.txt").write_text("The interrogator was restarted.")
    archive = opened(tmp_path)
    (hole,) = archive.holes
    assert hole[:2] == (START_NS + 2 * SECOND, START_NS + 4 * SECOND)
    assert hole.unreadable and "00000200.h5 is truncated" in hole.reason
    assert any("notes.txt" in note for note in archive.assumptions)
    np.testing.assert_array_equal(read_all(archive.epochs[0]), truth.values[np.r_[0:200, 400:600]])
    with pytest.raises(CablescaleError, match="truncated"):
        opened(damaged)


def test_a_file_that_goes_bad_after_opening_is_a_hole(tmp_path):
    truth = noise()
    (epoch,) = opened(stores.folder(truth, tmp_path)).epochs
    (tmp_path / "00000200.h5").unlink()
    assert [hole.unreadable for hole in holes_on_reading(epoch)] == [True]
    assert_lost(epoch, truth, np.s_[200:400])


def test_a_store_that_a_worker_cannot_see_is_not_taken_for_a_gap(tmp_path):
    (epoch,) = opened(stores.xarray_v3(noise(), tmp_path / "store")).epochs
    shutil.rmtree(tmp_path / "store")
    with pytest.raises(CablescaleError, match="same path"):
        read_all(epoch)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("encoding", [{}, {"_FillValue": -9999.0}, {"dtype": "int16", "_FillValue": -32768}])
def test_missing_values_are_nan_and_zeros_stay_zeros(version, encoding, tmp_path):
    truth = noise()
    truth.values[100:200], truth.values[300:400], truth.values[:, 5] = np.nan, 0, np.nan
    assert_holds(opened(to_zarr(dataset(truth), tmp_path, version, **encoding)), truth)


def test_stale_consolidated_metadata_hides_no_data(tmp_path):
    truth = noise()
    group = zarr.open_group(stores.xarray_v2(truth.part(0, 300), tmp_path), use_consolidated=False)
    group["strain"].append(truth.values[300:])
    group["time"].append(np.arange(300, 600) * 10)
    assert_holds(opened(tmp_path), truth)


@pytest.mark.parametrize("version", [2, 3])
def test_the_consolidated_metadata_of_a_subgroup_hides_none_either(version, tmp_path):
    truth = noise()
    with warnings.catch_warnings(action="ignore"):
        dataset(truth.part(0, 300)).to_zarr(tmp_path, group="site/das", zarr_format=version)
        zarr.consolidate_metadata(tmp_path, path="site")
    zarr.open_array(tmp_path / "site/das/strain").append(truth.values[300:])
    zarr.open_array(tmp_path / "site/das/time").append(np.arange(300, 600) * 10)
    assert_holds(opened(tmp_path), truth)


def test_an_empty_mount_point_is_not_taken_for_a_gap(tmp_path):
    (epoch,) = opened(stores.xarray_v3(noise(), tmp_path / "store")).epochs
    shutil.rmtree(tmp_path / "store/strain")
    (tmp_path / "store/strain").mkdir()
    with pytest.raises(CablescaleError, match="same path"):
        read_all(epoch)


@pytest.mark.parametrize(("key", "lost"), [("c/1/0", np.s_[256:512, :16]), ("c/1", np.s_[256:512])])
def test_chunks_behind_a_link_that_leads_nowhere_are_unreadable(key, lost, tmp_path):
    truth = noise()
    link = stores.xarray_v3(truth, tmp_path / "store") / "strain" / key
    link.rename(tmp_path / "fetched")
    link.symlink_to(tmp_path / "unmounted")
    (epoch,) = opened(tmp_path / "store").epochs
    holes = holes_on_reading(epoch)
    assert holes and all(hole.unreadable and "unmounted" in hole.reason for hole in holes)
    assert_lost(epoch, truth, lost)
    (tmp_path / "fetched").rename(tmp_path / "unmounted")
    assert_holds(opened(tmp_path / "store"), truth)


@pytest.mark.parametrize(("write", "document"), [(stores.xarray_v2, ".zarray"), (stores.xarray_v3, "zarr.json")])
def test_a_codec_that_is_not_installed_is_named(write, document, tmp_path):
    path = write(noise(), tmp_path) / "strain" / document
    path.write_text(re.sub('"(blosc|zstd)"', '"imagecodecs_jpegxl"', path.read_text()))
    with pytest.raises(CablescaleError, match="codec imagecodecs_jpegxl, which is not installed"):
        opened(tmp_path)


def test_stray_files_in_a_store_raise_no_warning(tmp_path, recwarn):
    truth = noise()
    (stores.xarray_v3(truth, tmp_path) / "notes.txt").write_text("Calibrated in May.")
    (tmp_path / "plots").mkdir()
    assert_holds(opened(tmp_path), truth)
    assert not recwarn


@pytest.mark.parametrize("write", [stores.xarray_v2, stores.sharded])
def test_a_fingerprint_follows_the_data_and_not_what_is_appended(write, tmp_path):
    truth = noise(1500)
    write(truth.part(0, 700), tmp_path)

    def fingerprints():
        return [opened(tmp_path).epochs[0].fingerprint(*ends) for ends in [(0, 100), (0, 700), (600, 700)]]

    before = fingerprints()
    with warnings.catch_warnings(action="ignore"):
        dataset(truth.part(700, 1500)).to_zarr(tmp_path, append_dim="time")
    assert fingerprints() == before
    zarr.open_array(tmp_path / "strain")[650, 20] = 999
    after = fingerprints()
    assert [a == b for a, b in zip(before, after, strict=True)] == [True, False, False]
    zarr.open_array(tmp_path / "strain")[150, 3] = 999
    assert [a == b for a, b in zip(after, fingerprints(), strict=True)] == [True, False, True]


def test_fingerprints_of_files_and_arrays_follow_their_data(tmp_path):
    truth = noise()
    before = opened(stores.folder(truth.part(0, 400), tmp_path)).epochs[0].fingerprint(0, 400)
    stores.prodml(truth.part(400, 600), tmp_path / "later.h5")
    assert opened(tmp_path).epochs[0].fingerprint(0, 400) == before
    stores.prodml(noise(200, seed=1), tmp_path / "00000000.h5")
    assert opened(tmp_path).epochs[0].fingerprint(0, 400) != before
    one, same, other = (opened(dataset(noise(seed=seed))).epochs[0].fingerprint(0, 400) for seed in (0, 0, 1))
    assert one == same != other
