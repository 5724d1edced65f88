"""The alarms of the paper's test, each a second at one place, become sources of the usual families."""

import numpy as np

from cablescale.association.sources import LOAD, Cable, Claims, boxes, duration, is_of, members, near
from cablescale.core.boxes import touching
from cablescale.core.motion import resolution_m, ridge_speed
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import PAPER, TRACK, TRANSIENT

SWINGS = 3  # changes of sign from which the mean is said to swing


def linked_alarms(sources: np.ndarray, cable: Cable) -> Claims:
    """Alarms that touch. They are a track if they travel, a vibration if their sign swings, and otherwise a load."""
    alarms = is_of(sources, PAPER)
    chosen = np.flatnonzero(alarms)
    a, b = touching(boxes(sources[chosen]).grown(TUNING.link_s / 2, cable.link_m / 2))

    def finish(after: np.ndarray, before: np.ndarray, index: np.ndarray) -> None:
        for group in members(index, alarms):
            event = after[index[group[0]]]
            own = before[group]
            body = own[own["contrast_db"] >= event["contrast_db"] - TUNING.body_db]
            least_m = TUNING.least_travel * resolution_m(cable.layout)
            event["speed_mps"] = ridge_speed(body["peak"], body["peak_m"], np.sqrt(body["score"]), least_m)
            clear = own[(own["score"] >= event["score"] / 3) & (abs(own["peak_m"] - event["peak_m"]) < cable.link_m)]
            swings = np.count_nonzero((np.diff(clear["jump"]) != 0) & (np.diff(clear["start"]) > 0))
            if np.isfinite(event["speed_mps"]):
                event["family"] = TRACK
            else:
                event["family"] = TRANSIENT if swings >= max(SWINGS, duration(event) / 10) else LOAD
            event["jump"] = np.nan

    return Claims(chosen[a], chosen[b], finish)


def echoes(sources: np.ndarray, cable: Cable) -> Claims:
    """The test fires wherever a load's waves and strain reach. Far weaker alarms during and after it are those."""
    everything = np.ones(len(sources), bool)
    part, host = near(sources, everything, everything, TUNING.repeat_s, TUNING.radiation_m)
    a, b = sources[part], sources[host]
    distance_m = abs(a["peak_m"] - b["peak_m"])
    fits = b["contrast_db"] - a["contrast_db"] > TUNING.prominence_db * (1 + np.log10(1 + distance_m / cable.link_m))
    fits &= a["start"] >= b["start"] - TUNING.link_s / 2
    fits &= a["end"] <= b["end"] + 3 * TUNING.link_s + distance_m / TUNING.fastest_source_mps
    return Claims(part[fits], host[fits])
