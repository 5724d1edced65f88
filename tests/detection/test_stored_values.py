"""Values that are not what the fibre felt: filled gaps, saturated integers and wrapped phase."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, ndimage, signal

from cablescale.calibration.storage import dumps, loads
from cablescale.core.rails import rails_of
from cablescale.detection.scanning.scanner import SegmentScanner
from cablescale.pipeline.in_process import calibrate_array
from cablescale.pipeline.planning.plan import open_cable
from cablescale.pipeline.settings import Cable, Settings
from tests.detection.cables import assert_catalog_is, covers, load, scanned, simulated, vibration, white

pytestmark = pytest.mark.slow

CHANNELS = 48
BURST = vibration(70, 4, 300, 3)


def noise(rate_hz=50.0, seconds=90, oversampled=1, **layout):
    """With `BURST` in it."""
    values, plain = white(seconds + 10, CHANNELS, rate_hz)
    values = values.astype(float)
    shaken = values[round(80 * rate_hz) : round(84 * rate_hz)]
    shaken += 3 * shaken[:, :1] * np.exp(-(((np.arange(CHANNELS) - 30) / 3) ** 2))
    if oversampled > 1:
        values = signal.sosfilt(signal.butter(8, 1 / oversampled, output="sos"), values, axis=0)
    return values[round(10 * rate_hz) :] / values.std(), replace(plain, **layout)


def scan(values, layout, calibration=None):
    values = values.astype(np.float32)
    return scanned(values, layout, calibration or loads(dumps([calibrate_array(values, layout)]))[0])


def interpolated(kind):
    def fill(values, gap, rate_hz):
        rows = np.arange(len(values))
        values[gap] = interpolate.interp1d(np.delete(rows, gap), np.delete(values, gap, 0), kind, axis=0)(rows[gap])

    return fill


def constant(values, gap, rate_hz):
    values[gap] = -9999


def band_passed(values, gap, rate_hz):
    """Each channel's offset makes the zeros a huge step, which rings for seconds before and after."""
    values += np.random.default_rng(1).normal(0, 1000, values.shape[1])
    values[gap] = 0
    band = signal.butter(4, (1, 0.35 * rate_hz), "bandpass", fs=rate_hz, output="sos")
    values[:] = signal.sosfiltfilt(band, values, axis=0, padtype="even", padlen=1000)


def brick_walled(values, gap, rate_hz):
    values[gap] = 0
    spectrum = np.fft.rfft(values, axis=0)
    spectrum[np.fft.rfftfreq(len(values)) > 0.4] = 0
    values[:] = np.fft.irfft(spectrum, axis=0)


GAPS = {
    "a line": (interpolated("linear"), 10, {}),
    "a line for one second": (interpolated("linear"), 1, {}),
    "a line for most of the sample": (interpolated("linear"), 45, {}),
    "a line at 10 Hz": (interpolated("linear"), 15, {"rate_hz": 10.0}),
    "a line in oversampled data": (interpolated("linear"), 10, {"rate_hz": 200.0, "oversampled": 16}),
    "a spline": (interpolated("cubic"), 10, {"is_rate": True}),
    "the last value": (interpolated("previous"), 45, {}),
    "a constant": (constant, 3, {"is_rate": True}),
    "zeros and a band-pass": (band_passed, 10, {}),
    "zeros and a brick wall": (brick_walled, 10, {}),
}


@pytest.mark.parametrize(
    ("name", "channels", "counts"),
    [(name, slice(None), None) for name in GAPS]
    + [(name, slice(5, 15), 300) for name in ("a line", "a line in oversampled data", "a spline", "a constant")],
)
def test_a_filled_gap_is_coverage_and_no_event(name, channels, counts):
    fill, length_s, settings = GAPS[name]
    values, layout = noise(**settings)
    fill(
        values[:, channels], slice(round(15 * layout.rate_hz), round((15 + length_s) * layout.rate_hz)), layout.rate_hz
    )
    events, unexamined = scan(values if counts is None else np.round(values * counts), layout)
    assert_catalog_is(events, [BURST])
    assert all(covers(unexamined, 15 + share * length_s, 100) for share in (0.1, 0.5, 0.9))
    assert not covers(unexamined, 5, 100)
    assert not covers(unexamined, 80, 100)


def held(values, gap, rate_hz):
    values[gap] = values[gap.start - 1]


def decimated(values, gap, rate_hz):
    """The filter rings for longer than the gap lasts."""
    values += np.random.default_rng(1).normal(0, 1000, values.shape[1])
    values[gap] = 0
    values[:] = signal.sosfiltfilt(signal.cheby1(8, 0.05, 0.8, output="sos"), values, axis=0, padtype="even")


def with_swell(values):
    """Smooth in time and along the cable, so that any kink stands out."""
    swell = ndimage.gaussian_filter(np.random.default_rng(3).standard_normal(values.shape), (4, 3))
    return values + 30 * swell / swell.std()


@pytest.mark.parametrize(
    ("fill", "samples", "counts", "is_rate"),
    [
        (interpolated("linear"), 12, None, False),
        (interpolated("linear"), 20, 30, True),
        (interpolated("cubic"), 12, None, True),
        (interpolated("nearest"), 8, None, False),
        (held, 5, 30, False),
        (brick_walled, 20, None, False),
        (decimated, 40, None, False),
    ],
)
def test_a_short_gap_on_all_channels_is_coverage_and_no_event(fill, samples, counts, is_rate):
    values, layout = noise(is_rate=is_rate)
    values = with_swell(values)
    fill(values, slice(1563, 1563 + samples), layout.rate_hz)  # across the end of a block
    events, unexamined = scan(values if counts is None else np.round(values * counts), layout)
    assert_catalog_is(events, [BURST])
    assert covers([row for row in unexamined if "filled" in row.reason], 31.4, 100)
    assert not covers(unexamined, 20, 100)


def missing(values, gap, rate_hz):
    values[gap] = np.nan


@pytest.mark.parametrize(
    ("fill", "samples", "channels", "counts"),
    [
        (interpolated("linear"), 8, slice(8, 12), None),
        (interpolated("cubic"), 20, slice(8, 12), None),
        (interpolated("nearest"), 12, slice(5, 25), 300),
        (held, 1, slice(None), None),
        (constant, 3, slice(5, 25), 300),
        (missing, 3, slice(None), None),
        (missing, 1, slice(None), None),
    ],
)
def test_a_gap_of_a_few_samples_or_channels_is_coverage_and_no_event(fill, samples, channels, counts):
    values, layout = noise(oversampled=2)  # where the least kink stands out
    fill(values[:, channels], slice(1563, 1563 + samples), layout.rate_hz)
    events, unexamined = scan(values if counts is None else np.round(values * counts), layout)
    assert_catalog_is(events, [BURST])
    assert covers([row for row in unexamined if "filled" in row.reason or "dropout" in row.reason], 31.3, 100)
    assert not covers(unexamined, 20, 100)


@pytest.mark.parametrize(("fill", "samples"), [(band_passed, 1), (decimated, 4)])
def test_a_few_zeros_among_offsets_that_were_filtered_over_are_coverage_and_no_event(fill, samples):
    values, layout = noise()
    fill(values, slice(1563, 1563 + samples), layout.rate_hz)
    events, unexamined = scan(values, layout)
    assert_catalog_is(events, [BURST])
    assert covers([row for row in unexamined if "filled" in row.reason], 31.3, 100)


@pytest.mark.parametrize(("samples", "channels"), [(3, slice(None)), (8, slice(4, 20)), (30, slice(9, 12))])
def test_the_burst_of_a_short_gap_that_was_filtered_over_is_coverage_and_no_event(samples, channels):
    values, layout = noise()
    values = with_swell(values)
    values[1563 : 1563 + samples, channels] = 0
    events, unexamined = scan(signal.sosfiltfilt(signal.butter(4, 0.7, output="sos"), values, axis=0), layout)
    assert_catalog_is(events, [BURST])
    assert covers([row for row in unexamined if "filled" in row.reason], 31.3, 100)
    assert not covers(unexamined, 20, 100)


def zeros(values, gap, rate_hz):
    values[gap] = 0


@pytest.mark.parametrize(
    ("fill", "common_mode", "counts", "settings"),
    [
        (zeros, np.mean, None, {}),
        (interpolated("linear"), np.mean, None, {}),
        (zeros, np.median, 300, {"is_rate": True}),
        (interpolated("linear"), np.median, None, {}),
        (interpolated("cubic"), np.median, None, {}),
        (held, np.median, None, {"rate_hz": 200.0, "oversampled": 16}),
    ],
)
def test_a_filled_gap_is_coverage_after_the_common_mode_was_removed(fill, common_mode, counts, settings):
    values, layout = noise(**settings)
    if not settings.get("oversampled"):
        values = with_swell(values)
    fill(values[:, 8:14], slice(round(31 * layout.rate_hz), round(35 * layout.rate_hz)), layout.rate_hz)
    values -= common_mode(values, axis=1, keepdims=True)
    events, unexamined = scan(values if counts is None else np.round(values * counts), layout)
    assert_catalog_is(events, [BURST])
    assert covers([row for row in unexamined if "filled" in row.reason], 33, 100)
    assert not covers(unexamined, 20, 100)


@pytest.mark.parametrize("counts", [None, 40])
@pytest.mark.parametrize("case", ["a copy", "a copy with an offset", "interpolated along the cable"])
def test_channels_that_are_always_alike_are_no_gap(case, counts):
    values, layout = noise()
    if case == "interpolated along the cable":
        values = interpolate.interp1d(np.arange(CHANNELS), values)(np.arange(CHANNELS) / 4)
    else:
        values[:, 11] = values[:, 10] + (100 if "offset" in case else 0)
    _, unexamined = scan(values if counts is None else np.round(values * counts), layout)
    assert not [row for row in unexamined if "filled" in row.reason]


def test_a_brief_wave_on_all_channels_at_once_is_an_event():
    values, layout = noise()
    pulse = np.exp(-(((np.arange(len(values)) - 1563) / 4) ** 2)) * np.cos(np.arange(len(values)))
    events, unexamined = scan(values + 1000 * pulse[:, None] * np.sin(np.arange(CHANNELS) / 5), layout)
    assert (abs(events["start"] - 31) < 2).any()
    assert not [row for row in unexamined if "filled" in row.reason]


@pytest.mark.parametrize("factor", [1.25, 4])
def test_a_record_that_was_interpolated_to_a_higher_rate_has_no_gaps(factor):
    values, layout = noise()
    rows = np.arange(len(values))
    values = interpolate.interp1d(rows, values, axis=0)(np.arange(0, rows[-1], 1 / factor))
    events, unexamined = scan(values, replace(layout, rate_hz=factor * layout.rate_hz))
    assert_catalog_is(events, [BURST])
    assert not [row for row in unexamined if "filled" in row.reason]


@pytest.mark.parametrize("case", ["sudden", "clipped", "pulsed", "correlated", "repeated channels", "common noise"])
def test_what_all_channels_share_is_no_short_gap(case):
    values, layout = noise(rails=rails_of(np.dtype("i2")))
    seconds = np.arange(len(values))[:, None] / layout.rate_hz
    during = (seconds > 30) & (seconds < 40)
    random = np.random.default_rng(4)
    if case == "sudden":
        values += 1e4 * during * np.cos(3 * (seconds - 30))
    elif case == "clipped":
        values = np.round(100 * values + 5e4 * during * np.sin(4 * np.pi * seconds)).clip(-32768, 32767)
    elif case == "pulsed":
        values += 100 * (seconds > 10) * (seconds % 1 < 0.7) * random.standard_normal(values.shape)
    elif case == "correlated":
        values = ndimage.uniform_filter1d(values, 12, axis=1)
    elif case == "repeated channels":
        values = np.round(40 * values[:, np.arange(CHANNELS) // 4])
    else:
        values += 100 * random.standard_normal(seconds.shape)
    assert not [row for row in scan(values, layout)[1] if "filled" in row.reason]


@pytest.mark.parametrize("is_rate", [False, True])
def test_a_span_may_begin_in_a_constant(is_rate):
    values, layout = noise(is_rate=is_rate)
    values[:600, 5:15] = -9999
    assert_catalog_is(scan(values, layout)[0], [BURST])


def test_a_span_of_strain_rate_may_begin_in_a_spline():
    values, layout = simulated(length_m=480, duration_s=100, quantity="strain_rate", event=[vibration(80, 4, 300, 6)])
    calibration = calibrate_array(values, layout)
    interpolated("cubic")(values, slice(100, 1100), layout.rate_hz)
    assert_catalog_is(scan(values[500:], layout, calibration)[0], [BURST])


@pytest.mark.parametrize(
    ("settings", "counts", "lull"),
    [({}, None, 0.01), ({}, 3, 1), ({}, 300, 0.03), ({"oversampled": 20}, None, 0.1), ({"oversampled": 8}, 100, 1)],
)
def test_quiet_or_smooth_data_are_no_fill(settings, counts, lull):
    values, layout = noise(rate_hz=100.0, **settings)
    values[3000:4500] *= lull
    values[1000:1300] += np.random.default_rng(2).standard_normal((300, CHANNELS))  # an event need not be smooth
    _, unexamined = scan(values if counts is None else np.round(values * counts), layout)
    assert not [row for row in unexamined if "filled" in row.reason]


def pressed(values, layout, size, ramp_s=0.2):
    """With a load from 30 to 45 s at 205 m."""
    seconds = np.arange(len(values)) / layout.rate_hz
    envelope = np.clip(np.minimum(seconds - 30, 45 - seconds) / ramp_s, 0, 1)
    away = np.arange(CHANNELS) - 20.5
    return values + size * envelope[:, None] * np.tanh(away) * np.exp(-abs(away) / 20)


@pytest.mark.parametrize(
    ("dtype", "low", "high", "scale", "size"),
    [
        ("i1", -128, 127, 1, 10),
        ("i2", -32767, 32767, 1, -10),
        ("i2", -32768, 32767, -1e-11, 300),
        ("u2", 0, 65535, 1e-11, 10),
        ("i4", -(2**31), 2**31 - 1, 1, 10),
        ("i4", -(2**23), 2**23 - 1, 1, -10),
    ],
)
def test_a_load_that_saturates_is_an_event(dtype, low, high, scale, size):
    offset = 0 if scale == 1 else 3e-8
    values, layout = noise(rails=rails_of(np.dtype(dtype), scale, offset))
    half = (high - low) / 2
    stored = np.round(pressed(values * max(4, half / 300), layout, size * half) + low + half).clip(low, high)
    stored[:, 44] = high
    events, unexamined = scan(stored * scale + offset, layout)
    assert_catalog_is(events[events["kind"] != "cable-wide"], [load(30, 15, 205, 0), BURST])
    reasons = {row.reason.split()[0]: row for row in unexamined}
    assert covers([row for row in unexamined if row.reason == "saturated"], 38, 200)
    assert reasons["dead"].start_m == reasons["dead"].end_m == 440


@pytest.mark.parametrize(("dtype", "channels"), [("i2", slice(None)), ("u2", slice(5, 15))])
def test_a_gap_may_be_filled_with_the_least_integer(dtype, channels):
    values, layout = noise(rails=rails_of(np.dtype(dtype)))
    stored = np.round(100 * values) + np.iinfo(dtype).min + 32768
    stored[1000:1500, channels] = np.iinfo(dtype).min
    events, unexamined = scan(stored, layout)
    assert_catalog_is(events, [BURST])
    assert covers([row for row in unexamined if "constant" in row.reason], 25, 100)


def test_the_archive_tells_the_rails_and_the_phase(tmp_path):
    values, _ = noise(seconds=10)
    attributes = {"units": "rad", "scale_factor": 0.5, "add_offset": 7.0, "dx": 10.0, "dt": 0.02, "t0": "2025-01-01"}
    xr.Dataset({"data": (("time", "distance"), (100 * values).astype("i2"), attributes)}).to_netcdf(tmp_path / "a.nc")
    unpacked = xr.load_dataset(tmp_path / "a.nc")
    for source in (str(tmp_path / "a.nc"), unpacked, unpacked["data"]):
        (plan,) = open_cable(Cable.of(source, Settings())).epochs
        assert plan.layout.is_phase
        assert plan.layout.rails[0] == (-32768 * 0.5 + 7, 32767 * 0.5 + 7, 0.5)


@pytest.mark.parametrize(("low", "turn"), [(-np.pi, 2 * np.pi), (0, 2 * np.pi), (-180, 360), (-32768, 65536), (0, 1)])
def test_wrapped_phase_gives_the_catalog_of_unwrapped_phase(low, turn):
    values, layout = noise(rails=rails_of(np.dtype("i2")))
    swell = 0.6 * np.sin(np.arange(len(values)) / 80)[:, None]
    turns = pressed(0.02 * values + swell, layout, 20, ramp_s=2) + np.random.default_rng(1).random(CHANNELS)
    expected, _ = scan(turns * turn, replace(layout, rails=()))
    events, _ = scan(turns % 1 * turn + low, layout)
    assert_catalog_is(events[events["kind"] != "cable-wide"], [load(30, 15, 205, 0), BURST])
    assert events[["kind", "start", "end"]].equals(expected[["kind", "start", "end"]])
    assert_allclose(events["score"], expected["score"], rtol=0.05)


def test_a_stated_phase_is_unwrapped_though_its_calibration_never_wrapped():
    values, layout = noise(is_phase=True)
    (calibration,) = loads(dumps([calibrate_array(0.01 * values.astype(np.float32), layout)]))
    phase = pressed(0.01 * values, layout, 60, ramp_s=2)
    expected, _ = scan(phase, layout, calibration)  # which leaves the range, and so is left alone
    events, _ = scan(np.angle(np.exp(1j * phase)), layout, calibration)
    assert_catalog_is(events[events["kind"] != "cable-wide"], [load(30, 15, 205, 0), BURST])
    assert_allclose(events["score"], expected["score"], rtol=0.05)


@pytest.mark.parametrize("case", ["loud", "far from zero", "white within a turn", "unnamed", "clipped"])
def test_what_is_not_wrapped_is_left_alone(case):
    values, layout = noise(seconds=20, is_phase=case != "unnamed", rails=rails_of(np.dtype("i2")))
    values = {
        "loud": 2 * values,
        "far from zero": 0.01 * values + np.linspace(-4, 4, CHANNELS),
        "white within a turn": np.pi * np.tanh(values),
        "unnamed": 0.01 * values,
        "clipped": np.round(100 * values * np.where(np.arange(len(values)) > 800, 1000, 1)[:, None]).clip(
            -32768, 32767
        ),
    }[case]
    assert calibrate_array(values.astype(np.float32), layout).segments[0].wrap_range is None


@pytest.mark.parametrize("settings", [{}, {"rate_hz": 10.0}, {"rate_hz": 200.0, "oversampled": 16}])
@pytest.mark.parametrize("stored", ["wrapped", "clipped"])
def test_a_scanner_finds_the_same_however_its_input_is_cut(settings, stored):
    values, layout = noise(seconds=60, rails=rails_of(np.dtype("i2")), **settings)
    interpolated("linear")(values, slice(round(10 * layout.rate_hz), round(20 * layout.rate_hz)), layout.rate_hz)
    interpolated("linear")(values, slice(round(52 * layout.rate_hz), round(52.6 * layout.rate_hz)), layout.rate_hz)
    counts = np.round(pressed(300 * values, layout, 2e5, ramp_s=2))
    values = np.float32(counts.clip(-32768, 32767) if stored == "clipped" else (counts + 32768) % 65536 - 32768)
    (calibration,) = calibrate_array(values, layout).segments
    found = []
    for length, split in ((len(values), CHANNELS), (37, 21)):
        scanner = SegmentScanner(calibration, 0, 0)
        for first in range(0, len(values), length):
            scanner.push(values[first : first + length, :split], values[first : first + length, split:])
        found.append(scanner.finish())
    assert any("filled" in row.reason for row in found[0].unexamined)
    assert found[0].unexamined == found[1].unexamined
    assert found[0].triggers.tobytes() == found[1].triggers.tobytes()
    for whole, cut in zip(found[0].activity, found[1].activity, strict=True):
        assert_array_equal(whole, cut)


def test_a_phase_that_was_scaled_after_it_wrapped_is_unwrapped():
    values, layout = noise()
    phase = 0.1 * values + np.linspace(0, 7, CHANNELS) + np.arange(len(values))[:, None] / 500
    assert_catalog_is(scan(11.6e-9 * np.angle(np.exp(1j * phase)), layout)[0], [BURST])
