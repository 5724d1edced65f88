"""Sources that are faults of the interrogator or the filter. They give rows of the coverage, and not of the catalog."""

import numpy as np

from cablescale.association.sources import LASTING, Cable, added_db, duration, is_abrupt, is_of, is_white, near, width_m
from cablescale.core.tuning import TUNING
from cablescale.detection.extent import arrival_extent_m
from cablescale.detection.findings import FADING, LONE, TRANSIENT
from cablescale.filtering.design import INCOHERENT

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
    white = is_white(sources, cable)
    lasts = is_of(sources, LASTING, TRANSIENT) & (2 * duration(sources) > TUNING.repeat_s)
    gentle = ~is_abrupt(sources)
    # The contrast is the stack's, where that is higher. It gains on a source that the channels share.
    incoherent = 10 ** (added_db(sources) / 10) < INCOHERENT * (10 ** (sources["snr_db"] / 10) - 1)
    return lasts & gentle & narrow & white & incoherent & (sources["snr_db"] < TUNING.ambient_db)
