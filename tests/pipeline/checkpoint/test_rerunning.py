"""A second run in the same folder: after an append, a change of settings or input, or damage."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import zarr

import cablescale
from cablescale import CablescaleError
from cablescale.detection.grid import TILE_ROWS
from cablescale.pipeline.checkpoint.folder import Folder
from tests.pipeline.processes import results_in
from tests.pipeline.recordings import (
    RATE_HZ,
    SEGMENT_M,
    SPAN_S,
    assert_events_are,
    epoch_of,
    recording,
    seconds,
    to_store,
)

pytestmark = pytest.mark.slow


def test_after_an_append_only_new_data_is_scanned_and_ids_stay(tmp_path):
    bursts = [(100, 110, 150), (1000, 1010, 700), (1690, 1720, 400), (2500, 2510, 800)]
    whole, out = recording(2600, bursts=bursts), tmp_path / "out"
    store = to_store(whole[:34_000], tmp_path / "growing.zarr")
    before = cablescale.scan(store, out).events
    finished, calibration = results_in(out), epoch_of(out)["calibration"]["id"]
    assert seconds(before["end_time"])[-1] <= 1700
    whole[34_000:].to_dataset().to_zarr(store, append_dim="time", consolidated=False)
    after = cablescale.scan(store, out).events
    assert_events_are(after, bursts)
    assert list(after["event_id"][:3]) == list(before["event_id"])
    pd.testing.assert_frame_equal(after[:1], before[:1])  # the second lies in a tile whose margin has grown
    assert (epoch_of(out)["tiles_reused"], epoch_of(out)["tiles_run"]) == (1, 3)
    assert epoch_of(out)["calibration"]["id"] == calibration
    assert (epoch_of(out)["tasks_reused"], epoch_of(out)["tasks_run"]) == (2, 2)  # the span left open is redone
    assert len(finished.items() & results_in(out).items()) == 2 and len(results_in(out)) == 4


def test_an_append_opens_only_the_results_that_its_tiles_rest_on(tmp_path, monkeypatch):
    monkeypatch.setattr("cablescale.detection.grid.HISTORY_ROWS", TILE_ROWS)  # so that a short archive has a past
    bursts = [(600, 610, 150), (3700, 3710, 200)]
    whole = recording(6 * SPAN_S, 32, bursts)
    whole[4000:4200, 5] = np.nan
    cut = round(4.5 * SPAN_S * RATE_HZ)
    store = to_store(whole[:cut], tmp_path / "north.zarr")
    out = tmp_path / "out"
    cablescale.scan(store, out, nominal=(1000, 1300))
    whole[cut:].to_dataset().to_zarr(store, append_dim="time", consolidated=False)
    opened = []
    read = Folder.read
    with monkeypatch.context() as patch:
        patch.setattr(Folder, "read", lambda self, name: opened.append(name) or read(self, name))
        after = cablescale.scan(store, out, nominal=(1000, 1300))
    # Here a span is as long as a tile. Tile 3 has span 4 in its margin, and span 2 in its history.
    assert (epoch_of(out)["tiles_reused"], epoch_of(out)["tiles_run"]) == (3, 3)
    assert (epoch_of(out)["tasks_reused"], epoch_of(out)["tasks_run"]) == (4, 2)
    assert sum(name.endswith(".npz") for name in opened) == 2
    assert sum(name.endswith(".tile") for name in opened) == 3  # looked for in vain
    assert_events_are(after.events, bursts)
    fresh = cablescale.scan(store, nominal=(1000, 1300))
    pd.testing.assert_frame_equal(after.events, fresh.events, check_exact=True)
    pd.testing.assert_frame_equal(after.coverage, fresh.coverage, check_exact=True)
    assert (after.coverage["start_m"] == 50).any()


def test_another_worker_count_reuses_results_that_were_grouped_otherwise(array, tmp_path):
    first = cablescale.scan(array, tmp_path, segment_length=SEGMENT_M, workers=9)
    results = sorted(tmp_path.glob(".cablescale/*/*.1.2.npz"))
    assert len(results) == 3  # the middle segment of each span
    results[0].unlink()
    results[1].write_bytes(results[1].read_bytes()[:200])
    second = cablescale.scan(array, tmp_path, segment_length=SEGMENT_M, workers=1)
    assert (epoch_of(tmp_path)["tasks_reused"], epoch_of(tmp_path)["tasks_run"]) == (7, 2)
    pd.testing.assert_frame_equal(second.events, first.events, check_exact=True)


@pytest.fixture(scope="module")
def first_run(small_store, tmp_path_factory):
    out = tmp_path_factory.mktemp("first")
    cablescale.scan(small_store, out)
    return out


def test_a_new_budget_opens_the_tiles_only_if_it_is_far_larger(small_store, first_run, tmp_path, monkeypatch):
    shutil.copytree(first_run, tmp_path, dirs_exist_ok=True)
    cablescale.scan(small_store, tmp_path)  # which notes the dates of the copies
    opened = []
    read = Folder.read
    monkeypatch.setattr(Folder, "read", lambda self, name: opened.append(name) or read(self, name))
    for false_alarms, tiles in ((0.01, 0), (10, 0), (1e6, 2)):
        opened.clear()
        again = cablescale.scan(small_store, tmp_path, false_alarms=false_alarms)
        assert sum(name.endswith(".tile") for name in opened) == tiles
    assert len(again) > len(cablescale.open_catalog(first_run))


@pytest.mark.parametrize("change", [{"nominal": (10, 190)}, {"band": (2, 5)}, {"distance_origin": 5000}])
def test_changed_settings_never_meet_old_results(small_store, first_run, tmp_path, change):
    shutil.copytree(first_run, tmp_path, dirs_exist_ok=True)
    old = cablescale.open_catalog(tmp_path).events
    stale = results_in(tmp_path)
    new = cablescale.scan(small_store, tmp_path, **change).events
    pd.testing.assert_frame_equal(new, cablescale.scan(small_store, **change).events)
    assert stale and not new.equals(old) and not stale.keys() & results_in(tmp_path).keys()


def test_changed_samples_never_meet_old_results(small_store, small_bursts, tmp_path):
    copy = shutil.copytree(small_store, tmp_path / "north.zarr")
    cablescale.scan(copy, tmp_path / "out")
    values = zarr.open_array(copy / "strain_rate", mode="r+")
    values[8000:8200, 18:23] *= 6
    assert_events_are(cablescale.scan(copy, tmp_path / "out").events, [*small_bursts, (400, 410, 200)])


def test_a_failed_run_leaves_the_last_catalog(first_run, tmp_path):
    shutil.copytree(first_run, tmp_path, dirs_exist_ok=True)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(CablescaleError):
        cablescale.scan(tmp_path.parent / "absent.zarr", tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("events.csv", "my own list", "did not write"),
        ("run.json", json.dumps({"format": 1}), "did not write"),
        (".cablescale/format", "2", "Upgrade cablescale"),
    ],
)
def test_a_folder_that_is_not_ours_is_left_alone(store, tmp_path, name, content, message):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(content)
    with pytest.raises(CablescaleError, match=message):
        cablescale.scan(store, tmp_path)
    assert [path.read_text() for path in tmp_path.rglob("*") if path.is_file()] == [content]


def test_the_archive_is_never_written_to(store, tmp_path):
    (tmp_path / "link").symlink_to(store)
    for out in (store, store / "results", tmp_path / "link/results"):
        with pytest.raises(CablescaleError, match="lies in the archive"):
            cablescale.scan(store, out)
