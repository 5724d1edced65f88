"""What the benchmarks of speed and scale share: simulated stores, and the command with its time and memory."""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import watching
from distributed import LocalCluster

from cablescale.simulation.scenario import Scenario
from cablescale.simulation.store import simulate


class Measured(NamedTuple):
    seconds: float
    peak_bytes: int  # resident, summed over the command and its workers
    stages: dict
    events: int


def simulated(folder, **keys):
    scenario = Scenario(**keys)
    tag = hashlib.sha256(scenario.model_dump_json().encode()).hexdigest()[:6]
    store = folder.resolve() / f"{scenario.length_m:g}m-{scenario.duration_s:g}s-{tag}.zarr"
    if not store.exists():
        print(f"simulating {store.name}", file=sys.stderr)
        simulate(scenario, draft := store.with_suffix(".draft"))
        draft.rename(store)
    return store


def loopback_cluster(workers):
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=40
    )


def cablescale(*words, watch=False, tree=None, kernels=None):
    """Seconds of one command, and its peak memory if `watch`, which takes processor time from it.

    `tree` is a folder with another version of the package, and `kernels` one for numba's cache.
    """
    given = {"PYTHONPATH": tree, "NUMBA_CACHE_DIR": kernels}
    environment = {name: str(folder) for name, folder in given.items() if folder}
    words = ["-P", "-m", "cablescale", *map(str, words)]
    if watch:
        samples = []
        seconds = watching.watch(*words, environment=environment, report=samples.append).seconds
        return seconds, max((usage.command_bytes + usage.workers_bytes for usage in samples), default=0)
    started = time.perf_counter()
    subprocess.run([sys.executable, *words], stdout=subprocess.DEVNULL, env=os.environ | environment, check=True)
    return time.perf_counter() - started, 0


def scan(store, *options, out=None, **how):
    with tempfile.TemporaryDirectory() as spare:
        out = out or spare
        seconds, peak = cablescale("scan", store, "--out", out, "--quiet", *options, **how)
        record = json.loads(Path(out, "run.json").read_text())
    stages = record["cables"][0]["seconds"]
    stages["scan"] += stages.pop("search", 0)  # the passes overlap, and a scan needs both
    return Measured(seconds, peak, stages, record["events"])
