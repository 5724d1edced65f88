import zlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cablescale.catalog.table import TRACK_COLUMNS, conform
from cablescale.detection.findings import TRACK, new_detections
from cablescale.report.data import ScoreMap, score_trace
from cablescale.report.images import shrunk_to_fit
from cablescale.report.vessels import thinned_tracks


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.sampled_from([7, 600, 5000]), st.sampled_from([3, 90, 1000]), st.floats(0, 0.999), st.floats(0, 0.999))
@pytest.mark.slow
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


def test_a_picture_is_shrunk_to_its_share_of_the_page_and_keeps_its_peak():
    pixels = np.random.default_rng(0).integers(1, 9, (999, 301), np.uint8)
    pixels[998, 0] = 200
    shrunk = shrunk_to_fit(pixels, 5000)
    assert 1000 < len(zlib.compress(shrunk.tobytes())) * 4 / 3 < 5000 and shrunk[-1, 0] == 200


def test_thinned_tracks_keep_their_ends_their_turns_and_the_wanted_vessels():
    step = np.arange(501)
    track = pd.DataFrame({"time": step * 10**9, "latitude": np.minimum(step, 333) / 1e4, "longitude": step / 1e4})
    track["longitude"] = (track["longitude"] + 179.98 + 180) % 360 - 180
    tracks = conform(pd.concat([track.assign(track=number, mmsi=number) for number in range(20)]), TRACK_COLUMNS)
    thinned = thinned_tracks(tracks, pd.Series([19, None], dtype="Int64"), 60)
    assert len(thinned) == 60 and 19 in set(thinned["mmsi"])
    for _, own in thinned.groupby("track"):
        assert {0, 333, 500} <= set(own["time"].astype("int64") // 10**9)
