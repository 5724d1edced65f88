"""Find where an archive holds no measurements: NaN, fill values or zeros on every channel.

Zarr leaves out a chunk that holds only its fill value, so which chunks exist depends on the chunking. A scan must not,
so its runs are cut by the values. The list of chunks serves only to skip what need not be read.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from cablescale.archive.base import Archive, Epoch, Hole
from cablescale.archive.joining.holes import outside
from cablescale.archive.joining.selection import keep_samples
from cablescale.archive.reading.grid import Fault, Fetch, Grid, as_slice, overlap, split_at_multiples
from cablescale.archive.reading.memo import Memo

LONG_BLANK_S = 3600.0  # ends a run. Finding every such stretch takes one look at the data in this time
BLANK_END_S = 1.0  # at either end, this much is left out; less may be the zero from which strain is counted
REASON = "not written, or blank"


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


def nearest_data(epoch: Epoch, samples: range, backward: bool = False) -> int | None:
    """The first of these samples of an epoch that is not blank, or the last."""
    extents = epoch.extents_in(samples.start, samples.stop)
    for extent in reversed(extents) if backward else extents:
        found = _probe(epoch, extent.grid).nearest_data(extent.stored(samples), backward)
        if found is not None:
            return found - extent.offset + extent.first
    return None


def without_blanks(archive: Archive, memo: Memo) -> Archive:
    """Turn the blank ends of each epoch, and its long blank stretches, into holes."""
    epochs = []
    holes = list(archive.holes)
    for epoch in archive.epochs:
        blanks = list(_blanks(epoch, memo))
        ends_m = (float(epoch.distance_m[0]), float(epoch.distance_m[-1]))
        kept = []
        for run in epoch.runs:
            parts = list(outside((run.first, run.stop), blanks))
            kept += [range(*part) for part in parts]
            for blank in outside((run.first, run.stop), parts):
                start_ns, end_ns = (run.start_ns + round((at - run.first) * 1e9 / epoch.rate_hz) for at in blank)
                holes.append(Hole(start_ns, end_ns, *ends_m, REASON, False))
        epochs.append(keep_samples(epoch, kept) if blanks else epoch)
    return replace(archive, epochs=epochs, holes=sorted(holes))


def _blanks(epoch: Epoch, memo: Memo) -> Iterator[tuple[int, int]]:
    """The first and stop sample of each stretch to leave out, in order."""
    if not epoch.samples:
        return
    long_blank = max(1, round(LONG_BLANK_S * epoch.rate_hz))
    stop = 0
    for sample in [*range(0, epoch.samples - 1, long_blank), epoch.samples - 1]:
        if sample < stop or not _is_blank(epoch, sample, memo):
            continue
        before = nearest_data(epoch, range(sample), backward=True)
        after = nearest_data(epoch, range(sample, epoch.samples))
        first = 0 if before is None else before + 1
        stop = epoch.samples if after is None else after
        if before is None and after is None and _has_chunks(epoch):
            return  # the scan says what is wrong with an archive of zeros
        shortest = BLANK_END_S * epoch.rate_hz if before is None or after is None else long_blank
        if stop - first >= min(shortest, epoch.samples):
            yield first, stop


def _is_blank(epoch: Epoch, sample: int, memo: Memo) -> bool:
    (extent,) = epoch.extents_in(sample, sample + 1)
    stored = extent.stored(range(sample, sample + 1))
    probe = _probe(epoch, extent.grid)
    if not probe.written_parts(stored):
        return True
    question = ("nearest data", stored, probe.channels, extent.grid.version(stored))
    found = memo.recall(question, lambda: probe.nearest_data(stored))
    if probe.failures:  # it may be an outage
        memo.forget(question)
    return found is None


def _has_chunks(epoch: Epoch) -> bool:
    return any(_probe(epoch, extent.grid).written_parts(extent.stored(extent.samples)) for extent in epoch.extents)


def _probe(epoch: Epoch, grid: Grid) -> Probe:
    return Probe(grid, epoch.channels.needed(0, len(epoch.distance_m)), epoch.written.get(grid))
