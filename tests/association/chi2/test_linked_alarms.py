"""Events from alarms of the paper's test, which are made up so that the answer is known."""

import numpy as np
import pandas as pd
import pytest

from cablescale.association.associate import associate_alarms
from cablescale.calibration.records import Calibration, SegmentCalibration
from cablescale.core.layout import Layout, Segment
from cablescale.core.options import DetectorOptions, PaperTest
from cablescale.detection.findings import PAPER, new_detections

CHANNELS = 5000
LAYOUT = Layout(100.0, 10.0 * np.arange(CHANNELS), 10.0, is_rate=False)
OPTIONS = DetectorOptions(density=10, tension=4e5, paper=PaperTest(20, 1e-7, 1e-18, 50, 1e-7))
WHOLE = SegmentCalibration(Segment(0, CHANNELS, 0, CHANNELS), LAYOUT, OPTIONS, np.zeros(CHANNELS, int))


def alarms(start_s, seconds, position_m, score=100, speed_mps=0, sign=1):
    time = start_s + np.arange(seconds)
    rows = new_detections(seconds, PAPER)
    rows["start_ns"], rows["peak_ns"], rows["end_ns"] = time * 1e9, (time + 0.5) * 1e9, (time + 1) * 1e9
    rows["peak_m"] = position_m + speed_mps * (time + 0.5 - start_s)
    rows["start_m"], rows["end_m"] = rows["peak_m"] - 10, rows["peak_m"] + 10
    rows["score"], rows["contrast_db"], rows["jump"], rows["test"] = score, 10 * np.log10(score), sign, PAPER
    return rows


def linked(*parts, seconds=10_000):
    calibration = Calibration.assemble(LAYOUT, OPTIONS, [WHOLE], None)
    return associate_alarms(
        np.concatenate(parts), calibration, np.full(CHANNELS, 10.0), [(0, seconds * 10**9)], "north"
    )


def durations(events):
    return (events["end_time"] - events["start_time"]).dt.total_seconds().tolist()


def test_no_alarms_give_an_empty_table_with_columns():
    events = linked(alarms(0, 0, 0)).events
    assert events.empty and {"event_id", "kind", "peak_m"} <= set(events)


def test_alarms_that_touch_are_one_event_and_alpha_alone_decides_what_is_an_alarm():
    found = linked(alarms(100, 3, 500), alarms(103, 4, 500, score=8), alarms(300, 9, 900, score=8))
    assert durations(found.events) == [7, 9]


def test_a_mean_that_swings_is_a_vibration_and_one_that_holds_is_a_load():
    found = linked(alarms(100, 10, 500), alarms(300, 10, 500, sign=(-1) ** np.arange(10)))
    assert found.events["kind"].tolist() == ["sustained", "vibration"]


def test_order_and_doubling_on_a_seam_change_nothing():
    parts = np.concatenate([alarms(100, 60, 2000, speed_mps=10), alarms(100, 60, 4700, 300, -12), alarms(20, 5, 9000)])
    shuffled = np.random.default_rng(0).permutation(np.concatenate([parts, parts]))
    events = linked(parts).events
    pd.testing.assert_frame_equal(events, linked(shuffled).events, atol=0.1)
    assert events["speed_mps"].tolist() == pytest.approx([np.nan, 10, -12], rel=0.02, nan_ok=True)


def test_tracks_that_cross_stay_apart():
    events = linked(alarms(100, 60, 2000, speed_mps=10), alarms(100, 60, 2700, 300, -12)).events
    assert sorted(events["speed_mps"]) == pytest.approx([-12, 10], rel=0.02)


def test_a_track_is_followed_over_a_dead_stretch_and_a_change_of_pace():
    found = linked(
        alarms(100, 40, 1000, speed_mps=10), alarms(160, 40, 1600, speed_mps=10), alarms(200, 40, 2000, speed_mps=14)
    )
    assert durations(found.events) == [140]


def test_an_id_survives_the_growth_of_its_event():
    onset = alarms(100, 200, 700)
    before, after = linked(onset, seconds=300).events, linked(onset, alarms(300, 200, 700, score=400)).events
    assert (durations(before), durations(after)) == ([200], [400])
    assert before["event_id"][0] == after["event_id"][0]


def test_faint_alarms_near_a_strong_event_are_its_parts_and_a_far_one_is_an_event():
    found = linked(alarms(100, 10, 5000, score=20_000), alarms(102, 3, 5400, score=15), alarms(102, 3, 30_000, 15))
    assert found.events["peak_m"].tolist() == [5000, 30_000]
    assert found.parts["event_id"][found.parts["peak_m"] == 5400].tolist() == [found.events["event_id"][0]] * 3


def test_the_two_sides_of_a_strong_load_are_no_swings_and_it_lies_between_them():
    events = linked(alarms(100, 20, 1000, 1000), alarms(100, 20, 1020, 900, sign=-1)).events
    assert events["kind"].tolist() == ["sustained"]
    assert events["peak_m"][0] == pytest.approx(1000 + 20 * 0.9**2 / (1 + 0.9**2), abs=0.01)


def test_a_load_is_placed_by_its_onset_above_all():
    events = linked(alarms(100, 1, 1000), alarms(101, 9, 1010)).events
    assert events["peak_m"].tolist() == [1005]


def test_the_far_sides_of_a_wide_offset_are_one_event_if_their_signs_differ():
    side = alarms(100, 20, 1000)
    assert len(linked(side, alarms(100, 20, 1150, 80, sign=-1)).events) == 1
    assert len(linked(side, alarms(100, 20, 1150, 80)).events) == 2


def test_a_wide_load_takes_what_follows_just_beside_it():
    first, second = alarms(100, 20, 1000), alarms(122, 20, 1055)
    assert len(linked(first, second).events) == 2
    first["start_m"], first["end_m"] = 880, 1000
    assert durations(linked(first, second).events) == [42]


def test_the_tail_of_a_track_belongs_to_it_and_alarms_off_its_way_do_not():
    track = alarms(100, 40, 1000, speed_mps=10)
    events = linked(track, alarms(145, 2, 1460)).events
    assert (events["kind"].tolist(), durations(events)) == (["moving"], [47])
    assert linked(track, alarms(145, 2, 1600)).events["kind"].tolist() == ["moving", "sustained"]


def test_a_flank_belongs_to_the_track_beside_it():
    events = linked(alarms(100, 60, 1000, speed_mps=10), alarms(120, 10, 1248, 60, 10)).events
    assert events["speed_mps"].tolist() == pytest.approx([10], rel=0.02)


def test_a_faint_ringing_sets_neither_the_end_nor_the_speed():
    events = linked(alarms(100, 30, 1000, 3000, 10), alarms(130, 4, 1300, 20)).events
    assert (durations(events), events["speed_mps"].tolist()) == ([30], [10])


def test_a_faint_track_beside_a_strong_load_is_no_echo():
    events = linked(alarms(100, 60, 5000, 20_000), alarms(105, 40, 5200, 15, 10)).events
    assert events["kind"].tolist() == ["sustained", "moving"]


def test_an_echo_that_comes_first_changes_nothing_of_its_event():
    load = alarms(100, 10, 5000, 20_000)
    pd.testing.assert_frame_equal(linked(load, alarms(99, 3, 5400, 15)).events, linked(load).events)


def test_a_broad_halo_belongs_to_the_stronger_event_at_its_edge():
    halo = alarms(100, 10, 5200, 80)
    halo["start_m"], halo["end_m"] = 5060, 5340
    assert linked(alarms(100, 10, 5000), halo).events["peak_m"].tolist() == [5000]


def test_a_front_as_fast_as_a_wave_belongs_to_its_source():
    front = alarms(102, 8, 5400, speed_mps=200)
    front["start_m"], front["end_m"] = front["peak_m"] - 100, front["peak_m"] + 100
    assert linked(front).events["kind"].tolist() == ["moving"]
    assert linked(alarms(100, 3, 5000), front).events["kind"].tolist() == ["sustained"]
