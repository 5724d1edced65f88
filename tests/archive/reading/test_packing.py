"""The CF and NetCDF rules for stored numbers, against xarray where it knows them and else against their text."""

import warnings

import numpy as np
import pytest
import xarray as xr

from cablescale.archive.ingest.copying import ingest
from tests.archive.stores import dataset, noise, opened, read_all

TRUTH = noise(200, 8)
DROPOUT = np.s_[50:70, 2:5]
WRITERS = {
    "classic": lambda data, path: data.to_netcdf(path, engine="scipy"),
    "netcdf4": lambda data, path: data.to_netcdf(path, engine="h5netcdf"),
    "zarr2": lambda data, path: data.to_zarr(path, zarr_format=2),
    "zarr3": lambda data, path: data.to_zarr(path, zarr_format=3),
}


def stored(kind, path, values, encoding=None, **attrs):
    data = dataset(TRUTH)
    data["strain"] = (data.strain.dims, values, attrs)
    data.strain.encoding = encoding or ({} if "_FillValue" in attrs else {"_FillValue": None})
    with warnings.catch_warnings(action="ignore"):
        WRITERS[kind](data, path)
    return path


def with_dropout(values, marker):
    values = values.copy()
    values[DROPOUT] = marker
    return values


def by_xarray(kind, path):
    with xr.open_dataset(path, engine={"classic": "scipy", "netcdf4": "h5netcdf"}.get(kind, "zarr")) as data:
        return data.strain.values


def assert_reads(path, expected, through_ingest=False):
    np.testing.assert_allclose(read_all(opened(path).epochs[0]), expected, rtol=1e-6, atol=1e-6)
    if through_ingest:
        ingest(path, path.with_name("ingested"))
        assert_reads(path.with_name("ingested"), expected)
        np.testing.assert_allclose(by_xarray("zarr3", path.with_name("ingested")), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "u2", "scale_factor": 0.5, "add_offset": -100.0, "_FillValue": 0},
        {"dtype": "i2", "scale_factor": 0.5, "add_offset": -16384.0, "_FillValue": -1, "_Unsigned": "true"},
        {"dtype": "i1", "add_offset": -128.0, "_FillValue": -1, "_Unsigned": "true"},
        {"dtype": "f4", "_FillValue": -999.9},
    ],
)
def test_what_xarray_packed_is_read_as_xarray_reads_it(kind, encoding, tmp_path):
    expected = with_dropout(TRUTH.values, np.nan)
    path = stored(kind, tmp_path / "a", expected, encoding)
    np.testing.assert_array_equal(by_xarray(kind, path), expected)
    assert_reads(path, expected, through_ingest=kind == "classic")


@pytest.mark.parametrize("kind", ["classic", "netcdf4", "zarr3"])
def test_unsigned_counts_that_cross_the_default_fill_are_all_data(kind, tmp_path):
    counts = (TRUTH.values + 32768).astype("u2")
    assert 32769 in counts
    assert_reads(stored(kind, tmp_path / "a", counts.view("i2"), _Unsigned="true", add_offset=-32768.0), TRUTH.values)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["classic", "netcdf4", "zarr3"])
@pytest.mark.parametrize(
    ("dtype", "outlier", "attrs"),
    [
        ("f4", -9999, {"valid_range": [-50.0, 50.0]}),
        ("f8", 51, {"valid_max": 50.0}),
        ("i2", -51, {"valid_min": -50}),
        ("i2", 51, {"valid_range": [-50, 50], "scale_factor": 0.1}),  # in the stored type, so as stored
        ("i2", 51, {"valid_range": [-5.0, 5.0], "scale_factor": 0.1}),  # in the type of the scale, so unpacked
    ],
)
def test_numbers_outside_the_valid_range_are_missing_and_its_ends_are_not(kind, dtype, outlier, attrs, tmp_path):
    assert (TRUTH.values.min(), TRUTH.values.max()) == (-50, 50)
    path = stored(kind, tmp_path / "a", with_dropout(TRUTH.values, outlier).astype(dtype), **attrs)
    expected = with_dropout(TRUTH.values, np.nan) * attrs.get("scale_factor", 1)
    assert_reads(path, expected, through_ingest=kind == "classic")


def test_the_valid_range_of_unsigned_data_is_unsigned(tmp_path):
    counts = with_dropout((TRUTH.values + 40000).astype("u2"), 65535)
    limits = np.array([0, 65534], "u2").view("i2")
    path = stored("classic", tmp_path / "a", counts.view("i2"), _Unsigned="true", valid_range=limits)
    assert_reads(path, with_dropout(TRUTH.values + 40000, np.nan))


@pytest.mark.parametrize("kind", ["classic", "netcdf4"])
@pytest.mark.parametrize(
    ("dtype", "fill"), [("f4", 9.9692099683868690e36), ("f8", 9.9692099683868690e36), ("i2", -32767), ("i4", 1 - 2**31)]
)
def test_the_default_fill_of_netcdf_is_missing(kind, dtype, fill, tmp_path):
    path = stored(kind, tmp_path / "a", with_dropout(TRUTH.values.astype(dtype), fill))
    assert_reads(path, with_dropout(TRUTH.values, np.nan))


@pytest.mark.parametrize(
    ("kind", "dtype", "fill", "beside"),
    [("classic", "i2", -32767, -32766), ("netcdf4", "i2", -32767, -32766), ("netcdf4", "u2", 65535, 65534)],
)
def test_a_signal_that_is_clipped_at_the_default_fill_is_not_missing(kind, dtype, fill, beside, tmp_path, monkeypatch):
    monkeypatch.setattr("cablescale.archive.reading.clipping.BLOCK", (64, 16))
    values = TRUTH.values + (30000 if dtype == "u2" else 0)
    values[20:50, 3:8] = fill  # never written
    load = np.sign(fill) * 60000 * np.exp(-(((np.arange(values.shape[1]) - 4) / 3) ** 2))
    values[100:170] = np.round(values[100:170] + load).clip(-32767, 65535)
    path = stored(kind, tmp_path / "a", values.astype(dtype))
    assert (values[100:170] == fill).any()
    values[values == fill] = beside
    values[20:50, 3:8] = np.nan
    assert_reads(path, values)
    np.testing.assert_array_equal(opened(path).epochs[0].read(140, 150, 4, 5), np.full((10, 1), beside))


@pytest.mark.parametrize(
    ("kind", "dtype", "value", "attrs"),
    [("classic", "i1", -127, {}), ("netcdf4", "i2", -32767, {"_FillValue": -32768}), ("zarr3", "i2", -32767, {})],
)
def test_the_default_fill_is_a_reading_in_bytes_beside_a_stated_fill_and_in_zarr(kind, dtype, value, attrs, tmp_path):
    values = with_dropout(TRUTH.values, value)
    assert_reads(stored(kind, tmp_path / "a", values.astype(dtype), **attrs), values)
