# ruff: noqa: F811
import json
import os

import h5py
import numpy as np
import pytest
import xarray as xr

from cablescale.archive.formats.labelled.netcdf import open_file
from cablescale.archive.ingest.copying import ingest
from cablescale.archive.summary import describe
from cablescale.core.files import storage
from cablescale.core.files.redaction import redact
from cablescale.errors import CablescaleError
from cablescale.sources.ais.files import find_files
from tests.archive import stores
from tests.archive.collector import collects
from tests.archive.stores import assert_holds, noise, opened, read_all
from tests.s3 import KEY, SECRET, s3, s3_server  # noqa: F401

pytestmark = pytest.mark.slow

# Neither botocore nor s3fs retries this status, so the retries that are seen are cablescale's own.
TIMEOUT = "408 Request Timeout"


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(storage, "RETRY_WAITS_S", (0,) * len(storage.RETRY_WAITS_S))


@pytest.mark.parametrize("write", [stores.sharded, stores.dasstore, stores.netcdf4])
def test_stores_are_read_from_s3(write, s3, tmp_path):
    truth = noise()
    assert_holds(opened(s3.upload(write(truth, tmp_path / "a"), "cable")), truth)


def test_a_zipped_store_and_a_truncated_file_are_read_from_s3(s3, tmp_path):
    truth = noise(200, 8)
    store = stores.xarray_v3(truth, tmp_path / "store")
    assert_holds(opened(s3.upload(stores.zipped(store, tmp_path / "a.zip"), "a.zip")), truth)
    with h5py.File(tmp_path / "a.nc", "w") as file:
        scales = stores.hdf5_scales(truth, file)
        stores.attach(file.create_dataset("strain", truth.values.shape, "f4"), truth, scales)
        file["strain"][...] = truth.values
        size = file["strain"].id.get_offset() + truth.values[:150].nbytes
    os.truncate(tmp_path / "a.nc", size)
    stores.assert_lost(opened(s3.upload(tmp_path / "a.nc", "a.nc")).epochs[0], truth, np.s_[150:])


def test_transient_errors_are_retried_and_lasting_ones_are_named(s3, tmp_path):
    truth = noise()
    url = s3.upload(stores.xarray_v3(truth, tmp_path / "a"), "cable")
    s3.faults.update({path: [TIMEOUT] * 2 for path in ("strain/c/1/0", "time/c/0", "strain/zarr.json")})
    archive = opened(url)
    assert_holds(archive, truth)
    assert not any(s3.faults.values())
    s3.faults["strain/c/1/0"] = [TIMEOUT] * 99
    s3.files.rm(f"{url}/strain/c/0/1")
    holes = [hole for block in archive.epochs[0].reader(0, 600).blocks(0, 600, 0, 24) for hole in block.holes]
    assert [hole.unreadable for hole in holes] == [False, True]
    assert "strain/c/1/0" in holes[1].reason


def test_an_outage_ends_the_read(s3, tmp_path):
    (epoch,) = opened(s3.upload(stores.dasstore(noise(), tmp_path / "a"), "cable")).epochs
    s3.faults[""] = [TIMEOUT] * 999
    with pytest.raises(CablescaleError, match="Check the connection"):
        read_all(epoch)


@pytest.mark.parametrize("write", [stores.xarray_v3, stores.netcdf4])
def test_a_bucket_that_a_worker_cannot_see_is_not_taken_for_a_gap(write, s3, tmp_path):
    (epoch,) = opened(s3.upload(write(noise(200, 8), tmp_path / "a"), "cable")).epochs
    s3.files.rm(s3.url, recursive=True)
    if write is stores.netcdf4:
        assert [hole.unreadable for hole in stores.holes_on_reading(epoch)] == [True]
    else:
        with pytest.raises(CablescaleError, match="same endpoint"):
            read_all(epoch)


@pytest.mark.parametrize("find", [opened, find_files])
@pytest.mark.parametrize(("path", "otherwise"), [("may/*.h5", "matches no files"), ("may/a.h5", "a.h5 does not exist")])
def test_a_missing_bucket_is_named(find, path, otherwise, s3):
    bucket = s3.url.removeprefix("s3://")
    with pytest.raises(CablescaleError, match=f"the bucket {bucket}-absent does not exist.*AWS_ENDPOINT_URL"):
        find(f"{s3.url}-absent/{path}")
    with pytest.raises(CablescaleError, match=otherwise):
        find(f"{s3.url}/{path}")


def test_folder_markers_are_not_files(s3, tmp_path):
    truth = noise(100, 8)
    s3.upload(stores.netcdf4(truth, tmp_path / "a.nc"), "north/may/a.nc")
    for key in ("north/", "north/may", "north/may/", "north/may_$folder$", "north/empty/"):
        s3.files.call_s3("put_object", Bucket=s3.url.removeprefix("s3://"), Key=key, Body=b"")
    archive = opened(f"{s3.url}/north")
    assert_holds(archive, truth)
    assert not any("Passed over" in note for note in archive.assumptions)


def test_credentials_in_a_url_are_used_and_never_shown(s3, tmp_path, monkeypatch):
    url = s3.upload(stores.xarray_v3(noise(), tmp_path / "a"), "cable").replace("s3://", f"s3://{KEY}:{SECRET}@")
    s3.files.pipe(f"{s3.url}/cable/strain/c/0/0", b"garbage")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    archive = opened(url)
    reader = archive.epochs[0].reader(0, 600)
    with pytest.raises(CablescaleError, match="does not exist") as error:
        opened(f"{url}-missing")
    shown = [json.dumps(describe(archive)), repr(reader), next(reader.blocks(0, 9, 0, 9)).holes[0].reason, error.value]
    assert f"{s3.url}/cable" in shown[0]
    assert not any(secret in str(text) for text in shown for secret in (KEY, SECRET))


def test_ingest_writes_and_appends_on_s3(s3, tmp_path):
    truth = noise()
    for stop in (400, 600):
        ingest(stores.folder(truth.part(0, stop), tmp_path), f"{s3.url}/out")
    assert_holds(opened(f"{s3.url}/out"), truth)
    s3.files.get(f"{s3.url}/out", str(tmp_path / "copy"), recursive=True)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "copy").strain, truth.values)


def test_with_no_credentials_a_public_bucket_is_read_and_a_private_one_is_explained(s3, tmp_path, monkeypatch):
    truth = noise(100, 8)
    for name in ("public", "private"):
        s3.upload(stores.xarray_v3(truth, tmp_path / name), name)
    s3.files.chmod(f"{s3.url}/public", "public-read", recursive=True)
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    type(s3.files).clear_instance_cache()
    assert_holds(opened(f"{s3.url}/public"), truth)
    with pytest.raises(CablescaleError, match="credentials"):
        opened(f"{s3.url}/private")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("s3://key:se/cr+et@bucket/a", "s3://bucket/a"),
        ("GET 'https://token@host:8443/a?X-Amz-Signature=f00&b=1' failed", "GET 'https://host:8443/a' failed"),
        ("https://host:8443/a@b/c", "https://host:8443/a@b/c"),
        ("s3://bucket/day?.zarr and /data/a@b?x=1", "s3://bucket/day?.zarr and /data/a@b?x=1"),
        (f"the key {SECRET} is wrong", "the key *** is wrong"),
    ],
)
def test_redaction(text, expected, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    assert redact(text) == expected


def test_the_collector_rests_while_h5py_reads_from_s3(s3, tmp_path):
    """A collection on the network thread would wait for h5py's lock, and h5py for that thread."""
    place = storage.Location.of(s3.upload(stores.netcdf4(noise(), tmp_path / "a"), "cable"))
    with open_file(place):
        with open_file(place):
            assert not collects()
        assert not collects()
    assert collects()
