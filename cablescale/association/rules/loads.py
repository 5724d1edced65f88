"""Rules for changes of the mean: which are loads, and which steps make one load."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from cablescale.association.rules.jolts import find_jolts
from cablescale.association.rules.radiation import how_much_weaker_db
from cablescale.association.sources import LASTING, LOAD, Cable, Claims, duration, is_of, near, only_recast, shared_s
from cablescale.calibration.templates import TEMPLATES
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import LONE, PULSE, STEP, TRANSIENT

MOST_AT_ONCE = 20  # loads at one place that a step is compared with, which bounds the time
# One channel shows either side of a load, so its sign cannot be compared with that of another template.
ONE_SIDED_TESTS = [template.name.encode() for template in TEMPLATES if template.is_fault]


def shaken(sources: np.ndarray, cable: Cable) -> Claims:
    """A change of the mean within a vibration that is stronger. Part of any vibration leaks into the mean."""
    hosts = is_of(sources, TRANSIENT) & sources["triggered"]
    part, host = near(sources, is_of(sources, STEP, PULSE), hosts, TUNING.link_s, cable.template_m)
    a = sources[part]
    b = sources[host]
    fits = (a["start"] >= b["start"] - TUNING.link_s) & (a["end"] <= b["end"] + TUNING.link_s)
    # What leaks adds up over the cells of the vibration, so it may stand higher than any one of them.
    fits &= a["snr_db"] < b["contrast_db"] + np.where(a["score"] < b["score"], 2 * TUNING.prominence_db, 0)
    shaker = np.full(len(sources), -1)
    shaker[part[fits]] = host[fits]
    fits &= ~np.isin(part, _undone_steps(sources, shaker, cable))
    return Claims(part[fits], host[fits])


def _undone_steps(sources: np.ndarray, shaker: np.ndarray, cable: Cable) -> np.ndarray:
    """The indices of the steps with a `shaker` that are taken back at another time. Their shaker is a load's jolt."""
    steps = is_of(sources, STEP) & sources["triggered"]
    one, other = near(sources, steps & (shaker >= 0), steps, TUNING.longest_load_s, cable.link_m)
    a = sources[one]
    b = sources[other]
    _, jolted = find_jolts(sources)
    jolts = np.isin(one, jolted).astype(int) + np.isin(other, jolted)
    at_another_time = (shaker[one] != shaker[other]) & (abs(a["start"] - b["start"]) > 2 * TUNING.link_s)
    as_large = abs(a["snr_db"] - b["snr_db"]) < TUNING.prominence_db
    on_and_off = ((jolts > 0) & (a["jump"] * b["jump"] < 0)) | ((jolts == 2) & ~_signs_compare(a, b))
    return one[at_another_time & (as_large | on_and_off)]


def _signs_compare(a: np.ndarray | np.void, b: np.ndarray | np.void) -> np.ndarray:
    return np.isin(a["test"], ONE_SIDED_TESTS) == np.isin(b["test"], ONE_SIDED_TESTS)


def sides(sources: np.ndarray, cable: Cable) -> Claims:
    """Changes at one moment: the sides of an offset wider than any template, or one change from two tiles.

    Two slow ramps that go together are one load even far apart. Its strain shows wherever the coupling is uneven.
    """
    chosen = is_of(sources, STEP, PULSE)
    is_ramp = is_of(sources, STEP) & (duration(sources) > TUNING.repeat_s)
    reach_m = 2 * TUNING.neighbour_channels * cable.layout.spacing_m
    close = near(sources, chosen, chosen & sources["triggered"], TUNING.link_s, reach_m)
    far = near(sources, is_ramp, is_ramp & sources["triggered"], TUNING.link_s, TUNING.radiation_m)
    part, host = np.concatenate([close, far], axis=1)
    a = sources[part]
    b = sources[host]
    weaker_db = np.where(is_ramp[part] & is_ramp[host], how_much_weaker_db(a, b), b["snr_db"] - a["snr_db"])
    is_weaker = np.where(weaker_db == 0, part > host, weaker_db > 0)
    together = (a["family"] == b["family"]) & (2 * shared_s(a, b) > duration(a) - 2 * TUNING.link_s)
    on_and_off = (abs(a["peak_m"] - b["peak_m"]) < cable.link_m / 2) & (a["jump"] * b["jump"] < 0)
    fits = is_weaker & together & ~on_and_off
    return Claims(part[fits], host[fits])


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
        if not step["triggered"] and self.last["score"] > step["score"] * 10 ** (TUNING.body_db / 10):
            return False  # the cable rings after so strong a step, which is over by then
        same_way = step["jump"] * self.last["jump"] > 0
        pause_s = step["start"] - self.last["end"]
        is_ramp = max(_edge_s(step), _edge_s(self.last)) > TUNING.repeat_s  # of which a tile may see only a part
        if pause_s < TUNING.link_s and (same_way or (is_ramp and away_m > cable.link_m)):
            return True  # the same edge goes on
        if pause_s > TUNING.rare_s and not (step["triggered"] and self.last["triggered"]):
            return False  # in so long a time, noise makes a faint step anywhere
        adds_to_it = step["jump"] * self.level >= 0 and away_m <= cable.link_m and _signs_compare(step, self.last)
        if not self.is_on or adds_to_it:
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

    return only_recast(finish)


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
