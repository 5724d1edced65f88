"""The start of a recording, as attributes spell it."""

import pytest

from tests.archive.stores import START_NS, dataset, noise, opened


@pytest.mark.parametrize(
    "start",
    ["2024/05/01 12:00:00.000", "2024.05.01 14:00:00+02:00", "20240501120000", "2024_05_01_12_00_00", 1714564800000],
)
def test_a_start_with_its_year_first_is_understood(start):
    data = dataset(noise()).drop_vars("time").assign_attrs(fs=100, start_time=start)
    assert opened(data).start_ns == START_NS


@pytest.mark.parametrize("start", ["01/05/2024 12:00:00", "2024/05/01 12:00:00 CEST", "2024-05-01 01:00:00 PM"])
def test_a_start_that_is_ambiguous_is_quoted_and_not_guessed(start):
    archive = opened(dataset(noise()).drop_vars("time").assign_attrs(fs=100, start_time=start))
    assert archive.start_ns == 0
    assert any(start in note and "not understood" in note for note in archive.assumptions)
