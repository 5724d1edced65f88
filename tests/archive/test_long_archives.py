"""A month at 200 Hz on 10,000 channels: half a billion time stamps, and few chunks."""

import tracemalloc

import numpy as np
import pytest
import zarr

from cablescale.archive.coords.regularity import WINDOW, find_pieces
from cablescale.archive.summary import describe
from cablescale.errors import CablescaleError
from tests.archive.stores import START_NS, opened

MONTH = 30 * 86400 * 200
STEP_NS = 5_000_000


def month_store(path, **time_layout):
    group = zarr.open_group(path, mode="w")
    facts = {"sampling_rate": 200, "start_time": "2024-05-01T12:00:00", "dx": 10}
    names = {"dimension_names": ("time", "distance"), "attributes": facts}
    data = group.create_array("strain", shape=(MONTH, 10_000), chunks=(2000, 250), dtype="f4", **names)
    names = {"dimension_names": ("time",), "attributes": {"units": "nanoseconds since 1970-01-01"}}
    return data, time_layout and group.create_array("time", shape=(MONTH,), dtype="i8", **names, **time_layout)


def test_a_store_with_no_chunks_can_still_be_described(tmp_path):
    month_store(tmp_path)
    summary = describe(opened(tmp_path))
    assert (summary["duration_s"], summary["epochs"][0]["samples"]) == (30 * 86400, 0)
    assert [(gap["reason"], gap["duration_s"]) for gap in summary["gaps"]] == [("not written", 30 * 86400)]


def test_a_sparse_month_opens_in_little_memory(tmp_path):
    data, time = month_store(tmp_path, chunks=(100_000,))
    for first in (0, MONTH // 2, MONTH - 100_000):
        data[first : first + 4000, :250] = 1
        time[first : first + 100_000] = START_NS + np.arange(first, first + 100_000) * STEP_NS
    tracemalloc.start()
    archive = opened(tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    starts = [(stint.start_ns - START_NS) // STEP_NS for stint in archive.epochs[0].stints]
    assert starts == [0, MONTH // 2, MONTH - 100_000]
    assert sum(hole.end_ns - hole.start_ns for hole in archive.holes) == (MONTH - 12_000) * STEP_NS
    assert peak < 50e6


def test_probing_finds_each_gap_in_a_month_and_reads_little_of_it():
    late_ns = {1000: 8 * STEP_NS, 123_456_789: STEP_NS, 4000 * WINDOW: 2_000_000, MONTH - 70_000: 3600 * 10**9}
    stamps_read = []

    def stamps(index):
        return START_NS + index * STEP_NS + sum(ns * (index >= sample) for sample, ns in late_ns.items())

    def read(window):
        stamps_read.append(len(window))
        return stamps(np.arange(window.start, window.stop))

    pieces = find_pieces(read, range(MONTH))
    assert sum(piece.count for piece in pieces) == MONTH
    assert all(p.time_ns(sample) == stamps(sample) for p in pieces for sample in (p.first, p.samples[-1]))
    assert sum(stamps_read) < MONTH / 50 and max(stamps_read) == WINDOW


def test_a_time_chunk_too_large_to_read_is_refused_with_numbers(tmp_path):
    month_store(tmp_path, chunks=(MONTH,))
    with pytest.raises(CablescaleError, match=r"3955 MiB.*64 MiB.*--rate"):
        opened(tmp_path)
