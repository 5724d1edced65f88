"""The archive and the output folder on a local S3 server."""

import json
import os
import socket
import subprocess
import sys

import fsspec
import pandas as pd
import pytest
import xarray as xr

import cablescale
from cablescale import CablescaleError
from cablescale.core import lock
from cablescale.pipeline.checkpoint.folder import OUTPUTS, Folder
from tests.pipeline.processes import CABLESCALE
from tests.pipeline.recordings import assert_events_are
from tests.s3 import s3, s3_server  # noqa: F401

pytestmark = pytest.mark.slow


@pytest.fixture
def bucket(s3):  # noqa: F811
    return s3.url


def files():
    return fsspec.filesystem("s3", use_listings_cache=False)


def test_from_s3_to_s3_with_no_trace_of_the_credentials(bucket, small_store, small_bursts):
    files().put(str(small_store), f"{bucket}/north.zarr", recursive=True)
    signed = bucket.replace("://", "://KEYINTHEURL:secret/inTheUrl@")
    command = [*CABLESCALE, "scan", f"{signed}/north.zarr", "--out", f"{signed}/out", "--workers", "1"]
    done = subprocess.run(command, capture_output=True, check=True)
    first = cablescale.open_catalog(f"{bucket}/out")
    assert_events_are(first.events, small_bursts)
    written = files().cat(f"{bucket}/out", recursive=True, on_error="omit")
    assert {path.rpartition("/")[2] for path in written} > set(OUTPUTS)
    for secret in ("KEYINTHEURL", "inTheUrl", os.environ["AWS_SECRET_ACCESS_KEY"]):
        assert not any(secret.encode() in content for content in (done.stdout, done.stderr, *written.values()))
    with xr.open_zarr(f"{bucket}/out/activity.zarr", group="north/epoch_0", chunks=None) as activity:
        assert activity["energy"].isel(time=100).notnull().all()
    again = cablescale.scan(f"{bucket}/north.zarr", f"{bucket}/out", workers=1, activity=False)
    assert again.run["cables"][0]["epochs"][0]["tasks_run"] == 0
    assert again.run["cables"][0]["epochs"][0]["tiles_run"] == 0
    assert not files().exists(f"{bucket}/out/activity.zarr")
    pd.testing.assert_frame_equal(again.events, first.events)


def test_a_lease_blocks_only_while_its_owner_lives(bucket, monkeypatch):
    monkeypatch.setattr(lock, "_RENEW_S", 0.05)
    with Folder(bucket).locked(), pytest.raises(CablescaleError, match="Another run"), Folder(bucket).locked():
        pass
    with subprocess.Popen([sys.executable, "-c", ""]) as ended:
        pass
    for host, patience_s in ((socket.gethostname(), 1e9), ("another node", 0.3)):
        monkeypatch.setattr(lock, "_PATIENCE_S", patience_s)
        files().pipe_file(f"{bucket}/.cablescale/lock", json.dumps({"host": host, "pid": ended.pid}).encode())
        with Folder(bucket).locked():
            assert json.loads(files().cat_file(f"{bucket}/.cablescale/lock"))["pid"] == os.getpid()
        assert not files().exists(f"{bucket}/.cablescale/lock")


def test_a_bucket_that_does_not_exist_is_refused(bucket, small_store):
    with pytest.raises(CablescaleError, match=r"Cannot write to s3://.*-absent/out.*bucket"):
        cablescale.scan(small_store, f"{bucket}-absent/out")
