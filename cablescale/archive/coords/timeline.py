"""Joins pieces from any number of files into regular stints."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cablescale.archive.base import Stint
from cablescale.archive.coords.regularity import SMALLEST_STEP
from cablescale.archive.reading.grid import Grid
from cablescale.archive.reading.reader import Extent
from cablescale.archive.recording import Piece

_ROUND_DIGITS = 5


class Placed(NamedTuple):
    piece: Piece
    grid: Grid


@dataclass
class Timeline:
    stints: list[Stint] = field(default_factory=list)
    extents: list[Extent] = field(default_factory=list)
    jitter: float = 0.0  # the furthest that a piece was moved, in samples


def common_rate(pieces: list[Piece]) -> float:
    """The rate that pieces in time order share: a round number, if one lies within what their stamps can tell."""
    best = min(pieces, key=lambda piece: (piece.slack_ns, -piece.count))
    period = best.period_ns
    slack = best.slack_ns
    # A step rounded to a nanosecond is whole samples out after a minute at 30 kHz. The files' starts know better.
    samples, elapsed_ns = _longest_chain(pieces, period, slack)
    if samples and (finer := 0.45 * period / samples) < slack and abs(elapsed_ns / samples - period) <= slack + finer:
        period = elapsed_ns / samples
        slack = finer
    for digits in range(1, _ROUND_DIGITS + 1):
        for rate in (float(f"{1e9 / period:.{digits}g}"), 1e9 / float(f"{period:.{digits}g}")):
            if abs(1e9 / rate - period) <= slack + period * 1e-14:
                return rate
    return 1e9 / period


def _longest_chain(pieces: list[Piece], period: float, slack: float) -> tuple[int, int]:
    """The samples and the time from the first to the last start of the longest sequence of pieces that meet."""
    longest = (0, 0)
    samples = 0
    head = pieces[0]
    for before, piece in pairwise(pieces):
        if abs(piece.start_ns - before.start_ns - before.count * period) < period / 2 + before.count * slack:
            samples += before.count
            longest = max(longest, (samples, piece.start_ns - head.start_ns))
        else:
            samples = 0
            head = piece
    return longest


def stitch(placed: list[Placed], rate_hz: float) -> Timeline:
    """`placed` is in time order. A stint ends at a gap, at a clock step, or where drift reaches half a sample."""
    period = 1e9 / rate_hz
    jumps = joins([item.piece for item in placed])
    usual = jitter_tolerance(jumps)
    timeline = Timeline()
    previous = 0.0
    for index, (piece, grid) in enumerate(placed):
        stint = timeline.stints[-1] if timeline.stints else None
        offset = (piece.start_ns - stint.start_ns) / period - stint.count if stint else np.inf
        tolerance = max(usual, stated_jitter(placed[max(0, index - 1)].piece, piece))
        returns = index < len(jumps) and abs(offset + jumps[index]) <= tolerance
        steady = abs(offset - previous) <= tolerance or abs(offset) <= SMALLEST_STEP or (abs(offset) < 0.5 and returns)
        if stint is None or not steady or abs(offset) >= max(0.5, tolerance):
            stint = Stint(piece.start_ns, stint.stop if stint else 0, 0)
            timeline.stints.append(stint)
            offset = 0.0
        _extend(timeline, grid, piece.first, piece.count, period)
        timeline.jitter = max(timeline.jitter, abs(offset))
        previous = offset
    return timeline


def joins(pieces: list[Piece]) -> np.ndarray:
    """How many samples late each piece starts, after the end of the one before it."""
    return np.array([(b.start_ns - a.start_ns) / a.period_ns - a.count for a, b in pairwise(pieces)])


def stated_jitter(before: Piece, after: Piece) -> float:
    """How many samples two pieces may seem apart when they meet."""
    return (before.jitter_ns + after.jitter_ns) / after.period_ns


def jitter_tolerance(jumps: np.ndarray) -> float:
    return float(np.clip(jitter_of(jumps, 1.0), SMALLEST_STEP, 0.98))


def jitter_of(jumps: np.ndarray, largest: float) -> float:
    """The largest jump that is like the jitter of the others, in samples; 0 if they have none.

    Jitter goes both ways and touches most joins. A clock step is rare, or always goes the same way.
    """
    small = jumps[np.abs(jumps) < largest]
    late = int((small > 1e-3).sum())
    early = int((small < -1e-3).sum())
    if min(late, early) < max(1, (late + early) / 5):
        return 0.0
    return min(6 * float(np.median(np.abs(small))), largest)


def _extend(timeline: Timeline, grid: Grid, offset: int, count: int, period: float) -> None:
    stint = timeline.stints[-1]
    last = timeline.extents[-1] if stint.count else None
    if last is not None and last.grid is grid and last.offset + last.count == offset:
        timeline.extents[-1] = last._replace(count=last.count + count)
    else:
        timeline.extents.append(Extent(stint.stop, count, stint.start_ns + round(stint.count * period), grid, offset))
    timeline.stints[-1] = stint._replace(count=stint.count + count)
