from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from cablescale.calibration.records import SegmentCalibration
from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions, PaperTest
from cablescale.detection.chi2.model import paper_model
from cablescale.detection.chi2.scanner import PaperScanner
from cablescale.detection.chi2.statistic import WindowedMeanTest, surprise
from cablescale.errors import CablescaleError
from cablescale.filtering.exact import mean_test, run_filter
from cablescale.filtering.held import HeldGainFilter
from cablescale.model import reference
from cablescale.pipeline.in_process import calibrate_array, catalog_array
from cablescale.simulation.scenario import Scenario
from cablescale.simulation.simulator import generate

SECOND = 10**9
# Waves of 8e-9 rms: by equipartition, their variance is q dt / (2 c T).
WAVY = DetectorOptions(density=10, tension=4e5, paper=PaperTest(20, 8e-9**2 * 2 * 20 * 4e5 / 0.01, 1e-18, 50, 1e-7))
INNER = Segment(50, 150, 66, 134)


def scan(values, layout, segment, options, rows=1000, lead_in=0, muted=False):
    own = replace(layout, distance_m=layout.distance_m[segment.first : segment.stop])
    part = SegmentCalibration(segment, own, options, np.zeros(segment.width), cable_channels=len(layout.distance_m))
    scanner = PaperScanner(part, 0, lead_in, muted)
    for first in range(0, len(values), rows):
        scanner.push(values[first : first + rows, segment.first : segment.stop])
    return scanner.finish()


def wavy_cable(**keys):
    scenario = Scenario(**{"length_m": 2000, "duration_s": 20, "waves": {"amplitude": 8}} | keys)
    return np.concatenate(list(generate(scenario))), Layout(100, scenario.distance_m, 10, False, 1.0)


@pytest.mark.slow
def test_on_the_papers_cable_the_alarms_are_those_of_the_exact_test():
    values = reference.simulate_reference(seed=3).measurements.astype(np.float32)
    layout, segment = Layout(50, reference.CHANNEL_M, reference.GAUGE_M, False), Segment(0, 10, 0, 10)
    options = DetectorOptions(density=15, tension=4e4, anchored=True, paper=PaperTest(800, 20, 0.05, 25, 1e-4))
    model, covariance = paper_model(layout, (True, True), options)
    np.testing.assert_allclose(model.observation.toarray(), reference.reference_model().observation.toarray())
    over = np.flatnonzero(mean_test(run_filter(model, values, covariance), 25) > stats.chi2.isf(1e-4, 10))
    alarms = scan(values, layout, segment, options).triggers
    assert alarms["start_ns"].min() == over[0] * SECOND // 50
    assert 5 * SECOND < alarms["start_ns"].min() < 8 * SECOND
    assert set(alarms["start_ns"] // SECOND) == set(over // 50)
    assert set(alarms["peak_m"]) <= {450, 550}
    events = catalog_array(values, calibrate_array(values, layout, options), 10).events
    assert events["kind"].tolist() == ["sustained"]


def test_open_ends_keep_the_statistic_chi_square_inside_a_long_cable():
    values, layout = wavy_cable(duration_s=60)
    inner = replace(layout, distance_m=layout.distance_m[50:150])
    stream, test = HeldGainFilter(*paper_model(inner, (False, False), WAVY)), WindowedMeanTest(50, INNER.core)
    statistic = np.concatenate([test.push(stretch).statistic for stretch in stream.push(values[:, 50:150])])
    assert statistic[49::50].mean() == pytest.approx(68, rel=0.05)


def test_a_load_is_found_in_place_for_any_blocks_and_in_any_units():
    load = {"kind": "sustained", "start_s": 12, "duration_s": 3, "position_m": 1005, "force_n": 0.02}
    values, layout = wavy_cable(event=[load])
    alarms = scan(values, layout, INNER, WAVY, lead_in=250).triggers
    assert 12 * SECOND <= alarms["start_ns"].min() < 12.5 * SECOND
    assert alarms["end_ns"].max() < 16.5 * SECOND
    assert abs(alarms["peak_m"][alarms["score"].argmax()] - 1005) <= 15
    assert scan(values, layout, INNER, WAVY, rows=37, lead_in=250).triggers.tobytes() == alarms.tobytes()
    nanostrain = replace(WAVY, paper=replace(WAVY.paper, r=1.0))
    scaled = scan(values * 1e9, replace(layout, to_strain=1e-9), INNER, nanostrain, lead_in=250).triggers
    np.testing.assert_allclose(scaled["score"], alarms["score"], rtol=1e-3)


def test_missing_and_dead_data_are_reported_and_raise_nothing():
    faults = [
        {"kind": "dead", "position_m": 800, "width_m": 40},
        {"kind": "missing", "start_s": 5, "duration_s": 2},
        {"kind": "dead", "start_s": 12, "duration_s": 3},
    ]
    values, layout = wavy_cable(fault=faults)
    findings = scan(values, layout, INNER, WAVY, lead_in=100)
    assert len(findings.triggers) == 0
    stretches = {(u.start_ns / SECOND, u.end_ns / SECOND, u.start_m, u.end_m) for u in findings.unexamined}
    gaps = {(*when, *where) for when in ((5, 7.49), (12, 15.49)) for where in ((660, 770), (830, 1330))}
    assert stretches == {(1, 20, 780, 820)} | gaps

    load = {"kind": "sustained", "start_s": 17, "duration_s": 2, "position_m": 1005, "force_n": 0.02}
    alarms = scan(*wavy_cable(fault=faults, event=[load]), INNER, WAVY, lead_in=100).triggers
    assert 17 * SECOND <= alarms["start_ns"].min() < 17.5 * SECOND


def test_a_muted_stretch_raises_nothing():
    values, layout = wavy_cable(duration_s=5, tone=[{"amplitude": 20, "frequency_hz": 1, "position_m": 1000}])
    assert len(scan(values, layout, INNER, WAVY).triggers)
    muted = scan(values, layout, INNER, WAVY, muted=abs(layout.distance_m[50:150] - 1000) < 200)
    assert (len(muted.triggers), muted.unexamined) == (0, [])


def test_a_record_shorter_than_the_window_is_reported():
    values, layout = wavy_cable(duration_s=0.3)
    (stretch,) = scan(values, layout, INNER, WAVY).unexamined
    assert stretch == (0, 0.3 * SECOND, 660, 1330, "shorter than the test's window")


def test_surprise_is_the_log_tail_and_never_saturates():
    statistic = np.array([5, 25, 1200, 1400, 1e7])
    terms = np.arange(5)[:, None]  # the tail of a chi-square of 10 degrees is a Poisson sum of five terms
    log_tail = special.logsumexp(terms * np.log(statistic / 2) - special.gammaln(terms + 1), axis=0) - statistic / 2
    np.testing.assert_allclose(surprise(statistic, np.full(5, 10)), -log_tail / np.log(10), rtol=1e-6)


def test_a_segment_too_long_for_a_dense_filter_is_refused():
    with pytest.raises(CablescaleError, match="--segment-length 2560"):
        paper_model(Layout(100, np.arange(5000) * 10.0, 10, False), (True, True), WAVY)
