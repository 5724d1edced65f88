"""Decides which samples an ingested store lacks, and in which of its arrays they go."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cablescale.archive.base import Epoch, Stint
from cablescale.archive.coords.regularity import SMALLEST_STEP
from cablescale.archive.coords.time_axis import SAME_RATE
from cablescale.archive.formats.labelled.manifest import Manifest, Part
from cablescale.archive.ingest.writing import WriteJob, chunks_for
from cablescale.archive.intervals import Interval, outside, union
from cablescale.archive.joining.selection import keep_samples
from cablescale.archive.reading.grid import Packing, overlap, split_at_multiples
from cablescale.archive.reading.reader import Channels, Reader
from cablescale.archive.recording import Piece
from cablescale.core.files.storage import Location

_TASK_BYTES = 512 * 2**20
_FEWEST_TASKS = 16


def missing_samples(epoch: Epoch, manifest: Manifest, unreadable: list[str]) -> Iterator[tuple[Part, Epoch]]:
    """Each array, old or new, with the samples to append to it. Adds to `unreadable` what still cannot be read."""
    blank = _blank_part(epoch)
    alike = parts_like(epoch, manifest)
    held = union(_span(piece) for part in alike for piece in part.pieces())
    tried = union(_span(piece) for part in alike for piece in part.pieces(with_lost=True))
    half_ns = round(0.5e9 / epoch.rate_hz)
    wanted = [
        samples
        for stint in epoch.stints
        for start, end in outside((stint.start_ns - half_ns, epoch.end_ns(stint) + half_ns), held)
        if (samples := epoch.samples_between(stint, start - half_ns, end - half_ns))
    ]
    wanted = [samples for samples in wanted if not _lost_again(epoch, samples, tried, unreadable)]
    # Samples that come late cannot go between those already written. They get an array of their own.
    for part in (part for part in alike if (part.dtype, part.attributes) == (blank.dtype, blank.attributes)):
        end_ns = _span(part.pieces(with_lost=True)[-1])[1] - half_ns if part.runs else -(2**63)
        later = [samples for samples in wanted if epoch.time_ns(samples.start) >= end_ns - 1]
        wanted = wanted[: len(wanted) - len(later)]
        if later:
            yield part, keep_samples(epoch, later)
    if wanted:
        yield blank, keep_samples(epoch, wanted)


def parts_like(epoch: Epoch, manifest: Manifest) -> list[Part]:
    blank = _blank_part(epoch)
    return [part for part in manifest.parts if _same_channels_and_rate(part, blank)]


def _span(piece: Piece) -> Interval:
    return piece.start_ns, piece.time_ns(piece.samples.stop)


def _lost_again(epoch: Epoch, samples: range, tried: list[Interval], unreadable: list[str]) -> bool:
    """Whether these samples failed last time and still do. Otherwise each ingest would add them as blanks again."""
    if next(outside((epoch.time_ns(samples.start) + 1, epoch.time_ns(samples.stop - 1) + 2), tried), None):
        return False
    reader = Reader(epoch.extents_in(samples.start, samples.stop), epoch.channels, epoch.rate_hz)
    holes = [block.holes for block in reader.blocks(samples.start, samples.stop, 0, len(epoch.distance_m))]
    unreadable += [hole.reason for found in holes for hole in found if hole.unreadable]
    return all(holes)


def _same_channels_and_rate(a: Part, b: Part) -> bool:
    if (a.variable, len(a.distance_m)) != (b.variable, len(b.distance_m)) or abs(a.rate_hz / b.rate_hz - 1) > SAME_RATE:
        return False
    return np.allclose(a.distance_m, b.distance_m, rtol=0, atol=0.01 * np.ptp(a.distance_m) / len(a.distance_m))


def _must_unpack(epoch: Epoch) -> bool:
    """Files that are each scaled in their own way cannot share one scale factor."""
    return len({extent.grid.packing for extent in epoch.extents}) > 1


def _blank_part(epoch: Epoch) -> Part:
    unpack = _must_unpack(epoch)
    dtype = np.dtype(np.float64) if unpack else epoch.dtype
    packing = Packing() if unpack or not epoch.extents else epoch.extents[0].grid.packing
    attributes: dict[str, Any] = {
        "units": epoch.units or None,
        "data_type": epoch.stated.quantity,
        "gauge_length": epoch.stated.gauge_m,
        "gauge_length_units": epoch.stated.gauge_m and "m",
        "scale_factor": packing.scale if packing.scale != 1 else None,
        "add_offset": packing.offset or None,
        "missing_value": packing.missing[0] if len(packing.missing) == 1 else list(packing.missing) or None,
    }
    return Part(
        group="",
        variable=epoch.stated.quantity or "data",
        dtype=dtype.name,
        chunks=chunks_for(len(epoch.channels.stored), dtype),
        rate_hz=epoch.rate_hz,
        distance_m=epoch.channels.stored_m.tolist(),
        attributes={name: value for name, value in attributes.items() if value is not None},
    )


def plan_jobs(store: Location, part: Part, epoch: Epoch) -> list[WriteJob]:
    """Jobs end where rows of chunks end, so that no two write the same file."""
    channels = Channels(epoch.channels.stored, epoch.channels.stored_m)
    row_bytes = part.chunks[0] * len(part.distance_m) * np.dtype(part.dtype).itemsize
    rows = max(1, min(_TASK_BYTES // row_bytes, epoch.samples // part.chunks[0] // _FEWEST_TASKS))
    array = store / part.path(part.variable)
    unpack = _must_unpack(epoch)
    jobs = []
    for samples in split_at_multiples(range(part.samples, part.samples + epoch.samples), rows * part.chunks[0]):
        source = range(samples.start - part.samples, samples.stop - part.samples)
        reader = Reader(epoch.extents_in(source.start, source.stop), channels, epoch.rate_hz)
        jobs.append(WriteJob(array, part.dtype, part.chunks, samples.start, reader, source, unpack))
    return jobs


def record_stints(part: Part, epoch: Epoch, samples: range) -> None:
    """Add to `part` the times of the epoch's `samples`, which have just been written after its last."""
    period_ns = 1e9 / part.rate_hz
    for stint in epoch.stints:
        if not (written := overlap(samples, range(stint.first, stint.stop))):
            continue
        start_ns = epoch.time_ns(written.start)
        last = Stint(*part.runs[-1]) if part.runs else None
        if last and abs(start_ns - last.start_ns - last.count * period_ns) <= SMALLEST_STEP * period_ns:
            part.runs[-1] = (last.start_ns, last.first, last.count + len(written))
        else:
            part.runs.append((start_ns, part.samples, len(written)))
