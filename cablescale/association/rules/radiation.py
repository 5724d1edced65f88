"""A load owns the waves and the strain that leave it. Here `a` is the part that is judged, and `b` the load."""

import numpy as np

from cablescale.association.sources import (
    LOAD,
    Cable,
    Claims,
    duration,
    is_abrupt,
    is_faint,
    is_of,
    near,
    travels,
    width_m,
)
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import ARRIVAL, LONE, TRACK, TRANSIENT

DB_PER_NEPER = 8.6  # by which a wave's amplitude falls in 1 / damping
SPEED_ERROR = 0.1  # of the fitted wave speed


def radiation(sources: np.ndarray, cable: Cable) -> Claims:
    """What is weaker than a load, and comes when the waves or the strain from one of its edges can have got there."""
    parts = is_of(sources, TRANSIENT, ARRIVAL, TRACK, LONE, LOAD)
    parts &= ~travels(sources) | (duration(sources) < TUNING.repeat_s / 2)  # a front may be taken for a brief track
    hosts = is_of(sources, LOAD) & sources["triggered"]
    reach_m = np.minimum(TUNING.radiation_m, TUNING.width_ratio * _waves_reach_m(sources, cable))
    part, host = near(sources, parts, hosts, TUNING.rare_s, reach_m)
    fits = _spreads_from(sources[part], sources[host], cable)
    far_part, far_host = _far_strain(sources)
    return Claims(np.append(part[fits], far_part), np.append(host[fits], far_host))


def _spreads_from(a: np.ndarray, b: np.ndarray, cable: Cable) -> np.ndarray:
    distance_m = np.maximum(np.maximum(a["start_m"] - b["peak_m"], b["peak_m"] - a["end_m"]), 0)
    travel_s = distance_m / np.fmin(cable.wave_speed_mps, TUNING.local_wave_mps)
    soonest_s = (1 - 2 * SPEED_ERROR) * travel_s
    release = b["end"] - b["edge_s"]
    since_s = a["start"] - np.where(a["start"] >= release + soonest_s - TUNING.link_s, release, b["start"])
    on_front = (travel_s > 1) & (abs(since_s - travel_s) < TUNING.link_s + SPEED_ERROR * travel_s)

    # A load's strain reaches the whole cable, and shows as a change wherever the coupling is uneven.
    of_mean = np.isfinite(a["jump"])
    spreads_s = 2 * TUNING.link_s + b["edge_s"] + 2 * travel_s
    follows = of_mean & (since_s < spreads_s) & (a["end"] < b["end"] + spreads_s + TUNING.repeat_s)

    weaker_db = how_much_weaker_db(a, b)
    spreading_db = TUNING.prominence_db * (1 + np.log10(1 + distance_m / cable.link_m) / 2)
    # A wave is broad, or is soon past.
    stays = ~of_mean & (duration(a) > 2 * TUNING.link_s) & (width_m(a, cable) < TUNING.patch_m / 3)
    needed_db = np.where(on_front | follows, 0, spreading_db) + np.where(stays, TUNING.coupling_db, 0)

    is_strain = follows & ((weaker_db > spreading_db) | _is_slower(a, b))
    in_reach = is_strain | (distance_m <= _waves_reach_m(b, cable))

    earliest_s = np.where(of_mean, -a["edge_s"], soonest_s) - TUNING.link_s
    rings_s = np.fmax(TUNING.repeat_s, weaker_db / DB_PER_NEPER / cable.damping_per_s)
    latest_s = b["edge_s"] + a["edge_s"] + rings_s  # strain that arrives slowly arrives late
    return (weaker_db > needed_db) & in_reach & (earliest_s <= since_s) & (since_s <= latest_s)


def how_much_weaker_db(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A change of the mean is compared with the load's size, and energy with its jolt."""
    of_mean = np.isfinite(a["jump"])
    change_db = np.where(is_of(a, LOAD), _size_db(a), a["snr_db"])
    weaker_db = np.where(of_mean, _size_db(b) - change_db, np.nan_to_num(b["onset_db"]) - a["contrast_db"])
    # A quiet channel flatters a level. With no jolt to tell which of two changes is the load, a clear score does.
    outscored_db = 10 * np.log10(b["score"].clip(1) / a["score"].clip(1))
    unjolted = of_mean & ~is_abrupt(a) & ~is_abrupt(b)
    overrules = unjolted & (outscored_db * weaker_db < 0) & (abs(outscored_db) > TUNING.prominence_db / 2)
    return np.where(overrules, outscored_db, weaker_db)


def _size_db(loads: np.ndarray) -> np.ndarray:
    """That of its step or, since poor coupling may hide the step, what its jolt implies."""
    return np.fmax(loads["snr_db"], loads["onset_db"] - 2 * TUNING.prominence_db)


def _waves_reach_m(loads: np.ndarray, cable: Cable) -> np.ndarray:
    return cable.link_m * 10 ** (_size_db(loads) / 20)


def _is_slower(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Strain diffuses along a damped cable, so it comes with no jolt, and more slowly than the load did."""
    return ~is_abrupt(a) & (a["edge_s"] > b["edge_s"] + 2 * TUNING.link_s)


def _far_strain(sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a change of the mean and a far stronger load, whose strain it is on a channel of uneven coupling.

    One near the noise is too poorly timed and sized to be held to the load's edges. One that comes slowly may be twice
    as far off, since strain, unlike a wave, does not weaken on its way.
    """
    loads = is_of(sources, LOAD) & sources["triggered"]
    part, host = near(sources, np.isfinite(sources["jump"]), loads, TUNING.rare_s, 2 * TUNING.radiation_m)
    a = sources[part]
    b = sources[host]
    far_weaker = b["score"] > a["score"] * 10 ** (TUNING.body_db / 10)  # a large score grows as the energy
    follows = (a["end"] >= b["start"] - TUNING.link_s) & (a["start"] >= b["start"] - a["edge_s"] - TUNING.repeat_s)
    is_near = abs(a["peak_m"] - b["peak_m"]) < TUNING.radiation_m
    creeps = _is_slower(a, b) & (a["end"] < b["end"] + TUNING.rare_s)
    fits = far_weaker & follows & ((is_faint(a) & is_near) | creeps)
    return part[fits], host[fits]
