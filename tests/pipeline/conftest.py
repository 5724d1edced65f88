import pytest

from tests.pipeline.processes import dask_cluster
from tests.pipeline.recordings import SPAN_S, recording, to_store

# Mid-segment, on the corner of a seam and a span, at the cable's end, and in the last samples.
BURSTS = [(200, 210, 150), (SPAN_S - 5, SPAN_S + 5, 320), (900, 910, 950), (1692, 1700, 500)]
# One in each span of the small store.
SMALL_BURSTS = [(200, 210, 150), (860, 870, 250)]


@pytest.fixture(scope="session")
def bursts():
    return BURSTS


@pytest.fixture(scope="session")
def array():
    return recording(1700, bursts=BURSTS)


@pytest.fixture(scope="session")
def store(array, tmp_path_factory):
    return to_store(array, tmp_path_factory.mktemp("archive") / "north.zarr")


@pytest.fixture(scope="session")
def small_bursts():
    return SMALL_BURSTS


@pytest.fixture(scope="session")
def small_store(tmp_path_factory):
    """Two spans of 32 channels, for tests that need no seam. It has a sixth of the samples of `store`."""
    return to_store(recording(900, 32, SMALL_BURSTS), tmp_path_factory.mktemp("small") / "north.zarr")


@pytest.fixture(scope="session")
def scheduler(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("dask"), workers=2) as (address, _, _):
        yield address
