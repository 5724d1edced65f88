import base64
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_hex
from matplotlib.image import imread

from cablescale.detection.findings import TRACK, new_detections
from cablescale.report.data import CloseUp, ScoreMap, score_trace
from cablescale.report.images import ALARM_COLOURS, score_image


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.sampled_from([7, 600, 5000]), st.sampled_from([3, 90, 1000]), st.floats(0, 0.999), st.floats(0, 0.999))
def test_a_peak_keeps_its_score_and_place_whatever_the_resolution(rows, columns, when, where):
    score = np.ones((rows, columns))
    row, column = int(when * rows), int(where * columns)
    score[row, column] = 500
    start_ns, step_ns, edges_m = 1_700_000_000 * 10**9, 10**9, np.linspace(-100, 900, columns + 1)
    overview = ScoreMap(start_ns, start_ns + rows * step_ns, -100, 900)
    overview.add(start_ns + 5 * step_ns, step_ns, edges_m, score[5:])
    overview.add(start_ns, step_ns, edges_m, score[:5])

    assert not np.isnan(overview.score).any()
    times, places = np.nonzero(overview.score == 500)
    assert (times.min(), times.max() + 1) == (row * 1200 // rows, -(-(row + 1) * 1200 // rows))
    assert (places.min(), places.max() + 1) == (column * 400 // columns, -(-(column + 1) * 400 // columns))


def detections_of(*rows):
    """Each row holds its start and end in nanoseconds and in metres, its speed and its score."""
    detections = new_detections(len(rows), TRACK)
    for name, values in zip(
        ("start_ns", "end_ns", "start_m", "end_m", "speed_mps", "score"), np.transpose(rows), strict=True
    ):
        detections[name] = values
    return detections


def test_a_detection_fills_its_box_and_the_strongest_shows():
    overview = ScoreMap(0, 1200, 0, 400)
    overview.paint(detections_of((10, 20, 5, 8, np.nan, 30), (10, 20, 5, 8, np.nan, 40), (0, 12, 400, 400, np.nan, 9)))
    overview.mark_scanned([(15, 600)], (0, 100))
    expected = np.full((1200, 400), np.nan)
    expected[15:600, :100] = 0
    expected[10:20, 5:8] = 40
    expected[:12, -1] = 9
    np.testing.assert_array_equal(overview.score, expected)


@pytest.mark.parametrize(("speed", "start_m"), [(5, 100), (-5, 300)])
def test_a_detection_with_a_speed_is_an_unbroken_line(speed, start_m):
    overview = ScoreMap(0, 1200, 0, 400)
    overview.paint(detections_of((100, 140, 100, 300, speed, 30)))
    times, places = np.nonzero(overview.score == 30)
    assert set(times) == set(range(100, 140)) and set(places) == set(range(100, 300))
    assert np.abs(places + 0.5 - (start_m + speed * (times + 0.5 - 100))).max() <= 3


def test_a_score_trace_shows_a_track_only_while_it_is_on_the_stretch():
    trace = score_trace(detections_of((-520, 480, 0, 1000, 1, 30), (0, 480, 0, 500, np.nan, 99)), 0, 480, 620, 720)
    assert trace.max() == 30 and list(np.flatnonzero(trace)[[0, -1]]) == pytest.approx([100, 200], abs=1)


def test_colours_are_logarithmic_with_distance_upward_and_gaps_transparent():
    url = score_image(np.array([[10, 1e6], [np.nan, 10**3.5]]), threshold=10, highest=1e6)
    pixels = imread(io.BytesIO(base64.b64decode(url.split(",")[1])))
    assert (to_hex(pixels[1, 0]), to_hex(pixels[0, 0])) == (ALARM_COLOURS[0], ALARM_COLOURS[-1])
    assert list(255 * pixels[0, 1, :3]) == pytest.approx(list(bytes.fromhex(ALARM_COLOURS[2][1:])), abs=2)
    assert pixels[1, 1, 3] == 0


def test_a_close_up_keeps_a_fast_vibration_and_a_steady_load_on_uneven_channels():
    distance_m = np.concatenate([np.arange(0, 500, 1.0), np.arange(500, 1001, 10.0)])
    raw = np.tile(1000 * distance_m, (9600, 1))
    raw[4800:, distance_m == 750] += 3 * (-1) ** np.arange(4800)[:, None]
    raw[4800:, distance_m == 900] -= 2
    raw[:, distance_m == 600] = np.nan
    close_up = CloseUp.from_traces("a", 0, 100, distance_m, raw, raw, np.ones((960, 3)), 1e8, 10, "strain")

    def at(metres):
        return close_up.raw[:, round(metres / 1000 * 199)]

    assert np.abs(at(750)[[0, -1]]) == pytest.approx([0, 3])
    assert at(900)[[0, -1]] == pytest.approx([0, -2])
    assert np.isnan(at(600)).all()
    assert close_up.end_ns == close_up.score_end_ns == 96 * 10**9
