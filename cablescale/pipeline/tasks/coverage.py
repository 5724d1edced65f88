"""Join the stretches that tasks did not examine across spans and seams."""

from collections.abc import Iterable
from typing import NamedTuple

_COMPACT_ROWS = 50_000


class Stretch(NamedTuple):
    """Channels `first:stop` of an epoch, from `start_ns` up to `end_ns`."""

    reason: str
    first: int
    stop: int
    start_ns: int
    end_ns: int


class Coverage:
    """Joins in time as rows arrive and along the cable at the end, so the order of arrival does not matter."""

    def __init__(self, step_ns: float) -> None:
        self._step_ns = step_ns
        self._rows: list[Stretch] = []
        self._compact_at = _COMPACT_ROWS

    def add(self, rows: Iterable[Stretch]) -> None:
        self._rows.extend(rows)
        if len(self._rows) > self._compact_at:
            self._rows = joined_in_time(self._rows, self._step_ns)
            self._compact_at = _COMPACT_ROWS + 2 * len(self._rows)

    def rows(self) -> list[Stretch]:
        return _joined_along(joined_in_time(self._rows, self._step_ns))


def joined_in_time(rows: Iterable[Stretch], step_ns: float) -> list[Stretch]:
    joined: list[Stretch] = []
    for row in sorted(rows):
        if joined and joined[-1][:3] == row[:3] and row.start_ns - joined[-1].end_ns <= step_ns / 2:
            joined[-1] = joined[-1]._replace(end_ns=max(joined[-1].end_ns, row.end_ns))
        else:
            joined.append(row)
    return joined


def _joined_along(rows: list[Stretch]) -> list[Stretch]:
    def when(row: Stretch) -> tuple[int, int, str]:
        return row.start_ns, row.end_ns, row.reason

    joined: list[Stretch] = []
    for row in sorted(rows, key=lambda row: (when(row), row.first)):
        if joined and when(joined[-1]) == when(row) and row.first <= joined[-1].stop:
            joined[-1] = joined[-1]._replace(stop=max(joined[-1].stop, row.stop))
        else:
            joined.append(row)
    return joined


def explained_by(row: Stretch, holes: Iterable[Stretch]) -> Stretch:
    """The detector sees a hole in the archive only as missing values: give its row the reader's reason."""
    for hole in holes:
        overlap = min(row.end_ns, hole.end_ns) - max(row.start_ns, hole.start_ns)
        if hole.first <= row.first and row.stop <= hole.stop and 2 * overlap >= row.end_ns - row.start_ns:
            return row._replace(reason=hole.reason)
    return row
