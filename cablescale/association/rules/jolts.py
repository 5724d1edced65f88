"""A load's jolt: the brief energy that has its top at the moment and the place at which the mean changes.

Only here is a jolt told from other energy. The rule `edges` then gives it to its load, as that load's `onset_db`.
"""

import numpy as np

from cablescale.association.sources import (
    Cable,
    Claims,
    duration,
    holds_peak,
    is_abrupt,
    is_of,
    near,
    only_recast,
    width_m,
)
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import LONE, PULSE, STEP, TRANSIENT


def find_jolts(sources: np.ndarray, margin_m: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a jolt and its change of the mean, as indices."""
    changes = np.isfinite(sources["jump"]) & sources["triggered"]
    jolt, change = near(sources, is_of(sources, TRANSIENT), changes, TUNING.link_s, margin_m)
    at_its_top = abs(sources["peak"][jolt] - sources["start"][change]) < TUNING.link_s
    return jolt[at_its_top], change[at_its_top]


def lopsided(sources: np.ndarray, cable: Cable) -> Claims:
    """A step of one channel that comes with a broad jolt is a load, of which uneven coupling shows only one side."""
    jolt, change = find_jolts(sources, cable.template_m)  # a fade, or a null of the strain, may part it at the load
    a = sources[jolt]
    b = sources[change]
    is_broad = holds_peak(a, b, 0.0) & (width_m(a, cable) > 4 * cable.link_m) & (a["contrast_db"] > b["snr_db"])
    reach_m = np.maximum(b["peak_m"] - a["start_m"], a["end_m"] - b["peak_m"])
    beyond_any_leak = reach_m > cable.spread_m
    is_broad |= beyond_any_leak & (a["contrast_db"] > b["snr_db"] - TUNING.body_db) & is_abrupt(a)
    loads = change[is_of(b, LONE) & a["triggered"] & is_broad]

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
        # Under swell, the ramp that fits a step best may begin well before it. A loud jolt is the better time.
        is_sharp = fits & is_of(a, TRANSIENT) & (a["onset_db"] > TUNING.coupling_db) & (a["contrast_db"] > b["snr_db"])
        is_sharp &= is_of(b, STEP) & (duration(b) < TUNING.repeat_s) & (a["start"] < b["end"])
        jolted_s = np.full(len(after), np.nan)
        np.fmin.at(jolted_s, index[host[is_sharp]], a["start"][is_sharp])
        is_early = after["start"] < jolted_s - TUNING.link_s
        after["start"][is_early] = jolted_s[is_early]
        after["peak"] = np.where(is_early, np.maximum(after["peak"], jolted_s), after["peak"])
        run_up = jolt[leads_up]
        np.fmax.at(after["onset_db"], index[change[leads_up]], before["contrast_db"][run_up])
        after["onset_db"][index[run_up]] = np.nan
        after["peak"][index[run_up]] = (before["start"][run_up] + before["peak"][run_up]) / 2

    return Claims(taken, host[fits], finish)
