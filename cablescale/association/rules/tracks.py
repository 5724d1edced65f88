"""Rules for sources that travel along the cable."""

import numpy as np

from cablescale.association.sources import LASTING, Cable, Claims, duration, is_of, members, moves, near
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import LONE, PULSE, STEP, TRACK, TRANSIENT


def passes_at(track: np.ndarray, place_m: np.ndarray) -> np.ndarray:
    """When the line through the middle of its box reaches a place."""
    middle_m = (track["start_m"] + track["end_m"]) / 2
    return (track["start"] + track["end"]) / 2 + (place_m - middle_m) / track["speed_mps"]


def _reach_m(sources: np.ndarray, seconds: float, cable: Cable) -> np.ndarray:
    return np.minimum(np.nan_to_num(abs(sources["speed_mps"])), TUNING.fastest_source_mps) * seconds + cable.link_m


def legs(sources: np.ndarray, cable: Cable) -> Claims:
    """Tracks on one line: over the edge of a tile, a dead stretch, or a change of pace."""
    chosen = is_of(sources, TRACK, TRANSIENT) & moves(sources)
    part, host = near(sources, chosen, chosen, TUNING.repeat_s, _reach_m(sources, TUNING.repeat_s, cable))
    a = sources[part]
    b = sources[host]
    # Compare the two in the middle of the stretch that they share, or of the one between them.
    inner_start = np.maximum(a["start_m"], b["start_m"])
    inner_end = np.minimum(a["end_m"], b["end_m"])
    between_m = (inner_start + inner_end) / 2
    gap_s = np.maximum(inner_start - inner_end, 0) / abs(b["speed_mps"])
    allowed_s = 2 / 3 * TUNING.link_s + 0.1 * gap_s + cable.link_m / 3 / abs(b["speed_mps"])
    ratio = a["speed_mps"] / b["speed_mps"]
    end_to_end = (inner_end - inner_start < _reach_m(b, TUNING.link_s, cable)) & (gap_s < 2 * TUNING.link_s)
    same_way = (abs(ratio - 1) < 0.25) | (end_to_end & (ratio > 0.5) & (ratio < 2))
    fits = same_way & (abs(passes_at(a, between_m) - passes_at(b, between_m)) < allowed_s)

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        for group in members(index, chosen):
            track = after[index[group[0]]]
            own = before[group]
            track["speed_mps"] = np.average(own["speed_mps"], weights=duration(own))
            track["start_m"] = own["start_m"].min()
            track["end_m"] = own["end_m"].max()
            if abs(track["speed_mps"]) < TUNING.fastest_source_mps:
                track["family"] = TRACK

    return Claims(part[fits], host[fits], finish)


def on_the_way(sources: np.ndarray, cable: Cable) -> Claims:
    """What happens at a place as a track passes it: a joint that thumps, ground that gives, an end that fades."""
    parts = is_of(sources, TRANSIENT, LONE, PULSE, STEP) & ~moves(sources)
    hosts = is_of(sources, TRACK) & sources["triggered"]
    part, host = near(sources, parts, hosts, 2 * TUNING.link_s, _reach_m(sources, 2 * TUNING.link_s, cable))
    a = sources[part]
    b = sources[host]
    passing = passes_at(b, a["peak_m"])
    # A track shakes the cable for longer, the further it stands over what it stirs up.
    dwell_s = cable.link_m / abs(b["speed_mps"])
    dwell_s += TUNING.link_s * np.clip((b["contrast_db"] - a["contrast_db"]) / TUNING.prominence_db, 1, 2)
    is_energy = is_of(a, TRANSIENT)
    fits = (a["start"] - dwell_s < passing) & (passing < a["end"] + dwell_s)
    fits &= ~is_energy | ((abs(a["peak"] - passing) < dwell_s) & (a["contrast_db"] < b["contrast_db"] + TUNING.body_db))
    fits &= ~(a["onset_db"] > b["contrast_db"] + TUNING.body_db)  # a load that comes with such a jolt is its own
    fits &= ~(is_energy & (a["onset_db"] > TUNING.body_db) & _is_a_ridge(sources, hosts)[host])
    return Claims(part[fits], host[fits])


def _is_a_ridge(sources: np.ndarray, tracks: np.ndarray) -> np.ndarray:
    """Whether each of the `tracks` is only the top of a lasting source. That of a ship thumps nothing."""
    track, under = near(sources, tracks, is_of(sources, LASTING), 0.0, 0.0)
    is_its_top = sources["snr_db"][track] < sources["snr_db"][under] + TUNING.prominence_db
    return np.bincount(track[is_its_top], minlength=len(sources)) > 0
