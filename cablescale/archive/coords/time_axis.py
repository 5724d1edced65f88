"""The time of each sample, from a coordinate, tie points or attributes."""

from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np

from cablescale.archive.coords.regularity import FLOAT32_SLACK, SAME_RATE, WINDOW, find_pieces
from cablescale.archive.coords.sampled import Sampled, find_sampled
from cablescale.archive.coords.stamps import NO_TIME, Clock, find_clock, numbers_and_validity
from cablescale.archive.coords.wander import without_wander
from cablescale.archive.metadata.attributes import Attributes, simple_name
from cablescale.archive.metadata.units import nanoseconds_per
from cablescale.archive.metadata.variables import (
    TIME_NAMES,
    Variable,
    coordinates_along,
    first_named,
    holds_dates,
    tie_points,
)
from cablescale.archive.options import ReadOptions
from cablescale.archive.reading.grid import as_slice, overlap, split_at_multiples
from cablescale.archive.recording import Piece
from cablescale.core.files.storage import Unreachable
from cablescale.errors import CablescaleError

MAX_TIME_CHUNK_BYTES = 64 * 2**20
CLOCK_NEVER_SET_NS = 365 * 86400 * 10**9  # a date in 1970 is a count from zero


class _RunsBackwards(Exception):
    """No option can mend this: with a rate given, the data would be scanned in reverse."""


@dataclass
class TimeAxis:
    pieces: list[Piece] = field(default_factory=list)
    dated: bool = False  # otherwise the times count from the start of the recording
    assumptions: list[str] = field(default_factory=list)


def read_times(data: Variable, axis: int, variables: list[Variable], options: ReadOptions, source: str) -> TimeAxis:
    """A coordinate is trusted before attributes, which are often rounded or stale."""
    attributes = Attributes(data.attrs, data.group_attrs)
    rate_hz = options.rate or attributes.rate_hz
    times = TimeAxis()
    try:
        _read_coordinate(data, axis, variables, rate_hz, times)
    except _RunsBackwards:
        raise CablescaleError(f"The times of {source} run backwards. Sort it by time first.") from None
    except Unreachable:
        raise  # an outage is no reason to do without the stamps
    except CablescaleError as error:
        if not options.rate:
            raise CablescaleError(
                f"Cannot use the times of {source}: {error}. If the samples are evenly spaced with no gaps, "
                "give --rate HZ and --start TIME."
            ) from None
        times.assumptions.append(f"The time coordinate is not used: {error}. The samples are taken to have no gaps.")
    count = data.shape[axis]
    if not any(piece.period_ns for piece in times.pieces):
        if rate_hz is None:
            raise CablescaleError(f"{source} has no usable time coordinate and states no rate. Give it with --rate HZ.")
        times.pieces = [_evenly(count, times.pieces[0].start_ns if times.pieces else 0, rate_hz)]
    elif options.rate:
        times.pieces = at_rate(times.pieces, count, options.rate)
    # Writers often turn seconds from the start into dates, which then begin at 1970.
    from_zero = not times.dated or abs(times.pieces[0].start_ns) < times.pieces[0].period_ns / 2
    if from_zero and (start_ns := attributes.start_ns) is not None:
        times.pieces = [piece._replace(start_ns=piece.start_ns + start_ns) for piece in times.pieces]
        times.dated = True
    return times


def at_rate(pieces: list[Piece], count: int, rate_hz: float) -> list[Piece]:
    """Stamps that agree with a given rate keep their gaps. Of those that do not, only the first counts."""
    period_ns = 1e9 / rate_hz
    if all(abs(piece.period_ns - period_ns) <= piece.slack_ns + SAME_RATE * period_ns for piece in pieces):
        return [piece._replace(period_ns=period_ns, slack_ns=0.0) for piece in pieces]
    return [Piece(0, count, pieces[0].start_ns - round(pieces[0].first * period_ns), period_ns)]


def _evenly(count: int, start_ns: int, rate_hz: float) -> Piece:
    period_ns = 1e9 / rate_hz
    return Piece(0, count, start_ns, period_ns, period_ns * FLOAT32_SLACK)


def _read_coordinate(
    data: Variable, axis: int, variables: list[Variable], rate_hz: float | None, times: TimeAxis
) -> None:
    if sampled := find_sampled(data, axis, variables):
        _read_sampled(sampled, times)
        return
    along = coordinates_along(data, axis, variables)
    dated = [variable for variable in along if holds_dates(variable)]
    names = TIME_NAMES + ((simple_name(data.dims[axis]),) if data.dims else ())
    ties = tie_points(data, axis, variables)
    variable = ties[1] if ties else first_named(dated, names) or next(iter(dated), None) or first_named(along, names)
    if variable is None:
        return
    stamps = _Stamps(variable)
    written = variable.written(0)
    written = [range(variable.shape[0])] if written is None else written
    sample = stamps.first_valid(written)
    if not len(sample):
        return
    if len(sample) > 2 and (sample[1:] < sample[:-1]).all():
        raise _RunsBackwards
    clock = find_clock(variable, sample, times.assumptions)
    if clock is None and rate_hz is None:
        return
    if clock is None:
        times.pieces = _numbered_pieces(stamps, written, rate_hz or 1)
        return
    times.dated = clock.origin_ns is not None
    times.pieces = [
        Piece(0, 1, int(clock.decode(sample[:1], np.ones(1, bool))[0]), 0.0, np.inf)
    ]  # all that --rate needs
    if ties:
        times.pieces = _tied_pieces(ties[0], stamps.decoded(clock, range(variable.shape[0])), clock, data.shape[axis])
        return
    read = partial(stamps.decoded, clock)
    times.pieces = without_wander([piece for part in written for piece in find_pieces(read, part)], read, rate_hz)
    if stamps.repaired:
        times.assumptions.append(
            f"Times were appended in a finer unit than {variable.units!r}, as xarray does, and are read in that unit."
        )


def _read_sampled(sampled: Sampled, times: TimeAxis) -> None:
    stored = sampled.starts.read(slice(None))
    if stored.dtype.kind in "Mm":
        stored = stored.astype(f"{stored.dtype.kind}8[ns]").view(np.int64)
    clock = find_clock(sampled.starts, stored, times.assumptions) or Clock(10**9, None)
    period_ns = sampled.step * (nanoseconds_per(sampled.step_units) or clock.unit_ns)
    starts_ns = clock.decode(stored, np.isfinite(stored))
    if not period_ns > 0 or (starts_ns == NO_TIME).any():
        raise CablescaleError("its sampled coordinate has no step, or a stretch with no start")
    times.dated = clock.origin_ns is not None
    stretches = zip(sampled.firsts.tolist(), sampled.lengths.tolist(), starts_ns.tolist(), strict=True)
    slack_ns = 1.0  # Xdas may have rounded the step to a nanosecond
    times.pieces = [Piece(first, count, start_ns, period_ns, slack_ns) for first, count, start_ns in stretches]


def _numbered_pieces(stamps: "_Stamps", written: list[range], rate_hz: float) -> list[Piece]:
    """Sample numbers may skip. Fit them as if they were milliseconds, then stretch to the rate."""
    clock = Clock(10**6, None)
    stretch = 1e3 / rate_hz
    pieces = [p for part in written for p in find_pieces(lambda window: stamps.decoded(clock, window), part)]
    if any(piece.count > 1 and round(piece.period_ns) != 10**6 for piece in pieces):
        raise CablescaleError("its time coordinate has no units and does not count samples")
    return [_evenly(p.count, round(p.start_ns * stretch), rate_hz)._replace(first=p.first) for p in pieces]


def _tied_pieces(indices: np.ndarray, ns: np.ndarray, clock: Clock, count: int) -> list[Piece]:
    """Tie points at neighbouring indices mark a jump."""
    if len(indices) != len(ns) or indices[0] != 0 or indices[-1] != count - 1 or (np.diff(indices) < 1).any():
        raise CablescaleError("its tie points do not span the samples in order")
    pieces: list[Piece] = []
    for (a, start_ns), (b, end_ns) in pairwise(zip(indices.tolist(), ns.tolist(), strict=True)):
        period_ns = (end_ns - start_ns) / (b - a)
        if b - a > 1 and period_ns > 0:
            piece = Piece(a, b - a + 1, start_ns, period_ns, min(clock.unit_ns, period_ns / 4) / (b - a))
            pieces.append(piece.part(range(max(a, pieces[-1].samples.stop if pieces else 0), b + 1)))
    return pieces


class _Stamps:
    """Reads windows of a coordinate, and keeps the last chunk so that it is decoded once."""

    def __init__(self, variable: Variable) -> None:
        size = variable.chunk_length * variable.dtype.itemsize
        if size > MAX_TIME_CHUNK_BYTES:
            raise CablescaleError(
                f"one chunk of {variable.name!r} takes {size / 2**20:.0f} MiB, "
                f"and the limit is {MAX_TIME_CHUNK_BYTES / 2**20:.0f} MiB"
            )
        self.variable = variable
        self.repaired = False
        self._held = range(0)
        self._values = np.empty(0)

    def first_valid(self, written: list[range]) -> np.ndarray:
        for window in (window for part in written for window in split_at_multiples(part, WINDOW)):
            numbers, valid = self._numbers(window)
            if valid.any():
                return numbers[valid][:16]
        return np.empty(0)

    def decoded(self, clock: Clock, window: range) -> np.ndarray:
        numbers, valid = self._numbers(window)
        self.repaired = self.repaired or (bool(valid.any()) and isinstance(clock.units_of(numbers[valid]), np.ndarray))
        return clock.decode(numbers, valid)

    def _numbers(self, window: range) -> tuple[np.ndarray, np.ndarray]:
        if overlap(window, self._held) != window:
            chunk = self.variable.chunk_length
            stop = min(-(-window.stop // chunk) * chunk, self.variable.shape[0])
            # Free the last chunk before the next is decoded.
            self._held = range(0)
            self._values = np.empty(0)
            self._values = self.variable.read(slice(window.start, stop))
            self._held = range(window.start, stop)
        return numbers_and_validity(self.variable, self._values[as_slice(window, self._held.start)], window.start)
