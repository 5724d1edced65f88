"""Times that occur twice: copies, a clock set back, and two fibres in one folder."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from cablescale.archive.ingest.copying import ingest
from cablescale.archive.joining import duplicates
from cablescale.errors import CablescaleError
from tests.archive import stores
from tests.archive.stores import START_NS, all_times, assert_holds, dataset, noise, opened, read_all

SECOND = 10**9


def write_files(path, parts, prefix=""):
    path.mkdir(exist_ok=True)
    for index, part in enumerate(parts):
        stores.prodml(part, path / f"{prefix}{index:03}.h5")
    return path


def joined(parts):
    return xr.concat([dataset(part) for part in parts], "time")


def cut(truth, length, set_back_at=None, by=0):
    starts = range(0, len(truth.values), length)
    return [truth.part(a, a + length, -by if set_back_at is not None and a >= set_back_at else 0) for a in starts]


def assert_all_read_in_order(archive, parts):
    times_ns = np.concatenate([all_times(epoch) for epoch in archive.epochs])
    values = np.concatenate([read_all(epoch) for epoch in archive.epochs])
    np.testing.assert_array_equal(times_ns, np.concatenate([part.times_ns for part in parts]))
    np.testing.assert_array_equal(values, np.concatenate([part.values for part in parts]))


@pytest.mark.parametrize(("samples", "epochs"), [(1, 1), (12, 1), (100, 2), (200, 2), (330, 2)])
@pytest.mark.parametrize("in_files", [False, True])
def test_a_clock_set_back_is_a_listed_restart_and_loses_no_sample(samples, epochs, in_files, tmp_path):
    parts = cut(noise(1600), 200, set_back_at=800, by=samples)
    archive = opened(write_files(tmp_path, parts) if in_files else joined(parts))
    assert_all_read_in_order(archive, parts)
    assert len(archive.epochs) == epochs
    assert [stint.count for epoch in archive.epochs for stint in epoch.stints] == [800, 800]
    (hole,) = archive.holes
    assert hole[:2] == (parts[4].start_ns, START_NS + 8 * SECOND)
    assert hole.reason.startswith("clock set back") and not hole.unreadable


def test_a_clock_that_is_set_back_again_and_again_needs_two_epochs():
    truth = noise(4000)
    parts = [truth.part(500 * index, 500 * index + 500, -100 * index) for index in range(8)]
    archive = opened(joined(parts))
    assert_all_read_in_order(archive, parts[::2] + parts[1::2])
    assert [hole[:2] for hole in archive.holes] == [(part.start_ns, part.start_ns + SECOND) for part in parts[1:]]


@pytest.mark.parametrize("samples", [12, 100])
def test_ingest_keeps_both_sides_of_a_clock_set_back(samples, tmp_path):
    parts = cut(noise(800), 200, set_back_at=400, by=samples)
    ingest(write_files(tmp_path / "raw", parts), tmp_path / "store")
    archive = opened(tmp_path / "store")
    assert_all_read_in_order(archive, parts)
    assert [hole.reason[:14] for hole in archive.holes] == ["clock set back"]


@pytest.mark.parametrize("late", [0, 70, 195])
def test_two_fibres_in_one_folder_are_refused(late, tmp_path):
    write_files(tmp_path, cut(noise(800), 200), "east")
    write_files(tmp_path, cut(noise(800, seed=1).part(0, 800, late), 200), "west")
    with pytest.raises(CablescaleError, match=r"(?=.*east00)(?=.*west00).* hold different samples.*glob"):
        opened(tmp_path)
    assert_holds(opened(f"{tmp_path}/east*"), noise(800))


def test_files_that_differ_in_one_brief_event_are_not_copies(tmp_path):
    other = noise()
    other.values[431:434, 17] += 200
    with pytest.raises(CablescaleError, match="different samples"):
        opened(write_files(tmp_path, [noise(), other]))


def test_a_stray_file_is_listed_and_does_not_break_the_rest(tmp_path):
    truth = noise(1000)
    stray = noise(seed=1).part(400, 600)
    archive = opened(write_files(write_files(tmp_path, cut(truth, 200)), [stray], "stray"))
    assert_all_read_in_order(archive, [truth, stray])
    assert [hole[:2] for hole in archive.holes] == [(START_NS + 4 * SECOND, START_NS + 6 * SECOND)]


def test_parts_that_each_count_from_the_same_time_are_refused():
    with pytest.raises(CablescaleError, match="true times"):
        opened(joined([noise(100, seed=seed) for seed in range(6)]))


def test_a_copy_in_another_format_and_precision_is_read_once(tmp_path):
    truth = replace(noise(), values=noise().values + np.float32(0.2))
    stores.netcdf4(truth, tmp_path / "a.nc")
    stores.scaled_int16(truth, tmp_path / "b.zarr")
    archive = opened(tmp_path)
    assert_holds(archive, truth)
    assert "600 samples repeat" in " ".join(archive.assumptions)


def test_with_no_budget_left_a_glance_still_tells_copies_from_others(monkeypatch):
    monkeypatch.setattr(duplicates, "BUDGET_VALUES", 0)
    assert_holds(opened(joined([noise(), noise()])), noise())
    assert len(opened(joined([noise(), noise(seed=1)])).epochs) == 2
