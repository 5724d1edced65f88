"""Scans of a band far under the sampling rate."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cablescale
from cablescale.calibration.fitting import calibrate_segment
from cablescale.calibration.records import Calibration
from cablescale.calibration.storage import dumps, loads
from cablescale.detection.significance import score_threshold
from cablescale.pipeline.in_process import calibrate_array, catalog_array
from cablescale.pipeline.planning.decimated import MARGIN
from cablescale.pipeline.planning.plan import open_cable
from cablescale.pipeline.settings import Cable, Settings
from tests.detection.cables import covers
from tests.pipeline.recordings import START, epoch_of, recording, seconds, to_store

RATE_HZ = 500
BAND_HZ = (1, 50)  # which is scanned at 125 Hz
SECONDS = 60
CHANNELS = 20
TIME_S = np.arange(SECONDS * RATE_HZ)[:, None] / RATE_HZ
RELEASED = Path(__file__).parents[2] / "formats" / "decimated.calibration"  # of `noise()` in counts


def burst(start_s, frequency_hz, amplitude):
    """Four seconds around 100 m."""
    envelope = np.sin(np.pi * ((TIME_S - start_s) / 4).clip(0, 1)) ** 2
    profile = np.exp(-(((np.arange(CHANNELS) - 10) / 3) ** 2))
    return amplitude * envelope * np.sin(2 * np.pi * frequency_hz * TIME_S) * profile


def noise():
    """With an event that peaks at 42 s."""
    return recording(SECONDS, CHANNELS, rate_hz=RATE_HZ) + burst(40, 20, 1.5)


def in_counts(array):
    return array.copy(data=(20 * array.values).round().astype("i2"))


def planned(source, **settings):
    return open_cable(Cable.of(source, Settings(band=BAND_HZ, **settings)))


def scanned(array, **settings):
    """In this process, with a calibration that was stored. Times are seconds from the first stored sample."""
    (plan,) = planned(array, **settings).epochs
    if plan.calibration is None:
        sample = [plan.stored.read(*window) for window in plan.windows]
        part = calibrate_segment(sample, plan.layout, plan.segments[0], plan.options)
        plan.use(*loads(dumps([Calibration.assemble(plan.layout, plan.options, [part], None)])))
    found = catalog_array(plan.epoch.read(0, plan.samples), plan.calibration, score_threshold(1))
    found.events["peak_s"] = (
        found.events["peak_time"].astype("int64") + plan.stints_ns[0][0] - plan.extent_ns[0]
    ) / 1e9
    return found


def at_full_rate(array, folder):
    """A calibration file like those of releases that did not decimate."""
    (plan,) = planned(array).epochs
    calibration = calibrate_array(array.values.astype(np.float32), plan.layout.decimated(1), plan.options)
    (folder / "full.calibration").write_bytes(dumps([calibration]))
    return folder / "full.calibration"


def assert_only_the_event(events):
    (event,) = events.itertuples()
    assert (event.kind, event.peak_s, event.peak_m) == (
        "vibration",
        pytest.approx(42, abs=1),
        pytest.approx(100, abs=20),
    )


def test_each_stint_keeps_its_times_and_its_margins_are_coverage():
    tone = recording(SECONDS, 2, rate_hz=RATE_HZ).copy(data=np.tile(np.sin(2 * np.pi * 45 * TIME_S), 2))
    plan = planned(tone.isel(time=np.r_[:9001, 10_000:10_100, 12_003 : len(tone)]))
    epoch = plan.epochs[0].epoch
    time_s = np.array([epoch.time_ns(sample) - int(START.astype(int)) for sample in range(epoch.samples)]) / 1e9
    assert (epoch.rate_hz, len(epoch.stints)) == (125, 2)
    assert_allclose(epoch.read(0, epoch.samples)[:, 0], np.sin(2 * np.pi * 45 * time_s), atol=1e-4)
    assert_allclose(epoch.read(1003, 4001), epoch.read(0, epoch.samples)[1003:4001], atol=1e-5)
    margins_s = sum(hole.end_ns - hole.start_ns for hole in plan.archive.holes if hole.reason == MARGIN) / 1e9
    assert margins_s + epoch.samples / 125 == pytest.approx(plan.epochs[0].stored.samples / RATE_HZ)


def test_any_chunks_give_the_same_strips_and_an_append_changes_none(tmp_path):
    array = in_counts(recording(10, 150, rate_hz=RATE_HZ))
    array[2000:2100, 50:90] = 0
    ranges = [range(3, 80), range(60, 150)]
    read = []
    for name, chunks in enumerate([(5000, 150), (333, 64), (1024, 20)]):
        stored = array.T if name == 2 else array
        epoch = planned(to_store(stored, tmp_path / f"{name}.zarr", chunks)).epochs[0].epoch
        strips = list(epoch.reader(64, 1001).strips(64, 1001, ranges))
        read.append([np.vstack([each.pieces[0] for each in strips if each.number == n]).tobytes() for n in (0, 1)])
    assert read[0] == read[1] == read[2] and len(read[0][0]) == 4 * 937 * 77

    before = planned(to_store(array[:3500], tmp_path / "growing.zarr", (1000, 150))).epochs[0].epoch
    known = before.fingerprint(0, before.samples), before.read(0, before.samples)
    array[3500:].to_dataset().to_zarr(tmp_path / "growing.zarr", append_dim="time", consolidated=False)
    after = planned(tmp_path / "growing.zarr").epochs[0].epoch
    assert after.fingerprint(0, before.samples) == known[0]
    assert_array_equal(after.read(0, before.samples), known[1])


@pytest.mark.slow
def test_loud_bursts_above_the_band_give_no_event():
    """They stand 60 dB over the noise, and would alias to 49, 3 and 20 Hz."""
    loud = noise() + burst(10, 76, 1414) + burst(20, 128, 1414) + burst(30, 230, 1414)
    assert_only_the_event(scanned(in_counts(loud)).events)


@pytest.mark.slow
def test_the_smallest_event_in_the_band_is_that_of_the_full_rate(tmp_path):
    array = recording(150, CHANNELS, rate_hz=RATE_HZ)
    trials = {"event_band": (30, 50), "event_duration": 2, "band": BAND_HZ}
    decimated, _ = cablescale.measure_sensitivity(array, **trials)
    full, _ = cablescale.measure_sensitivity(array, calibration=at_full_rate(array, tmp_path), **trials)
    assert decimated["noise"].item() == pytest.approx(1, rel=0.02)
    assert decimated["size"].item() == pytest.approx(full["size"].item(), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("colour", ["white", "blue"])
def test_short_gaps_and_fills_are_coverage(colour):
    array = noise()
    values = array.values
    if colour == "blue":  # where the band is so quiet that one missing sample would show
        values[:] = np.diff(values, axis=0, prepend=0)
    values[:] = (100 * values).round()
    values[3001:3003] = np.nan
    values[6001:6013] = 0
    values[9001:9041] = np.linspace(values[9001], values[9040], 40).round()
    values[12_001:12_301] = -32768
    values[26_000:, 2] = 7
    found = scanned(array)
    assert_only_the_event(found.events)
    assert all(covers(found.unexamined, time_s - 0.256, 20) for time_s in (6, 12, 18, 24.3, 57))
    assert not covers(found.unexamined, 33, 20)


@pytest.mark.slow
def test_integers_that_repeat_by_chance_are_examined():
    array = noise()
    found = scanned(array.copy(data=array.values.round().astype("i2")))
    assert_only_the_event(found.events)
    assert not [row for row in found.unexamined if "constant" in row.reason]


@pytest.mark.slow
def test_wrapped_phase_is_unwrapped_first():
    array = noise()
    turns = 0.02 * array.values + 0.6 * np.sin(TIME_S / 2) + np.random.default_rng(1).random(CHANNELS)
    wrapped = scanned(array.copy(data=(turns % 1 - 0.5) * 2 * np.pi).rename("strain")).events
    assert_only_the_event(wrapped)
    unwrapped = scanned(array.copy(data=turns * 2 * np.pi).rename("strain")).events
    assert_allclose(wrapped["score"], unwrapped["score"], rtol=0.05)


@pytest.mark.slow
def test_a_saved_calibration_is_scanned_at_the_rate_that_it_was_made_at(tmp_path):
    array = in_counts(noise())
    assert planned(array, calibration=RELEASED).epochs[0].layout.rate_hz == 125
    assert_only_the_event(scanned(array, calibration=RELEASED).events)

    full = at_full_rate(array, tmp_path)
    plan = planned(array, calibration=full)
    assert plan.epochs[0].layout.rate_hz == RATE_HZ and "With a new one" in plan.notes[-1]
    assert_only_the_event(scanned(array, calibration=full).events)
    with pytest.raises(cablescale.CablescaleError, match="it is for 500 Hz, and the archive has 125 Hz"):
        planned(array[::4], calibration=RELEASED)


@pytest.mark.slow
def test_a_whole_scan_and_its_rerun(scheduler, tmp_path):
    store = to_store(in_counts(noise()), tmp_path / "fast.zarr", (2000, CHANNELS))
    catalog = cablescale.scan(store, tmp_path / "out", band=BAND_HZ, scheduler=scheduler)
    assert_only_the_event(catalog.events.assign(peak_s=seconds(catalog.events["peak_time"])))
    assert (catalog.coverage["reason"] == MARGIN).sum() == 2
    assert "For this band, 500 Hz is decimated to 125 Hz." in catalog.run["cables"][0]["notes"]
    energy = xr.open_zarr(tmp_path / "out/activity.zarr", group=epoch_of(tmp_path / "out")["activity"])["energy"]
    assert energy["high_hz"].max() == 50
    again = cablescale.scan(store, tmp_path / "out", band=BAND_HZ, scheduler=scheduler)
    assert again.events.equals(catalog.events) and epoch_of(tmp_path / "out")["tasks_run"] == 0
