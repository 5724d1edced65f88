"""Accounts for all the time in which no epoch has data."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from cablescale.archive.base import Epoch, Hole
from cablescale.archive.intervals import Interval, outside, union
from cablescale.archive.recording import Recording

_WHOLE_SAMPLE = 0.98  # allows for the rounding of stamps


class Failure(NamedTuple):
    """A file that should hold data and could not be opened."""

    name: str
    reason: str


def account_for_time(epochs: list[Epoch], explained: list[Hole], ends_m: tuple[float, float]) -> list[Hole]:
    """`explained` holes keep the part that no stint covers. The time that is left between stints is gaps."""
    period_ns = 1e9 / max(epoch.rate_hz for epoch in epochs)
    covered = union((stint.start_ns, epoch.end_ns(stint)) for epoch in epochs for stint in epoch.stints)
    holes = []
    for hole in _joined(explained, period_ns):
        parts = [part for part in outside((hole.start_ns, hole.end_ns), covered) if part[1] - part[0] > period_ns / 2]
        if hole.unreadable and not parts:
            parts = [(hole.start_ns, hole.end_ns)]
        holes += [hole._replace(start_ns=start, end_ns=end) for start, end in parts]
    known = union([*covered, *((hole.start_ns, hole.end_ns) for hole in holes)])
    for (_, start), (end, _) in pairwise(known):
        if end - start >= _WHOLE_SAMPLE * period_ns:
            holes.append(Hole(start, end, *ends_m, "gap in the recording", False))
    return sorted([*holes, *(step for epoch in epochs for step in (*_clock_steps(epoch), *epoch.doubled))])


def _joined(holes: list[Hole], period_ns: float) -> list[Hole]:
    joined: list[Hole] = []
    for hole in sorted(holes, key=lambda hole: (hole[2:], hole.start_ns)):
        if joined and joined[-1][2:] == hole[2:] and hole.start_ns - joined[-1].end_ns < period_ns:
            joined[-1] = joined[-1]._replace(end_ns=max(hole.end_ns, joined[-1].end_ns))
        else:
            joined.append(hole)
    return joined


def _clock_steps(epoch: Epoch) -> Iterator[Hole]:
    ends_m = float(epoch.distance_m[0]), float(epoch.distance_m[-1])
    for before, after in pairwise(epoch.stints):
        step_ns = after.start_ns - epoch.end_ns(before)
        samples = step_ns * epoch.rate_hz / 1e9
        if samples <= -_WHOLE_SAMPLE:
            reason = f"clock set back by {-step_ns / 1e9:g} s"
            yield Hole(after.start_ns, epoch.end_ns(before), *ends_m, reason, False)
        elif samples < _WHOLE_SAMPLE:
            reason = f"clock step of {samples:+.2f} samples"
            yield Hole(min(after.start_ns, after.start_ns - step_ns), after.start_ns, *ends_m, reason, False)


def recording_spans(recordings: list[Recording]) -> dict[str, Interval]:
    """The first and last time in each file."""
    spans: dict[str, Interval] = {}
    for recording in recordings:
        for piece in recording.pieces:
            start = piece.start_ns
            end = piece.time_ns(piece.samples.stop)
            earlier = spans.get(recording.name, (start, end))
            spans[recording.name] = min(start, earlier[0]), max(end, earlier[1])
    return spans


def place_failures(failures: list[Failure], files: dict[str, Interval], ends_m: tuple[float, float]) -> list[Hole]:
    """A file that cannot be opened has no times. It is put between the readable files whose names surround it."""
    names = sorted(files)
    spans = [files[name] for name in names]
    covered = union(spans)
    holes = []
    for failure in failures:
        after = bisect_right(names, failure.name)
        start = spans[after - 1][1] if after else spans[0][0]
        limit = spans[after][0] if 0 < after < len(spans) else start
        start, end = next(outside((start, max(start, limit)), covered), (start, start))
        holes.append(Hole(start, end, *ends_m, failure.reason, True))
    return holes
