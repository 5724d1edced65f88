"""What every format in the registry must do. A new format adds its writer to `CASES`."""

import io
import os
import pickle
import subprocess
import sys
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr

from cablescale.archive.formats.registry import FORMATS, read_contents
from cablescale.archive.ingest.copying import ingest
from cablescale.archive.opening import list_sources
from cablescale.archive.options import ReadOptions
from tests.archive import stores, writers
from tests.archive.stores import assert_holds, noise, opened

pytestmark = pytest.mark.filterwarnings("ignore:CREATING")  # ObsPy, of the SEG-Y headers that it fills in

BARE = {"rate": 100, "spacing": 4, "gauge_length": 8}
TRACES = {"spacing": 4, "gauge_length": 8}


class Case(NamedTuple):
    write: object
    suffix: str
    options: dict = {}  # noqa: RUF012
    remote: bool = True  # whether it can be read through fsspec

    def written(self, truth, folder):
        folder.mkdir(exist_ok=True)
        path = folder / (writers.stamp(truth, "cable_%Y%m%dT%H%M%S") + self.suffix)
        self.write(truth, path)
        return path


CASES = [
    Case(stores.xarray_v2, ".zarr"),
    Case(stores.sharded, ".zarr"),
    Case(writers.zipped_zarr, ".zip"),
    Case(stores.netcdf3, ".nc", remote=False),
    Case(stores.netcdf4, ".nc"),
    Case(stores.prodml, ".h5", remote=False),
    Case(writers.npy, ".npy", BARE),
    Case(writers.npy_by_channel, ".npy", BARE),
    Case(writers.npy_fortran, ".npy", BARE),
    Case(writers.npz, ".npz"),
    Case(writers.npz_compressed, ".npz"),
    Case(writers.matlab_5, ".mat"),
    Case(writers.matlab_struct, ".mat"),
    Case(writers.matlab_7_3, ".mat"),
    Case(writers.hdf5_with_attributes, ".h5"),
    Case(writers.hdf5_with_coordinates, ".hdf5"),
    Case(writers.hdf5_in_groups, ".h5"),
    Case(writers.miniseed, ".mseed", TRACES),
    Case(writers.miniseed_by_location, "", TRACES),
    Case(writers.miniseed_interleaved, ".mseed", TRACES),
    Case(writers.miniseed_per_channel, "", TRACES),
    Case(writers.sac, "", TRACES),
    Case(writers.segy, ".sgy", TRACES, remote=False),
    Case(writers.segy_ibm, ".segy", TRACES, remote=False),
    Case(writers.segy_of_records, ".sgy", TRACES, remote=False),
]
TRUTH = noise(600, 12)


def over(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.write.__name__)


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    return {case.write: case.written(TRUTH, tmp_path_factory.mktemp("source")) for case in CASES}


def test_every_format_has_a_case(paths):
    sources = [(list_sources([paths[case.write]])[0], ReadOptions(**case.options)) for case in CASES]
    assert {read_contents(*source)[0] for source in sources} == set(FORMATS)


@over(CASES)
def test_samples_times_and_distances_are_those_written_whole_or_in_pieces(case, paths):
    archive = opened(paths[case.write], **case.options)
    assert_holds(archive, TRUTH)
    for first, stop, left, right in [(0, 1, 0, 1), (130, 470, 5, 9), (599, 600, 11, 12)]:
        piece = archive.epochs[0].read(first, stop, left, right)
        np.testing.assert_array_equal(piece, TRUTH.values[first:stop, left:right])


@over([case for case in CASES if case.remote])
def test_it_reads_the_same_through_fsspec(case, paths):
    import fsspec

    files = fsspec.filesystem("memory")
    path = paths[case.write]
    files.put(str(path), f"/formats/{path.name}", recursive=True)
    try:
        assert_holds(opened(f"memory://formats/{path.name}", **case.options), TRUTH)
    finally:
        files.rm("/formats", recursive=True)


def test_a_fresh_process_reads_what_is_pickled_to_it(paths):
    readers = [opened(paths[case.write], **case.options).epochs[0].reader(130, 470, 5, 9) for case in CASES]
    script = (
        "import pickle, sys, numpy as np\n"
        "readers = pickle.load(sys.stdin.buffer)\n"
        "blocks = [[block.values.copy() for block in reader.blocks(130, 470, 5, 9)] for reader in readers]\n"
        "np.save(sys.stdout.buffer, [np.concatenate(own) for own in blocks])"
    )
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(readers), capture_output=True, check=True)
    np.testing.assert_array_equal(np.load(io.BytesIO(done.stdout)), [TRUTH.values[130:470, 5:9]] * len(CASES))


@over(CASES)
def test_the_fingerprint_follows_the_data_and_not_what_is_added_later(case, tmp_path):
    def fingerprint():
        return opened(tmp_path / "source", **case.options).epochs[0].fingerprint(0, 200)

    first = case.written(TRUTH.part(0, 200), tmp_path / "source")
    before = fingerprint()
    case.written(TRUTH.part(200, 400), tmp_path / "source")
    assert fingerprint() == before
    os.rename(first, tmp_path / "old")
    case.written(replace(TRUTH, values=-TRUTH.values).part(0, 200), tmp_path / "source")
    assert fingerprint() != before


@pytest.mark.slow
@over(CASES)
def test_files_with_a_gap_are_ingested_and_appended_to(case, tmp_path):
    options = ReadOptions(**case.options)
    case.written(TRUTH.part(0, 200), tmp_path / "source")
    assert ingest(tmp_path / "source", tmp_path / "store", options).samples_added == 200
    case.written(TRUTH.part(400, 600), tmp_path / "source")
    result = ingest(tmp_path / "source", tmp_path / "store", options)
    assert (result.samples_added, result.unreadable) == (200, [])
    kept = np.r_[0:200, 400:600]
    with xr.open_zarr(tmp_path / "store", consolidated=False, chunks=None) as store:
        (values,) = store.data_vars.values()
        np.testing.assert_array_equal(values, TRUTH.values[kept])
        np.testing.assert_array_equal(store.time.values.view(np.int64), TRUTH.times_ns[kept])
        np.testing.assert_array_equal(store.distance, TRUTH.distance_m)


@over([case for case in CASES if case.suffix not in ("", ".zarr", ".zip")])
def test_a_file_that_is_lost_after_opening_is_unreadable_and_not_a_gap(case, tmp_path):
    path = case.written(TRUTH.part(0, 200), tmp_path)
    (epoch,) = opened(path, **case.options).epochs
    reader = epoch.reader(0, 200)
    path.unlink()
    for block in reader.blocks(0, 200, 0, 12):
        assert np.isnan(block.values).all()
        assert block.holes and all(hole.unreadable and path.name in hole.reason for hole in block.holes)
