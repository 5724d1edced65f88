"""Rules for energy that lasts: slices become lasting sources, one for each summit."""

import numpy as np

from cablescale.association.sources import (
    LASTING,
    OTHER_BAND_OCTAVES,
    TRAIN,
    Cable,
    Claims,
    duration,
    hold_each_other,
    holds_peak,
    is_of,
    members,
    near,
    octaves_apart,
    pause_s,
    share_a_band,
    share_an_octave,
    shared_s,
    width_m,
)
from cablescale.core.motion import resolution_m, ridge_speed
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import SLICE, TRACK, TRANSIENT

CLEAR_DB = TUNING.prominence_db / 2  # a doubling of the energy


def hills(sources: np.ndarray, cable: Cable) -> Claims:
    """The component tree of the slices: each goes uphill, and a summit is its own if it stands clear of its saddle."""
    slices = is_of(sources, SLICE)
    level_db = sources["contrast_db"]
    needed_db = np.where(sources["triggered"], np.clip(level_db / 2, CLEAR_DB, TUNING.prominence_db), np.inf)
    summits = _summits(level_db.tolist(), needed_db.tolist(), _saddles(sources, slices, cable))

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        for group in members(index, slices):
            _describe(after[index[group[0]]], before[group], cable)

    return Claims(np.flatnonzero(slices), summits[slices], finish)


def _saddles(sources: np.ndarray, slices: np.ndarray, cable: Cable) -> list[tuple[int, int, float]]:
    """Each lower slice, a higher one beside it, and the level between them. The highest saddles come first."""
    lower, higher = near(sources, slices, slices, TUNING.repeat_s, cable.link_m)
    a = sources[lower]
    b = sources[higher]
    is_tie = a["contrast_db"] == b["contrast_db"]
    uphill = np.where(is_tie, lower > higher, a["contrast_db"] < b["contrast_db"])
    linked = uphill & (holds_peak(a, b, cable.link_m) | holds_peak(b, a, cable.link_m))
    gap_s = np.maximum(pause_s(a, b), 0)
    # Across a pause the saddle is the noise. But a broad slice is timed at its summit, where a few masked cells cut it.
    longest_cut_s = np.where(width_m(a, cable) > TUNING.patch_m, TUNING.cut_s, TUNING.link_s)
    saddle_db = np.where(gap_s <= longest_cut_s, a["contrast_db"], 0)
    order = np.flatnonzero(linked)[np.lexsort([-b["contrast_db"][linked], gap_s[linked], -saddle_db[linked]])]
    return list(zip(lower[order].tolist(), higher[order].tolist(), saddle_db[order].tolist(), strict=True))


def _summits(level_db: list[float], needed_db: list[float], saddles: list[tuple[int, int, float]]) -> np.ndarray:
    """The summit of each source, by union-find. One that stands under `needed_db` over a saddle joins the higher."""
    parent = list(range(len(level_db)))

    def summit(node: int) -> int:
        while parent[node] != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node

    for low, high, saddle_db in saddles:
        lesser, greater = sorted((summit(low), summit(high)), key=lambda node: (level_db[node], -node))
        if level_db[lesser] - saddle_db < needed_db[lesser]:
            parent[lesser] = greater
    return np.array([summit(node) for node in range(len(parent))], int)


def _describe(source: np.void, slices: np.ndarray, cable: Cable) -> None:
    level = slices["contrast_db"]
    source["family"] = LASTING
    clear = slices[slices["triggered"] | (level >= min(CLEAR_DB, level.max() / 2))]
    source["start"] = clear["start"].min()
    source["end"] = clear["end"].max()
    top = level >= level.max() - CLEAR_DB
    weight = 10 ** ((level[top] - level.max()) / 10)
    source["peak"] = np.average(slices["peak"][top], weights=weight)
    source["peak_m"] = np.average(slices["peak_m"][top], weights=weight)
    body = slices[level >= level.max() - TUNING.body_db]
    least_m = max(TUNING.least_travel * resolution_m(cable.layout), float(np.median(width_m(slices[top], cable))))
    source["speed_mps"] = ridge_speed(body["peak"], body["peak_m"], body["contrast_db"], least_m)


def lobes(sources: np.ndarray, cable: Cable) -> Claims:
    """Sources side by side that rise and fall together. Strain has a null abreast of a source, so one shows twice."""
    chosen = is_of(sources, LASTING, TRAIN)
    part, host = near(sources, chosen, chosen, TUNING.repeat_s, width_m(sources, cable) + cable.link_m)
    a = sources[part]
    b = sources[host]
    same_band = share_a_band(a, b)
    side_by_side = _peak_together(a, b) & _overlap(a, b)
    side_by_side &= same_band | (a["family"] == b["family"]) | _coincide(a, b, cable)
    fits = side_by_side | (same_band & (_are_its_bursts(a, b, cable) | _dips_and_rises(a, b, cable)))
    # One that follows another in a band of its own has a source of its own.
    fits &= _overlap(a, b) | (share_an_octave(a, b) & (octaves_apart(a, b) <= OTHER_BAND_OCTAVES))

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["family"][index[is_of(before, TRAIN)]] = TRAIN

    return Claims(part[fits], host[fits], finish)


def _peak_together(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    longer_s = np.maximum(duration(a), duration(b))
    return abs(a["peak"] - b["peak"]) < np.maximum(longer_s / TUNING.width_ratio, TUNING.repeat_s)


def _overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For most of the briefer one."""
    return 2 * shared_s(a, b) > np.minimum(duration(a), duration(b))


def _coincide(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """At one place, for three quarters of the longer one."""
    return at_one_place(a, b, cable) & (shared_s(a, b) > 0.75 * np.maximum(duration(a), duration(b)))


def _are_its_bursts(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """A train at the place of a lasting source is its loud moments or faint ends, unless it goes on for far longer."""
    is_brief = (duration(a) < TUNING.width_ratio * duration(b)) | _peak_together(a, b)
    at_its_place = hold_each_other(a, b, cable) & is_brief
    within_a_train = is_of(b, TRAIN) & holds_peak(b, a, 0)
    within_a_train &= TUNING.width_ratio * width_m(a, cable) > width_m(b, cable)
    return is_of(a, TRAIN) & (shared_s(a, b) > 0) & (at_its_place | within_a_train)


def _dips_and_rises(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    """Bursts come unevenly, so the level has two summits at one place within a minute or two."""
    return at_one_place(a, b, cable) & (abs(a["peak"] - b["peak"]) < 2 * TUNING.repeat_s)


def at_one_place(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    return TUNING.width_ratio * abs(a["peak_m"] - b["peak_m"]) < np.minimum(width_m(a, cable), width_m(b, cable))


def residues(sources: np.ndarray, cable: Cable) -> Claims:
    """A brief, faint rise around a far stronger burst, which leaves few quiet cells to hold the level down."""
    faint = is_of(sources, LASTING) & (sources["snr_db"] < CLEAR_DB)
    part, host = near(sources, faint, is_of(sources, TRANSIENT) & sources["triggered"], 0.0, 0.0)
    a = sources[part]
    b = sources[host]
    fits = (b["contrast_db"] > a["snr_db"] + TUNING.prominence_db) & (duration(a) < duration(b) + TUNING.repeat_s)
    fits &= np.bincount(part, minlength=len(sources))[part] == 1  # around several, it is what they have in common
    return Claims(part[fits], host[fits])


def wakes(sources: np.ndarray, cable: Cable) -> Claims:
    """The level between tracks that follow closely is theirs, and has no source of its own."""
    part, host = near(sources, is_of(sources, LASTING), is_of(sources, TRACK) & sources["triggered"], 0.0, 0.0)
    a = sources[part]
    b = sources[host]
    stronger = (b["contrast_db"] > a["contrast_db"] + TUNING.prominence_db) | towers(b, a)
    stronger &= 2 * width_m(b, cable) > np.minimum(width_m(a, cable), 2 * TUNING.patch_m)  # not a drag's own top
    tracks = np.bincount(part[stronger], minlength=len(sources))
    covered_s = np.bincount(part[stronger], duration(b[stronger]) + TUNING.repeat_s / 2, len(sources))
    fits = stronger & (tracks[part] > 1) & (2 * covered_s[part] > duration(a))
    return Claims(part[fits], host[fits])


def towers(track: np.ndarray, lasting: np.ndarray) -> np.ndarray:
    """Whether a track is too loud to be the ridge of a lasting source, whose level would then be near its own."""
    return track["snr_db"] > lasting["snr_db"] + TUNING.body_db
