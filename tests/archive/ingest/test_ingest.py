import errno
import json
import shutil
import signal
import subprocess
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import xarray as xr

from cablescale.archive.ingest.copying import ingest
from cablescale.archive.options import ReadOptions
from cablescale.core.files.storage import Location
from cablescale.errors import CablescaleError
from tests.archive import stores
from tests.archive.stores import START_NS, assert_holds, dataset, noise, opened, read_all

SECOND = 10**9


def plain(store, **where):
    with warnings.catch_warnings(action="error"):
        return xr.open_zarr(store, **where).load()


def assert_plain_xarray_sees(store, *parts, **where):
    expected = xr.concat([dataset(part) for part in parts], "time")
    xr.testing.assert_equal(plain(store, **where), expected)


def snapshot(store):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in store.rglob("*") if path.is_file()}


def test_files_become_one_store_with_values_type_and_gaps_unchanged(tmp_path):
    truth, store = noise(6000, 140), tmp_path / "store"
    (stores.folder(truth, tmp_path / "raw", samples=1000) / "00002000.h5").unlink()
    with ThreadPoolExecutor(2) as pool:
        result = ingest(tmp_path / "raw", store, map_tasks=pool.map)
    assert (result.files, result.samples_added, result.unreadable) == (5, 5000, [])
    assert_plain_xarray_sees(store, truth.part(0, 2000), truth.part(3000, 6000))
    assert (plain(store).strain.dtype, plain(store).strain.gauge_length) == (np.int16, 8)
    archive = opened(store)
    assert [hole[:2] for hole in archive.holes] == [(START_NS + 20 * SECOND, START_NS + 30 * SECOND)]
    np.testing.assert_array_equal(read_all(archive.epochs[0]), truth.values[np.r_[0:2000, 3000:6000]])


@pytest.mark.parametrize("write", [stores.descending, stores.scaled_int16, stores.big_endian, stores.ooi, stores.xdas])
def test_other_layouts_are_ingested_too(write, tmp_path):
    truth = noise()
    ingest(write(truth, tmp_path / "source"), tmp_path / "store")
    assert_holds(opened(tmp_path / "store"), truth)
    np.testing.assert_array_equal(*plain(tmp_path / "store").data_vars.values(), truth.values)


@pytest.mark.parametrize("name", ["madeira_optodas.hdf5", "terra15_v5_test_file.hdf5", "iDAS005_tdms_example.626.tdms"])
def test_field_files_keep_their_bits(name, field_data, tmp_path):
    import dascore

    ingest(field_data / name, tmp_path)
    (values,) = plain(tmp_path).data_vars.values()
    assert values.to_numpy().tobytes() == dascore.read(field_data / name)[0].data.tobytes()
    direct, stored = opened(field_data / name).epochs[0], opened(tmp_path).epochs[0]
    assert (stored.stints, stored.gauge_m, stored.to_strain) == (direct.stints, direct.gauge_m, direct.to_strain)
    np.testing.assert_array_equal(read_all(stored), read_all(direct))


def test_appending_opens_only_new_files_and_leaves_full_chunks_alone(tmp_path):
    truth, raw, store = noise(5000), tmp_path / "raw", tmp_path / "raw" / "store"
    ingest(stores.folder(truth.part(0, 3000), raw, samples=1000), store)
    full_chunk, fingerprint = store / "strain/c/0/0", opened(store).epochs[0].fingerprint(0, 3000)
    before = snapshot(store)[full_chunk]
    stores.prodml(truth.part(2990, 5000), raw / "later.h5")
    result = ingest(raw, store)
    assert (result.files, result.samples_added, result.samples) == (1, 2000, 5000)
    assert snapshot(store)[full_chunk] == before
    assert opened(store).epochs[0].fingerprint(0, 3000) == fingerprint
    assert_holds(opened(store), truth)
    assert_plain_xarray_sees(store, truth)
    assert ingest(shutil.copy(raw / "later.h5", tmp_path / "copy.h5"), store).samples_added == 0


@pytest.mark.parametrize("late", [0.3, -0.3, 0.6])
def test_an_append_between_whole_milliseconds_has_the_right_times(late, tmp_path):
    truth = noise(40, rate_hz=1000.0)
    parts = truth.part(0, 20), truth.part(20, 40, late)
    for index, part in enumerate(parts):
        ingest(stores.prodml(part, tmp_path / f"{index}.h5"), tmp_path / "store")
    assert_plain_xarray_sees(tmp_path / "store", *parts)


def test_another_layout_goes_in_a_group_of_its_own(tmp_path):
    first, second = noise(), noise(500, 30, rate_hz=250.0, start_ns=START_NS + 6 * SECOND)
    result = ingest([stores.prodml(second, tmp_path / "a.h5"), stores.prodml(first, tmp_path / "b.h5")], tmp_path / "s")
    assert "part-2" in " ".join(result.notes)
    assert_plain_xarray_sees(tmp_path / "s", first)
    assert_plain_xarray_sees(tmp_path / "s", second, group="part-2")
    assert [(epoch.rate_hz, epoch.samples) for epoch in opened(tmp_path / "s").epochs] == [(100, 600), (250, 500)]


@pytest.mark.parametrize("damage", ["truncated", "corrupt chunk"])
def test_a_bad_file_is_reported_recorded_and_taken_in_once_it_is_mended(damage, tmp_path):
    truth, store = noise(), tmp_path / "store"
    bad = stores.folder(truth, tmp_path / "raw") / "00000200.h5"
    stores.prodml(truth.part(200, 400), bad, chunks=(50, 24), compression="gzip")
    if damage == "truncated":
        bad.write_bytes(bad.read_bytes()[:3000])
    else:
        with h5py.File(bad, "r+") as file:
            file["Acquisition/Raw[0]/RawData"].id.write_direct_chunk((0, 0), b"not deflated")
    lost = 200 if damage == "truncated" else 50  # the file, or one chunk of it
    for _ in range(2):
        result = ingest(tmp_path / "raw", store)
        assert result.samples == 600 - lost and bad.name in " ".join(result.unreadable)
        (hole,) = opened(store).holes
        assert hole[:2] == (START_NS + 2 * SECOND, START_NS + (200 + lost) * SECOND // 100) and bad.name in hole.reason
    assert not (store / "part-2").exists()
    stores.prodml(truth.part(200, 400), bad)
    assert ingest(tmp_path / "raw", store).unreadable == []
    assert_holds(opened(store), truth)


@pytest.mark.slow
def test_a_failure_at_any_write_leaves_a_whole_store_that_resumes(tmp_path, monkeypatch):
    truth = noise(4500, 8)
    raw = stores.folder(truth, tmp_path / "raw", stores.netcdf4, 1500, ".nc")
    write, allowed = Location.write, [0]

    def fill_the_disk(location, content):
        allowed[0] -= 1
        if allowed[0] < 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(location, content)

    monkeypatch.setattr(Location, "write", fill_the_disk)
    monkeypatch.setattr("cablescale.archive.ingest.copying._WORK_PER_COMMIT", 0)
    for writes in range(23):
        store, allowed[0] = tmp_path / f"store-{writes}", writes
        with pytest.raises(CablescaleError, match="No space"):
            ingest(raw, store)
        if (store / "zarr.json").exists() and (kept := plain(store).sizes["time"]):
            assert_plain_xarray_sees(store, truth.part(0, kept))
        allowed[0] = 999
        ingest(raw, store)
        assert_plain_xarray_sees(store, truth)


@pytest.mark.slow
def test_after_sigkill_only_the_rest_is_written(tmp_path):
    truth, store = noise(9000), tmp_path / "store"
    raw = stores.folder(truth, tmp_path / "raw", stores.netcdf4, 1500, ".nc")
    script = (
        "import os, sys; from cablescale.archive.ingest.copying import ingest\n"
        "ingest(*sys.argv[1:], progress=lambda done, total: done == 3 and os.kill(os.getpid(), 9))"
    )
    assert subprocess.run([sys.executable, "-c", script, raw, store]).returncode == -signal.SIGKILL
    assert 0 < ingest(raw, store).samples_added <= 9000 - 2048
    assert_holds(opened(store), truth)
    assert_plain_xarray_sees(store, truth)


def test_memory_does_not_grow_with_the_archive(tmp_path):
    raw = stores.folder(noise(120_000, 100), tmp_path / "raw", stores.xdas, 20_000, ".nc")
    ingest(raw / "00000000.nc", tmp_path / "warm")
    tracemalloc.start()
    ingest(raw, tmp_path / "store")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 120_000 * 100 * 4 / 4


def test_what_ingest_did_not_write_is_never_overwritten(tmp_path):
    source = stores.netcdf4(noise(), tmp_path / "a.nc")
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers/thesis.txt").write_text("mine")
    foreign, extended = stores.xarray_v3(noise(), tmp_path / "foreign"), tmp_path / "extended"
    ingest(source, extended)
    with warnings.catch_warnings(action="ignore"):
        dataset(noise(900).part(600, 900)).to_zarr(extended, append_dim="time")
    assert_holds(opened(extended), noise(900))
    before = snapshot(tmp_path)
    for out in (tmp_path / "papers", tmp_path / "papers/thesis.txt", foreign, extended):
        with pytest.raises(CablescaleError, match="never overwrites"):
            ingest(source, out)
    for out in (foreign, foreign / "inside"):
        with pytest.raises(CablescaleError, match="source itself"):
            ingest(foreign, out)
    assert snapshot(tmp_path) == before


def test_what_a_user_adds_to_the_store_survives_an_append(tmp_path):
    truth, store = noise(), tmp_path / "store"
    ingest(stores.netcdf4(truth.part(0, 300), tmp_path / "a.nc"), store)
    with warnings.catch_warnings(action="ignore"):
        xr.Dataset({"depth": ("distance", np.arange(24.0))}, attrs={"cable": "north"}).to_zarr(store, mode="a")
    ingest(stores.netcdf4(truth.part(300, 600), tmp_path / "b.nc"), store)
    assert (plain(store).cable, plain(store).depth[5], plain(store).sizes["time"]) == ("north", 5, 600)


def test_two_ingests_other_options_and_newer_formats_are_refused(tmp_path):
    source, store = stores.netcdf4(noise(), tmp_path / "a.nc"), tmp_path / "store"
    with pytest.raises(CablescaleError, match="Another ingest"):
        ingest(source, store, progress=lambda *_: ingest(source, store))
    with pytest.raises(CablescaleError, match="same options"):
        ingest(source, store, ReadOptions(spacing=3))
    manifest = json.loads((store / "ingest/zarr.json").read_text())
    manifest["attributes"]["cablescale_ingest"]["format"] = 2
    (store / "ingest/zarr.json").write_text(json.dumps(manifest))
    for action in (lambda: opened(store), lambda: ingest(source, store)):
        with pytest.raises(CablescaleError, match="newer cablescale"):
            action()


def test_other_samples_for_times_in_the_store_are_reported_and_copies_are_not(tmp_path):
    truth = noise()
    source = stores.folder(truth.part(0, 400), tmp_path / "source", stores.netcdf4, suffix=".nc")
    ingest(source, tmp_path / "store")
    stores.netcdf4(truth.part(300, 500), source / "copy.nc")
    assert ingest(source, tmp_path / "store").unreadable == []
    stores.netcdf4(noise(seed=1).part(400, 600), source / "set_back.nc")
    for _ in range(2):
        (problem,) = ingest(source, tmp_path / "store").unreadable
        assert "other samples" in problem
    np.testing.assert_array_equal(opened(tmp_path / "store").epochs[0].read(0, 500), truth.values[:500])


def test_channels_that_could_not_be_read_never_pass_for_zeros(tmp_path):
    truth = noise()
    source = tmp_path / "a.zarr"
    counts = dataset(truth)
    counts["strain"] = (100 * counts["strain"] / counts["strain"].std()).astype("int16")
    stores.to_zarr(counts, source, chunks=(200, 8))
    chunk = source / "strain/c/1/1"
    sound = chunk.read_bytes()
    chunk.write_bytes(b"damaged")
    assert ingest(source, tmp_path / "store").unreadable
    (hole,) = opened(tmp_path / "store").holes
    assert hole.unreadable and hole[:4] == (START_NS + 2 * SECOND, START_NS + 4 * SECOND, *truth.distance_m[[8, 15]])
    chunk.write_bytes(sound)
    assert "ingest into a new store" in ingest(source, tmp_path / "store").unreadable[-1]


def test_a_channel_that_comes_late_is_reported(tmp_path):
    truth = noise()
    early = dataset(truth).copy(deep=True)
    early["strain"][:, 20] = np.nan
    assert not ingest(stores.to_zarr(early, tmp_path / "early.zarr"), tmp_path / "store").unreadable
    (problem,) = ingest(stores.xarray_v3(truth, tmp_path / "late.zarr"), tmp_path / "store").unreadable
    assert "came late" in problem
