"""Times of data that is stamped once for each block, frame or packet of samples."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from cablescale.archive.coords.regularity import FLOAT32_SLACK, SMALLEST_STEP
from cablescale.archive.coords.timeline import jitter_of
from cablescale.archive.recording import Piece

_LARGEST_JITTER = 0.25  # of a block. A dropped block must stand clear of it


def block_pieces(firsts: np.ndarray, stamps_ns: np.ndarray, stop: int, period_ns: float) -> list[Piece]:
    """Join blocks that meet, as far as their stamps can tell.

    Such stamps often come from the computer's clock, and jitter by many samples while no sample is lost.

    Parameters
    ----------
    firsts : (n_blocks,) the index of each block's first sample, ascending.
    stamps_ns : (n_blocks,) integers, the time of that sample.
    stop : the index after the last block.
    """
    edges = np.append(firsts, stop)
    late = (stamps_ns - stamps_ns[0]) / period_ns - (firsts - firsts[0])  # in samples
    jumps = np.diff(late)
    jitter = jitter_of(jumps, _LARGEST_JITTER * float(np.median(np.diff(edges))))
    cuts = np.flatnonzero(np.abs(jumps) > max(jitter, SMALLEST_STEP)) + 1
    pieces = []
    for a, b in pairwise([0, *cuts.tolist(), len(firsts)]):
        for blocks in _without_drift(late, range(a, b), max(jitter, 0.5)):
            head = blocks.start
            error = float(np.median(late[head : blocks.stop]) - late[head]) if jitter > SMALLEST_STEP else 0.0
            start_ns = int(stamps_ns[head]) + round(error * period_ns)
            count = int(edges[blocks.stop] - edges[head])
            slack_ns = FLOAT32_SLACK * period_ns
            pieces.append(Piece(int(edges[head]), count, start_ns, period_ns, slack_ns, jitter * period_ns / 2))
    return pieces


def _without_drift(late: np.ndarray, blocks: range, allowed: float) -> Iterator[range]:
    """Halve the blocks until the stated rate carries each part from end to end."""
    if np.ptp(late[blocks.start : blocks.stop]) <= allowed:
        yield blocks
    else:
        yield from _without_drift(late, blocks[: len(blocks) // 2], allowed)
        yield from _without_drift(late, blocks[len(blocks) // 2 :], allowed)
