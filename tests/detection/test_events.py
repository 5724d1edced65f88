"""Injected events come back once each, with their kind, place, time and speed."""

import numpy as np
import pytest

from cablescale.core.timegrid import span_samples
from tests.detection.cables import assert_catalog_is, load, mover, scanned, simulated, vibration, white

pytestmark = pytest.mark.slow

REGIMES = {
    "travelling": {"waves": {"amplitude": 8}},
    "lightly damped, uneven coupling": {"waves": {"amplitude": 8, "damping": 1}, "coupling_spread": 0.3},
    "overdamped": {"waves": {"amplitude": 8, "density": 15, "tension": 4e4, "damping": 800}},
    "strain rate": {"quantity": "strain_rate"},
    "long gauge, coloured noise": {"gauge_m": 30, "noise": {"correlation": 0.6}},
}


@pytest.mark.parametrize("regime", REGIMES)
def test_each_kind_in_each_regime(regime):
    truth = [load(35, 12, 605, 0.03), vibration(60, 6, 2000, 6), mover(75, 30, 1000, 15, 6)]
    events, _ = scanned(*simulated(event=truth, **REGIMES[regime]))
    assert_catalog_is(events, truth)


def test_seams_ends_and_last_samples_give_one_event_each():
    truth = [vibration(30, 4, 1275, 5), load(45, 8, 1285, 0.02), vibration(60, 4, 0, 6), vibration(118.4, 1.5, 2550, 8)]
    values, layout = simulated(event=truth, duration_s=119.9)
    events, _ = scanned(values, layout)
    assert_catalog_is(events, truth)
    assert events["cut_short"].tolist() == [False, False, False, True]


def test_simultaneous_events_far_apart_stay_apart():
    truth = [load(50, 10, 305, 0.1), vibration(50, 10, 2200, 3), vibration(50, 10, 1300, 10)]
    assert_catalog_is(scanned(*simulated(event=truth))[0], truth)


@pytest.mark.parametrize("waves", [{"damping": 20}, {"damping": 1}, {"damping": 2, "anchored": True}])
@pytest.mark.parametrize("force_n", [0.1, 1])
def test_the_waves_of_a_strong_load_are_no_events(waves, force_n):
    truth = [load(50, 10, 805, force_n)]
    events, _ = scanned(*simulated(event=truth, waves={"amplitude": 8, **waves}, coupling_spread=0.2))
    assert_catalog_is(events, truth, seconds=4)


def test_a_load_far_over_the_noise_of_strain_rate_keeps_its_place_kind_and_force():
    truth = [load(40, 10, 1005, 0.2)]
    events, _ = scanned(*simulated(event=truth, quantity="strain_rate", rate_hz=100), density=10, tension=4e5)
    assert_catalog_is(events, truth)
    assert events["force_n"][0] == pytest.approx(0.2, rel=0.3)


@pytest.mark.parametrize("quantity", ["strain", "strain_rate"])
def test_ten_minutes_are_one_event_across_spans(quantity):
    truth = [load(150, 600, 305, 0.02), vibration(200, 600, 900, 4)]
    values, layout = simulated(event=truth, length_m=1280, duration_s=900, quantity=quantity)
    assert 200 < span_samples(layout) / layout.rate_hz < 750
    assert_catalog_is(scanned(values, layout)[0], truth)


@pytest.mark.parametrize("duration_s", [20, 26, 32, 45, 70])
def test_a_load_as_long_as_the_memory_of_the_background(duration_s):
    truth = [load(60, duration_s, 305, 0.05), vibration(60, duration_s, 900, 5)]
    assert_catalog_is(scanned(*simulated(event=truth, length_m=1280, duration_s=220))[0], truth, seconds=4)


def test_a_load_that_is_never_lifted_lasts_to_the_end():
    truth = [load(60, 140, 605, 0.02)]
    events, _ = scanned(*simulated(event=truth, length_m=1280, duration_s=200))
    assert_catalog_is(events, truth)
    assert events["cut_short"].all()


def test_crossing_tracks_keep_their_speeds():
    truth = [mover(30, 80, 800, 10, 4), mover(30, 80, 1900, -15, 8)]
    assert_catalog_is(scanned(*simulated(event=truth))[0], truth)


def test_strong_tracks_joined_by_weak_activity_stay_apart():
    strong = [mover(30, 30, 1000, 10, 12), mover(85, 30, 1550, -12, 12)]
    weak = [vibration(55, 35, 1420, 1.6, width_m=300)]
    events, _ = scanned(*simulated(event=strong + weak))
    assert_catalog_is(events[events["score"] > events["score"].max() / 10], strong, seconds=12)


def test_an_earthquake_and_its_coda_are_one_row():
    quake = {"kind": "cable-wide", "start_s": 40, "duration_s": 30, "amplitude": 100}
    events, _ = scanned(*simulated(event=[quake, vibration(105, 5, 700, 4)], coupling_spread=0.4))
    assert events["kind"].tolist() == ["cable-wide", "vibration"]
    assert events["start"][0] == pytest.approx(40, abs=1)
    assert events["end_m"][0] - events["start_m"][0] > 2400


@pytest.mark.parametrize(("speed_mps", "is_arrival"), [(6000, True), (1400, False)])
def test_a_loud_patch_is_soft_ground_if_the_front_outruns_it_and_otherwise_the_source(speed_mps, is_arrival):
    values, layout = white(100, 512, spacing_m=20.0)
    away_m = abs(layout.distance_m - 1500)
    since_s = np.arange(len(values))[:, None] / layout.rate_hz - 70 - away_m / speed_mps
    patch = 1 + 16 * np.exp(-((away_m / 300) ** 2))
    values *= 1 + 30 * patch * (since_s > 0) * np.exp(-abs(since_s) / 4)
    events, _ = scanned(values, layout, segment_length_m=None, use_filter=False)
    assert (events["kind"].tolist() == ["cable-wide"]) == is_arrival
    assert events["peak_m"][events["score"].idxmax()] == pytest.approx(1500, abs=300)


@pytest.mark.parametrize("amplitude", [100, 1000])
def test_a_loud_local_burst_on_a_short_array_is_no_arrival(amplitude):
    values, layout = white(90, 64, rate_hz=200, spacing_m=4.0)
    profile = np.exp(-(((layout.distance_m - 120) / 30) ** 2))
    values[10_000:10_400] *= 1 + amplitude * np.hanning(400)[:, None] * profile
    assert scanned(values, layout)[0]["kind"].tolist() == ["vibration"]


def test_the_strain_beside_a_strong_load_makes_no_load_before_it():
    values, layout = white(6000, 128, rate_hz=25)
    away_m = layout.distance_m - 635
    starts_s = range(150, 5800, 200)
    for start_s in starts_s:
        values[25 * start_s : 25 * (start_s + 70)] -= 16 * np.sign(away_m) * np.exp(-abs(away_m) / 60)
    events, _ = scanned(values, layout, use_filter=False)
    assert events["start"].tolist() == pytest.approx(starts_s, abs=2)


def test_a_short_record_that_is_mostly_earthquake():
    values, layout = white(12, 64, rate_hz=200)
    values[700:] *= 8
    events, _ = scanned(values, layout)
    assert events["kind"].tolist() == ["cable-wide"]
    assert events["start"][0] == pytest.approx(3.5, abs=0.5)


@pytest.mark.parametrize("regime", ["travelling", "overdamped", "strain rate"])
def test_the_force_of_a_load(regime):
    settings = REGIMES[regime]
    waves = {"density": 10, "tension": 4e5, **settings.get("waves", {})}
    values, layout = simulated(event=[load(40, 15, 605, 0.02), load(80, 15, 1800, 0.01)], **settings)
    events, _ = scanned(values, layout, density=waves["density"], tension=waves["tension"])
    np.testing.assert_allclose(events["force_n"], [0.02, 0.01], rtol=0.3 if regime == "strain rate" else 0.15)
    assert scanned(values, layout)[0]["force_n"].isna().all()


def test_a_band_hears_only_what_is_in_it():
    low, high = vibration(40, 6, 500, 4, band_hz=(2, 4)), vibration(70, 6, 1900, 4, band_hz=(25, 35))
    values, layout = simulated(event=[low, high, load(95, 10, 1005, 0.01)], rate_hz=100)
    assert_catalog_is(scanned(values, layout, band_hz=(20, 40))[0], [high])


def test_the_score_grows_without_saturating():
    truth = [vibration(30 + 20 * step, 4, 300 + 600 * step, 3 * 10**step) for step in range(4)]
    events, _ = scanned(*simulated(event=truth, waves={"amplitude": 0}))
    assert_catalog_is(events, truth, seconds=4)
    assert (events["score"][1:].to_numpy() > 5 * events["score"][:-1].to_numpy()).all()


@pytest.mark.parametrize(("channels", "rate_hz"), [(1, 100), (3, 50), (10, 50), (40, 5), (20, 2000)])
def test_tiny_cables_and_odd_rates(channels, rate_hz):
    values, layout = white(60 if rate_hz > 1000 else 400, channels, rate_hz, spacing_m=100)
    middle, first = channels // 2, len(values) // 2
    values[first : first + round(8 * rate_hz), max(0, middle - 1) : middle + 2] *= 5
    events, _ = scanned(values, layout, segment_length_m=None)
    assert len(events) == 1
    assert events["start"][0] == pytest.approx(first / rate_hz, abs=2)
