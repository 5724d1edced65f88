import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cablescale import CablescaleError
from cablescale.core.layout import Layout, plan_segments
from cablescale.pipeline.planning.grouping import Workload, group_segments, schedule, without

GB = 10**9


def load(channels=10_000, chunk_channels=512, segment_bytes=10**7, chunk_bytes=10**7):
    segments = plan_segments(Layout(200, 10.0 * np.arange(channels), 10, True))
    edges = np.append(np.arange(0, channels, chunk_channels), channels)
    return Workload(segments, edges, 120_000, 180_000, chunk_bytes, 0, [segment_bytes] * len(segments))


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(16, 50_000), st.integers(1, 50_000), st.integers(1, 5000), st.integers(1, 500), st.integers(1, 90))
def test_groups_hold_every_segment_once_and_fit_in_memory(channels, chunk_channels, spans, slots, room):
    work = load(channels, chunk_channels)
    groups = group_segments(work, spans, slots, limit_bytes=(1 + room) * 10**7)
    assert [index for group in groups for index in group] == list(range(len(work.segments)))
    assert max(map(len, groups)) <= room


def test_chunks_across_the_cable_are_decoded_once_if_spans_can_occupy_the_workers():
    assert len(group_segments(load(chunk_channels=10_000), 144, 8, GB)) == 1


def test_one_span_is_shared_among_the_workers():
    assert len(group_segments(load(), 1, 8, GB)) >= 8
    assert len(group_segments(load(channels=1024), 1.07, 2, GB)) == 2
    assert len(group_segments(load(chunk_channels=10_000), 1, 2, GB)) == 2


def test_halos_cost_little_reading():
    work = load(chunk_channels=256)
    assert sum(map(work.channels_decoded, group_segments(work, 144, 8, GB))) < 1.15 * 10_000


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (load(chunk_bytes=30 * GB), r"30\.0 GB to decode.*limit is 4\.0 GB.*smaller chunks"),
        (load(segment_bytes=5 * GB), r"5\.0 GB for a segment.*--segment-length"),
    ],
)
def test_what_cannot_fit_is_refused_with_numbers(work, message):
    with pytest.raises(CablescaleError, match=message):
        group_segments(work, 1, 2, 4 * GB)


def test_finished_segments_split_a_group():
    assert list(without([range(5), range(5, 7)], {2, 5, 6})) == [range(2), range(3, 5)]


def test_only_the_spans_that_would_leave_a_core_idle_are_split():
    planned = schedule(load(channels=2560), 3.66, 2, GB)
    assert [len(planned.groups(span)) for span in range(4)] == [1, 1, 2, 2]
    assert len(schedule(load(channels=2560), 4, 2, GB).groups(3)) == 1
