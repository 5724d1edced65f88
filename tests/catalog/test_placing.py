import numpy as np
import pytest
from pydantic import ValidationError

from cablescale.catalog.placing import place
from cablescale.catalog.table import COLUMNS, empty_events
from cablescale.catalog.zones import Zone, false_alarm_budgets, muted_stretches
from cablescale.sources.routes.route import Route
from tests.catalog.tables import event, events_of

ROUTE = Route(np.array([0.0, 4000]), np.zeros(2), np.array([179.99, -179.97]), np.array([0.0, 80]))
ZONES = [
    Zone(name="buoy", start_m=1900, end_m=2100),
    Zone(name="lane", start_m=1000, end_m=3000, false_alarms=0.1),
    Zone(name="wreck", start_m=2400, end_m=2600, false_alarms=5),
    Zone(name="landfall", start_m=-500, end_m=1200, mute=True),
]


def test_events_get_the_position_and_the_shortest_zone_of_their_peak():
    events = events_of(event("a", 0, 1, 0, 4000), event("b", 0, 1, 2800, 3200), event("c", 0, 1, 3900, 4300))
    placed = place(events, ROUTE, ZONES)
    expected = [[0, -179.99, 40], [0, -179.98, 60], [np.nan] * 3]
    np.testing.assert_allclose(placed[["latitude", "longitude", "depth_m"]], expected, atol=1e-7, rtol=0)
    assert list(placed["zone"]) == ["buoy", "lane", ""]


def test_no_route_and_no_events_still_give_every_column():
    assert place(events_of(event("a", 0, 1, 0, 10)), None)["latitude"].isna().all()
    assert list(place(empty_events(), ROUTE, ZONES)) == list(COLUMNS)


def test_muting_wins_and_a_label_alone_leaves_the_budget_around_it():
    budgets = false_alarm_budgets(np.array([0, 1100, 1500, 2000, 2500, 3500]), ZONES, 1)
    assert list(budgets) == [0, 0, 0.1, 0.1, 5, 1]


def test_muted_zones_are_cut_to_the_cable():
    assert muted_stretches(ZONES, (0, 4000)) == [(0, 1200, "muted zone: landfall")]
    assert muted_stretches(ZONES, (2000, 4000)) == []


@pytest.mark.parametrize("wrong", [{"end_m": -1}, {"mute": True, "false_alarms": 1}, {"false_alarms": 0}, {"muet": 1}])
def test_senseless_zones_are_refused(wrong):
    with pytest.raises(ValidationError):
        Zone(**{"name": "lane", "start_m": 0, "end_m": 10} | wrong)
