"""Sorts recordings into epochs: the data that shares one rate, set of channels and quantity."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cablescale.archive.base import Epoch, Stated, iso_time
from cablescale.archive.coords.regularity import SAME_RATE, SMALLEST_STEP
from cablescale.archive.coords.timeline import Placed, common_rate, stitch
from cablescale.archive.intervals import Interval, outside, union
from cablescale.archive.joining.overlaps import Member, separate
from cablescale.archive.metadata.units import interpret_units
from cablescale.archive.reading.grid import overlap
from cablescale.archive.reading.reader import Channels, Hole
from cablescale.archive.recording import Piece, Recording

_SAME_PLACE = 0.01  # of the spacing


@dataclass(eq=False)
class Family:
    """Pieces that belong in one epoch. `model` is the recording that stands for them."""

    model: Recording
    rate_hz: float
    members: list[Member] = field(default_factory=list)  # in time order, each sample once
    unwritten: list[Member] = field(default_factory=list)
    covered: list[Interval] = field(default_factory=list)  # by any family of this layout and rate
    doubled: list[Interval] = field(default_factory=list)  # by this one and an earlier one
    repeated: int = 0  # samples left out as copies


def group_pieces(recordings: list[Recording]) -> list[Family]:
    """In the order of their first samples."""
    layouts: list[list[Recording]] = []
    for recording in sorted(recordings, key=lambda r: (r.pieces[0].start_ns, r.name)):
        same = next((layout for layout in layouts if _same_layout(layout[0], recording)), None)
        if same is None:
            layouts.append(same := [])
        same.append(recording)
    families = [family for layout in layouts for alike in _by_rate(layout) for family in _families(layout[0], alike)]
    return sorted(families, key=lambda family: min(m.piece.start_ns for m in family.members + family.unwritten))


def _same_layout(a: Recording, b: Recording) -> bool:
    if (a.quantity, a.units, len(a.distance_m)) != (b.quantity, b.units, len(b.distance_m)):
        return False
    spacing_m = np.ptp(a.distance_m) / len(a.distance_m)
    same_gauge = abs((a.gauge_m or 0) - (b.gauge_m or 0)) <= 1e-4 * (a.gauge_m or 0)
    return same_gauge and bool(np.abs(a.distance_m - b.distance_m).max() <= _SAME_PLACE * spacing_m)


def _by_rate(recordings: list[Recording]) -> list[list[Member]]:
    """Long pieces go first, so that those too short to show a rate can join any."""
    groups: list[list[Member]] = []
    members = [Member(piece, recording) for recording in recordings for piece in recording.pieces]
    for member in sorted(members, key=lambda member: -member.piece.count):
        group = next((group for group in groups if _same_rate(group[0].piece, member.piece)), None)
        if group is None:
            groups.append(group := [])
        group.append(member)
    return groups


def _families(model: Recording, members: list[Member]) -> Iterator[Family]:
    """One, and a further one where there are other samples for the same times."""
    members = sorted(members, key=lambda member: (member.piece.start_ns, -member.piece.count))
    rate_hz = common_rate([member.piece for member in members])
    present, unwritten = _split_by_chunks(members, 1e9 / rate_hz)
    if not present:
        yield Family(model, rate_hz, unwritten=unwritten)
    covered = union(_interval(member.piece) for member in present)
    earlier: list[Interval] = []
    for sequence in separate(present):
        own = _stretches(sequence.members)
        doubled = [part for span in own for part in outside(span, list(outside(span, earlier)))]
        doubled = [(start, end) for start, end in doubled if end - start > 0.5e9 / rate_hz]
        yield Family(model, rate_hz, sequence.members, unwritten, covered, doubled, sequence.repeated)
        unwritten = []
        earlier = _bridged(union(earlier + own), 1e9 / rate_hz)


def _stretches(members: list[Member]) -> list[Interval]:
    return _bridged(union(_interval(member.piece) for member in members), members[0].piece.period_ns)


def _bridged(intervals: list[Interval], period_ns: float) -> list[Interval]:
    """Join those that only jitter keeps apart."""
    margin = round(period_ns)
    return [(start, end - margin) for start, end in union((start, end + margin) for start, end in intervals)]


def _same_rate(pace: Piece, piece: Piece) -> bool:
    unnoticed = SMALLEST_STEP / piece.count
    allowed_ns = pace.slack_ns + piece.slack_ns + max(SAME_RATE, unnoticed) * pace.period_ns
    return abs(piece.period_ns - pace.period_ns) <= allowed_ns


def build_epoch(family: Family, holes: list[Hole], assumptions: list[str], filled: bool) -> Epoch:
    """Adds the unwritten stretches to `holes`, and what had to be assumed to `assumptions`.

    If `filled`, those stretches stay in the stints instead, and read as fill values.
    """
    model = family.model
    rate_hz = family.rate_hz
    ends_m = float(model.distance_m.min()), float(model.distance_m.max())
    members = list(family.members)
    for member in family.unwritten:
        if filled and _is_free(member.piece, family.covered):  # another store may have data for that time
            members.append(member)
        else:
            holes.append(Hole(*_interval(member.piece), *ends_m, "not written", False))
    recordings = dict.fromkeys(member.recording for member in family.members + family.unwritten)
    grids = {recording: recording.grid.filled() if filled else recording.grid for recording in recordings}
    members.sort(key=lambda member: member.piece.start_ns)
    timeline = stitch(_rejoined([Placed(piece, grids[recording]) for piece, recording in members]), rate_hz)
    if family.repeated:
        assumptions.append(f"{family.repeated} samples repeat earlier ones, and are read once.")
    if family.doubled:
        assumptions.append(
            f"From {iso_time(family.doubled[0][0])} there are different samples for the same times: the clock was "
            "set back, or two fibres are mixed. The second set is read as an epoch of its own."
        )
    if timeline.jitter > SMALLEST_STEP:
        assumptions.append(f"Time stamps jitter by up to {timeline.jitter:.1f} samples. An even rate is assumed.")
    quantity = model.quantity or "strain"
    if model.quantity in (None, "counts"):
        said = "raw counts" if model.quantity else "not stated"
        assumptions.append(f"The quantity is {said}: it is treated as strain. If it is a rate, give --quantity.")
    channels, gauge_m = _channels(model, assumptions)
    largest = max(grids.values(), key=lambda grid: grid.chunk_bytes)
    dtype = np.result_type(*{grid.dtype for grid in grids.values()})
    return Epoch(
        rate_hz=rate_hz,
        gauge_m=gauge_m,
        quantity=quantity,
        units=model.units,
        to_strain=_to_strain(model, dtype, assumptions),
        stints=timeline.stints,
        channels=channels,
        extents=timeline.extents,
        chunks=largest.chunks,
        chunk_bytes=largest.chunk_bytes,
        dtype=dtype,
        stated=Stated(model.gauge_m, model.quantity),
        written={grid: recording.written for recording, grid in grids.items()},
        doubled=tuple(_doubled_hole(interval, ends_m) for interval in family.doubled),
    )


def _doubled_hole(interval: Interval, ends_m: tuple[float, float]) -> Hole:
    seconds = (interval[1] - interval[0]) / 1e9
    reason = f"clock set back, or a second fibre: {seconds:g} s have two sets of samples, each in its own epoch"
    return Hole(*interval, *ends_m, reason, False)


def _to_strain(recording: Recording, dtype: np.dtype, assumptions: list[str]) -> float | None:
    by_units, to_si = interpret_units(recording.units)
    if recording.quantity in ("strain", "strain_rate") and recording.units in ("", "1") and dtype.kind == "f":
        if not recording.units:
            assumptions.append("No units are stated: SI units are assumed. Only estimates of force depend on this.")
        return 1.0
    return to_si if by_units == recording.quantity else None


def _split_by_chunks(members: list[Member], period_ns: float) -> tuple[list[Member], list[Member]]:
    """The parts of the pieces that have chunks, and those that have none."""
    present = []
    absent = []
    for piece, recording in members:
        piece = piece._replace(period_ns=period_ns)
        written = [piece.samples] if recording.written is None else recording.written
        begin = bisect_right(written, piece.first, key=lambda part: part.stop)
        end = bisect_left(written, piece.samples.stop, key=lambda part: part.start)
        parts = [overlap(part, piece.samples) for part in written[begin:end]]
        present += [Member(piece.part(part), recording) for part in parts]
        for first, stop in outside((piece.first, piece.samples.stop), [(part.start, part.stop) for part in parts]):
            absent.append(Member(piece.part(range(first, stop)), recording))
    return present, absent


def _interval(piece: Piece) -> tuple[int, int]:
    return piece.start_ns, piece.time_ns(piece.samples.stop)


def _is_free(piece: Piece, covered: list[tuple[int, int]]) -> bool:
    start_ns, end_ns = _interval(piece)
    free_ns = sum(end - start for start, end in outside((start_ns, end_ns), covered))
    return end_ns - start_ns - free_ns < piece.period_ns


def _rejoined(placed: list[Placed]) -> list[Placed]:
    """Put the parts of a piece together again, so that their joins are not taken for evidence about jitter."""
    joined: list[Placed] = []
    for piece, grid in placed:
        last = joined[-1].piece if joined and joined[-1].grid is grid else None
        if last and last.samples.stop == piece.first and abs(last.time_ns(piece.first) - piece.start_ns) <= 1:
            joined[-1] = Placed(last._replace(count=last.count + piece.count), grid)
        else:
            joined.append(Placed(piece, grid))
    return joined


def _channels(recording: Recording, assumptions: list[str]) -> tuple[Channels, float]:
    """The channels in ascending order, and the gauge length of what is read from them."""
    direction = -1 if recording.distance_m[-1] < recording.distance_m[0] else 1
    distance_m = np.ascontiguousarray(recording.distance_m[::direction], np.float64)
    stored = range(len(distance_m))[::direction]
    spacing_m = float(np.median(np.diff(distance_m))) if len(stored) > 1 else 1.0
    if recording.gauge_m is None:
        assumptions.append(
            f"No gauge length is stated: the channel spacing, {spacing_m:g} m, is assumed. Set it with --gauge-length."
        )
    gauge_m = recording.gauge_m or spacing_m
    if recording.quantity != "velocity":
        return Channels(stored, distance_m), gauge_m
    lag = min(max(1, round(gauge_m / spacing_m)), len(stored) - 1)
    assumptions.append(f"Velocity is turned into strain rate by its difference over {lag * spacing_m:g} m.")
    return Channels(stored, distance_m, lag), max(lag, 1) * spacing_m
