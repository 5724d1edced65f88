import os
import pickle
import zipfile

import numpy as np
import pytest
import zarr

from cablescale.archive.formats.zarr.zipped import is_zipped_zarr
from cablescale.archive.ingest.copying import ingest
from cablescale.core.files.storage import Location
from cablescale.errors import CablescaleError
from tests.archive import stores
from tests.archive.stores import assert_holds, assert_lost, holes_on_reading, noise, opened, read_all, zipped


@pytest.mark.parametrize("write", [stores.xarray_v2, stores.sharded])
@pytest.mark.parametrize(("folder", "method"), [("", zipfile.ZIP_STORED), ("may/cable.zarr/", zipfile.ZIP_DEFLATED)])
def test_a_zipped_store_is_read_where_it_lies(write, folder, method, tmp_path):
    truth = noise()
    archive = opened(zipped(write(truth, tmp_path / "store"), tmp_path / "a.zip", folder, method))
    assert_holds(archive, truth)
    np.testing.assert_array_equal(read_all(pickle.loads(pickle.dumps(archive.epochs[0]))), truth.values)


@pytest.mark.filterwarnings("ignore")
def test_of_names_that_zarr_wrote_twice_the_later_counts(tmp_path):
    truth = noise()
    with zarr.storage.ZipStore(tmp_path / "a.zip", mode="w") as store:
        stores.dataset(truth.part(0, 300)).to_zarr(store)
        stores.dataset(truth.part(300, 600)).to_zarr(store, append_dim="time")
    assert_holds(opened(tmp_path / "a.zip"), truth)


def test_the_fingerprint_follows_the_chunks_and_not_the_zip_file(tmp_path):
    store = stores.xarray_v3(noise(), tmp_path / "store")

    def fingerprints(method):
        (epoch,) = opened(zipped(store, tmp_path / "a.zip", method=method)).epochs
        return epoch.fingerprint(0, 256), epoch.fingerprint(256, 512)

    before = fingerprints(zipfile.ZIP_STORED)
    zarr.open_array(store / "strain")[300, 3] = 999
    assert [a == b for a, b in zip(before, fingerprints(zipfile.ZIP_DEFLATED), strict=True)] == [True, False]


def test_damage_to_a_zip_file_is_named_and_its_absence_is_no_gap(tmp_path):
    truth = noise()
    store = stores.xarray_v3(truth, tmp_path / "store")
    path = zipped(store, tmp_path / "a.zip")
    chunk = (store / "strain/c/1/0").read_bytes()
    path.write_bytes(path.read_bytes().replace(chunk, chunk[:-9] + bytes(9)))
    (epoch,) = opened(path).epochs
    assert_lost(epoch, truth, np.s_[256:512, :16])
    assert [hole.unreadable for hole in holes_on_reading(epoch)] == [True]
    path.rename(tmp_path / "a.zarr.zip")
    with pytest.raises(CablescaleError, match="same path"):
        read_all(epoch)
    os.truncate(tmp_path / "a.zarr.zip", 9000)
    with pytest.raises(CablescaleError, match="truncated"):
        opened(tmp_path / "a.zarr.zip")


def test_other_zip_files_are_not_taken_for_a_store(tmp_path):
    np.savez(tmp_path / "a.npz", strain=np.zeros(3))
    assert not is_zipped_zarr(Location.of(tmp_path / "a.npz"))
    for name in ("north", "south"):
        stores.xarray_v3(noise(10, 2), tmp_path / "two" / name)
    with pytest.raises(CablescaleError, match="2 Zarr stores"):
        opened(zipped(tmp_path / "two", tmp_path / "two.zip"))


def test_a_store_in_a_folder_of_a_zip_file_is_ingested_once(tmp_path):
    truth = noise()
    stores.xarray_v2(truth, tmp_path / "a.zarr")
    zipped(tmp_path / "a.zarr", tmp_path / "a.zip", "das.zarr/")
    assert ingest(tmp_path / "a.zip", tmp_path / "out").files == 1
    assert ingest(tmp_path / "a.zip", tmp_path / "out").files == 0
    assert_holds(opened(tmp_path / "out"), truth)
