"""Zarr writes no chunk that holds only its fill value. Where the chunks happen to lie must not change a scan."""

import numpy as np
import pandas as pd
import pytest
import zarr

import cablescale
from cablescale.archive import blanks
from cablescale.archive.formats.zarr.grid import _Session
from cablescale.archive.opening import open_archive
from cablescale.archive.reading.memo import Memo
from tests.pipeline.recordings import assert_events_are, epoch_of, recording, seconds

RATE_HZ = 20


def allocated(path, samples, chunks, fill=np.nan, dtype="f4", channels=32):
    facts = {"sampling_rate": RATE_HZ, "start_time": "2025-03-01T00:00:00", "dx": 10, "gauge_length": 10}
    names = {"dimension_names": ("time", "distance"), "attributes": facts}
    group = zarr.open_group(path, mode="w")
    return group.create_array(
        "strain_rate", shape=(samples, channels), chunks=chunks, dtype=dtype, fill_value=fill, **names
    )


def stints_of(path):
    archive = blanks.without_blanks(open_archive(str(path), filled=True), Memo())
    (epoch,) = archive.epochs
    firsts = [round((stint.start_ns - archive.origin_ns) * RATE_HZ / 1e9) for stint in epoch.stints]
    return [(first, first + stint.count) for first, stint in zip(firsts, epoch.stints, strict=True)]


@pytest.mark.parametrize(("fill", "dtype"), [(np.nan, "f4"), (0, "f4"), (-9999, "i2")])
@pytest.mark.slow
def test_gaps_that_swallow_chunks_change_neither_the_catalog_nor_the_coverage(tmp_path, fill, dtype):
    bursts = [(60, 65, 100), (160, 165, 200)]
    values = (100 * recording(240, 32, bursts).values).astype(dtype)
    for gap in (np.s_[:130], np.s_[2810:3110], np.s_[3700:4000, 7:27], np.s_[4450:]):
        values[gap] = fill
    catalogs = []
    for name, chunks in {"small": (100, 8), "whole": values.shape}.items():
        allocated(tmp_path / name, len(values), chunks, fill, dtype)[:] = values
        catalogs.append(cablescale.scan(tmp_path / name, name="cable"))
    small, whole = catalogs
    assert not (tmp_path / "small/strain_rate/c/29").exists()
    assert_events_are(small.events, bursts)
    pd.testing.assert_frame_equal(small.events, whole.events, check_exact=True)
    pd.testing.assert_frame_equal(small.coverage, whole.coverage, check_exact=True)
    rows = small.coverage[(small.coverage["start_m"] <= 150) & (small.coverage["end_m"] >= 150)]
    for moment_s in (3, 148, 192, 230):
        assert ((seconds(rows["start_time"]) < moment_s) & (seconds(rows["end_time"]) > moment_s)).any()


@pytest.mark.parametrize("chunks", [(7, 1), (500, 2), (9000, 2)])
def test_only_a_long_blank_ends_a_stint(tmp_path, chunks, monkeypatch):
    monkeypatch.setattr(blanks, "LONG_BLANK_S", 1000 / RATE_HZ)
    store = allocated(tmp_path, 9000, chunks, channels=2)
    for first, stop in [(19, 40), (1039, 1050), (2050, 2060), (7001, 7003)]:
        store[first:stop, first % 2] = 1
    assert stints_of(tmp_path) == [(0, 1050), (2050, 2060), (7001, 7003)]


@pytest.mark.slow
def test_a_store_that_is_allocated_a_year_ahead_costs_what_is_written_and_takes_more(tmp_path, monkeypatch):
    bursts = [(100, 110, 100), (950, 960, 200)]
    values = recording(1000, 32, bursts).values
    store = allocated(tmp_path / "year.zarr", 365 * 86_400 * RATE_HZ, (3000, 32))
    store[:17_000] = values[:17_000]
    loads = []
    load = _Session._load
    monkeypatch.setattr(_Session, "_load", lambda session, box: loads.append(box) or load(session, box))
    before = cablescale.scan(tmp_path / "year.zarr", tmp_path / "out")
    assert len(loads) < 40 and epoch_of(tmp_path / "out")["samples"] == 17_000
    (rest,) = before.coverage[before.coverage["reason"].str.startswith("not written")].itertuples()
    assert (rest.end_time - rest.start_time).total_seconds() == 365 * 86_400 - 850
    store[17_000:20_000] = values[17_000:]
    after = cablescale.scan(tmp_path / "year.zarr", tmp_path / "out")
    assert_events_are(after.events, bursts)
    assert after.events["event_id"][0] == before.events["event_id"][0]
    assert epoch_of(tmp_path / "out")["tasks_reused"] == 1


@pytest.mark.slow
def test_a_store_that_is_mostly_blank_is_calibrated_on_its_data(tmp_path):
    store = allocated(tmp_path, 40_000, (500, 32))
    for first, stop in [(0, 100), (6000, 8200), (20_000, 22_200), (39_900, 40_000)]:
        store[first:stop] = recording((stop - first) / RATE_HZ, 32, seed=first).values
    (epoch,) = cablescale.scan(tmp_path).run["cables"][0]["epochs"]
    assert epoch["calibration"]["segments"][0]["bad_channels"] == 0


def test_what_one_store_has_not_written_is_read_from_another(tmp_path):
    values = recording(30, 32).values
    allocated(tmp_path / "a.zarr", 600, (100, 32))[:200] = values[:200]
    allocated(tmp_path / "b.zarr", 600, (100, 32))[200:] = values[200:]
    (epoch,) = open_archive(str(tmp_path), filled=True).epochs
    np.testing.assert_array_equal(epoch.read(0, 600), values)


def test_blank_samples_without_time_stamps_are_no_fault_in_any_chunks(tmp_path):
    holes = []
    for length in (50, 600):
        values = recording(30, 32).values
        values[210:390] = np.nan
        allocated(tmp_path / str(length), 600, (length, 32))[:] = values
        names = {"dimension_names": ("time",), "attributes": {"units": "milliseconds since 2025-03-01"}}
        time = zarr.open_group(tmp_path / str(length)).create_array(
            "time", shape=(600,), dtype="f8", fill_value=np.nan, **names
        )
        time[:] = np.where(np.isnan(values[:, 0]), np.nan, 50.0 * np.arange(600))
        holes.append(open_archive(str(tmp_path / str(length)), filled=True).holes)
    assert holes[0] == holes[1] and [(hole.reason, hole.unreadable) for hole in holes[0]] == [("not written", False)]
