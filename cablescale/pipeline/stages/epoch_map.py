"""Keep an epoch's activity map and its stored results in step: a result serves only with the map that it made."""

import json
from collections.abc import Iterable

from cablescale.pipeline.activity.chunks import Piece
from cablescale.pipeline.activity.tree import MapTree
from cablescale.pipeline.checkpoint.store import Checkpoints
from cablescale.pipeline.keys import digest
from cablescale.pipeline.planning.plan import EpochPlan
from cablescale.pipeline.planning.spans import SpanIndex
from cablescale.pipeline.settings import Cable
from cablescale.pipeline.tasks.jobs import MapTarget
from cablescale.pipeline.tasks.results import SpanResult


class EpochMap:
    """A result holds a checksum of its cells, and that is tested before a tile uses them.

    A map that is only being kept need not be read. When a run ends, it seals each span: it notes the span's key with
    the stamp of its files. While that is unchanged, no file was replaced or removed. One that was damaged in place
    fails its own checksum when it is read.
    """

    def __init__(
        self, cable: Cable, plan: EpochPlan, spans: SpanIndex, key: str, tree: MapTree, checkpoints: Checkpoints
    ) -> None:
        self.store = tree.open(cable.name, plan.number, key, plan.chunks)
        self.is_kept = cable.settings.activity and not tree.temporary
        self.group = tree.group(cable.name, plan.number)
        self._cable = cable.name
        self._plan = plan
        self._spans = spans
        self._key = key
        self._tree = tree
        self._checkpoints = checkpoints
        self._seals_name = f"{key}.seals"
        self._seals = _read_seals(checkpoints.get(self._seals_name)) if self.is_kept else set()
        self._unreadable: set[int] = set()  # spans

    def target(self, index: int) -> MapTarget:
        return MapTarget(self.store.chunks, self._spans.rows[index], self._spans.first_rows[index])

    def keeps_unread(self, index: int, group: range) -> bool:
        """Whether the map needs nothing of a stored result whose cells no tile is going to read."""
        if self.is_kept and self._seal(index) not in self._seals:
            return False
        self.store.leave(self._spans.rows[index], self._plan.cores(group))
        return True

    def reuse(self, index: int, group: range, result: SpanResult, needed: bool) -> bool:
        """Whether a stored result serves. `needed` says that a tile is going to read its cells."""
        rows = self._spans.rows[index]
        if needed or (self.is_kept and self._seal(index) not in self._seals):
            for segment, checksum in zip(group, result.checksums, strict=True):
                if not self.store.holds(rows, self._plan.cores(range(segment, segment + 1)), checksum):
                    return False
        self.store.leave(rows, self._plan.cores(group))
        return True

    def put(self, index: int, pieces: Iterable[Piece], result: SpanResult) -> None:
        self.store.put(pieces)
        if result.unreadable:
            self._unreadable.add(index)

    def release(self, row: int) -> None:
        """No tile needs the rows before this one. A temporary folder may be far too small for the whole map."""
        if self._tree.temporary:
            self.store.remove_before(row)

    def finish(self) -> None:
        if not self.is_kept:
            return
        plan = self._plan
        assert plan.calibration is not None
        self._tree.describe(self._cable, plan.number, self._key, plan.chunks, plan.grid, plan.calibration)
        self.store.remove_beyond_the_end()
        seals = {self._seal(index) for index in range(len(self._spans.spans)) if index not in self._unreadable}
        if seals != self._seals:
            self._checkpoints.put(self._seals_name, json.dumps(sorted(seals)).encode())

    def _seal(self, index: int) -> str:
        return digest(self._spans.key(index), self.store.stamp(self._spans.rows[index]))


def _read_seals(stored: bytes | None) -> set[str]:
    try:
        return set(json.loads(stored or b""))
    except (ValueError, TypeError):  # absent or damaged
        return set()
