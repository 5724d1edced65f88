"""A stretch of frames made ready for testing: which cells count, and the background of each."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cablescale.detection import statistics
from cablescale.detection.noise import low_band
from cablescale.detection.whitening import calm_start
from cablescale.filtering.design import ENERGY, MISSING
from cablescale.filtering.lanes import PAD, pad, padded


class Memory(NamedTuple):
    """A background is the median of the `blocks` before a window, so it learns a change in half that time."""

    block: int  # frames
    blocks: int
    opening: int  # frames at the start of a piece that stand in for the time before it

    @property
    def frames(self) -> int:
        return self.block * self.blocks


SHORT, LONG = Memory(8, 7, 56), Memory(16, 11, 80)
PROP, MOST_LIFT = 0.75, 3.0  # a slow band's short background is lifted to this share of its long one, within bounds
MEDIAN_COST = 1.4  # the variance of a median of blocks, over that of their mean
GRID = LONG.block  # a gap this long starts a new piece, with a new background
DOWN = 0.2  # share of a frame's samples
SETTLING, RECOVERY = 3, 8  # frames after the filter starts, and after data return
RELEARNING = 160  # frames until the backgrounds have taken in a changed neighbour
SLOW_SETTLING = 6  # the start-up rings on for longer in the means and the lowest bands
NEIGHBOURS = 8  # channels whose statistics change when one drops out
MIN_PIECE = 7


class Record:
    """`frames` (feature, frame, column) is padded, in time to a multiple of `GRID`. `good` marks usable channels.

    `quiet` is a range of frames known to hold no event. A record that `continues` begins with history.
    """

    def __init__(
        self, frames: np.ndarray, good: np.ndarray, quiet: tuple[int, int] | None = None, continues: bool = False
    ) -> None:
        self.frames, self.good, self.quiet, self.continues = frames, good, quiet, continues
        self.bands = (len(frames) - ENERGY) // 2
        self.channels = slice(PAD, PAD + len(good))
        if not np.isfinite(frames[ENERGY].sum()):  # an overflow is reported like any other missing data
            lost = ~np.isfinite(frames).all(0)
            frames[:, lost], frames[MISSING, lost] = 0, 1
        self.missing = frames[MISSING, :, self.channels]
        self.down = (self.missing >= DOWN) & good
        self.pieces = _pieces(self.down.sum(1) == good.sum())
        measured, self.testable = _validity(self.down, good, self.pieces)
        self.measured = pad((1 - self.missing) * measured)
        self.weight = self.measured if measured is self.testable else pad((1 - self.missing) * self.testable)
        self.age = np.concatenate([np.arange(stop - first) for first, _, stop in self.pieces])
        self.wanted = range(frames.shape[1])  # narrow it before the first background is asked for
        self._openings: dict[tuple[int, Memory], tuple[int, int]] = {}
        self._backgrounds = {
            memory: self.rows(len(frames) - ENERGY, frames.shape[1] // memory.block) for memory in (SHORT, LONG)
        }
        self._known: set[tuple[Memory, int]] = set()

    def background(self, memory: Memory, energies: range) -> np.ndarray:
        """Of some of the energies. Each is worked out when first wanted, just before its frames are needed again."""
        levels = self._backgrounds[memory]
        for energy in energies:
            if (memory, energy) not in self._known:
                self.find_background(self.frames[ENERGY + energy], memory, levels[energy])
                self._known.add((memory, energy))
                if memory == SHORT and energy % self.bands >= low_band(self.bands):
                    _prop_up(levels[energy], self.background(LONG, range(energy, energy + 1))[0])
        return levels[energies.start : energies.stop]

    def find_background(self, signal: np.ndarray, memory: Memory, levels: np.ndarray) -> None:
        """Fill `levels` (block, column) with the background of the windows that start in each block."""
        levels[:] = statistics.UNKNOWN
        for first, live, stop in self.pieces:
            opening = (0, 0) if self.continues and not first else self._opening(live, stop, memory)
            frames = (first, max(first, self.wanted.start), min(stop, self.wanted.stop))
            if frames[1] < frames[2]:
                statistics.backgrounds(signal, self._brief_measured, frames, opening, *memory[:2], levels)

    @cached_property
    def _brief_measured(self) -> np.ndarray:
        return one_row_if_even(self.measured, range(self.wanted.stop))

    def rows(self, *shape: int) -> np.ndarray:
        """Padded rows to be filled in."""
        return padded(shape, len(self.good), zeroed=False)

    def beside_edge(self, reach: int) -> np.ndarray:
        """The channels within `reach` of an end of the segment or of a bad channel."""
        return np.convolve(np.pad(~self.good, reach, constant_values=True), np.ones(2 * reach + 1), "valid") > 0

    def support(self, starts: np.ndarray, memory: Memory) -> tuple[np.ndarray, np.ndarray]:
        """For windows at `starts`: the frames behind each background, and whether the window is one of them."""
        support, inside = np.full(len(starts), memory.frames), np.zeros(len(starts), bool)
        for first, live, stop in self.pieces[self.continues :]:
            begin, end = self._opening(live, stop, memory)
            support[(starts >= first) & (starts < first + memory.frames)] = max(1, self._live[begin:end].sum())
            inside |= (starts >= min(begin, live)) & (starts < end)
        return support, inside

    @cached_property
    def _live(self) -> np.ndarray:
        return self.measured.max(1) > 0

    def _opening(self, live: int, stop: int, memory: Memory) -> tuple[int, int]:
        """The frames whose level stands in for the time before a piece."""
        if (live, memory) not in self._openings:
            self._openings[live, memory] = self._find_opening(live, stop, memory)
        return self._openings[live, memory]

    def _find_opening(self, live: int, stop: int, memory: Memory) -> tuple[int, int]:
        begin = min(live + _settling(live), stop)
        if self.quiet is not None:
            first, end = max(begin, self.quiet[0]), min(stop, self.quiet[1])
            if end - first >= MIN_PIECE - SETTLING and first < begin + LONG.frames:
                return first, min(end, first + memory.opening)
        end = begin + int(self._live[begin : min(stop, begin + memory.opening)].sum())
        quick = max(1, low_band(self.bands))  # the lowest bands start late
        energies = self.frames[ENERGY : ENERGY + quick, begin:end, self.channels][..., ::4]
        return begin, begin + calm_start(np.median(energies, 2).T, MIN_PIECE - SETTLING)


def with_background(duration: int, frames: Any) -> Any:
    """The variance of a window less a background from so many frames, over that of the window alone."""
    return 1 + MEDIAN_COST * duration / frames


def one_row_if_even(weight: np.ndarray, frames: range) -> np.ndarray:
    """Weights that do not change over these frames are given as one row, which spares the loops half their reading."""
    rows = weight[frames.start : frames.stop]
    return rows[:1] if len(rows) and (rows == rows[0]).all() else weight


def _prop_up(short: np.ndarray, long: np.ndarray) -> None:
    """A slow band has so few samples that its short background is now and then far too low by chance."""
    prop = np.where(long < statistics.UNKNOWN / 2, PROP * long, 0)[:, None]
    paired = short.reshape(len(long), -1, short.shape[1])
    np.maximum(paired, np.minimum(prop, MOST_LIFT * paired), out=paired)


def _settling(live: int) -> int:
    return RECOVERY if live else SETTLING


def _recent(mask: np.ndarray, frames: int) -> np.ndarray:
    """How often `mask` held in each frame and the `frames - 1` before it."""
    total = np.cumsum(mask, 0, dtype=np.int32)
    total[frames:] -= total[:-frames].copy()
    return total


def _pieces(all_down: np.ndarray) -> list[tuple[int, int, int]]:
    """First frame on the grid, first frame with data, and end of each stretch between long gaps."""
    returns = np.flatnonzero((_recent(all_down, GRID)[:-1] == GRID) & ~all_down[1:]) + 1
    lives = sorted({int(np.argmin(all_down)), *returns.tolist()})
    firsts = [0] + [live // GRID * GRID for live in lives[1:]]
    return list(zip(firsts, lives, [*firsts[1:], len(all_down)], strict=True))


def _validity(down: np.ndarray, good: np.ndarray, pieces: list[tuple[int, int, int]]) -> tuple[np.ndarray, np.ndarray]:
    """The cells that hold a settled measurement, and those of them whose background can be trusted."""
    measured = ~down & good
    relearning = None
    for first, live, stop in pieces:
        end = stop - int(np.argmax(measured[first:stop].any(1)[::-1]))
        out = down[live:end]
        measured[first : live + _settling(live) if end - live >= MIN_PIECE else stop] = False
        if not out.any():
            continue
        before = np.vstack([out[:1], out[:-1]])
        # A stuck channel is noticed a little late, so the frame before an outage is dropped too.
        edges = _recent(out != before, RECOVERY) > 0
        edges[:-1] |= out[1:] & ~out[:-1]
        measured[live:end] &= ~_with_neighbours(edges)
        back = ~out & (np.vstack([np.zeros_like(out[:1]), _recent(out, GRID)[:-1] == GRID]))
        changed = (out & (_recent(out & ~before, RELEARNING) > 0)) | (_recent(back, RELEARNING) > 0)
        relearning = np.zeros_like(down) if relearning is None else relearning
        relearning[live:end] = _with_neighbours(changed)
    return measured, measured if relearning is None else measured & ~relearning


def _with_neighbours(mask: np.ndarray) -> np.ndarray:
    wide = mask.copy()
    for offset in range(1, NEIGHBOURS + 1):
        wide[:, offset:] |= mask[:, :-offset]
        wide[:, :-offset] |= mask[:, offset:]
    return wide
