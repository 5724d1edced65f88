"""Rules for faults of the interrogator: what they cause around them, and what only looks like one."""

import numpy as np

from cablescale.association.sources import (
    LASTING,
    LOAD,
    Cable,
    Claims,
    duration,
    holds_peak,
    is_abrupt,
    is_faint,
    is_of,
    is_white,
    near,
    only_recast,
    width_m,
)
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import ARRIVAL, FADING, LONE, PULSE, STEP, TRACK, TRANSIENT
from cablescale.filtering.design import LEAK_CHANNELS


def luckiest_channels(sources: np.ndarray, cable: Cable) -> Claims:
    """Within an event, one channel that is coupled far better than its neighbours is no fault."""
    faulty = is_of(sources, LONE, FADING)
    hosts = is_of(sources, TRANSIENT, ARRIVAL, TRACK) & sources["triggered"]
    part, host = near(sources, faulty, hosts, TUNING.link_s, cable.template_m)
    a = sources[part]
    b = sources[host]
    in_its_skirt = a["contrast_db"] < b["contrast_db"] - TUNING.body_db  # which its box leaves out
    fits = holds_peak(b, a, 0) | in_its_skirt
    fits &= (a["start"] >= b["start"] - TUNING.link_s) & (a["end"] <= b["end"] + TUNING.link_s)
    in_its_band = b["high_hz"] > a["low_hz"]
    fits &= a["contrast_db"] < b["contrast_db"] - np.where(in_its_band, 0, TUNING.prominence_db)
    return Claims(part[fits], host[fits])


def leaks(sources: np.ndarray, cable: Cable) -> Claims:
    """What comes and goes around a burst of one channel, and is no stronger."""
    hosts = is_of(sources, LONE) & sources["triggered"] & np.isnan(sources["jump"])
    reach_m = np.where(sources["contrast_db"] > TUNING.body_db, cable.template_m, cable.link_m)
    part, host = near(sources, is_of(sources, TRANSIENT, PULSE, STEP), hosts, TUNING.link_s, reach_m)
    a = sources[part]
    b = sources[host]
    fits = (a["start"] >= b["start"] - TUNING.link_s) & (a["end"] <= b["end"] + 2 * TUNING.link_s)
    in_its_band = a["high_hz"] > b["low_hz"]  # in the bands under it, a leak may stand the higher
    fits &= a["contrast_db"] < b["contrast_db"] + np.where(in_its_band, 0, TUNING.prominence_db)
    fits &= width_m(a, cable) < TUNING.patch_m
    fits &= holds_peak(b, a, 2 * reach_m[host])  # or a burst has only touched the skirt of a source
    return Claims(part[fits], host[fits])


def fades(sources: np.ndarray, cable: Cable) -> Claims:
    """What a fading gauge gives besides its noise is a fault too: lost counts of its phase, and leaks around it."""
    faded = _is_unwrap_error(sources, cable)
    for find in (_drifts_beside_fades, _leaks_of_fades, _waves_of_fades):
        faded[find(sources, cable)] = True

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["family"][faded] = FADING

    return only_recast(finish)


def _is_unwrap_error(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """A step on a fading gauge, or its brief, red ringing. The jolt of a load there would stand far over the fade."""
    rings = is_of(sources, TRANSIENT) & (duration(sources) < 2 * TUNING.link_s)
    rings &= (sources["high_hz"] < 3 * cable.swell_hz) & (width_m(sources, cable) < TUNING.patch_m)
    jolt_db = np.where(rings, sources["contrast_db"], np.nan_to_num(sources["onset_db"]))
    is_on_a_fade = sources["fade_db"] > TUNING.prominence_db
    return (is_of(sources, LOAD) | rings) & is_on_a_fade & (jolt_db < sources["fade_db"] + TUNING.body_db)


def _drifts_beside_fades(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """The indices of faint loads with no jolt, in whose template the noise of a fade adds up."""
    drifts = is_of(sources, LOAD) & is_faint(sources) & ~is_abrupt(sources)
    reach_m = TUNING.neighbour_channels * cable.layout.spacing_m
    part, _ = near(sources, drifts, is_of(sources, FADING), 0.0, reach_m)
    return part


def _leaks_of_fades(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """The indices of what peaks within the leak of a deep fade, and stands less high."""
    leak_m = LEAK_CHANNELS * cable.layout.spacing_m
    part, host = near(sources, is_of(sources, TRANSIENT, LASTING), is_of(sources, FADING), 0.0, leak_m)
    a = sources[part]
    b = sources[host]
    # An unwrap error too small for pass 1 to mask rings on the faded channel, whose background is raised.
    rings = is_of(a, TRANSIENT) & (a["snr_db"] > a["contrast_db"] + TUNING.prominence_db)
    rings &= duration(a) < 2 * TUNING.link_s
    # Between fades side by side the stack is lifted, and no channel by itself.
    is_spread = is_of(a, LASTING) & (a["snr_db"] < TUNING.least_rise_db)
    is_local = width_m(a, cable) < TUNING.patch_m  # a source would light the cable beside it
    # Under a broad source, a fade is told only once it stands clear of that.
    is_its_flank = is_of(a, LASTING) & is_white(a, cable) & holds_peak(b, a, cable.layout.spacing_m)
    fits = ((rings | is_spread) & is_local & holds_peak(b, a, leak_m)) | is_its_flank
    return part[fits & (a["contrast_db"] < b["contrast_db"])]


def _waves_of_fades(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """The indices of faint rises around deep fades. A filter with a wave model spreads their noise over its stencil."""
    if np.isnan(cable.wave_speed_mps):
        return np.zeros(0, int)
    reach_m = cable.spread_m
    part, host = near(sources, is_of(sources, LASTING), is_of(sources, FADING), 0.0, reach_m)
    a = sources[part]
    b = sources[host]
    is_far_weaker = a["contrast_db"] < b["contrast_db"] - 2 * TUNING.prominence_db
    within = is_far_weaker & (a["start"] > b["start"] - TUNING.repeat_s) & (a["end"] < b["end"] + TUNING.repeat_s)
    reached_m = 2 * reach_m * np.bincount(part[within], minlength=len(sources))
    return part[within & holds_peak(b, a, reach_m) & (reached_m[part] >= width_m(a, cable))]
