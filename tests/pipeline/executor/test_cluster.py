"""Joining a cluster, and losing its workers. They are real Dask workers, in this process since there are many."""

import asyncio
import gc
import os
import time
from unittest import mock

import pytest
from distributed import Client, LocalCluster, get_worker

from cablescale import CablescaleError
from cablescale.pipeline.executor import remote
from cablescale.pipeline.executor.cluster import Cluster
from cablescale.pipeline.settings import ClusterSettings

IN_MEMORY = [object()]


@pytest.fixture
def client(monkeypatch):
    monkeypatch.setattr(remote, "prepare_worker", lambda: None)  # it would tune this whole process
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=7, threads_per_worker=1, memory_limit=4 * 10**12, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_tasks_are_sized_for_the_smallest_worker_wherever_it_is_listed(client):
    workers = list(client.cluster.scheduler.workers.values())
    workers[-1].memory_limit = 10**9
    with Cluster(ClusterSettings(scheduler=client), ["cable.zarr"]) as cluster:
        assert cluster.runner.task_bytes == 0.75e9


def test_a_job_sent_round_the_scheduler_outlives_its_worker_but_not_four(client):
    def end_own_worker(deaths):
        """Deaths are counted in the worker's environment, which all these share."""
        if int(os.environ["DEATHS"]) == deaths:
            return "finished"
        os.environ["DEATHS"] = str(int(os.environ["DEATHS"]) + 1)
        worker = get_worker()
        asyncio.run_coroutine_threadsafe(worker.close(executor_wait=False), worker.loop.asyncio_loop).result()

    with Cluster(ClusterSettings(scheduler=client), IN_MEMORY) as cluster:
        with mock.patch.dict(os.environ, DEATHS="0"):
            assert list(cluster.runner.in_order(end_own_worker, [2])) == ["finished"]
        with mock.patch.dict(os.environ, DEATHS="0"), pytest.raises(CablescaleError, match="killed several workers"):
            list(cluster.runner.in_order(end_own_worker, [4]))


def test_a_timer_of_dask_that_fires_as_its_loop_stops_is_not_reported(caplog):
    async def stall():
        time.sleep(0.4)  # as on a loaded machine, and past the timer

    with Cluster(ClusterSettings(workers=1), IN_MEMORY) as cluster:
        client = cluster.runner._client
        client.scheduler_comm.interval = 0.3  # that its last message starts
        client.loop.asyncio_loop.shutdown_default_executor = stall  # the last thing that the loop runs
        time.sleep(0.05)
    del client, cluster
    gc.collect()
    assert "never retrieved" not in caplog.text
