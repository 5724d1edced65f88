"""Sources that are faults of the interrogator or the filter. They give rows of the coverage, and not of the catalog."""

import numpy as np

from cablescale.association.sources import (
    LASTING,
    LOAD,
    Cable,
    Claims,
    added_db,
    duration,
    holds_peak,
    is_abrupt,
    is_faint,
    is_of,
    near,
    width_m,
)
from cablescale.core.tuning import TUNING
from cablescale.detection.extent import arrival_extent_m
from cablescale.detection.findings import ARRIVAL, FADING, LONE, PULSE, STEP, TRACK, TRANSIENT
from cablescale.filtering.design import INCOHERENT, LEAK_CHANNELS

FADED = "fading"
BURST = "one channel"
AMBIENT = "ambient"
SETTLING = "settling"
REASONS = {
    FADED: "fading: the channels of one gauge are noisier for a while",
    BURST: "spike or burst of one channel, masked",
    AMBIENT: "laser noise or weather: a long stretch is a little noisier at every frequency",
    SETTLING: "the filter settles on the swell after a start or a gap",
}


def leaks(sources: np.ndarray, cable: Cable) -> Claims:
    """What comes and goes around a burst of one channel, and is no stronger."""
    hosts = is_of(sources, LONE) & sources["triggered"] & np.isnan(sources["jump"])
    reach_m = np.where(sources["contrast_db"] > TUNING.body_db, cable.template_m, cable.link_m)
    part, host = near(sources, is_of(sources, TRANSIENT, PULSE, STEP), hosts, TUNING.link_s, reach_m)
    a = sources[part]
    b = sources[host]
    fits = (a["start"] >= b["start"] - TUNING.link_s) & (a["end"] <= b["end"] + 2 * TUNING.link_s)
    in_its_band = a["high_hz"] > b["low_hz"]  # in the bands under it, a leak may stand the higher
    fits &= a["contrast_db"] < b["contrast_db"] + TUNING.prominence_db * ~in_its_band
    fits &= width_m(a, cable) < TUNING.patch_m
    return Claims(part[fits], host[fits])


def fades(sources: np.ndarray, cable: Cable) -> Claims:
    """What a fading gauge gives besides its noise is a fault too: lost counts of its phase, and leaks around it."""
    faded = _is_step_of_a_fade(sources, cable) | _is_energy_of_a_fade(sources, cable)

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["family"][faded] = FADING

    return Claims(np.zeros(0, int), np.zeros(0, int), finish)


def _is_step_of_a_fade(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """An unwrap error on its own channels, or its noise adding up in a template that reaches them.

    A load there is told by its jolt, which reaches further.
    """
    unjolted = is_of(sources, LOAD) & ~is_abrupt(sources)
    reach_m = TUNING.neighbour_channels * cable.layout.spacing_m
    beside, _ = near(sources, unjolted & is_faint(sources), is_of(sources, FADING), 0.0, reach_m)
    faded = unjolted & (sources["fade_db"] > TUNING.prominence_db)
    faded[beside] = True
    return faded


def _is_energy_of_a_fade(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """What peaks within the leak of a deep fade, and stands less high. A source would light the cable beside it."""
    leak_m = LEAK_CHANNELS * cable.layout.spacing_m
    parts = is_of(sources, TRANSIENT, LASTING) & (width_m(sources, cable) < TUNING.patch_m)
    part, host = near(sources, parts, is_of(sources, FADING), 0.0, leak_m)
    a = sources[part]
    b = sources[host]
    # An unwrap error too small for pass 1 to mask rings on the faded channel, whose background is raised.
    rings = is_of(a, TRANSIENT) & (a["snr_db"] > a["contrast_db"] + TUNING.prominence_db)
    rings &= duration(a) < 2 * TUNING.link_s
    # Between fades side by side the stack is lifted, and no channel by itself.
    is_spread = is_of(a, LASTING) & (a["snr_db"] < TUNING.least_rise_db)
    fits = (rings | is_spread) & holds_peak(b, a, leak_m) & (a["contrast_db"] < b["contrast_db"])
    return np.isin(np.arange(len(sources)), part[fits])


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
    fits &= a["contrast_db"] < b["contrast_db"] - TUNING.prominence_db * ~(b["high_hz"] > a["low_hz"])
    return Claims(part[fits], host[fits])


def vetoes(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """The name of each source's veto, or empty text. A lone burst is a row only if it is abrupt and rare."""
    lone = is_of(sources, LONE)
    abrupt = lone & (sources["onset_db"] >= 2 * TUNING.prominence_db) & sources["triggered"]
    others, _ = near(sources, abrupt, abrupt, TUNING.rare_s, TUNING.patch_m)
    on_a_fade, _ = near(sources, abrupt, is_of(sources, FADING), TUNING.repeat_s, cable.link_m)
    plain = abrupt & (np.bincount(np.append(others, on_a_fade), minlength=len(sources)) == 0)
    conditions = {
        FADED: is_of(sources, FADING) | _is_faint_fade(sources, cable),
        BURST: lone & ~plain,
        AMBIENT: _is_ambient(sources, cable),
        SETTLING: _is_settling(sources, cable),
    }
    return np.select(list(conditions.values()), list(conditions), "")


def _is_ambient(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """Lasting, faint, white and as wide as an arrival. A tile divides out only what most of its channels share alike.

    A ship leaves the lower bands alone, and a drag the upper ones.
    """
    wide = width_m(sources, cable) >= arrival_extent_m(cable.layout)
    white = (sources["low_hz"] < 3 * cable.swell_hz) & (sources["high_hz"] > 12 * cable.swell_hz)
    white |= sources["contrast_db"] < TUNING.least_rise_db  # too faint to have a band
    faint = (sources["contrast_db"] < TUNING.prominence_db) & (sources["snr_db"] < TUNING.ambient_db)
    return is_of(sources, LASTING) & wide & white & faint


def _is_settling(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """Brief energy in the lowest band alone, as the data begin. The filter starts from rest, and the swell does not."""
    began = cable.stints[(np.searchsorted(cable.stints[:, 0], sources["start"], "right") - 1).clip(0), 0]
    at_once = sources["end"] < began + 2 * TUNING.link_s
    return is_of(sources, TRANSIENT) & at_once & (sources["high_hz"] < 1.5 * cable.swell_hz)


def _is_faint_fade(sources: np.ndarray, cable: Cable) -> np.ndarray:
    """Lasting, white and about a gauge wide. Block by block, a tile cannot follow a fade as faint or brief as this."""
    layout = cable.layout
    narrow = width_m(sources, cable) < (layout.gauge_channels + 2.5) * layout.spacing_m
    white = (sources["high_hz"] > layout.rate_hz / 3) & (sources["low_hz"] < sources["high_hz"] / 12)  # four octaves
    lasts = is_of(sources, LASTING, TRANSIENT) & (2 * duration(sources) > TUNING.repeat_s)
    gentle = ~is_abrupt(sources)
    # The contrast is the stack's, where that is higher. It gains on a source that the channels share.
    incoherent = 10 ** (added_db(sources) / 10) < INCOHERENT * (10 ** (sources["snr_db"] / 10) - 1)
    return lasts & gentle & narrow & white & incoherent & (sources["snr_db"] < TUNING.ambient_db)
