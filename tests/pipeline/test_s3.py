"""The archive and the output folder on a local S3 server."""

import json
import os
import re
import socket
import subprocess
import sys
from urllib.parse import unquote

import fsspec
import pandas as pd
import pytest
import xarray as xr

import cablescale
from cablescale import CablescaleError
from cablescale.core.files import lock
from cablescale.pipeline.activity.chunks import CHUNK_ROWS, ChunkGrid
from cablescale.pipeline.activity.store import MapStore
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


def test_from_s3_to_s3_with_no_trace_of_the_credentials(bucket, s3_server, small_store, small_bursts):  # noqa: F811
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
    s3_server.requests.clear()
    cablescale.scan(f"{bucket}/north.zarr", f"{bucket}/out", workers=1)
    asked = [unquote(path) for _, path in s3_server.requests]
    assert asked and not any(re.search(r"(^|prefix=)[^?&]*energy/c/0/0/\d", path) for path in asked)
    again = cablescale.scan(f"{bucket}/north.zarr", f"{bucket}/out", workers=1, activity=False)
    assert again.run["cables"][0]["epochs"][0]["tasks_run"] == 0
    assert again.run["cables"][0]["epochs"][0]["tiles_run"] == 0
    assert not files().exists(f"{bucket}/out/activity.zarr")
    pd.testing.assert_frame_equal(again.events, first.events)


def test_the_stamp_of_the_map_follows_its_files(bucket):
    grid = ChunkGrid(rows=2 * CHUNK_ROWS, channels=8, chunk_channels=4, bands=1, templates=0)
    halves = [range(CHUNK_ROWS), range(CHUNK_ROWS, grid.rows)]

    def stamps(store=None):
        return list(map((store or MapStore(Folder(bucket), "map", grid)).stamp, halves))

    writer = MapStore(Folder(bucket), "map", grid)
    empty = stamps(writer)
    writer.put(grid.cut(grid.blank(grid.rows, 8), range(grid.rows), range(8)))
    written = stamps(writer)
    assert written == stamps() and not set(written) & set(empty)
    files().rm(f"{bucket}/map/no_data/c/0/0/1/1")
    assert [now == then for now, then in zip(stamps(), written, strict=True)] == [True, False]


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
