"""The scorecard's matching and scoring, on made-up tables, and its peers on one plain record."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.scorecard.cases import simulated_case
from benchmarks.scorecard.detectors import DETECTORS
from benchmarks.scorecard.field import street_files
from benchmarks.scorecard.matching import FALSE, GLITCH, match, one_to_one
from benchmarks.scorecard.scoring import half_found_db, score, score_street
from benchmarks.scorecard.tables import markdown, scene_lines
from cablescale.simulation.scenario import Scenario


def box(kind, time_s, place_m, **keys):
    """Its peak is in the middle."""
    edges = {"start_s": time_s[0], "end_s": time_s[1], "start_m": place_m[0], "end_m": place_m[1]}
    return {"kind": kind, "peak_s": np.mean(time_s), "peak_m": np.mean(place_m), "speed_mps": np.nan} | edges | keys


def table(*rows):
    return pd.DataFrame(rows) if rows else pd.DataFrame([SHIP]).iloc[:0]


def track(start_s, speed_mps, **keys):
    return (
        box("moving", (start_s, start_s + 300 / abs(speed_mps)), (0, 300), speed_mps=speed_mps, source="vehicle") | keys
    )


SHIP = box("moving", (100, 500), (1000, 3000), source="ship", speed_mps=4.0)
CONTACT = box("vibration", (280, 284), (2180, 2220), source="contact")
QUAKE = box("cable-wide", (700, 740), (0, 5000), source="earthquake")
STEP = box("instrument", (900, 900.01), (400, 400), source="unwrap")


def test_a_split_ship_is_judged_on_its_largest_row():
    fragment = box("cable-wide", (110, 120), (1000, 1500))
    main = box("moving", (200, 560), (1200, 2900), peak_m=2070, speed_mps=5.5)
    elsewhere = box("vibration", (1500, 1510), (1900, 2100))
    result = score(table(SHIP), table(fragment, main, elsewhere))
    (ship,) = result.events.itertuples()
    assert (ship.found, ship.rows, ship.right_kind, result.false_rows) == (True, 2, True, 1)
    assert (ship.place_error_m, ship.speed_error_mps, ship.covered) == (70, 1.5, 0.75)


@pytest.mark.parametrize(("kind", "right"), [("vibration", True), ("passing", True), ("cable-wide", False)])
def test_the_kinds_of_a_ship(kind, right):
    assert score(table(SHIP), table(SHIP | {"kind": kind})).events["right_kind"].tolist() == [right]


def test_a_row_on_the_outskirts_of_a_ship_is_not_false_but_does_not_find_it():
    result = score(table(SHIP), table(box("vibration", (550, 560), (1900, 2100))))
    assert (result.events["found"][0], result.false_rows) == (False, 0)


def test_a_contact_under_a_ship_needs_a_row_of_its_own():
    lobes = [box("vibration", (100, 500), (1000, 2000)), box("vibration", (120, 480), (2000, 2400))]
    assert score(table(SHIP, CONTACT), table(*lobes)).events["rows"].tolist() == [2, 0]
    own = box("vibration", (281, 283), (2190, 2230))
    assert match(table(SHIP, CONTACT), table(own, *lobes)).own_row.tolist() == [1, 0]
    beside = box("vibration", (281, 283), (2390, 2430))
    assert match(table(SHIP, CONTACT), table(beside, *lobes)).own_row.tolist() == [1, -1]


def test_one_row_finds_only_one_of_two_events():
    second = box("moving", (400, 800), (1000, 3000), source="ship")
    assert score(table(SHIP, second), table(box("vibration", (100, 700), (1000, 3000)))).events["found"].tolist() == [
        True,
        False,
    ]


def test_more_pairs_outweigh_closer_pairs():
    assert one_to_one(np.array([[1.0, 0.01], [0.01, 0.0]])).tolist() == [1, 0]


def test_an_earthquake_is_timed_from_p_and_not_found_by_a_row_already_under_way():
    fade = box("vibration", (600, 900), (100, 110))
    result = score(table(QUAKE), table(fade, box("vibration", (708, 730), (0, 900))))
    (quake,) = result.events.itertuples()
    assert (quake.rows, quake.delay_s, quake.right_kind, result.false_rows) == (1, 8, False, 1)


def test_a_glitch_may_be_reported_only_as_a_glitch():
    rows = table(STEP, STEP | {"kind": "sustained"}, box("instrument", (280, 284), (2200, 2200)))
    assert match(table(STEP, CONTACT), rows).owner.tolist() == [GLITCH, FALSE, FALSE]
    assert score(table(STEP, CONTACT), rows).events[["source", "found"]].values.tolist() == [["contact", False]]


def test_empty_tables():
    assert score(table(), table(SHIP, QUAKE)).false_rows == 2
    assert score(table(SHIP), table()).events["found"].tolist() == [False]
    assert score_street(table(track(0, 10)), table())["in a row"] == 0


def test_crossing_tracks_take_the_rows_of_their_own_direction():
    assert match(table(track(0, 15), track(1, -15)), table(track(0, -15), track(1, 15))).own_row.tolist() == [1, 0]


def test_the_street_counts_rows_speeds_and_kinds():
    tracks = table(track(0, 15), track(2, 15), track(100, -15), track(200, 15), track(300, 15), track(400, 15))
    rows = table(
        track(1, 15),  # fits two tracks, and counts for one
        track(100, -15) | {"speed_mps": -19.5},  # 30% too fast
        track(200, 15, kind="cable-wide"),
        box("vibration", (300, 302), (280, 300)),  # in the track's box, but far from its line
        track(408, 15),  # the next vehicle
    )
    assert list(score_street(tracks, rows).values()) == [6, 4, 3, 1, 5, 1]


def test_the_level_at_which_half_of_the_probes_are_found():
    level_db = np.repeat([0.0, 2, 4, 6], 2)
    assert half_found_db(level_db, level_db > 3) == 3
    assert half_found_db(level_db, np.array([0, 0, 1, 0, 1, 1, 1, 1], bool)) == 2
    assert half_found_db(level_db, level_db > 9) == np.inf


def test_a_table_pools_its_scenes():
    scores = [
        score(table(SHIP), table(SHIP, SHIP, STEP)),
        score(table(SHIP), table(SHIP)),
        score(table(SHIP), table()),
    ]
    assert markdown("ship", scene_lines({"ours": scores})).endswith(
        "| ours | 2/3 | 1.50 | 1 | 2/2 | 0 | 0.0 | 100% |\n"
    )


def test_only_the_first_quarter_of_an_hour_of_the_street_is_read(tmp_path):
    for name in ("090007", "090017", "091502", "091512", "notes"):
        (tmp_path / f"{name}.npy").touch()
    assert [path.stem for path in street_files(tmp_path)] == ["090017", "091502"]


@pytest.mark.parametrize("peer", ["stalta", "energy"])
@pytest.mark.slow
def test_a_peer_finds_plain_events_in_swell_and_fading(peer):
    events = [
        {"kind": "vibration", "start_s": 80, "duration_s": 4, "position_m": 300, "amplitude": 8, "width_m": 50},
        {"kind": "moving", "start_s": 120, "duration_s": 30, "position_m": 700, "speed_mps": -15, "amplitude": 8},
        {"kind": "cable-wide", "start_s": 200, "duration_s": 10, "amplitude": 8},
    ]
    noise = {"waves": {"amplitude": 0}, "ocean_swell": {"level_db": 60}, "fading": {"per_km_hour": 30}}
    case = simulated_case("plain", Scenario(length_m=800, duration_s=240, event=events, **noise))
    result = score(case.truth, DETECTORS[peer](case))
    assert result.events["rows"].tolist() == [1, 1, 1]
    assert result.events["right_kind"].all() and result.false_rows == 0
    assert result.events["speed_error_mps"][1] < 1.5
