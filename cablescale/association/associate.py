"""From the detections of an epoch to its events."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cablescale.association import budget, rows, vetoes
from cablescale.association.chi2.alarms import apply_alarm_rules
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


class _Epoch(NamedTuple):
    """What either set of rules starts from."""

    detections: np.ndarray  # those worth keeping, in an order that does not depend on the tasks
    calibration: Calibration
    cable: Cable
    name: str  # of the cable
    origin_ns: int  # the rules count seconds from here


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
    stints_ns: Sequence[tuple[int, int]],
    cable: str,
) -> Association:
    """Join the detections of pass 2 into events, by `RULES`, and say how far the data support the budget.

    Parameters
    ----------
    detections : (n_detections,) DETECTION_DTYPE, of every tile of the epoch, in any order.
    calibration : that of the epoch.
    thresholds : (n_channels,) the score that makes an event; inf where a channel is muted.
    stints_ns : the start and end of each stint.
    cable : its name, for the events' ids.
    """
    epoch = _prepare(detections, calibration, thresholds, stints_ns, cable)
    triggered = epoch.detections["score"] >= _thresholds_of(epoch.detections, calibration, thresholds)
    ledger = Ledger(epoch.detections, triggered, epoch.origin_ns)
    for rule in RULES.values():
        ledger.apply(rule, epoch.cable)
    association, listed_sources = _tabulate(epoch, ledger, triggered, can_open=triggered)
    notes, facts = budget.assess(listed_sources, epoch.cable, thresholds)
    return association._replace(notes=notes, budget=facts)


def associate_alarms(
    alarms: np.ndarray,
    calibration: Calibration,
    thresholds: np.ndarray,
    stints_ns: Sequence[tuple[int, int]],
    cable: str,
) -> Association:
    """Like `associate`, for the alarms of the paper's test, by `PAPER_RULES`.

    The test has applied its own threshold and has no budget, so `thresholds` only says which channels are muted.
    """
    epoch = _prepare(alarms, calibration, thresholds, stints_ns, cable)
    triggered = np.ones(len(epoch.detections), bool)
    ledger = Ledger(epoch.detections, triggered, epoch.origin_ns)
    can_open = apply_alarm_rules(PAPER_RULES.values(), ledger, epoch.cable)
    association, _ = _tabulate(epoch, ledger, triggered, can_open)
    return association


def _prepare(
    detections: np.ndarray,
    calibration: Calibration,
    thresholds: np.ndarray,
    stints_ns: Sequence[tuple[int, int]],
    name: str,
) -> _Epoch:
    detections = worth_keeping(detections, calibration, thresholds)
    keys = ("contrast_db", "score", "family", "end_ns", "end_m", "start_m", "peak_m", "start_ns")
    detections = detections[np.lexsort([detections[key] for key in keys])]
    origin_ns = min(start for start, _ in stints_ns)
    stints_s = np.sort((np.array(stints_ns) - origin_ns) / 1e9, axis=0)
    waves = [(part.diagnostics.wave_speed_mps, part.diagnostics.damping_per_s) for part in calibration.segments]
    wave_speed_mps, damping_per_s = nanmedian(np.array(waves), 0)
    cable = Cable(calibration.layout, stints_s, wave_speed_mps, damping_per_s)
    return _Epoch(detections, calibration, cable, name, origin_ns)


def _tabulate(
    epoch: _Epoch, ledger: Ledger, triggered: np.ndarray, can_open: np.ndarray
) -> tuple[Association, np.ndarray]:
    """Apply the vetoes to the sources that the rules have left. Gives the tables, and the source of each event.

    `triggered` and `can_open` mask the detections: those over the threshold, and those that may give an event its id.
    """
    sources = ledger.sources
    veto = vetoes.vetoes(sources, epoch.cable)
    listed = np.flatnonzero(sources["triggered"] & (veto == ""))
    listed = listed[np.lexsort([sources["peak_m"][listed], sources["start"][listed]])]
    ids = np.full(len(sources), "", object)
    ids[listed] = rows.event_ids(epoch.name, _openers(epoch.detections, can_open, ledger.source_of, listed))
    events = rows.event_table(
        sources[listed], list(ids[listed]), epoch.calibration, epoch.cable, epoch.name, epoch.origin_ns
    )

    is_part = triggered.copy()
    is_part[sources["leader"][listed]] = False
    part_detections = epoch.detections[is_part]
    part_sources = ledger.source_of[is_part]
    part_vetoes = veto[part_sources]
    reasons = [
        vetoes.REASONS.get(name, reason) for name, reason in zip(part_vetoes, ledger.reasons[is_part], strict=True)
    ]
    parts = rows.part_table(part_detections, ids[part_sources], part_vetoes, np.array(reasons, object), epoch.name)

    is_vetoed = part_vetoes != ""
    boxes = part_detections[is_vetoed][["start_ns", "end_ns", "start_m", "end_m"]].tolist()
    unexamined = [
        Unexamined(start_ns, end_ns, start_m, end_m, vetoes.REASONS[name])
        for (start_ns, end_ns, start_m, end_m), name in zip(boxes, part_vetoes[is_vetoed], strict=True)
    ]
    return Association(events, parts, unexamined, notes=[], budget={}), sources[listed]
