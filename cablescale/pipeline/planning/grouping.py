"""Choose which neighbouring segments share a task. This changes what a run costs, never what it finds."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from cablescale.core.layout import Segment
from cablescale.errors import CablescaleError

_COMFORTABLE_BYTES = 400 * 10**6  # larger tasks are made only where they save much reading
_LARGE_TASK_PENALTY = 1.25  # on the run time of those
_FEW = 32  # groups, or segments in a group. A long cable's other splits are not tried
_ENDLESS = 1000  # spans for each core: so many that the last round does not matter
_TASK_COST = 3e6  # scheduling and storing one task, in samples decoded


@dataclass(frozen=True, eq=False)
class Workload:
    """One stage's cost model. Costs are counted in samples decoded."""

    segments: Sequence[Segment]
    channel_edges: np.ndarray  # of the stored chunks
    samples_read: int  # per channel, by one task
    compute_cost: float  # per channel, of one task
    chunk_bytes: int  # to decode one stored chunk
    working_bytes: int  # used by one segment at a time
    segment_bytes: Sequence[int]
    most_held: int | None = None  # of a group's segments at once, if they take turns
    comfortable_bytes: float = _COMFORTABLE_BYTES
    slack: float = 0.03  # of the best run time, given up for smaller tasks: less memory, and less to redo

    def channels_decoded(self, group: range) -> int:
        first = self.segments[group[0]].first
        stop = self.segments[group[-1]].stop
        edges = self.channel_edges
        return int(edges[np.searchsorted(edges, stop)] - edges[np.searchsorted(edges, first, side="right") - 1])

    def cost(self, group: range) -> float:
        filtered = sum(self.segments[index].width for index in group)
        return _TASK_COST + self.samples_read * self.channels_decoded(group) + self.compute_cost * filtered

    def bytes(self, group: range) -> int:
        largest_first = sorted(self.segment_bytes[group.start : group.stop], reverse=True)
        return self.chunk_bytes + self.working_bytes + sum(largest_first[: self.most_held])


def group_segments(load: Workload, repeats: float, slots: int, limit_bytes: int) -> list[range]:
    """The even split that finishes soonest when each group is run `repeats` times (once per span) on `slots` cores.

    A halo reaches into the next chunk, and a chunk may span the cable, so small groups decode the same chunks again;
    large ones leave cores idle and need more memory.
    """
    refuse_if_too_large(load, limit_bytes)
    choices = []
    for groups in _even_splits(len(load.segments)):
        if (size := max(map(load.bytes, groups))) <= limit_bytes:
            costs = [load.cost(group) for group in groups]
            # A last, short span can fill cores that the whole ones leave idle.
            rounds = max(math.ceil(len(groups) * max(int(repeats), 1) / slots), len(groups) * repeats / slots)
            time = max(costs) + (rounds - 1) * sum(costs) / len(costs)
            if size > load.chunk_bytes + load.comfortable_bytes:
                time *= _LARGE_TASK_PENALTY
            choices.append((time, groups))
    best = min(time for time, _ in choices)
    return max((groups for time, groups in choices if time <= (1 + load.slack) * best), key=len)


class Schedule(NamedTuple):
    """The groups of the first `spans` spans, and those of the rest."""

    spans: int
    bulk: list[range]
    tail: list[range]

    def groups(self, span: int) -> list[range]:
        return self.bulk if span < self.spans else self.tail


def schedule(load: Workload, spans: float, slots: int, limit_bytes: int) -> Schedule:
    """The cheapest groups for as long as they keep every core busy, then whichever finish the rest soonest."""
    bulk = group_segments(load, _ENDLESS * slots, slots, limit_bytes)
    full_rounds = int(spans * len(bulk) / slots)
    bulk_spans = full_rounds * slots // len(bulk)
    tail = group_segments(load, spans - bulk_spans, slots, limit_bytes) if spans > bulk_spans else bulk
    return Schedule(bulk_spans, bulk, tail)


def _even_splits(count: int) -> Iterator[list[range]]:
    """Those with few groups, and those with small ones."""
    few = range(1, min(count, _FEW) + 1)
    small = [math.ceil(count / size) for size in range(1, _FEW + 1)]
    for parts in sorted({*few, *small}):
        edges = [round(part * count / parts) for part in range(parts + 1)]
        yield [range(first, stop) for first, stop in pairwise(edges)]


def refuse_if_too_large(load: Workload, limit_bytes: int) -> None:
    segment = load.working_bytes + max(load.segment_bytes)
    if load.chunk_bytes + segment <= limit_bytes:
        return
    remedy = (
        "Store the archive in smaller chunks or files"
        if load.chunk_bytes > segment
        else "Use a shorter --segment-length"
    )
    total = readable_size(load.chunk_bytes + segment)
    chunk = readable_size(load.chunk_bytes)
    state = readable_size(segment)
    limit = readable_size(limit_bytes)
    raise CablescaleError(
        f"The smallest task needs {total} of memory ({chunk} to decode a stored chunk and {state} for a segment of "
        f"{max(part.width for part in load.segments):,} channels), and the limit is {limit} a task. {remedy}, or raise "
        "--memory if each worker has that much."
    )


def readable_size(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count / 1e3:.0f} kB"


def without(groups: Sequence[range], done: set[int]) -> Iterator[range]:
    """What is left of the groups when some segments are done already, perhaps by a run that grouped them otherwise."""
    for group in groups:
        for is_done, members in groupby(group, key=done.__contains__):
            if not is_done:
                indices = list(members)
                yield range(indices[0], indices[-1] + 1)
