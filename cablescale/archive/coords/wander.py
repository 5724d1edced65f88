"""Stamps that follow a computer's clock run a little fast, then a little slow, while the samples keep their rate."""

from collections.abc import Iterator

import numpy as np

from cablescale.archive.coords.regularity import FLOAT32_SLACK, SAME_RATE, SMALLEST_STEP, ReadStamps
from cablescale.archive.recording import Piece

LARGEST_WANDER_NS = 5e6  # a few times the latency of a computer, and far less than the catalog resolves


def without_wander(pieces: list[Piece], read: ReadStamps, stated_hz: float | None) -> list[Piece]:
    """Give one rate to pieces between which the stamps do not jump, if that moves no sample far."""
    stated_ns = [1e9 / stated_hz] if stated_hz else []
    if _agree([piece.period_ns for piece in pieces if piece.period_ns] + stated_ns):
        return pieces
    steadied = []
    for group in _unbroken(pieces, read):
        periods_ns = [piece.period_ns for piece in group]
        if not all(periods_ns) or _agree(periods_ns + stated_ns):
            steadied += group
        else:
            steadied += _straightened(group, stated_ns)
    return steadied


def _agree(periods_ns: list[float]) -> bool:
    return not periods_ns or max(periods_ns) <= min(periods_ns) * (1 + SAME_RATE)


def _unbroken(pieces: list[Piece], read: ReadStamps) -> Iterator[list[Piece]]:
    group = pieces[:1]
    for piece in pieces[1:]:
        if not _runs_on(group[-1], piece, read):
            yield group
            group = []
        group.append(piece)
    yield group


def _runs_on(before: Piece, after: Piece, read: ReadStamps) -> bool:
    """Each fitted line may miss its stamps by half a sample, so the two stamps at the join decide."""
    period_ns = before.period_ns
    if before.samples.stop != after.first or abs(after.start_ns - before.time_ns(after.first)) >= 2 * period_ns:
        return False
    last_ns, next_ns = read(range(after.first - 1, after.first + 1)).tolist()
    return abs(next_ns - last_ns - period_ns) < SMALLEST_STEP * period_ns


def _straightened(group: list[Piece], stated_ns: list[float]) -> list[Piece]:
    """At the stated period if there is one, and else at the mean."""
    head = group[0]
    ends = [(piece, sample) for piece in group for sample in (piece.first, piece.samples.stop)]
    index = np.array([sample - head.first for _, sample in ends])
    elapsed_ns = np.array([piece.time_ns(sample) - head.start_ns for piece, sample in ends])
    count = int(index[-1])
    mean_ns = [float(elapsed_ns[-1] / count)] if len(group) > 1 else []
    for period_ns in stated_ns + mean_ns:
        late_ns = elapsed_ns - index * period_ns
        wander_ns = float(np.ptp(late_ns))
        if wander_ns <= LARGEST_WANDER_NS:
            slack_ns = FLOAT32_SLACK * period_ns if period_ns in stated_ns else 2 * wander_ns / count
            return [Piece(head.first, count, head.start_ns + round(late_ns.mean()), period_ns, slack_ns, wander_ns)]
    return group
