"""From the detections of an epoch to its events."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cablescale.association import budget, rows, vetoes
from cablescale.association.chi2 import alarms
from cablescale.association.rules.order import PAPER_RULES, RULES
from cablescale.association.sources import Cable, Ledger
from cablescale.calibration.records import Calibration
from cablescale.core.robust import nanmedian
from cablescale.core.tuning import TUNING
from cablescale.detection.findings import ARRIVAL, COMMON_JUMP, PAPER, SLICE, TRACK, Unexamined


class Association(NamedTuple):
    events: pd.DataFrame  # catalog columns, but for those that a route and zones give
    parts: pd.DataFrame  # catalog.table.PART_COLUMNS
    unexamined: list[Unexamined]  # what was vetoed as a fault of the instrument
    notes: list[str]  # for the summary, run.json and the report
    budget: dict[str, Any]  # for run.json: how far the data support the false-alarm budget


def worth_keeping(detections: np.ndarray, calibration: Calibration, thresholds: np.ndarray) -> np.ndarray:
    """Those that `associate` can use. It gives the same events whether or not the rest were dropped first."""
    own = _thresholds_of(detections, calibration, thresholds)
    can_extend = (detections["score"] >= own - TUNING.weak_margin) | np.isin(detections["family"], (SLICE, PAPER))
    return detections[can_extend & np.isfinite(own)]


def _thresholds_of(detections: np.ndarray, calibration: Calibration, thresholds: np.ndarray) -> np.ndarray:
    """That at the peak. What spans the cable or travels along it is not lost for peaking in a muted zone."""
    distance_m = calibration.layout.distance_m
    middles_m = (distance_m[1:] + distance_m[:-1]) / 2
    own = thresholds[np.searchsorted(middles_m, detections["peak_m"])]
    for index in np.flatnonzero(np.isinf(own) & np.isin(detections["family"], (ARRIVAL, COMMON_JUMP, TRACK))):
        first, last = np.searchsorted(middles_m, [detections["start_m"][index], detections["end_m"][index]])
        heard = thresholds[first : last + 1][np.isfinite(thresholds[first : last + 1])]
        if len(heard) * TUNING.width_ratio > last + 1 - first:
            own[index] = heard.min()
    return own


def _openers(detections: np.ndarray, can_open: np.ndarray, source_of: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """The first detection of each listed source. A slice yields to an onset just after it, which was seen sooner."""
    chosen = np.flatnonzero(can_open)
    lag_ns = (detections["family"][chosen] == SLICE) * round(2 * TUNING.link_s * 1e9)
    chosen = chosen[np.argsort(detections["start_ns"][chosen] + lag_ns, kind="stable")]
    opened, firsts = np.unique(source_of[chosen], return_index=True)
    return detections[chosen[firsts[np.searchsorted(opened, listed)]]]


def associate(
    detections: np.ndarray,
    calibration: Calibration,
    thresholds: np.ndarray,
    runs_ns: Sequence[tuple[int, int]],
    cable: str,
) -> Association:
    """`detections` are those of every tile, or the paper test's triggers, in any order.

    `thresholds` holds a score for each channel, inf where it is muted. `runs_ns` are the unbroken stretches.
    """
    detections = worth_keeping(detections, calibration, thresholds)
    keys = ("contrast_db", "score", "family", "end_ns", "end_m", "start_m", "peak_m", "start_ns")
    detections = detections[np.lexsort([detections[key] for key in keys])]
    is_paper = calibration.options.paper is not None
    triggered = is_paper | (detections["score"] >= _thresholds_of(detections, calibration, thresholds))
    origin_ns = min(start for start, _ in runs_ns)
    waves = [(part.diagnostics.wave_speed_mps, part.diagnostics.damping_per_s) for part in calibration.segments]
    setting = Cable(
        calibration.layout, np.sort((np.array(runs_ns) - origin_ns) / 1e9, axis=0), *nanmedian(np.array(waves), 0)
    )
    ledger = Ledger(detections, triggered, origin_ns)
    if is_paper:
        can_open = alarms.apply(PAPER_RULES.values(), ledger, setting)
    else:
        can_open = triggered
        for rule in RULES.values():
            ledger.apply(rule, setting)

    sources = ledger.sources
    veto = vetoes.vetoes(sources, setting)
    listed = np.flatnonzero(sources["triggered"] & (veto == ""))
    listed = listed[np.lexsort([sources["peak_m"][listed], sources["start"][listed]])]
    openers = _openers(detections, can_open, ledger.source_of, listed)
    ids = np.full(len(sources), "", object)
    ids[listed] = rows.event_ids(cable, openers)
    events = rows.event_table(sources[listed], list(ids[listed]), calibration, setting, cable, origin_ns)

    is_part = triggered.copy()
    is_part[sources["leader"][listed]] = False
    taker = ledger.source_of[is_part]
    reasons = [
        vetoes.REASONS.get(name, reason) for name, reason in zip(veto[taker], ledger.reasons[is_part], strict=True)
    ]
    parts = rows.part_table(detections[is_part], ids[taker], veto[taker], np.array(reasons, object), cable)
    vetoed = detections[is_part][veto[taker] != ""]
    unexamined = [
        Unexamined(start_ns, end_ns, start_m, end_m, vetoes.REASONS[name])
        for (start_ns, end_ns, start_m, end_m), name in zip(
            vetoed[["start_ns", "end_ns", "start_m", "end_m"]].tolist(), veto[taker][veto[taker] != ""], strict=True
        )
    ]
    notes, facts = ([], {}) if is_paper else budget.assess(sources[listed], setting, thresholds)
    return Association(events, parts, unexamined, notes, facts)
