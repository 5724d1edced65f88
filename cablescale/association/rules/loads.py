"""Rules for changes of the mean: steps become loads, and a load owns the waves and the strain that leave it."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from cablescale.association.rules.jolts import find_jolts
from cablescale.association.sources import (
    LASTING,
    LOAD,
    Cable,
    Claims,
    duration,
    is_abrupt,
    is_faint,
    is_of,
    near,
    width_m,
)
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import ARRIVAL, LONE, PULSE, STEP, TRACK, TRANSIENT

MOST_AT_ONCE = 20  # loads at one place that a step is compared with, which bounds the time


def shaken(sources: np.ndarray, cable: Cable) -> Claims:
    """A change of the mean within a vibration that is stronger. Part of any vibration leaks into the mean."""
    hosts = is_of(sources, TRANSIENT) & sources["triggered"]
    part, host = near(sources, is_of(sources, STEP, PULSE), hosts, TUNING.link_s, cable.template_m)
    a = sources[part]
    b = sources[host]
    fits = (a["start"] >= b["start"] - TUNING.link_s) & (a["end"] <= b["end"] + TUNING.link_s)
    # What leaks adds up over the cells of the vibration, so it may stand higher than any one of them.
    fits &= a["snr_db"] < b["contrast_db"] + 2 * TUNING.prominence_db * (a["score"] < b["score"])
    # A load's own jolt may be the stronger too, but its step is taken back at another time: by one as large, or by
    # one of the other sign if either has a jolt.
    steps = is_of(sources, STEP) & sources["triggered"]
    shaker = np.full(len(sources), -1)
    shaker[part[fits]] = host[fits]
    one, other = near(sources, steps & (shaker >= 0), steps, TUNING.longest_load_s, cable.link_m)
    c = sources[one]
    d = sources[other]
    paired = (shaker[one] != shaker[other]) & (abs(c["start"] - d["start"]) > 2 * TUNING.link_s)
    _, jolted = find_jolts(sources)
    on_and_off = (np.isin(one, jolted) | np.isin(other, jolted)) & (c["jump"] * d["jump"] < 0)
    paired &= (abs(c["snr_db"] - d["snr_db"]) < TUNING.prominence_db) | on_and_off
    fits &= ~np.isin(part, one[paired])
    return Claims(part[fits], host[fits])


def sides(sources: np.ndarray, cable: Cable) -> Claims:
    """Changes close together at one moment: the sides of an offset wider than any template, or one from two tiles."""
    chosen = is_of(sources, STEP, PULSE)
    reach_m = 2 * TUNING.neighbour_channels * cable.layout.spacing_m
    part, host = near(sources, chosen, chosen & sources["triggered"], TUNING.link_s, reach_m)
    a = sources[part]
    b = sources[host]
    weaker = (a["snr_db"] < b["snr_db"]) | ((a["snr_db"] == b["snr_db"]) & (part > host))
    shared_s = np.minimum(a["end"], b["end"]) - np.maximum(a["start"], b["start"])
    fits = weaker & (a["family"] == b["family"]) & (2 * shared_s > duration(a) - 2 * TUNING.link_s)
    on_and_off = (abs(a["peak_m"] - b["peak_m"]) < cable.link_m / 2) & (a["jump"] * b["jump"] < 0)
    return Claims(part[fits & ~on_and_off], host[fits & ~on_and_off])


def radiation(sources: np.ndarray, cable: Cable) -> Claims:
    """What is weaker than a load, and comes when the waves or the strain from one of its edges can have got there."""
    parts = is_of(sources, TRANSIENT, ARRIVAL, TRACK, LONE, LOAD)
    hosts = is_of(sources, LOAD) & sources["triggered"]
    load_db = np.fmax(sources["snr_db"], sources["onset_db"] - 2 * TUNING.prominence_db)  # coupling may hide the step
    waves_m = cable.link_m * 10 ** (load_db / 20)
    strain_m = TUNING.width_ratio * waves_m
    part, host = near(sources, parts, hosts, TUNING.rare_s, np.minimum(TUNING.radiation_m, strain_m))
    a = sources[part]
    b = sources[host]
    distance_m = np.maximum(np.maximum(a["start_m"] - b["peak_m"], b["peak_m"] - a["end_m"]), 0)
    travel_s = distance_m / np.fmin(cable.wave_speed_mps, TUNING.local_wave_mps)
    released = a["start"] >= b["end"] - b["edge_s"] - TUNING.link_s + 0.8 * travel_s
    since_s = a["start"] - np.where(released, b["end"] - b["edge_s"], b["start"])
    on_front = (abs(since_s - travel_s) < TUNING.link_s + 0.1 * travel_s) & (travel_s > 1)

    # A load's strain reaches the whole cable, and shows as a change wherever the coupling is uneven.
    of_mean = np.isfinite(a["jump"])
    jolt_db = np.nan_to_num(b["onset_db"])
    change_db = np.where(is_of(a, LOAD), load_db[part], a["snr_db"])
    weaker_db = np.where(of_mean, load_db[host] - change_db, jolt_db - a["contrast_db"])
    # A quiet channel flatters a level. With no jolt to tell which of two changes is the load, a clear score does.
    outscored_db = 10 * np.log10(b["score"].clip(1) / a["score"].clip(1))
    unjolted = of_mean & ~is_abrupt(a) & ~is_abrupt(b)
    overrules = unjolted & (outscored_db * weaker_db < 0) & (abs(outscored_db) > TUNING.prominence_db / 2)
    weaker_db = np.where(overrules, outscored_db, weaker_db)
    spreads_s = 2 * TUNING.link_s + b["edge_s"] + 2 * travel_s
    follows = of_mean & (since_s < spreads_s) & (a["end"] < b["end"] + spreads_s + TUNING.repeat_s)

    needed_db = TUNING.prominence_db * (1 + np.log10(1 + distance_m / cable.link_m) / 2)
    # A wave is broad, or is soon past.
    stays = ~of_mean & (duration(a) > 2 * TUNING.link_s) & (width_m(a, cable) < TUNING.patch_m / 3)
    fits = weaker_db > np.where(on_front | follows, 0, needed_db) + TUNING.coupling_db * stays
    fits &= (distance_m <= waves_m[host]) | (follows & ((weaker_db > needed_db) | _is_slower(a, b)))
    fits &= since_s >= np.where(of_mean, -a["edge_s"], 0.8 * travel_s) - TUNING.link_s
    # The waves' energy falls by 4.3 dB in 1 / damping, and their amplitude half as fast.
    late_s = b["edge_s"] + a["edge_s"]  # strain that arrives slowly arrives late
    fits &= since_s <= late_s + np.fmax(TUNING.repeat_s, weaker_db / 4.3 / cable.damping_per_s / 2)
    fits &= ~(abs(a["speed_mps"]) < TUNING.fastest_source_mps) | (duration(a) < TUNING.repeat_s / 2)
    far_part, far_host = _far_strain(sources)
    return Claims(np.append(part[fits], far_part), np.append(host[fits], far_host))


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


def _edge_s(step: np.void) -> float:
    return float(step["end"] - step["start"])


def _jolt_alike(one: np.void, other: np.void) -> bool:
    """Under swell the size of a step is unsure. A loud jolt measures the force better."""
    jolts_db = np.array([one["onset_db"], other["onset_db"]])
    return bool(jolts_db.min() > TUNING.coupling_db and np.ptp(jolts_db) < TUNING.prominence_db / 2)


@dataclass
class _Load:
    """A load while its steps are followed."""

    opener: int
    last: np.void  # its latest step
    level: float
    highest: float
    is_growing: bool = True
    is_past: bool = False  # more has been taken back than was put on

    def takes(self, step: np.void, cable: Cable) -> bool:
        away_m = abs(step["peak_m"] - self.last["peak_m"])
        if away_m > TUNING.neighbour_channels * cable.layout.spacing_m + cable.link_m / 2:
            return False
        same_way = step["jump"] * self.last["jump"] > 0
        pause_s = step["start"] - self.last["end"]
        is_ramp = max(_edge_s(step), _edge_s(self.last)) > TUNING.repeat_s  # of which a tile may see only a part
        if pause_s < TUNING.link_s and (same_way or (is_ramp and away_m > cable.link_m)):
            return True  # the same edge goes on
        if pause_s > TUNING.rare_s and not (step["triggered"] and self.last["triggered"]):
            return False  # in so long a time, noise makes a faint step anywhere
        if not self.is_on or (step["jump"] * self.level >= 0 and away_m <= cable.link_m):
            return False
        as_large = TUNING.release_share < abs(step["jump"]) / self.highest < 1 / TUNING.release_share
        return is_ramp or as_large or _jolt_alike(step, self.last)

    def add(self, step: np.void) -> None:
        """Another template, a few channels away, may have the other sign. So a step counts by when it comes."""
        goes_on = step["start"] - self.last["end"] < TUNING.link_s and self.is_growing
        self.is_growing = bool(goes_on and (step["jump"] * self.last["jump"] > 0 or _edge_s(step) > TUNING.repeat_s))
        is_all = abs(step["jump"]) >= abs(self.level) or _jolt_alike(step, self.last)
        self.is_past |= not self.is_growing and is_all
        self.level += abs(step["jump"]) * np.sign(self.level) * (1 if self.is_growing else -1)
        self.highest = max(self.highest, abs(self.level))
        self.last = step

    @property
    def is_on(self) -> bool:
        return not self.is_past and abs(self.level) > TUNING.release_share * self.highest


def releases(sources: np.ndarray, cable: Cable) -> Claims:
    """Follow the level at each place: a load begins with a step, and lasts until most of it has been taken back."""
    steps = np.flatnonzero(is_of(sources, STEP))
    steps = steps[np.argsort(sources["start"][steps], kind="stable")]
    opener = np.arange(len(sources))
    by_stretch: dict[int, list[_Load]] = defaultdict(list)
    stretch_m = 2 * TUNING.neighbour_channels * cable.layout.spacing_m + cable.link_m
    for index in steps.tolist():
        step = sources[index]
        stretch = int(step["peak_m"] // stretch_m)
        recent = [load for at in (stretch - 1, stretch, stretch + 1) for load in by_stretch[at][-MOST_AT_ONCE:]]
        recent = [load for load in recent if step["start"] - sources["start"][load.opener] <= TUNING.longest_load_s]
        takers = [load for load in reversed(recent) if load.takes(step, cable)]
        if takers:
            nearest = min(takers, key=lambda load: abs(step["peak_m"] - load.last["peak_m"]))
            nearest.add(step)
            opener[index] = nearest.opener
        else:
            by_stretch[stretch].append(_Load(index, step, float(step["jump"]), abs(float(step["jump"]))))

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["family"][is_of(after, STEP, PULSE)] = LOAD
        np.maximum.at(after["edge_s"], index[steps], duration(before[steps]))
        after["is_open"][index[[load.opener for loads in by_stretch.values() for load in loads if load.is_on]]] = True

    return Claims(steps, opener[steps], finish)


def unreleased(sources: np.ndarray, cable: Cable) -> Claims:
    """A load that is never lifted lasts to the end of the data. A faint step may be the only edge that was seen."""

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        loads = np.flatnonzero(is_of(after, LOAD) & after["is_open"] & (after["snr_db"] > TUNING.body_db))
        stint = np.searchsorted(cable.stints[:, 1], after["end"][loads] - 1e-6).clip(max=len(cable.stints) - 1)
        in_reach = cable.stints[stint, 1] - after["start"][loads] <= TUNING.longest_load_s
        after["end"][loads[in_reach]] = cable.stints[stint[in_reach], 1]

    return Claims(np.zeros(0, int), np.zeros(0, int), finish)


def under_load(sources: np.ndarray, cable: Cable) -> Claims:
    """Weaker changes at the place of a load while it lasts, and the lasting energy that begins with it."""
    parts = is_of(sources, LOAD, LONE, LASTING)
    part, host = near(sources, parts, is_of(sources, LOAD) & sources["triggered"], TUNING.link_s, cable.link_m)
    a = sources[part]
    b = sources[host]
    within = (a["start"] >= b["start"] - 2 * TUNING.link_s) & (a["end"] <= b["end"] + TUNING.repeat_s)
    fits = within & (a["contrast_db"] < b["contrast_db"])
    fits &= is_of(a, LOAD, LONE) | (a["start"] < b["start"] + 2 * TUNING.link_s)
    return Claims(part[fits], host[fits])
