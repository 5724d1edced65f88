"""Whatever ends a run, the same command finishes it, redoes nothing, and gives the uninterrupted catalog."""

import errno
import os
import signal
from pathlib import Path

import psutil
import pytest

import cablescale
from cablescale import CablescaleError
from tests.pipeline.processes import CABLESCALE, dask_cluster, results_in, started, wait_until
from tests.pipeline.recordings import SEGMENT_M, SPAN_S, assert_events_are, epoch_of, recording, to_store

pytestmark = pytest.mark.slow

SPANS = 13
BURSTS = [(500 + 2400 * index, 510 + 2400 * index, 100 + 50 * index) for index in range(5)]


@pytest.fixture(scope="module")
def long_store(tmp_path_factory):
    return to_store(recording(SPAN_S * SPANS, 64, BURSTS, rate_hz=10), tmp_path_factory.mktemp("long") / "long.zarr")


@pytest.fixture(scope="module")
def uninterrupted(long_store, scheduler, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    assert_events_are(cablescale.scan(long_store, out, segment_length=SEGMENT_M, scheduler=scheduler).events, BURSTS)
    return catalog_bytes(out)


def catalog_bytes(out):
    return [(out / name).read_bytes() for name in ("events.csv", "events.parquet", "parts.parquet", "coverage.csv")]


def scanning(store, out, *options):
    return started(*CABLESCALE, "scan", store, "--out", out, "--segment-length", SEGMENT_M, *options)


def wait_until_under_way(process, out):
    wait_until(lambda: len(results_in(out)) >= 3 or process.poll() is not None)
    assert process.poll() is None, process.stderr.read()


def assert_resumes(store, out, uninterrupted, **cluster):
    assert sorted(path.name for path in out.iterdir()) == [".cablescale", "activity.zarr"]
    finished = results_in(out)
    tiles = list(out.glob(".cablescale/*/*.tile"))
    cablescale.scan(store, out, segment_length=SEGMENT_M, **cluster)
    assert catalog_bytes(out) == uninterrupted
    assert finished.items() < results_in(out).items()
    assert epoch_of(out)["tasks_reused"] == len(finished)
    assert epoch_of(out)["tiles_reused"] == len(tiles)
    assert epoch_of(out)["calibration"]["origin"] == "kept"


def test_a_killed_local_worker_is_replaced(long_store, uninterrupted, tmp_path):
    with scanning(long_store, tmp_path, "--workers", 1) as process:
        wait_until_under_way(process, tmp_path)
        (worker,) = psutil.Process(process.pid).children()
        listening = [
            c for p in (worker, worker.parent()) for c in p.net_connections() if c.status == psutil.CONN_LISTEN
        ]
        assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
        worker.kill()
        assert len(results_in(tmp_path)) < SPANS
        _, errors = process.communicate()
    assert process.returncode == 0 and "Traceback" not in errors
    assert catalog_bytes(tmp_path) == uninterrupted


@pytest.mark.parametrize(("blow", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)])
def test_the_client_is_killed_or_interrupted(long_store, uninterrupted, scheduler, tmp_path, blow, status):
    with scanning(long_store, tmp_path, "--workers", 1) as process:
        wait_until_under_way(process, tmp_path)
        workers = psutil.Process(process.pid).children()
        with pytest.raises(CablescaleError, match="Another run is writing"):
            process.send_signal(signal.SIGSTOP)
            cablescale.scan(long_store, tmp_path, scheduler=scheduler)
        process.send_signal(blow)
        process.send_signal(signal.SIGCONT)
        _, errors = process.communicate()  # returns once the workers, which share the pipe, have ended too
    assert process.returncode == status and "Traceback" not in errors
    wait_until(lambda: not any(worker.is_running() and worker.status() != psutil.STATUS_ZOMBIE for worker in workers))
    assert_resumes(long_store, tmp_path, uninterrupted, scheduler=scheduler)


def test_a_cluster_loses_a_worker_and_then_its_scheduler(long_store, uninterrupted, scheduler, tmp_path):
    with dask_cluster(tmp_path / "dask", workers=2) as (address, head, workers):
        with scanning(long_store, tmp_path / "first", "--scheduler", address) as process:
            wait_until_under_way(process, tmp_path / "first")
            workers[0].kill()
            assert len(results_in(tmp_path / "first")) < SPANS
            assert process.wait() == 0
        assert catalog_bytes(tmp_path / "first") == uninterrupted
        with scanning(long_store, tmp_path / "second", "--scheduler", address) as process:
            wait_until_under_way(process, tmp_path / "second")
            head.kill()
            _, errors = process.communicate()
    assert process.returncode == 1 and "scheduler was lost" in errors and "Traceback" not in errors
    assert_resumes(long_store, tmp_path / "second", uninterrupted, scheduler=scheduler)


@pytest.mark.parametrize("failing", ["npz", "report.html"])
def test_a_full_disk(long_store, uninterrupted, scheduler, tmp_path, monkeypatch, failing):
    real_open = Path.open

    def opening(path, *arguments, **options):
        if failing in path.name and len(results_in(tmp_path)) >= 5:
            path.touch()
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real_open(path, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(CablescaleError, match=r"No space left.*same command resumes"):
        patch.setattr(Path, "open", opening)
        cablescale.scan(long_store, tmp_path, segment_length=SEGMENT_M, scheduler=scheduler)
    if failing == "report.html":
        max(tmp_path.glob(".cablescale/*/*.npz")).unlink()
    assert_resumes(long_store, tmp_path, uninterrupted, scheduler=scheduler)
