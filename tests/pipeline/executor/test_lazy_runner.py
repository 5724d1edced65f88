"""The runner that starts workers only when there is work for them."""

import os

import pytest
from distributed import Client

from cablescale import CablescaleError
from cablescale.pipeline.executor import lazy_runner
from cablescale.pipeline.executor.dask_runner import DaskRunner
from cablescale.pipeline.executor.lazy_runner import LazyRunner
from cablescale.pipeline.stopping import RunStopped


@pytest.fixture
def tasks():
    """A light and a heavy function, which tell the process that ran them. Being local, they are pickled whole."""
    return (lambda _: os.getpid()), (lambda _: os.getpid())


@pytest.fixture
def runner(scheduler, tasks):
    with Client(scheduler, set_as_default=False) as client:
        yield LazyRunner(lambda: DaskRunner(client, task_bytes=0), slots=2, task_bytes=0, light=tasks[:1])


def test_light_tasks_run_here_until_another_has_started_the_workers(runner, tasks):
    light, heavy = tasks
    ran_in = dict(runner.run([(light, "first"), None, (light, "second"), (heavy, "third"), (light, "fourth")]))
    ran_in |= runner.map(light, ["fifth"])
    assert len(ran_in) == 5
    assert [job for job, pid in ran_in.items() if pid == os.getpid()] == ["first", "second"]


def test_much_light_work_goes_to_the_workers(runner, tasks, monkeypatch):
    monkeypatch.setattr(lazy_runner, "_OWN_WORK_S", 0.0)
    assert [pid == os.getpid() for _, pid in sorted(runner.map(tasks[0], range(3)))] == [True, False, False]


def test_no_task_a_failed_task_and_a_stopped_run_start_nothing():
    def fail(url):
        raise OSError(f"cannot reach {url}")

    runner = LazyRunner(lambda: pytest.fail("workers were started"), slots=2, task_bytes=0, light=[fail])
    assert not list(runner.map(abs, []))
    with pytest.raises(CablescaleError, match="cannot reach s3://") as caught:
        list(runner.map(fail, ["s3://me:hunter2@bucket/a.zarr"]))
    assert "hunter2" not in str(caught.value)
    runner.stop()
    with pytest.raises(RunStopped):
        list(runner.map(abs, [1]))
