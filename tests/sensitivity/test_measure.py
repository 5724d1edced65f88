import numpy as np
import pytest

from cablescale.core.layout import Layout
from cablescale.errors import CablescaleError
from cablescale.pipeline.in_process import calibrate_array, catalog_array
from cablescale.sensitivity.measure import measure_sensitivity
from cablescale.sensitivity.trials import smallest_size
from cablescale.simulation.scenario import Scenario
from cablescale.simulation.simulator import generate
from cablescale.simulation.store import simulate

pytestmark = pytest.mark.slow

CABLE = {"length_m": 800, "duration_s": 200, "waves": {"amplitude": 8}}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("sensitivity") / "cable.zarr"
    simulate(Scenario(**CABLE), path)
    return path


def is_found(event):
    """In another record, made by the simulator with the event in it."""
    scenario = Scenario(**CABLE, seed=5, event=[{"start_s": 120, "duration_s": 4, "position_m": 402} | event])
    values = np.concatenate(list(generate(scenario)))
    calibration = calibrate_array(values, Layout(100, scenario.distance_m, 10, False, 1.0))
    return not catalog_array(values, calibration, 10).events.empty


def test_the_smallest_vibration_predicts_what_a_scan_finds(store):
    smallest, curve = measure_sensitivity(store)
    (row,) = smallest.itertuples()
    assert (row.start_m, row.end_m, row.trials) == (0, 790, 12)
    assert row.noise == pytest.approx(8e-9, rel=0.1)
    assert (curve.probability.iloc[0], curve.probability.iloc[-1]) == (0, 1)
    assert is_found({"kind": "vibration", "amplitude": 1.5 * row.size / 1e-9})
    assert not is_found({"kind": "vibration", "amplitude": 0.4 * row.size / 1e-9})


def test_the_smallest_load_in_newtons_predicts_what_a_scan_finds(store):
    (row,) = measure_sensitivity(store, "sustained", rho=10, tension=4e5).smallest.itertuples()
    assert row.note == ""
    assert is_found({"kind": "sustained", "force_n": 1.5 * row.force_n})
    assert not is_found({"kind": "sustained", "force_n": 0.3 * row.force_n})


def test_a_dead_segment_and_a_busy_trial_are_accounted_for(tmp_path):
    busy = {"kind": "vibration", "start_s": 15, "duration_s": 3, "position_m": 960, "amplitude": 30}
    dead = {"kind": "dead", "position_m": 0, "width_m": 1260}
    simulate(Scenario(length_m=1280, duration_s=60, event=[busy], fault=[dead]), tmp_path / "a.zarr")
    smallest = measure_sensitivity(tmp_path / "a.zarr", segment_length=640, positions=[100, 1000]).smallest
    assert smallest.trials.tolist() == [0, 2]
    assert "dead" in smallest.note[0]
    assert smallest["size"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "anchor"}, "'vibration' or 'sustained'"),
        ({"positions": [5000]}, "Use 0 to 790"),
        ({"event_band": (10, 80)}, "50 Hz"),
        ({"event_duration": 100}, "need 672 s"),
        ({"workers": 2}, "Leave out workers"),
    ],
)
def test_what_cannot_be_measured_is_refused(store, keys, message):
    with pytest.raises(CablescaleError, match=message):
        measure_sensitivity(store, **keys)


def test_the_smallest_size_is_the_last_crossing():
    sizes = np.array([1.0, 2, 4, 16])
    assert smallest_size(sizes, np.array([0, 1, 0.8, 1])) == pytest.approx(8)
    assert smallest_size(sizes, np.array([0, 1, 1, 0.5])) == np.inf
