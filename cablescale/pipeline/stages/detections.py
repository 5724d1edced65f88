"""Hold an epoch's detections until they are associated, in memory that a storm cannot exhaust."""

import numpy as np

from cablescale.detection.findings import DETECTION_DTYPE
from cablescale.pipeline.tasks.coverage import Stretch

MAX_DETECTIONS = 4_000_000
_FEWEST_KEPT = 16


class DetectionStore:
    """Over the limit, each stretch (a tile, as a rule) keeps only its strongest detections, up to a common quota.

    The quota ends as the largest power of two that fits, whatever the order of arrival, and calm tiles lose nothing.
    """

    def __init__(self, limit: int = MAX_DETECTIONS) -> None:
        self._limit = limit
        self._quota = 1 << limit.bit_length()
        self._held: dict[Stretch, np.ndarray] = {}
        self._thinned: set[Stretch] = set()
        self._count = 0

    def add(self, stretch: Stretch, detections: np.ndarray) -> None:
        if not len(detections):
            return
        self._count += self._keep(stretch, detections)
        while self._count > self._limit and self._quota > _FEWEST_KEPT:
            self._quota //= 2
            self._count = sum(self._keep(stretch, held) for stretch, held in list(self._held.items()))

    def take(self) -> tuple[np.ndarray, list[Stretch]]:
        """Empty the store: the detections in a fixed order, and coverage rows for the stretches that lost some."""
        parts = [self._held.pop(stretch) for stretch in sorted(self._held)]
        reason = f"too many detections: only the {self._quota:,} strongest of each tile were kept"
        thinned = [stretch._replace(reason=reason) for stretch in sorted(self._thinned)]
        return np.concatenate([np.zeros(0, DETECTION_DTYPE), *parts]), thinned

    def _keep(self, stretch: Stretch, detections: np.ndarray) -> int:
        if len(detections) > self._quota:
            detections = detections[np.sort(np.argsort(-detections["score"], kind="stable")[: self._quota])]
            self._thinned.add(stretch)
        self._held[stretch] = detections
        return len(detections)
