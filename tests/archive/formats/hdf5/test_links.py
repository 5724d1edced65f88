"""HDF5 files whose samples lie in other files."""

import os

import h5py
import numpy as np
import pytest

from cablescale.archive.ingest.copying import ingest
from cablescale.archive.window import read_window
from cablescale.errors import CablescaleError
from tests.archive import stores
from tests.archive.stores import assert_holds, assert_lost, holes_on_reading, noise, opened

TRUTH = noise()
THIRDS = [np.s_[first : first + 200] for first in (0, 200, 400)]


def part(path, values):
    with h5py.File(path, "w") as file:
        file["raw"] = values


def linking(path, create):
    with h5py.File(path, "w") as file:
        stores.attach(create(file), TRUTH, stores.hdf5_scales(TRUTH, file))
    return path


def layout(folder, absolute=False, dtype="f4"):
    made = h5py.VirtualLayout(TRUTH.values.shape, dtype)
    for number, rows in enumerate(THIRDS):
        path = folder / f"part{number}.h5"
        part(path, TRUTH.values[rows].astype(dtype))
        made[rows] = h5py.VirtualSource(str(path) if absolute else path.name, "raw", (200, 24))[:, :24]
    return made


def virtual(folder):
    return linking(folder / "cable.nc", lambda file: file.create_virtual_dataset("strain", layout(folder), np.nan))


def virtual_integers(folder):
    made = layout(folder, absolute=True, dtype="i2")
    return linking(folder / "cable.nc", lambda file: file.create_virtual_dataset("strain", made))


def nested(folder):
    with h5py.File(folder / "day.h5", "w") as file:
        file.create_virtual_dataset("raw", layout(folder))
    made = h5py.VirtualLayout(TRUTH.values.shape, "f4")
    for rows in (np.s_[:100], np.s_[100:]):
        made[rows] = h5py.VirtualSource("day.h5", "raw", TRUTH.values.shape)[rows]
    return linking(folder / "cable.nc", lambda file: file.create_virtual_dataset("strain", made))


def external_storage(folder):
    for number, rows in enumerate(THIRDS):
        TRUTH.values[rows].tofile(folder / f"part{number}.h5")
    files = [(str(folder / f"part{number}.h5"), 0, TRUTH.values[:200].nbytes) for number in range(3)]
    return linking(folder / "cable.nc", lambda file: file.create_dataset("strain", (600, 24), "f4", external=files))


def numbered(folder):
    layout(folder)
    space = h5py.h5s.create_simple((0, 24), (h5py.h5s.UNLIMITED, 24))
    space.select_hyperslab((0, 0), (h5py.h5s.UNLIMITED, 1), (200, 1), (200, 24))
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_virtual(space, b"part%b.h5", b"raw", h5py.h5s.create_simple((200, 24)))

    def create(file):
        return h5py.Dataset(h5py.h5d.create(file.id, b"strain", h5py.h5t.NATIVE_FLOAT, space, properties))

    return linking(folder / "cable.nc", create)


def external_link(folder):
    stores.netcdf4(TRUTH, folder / "part1.h5")
    with h5py.File(folder / "cable.nc", "w") as file:
        file.attrs["_NCProperties"] = "version=2"
        file["das"] = h5py.ExternalLink("part1.h5", "/")
    return folder / "cable.nc"


def fingerprints(path):
    (epoch,) = opened(path).epochs
    return [epoch.fingerprint(rows.start, rows.stop) for rows in THIRDS]


@pytest.mark.parametrize("write", [virtual, virtual_integers, nested, external_storage])
def test_a_source_that_is_away_is_unreadable_until_it_is_back(write, tmp_path):
    path = write(tmp_path)
    assert_holds(opened(path), TRUTH)
    whole = fingerprints(path)
    (tmp_path / "part1.h5").rename(tmp_path / "away")
    (epoch,) = opened(path).epochs
    assert_lost(epoch, TRUTH, THIRDS[1])
    holes = holes_on_reading(epoch)
    assert holes and all(hole.unreadable and "part1.h5 is not there" in hole.reason for hole in holes)
    assert fingerprints(path)[1] != whole[1]
    (tmp_path / "away").rename(tmp_path / "part1.h5")
    assert fingerprints(path) == whole


@pytest.mark.parametrize("write", [virtual, nested, external_storage, numbered, external_link])
def test_a_change_in_a_source_is_noticed(write, tmp_path):
    path = write(tmp_path)
    assert_holds(opened(path), TRUTH)
    before = fingerprints(path)
    os.utime(tmp_path / "part1.h5", (2e9, 2e9))
    changed = [a != b for a, b in zip(before, fingerprints(path), strict=True)]
    assert changed == ([True] * 3 if write is external_link else [False, True, False])


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda path: os.truncate(path, 9000), "is truncated"),
        (lambda path: path.write_text("Moved to tape."), "no whole HDF5 superblock"),
        (lambda path: h5py.File(path, "w").close(), "lacks the dataset raw"),
        (lambda path: part(path, TRUTH.values[:150]), "fewer values"),
    ],
)
def test_a_source_that_cannot_give_its_values_is_named(spoil, said, tmp_path):
    path = virtual(tmp_path)
    spoil(tmp_path / "part1.h5")
    (epoch,) = opened(path).epochs
    assert_lost(epoch, TRUTH, THIRDS[1])
    (hole,) = holes_on_reading(epoch)
    assert hole.unreadable and "part1.h5" in hole.reason and said in hole.reason


def test_external_storage_that_is_short_is_not_read_as_zeros(tmp_path):
    path = external_storage(tmp_path)
    os.truncate(tmp_path / "part1.h5", TRUTH.values[:50].nbytes + 3)
    assert_lost(opened(path).epochs[0], TRUTH, np.s_[250:400])


def test_sources_that_moved_with_the_file_are_found(tmp_path):
    (tmp_path / "old").mkdir()
    virtual_integers(tmp_path / "old")
    assert_holds(opened((tmp_path / "old").rename(tmp_path / "new") / "cable.nc"), TRUTH)


@pytest.mark.parametrize("write", [external_link, numbered])
def test_a_missing_file_that_hides_the_shape_of_the_data_is_named(write, tmp_path):
    path = write(tmp_path)
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(CablescaleError, match=r"part1\.h5"):
        opened(path)


def test_ingest_takes_a_source_in_when_it_is_back(tmp_path):
    path = virtual_integers(tmp_path)
    (tmp_path / "part2.h5").rename(tmp_path / "away")
    first = ingest(path, tmp_path / "store")
    assert first.samples == 400 and "part2.h5" in first.unreadable[0]
    (tmp_path / "away").rename(tmp_path / "part2.h5")
    assert ingest(path, tmp_path / "store").samples == 600
    np.testing.assert_array_equal(read_window(opened(tmp_path / "store")).values, TRUTH.values)


@pytest.mark.parametrize("chunks", [None, (100, 8)])
@pytest.mark.parametrize(("attributes", "said"), [({"__tiling__": "__tiles__"}, "Xdas"), ({}, "never written")])
def test_a_variable_that_was_never_written_is_not_zeros(attributes, said, chunks, tmp_path):
    path = linking(tmp_path / "a.nc", lambda file: file.create_dataset("strain", (600, 24), "f4", chunks=chunks))
    with h5py.File(path, "a") as file:
        file["strain"].attrs.update(attributes)
    with pytest.raises(CablescaleError, match=said):
        opened(path)
