"""From the detections of an epoch to its events."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cablescale.calibration.records import Calibration
from cablescale.detection.findings import Unexamined


class Association(NamedTuple):
    events: pd.DataFrame  # catalog columns, but for those that a route and zones give
    parts: pd.DataFrame  # catalog.table.PART_COLUMNS
    unexamined: list[Unexamined]  # what was vetoed as a fault of the instrument
    notes: list[str]  # for the summary, run.json and the report
    budget: dict[str, Any]  # for run.json: how far the data support the false-alarm budget


def worth_keeping(detections: np.ndarray, calibration: Calibration, thresholds: np.ndarray) -> np.ndarray:
    """Those that `associate` can use. It gives the same events whether or not the rest were dropped first."""
    return detections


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
    return Association(pd.DataFrame(), pd.DataFrame(), [], [], {})
