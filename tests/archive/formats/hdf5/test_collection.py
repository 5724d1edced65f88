import gc

from dask.utils import disable_gc

from cablescale.archive.formats.hdf5.collection import collector_paused
from tests.archive.collector import collects


def test_dask_that_is_imported_during_a_pause_does_not_make_it_last():
    with collector_paused():
        slicing = disable_gc()(lambda: None)  # as in `dask.array`, when it is imported
    try:
        slicing()
        assert collects()
    finally:
        gc.enable()


def test_dask_does_not_end_a_pause():
    slicing = disable_gc()(lambda: None)
    with collector_paused():
        slicing()
        assert not collects()
