"""Sources that are faults of the interrogator. They give rows of the coverage, and not of the catalog."""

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
    is_of,
    near,
    width_m,
)
from cablescale.core.tuning import TUNING
from cablescale.detection.fading import INCOHERENT
from cablescale.detection.findings import ARRIVAL, FADING, LONE, PULSE, STEP, TRACK, TRANSIENT

FADED, BURST = "fading", "one channel"
REASONS = {
    FADED: "fading: the channels of one gauge are noisier for a while",
    BURST: "spike or burst of one channel, masked",
}


def leaks(sources: np.ndarray, cable: Cable) -> Claims:
    """What comes and goes around a burst of one channel, and is no stronger."""
    hosts = is_of(sources, LONE) & sources["triggered"] & np.isnan(sources["jump"])
    reach_m = np.where(sources["contrast_db"] > TUNING.body_db, cable.template_m, cable.link_m)
    part, host = near(sources, is_of(sources, TRANSIENT, PULSE, STEP), hosts, TUNING.link_s, reach_m)
    a, b = sources[part], sources[host]
    fits = (a["start"] >= b["start"] - TUNING.link_s) & (a["end"] <= b["end"] + 2 * TUNING.link_s)
    in_its_band = a["high_hz"] > b["low_hz"]  # in the bands under it, a leak may stand the higher
    fits &= a["contrast_db"] < b["contrast_db"] + TUNING.prominence_db * ~in_its_band
    fits &= width_m(a, cable) < TUNING.patch_m
    return Claims(part[fits], host[fits])


def unwrap_errors(sources: np.ndarray, cable: Cable) -> Claims:
    """A fading gauge loses count of its phase. A load there is told from that by its jolt, which reaches further."""

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        faded = is_of(after, LOAD) & (after["fade_db"] > TUNING.prominence_db)
        after["family"][faded & ~(after["onset_db"] > TUNING.prominence_db)] = FADING

    return Claims(np.zeros(0, int), np.zeros(0, int), finish)


def luckiest_channels(sources: np.ndarray, cable: Cable) -> Claims:
    """Within an event, one channel that is coupled far better than its neighbours is no fault."""
    faulty = is_of(sources, LONE, FADING)
    hosts = is_of(sources, TRANSIENT, ARRIVAL, TRACK) & sources["triggered"]
    part, host = near(sources, faulty, hosts, TUNING.link_s, cable.template_m)
    a, b = sources[part], sources[host]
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
    return np.select([is_of(sources, FADING) | _is_faint_fade(sources, cable), lone & ~plain], [FADED, BURST], "")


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
