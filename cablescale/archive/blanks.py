"""Find where an archive holds no measurements: NaN, fill values or zeros on every channel.

Zarr leaves out a chunk that holds only its fill value, so which chunks exist depends on the chunking. A scan must not,
so its stints are cut by the values. The list of chunks serves only to skip what need not be read.
"""

from collections.abc import Iterator
from dataclasses import replace

from cablescale.archive.base import Archive, Epoch, Hole
from cablescale.archive.intervals import outside
from cablescale.archive.joining.selection import keep_samples
from cablescale.archive.reading.grid import Grid
from cablescale.archive.reading.memo import Memo
from cablescale.archive.reading.probe import Probe

LONG_BLANK_S = 3600.0  # ends a stint. Finding every such stretch takes one look at the data in this time
BLANK_END_S = 1.0  # at either end, this much is left out; less may be the zero from which strain is counted
REASON = "not written, or blank"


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
        for stint in epoch.stints:
            parts = list(outside((stint.first, stint.stop), blanks))
            kept += [range(*part) for part in parts]
            for blank in outside((stint.first, stint.stop), parts):
                start_ns, end_ns = (stint.start_ns + round((at - stint.first) * 1e9 / epoch.rate_hz) for at in blank)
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
