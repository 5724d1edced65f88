"""The kernel's last stage: split 16 channels of a block into octaves, and add up the energy of each.

Level 0 is the whitened signal, and each further level is the lower half of the one before at half its rate. Values grow
by the root of two at each level, which `add_energies` takes out.
"""

import numpy as np

from cablescale.filtering.design import ENERGY, FIRST_REFINED, UNREFINED_LEVELS
from cablescale.filtering.kernels.lanes import inlined, load, load_four, splat, store, store_four
from cablescale.filtering.kernels.state import HALF_BAND, LEVEL_ROWS, OCTAVES, REFINED_HISTORY, REFINING, WAITING

# A fifth-order Butterworth half-band filter is the sum of two first-order all-pass filters, one for the odd samples
# and one for the even; their difference is its high-pass. It costs no more than a four-tap wavelet, and leaks far less.
NEWER, OLDER = (np.tan(np.array([1, 2]) * np.pi / 10) ** 2).tolist()


@inlined
def levels_due(sample: int, block: int, levels: int) -> int:
    """How many levels are split in the block that starts at `sample`. Some get a value only every few blocks."""
    due = 0
    while due < levels and (sample + block) & ((2 << due) - 1) == 0:
        due += 1
    return due


@inlined
def split(column: np.ndarray, details: np.ndarray, sheet: np.ndarray, due: int, levels: int, c: int) -> None:
    """Put each level's top octave in `details`, at `_first_row`, and what is left at the end in row 0."""
    count = len(column)
    for level in range(min(due + 1, levels)):
        rows = OCTAVES + LEVEL_ROWS * level
        if FIRST_REFINED <= level <= levels - UNREFINED_LEVELS:
            _refine(column, count, sheet, rows)
        if level == due:
            store(sheet, rows + WAITING, 0, load(column, 0, 0))
            return
        if count == 1:
            store(column, 1, 0, load(column, 0, 0))
            store(column, 0, 0, load(sheet, rows + WAITING, 0))
        count = max(1, count // 2)
        _halve(column, count, details, _first_row(len(column), level), sheet, rows + HALF_BAND, c)
    # The second difference of the rest, one value a frame: the next octave or so, with the swell taken out.
    rows = OCTAVES + LEVEL_ROWS * levels
    value = load(column, 0, 0)
    last = load(sheet, rows, 0)
    store(details, 0, c, (value - 2 * last + load(sheet, rows + 1, 0)) * 6**-0.5)
    store(sheet, rows + 1, 0, last)
    store(sheet, rows, 0, value)


@inlined
def add_energies(
    details: np.ndarray, block: int, sums: np.ndarray, band_of_level: np.ndarray, due: int, c: int
) -> None:
    levels = len(band_of_level) - 1
    share = np.float32(1)
    for level in range(due):
        share *= np.float32(0.5)
        first = _first_row(block, level)
        _add_energy(details, first, max(1, block >> (level + 1)), share, sums, band_of_level[level], c)
    if due == levels:
        _add_energy(details, 0, 1, share, sums, band_of_level[levels], c)


@inlined
def _first_row(block: int, level: int) -> int:
    """A level with n values a block has the rows from n on. One with fewer than one has a row after the block's."""
    count = block >> (level + 1)
    return count if count else block + level


@inlined
def _refine(column: np.ndarray, count: int, sheet: np.ndarray, rows: int) -> None:
    """Whiten again at this level's rate, which resolves slow tones and slopes that the first whitening cannot."""
    gain = load(sheet, rows + REFINING, 0)
    a0, a1, a2, a3 = load_four(sheet, rows + REFINING + 1, 0)
    h0, h1, h2, h3 = load_four(sheet, rows + REFINED_HISTORY, 0)
    for row in range(count):
        value = load(column, row, 0)
        store(column, row, 0, (value - a3 * h3 - a2 * h2 - a1 * h1 - a0 * h0) * gain)
        h0, h1, h2, h3 = value, h0, h1, h2
    store_four(sheet, rows + REFINED_HISTORY, 0, (h0, h1, h2, h3))


@inlined
def _halve(
    column: np.ndarray, pairs: int, details: np.ndarray, first: int, sheet: np.ndarray, rows: int, c: int
) -> None:
    """Each sample of a pair goes through an all-pass filter, y[n] = a (x[n] - y[n-1]) + x[n-1].

    Their sum is the lower half of the band, into `column`, and their difference the upper, into `details`.
    """
    last_older, last_newer, slow, fast = load_four(sheet, rows, 0)
    for row in range(pairs):
        older = load(column, 2 * row, 0)
        newer = load(column, 2 * row + 1, 0)
        slow = older * OLDER + last_older - slow * OLDER
        fast = newer * NEWER + last_newer - fast * NEWER
        last_older = older
        last_newer = newer
        store(column, row, 0, fast + slow)
        store(details, first + row, c, fast - slow)
    store_four(sheet, rows, 0, (last_older, last_newer, slow, fast))


@inlined
def _add_energy(details: np.ndarray, first: int, count: int, share: float, sums: np.ndarray, band: int, c: int) -> None:
    """Add `share` times the sums of d[c]^2, and of (d[c-1] + d[c] + d[c+1] + 0.6 d[c-2] + 0.6 d[c+2])^2."""
    if band < 0:
        return
    single = splat(0)
    together = splat(0)
    for row in range(first, first + count):
        here = load(details, row, c)
        stack = here + load(details, row, c - 1) + load(details, row, c + 1)
        stack += (load(details, row, c - 2) + load(details, row, c + 2)) * 0.6
        single += here * here
        together += stack * stack
    stacked = band + (len(sums) - ENERGY) // 2
    store(sums, ENERGY + band, c, load(sums, ENERGY + band, c) + single * share)
    store(sums, ENERGY + stacked, c, load(sums, ENERGY + stacked, c) + together * share)
