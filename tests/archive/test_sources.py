"""Finding files, and saying truly why one cannot be read."""

import errno
import gzip
import json
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import cablescale
from cablescale.archive.formats.hdf5.collection import collector_paused
from cablescale.core.files.storage import Location
from cablescale.errors import CablescaleError
from tests.archive import stores, writers
from tests.archive.stores import assert_holds, dataset, noise, opened


def test_brackets_in_a_real_folder_are_no_pattern(tmp_path):
    truth = noise()
    stores.folder(truth, tmp_path / "run[1]", stores.netcdf4, suffix=".nc")
    stores.folder(noise(seed=1), tmp_path / "run1", stores.netcdf4, suffix=".nc")
    assert_holds(opened(f"{tmp_path}/run[1]/*.nc"), truth)
    assert_holds(opened(f"{tmp_path}/run[1]/00000[02]00.nc"), truth.part(0, 400))


def test_links_are_followed_once_and_a_broken_one_is_named(tmp_path):
    truth = noise()
    folder = writers.series(truth, tmp_path / "a")
    (folder / "0").symlink_to(".")
    (folder / "0.npy").symlink_to("20240501_120004.npy")
    assert_holds(opened(folder, rate=100, spacing=4, gauge_length=8), truth)
    (folder / "self").symlink_to("self")
    (hole,) = opened(folder, rate=100, spacing=4).holes
    assert hole.unreadable and "self is not readable" in hole.reason


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.nc", b"CDF\x05", "CDF-5"),
        ("a.hdf", b"\x0e\x03\x13\x01", "HDF4"),
        ("a.mseed", b"MS\x03", "miniSEED 3"),
        ("a.h5", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("a.npy", b"<!DOCTYPE html>", "web page"),
        ("a.mat", b"# Created by Octave", "Octave"),
        ("a.h5", gzip.compress(b"x"), "packed"),
        ("a.json", b'{"version": 1, "refs": {}}', "kerchunk"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_sound_file_in_another_format_is_named_and_not_called_damaged(name, content, kind, tmp_path):
    (tmp_path / name).write_bytes(content + b" " * 200)
    with pytest.raises(CablescaleError, match=kind) as error:
        opened(tmp_path / name)
    assert not re.search("corrupt|damaged|truncated", str(error.value).replace(str(tmp_path), ""))


def test_matlab_4_is_named(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"data": np.ones((90, 9))}, format="4")
    with pytest.raises(CablescaleError, match="MATLAB 4"):
        opened(tmp_path / "a.mat")


def test_a_file_that_cannot_be_reached_is_lost_data_whatever_its_name(tmp_path, monkeypatch):
    stores.folder(noise(), tmp_path, stores.netcdf4, suffix=".nc")
    (tmp_path / "00000200.nc").rename(tmp_path / "00000200.bin")
    read = Location.read

    def failing(location, *ends):
        if location.name.endswith(".bin"):
            raise OSError(errno.EIO, "Input/output error")
        return read(location, *ends)

    monkeypatch.setattr(Location, "read", failing)
    (hole,) = opened(tmp_path).holes
    assert hole.unreadable and "is not readable" in hole.reason and "Input/output" in hole.reason


def run_recipe(package, monkeypatch):
    """The block of the manual that uses a package. Returns what it hands to `scan`."""
    manual = (Path(__file__).parents[2] / "docs/inputs.md").read_text()
    (recipe,) = (block for block in re.findall(r"(?s)```python\n(.*?)```", manual) if package in block)
    scanned = []
    monkeypatch.setattr(cablescale, "scan", lambda source, out: scanned.append(source))
    exec(recipe, {})
    return scanned[0]


def assert_can_be_scanned(data, truth):
    import cloudpickle

    archive = opened(data)
    assert_holds(archive, truth)
    reader = cloudpickle.loads(cloudpickle.dumps(archive.epochs[0].reader(0, 100)))
    np.testing.assert_array_equal(next(reader.blocks(0, 100, 0, 24)).values, truth.values[:100])


@pytest.mark.filterwarnings("ignore")
def test_the_recipe_for_kerchunk(tmp_path, monkeypatch):
    from kerchunk.hdf import SingleHdf5ToZarr

    monkeypatch.chdir(tmp_path)
    path = stores.netcdf4(noise(), tmp_path / "a.nc")
    with collector_paused():  # kerchunk holds h5py's lock while it waits for Zarr's thread
        references = SingleHdf5ToZarr(str(path)).translate()
    Path("references.json").write_text(json.dumps(references))
    assert_can_be_scanned(run_recipe("kerchunk", monkeypatch), noise())


@pytest.mark.filterwarnings("ignore")
def test_the_recipe_for_icechunk(tmp_path, monkeypatch):
    import icechunk

    monkeypatch.chdir(tmp_path)
    session = icechunk.Repository.create(icechunk.local_filesystem_storage("north")).writable_session("main")
    dataset(noise()).to_zarr(session.store, consolidated=False)
    session.commit("A recording")
    with pytest.raises(CablescaleError, match=r"Icechunk repository.*xarray"):
        opened("north")
    assert_can_be_scanned(run_recipe("icechunk", monkeypatch), noise())
