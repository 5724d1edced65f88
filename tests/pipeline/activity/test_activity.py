"""The activity map: what it holds, and that no stored result is ever used with a map that is not its own."""

import json
import os
import shutil
import tempfile
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import cablescale
from cablescale import CablescaleError, Zone
from cablescale.archive.formats.zarr.grid import _Session
from cablescale.archive.opening import open_archive
from cablescale.calibration.storage import loads
from cablescale.cli import main
from cablescale.detection.activity import DOWN, LOWEST, decode
from cablescale.detection.searching import search
from cablescale.pipeline.activity.chunks import ChunkGrid
from cablescale.pipeline.activity.tree import group_names
from cablescale.pipeline.checkpoint.folder import Folder
from cablescale.pipeline.in_process import scan_array, tiles_of
from cablescale.pipeline.stages import searching
from tests.pipeline.recordings import SEGMENT_M, START, epoch_of, recording, to_store, work_of

pytestmark = pytest.mark.slow

SETTINGS = {"name": "north", "segment_length": SEGMENT_M}
CHUNKS = "activity.zarr/north/epoch_0/energy/c/0/0"


@pytest.fixture(scope="module")
def broken():
    """Three stints, so that spans share chunks of the map. The last segment is wider than a chunk."""
    whole = recording(1300, 72, bursts=[(100, 110, 150), (1200, 1210, 320)])
    return xr.concat([whole[:6000], whole[6600:7000], whole[7400:]], "time")


@pytest.fixture(scope="module")
def finished(broken, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    cablescale.scan(to_store(broken, folder / "north.zarr"), folder / "out", **SETTINGS)
    return folder


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished / "out", tmp_path / "out")


def rescan(finished, out, **settings):
    return cablescale.scan(finished / "north.zarr", out, **SETTINGS, **settings)


def forbidden(*arguments):
    raise CablescaleError(f"This should not have been called: {arguments}")


def map_of(out):
    with warnings.catch_warnings(action="error"):
        return xr.open_zarr(out / "activity.zarr", group="north/epoch_0", chunks=None).load()


def assert_as_finished(out, finished):
    for name in ("events.parquet", "parts.parquet", "coverage.csv"):
        assert (out / name).read_bytes() == (finished / "out" / name).read_bytes()
    xr.testing.assert_identical(map_of(out), map_of(finished / "out"))


def test_tiles_and_the_stored_map_are_those_of_a_scan_in_memory(tmp_path, monkeypatch):
    array = recording(1000, 72, bursts=[(815, 825, 320)])
    array[4000:4400, 10:40] = np.nan
    array[:, 50] = 0
    given = []
    monkeypatch.setattr("cablescale.detection.grid.TILE_CHANNELS", 40)
    monkeypatch.setattr(search, "search_tile", lambda tile: given.append(tile) or tile.triggers[:0])
    cablescale.scan(array, tmp_path, workers=2, **SETTINGS)
    (kept,) = tmp_path.glob(".cablescale/*/*.calibration")
    (calibration,) = loads(kept.read_bytes().partition(b"\n")[2])
    wanted = tiles_of(scan_array(array.values, calibration), calibration, len(array))
    stored = map_of(tmp_path)
    tiles = {tile.window: tile for tile in given}
    assert len(wanted) == 4 and (wanted[0].activity.energy == DOWN).any() and len(wanted[0].triggers)
    for expected in wanted:
        tile = tiles[expected.window]
        np.testing.assert_array_equal(tile.activity.energy, expected.activity.energy)
        np.testing.assert_array_equal(tile.activity.change, expected.activity.change)
        np.testing.assert_array_equal(tile.history, expected.history)
        np.testing.assert_array_equal(tile.triggers["peak_ns"] - START.astype(int), expected.triggers["peak_ns"])
        part = stored.isel(time=expected.window.rows, distance=expected.window.channels)
        codes = expected.activity.energy
        np.testing.assert_allclose(
            part["energy"], 10 * np.log10(np.where(codes < LOWEST, np.nan, decode(codes))), atol=1e-4
        )
        np.testing.assert_array_equal(part["no_data"], codes == DOWN)
        np.testing.assert_array_equal(part["change"], expected.activity.change)


def test_xarray_finds_an_event_and_a_gap_by_the_coordinates(finished):
    tree = xr.open_datatree(finished / "out/activity.zarr", chunks=None)
    assert tree.attrs == {"cablescale_activity_format": 1} and tree["north"].attrs == {"cable": "north"}
    energy = tree[epoch_of(finished / "out")["activity"]]["energy"].sel(layer="single").isel(band=0)
    assert (energy["low_hz"], energy["high_hz"]) == (5, 10)

    def level(start_s, end_s):
        return energy.sel(time=slice(*(START + np.timedelta64(at, "s") for at in (start_s, end_s))), distance=320)

    assert level(1201, 1209).mean() - level(1000, 1190).mean() == pytest.approx(20 * np.log10(6), abs=3)
    assert len(level(301, 329)) > 30 and level(301, 329).isnull().all()


def test_the_map_is_under_a_fiftieth_of_the_samples_and_is_stored_once(tmp_path):
    array = recording(330, 64, bursts=[(20 * index, 20 * index + 10, 40 * index) for index in range(16)], rate_hz=200)
    cablescale.scan(array, tmp_path)

    def size(pattern):
        return sum(path.stat().st_size for path in tmp_path.glob(pattern) if path.is_file())

    assert size("activity.zarr/*/*/*/c/**/*") < 0.02 * array.nbytes
    assert size(".cablescale/*/*.npz") + size(".cablescale/*/*.tile") < size("activity.zarr/**/*") / 4


def test_other_thresholds_and_zones_need_no_samples_map_or_workers(finished, out, monkeypatch):
    for path in out.glob(f"{CHUNKS}/**/*"):
        path.touch()
    rescan(finished, out)  # with other dates, the map is checked once
    assert work_of(out) == (0, 0)
    changes = {"false_alarms": 1e4, "zones": [Zone(name="surf", start_m=0, end_m=250, mute=True)]}
    fresh = rescan(finished, None, **changes)
    monkeypatch.setattr("cablescale.pipeline.stages.fleet.add_close_ups", lambda *_: None)
    monkeypatch.setattr(_Session, "_load", forbidden)
    monkeypatch.setattr(Folder, "read_all", forbidden)
    monkeypatch.setattr("cablescale.pipeline.executor.cluster.Cluster._start", forbidden)
    for activity in (True, False, False):
        again = rescan(finished, out, activity=activity, **changes)
        pd.testing.assert_frame_equal(again.events, fresh.events)
        assert work_of(out) == (0, 0) and (out / "activity.zarr").exists() == activity
    assert not fresh.events.equals(cablescale.open_catalog(finished / "out").events)


def swap_chunks(out):
    """Each is still whole."""
    first, second = out / CHUNKS / "2/0", out / CHUNKS / "3/0"
    first.rename(out / "spare")
    second.rename(first)
    (out / "spare").rename(second)


def delete_a_chunk_that_three_spans_share(out):
    (out / CHUNKS / "1/2").unlink()


def flip_a_bit_and_keep_the_date(out):
    path = out / CHUNKS / "0/1"
    status = path.stat()
    content = bytearray(path.read_bytes())
    content[500] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize(
    ("harm", "spans"), [(delete_a_chunk_that_three_spans_share, 3), (flip_a_bit_and_keep_the_date, 1), (swap_chunks, 1)]
)
def test_a_map_that_is_gone_damaged_or_stale_is_made_again_for_a_tile(finished, out, harm, spans):
    harm(out)
    for tile in out.glob(".cablescale/*/*.tile"):
        tile.write_bytes(tile.read_bytes()[:50])
    rescan(finished, out)
    assert epoch_of(out)["tasks_run"] >= spans and epoch_of(out)["tasks_reused"] >= 4 - spans
    assert epoch_of(out)["tiles_run"] == 2
    assert_as_finished(out, finished)


@pytest.mark.parametrize("dates_directories", [True, False])
def test_a_map_that_no_tile_needs_is_mended_too(finished, out, monkeypatch, dates_directories):
    dates = {path: path.stat().st_mtime_ns for path in out.glob(f"{CHUNKS}/*")}
    if not dates_directories:  # as on a mounted bucket
        monkeypatch.setattr("cablescale.pipeline.checkpoint.folder._dated_its_directory", lambda path: False)
    rescan(finished, out)
    swap_chunks(out)
    shutil.rmtree(out / "activity.zarr/north/epoch_0/time")
    for path, date in () if dates_directories else dates.items():
        os.utime(path, ns=(date, date))
    rescan(finished, out)
    assert epoch_of(out)["tasks_run"] > 0 and epoch_of(out)["tiles_run"] == 0
    assert_as_finished(out, finished)


def test_a_file_that_is_damaged_in_place_is_named_when_it_is_read_and_made_again_once_deleted(finished, out):
    rescan(finished, out)
    flip_a_bit_and_keep_the_date(out)
    rescan(finished, out)
    assert work_of(out) == (0, 0)
    notes = " ".join(text.get_text() for text in cablescale.open_catalog(out).plot(ax=Figure().subplots()).texts)
    assert "energy/c/0/0/0/1 is damaged. Delete it, and scan again" in " ".join(notes.split())
    (out / CHUNKS / "0/1").unlink()
    rescan(finished, out)
    assert_as_finished(out, finished)


def test_a_map_that_is_removed_during_a_run_stops_it_and_leaves_the_last_catalog(finished, out, monkeypatch):
    def gone(*_):
        raise FileNotFoundError

    with monkeypatch.context() as patch, pytest.raises(CablescaleError, match="map was changed or removed"):
        patch.setattr(ChunkGrid, "assemble", gone)
        rescan(finished, out, band=(2, 5))
    assert (out / "events.csv").read_bytes() == (finished / "out/events.csv").read_bytes()
    rescan(finished, out)  # its results are still there, and must not meet the other band's map
    assert_as_finished(out, finished)


@pytest.mark.parametrize("activity", [True, False])
def test_an_append_after_a_gap_touches_only_the_end(tmp_path, activity):
    whole = recording(3000, 32, bursts=[(100, 110, 150), (2900, 2910, 200)])
    store = to_store(whole[:56_000], tmp_path / "north.zarr")
    out = tmp_path / "out"
    cablescale.scan(store, out, activity=activity, nominal=(200, 500))
    before = {path: path.stat().st_mtime_ns for path in out.glob(f"{CHUNKS}/*/*")}
    whole[56_500:].to_dataset().to_zarr(store, append_dim="time", consolidated=False)
    after = cablescale.scan(store, out, activity=activity, nominal=(200, 500))
    assert work_of(out) == (1 if activity else 3, 1) and epoch_of(out)["tiles_reused"] == 3
    pd.testing.assert_frame_equal(after.events, cablescale.scan(store, tmp_path / "fresh", nominal=(200, 500)).events)
    if activity:
        assert [path.parent.name for path, date in before.items() if path.stat().st_mtime_ns != date] == ["13"]
        xr.testing.assert_identical(map_of(out), map_of(tmp_path / "fresh"))


def test_a_shorter_scan_leaves_nothing_of_a_longer(finished, out):
    rescan(finished, out, time_range=(0, 190))
    assert os.listdir(out / CHUNKS) == ["0"]
    assert map_of(out)["end_time"][-1] == START + np.timedelta64(190, "s")


def test_workers_that_cannot_see_the_folder_are_sent_the_map(finished, scheduler, tmp_path, monkeypatch):
    monkeypatch.setattr(Folder, "local_path", forbidden)
    monkeypatch.setattr(searching, "_MOST_BYTES_IN_FLIGHT", 1)
    rescan(finished, tmp_path, scheduler=scheduler)
    assert_as_finished(tmp_path, finished)


def test_without_a_folder_the_map_is_temporary(finished, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    pd.testing.assert_frame_equal(rescan(finished, None).events, cablescale.open_catalog(finished / "out").events)
    assert not list(tmp_path.glob("cablescale*"))


def test_each_cable_of_a_fleet_has_a_group_unless_it_wants_none(scheduler, tmp_path):
    store = to_store(recording(60, 16), tmp_path / "a.zarr")
    names = {"../Nörd/1": "true", "south": "false"}
    tables = [f"[[cable]]\nname = '{name}'\nsource = '{store}'\nactivity = {keep}\n" for name, keep in names.items()]
    (tmp_path / "fleet.toml").write_text("".join(tables), encoding="utf-8")
    cablescale.run(tmp_path / "fleet.toml", tmp_path / "out", scheduler=scheduler)
    (group,) = xr.open_datatree(tmp_path / "out/activity.zarr").children.values()
    assert group.attrs["cable"] == "../Nörd/1"
    assert sorted(os.listdir(tmp_path / "out/activity.zarr")) == [group.name, "zarr.json"]
    assert main(["scan", str(store), "--out", str(tmp_path / "out"), "--no-activity", "--quiet"]) == 0
    assert not (tmp_path / "out/activity.zarr").exists()


def test_group_names_are_distinct_on_any_file_system():
    cables = ["north", "South", "south", "a/b", "a b", "..", "zarr.json", "__x", "海", "x" * 300, "x" * 301]
    names = group_names(cables)
    assert names["north"] == "north" and len({name.lower() for name in names.values()}) == len(cables)
    assert all(name.replace("_", "").replace("-", "").isalnum() and len(name) < 64 for name in names.values())


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("activity.zarr/.zgroup", "{}", "did not write"),
        ("activity.zarr", "a file", "did not write"),
        ("activity.zarr/zarr.json", json.dumps({"attributes": {"cablescale_activity_format": 2}}), "Upgrade"),
        ("parts.parquet", "spare parts", "did not write"),
    ],
)
def test_what_a_user_keeps_under_the_new_names_in_an_old_run_folder_is_left_alone(
    finished, tmp_path, name, content, message
):
    for path, text in ((tmp_path / ".cablescale/format", "1"), (tmp_path / name, content)):
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
    with pytest.raises(CablescaleError, match=message):
        rescan(finished, tmp_path, activity=False)
    assert (tmp_path / name).read_text() == content


def test_a_source_under_the_name_of_the_map_is_refused(tmp_path):
    with pytest.raises(CablescaleError, match="lies where the run writes its activity map"):
        cablescale.scan(to_store(recording(60, 16), tmp_path / "activity.zarr"), tmp_path)


def test_a_map_that_lies_among_the_data_is_passed_over(finished):
    archive = open_archive(str(finished))
    assert len(archive.epochs) == 1 and not any(hole.unreadable for hole in archive.holes)
    with pytest.raises(CablescaleError, match="is the activity map of a scan"):
        open_archive(str(finished / "out/activity.zarr"))
