import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal, stats

from cablescale.errors import CablescaleError
from cablescale.simulation.scenario import Scenario, default_scenario, read_scenario
from cablescale.simulation.simulator import generate, truth
from cablescale.simulation.store import simulate

CALM = {"amplitude": 0}


def record(block_samples=None, **keys):
    """In multiples of the instrument noise."""
    return np.concatenate(list(generate(Scenario(**{"length_m": 2000, "duration_s": 20} | keys), block_samples))) * 1e9


def added_by(event, **keys):
    return record(event=[event], **keys) - record(**keys)


def correlation(a, b):
    return np.corrcoef(a.ravel(), b.ravel())[0, 1]


@pytest.mark.parametrize("quantity", ["strain", "strain_rate"])
@pytest.mark.parametrize(
    "waves", [{}, {"refinement": 3}, {"density": 15, "tension": 4e4, "damping": 800}, {"tension": 3e7, "damping": 2}]
)
def test_ambient_waves_have_their_level_from_the_first_sample(quantity, waves):
    data = record(length_m=20_000, duration_s=2, gauge_m=25, quantity=quantity, waves={"amplitude": 50} | waves)
    assert data.dtype == np.float32
    assert [data[0].std(), data[-1].std()] == pytest.approx([50, 50], rel=0.1)


def test_ambient_waves_follow_the_dispersion_relation():
    data = record(duration_s=60, waves={"amplitude": 20, "damping": 5, "refinement": 2})
    power = np.abs(np.fft.fft2(data)[:3000, 10:40]) ** 2
    speeds = power.argmax(axis=0) / 60 / (np.arange(10, 40) / 2000)
    assert np.median(speeds) == pytest.approx(200, rel=0.03)


def test_a_load_between_anchors_settles_to_the_static_solution():
    load = {"kind": "sustained", "start_s": 0, "duration_s": 99, "position_m": 120, "force_n": 0.4}
    strain = added_by(load, length_m=500, waves={"anchored": True})[-1]
    jump = 0.4 / 4e5 * 1e9
    np.testing.assert_allclose(strain[:12], jump * 0.75, rtol=1e-3)
    np.testing.assert_allclose(strain[13:], -jump * 0.25, rtol=1e-3)


def test_strain_rate_is_the_derivative_of_strain():
    load = {"kind": "moving", "start_s": 2, "duration_s": 9, "position_m": 500, "force_n": 0.4, "speed_mps": 20}
    strain, rate = (added_by(load, quantity=quantity) for quantity in ("strain", "strain_rate"))
    np.testing.assert_allclose(np.cumsum(rate, axis=0) / 100, strain, atol=0.01)
    assert np.abs(strain).max() > 400


def test_noise_has_its_colour_gauge_correlation_and_tails():
    data = record(waves=CALM, gauge_m=40, noise={"correlation": -0.4})
    assert data.std() == pytest.approx(1, rel=0.02)
    assert correlation(data[1:], data[:-1]) == pytest.approx(-0.4, abs=0.02)
    for lag, shared in ((1, 0.75), (2, 0.5), (4, 0)):
        assert correlation(data[:, lag:], data[:, :-lag]) == pytest.approx(0.95 * shared, abs=0.02)
    heavy = record(waves=CALM, noise={"tail_dof": 4})
    assert stats.kstest(heavy.ravel()[:50_000] * np.sqrt(2), stats.t(4).cdf).pvalue > 0.01


def test_coupling_drift_swell_and_tones():
    shaken = record(waves=CALM, coupling_spread=0.3, tone=[{"amplitude": 100, "frequency_hz": 7}])
    assert np.log(shaken.std(axis=0)).std() == pytest.approx(0.3, rel=0.2)
    assert np.abs(np.fft.rfft(shaken[:, 0])).argmax() == 7 * 20
    drifting = record(waves=CALM, drift=10)
    assert drifting[-20:].std() / drifting[:20].std() == pytest.approx(10, rel=0.1)
    swell = record(waves=CALM, duration_s=100, rate_hz=10, swell={"amplitude": 30, "period_s": 5})
    assert swell.std() == pytest.approx(30, rel=0.15)
    assert 16 <= np.abs(np.fft.rfft(swell[:, 0])).argmax() <= 24


def test_vibration_keeps_to_its_place_time_and_band():
    keys = {"start_s": 5, "duration_s": 10, "position_m": 700, "amplitude": 6, "band_hz": (8, 12), "width_m": 40}
    added = added_by({"kind": "vibration"} | keys)
    assert added[500:1500, 70].std() == pytest.approx(6, rel=0.1)
    np.testing.assert_allclose(added[:, 72], added[:, 70] / 2, atol=1e-4)
    assert not added[:500].any() and not added[1501:].any() and not added[:, :55].any()
    frequency, power = signal.periodogram(added[:, 70], 100)
    assert power[(frequency > 7.5) & (frequency < 12.5)].sum() > 0.99 * power.sum()


def test_a_moving_source_follows_its_truth_row_off_the_end():
    event = {"kind": "moving", "start_s": 2, "duration_s": 15, "position_m": 500, "speed_mps": -50, "amplitude": 9}
    places = np.abs(added_by(event)[300:1100]).argmax(axis=1) * 10
    assert np.polyfit(np.arange(800) / 100 + 1, places, 1) == pytest.approx([-50, 500], rel=0.02)
    row = truth(Scenario(length_m=2000, duration_s=20, event=[event])).iloc[0]
    assert (row.start_m, row.end_m, row.speed_mps) == (0, 500, -50)
    assert row.end_time == pd.Timestamp("2025-01-01T00:00:12Z")


def test_an_arrival_sweeps_the_cable_and_fades():
    added = added_by({"kind": "cable-wide", "start_s": 3, "duration_s": 10, "speed_mps": 1000, "amplitude": 9})
    np.testing.assert_allclose((np.abs(added) > 1e-3).argmax(axis=0), 300 + np.arange(200), atol=2)
    assert added[500:600].std() > 4 * added[1100:1200].std() > 0


def test_faults():
    faults = [
        {"kind": "dead", "position_m": 100, "width_m": 40},
        {"kind": "missing", "start_s": 5, "duration_s": 1},
        {"kind": "loud", "position_m": 500},
        {"kind": "spike", "position_m": 700, "start_s": 8, "amplitude": 1000},
        {"kind": "step", "position_m": 900, "start_s": 9, "amplitude": 100},
    ]
    expected = record()
    expected[:, 8:13] = 0
    expected[500:600] = np.nan
    expected[:, 50] *= 40
    expected[800, 70] += 1000
    expected[900:, 90] += 100
    np.testing.assert_allclose(record(fault=faults), expected, rtol=1e-5, atol=1e-4)
    assert truth(Scenario(fault=faults))[["kind", "peak_m"]].values.tolist() == [
        ["instrument", 700],
        ["instrument", 900],
    ]


def test_the_record_depends_on_the_seed_and_not_on_the_blocks():
    events = [event.model_dump() | {"start_s": 3, "position_m": 900} for event in default_scenario().event]
    keys = {"event": events, "noise": {"correlation": 0.5}, "drift": 2, "gauge_m": 25, "swell": {"amplitude": 3}}
    whole = record(**keys)
    np.testing.assert_allclose(record(block_samples=37, **keys), whole, atol=1e-3)
    assert abs(correlation(record(seed=1), record())) < 0.05


def test_plain_xarray_reads_the_store_and_its_truth(tmp_path):
    event = {"kind": "vibration", "start_s": 5, "duration_s": 2, "position_m": 70, "amplitude": 6}
    scenario = Scenario(length_m=300, duration_s=50, gauge_m=20, start="2024-05-01T12:00:00+02:00", event=[event])
    simulate(Scenario(length_m=100, duration_s=1, quantity="strain_rate"), tmp_path / "a.zarr")
    simulate(scenario, tmp_path / "a.zarr")
    with xr.open_zarr(tmp_path / "a.zarr") as store:
        assert list(store.data_vars) == ["strain"]
        np.testing.assert_array_equal(store.strain, np.concatenate(list(generate(scenario))))
        assert store.time[-1] == np.datetime64("2024-05-01T10:00:49.99")
        assert (store.distance[-1], store.strain.gauge_length) == (290, 20)
        (row,) = store.attrs["cablescale_simulation"]["truth"]
        assert (pd.Timestamp(row["start_time"]), row["peak_m"]) == (pd.Timestamp("2024-05-01T10:00:05Z"), 70)


def test_other_files_are_never_overwritten(tmp_path):
    tiny = Scenario(length_m=100, duration_s=1)
    simulate(tiny, tmp_path / "ours.zarr")
    (tmp_path / "ours.zarr" / "notes.txt").write_text("keep")
    for out in (tmp_path, tmp_path / "ours.zarr", tmp_path / "ours.zarr" / "notes.txt"):
        with pytest.raises(CablescaleError, match="another --out"):
            simulate(tiny, out)
    assert (tmp_path / "ours.zarr" / "notes.txt").read_text() == "keep"


@pytest.mark.slow
def test_memory_does_not_grow_with_duration(tmp_path):
    peaks = []
    for duration_s in (60, 240):
        tracemalloc.start()
        simulate(Scenario(duration_s=duration_s), tmp_path / f"{duration_s}.zarr")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.4 * peaks[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lenght_m = 3", "did you mean 'length_m'"),
        ("[waves]\ntension = -1", "waves tension: .*greater than 0"),
        ("rate_hz = ", "not TOML"),
        ('[[event]]\nkind = "moving"\nstart_s = 1\nduration_s = 1\namplitude = 1', "event 1: .*speed_mps"),
        ('[[fault]]\nkind = "dead"\nposition_m = 1e6', "off the cable"),
        ("[[tone]]\namplitude = 1\nfrequency_hz = 60", "above half of rate_hz"),
    ],
)
def test_a_bad_scenario_names_its_fault(tmp_path, text, message):
    (tmp_path / "scenario.toml").write_text(text)
    with pytest.raises(CablescaleError, match=message):
        read_scenario(tmp_path / "scenario.toml")


def test_the_manuals_scenario_runs(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text()
    (tmp_path / "scenario.toml").write_text(page.split("```toml")[1].split("```")[0], encoding="utf-16")
    table = simulate(read_scenario(tmp_path / "scenario.toml"), tmp_path / "mine.zarr")
    assert table[["kind", "start_m", "end_m"]].values.tolist() == [["sustained", 1200, 1200], ["moving", 2200, 2500]]


def test_the_manuals_seabed_runs(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text()
    (tmp_path / "scenario.toml").write_text(page.split("```toml")[2].split("```")[0])
    simulate(read_scenario(tmp_path / "scenario.toml"), tmp_path / "sea.zarr")
    with xr.open_zarr(tmp_path / "sea.zarr") as store:
        ship, quake = store.attrs["cablescale_simulation"]["truth"]
    assert (ship["source"], ship["peak_m"], ship["range_m"], quake["source"]) == ("ship", 800, 100, "earthquake")
