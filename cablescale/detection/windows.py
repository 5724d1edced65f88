"""The windows of each duration in a record."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from cablescale.detection import statistics
from cablescale.detection.noise import DURATIONS, STEPS
from cablescale.detection.record import SLOW_SETTLING, Memory, Record, one_row_if_even, with_background
from cablescale.detection.statistics import Scaling
from cablescale.detection.surroundings import RECENT_ROWS

CONTEXT = 64  # frames of earlier windows, to judge the surroundings by


class Windows(NamedTuple):
    """The windows of one duration. Those before `first_row` only tell what the surroundings were like."""

    scale: int
    rows: slice  # of a map
    starts: np.ndarray
    first_row: int
    weight: np.ndarray  # of each frame
    cover: np.ndarray  # of each window
    brief_cover: np.ndarray  # one row, if all are alike

    @property
    def duration(self) -> int:
        return DURATIONS[self.scale]

    @property
    def apart(self) -> int:
        return max(4, self.duration) // STEPS[self.scale]


class Ladder:
    """The windows of every duration that end in the frames `ends`. A map has a row for each, the shortest first."""

    def __init__(self, record: Record, weight: np.ndarray, ends: range) -> None:
        self._record = record
        starts = [_starts(record, scale, ends) for scale in range(len(DURATIONS))]
        earliest = min((int(each[0]) for each in starts if len(each)), default=0)
        self._frames = range(earliest // statistics.GRAIN * statistics.GRAIN, ends.stop)
        self._weight = one_row_if_even(weight, self._frames)
        edges = [0, *accumulate(map(len, starts))]
        self.rungs = []
        for scale, begins in enumerate(starts):
            cover, duration = record.rows(len(begins)), DURATIONS[scale]
            if even := len(self._weight) == 1:
                cover[:] = self._weight
            else:
                statistics.window_cover(weight, begins, duration, cover)
            first_row, rows = int(np.searchsorted(begins + duration, ends.start, "right")), slice(*edges[scale:][:2])
            self.rungs.append(Windows(scale, rows, begins, first_row, weight, cover, cover[:1] if even else cover))
        self.height = edges[-1]
        self._signal, self._grains = record.rows(0), record.rows(ends.stop // statistics.GRAIN)
        self._trust: dict[tuple[int, Memory], np.ndarray] = {}

    def take(self, signal: np.ndarray) -> None:
        """Make ready for the `excess` of a signal (frame, column)."""
        self._signal = signal
        statistics.grain_sums(signal, self._weight, self._frames.start, self._frames.stop, self._grains)

    def excess(
        self, windows: Windows, levels: np.ndarray, memory: Memory, gain: np.ndarray, scaling: Scaling, out: np.ndarray
    ) -> None:
        """See `statistics.window_excess`."""
        statistics.window_excess(
            self._signal, self._weight, self._grains, windows.brief_cover, levels, memory.block, windows.starts,
            windows.duration, gain, scaling, out,
        )  # fmt: skip

    def trust(self, windows: Windows, memory: Memory) -> np.ndarray:
        """Less than 1 early in a piece, where the background rests on fewer frames."""
        if (key := (windows.scale, memory)) not in self._trust:
            support, inside = self._record.support(windows.starts, memory)
            usual, actual = with_background(windows.duration, memory.frames), with_background(windows.duration, support)
            self._trust[key] = np.where(inside, 1, np.sqrt(np.minimum(usual / actual, 1))).astype(np.float32)
        return self._trust[key]


def lay_windows(record: Record, weight: np.ndarray, ends: range) -> tuple[Ladder, Ladder]:
    """For the fast series, and for the slow ones, which ring for longer after a start."""
    fast, ringing = Ladder(record, weight, ends), record.age < SLOW_SETTLING
    ringing[: record.continues * SLOW_SETTLING] = False
    if not ringing[max(0, ends.start - DURATIONS[-1] - CONTEXT) :].any():
        return fast, fast
    return fast, Ladder(record, np.multiply(weight, ~ringing[:, None], out=record.rows(len(weight))), ends)


def _starts(record: Record, scale: int, ends: range) -> np.ndarray:
    duration, step = DURATIONS[scale], STEPS[scale]
    earliest = max(0, ends.start + step - duration - min(CONTEXT, (RECENT_ROWS - 1) * max(4, duration)))
    starts = np.arange(earliest // step * step, ends.stop - duration + 1, step)
    return starts[record.age[starts + duration - 1] == record.age[starts] + duration - 1]
