import os
import time

import pytest
from distributed import Client

from cablescale import CablescaleError
from cablescale.pipeline.broadcast import Broadcast, pickle_task
from cablescale.pipeline.executor.dask_runner import TASKS_PER_SLOT, DaskRunner
from cablescale.pipeline.executor.remote import Call, execute


@pytest.fixture
def runner(scheduler):
    with Client(scheduler, set_as_default=False) as client:
        yield DaskRunner(client, task_bytes=0)


def test_jobs_are_drawn_only_as_workers_come_free(runner):
    drawn = []

    def jobs():
        for number in range(40):
            drawn.append(number)
            yield number

    ahead = [len(drawn) - done for done, _ in enumerate(runner.map(abs, jobs()))]
    assert len(ahead) == 40 and max(ahead) == TASKS_PER_SLOT * 2


def test_after_a_pause_no_task_is_drawn_until_one_has_finished(runner):
    finished = []

    def tasks():
        yield abs, -1
        yield None
        yield len, list(finished)

    for _, result in runner.run(tasks()):
        finished.append(result)
    assert finished == [1, 1]


def test_in_order_waits_for_a_slow_job_and_both_workers_take_part(runner):
    results = list(runner.in_order(lambda delay: (time.sleep(delay), delay, os.getpid())[1:], [0.4, 0, 0.1, 0, 0]))
    assert [delay for delay, _ in results] == [0.4, 0, 0.1, 0, 0]
    assert len({pid for _, pid in results} - {os.getpid()}) == 2


def test_a_task_that_fails_gives_a_message_without_credentials(runner):
    def fail(url):
        raise OSError(f"cannot reach {url}")

    with pytest.raises(CablescaleError, match="cannot reach s3://") as caught:
        list(runner.map(fail, ["s3://me:hunter2@bucket/a.zarr"]))
    assert "hunter2" not in str(caught.value)


def test_a_worker_of_another_version_refuses():
    assert "Install one version everywhere" in execute(Call("key", "0.0.0", b"")).message


def test_a_broadcast_is_sent_rarely_and_again_to_a_worker_that_lacks_it(runner):
    def measure(broadcast):
        return len(broadcast.value)

    broadcast = Broadcast(bytes(10**6))
    assert len(pickle_task(broadcast, copies=1)) > 10**6 > 1000 * len(pickle_task(broadcast, copies=1))
    assert [size for _, size in runner.map(measure, [broadcast] * 30)] == [10**6] * 30
    assert 32 < broadcast.times_sent < 62
