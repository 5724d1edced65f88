"""Describes time stamps as straight pieces, without ever holding a long coordinate whole."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from cablescale.archive.coords.stamps import NO_TIME
from cablescale.archive.reading.grid import split_at_multiples
from cablescale.archive.recording import Piece
from cablescale.core.masks import stretches
from cablescale.errors import CablescaleError

WINDOW = 2**16  # stamps fitted at once; fixed, so that the answer does not depend on how they are chunked
READ_ALL_BELOW = 2**23
SMALLEST_STEP = 0.1  # samples; a smaller jump is always jitter
SAME_RATE = 1e-4  # relative
FLOAT32_SLACK = 1e-7  # relative: a rate that is stated may have been a float32
_PROBES = 64
_LOOK_AHEAD = 128
_MAX_PIECES_IN_WINDOW = 4096
_SHORTEST_STINT = 8
_UNEVEN = "the time stamps are not evenly spaced, or are too coarse to tell samples apart"

ReadStamps = Callable[[range], np.ndarray]


def find_pieces(read: ReadStamps, samples: range) -> list[Piece]:
    """Read every stamp of a short coordinate. Probe a long one, and bisect wherever two probes disagree."""
    windows = list(split_at_multiples(samples, WINDOW))

    def fit(index: int) -> list[Piece]:
        return fit_pieces(read(windows[index]), windows[index].start)

    def between(a: int, left: list[Piece], b: int, right: list[Piece]) -> list[Piece]:
        if b - a < 2:
            return []
        if left and right and (bridge := _bridge(left[-1], right[0], range(windows[a].stop, windows[b].start))):
            return [bridge]
        middle = (a + b) // 2
        centre = fit(middle)
        return between(a, left, middle, centre) + centre + between(middle, centre, b, right)

    stride = 1 if len(samples) <= READ_ALL_BELOW else len(windows) // _PROBES
    left = fit(0)
    pieces = list(left)
    for a, b in pairwise([*range(0, len(windows) - 1, stride), len(windows) - 1]):
        right = fit(b)
        pieces += between(a, left, b, right) + right
        left = right
    scraps = [piece.count for piece in pieces if piece.count < _SHORTEST_STINT]
    if len(scraps) > _SHORTEST_STINT and sum(scraps) > sum(piece.count for piece in pieces) / 2:
        raise CablescaleError(_UNEVEN)
    return pieces


def _bridge(left: Piece, right: Piece, skipped: range) -> Piece | None:
    """The piece that fills unread samples, if the one before them, carried on, lands on the one after."""
    miss_ns = right.start_ns - left.time_ns(right.first)
    if left.count < _LOOK_AHEAD or abs(miss_ns) > SMALLEST_STEP * left.period_ns:
        return None
    if (left.samples.stop, right.first) != (skipped.start, skipped.stop):
        return None
    span = right.first - left.first
    slack_ns = (left.slack_ns * left.count + 1) * 2 / span
    return left._replace(period_ns=left.period_ns + miss_ns / span, slack_ns=slack_ns).part(skipped)


def fit_pieces(stamps: np.ndarray, first: int = 0) -> list[Piece]:
    """Cut stamps (ns, or NO_TIME) wherever they jump by more than they jitter, or change their rate."""
    pieces: list[Piece] = []
    for start, stop in stretches(stamps != NO_TIME).tolist():
        while start < stop:
            count = _steady_length(stamps[start:stop])
            pieces += _straighten(stamps[start : start + count], first + start)
            start += count
            if len(pieces) > _MAX_PIECES_IN_WINDOW:
                raise CablescaleError(_UNEVEN)
    return pieces


def _steady_length(stamps: np.ndarray) -> int:
    """How many stamps come before the first step that is unlike the steps at the start."""
    steps = np.diff(stamps[: _LOOK_AHEAD + 1])
    period = float(np.median(steps)) if len(steps) else 0
    if period <= 0:
        return 1
    jitter = float(np.quantile(np.abs(steps - period), 0.75))
    if jitter:  # The median of jittered or rounded steps is a poor period.
        period = float(np.mean(steps[np.abs(steps - period) < period * 1.2] if jitter < period else steps))
    tolerance = min(max(4 * jitter, SMALLEST_STEP * period), period)
    checked = 0
    while checked < len(stamps) - 1:
        stop = 8 * checked + _LOOK_AHEAD
        unlike = np.abs(np.diff(stamps[checked : stop + 1]) - period) >= tolerance
        if unlike.any():
            return checked + int(unlike.argmax()) + 1
        checked = stop
    return len(stamps)


def _straighten(stamps: np.ndarray, first: int) -> Iterator[Piece]:
    """Fit a line. Where the stamps stray from it, cut at the largest shift in their level and fit each side."""
    count = len(stamps)
    if count < 3:
        yield from (Piece(first + i, 1, int(stamp), 0.0, np.inf) for i, stamp in enumerate(stamps))
        return
    index = np.arange(count, dtype=np.float64)
    chord = float(stamps[-1] - stamps[0]) / (count - 1)
    residual = (stamps - stamps[0]) - chord * index
    index -= (count - 1) / 2
    tilt = float((index * residual).sum() / (count * (count**2 - 1) / 12))
    intercept = float(residual.mean()) - tilt * (count - 1) / 2
    residual -= residual.mean() + tilt * index
    period = chord + tilt
    worst = float(np.abs(residual).max())
    if worst > (0.5 + 2 / np.sqrt(count)) * period:
        cut = _largest_shift(residual)
        yield from _straighten(stamps[:cut], first)
        yield from _straighten(stamps[cut:], first + cut)
        return
    start_ns = int(stamps[0]) + (round(intercept) if abs(intercept) > period / 50 else 0)
    yield Piece(first, count, start_ns, period, max(1, _end_uncertainty(residual)) / (count - 1))


def _end_uncertainty(residual: np.ndarray) -> float:
    """How far the true line may be from the fitted one at its end. Only independent errors average out."""
    bound = 4 * float(np.abs(residual).max())
    spread = float(residual.std())
    independent = float(np.diff(residual).std()) > spread
    return min(bound, 20 * spread / np.sqrt(len(residual))) if independent else bound


def _largest_shift(residual: np.ndarray) -> int:
    """Where a step would take most from the residuals of a straight line, by least squares."""
    count = len(residual)
    before = np.arange(1, count)
    share = before * (count - before) / count
    unexplained_by_line = np.maximum(share * (1 - 3 * share * count / (count**2 - 1)), 1e-9)
    return int(np.argmax(np.cumsum(residual)[:-1] ** 2 / unexplained_by_line)) + 1
