"""Speed: cablescale beside a bare read, a band-pass + STA/LTA pipeline, FilterPy and statsmodels, on one store.

    python benchmarks/speed.py /scratch/speed               # 1.2e9 samples; the folder needs 10 GB
    python benchmarks/speed.py /scratch/try --km 10 --seconds 600 --rounds 1

Stores that are in the folder already are used again, and are in the page cache where memory allows. A shared machine
changes speed from minute to minute, so the things that are compared are timed one after the other, in rounds. Each
figure is the median over the rounds.
"""

import argparse
import itertools
import time
from contextlib import suppress
from operator import itemgetter
from pathlib import Path

import numcodecs
import numpy as np
import zarr
from distributed import Client
from scale_tools import cablescale, loopback_cluster, scan, simulated
from scipy import signal

from cablescale.model.cable import Cable
from cablescale.model.statespace import state_space
from cablescale.pipeline.environment import pin_threads, prepare_worker

RATE_HZ, SPACING_M = 200, 10
SLICE = (400, 64)  # for the general-purpose filters


def read_with_zarr(path, rows, columns):
    return zarr.open_array(path, mode="r")[rows, columns].size


def read_bare(files):
    """No library between the file and the codec, and one buffer for all chunks."""
    codec, buffer = numcodecs.Zstd(), None
    for file in files:
        buffer = (
            codec.decode(file.read_bytes(), buffer)
            if buffer is not None
            else bytearray(codec.decode(file.read_bytes()))
        )


def sta_lta(path, columns):
    """Band-pass, then recursive STA/LTA, streamed down one column of chunks in float32. Returns the triggers."""
    array = zarr.open_array(path, mode="r")
    band = signal.butter(4, (3, 30), "bandpass", fs=RATE_HZ, output="sos").astype(np.float32)
    short, long = (np.float32([[1 / n, 0, 0, 1, 1 / n - 1, 0]]) for n in (RATE_HZ, 20 * RATE_HZ))
    width = len(range(array.shape[1])[columns])
    band_state, short_state, long_state = (np.zeros((len(sos), width, 2), np.float32) for sos in (band, short, long))
    triggers = 0
    for first in range(0, array.shape[0], 4 * array.chunks[0]):
        values = array[first : first + 4 * array.chunks[0], columns].T * np.float32(1e9)
        passed, band_state = signal.sosfilt(band, values, zi=band_state)
        energy = np.square(passed, out=passed)
        sta, short_state = signal.sosfilt(short, energy, zi=short_state)
        lta, long_state = signal.sosfilt(long, energy, zi=long_state)
        triggers += np.count_nonzero(sta > 4 * lta)
    return triggers


def general_filters(values):
    """Samples a second of FilterPy and statsmodels on the same wave model."""
    from filterpy.kalman import KalmanFilter
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter as StatsmodelsFilter

    channels = values.shape[1]
    cable = Cable(10, 4e5, 20, 0, channels * SPACING_M, channels, fixed=(False, False))
    model = state_space(cable, SPACING_M * (np.arange(channels) + 0.5), SPACING_M, 1 / RATE_HZ, q=1e9, r=1)
    a, c, q = (matrix.toarray() for matrix in (model.transition, model.observation, model.process_covariance))
    identity, r = np.eye(len(a)), np.eye(channels)

    def with_filterpy():
        kalman = KalmanFilter(len(a), channels)
        kalman.F, kalman.H, kalman.Q, kalman.R = a, c, q, r
        for row in values:
            kalman.predict()
            kalman.update(row)

    def with_statsmodels():
        kalman = StatsmodelsFilter(channels, len(a), design=c, obs_cov=r, transition=a, selection=identity, state_cov=q)
        kalman.bind(np.ascontiguousarray(values))
        kalman.initialize_known(np.zeros(len(a)), identity)
        kalman.filter()

    return values.size / seconds_of(with_filterpy), values.size / seconds_of(with_statsmodels)


def seconds_of(action, repeats=3):
    def once():
        started = time.perf_counter()
        action()
        return time.perf_counter() - started

    return min(once() for _ in range(repeats))


def across_all_channels(store):
    """A copy whose chunks hold one second of the whole cable."""
    copy = store.with_name(f"across-{store.name}")
    if not copy.exists():
        source, draft = zarr.open_group(store, mode="r"), copy.with_suffix(".draft")
        group = zarr.open_group(draft, mode="w")
        for name, array in source.arrays():
            chunks = (RATE_HZ, array.shape[1]) if array.ndim == 2 else array.chunks
            target = zarr.from_array(group.store, name=name, data=array, chunks=chunks, write_data=False,
                                     attributes=dict(array.attrs), fill_value=array.fill_value)  # fmt: skip
            for first in range(0, array.shape[0], 20 * chunks[0]):
                target[first : first + 20 * chunks[0]] = array[first : first + 20 * chunks[0]]
        draft.rename(copy)
    return copy


def chunk_files(store):
    return [file for file in sorted((store / "strain" / "c").rglob("*")) if file.is_file()]


def cache(store):
    for file in chunk_files(store):
        file.read_bytes()


def rivals(store, workers, names):
    """Seconds for each of `names`, on a cluster that is already running."""
    path, files = store / "strain", chunk_files(store)
    array = zarr.open_array(path, mode="r")
    height, width = 4 * array.chunks[0], array.chunks[1]
    columns = [slice(first, first + width) for first in range(0, array.shape[1], width)]
    rows = [slice(first, first + height) for first in range(0, array.shape[0], height)]
    work = {
        "bare": (read_bare, [(files[part :: 8 * workers],) for part in range(8 * workers)]),
        "zarr": (read_with_zarr, list(itertools.product([path], rows, columns))),
        "stalta": (sta_lta, [(path, column) for column in columns]),
    }
    with loopback_cluster(workers) as cluster, Client(cluster) as client:
        client.run(prepare_worker)  # the rivals get the same threads and allocator settings
        for name in names:  # imports, on every worker
            client.run(work[name][0], *{"bare": [files[:2]], "zarr": [path, 0, 0], "stalta": [path, slice(1)]}[name])
        cache(store)

        def timed(function, jobs):
            return seconds_of(lambda: client.gather(client.map(function, *zip(*jobs, strict=True), pure=False)), 1)

        return {name: timed(*work[name]) for name in names}


def one_round(store, across, workers, seconds, calibration, first):
    """Seconds by name. The slow runs with wide margins are in the first round only."""

    def scanned(name, source, *words):
        cache(source)
        run = scan(source, *words)
        return {name: run.stages["scan"], f"{name}, whole": run.seconds}

    took, saved = {}, ("--calibration", calibration)
    if first:
        took |= rivals(store, workers, ["zarr", "stalta"])
        took |= scanned("default", store, "--workers", workers)
    took |= scanned("one", store, "--workers", 1, *saved)
    took |= scanned("scan", store, "--workers", workers, *saved)
    took |= rivals(store, workers, ["bare"])
    took["bare, one"] = rivals(store, 1, ["bare"])["bare"]
    took |= scanned("half", store, "--workers", workers, "--time-range", 0, seconds / 2, *saved)
    return took | scanned("across", across, "--workers", workers, *saved)


def over_rounds(rounds, figure):
    """A figure of each round that has what it needs."""
    values = []
    for took in rounds:
        with suppress(KeyError):
            values.append(figure(took))
    return values


def print_times(rounds, samples, filterpy, statsmodels):
    print("| | seconds | million samples/s |\n|---|---|---|")
    for label, name in {
        "bare read (file and zstd alone)": "bare",
        "read through zarr": "zarr",
        "Dask + sosfilt + STA/LTA": "stalta",
        "cablescale, scan stage": "scan",
        "cablescale, whole command": "default, whole",
        "cablescale, whole command with a saved calibration": "scan, whole",
        "cablescale, scan stage, 1 worker": "one",
        "cablescale, scan stage, chunks across all channels": "across",
    }.items():
        seconds = np.median(over_rounds(rounds, itemgetter(name)))
        print(f"| {label} | {seconds:.1f} | {samples / seconds / 1e6:.0f} |")
    print(f"| FilterPy, 1 core | | {filterpy / 1e6:.3f} |\n| statsmodels, 1 core | | {statsmodels / 1e6:.3f} |")


def print_ratios(rounds, samples, workers, filterpy):
    print("\n| | median | range | target |\n|---|---|---|---|")
    for label, figure, target in [
        ("added sample over the bare read: scan stage", lambda t: t["scan"] / t["bare"], "3 or less"),
        (
            "the same from the whole command, less a run on half the store",
            lambda t: 2 * (t["scan, whole"] - t["half, whole"]) / t["bare"],
            "3 or less",
        ),
        ("added sample over the read through zarr", lambda t: t["default"] / t["zarr"], ""),
        ("speed over STA/LTA: scan stage", lambda t: t["stalta"] / t["default"], "above 1"),
        ("speed over STA/LTA: whole command", lambda t: t["stalta"] / t["default, whole"], ""),
        ("speed over FilterPy, per core", lambda t: samples / t["one"] / filterpy, "1,000"),
        (f"{workers} workers over 1: scan stage", lambda t: t["one"] / t["scan"], "1.7 for 2"),
        (f"{workers} workers over 1: with start-up and report", lambda t: t["one, whole"] / t["scan, whole"], ""),
        (f"{workers} workers over 1: the bare read", lambda t: t["bare, one"] / t["bare"], ""),
        ("time with chunks across all channels", lambda t: t["across"] / t["scan"], "1.5 or less"),
        ("multiple of real time for 100 km at 10 m and 200 Hz", lambda t: samples / t["scan"] / 10_000 / RATE_HZ, ""),
        ("`scan --help`, seconds", itemgetter("help"), "under 0.5"),
        ("warm scan of a small store, seconds", itemgetter("small"), "under 6"),
    ]:
        values = over_rounds(rounds, figure)
        digits = 2 * (min(values) < 20)
        spread = f"{min(values):,.{digits}f} to {max(values):,.{digits}f}" if len(values) > 1 else ""
        print(f"| {label} | {np.median(values):,.{digits}f} | {spread} | {target} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--km", type=float, default=25.6)
    parser.add_argument("--seconds", type=float, default=2400)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    store = simulated(options.folder, length_m=1000 * options.km, duration_s=options.seconds, rate_hz=RATE_HZ)
    small = simulated(options.folder, length_m=3000, duration_s=60, rate_hz=100)
    across, array = across_all_channels(store), zarr.open_array(store / "strain", mode="r")
    calibration = store.with_suffix(".calibration")
    cablescale("calibrate", store, "--out", calibration, "--quiet")  # this also compiles the kernel
    rounds = []
    for number in range(options.rounds):
        took = one_round(store, across, options.workers, options.seconds, calibration, first=number == 0)
        rounds.append(took | {"small": scan(small).seconds, "help": seconds_of(lambda: cablescale("scan", "--help"))})
        print({name: round(seconds, 1) for name, seconds in took.items()}, flush=True)
    with pin_threads():
        filterpy, statsmodels = general_filters(1e9 * array[: SLICE[0], : SLICE[1]].astype(float))
    print(f"\n{array.size:.3g} samples, {options.workers} workers, {options.rounds} rounds\n")
    print_times(rounds, array.size, filterpy, statsmodels)
    print_ratios(rounds, array.size, options.workers, filterpy)


if __name__ == "__main__":
    main()
