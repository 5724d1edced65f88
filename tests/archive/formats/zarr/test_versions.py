"""A rerun learns from the bucket's listing whether any chunk has changed."""

# ruff: noqa: F811
import pytest
import zarr

from tests.archive.stores import opened
from tests.s3 import s3, s3_server  # noqa: F401


@pytest.mark.slow
@pytest.mark.parametrize(("zarr_format", "dims"), [(3, ("time", "distance")), (2, ("distance", "time"))])
def test_a_change_shows_in_its_own_samples_and_no_chunk_is_asked_for(s3, s3_server, zarr_format, dims):
    url = f"{s3.url}/cable.zarr"
    is_time = [dim == "time" for dim in dims]
    array = zarr.create_array(
        url,
        shape=[240 if time else 8 for time in is_time],
        chunks=[20 if time else 4 for time in is_time],
        dtype="f4",
        zarr_format=zarr_format,
        attributes={"_ARRAY_DIMENSIONS": dims, "dx": 10, "dt": 0.01},
    )
    array[:] = 1

    def fingerprints():
        (epoch,) = opened(url).epochs
        s3_server.requests.clear()
        return [epoch.fingerprint(first, first + 80) for first in (0, 80, 160)]

    before = fingerprints()
    assert [method for method, _ in s3_server.requests] == ["GET"]
    array[tuple(100 if time else 7 for time in is_time)] = 2
    assert [now == then for now, then in zip(fingerprints(), before, strict=True)] == [True, False, True]
