"""Files that are dated by their names."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

from cablescale.archive.options import ReadOptions
from cablescale.errors import CablescaleError
from tests.archive import stores, writers
from tests.archive.stores import START_NS, assert_holds, noise, opened

BARE = {"rate": 100, "spacing": 4, "gauge_length": 8}
SECOND = 10**9
NOON = 12 * 3600 * SECOND


def notes(archive):
    return " ".join(archive.assumptions)


@pytest.mark.parametrize(
    "name",
    [
        "das_UTC_%Y%m%d_%H%M%S.000.npy",
        "ch0-24_%Y-%m-%dT%H-%M-%SZ.npy",
        "%Y%m%d%H%M%S000.npy",
        "%Y.%j.%H.%M.%S.npy",
        "iDAS16043_%y%m%d%H%M%S.npy",
        "%Y%m%d/dphi/%H%M%S.npy",
        "%Y/%m/%d/%H%M%S.npy",
    ],
)
def test_the_time_in_a_name_is_found(name, tmp_path):
    truth = noise()
    folder = writers.series(truth, tmp_path / "source", name=name)
    assert_holds(opened(folder, **BARE), truth)


def test_seconds_since_1970_and_zones_in_names(tmp_path):
    truth = noise()
    for first in (0, 200, 400):
        np.save(tmp_path / f"a_{START_NS // SECOND + first // 100}.npy", truth.values[first : first + 200])
        np.save(tmp_path / f"b_2024-05-01T14:00:0{first // 100}+02:00.npy", truth.values[first : first + 200])
    assert_holds(opened(f"{tmp_path}/a_*", **BARE), truth)
    assert_holds(opened(f"{tmp_path}/b_*", **BARE), truth)


def test_times_of_day_keep_their_gap_and_take_a_date_or_a_start(tmp_path):
    truth = noise(800)
    folder = writers.series(truth, tmp_path / "source", name="%H%M%S.npy")
    (folder / "120004.npy").unlink()
    archive = opened(folder, **BARE)
    assert archive.epochs[0].stints == [(NOON, 0, 400), (NOON + 6 * SECOND, 400, 200)]
    assert [hole[:2] for hole in archive.holes] == [(NOON + 4 * SECOND, NOON + 6 * SECOND)]
    assert "--start DATE" in notes(archive)
    assert opened(folder, start="2024-05-01", **BARE).start_ns == START_NS
    assert opened(folder, start="2024-05-01T12:00:07", **BARE).start_ns == START_NS + 7 * SECOND


def test_times_of_day_run_on_past_midnight(tmp_path):
    truth = noise(start_ns=START_NS + NOON - 2 * SECOND)
    assert_holds(opened(writers.series(truth, tmp_path / "a", name="%H%M%S.npy"), start="2024-05-01", **BARE), truth)


@pytest.mark.parametrize("names", [("000000", "000001", "000002"), ("000000", "000200", "000400"), "abc"])
def test_counters_are_not_taken_for_times(names, tmp_path):
    for name in names:
        np.save(tmp_path / name, noise(200).values)
    with pytest.raises(CablescaleError, match="--name-format"):
        opened(tmp_path, **BARE)


def test_the_one_name_without_a_time_is_the_one_that_is_named(tmp_path):
    np.save(writers.series(noise(), tmp_path) / "mean.npy", noise().values)
    with pytest.raises(CablescaleError, match=r"mean\.npy does not say when it starts"):
        opened(tmp_path, **BARE)


def test_a_pattern_settles_a_name_and_overrides_the_file(tmp_path):
    truth = noise()
    folder = writers.series(truth, tmp_path / "a", name="%d%b%Y_run7_%H%M%S.npy")
    assert_holds(opened(folder, name_format="%d%b%Y_*_%H%M%S", **BARE), truth)
    with pytest.raises(CablescaleError, match="holds no time like"):
        opened(folder, name_format="%Y-%m-%d", **BARE)
    with pytest.raises(CablescaleError, match="give the same time"):
        opened(folder, name_format="%d%b%Y", **BARE)
    stores.netcdf4(replace(truth, start_ns=SECOND), tmp_path / "01052024_1200.nc")
    assert_holds(opened(tmp_path / "01052024_1200.nc", name_format="%d%m%Y_%H%M"), truth)
    for pattern in ("noon", "%H%H", "%Q"):
        with pytest.raises(ValidationError):
            ReadOptions(name_format=pattern)
