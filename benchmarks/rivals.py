"""A scan beside zarr, a band-pass + STA/LTA pipeline, FilterPy and statsmodels, and beside itself in other conditions.

    python benchmarks/rivals.py /scratch/speed              # the store of speed.py, and a copy in other chunks

Things are timed one after the other, in rounds, and each figure is the median over the rounds.
"""

import itertools
import time

import numpy as np
import zarr
from bare_read import cache, prepared_client, seconds_on
from scale_tools import cablescale, scan, simulated
from scipy import signal
from speed_stores import RATE_HZ, timing_parser

from cablescale.model.cable import Cable
from cablescale.model.statespace import state_space
from cablescale.pipeline.executor.environment import pin_threads

SPACING_M = 10
SLICE = (400, 64)  # for the general-purpose filters


def read_with_zarr(path, rows, columns):
    return zarr.open_array(path, mode="r")[rows, columns].size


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


def rivals(store, workers):
    """Seconds by name, on a cluster that is already running."""
    path = store / "strain"
    array = zarr.open_array(path, mode="r")
    height = 4 * array.chunks[0]
    width = array.chunks[1]
    columns = [slice(first, first + width) for first in range(0, array.shape[1], width)]
    rows = [slice(first, first + height) for first in range(0, array.shape[0], height)]
    with prepared_client(workers) as client:
        client.run(sta_lta, path, slice(1))  # imports, on every worker
        cache(store)
        return {
            "read through zarr": seconds_on(client, read_with_zarr, list(itertools.product([path], rows, columns))),
            "Dask + sosfilt + STA/LTA": seconds_on(client, sta_lta, [(path, column) for column in columns]),
        }


def one_round(store, across, workers, calibration):
    def scanned(source, count):
        cache(source)
        return scan(source, "--calibration", calibration, "--workers", count).stages["scan"]

    took = rivals(store, workers)
    took["cablescale"] = scanned(store, workers)
    took["cablescale, 1 worker"] = scanned(store, 1)
    took["cablescale, chunks across all channels"] = scanned(across, workers)
    return took


def main():
    options = timing_parser(__doc__).parse_args()
    store = simulated(options.folder, length_m=1000 * options.km, duration_s=options.seconds, rate_hz=RATE_HZ)
    across = across_all_channels(store)
    array = zarr.open_array(store / "strain", mode="r")
    calibration = store.with_suffix(".calibration")
    cablescale("calibrate", store, "--out", calibration, "--quiet")  # this also compiles the kernels
    rounds = [one_round(store, across, options.workers, calibration) for _ in range(options.rounds)]
    with pin_threads():
        filterpy, statsmodels = general_filters(1e9 * array[: SLICE[0], : SLICE[1]].astype(float))
    print("| | million samples/s | time over cablescale's |\n|---|---|---|")
    for name in rounds[0]:
        speed = array.size / np.median([took[name] for took in rounds]) / 1e6
        print(f"| {name} | {speed:.0f} | {np.median([took[name] / took['cablescale'] for took in rounds]):.2f} |")
    one_core = array.size / np.median([took["cablescale, 1 worker"] for took in rounds])
    for name, speed in (("FilterPy", filterpy), ("statsmodels", statsmodels)):
        print(f"| {name}, 1 core | {speed / 1e6:.3f} | {one_core / speed:,.0f}, against 1 worker |")


if __name__ == "__main__":
    main()
