"""What the detector promises of any cable, tried on random scenes. A failure names its scene."""

import numpy as np
import pytest
from scipy import signal

from cablescale.association.associate import associate
from cablescale.detection.significance import score_threshold
from cablescale.pipeline.in_process import calibrate_array, detect_array
from tests.detection.cables import associated, covers, load, mover, simulated, vibration, white

pytestmark = pytest.mark.slow

NOISES = ({}, {"quantity": "strain_rate"}, {"gauge_m": 30, "coupling_spread": 0.3})
SEEDS = range(len(NOISES))


def cable(seed, events, **settings):
    """Its noise depends on the seed alone."""
    return simulated(**{"seed": seed, "event": events, "length_m": 1280, **NOISES[seed % len(NOISES)], **settings})


def record_s(true):
    """Long enough to go on after the event."""
    return 120 if true["start_s"] + true["duration_s"] <= 100 else 240


def log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def random_event(random, start_s, position_m, loudness):
    """It lasts up to 20 s and stays within 200 m. With a `loudness` of 1 it is plain, but not strong."""
    duration_s = random.uniform(10, 20)
    choices = (
        vibration(start_s, random.uniform(2, 20), position_m, 6 * loudness, width_m=random.uniform(30, 100)),
        load(start_s, duration_s, position_m, 0.03 * loudness),
        mover(start_s, duration_s, position_m, random.choice([-200, 200]) / duration_s, 6 * loudness),
    )
    return choices[random.integers(len(choices))]


def meeting(events, true):
    """The rows whose box meets the place or path of a simulated event while it lasts."""
    ends_m = true["position_m"] + np.array([0, true.get("speed_mps", 0) * true["duration_s"]])
    in_time = (events["start"] < true["start_s"] + true["duration_s"]) & (events["end"] > true["start_s"])
    return events[in_time & (events["start_m"] <= ends_m.max() + 30) & (events["end_m"] >= ends_m.min() - 30)]


def shown(events):
    return events[["kind", "start", "end", "start_m", "end_m", "score"]].to_string()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_louder_wider_or_longer_vibration_does_not_vanish(seed):
    random = np.random.default_rng(seed)
    first = vibration(random.uniform(20, 60), random.uniform(2, 4), random.uniform(100, 1180), 6, width_m=30)
    for key, factors in {"amplitude": (1, 3, 30, 1000), "width_m": (4, 16, 100), "duration_s": (4, 12, 40)}.items():
        for factor in factors:
            true = {**first, key: first[key] * factor}
            events = associated(*cable(seed, [true], duration_s=record_s(true))).events
            assert len(meeting(events, true)), f"{true}\n{shown(events)}"


@pytest.mark.parametrize("seed", SEEDS)
def test_a_heavier_or_longer_load_does_not_vanish(seed):
    random = np.random.default_rng(seed)
    first = load(random.uniform(30, 60), random.uniform(5, 10), random.uniform(200, 1080), 0.03)
    for heavier, longer in ((1, 1), (10, 1), (300, 1), (1, 4), (1, 15)):
        true = {**first, "force_n": first["force_n"] * heavier, "duration_s": first["duration_s"] * longer}
        events = associated(*cable(seed, [true], duration_s=record_s(true))).events
        assert len(meeting(events, true)), f"{true}\n{shown(events)}"


def add_burst(values, layout, random):
    """Noise 15 dB or more over the unit noise of `values`, on more channels than a gauge spans. Returns its box."""
    rate_hz = layout.rate_hz
    samples = round(log_uniform(random, 1.05, 60) * rate_hz)
    width = round(log_uniform(random, layout.gauge_channels + 1, values.shape[1]))
    first = random.integers(len(values) - samples + 1)
    left = random.integers(values.shape[1] - width + 1)
    low_hz = log_uniform(random, 1.5, rate_hz / 5)
    band_pass = signal.butter(4, (low_hz, 2 * low_hz), "bandpass", fs=rate_hz, output="sos")
    is_coherent = random.random() < 0.5
    burst = signal.sosfilt(band_pass, random.standard_normal((500 + samples, 1 if is_coherent else width)), 0)[500:]
    level_db = 15 + random.choice([0, random.uniform(0, 30)])
    values[first : first + samples, left : left + width] += burst / burst.std(0) * 10 ** (level_db / 20)
    return {
        "seconds": (float(first / rate_hz), float((first + samples) / rate_hz)),
        "metres": layout.distance_m[[left, left + width - 1]].tolist(),
        "about": f"{level_db:.0f} dB from {low_hz:.1f} Hz, {'coherent' if is_coherent else 'incoherent'}",
    }


def is_accounted_for(found, time_s, place_m):
    """Within a cell or two, and two channels."""
    events = found.events
    in_time = (events["start"] - 2.5 <= time_s) & (time_s <= events["end"] + 2.5)
    in_place = (events["start_m"] - 20 <= place_m) & (place_m <= events["end_m"] + 20)
    return (in_time & in_place).any() or covers(found.unexamined, time_s, place_m)


@pytest.mark.parametrize("seed", range(40))
def test_whatever_stands_15_db_clear_is_in_an_event_or_the_coverage(seed):
    random = np.random.default_rng(seed)
    values, layout = white(240, 96, seed=seed)
    bursts = [add_burst(values, layout, random) for _ in range(1 + seed % 3)]
    found = associated(values, layout)
    for burst in bursts:
        # Its middle, and towards each corner.
        for along_time, along_cable in ((0.5, 0.5), (0.1, 0.1), (0.1, 0.9), (0.9, 0.1), (0.9, 0.9)):
            time_s = np.interp(along_time, (0, 1), burst["seconds"])
            place_m = np.interp(along_cable, (0, 1), burst["metres"])
            assert is_accounted_for(found, time_s, place_m), f"{burst} of {bursts}\n{shown(found.events)}"


SHARED_NOISE = pytest.mark.xfail(
    strict=True,
    reason="A known limit: a load 11 times larger, at the same place and in the calibration's sample, moves the score "
    "by a third. The kind, times and place hold.",
)


@pytest.mark.parametrize(
    ("away_m", "away_s", "seed"),
    [(4000, 0, seed) for seed in SEEDS]
    + [pytest.param(0, 400, seed, marks=[SHARED_NOISE] * (seed == 4)) for seed in range(6)],
)
def test_an_event_is_not_changed_by_a_far_one(seed, away_m, away_s):
    """Far is beyond `radiation_m` or `rare_s`."""
    random = np.random.default_rng(seed)
    size = {"length_m": 1280 + away_m, "duration_s": 560 if away_s else 100}
    starts_s = random.permutation([50, 50 + away_s]).tolist()
    places_m = random.permutation([600, 600 + away_m]).tolist()
    true = random_event(random, starts_s[0], places_m[0], 1)
    far = random_event(random, starts_s[1], places_m[1], log_uniform(random, 3, 100))
    alone, together = (
        meeting(associated(*cable(seed, events, **size)).events, true) for events in ([true], [true, far])
    )
    scene = f"{true}\n{far}\n{shown(alone)}\n{shown(together)}"
    assert len(alone), scene
    assert together["kind"].tolist() == alone["kind"].tolist(), scene
    # The far one is in the calibration's sample and in the tile's, so the two agree only to a cell and a channel.
    for columns, tolerance in ((["start", "end"], 1.3), (["start_m", "end_m", "peak_m"], 10)):
        np.testing.assert_allclose(together[columns], alone[columns], atol=tolerance, err_msg=scene)
    np.testing.assert_allclose(together["score"], alone["score"], rtol=0.25, err_msg=scene)


@pytest.mark.parametrize("seed", range(3 * len(NOISES)))
def test_an_event_is_not_removed_by_one_that_starts_after_it(seed):
    random = np.random.default_rng(seed)
    true = random_event(random, 50, random.uniform(400, 900), 1)
    # Detections within `link_s` touch, so "after" means by more than that.
    start_s = true["start_s"] + log_uniform(random, 5, 60)
    place_m = true["position_m"] + random.uniform(-150, 150)
    loudness = log_uniform(random, 3, 100)
    choices = (
        random_event(random, start_s, place_m, loudness),
        vibration(start_s, 90, place_m, 6 * loudness, width_m=500),
        {"kind": "cable-wide", "start_s": start_s, "duration_s": 30, "amplitude": 20 * loudness},
    )
    later = choices[seed // len(NOISES) % len(choices)]
    for truth in ([true], [true, later]):
        events = associated(*cable(seed, truth, duration_s=200)).events
        # Two that touch may be one row, but that row then starts with the first.
        assert (meeting(events, true)["start"] < true["start_s"] + 2.5).any(), f"{truth}\n{shown(events)}"


def crowded(seed):
    """The detections over a random threshold, and their association, on a cable with every kind of event."""
    random = np.random.default_rng(seed)
    truth = [
        random_event(random, random.uniform(20, 200), random.uniform(250, 1000), log_uniform(random, 0.5, 50))
        for _ in range(6)
    ]
    truth.append({"kind": "cable-wide", "start_s": random.uniform(20, 200), "duration_s": 20, "amplitude": 100})
    truth.append(vibration(random.uniform(20, 140), 80, random.uniform(250, 1000), 8, width_m=300))
    faults = [{"kind": "loud", "position_m": 50, "start_s": at, "duration_s": 1, "amplitude": 10} for at in (5, 15)]
    values, layout = cable(seed, truth, duration_s=240, fault=faults)
    calibration = calibrate_array(values, layout)
    detections, _ = detect_array(values, calibration)
    threshold = score_threshold(log_uniform(random, 0.01, 1000))
    found = associate(detections, calibration, np.full(values.shape[1], threshold), [(0, 240 * 10**9)], "cable")
    return detections[detections["score"] >= threshold], found


def test_each_detection_over_the_threshold_is_an_event_or_a_part():
    taken = vetoed = 0
    for seed in SEEDS:
        over, found = crowded(seed)
        unlisted = list(zip(over["start_ns"].tolist(), over["end_ns"].tolist(), over["start_m"].round(2), strict=True))
        for part in found.parts.itertuples():
            unlisted.remove((part.start_time.value, part.end_time.value, part.start_m))
            assert part.reason, (seed, part)
            if part.veto:
                vetoed += 1
                assert not part.event_id, (seed, part)
                assert covers(found.unexamined, part.peak_time.value / 1e9, part.peak_m), (seed, part)
            else:
                taken += 1
                assert part.event_id in set(found.events["event_id"]), (seed, part)
        # What is left is the one detection that describes each event.
        assert len(unlisted) == len(found.events), seed
    assert taken and vetoed
