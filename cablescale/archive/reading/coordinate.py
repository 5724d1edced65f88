"""Reads a stored coordinate of which parts may be damaged or lost."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cablescale.archive.reading.grid import Fault, Tile, as_slice, overlap, split_around
from cablescale.core.files.storage import Unreachable, cause
from cablescale.errors import CablescaleError

ONE_COLUMN = range(1)  # the channels of a coordinate, where it is seen as a table


def read_coordinate(
    name: str,
    array: Any,
    dtype: np.dtype,
    chunk_length: int,
    lost: Sequence[Tile],
    where: slice,
    length: int | None = None,
) -> np.ndarray:
    """In a window, what cannot be read is 0, like a stamp that was never written. The whole must be readable.

    Parameters
    ----------
    dtype : the stored type, or that of the other sign.
    lost : the parts that must not be asked of `array`, which would make up values for them.
    length : of the coordinate, if that is not the length of `array`.
    """
    wanted = range(array.shape[0] if length is None else length)[where]
    values = np.zeros(len(wanted), dtype)
    faults = []
    has_values = False
    for part, stored in _parts(array, chunk_length, lost, overlap(wanted, range(array.shape[0]))):
        if isinstance(stored, Fault):
            faults.append(stored)
        else:
            values[as_slice(part, wanted.start)] = stored  # a change of sign wraps, which keeps the bits
            has_values = True
    if faults and (where == slice(None) or (not has_values and _is_all_lost(array, lost, wanted))):
        raise CablescaleError(f"Cannot read the coordinate {name}: {faults[0].reason}")
    return values


def _is_all_lost(array: Any, lost: Sequence[Tile], failed: range) -> bool:
    """Judged by its beginning and its end."""
    last = range(array.shape[0])[-1:]
    return failed.start == 0 and all(isinstance(stored, Fault) for _, stored in _parts(array, 1, lost, last))


def _parts(
    array: Any, chunk_length: int, lost: Sequence[Tile], wanted: range
) -> Iterator[tuple[range, np.ndarray | Fault]]:
    for part, _, fault in split_around(lost, wanted, ONE_COLUMN):
        if fault:
            yield part, fault
        else:
            yield from _halving(array, chunk_length, part)


def _halving(array: Any, chunk_length: int, part: range) -> Iterator[tuple[range, np.ndarray | Fault]]:
    """Narrows a failure down to its chunks."""
    try:
        stored = array[as_slice(part)]
    except (Unreachable, PermissionError, MemoryError):
        raise
    except Exception as error:  # Each codec has its own way to fail.
        stored = Fault(cause(error), unreadable=True)
    first = part.start // chunk_length
    last = (part.stop - 1) // chunk_length
    if not isinstance(stored, Fault) or first == last:
        yield part, stored
        return
    middle = (first + last + 1) // 2 * chunk_length
    yield from _halving(array, chunk_length, range(part.start, middle))
    yield from _halving(array, chunk_length, range(middle, part.stop))
