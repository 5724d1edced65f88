"""What the catalog takes from each stored result of an epoch, in one file, so that a rerun need not open the others.

A month has tens of thousands of results, and most give nothing. An entry stands for its file while that keeps its size
and date.
"""

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cablescale.association.associate import worth_keeping
from cablescale.calibration.records import Calibration
from cablescale.core.files.npz import pack_arrays, unpack_arrays
from cablescale.pipeline.checkpoint.store import Checkpoints
from cablescale.pipeline.tasks.coverage import Stretch
from cablescale.pipeline.tasks.results import as_bytes, as_detections

_MOST_ROWS = 64  # of one entry. A result with more is worth opening, and the index stays small in a storm
_SPARE_SCORE = 1.0  # so that an entry also serves a budget that is ten times as large, for about ten times the rows


class _TileEntry(NamedTuple):
    """All that is worth keeping of a tile, on any channel whose threshold is at least this one."""

    threshold: float
    detections: np.ndarray


class ResultIndex:
    """Its keys are the results' file names. Entries that this run neither asks for nor notes are dropped."""

    def __init__(self, checkpoints: Checkpoints, key: str, calibration: Calibration, thresholds: np.ndarray) -> None:
        self._checkpoints = checkpoints
        self._name = f"{key}.index"
        self._calibration = calibration
        self._lowest_threshold = float(thresholds.min())
        self._stored_spans: dict[str, list[Stretch]] = {}
        self._stored_tiles: dict[str, _TileEntry] = {}
        self._spans: dict[str, Sequence[Stretch]] = {}
        self._tiles: dict[str, _TileEntry] = {}
        self._load()

    def unexamined(self, name: str) -> list[Stretch] | None:
        """Of a result of pass 1. None if its file has to be read."""
        rows = self._stored_spans.get(name)
        if rows is not None:
            self._checkpoints.keep(name)
            self.note_span(name, rows)
        return rows

    def detections(self, name: str) -> np.ndarray | None:
        """Those of a tile that are worth keeping under these thresholds, and some more. None if it has to be read."""
        entry = self._stored_tiles.get(name)
        if entry is None:
            return None
        self._checkpoints.keep(name)
        self._tiles[name] = entry
        return entry.detections

    def note_span(self, name: str, unexamined: Sequence[Stretch]) -> None:
        if self._checkpoints.is_enabled and len(unexamined) <= _MOST_ROWS:
            self._spans[name] = unexamined

    def note_tile(self, name: str, detections: np.ndarray) -> None:
        """`detections` are all of the tile's."""
        for threshold in (self._lowest_threshold - _SPARE_SCORE, self._lowest_threshold):
            everywhere = np.full(len(self._calibration.layout.distance_m), threshold)
            kept = worth_keeping(detections, self._calibration, everywhere)
            if len(kept) <= _MOST_ROWS:
                self._tiles[name] = _TileEntry(threshold, kept)
                return

    def save(self) -> None:
        """Call it once, when the epoch's results are all stored."""
        if self._spans.keys() != self._stored_spans.keys() or self._tiles.keys() != self._stored_tiles.keys():
            self._checkpoints.put(self._name, self._to_bytes())
        for entries in (self._stored_spans, self._stored_tiles, self._spans, self._tiles):
            entries.clear()

    def _to_bytes(self) -> bytes:
        stamps = self._checkpoints.current_stamps()
        record = {
            "spans": [(name, stamps.get(name, ""), rows) for name, rows in self._spans.items()],
            "tiles": [
                (name, stamps.get(name, ""), entry.threshold, len(entry.detections))
                for name, entry in self._tiles.items()
            ],
        }
        return pack_arrays(
            record=np.frombuffer(json.dumps(record).encode(), np.uint8),
            detections=as_bytes(entry.detections for entry in self._tiles.values()),
        )

    def _load(self) -> None:
        arrays = unpack_arrays(self._checkpoints.get(self._name), "record", "detections")
        if arrays is None:
            return
        record = json.loads(arrays["record"].tobytes())
        for name, stamp, rows in record["spans"]:
            if self._checkpoints.is_unchanged(name, stamp):
                self._stored_spans[name] = [Stretch(*row) for row in rows]
        detections = as_detections(arrays["detections"])
        first = 0
        for name, stamp, threshold, count in record["tiles"]:
            if threshold <= self._lowest_threshold and self._checkpoints.is_unchanged(name, stamp):
                self._stored_tiles[name] = _TileEntry(threshold, detections[first : first + count])
            first += count
