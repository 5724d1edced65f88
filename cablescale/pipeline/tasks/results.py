"""What one task found, and how that is stored. Its name covers the version that wrote it."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cablescale.core.files.npz import pack_arrays, unpack_arrays
from cablescale.detection.findings import DETECTION_DTYPE
from cablescale.pipeline.tasks.coverage import Stretch

_LARGEST_SCORE = 6e4  # fits a float16


class ScoreTile(NamedTuple):
    """Coarse maxima of one segment's score[time, place], from a detector that has no map."""

    start_ns: int
    step_ns: float
    edges_m: np.ndarray
    score: np.ndarray


@dataclass(frozen=True)
class SpanResult:
    """Pass 1 of a group of segments over one span."""

    triggers: list[np.ndarray]  # of each segment
    unexamined: list[Stretch]
    unreadable: list[str]
    quiet: np.ndarray  # (layer, band, channel), over the segments' cores. Empty without a map
    checksums: list[int]  # of each segment's part of the activity map
    scores: list[ScoreTile]

    def to_bytes(self) -> bytes:
        record = {
            "triggers": [len(triggers) for triggers in self.triggers],
            "unexamined": self.unexamined,
            "unreadable": self.unreadable,
            "checksums": self.checksums,
            "scores": [(tile.start_ns, tile.step_ns, tile.edges_m.tolist(), tile.score.shape) for tile in self.scores],
        }
        scores = np.concatenate([np.zeros(0), *(tile.score.ravel() for tile in self.scores)])
        return pack_arrays(
            triggers=as_bytes(self.triggers),
            quiet=self.quiet,
            scores=scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE).astype(np.float16),
            record=np.frombuffer(json.dumps(record).encode(), np.uint8),
        )

    @classmethod
    def from_bytes(cls, data: bytes | None) -> "SpanResult | None":
        """None if the file is absent or damaged: its task is then run again."""
        arrays = unpack_arrays(data, "triggers", "quiet", "scores", "record")
        if arrays is None:
            return None
        record = json.loads(arrays["record"].tobytes())
        scores = []
        used = 0
        for start_ns, step_ns, edges_m, (rows, places) in record["scores"]:
            score = arrays["scores"][used : used + rows * places].reshape(rows, places).astype(np.float32)
            scores.append(ScoreTile(start_ns, step_ns, np.array(edges_m), score))
            used += score.size
        triggers = as_detections(arrays["triggers"])
        return cls(
            triggers=[part.copy() for part in np.split(triggers, np.cumsum(record["triggers"])[:-1])],
            unexamined=[Stretch(*row) for row in record["unexamined"]],
            unreadable=record["unreadable"],
            quiet=arrays["quiet"],
            checksums=record["checksums"],
            scores=scores,
        )


def detections_to_bytes(detections: np.ndarray) -> bytes:
    """The result of one tile."""
    return pack_arrays(detections=as_bytes([detections]))


def detections_from_bytes(data: bytes | None) -> np.ndarray | None:
    arrays = unpack_arrays(data, "detections")
    return None if arrays is None else as_detections(arrays["detections"])


def as_bytes(detections: Iterable[np.ndarray]) -> np.ndarray:
    """Joined, as uint8. A result's name covers their type, and NumPy takes longer to parse that than to read them."""
    return np.frombuffer(b"".join(part.tobytes() for part in detections), np.uint8)


def as_detections(stored: np.ndarray) -> np.ndarray:
    return stored.view(DETECTION_DTYPE)
