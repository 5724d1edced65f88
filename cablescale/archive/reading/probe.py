"""Finds the nearest sample that holds a measurement, reading as little as it can."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cablescale.archive.reading.grid import Fault, Fetch, Grid, as_slice, overlap, split_at_multiples


@dataclass(frozen=True)
class Probe:
    """Looks for data in some channels of a grid. `written` are the samples that have chunks, if that is known."""

    grid: Grid
    channels: range
    written: list[range] | None
    failures: set[str] = field(default_factory=set)  # why what it looked at could not be read

    def nearest_data(self, samples: range, backward: bool = False) -> int | None:
        """The first of these samples that is not blank, or the last."""
        end = -1 if backward else 0
        parts = self.written_parts(samples)
        if not parts:
            return None
        if self.grid.has_huge_chunks:  # they are taken to hold data
            return parts[end][end]
        with self.grid.opened() as fetch:
            for part in reversed(parts) if backward else parts:
                for rows in _blocks(part, self.grid.chunks[0], backward):
                    found = np.flatnonzero(self._has_data(fetch, rows, end))
                    if len(found):
                        return rows[found[end]]
        return None

    def fault(self, samples: range) -> Fault | None:
        """Why the first or last of these samples cannot be read, if so."""
        ends = [range(samples.start, samples.start + 1), range(samples.stop - 1, samples.stop)]
        if self.grid.has_huge_chunks:
            return None
        with self.grid.opened() as fetch:
            found = (tile.values for rows in ends for tile in fetch(rows, self.channels))
            return next((fault for fault in found if isinstance(fault, Fault) and fault.unreadable), None)

    def written_parts(self, samples: range) -> list[range]:
        written = [samples] if self.written is None else self.written
        begin = bisect_right(written, samples.start, key=lambda part: part.stop)
        end = bisect_left(written, samples.stop, key=lambda part: part.start)
        return [overlap(part, samples) for part in written[begin:end] if overlap(part, samples)]

    def _has_data(self, fetch: Fetch, rows: range, end: int) -> np.ndarray:
        """Of each row. It stops reading once the row at `end` has."""
        found = np.zeros(len(rows), bool)
        for columns in split_at_multiples(self.channels, self.grid.chunks[1]):
            for tile in fetch(rows, columns):
                if isinstance(tile.values, Fault):  # what cannot be read is left for the scan to report
                    found[as_slice(tile.samples, rows.start)] |= tile.values.unreadable
                    self.failures.update([tile.values.reason] if tile.values.unreadable else [])
                else:
                    blank = np.isnan(tile.values) | np.isin(tile.values, (0, *self.grid.packing.missing))
                    found[as_slice(tile.samples, rows.start)] |= ~blank.all(axis=1)
            if found[end]:
                break
        return found


def _blocks(samples: range, length: int, backward: bool) -> Iterator[range]:
    starts = range(samples.start - samples.start % length, samples.stop, length)
    for start in reversed(starts) if backward else starts:
        yield overlap(samples, range(start, start + length))
