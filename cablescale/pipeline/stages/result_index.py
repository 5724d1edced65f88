"""What the catalog takes from each stored result of an epoch, in one file, so that a rerun need not open the others.

A month has tens of thousands of results, and most give nothing. An entry stands for its file while that keeps its size
and date.
"""

import json
from collections.abc import Sequence

import numpy as np

from cablescale.core.npz import pack_arrays, unpack_arrays
from cablescale.pipeline.checkpoint.store import Checkpoints
from cablescale.pipeline.keys import digest
from cablescale.pipeline.tasks.coverage import Stretch
from cablescale.pipeline.tasks.results import as_bytes, as_detections

_MOST_ROWS = 64  # of one entry. A result with more is worth opening, and the index stays small in a storm


class ResultIndex:
    """Its keys are the results' file names. Entries that this run neither asks for nor notes are dropped."""

    def __init__(self, checkpoints: Checkpoints, key: str, thresholds: np.ndarray) -> None:
        self._checkpoints = checkpoints
        self._name = f"{key}.recap"
        self._thresholds_id = digest(thresholds)
        self._stored_spans: dict[str, list[Stretch]] = {}
        self._stored_tiles: dict[str, np.ndarray] = {}
        self._spans: dict[str, Sequence[Stretch]] = {}
        self._tiles: dict[str, np.ndarray] = {}
        self._load()

    def unexamined(self, name: str) -> list[Stretch] | None:
        """Of a result of pass 1. None if its file has to be read."""
        rows = self._stored_spans.get(name)
        if rows is not None:
            self._checkpoints.keep(name)
            self.note_span(name, rows)
        return rows

    def detections(self, name: str) -> np.ndarray | None:
        """Those of a tile that are worth keeping under these thresholds. None if its file has to be read."""
        detections = self._stored_tiles.get(name)
        if detections is not None:
            self._checkpoints.keep(name)
            self.note_tile(name, detections)
        return detections

    def note_span(self, name: str, unexamined: Sequence[Stretch]) -> None:
        if self._checkpoints.is_enabled and len(unexamined) <= _MOST_ROWS:
            self._spans[name] = unexamined

    def note_tile(self, name: str, detections: np.ndarray) -> None:
        if self._checkpoints.is_enabled and len(detections) <= _MOST_ROWS:
            self._tiles[name] = detections

    def save(self) -> None:
        """Call it once, when the epoch's results are all stored."""
        if self._spans.keys() != self._stored_spans.keys() or self._tiles.keys() != self._stored_tiles.keys():
            self._checkpoints.put(self._name, self._to_bytes())
        for entries in (self._stored_spans, self._stored_tiles, self._spans, self._tiles):
            entries.clear()

    def _to_bytes(self) -> bytes:
        stamps = self._checkpoints.current_stamps()
        record = {
            "thresholds": self._thresholds_id,
            "spans": [(name, stamps.get(name, ""), rows) for name, rows in self._spans.items()],
            "tiles": [(name, stamps.get(name, ""), len(detections)) for name, detections in self._tiles.items()],
        }
        return pack_arrays(
            record=np.frombuffer(json.dumps(record).encode(), np.uint8),
            detections=as_bytes(self._tiles.values()),
        )

    def _load(self) -> None:
        arrays = unpack_arrays(self._checkpoints.get(self._name), "record", "detections")
        if arrays is None:
            return
        record = json.loads(arrays["record"].tobytes())
        for name, stamp, rows in record["spans"]:
            if self._checkpoints.is_unchanged(name, stamp):
                self._stored_spans[name] = [Stretch(*row) for row in rows]
        if record["thresholds"] != self._thresholds_id:
            return
        detections = as_detections(arrays["detections"])
        first = 0
        for name, stamp, count in record["tiles"]:
            if self._checkpoints.is_unchanged(name, stamp):
                self._stored_tiles[name] = detections[first : first + count]
            first += count
