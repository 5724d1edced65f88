"""Each rule of association has a case that holds with all the rules, and fails with that one taken out.

A case first shows what its rule does, and then something similar that the rule must leave alone.
"""

import numpy as np
import pytest

from cablescale.association import associate
from cablescale.association.rules.order import PAPER_RULES, RULES
from cablescale.detection.findings import COMMON_JUMP, FADING
from cablescale.detection.statistics import registry
from tests.association.detections import (
    ONLY_EXTENDS,
    RECORD_S,
    WAVE_SPEED_MPS,
    alarms,
    arrival,
    associated,
    detection,
    lone,
    pulse,
    rows,
    slices,
    step,
    track,
    transient,
)

CASES = {}
HILL_DB = (4, 8, 12, 16, 20, 22, 20, 16, 12, 8, 4)


def case_for(name, table="RULES"):
    def register(case):
        assert (table, name) not in CASES
        CASES[table, name] = case
        return case

    return register


@case_for("pieces")
def a_footprint_with_a_pause_is_one_event():
    first = transient((100, 110), (500, 560), 20)
    assert rows(first, transient((112, 130), (510, 570), 18)) == [("vibration", 100, 130)]
    assert rows(first, transient((112, 130), (510, 570), 2, score=ONLY_EXTENDS)) == [("vibration", 100, 130)]
    assert len(rows(first, transient((120, 130), (510, 570), 18))) == 2


@case_for("hills")
def slices_are_one_lasting_source_for_each_clear_summit():
    assert rows(slices(100, (2000, 3000), HILL_DB)) == [("vibration", 100, 210)]
    assert len(rows(slices(100, (2000, 3000), (*HILL_DB, *[4] * 10, *HILL_DB)))) == 2


@case_for("ringing")
def the_ringing_after_a_jump_of_all_channels_is_no_event():
    jump = detection(COMMON_JUMP, (100, 100.5), (0, 9990), 25, test=registry.COMMON_JUMP)
    assert rows(jump, transient((103, 105), (500, 560), 12)) == [("instrument", 100, 100.5)]
    assert len(rows(jump, transient((103, 105), (500, 560), 40))) == 2


@case_for("luckiest_channels")
def a_well_coupled_channel_within_an_event_is_no_fault():
    event = track((100, 160), 1000, 10, 30)
    found = associated(event, lone((150, 152), 1100, 10))
    assert found.parts["event_id"].tolist() == found.events["event_id"].tolist()
    assert found.unexamined == []
    assert len(associated(event, lone((150, 152), 3000, 10)).unexamined) == 1


@case_for("leaks")
def what_the_filter_spreads_from_one_channel_is_no_vibration():
    burst = lone((100, 102), 500, 25)
    assert rows(burst, transient((100, 104), (470, 530), 15)) == [("instrument", 100, 102)]
    assert ("vibration", 100, 104) in rows(burst, transient((100, 104), (470, 530), 35))
    beside_it = transient((100, 104), (520, 620), 10)
    assert ("vibration", 100, 104) in rows(lone((100, 102), 500, 14), beside_it)


@case_for("legs")
def a_track_is_followed_over_a_dead_stretch():
    first = track((100, 140), 1000, 10, 20)
    events = associated(first, track((160, 200), 1600, 10, 18)).events
    assert events[["start", "end", "start_m", "end_m", "speed_mps"]].values.tolist() == [[100, 200, 1000, 2000, 10]]
    next_vehicle = track((175, 215), 1600, 10, 18)
    crossing = track((100, 140), 1400, -10, 18)
    assert len(rows(first, next_vehicle, crossing)) == 3


@case_for("on_the_way")
def a_joint_thumps_as_a_track_passes():
    vehicle = track((100, 160), 1000, 10, 20)
    assert rows(vehicle, transient((129, 131), (1280, 1320), 25)) == [("moving", 100, 160)]
    assert len(rows(vehicle, transient((149, 151), (1280, 1320), 25))) == 2


@case_for("lopsided")
def a_step_of_one_channel_with_a_broad_jolt_is_a_load():
    one_side = pulse((100, 110), 500, 10)
    one_side["family"] = b"lone"
    assert rows(one_side, transient((100, 102), (300, 700), 40)) == [("sustained", 100, 110)]
    assert "sustained" not in [row[0] for row in rows(one_side, transient((100, 102), (490, 510), 40))]


@case_for("shaken")
def what_a_strong_vibration_leaks_into_the_mean_is_no_load():
    shaking = transient((100, 110), (470, 530), 30)
    assert rows(shaking, step(101, 500, 10)) == [("vibration", 100, 110)]
    assert rows(shaking, step(101, 500, 100)) == [("sustained", 101, RECORD_S)]
    assert [row[0] for row in rows(shaking, step(101, 500, 10), step(200, 500, -10))] == ["sustained"]


@case_for("edges")
def the_jolt_of_a_load_is_the_load():
    load = pulse((100, 110), 500, 10)
    assert rows(load, transient((100, 102), (470, 530), 30)) == [("sustained", 100, 110)]
    assert len(rows(load, transient((80, 102), (470, 530), 30))) == 2


@case_for("sides")
def the_two_sides_of_a_wide_offset_are_one_change():
    left = pulse((100, 110), 500, 10)
    assert rows(left, pulse((100, 110), 620, -10)) == [("sustained", 100, 110)]
    assert len(rows(left, pulse((100, 110), 2500, -10))) == 2


@case_for("releases")
def two_loads_in_turn_pair_with_their_own_releases():
    steps = [step(100, 700, 10), step(500, 700, -10), step(900, 700, 10), step(1100, 700, -10)]
    assert rows(*steps) == [("sustained", 100, 501), ("sustained", 900, 1101)]
    assert len(rows(step(100, 700, 10), step(500, 2700, -10))) == 2
    on, off, ringing = step(100, 700, 100), step(500, 700, -100), step(503.8, 700, -3)
    off["score"] = 5000
    ringing["score"] = 8
    assert rows(on, off, ringing) == [("sustained", 100, 501)]


@case_for("radiation")
def a_load_owns_the_wave_that_leaves_it():
    load = (pulse((100, 130), 500, 100), transient((100, 102), (470, 530), 30))
    front_s = 100 + 1500 / WAVE_SPEED_MPS
    assert rows(*load, transient((front_s, front_s + 2), (2000, 2200), 15)) == [("sustained", 100, 130)]
    too_early = transient((100, 102), (2000, 2200), 15)
    assert len(rows(*load, too_early)) == 2


@case_for("fades")
def a_step_of_a_fading_gauge_is_vetoed_unless_it_jolts():
    on_a_fade = pulse((100, 110), 500, 10, fade_db=15)
    found = associated(on_a_fade)
    assert found.events.empty
    assert found.parts["veto"].tolist() == ["fading"]
    assert rows(on_a_fade, transient((100, 102), (470, 530), 20)) == []  # the filter rings after an unwrap error
    assert rows(on_a_fade, transient((100, 102), (470, 530), 32)) == [("sustained", 100, 110)]


@case_for("skirts")
def a_weaker_patch_that_comes_and_goes_with_a_footprint_is_its_own():
    source = transient((100, 110), (500, 700), 30)
    assert rows(source, transient((101, 109), (850, 900), 12)) == [("vibration", 100, 110)]
    assert len(rows(source, transient((80, 109), (850, 900), 12))) == 2


@case_for("trains")
def four_like_calls_are_one_event_and_three_are_not():
    calls = [transient((start, start + 1), (2000, 2600), 15) for start in (100, 120, 140, 160)]
    assert rows(*calls) == [("vibration", 100, 161)]
    assert len(rows(*calls[:3])) == 3


@case_for("phases")
def an_earthquake_starts_at_its_p_wave():
    p_wave = arrival((100, 105), 10)
    assert rows(p_wave, arrival((125, 150), 25)) == [("cable-wide", 100, 150)]
    assert len(rows(p_wave, arrival((300, 325), 25))) == 2


@case_for("precursors")
def the_patches_of_a_faint_p_wave_start_the_arrival():
    s_wave = arrival((120, 150), 25)
    patches = [transient((100, 103), (start_m, start_m + 1000), 5) for start_m in (500, 4000, 8000)]
    assert rows(s_wave, *patches) == [("cable-wide", 100, 150)]
    assert rows(s_wave, transient((100, 103), (500, 560), 5)) == [("vibration", 100, 103), ("cable-wide", 120, 150)]


@case_for("lulls")
def a_contact_between_two_arrivals_is_its_own_event():
    quakes = (arrival((100, 110), 20), arrival((140, 160), 25))
    assert len(rows(*quakes, transient((123, 126), (3000, 3040), 12))) == 2
    assert len(rows(*quakes, transient((150, 153), (3000, 3040), 12))) == 1


@case_for("codas")
def soft_ground_rings_on_after_an_arrival():
    quake = arrival((100, 130), 20)
    assert rows(quake, transient((110, 150), (3000, 3400), 25)) == [("cable-wide", 100, 150)]
    contact = transient((110, 115), (3000, 3040), 50)
    assert len(rows(quake, contact)) == 2


@case_for("unreleased")
def a_strong_load_that_is_never_lifted_lasts_as_long_as_the_data():
    assert rows(step(100, 700, 10)) == [("sustained", 100, RECORD_S)]
    assert rows(step(100, 700, 10), stints_s=[(0, 500), (600, 900)]) == [("sustained", 100, 500)]
    assert rows(step(100, 700, 3)) == [("sustained", 100, 101)]


@case_for("under_load")
def a_load_owns_the_weaker_changes_under_it():
    load = (step(100, 700, 20), step(900, 700, -20))
    assert rows(*load, pulse((500, 510), 700, 8)) == [("sustained", 100, 901)]
    assert len(rows(*load, pulse((500, 510), 2700, 8))) == 2


@case_for("residues")
def the_level_that_a_burst_lifts_is_no_lasting_source():
    burst = transient((110, 120), (1000, 1060), 18)
    assert rows(slices(100, (1000, 1060), [1.5] * 3), burst) == [("vibration", 110, 120)]
    assert ("vibration", 100, 400) in rows(slices(100, (1000, 1060), [1.5] * 30), burst)


@case_for("wakes")
def the_level_between_close_tracks_is_no_lasting_source():
    level = slices(100, (1000, 1600), [6] * 12)
    traffic = [track((start, start + 40), 1000, 15, 25) for start in (100, 125, 150, 175)]
    assert [kind for kind, _, _ in rows(level, *traffic)] == ["moving"] * 4
    assert ("vibration", 100, 700) in rows(slices(100, (1000, 1600), [6] * 60), traffic[1])


@case_for("lobes")
def the_two_lobes_of_a_ship_are_one_lasting_source():
    left = slices(100, (2000, 2800), HILL_DB)
    events = associated(left, slices(100, (3300, 4100), HILL_DB)).events
    assert events[["start_m", "end_m"]].values.tolist() == [[2000, 4100]]
    assert len(rows(left, slices(190, (3300, 4100), HILL_DB))) == 2


@pytest.mark.parametrize(("low_hz", "high_hz", "count"), [(1.6, 12.5, 2), (6.25, 50, 1)])
def test_bursts_that_follow_a_lasting_source_are_its_own_only_in_its_band(low_hz, high_hz, count):
    ship = slices(100, (2000, 4000), HILL_DB)
    ship["high_hz"] = 100
    starts = range(200, 290, 15)
    bursts = [transient((start, start + 3), (2600, 3400), 8, low_hz=low_hz, high_hz=high_hz) for start in starts]
    assert len(rows(ship, *bursts)) == count


@case_for("swells")
def a_lasting_source_owns_its_gentle_swells_but_not_a_contact():
    ship = slices(100, (2000, 4000), HILL_DB)
    assert rows(ship, transient((145, 165), (2400, 3600), 4, onset_db=1)) == [("vibration", 100, 210)]
    assert len(rows(ship, transient((150, 153), (2480, 2520), 15))) == 2


def test_a_faint_lasting_source_owes_nothing_to_the_bursts_of_single_channels():
    faint = slices(100, (2000, 4000), [2] * 8)
    speckle = lone((120, 150), 2500, 10)
    events = associated(faint, speckle, lone((130, 160), 3000, 25)).events
    alone = associated(faint).events
    source = events[events["kind"] == "vibration"]
    assert source[["score", "snr_db"]].values.tolist() == alone[["score", "snr_db"]].values.tolist()
    assert events["kind"].tolist() == ["vibration", "instrument"]


@pytest.mark.parametrize(("far_end_m", "is_a_load"), [(900, True), (680, False)])
def test_a_step_of_one_channel_is_a_load_if_its_jolt_reaches_beyond_any_leak(far_end_m, is_a_load):
    one_side = pulse((100, 110), 500, 300)
    one_side["family"] = b"lone"
    events = associated(one_side, transient((100, 103), (550, far_end_m), 42)).events
    assert ("sustained" in set(events["kind"])) == is_a_load


def test_a_loud_jolt_times_a_step_that_was_fitted_too_early():
    on = step(94, 700, 10)
    on["end_ns"] = 104 * 10**9
    jolt = transient((100, 102), (600, 800), 45)
    assert rows(on, jolt, step(140, 700, -10)) == [("sustained", 100, 141)]


def test_the_ridge_of_a_ship_does_not_take_a_contact_for_a_thump():
    ship = slices(100, (2000, 4000), HILL_DB)
    ridge = track((150, 164), 2500, 9, max(HILL_DB))
    contact = transient((150, 152), (2480, 2520), max(HILL_DB) + 12)
    assert rows(ship, ridge, contact) == [("vibration", 100, 210), ("vibration", 150, 152)]


def test_a_drag_that_snags_is_a_lasting_source_and_a_load():
    drag = slices(100, (2000, 3000), HILL_DB[:6])
    low = {"low_hz": 1.56, "high_hz": 3.12}
    release = (step(220, 2500, -95, snr_db=29), transient((220, 222), (2200, 2800), 38, **low))
    both = ["vibration", "sustained"]

    # The jolt touches the last burst, but is no piece of it.
    bursts = (transient((145, 158), (2300, 2700), 24, low_hz=1.56), transient((159, 162), (2300, 2700), 36, **low))
    found = associated(drag, *bursts, step(160, 2500, 100, score=20), *release).events
    assert found["kind"].tolist() == both and found["snr_db"][0] < 30

    # One detection holds both, and the step within it stands too high to be a leak.
    found = rows(
        drag,
        transient((140, 162), (2400, 2600), 30, peak_ns=160 * 10**9, **low),
        step(160, 2500, 100, score=20),
        *release,
    )
    assert [row[0] for row in found] == both and found[1][1:] == (160, 221)


@case_for("linked_alarms", "PAPER_RULES")
def alarms_that_touch_are_one_event_of_their_kind():
    assert rows(alarms(100, 20, 500, 100)) == [("sustained", 100, 120)]
    assert rows(alarms(100, 20, 500, 100, signs=(1, -1))) == [("vibration", 100, 120)]
    assert rows(alarms(100, 20, 500, 100, speed_mps=10)) == [("moving", 100, 120)]
    assert len(rows(alarms(100, 20, 500, 100), alarms(130, 20, 500, 100))) == 2


@case_for("legs", "PAPER_RULES")
def alarms_on_one_line_are_followed_over_a_dead_stretch():
    first = alarms(100, 40, 1000, 100, speed_mps=10)
    assert rows(first, alarms(160, 40, 1600, 100, speed_mps=10)) == [("moving", 100, 200)]
    assert len(rows(first, alarms(175, 40, 1600, 100, speed_mps=10))) == 2


@case_for("echoes", "PAPER_RULES")
def far_weaker_alarms_during_a_load_are_its_echoes():
    load = alarms(100, 20, 500, 10_000)
    assert rows(load, alarms(102, 5, 900, 20)) == [("sustained", 100, 120)]
    assert len(rows(load, alarms(102, 5, 900, 5000))) == 2
    assert len(rows(load, alarms(90, 15, 900, 20))) == 2


def test_every_rule_has_a_case():
    assert set(CASES) == {("RULES", name) for name in RULES} | {("PAPER_RULES", name) for name in PAPER_RULES}


@pytest.mark.parametrize(("table", "name"), CASES)
def test_a_case_holds_with_its_rule(table, name):
    CASES[table, name]()


@pytest.mark.parametrize(("table", "name"), CASES)
def test_a_case_fails_without_its_rule(table, name, monkeypatch):
    others = {key: rule for key, rule in getattr(associate, table).items() if key != name}
    monkeypatch.setattr(associate, table, others)
    with pytest.raises(AssertionError):
        CASES[table, name]()


def test_a_lone_burst_is_a_row_only_if_it_is_abrupt_and_rare():
    burst = lone((100, 102), 500, 25)
    assert rows(burst) == [("instrument", 100, 102)]
    for faults in ([lone((100, 102), 500, 8)], [burst, lone((200, 202), 600, 25)]):
        found = associated(*faults)
        assert found.events.empty
        assert found.parts["veto"].tolist() == ["one channel"] * len(faults)
        assert len(found.unexamined) == len(faults)


def test_a_faint_white_rise_on_one_gauge_is_fading_unless_its_channels_move_together():
    rise = slices(100, (500, 520), (3, 5, 6, 5, 3))
    rise["low_hz"], rise["high_hz"] = 1.56, 50
    assert associated(rise).events.empty
    assert set(associated(rise).parts["veto"]) == {"fading"}
    coherent = rise.copy()
    coherent["contrast_db"] += 3
    in_one_band = slices(100, (500, 520), (3, 5, 6, 5, 3))
    assert len(rows(coherent)) == len(rows(in_one_band)) == 1


def test_two_broad_bursts_with_a_short_pause_are_one_source_and_two_contacts_are_not():
    assert rows(transient((100, 112), (2000, 2400), 10), transient((120, 125), (2100, 2350), 12)) == [
        ("vibration", 100, 125)
    ]
    assert len(rows(transient((100, 112), (2000, 2050), 10), transient((120, 125), (2000, 2050), 12))) == 2


def test_a_faint_arrival_does_not_take_a_lasting_source_that_began_before_it():
    drag = slices(100, (2000, 2600), (6, 8, 10, 8, 6))
    assert rows(drag, arrival((120, 124), 2.5))[0] == ("vibration", 100, 150)


def test_a_ripple_in_another_band_during_a_lasting_source_is_no_earthquake():
    ship = slices(100, (2000, 6000), HILL_DB)
    ripple, quake = arrival((150, 156), 2), arrival((150, 170), 12)
    for each in (ripple, quake):
        each["low_hz"], each["high_hz"] = 1.56, 3.12
    assert rows(ship, ripple) == [("vibration", 100, 210)]
    assert [kind for kind, _, _ in rows(ship, quake)] == ["vibration", "cable-wide"]


def test_a_train_in_a_lower_band_that_follows_a_lasting_source_is_its_own_event():
    ship = slices(100, (2000, 4000), np.repeat(HILL_DB, 3))
    starts = range(420, 540, 20)
    drag = [transient((start, start + 2), (2600, 3400), 20, low_hz=1.56, high_hz=6.25) for start in starts]
    assert rows(ship, *drag) == [("vibration", 100, 430), ("vibration", 420, 522)]


def test_the_top_of_a_faint_lasting_source_is_not_taken_by_a_louder_one_before_it():
    loud = slices(100, (2000, 4000), np.repeat(HILL_DB, 4))
    faint = slices(600, (2500, 3500), (4, 6, 8, 8, 6, 4))
    top = transient((615, 645), (2800, 3200), 10, onset_db=2)
    assert rows(loud, faint, top) == [("vibration", 100, 540), ("vibration", 600, 660)]


def test_of_two_changes_of_the_mean_the_one_with_the_jolt_is_the_load():
    load = (pulse((100, 130), 500, 14), transient((100, 102), (470, 530), 45))
    assert associated(*load, pulse((100, 130), 900, 20)).events["peak_m"].tolist() == [500]


def test_like_jolts_pair_a_load_with_a_release_of_another_size():
    steps = (step(100, 700, 10), step(200, 700, -40, snr_db=20))  # on a template with more noise
    jolts = [transient((start, start + 2), (600, 800), 50) for start in (100, 200)]
    assert rows(*steps, *jolts) == [("sustained", 100, 201)]


def test_a_strong_load_owns_faint_changes_of_the_mean_that_follow_it():
    load = pulse((100, 130), 500, 100, score=5000)
    assert rows(load, step(250, 1500, 3, score=12)) == [("sustained", 100, 130)]
    assert len(rows(load, step(250, 1500, 3, score=60))) == 2
    assert len(rows(load, step(50, 1500, 3, score=12))) == 2


def ramp(seconds, place_m, jump, **fields):
    gradual = step(seconds[0], place_m, jump, **fields)
    gradual["end_ns"] = gradual["peak_ns"] = seconds[1] * 10**9
    return gradual


def test_a_strong_load_owns_the_strain_that_creeps_in_kilometres_away():
    load = (step(100, 500, 300, score=50_000), step(160, 500, -300, score=50_000))
    assert rows(*load, ramp((130, 200), 4500, 6, score=60)) == [("sustained", 100, 161)]
    sudden = step(130, 4500, 6, score=60)
    too_far = ramp((130, 200), 7500, 6, score=60)
    too_strong = ramp((130, 200), 4500, 6, score=5000)
    outlasts_it = ramp((130, 730), 4500, 6, score=60)
    for other in (sudden, too_far, too_strong, outlasts_it):
        assert len(rows(*load, other)) == 2


def test_a_slower_change_that_sets_out_with_a_load_is_its_strain_though_nearly_as_large():
    load = (step(100, 500, 10, score=500), step(160, 500, -10, score=500))
    assert rows(*load, ramp((101, 120), 1200, 6, score=50)) == [("sustained", 100, 161)]
    assert len(rows(*load, step(101, 1200, 6, score=50))) == 2


def test_of_two_slow_changes_the_one_that_scores_far_higher_is_the_load():
    on_a_quiet_channel = ramp((100, 700), 780, 3000, score=2000)
    assert associated(ramp((100, 700), 500, 1000, score=10_000), on_a_quiet_channel).events["peak_m"].tolist() == [500]
    assert associated(ramp((100, 700), 500, 1000, score=2100), on_a_quiet_channel).events["peak_m"].tolist() == [780]


def fade(seconds, place_m):
    return detection(FADING, seconds, (place_m, place_m), 18, onset_db=np.nan, low_hz=np.nan, high_hz=np.nan)


def vetoes_of(*detections, **options):
    found = associated(*detections, **options)
    return set(found.parts["veto"]) if found.events.empty else "an event"


def test_the_ringing_of_an_unwrap_error_is_fading_and_a_knock_on_a_fade_is_not():
    deep = fade((100, 400), 500)
    assert vetoes_of(deep, transient((250, 252), (470, 540), 9, snr_db=25)) == {"fading"}
    higher_than_the_fade = transient((250, 252), (470, 540), 25, snr_db=40)
    beside_it = transient((250, 252), (500, 570), 9)
    for knock in (higher_than_the_fade, beside_it):
        assert vetoes_of(deep, knock) == "an event"


def test_brief_red_ringing_on_a_fading_channel_is_an_unwrap_error():
    red = {"low_hz": 0.78, "high_hz": 3.12}
    ringing = ((250, 252), (470, 540), 24)
    assert vetoes_of(transient(*ringing, fade_db=12, **red)) == {"fading"}
    assert vetoes_of(transient(*ringing, **red)) == "an event"
    assert vetoes_of(transient(*ringing, fade_db=12)) == "an event"


def test_a_white_rise_that_runs_into_a_fade_is_its_flank():
    rise = slices(100, (400, 1500), (4, 6, 8, 9))
    rise["peak_m"] = 500
    assert vetoes_of(fade((135, 400), 500), rise) == "an event"
    rise["low_hz"] = 3.125
    rise["high_hz"] = 50
    assert vetoes_of(fade((135, 400), 500), rise) == {"fading"}


def test_the_filter_spreads_a_deep_fade_over_its_stencil_and_no_further():
    deep = fade((100, 400), 2000)
    assert vetoes_of(deep, slices(200, (1950, 2250), (2, 3, 4, 3, 2))) == {"fading"}
    assert vetoes_of(deep, slices(200, (1700, 2500), (2, 3, 4, 3, 2))) == "an event"
    assert vetoes_of(deep, slices(200, (1950, 2250), (5, 7, 9, 7, 5))) == "an event"


def test_slow_ramps_that_go_together_are_one_load_however_alike():
    load = ramp((100, 700), 500, 8, score=60)
    assert len(rows(load, ramp((200, 800), 1500, 7, score=50))) == 1
    assert len(rows(load, ramp((1400, 1900), 1500, 7, score=50))) == 2


def test_a_load_whose_onset_shows_on_one_channel_pairs_with_its_release_whatever_the_sign():
    jolts = (transient((100, 102), (300, 700), 60), transient((140, 142), (300, 700), 60))
    onset = step(100, 510, -50)
    onset["test"] = b"channel_step"
    assert rows(*jolts, onset, step(140, 500, -200)) == [("sustained", 100, 141)]


def test_a_load_does_not_take_a_long_footprint_for_its_jolt():
    found = rows(step(300, 500, 300), step(400, 500, -300), transient((250, 360), (300, 1200), 10, onset_db=3))
    assert [kind for kind, _, _ in found] == ["vibration", "sustained"]


def test_a_small_ship_just_before_a_large_one_is_its_own_event():
    large = slices(220, (1000, 4000), np.interp(np.arange(60), (0, 30, 59), (4, 25, 4)))
    assert len(rows(slices(100, (2200, 2800), np.multiply(HILL_DB[:-1], 0.7)), large)) == 2
    assert len(rows(slices(100, (2200, 2800), np.multiply(HILL_DB[:-1], 0.35)), large)) == 1


def test_a_ship_beside_the_end_of_a_drag_is_its_own_event():
    drag = [transient((start, start + 4), (500, 1700), 25, low_hz=3.125, high_hz=12.5) for start in range(100, 400, 10)]
    assert len(rows(*drag, slices(390, (2200, 4000), (4, 5, 6, 7, 6, 5, 4)))) == 2
    assert len(rows(*drag, slices(390, (700, 1500), (4, 5, 6, 7, 6, 5, 4)))) == 1


def test_a_lasting_level_does_not_take_a_vehicle_that_towers_over_it():
    level = slices(100, (0, 260), (4, 6, 8, 6, 4))
    assert "moving" in [kind for kind, _, _ in rows(level, track((115, 130), 0, 17, 35))]
    assert len(rows(level, track((115, 130), 0, 17, 35))) == 2
    assert len(rows(level, track((115, 130), 0, 17, 12))) == 1


def test_a_faint_burst_of_a_drag_is_wider_than_a_faint_contact():
    drag = [transient((start, start + 2), (500, 1300), 20) for start in range(100, 400, 20)]
    assert len(rows(*drag, transient((210, 212), (850, 950), 4.5))) == 1
    assert len(rows(*drag, transient((210, 212), (880, 920), 4.5))) == 2


def test_a_faint_drift_whose_template_reaches_a_fade_is_fading():
    deep = fade((100, 400), 500)
    assert vetoes_of(deep, ramp((150, 300), 570, 10, score=13)) == {"fading"}
    assert vetoes_of(deep, ramp((150, 300), 570, 10, score=60)) == "an event"
    assert vetoes_of(deep, ramp((150, 300), 700, 10, score=13)) == "an event"


def test_what_the_stack_alone_shows_between_two_fades_is_fading():
    fades = (fade((100, 400), 460), fade((100, 400), 560))
    between = slices(200, (410, 610), (3, 5, 6, 5, 3))
    assert vetoes_of(*fades, between) == "an event"
    between["snr_db"] = 0
    assert vetoes_of(*fades, between) == {"fading"}


def test_a_faint_white_rise_of_kilometres_is_ambient_and_a_ship_or_a_drag_is_not():
    def rise(metres, band_hz, top_db):
        found = slices(100, metres, top_db * np.array([0.6, 0.8, 1, 0.8, 0.6]))
        found["low_hz"], found["high_hz"] = band_hz
        return found

    assert vetoes_of(rise((0, 2500), (3.125, 50), 3)) == {"ambient"}
    assert vetoes_of(rise((0, 2500), (12.5, 50), 1)) == {"ambient"}
    ship = rise((0, 2500), (6.25, 50), 3)
    drag = rise((0, 2500), (3.125, 12.5), 3)
    local = rise((0, 1000), (3.125, 50), 3)
    loud = rise((0, 2500), (3.125, 50), 8)
    for source in (ship, drag, local, loud):
        assert vetoes_of(source) == "an event"


def test_the_lowest_band_rings_as_the_data_begin():
    swell = {"low_hz": 0.78, "high_hz": 1.56}
    stints_s = [(0, 500), (600, 900)]
    for began_s in (0, 600):
        seconds = (began_s + 1.3, began_s + 3.8)
        assert vetoes_of(transient(seconds, (500, 560), 28, **swell), stints_s=stints_s) == {"settling"}
        assert vetoes_of(transient(seconds, (500, 560), 28), stints_s=stints_s) == "an event"
    assert vetoes_of(transient((21.3, 23.8), (500, 560), 28, **swell)) == "an event"


def test_a_few_masked_cells_do_not_cut_a_broad_lasting_source_in_two():
    rising = slices(100, (2000, 4000), np.linspace(4, 12, 20))
    assert rows(rising, slices(304, (2000, 4000), np.linspace(20, 8, 40))) == [("vibration", 100, 704)]
    assert len(rows(rising, slices(320, (2000, 4000), np.linspace(20, 8, 40)))) == 2


def test_a_faint_call_that_is_described_in_the_band_of_the_sea_belongs_to_its_train():
    calls = [transient((start, start + 1), (0, 3000), 25, low_hz=12.5) for start in range(100, 300, 20)]
    far_end = ((188, 194), (3200, 3900), 9)
    assert len(rows(*calls, transient(*far_end, low_hz=0.78, high_hz=3.12))) == 1
    assert len(rows(*calls, transient(*far_end, low_hz=1.56, high_hz=6.25))) == 2


def test_a_call_just_before_its_train_may_be_the_loudest():
    calls = [transient((start, start + 1), (0, 2500), 8) for start in range(100, 300, 20)]
    assert rows(transient((85, 86), (1000, 1300), 9), *calls) == [("vibration", 85, 281)]
    assert len(rows(transient((85, 86), (1000, 1300), 14), *calls)) == 2


def test_what_runs_up_to_a_load_is_an_event_of_its_own_where_no_lasting_source_takes_it():
    run_up = transient((140, 162), (2400, 2600), 30, peak_ns=160 * 10**9)
    release = (step(220, 2500, -95), transient((220, 222), (2200, 2800), 30))
    events = associated(run_up, step(160, 2500, 100), *release).events
    assert events[["kind", "start", "end"]].values.tolist() == [["vibration", 140, 162], ["sustained", 160, 221]]
    assert events["peak_time"][0] < events["start_time"][1]


def test_a_part_names_its_event_and_its_rule():
    found = associated(transient((100, 110), (500, 700), 30), transient((101, 109), (850, 900), 12))
    (event_id,) = found.events["event_id"]
    assert found.parts[["event_id", "veto", "reason", "start_m"]].values.tolist() == [
        [event_id, "", RULES["skirts"].reason, 850]
    ]


def test_a_detection_under_the_threshold_makes_neither_an_event_nor_a_part():
    found = associated(transient((100, 110), (500, 560), 2, score=ONLY_EXTENDS))
    assert found.events.empty and found.parts.empty


def test_a_burst_of_one_channel_makes_no_event_of_a_faint_rise_around_it():
    faint = slices(100, (2000, 3000), (2, 3, 4, 4, 3, 2))
    faint["score"] = ONLY_EXTENDS
    assert rows(faint, lone((130, 132), 2500, 8)) == []
    assert len(rows(faint, transient((130, 132), (2300, 2700), 8))) == 1


def test_order_and_doubling_on_a_seam_change_no_event():
    once = np.concatenate(
        [
            transient((20, 25), (9000, 9050), 15),
            track((100, 160), 2000, 10, 20),
            track((100, 160), 2700, -12, 25),
            step(300, 700, 10),
            step(500, 700, -10),
            slices(1000, (4000, 5000), HILL_DB),
            arrival((2000, 2030), 20),
        ]
    )
    events = associated(once).events
    assert len(events) == 6
    twice = np.random.default_rng(0).permutation(np.concatenate([once, once]))
    assert associated(twice).events.to_csv() == events.to_csv()


def test_an_id_survives_the_growth_of_its_event():
    before = associated(step(100, 700, 10), stints_s=[(0, 300)]).events
    after = associated(step(100, 700, 10), step(500, 700, -12)).events
    assert (before["end"].tolist(), after["end"].tolist()) == ([300], [501])
    assert before["event_id"][0] == after["event_id"][0]
