"""The kernel as an object: one segment's filter, fed with samples."""

from typing import Any

import numpy as np

from cablescale.core.buffers import MOST_PIECES
from cablescale.core.rails import Rails
from cablescale.core.robust import nanmedian
from cablescale.filtering.design import AR_ORDER, FIRST_REFINED, FilterDesign, NoiseFloor
from cablescale.filtering.kernels import fills, state
from cablescale.filtering.kernels.block import BLOCK, TRAIL, filter_samples
from cablescale.filtering.kernels.conditioning import SLEW, STUCK_SAMPLES, Pieces
from cablescale.filtering.kernels.lanes import LANES, PAD, aligned, padded
from cablescale.filtering.kernels.whitening import CLIP

BIAS_TIME_S = 0.3  # slower parts of the innovation go to the mean tests and bypass the whitening
OPEN_END = np.array([1.0, 0.6, 0.3, 0.1])  # how firmly the outermost channels follow their measurements
RAIL_STEPS = 2.5  # a writer may clip symmetrically, or keep the last integers for fill values
_NO_TAP = np.zeros((0, LANES), np.float32)


class Samples:
    """Values (time, channel) in a few arrays side by side, so that a segment on several chunks need not be copied."""

    def __init__(self, *pieces: np.ndarray, rows: range | None = None) -> None:
        """Only the `rows` count, if they are given."""
        if rows is None and len({len(piece) for piece in pieces}) > 1:
            raise ValueError("the pieces differ in length")
        self._pieces = pieces
        self._rows = range(len(pieces[0])) if rows is None else rows
        self.count = len(self._rows)

    @property
    def channels(self) -> int:
        return sum(piece.shape[1] for piece in self._pieces)

    def split(self, row: int) -> tuple["Samples", "Samples"]:
        return Samples(*self._pieces, rows=self._rows[:row]), Samples(*self._pieces, rows=self._rows[row:])

    def copied(self) -> np.ndarray:
        return np.concatenate(self._views(), 1, dtype=np.float32)

    def for_kernel(self) -> Pieces:
        pieces = [_rows(view) for view in self._views()] if len(self._pieces) <= MOST_PIECES else [self.copied()]
        spare = [pieces[0][:, :0]] * (MOST_PIECES - len(pieces))
        return (*pieces, *spare)

    def _views(self) -> list[np.ndarray]:
        return [piece[self._rows.start : self._rows.start + self.count] for piece in self._pieces]


class FrameFilter:
    """Filters a stream from rest. Each channel's offset is taken from `opening`, the first samples, unless given."""

    def __init__(
        self,
        design: FilterDesign,
        opening: np.ndarray,
        offsets: np.ndarray | None = None,
        rails: tuple[Rails, ...] = (),
        floor: NoiseFloor | None = None,
    ) -> None:
        self.design = design
        self.samples = 0  # filtered so far; less than a block more may be waiting
        channels = len(design.scale)
        self._waiting = np.zeros((0, channels), np.float32)
        self._state = padded((state.ROWS,), channels)
        self._sheets = _sheets(design)
        self._sums = padded((design.features,), channels)
        block = min(BLOCK, design.frame_samples)
        self._block = block
        self._scratch = (
            padded((block,), channels),
            aligned((block, LANES)),
            aligned((AR_ORDER + block, LANES)),
            _trail(block, channels),
            _trail(block + len(design.band_of_level), channels),
            padded((fills.WINDOW,), channels),
            aligned(fills.SCRATCH_SHAPE),
        )
        self._coefficients: tuple[Any, ...] = (
            np.ascontiguousarray(design.stencils, np.float32),
            np.float32(design.retention),
            bool(design.is_rate),
            np.float32(min(0.25, 1 / (BIAS_TIME_S * design.rate_hz))),
            np.ascontiguousarray(design.sections, np.float32),
            design.band_of_level.astype(np.int64),
            _rail_bounds(rails),
            1 if floor is None else floor.stride,
        )
        self._state[state.INVERSE_SCALE] = np.nan
        self._state[state.SLEW_LIMIT] = SLEW
        rows = self._state[:, PAD : PAD + channels]
        rows[state.OFFSET] = rows[state.PREVIOUS] = _offsets(opening) if offsets is None else offsets
        if offsets is not None:  # or a first sample far from its offset would be taken for a new one
            rows[state.LIMITED] = np.nan_to_num((opening[0] - offsets) / design.scale, posinf=0, neginf=0)
        # A stream may begin in a gap that was filled with a constant, which is no leap and no offset.
        padded_from_start = begins_constant(opening)
        rows[state.PREVIOUS, padded_from_start] = opening[0, padded_from_start]
        rows[state.LIMITED, padded_from_start] = 0
        rows[state.ABSENCE] = design.frame_samples + 1
        rows[state.INVERSE_SCALE] = 1 / design.scale
        if floor is not None:
            rows[state.NOISE] = (floor.noise / design.scale) ** 2
            rows[state.QUANTUM] = floor.quantum / design.scale
            rows[state.FILL_RUN] = fills.LASTING_RUN * begins_filled(opening, floor)
        rows[state.FOLLOW] = _follow(design)

    def push(self, values: Samples, frames: np.ndarray, origin: int = 0) -> None:
        """Write each completed frame to `frames`, a padded (feature, frame) array that begins at frame `origin`."""
        if len(self._waiting):
            more, values = values.split(self._block - len(self._waiting))
            self._waiting = np.concatenate([self._waiting, more.copied()])
            if len(self._waiting) < self._block:
                return
            self._filter(Samples(self._waiting), frames, origin)
        whole, rest = values.split(values.count // self._block * self._block)
        self._filter(whole, frames, origin)
        self._waiting = rest.copied() if rest.count else self._waiting[:0]

    def innovations(self, values: np.ndarray) -> np.ndarray:
        """Of the whole blocks in a record, from rest."""
        return self._tap(values, whitened=False)

    def whitened(self, values: np.ndarray) -> np.ndarray:
        """The same, after the whitening in time and across channels."""
        return self._tap(values, whitened=True)

    def _tap(self, values: np.ndarray, whitened: bool) -> np.ndarray:
        frames = padded((self.design.features, len(values) // self.design.frame_samples), values.shape[1], zeroed=False)
        whole = Samples(values[: len(values) // self._block * self._block])
        kept = padded((whole.count,), whole.channels, zeroed=False)
        if whitened:
            self._filter(whole, frames, 0, whitened=kept)
        else:
            self._filter(whole, frames, 0, innovations=kept)
        return kept[:, PAD : PAD + whole.channels]

    def _filter(
        self,
        values: Samples,
        frames: np.ndarray,
        origin: int,
        innovations: np.ndarray = _NO_TAP,
        whitened: np.ndarray = _NO_TAP,
    ) -> None:
        first = self.samples // self.design.frame_samples - origin
        stop = (self.samples + values.count) // self.design.frame_samples - origin
        channels = len(self.design.scale)
        if values.channels != channels or first < 0 or stop > frames.shape[1] or frames.shape[::2] != self._sums.shape:
            raise ValueError("the samples do not fit the filter or its frames")  # the kernel checks no bounds
        filter_samples(
            values.for_kernel(),
            self._coefficients,
            self._state,
            self._sheets,
            self._sums,
            self._scratch,
            self.samples,
            frames,
            first,
            innovations,
            whitened,
        )
        self.samples += values.count


def begins_constant(opening: np.ndarray) -> np.ndarray:
    """For each channel."""
    return (opening[:STUCK_SAMPLES] == opening[0]).all(0) & np.isfinite(opening[0])


def begins_filled(opening: np.ndarray, floor: NoiseFloor) -> np.ndarray:
    """For each channel: whether most of its first window is as smooth as a fill."""
    window = opening[: fills.WINDOW * floor.stride : floor.stride]
    if len(window) < fills.WINDOW // 2:
        return np.zeros(opening.shape[1], bool)
    with np.errstate(invalid="ignore", over="ignore"):
        return nanmedian(abs(np.diff(window, 4, axis=0)), 0) < floor.noise * fills.SMOOTH_DIFFERENCE


def _sheets(design: FilterDesign) -> np.ndarray:
    """(group, row, lane): the state of the whitening and the octaves, at rest."""
    channels = len(design.scale)
    groups = -(-channels // LANES)
    whole = np.zeros((state.OCTAVES + state.LEVEL_ROWS * len(design.band_of_level), groups * LANES), np.float32)
    whole[state.CLIP_LIMIT] = CLIP
    rows = whole[:, :channels]
    rows[state.AR_GAIN] = 1 / design.ar_scale
    rows[state.AR : state.CLIP_LIMIT] = design.ar
    rows[state.SPATIAL : state.SECTIONS] = design.spatial
    for level, refining in enumerate(design.refining, FIRST_REFINED):
        rows[state.OCTAVES + state.LEVEL_ROWS * level + state.REFINING :][: len(refining)] = refining
    sheets = aligned((groups, len(whole), LANES))
    sheets[...] = whole.reshape(-1, groups, LANES).swapaxes(0, 1)
    return sheets


def _trail(rows: int, channels: int) -> np.ndarray:
    """Room for so many padded rows that start `TRAIL` values apart."""
    return padded((1,), channels + rows * TRAIL)


def _rows(values: np.ndarray) -> np.ndarray:
    """Float32 with adjacent columns; a range of channels of a wider block is not copied."""
    return values if values.dtype == np.float32 and values.strides[1] == 4 else np.array(values, np.float32, order="C")


def _offsets(opening: np.ndarray) -> np.ndarray:
    """The mean of the middle half of each channel's values: nearly as exact as the mean, and safe from spikes."""
    ordered = np.sort(np.ascontiguousarray(np.where(np.isfinite(opening), opening, np.nan).T), 1)
    rank = np.arange(len(opening))
    count = np.count_nonzero(np.isfinite(ordered), 1)[:, None]
    middle = (rank >= count // 4) & (rank < count - count // 4)
    return np.sum(ordered, 1, where=middle, dtype=float) / np.maximum(np.count_nonzero(middle, 1), 1)


def _rail_bounds(rails: tuple[Rails, ...]) -> np.ndarray:
    bounds = np.zeros((len(rails), 4), np.float32)
    for row, (low, high, step) in zip(bounds, rails, strict=True):
        slack = max(RAIL_STEPS * step, fills.FLOAT_ROUNDING * max(abs(low), abs(high)))
        row[:] = low - slack, low + slack, high - slack, high + slack
    return bounds


def _follow(design: FilterDesign) -> np.ndarray:
    follow = np.zeros(len(design.scale))
    if design.stencils.size:
        own = design.stencils[int(design.is_rate)]
        spare = max(0.0, 1 - abs(own[0]) - 2 * np.abs(own[1:]).sum())
        for is_open, end in zip(design.open_ends, (follow, follow[::-1]), strict=True):
            end[: len(OPEN_END)] += is_open * spare * OPEN_END[: len(end)]
    return follow
