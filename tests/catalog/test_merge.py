"""Merging, on alarms that are made up so that the answer is known."""

import numpy as np
import pandas as pd
import pytest
from cablescale.catalog.merge import merge_alarms
from scipy.sparse import csgraph

from cablescale.core.boxes import Boxes, connect, meeting, touching
from cablescale.detection.findings import ALARM_DTYPE, Shape


def alarms(start_s, seconds, position_m, score=100, speed_mps=0, shape=Shape.ENERGY, sign=0, width_m=20):
    time = start_s + np.arange(seconds)
    rows = np.zeros(seconds, ALARM_DTYPE)
    rows["start_ns"], rows["end_ns"] = time * 1e9, (time + 1) * 1e9
    rows["peak_m"] = position_m + speed_mps * (time + 0.5 - start_s)
    rows["start_m"], rows["end_m"] = rows["peak_m"] - width_m / 2, rows["peak_m"] + width_m / 2
    rows["score"], rows["triggers"], rows["shape"], rows["sign"] = score, score >= 10, shape, sign
    rows["spacing_m"], rows["memory_s"], rows["force_n"] = 10, 28, np.nan
    return rows


def merged(*parts, seconds=10_000):
    return merge_alarms(np.concatenate(parts), "north", (0, 50_000), [(0, seconds * 10**9)])


def durations(events):
    return (events["end_time"] - events["start_time"]).dt.total_seconds().tolist()


def test_no_alarms_give_an_empty_table_with_columns():
    events = merged(alarms(0, 0, 0))
    assert events.empty and {"event_id", "kind", "peak_m"} <= set(events)


def test_weak_alarms_extend_an_event_but_make_none():
    assert durations(merged(alarms(100, 3, 500), alarms(103, 4, 500, score=8), alarms(300, 9, 900, score=8))) == [7]


def test_order_and_doubling_on_a_seam_change_nothing():
    parts = np.concatenate([alarms(100, 60, 2000, speed_mps=10), alarms(100, 60, 2700, 300, -12), alarms(20, 5, 9000)])
    shuffled = np.random.default_rng(0).permutation(np.concatenate([parts, parts]))
    pd.testing.assert_frame_equal(merged(parts), merged(shuffled), atol=0.1)
    assert merged(parts)["speed_mps"].tolist() == pytest.approx([np.nan, 10, -12], rel=0.02, nan_ok=True)


def test_a_track_is_followed_over_a_dead_stretch_and_a_change_of_pace():
    events = merged(
        alarms(100, 40, 1000, speed_mps=10), alarms(160, 40, 1600, speed_mps=10), alarms(200, 40, 2000, speed_mps=14)
    )
    assert durations(events) == [140]


def test_two_loads_in_turn_pair_with_their_own_releases():
    edges = [
        alarms(start, 45, 700, shape=Shape.LOAD, sign=sign)
        for start, sign in ((100, 1), (500, -1), (900, 1), (1100, -1))
    ]
    events = merged(*edges)
    assert durations(events) == [400, 200] and set(events["kind"]) == {"sustained"}


def test_an_id_survives_the_growth_of_its_event():
    onset = alarms(100, 45, 700, shape=Shape.LOAD, sign=1)
    before, after = merged(onset, seconds=300), merged(onset, alarms(500, 45, 700, shape=Shape.LOAD, sign=-1))
    assert (durations(before), durations(after)) == ([200], [400])
    assert before["event_id"][0] == after["event_id"][0]


def test_a_patchy_arrival_is_one_row_and_a_strong_local_event_in_it_another():
    patches = [alarms(100 + index, 8, 3000 + 6000 * index, shape=Shape.WIDE_ENERGY, width_m=1500) for index in range(6)]
    events = merged(*patches, alarms(103, 3, 9100, score=40), alarms(80, 26, 21_000, score=5000))
    assert events["kind"].tolist() == ["vibration", "cable-wide"]


@pytest.mark.parametrize("seed", range(5))
def test_boxes_against_brute_force(seed):
    random = np.random.default_rng(seed)
    start, low = random.uniform(-100, 300, 400), random.uniform(-2000, 2000, 400)
    boxes = Boxes(start, start + random.exponential(6, 400), low, low + random.exponential(80, 400))
    meet = (boxes.start[:, None] <= boxes.end) & (boxes.low[:, None] <= boxes.high)
    meet &= meet.T
    assert np.array_equal(np.stack(meeting(boxes, boxes)), np.nonzero(meet))
    ours, theirs = connect(400, touching(boxes)), csgraph.connected_components(meet)[1]
    assert np.array_equal(ours[:, None] == ours, theirs[:, None] == theirs)
