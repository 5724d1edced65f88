"""The windows of a wavefront fit are the archive's own samples, whether or not their chunks are kept."""

import pytest
from numpy.testing import assert_array_equal

from cablescale.pipeline.planning.plan import open_cable
from cablescale.pipeline.settings import Cable, Settings
from cablescale.pipeline.stages.describing import chunks_to_keep
from cablescale.pipeline.tasks.wavefronts import FitJob, WindowReader
from cablescale.sources.wavefronts.aperture import Aperture
from cablescale.sources.wavefronts.targets import DetectedEvent, FitTarget
from tests.pipeline.recordings import RATE_HZ, recording, to_store, watch_decoding

ARRAY = recording(200, 24)
SKIPPED = 13 * RATE_HZ  # by the time range, so that the epoch starts within a chunk
TARGET = FitTarget(DetectedEvent((0.0, 60.0), 30.0, (50.0, 150.0), (4.0, 8.0), RATE_HZ), range(3, 22, 2))


def window_reader(store):
    (plan,) = open_cable(Cable.of(str(store), Settings(time_range=(SKIPPED / RATE_HZ, 200)))).epochs
    samples = range(100, 2000)
    aperture = Aperture.straight(plan.layout.distance_m[TARGET.channels], 10.0)
    reader = plan.epoch.reader(samples.start, samples.stop)
    return WindowReader(
        FitJob("", "", TARGET, aperture, reader, [(0.0, samples)], chunks_to_keep(plan, samples, TARGET))
    )


@pytest.mark.parametrize("chunk_samples", [30, 500, 4000])
def test_windows_hold_the_stored_samples(tmp_path, chunk_samples):
    read = window_reader(to_store(ARRAY, tmp_path / "a.zarr", (chunk_samples, 16)))
    held = ARRAY.values[SKIPPED + 100 : SKIPPED + 2000, 3:22:2]
    for first in (-20, 0, 100, 140, 600, 90, 1760):
        assert_array_equal(read(first / RATE_HZ, 8.0), held[max(first, 0) : first + 160])
    assert read(92.0, 8.0) is None
    assert read.readable


def test_a_chunk_is_decoded_once_and_a_damaged_one_is_noted(tmp_path, monkeypatch):
    store = to_store(ARRAY, tmp_path / "a.zarr", (500, 24))
    (store / "strain_rate/c/3/0").write_bytes(b"damaged")
    read = window_reader(store)
    decoded = watch_decoding(monkeypatch)
    for start_s in (10.0, 20.0, 30.0, 12.0, 40.0):  # samples 560 to 1,320 of the store
        read(start_s, 8.0)
    assert len(decoded) == 2
    assert read.readable
    read(60.0, 8.0)
    assert not read.readable
