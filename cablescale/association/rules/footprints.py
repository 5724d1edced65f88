"""Rules for brief energy: the pieces of one footprint, its skirts, and trains of like ones.

In the tests of every rule, `a` is the part that is judged and `b` its host, one pair to an element.
"""

import numpy as np

from cablescale.association.rules.jolts import find_jolts
from cablescale.association.sources import (
    TRAIN,
    Cable,
    Claims,
    cover_loud_parts,
    duration,
    gap_m,
    hold_each_other,
    holds_peak,
    is_abrupt,
    is_of,
    moves,
    near,
    pause_s,
    share_a_band,
    travels,
    width_m,
)
from cablescale.core.boxes import connect
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import ARRIVAL, COMMON_JUMP, LONE, PULSE, STEP, TRANSIENT


def pieces(sources: np.ndarray, cable: Cable) -> Claims:
    """Detections of one family that touch, and have their tops at the same place. Tiles and pauses cut them apart."""
    chosen = is_of(sources, TRANSIENT, ARRIVAL, COMMON_JUMP, PULSE) & ~moves(sources)
    part, host = near(sources, chosen, chosen, TUNING.link_s, cable.link_m)
    a = sources[part]
    b = sources[host]
    jolts, _ = find_jolts(sources)
    interrupts = _breaks_in(a, b, np.isin(part, jolts)) | _breaks_in(b, a, np.isin(host, jolts))
    same_source = hold_each_other(a, b, cable) & ~interrupts
    has_no_place = is_of(a, ARRIVAL, COMMON_JUMP)
    fits = (a["family"] == b["family"]) & (same_source | has_no_place)
    return Claims(part[fits], host[fits])


def _breaks_in(a: np.ndarray, b: np.ndarray, is_jolt: np.ndarray) -> np.ndarray:
    """Whether `a` starts abruptly when `b` is well under way: with a load, or far stronger and in another band."""
    is_sudden = (a["onset_db"] > TUNING.body_db) & (a["start"] > b["start"] + 2 * TUNING.link_s)
    is_far_stronger = a["contrast_db"] > b["contrast_db"] + TUNING.body_db
    return is_sudden & (is_jolt | (is_far_stronger & ~share_a_band(a, b)))


def skirts(sources: np.ndarray, cable: Cable) -> Claims:
    """A weaker footprint beside a stronger one, that comes and goes with it: a lobe, or a patch of good coupling."""
    parts = is_of(sources, TRANSIENT) & ~travels(sources)
    hosts = is_of(sources, TRANSIENT, ARRIVAL) & sources["triggered"] & ~moves(sources)
    # A source can light as much again as its own width, and one that stands higher, further.
    reach_m = cable.link_m + width_m(sources, cable) * np.maximum(1, sources["contrast_db"] / TUNING.body_db)
    part, host = near(sources, parts, hosts, TUNING.link_s, reach_m)
    a = sources[part]
    b = sources[host]
    is_weaker = a["contrast_db"] < b["contrast_db"]
    # An arrival's level is that of a typical channel, so a patch that starts with it may be the stronger.
    is_its_patch = abs(a["start"] - b["start"]) < TUNING.link_s
    is_its_patch &= a["contrast_db"] < b["contrast_db"] + TUNING.body_db
    fits = np.where(is_of(b, ARRIVAL), is_its_patch, is_weaker)
    fits &= _comes_and_goes_with(a, b, cable) & ~_has_its_own_onset(a, b)

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        starts = after["start"].copy()
        cover_loud_parts(after, before, index)
        arrivals = is_of(after, ARRIVAL)
        after["start"][arrivals] = starts[arrivals]
        # An arrival shows first where the coupling is best. Within a cell, its own onset is the better time.
        is_earlier = holds_peak(b, a, cable.link_m) & (a["start"] < b["start"] - TUNING.link_s / 2)
        earliest = part[fits & is_of(b, ARRIVAL) & a["triggered"] & is_earlier]
        np.minimum.at(after["start"], index[earliest], before["start"][earliest])

    return Claims(part[fits], host[fits], finish)


def _comes_and_goes_with(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """It may end later, by the time that the slowest wave takes to get there and across it."""
    late_s = 2 * TUNING.link_s + (gap_m(a, b) + width_m(a, cable)) / TUNING.fastest_source_mps
    return (a["start"] >= b["start"] - TUNING.link_s) & (a["end"] <= b["end"] + late_s)


def _has_its_own_onset(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """What is brief and lies apart from a long footprint has a source of its own, unless it is far weaker."""
    is_brief = (a["start"] > b["start"] + 2 * TUNING.link_s) & (a["end"] < b["end"] - 2 * TUNING.link_s)
    return is_brief & (gap_m(a, b) > 0) & (a["contrast_db"] > b["contrast_db"] - TUNING.body_db)


def trains(sources: np.ndarray, cable: Cable) -> Claims:
    """Like footprints that follow one another at one place: a whale's calls, or the bursts of a drag."""
    chosen = is_of(sources, TRANSIENT, ARRIVAL) & ~travels(sources)
    part, host = near(sources, chosen, chosen, TUNING.repeat_s, cable.link_m)
    a = sources[part]
    b = sources[host]
    repeats = hold_each_other(a, b, cable)
    repeats &= _are_like_widths(width_m(a, cable) + cable.link_m, width_m(b, cable) + cable.link_m)
    goes_on = _goes_on(a, b, cable)
    alike = (repeats | goes_on) & _sound_alike(a, b)
    group = connect(len(sources), (part[alike], host[alike]))
    in_train = np.bincount(group, minlength=1)[group] >= TUNING.train_members
    in_train |= np.isin(group, group[part[alike & goes_on]])
    fits = alike & in_train[part]

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["family"][index[in_train]] = TRAIN
        after["speed_mps"][index[in_train]] = np.nan

    return Claims(part[fits], host[fits], finish)


def _sound_alike(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In level and band. A call may look like an arrival, but an earthquake rings for longer than a call."""
    as_loud = abs(a["contrast_db"] - b["contrast_db"]) < TUNING.body_db
    as_long = abs(duration(a) - duration(b)) < 1.5 * TUNING.link_s
    may_be_an_earthquake = is_of(a, ARRIVAL) | is_of(b, ARRIVAL)
    return as_loud & share_a_band(a, b) & (as_long | ~may_be_an_earthquake)


def _goes_on(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """Whether two are bursts of a source off the fibre: broad, at one place, and longer than the pause between them."""
    wider_m = np.maximum(width_m(a, cable), width_m(b, cable))
    broad = (2 * wider_m > TUNING.patch_m) & _are_like_widths(width_m(a, cable), width_m(b, cable))
    at_one_place = 2 * abs(a["peak_m"] - b["peak_m"]) < wider_m
    gap_s = pause_s(a, b)
    follows = (gap_s > 0) & (gap_s < duration(a) + duration(b))
    return _is_burst(a) & _is_burst(b) & broad & at_one_place & follows


def _is_burst(sources: np.ndarray) -> np.ndarray:
    return is_of(sources, TRANSIENT) & sources["triggered"] & is_abrupt(sources)


def _are_like_widths(one_m: np.ndarray, other_m: np.ndarray) -> np.ndarray:
    return np.maximum(one_m, other_m) < TUNING.width_ratio * np.minimum(one_m, other_m)


def ringing(sources: np.ndarray, cable: Cable) -> Claims:
    """What a jump of all channels leaves ringing in the filter."""
    parts = is_of(sources, TRANSIENT, ARRIVAL, LONE, PULSE, STEP)
    part, host = near(sources, parts, is_of(sources, COMMON_JUMP), 2 * TUNING.link_s, cable.link_m)
    a = sources[part]
    b = sources[host]
    fits = (a["start"] >= b["start"] - TUNING.link_s) & (a["contrast_db"] < b["snr_db"] + TUNING.prominence_db)
    return Claims(part[fits], host[fits])
