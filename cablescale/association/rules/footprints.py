"""Rules for brief energy: the pieces of one footprint, trains of like ones, and what an arrival stirs up."""

import numpy as np

from cablescale.association.rules.jolts import find_jolts
from cablescale.association.sources import (
    LASTING,
    LOAD,
    TRAIN,
    Cable,
    Claims,
    added_db,
    cover_loud_parts,
    duration,
    holds_peak,
    is_abrupt,
    is_of,
    moves,
    near,
    pause_s,
    share_a_band,
    width_m,
)
from cablescale.core.boxes import connect
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import ARRIVAL, COMMON_JUMP, LONE, PULSE, STEP, TRACK, TRANSIENT


def pieces(sources: np.ndarray, cable: Cable) -> Claims:
    """Detections of one family that touch, and have their tops at the same place. Tiles and pauses cut them apart."""
    chosen = is_of(sources, TRANSIENT, ARRIVAL, COMMON_JUMP, PULSE) & ~moves(sources)
    part, host = near(sources, chosen, chosen, TUNING.link_s, cable.link_m)
    a = sources[part]
    b = sources[host]
    same_place = holds_peak(a, b, cable.link_m) & holds_peak(b, a, cable.link_m)
    jolts, _ = find_jolts(sources)
    same_source = same_place & ~_breaks_in(a, b, np.isin(part, jolts)) & ~_breaks_in(b, a, np.isin(host, jolts))
    fits = (a["family"] == b["family"]) & (same_source | is_of(a, ARRIVAL, COMMON_JUMP))
    return Claims(part[fits], host[fits])


def _breaks_in(a: np.ndarray, b: np.ndarray, is_jolt: np.ndarray) -> np.ndarray:
    """Whether `a` starts abruptly when `b` is well under way: with a load, or far stronger and in another band."""
    sudden = (a["onset_db"] > TUNING.body_db) & (a["start"] > b["start"] + 2 * TUNING.link_s)
    return sudden & (is_jolt | ((a["contrast_db"] > b["contrast_db"] + TUNING.body_db) & ~share_a_band(a, b)))


def skirts(sources: np.ndarray, cable: Cable) -> Claims:
    """A weaker footprint beside a stronger one, that comes and goes with it: a lobe, or a patch of good coupling."""
    brief = is_of(sources, TRANSIENT)
    # A source can light as much again as its own width, and one that stands higher, further.
    reach_m = cable.link_m + width_m(sources, cable) * np.maximum(1, sources["contrast_db"] / TUNING.body_db)
    hosts = is_of(sources, TRANSIENT, ARRIVAL) & ~moves(sources)
    part, host = near(sources, brief, hosts, TUNING.link_s, reach_m)
    a = sources[part]
    b = sources[host]
    gap_m = np.maximum(np.maximum(a["start_m"] - b["end_m"], b["start_m"] - a["end_m"]), 0)
    late_s = 2 * TUNING.link_s + (gap_m + width_m(a, cable)) / TUNING.fastest_source_mps
    fits = (a["start"] >= b["start"] - TUNING.link_s) & (a["end"] <= b["end"] + late_s)
    with_arrival = is_of(b, ARRIVAL) & (abs(a["start"] - b["start"]) < TUNING.link_s)
    fits &= np.where(is_of(b, ARRIVAL), with_arrival, True)
    fits &= a["contrast_db"] < b["contrast_db"] + TUNING.body_db * with_arrival
    fits &= b["triggered"] & ~(abs(a["speed_mps"]) < TUNING.fastest_source_mps)
    # What is brief and abrupt within a long one has a source of its own, unless it is far weaker.
    own_onset = (a["start"] > b["start"] + 2 * TUNING.link_s) & (a["end"] < b["end"] - 2 * TUNING.link_s)
    fits &= ~(own_onset & (gap_m > 0) & (a["contrast_db"] > b["contrast_db"] - TUNING.body_db))

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        starts = after["start"].copy()
        cover_loud_parts(after, before, index)
        arrivals = is_of(after, ARRIVAL)
        after["start"][arrivals] = starts[arrivals]
        # An arrival shows first where the coupling is best. Within a cell, its own onset is the better time.
        earlier = holds_peak(b, a, cable.link_m) & (a["start"] < b["start"] - TUNING.link_s / 2)
        earliest = part[fits & with_arrival & a["triggered"] & earlier]
        np.minimum.at(after["start"], index[earliest], before["start"][earliest])

    return Claims(part[fits], host[fits], finish)


def trains(sources: np.ndarray, cable: Cable) -> Claims:
    """Like footprints that follow one another at one place: a whale's calls, or the bursts of a drag."""
    chosen = is_of(sources, TRANSIENT, ARRIVAL) & ~(abs(sources["speed_mps"]) < TUNING.fastest_source_mps)
    part, host = near(sources, chosen, chosen, TUNING.repeat_s, cable.link_m)
    a = sources[part]
    b = sources[host]
    alike = holds_peak(a, b, cable.link_m) & holds_peak(b, a, cable.link_m)
    alike &= _within(width_m(a, cable) + cable.link_m, width_m(b, cable) + cable.link_m)
    goes_on = _goes_on(a, b, cable)
    alike |= goes_on
    alike &= abs(a["contrast_db"] - b["contrast_db"]) < TUNING.body_db
    alike &= share_a_band(a, b)
    # An earthquake rings for longer than a call.
    alike &= ~(is_of(a, ARRIVAL) | is_of(b, ARRIVAL)) | (abs(duration(a) - duration(b)) < 1.5 * TUNING.link_s)
    group = connect(len(sources), (part[alike], host[alike]))
    in_train = np.bincount(group, minlength=1)[group] >= TUNING.train_members
    in_train |= np.isin(group, group[part[alike & goes_on]])
    fits = alike & in_train[part]

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["family"][index[in_train]] = TRAIN
        after["speed_mps"][index[in_train]] = np.nan

    return Claims(part[fits], host[fits], finish)


def _goes_on(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """Whether two are bursts of a source off the fibre: broad, at one place, and longer than the pause between them."""
    wider_m = np.maximum(width_m(a, cable), width_m(b, cable))
    broad = (2 * wider_m > TUNING.patch_m) & _within(width_m(a, cable), width_m(b, cable))
    at_one_place = 2 * abs(a["peak_m"] - b["peak_m"]) < wider_m
    gap_s = pause_s(a, b)
    follows = (gap_s > 0) & (gap_s < duration(a) + duration(b))
    return _is_burst(a) & _is_burst(b) & broad & at_one_place & follows


def _is_burst(sources: np.ndarray) -> np.ndarray:
    return is_of(sources, TRANSIENT) & sources["triggered"] & is_abrupt(sources)


def _within(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.maximum(a, b) < TUNING.width_ratio * np.minimum(a, b)


def lulls(sources: np.ndarray, cable: Cable) -> Claims:
    """A narrow footprint while nothing broad shakes the cable around it is no part of an arrival, however near."""
    narrow = is_of(sources, TRANSIENT) & (width_m(sources, cable) * TUNING.width_ratio < TUNING.patch_m)
    broad = is_of(sources, ARRIVAL, LASTING, TRAIN, TRANSIENT) & ~narrow
    amid, _ = near(sources, narrow, broad, 2 * TUNING.link_s, TUNING.patch_m)

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["is_alone"] = narrow
        after["is_alone"][amid] = False

    return Claims(np.zeros(0, int), np.zeros(0, int), finish)


def phases(sources: np.ndarray, cable: Cable) -> Claims:
    """Arrivals on one stretch with a short pause between them: an earthquake's P and S waves."""
    arrivals = is_of(sources, ARRIVAL)
    return Claims(*near(sources, arrivals, arrivals, TUNING.repeat_s, cable.link_m))


def codas(sources: np.ndarray, cable: Cable) -> Claims:
    """What begins with an arrival or during it, and is no stronger than soft ground could make it."""
    parts = is_of(sources, TRANSIENT, TRACK, LASTING, TRAIN, LONE, LOAD) & ~sources["is_alone"]
    hosts = is_of(sources, ARRIVAL) & sources["triggered"]
    reach_s = np.clip(duration(sources), TUNING.repeat_s, TUNING.rare_s)  # a coda lasts longest on soft ground
    part, host = near(sources, parts, hosts, reach_s, cable.link_m + width_m(sources, cable))
    a = sources[part]
    b = sources[host]
    gentle = ~is_abrupt(a) & is_of(a, TRANSIENT, LASTING, TRAIN)
    # What lasts may begin with a first phase that is too faint to be an arrival, if this one is not that faint itself.
    early_s = np.where(is_of(a, LASTING) & (b["contrast_db"] > TUNING.prominence_db), TUNING.repeat_s, TUNING.link_s)
    early_s = np.maximum(early_s, a["edge_s"] / 2)  # and so is a ramp
    fits = (a["start"] >= b["start"] - early_s) & (a["peak"] >= b["start"] - TUNING.link_s)
    during = (a["start"] <= b["end"] + TUNING.link_s) & (a["peak"] <= b["end"] + TUNING.repeat_s)
    fits &= during | (gentle & (a["contrast_db"] < np.minimum(b["contrast_db"], TUNING.prominence_db)))
    fits &= (a["end"] <= b["end"] + 2 * reach_s[host]) | (
        is_of(a, LASTING) & (abs(a["start"] - b["start"]) < 2 * TUNING.link_s)
    )
    with_it = holds_peak(b, a, cable.link_m) | (abs(a["start"] - b["start"]) <= TUNING.link_s)
    # Soft ground is broad, and a contact is not.
    allowed_db = TUNING.coupling_db * np.where(width_m(a, cable) * TUNING.width_ratio > TUNING.patch_m, 1.5, 1)
    allowed_db = np.where(is_of(a, TRACK), TUNING.prominence_db, allowed_db)  # a patch may slant by chance
    fits &= added_db(a) < added_db(b) + with_it * allowed_db
    fits &= ~is_of(a, TRACK) | (a["end"] <= b["end"] + TUNING.repeat_s / 2)

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["start"][index[hosts]] = before["start"][hosts]

    return Claims(part[fits], host[fits], finish)


def precursors(sources: np.ndarray, cable: Cable) -> Claims:
    """A faint P wave shows only in patches: broad or many footprints just before an arrival, on its stretch."""
    hosts = is_of(sources, ARRIVAL) & sources["triggered"]
    part, host = near(sources, is_of(sources, TRANSIENT) & ~moves(sources), hosts, TUNING.repeat_s, 0.0)
    a = sources[part]
    b = sources[host]
    before = (a["start"] < b["start"]) & (a["start"] > b["start"] - TUNING.repeat_s)
    before &= a["contrast_db"] < b["contrast_db"] + TUNING.prominence_db  # a patch's top against a stretch's median
    covered_m = np.bincount(host, width_m(a, cable) * before, len(sources))
    fits = before & (covered_m[host] * TUNING.width_ratio > width_m(b, cable))
    return Claims(part[fits], host[fits])


def ringing(sources: np.ndarray, cable: Cable) -> Claims:
    """What a jump of all channels leaves ringing in the filter."""
    parts = is_of(sources, TRANSIENT, ARRIVAL, LONE, PULSE, STEP)
    part, host = near(sources, parts, is_of(sources, COMMON_JUMP), 2 * TUNING.link_s, cable.link_m)
    a = sources[part]
    b = sources[host]
    fits = (a["start"] >= b["start"] - TUNING.link_s) & (a["contrast_db"] < b["snr_db"] + TUNING.prominence_db)
    return Claims(part[fits], host[fits])
