"""A load's jolt: the brief energy that has its top at the moment and the place at which the mean changes.

Only here is a jolt told from other energy. The rule `edges` then gives it to its load, as that load's `onset_db`.
"""

import numpy as np

from cablescale.association.sources import Cable, Claims, duration, is_of, near, only_recast, width_m
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import LONE, PULSE, STEP, TRANSIENT


def find_jolts(sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a jolt and its change of the mean, as indices."""
    changes = np.isfinite(sources["jump"]) & sources["triggered"]
    jolt, change = near(sources, is_of(sources, TRANSIENT), changes, TUNING.link_s, 0.0)
    at_its_top = abs(sources["peak"][jolt] - sources["start"][change]) < TUNING.link_s
    return jolt[at_its_top], change[at_its_top]


def lopsided(sources: np.ndarray, cable: Cable) -> Claims:
    """A step of one channel that comes with a broad jolt is a load, of which uneven coupling shows only one side."""
    jolt, change = find_jolts(sources)
    a = sources[jolt]
    b = sources[change]
    is_broad = a["triggered"] & (width_m(a, cable) > 4 * cable.link_m)
    loads = change[is_of(b, LONE) & is_broad & (a["contrast_db"] > b["snr_db"])]

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["family"][loads] = np.where(duration(after[loads]) > 2 * TUNING.link_s, PULSE, STEP)

    return only_recast(finish)


def edges(sources: np.ndarray, cable: Cable) -> Claims:
    """A change takes the brief energy that comes with it. The loudest is its jolt, and becomes its `onset_db`.

    One detection may hold both a jolt and what led up to it, such as the last of a drag before it snags. That stays a
    source, but its top and its abrupt rise are the load's.
    """
    hosts = is_of(sources, STEP, PULSE) & sources["triggered"]
    part, host = near(sources, is_of(sources, TRANSIENT, LONE), hosts, TUNING.link_s, cable.link_m)
    a = sources[part]
    b = sources[host]
    # A faint jolt is found by a long window, which begins too early.
    is_blurred = (a["contrast_db"] < b["snr_db"] - TUNING.coupling_db) & (duration(a) < TUNING.repeat_s)
    fits = (a["start"] >= b["start"] - TUNING.link_s) | is_blurred
    taken = part[fits]
    jolt, change = find_jolts(sources)
    leads_up = hosts[change] & ~np.isin(jolt, taken)

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        jolts = taken[is_of(before[taken], TRANSIENT)]
        np.fmax.at(after["onset_db"], index[jolts], before["contrast_db"][jolts])
        run_up = jolt[leads_up]
        np.fmax.at(after["onset_db"], index[change[leads_up]], before["contrast_db"][run_up])
        after["onset_db"][index[run_up]] = np.nan
        after["peak"][index[run_up]] = (before["start"][run_up] + before["peak"][run_up]) / 2

    return Claims(taken, host[fits], finish)
