"""Each segment gets the archive's own samples for its calibration, however they are stored."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cablescale.pipeline.planning.costs import calibration_load
from cablescale.pipeline.planning.grouping import group_segments
from cablescale.pipeline.planning.plan import open_cable
from cablescale.pipeline.settings import Cable, Settings
from cablescale.pipeline.tasks.sample_windows import SampleWindow, channels_held
from tests.pipeline.recordings import SEGMENT_M, recording, to_store, watch_decoding

ARRAY = recording(30, 330)
COUNTS = (100 * ARRAY).astype(np.int16).assign_attrs(ARRAY.attrs)
SAMPLES = range(70, 560)


def planned(store, segment_length=SEGMENT_M):
    (plan,) = open_cable(Cable.of(str(store), Settings(segment_length=segment_length))).epochs
    return plan


def slide(plan, segments):
    """Copies of what each segment is given, and whether all was readable."""
    reader = plan.stored.reader(SAMPLES.start, SAMPLES.stop, segments[0].first, segments[-1].stop)
    window = SampleWindow(reader, SAMPLES, segments)
    held = channels_held(segments, plan.stored.channel_edges)
    return [window.slide_to(*each).copy() for each in zip(segments, held, strict=True)], window.readable


@pytest.mark.parametrize("array", [ARRAY, COUNTS, COUNTS[:, ::-1], ARRAY.T], ids=["float", "int", "reversed", "turned"])
@pytest.mark.parametrize(("chunk_channels", "segment_length"), [(20, 320), (32, 160), (100, 320), (330, 320)])
def test_segments_get_the_stored_samples(tmp_path, array, chunk_channels, segment_length):
    plan = planned(to_store(array, tmp_path / "a.zarr", (300, chunk_channels)), segment_length)
    stored = array.sortby("distance").transpose("time", "distance").values[SAMPLES.start : SAMPLES.stop]
    for segments in (plan.segments, plan.segments[3:6]):
        windows, readable = slide(plan, segments)
        assert readable
        for segment, values in zip(segments, windows, strict=True):
            assert_array_equal(values, stored[:, segment.first : segment.stop])


def test_a_chunk_is_decoded_once_and_a_damaged_one_is_missing_for_all(tmp_path, monkeypatch):
    store = to_store(COUNTS, tmp_path / "a.zarr", (300, 66))
    (store / "strain_rate/c/1/2").write_bytes(b"damaged")
    plan = planned(store)
    decoded = watch_decoding(monkeypatch)
    windows, readable = slide(plan, plan.segments)
    assert len(decoded) == 2 * 5
    assert not readable
    expected = COUNTS.values.astype(np.float32)
    expected[300:, 132:198] = np.nan
    for segment, values in zip(plan.segments, windows, strict=True):
        assert_array_equal(values, expected[SAMPLES.start : SAMPLES.stop, segment.first : segment.stop])


def test_a_groups_memory_grows_only_with_the_segments_that_share_a_chunk(tmp_path):
    narrow, wide = (calibration_load(planned(to_store(ARRAY, tmp_path / f"{n}.zarr", (300, n)))) for n in (32, 330))
    assert narrow.bytes(range(1, 9)) == narrow.bytes(range(1, 4))
    assert wide.bytes(range(1, 7)) > wide.bytes(range(1, 4))
    assert len(group_segments(narrow, 1, 2, narrow.bytes(range(10)))) == 2
