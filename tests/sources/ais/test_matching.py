import numpy as np
import pandas as pd
import pytest

from tests.sources.traffic import ANNA, BERTA, CLARA, Sea, event, moment, passing, written

SEA = Sea()
FAR_OFF = SEA.sailing(CLARA, 0, (0, 60_000), (1, 0))  # shows that AIS was received


def vessels_of(found):
    return found.events["vessel_mmsi"].fillna(0).tolist()


def wavefronts(row, at_s, x, velocity, depth_m=40):
    """Of a source that crosses the straight cable."""
    late_s = np.arange(-60, 61, 10)
    return [
        {"event_id": row["event_id"], "time": moment(at_s + late), "along_m": x + velocity[0] * late}
        | {"range_m": np.hypot(velocity[1] * late, depth_m)}
        for late in late_s
    ]


def test_each_kind_of_event_under_a_vessel(tmp_path):
    kinds = ["vibration", "moving", "sustained", "cable-wide", "instrument"]
    events = [passing(900, 4000), *(event(kind, 905, 4020, 10) for kind in kinds), event("vibration", 2000, 4000)]
    found = SEA.vessels(written(tmp_path, SEA.sailing(ANNA, 900, (4000, 0), name="=ANNA")), events)
    assert vessels_of(found) == [ANNA, ANNA, ANNA, ANNA, 0, 0, 0]
    assert found.events["vessel_name"].tolist() == ["=ANNA"] * 4 + [""] * 3
    assert found.events["vessel_distance_m"][:4].tolist() == pytest.approx([0, 20, 20, 20], abs=1)
    assert not found.events["unidentified"].any()


def test_the_range_picks_the_vessel_and_not_the_nearest(tmp_path):
    beside = [SEA.sailing(mmsi, 900, (4000, y), (5, 0)) for mmsi, y in [(ANNA, 100), (BERTA, -900)]]
    found = SEA.vessels(written(tmp_path, *beside), [passing(900, 4000, r) for r in (110, 950, 2500)])
    assert vessels_of(found) == [ANNA, BERTA, 0]
    assert found.events["vessel_distance_m"][:2].tolist() == pytest.approx([100, 900], abs=2)
    assert found.events["unidentified"].tolist() == [False, False, True]


@pytest.mark.parametrize(("depth_m", "expected"), [(1500, ANNA), (np.nan, ANNA), (40, 0)])
def test_the_range_is_slant(tmp_path, depth_m, expected):
    sea = Sea(depth_m=depth_m)
    found = sea.vessels(written(tmp_path, sea.sailing(ANNA, 900, (4000, 0))), [passing(900, 4000, 1500)])
    assert vessels_of(found) == [expected]


@pytest.mark.parametrize(("velocity", "expected"), [((4, 3), ANNA), ((-4, 3), BERTA)])
def test_wavefronts_tell_apart_two_vessels_that_cross_together(tmp_path, velocity, expected):
    ships = [SEA.sailing(ANNA, 900, (4030, 0), (4, 3)), SEA.sailing(BERTA, 900, (3970, 0), (-4, 3))]
    row = passing(900, 4000)
    found = SEA.vessels(written(tmp_path, *ships), [row], wavefronts(row, 900, 4000, velocity))
    assert vessels_of(found) == [expected]
    assert dict(found.crossings[["mmsi", "event_id"]].values) == {ANNA: "", BERTA: ""} | {expected: row["event_id"]}


@pytest.mark.parametrize(
    "bystander",
    [
        SEA.sailing(ANNA, 900, (4600, 0)),
        SEA.sailing(ANNA, 900, (4000, 700), (5, 0)),
        SEA.sailing(ANNA, 900, (4000, 80), (0, 0)),
        SEA.sailing(ANNA, 700, (4000, 0)),
    ],
    ids=["crossing further on", "running beside", "at anchor", "crossing earlier"],
)
@pytest.mark.parametrize("with_wavefronts", [False, True])
def test_a_bystander_does_not_hide_a_dark_ship(tmp_path, bystander, with_wavefronts):
    row = passing(900, 4000)
    fixes = wavefronts(row, 900, 4000, (0, 5)) if with_wavefronts else []
    found = SEA.vessels(written(tmp_path, bystander), [row], fixes)
    assert vessels_of(found) == [0] and found.events["unidentified"].all()


def test_gear_belongs_to_the_vessel_ahead_of_it(tmp_path):
    trawler = SEA.sailing(ANNA, 900, (4000, 600), (0, 2))
    follower = SEA.sailing(BERTA, 900, (4000, -450), (0, 2))
    gear = passing(900, 4000, 5, ground_speed_mps=2, wave_speed_mps=250)
    events = [gear, event("sustained", 910, 4000, 20, 10)]
    found = SEA.vessels(written(tmp_path, trawler, follower), events, wavefronts(gear, 900, 4000, (0, 2), 0))
    assert vessels_of(found) == [ANNA, ANNA]
    assert found.crossings["event_id"].tolist() == [gear["event_id"], ""]


def test_a_ship_over_an_old_load_did_not_lay_it(tmp_path):
    load = event("sustained", 1800, 4000, 3000, 10)
    assert vessels_of(SEA.vessels(written(tmp_path, SEA.sailing(ANNA, 2500, (4000, 0))), [load])) == [0]


def test_a_faint_ship_is_one_under_way_within_reach_of_the_footprint(tmp_path):
    ships = [SEA.sailing(ANNA, 900, (4000, 800), (5, 0)), SEA.sailing(BERTA, 900, (4000, -700), (0, 0))]
    events = [event("vibration", 900, 4000, metres=1500), event("vibration", 900, 4000, metres=20)]
    assert vessels_of(SEA.vessels(written(tmp_path, *ships), events)) == [ANNA, 0]


def test_a_lone_report_counts_only_at_its_own_time(tmp_path):
    ais = written(tmp_path, SEA.reports(ANNA, [905], 4000, 20), FAR_OFF)
    assert vessels_of(SEA.vessels(ais, [passing(900, 4000), passing(1200, 4000)])) == [ANNA, 0]


def test_a_dark_ship_is_flagged_only_while_ais_was_received(tmp_path):
    heard = FAR_OFF[FAR_OFF["time"].between(moment(300), moment(1000)) | (FAR_OFF["time"] >= moment(2400))]
    found = SEA.vessels(written(tmp_path, heard), [passing(at_s, 4000) for at_s in (100, 600, 1700, 3000)])
    assert found.events["unidentified"].tolist() == [False, True, False, True]
    holes = [["2025-03-04T10:00:00Z", "2025-03-04T10:05:00Z"], ["2025-03-04T10:16:40Z", "2025-03-04T10:40:00Z"]]
    assert found.record["not_covered"] == holes
    assert "does not cover 47.2%" in found.notes[0] and "10:16:40Z to 2025-03-04T10:40:00Z" in found.notes[0]


def test_a_file_of_another_sea_covers_nothing(tmp_path):
    FAR_OFF[:60].to_csv(tmp_path / "here.csv")
    elsewhere = Sea(30, -80).sailing(ANNA, 0, (0, 0))
    pd.concat([elsewhere, SEA.reports(BERTA, [5], 0, 0)]).to_csv(tmp_path / "there.csv")  # with a stray position
    events = [passing(600, 4000), passing(3000, 4000)]
    assert SEA.vessels(tmp_path, events).events["unidentified"].tolist() == [True, False]
    found = SEA.vessels(tmp_path / "there.csv", events)
    assert not found.events["unidentified"].any() and "within 100 km of the route" in found.notes[0]


def test_a_long_cable_is_covered_only_near_the_reports(tmp_path):
    sea = Sea(corners=[(x, 0) for x in range(0, 400_001, 100)])
    found = sea.vessels(written(tmp_path, FAR_OFF), [passing(600, 20_000), passing(600, 350_000)])
    assert found.events["unidentified"].tolist() == [True, False]
    assert "of the fibre, between" in found.notes[0]


def test_ais_of_another_day_is_said_to_be(tmp_path):
    found = SEA.vessels(written(tmp_path, FAR_OFF.assign(time=FAR_OFF["time"] - pd.Timedelta("1D"))), [passing(9, 9)])
    assert not found.events["unidentified"].any() and "runs from 2025-03-03T10:00:00Z" in found.notes[0]


def test_hourly_positions_flag_nothing(tmp_path):
    ships = [SEA.sailing(ANNA + k, 900, (4000, 0), seconds=[60 * k, 60 * k + 3600]) for k in range(60)]
    found = SEA.vessels(written(tmp_path, *ships), [passing(900, 4000)])
    assert not found.events["unidentified"].any() and "too far to join" in found.notes[0]


def test_fibre_beyond_the_route_gets_no_vessel_and_no_flag(tmp_path):
    sea = Sea()
    sea.extent_m = (0, 15_000)
    found = sea.vessels(written(tmp_path, sea.sailing(ANNA, 900, (10_000, 0))), [passing(900, 14_000)])
    assert vessels_of(found) == [0] and not found.events["unidentified"].any()
    assert "only from 0 to 10,000 m" in found.notes[0]
