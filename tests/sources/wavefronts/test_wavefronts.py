"""Wavefront fits against sources in closed form."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.passages.wavefield import Wavefield
from cablescale.sources.routes.route import Route
from cablescale.sources.wavefronts.aperture import Aperture
from cablescale.sources.wavefronts.passage import describe
from cablescale.sources.wavefronts.targets import DetectedEvent, FitTarget, within_allowance

SHIP = Wavefield(length_m=1600.0, spacing_m=20.0, duration_s=80.0, band_hz=(12.0, 40.0))
DRAG = replace(
    SHIP,
    length_m=800.0,
    spacing_m=10.0,
    height_m=2.0,
    speed_mps=2.0,
    wave_speed_mps=220.0,
    band_hz=(3.0, 14.0),
    snr_db=18,
)
CASES = {
    "a crossing": SHIP,
    "beside the cable at 1 km": replace(SHIP, length_m=3600.0, spacing_m=40.0, offset_m=-1000.0, course_deg=180.0),
    "echoes and a stray cable": replace(SHIP, echoes=(-0.6, 0.36), stray_m=10.0),
    "a bend": replace(SHIP, bend_deg=50.0, offset_m=-300.0, course_deg=0.0),
    "dispersion": replace(DRAG, dispersion=0.3),
    "aliasing": replace(DRAG, spacing_m=25.0, offset_m=90.0, course_deg=0.0),
}


@pytest.mark.parametrize("name", CASES)
def test_a_source_is_placed(name):
    field = CASES[name]
    time_s, along_m, range_m = field.closest
    passage = field.fitted()
    assert passage.approach.range_m == pytest.approx(range_m, rel=0.1, abs=20)
    assert passage.wave_speed_mps == pytest.approx(field.wave_speed_mps, rel=0.1)
    assert passage.approach.ground_speed_mps == pytest.approx(field.speed_mps, rel=0.15)
    assert passage.approach.along_speed_mps == pytest.approx(
        field.speed_mps * np.cos(np.radians(field.course_deg)), abs=1
    )
    if not field.offset_m:
        assert passage.approach.time_s == pytest.approx(time_s, abs=4)
        assert passage.approach.along_m == pytest.approx(along_m, abs=20)


def test_a_bend_that_is_not_known_misplaces_the_source():
    field = CASES["a bend"]
    passage = field.fitted(with_route=False)
    assert passage is None or passage.wave_speed_mps != pytest.approx(1500, rel=0.05)


def test_one_window_places_a_source_but_gives_it_no_speed():
    passage = replace(SHIP, duration_s=2.0, offset_m=150.0).fitted()
    assert passage.approach.range_m == pytest.approx(170, abs=20)
    assert np.isnan(passage.approach.ground_speed_mps)


def test_gear_on_the_seabed_is_preferred_to_the_vessel_that_tows_it():
    drag = replace(DRAG, snr_db=25)
    ship = replace(drag, seed=1, height_m=60.0, wave_speed_mps=1500.0, band_hz=(12.0, 45.0), snr_db=15)

    def both(start_s, duration_s):
        return drag.window(start_s, duration_s) + ship.window(start_s, duration_s)

    heard = DetectedEvent((-40, 40), 0.0, (0.0, 800.0), (3.0, 45.0), 100.0)
    passage = describe(heard, Aperture.straight(drag.distance_m, 10.0), both)
    assert passage.wave_speed_mps == pytest.approx(220, rel=0.1)


def noise(start_s, duration_s):
    return np.random.default_rng(round(1000 * abs(start_s))).standard_normal((round(100 * duration_s), 81), np.float32)


def plane_wave(*slownesses_s_per_m):
    def read(start_s, duration_s):
        values = noise(start_s, duration_s)
        frequency_hz = np.fft.rfftfreq(len(values), 0.01)
        for number, slowness in enumerate(slownesses_s_per_m):
            delays = np.exp(-2j * np.pi * np.outer(frequency_hz, 10 * np.arange(81) * slowness))
            emitted = np.fft.rfft(noise(start_s + 0.5, duration_s)[:, number])
            values += 5 * np.fft.irfft(emitted[:, None] * delays, len(values), axis=0)
        return values

    return read


NO_SOURCE = {
    "noise": noise,
    "laser noise": plane_wave(0.0),
    "a distant earthquake": plane_wave(1 / 3500),
    "a distant ship": plane_wave(1 / 1700),
    "ambient waves both ways": plane_wave(1 / 300, -1 / 300),
    "a vehicle on the fibre": replace(DRAG, course_deg=0.0, height_m=8.0, snr_db=30).window,
    "zeros": lambda start_s, duration_s: 0 * noise(start_s, duration_s),
    "nothing but NaN": lambda start_s, duration_s: np.nan * noise(start_s, duration_s),
    "one signal on every channel": lambda start_s, duration_s: np.tile(noise(start_s, duration_s)[:, :1], 81),
    "a gap": lambda start_s, duration_s: None,
}


@pytest.mark.parametrize("name", NO_SOURCE)
def test_no_source_off_the_fibre_gives_no_passage(name):
    heard = DetectedEvent((-30, 30), 0.0, (0.0, 800.0), (4.0, 20.0), 100.0)
    assert describe(heard, Aperture.straight(10.0 * np.arange(81), 10.0), NO_SOURCE[name]) is None


def test_a_contact_under_a_ship_is_not_the_ship():
    aperture = Aperture.straight(SHIP.distance_m, 10.0)
    narrow = DetectedEvent((-2, 2), 0.0, (770.0, 830.0), SHIP.band_hz, 100.0)
    assert describe(narrow, aperture, SHIP.window) is None
    assert describe(replace(narrow, extent_m=(400.0, 1200.0)), aperture, SHIP.window)


def test_dead_and_loud_channels_do_no_harm():
    def spoiled(start_s, duration_s):
        values = 1e-9 * SHIP.window(start_s, duration_s)
        values[:, 30:36] = np.nan
        values[:, 50] = 0
        values[:, 44] += 1e-6 * noise(start_s, duration_s)[:, 0]
        return values

    heard = DetectedEvent((-40, 40), 0.0, (200.0, 1400.0), SHIP.band_hz, 100.0)
    passage = describe(heard, Aperture.straight(SHIP.distance_m, 10.0), spoiled)
    assert passage.approach.range_m == pytest.approx(80, abs=10)


def test_an_aperture_keeps_the_distances_of_its_route():
    geod = pytest.importorskip("pyproj").Geod(ellps="WGS84")
    corner = (179.995, 60.0)
    before, after = geod.fwd(*corner, 250, 1500)[:2], geod.fwd(*corner, 110, 1500)[:2]
    longitude, latitude = np.transpose([before, corner, after])
    distance_m = np.arange(0.0, 3001, 100)
    route = Route(np.array([0.0, 1500, 3000]), latitude, longitude, np.array([20.0, 20, 50]))
    aperture, scale = Aperture.along(route, distance_m, 10.0)
    assert scale == 1 and not aperture.is_straight
    assert aperture.points[-1] == pytest.approx([np.hypot(geod.inv(*before, *after)[2], 30), 0, 0], abs=0.2)
    assert aperture.points[15, 1] == pytest.approx(1500 * np.sin(np.radians(20)), abs=1)  # a right turn bulges left

    slack = Route(np.array([0.0, 3000]), latitude[:2], longitude[:2], np.full(2, np.nan))
    assert Aperture.along(replace(slack, distance_m=np.array([0.0, 1530])), distance_m[:16], 10.0)[1] == pytest.approx(
        1500 / 1530, rel=1e-4
    )


def test_a_busy_hour_is_bounded_and_starves_no_other():
    def subject(duration_s):
        return FitTarget(DetectedEvent((0, duration_s), 0.0, (0.0, 4000.0), (12.0, 45.0), 100.0), range(384))

    subjects = [subject(100 + number) for number in range(30)] + [subject(60), subject(60)]
    chosen = within_allowance(subjects, [0] * 30 + [4000 * 10**9, 0], [500.0] * 31 + [15_000.0])
    assert chosen == [False] * 18 + [True] * 14
