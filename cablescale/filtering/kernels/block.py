"""The compiled pass over the samples: Kalman filter, whitening and octave energies, summed into frames.

Samples go through the stages a block at a time. Only the Kalman filter needs the whole cable at every sample; the
other stages take 16 channels through the block with their state in registers, which is several times faster than
streaming that state through the cache. A stream may be cut between any two blocks without changing the result.
"""

import numba
import numpy as np
from numba import types

from cablescale.core.buffers import MOST_PIECES
from cablescale.filtering.kernels import octaves
from cablescale.filtering.kernels.conditioning import Pieces, condition, count_channels, locate
from cablescale.filtering.kernels.fills import blank_fills
from cablescale.filtering.kernels.kalman import innovate
from cablescale.filtering.kernels.lanes import LANES, LEAN, PAD, inlined, load, prefetch, splat, store, with_row_step
from cablescale.filtering.kernels.whitening import band_pass, whiten_across, whiten_in_time

BLOCK = 32  # samples, or a frame if that is shorter
SMOOTHING = 5.0  # time constants a frame: a plain frame mean would let strong vibration into the tests of the mean

# A stage needs only the three latest groups of channels of the stage before it. So the rows between them overlap: each
# starts this far after the last, and a group overwrites what the row below it no longer needs. That stays in the cache.
TRAIL = 3 * LANES

_ROWS = types.float32[:, ::1]
_SHEETS = types.float32[:, :, ::1]
_PIECES = types.UniTuple(types.Array(types.float32, 2, "A", readonly=True), MOST_PIECES)
_DESIGN = types.Tuple((_ROWS, types.float32, types.boolean, types.float32, _ROWS, types.int64[::1], _ROWS, types.intp))
_SCRATCH = types.UniTuple(_ROWS, 7)
_SIGNATURE = (_PIECES, _DESIGN, _ROWS, _SHEETS, _ROWS, _SCRATCH, types.intp, _SHEETS, types.intp, _ROWS, _ROWS)


@inlined
def _prefetch_samples(pieces: Pieces, first: int, count: int, c: int) -> None:
    """The next block is fetched from memory a little at a time, while this one is worked on."""
    source, column = locate(pieces, c)
    for row in range(first, first + count):
        prefetch(source, row, column)
        if column + 2 * LANES > source.shape[1]:
            prefetch(source, row, column + LANES - 1)


@inlined
def _tap(block: np.ndarray, column: int, out: np.ndarray, first: int, c: int) -> None:
    """Copy 16 channels of a block to `out`."""
    for row in range(len(block)):
        store(out, first + row, c, load(block, row, column))


@inlined
def _clear(trail: np.ndarray, rows: int, c: int) -> None:
    """The channels beyond each end are zeros."""
    for row in range(rows):
        store(trail, row, c, splat(0))


@inlined
def _close_frame(sums: np.ndarray, frames: np.ndarray, frame: int, frame_samples: int, c: int) -> None:
    for feature in range(len(sums)):
        store(frames[feature], frame, c, load(sums, feature, c) * (1 / frame_samples))
        store(sums, feature, c, splat(0))
        prefetch(frames[feature], frame + 1, c)


# One signature serves every memory layout. Nothing is allocated, so reference counting is off.
@numba.njit(_SIGNATURE, cache=True, **LEAN)
def filter_samples(
    pieces: Pieces,
    design: tuple[np.ndarray, float, bool, float, np.ndarray, np.ndarray, np.ndarray, int],
    state: np.ndarray,
    sheets: np.ndarray,
    sums: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    sample: int,
    frames: np.ndarray,
    frame: int,
    innovations: np.ndarray,
    whitened: np.ndarray,
) -> None:
    """Advance by the whole blocks of the arrays (time, channel) side by side, from number `sample` of the stream.

    Finished frames go to `frames[:, frame:]`, and `sums` carries the unfinished one. If `innovations` or `whitened`
    has rows, it is filled instead, and the stages after it are left out.
    """
    stencils, retention, is_rate, bias_rate, sections, band_of_level, rails, stride = design
    work, column, fast, errors, details, recent, lagged = scratch
    column = with_row_step(column, LANES)
    fast = with_row_step(fast, LANES)
    errors = with_row_step(errors, TRAIL)
    details = with_row_step(details, TRAIL)
    block = len(work)
    end = state.shape[1] - PAD
    levels = len(band_of_level) - 1
    smoothing = min(1.0, SMOOTHING / (1 << levels))
    for first in range(0, len(pieces[0]) - block + 1, block):
        condition(pieces, first, work, state, sums, 1 << levels, rails)
        blank_fills(work, recent, lagged, state, sums, sample + first, stride)
        if stencils.shape[1]:
            innovate(work, state, stencils, retention, is_rate, count_channels(pieces))
        if len(innovations):
            for c in range(PAD, end, LANES):
                _prefetch_samples(pieces, first + block, block, c)
                _tap(work, c, innovations, first, c)
            continue
        due = octaves.levels_due(sample + first, block, levels)
        _clear(errors, block, PAD - LANES)
        _clear(details, block + levels, PAD - LANES)
        # A stage that needs a channel's neighbours trails the one before it, and so finds its input in the cache.
        for c in range(PAD, end + 2 * LANES, LANES):
            if c < end:
                _prefetch_samples(pieces, first + block, block // 2, c)
                sheet = with_row_step(sheets[(c - PAD) // LANES], LANES)
                whiten_in_time(work, fast, errors, sheet, sums, bias_rate, smoothing, c)
            elif c == end:
                _clear(errors, block, end)
            if PAD <= c - LANES < end:
                sheet = with_row_step(sheets[(c - PAD) // LANES - 1], LANES)
                whiten_across(errors, column, sheet, c - LANES)
                _prefetch_samples(pieces, first + block + block // 2, block // 2, c - LANES)
                if len(whitened):
                    _tap(column, np.intp(0), whitened, first, c - LANES)
                    continue
                band_pass(column, sheet, sections)
                octaves.split(column, details, sheet, due, levels, c - LANES)
            elif c - LANES == end:
                _clear(details, block + levels, end)
            if c - 2 * LANES >= PAD and not len(whitened):
                octaves.add_energies(details, block, sums, band_of_level, due, c - 2 * LANES)
                if due == levels:
                    _close_frame(sums, frames, frame, 1 << levels, c - 2 * LANES)
        if due == levels:
            frame += 1
