"""What a run says about its false-alarm budget, and about stretches that are always active."""

import json
import shlex

import numpy as np
import pytest

from cablescale.association.budget import MOST_NAMED
from cablescale.detection.significance import score_threshold
from tests.association.detections import LAYOUT, RECORD_S, THRESHOLD, alarms, associated, slices, step, track, transient

DAY_S = 86_400


def steady(start_s, end_s, metres):
    return slices(start_s, metres, [12] * ((end_s - start_s) // 10))


def muting(low_m, high_m):
    return np.where((LAYOUT.distance_m >= low_m) & (LAYOUT.distance_m <= high_m), np.inf, THRESHOLD)


def test_a_long_quiet_record_needs_no_note():
    found = associated(stints_s=[(0, 50 * DAY_S)])
    assert found.notes == []
    assert found.budget == {
        "exposure_100km_days": 5,
        "false_events_allowed": 5,
        "busy_share": 0,
        "too_short": False,
        "too_busy": False,
        "always_active": [],
    }


@pytest.mark.parametrize(("false_alarms", "allowed", "too_short"), [(1, 0.1, True), (29, 2.9, True), (31, 3.1, False)])
def test_a_record_is_too_short_if_it_allows_under_three_false_events(false_alarms, allowed, too_short):
    found = associated(stints_s=[(0, DAY_S)], thresholds=score_threshold(false_alarms))
    assert found.budget["false_events_allowed"] == allowed
    assert found.budget["too_short"] is too_short
    assert any("too short" in note for note in found.notes) is too_short


def test_gaps_and_muted_channels_are_no_exposure():
    budget = associated(stints_s=[(0, DAY_S), (9 * DAY_S, 10 * DAY_S)], thresholds=muting(0, 4990)).budget
    assert budget["exposure_100km_days"] == budget["false_events_allowed"] == 0.1


def test_a_zone_spends_its_own_budget():
    thresholds = np.where(LAYOUT.distance_m < 1000, score_threshold(100), score_threshold(1))
    assert associated(stints_s=[(0, DAY_S)], thresholds=thresholds).budget["false_events_allowed"] == 1.09


def test_a_wholly_muted_cable_has_a_budget_of_nothing():
    budget = associated(transient((100, 110), (500, 560), 20), thresholds=np.inf).budget
    assert budget["exposure_100km_days"] == budget["false_events_allowed"] == budget["busy_share"] == 0


@pytest.mark.parametrize(("end_s", "share", "too_busy"), [(720, 0.1, False), (2160, 0.3, True)])
def test_the_busy_share_is_that_of_time_and_cable(end_s, share, too_busy):
    found = associated(steady(0, end_s, (0, 4990)))
    assert found.budget["busy_share"] == share
    assert found.budget["too_busy"] is too_busy
    assert any("too busy" in note and "30%" in note for note in found.notes) is too_busy


def test_a_gap_does_not_dilute_the_busy_share():
    found = associated(steady(DAY_S, DAY_S + 600, (0, 9990)), stints_s=[(0, 600), (DAY_S, DAY_S + 600)])
    assert found.budget["busy_share"] == 0.5


def test_a_load_and_a_slow_track_leave_the_cable_quiet():
    found = associated(step(10, 700, 10), track((0, 3000), 2000, 2, 20))
    assert found.events["kind"].tolist() == ["moving", "sustained"]
    assert found.budget["busy_share"] < 0.005
    assert found.budget["always_active"] == []


def test_surf_is_named_with_a_zone_that_mutes_it():
    surf = steady(0, RECORD_S, (200, 600))
    found = associated(surf)
    (stretch,) = found.budget["always_active"]
    (note,) = [note for note in found.notes if "--zone" in note]
    _, low, high, action = shlex.split(note.partition("--zone")[2])
    assert (int(low), int(high), action) == (stretch["start_m"], stretch["end_m"], "mute")
    assert 100 < int(low) <= 200 and 600 <= int(high) < 700
    assert json.loads(json.dumps(found.budget)) == found.budget

    muted = associated(surf, thresholds=muting(int(low), int(high)))
    assert muted.events.empty and muted.budget["always_active"] == []


def test_a_road_is_always_active_though_each_vehicle_is_soon_past():
    found = associated(*[track((start, start + 40), 1000, 15, 20) for start in range(0, RECORD_S - 40, 60)])
    (stretch,) = found.budget["always_active"]
    assert (stretch["start_m"], stretch["end_m"]) == pytest.approx((1000, 1600), abs=50)
    assert not found.budget["too_busy"]


def test_one_long_event_or_a_short_record_names_no_stretch():
    assert associated(steady(0, 2400, (200, 600))).budget["always_active"] == []
    assert associated(steady(0, 200, (200, 600)), stints_s=[(0, 200)]).budget["always_active"] == []


def test_the_notes_name_a_few_stretches_and_count_the_rest():
    found = associated(*[steady(0, RECORD_S, (1000 * at, 1000 * at + 100)) for at in range(1, MOST_NAMED + 3)])
    assert len(found.budget["always_active"]) == MOST_NAMED + 2
    assert sum("--zone" in note for note in found.notes) == MOST_NAMED
    assert found.notes[-1].startswith("2 more stretches")


def test_the_papers_test_has_no_budget():
    found = associated(alarms(100, 20, 500, 100))
    assert len(found.events) == 1
    assert (found.notes, found.budget) == ([], {})
