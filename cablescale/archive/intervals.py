"""Unions and differences of half-open intervals of samples or nanoseconds."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator

Interval = tuple[int, int]


def union(intervals: Iterable[Interval]) -> list[Interval]:
    merged: list[Interval] = []
    for start, end in sorted(intervals):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return merged


def outside(interval: Interval, covered: list[Interval]) -> Iterator[Interval]:
    """The parts of `interval` that a union leaves free."""
    start, end = interval
    for index in range(bisect_right(covered, start, key=lambda other: other[1]), len(covered)):
        if covered[index][0] >= end:
            break
        if covered[index][0] > start:
            yield start, covered[index][0]
        start = covered[index][1]
    if start < end:
        yield start, end
