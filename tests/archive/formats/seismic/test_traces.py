"""miniSEED, SAC and SEG-Y: channels, gaps and damage."""

import os
import struct
import sys
from dataclasses import replace

import numpy as np
import obspy
import pytest

from cablescale.archive.ingest.copying import ingest
from cablescale.archive.options import ReadOptions
from cablescale.errors import CablescaleError
from tests.archive import writers
from tests.archive.stores import START_NS, assert_holds, assert_lost, holes_on_reading, noise, opened, read_all

pytestmark = pytest.mark.filterwarnings("ignore:CREATING")

FACTS = {"spacing": 4, "gauge_length": 8}
SECOND = 10**9


def saved(stream, path, **encoding):
    stream.write(str(path), "MSEED", **encoding)
    return path


@pytest.mark.parametrize("write", [writers.miniseed, writers.sac, writers.segy])
def test_long_traces_are_read_in_any_part(write, tmp_path):
    truth = noise(20_000, 6, rate_hz=250.0)
    write(truth, tmp_path / "a.sgy")
    archive = opened(tmp_path / "a.sgy", **FACTS)
    assert_holds(archive, truth)
    np.testing.assert_array_equal(archive.epochs[0].read(8000, 17_000, 2, 5), truth.values[8000:17_000, 2:5])


@pytest.mark.parametrize("rate_hz", [3000.0, 62.5, 1 / 0.003])
@pytest.mark.parametrize("write", [writers.miniseed, writers.sac])
def test_rates_and_starts_are_not_rounded_by_the_header(write, rate_hz, tmp_path):
    truth = noise(300, 3, rate_hz=rate_hz, start_ns=START_NS + 123_456_000)
    write(truth, tmp_path / "a")
    (epoch,) = opened(tmp_path / "a", **FACTS).epochs
    assert epoch.stints == [(truth.start_ns, 0, 300)]
    assert epoch.rate_hz == pytest.approx(rate_hz, rel=1e-12)


def test_a_gap_in_all_channels_ends_a_stint_and_one_in_a_few_is_a_hole_in_those(tmp_path):
    truth = noise(900, 6)
    first = writers.traces(truth.part(0, 400))
    start = first[0].stats.starttime
    ragged = first[:2] + first[2:4].slice(endtime=start + 0.99) + first[2:4].slice(start + 1.5) + first[4:]
    path = saved(writers.traces(truth.part(600, 900)) + ragged, tmp_path / "a.mseed")
    archive = opened(path, **FACTS)
    (epoch,) = archive.epochs
    assert epoch.stints == [(START_NS, 0, 400), (START_NS + 6 * SECOND, 400, 300)]
    assert holes_on_reading(epoch) == [(START_NS + SECOND, START_NS + 1.5e9, 8, 12, "gap in the trace", False)]
    expected = truth.values[np.r_[0:400, 600:900]]
    expected[100:150, 2:4] = np.nan
    np.testing.assert_array_equal(read_all(epoch), expected)
    ingest(path, tmp_path / "store", ReadOptions(**FACTS))
    np.testing.assert_array_equal(read_all(opened(tmp_path / "store").epochs[0]), expected)


def test_repeated_records_are_read_once_and_conflicting_ones_are_listed(tmp_path):
    truth = noise(600, 4)
    saved(writers.traces(truth), tmp_path / "a.mseed")
    saved(writers.traces(truth.part(100, 300)), tmp_path / "b.mseed")
    assert_holds(opened(tmp_path, **FACTS), truth)
    saved(writers.traces(replace(truth, values=truth.values + 1).part(100, 300))[1:2], tmp_path / "c.mseed")
    (hole,) = holes_on_reading(opened(tmp_path, **FACTS).epochs[0])
    assert hole[:4] == (START_NS + SECOND, START_NS + 3 * SECOND, 4, 4) and "different samples" in hole.reason


@pytest.mark.parametrize(
    ("code", "numbers"),
    [
        (lambda n: {"station": str(985 + 5 * n)}, 985 + 5 * np.arange(12)),
        (lambda n: {"station": f"A{(95 + n) // 100:02}", "location": f"{(95 + n) % 100:02}"}, 95 + np.arange(12)),
        (lambda n: {"station": "DAS1", "location": f"{n * n // 2 + n:02}"}, [n * n // 2 + n for n in range(12)]),
    ],
)
def test_channels_lie_where_their_numbers_put_them(code, numbers, tmp_path):
    truth = noise(100, 12)
    (epoch,) = opened(saved(writers.traces(truth, code=code)[::-1], tmp_path / "a.mseed"), **FACTS).epochs
    np.testing.assert_array_equal(epoch.distance_m, 4 * np.array(numbers))
    np.testing.assert_array_equal(read_all(epoch), truth.values)


@pytest.mark.parametrize(
    ("other", "variable"),
    [({"channel": "HS2"}, "HSF"), ({"network": "YY"}, "XX.*"), ({"location": "10"}, "XX.*.00.HSF")],
)
def test_two_series_of_traces_need_a_choice(other, variable, tmp_path):
    truth = noise(100, 6)
    stream = writers.traces(truth, code=lambda n: {"station": f"{n}", "location": "00"})
    stream += writers.traces(noise(100, 6, seed=1), code=lambda n: {"station": f"{n}", "location": "00"} | other)
    path = saved(stream, tmp_path / "a.mseed")
    with pytest.raises(CablescaleError, match="--variable"):
        opened(path, **FACTS)
    assert_holds(opened(path, variable=variable, **FACTS), truth)


@pytest.mark.parametrize("write", [writers.miniseed, writers.sac, writers.segy])
def test_the_missing_option_and_the_missing_package_are_named(write, tmp_path, monkeypatch):
    write(noise(100, 6), tmp_path / "a.sgy")
    with pytest.raises(CablescaleError, match="--spacing"):
        opened(tmp_path)
    monkeypatch.setitem(sys.modules, "obspy", None)
    monkeypatch.setitem(sys.modules, "segyio", None)
    with pytest.raises(CablescaleError, match=r"\[seismic\]"):
        opened(tmp_path, **FACTS)


@pytest.mark.parametrize("write", [writers.miniseed_per_channel, writers.sac])
def test_a_cut_file_gives_its_whole_part_and_is_named(write, tmp_path):
    truth = noise(2000, 4)
    write(truth, tmp_path / "a")
    path = sorted((tmp_path / "a").iterdir())[2]
    os.truncate(path, path.stat().st_size - 301)
    archive = opened(tmp_path / "a", **FACTS)
    (hole,) = archive.holes
    assert hole.unreadable and f"{path.name} is truncated" in hole.reason
    values = read_all(archive.epochs[0])
    assert np.isnan(values[-1, 2]) and np.isnan(values).sum() < 500
    np.testing.assert_array_equal(values, np.where(np.isnan(values), np.nan, truth.values))


@pytest.mark.filterwarnings("ignore:.*integrity")
def test_a_changed_bit_in_a_steim_frame_loses_only_its_segment(tmp_path):
    truth = noise(2000, 4)
    writers.miniseed_per_channel(truth, tmp_path / "a")
    path = sorted((tmp_path / "a").iterdir())[2]
    content = bytearray(path.read_bytes())
    content[512 + 150] ^= 1
    path.write_bytes(content)
    (epoch,) = opened(tmp_path / "a", **FACTS).epochs
    (hole,) = holes_on_reading(epoch)
    assert (hole.start_m, hole.end_m, hole.unreadable) == (8, 8, True) and path.name in hole.reason
    np.testing.assert_array_equal(read_all(epoch)[:, [0, 1, 3]], truth.values[:, [0, 1, 3]])


@pytest.mark.parametrize("name", ["geofon_ZH_HSF.mseed", "geofon_5J_HSF.mseed"])
def test_records_from_a_data_centre_read_as_obspy_reads_them(name, field_data, tmp_path):
    (trace,) = obspy.read(field_data / name)
    content = np.fromfile(field_data / name, np.uint8).reshape(-1, trace.stats.mseed.record_length)
    for station in (b"00001", b"00002"):
        content[:, 8:13] = list(station)
        content.tofile(tmp_path / station.decode())
    (epoch,) = opened(tmp_path, **FACTS).epochs
    assert epoch.stints == [(trace.stats.starttime.ns, 0, trace.stats.npts)]
    np.testing.assert_array_equal(epoch.read(50_000, 90_000)[:, 1], trace.data[50_000:90_000].astype(np.float32))


def test_seg_y_takes_the_fraction_of_a_second_from_its_name_and_the_whole_time_if_it_has_none(tmp_path):
    truth = noise(100, 6, start_ns=START_NS + 629_000_000)
    path = tmp_path / "das_UTC_20240501_120000.629.sgy"
    writers.segy(truth, path)
    assert_holds(opened(path, **FACTS), truth)
    content = bytearray(path.read_bytes())
    for trace in range(6):
        struct.pack_into(">5h", content, 3600 + trace * (240 + 400) + 156, 0, 0, 0, 0, 0)
    path.write_bytes(content)
    assert_holds(opened(path, **FACTS), truth)


def test_seg_y_that_is_not_one_trace_for_each_channel_or_has_no_whole_trace_is_refused(tmp_path):
    path = tmp_path / "a.sgy"
    writers.segy(noise(100, 6), path)
    content = bytearray(path.read_bytes())
    for trace in range(6):  # two shots with no times of their own
        struct.pack_into(">ii", content, 3600 + trace * (240 + 400) + 8, trace // 3, trace % 3)
    path.write_bytes(content)
    with pytest.raises(CablescaleError, match="not a series of records"):
        opened(path, **FACTS)
    os.truncate(path, 3600 + 500)
    with pytest.raises(CablescaleError, match="truncated"):
        opened(path, **FACTS)


@pytest.mark.parametrize(
    ("write", "lost"),
    [(writers.segy, np.s_[:, 4:]), (writers.segy_ibm, np.s_[:, 4:]), (writers.segy_of_records, np.s_[200:, 4:])],
)
def test_the_whole_traces_of_cut_seg_y_are_read_and_the_rest_is_named(write, lost, tmp_path):
    truth = noise(400, 6)
    path = tmp_path / "a.sgy"
    write(truth, path)
    samples = len(truth.values[lost])
    os.truncate(path, path.stat().st_size - (240 + 4 * samples) - 50)
    (epoch,) = opened(path, **FACTS).epochs
    assert_lost(epoch, truth, lost)
    assert [(hole.unreadable, "truncated" in hole.reason) for hole in holes_on_reading(epoch)] == [(True, True)]


def test_seg_y_that_is_cut_in_the_first_trace_of_a_record_names_that_record(tmp_path):
    truth = noise(400, 6)
    path = tmp_path / "a.sgy"
    writers.segy_of_records(truth, path)
    os.truncate(path, 3600 + 6 * (240 + 800) + 300)
    archive = opened(path, **FACTS)
    np.testing.assert_array_equal(read_all(archive.epochs[0]), truth.values[:200])
    (hole,) = archive.holes
    assert (hole.start_ns, hole.end_ns, hole.unreadable) == (START_NS + 2 * 10**9, START_NS + 4 * 10**9, True)
