"""What a changing sea and a faulty instrument must not do to the catalog."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from cablescale.pipeline.in_process import calibrate_array
from cablescale.simulation.events.injection import event_signal
from cablescale.simulation.scenario import Event, Waves
from tests.detection.cables import assert_catalog_is, covers, load, scanned, simulated, vibration, white

pytestmark = pytest.mark.slow

SEAS = {
    "swell": {"swell": {"amplitude": 40}, "coupling_spread": 0.2},
    "tones": {
        "tone": [{"amplitude": 10, "frequency_hz": 7}, {"amplitude": 20, "frequency_hz": 1.3, "position_m": 900}]
    },
    "drift": {"drift": 1.5},
    "heavy tails": {"noise": {"tail_dof": 3}},
    "bad channels": {
        "fault": [
            {"kind": "dead", "position_m": 200},
            {"kind": "missing", "position_m": 1280, "width_m": 100},
            {"kind": "loud", "position_m": 1000},
        ]
    },
}


@pytest.mark.parametrize("sea", SEAS)
def test_nothing_but_the_real_events(sea):
    truth = [load(60, 10, 605, 0.02), vibration(100, 6, 1900, 5)]
    assert_catalog_is(scanned(*simulated(event=truth, duration_s=160, **SEAS[sea]))[0], truth)


@pytest.mark.parametrize("factor", [10, 0.1])
def test_a_tenfold_drift_after_the_calibration_costs_nothing(factor):
    calibration = calibrate_array(*simulated(duration_s=160))
    truth = [load(60, 10, 605, 0.003), vibration(90, 6, 1900, 3)]
    values, layout = simulated(event=truth, seed=1)
    assert_catalog_is(scanned(values * np.float32(factor), layout, calibration)[0], truth)


@pytest.mark.parametrize(("period_s", "wavelength_m", "seed"), [(10, 150, 0), (8, 150, 6), (10, 60, 16), (6, 60, 2)])
def test_swell_that_the_calibration_never_saw(period_s, wavelength_m, seed):
    cable = {"duration_s": 400, "coupling_spread": 0.2, "seed": seed}
    calm, layout = simulated(**cable)
    # What is added to a scenario leaves its background as it was, so it can be taken from one without waves.
    still = {**cable, "waves": {"amplitude": 0}}
    truth = [vibration(390, 5, 1900, 5)]
    sea = {"amplitude": 40, "period_s": period_s, "wavelength_m": wavelength_m}
    added = simulated(**still, swell=sea, event=truth)[0] - simulated(**still)[0]
    rise = np.clip((np.arange(len(calm)) / layout.rate_hz - 160) / 60, 0, 1).astype(np.float32)
    events, _ = scanned(calm + added * rise[:, None], layout, calibrate_array(calm, layout))
    assert_catalog_is(events, truth)


@pytest.mark.parametrize("kind", ["dead", "missing"])
@pytest.mark.parametrize("where", [{}, {"position_m": 600, "width_m": 1200}, {"position_m": 1900}])
def test_outages_are_reported_and_their_edges_are_silent(kind, where):
    truth = [vibration(175, 5, 700, 5)]
    values, layout = simulated(event=truth, duration_s=200, gauge_m=30)
    values += np.linspace(1e-6, 3e-6, values.shape[1], dtype=np.float32)  # so that a zero is a huge step
    out = abs(layout.distance_m - where.get("position_m", 0)) <= where.get("width_m", 0) / 2 if where else slice(None)
    values[2510:5510, out] = 0 if kind == "dead" else np.nan
    events, unexamined = scanned(values, layout)
    assert_catalog_is(events, truth)
    position_m = where.get("position_m", 1000)
    assert all(covers(unexamined, time_s, position_m) for time_s in (51, 80, 110))
    assert not covers(unexamined, 40, position_m) and not covers(unexamined, 180, position_m)


def test_half_the_channels_dead_and_scattered_nan():
    truth = [vibration(70, 6, 1000, 6)]
    values, layout = simulated(event=truth)
    values[:, 1::2] = 0
    values[np.random.default_rng(0).random(values.shape) < 0.005] = np.nan
    events, unexamined = scanned(values, layout)
    assert_catalog_is(events, truth)
    assert any("dead" in row.reason and row.start_m == 10 for row in unexamined)
    assert any("a few missing" in row.reason for row in unexamined)


def test_an_all_zero_cable_is_all_unexamined():
    values, layout = white(30, 64)
    events, unexamined = scanned(values * 0, layout)
    assert events.empty
    assert [(row.start_ns, row.end_ns, row.start_m, row.end_m) for row in unexamined] == [(0, 30e9, 0, 630)]


@pytest.mark.parametrize("quantity", ["strain", "strain_rate"])
@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "spike", "amplitude": 1e8},
        {"kind": "step", "amplitude": 60},
        {"kind": "step", "amplitude": 6283},
        {"kind": "loud", "duration_s": 10},
    ],
    ids=["spike", "small step", "huge step", "burst"],
)
def test_one_channel_is_masked_or_instrument_and_the_filter_recovers(fault, quantity):
    later = vibration(150, 5, 620, 4)
    fault = {**fault, "position_m": 600, "start_s": 50}
    events, unexamined = scanned(
        *simulated(fault=[fault], event=[later], length_m=1280, duration_s=170, quantity=quantity)
    )
    faults = events[events["kind"] == "instrument"]
    assert_catalog_is(events.drop(faults.index), [later])
    assert faults["peak_m"].round(-1).tolist() == [600] or (faults.empty and covers(unexamined, 50.01, 600))


def test_a_step_on_all_channels_is_one_instrument_event():
    events, _ = scanned(*simulated(fault=[{"kind": "step", "start_s": 50, "amplitude": 100}], coupling_spread=0.3))
    assert events["kind"].tolist() == ["instrument"]
    assert events["start"][0] == pytest.approx(50, abs=0.5)


def test_where_single_channels_often_burst_they_are_masked():
    values, layout = white(160, 128)
    bursts = [(30 + 9 * index, 7 + 9 * index) for index in range(12)]
    for time_s, channel in bursts:
        values[time_s * 50 : time_s * 50 + 100, channel] *= 12
    values[7500:7700, 60:65] *= 3
    events, unexamined = scanned(values, layout)
    assert_catalog_is(events, [vibration(150, 4, 620, 3)])
    assert all(covers(unexamined, time_s + 1, channel * 10) for time_s, channel in bursts)


def test_bursts_of_single_channels_do_not_hide_a_vibration_beside_them():
    values, layout = white(200, 96, rate_hz=100)
    random = np.random.default_rng(1)
    for second, channel in zip(range(20, 190, 6), random.integers(3, 93, 99), strict=False):
        values[100 * second : 100 * second + 150, channel] *= 5
    calibration = calibrate_array(values, layout)
    values, _ = white(200, 96, rate_hz=100, seed=2)
    truth = [vibration(start_s, 4, 200 + 3 * start_s, 1.5, band_hz=(1, 5)) for start_s in range(70, 190, 20)]
    values += event_signal([Event(**event) for event in truth], len(values), layout.distance_m, 10, 100, False, Waves())
    for event in truth:
        values[100 * event["start_s"] :][100:250, round(event["position_m"] / 10) + 7] *= 5
    assert_catalog_is(scanned(values, layout, calibration)[0], truth)


def test_on_a_restless_cable_bursts_that_fall_side_by_side_are_no_event():
    values, layout = white(300, 48, rate_hz=100)
    random = np.random.default_rng(3)
    octave = signal.butter(4, (6, 12), "bandpass", fs=100, output="sos")
    pairs = [(40 + 30 * index, 5 + 5 * index) for index in range(8)]
    bursts = [(15 + 30 * (channel % 9) + later, channel) for channel in range(48) for later in (0, 10)]
    for second, channel in [*bursts, *pairs, *((second, channel + 1) for second, channel in pairs)]:
        values[100 * second :][:300, channel] += 8 * signal.sosfilt(octave, random.standard_normal(300))
    truth = [vibration(92, 4, 380, 1.2)]
    values += event_signal([Event(**truth[0])], len(values), layout.distance_m, 10, 100, False, Waves())
    events, unexamined = scanned(values, layout)
    assert_catalog_is(events, truth)
    assert all(covers(unexamined, second + 1.5, 10 * (channel + side)) for second, channel in pairs for side in (0, 1))


def test_the_speckle_of_a_ship_is_no_fading_and_hides_no_contact():
    ship = {"snr_db": 25, "time_s": 200, "position_m": 640, "height_m": 150, "speed_mps": 6, "band_hz": (12, 38)}
    contact = vibration(180, 3, 560, 200, width_m=40, band_hz=(5, 30))
    cable = {"length_m": 1280, "spacing_m": 5, "gauge_m": 15, "rate_hz": 100, "duration_s": 400, "coupling_spread": 0.3}
    values, layout = simulated(**cable, waves={"amplitude": 0}, ship=[ship], event=[contact])
    fade = 10 ** (np.sin(np.linspace(0, np.pi, 20_000)) ** 2) - 1
    values[:20_000, 200] += fade * np.std(np.diff(values[:1000, 200])) * np.random.default_rng(0).normal(size=20_000)
    events, unexamined = scanned(values, layout)
    assert len(events) == 2
    assert abs(events["start"][1] - 180) < 2 and abs(events["peak_m"][1] - 560) < 25
    faded_m = {row.start_m for row in unexamined if "fading" in row.reason}
    assert faded_m and all(abs(place_m - 1000) <= 15 for place_m in faded_m)


@pytest.mark.parametrize(("seconds", "has_gaps"), [(45, False), (200, False), (200, True)])
def test_an_offset_of_strain_rate_is_no_load(seconds, has_gaps):
    values, layout = white(seconds, 64)
    values += np.random.default_rng(1).normal(0, 10, 64).astype(np.float32)
    if has_gaps:
        values[3000:3150] = values[6500:6650] = np.nan
    values[1500:1700, 30:35] += np.random.default_rng(2).normal(0, 4, (200, 1))
    events, _ = scanned(values, replace(layout, is_rate=True))
    assert set(events["kind"]) == {"vibration"}
    assert_catalog_is(events.nlargest(1, "score"), [vibration(30, 4, 320, 4)])
