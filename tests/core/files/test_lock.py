"""The run folder's lock, on a file system that has flock and on those that answer it with an error."""

import errno
import fcntl
import json
import os
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from cablescale import CablescaleError
from cablescale.archive.ingest.copying import _locked
from cablescale.core.files import lock
from cablescale.core.files.storage import Location
from cablescale.pipeline.checkpoint.folder import Folder


def fail_flock(monkeypatch, code=errno.ENOSYS):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_RENEW_S", 0.05)


@pytest.mark.parametrize("code", [None, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_folder_has_one_run_at_a_time(tmp_path, monkeypatch, code):
    if code:
        fail_flock(monkeypatch, code)
    with Folder(tmp_path).locked(), pytest.raises(CablescaleError, match="Another run"), Folder(tmp_path).locked():
        pass
    with Folder(tmp_path).locked():
        assert (tmp_path / ".cablescale/format").exists()


@pytest.mark.parametrize(("host", "patience_s"), [(socket.gethostname(), 1e6), ("another-node", 0.1)])
def test_without_flock_the_folder_of_a_killed_run_is_taken_over(tmp_path, monkeypatch, host, patience_s):
    fail_flock(monkeypatch)
    monkeypatch.setattr(lock, "_PATIENCE_S", patience_s)
    with subprocess.Popen(["true"]) as ended:
        pass
    path = tmp_path / "lock"
    path.write_text(json.dumps({"host": host, "pid": ended.pid}))
    with lock.file_lock(str(path), "out"):
        assert json.loads(path.read_text())["pid"] == os.getpid()


def test_without_flock_one_of_two_runs_that_both_saw_the_folder_free_is_refused(tmp_path, monkeypatch):
    fail_flock(monkeypatch)
    both = threading.Barrier(2, timeout=60)
    overwrite = lock._overwrite

    def claim_together(*arguments):
        both.wait()
        overwrite(*arguments)
        both.wait()

    monkeypatch.setattr(lock, "_RENEW_S", 1e6)
    monkeypatch.setattr(lock, "_overwrite", claim_together)

    def run():
        with lock.file_lock(str(tmp_path / "lock"), "out"):
            pass

    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(run) for _ in range(2)]
    assert sorted(isinstance(run.exception(), CablescaleError) for run in runs) == [False, True]


def test_without_flock_a_store_has_one_ingest_at_a_time(tmp_path, monkeypatch):
    fail_flock(monkeypatch)
    store = Location.of(tmp_path / "cable.zarr")
    with _locked(store):
        (tmp_path / "cable.zarr/zarr.json").touch()
        with pytest.raises(CablescaleError, match="Another run"), _locked(store):
            pass
    assert [path.name for path in tmp_path.iterdir()] == ["cable.zarr"]
