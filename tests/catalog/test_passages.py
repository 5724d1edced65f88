"""Rows of one source become one, and others stay."""

import numpy as np
import pytest

from cablescale.catalog.passages import SAME_SOURCE, PlacedPassage, with_passages
from cablescale.catalog.table import PART_COLUMNS, conform, empty_parts
from cablescale.sources.wavefronts.aperture import Aperture
from cablescale.sources.wavefronts.course import Fix, Passage, closest_approach
from tests.catalog.tables import START, at, event, events_of

APERTURE = Aperture.straight(np.arange(0.0, 5000, 10), 10.0)


def seen(start_s, end_s, crossing_s=300.0, wave_mps=1500.0, coherence=0.7):
    """A ship 100 m up, that crosses at 2,000 m with 3 m/s along the cable and 4 m/s across it."""
    fixes = []
    for time_s in np.linspace(start_s, end_s, 8):
        along_m = 2000 + 3 * (time_s - crossing_s)
        range_m = np.hypot(100, 4 * (time_s - crossing_s))
        fixes.append(Fix(time_s, np.array([along_m, range_m, 0]), along_m, range_m, 2.0, wave_mps, coherence))
    passage = Passage(closest_approach(fixes, APERTURE, (start_s, end_s)), wave_mps, coherence, fixes)
    return PlacedPassage(passage, START, APERTURE, 1.0)


def test_a_ship_that_the_detector_split_is_one_row():
    first = event("a", 150, 250, 1000, 2000, snr_db=8, score=30)
    second = event("b", 270, 450, 1500, 3000, snr_db=15, score=90)
    part = conform(events_of(event("b", 280, 290, 1500, 1600)), PART_COLUMNS)[list(PART_COLUMNS)]
    events, parts, wavefronts = with_passages(
        events_of(first, second), part, {"a": seen(150, 250), "b": seen(270, 450)}
    )
    (row,) = events.itertuples()
    assert (row.event_id, row.kind, row.score) == ("a", "passing", 90)
    assert (row.start_time, row.end_time, row.start_m, row.end_m) == (at(150), at(450), 1000, 3000)
    assert (row.peak_time - at(300)).total_seconds() == pytest.approx(0, abs=0.5)
    assert [row.peak_m, row.range_m, row.ground_speed_mps, row.speed_mps] == pytest.approx([2000, 100, 5, 3], rel=0.01)
    assert parts[["event_id", "reason", "score"]].values.tolist() == [["a", "", 20], ["a", SAME_SOURCE, 30]]
    assert wavefronts["event_id"].tolist() == ["a"] * 16


@pytest.mark.parametrize("other", [seen(360, 480, crossing_s=420), seen(360, 480, wave_mps=300)], ids=["ship", "gear"])
def test_what_follows_in_its_lane_is_another_row(other):
    events = events_of(event("a", 200, 360, 1000, 3000, snr_db=15), event("b", 360, 480, 1000, 3000, snr_db=15))
    found = with_passages(events, empty_parts(), {"a": seen(200, 360), "b": other}).events
    assert found["kind"].tolist() == ["passing", "passing"]


@pytest.mark.parametrize(
    ("snr_db", "coherence", "kinds"),
    [
        (10, 0.6, {"a": "passing"}),
        (30, 0.6, {"a": "passing", "b": "vibration"}),
        (10, 0.15, {"a": "passing", "b": "vibration"}),
    ],
    ids=["a lobe", "louder", "mostly something else"],
)
def test_a_row_within_a_passage_stays_unless_the_ship_explains_it(snr_db, coherence, kinds):
    events = events_of(event("a", 200, 400, 1000, 3000, snr_db=15), event("b", 290, 310, 1900, 2300, snr_db=snr_db))
    found = with_passages(events, empty_parts(), {"a": seen(200, 400), "b": seen(290, 310, coherence=coherence)}).events
    assert dict(zip(found["event_id"], found["kind"], strict=True)) == kinds
    assert found["range_m"].count() == 1


def test_the_loud_core_of_a_passage_is_no_contact():
    events = events_of(event("a", 280, 450, 0, 4000, snr_db=8), event("b", 200, 400, 1200, 2800, snr_db=18))
    found = with_passages(events, empty_parts(), {"a": seen(280, 450), "b": seen(200, 400)}).events
    assert found[["event_id", "kind"]].values.tolist() == [["b", "passing"]]
