"""Rules for energy that lasts: slices become passages, one for each source."""

import numpy as np

from cablescale.association.sources import (
    LASTING,
    OTHER_BAND_OCTAVES,
    TRAIN,
    Cable,
    Claims,
    duration,
    holds_peak,
    is_of,
    members,
    near,
    octaves_apart,
    pause_s,
    share_a_band,
    width_m,
)
from cablescale.core.motion import resolution_m, ridge_speed
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import SLICE, TRACK, TRANSIENT

CLEAR_DB = TUNING.prominence_db / 2  # a doubling of the energy


def hills(sources: np.ndarray, cable: Cable) -> Claims:
    """The component tree of the slices: each goes uphill, and a summit is its own if it stands clear of its saddle."""
    slices = is_of(sources, SLICE)
    lower, higher = near(sources, slices, slices, TUNING.repeat_s, cable.link_m)
    a = sources[lower]
    b = sources[higher]
    level = sources["contrast_db"]
    uphill = (a["contrast_db"] < b["contrast_db"]) | ((a["contrast_db"] == b["contrast_db"]) & (lower > higher))
    linked = uphill & (holds_peak(a, b, cable.link_m) | holds_peak(b, a, cable.link_m))
    gap_s = np.maximum(pause_s(a, b), 0)
    # Across a pause the saddle is the noise. But a broad slice is timed at its summit, where a few masked cells cut it.
    longest_cut_s = TUNING.link_s * np.where(width_m(a, cable) > TUNING.patch_m, 3, 1)
    saddle = np.where(gap_s <= longest_cut_s, a["contrast_db"], 0)
    order = np.flatnonzero(linked)[np.lexsort([-b["contrast_db"][linked], gap_s[linked], -saddle[linked]])]
    parent = list(range(len(sources)))
    needed = np.where(sources["triggered"], np.clip(level / 2, CLEAR_DB, TUNING.prominence_db), np.inf).tolist()
    height = level.tolist()

    def summit(node: int) -> int:
        while parent[node] != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node

    for low, high, between in zip(lower[order].tolist(), higher[order].tolist(), saddle[order].tolist(), strict=True):
        lesser, greater = sorted((summit(low), summit(high)), key=lambda node: (height[node], -node))
        if height[lesser] - between < needed[lesser]:
            parent[lesser] = greater
    part = np.flatnonzero(slices)

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        for group in members(index, slices):
            _describe(after[index[group[0]]], before[group], cable)

    return Claims(part, np.array([summit(node) for node in part.tolist()], int), finish)


def _describe(passage: np.void, slices: np.ndarray, cable: Cable) -> None:
    level = slices["contrast_db"]
    passage["family"] = LASTING
    clear = slices[slices["triggered"] | (level >= min(CLEAR_DB, level.max() / 2))]
    passage["start"] = clear["start"].min()
    passage["end"] = clear["end"].max()
    top = level >= level.max() - CLEAR_DB
    weight = 10 ** ((level[top] - level.max()) / 10)
    passage["peak"] = np.average(slices["peak"][top], weights=weight)
    passage["peak_m"] = np.average(slices["peak_m"][top], weights=weight)
    body = slices[level >= level.max() - TUNING.body_db]
    least_m = max(TUNING.least_travel * resolution_m(cable.layout), float(np.median(width_m(slices[top], cable))))
    passage["speed_mps"] = ridge_speed(body["peak"], body["peak_m"], body["contrast_db"], least_m)


def lobes(sources: np.ndarray, cable: Cable) -> Claims:
    """Passages side by side that rise and fall together. Strain has a null abreast of a source, so one shows twice."""
    chosen = is_of(sources, LASTING, TRAIN)
    part, host = near(sources, chosen, chosen, TUNING.repeat_s, width_m(sources, cable) + cable.link_m)
    a = sources[part]
    b = sources[host]
    longer = np.maximum(duration(a), duration(b))
    together = abs(a["peak"] - b["peak"]) < np.maximum(longer / TUNING.width_ratio, TUNING.repeat_s)
    same_band = share_a_band(a, b)
    shared_s = np.minimum(a["end"], b["end"]) - np.maximum(a["start"], b["start"])
    overlap = 2 * shared_s > np.minimum(duration(a), duration(b))
    side_by_side = together & overlap
    # A train at the place of a passage is its loud moments or its faint ends, unless it goes on for far longer.
    its_bursts = is_of(a, TRAIN) & holds_peak(b, a, cable.link_m) & holds_peak(a, b, cable.link_m)
    its_bursts &= (duration(a) < TUNING.width_ratio * duration(b)) | together
    its_bursts |= (
        is_of(a, TRAIN)
        & is_of(b, TRAIN)
        & (shared_s > 0)
        & holds_peak(b, a, 0)
        & (TUNING.width_ratio * width_m(a, cable) > width_m(b, cable))
    )
    # Bursts come unevenly, so the level dips and rises again at one place within a minute or two.
    same_place = at_one_place(a, b, cable)
    its_bursts |= same_place & (abs(a["peak"] - b["peak"]) < 2 * TUNING.repeat_s)
    coincide = same_place & (4 * shared_s > 3 * longer)
    fits = (side_by_side & (same_band | (a["family"] == b["family"]) | coincide)) | (its_bursts & same_band)
    # One that follows another in a band of its own has a source of its own.
    fits &= overlap | (_share_an_octave(a, b) & (octaves_apart(a, b) <= OTHER_BAND_OCTAVES))

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["family"][index[is_of(before, TRAIN)]] = TRAIN

    return Claims(part[fits], host[fits], finish)


def _share_an_octave(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a["low_hz"] < b["high_hz"]) & (b["low_hz"] < a["high_hz"])


def at_one_place(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    return TUNING.width_ratio * abs(a["peak_m"] - b["peak_m"]) < np.minimum(width_m(a, cable), width_m(b, cable))


def residues(sources: np.ndarray, cable: Cable) -> Claims:
    """A brief, faint passage around a far stronger burst. The burst leaves few quiet cells to hold the level down."""
    faint = is_of(sources, LASTING) & (sources["snr_db"] < CLEAR_DB)
    part, host = near(sources, faint, is_of(sources, TRANSIENT) & sources["triggered"], 0.0, 0.0)
    a = sources[part]
    b = sources[host]
    fits = (b["contrast_db"] > a["snr_db"] + TUNING.prominence_db) & (duration(a) < duration(b) + TUNING.repeat_s)
    fits &= np.bincount(part, minlength=len(sources))[part] == 1  # around several, it is what they have in common
    return Claims(part[fits], host[fits])


def wakes(sources: np.ndarray, cable: Cable) -> Claims:
    """The level between tracks that follow closely is theirs, not a passage."""
    part, host = near(sources, is_of(sources, LASTING), is_of(sources, TRACK) & sources["triggered"], 0.0, 0.0)
    a = sources[part]
    b = sources[host]
    stronger = b["contrast_db"] > a["contrast_db"] + TUNING.prominence_db
    stronger &= 2 * width_m(b, cable) > np.minimum(width_m(a, cable), 2 * TUNING.patch_m)  # not a drag's own top
    covered = np.bincount(part, stronger * (duration(b) + TUNING.repeat_s / 2), len(sources))
    fits = stronger & (2 * covered[part] > duration(a)) & (np.bincount(part, stronger)[part] > 1)
    return Claims(part[fits], host[fits])
