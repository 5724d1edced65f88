"""The tables that association hands back: a row for each event, and one for each part."""

import hashlib

import numpy as np
import pandas as pd

from cablescale.association.kinds import KINDS, classify
from cablescale.association.sources import Cable
from cablescale.calibration.records import Calibration
from cablescale.calibration.templates import TEMPLATES
from cablescale.core.tuning import TUNING
from cablescale.detection.statistics.registry import LABELS

LOAD_TESTS = [template.name.encode() for template in TEMPLATES if template.is_load]


def event_table(
    events: np.ndarray, ids: list[str], calibration: Calibration, cable: Cable, name: str, origin_ns: int
) -> pd.DataFrame:
    kind = classify(events, cable)
    has_speed = np.isin(kind, [each.name for each in KINDS if each.has_speed])
    has_force = np.isin(kind, [each.name for each in KINDS if each.has_force])
    began = cable.stints[(np.searchsorted(cable.stints[:, 0], events["start"] + 1e-6) - 1).clip(0), 0]
    ended = cable.stints[np.searchsorted(cable.stints[:, 1], events["end"] - 1e-6).clip(max=len(cable.stints) - 1), 1]
    at_an_end_s = TUNING.link_s / 2
    seconds = {
        "start": events["start"],
        "end": events["end"],
        "peak": events["peak"].clip(events["start"], events["end"]),
    }
    times = {
        f"{key}_time": _times(origin_ns + np.round(at * 1e6).astype(np.int64) * 1000) for key, at in seconds.items()
    }
    return pd.DataFrame(
        {
            "event_id": ids,
            "cable": name,
            **times,
            **_measures(events),
            "kind": kind,
            "speed_mps": np.where(has_speed, events["speed_mps"].astype(float).round(3), np.nan),
            "force_n": np.where(has_force, _forces(events, calibration), np.nan),
            "cut_short": (events["start"] - began < at_an_end_s) | (ended - events["end"] < at_an_end_s),
            "low_hz": events["low_hz"].astype(float).round(2),
            "high_hz": events["high_hz"].astype(float).round(2),
        }
    )


def part_table(
    detections: np.ndarray, ids: np.ndarray, vetoes: np.ndarray, reasons: np.ndarray, name: str
) -> pd.DataFrame:
    times = {f"{key}_time": _times(detections[f"{key}_ns"]) for key in ("start", "end", "peak")}
    texts = {"event_id": ids, "veto": vetoes, "reason": reasons, "cable": name}
    return pd.DataFrame({**texts, **times, **_measures(detections)})


def _times(nanoseconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.to_datetime(nanoseconds, unit="ns", utc=True)


def _measures(rows: np.ndarray) -> dict[str, np.ndarray | list[str]]:
    bands = zip(rows["test"].tolist(), rows["low_hz"].tolist(), rows["high_hz"].tolist(), strict=True)
    return {
        "start_m": rows["start_m"].round(2),
        "end_m": rows["end_m"].round(2),
        "peak_m": rows["peak_m"].clip(rows["start_m"], rows["end_m"]).round(2),
        "score": rows["score"].astype(float).round(2),
        "test": [LABELS[test] + (f" {low:.3g}-{high:.3g} Hz" if high > 0 else "") for test, low, high in bands],
        "snr_db": rows["snr_db"].astype(float).round(1),
    }


def _forces(events: np.ndarray, calibration: Calibration) -> np.ndarray:
    """The tension times the jump of strain across the load, taking the segment's typical coupling as 1."""
    layout = calibration.layout
    options = calibration.options
    if not (options.tension and layout.to_strain):
        return np.full(len(events), np.nan)
    scales = np.array([np.nanmedian(part.design.scale) if part.design else np.nan for part in calibration.segments])
    firsts_m = [layout.distance_m[part.segment.core_first] for part in calibration.segments]
    scale = scales[np.searchsorted(firsts_m, events["peak_m"], "right") - 1]
    force = options.tension * abs(events["jump"]) * scale * layout.to_strain
    return np.where(np.isin(events["test"], LOAD_TESTS), force.astype(np.float32).astype(float), np.nan)


def event_ids(name: str, openers: np.ndarray) -> list[str]:
    """From each event's first detection over the threshold, so that it stays as the event grows.

    More data still moves that detection by metres, so only its kilometre counts, cut away from round distances. The
    letter keeps an id text in a spreadsheet.
    """
    seen: dict[str, int] = {}
    ids = []
    for time_ns, metres in zip(openers["start_ns"].tolist(), openers["peak_m"].tolist(), strict=True):
        key = f"{name}|{round(time_ns / 1e6)}|{(metres + 237.3) // 1000:.0f}"
        digest = "e" + hashlib.blake2b(key.encode(), digest_size=7).hexdigest()
        seen[digest] = seen.get(digest, 0) + 1
        ids.append(digest if seen[digest] == 1 else f"{digest}-{seen[digest]}")
    return ids
