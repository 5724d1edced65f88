"""The compiled pass over the samples: Kalman filter, whitening and octave energies, summed into frames.

Samples go through the stages a block at a time. Only the Kalman filter needs the whole cable at every sample; the
other stages take 16 channels through the block with their state in registers, which is several times faster than
streaming that state through the cache. A stream may be cut between any two blocks without changing the result.
"""

import numba
import numpy as np
from numba import types

from cablescale.filtering.kernels import octaves
from cablescale.filtering.kernels.conditioning import MOST_PIECES, Pieces, condition, count_channels, locate
from cablescale.filtering.kernels.fills import blank_fills
from cablescale.filtering.kernels.kalman import innovate
from cablescale.filtering.kernels.lanes import LANES, PAD, inlined, load, prefetch, splat, store
from cablescale.filtering.kernels.whitening import band_pass, whiten_across, whiten_in_time

BLOCK = 32  # samples, or a frame if that is shorter
SMOOTHING = 5.0  # time constants a frame: a plain frame mean would let strong vibration into the tests of the mean

_ROWS = types.float32[:, ::1]
_SHEETS = types.float32[:, :, ::1]
_PIECES = types.UniTuple(types.Array(types.float32, 2, "A", readonly=True), MOST_PIECES)
_DESIGN = types.Tuple((_ROWS, types.float32, types.boolean, types.float32, _ROWS, types.int64[::1], _ROWS, types.intp))
_SCRATCH = types.UniTuple(_ROWS, 6)
_SIGNATURE = (_PIECES, _DESIGN, _ROWS, _ROWS, _SCRATCH, types.intp, _SHEETS, types.intp, _ROWS, _ROWS)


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
    """Copy 16 channels of a block to `out`, if the caller gave it rows."""
    if len(out):
        for row in range(len(block)):
            store(out, first + row, c, load(block, row, column))


@inlined
def _close_frame(sums: np.ndarray, frames: np.ndarray, frame: int, frame_samples: int, c: int) -> None:
    for feature in range(len(sums)):
        store(frames[feature], frame, c, load(sums, feature, c) * (1 / frame_samples))
        store(sums, feature, c, splat(0))
        prefetch(frames[feature], frame + 1, c)


# One signature serves every memory layout. Nothing is allocated, so reference counting is off.
@numba.njit(_SIGNATURE, cache=True, nogil=True, error_model="numpy", _nrt=False)  # type: ignore[call-overload]
def filter_samples(
    pieces: Pieces,
    design: tuple[np.ndarray, float, bool, float, np.ndarray, np.ndarray, np.ndarray, int],
    state: np.ndarray,
    sums: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    sample: int,
    frames: np.ndarray,
    frame: int,
    innovations: np.ndarray,
    whitened: np.ndarray,
) -> None:
    """Advance by the whole blocks of the arrays (time, channel) side by side, from number `sample` of the stream.

    Finished frames go to `frames[:, frame:]`, and `sums` carries the unfinished one. `innovations` and `whitened` are
    filled if they have rows.
    """
    stencils, retention, is_rate, bias_rate, sections, band_of_level, rails, stride = design
    work, column, fast, details, recent, lagged = scratch
    block = len(work)
    end = state.shape[1] - PAD
    levels = len(band_of_level) - 1
    smoothing = min(1.0, SMOOTHING / (1 << levels))
    for first in range(0, len(pieces[0]) - block + 1, block):
        condition(pieces, first, work, state, sums, 1 << levels, rails)
        blank_fills(work, recent, lagged, state, sums, sample + first, stride)
        if stencils.shape[1]:
            innovate(work, state, stencils, retention, is_rate, count_channels(pieces))
        due = octaves.levels_due(sample + first, block, levels)
        # A stage that needs a channel's neighbours trails the one before it, and so finds its input in the cache.
        for c in range(PAD, end + 2 * LANES, LANES):
            if c < end:
                _prefetch_samples(pieces, first + block, block // 2, c)
                _tap(work, c, innovations, first, c)
                whiten_in_time(work, fast, state, sums, bias_rate, smoothing, c)
            if PAD <= c - LANES < end:
                whiten_across(work, column, state, c - LANES)
                _tap(column, np.intp(0), whitened, first, c - LANES)
                _prefetch_samples(pieces, first + block + block // 2, block // 2, c - LANES)
                band_pass(column, state, sections, c - LANES)
                octaves.split(column, details, state, due, levels, c - LANES)
            if c - 2 * LANES >= PAD:
                octaves.add_energies(details, block, sums, band_of_level, due, c - 2 * LANES)
                if due == levels:
                    _close_frame(sums, frames, frame, 1 << levels, c - 2 * LANES)
        if due == levels:
            frame += 1
