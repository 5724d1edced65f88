"""Rules for changes of the mean: steps become loads, and a load owns the waves and the strain that leave it."""

from dataclasses import dataclass

import numpy as np

from cablescale.association.sources import LASTING, LOAD, Cable, Claims, duration, is_of, near, width_m
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import ARRIVAL, LONE, PULSE, STEP, TRACK, TRANSIENT

MOST_AT_ONCE = 50  # loads at one place that a step is compared with, which bounds the time



def edges(sources: np.ndarray, cable: Cable) -> Claims:
    """The jolt with which a load comes or goes. Its level becomes the load's `onset_db`."""
    hosts = is_of(sources, STEP, PULSE) & sources["triggered"]
    part, host = near(sources, is_of(sources, TRANSIENT, LONE), hosts, TUNING.link_s, cable.link_m)
    fits = sources["start"][part] >= sources["start"][host] - TUNING.link_s

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        jolts = part[fits][is_of(before[part[fits]], TRANSIENT)]
        np.fmax.at(after["onset_db"], index[jolts], before["contrast_db"][jolts])

    return Claims(part[fits], host[fits], finish)


def sides(sources: np.ndarray, cable: Cable) -> Claims:
    """Changes close together at the same moment: the sides of an offset wider than any template, or one from two tiles."""
    chosen = is_of(sources, STEP, PULSE)
    reach_m = 2 * TUNING.neighbour_channels * cable.layout.spacing_m
    part, host = near(sources, chosen, chosen & sources["triggered"], TUNING.link_s, reach_m)
    a, b = sources[part], sources[host]
    weaker = (a["snr_db"] < b["snr_db"]) | ((a["snr_db"] == b["snr_db"]) & (part > host))
    shared_s = np.minimum(a["end"], b["end"]) - np.maximum(a["start"], b["start"])
    fits = weaker & (a["family"] == b["family"]) & (2 * shared_s > duration(a) - 2 * TUNING.link_s)
    on_and_off = (abs(a["peak_m"] - b["peak_m"]) < cable.link_m / 2) & (a["jump"] * b["jump"] < 0)
    return Claims(part[fits & ~on_and_off], host[fits & ~on_and_off])


def radiation(sources: np.ndarray, cable: Cable) -> Claims:
    """What is far weaker than a load's edge, and comes when the waves or the strain from that can have got there."""
    parts = is_of(sources, TRANSIENT, ARRIVAL, TRACK, LONE, STEP, PULSE)
    hosts = is_of(sources, STEP, PULSE) & sources["triggered"]
    reach_m = np.minimum(TUNING.radiation_m, cable.link_m * 10 ** (sources["snr_db"] / 20))
    part, host = near(sources, parts, hosts, TUNING.rare_s, reach_m)
    a, b = sources[part], sources[host]
    distance_m = np.maximum(np.maximum(a["start_m"] - b["peak_m"], b["peak_m"] - a["end_m"]), 0)
    of_mean = np.isfinite(a["jump"])
    weaker_db = np.where(of_mean, b["snr_db"] - a["snr_db"], np.nan_to_num(b["onset_db"]) - a["contrast_db"])
    travel_s = distance_m / np.fmin(cable.wave_speed_mps, TUNING.local_wave_mps)
    late_s = np.minimum(abs(a["start"] - b["start"] - travel_s), abs(a["start"] - b["end"] - travel_s))
    on_front = (late_s < TUNING.link_s / 2 + 0.1 * travel_s) & (travel_s > 1)
    # The strain of a load reaches the whole cable, and shows as a change wherever the coupling is uneven.
    alike = abs(duration(a) - duration(b)) < 2 * TUNING.link_s + duration(b) / TUNING.width_ratio
    spreads_s = TUNING.link_s + duration(b) / TUNING.width_ratio + distance_m / TUNING.fastest_source_mps
    on_front |= of_mean & alike & (abs(a["start"] - b["start"]) < spreads_s)
    needed_db = TUNING.prominence_db * (1 + np.log10(1 + distance_m / cable.link_m) / 2)
    # A wave is broad, or is soon past.
    stays = ~of_mean & (duration(a) > 2 * TUNING.link_s) & (width_m(a, cable) < TUNING.patch_m / 3)
    fits = weaker_db > np.where(on_front, 0, needed_db) + TUNING.coupling_db * stays
    fits &= np.where(of_mean, a["end"], a["start"] - 0.8 * travel_s) >= b["start"] - TUNING.link_s
    # The waves' energy falls by 4.3 dB in 1 / damping.
    fits &= a["start"] <= b["end"] + np.fmax(TUNING.repeat_s, weaker_db / 4.3 / cable.damping_per_s / 2)
    fits &= ~(abs(a["speed_mps"]) < TUNING.fastest_source_mps) | (duration(a) < TUNING.repeat_s / 2)
    return Claims(part[fits], host[fits])


@dataclass
class _Load:
    """A load while its steps are followed."""

    opener: int
    last: np.void  # its latest step
    level: float
    highest: float

    def takes(self, step: np.void) -> bool:
        pause_s = step["start"] - self.last["end"]
        if step["jump"] * self.last["jump"] > 0 and pause_s < max(TUNING.link_s, duration(self.last), duration(step)):
            return True  # the same ramp goes on
        if step["jump"] * self.level >= 0 or not self.is_on:
            return False
        share = abs(step["jump"]) / self.highest
        is_ramp = max(duration(step), duration(self.last)) > TUNING.repeat_s  # of which a step is only a part
        return is_ramp or TUNING.release_share < share < 1 / TUNING.release_share

    @property
    def is_on(self) -> bool:
        return abs(self.level) > TUNING.release_share * self.highest


def releases(sources: np.ndarray, cable: Cable) -> Claims:
    """Follow the level at each place: a load begins with a step, and lasts until most of it has been taken back."""
    steps = np.flatnonzero(is_of(sources, STEP))
    steps = steps[np.argsort(sources["peak_m"][steps], kind="stable")]
    opener = np.arange(len(sources))
    unreleased = []
    for group in np.split(steps, np.flatnonzero(np.diff(sources["peak_m"][steps]) > cable.link_m) + 1):
        loads = _follow(sources, group[np.argsort(sources["start"][group], kind="stable")], cable, opener)
        # A faint step may be the only edge of a load that was seen.
        unreleased += [load.opener for load in loads if load.is_on and sources["snr_db"][load.opener] > TUNING.body_db]

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["family"][is_of(after, STEP, PULSE)] = LOAD
        loads = index[np.array(unreleased, int)]
        run = np.searchsorted(cable.runs[:, 1], after["end"][loads] - 1e-6).clip(max=len(cable.runs) - 1)
        in_reach = cable.runs[run, 1] - after["start"][loads] <= TUNING.longest_load_s
        after["end"][loads[in_reach]] = cable.runs[run[in_reach], 1]

    return Claims(steps, opener[steps], finish)


def _follow(sources: np.ndarray, steps: np.ndarray, cable: Cable, opener: np.ndarray) -> list[_Load]:
    """Fill in the `opener` of each of these steps, which are in order of time."""
    loads: list[_Load] = []
    for index in steps.tolist():
        step = sources[index]
        for load in reversed(loads[-MOST_AT_ONCE:]):
            first = sources[load.opener]
            here = abs(step["peak_m"] - first["peak_m"]) <= cable.link_m
            if here and step["start"] - first["start"] <= TUNING.longest_load_s and load.takes(step):
                opener[index] = load.opener
                load.last = step
                load.level += step["jump"]
                load.highest = max(load.highest, abs(load.level))
                break
        else:
            loads.append(_Load(index, step, float(step["jump"]), abs(float(step["jump"]))))
    return loads


def under_load(sources: np.ndarray, cable: Cable) -> Claims:
    """Weaker changes at the place of a load while it lasts, and the lasting energy that begins with it."""
    parts = is_of(sources, LOAD, LONE, LASTING)
    part, host = near(sources, parts, is_of(sources, LOAD) & sources["triggered"], TUNING.link_s, cable.link_m)
    a, b = sources[part], sources[host]
    within = (a["start"] >= b["start"] - 2 * TUNING.link_s) & (a["end"] <= b["end"] + TUNING.repeat_s)
    fits = within & (a["contrast_db"] < b["contrast_db"])
    fits &= is_of(a, LOAD, LONE) | (a["start"] < b["start"] + 2 * TUNING.link_s)
    return Claims(part[fits], host[fits])
