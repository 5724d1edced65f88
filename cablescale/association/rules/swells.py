"""What a passage or a train owns: all the energy in and around it that does not stand clear of it.

In each test here, `a` is the part that is judged and `b` the passage, one pair to an element.
"""

import numpy as np

from cablescale.association.rules.passages import CLEAR_DB, at_one_place
from cablescale.association.sources import (
    LASTING,
    OTHER_BAND_OCTAVES,
    TRAIN,
    Cable,
    Claims,
    cover_loud_parts,
    duration,
    holds_peak,
    is_abrupt,
    is_of,
    near,
    octaves_apart,
    pause_s,
    share_a_band,
    width_m,
)
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import ARRIVAL, LONE, TRACK, TRANSIENT
from cablescale.filtering.design import LEAK_CHANNELS


def swells(sources: np.ndarray, cable: Cable) -> Claims:
    hosts = is_of(sources, LASTING, TRAIN)
    parts = is_of(sources, TRANSIENT, TRACK, LASTING, TRAIN, LONE, ARRIVAL)
    # The longer a passage, the longer its faint ends flicker.
    reach_s = np.clip(duration(sources) / TUNING.width_ratio, TUNING.repeat_s, TUNING.rare_s)
    part, host = near(sources, parts, hosts, reach_s, width_m(sources, cable) / 2 + cable.link_m)
    a = sources[part]
    b = sources[host]
    of_the_sea = _has_the_band_of_the_sea(a, cable)
    for edge in ("low_hz", "high_hz"):
        a[edge][of_the_sea] = b[edge][of_the_sea]
    during = (pause_s(a, b) <= TUNING.link_s) & holds_peak(b, a, cable.link_m)
    tracks = np.bincount(host, is_of(a, TRACK) & during)[host]
    abrupt = is_abrupt(a)
    stands_clear = {
        (LASTING, TRAIN): ~_is_more_of_it(a, b, cable),
        (TRACK,): ~during | _is_traffic(a, b, tracks, cable),
        (ARRIVAL,): ~_only_looks_like_an_arrival(a, b, during, cable),
        (LONE,): ~during | ~b["triggered"] | (a["contrast_db"] > 2 * TUNING.prominence_db),
        (TRANSIENT,): _is_contact(a, b, during, cable) | (abrupt & ~during & ~(_is_like(a, b) & is_of(b, TRAIN))),
    }
    own = np.select([is_of(a, *families) for families in stands_clear], list(stands_clear.values()), True)
    own |= _follows_in_another_band(a, b)
    own |= ~b["triggered"] & (a["snr_db"] > b["snr_db"] + TUNING.prominence_db)  # too faint to have such a top
    own |= is_of(a, TRANSIENT) & ~during & np.isin(part, part[during & b["triggered"] & ~own])  # it lies in another
    own |= np.isin(part, host[~own & (a["snr_db"] > b["snr_db"])])  # it is judged once it has its top

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        cover_loud_parts(after, before, index)
        bursts = np.bincount(index[part[~own & abrupt & _is_like(a, b)]], minlength=len(after))
        after["family"][bursts >= TUNING.train_members] = TRAIN
        ridges = part[~own & is_of(a, TRACK) & _goes_through(a, b, cable) & np.isnan(b["speed_mps"])]
        after["speed_mps"][index[ridges]] = before["speed_mps"][ridges]
        # A passage's top is briefer than what lasts, and so is found as a part.
        for top in part[~own][np.argsort(before["snr_db"][part[~own]], kind="stable")]:
            passage = after[index[top]]
            if before["snr_db"][top] > passage["snr_db"]:
                for name in ("snr_db", "peak", "peak_m"):
                    passage[name] = before[name][top]

    return Claims(part[~own], host[~own], finish)


def _has_the_band_of_the_sea(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """A faint footprint is described by its loudest cells. Wave groups outshine it there, whatever its own band is."""
    in_sea_bands = (sources["low_hz"] < 0.75 * cable.swell_hz) & (sources["high_hz"] < 3 * cable.swell_hz)
    return in_sea_bands & (sources["contrast_db"] < TUNING.body_db)


def _is_like(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In its band, and weaker; or about as loud, if it is one more burst of a train."""
    is_a_burst = is_of(a, TRANSIENT) & is_of(b, TRAIN)
    return share_a_band(a, b) & (a["snr_db"] < b["snr_db"] + CLEAR_DB * is_a_burst)


def _is_more_of_it(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """Whether another passage is a faint end of it, a lull in its bursts, or those bursts going on."""
    far_weaker = (a["snr_db"] < b["snr_db"] - TUNING.prominence_db) & (duration(a) < duration(b))
    is_faint = far_weaker & (is_of(b, TRAIN) | (a["snr_db"] < CLEAR_DB))
    is_an_end = far_weaker & (TUNING.width_ratio * duration(a) < duration(b))
    goes_on = (pause_s(a, b) < TUNING.repeat_s) & at_one_place(a, b, cable)
    return _is_like(a, b) & (is_faint | (goes_on & (is_an_end | (is_of(a, TRAIN) & is_of(b, TRAIN)))))


def _goes_through(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    return (2 * width_m(a, cable) > width_m(b, cable)) & ~is_of(b, TRAIN)


def _is_traffic(a: np.ndarray, b: np.ndarray, tracks: np.ndarray, cable: Cable) -> np.ndarray:
    """A passage's own top makes a few short `tracks`, or a slow one. Traffic makes many, or one that goes through."""
    is_long = TUNING.width_ratio * width_m(a, cable) > np.minimum(width_m(b, cable), TUNING.arrival_m)
    one_of_many = (tracks >= TUNING.train_members) & is_long & (a["contrast_db"] > TUNING.prominence_db)
    is_its_ridge = share_a_band(a, b) & (TUNING.width_ratio * duration(a) > duration(b))
    is_its_ridge |= abs(a["speed_mps"] / b["speed_mps"] - 1) < 0.5
    return one_of_many | (_goes_through(a, b, cable) & ~is_its_ridge)


def _only_looks_like_an_arrival(a: np.ndarray, b: np.ndarray, during: np.ndarray, cable: Cable) -> np.ndarray:
    """A source that is heard as far as an earthquake flickers, or calls, on all that cable at once."""
    in_its_band = _is_like(a, b) & (a["high_hz"] > 2 * b["low_hz"])
    is_a_ripple = (np.minimum(a["contrast_db"], a["snr_db"]) < CLEAR_DB) | (duration(a) < TUNING.link_s)
    flickers = during & (is_of(b, TRAIN) | in_its_band | is_a_ripple) & (a["contrast_db"] <= TUNING.prominence_db)
    calls = is_of(b, TRAIN) & _is_like(a, b) & (pause_s(a, b) < TUNING.repeat_s)
    heard_as_far = (a["low_hz"] >= b["low_hz"]) & (2 * width_m(b, cable) > width_m(a, cable))
    on_its_stretch = (octaves_apart(a, b) < 1) & (1.25 * width_m(b, cable) > width_m(a, cable))
    return flickers | (calls & (heard_as_far | on_its_stretch))


def _follows_in_another_band(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Or comes before. That is no faint end of the passage."""
    outside = (a["peak"] < b["start"]) | (a["peak"] > b["end"])
    # The band of a faint one is chance.
    is_clear = (a["contrast_db"] > TUNING.prominence_db) & (a["snr_db"] > CLEAR_DB)
    is_clear |= is_of(a, LASTING, TRAIN) & (a["contrast_db"] > CLEAR_DB)
    return outside & (octaves_apart(a, b) > OTHER_BAND_OCTAVES) & is_clear


def _is_contact(a: np.ndarray, b: np.ndarray, during: np.ndarray, cable: Cable) -> np.ndarray:
    """Whether transient `a` has a source of its own, on the cable, beside passage `b`."""
    layout = cable.layout
    widest_m = np.where(a["onset_db"] > TUNING.body_db, np.inf, 2 * TUNING.patch_m)  # a hard knock is felt further
    narrow = TUNING.width_ratio * width_m(a, cable) < np.minimum(width_m(b, cable), widest_m)
    compact = width_m(a, cable) <= max((layout.gauge_channels + 2 * LEAK_CHANNELS) * layout.spacing_m, 2 * cable.link_m)
    # The limiters leak a loud passage into the bands under its own.
    may_leak = during & (a["high_hz"] <= b["low_hz"])
    # A passage's own top comes up gently, but may still rise by the margin between two cells.
    least_db = np.clip(a["contrast_db"] - CLEAR_DB, TUNING.prominence_db * (1 + may_leak), 2 * TUNING.prominence_db)
    abrupt = a["onset_db"] >= least_db
    # Between the bursts of a train, or beside a passage, even a faint one has nothing under it.
    in_the_clear = (a["snr_db"] < a["contrast_db"] + CLEAR_DB) & (is_of(b, TRAIN) | ~during) & ~may_leak
    towers = abrupt & (a["snr_db"] > b["snr_db"] + TUNING.coupling_db) & (a["start"] > b["start"] + TUNING.repeat_s)
    bursts_alike = is_of(b, TRAIN) & share_a_band(a, b) & ~compact
    bursts_alike &= a["snr_db"] < b["snr_db"] + 2 * TUNING.prominence_db  # its loudest may be narrower than the rest
    return (narrow & ~bursts_alike & (abrupt | (compact & in_the_clear))) | towers
