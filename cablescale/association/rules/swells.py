"""What a lasting source or a train owns: all the energy in and around it that does not stand clear of it.

In each test here, `a` is the part that is judged and `b` the source, one pair to an element.
"""

import numpy as np

from cablescale.association.rules.lasting import CLEAR_DB, at_one_place, towers
from cablescale.association.sources import (
    LASTING,
    OTHER_BAND_OCTAVES,
    TRAIN,
    Cable,
    Claims,
    added_db,
    cover_loud_parts,
    duration,
    holds_peak,
    is_abrupt,
    is_in_sea_bands,
    is_narrow,
    is_of,
    near,
    octaves_apart,
    pause_s,
    share_a_band,
    width_m,
)
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import ARRIVAL, LONE, TRACK, TRANSIENT
from cablescale.filtering.design import LEAK_CHANNELS, STACK_REACH

LOUD_DB = 2 * TUNING.prominence_db  # over which a footprint is no flicker of another source


def swells(sources: np.ndarray, cable: Cable) -> Claims:
    hosts = is_of(sources, LASTING, TRAIN)
    parts = is_of(sources, TRANSIENT, TRACK, LASTING, TRAIN, LONE, ARRIVAL)
    # The longer a source lasts, the longer its faint ends flicker.
    reach_s = np.clip(duration(sources) / TUNING.width_ratio, TUNING.repeat_s, TUNING.rare_s)
    part, host = near(sources, parts, hosts, reach_s, width_m(sources, cable) / 2 + cable.link_m)
    a = sources[part]
    b = sources[host]
    # A faint footprint is described by its loudest cells. Wave groups outshine it there, whatever its own band is.
    has_no_band = is_in_sea_bands(a, cable) & (a["contrast_db"] < TUNING.body_db)
    for edge in ("low_hz", "high_hz"):
        a[edge][has_no_band] = b[edge][has_no_band]

    during = _is_during(a, b, cable)
    tracks = np.bincount(host, is_of(a, TRACK) & during)[host]
    stands_clear = {
        (LASTING, TRAIN): ~_is_more_of_it(a, b, cable),
        (TRACK,): ~during | _is_traffic(a, b, tracks, cable),
        (ARRIVAL,): ~_only_looks_like_an_arrival(a, b, cable),
        (LONE,): ~during | ~b["triggered"] | ~_is_speckle(a, b),
        (TRANSIENT,): (_is_contact(a, b, cable) & ~(has_no_band & during)) | _breaks_out_beside(a, b, cable),
    }
    own = np.select([is_of(a, *families) for families in stands_clear], list(stands_clear.values()), True)
    own |= _follows_in_another_band(a, b)
    own |= ~b["triggered"] & (a["snr_db"] > b["snr_db"] + TUNING.prominence_db)  # too faint to have such a top
    own |= is_of(a, TRANSIENT) & ~during & np.isin(part, part[during & b["triggered"] & ~own])  # it lies in another
    own |= np.isin(part, host[~own & (a["snr_db"] > b["snr_db"])])  # it is judged once it has its top

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        cover_loud_parts(after, before, index)
        bursts = np.bincount(index[part[~own & is_abrupt(a) & _is_like(a, b)]], minlength=len(after))
        after["family"][bursts >= TUNING.train_members] = TRAIN
        ridges = part[~own & is_of(a, TRACK) & _goes_through(a, b, cable) & np.isnan(b["speed_mps"])]
        after["speed_mps"][index[ridges]] = before["speed_mps"][ridges]
        tops = part[~own & ~is_of(a, LONE)]
        _take_tops(after, before[tops], index[tops])
        _score_without_speckle(after, before, index, part[~own & is_of(a, LONE)])

    return Claims(part[~own], host[~own], finish)


def _take_tops(sources: np.ndarray, parts: np.ndarray, owners: np.ndarray) -> None:
    """A source's top is briefer than what lasts, and so is found as a part. Describe each by its loudest, in place."""
    for top in np.argsort(parts["snr_db"], kind="stable"):
        source = sources[owners[top]]
        if parts["snr_db"][top] > source["snr_db"]:
            for name in ("snr_db", "peak", "peak_m"):
                source[name] = parts[name][top]


def _score_without_speckle(after: np.ndarray, before: np.ndarray, index: np.ndarray, lone: np.ndarray) -> None:
    """A `lone` channel may have burst by itself, so it is no evidence for the source that took it."""
    others = np.delete(np.arange(len(before)), lone)
    after["score"][index[lone]] = -np.inf
    np.maximum.at(after["score"], index[others], before["score"][others])


def _is_during(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """And on its stretch."""
    return (pause_s(a, b) <= TUNING.link_s) & holds_peak(b, a, cable.link_m)


def _is_like(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """In its band, and weaker; or about as loud, if it is one more burst of a train."""
    is_a_burst = is_of(a, TRANSIENT) & is_of(b, TRAIN)
    return share_a_band(a, b) & (a["snr_db"] < b["snr_db"] + np.where(is_a_burst, CLEAR_DB, 0))


def _is_more_of_it(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """Whether another lasting source is a faint piece of it, or its bursts going on."""
    far_weaker = (a["snr_db"] < b["snr_db"] - TUNING.prominence_db) & (duration(a) < duration(b))
    is_faint = a["snr_db"] < CLEAR_DB
    is_a_lull = is_of(b, TRAIN) & holds_peak(b, a, cable.link_m)
    is_a_lucky_spot = is_narrow(a, cable) & ~is_abrupt(a) & (a["start"] > b["start"]) & (a["end"] < b["end"])
    goes_on = (pause_s(a, b) < TUNING.repeat_s) & at_one_place(a, b, cable)
    # A smooth source has no loud summit of its own at an end. That is another ship.
    is_an_end = goes_on & (TUNING.width_ratio * duration(a) < duration(b)) & (a["snr_db"] < LOUD_DB)
    is_a_piece = far_weaker & (is_faint | is_a_lull | is_a_lucky_spot | is_an_end)
    return _is_like(a, b) & (is_a_piece | (goes_on & is_of(a, TRAIN) & is_of(b, TRAIN)))


def _goes_through(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    return (2 * width_m(a, cable) > width_m(b, cable)) & ~is_of(b, TRAIN)


def _is_traffic(a: np.ndarray, b: np.ndarray, tracks: np.ndarray, cable: Cable) -> np.ndarray:
    """A source's own top makes a few short `tracks`, or a slow one. Traffic makes many, or a loud or quick one."""
    is_long = TUNING.width_ratio * width_m(a, cable) > np.minimum(width_m(b, cable), TUNING.arrival_m)
    one_of_many = (tracks >= TUNING.train_members) & (a["contrast_db"] > TUNING.prominence_db)
    is_its_ridge = share_a_band(a, b) & (TUNING.width_ratio * duration(a) > duration(b))
    is_its_ridge |= abs(a["speed_mps"] / b["speed_mps"] - 1) < 0.5
    return (is_long & (one_of_many | towers(a, b))) | (_goes_through(a, b, cable) & ~is_its_ridge)


def _only_looks_like_an_arrival(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """A source that is heard as far as an earthquake flickers, or calls, on all that cable at once."""
    in_its_band = _is_like(a, b) & (a["high_hz"] > 2 * b["low_hz"])
    is_a_ripple = (np.minimum(a["contrast_db"], a["snr_db"]) < CLEAR_DB) | (duration(a) < TUNING.link_s)
    is_faint = a["contrast_db"] <= TUNING.prominence_db
    flickers = _is_during(a, b, cable) & is_faint & (is_of(b, TRAIN) | in_its_band | is_a_ripple)
    calls = is_of(b, TRAIN) & _is_like(a, b) & (pause_s(a, b) < TUNING.repeat_s)
    heard_as_far = (a["low_hz"] >= b["low_hz"]) & (2 * width_m(b, cable) > width_m(a, cable))
    on_its_stretch = (octaves_apart(a, b) < 1) & (1.25 * width_m(b, cable) > width_m(a, cable))
    return flickers | (calls & (heard_as_far | on_its_stretch))


def _follows_in_another_band(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Or comes before. That is no faint end of the source."""
    outside = (a["peak"] < b["start"]) | (a["peak"] > b["end"])
    # The band of a faint one is chance.
    is_clear = (a["contrast_db"] > TUNING.prominence_db) & (a["snr_db"] > CLEAR_DB)
    is_clear |= is_of(a, LASTING, TRAIN) & (a["contrast_db"] > CLEAR_DB)
    return outside & (octaves_apart(a, b) > OTHER_BAND_OCTAVES) & is_clear


def _is_speckle(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether the source can have lifted lone channel `a`: by no more than speckle does, and not in a sharp burst."""
    is_sharp = (a["contrast_db"] > LOUD_DB) & (duration(a) < TUNING.repeat_s / 2)
    return ~is_sharp & (added_db(a) < added_db(b) + TUNING.body_db)


def _breaks_out_beside(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """Whether transient `a` is abrupt, and neither within the source nor one more of its bursts."""
    return is_abrupt(a) & ~_is_during(a, b, cable) & ~(_is_like(a, b) & is_of(b, TRAIN))


def _is_contact(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """Whether transient `a` has a source of its own, on the cable."""
    during = _is_during(a, b, cable)
    widest_m = np.where(a["onset_db"] > TUNING.body_db, np.inf, 2 * TUNING.patch_m)  # a hard knock is felt further
    narrow = TUNING.width_ratio * width_m(a, cable) < np.minimum(width_m(b, cable), widest_m)
    compact = _is_compact(a, _is_like(a, b) & during & (a["contrast_db"] < LOUD_DB), cable)
    # The limiters leak a loud source into the bands under its own.
    may_leak = during & (a["high_hz"] <= b["low_hz"])
    # A source's own top comes up gently, but may still rise by the margin between two cells.
    least_db = np.clip(a["contrast_db"] - CLEAR_DB, np.where(may_leak, LOUD_DB, TUNING.prominence_db), LOUD_DB)
    abrupt = a["onset_db"] >= least_db
    # Between the bursts of a train, or beside a lasting source, even a faint one has nothing under it.
    in_the_clear = (a["snr_db"] < a["contrast_db"] + CLEAR_DB) & (is_of(b, TRAIN) | ~during) & ~may_leak
    is_a_burst = is_of(b, TRAIN) & share_a_band(a, b) & ~compact
    is_a_burst &= a["snr_db"] < b["snr_db"] + LOUD_DB  # its loudest may be narrower than the rest
    is_a_blow = abrupt & (a["snr_db"] > b["snr_db"] + TUNING.coupling_db) & (a["start"] > b["start"] + TUNING.repeat_s)
    return (narrow & ~is_a_burst & (abrupt | (compact & in_the_clear))) | is_a_blow


def _is_compact(transients: np.ndarray, is_faint: np.ndarray, cable: Cable) -> np.ndarray:
    """No wider than a point's footprint. The stack spreads any, and the whitening's leak shows unless it `is_faint`."""
    channels = cable.layout.gauge_channels + 2 * np.where(is_faint, STACK_REACH, LEAK_CHANNELS)
    return width_m(transients, cable) <= np.maximum(channels * cable.layout.spacing_m, 2 * cable.link_m)
