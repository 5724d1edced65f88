"""Rules for changes of the mean: steps become loads, and a load owns the waves and the strain that leave it."""

import numpy as np

from cablescale.association.sources import LASTING, LOAD, TRAIN, Cable, Claims, duration, is_of, members, near
from cablescale.calibration.templates import TEMPLATES
from cablescale.core.boxes import Boxes, connect
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import ARRIVAL, LONE, PULSE, STEP, TRACK, TRANSIENT

ONE_CHANNEL_TESTS = [template.name.encode() for template in TEMPLATES if template.is_fault]


def faults(sources: np.ndarray, cable: Cable) -> Claims:
    """A change of one channel's mean is the interrogator's, unless channels are far apart."""

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        if cable.layout.spacing_m < TUNING.coarse_spacing_m:
            after["family"][np.isin(after["test"], ONE_CHANNEL_TESTS)] = LONE

    return Claims(np.zeros(0, int), np.zeros(0, int), finish)


def edges(sources: np.ndarray, cable: Cable) -> Claims:
    """The jolt with which a load comes or goes, and whatever else starts at its place at that moment."""
    hosts = is_of(sources, STEP, PULSE) & sources["triggered"]
    part, host = near(sources, is_of(sources, TRANSIENT, LONE), hosts, TUNING.link_s, cable.link_m)
    a, b = sources[part], sources[host]
    fits = (a["start"] >= b["start"] - TUNING.link_s) & (a["start"] <= b["end"] + TUNING.link_s)

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        np.maximum.at(after["contrast_db"], index, before["contrast_db"])

    return Claims(part[fits], host[fits], finish)


def radiation(sources: np.ndarray, cable: Cable) -> Claims:
    """What is weaker, and starts when the waves or the strain from a load's edge can have got there."""
    parts = is_of(sources, TRANSIENT, ARRIVAL, TRACK, LONE, STEP, PULSE)
    hosts = is_of(sources, STEP, PULSE) & sources["triggered"]
    reach_m = np.minimum(TUNING.radiation_m, cable.link_m * 10 ** (sources["contrast_db"] / 20))
    part, host = near(sources, parts, hosts, TUNING.repeat_s, reach_m)
    a, b = sources[part], sources[host]
    distance_m = np.maximum(np.maximum(a["start_m"] - b["peak_m"], b["peak_m"] - a["end_m"]), 0)
    # The two sides of an offset wider than any template, or the same change seen from two tiles.
    beside = (distance_m <= 2 * TUNING.neighbour_channels * cable.layout.spacing_m) & is_of(a, STEP, PULSE)
    beside &= (a["start"] <= b["end"] + TUNING.link_s) & (b["start"] <= a["end"] + TUNING.link_s)
    beside &= a["family"] == b["family"]
    is_energy = is_of(a, TRANSIENT, ARRIVAL, TRACK)
    weaker_db = b["contrast_db"] - a["contrast_db"]
    of_mean_db = b["snr_db"] - a["snr_db"]
    far_weaker = np.where(is_of(a, STEP, PULSE), np.minimum(weaker_db, of_mean_db), weaker_db) > TUNING.prominence_db + (
        TUNING.prominence_db * np.log10(1 + distance_m / cable.link_m)
    )
    latest = b["end"] + 2 * TUNING.link_s + distance_m / TUNING.fastest_source_mps + np.maximum(weaker_db, 0) / 3
    in_time = (np.where(is_energy, a["start"], a["end"]) >= b["start"] - TUNING.link_s) & (a["start"] <= latest)
    own_way = (abs(a["speed_mps"]) < TUNING.fastest_source_mps) & (duration(a) > TUNING.repeat_s / 2)
    stronger = (b["snr_db"] > a["snr_db"]) | ((b["snr_db"] == a["snr_db"]) & (host < part))
    same_sense = (np.sign(a["jump"]) == np.sign(b["jump"])) | (a["test"] != b["test"]) | (distance_m > cable.link_m / 2)
    ramp = (distance_m <= cable.link_m) & (duration(a) + duration(b) > TUNING.repeat_s) & (np.maximum(a["start"], b["start"]) + TUNING.repeat_s / 2 > np.minimum(a["end"], b["end"]))
    fits = (far_weaker & in_time & ~own_way) | (beside & stronger & same_sense & ~ramp)
    return Claims(part[fits], host[fits])


def releases(sources: np.ndarray, cable: Cable) -> Claims:
    """Follow the level at each place: a load begins with a step, and lasts until most of it has been taken back."""
    steps = np.flatnonzero(is_of(sources, STEP))
    own = sources[steps]
    spots = Boxes(np.zeros(len(own)), np.zeros(len(own)), own["peak_m"], own["peak_m"]).grown(0, cable.link_m / 2)
    by_place = np.argsort(own["peak_m"], kind="stable")
    close = np.diff(spots.low[by_place]) <= cable.link_m
    place = connect(len(own), (by_place[1:][close], by_place[:-1][close]))
    opener = np.arange(len(sources))
    unreleased = np.zeros(len(sources), bool)
    for group in members(place, np.ones(len(own), bool)):
        _follow(sources, steps[group[np.argsort(own["start"][group], kind="stable")]], cable, opener, unreleased)

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        after["family"][is_of(after, STEP, PULSE)] = LOAD
        for load in index[unreleased]:
            run_end = cable.runs[np.searchsorted(cable.runs[:, 1], after["peak"][load]).clip(max=len(cable.runs) - 1), 1]
            if run_end - after["start"][load] <= TUNING.longest_load_s:
                after["end"][load] = max(after["end"][load], run_end)

    return Claims(steps, opener[steps], finish)


def _follow(sources: np.ndarray, steps: np.ndarray, cable: Cable, opener: np.ndarray, unreleased: np.ndarray) -> None:
    """Fill in the opener of each of these steps, which are in order of time, and which openers are never released."""
    waiting: list[list] = []  # of each load that is on: its opener, its last step, its level and its highest
    for step in steps.tolist():
        here = sources[step]
        waiting = [load for load in waiting if here["start"] - sources["start"][load[0]] <= TUNING.longest_load_s]
        for load in reversed(waiting):
            last = sources[load[1]]
            if abs(here["peak_m"] - sources["peak_m"][load[0]]) > cable.link_m:
                continue
            goes_on = here["jump"] * last["jump"] > 0 and here["start"] - last["end"] < max(TUNING.link_s, duration(last), duration(here))
            takes_back = here["jump"] * load[2] < 0 and (
                abs(here["jump"]) > load[3] * TUNING.release_share or duration(here) > TUNING.repeat_s / 2
            ) and abs(here["jump"]) * TUNING.release_share < load[3] + (duration(here) > TUNING.repeat_s / 2) * np.inf
            if goes_on or takes_back:
                opener[step] = load[0]
                load[1] = step
                load[2] += here["jump"]
                load[3] = max(load[3], abs(load[2]))
                break
        else:
            waiting.append([step, step, float(here["jump"]), abs(float(here["jump"]))])
    for first, _, level, highest in waiting:
        left = level * np.sign(sources["jump"][first])
        unreleased[first] = left > TUNING.release_share * highest and sources["snr_db"][first] > TUNING.body_db


def under_load(sources: np.ndarray, cable: Cable) -> Claims:
    """Weaker changes at the place of a load while it lasts, and the lasting energy that begins with it."""
    parts = is_of(sources, LOAD, LONE, LASTING, TRAIN)
    part, host = near(sources, parts, is_of(sources, LOAD) & sources["triggered"], TUNING.link_s, cable.link_m)
    a, b = sources[part], sources[host]
    within = (a["start"] >= b["start"] - 2 * TUNING.link_s) & (a["end"] <= b["end"] + TUNING.repeat_s)
    fits = within & (a["contrast_db"] < b["contrast_db"])
    fits &= is_of(a, LOAD, LONE) | (a["start"] < b["start"] + 2 * TUNING.link_s)
    return Claims(part[fits], host[fits])
