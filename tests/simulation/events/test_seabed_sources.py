"""Ships, drags, whales, earthquakes and slow loads, measured from their samples."""

import tracemalloc

import numpy as np
import pytest
from scipy import signal

from cablescale.errors import CablescaleError
from cablescale.simulation.scenario import Scenario, read_scenario
from cablescale.simulation.simulator import generate, truth

MOORED = {"snr_db": 20, "time_s": 0, "position_m": 300, "speed_mps": 0}


def scenario(**keys):
    return Scenario(**{"length_m": 1000, "duration_s": 40, "waves": {"amplitude": 0}} | keys)


def record(block_samples=None, **keys):
    """In multiples of the instrument noise."""
    return np.concatenate(list(generate(scenario(**keys), block_samples))) * 1e9


def added_by(name, source, **keys):
    return record(**{name: [source]}, **keys) - record(**keys)


def band_power(data, low_hz, high_hz):
    frequency_hz, density = signal.welch(data, 100, ("kaiser", 10), nperseg=500, axis=0)
    return density[(frequency_hz >= low_hz) & (frequency_hz <= high_hz)].mean(axis=0) * (high_hz - low_hz)


def decibels(power):
    return 10 * np.log10(power)


def seconds(time):
    return (time.value - scenario().start_ns) / 1e9


def lag_s(late, early):
    correlation = signal.correlate(signal.resample_poly(late, 10, 1), signal.resample_poly(early, 10, 1))
    return (correlation.argmax() - (10 * len(early) - 1)) / 1000


@pytest.mark.parametrize(("name", "speed_mps"), [("ship", 1500), ("drag", 250), ("whale", 1500)])
def test_travel_times_follow_the_hyperbola(name, speed_mps):
    added = added_by(name, MOORED | {"offset_m": 120, "height_m": 50}, duration_s=20)
    for channel in (5, 38, 60, 90):
        expected_s = (np.hypot(130, 10 * channel - 300) - 130) / speed_mps
        assert lag_s(added[:, channel], added[:, 30]) == pytest.approx(expected_s, abs=0.0015)


@pytest.mark.parametrize(("name", "spreading"), [("ship", 1), ("drag", 0.5)])
def test_a_source_spreads_is_attenuated_and_dips_at_broadside(name, spreading):
    source = MOORED | {"position_m": 0, "height_m": 60, "attenuation_db_per_km": 10}
    level_db = decibels(np.mean(added_by(name, source, length_m=1500, duration_s=200, spacing_m=50) ** 2, axis=0))
    assert level_db[14] - level_db[28] == pytest.approx(20 * spreading * np.log10(2) + 7, abs=0.4)
    assert level_db[0] < level_db[1] - 8


@pytest.mark.parametrize("name", ["ship", "drag"])
@pytest.mark.parametrize(
    "keys",
    [
        {"ocean_swell": {"level_db": 60}, "noise": {"rise_db": 9, "correlation": 0.6}},
        {"gauge_m": 30, "quantity": "strain_rate", "waves": {"amplitude": 3}, "laser": {"level_db": 0, "wander_db": 0}},
    ],
    ids=["swell", "long gauge"],
)
def test_a_source_peaks_at_its_level_over_the_noise_in_its_band(name, keys):
    keys = keys | {"length_m": 600, "duration_s": 100}
    source = MOORED | {"band_hz": (5, 25), "height_m": 40} | ({"bursts_per_s": 10} if name == "drag" else {})
    noise = record(**keys)
    added = record(**{name: [source]}, **keys) - noise
    snr_db = decibels(band_power(added, 5, 25) / band_power(noise, 5, 25))
    assert snr_db.max() == pytest.approx(20, abs=1)
    assert band_power(added, 27, 50).max() < 1e-3 * band_power(added, 5, 25).max()


def test_a_ship_has_tones_and_a_drag_comes_in_bursts():
    _, density = signal.welch(added_by("ship", MOORED | {"tones": 2, "tone_share": 0.5})[:, 45], 100, nperseg=500)
    assert len(signal.find_peaks(density, height=10 * np.median(density[50:225]))[0]) == 2
    for name, in_bursts in (("ship", False), ("drag", True)):
        power = np.mean(added_by(name, MOORED)[:, 40].reshape(-1, 50) ** 2, axis=1)
        assert (power.std() > 0.8 * power.mean()) == in_bursts


def test_a_passing_ship_fills_its_truth_row():
    ship = {"snr_db": 12, "time_s": 90, "position_m": 1200, "speed_mps": 10, "course_deg": 120, "tones": 0}
    keys = {"length_m": 2400, "spacing_m": 20, "duration_s": 200}
    row = truth(scenario(ship=[ship], **keys)).iloc[0]
    assert (row.source, row.peak_m, row.range_m, seconds(row.peak_time)) == ("ship", 1200, 100, 90)
    assert row.speed_mps == pytest.approx(-5)

    power = np.mean(added_by("ship", ship, **keys).reshape(50, 400, -1) ** 2, axis=1)
    cells, channels = np.nonzero(power > 35 / 50)  # white noise has that share of its power in 10 to 45 Hz
    assert [4 * cells.min(), 4 * cells.max() + 4] == pytest.approx(
        [seconds(row.start_time), seconds(row.end_time)], abs=5
    )
    assert [20 * channels.min(), 20 * channels.max()] == pytest.approx([row.start_m, row.end_m], abs=50)
    for cell in (17, 27):  # the dip at broadside moves with the ship
        assert 20 * (50 + power[cell, 50:70].argmin()) == pytest.approx(1200 - 5 * (4 * cell + 2 - 90), abs=20)


def test_a_drag_that_snags_falls_silent_and_loads_the_cable():
    drag = {"snr_db": 20, "time_s": 20, "position_m": 505, "load_n": 0.4, "load_s": 15}
    added = added_by("drag", drag)
    assert added[1500:1900, 45].std() > 1 and np.diff(added[3000:3400, 45]).std() < 0.1
    assert added[3400, 49] - added[3400, 52] == pytest.approx(0.4 / 4e5 * 1e9, rel=0.05)
    rows = truth(scenario(drag=[drag]))
    assert rows["source"].tolist() == ["drag", "load"]
    assert seconds(rows["end_time"][0]) == pytest.approx(20, abs=1.5)


def test_a_whale_sweeps_down_at_its_interval_and_level():
    whale = {"snr_db": 20, "position_m": 300, "interval_s": 10, "start_s": 5, "duration_s": 28}
    added = added_by("whale", whale, duration_s=60)
    loudest = added[:, added.std(axis=0).argmax()]
    analytic = signal.hilbert(loudest)
    calls, _ = signal.find_peaks(np.abs(analytic), height=1, distance=200)
    assert calls / 100 == pytest.approx([6, 16, 26], abs=0.7)
    assert decibels(np.sum(loudest**2) / (3 * 70) / (10 / 50)) == pytest.approx(20, abs=0.7)
    frequency_hz = np.diff(np.unwrap(np.angle(analytic))) * 100 / (2 * np.pi)
    assert frequency_hz[[calls[0] - 21, calls[0] + 21]] == pytest.approx([22, 16], abs=0.5)


def test_an_earthquake_has_p_then_a_stronger_s_and_rings_on_soft_ground():
    quake = {"snr_db": 30, "start_s": 4, "position_m": -40_000, "range_m": 30_000, "coda_s": 4}
    keys = {"length_m": 3000, "spacing_m": 20, "soft_ground": [{"position_m": 2500, "width_m": 600, "gain": 4}]}
    added = added_by("earthquake", quake, **keys)
    range_m = np.hypot(30_000, 40_000 + 20 * np.arange(150))
    np.testing.assert_allclose((added != 0).argmax(axis=0) / 100, 4 + (range_m - 50_000) / 6000, atol=0.015)

    s_arrival = np.rint(100 * (4 - 50_000 / 6000 + range_m / 3500)).astype(int)
    aligned = added[s_arrival + np.arange(-400, 2000)[:, None], np.arange(150)]
    undecayed = aligned[:, :60] * np.exp((np.arange(-400, 2000)[:, None] / 100 - 0.2) / 4)
    assert decibels(np.mean(undecayed[420:] ** 2) / (13 / 50)) == pytest.approx(30, abs=1)
    assert aligned[420:500, :60].std() > 5 * aligned[320:400, :60].std()
    soft, firm = aligned[:, 122:129], aligned[:, :60]
    assert soft[420:520].std() / firm[420:520].std() == pytest.approx(4, rel=0.25)
    assert soft[1900:].std() / firm[1900:].std() > 20


@pytest.mark.parametrize("quantity", ["strain", "strain_rate"])
def test_a_load_builds_up_over_its_rise_time(quantity):
    load = {"kind": "sustained", "start_s": 50, "duration_s": 400, "position_m": 250, "force_n": 0.4}
    keys = {"length_m": 500, "rate_hz": 5, "duration_s": 500, "quantity": quantity}
    added = added_by("event", load | {"rise_s": 200, "fall_s": 100}, **keys)
    strain = added if quantity == "strain" else np.cumsum(added, axis=0) / 5
    expected = np.interp(np.arange(2500) / 5, [50, 250, 350, 450], [0, 1000, 1000, 0])
    np.testing.assert_allclose(strain[:, 24] - strain[:, 26], expected, atol=5)


SEABED = {
    "length_m": 400,
    "gauge_m": 20,
    "ocean_swell": {"level_db": 40},
    "microseism": {"level_db": 20},
    "laser": {},
    "fading": {"per_km_hour": 500, "duration_s": (10, 30), "unwrap_steps": 2},
    "ship": [{"snr_db": 30, "time_s": 10, "position_m": 200}],
    "drag": [{"snr_db": 30, "time_s": 12, "position_m": 100, "load_n": 0.1}],
    "whale": [{"snr_db": 30, "position_m": 0, "interval_s": 5}],
    "earthquake": [{"snr_db": 30, "start_s": 3, "position_m": 0}],
}


@pytest.mark.parametrize("quantity", ["strain", "strain_rate"])
def test_the_samples_do_not_depend_on_the_blocks(quantity):
    keys = SEABED | {"duration_s": 20, "quantity": quantity}
    np.testing.assert_allclose(record(block_samples=37, **keys), record(**keys), atol=2e-3)


@pytest.mark.slow
def test_memory_does_not_grow_with_duration():
    peaks = []
    for duration_s in (150, 450):
        tracemalloc.start()
        for _ in generate(scenario(**SEABED | {"drag": [], "duration_s": duration_s}), 1000):
            pass
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


SOURCE = "snr_db = 10\ntime_s = 50\nposition_m = 100\n"
EVENT = "[[event]]\nstart_s = 1\nduration_s = 10\nforce_n = 1\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"[[ship]]\n{SOURCE}course = 3", "ship 1: .*did you mean 'course_deg'"),
        ("[[ship]]\ntime_s = 5\nposition_m = 1", "ship 1 snr_db: Field required"),
        (f"[[ship]]\n{SOURCE}band_hz = [10, 90]", "ship's 90 Hz is above half of rate_hz"),
        (f"[[ship]]\n{SOURCE}band_hz = [30, 10]", "smaller number first"),
        (f"rate_hz = 20\n[[whale]]\n{SOURCE}", "whale's band .* raise rate_hz"),
        (f"[[whale]]\n{SOURCE}interval_s = 1", "twice call_s"),
        (f"[[ship]]\n{SOURCE}start_s = 500", "after the end"),
        (f"[[drag]]\n{SOURCE}speed_mps = 40", "a tenth of wave_speed_mps"),
        (f"[[drag]]\n{SOURCE}load_n = 1\noffset_m = 30", "leave out offset_m"),
        (f"duration_s = 30\n[[drag]]\n{SOURCE}load_n = 1", "snags at time_s"),
        ("[[earthquake]]\nsnr_db = 9\nstart_s = 1\nposition_m = 0\ns_speed_mps = 7000", "less than p_speed_mps"),
        ("[[soft_ground]]\nposition_m = 9000", "off the cable"),
        ("rate_hz = 2\n[microseism]\nlevel_db = 20", "above half of rate_hz"),
        (f'{EVENT}kind = "sustained"\nrise_s = 60', "duration_s includes rise_s"),
        (f'{EVENT}kind = "vibration"\nrise_s = 2', 'of kind "sustained"'),
    ],
)
def test_a_bad_key_is_named_with_its_remedy(tmp_path, text, message):
    (tmp_path / "scenario.toml").write_text(text)
    with pytest.raises(CablescaleError, match=message):
        read_scenario(tmp_path / "scenario.toml")


def test_a_source_that_is_never_heard_is_refused():
    with pytest.raises(CablescaleError, match="never reaches the cable"):
        truth(scenario(ship=[MOORED | {"start_s": 39, "offset_m": 20_000}]))
