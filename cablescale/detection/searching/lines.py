"""Straight lines through an image (row, bin): slant stacks, and following a line along a ridge."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from cablescale.core.tuning import TUNING
from cablescale.detection.compiling import helper, scalar

RIDGE_DB = TUNING.prominence_db / 2  # a bin peaks on a line if the ridge is higher there
CREST_ROWS = 2  # to each side of a line, within which its crest is sought
CREST_DB = TUNING.prominence_db  # under the top, down to which rows belong to a crest
# What a bin adds to the case for a line that goes through it.
PEAK_GAIN = 0.5
MISS_GAIN = -0.5
HIDDEN_GAIN = -0.1  # where it was not examined, or is another track's

_Fields = tuple[float, float, int, int]  # the first four of a `Line`


@dataclass(frozen=True)
class Line:
    """row = origin + slope * bin, over the bins `first:stop`."""

    origin: float
    slope: float
    first: int
    stop: int
    height: int  # of the image, in rows

    @cached_property
    def bins(self) -> np.ndarray:
        return np.arange(self.first, self.stop)

    @cached_property
    def rows(self) -> np.ndarray:
        return self.within(np.rint(self.origin + self.slope * self.bins).astype(int))

    def within(self, rows: np.ndarray) -> np.ndarray:
        """Rows beyond the image become its first or last."""
        return np.minimum(np.maximum(rows, 0), self.height - 1)


def slant_stacks(
    image: np.ndarray, rows: np.ndarray, places: np.ndarray, slopes: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each seed at (`rows`, `places`), the index of the slope p with the highest slant stack, and that stack:

        stack(p) = sum over |x| <= reach of image[row + round(p x), place + x]

    `image` is (row, bin), with zeros around it. `slopes` are in rows per bin.
    """
    across = np.arange(-reach, reach + 1)
    down = np.floor(slopes[:, None] * across + 0.5).astype(int)
    margin = int(abs(down).max())
    padded = np.pad(image.astype(np.float32, copy=False), ((margin, margin), (reach, reach)))
    width = padded.shape[1]
    # Counted from the corner of the rectangle around a seed. Unsigned, they need no check for a negative index.
    steps = ((down + margin) * width + across + reach).astype(np.uint32)
    best = np.zeros(len(rows), np.int64)
    stacks = np.zeros(len(rows), np.float32)
    _slant_stacks(padded.ravel(), (rows * width + places).astype(np.int64), steps, best, stacks)
    return best, stacks


@scalar
def _slant_stacks(
    image: np.ndarray, corners: np.ndarray, steps: np.ndarray, best: np.ndarray, stacks: np.ndarray
) -> None:
    for seed in range(len(corners)):
        around = image[corners[seed] :]
        for slope in range(len(steps)):
            total = np.float32(0)
            for step in range(steps.shape[1]):
                total += around[steps[slope, step]]
            if total > stacks[seed]:
                best[seed] = slope
                stacks[seed] = total


def follow(ridge: np.ndarray, blind: np.ndarray, owned: np.ndarray, line: Line, seed: int) -> Line:
    """Extend a line each way from bin `seed` while most bins peak on it, and fit it anew, until it stops growing.

    The arrays are (row, bin): the top-hat in dB, the cells that were not examined, and those of other tracks.
    """
    start = (float(line.origin), float(line.slope), line.first, line.stop)
    origin, slope, first, stop = _follow(ridge, blind, owned, start, seed, np.empty(ridge.shape[1], bool))
    return Line(origin, slope, first, stop, line.height)


def refitted(ridge: np.ndarray, line: Line) -> Line:
    """The least-squares line through the crests near this one."""
    every = np.ones(ridge.shape[1], bool)
    origin, slope = _through_crests(ridge, float(line.origin), float(line.slope), line.first, line.stop, every)
    return Line(origin, slope, line.first, line.stop, line.height)


@cache
def compile_following() -> None:
    """Most tiles hold no line. With this the first of them compiles these loops too, and no later one has to wait."""
    nowhere = np.zeros((2, 2), bool)
    line = Line(0.0, 0.0, 0, 1, 2)
    ridge = np.zeros((2, 2), np.float32)
    refitted(ridge, follow(ridge, nowhere, nowhere, line, 0))


@scalar
def _follow(
    ridge: np.ndarray, blind: np.ndarray, owned: np.ndarray, line: _Fields, seed: int, peaks: np.ndarray
) -> _Fields:
    origin, slope, first, stop = line
    while True:
        new_first = _furthest(ridge, blind, owned, origin, slope, seed, np.intp(-1), peaks)
        new_stop = _furthest(ridge, blind, owned, origin, slope, seed, np.intp(1), peaks) + 1
        if new_stop - new_first <= stop - first:
            return origin, slope, first, stop
        first = new_first
        stop = new_stop
        origin, slope = _through_crests(ridge, origin, slope, first, stop, peaks)


@helper
def _furthest(
    ridge: np.ndarray,
    blind: np.ndarray,
    owned: np.ndarray,
    origin: float,
    slope: float,
    seed: int,
    direction: int,
    peaks: np.ndarray,
) -> int:
    """The bin up to which the gains from `seed` on sum highest. `peaks` (bin) gets whether each peaks on the line."""
    furthest = seed
    best = -np.inf
    total = 0.0
    place = seed
    while 0 <= place < len(peaks):
        row = int(np.rint(origin + slope * place))
        if not 0 <= row < len(ridge):
            break
        peaks[place] = ridge[row, place] > RIDGE_DB and not owned[row, place]
        if blind[row, place] or owned[row, place]:
            total += HIDDEN_GAIN
        else:
            total += PEAK_GAIN if peaks[place] else MISS_GAIN
        if total > best:
            best = total
            furthest = place
        remaining = len(peaks) - place if direction > 0 else place
        if total + PEAK_GAIN * remaining < best:
            break
        place += direction
    return furthest


@scalar
def _through_crests(
    ridge: np.ndarray, origin: float, slope: float, first: int, stop: int, used: np.ndarray
) -> tuple[float, float]:
    """The origin and slope of the line through the crests of the `used` bins, each weighted by its height.

    A crest is the centroid of what lies within `CREST_DB` of the top. With fewer than two, the line stays.
    """
    last = len(ridge) - 1
    count = 0
    sum_w = sum_x = sum_y = sum_xx = sum_xy = 0.0
    for place in range(first, stop):
        if not used[place]:
            continue
        row = min(max(int(np.rint(origin + slope * place)), 0), last)
        top = 0.0
        for offset in range(-CREST_ROWS, CREST_ROWS + 1):
            top = max(top, ridge[min(max(row + offset, 0), last), place])
        if top == 0:
            continue
        mass = moment = 0.0
        for offset in range(-CREST_ROWS, CREST_ROWS + 1):
            height = ridge[min(max(row + offset, 0), last), place]
            weight = height - top + CREST_DB
            if height > 0 and weight > 0:
                mass += weight
                moment += weight * offset
        x = place - first
        y = row + moment / mass
        count += 1
        sum_w += top
        sum_x += top * x
        sum_y += top * y
        sum_xx += top * x * x
        sum_xy += top * x * y
    if count < 2:
        return origin, slope
    fitted = (sum_w * sum_xy - sum_x * sum_y) / (sum_w * sum_xx - sum_x * sum_x)
    return (sum_y - fitted * sum_x) / sum_w - fitted * first, fitted
