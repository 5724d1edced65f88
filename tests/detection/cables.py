"""Simulated cables, scanned in this process."""

import numpy as np

from cablescale.core.layout import Layout
from cablescale.core.options import DetectorOptions
from cablescale.detection.significance import score_threshold
from cablescale.pipeline.in_process import calibrate_array, catalog_array
from cablescale.simulation.scenario import Scenario
from cablescale.simulation.simulator import generate


def simulated(**settings):
    scenario = Scenario(**{"length_m": 2560, "duration_s": 120, "rate_hz": 50, "waves": {"amplitude": 8}, **settings})
    is_rate = scenario.quantity == "strain_rate"
    layout = Layout(scenario.rate_hz, scenario.distance_m, scenario.gauge_length_m, is_rate, 1.0)
    return np.concatenate(list(generate(scenario))), layout


def white(seconds, channels, rate_hz=50.0, seed=0, spacing_m=10.0):
    values = np.random.default_rng(seed).standard_normal((round(seconds * rate_hz), channels), np.float32)
    return values, Layout(rate_hz, np.arange(channels) * spacing_m, spacing_m, False)


def associated(values, layout, calibration=None, false_alarms=1, segment_length_m=1280, **options):
    """With times in seconds added to the events and the parts."""
    calibration = calibration or calibrate_array(values, layout, DetectorOptions(**options), None, segment_length_m)
    found = catalog_array(values, calibration, score_threshold(false_alarms))
    for table in (found.events, found.parts):
        for name in ("start", "end"):
            table[name] = table[f"{name}_time"].astype("int64") / 1e9
    return found


def scanned(*arguments, **options):
    """The events, and the stretches that were not examined."""
    found = associated(*arguments, **options)
    return found.events, found.unexamined


def load(start_s, duration_s, position_m, force_n):
    return {
        "kind": "sustained",
        "start_s": start_s,
        "duration_s": duration_s,
        "position_m": position_m,
        "force_n": force_n,
    }


def vibration(start_s, duration_s, position_m, amplitude, **more):
    return {**load(start_s, duration_s, position_m, 0), "kind": "vibration", "amplitude": amplitude, **more}


def mover(start_s, duration_s, position_m, speed_mps, amplitude):
    return {**vibration(start_s, duration_s, position_m, amplitude), "kind": "moving", "speed_mps": speed_mps}


def assert_catalog_is(events, truth, seconds=2.5, metres=20):
    table = events.drop(columns=["start_time", "end_time", "peak_time", "event_id", "cable"]).to_string()
    assert len(events) == len(truth), table
    for true in truth:
        fits = (events["kind"] == true["kind"]) & (abs(events["start"] - true["start_s"]) <= seconds)
        fits &= abs(events["end"] - true["start_s"] - true["duration_s"]) <= seconds
        if true["kind"] == "moving":
            fits &= abs(events["speed_mps"] / true["speed_mps"] - 1) <= 0.1
        elif true["kind"] != "cable-wide":
            fits &= abs(events["peak_m"] - true["position_m"]) <= metres
        assert fits.sum() == 1, f"{true}\n{table}"


def covers(unexamined, time_s, position_m):
    return any(
        row.start_ns <= time_s * 1e9 <= row.end_ns and row.start_m <= position_m <= row.end_m for row in unexamined
    )
