"""Scale: how time and memory grow with duration, channels and detections, and what one task costs the scheduler.

    python benchmarks/scale.py /scratch/scale               # the folder needs 12 GB
    python benchmarks/scale.py /scratch/try --size 0.2

Stores that are in the folder already are used again. Memory is the peak resident size of the command and its workers
together.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import zarr
from distributed import Client
from scale_tools import cablescale, loopback_cluster, scan, simulated

from cablescale.association.associate import associate
from cablescale.calibration.records import Calibration, SegmentCalibration
from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions
from cablescale.detection.findings import TRANSIENT, new_detections
from cablescale.detection.statistics.registry import ENERGY
from cablescale.pipeline.executor.dask_runner import DaskRunner

WORKERS = ("--workers", 2)
SECOND = 10**9


def row(label, before, after, unit):
    print(f"| {label} | {before:,.1f} {unit} | {after:,.1f} {unit} | {after / before:.2f} |", flush=True)


def association_seconds(count):
    """Events of 20 detections each, strewn over 100 km and as many days as it takes to keep most of them apart."""
    random = np.random.default_rng(0)
    events = count // 20
    found = new_detections(20 * events, TRANSIENT)
    found["start_ns"] = (random.integers(0, count, (events, 1)) + np.arange(20)).ravel() * SECOND
    found["peak_ns"] = found["start_ns"] + SECOND // 2
    found["end_ns"] = found["start_ns"] + SECOND
    found["peak_m"] = np.repeat(10.0 * random.integers(5, 9995, events), 20)
    found["start_m"] = found["peak_m"] - 20
    found["end_m"] = found["peak_m"] + 20
    found["score"] = 10 + random.exponential(5, len(found))
    found["test"] = ENERGY
    for name, value in {"snr_db": 10, "contrast_db": 10, "onset_db": 5, "low_hz": 3, "high_hz": 50}.items():
        found[name] = value
    layout = Layout(100.0, 10.0 * np.arange(10_000), 10.0, is_rate=False)
    whole = SegmentCalibration(Segment(0, 10_000, 0, 10_000), layout, DetectorOptions(), np.zeros(10_000, int))
    calibration = Calibration.assemble(layout, whole.options, [whole], None)
    started = time.perf_counter()
    table = associate(found, calibration, np.full(10_000, 10.0), [(0, (count + 20) * SECOND)], "benchmark").events
    return time.perf_counter() - started, len(table)


def task_milliseconds(count):
    """Processor time of the client and scheduler, which share this process, for a task that does nothing."""
    with loopback_cluster(2) as cluster, Client(cluster) as client:
        runner = DaskRunner(client, task_bytes=0)
        list(runner.map(len, [b""] * 8))
        started = time.process_time()
        for _ in runner.map(len, (bytes(50_000) for _ in range(count))):
            pass
        return 1000 * (time.process_time() - started) / count


def sparse_month(folder):
    """30 days of 10,000 channels at 200 Hz: the metadata, and the first and last chunk."""
    store = folder / "month.zarr"
    array = zarr.open_group(store, mode="w").create_array(
        "strain", shape=(30 * 86_400 * 200, 10_000), chunks=(2000, 500), dtype="f4", fill_value=np.nan,
        dimension_names=["time", "distance"], attributes={"dx": 10, "dt": 0.005},
    )  # fmt: skip
    array[0, 0] = array[-1, -1] = 1
    return store


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", type=float, default=1.0, help="scales the cable's length and the counts")
    options = parser.parse_args()
    folder, length_m, duration_s = options.folder, 10_240 * options.size, 1200
    storm = [
        {"kind": "cable-wide", "start_s": start, "duration_s": 20, "amplitude": 30} for start in range(300, 1180, 30)
    ]
    base = simulated(folder, length_m=length_m, duration_s=duration_s)
    long = simulated(folder, length_m=length_m, duration_s=10 * duration_s)
    wide = simulated(folder, length_m=10 * length_m, duration_s=duration_s)
    stormy = simulated(folder, length_m=length_m, duration_s=duration_s, event=storm)
    scan(base, *WORKERS)  # compiles the kernel
    small, longer, wider = (scan(store, *WORKERS, watch=True) for store in (base, long, wide))
    calm, rough = (scan(store, *WORKERS, "--nominal", 0, 290, watch=True) for store in (base, stormy))

    print(f"\nFrom {length_m / 1000:g} km at 10 m and 100 Hz for {duration_s} s:\n")
    print("| | before | after | ratio |\n|---|---|---|---|")
    row("10 times the duration: memory", small.peak_bytes / 1e6, longer.peak_bytes / 1e6, "MB")
    row("10 times the duration: scan stage", small.stages["scan"], longer.stages["scan"], "s")
    row("10 times the channels: memory", small.peak_bytes / 1e6, wider.peak_bytes / 1e6, "MB")
    row("10 times the channels: scan stage", small.stages["scan"], wider.stages["scan"], "s")
    row("10 times the channels: calibration", small.stages["calibrate"], wider.stages["calibrate"], "s")
    row("10 times the channels: whole command", small.seconds, wider.seconds, "s")
    row(
        f"a storm on every channel ({rough.events} events): memory", calm.peak_bytes / 1e6, rough.peak_bytes / 1e6, "MB"
    )
    row("a storm on every channel: whole command", calm.seconds, rough.seconds, "s")

    count = round(1e6 * options.size)
    seconds, events = association_seconds(count)
    print(f"\nAssociating {count:,} detections, {events:,} events: {seconds:.1f} s")
    print(f"Client and scheduler, per task: {task_milliseconds(round(2000 * options.size)):.1f} ms")
    seconds, peak = cablescale("inspect", sparse_month(folder), watch=True)
    print(f"`inspect` of a sparse month: {seconds:.1f} s and {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
