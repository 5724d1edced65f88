import io
import json

import numpy as np
import pytest

from cablescale.calibration.sample import MAX_SAMPLE_SAMPLES, calibration_windows
from cablescale.calibration.storage import dumps, loads
from cablescale.core.layout import Layout, plan_segments
from cablescale.detection.scanning.scanner import SegmentScanner
from cablescale.errors import CablescaleError
from cablescale.pipeline.in_process import calibrate_array, detect_array, scan_array
from tests.detection.cables import simulated, vibration, white


@pytest.fixture(scope="module")
def cable():
    values, layout = simulated(event=[vibration(250, 20, 700, 4)], length_m=1280, duration_s=300)
    values[5000:5600, 30:40] = np.nan
    return values, calibrate_array(values, layout)


@pytest.mark.parametrize(
    ("speed_mps", "settings"),
    [
        (60, {}),
        (200, {"coupling_spread": 0.3, "gauge_m": 30}),
        (200, {"quantity": "strain_rate", "noise": {"correlation": 0.5}}),
        (1500, {"rate_hz": 200, "duration_s": 60}),
    ],
)
@pytest.mark.parametrize("refinement", [1, 3])
@pytest.mark.slow
def test_the_wave_speed_comes_back(speed_mps, settings, refinement):
    waves = {"amplitude": 4, "tension": 10 * speed_mps**2, "damping": 10, "refinement": refinement}
    health = calibrate_array(*simulated(waves=waves, **settings)).diagnostics()
    assert health["model_used"].all()
    assert health["wave_speed_mps"][0] == pytest.approx(speed_mps, rel=0.1)


def test_noise_without_waves_is_whitened_and_the_diagnostics_say_so():
    faults = [{"kind": "dead", "position_m": 100}, {"kind": "loud", "position_m": 900}]
    values, layout = simulated(waves={"amplitude": 0}, gauge_m=40, noise={"correlation": 0.7}, fault=faults)
    health = calibrate_array(values, layout).diagnostics().iloc[0]
    assert np.corrcoef(values[:, 50], values[:, 51])[0, 1] > 0.6
    assert not health["model_used"] and "explains nothing" in health["note"]
    assert health["whiteness"] < 0.06 and health["neighbour_correlation"] < 0.15
    assert health["bad_channels"] == 2


def test_a_saved_calibration_scans_alike(cable):
    values, calibration = cable
    (loaded,) = loads(dumps([calibration]))
    assert dumps([loaded]) == dumps([calibration])
    first, second = (detect_array(values, each)[0] for each in (calibration, loaded))
    assert first["score"].max() > 10 and first.tobytes() == second.tobytes()


def test_damaged_and_newer_files_are_refused(cable):
    data = dumps([cable[1]])
    for broken in (b"", b"plain text", data[: len(data) // 2]):
        with pytest.raises(CablescaleError, match="damaged"):
            loads(broken)
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(json.dumps({"format": 99}).encode(), np.uint8))
    with pytest.raises(CablescaleError, match="Upgrade"):
        loads(buffer.getvalue())


@pytest.mark.parametrize("seed", range(3))
def test_any_block_sizes_give_the_same_findings(cable, seed):
    values, calibration = cable
    ((whole,),) = scan_array(values, calibration)
    scanner = SegmentScanner(calibration.segments[0], 0, 0)
    for block in np.split(values, np.sort(np.random.default_rng(seed).integers(0, len(values), 10 ** (seed + 1)))):
        sides = np.hsplit(block, [len(block) % block.shape[1]]) if seed == 2 else [block]
        scanner.push(*(np.asfortranarray(side) if seed == 1 else side for side in sides))
    found = scanner.finish()
    assert len(whole.triggers) and found.triggers.tobytes() == whole.triggers.tobytes()
    np.testing.assert_array_equal(found.activity.energy, whole.activity.energy)
    np.testing.assert_array_equal(found.activity.change, whole.activity.change)
    np.testing.assert_array_equal(found.quiet, whole.quiet)
    assert found.unexamined == whole.unexamined


def test_the_sample_is_bounded_and_spread_over_a_month():
    layout, month = Layout(200.0, np.arange(1000.0), 10.0, True), 30 * 86_400 * 200
    windows = np.array(calibration_windows([(0, month // 2), (month // 2 + 999, month)], layout, nominal=False))
    assert np.diff(windows).sum() <= MAX_SAMPLE_SAMPLES
    assert windows[0, 0] == 0 and windows[-1, 1] > 0.99 * month and len(windows) >= 4


def test_too_short_a_record_says_how_much_is_needed():
    with pytest.raises(CablescaleError, match=r"holds 1 s .* at least 4 s"):
        calibrate_array(*white(1, 32))


@pytest.mark.parametrize("channels", [1, 17, 255, 400, 10_000])
def test_every_channel_is_in_one_core(channels):
    segments = plan_segments(Layout(100.0, np.arange(channels) * 10.0, 10.0, False))
    assert [c for segment in segments for c in range(segment.core_first, segment.core_stop)] == list(range(channels))
