import json

import numpy as np
import pandas as pd
import pytest

from tests.sources.traffic import ANNA, BERTA, CLARA, START, Sea, event, moment, passing, written

SEA = Sea()


def seconds(times):
    return (times - START).dt.total_seconds().tolist()


@pytest.mark.parametrize("origin", [(55, 11), (-17, 179.97), (89.97, 0), (0.01, -0.03)])
def test_a_crossing_has_its_time_place_and_speed_anywhere_on_the_globe(tmp_path, origin):
    sea = Sea(*origin)
    ship = sea.sailing(ANNA, 1234.5, (3210, 0), (3, -4), name="ANNA")
    found = sea.vessels(written(tmp_path, ship), [passing(1234.5, 3210)])
    (crossing,) = found.crossings.itertuples()
    assert seconds(found.crossings["time"]) == pytest.approx([1234.5], abs=0.5)
    assert (crossing.along_m, crossing.ground_speed_mps) == pytest.approx((3210, 5), rel=0.002)
    assert sea.projection(crossing.longitude, crossing.latitude) == pytest.approx((3210, 0), abs=3)
    assert (crossing.mmsi, crossing.name, crossing.examined) == (ANNA, "ANNA", True)
    assert crossing.event_id == found.events["event_id"][0]
    assert found.notes == []
    assert json.loads(json.dumps(found.record))["covered"] == 1


def test_a_report_that_lies_on_the_fibre_gives_one_crossing(tmp_path):
    turns = [
        SEA.reports(ANNA + k, [0, 100, 200], [1000 * k, 1000 * k, 1000 * k + 300], [-500, 0, 400]) for k in range(1, 10)
    ]
    crossings = SEA.vessels(written(tmp_path, *turns)).crossings
    assert sorted(crossings["along_m"]) == pytest.approx(np.arange(1, 10) * 1000, abs=2)


def test_a_fast_vessel_is_followed_between_reports_on_either_side_of_the_corridor(tmp_path):
    ferry = SEA.sailing(ANNA, 1400, (5000, 0), (0, 28), seconds=[1000, 1880])
    found = SEA.vessels(written(tmp_path, ferry), [passing(1400, 5000, ground_speed_mps=28)])
    assert seconds(found.crossings["time"]) == pytest.approx([1400], abs=1)
    assert found.events["vessel_mmsi"].tolist() == [ANNA]


def test_no_track_is_drawn_across_a_silence_or_a_jump(tmp_path):
    silent = SEA.sailing(ANNA, 1800, (2000, 0), seconds=[*range(0, 1201, 20), *range(2400, 3601, 20)])
    time_s = np.arange(0, 3600, 20)
    jumping = SEA.reports(BERTA, time_s, 7000, np.where(time_s < 1800, -2000, 2000))
    found = SEA.vessels(written(tmp_path, silent, jumping), [passing(1800, 2000), passing(1790, 7000)])
    assert found.crossings.empty
    assert found.tracks.groupby("mmsi")["track"].nunique().tolist() == [2, 2]
    assert found.events["unidentified"].all()
    assert found.record["jumps"] == 1


def test_a_stray_position_neither_crosses_nor_breaks_the_track(tmp_path):
    time_s = np.arange(0, 3600, 20)
    beside = SEA.reports(ANNA, time_s, 2 * time_s, np.where(time_s == 1000, -1500, 1500))
    crossing = SEA.reports(BERTA, time_s, np.where(time_s == 2000, 9000, 500), 5 * (time_s - 2005))
    found = SEA.vessels(written(tmp_path, beside, crossing))
    assert found.crossings["mmsi"].tolist() == [BERTA]
    assert found.tracks["track"].nunique() == 2


def test_two_vessels_with_one_mmsi_are_two_tracks(tmp_path):
    one = SEA.sailing(ANNA, 1000, (1000, 0))
    other = SEA.sailing(ANNA, 2000, (9000, 0), seconds=range(10, 3600, 20))
    assert SEA.vessels(written(tmp_path, one, other)).crossings["along_m"].tolist() == pytest.approx(
        [1000, 9000], abs=2
    )


def test_a_vessel_that_lies_over_the_fibre_crosses_once_or_not_at_all(tmp_path):
    time_s = np.arange(0, 3600, 20)
    scatter = np.random.default_rng(0).uniform(-25, 25, len(time_s))
    moored = SEA.reports(ANNA, time_s, 1000, scatter)
    goes_on = SEA.reports(BERTA, time_s, 3000, scatter + np.interp(time_s, [0, 500, 3000, 3600], [-900, 0, 0, 900]))
    goes_back = SEA.reports(CLARA, time_s, 5000, scatter + np.interp(time_s, [0, 500, 3000, 3600], [900, 0, 0, 900]))
    assert SEA.vessels(written(tmp_path, moored, goes_on, goes_back)).crossings["mmsi"].tolist() == [BERTA]


def test_both_arms_of_a_loop_are_crossed_but_not_the_sea_beyond_the_scanned_fibre(tmp_path):
    sea = Sea(corners=[(0, 0), (5000, 0), (5000, 30), (0, 30)])
    sea.extent_m = (1000, 10_030)
    ships = [sea.sailing(mmsi, 900, (x, 0)) for mmsi, x in [(ANNA, 2000), (BERTA, 500), (CLARA, 5200)]]
    crossings = sea.vessels(written(tmp_path, *ships)).crossings.sort_values("along_m")
    assert crossings["mmsi"].tolist() == [ANNA, ANNA, BERTA]
    assert crossings["along_m"].tolist() == pytest.approx([2000, 8030, 9530], abs=3)


def test_a_day_of_circling_in_shuffled_files_is_one_track_that_keeps_to_its_reports(tmp_path):
    sea = Sea(seconds=86_400)
    time_s = np.arange(0, 86_401, 10)
    turn = 2 * np.pi * (time_s - 905) / 3600
    ship = sea.reports(ANNA, time_s, 5000 + 900 * np.cos(turn), 900 * np.sin(turn))
    rows = pd.concat([ship, ship]).sample(frac=1, random_state=0)
    for part in range(3):
        rows[part::3].to_parquet(tmp_path / f"{part}.parquet")
    found = sea.vessels(tmp_path)
    assert seconds(found.crossings["time"]) == pytest.approx(905 + 1800 * np.arange(48), abs=3)
    track = found.tracks
    assert set(track["track"]) == {0} and len(track) < len(ship) / 8
    x, y = sea.projection(track["longitude"].to_numpy(), track["latitude"].to_numpy())
    x, y = (np.interp(time_s, seconds(track["time"]), values) for values in (x, y))
    assert np.hypot(x - 5000 - 900 * np.cos(turn), y - 900 * np.sin(turn)).max() < 10.5


def test_a_vessel_that_leaves_and_returns_is_not_drawn_across_its_absence(tmp_path):
    sea = Sea(seconds=30_000)
    time_s = np.arange(0, 30_000, 60)
    x = np.interp(time_s, [0, 5000, 10_000, 20_000, 25_000, 30_000], [5000, 5000, 30_000, 30_000, 5000, 5000])
    y = np.interp(time_s, [0, 5000, 10_000, 20_000, 25_000, 30_000], [500, 20_000, 20_000, -20_000, -20_000, -500])
    found = sea.vessels(written(tmp_path, sea.reports(ANNA, time_s, x, y)))
    assert found.crossings.empty and found.tracks["track"].nunique() == 2


def test_crossings_say_which_gave_an_event_and_which_could_not_have(tmp_path):
    places = [(600, 1000), (1200, 3000), (1800, 5000), (2400, 7000), (3000, 9000), (3700, 2000)]
    ships = [SEA.sailing(ANNA + k, at_s, (x, 0), seconds=range(0, 4000, 20)) for k, (at_s, x) in enumerate(places)]
    boxes = [(0, 3600, 3000, 3000), (1700, 1900, 0, 10_000), (0, 3600, 6500, 7500)]  # a dead channel, a gap, a zone
    coverage = [{"start_time": moment(a), "end_time": moment(b), "start_m": c, "end_m": d} for a, b, c, d in boxes]
    events = [event("vibration", 590, 1100), passing(600, 1000), event("sustained", 3090, 9000, 20, 10)]
    crossings = SEA.vessels(written(tmp_path, *ships), events, coverage=coverage).crossings
    assert crossings["examined"].tolist() == [True, True, False, False, True]
    assert crossings["event_id"].tolist() == ["passing-600-1000", "", "", "", "sustained-3090-9000"]


def test_nothing_near_the_route_gives_empty_tables(tmp_path):
    found = SEA.vessels(written(tmp_path, SEA.sailing(ANNA, 0, (0, 60_000))), [event("vibration", 600, 1000)])
    assert found.tracks.empty and found.crossings.empty and found.events["vessel_mmsi"].isna().all()
