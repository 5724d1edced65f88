"""Rules for an arrival: its phases, the faint patches before it, and what it stirs up."""

import numpy as np

from cablescale.association.sources import (
    LASTING,
    LOAD,
    TRAIN,
    Cable,
    Claims,
    added_db,
    duration,
    holds_peak,
    is_abrupt,
    is_in_sea_bands,
    is_narrow,
    is_of,
    moves,
    near,
    only_recast,
    width_m,
)
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import ARRIVAL, LONE, TRACK, TRANSIENT


def lulls(sources: np.ndarray, cable: Cable) -> Claims:
    """A narrow footprint while nothing broad shakes the cable around it is no part of an arrival, however near."""
    narrow = is_of(sources, TRANSIENT) & is_narrow(sources, cable)
    broad = is_of(sources, ARRIVAL, LASTING, TRAIN, TRANSIENT) & ~narrow
    amid, _ = near(sources, narrow, broad, 2 * TUNING.link_s, TUNING.patch_m)

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["is_alone"] = narrow
        after["is_alone"][amid] = False

    return only_recast(finish)


def phases(sources: np.ndarray, cable: Cable) -> Claims:
    """Arrivals on one stretch with a short pause between them: an earthquake's P and S waves."""
    arrivals = is_of(sources, ARRIVAL)
    return Claims(*near(sources, arrivals, arrivals, TUNING.repeat_s, cable.link_m))


def precursors(sources: np.ndarray, cable: Cable) -> Claims:
    """A faint P wave shows only in patches: broad or many footprints just before an arrival, on its stretch."""
    hosts = is_of(sources, ARRIVAL) & sources["triggered"]
    part, host = near(sources, is_of(sources, TRANSIENT) & ~moves(sources), hosts, TUNING.repeat_s, 0.0)
    a = sources[part]
    b = sources[host]
    before = (a["start"] < b["start"]) & (a["start"] > b["start"] - TUNING.repeat_s)
    before &= a["contrast_db"] < b["contrast_db"] + TUNING.prominence_db  # a patch's top against a stretch's median
    covered_m = np.bincount(host[before], width_m(a[before], cable), len(sources))
    fits = before & (covered_m[host] * TUNING.width_ratio > width_m(b, cable))
    return Claims(part[fits], host[fits])


def codas(sources: np.ndarray, cable: Cable) -> Claims:
    """What begins with an arrival or during it, and is no stronger than soft ground could make it."""
    parts = is_of(sources, TRANSIENT, TRACK, LASTING, TRAIN, LONE, LOAD) & ~sources["is_alone"]
    hosts = is_of(sources, ARRIVAL) & sources["triggered"]
    reach_s = np.clip(duration(sources), TUNING.repeat_s, TUNING.rare_s)  # a coda lasts longest on soft ground
    part, host = near(sources, parts, hosts, reach_s, cable.link_m + width_m(sources, cable))
    a = sources[part]
    b = sources[host]
    fits = _begins_after(a, b) & (_begins_during(a, b) | _is_a_faint_tail(a, b))
    fits &= _ends_in_time(a, b, reach_s[host]) & _is_within_coupling(a, b, cable)

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["start"][index[hosts]] = before["start"][hosts]

    return Claims(part[fits], host[fits], finish)


def _begins_after(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """What lasts may begin with a first phase that is too faint to be an arrival, if this one is not that faint too."""
    may_lead = is_of(a, LASTING) & (b["contrast_db"] > TUNING.prominence_db)
    early_s = np.where(may_lead, TUNING.repeat_s, TUNING.link_s)
    early_s = np.maximum(early_s, a["edge_s"] / 2)  # a ramp's start is unsure
    return (a["start"] >= b["start"] - early_s) & (a["peak"] >= b["start"] - TUNING.link_s)


def _begins_during(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    late_s = np.where(is_of(a, LASTING), TUNING.cut_s, TUNING.link_s)
    return (a["start"] <= b["end"] + late_s) & (a["peak"] <= b["end"] + TUNING.repeat_s)


def _is_a_faint_tail(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    is_gentle = is_of(a, TRANSIENT, LASTING, TRAIN) & ~is_abrupt(a)
    return is_gentle & (a["contrast_db"] < np.minimum(b["contrast_db"], TUNING.prominence_db))


def _ends_in_time(a: np.ndarray, b: np.ndarray, reach_s: np.ndarray) -> np.ndarray:
    """What lasts and starts with the arrival, as the ringing of a free span does, may go on for any time."""
    rings_on = is_of(a, LASTING) & (abs(a["start"] - b["start"]) < 2 * TUNING.link_s)
    late_s = np.where(is_of(a, TRACK), TUNING.repeat_s / 2, 2 * reach_s)
    return rings_on | (a["end"] <= b["end"] + late_s)


def _is_within_coupling(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """Soft ground is broad, and a contact is not. A patch may slant by chance, but a strong track is a vehicle."""
    is_lit = holds_peak(b, a, cable.link_m) | (abs(a["start"] - b["start"]) <= TUNING.link_s)
    # A cell holds so few samples of the sea's bands that a broad patch peaks there on a few channels by chance.
    is_contact = is_narrow(a, cable) & ~is_in_sea_bands(a, cable)
    allowed_db = np.select(
        [~is_lit, is_of(a, TRACK), is_contact],
        [0, TUNING.prominence_db, TUNING.coupling_db],
        TUNING.coupling_db * TUNING.soft_ground,
    )
    return added_db(a) < added_db(b) + allowed_db
